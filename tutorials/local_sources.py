# %% [markdown]
# # Two cheap codes, each right on half the domain
#
# One code may assume attached flow and another separated flow. Neither is better everywhere, so
# they form no hierarchy for `AR1`. `LGMF` asks at each point which source follows the costly
# runs nearby. Here both are offset, and each drifts away on one side of x = 0.5.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))
codes = dict(zip(["attached", "separated", "costly"], mf.problems.halves.functions, strict=True))
xs = {name: np.linspace(0, 1, 7 if name == "costly" else 25)[:, None] for name in codes}
ys = {name: code(xs[name]) for name, code in codes.items()}

blended = mf.LGMF().fit(xs, ys, seed=0)
alone = mf.GP().fit(xs["costly"], ys["costly"], seed=0)

grid = np.linspace(0, 1, 200)[:, None]
for name, fit in (("LGMF", blended), ("GP on the costly runs", alone)):
    error = fit.predict(grid).mean - codes["costly"](grid)
    print(f"{name}: RMSE {np.sqrt(np.mean(error**2)):.3f}")

# %% [markdown]
# The dominance is each source's share of the blend. No one told the model where the codes hold.

# %%
blended.dominance([[0.2], [0.8]]).round(2)

# %% [markdown]
# The fidelity rule `"ee"`, expected effectiveness, uses it in a search: a cheap run goes to the
# source that holds where improvement is likely. The minimum is at x = 0.757, on the second's side.

# %%
problem = mf.Problem(
    {"x": (0.0, 1.0)}, {"y": "min"}, fidelities={"attached": 1, "separated": 1, "costly": 10}
)
study = mf.Study(problem, model=mf.LGMF(), fidelity_rule="ee", initial=[8, 8, 6], seed=0)
simulators = {name: lambda point, code=code: code([point["x"]]) for name, code in codes.items()}
study.run(simulators, budget=88 if SMALL else 110)
print(study)

# %%
figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[2, 1], layout="constrained")
mf.plots.slice(blended, ax=top).plot(grid, codes["costly"](grid), "k--", lw=1, label="truth")
top.set(xlabel="")
top.legend(ncols=2)
mf.plots.dominance(blended, ax=bottom)
plt.show()
