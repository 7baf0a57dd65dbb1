"""What a study's trials amount to, and its predictions."""

import difflib
import math
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from pyromf.core import limits
from pyromf.core.digits import enough
from pyromf.core.errors import InputError, unknown
from pyromf.core.named import encoded, picked
from pyromf.core.resolution import FEWEST_SIZES
from pyromf.core.space import Point
from pyromf.core.tables.companions import Companion, by_name
from pyromf.search.goal import Goal, infer_reference, undominated
from pyromf.study import companions, extras
from pyromf.study.problem.pool import COLUMN
from pyromf.study.problem.problem import RESERVED, Problem
from pyromf.study.trial import Change, Trial, total

if TYPE_CHECKING:
    import pandas as pd

    from pyromf.posterior.posterior import Posterior

_SET_APART = "failed", "discarded", "pending"
_MISSPELT = 0.8  # how like an output a name must be, to be taken for a misspelling of it
FIGURES = "mean", "std", "lower", "upper"


def outcome(
    problem: Problem,
    result: Any,
    fidelity: str | None = None,
    partial: bool = False,
    noise: Any = None,
    gradients: Any = None,
) -> dict[str, Any]:
    """The fields that a result sets in its trial. In a partial one, NaN is an output not given."""
    names, beside = problem.gives(fidelity), companions.given(problem, result, noise, gradients)
    others = extras.given(problem, result)
    if partial and hasattr(result, "keys"):
        names = named(problem, result, names)
        result = {k: math.nan if str(result[k]) in ("None", "<NA>") else result[k] for k in names}
    outputs = problem.read(result, names)
    if partial:
        outputs = {k: value for k, value in outputs.items() if not math.isnan(value)} or outputs
    return judged(outputs) | {
        k: v for k, v in {"companions": beside, "extras": others}.items() if v
    }


def heading(problem: Problem, name: str) -> str:
    """The column of a trial's own cost, call or candidate, which gives way to the user's names."""
    uncertain = problem.sampling.rows[0] if problem.sampling else ()
    return f"trial {name}" if name in (*problem.inputs, *problem.outputs, *uncertain) else name


def judged(outputs: dict[str, float]) -> dict[str, Any]:
    """The fields of a trial with these outputs: complete, unless one is a mark of failure."""
    if bad := [f"{name} is {value}" for name, value in outputs.items() if not math.isfinite(value)]:
        return {"state": "failed", "reason": f"Not finite: {', '.join(bad)}".replace("nan", "NaN")}
    if bad := [f"{k} is {value:g}" for k, value in outputs.items() if abs(value) >= limits.OUTPUT]:
        return {"state": "failed", "reason": f"Too large to model: {', '.join(bad)}"}
    return {"state": "complete", "outputs": outputs}


def named(problem: Problem, result: Any, names: Sequence[str]) -> list[str]:
    """Those of `names` that a dict has. A key that is nearly one of the others is a typo."""
    given, lacking = [k for k in names if k in result], [k for k in names if k not in result]
    for key in (str(key) for key in result.keys()):  # noqa: SIM118
        known = key in (*problem.inputs, *problem.outputs, *RESERVED) or Companion.parse(key)
        if not known and difflib.get_close_matches(key, lacking, cutoff=_MISSPELT):
            raise unknown("output", key, lacking)
    if not given:
        raise InputError(f"The result has none of the outputs {list(names)}. Give at least one.")
    return given


