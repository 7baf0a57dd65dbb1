"""The runs that come before any model: how many, and where."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from pyromf.core import designs, limits
from pyromf.core.errors import InputError, whole
from pyromf.core.resolution import FEWEST_SIZES
from pyromf.core.space import Point, distinct
from pyromf.search.domain.domain import Domain
from pyromf.study import costs
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial, total

_MOST_RUNS = 20  # past this, the model's own choices teach more than a plan does
_SHARE, _FEWEST = 0.3, 3  # a short search gives its plan this share of the budget, or these runs
_TARGET_RUNS = 4  # with fewer, a cheap source that misleads can pass for an exact one
_POOL_RUNS = 2  # in a pool, where the search goes on screening with the cheap source anyway
_CHEAP_PER_INPUT = 10  # the usual rule for a design that fits a GP (Loeppky and others, 2009)
_AFTER_REVISION = 2  # runs inside the problem, and of each output, that a model needs to start from
_OFFERED = 3  # admitted points for each planned run; from more, maximin would pick only corners
_TRIES = 2**7, 2**10, 2**14  # points to draw, in turn, until enough of them are admitted


def given_sizes(problem: Problem, initial: Any) -> list[int] | None:
    """A user's `initial` as runs at each fidelity. One number counts the target's runs."""
    names = problem.runnable
    if initial is None:
        return None
    if isinstance(initial, Sequence | np.ndarray) and len(initial) == len(problem.fidelities):
        initial = dict(zip(problem.fidelities, initial, strict=True))
    if isinstance(initial, Mapping) and set(names) <= set(initial) <= set(problem.fidelities):
        initial = [initial[name] for name in names]
    if not isinstance(initial, Sequence | Mapping | np.ndarray):
        return _with_cheap(problem, _size("initial", initial))
    if isinstance(initial, Mapping) or len(initial) != len(names):
        raise InputError(f"initial needs a number of runs for each of the fidelities {names}.")
    return _for_all(problem, [_size("Each entry of initial", size) for size in initial])


def _for_all(problem: Problem, sizes: Sequence[int]) -> list[int]:
    """From the runnable fidelities' sizes, every fidelity's."""
    by_name = dict(zip(problem.runnable, sizes, strict=True))
    return [by_name.get(name, 0) for name in problem.fidelities]


def _size(name: str, value: Any) -> int:
    size = whole(name, value)
    limits.within(size, limits.FITTED_RUNS, f"{name} is {size:,}", "Plan fewer runs.")
    return size


def _with_cheap(problem: Problem, runs: int) -> list[int]:
    """Cheap sources share what the target's runs cost, up to ten runs for each input."""
    *cheap, costly = (problem.fidelities[name] for name in problem.runnable)
    most = _CHEAP_PER_INPUT * len(problem.inputs)
    sizes = [max(runs, int(min(most, runs * costly / len(cheap) / c))) for c in cheap]
    return _for_all(problem, [*sizes, runs])


def cost_of(problem: Problem, sizes: Sequence[int]) -> float:
    """With a `Resolution`, it has the finer runs without which no design could be the best."""
    prices = [costs.of_run(problem, problem.coarsest, each) for each in problem.fidelities.values()]
    finer = []
    if (own := problem.resolution) and any(sizes):
        needed = own.values[1:FEWEST_SIZES] if own.extrapolates else own.values[-1:]
        finer = [costs.of_run(problem, {own.name: each}, 0.0) for each in needed]
    return total([*finer, *(n * cost for n, cost in zip(sizes, prices, strict=True))])


def default_sizes(problem: Problem, budget: float | None) -> list[int]:
    """Enough runs to see each input's effect, cut down to suit the budget.

    Where there are cheap sources they do that, and the target gets only a few runs. The design may
    then take two thirds of the budget, since its cheap runs are most of what a search learns from.
    """
    if len(problem.fidelities) == 1:
        runs = runs_alone(problem, budget)
    else:
        runs = _TARGET_RUNS if problem.candidates is None else _POOL_RUNS
    sizes = _with_cheap(problem, runs)
    while budget is not None and runs > 2 and cost_of(problem, sizes) > 2 * budget / 3:
        runs -= 1
        sizes = _with_cheap(problem, runs)
    return sizes


