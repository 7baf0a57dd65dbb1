# %% [markdown]
# # A surrogate of a wing's drag that is good everywhere
#
# A flight simulator or a design tool needs the drag of any wing, not only of the best one.
# `mf.learn` spends a budget on the runs that cut the surrogate's error most, and takes them from
# the coarse mesh for as long as that is the better buy. The solver is OpenAeroStruct (the extra
# `wing`), and a fine run costs 50 coarse ones.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pyromf as mf
from pyromf.problems import wing

SMALL = bool(os.environ.get("PYROMF_SMALL"))
OTHERS = {"taper": 0.4, "twist_inner": 0.0, "twist_outer": -1.0, "twist_tip": -3.0}


def coarse(x):
    return wing.coarse({"alpha": x[0], "sweep": x[1], **OTHERS})["drag"]


def fine(x):
    return wing.fine({"alpha": x[0], "sweep": x[1], **OTHERS})["drag"]


# %% [markdown]
# The study ends at the budget, or as soon as it expects an error below five drag counts. Drag is
# positive and spans a wide range, so the model is of its log.

# %%
bounds = [wing.INPUTS["alpha"], wing.INPUTS["sweep"]]
result = mf.learn(
    [coarse, fine],
    bounds,
    costs=[1, 50],
    budget=160 if SMALL else 650,
    tolerance=5e-4,
    model=mf.AR1(transform="log"),
    initial=[8, 2] if SMALL else None,
    seed=0,
)
print(result.message)
print(result.history["fidelity"].value_counts())

# %% [markdown]
# That is what the surrogate believes of itself. New fine runs show whether it is right.

# %%
new = mf.designs.latin_hypercube(2 if SMALL else 12, bounds, seed=1)
errors = result.posterior.predict(new).mean - [fine(x) for x in new]
print(f"estimated error {result.error:.2g}, measured {np.sqrt(np.mean(errors**2)):.2g}")

# %% [markdown]
# The coarse runs give the shape, and a few fine ones correct it.

# %%
ax = mf.plots.contour(result.posterior)
ax.set(xlabel="angle of attack (degrees)", ylabel="sweep (degrees)", title="Drag on the fine mesh")
plt.show()
