"""A design, read against its problem: margins to the limits, and bounds that it sits on.

`pyromf status` uses this too, so it imports no torch.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyromf.core.digits import enough
from pyromf.core.variables import Ordered, Real, is_number
from pyromf.study import results
from pyromf.study.problem.constraints import Limit
from pyromf.study.problem.problem import Problem
from pyromf.study.study import Study
from pyromf.study.trial import Trial

_ON_BOUND = 0.005  # of a range: a search seldom lands on a bound to the last digit
_BINDING = 0.02  # of the limit, or of the runs' spread if that is less: so near, it binds


class Margin(NamedTuple):
    """How far an output is inside one limit. `share` is of the limit, and None if that is 0."""

    limit: Limit
    value: float
    margin: float
    share: float | None
    met: bool
    binding: bool


class Setting(NamedTuple):
    """One input's value, or None if it is inactive.

    Where values have an order, `share` is the way between the two `ends`, and `bound` names the
    one that is reached.
    """

    name: str
    value: Any
    ends: tuple[Any, Any] | None = None
    share: float | None = None
    bound: str | None = None


def front(study: Study) -> list[Trial]:
    """The runs that no other beats. A study that learns has none."""
    problem = study.problem
    return study.pareto() if problem.objectives and not problem.learns else []


def label(problem: Problem, trial: Trial) -> str:
    """A trial's id, with its candidate's name if it has one of the user's."""
    return f"{trial.id}{results.whose(problem, trial)}"


def digits(problem: Problem, trials: Sequence[Trial]) -> dict[str, int]:
    """By name, the significant digits that place an input in its range, or an output among runs."""
    values: dict[str, list[float]] = defaultdict(list)
    for trial in trials:
        for name, value in (trial.extras | trial.outputs).items():
            values[name].append(value)
    for name, each in problem.space.variables.items():
        if isinstance(each, Real):
            values[name] = [each.low, each.high]
        elif isinstance(each, Ordered):
            values[name] = list(filter(is_number, each.values))
    return {name: enough(min(each), max(each)) for name, each in values.items() if each}


def margins(problem: Problem, design: Trial, runs: Sequence[Trial]) -> list[Margin]:
    """The design's margin to each limit. `runs` tell how much each output varies."""
    found = []
    for limit in problem.limits:
        value, bound = design.outputs[limit.output], abs(limit.value)
        spread = float(np.ptp([value, *(run.outputs[limit.output] for run in runs)]))
        margin, size = limit.sign * (limit.value - value), min(bound or spread, spread)
        share = margin / bound if bound else None
        met = margin > 0 or (margin == 0 and not limit.strict)
        found.append(Margin(limit, value, margin, share, met, margin <= _BINDING * size))
    return found


def settings(problem: Problem, design: Trial) -> list[Setting]:
    found, idle = [], problem.space.inactive(design.x)
    for name, variable in problem.space.variables.items():
        value = None if name in idle else design.x[name]
        if value is None or not isinstance(variable, Real | Ordered):
            found.append(Setting(name, value))
            continue
        if isinstance(variable, Real):
            ends = variable.nearest(variable.low), variable.nearest(variable.high)
        else:
            ends = variable.values[0], variable.values[-1]
        low, high, at = (variable.encode(each)[0] for each in (*ends, value))
        share = (at - low) / (high - low)
        slack = 0.0 if isinstance(variable, Ordered) or variable.spacing else _ON_BOUND
        bound = "lower" if share <= slack else "upper" if share >= 1 - slack else None
        if name in problem.spanned:  # the pool's range is no bound
            share, bound = min(max(share, 0.0), 1.0), None
        found.append(Setting(name, value, ends, share, bound))
    return found


def most_central(problem: Problem, runs: Sequence[Trial]) -> Trial:
    unit = problem.domain.to_unit(problem.space.encode([run.x for run in runs]))
    return runs[int(np.linalg.norm(unit - 0.5, axis=1).argmin())]


def nearest_to_feasible(problem: Problem, runs: Sequence[Trial]) -> Trial:
    """The run that misses the limits least, each miss as a share of its output's spread."""
    goal = problem.goal
    misses = goal.standard(problem.values(runs))[:, goal.objectives :]
    return runs[int((misses.clip(min=0) / np.ptp(misses, axis=0).clip(min=1e-300)).sum(1).argmin())]