def runs_alone(problem: Problem, budget: float | None) -> int:
    """The size of the target's design, where no source helps it."""
    runs = min(2 * len(problem.inputs) + 2, _MOST_RUNS)
    if not (budget and problem.objectives):  # a boundary must be looked for all over
        return runs
    cost = costs.of_run(problem, problem.coarsest, problem.fidelities[problem.target])
    return int(min(runs, max(_FEWEST, _SHARE * budget / cost)))


def admitted(domain: Domain, count: int, rng: np.random.Generator) -> list[Point]:
    """Up to `count` points that fill a domain, and at least one."""
    points, polytope = domain.points or [], domain.polytope()
    possible = polytope is None or polytope.solved(np.zeros(len(polytope.names))) is not None
    for tries in _TRIES if domain.points is None and possible else ():
        before, points = len(points), domain.spread(max(tries, count), rng)[:count]
        if len(points) == count or (polytope and 0 < before == len(points)):  # that is all of them
            break
    if not points:
        held = f" with {dict(domain.fixed)} active" if domain.fixed else ""
        raise InputError(
            f"No point was found that meets the input constraints{held}. They may contradict each "
            "other, or the bounds. Loosen them. In place of an equality that is not linear, remove "
            'one input and compute it in the simulator. In place of "a == 0 or b == 0", add inputs '
            'use_a and use_b, each Integer(0, 1), with "a <= use_a", "b <= use_b" and '
            '"use_a + use_b <= 1".'
        )
    return list(points)


def design(
    problem: Problem, sizes: Sequence[int], seed: int, revision: int = 0
) -> list[list[Point]]:
    """Each fidelity's points: a maximin plan, with each smaller set nested in the larger.

    A revision gets other points, and so not the centre: those of the first plan have been run.
    """
    rng = np.random.default_rng([seed, revision] if revision else seed)
    space, most = problem.space, max(sizes)
    if problem.candidates is None and not (problem.input_constraints or space.active):
        plan = designs.latin_hypercube(most, len(space.variables), seed=rng)
        # The centre is the nearest point, on average, to an unknown optimum.
        if plan.shape[1] > 1 and problem.objectives and not revision:
            plan[np.linalg.norm(plan - 0.5, axis=1).argmin()] = 0.5
        points = distinct(map(space.at, plan))
    else:
        points = distinct(admitted(problem.domain, _OFFERED * most, rng))
    points = distinct(x | problem.coarsest for x in points)
    chosen: dict[int, list[Point]] = {0: []}
    for size in sorted(set(sizes) - {0}, reverse=True):
        if size < len(points):
            points = [
                points[i] for i in designs.nested_subset(space.encode(points), size, seed=rng)
            ]
        chosen[size] = points
    return [chosen[size] for size in sizes]


def shortened(problem: Problem, plan: list[list[Point]], worth: float) -> list[list[Point]]:
    """The plan of a search whose runs each give so many numbers, since they come with gradients."""
    if len(plan) > 1 or worth <= 1 or not problem.objectives or problem.learns:
        return plan
    unit = problem.domain.to_unit(problem.space.encode(plan[0]))
    order = dict.fromkeys([0, int(np.linalg.norm(unit - 0.5, axis=1).argmin()), *range(len(unit))])
    return [[plan[0][k] for k in order][: max(_FEWEST, round(len(unit) / worth))]]


def next_run(
    problem: Problem, plan: Sequence[Sequence[Point]], trials: Sequence[Trial], only: str | None
) -> tuple[Point, int] | None:
    """The next point of the design `plan`, and its fidelity; None once each has had its runs.

    Args:
        only: If given, the one fidelity to consider.
    """
    below: list[Trial] = []
    for level, (name, points) in enumerate(zip(problem.fidelities, plan, strict=True)):
        runs = [trial for trial in trials if trial.fidelity == name]
        seen = {_key(problem, run.x) for run in runs}
        left = [x for x in points if _key(problem, x) not in seen]
        if left and only in (None, name) and _is_short(problem, name, runs, len(points)):
            if name == problem.target and level and len(runs) == 1:  # after the source's best
                for x in centre_of(problem, plan):
                    if _key(problem, x) not in seen:
                        return dict(x), level
            known = _earlier(problem, trials) if name == problem.target else []
            if any(_key(problem, t.x) not in seen for t in known):  # pairs show what it is worth
                return problem.arguments(_most_informative(problem, known, seen)), level
            if name == problem.target and level and plan[level - 1]:
                planned = {_key(problem, x) for x in plan[level - 1]}
                known = [
                    t for t in below if t.state == "complete" and _key(problem, t.x) in planned
                ]
                fresh = any(_key(problem, t.x) not in seen for t in known)
                if fresh and 2 * len(known) >= len(planned):
                    return problem.arguments(_most_informative(problem, known, seen)), level
            return dict(left[0]), level
        below = runs
    return None


