# %% [markdown]
# # Your own model in the search loop
#
# The engine knows no model by name. Give it a Pyro program and a way to predict, and it gets all
# four inference methods, ArviZ and the search. Here is a Bayesian cosine series.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))


class Series(mf.Model):
    """A sum of 16 cosines in each input, whose weights fade with frequency at a learned rate."""

    def declare(self, data):
        size = data.scale[-1]  # defaults scale with the data; `priors=` can replace them
        return [
            mf.Parameter("reach", dist.LogNormal(1.2, 0.5), "half-waves that still matter"),
            mf.Parameter("noise", dist.LogNormal(torch.log(0.01 * size), 0.5), "noise std", "y"),
        ]

    def features(self, data, theta, x):
        order = torch.arange(16)
        waves = torch.cos(torch.pi * ((x - data.low) / data.span)[:, :, None] * order)
        return data.scale[-1] * (waves / (1 + (order / theta["reach"]) ** 2)).flatten(1)

    def runs(self, data, theta):
        """The runs' distribution, with the standard normal weights integrated out."""
        phi = self.features(data, theta, data.x)
        covariance = phi @ phi.T + theta["noise"] ** 2 * torch.eye(len(phi))
        return phi, dist.MultivariateNormal(data.center[-1].expand(len(phi)), covariance)

    def model(self, data):
        pyro.sample("y", self.runs(data, self.sample_parameters(data))[1], obs=data.y)

    def predict(self, data, theta, x, level):
        (phi, runs), new = self.runs(data, theta), self.features(data, theta, x)
        gain = new @ phi.T @ runs.precision_matrix
        variance = (new * (new - gain @ phi)).sum(-1).clamp(min=1e-12)
        return dist.Normal(data.center[-1] + gain @ (data.y - runs.mean), variance.sqrt())


# %% [markdown]
# `model` and `predict` are written for one draw `theta` of the parameters; pyromf runs them over
# many. `predict` may also return plain values, if the model samples everything it needs.

# %%
function = mf.problems.forrester.functions[-1]
x = np.linspace(0, 1, 8)[:, None]
sizes = {"draws": 10, "warmup": 10} if SMALL else {}
post = Series().fit(x, function(x), method="hmc", seed=0, **sizes)
print(post)
print(post.loo(refit=False))

# %% [markdown]
# The same model now chooses the runs of a search. It gets a fuller initial design than the default,
# since from three or four runs it can be sure enough to miss the deeper valley.

# %%
budget = 8 if SMALL else 14
result = mf.minimize(function, [(0, 1)], budget=budget, initial=7, model=Series(), seed=0)
print(result.x, result.fun)

figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
grid = np.linspace(0, 1, 200)[:, None]
mf.plots.slice(result.study.fit(), ax=axes[0])
axes[0].legend(handles=axes[0].plot(grid, function(grid), "k--", label="truth"))
mf.plots.progress(result.study, ax=axes[1])
plt.show()
