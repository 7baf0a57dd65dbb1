# %% [markdown]
# # SVI beside HMC, in ArviZ
#
# SVI fits a Gaussian to the posterior in a fraction of a second. HMC samples the posterior itself,
# in seconds. Is the quick answer good enough? Park's function has four inputs, and we have twelve
# cheap runs and five costly ones.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))

park = mf.problems.park
xs = [mf.designs.latin_hypercube(n, park.bounds, seed=n) for n in (12, 5)]
ys = [function(x) for function, x in zip(park.functions, xs, strict=True)]
data = mf.Data(xs, ys, fidelities=["cheap", "costly"])

model = mf.AR1()
svi = model.fit(data, seed=0)
hmc = model.fit(data, method="hmc", seed=0, **({"draws": 20, "warmup": 20} if SMALL else {}))

# %% [markdown]
# Each method has its own checks. For HMC they are R-hat, the effective sample size and
# divergences, and `fit` warns if they are bad. For SVI it is the Pareto k of its importance
# weights: above 0.7, the posterior has tails that the guide does not reach.

# %%
print(svi.diagnostics)
print(hmc.diagnostics)

# %% [markdown]
# From here on it is ordinary ArviZ, with your names on the axes.

# %%
exports = {"svi": svi.to_arviz(), "hmc": hmc.to_arviz()}
print(az.summary(exports["hmc"], var_names=["rho", "amplitude"]))
with plt.rc_context({"figure.constrained_layout.use": True}):
    az.plot_trace(exports["hmc"], var_names=["rho", "amplitude"])

# %% [markdown]
# There is a log likelihood for each fidelity. Compare models on the target's, since that is what
# they are for. `post.loo()` gives the same held-out view run by run, and refits where ArviZ can
# only warn. Expect that warning here: each of five runs sways the fit.

# %%
rough = mf.AR1(kernel="matern12").fit(data, seed=0).to_arviz()
print(az.compare({"smooth": exports["svi"], "rough": rough}, var_name="y_costly"))
print(svi.loo())

# %% [markdown]
# `mf.compare` measures each fit against the last. SVI's spread is narrower for some parameters,
# yet the predictions are close. So search with SVI, and check a final model with HMC.

# %%
comparison = mf.compare({"svi": svi, "hmc": hmc})
print(comparison)
comparison.plot(along="x3")
plt.show()
