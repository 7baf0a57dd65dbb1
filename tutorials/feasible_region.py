# %% [markdown]
# # Mapping a feasible region
#
# Sometimes the question is not which design is best, but which designs are allowed. Only the
# boundary matters then, and of each constraint's boundary only the part where the others hold.
#
# A cantilever of width b and height h, in centimetres, must keep its stress and its mass within
# limits. A constraint holds at 0 or below. The cheap code leaves out a stress concentration and
# the fittings.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))


def cheap(x):
    b, h = x
    return np.log(60 / (b * h**2)), b * h - 16


def costly(x):
    b, h = x
    stress, mass = cheap(x)
    return stress + 0.3 * np.sin(b) ** 2, mass + 0.4 * h


bounds = [(1, 5), (2, 8)]
region = mf.map_feasible(
    [cheap, costly], bounds, constraints=2, costs=[0.1, 1], budget=7 if SMALL else 16, seed=0
)
region

# %% [markdown]
# `probability` is the posterior probability that both constraints hold.

# %%
region.probability([[2.0, 6.5], [1.5, 7.5], [4.0, 3.0]]).round(3)

# %% [markdown]
# Suppose that the beam is made to 1.9 by 6.8 cm, within a tolerance. How often does it break a
# limit? The interval says how far the runs so far settle that.

# %%
made = [stats.norm(1.9, 0.05), stats.norm(6.8, 0.1)]
print(region.failure_probability(made, samples=1024 if SMALL else 2**14))
sample = np.random.default_rng(0).normal([[1.9], [6.8]], [[0.05], [0.1]], (2, 10**6))
print("by a million runs:", np.mean(np.max(costly(sample), 0) > 0))

# %% [markdown]
# Where each constraint has its own simulator, pass a list of sources for each:
# `{"stress": [beam_theory, finite_elements], "mass": [cad]}`. A run then pays for one constraint,
# and the search chooses which. The dashed line is the true boundary.

# %%
ax = region.plot()
b, h = np.meshgrid(np.linspace(1, 5, 200), np.linspace(2, 8, 200))
ax.contour(b, h, np.max(costly((b, h)), 0), [0], colors="C1", linestyles="--")
ax.set(xlabel="width b", ylabel="height h")
plt.show()