def feasible(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """The complete trials that are in the problem and meet every constraint, at any fidelity."""
    complete = [trial for trial in trials if trial.state == "complete"]
    met = (problem.goal.violation(problem.values(complete)) == 0).tolist()
    return [t for t, good in zip(complete, met, strict=True) if good and problem.contains(t.x)]


def verified(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """The feasible trials at the target fidelity that have every output."""
    needed = set(problem.outputs)
    runs = [t for t in trials if problem.is_target(t) and needed <= t.outputs.keys()]
    return feasible(problem, runs)


def unranked(problem: Problem) -> str | None:
    """Why no run of this problem is better than another, if none is."""
    if not problem.objectives:
        return "A feasible region has no objective. See the region's probability(x)."
    if problem.learns:
        return "A study that learns has no best run. See fit() and predict()."
    return None


def best(problem: Problem, trials: Sequence[Trial]) -> Trial:
    if len(problem.objectives) > 1:
        raise InputError("With several objectives no one trial is best. Use pareto().")
    if not (found := verified(problem, trials)):
        raise InputError(none_feasible(problem, trials))
    return found[int(_objectives(problem, found).argmin())]


def none_feasible(problem: Problem, trials: Sequence[Trial]) -> str:
    runs = list(filter(problem.is_target, trials))
    if own := problem.resolution:
        sizes = {t.x[own.name] for t in runs if t.state == "complete"}
        if sizes and own.extrapolates and len(sizes) < FEWEST_SIZES:
            return "The runs have fewer than three sizes, which a limit takes. Run more trials."
        if trials and not runs:
            return f"No run is {own.describe_target()} yet, and only one can be best. Run more."
    reasons = [trial.reason for trial in runs if trial.state == "failed"]
    failures = f" ({len(reasons)} failed, last with: {reasons[-1]})" if reasons else ""
    done = [trial for trial in runs if trial.state == "complete"]
    if outside := sum(not problem.contains(trial.x) for trial in done):
        failures += f" ({outside} outside the problem)"
    if partial := sum(not trial.outputs.keys() >= set(problem.outputs) for trial in done):
        failures += f" ({partial} without every output)"
    crashed = reasons and len(reasons) == len(runs)
    fix = "Fix the simulator" if crashed else "Run more trials, or relax a constraint"
    return (
        f"None is feasible: no feasible result among the {len(runs)} runs at "
        f"{problem.target!r}{failures}. {fix}."
    )


def _objectives(problem: Problem, trials: Sequence[Trial]) -> np.ndarray:
    """(trials, objectives), each to be minimised."""
    return problem.goal.standard(problem.values(trials))[:, : len(problem.objectives)]


def pareto(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """The verified trials that no other beats, from the best in the first objective."""
    found = verified(problem, trials)
    values = _objectives(problem, found)
    kept = undominated(values)
    front: dict[tuple[Any, ...], Trial] = {}
    for i in values[:, 0].argsort(kind="stable"):
        if kept[i]:  # replicates share an estimate, and the first stands for them
            front.setdefault((found[i].candidate, *found[i].x.values()), found[i])
    return list(front.values())


def reference(problem: Problem, goal: Goal, trials: Sequence[Trial]) -> np.ndarray | None:
    """The user's reference point, or else one inferred from the trials; in standard form."""
    if goal.reference is not None or not (found := verified(problem, trials)):
        return goal.reference
    values = _objectives(problem, found)
    spread = values.std(0)
    return infer_reference(values, np.where(spread > 0, spread, np.abs(values[0]).clip(min=1)))


def hypervolume(problem: Problem, goal: Goal, trials: Sequence[Trial]) -> "pd.Series":
    """The hypervolume after each trial, by the cost spent, all from one reference point."""
    import moocore
    import pandas as pd

    if len(problem.objectives) == 1:
        raise InputError("Hypervolume needs several objectives. With one, use best().")
    found, corner = verified(problem, trials), reference(problem, goal, trials)
    values, volumes = _objectives(problem, found), {}
    for count, trial in enumerate(found, 1):
        if not (values[: count - 1] <= values[count - 1]).all(1).any():
            volumes[trial.id] = moocore.hypervolume(values[:count], ref=np.asarray(corner))
    series = pd.Series(
        np.maximum.accumulate([volumes.get(trial.id, 0.0) for trial in trials]),
        pd.Index(_spent(trials), name="spent", dtype=float),
        name="hypervolume",
    )
    if corner is not None:
        point = (corner * goal.sign[: goal.objectives]).tolist()
        series.attrs["reference_point"] = dict(zip(problem.objectives, point, strict=True))
    return series


def _spent(trials: Sequence[Trial]) -> list[float]:
    return [total([each]) for each in np.cumsum([trial.cost for trial in trials])]


def standing(problem: Problem, trials: Sequence[Trial]) -> str:
    """The best so far, in a few words."""
    if unranked(problem):
        done = sum(t.state == "complete" and t.fidelity == problem.target for t in trials)
        return f"{done} target runs"
    found = verified(problem, trials)
    where = problem.resolution and problem.resolution.describe_target()
    if not found:
        return f"no feasible run {where or f'at fidelity {problem.target}'} yet"
    if len(problem.objectives) > 1:
        return f"{len(pareto(problem, found))} on the Pareto front"
    (name,) = problem.objectives
    top, values = best(problem, found), [t.outputs[name] for t in trials if name in t.outputs]
    digits = enough(min(values), max(values))
    if problem.extrapolates:  # from a quicker fit than that of `Study.estimate`
        return f"best {name} about {top.outputs[name]:.{digits - 2}g} {where}"
    return f"best {name} {top.outputs[name]:.{digits}g}{whose(problem, top)}"


def whose(problem: Problem, trial: Trial) -> str:
    """Its candidate's name in brackets, to follow a word on the trial; if the user gave names."""
    named = trial.candidate is not None and problem.pool is not None and problem.pool.named
    return f" ({trial.candidate})" if named else ""


def summary(problem: Problem, trials: Sequence[Trial], standing: str) -> str:
    runs, states = Counter(t.fidelity for t in trials), Counter(str(t.state) for t in trials)
    counts = [f"{runs[name]} at fidelity {name}" for name in problem.fidelities]
    counts = counts if len(counts) > 1 else []
    counts += [f"{states[state]} {state}" for state in _SET_APART if states[state]]
    cost = total(trial.cost for trial in trials)
    detail = f" ({', '.join(counts)})" if counts and problem.objectives else ""
    return f"Study: {len(trials)} trials{detail}, cost {cost:g}, {standing}"


def notes(problem: Problem, trials: Sequence[Trial], changes: Sequence[Change]) -> list[str]:
    """For each trial, what was done to it, and whether the problem has left it behind."""
    found: list[list[str]] = [[] for _ in trials]
    for change in changes:
        if change.trial is not None:
            found[change.trial].append(change.note)
    for trial in trials:
        idle = trial.fidelity in problem.fidelities and trial.fidelity not in problem.runnable
        if not (idle or (trial.fidelity in problem.fidelities and problem.contains(trial.x))):
            found[trial.id].append("outside the problem")
    return ["; ".join(each) for each in found]


def table(
    problem: Problem, trials: Sequence[Trial], changes: Sequence[Change] = ()
) -> "pd.DataFrame":
    """A row for each trial. Inputs and outputs that were removed follow those of the problem."""
    import pandas as pd

    good, remarks = {t.id for t in feasible(problem, trials)}, notes(problem, trials, changes)
    inputs = [*problem.inputs, *(name for trial in trials for name in trial.x)]
    outputs = extras.names(problem, trials)
    beside = [by_name(companions.of(trial)) for trial in trials]
    given, head = list(dict.fromkeys([*inputs, *outputs, *chain(*beside)])), ["id", "fidelity"]
    tail = ["feasible", "state", "cost", "spent", "seconds", "reason", *["note"] * any(remarks)]
    if problem.pool or any(trial.candidate is not None for trial in trials):
        (tail if problem.pool and not problem.pool.named else head).append(COLUMN)
    column = {key: f"trial {key}" if key in given else key for key in [*head, *tail]}
    rows = []
    for trial, spent, note, more in zip(trials, _spent(trials), remarks, beside, strict=True):
        own = vars(trial) | {"feasible": trial.id in good, "spent": spent, "note": note or None}
        own[COLUMN] = trial.candidate
        values = trial.extras | trial.x | trial.outputs | more
        rows.append({name: own[key] for key, name in column.items()} | values)
    names = list(column.values())
    return pd.DataFrame(rows, columns=[*names[: len(head)], *given, *names[len(head) :]])


def predicted(
    posterior: "Posterior", points: Sequence[Point], fidelity: str | None, given: Any
) -> "pd.DataFrame":
    """The points, and each output's figures. Those that the fidelity has never given are NaN.

    If the points were `given` as a table, it keeps its index and types.
    """
    import pandas as pd
    import torch

    from pyromf.core.columns import Encoded
    from pyromf.search.surrogate.training import as_run, is_learned

    data, level = posterior.data, posterior.data.level_of(fidelity)
    x = encoded(points, data.space) if data.space else picked(points, data.inputs)
    figures = np.empty((0, len(data.outputs), len(FIGURES)))
    if points:
        rows = as_run(posterior.model, torch.as_tensor(x), level)
        found = posterior.predict(Encoded(rows), level)
        figures = np.stack([found.mean, found.std, *found.interval(0.95)], -1)
        figures = figures.reshape(len(x), len(data.outputs), -1)
    figures[:, ~is_learned(data, level)] = np.nan
    frame = given.copy() if isinstance(given, pd.DataFrame) else pd.DataFrame(points)
    for k, output in enumerate(data.outputs):
        frame[[f"{output}_{figure}" for figure in FIGURES]] = figures[:, k]
    return frame
