"""Map a feasible region: a study whose runs go to the boundary."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from pyromf.core.errors import InputError, whole
from pyromf.core.space import Point, numbered
from pyromf.feasible.region import FeasibleRegion
from pyromf.models.ar1 import AR1
from pyromf.models.base import Model
from pyromf.models.gp import GP
from pyromf.models.lgmf.model import LGMF
from pyromf.posterior.posterior import Posterior
from pyromf.runners.runner import on_array
from pyromf.search.criteria import log_pof
from pyromf.search.feasibility import expected_usefulness
from pyromf.search.rules import sevr
from pyromf.study import initial as start
from pyromf.study.planner import Planner
from pyromf.study.problem import Problem
from pyromf.study.study import Study
from pyromf.study.trial import Trial

Function = Callable[[np.ndarray], Any]


class _Limits(Problem):
    """Constraints alone."""

    _optimises = False


class _Part(Planner):
    """One simulator's fits. A run on the boundary changes them little, so most start warm."""

    growth = 1.5


class _Boundary:
    """Chooses runs by expected usefulness, with a planner for each simulator and its sources."""

    def __init__(self, problem: Problem, planners: Sequence[Planner]) -> None:
        self.names, self.planners = list(problem.fidelities), planners

    def next(
        self, trials: Sequence[Trial], levels: Sequence[int], rng: np.random.Generator
    ) -> tuple[Point, int] | None:
        searches, offsets = [], []
        for planner in self.planners:
            names = list(planner.problem.fidelities)
            offsets.append(first := self.names.index(names[0]))
            own = [trial for trial in trials if trial.fidelity in names]
            usable = [level for level in range(len(names)) if first + level in levels]
            if len(names) - 1 not in usable:
                return None  # the budget cannot pay for this simulator's target
            if (search := planner.search(own, usable, rng)) is None:
                choice = planner.next(own, usable, rng)
                return choice and (choice[0], first + choice[1])
            searches.append(search)
        with torch.enable_grad():
            found = expected_usefulness(searches)
        if found is None:
            return None
        k, x, level = found
        return self.planners[k].problem.point(x), offsets[k] + level


class BoundaryStudy(Study):
    """A study of constraints alone. `parts` has the problem of each simulator.

    With a simulator for each constraint, a trial's fidelity names both, as in "stress:0".
    """

    def __init__(self, problem: Problem, parts: Sequence[Problem], **settings: Any) -> None:
        self._parts, self._sizes_given = parts, settings.pop("initial")
        super().__init__(problem, **settings)

    def _plan(self, model: Model | None, *_: Any) -> Any:
        self._planners = [
            _Part(part, part.goal, model or _default(part), log_pof, sevr) for part in self._parts
        ]
        self._given = [start.given_sizes(part, self._sizes_given) for part in self._parts]
        return _Boundary(self.problem, self._planners)

    def _sizes(self, budget: float | None) -> list[int]:
        share = budget and budget / len(self._parts)
        parts = zip(self._parts, self._given, strict=True)
        sizes = [n for part, given in parts for n in given or start.default_sizes(part, share)]
        return self._storage.setting("initial") or sizes

    def _fits(self, **options: Any) -> list[Posterior]:
        options.setdefault("seed", self.seed)
        return [each.model.fit(each.data(self.trials), **options) for each in self._planners]

    def fit(self, **options: Any) -> Posterior:
        if len(self._parts) > 1:
            raise InputError("Each constraint has its own fit. See the region's posteriors.")
        return self._fits(**options)[0]

    def _judged(self) -> list[Trial]:
        raise InputError("A feasible region has no objective. See the region's probability(x).")

    def _standing(self) -> str:
        targets = [part.target for part in self._parts]
        return f"{sum(trial.fidelity in targets for trial in self._storage.trials())} costly runs"

    def __repr__(self) -> str:
        return f"Study: {len(self.trials)} trials, cost {self.cost:g}, {self._standing()}"


