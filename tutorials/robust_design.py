# %% [markdown]
# # A robust optimum
#
# A design is never built or flown exactly as drawn. This drag curve has a deep, narrow bucket at
# a setting of 0.25, and a shallow, wide one at 0.7. The setting is only held to about 0.04.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))


def drag(setting):
    narrow, wide = (setting - 0.25) / 0.09, (setting - 0.7) / 0.25
    return 2 - np.exp(-(narrow**2)) - 0.8 * np.exp(-(wide**2))


def simulator(point):
    return drag(point["setting"] + point.get("error", 0.0))


inputs, objectives = {"setting": (0.0, 1.0)}, {"drag": "min"}
trials = 11 if SMALL else 18
nominal = mf.Study(mf.Problem(inputs, objectives), initial=8, seed=0).run(simulator, trials)

# %% [markdown]
# Now declare the error, and ask for the 0.9 superquantile: the mean drag in the worst tenth of
# cases. Each trial calls the simulator at 12 values of the error and is charged for all 12. A
# polynomial chaos expansion through those calls gives the risk.

# %%
error = stats.norm(0, 0.04)
problem = mf.Problem(
    inputs, objectives, uncertain={"error": error}, risk=("superquantile", 0.9), samples=12
)
robust = mf.Study(problem, initial=8, seed=0).run(simulator, 12 * trials)

# %% [markdown]
# The formula is cheap, so both designs can be checked by brute force.

# %%
errors = error.rvs(20_000, random_state=0)
designs = {"nominal": nominal.best().x["setting"], "robust": robust.best().x["setting"]}
for name, setting in designs.items():
    worst = mf.risk.superquantile(drag(setting + errors), 0.9)
    print(
        f"{name}: setting {setting:.2f}, drag {drag(setting):.2f}, in the worst tenth {worst:.2f}"
    )

# %%
grid = np.linspace(0, 1, 200)
runs = robust.to_dataframe()
figure, ax = plt.subplots(layout="constrained")
ax.plot(grid, drag(grid), label="drag as drawn")
ax.plot(grid, mf.risk.superquantile(drag(grid + errors[:, None]), 0.9), label="in the worst tenth")
ax.plot(runs["setting"], runs["drag"], "o", color="C1", label="as trials reported it")
for (name, setting), color in zip(designs.items(), ("C0", "C1"), strict=True):
    ax.axvline(setting, color=color, ls=":", label=f"{name} optimum")
ax.set(xlabel="setting", ylabel="drag")
ax.legend()
plt.show()
