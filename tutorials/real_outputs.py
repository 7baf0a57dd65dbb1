# %% [markdown]
# # Real outputs: skewed, spoiled and periodic
#
# Three things that real simulators do, each beside the plain Gaussian process that it misleads.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pyro.distributions as dist
import torch

import pyromf as mf

rng = np.random.default_rng(0)

# %% [markdown]
# ## An output that spans decades
#
# A bracket's fatigue life falls a thousandfold as its load rises. A plain fit spends itself on the
# few long lives, and its band for the short ones reaches below zero. `mf.fit` finds by itself that
# the log is the better scale, and says so. Its predictions are still in cycles.


# %%
def life(load):
    return 1e7 / load**3 * np.exp(0.3 * np.sin(load))


load = np.geomspace(1, 10, 10)
runs = mf.Data(load, life(load) * rng.lognormal(0, 0.1, 10), inputs=["load"], outputs=["cycles"])
skewed = [mf.GP().fit(runs, seed=0), mf.fit(runs, seed=0)]
for post in skewed:
    lower, upper = post.predict([9.0]).interval(0.95)
    print(f"At a load of 9: {lower[0]:,.0f} to {upper[0]:,.0f} cycles. It is {life(9.0):,.0f}.")

# %% [markdown]
# ## Runs that went wrong
#
# Two runs of this drag polar did not converge, and the solver did not say so. Student t noise has
# tails heavy enough to let them go, and the fit names them.


# %%
def drag(angle):
    return 0.01 + 0.0004 * (angle - 2) ** 2


angle = np.linspace(-4, 10, 18)
measured = drag(angle) + rng.normal(0, 0.0003, 18) + 0.02 * np.isin(range(18), [5, 11])
runs = mf.Data(angle, measured, inputs=["angle of attack"], outputs=["drag"])
spoiled = [mf.GP(likelihood=each).fit(runs, seed=0) for each in ("normal", "student")]
print(spoiled[1].outliers)

# %% [markdown]
# ## A kernel of your own
#
# A rotor's load repeats at every turn, and is the same on either side of the top. `Periodic` knows
# the first of those. A kernel of the cosine of the angle knows both, and takes four lines. With it,
# six runs on half a turn settle all the rest.


# %%
class Mirrored(mf.kernels.Kernel):
    def declare(self, box):
        return [mf.Parameter("width", dist.LogNormal(0.0, 0.7))]

    def __call__(self, a, b, theta):
        gaps = torch.deg2rad(a).cos() - torch.deg2rad(b).cos().T
        return torch.exp(-0.5 * (gaps / theta["width"]) ** 2)


def force(azimuth):
    return np.exp(np.cos(np.radians(azimuth)))


azimuth = np.linspace(10, 170, 6)
runs = mf.Data(azimuth, force(azimuth), inputs=["azimuth"], outputs=["force"], bounds=[(0, 540)])
periodic = [mf.GP().fit(runs, seed=0), mf.GP(kernel=Mirrored()).fit(runs, seed=0)]

# %% [markdown]
# The plain fits are on top. The dashed line is the truth.

# %%
figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), sharex="col", layout="constrained")
cases = [
    (skewed, life, "mf.fit"),
    (spoiled, drag, 'likelihood="student"'),
    (periodic, force, "kernel=Mirrored()"),
]
for column, (fits, truth, title) in zip(axes.T, cases, strict=True):
    for ax, post, name in zip(column, fits, ["GP", title], strict=True):
        mf.plots.slice(post, ax=ax)
        grid = np.linspace(*ax.dataLim.intervalx, 200)
        ax.plot(grid, truth(grid), "k--", linewidth=1)
        ax.set_title(name)
for ax in axes[:, 0]:
    ax.set(yscale="log", ylim=(3e3, 3e7))
plt.show()
