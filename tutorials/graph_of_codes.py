# %% [markdown]
# # A graph of codes
#
# Cheap codes need not form a hierarchy, or ladder, from worst to best. Here one knows the
# aerodynamics and another the structure, and a costly coupled solver has both effects and a little
# more. Neither cheap code is a better version of the other, so there is no right order in which to
# give them to `AR1`.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))


def aero(x):
    return np.sin(11 * x) * (1 - x / 2)


def structure(x):
    return np.cos(19 * x) * x


def coupled(x):
    return 1.5 * aero(x) - structure(x) + 0.4 * x


codes = {"aero": aero, "structure": structure, "coupled": coupled}
sizes = {"aero": 12, "structure": 16, "coupled": 6}
xs = {name: mf.designs.latin_hypercube(n, 1, seed=n) for name, n in sizes.items()}
ys = {name: codes[name](x[:, 0]) for name, x in xs.items()}

# %% [markdown]
# The graph lists what feeds each code. A code is then a weighted sum of its sources, plus a
# Gaussian process of its own. Each edge has a weight `rho`, and six costly runs find both.

# %%
draws = 64 if SMALL else None
model = mf.LMC(graph={"coupled": ["aero", "structure"]})
graph = model.fit(xs, ys, draws=draws, seed=0)
print(graph.summary().filter(like="rho", axis=0))

# %% [markdown]
# The draws also hold the correlation between the codes at a point. Had the two cheap codes fed
# each other, we would add `"aero": ["structure"], "structure": ["aero"]`: cycles are allowed.

# %%
print(graph.draws["correlation"].mean(0).round(2))

# %% [markdown]
# A ladder passes `aero` to the target only through `structure`, which has nothing of it. So it
# must learn the aerodynamics again from the six costly runs.

# %%
ladder = mf.AR1().fit(xs, ys, draws=draws, seed=0)
x = np.linspace(0, 1, 200)
figure, panels = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
for ax, post, title in zip(panels, (ladder, graph), ("A ladder", "The graph"), strict=True):
    prediction = post.predict(x)
    ax.fill_between(x, *prediction.interval(0.95), alpha=0.25, label="95% interval")
    ax.plot(x, prediction.mean, label="mean")
    ax.plot(x, coupled(x), "k--", lw=1, label="truth")
    ax.plot(xs["coupled"], ys["coupled"], "ko", label="costly runs")
    error = np.sqrt(np.mean((prediction.mean - coupled(x)) ** 2))
    ax.set(title=f"{title}: RMSE {error:.3f}", xlabel="x")
panels[0].set_ylabel("coupled")
panels[1].legend()
plt.show()
