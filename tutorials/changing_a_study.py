# %% [markdown]
# # A study that changes
#
# A real study lasts weeks, and little of its first plan survives. This one meets a mistyped
# result, a bound that is too tight and a limit that nobody had mentioned. It loses no run.

# %%
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

import pyromf as mf

STAGE = 2 if os.environ.get("PYROMF_SMALL") else 6
folder = tempfile.TemporaryDirectory()
path = Path(folder.name, "wing.db")


def simulate(x):
    """A made-up wing, whose drag is least at a sweep of 28 degrees and a twist of 2."""
    drag = 0.012 + 1e-5 * (x["sweep"] - 28) ** 2 + 4e-4 * (x["twist"] - 2) ** 2
    return {"drag": drag, "stress": 100 + 4 * x["sweep"] + 10 * x["twist"]}


def wing(most_sweep, limits=None):
    return mf.Problem({"sweep": (0.0, most_sweep), "twist": (0.0, 5.0)}, {"drag": "min"}, limits)


# %% [markdown]
# ## A typo
#
# The first runs are made by hand, and one result is copied with a zero too many. It looks like a
# splendid design.

# %%
study = mf.Study(wing(20.0), path, initial=6, seed=0)
for trial in study.ask(6):
    drag = simulate(trial.x)["drag"]
    study.tell(trial, {"drag": round(drag / 10 if trial.id == 2 else drag, 5)})
print(study.best())

# %% [markdown]
# `correct` puts it right, and keeps the old value on record. The search then goes on.

# %%
study.correct(2, {"drag": round(simulate(study.trials[2].x)["drag"], 5)})
study.run(simulate, budget=study.cost + STAGE, progress=False)
print(study.best().x)

# %% [markdown]
# ## A wider bound
#
# The best sweep sits on its bound of 20, which says that the bound is too tight. The file holds
# its problem, so it opens by itself. The old runs stay in the model, and the search needs no new
# initial design.

# %%
study = mf.Study.open(path)
print(study.revise(wing(40.0)))
widened = len(study.trials)
study.run(simulate, budget=study.cost + STAGE, progress=False)
print(study.best().x)

# %% [markdown]
# ## A new limit
#
# Now the stress must stay under 200. No run has stored a stress, so none can be the best any more,
# but all of them still teach the drag. Where the solver's logs are at hand, `correct` adds the
# stress to an old run. Here that is so for the last four.

# %%
print(study.revise(wing(40.0, {"stress": "<= 200"})))
limited = len(study.trials)
for trial in study.trials[-4:]:
    study.correct(trial, {"stress": simulate(trial.x)["stress"]})
study.run(simulate, budget=study.cost + STAGE, progress=False)
print(study.pareto())

# %% [markdown]
# ## The record
#
# Every change is in `study.changes`, and in the column `note` of `study.to_dataframe()`.

# %%
print(*study.changes, sep="\n")
runs = study.to_dataframe()
folder.cleanup()

_, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.fill_between([12.5, 25, 40], [5, 0, 0], 5, color="0.92", label="stress over 200")
ax.axvline(20, color="grey", linestyle=":", label="the first bound")
stages = {
    "first problem": runs[:widened],
    "wider bound": runs[widened:limited],
    "new limit": runs[limited:],
}
for (label, part), marker in zip(stages.items(), "os^", strict=True):
    ax.plot(part["sweep"], part["twist"], marker, label=label)
best = runs[runs["feasible"]].nsmallest(1, "drag")
ax.plot(best["sweep"], best["twist"], "ko", mfc="none", markersize=14, label="the best")
ax.set(xlabel="sweep (degrees)", ylabel="twist (degrees)")
ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
plt.show()
