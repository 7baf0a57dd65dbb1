"""A design, read against its problem: margins to the limits, and bounds that it sits on.

`pyromf status` uses this too, so it imports no torch.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pyromf.core.space import Continuous
from pyromf.study.problem import Problem
from pyromf.study.trial import Trial

_ON_BOUND = 0.005  # of a range: a search seldom lands on a bound to the last digit
_BINDING = 0.02  # of the limit, or of the runs' spread if that is less: so near, it binds


class Margin(NamedTuple):
    """How far an output is inside one limit. `share` is of the limit, and None if that is 0."""

    output: str
    value: float
    relation: str
    limit: float
    margin: float
    share: float | None
    binding: bool


class Setting(NamedTuple):
    """One input's value. In a range, `share` is the way through it, and `bound` the end reached."""

    name: str
    value: Any
    variable: Any
    share: float | None = None
    bound: str | None = None


def limits(problem: Problem) -> list[tuple[str, float, float]]:
    """Each limit's output, its sign (1 for an upper limit) and its value. A band gives two."""
    goal = problem.goal
    terms = list(zip(goal.output, goal.sign.tolist(), goal.shift.tolist(), strict=True))
    return [
        (problem.outputs[k], sign, 0.0 - shift / sign)
        for k, sign, shift in terms[goal.objectives :]
    ]


def margins(problem: Problem, design: Trial, runs: Sequence[Trial]) -> list[Margin]:
    """The design's margin to each limit. `runs` tell how much each output varies."""
    found = []
    for name, sign, limit in limits(problem):
        value = design.outputs[name]
        spread = float(np.ptp([value, *(t.outputs[name] for t in runs if name in t.outputs)]))
        margin, size = sign * (limit - value), min(abs(limit) or spread, spread)
        share = margin / abs(limit) if limit else None
        relation = "at most" if sign > 0 else "at least"
        found.append(Margin(name, value, relation, limit, margin, share, margin <= _BINDING * size))
    return found


def settings(problem: Problem, design: Trial) -> list[Setting]:
    found = []
    for name, variable in problem.space.variables.items():
        value = design.x.get(name)
        if value is None or not isinstance(variable, Continuous):
            found.append(Setting(name, value, variable))
            continue
        low, at, high = (variable.encode(v)[0] for v in (variable.at(0), value, variable.at(1)))
        share = (at - low) / (high - low)
        bound = "lower" if share <= _ON_BOUND else "upper" if share >= 1 - _ON_BOUND else None
        found.append(Setting(name, value, variable, share, bound))
    return found


def nearest_to_feasible(problem: Problem, runs: Sequence[Trial]) -> Trial:
    """The run that misses the limits least, each miss as a share of its output's spread."""
    goal = problem.goal
    misses = goal.standard(problem.values(runs))[:, goal.objectives :]
    return runs[int((misses.clip(min=0) / np.ptp(misses, axis=0).clip(min=1e-300)).sum(1).argmin())]
