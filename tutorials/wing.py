# %% [markdown]
# # Optimising a wing on two meshes
#
# OpenAeroStruct's vortex-lattice solver (the extra `wing`) gives the lift and drag of a wing. A
# fine mesh costs 50 times a coarse one. The coarse mesh overrates lift, so its best wing fails the
# lift constraint on the fine mesh: we need both.

# %%
import os

import matplotlib.pyplot as plt

import pyromf as mf
from pyromf.problems import wing

SMALL = bool(os.environ.get("PYROMF_SMALL"))

problem = mf.Problem(
    inputs=wing.INPUTS,
    objectives={"drag": "min"},
    constraints={"lift": ">= 0.5"},
    fidelities={"coarse": 1, "fine": 50},  # the cost of a run; the last is the target
)
simulators = {"coarse": wing.coarse, "fine": wing.fine}

# %% [markdown]
# A study hands out trials and takes their results. Given `storage="wing.db"` it would keep them on
# disk, and carry on from there when opened again. Here is one step by hand.

# %%
study = mf.Study(problem, initial=[20, 2] if SMALL else None, seed=0)
trial = study.ask()
result = simulators[trial.fidelity](trial.x)
study.tell(trial, result)
print(trial.fidelity, trial.x, result)

# %% [markdown]
# `run` repeats that until the budget is spent. After an initial design it fits co-kriging to drag
# and to lift, looks for improvement that is likely to be feasible, and weighs what each mesh would
# teach against its cost. This takes a few minutes.

# %%
study.run(simulators, budget=225 if SMALL else 1200)
print(study)

# %% [markdown]
# The answer is always a run on the fine mesh, never a prediction.

# %%
best = study.best()
print(best.x, best.outputs)
print(study.to_dataframe().query("fidelity == 'fine'")[["spent", "drag", "lift", "feasible"]])

# %% [markdown]
# The runs also make a surrogate, which can say which inputs matter for drag.

# %%
panels = [["wing", "wing"], ["progress", "inputs"]]
figure, axes = plt.subplot_mosaic(panels, figsize=(10, 7.5), layout="constrained")
wing.plot(best.x, axes["wing"])
drag = best.outputs["drag"]
mf.plots.progress(study, ax=axes["progress"])
axes["progress"].set(ylim=(0.98 * drag, 1.18 * drag), title="Runs near the best")
mf.plots.importance(study.fit(), output="drag", ax=axes["inputs"]).set_title("Over all designs")
plt.show()
