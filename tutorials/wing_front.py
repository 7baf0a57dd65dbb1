# %% [markdown]
# # Drag against bending moment, on two meshes
#
# A wing that carries its lift far from the root has little induced drag, but bends its root hard,
# and so needs a heavier spar. No one wing is best. We want the Pareto front: the wings that lift
# enough, and that no other beats in both drag and moment. It needs the extra `wing`.

# %%
import os

import matplotlib.pyplot as plt

import pyromf as mf
from pyromf.problems import wing

SMALL = bool(os.environ.get("PYROMF_SMALL"))

problem = mf.Problem(
    inputs=wing.INPUTS,
    objectives={"drag": "min", "moment": "min"},
    constraints={"lift": ">= 0.5"},
    fidelities=wing.COSTS,
)

# %% [markdown]
# With two objectives the criterion is the expected gain in hypervolume: the area that the front
# dominates, up to a reference point. That point says which wings are of no use: here, those with a
# drag above 0.022 or a moment above 0.2. Left out, it is inferred.
#
# Step or Stop tries each new wing on the coarse mesh. It pays for the fine mesh only if the wing
# still looks as good as any other.

# %%
study = mf.Study(
    problem,
    reference_point={"drag": 0.022, "moment": 0.2},
    fidelity_rule="step_or_stop",
    initial=[20, 3] if SMALL else [50, 3],
    seed=0,
)
study.run({"coarse": wing.coarse, "fine": wing.fine}, budget=221 if SMALL else 800)
print(study)

# %% [markdown]
# Only feasible runs on the fine mesh count toward the front. They come in order of drag.

# %%
on_front = [trial.id for trial in study.pareto()]
print(study.to_dataframe().loc[on_front, ["drag", "moment", "lift", *wing.INPUTS]].round(4))

# %% [markdown]
# The band shows where the model thinks that the true front lies. Where it is well ahead of the
# runs, more budget would pay: `study.run` with a larger one carries on.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
mf.plots.front(study, band=not SMALL, ax=left)
left.set(xlim=(0.016, 0.022), ylim=(0.14, 0.21))
mf.plots.hypervolume(study, ax=right)
plt.show()
