# %% [markdown]
# # A cliff: GP beside DGP
#
# A wing's lift rises with its angle of attack, and then it stalls. A Gaussian process has one
# lengthscale for the whole range. The drop forces it to be short, so the fit is unsure even where
# nothing happens, and still rounds off the peak.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))


def lift(angle):
    """A made-up lift coefficient, which stalls at 14 degrees."""
    return np.where(angle < 14, 0.2 + 0.09 * angle, 0.75 - 0.01 * (angle - 14))


angles = mf.designs.latin_hypercube(25, [(0, 24)], seed=0)
data = mf.Data(angles, lift(angles), inputs=["angle of attack"], outputs=["lift"])

# %% [markdown]
# `DGP` first warps the inputs with a hidden Gaussian process. It can stretch the few degrees
# around the stall and shrink the rest. The call is the same, and takes a few seconds.

# %%
fits = {
    "GP": mf.GP().fit(data, seed=0),
    "DGP": mf.DGP().fit(data, steps=100 if SMALL else None, seed=0),
}

# %% [markdown]
# Away from the stall, the deep model is both closer and surer.

# %%
grid = np.linspace(0, 24, 300)[:, None]
away = grid[np.abs(grid[:, 0] - 14) > 1]
for name, post in fits.items():
    prediction = post.predict(away)
    error = np.abs(prediction.mean - lift(away[:, 0])).mean()
    print(f"{name}: mean error {error:.4f}, mean std {prediction.std.mean():.4f}")

# %% [markdown]
# The deep model keeps the peak, and its band is tight along both straight parts. No run says where
# the drop is between the two that straddle it, so the band is wide across that gap. If the exact
# angle matters, make another run there.

# %%
figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (name, post) in zip(axes, fits.items(), strict=True):
    ax.plot(grid, lift(grid), "k--", linewidth=1, label="truth")
    mf.plots.slice(post, ax=ax)
    ax.set_title(name)
plt.show()
