# %% [markdown]
# # A noisy simulator
#
# A Monte Carlo code, or an unsteady solver averaged over a short window, returns another number
# each time, and the scatter is seldom the same everywhere. `GP` learns one noise level, so it is
# too vague where the simulator is quiet and too sure where it is not. `NDK` learns the noise as a
# function of x.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))
rng = np.random.default_rng(0)
truth = mf.problems.forrester.functions[-1]


def simulator(x):
    return rng.normal(truth(x), 0.1 + 1.5 * x[..., 0] ** 2)


x = mf.designs.latin_hypercube(60 if SMALL else 200, 1, seed=0)
y = simulator(x)
fits = {"GP": mf.GP().fit(x, y, seed=0), "NDK": mf.NDK().fit(x, y, seed=0)}

# %% [markdown]
# A prediction keeps two kinds of uncertainty apart. `std` is that of the mean, and more runs
# shrink it. `noise_std` is the scatter of one run about that mean, and they do not.

# %%
prediction = fits["NDK"].predict([[0.1], [0.9]])
print("epistemic:", prediction.std.round(2))
print("aleatory: ", prediction.noise_std.round(2), "where the truth is 0.12 and 1.32")

# %% [markdown]
# A search with `NDK` minimises the mean. It may run a point again, and it ranks runs by the
# model's mean there, so one lucky draw does not win. `result.fun` is that mean too.

# %%
result = mf.minimize(
    simulator, [(0, 1)], model=mf.NDK(), initial=12, budget=15 if SMALL else 40, seed=0
)
print(f"best x {result.x[0]:.3f}, where the true mean is {truth(result.x):.2f} (least: -6.02)")

# %% [markdown]
# The wide band should hold 95% of new runs, in every part of the range.

# %%
grid = np.linspace(0, 1, 200)
figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
for ax, (name, fit), color in zip(panels, fits.items(), ("C1", "C0"), strict=False):
    prediction = fit.predict(grid)
    ax.fill_between(grid, *prediction.interval(noise=True), color=color, alpha=0.2, label="a run")
    ax.fill_between(grid, *prediction.interval(), color=color, alpha=0.7, label="the mean")
    ax.plot(x, y, "k.", ms=2)
    ax.set(title=name, xlabel="x", ylabel="y")
    ax.legend(title="95% for")
    panels[2].plot(grid, prediction.noise_std, color=color, label=name)
panels[2].plot(grid, 0.1 + 1.5 * grid**2, "k--", label="truth")
panels[2].set(title="The noise", xlabel="x", ylabel="std")
panels[2].legend()
plt.show()
