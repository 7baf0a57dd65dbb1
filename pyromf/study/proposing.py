"""One run from a study's strategy, once the initial design is done."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyromf.core.errors import InputError
from pyromf.core.space import Point
from pyromf.search.history import History
from pyromf.search.strategy import EXHAUSTED, Stop, Strategy
from pyromf.study import initial_design
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial

OFFERED = 64  # points to choose from, for a run that must be other than the one planned
_DETOURS = 4  # points to ask a strategy for, while a cheap source has been run at each
_UNRUN = "It was the next candidate that had not been run."
_ASKED = "Its fidelity was asked for."


class Run(NamedTuple):
    """A point and the index of its fidelity, with the `reason` and `predicted` of a `Proposal`."""

    x: Point
    level: int
    reason: str
    predicted: np.ndarray | None = None


Choice = Run | Stop


@dataclass(frozen=True)
class Proposer:
    """Asks a strategy for a run.

    Attributes:
        history: Gives any trials as the strategy sees them.
        fixed: The inputs to hold.
    """

    problem: Problem
    strategy: Strategy
    history: Callable[[Sequence[Trial]], History]
    fixed: Mapping[str, Any]
    rng: np.random.Generator

    def among(self, levels: Sequence[int], trials: Sequence[Trial]) -> Choice:
        """A run at whichever of `levels` the strategy chooses. The last is the target."""
        pool, target = self.problem.pool, self.problem.target
        if pool is None:
            return self._proposed(trials, levels)
        ready = pool.not_awaited(trials, target)
        if ready and (found := self._proposed(trials, levels, ready)) != EXHAUSTED:
            return found
        if (found := self._proposed(trials, levels)) != EXHAUSTED:
            return found
        # A candidate may lie too near another for a strategy to tell them apart.
        unrun = filter(self.problem.domain.fixing(self.fixed).allows, pool.unrun(trials, target))
        return next((Run(dict(x), levels[-1], _UNRUN) for x in unrun), found)

    def at_source(self, level: int, trials: Sequence[Trial]) -> Choice:
        """A run of a cheap source, where the strategy would run the target.

        The source's pending runs stand as the target's too, so that a batch spreads.
        """
        problem, pool, names = self.problem, self.problem.pool, list(self.problem.fidelities)
        domain, name = problem.domain.fixing(self.fixed), names[level]
        exhausted = Stop(f"Every point has been tried at {name!r}.")
        unrun = list(filter(domain.allows, pool.unrun(trials, name))) if pool else None
        if unrun == []:
            return exhausted
        own = [t for t in trials if t.fidelity == name and t.state != "discarded"]
        tried = [problem.arguments(trial.x) for trial in own]
        taken = [trial for trial in own if trial.state == "pending"]
        for _ in range(_DETOURS):
            stand_ins = [Trial(t.id, t.x, problem.target, t.cost) for t in taken]
            found = self._proposed([*trials, *stand_ins], [len(names) - 1], unrun)
            if isinstance(found, Stop):
                break
            if unrun or found.x not in tried:
                return Run(found.x, level, f"{_ASKED} The search would have run the target there.")
            taken.append(own[tried.index(found.x)])
        if unrun:
            return Run(dict(unrun[0]), level, f"{_ASKED} {_UNRUN}")
        offered = initial_design.admitted(domain, OFFERED, self.rng)
        far = initial_design.held_run(problem, domain, ({}, level), offered, trials)
        return Run(*far, f"{_ASKED} It is far from that source's runs.") if far else exhausted

    def _proposed(
        self, trials: Sequence[Trial], levels: Sequence[int], points: Sequence[Point] | None = None
    ) -> Choice:
        """The strategy's choice, checked. `points` may be a part of the pool to keep to."""
        history = self.history(trials)
        domain = history.domain if points is None else replace(history.domain, points=points)
        history = replace(history, domain=(domain := domain.fixing(self.fixed)))
        if held := self.problem.design(domain.fixed):  # the run to improve on has the held values
            alike = replace(domain, fixed=held).admitted(history.x)
            history = replace(history, inside=history.inside & alike)
        if isinstance(found := self.strategy.propose(history, levels, self.rng), Stop):
            return found
        if found.level not in levels:
            raise InputError(f"The strategy chose fidelity {found.level}. Choose among {levels}.")
        if not domain.allows(x := domain.point(found.x)):
            raise InputError(
                f"The strategy chose {x}, which breaks an input constraint. Choose a point that "
                "the domain admits."
            )
        shape = len(history.outputs), 3
        if found.predicted is not None and np.shape(found.predicted) != shape:
            raise InputError(
                f"The strategy's prediction has the shape {np.shape(found.predicted)}. Give a "
                f"median and the ends of an interval for each output, {shape}, or None."
            )
        return Run(x, found.level, str(found.reason), found.predicted)
