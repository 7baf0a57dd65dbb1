"""The runs that come before any model: how many, and where."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from pyromf.core import designs
from pyromf.core.errors import InputError, whole
from pyromf.core.space import Point, distinct
from pyromf.study.problem import Problem
from pyromf.study.trial import Trial, total

_MOST_RUNS = 20  # past this, the model's own choices teach more than a plan does
_TARGET_RUNS = 4  # with fewer, a cheap source that misleads can pass for an exact one
_CHEAP_PER_INPUT = 10  # the usual rule for a design that fits a GP (Loeppky and others, 2009)


def given_sizes(problem: Problem, initial: Any) -> list[int] | None:
    """A user's `initial` as runs at each fidelity. One number counts the target's runs."""
    names = list(problem.fidelities)
    if initial is None:
        return None
    if isinstance(initial, Mapping) and set(initial) == set(names):
        initial = [initial[name] for name in names]
    if not isinstance(initial, Sequence | Mapping | np.ndarray):
        return _with_cheap(problem, whole("initial", initial))
    if isinstance(initial, Mapping) or len(initial) != len(names):
        raise InputError(f"initial needs a number of runs for each of the fidelities {names}.")
    return [whole("Each entry of initial", size) for size in initial]


def _with_cheap(problem: Problem, runs: int) -> list[int]:
    """Cheap sources share what the target's runs cost, up to ten runs for each input."""
    *cheap, costly = problem.fidelities.values()
    most = _CHEAP_PER_INPUT * len(problem.inputs)
    return [*(max(runs, min(most, int(runs * costly / len(cheap) / c))) for c in cheap), runs]


def cost_of(problem: Problem, sizes: Sequence[int]) -> float:
    return total(n * cost for n, cost in zip(sizes, problem.fidelities.values(), strict=True))


def default_sizes(problem: Problem, budget: float | None) -> list[int]:
    """Enough runs to see each input's effect, cut down to two thirds of the budget if need be.

    Where there are cheap sources they do that, and the target gets only a few runs.
    """
    runs = (
        min(2 * len(problem.inputs) + 2, _MOST_RUNS)
        if len(problem.fidelities) == 1
        else _TARGET_RUNS
    )
    sizes = _with_cheap(problem, runs)
    while budget is not None and runs > 2 and cost_of(problem, sizes) > 2 * budget / 3:
        runs -= 1
        sizes = _with_cheap(problem, runs)
    return sizes


def design(problem: Problem, sizes: Sequence[int], seed: int) -> list[list[Point]]:
    """Each fidelity's points: a maximin plan, with each smaller set nested in the larger."""
    rng, space = np.random.default_rng(seed), problem.space
    admits, width = problem.domain.admits, len(problem.inputs)
    if problem.candidates is not None:
        points = problem.candidates
    elif admits is None:
        points = distinct(map(space.at, designs.latin_hypercube(max(sizes), width, seed=rng)))
    else:
        spread = filter(admits, map(space.at, designs.sobol(2**14, width, seed=rng)))
        if not (points := distinct(islice(spread, 3 * max(sizes)))):
            raise InputError("No point was found that meets the input constraints. Loosen them.")
    chosen = {}
    for size in sorted(set(sizes), reverse=True):
        if size < len(points):
            points = [
                points[i] for i in designs.nested_subset(space.encode(points), size, seed=rng)
            ]
        chosen[size] = points
    return [chosen[size] for size in sizes]


def next_run(
    problem: Problem, plan: Sequence[Sequence[Point]], trials: Sequence[Trial]
) -> tuple[Point, int] | None:
    """The next point of the design `plan`, and its fidelity; None once each has had its runs."""
    below: list[Trial] = []
    for level, (name, points) in enumerate(zip(problem.fidelities, plan, strict=True)):
        runs = [trial for trial in trials if trial.fidelity == name]
        if len(runs) < len(points):
            seen = {tuple(run.x.values()) for run in runs}
            if name == problem.target and level:
                planned = {tuple(x.values()) for x in plan[level - 1]}
                known = [
                    t for t in below if t.state == "complete" and tuple(t.x.values()) in planned
                ]
                left = any(tuple(t.x.values()) not in seen for t in known)
                if left and 2 * len(known) >= len(planned):
                    return dict(_most_informative(problem, known, [run.x for run in runs])), level
            return dict(next(x for x in points if tuple(x.values()) not in seen)), level
        below = runs
    return None


def _most_informative(problem: Problem, cheap: Sequence[Trial], done: Sequence[Point]) -> Point:
    """The cheap run to repeat at the target: the best, then the least like those repeated.

    Likeness counts inputs and outputs equally. Runs that are spread over the inputs alone can all
    fall where the function is flat, and then say nothing of the link between the fidelities.
    """
    y = problem.values(cheap)
    spread = np.ptp(y, axis=0).clip(min=1e-300)
    repeated = [row for row, run in enumerate(cheap) if run.x in done]
    if not repeated:
        goal = problem.goal
        worth = (goal.standard(y) / spread[goal.output])[:, : goal.objectives].sum(1)
        return cheap[np.lexsort((worth, goal.violation(y)))[0]].x
    x = problem.domain.to_unit(problem.space.encode([run.x for run in cheap]))
    both = np.hstack([part / part.shape[1] ** 0.5 for part in (x, (y - y.min(0)) / spread)])
    gaps = np.min([np.linalg.norm(both - both[row], axis=1) for row in repeated], axis=0)
    return cheap[int(gaps.argmax())].x
