"""What runs cost: as declared, as reported with a result, or as measured by the clock."""

import math
from collections.abc import Mapping, Sequence

from pyromf.core.errors import InputError
from pyromf.core.space import Point, is_number
from pyromf.study.problem.constraints import checked_cost
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial, total

_RUN = "complete", "failed"
_INSTANT = 1e-6  # no run is free, so that a search ends


def check_budget(budget: float) -> None:
    if not (is_number(budget) and budget > 0):
        raise InputError(f"budget is {budget!r}. Give a number above 0, in the units of the costs.")


def expected(
    problem: Problem, trials: Sequence[Trial], priced: Mapping[str, int] | None = None
) -> list[float]:
    """The likely cost of the next run at each fidelity: the mean so far, or else the declared.

    Failed runs count only where none is complete, since a crash is often quick. `priced` has,
    for each fidelity whose cost was revised, the first trial at its present cost.
    """
    if problem.resolution:  # runs differ in size, so their mean says nothing: see `of_run`
        return list(problem.fidelities.values())
    costs = []
    for name, declared in problem.fidelities.items():
        since = trials[(priced or {}).get(name, 0) :]
        paid = [t for t in since if t.fidelity == name and t.cost and t.state in _RUN]
        seen = [t.cost for t in paid if t.state == "complete"] or [t.cost for t in paid]
        if not seen:
            costs.append(_INSTANT if problem.timed else declared)
        else:
            costs.append(seen[0] if len(set(seen)) == 1 else total([math.fsum(seen) / len(seen)]))
    return costs


def of_run(problem: Problem, x: Point, usual: float) -> float:
    """The cost of a run at x, which is its fidelity's `usual` one unless it has a size."""
    if (resolution := problem.resolution) is None:
        return usual
    calls = problem.sampling.count if problem.sampling else 1
    return total([calls * resolution.cost_at(x[resolution.name])])


def _is_current(problem: Problem, trial: Trial, priced: Mapping[str, int]) -> bool:
    """Whether a trial was asked at its fidelity's present cost. If not, it keeps its own."""
    return trial.fidelity in problem.fidelities and trial.id >= priced.get(trial.fidelity, 0)


def committed(
    problem: Problem, trials: Sequence[Trial], likely: Sequence[float], priced: Mapping[str, int]
) -> list[float]:
    """What each trial has cost or, if it is pending, is now likely to."""
    by_name = dict(zip(problem.fidelities, likely, strict=True))
    return [
        of_run(problem, t.x, by_name[t.fidelity])
        if t.state == "pending" and _is_current(problem, t, priced)
        else t.cost
        for t in trials
    ]


def charged(
    problem: Problem, trial: Trial, reported: float | None, priced: Mapping[str, int]
) -> float:
    """What a trial that has just finished costs."""
    if reported is not None:
        return checked_cost(f"trial {trial.id}", reported)
    if not problem.timed:
        current = _is_current(problem, trial, priced)
        return (
            of_run(problem, trial.x, problem.fidelities[trial.fidelity]) if current else trial.cost
        )
    if trial.seconds is not None:
        return max(trial.seconds, _INSTANT)
    if trial.state == "complete":
        raise InputError(
            f"The problem declares no costs, so trial {trial.id} needs one with its result. Give "
            "its cost, or give each fidelity a cost."
        )
    return trial.cost
