# %% [markdown]
# # Predicting a whole curve: the concentration along a reactor
#
# A reactant flows down a tube, diffuses, and decays. A finite-difference solver gives its
# concentration along the tube. The coarse mesh has 16 nodes, and its upwind scheme smears the
# curve. The fine one has 400. We want the fine curve at any flow speed, decay rate and position
# of a side inlet.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import solve_banded

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))
BOUNDS = {"speed": (0.8, 1.6), "decay": (1.0, 4.0), "inlet": (0.35, 0.5)}
GRIDS = {"coarse": np.linspace(0, 1, 16), "fine": np.linspace(0, 1, 400)}


def solve(x, z):
    """speed c' = 0.02 c'' - decay c + an inlet, with c = 1 at the entry, c' = 0 at the exit."""
    (speed, decay, inlet), step = x, z[1] - z[0]
    diffusion, flow = 0.02 / step**2, speed / step
    bands = np.tile([[-diffusion], [2 * diffusion + flow + decay], [-diffusion - flow]], len(z))
    source = 4 * np.exp(-(((z - inlet) / 0.1) ** 2))
    bands[0, 1], bands[1, 0], source[0] = 0, 1, 1
    bands[1, -1] -= diffusion
    return solve_banded((1, 1), bands, source)


plans = mf.designs.nested([12, 4] if SMALL else [30, 5], list(BOUNDS.values()), seed=0)
x = dict(zip(GRIDS, plans, strict=True))
curves = {name: [solve(point, z) for point in x[name]] for name, z in GRIDS.items()}

# %% [markdown]
# `Curves` learns a few modes from the runs of both meshes, and fits `AR1` to their weights. Each
# mesh keeps its own grid. The number of modes is chosen from the runs, unless `rank` gives it.

# %%
model = mf.Curves(mf.AR1(), grid=GRIDS, rank=2 if SMALL else None)
post = model.fit(x, curves, inputs=list(BOUNDS), seed=0)
print(post)
print(f"leave-one-out RMSE of the fine curves: {post.loo(refit=False).rmse:.2g}")

# %% [markdown]
# A sample is a whole curve, so anything that you compute from a curve gets an interval too. Here
# that is the height of the second peak.

# %%
new = [[0.9, 1.5, 0.38], [1.5, 3.5, 0.48]]
peaks = post.sample(new, 500, seed=0)[:, :, GRIDS["fine"] > 0.35].max(-1)
truth = np.array([solve(point, GRIDS["fine"]) for point in new])
print("95% intervals of the peak:", np.quantile(peaks, [0.025, 0.975], axis=0).T.round(3).tolist())
print("true peaks:", truth[:, GRIDS["fine"] > 0.35].max(-1).round(3))

# %%
ax = mf.plots.curves(post, new, samples=3)
for point, curve in zip(new, truth, strict=True):
    ax.plot(GRIDS["fine"], curve, "k--", linewidth=1)
    ax.plot(GRIDS["coarse"], solve(point, GRIDS["coarse"]), "k.")
ax.set(xlabel="distance along the tube", ylabel="concentration")
ax.set_title("Predictions, with the fine solver dashed and the coarse one dotted")
plt.show()
