"""What a study's trials amount to."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pyromf.errors import InputError
from pyromf.study.problem import Problem
from pyromf.study.trial import Trial, total

if TYPE_CHECKING:
    import pandas as pd


def outcome(problem: Problem, result: Any) -> dict[str, Any]:
    """The fields that a simulator's result sets in its trial."""
    outputs = problem.read(result)
    if bad := [f"{name} is {value}" for name, value in outputs.items() if not math.isfinite(value)]:
        return {"state": "failed", "reason": f"Not finite: {', '.join(bad)}".replace("nan", "NaN")}
    return {"state": "complete", "outputs": outputs}


def feasible(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """The complete trials that meet every constraint, at any fidelity."""
    complete = [trial for trial in trials if trial.state == "complete"]
    met = (problem.goal.violation(problem.values(complete)) == 0).tolist()
    return [trial for trial, good in zip(complete, met, strict=True) if good]


def verified(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """The feasible trials at the target fidelity."""
    return feasible(problem, [trial for trial in trials if trial.fidelity == problem.target])


def best(problem: Problem, trials: Sequence[Trial]) -> Trial:
    if len(problem.objectives) > 1:
        raise InputError("With several objectives no one trial is best. Use pareto().")
    if not (found := verified(problem, trials)):
        runs = [trial for trial in trials if trial.fidelity == problem.target]
        reasons = [trial.reason for trial in runs if trial.state == "failed"]
        failures = f" ({len(reasons)} failed, last with: {reasons[-1]})" if reasons else ""
        raise InputError(
            f"None is feasible: no feasible result among the {len(runs)} runs at "
            f"{problem.target!r}{failures}. Run more trials, or relax a constraint."
        )
    return found[int(problem.goal.standard(problem.values(found))[:, 0].argmin())]


def standing(problem: Problem, trials: Sequence[Trial]) -> str:
    """The best so far, in a few words."""
    found = verified(problem, trials)
    if not found or len(problem.objectives) > 1:
        return f"{len(found) or 'none'} feasible at {problem.target}"
    (name,) = problem.objectives
    return f"best {name} {best(problem, found).outputs[name]:.6g}"


def summary(problem: Problem, trials: Sequence[Trial]) -> str:
    runs, states = Counter(t.fidelity for t in trials), Counter(t.state for t in trials)
    counts = [f"{runs[name]} {name}" for name in problem.fidelities]
    counts += [f"{states[state]} {state}" for state in ("failed", "pending") if states[state]]
    cost = total(trial.cost for trial in trials)
    head = f"Study: {len(trials)} trials ({', '.join(counts)})"
    return f"{head}, cost {cost:g}, {standing(problem, trials)}"


def table(problem: Problem, trials: Sequence[Trial]) -> "pd.DataFrame":
    import pandas as pd

    good = {trial.id for trial in feasible(problem, trials)}
    rows = [
        vars(trial) | trial.x | trial.outputs | {"feasible": trial.id in good} for trial in trials
    ]
    tail = ["feasible", "state", "cost", "spent", "seconds", "reason"]
    frame = pd.DataFrame(rows, columns=["id", "fidelity", *problem.inputs, *problem.outputs, *tail])
    frame["spent"] = [total([each]) for each in np.cumsum([trial.cost for trial in trials])]
    return frame
