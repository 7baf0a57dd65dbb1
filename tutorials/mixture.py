# %% [markdown]
# # A mixture
#
# The fractions of a recipe sum to 1, so the valid points are a flat triangle with no volume in
# their box. Write the sum as a constraint, and every run lies on it.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))


def measure(x):
    """A made-up composite. Fibre stiffens it, as far as there is resin to wet the fibre."""
    wetted = 1 - np.exp(-4 * x["resin"] / (x["fibre"] + 0.5 * x["filler"] + 0.05))
    stiffness = 3 * x["resin"] + (60 * x["fibre"] + 15 * x["filler"]) * wetted**3
    return {"stiffness": stiffness, "price": 4 * x["resin"] + 12 * x["fibre"] + x["filler"]}


# %% [markdown]
# ## The problem
#
# Two more linear rules come from the workshop: at least 20% of resin, and no more filler than
# resin. They are known without a run, so they are input constraints. The price is treated as a
# measured output, and must fall in a band.

# %%
parts = ["resin", "fibre", "filler"]
problem = mf.Problem(
    inputs={"resin": (0.2, 1.0), "fibre": (0.0, 1.0), "filler": (0.0, 1.0)},
    input_constraints=["resin + fibre + filler == 1", "filler <= resin"],
    objectives={"stiffness": "max"},
    constraints={"price": (5.0, 7.0)},
)
study = mf.Study(problem, initial=8, seed=0)
study.run(measure, budget=10 if SMALL else 20, progress=False)
runs, best = study.to_dataframe(), study.best()
print(best.x, best.outputs)
print("The largest error of a sum:", (runs[parts].sum(axis=1) - 1).abs().max())

# %% [markdown]
# If the scales weigh only to 1%, write each input as `mf.Real(0, 1, step=0.01)`, and the runs keep
# to both the steps and the sum. To see the best recipe with no filler, hold that input. The other
# two then share the whole.

# %%
print(study.ask(fixed={"filler": 0.0}).x)

# %% [markdown]
# ## The picture
#
# `study.predict` takes a table by name. Here it maps the stiffness over the recipes that the
# workshop allows. The first runs are spread over all of them, and the rest gather at the best.

# %%
percent = [(r, f, 100 - r - f) for r in range(20, 101, 2) for f in range(0, 101 - r, 2)]
recipes = [dict(zip(parts, np.divide(p, 100), strict=True)) for p in percent if p[2] <= p[0]]
found = study.predict(recipes)


def plane(table):
    return table["fibre"] + table["resin"] / 2, table["resin"] * np.sqrt(3) / 2


figure, ax = plt.subplots(figsize=(7.5, 5), layout="constrained")
filled = ax.tricontourf(*plane(found), found["stiffness_mean"], 12, cmap="Blues")
figure.colorbar(filled, label="predicted stiffness", shrink=0.8)
band = ax.tricontour(*plane(found), found["price_mean"], [5, 7], colors="k", linewidths=0.8)
ax.clabel(band, fmt="price %g")
ax.fill([0, 1, 0.5], [0, 0, np.sqrt(3) / 2], fill=False, edgecolor="grey")
for name, at in zip(parts, [(0.5, 0.89), (1, -0.05), (0, -0.05)], strict=True):
    ax.text(*at, name, ha="center")
ax.plot(*plane(runs[:8]), "o", color="white", mec="k", label="initial design")
ax.plot(*plane(runs[8:]), "o", color="C1", label="chosen by the search")
ax.plot(*plane(best.x), "k*", markersize=11, label="the best")
ax.set_aspect("equal")
ax.axis("off")
ax.legend(loc="upper left")
plt.show()