def _default(problem: Problem) -> Model:
    return {1: GP, 2: AR1}.get(len(problem.fidelities), LGMF)()


def map_feasible(
    functions: Any,
    bounds: Any,
    *,
    budget: float,
    constraints: int | None = None,
    costs: Any = None,
    model: Model | None = None,
    initial: int | Sequence[int] | None = None,
    storage: Any = None,
    seed: int | None = None,
    **running: Any,
) -> FeasibleRegion:
    """Learn where every constraint is at most 0, by spending runs on that region's boundary.

    Args:
        functions: A function of a 1-D array that returns all the constraints, or a list of such
            sources with the costly one last. Where each constraint has its own simulator: a list
            of such lists, or a dict of them by the constraint's name.
        bounds: A (low, high), `Integer` or `Log` for each input.
        budget: The most to spend, the initial design included.
        constraints: How many there are, where one simulator returns several.
        costs: Of a run of each source: one list, or one for each constraint, like `functions`.
        model: By default `GP` for one source, `AR1` for two, and `LGMF` for more.
        initial, storage, seed: As for `Study`. Each simulator gets the initial runs.
        running: Those of `Study.run`: workers, executor, timeout and progress.
    """
    inputs, groups = numbered(bounds), _groups(functions)
    count = len(groups) if constraints is None else whole("constraints", constraints)
    prices = _prices(costs, groups)
    if list(groups) == [""]:
        limits = {f"g{i}": "<= 0" for i in range(count)}
    elif count == len(groups):
        limits = {"g": "<= 0"}
    else:
        raise InputError(
            f"constraints is {count}, but functions lists {len(groups)}. Leave it out."
        )
    parts = [_Limits(inputs, {}, limits, each) for each in prices]
    whole_problem = _Limits(inputs, {}, limits, {k: c for each in prices for k, c in each.items()})
    settings = {"model": model, "initial": initial, "storage": storage, "seed": seed}
    study = BoundaryStudy(whole_problem, parts, **settings)
    simulators = [partial(on_array, function) for group in groups.values() for function in group]
    study.run(simulators, budget, **running)
    return FeasibleRegion(study)


def _groups(functions: Any) -> dict[str, list[Function]]:
    """Each simulator's sources, under its constraint's name; or under "", if it returns all."""

    def listed(each: Any) -> list[Any]:
        return list(each) if isinstance(each, list | tuple) else [each]

    if isinstance(functions, Mapping):
        groups = {str(name): listed(each) for name, each in functions.items()}
    elif any(isinstance(each, list | tuple) for each in listed(functions)):
        groups = {f"g{i}": listed(each) for i, each in enumerate(functions)}
    else:
        groups = {"": listed(functions)}
    if not (groups and all(group and all(map(callable, group)) for group in groups.values())):
        raise InputError(
            "Pass a function, a list of them with the costly one last, or such a list for each "
            "constraint."
        )
    return groups


def _prices(costs: Any, groups: Mapping[str, Sequence[Function]]) -> list[dict[str, float]]:
    """For each simulator, its sources' costs by the name of their fidelity."""
    costs = costs.tolist() if hasattr(costs, "tolist") else 1.0 if costs is None else costs
    if isinstance(costs, Mapping):
        rows = [costs.get(name, []) for name in groups]
    elif isinstance(costs, list | tuple) and any(np.ndim(each) for each in costs):
        rows = list(costs)
    else:
        rows = [costs] * len(groups)
    rows = [np.atleast_1d(row).tolist() for row in rows]
    if list(map(len, rows)) != (sizes := list(map(len, groups.values()))):
        wanted = sizes[0] if len(set(sizes)) == 1 else sizes
        raise InputError(f"Give costs=, with one for each of the {wanted} sources.")
    return [
        {f"{name}:{level}" if name else str(level): cost for level, cost in enumerate(row)}
        for name, row in zip(groups, rows, strict=True)
    ]