def centre_of(problem: Problem, plan: Sequence[Sequence[Point]]) -> list[Point]:
    """The centre of the box, if the plan has it: a search with no source would run it too."""
    centre = problem.space.at(np.full(len(problem.space.variables), 0.5))
    return [centre] if problem.candidates is None and any(centre in each for each in plan) else []


def _earlier(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """Runs that could be repeated, of the sources with no simulator, if no other source is run."""
    if len(problem.runnable) > 1 or not problem.objectives or problem.learns:
        return []
    idle = [name for name in problem.fidelities if name not in problem.runnable]
    nearest = next((k for k in idle[::-1] if any(t.fidelity == k for t in trials)), None)
    runs = [t for t in trials if t.fidelity == nearest and t.state == "complete"]
    runs = [replace(run, x=run.x | problem.space.fixed) for run in runs]
    return [t for t in runs if problem.contains(t.x) and (not problem.pool or problem.pool.at(t.x))]


def held_run(
    problem: Problem,
    domain: Domain,
    planned: tuple[Point, int],
    offered: Sequence[Point],
    trials: Sequence[Trial],
) -> tuple[Point, int] | None:
    """For a planned run, one with the inputs that `domain` holds, far from the others."""
    space, level = problem.space, planned[1]
    name = list(problem.fidelities)[level]
    done = [t.x for t in trials if t.fidelity == name and space.reaches(t.x)]
    x, runs = (domain.to_unit(space.encode(each)) for each in (offered, done))
    gaps = np.linalg.norm(x[:, None] - runs, axis=-1).min(1, initial=np.inf)
    return (dict(offered[int(gaps.argmax())]), level) if gaps.max() > 0 else None


def _key(problem: Problem, point: Point) -> tuple[Any, ...]:
    return tuple(map(point.get, problem.inputs))


def _is_short(problem: Problem, fidelity: str, runs: Sequence[Trial], size: int) -> bool:
    """Whether a fidelity needs more planned runs.

    It may have its number, and after a revision still too few inside the problem, or of an output.
    """
    least = min(size, _AFTER_REVISION)
    inside = islice((run for run in runs if problem.contains(run.x)), least)
    if len(runs) < size or len(list(inside)) < least:
        return True
    lacking = [
        sum(run.state == "complete" and name not in run.outputs for run in runs)
        for name in problem.gives(fidelity)
    ]
    return len(runs) - max(lacking, default=0) < least


def _most_informative(problem: Problem, cheap: Sequence[Trial], done: Set[Any]) -> Point:
    """The cheap run to repeat at the target: the best, then the least like those repeated.

    Likeness counts inputs and outputs equally. Runs that are spread over the inputs alone can all
    fall where the function is flat, and then say nothing of the link between the fidelities.
    """
    given = np.ma.masked_invalid(problem.values(cheap))
    y = np.where(given.mask, given.mean(0).filled(0.0), given.data)  # what a run lacks is average
    spread = np.ptp(y, axis=0).clip(min=1e-300)
    repeated = [row for row, run in enumerate(cheap) if _key(problem, run.x) in done]
    if not repeated:
        goal = problem.goal
        worth = (goal.standard(y) / spread[goal.output])[:, : goal.objectives].sum(1)
        return cheap[np.lexsort((worth, goal.violation(y)))[0]].x
    x = problem.domain.to_unit(problem.space.encode([run.x for run in cheap]))
    both = np.hstack([part / part.shape[1] ** 0.5 for part in (x, (y - y.min(0)) / spread)])
    gaps = np.min([np.linalg.norm(both - both[row], axis=1) for row in repeated], axis=0)
    return cheap[int(gaps.argmax())].x
