"""The strategy for a `Resolution`: a criterion picks a design at the target, and a rule its size.

It opens with a grid study of the best coarse design. Then global and local steps take turns. Now
and then, and as the budget ends, the design that is expected to be best is checked on a fine mesh.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from pyromf.core.errors import InputError
from pyromf.core.resolution import Resolution
from pyromf.models.base import Model
from pyromf.search import names
from pyromf.search.acquisition import improvement
from pyromf.search.acquisition.predictive import Criterion
from pyromf.search.fidelity.continuous import Ladder
from pyromf.search.goal import Goal
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategies import stopping
from pyromf.search.strategies.mesh_view import View
from pyromf.search.strategies.step import explore
from pyromf.search.strategy import EXHAUSTED, Proposal, Stop
from pyromf.search.surrogate.limit import Limits, SizedSurrogate, without_sizes
from pyromf.search.surrogate.penalties import without_penalties

_SPENT = Stop("The budget is spent: what is left pays for no run that would tell more.")
_OPENING = "It repeats the best coarse design at another size, to find the error and its order."
_CHECK = "It checks the design that was expected to be best, on a fine mesh."
_REFINED = "It adds a size to the grid study of the best design."
_GLOBAL = "It was the most promising design in the whole domain."
_LOCAL = "It was the most promising design in the trust region of the best."


@dataclass(frozen=True)
class OverSizes:
    """A `Strategy` for the best feasible design, or the front, at a resolution's target."""

    resolution: Resolution
    surrogate: SizedSurrogate
    criterion: Criterion

    def propose(
        self, history: History, levels: Sequence[int], rng: np.random.Generator
    ) -> Proposal | Stop:
        history = without_penalties(history)
        ladder = Ladder(self.resolution, history)
        if not ladder.open.any():
            return _SPENT
        if history.unlearned:
            found = explore(without_sizes(history), levels, rng, repeats=False)
            size = ladder.sizes[np.where(ladder.open, ladder.success, -1.0).argmax()]
            return found if isinstance(found, Stop) else found._replace(x=np.append(found.x, size))
        if len(history.ranked) and (rung := ladder.opening()) is not None:
            design = history.x[history.ranked[0], :-1]
            return Proposal(np.append(design, ladder.sizes[rung]), 0, _OPENING)
        with torch.enable_grad():
            whole = self.view(history, ladder, rng)
            return self._within_tolerance(whole) or self._step(whole)

    def view(self, history: History, ladder: Ladder, rng: np.random.Generator) -> View:
        limits = Limits(self.surrogate, history, ladder.target, int(rng.integers(2**31)))
        return View(limits, history, ladder, rng)

    def _step(self, whole: View) -> Proposal | Stop:
        ladder, top = whole.ladder, whole.ladder.affordable_top
        if ladder.is_ending:
            if top == ladder.top:
                return self._check(whole, top) or EXHAUSTED
            return (
                self.resolution.extrapolates and _refined(whole.nearby, range(top + 1))
            ) or _SPENT
        if (
            ladder.is_overdue
            and ladder.spare >= ladder.costs[top]
            and (run := self._check(whole, top))
        ):
            return run
        left = min(1.0, ladder.spare / ladder.pace / TUNING.horizon)
        criterion = self._ei(max(TUNING.narrowest, left**0.5))
        among = ladder.open & (ladder.costs <= ladder.spare)
        turn = len(whole.history.x)
        if turn % TUNING.refine_every == 1 and (run := _one_finer(whole.nearby, among)):
            return run
        local = turn % TUNING.global_every
        for view in dict.fromkeys([whole.nearby if local else whole, whole]):
            search = view.search(criterion, int(np.flatnonzero(among)[-1]))
            if (design := search.maximise(search.score)) is not None:
                rung, why = ladder.best_buy(view.anchored, design, among)
                return view.run(design, rung, f"{_LOCAL if view.is_local else _GLOBAL} {why}")
        return self._check(whole, top) or EXHAUSTED

    def _ei(self, factor: float) -> Criterion:
        given = self.criterion
        return partial(improvement.scaled_ei, factor) if given is improvement.log_ei else given

    def _check(self, whole: View, rung: int) -> Proposal | None:
        """A run of the design that the model expects most of, be it new or the best so far."""
        for view in dict.fromkeys([whole.nearby, whole]):
            search = view.search(self._ei(TUNING.greediest), rung)
            if (design := search.maximise(search.score)) is not None:
                with torch.no_grad():
                    expected = search.predictive(design[None]).objectives.mean
                beaten = bool((search.front <= expected).all(1).any())
                return (beaten and _refined(view, [rung])) or view.run(design, rung, _CHECK)
        return _refined(whole.nearby, [rung])

    def _within_tolerance(self, whole: View) -> Proposal | Stop | None:
        """Once there is little left to gain, the best design is checked, and the search stops."""
        history, designs, tolerance = whole.history, whole.designs, whole.history.tolerance
        waiting = (history.state == "pending").any()
        if tolerance is None or waiting or not stopping.may_stop(designs, tolerance):
            return None
        gain = stopping.gain_left(whole.search(self.criterion, whole.ladder.top), designs)
        stop = stopping.within(gain, tolerance)
        return stop and (_refined(whole.nearby, [whole.ladder.affordable_top]) or stop)


def over_sizes(
    resolution: Resolution, goal: Goal, model: Model, acquisition: Any, rule: Any, method: Any
) -> OverSizes:
    """The strategy of a study with these options."""
    if rule is not None:
        raise InputError("With a Resolution, the search picks each size. Leave out fidelity_rule.")
    criterion = names.criterion_for(acquisition, goal, model)
    surrogate = SizedSurrogate(model, method, warping=not callable(acquisition))
    return OverSizes(resolution, surrogate, criterion)


def _one_finer(view: View, among: np.ndarray) -> Proposal | None:
    """A best design, on the next mesh beyond those that it has had."""
    if not len(rows := view.designs.incumbents):
        return None
    design = view.designs.x[view.rng.choice(rows)]
    rung = view.ladder.beyond(design)
    due = rung <= view.ladder.top and among[rung]
    return view.run(torch.as_tensor(design), rung, _REFINED) if due else None


def _refined(view: View, rungs: Sequence[int]) -> Proposal | None:
    """A best design, at the finest of these rungs that it lacks."""
    for rung in reversed(rungs):
        for design in view.designs.x[view.designs.incumbents]:
            if view.ladder.unrun(design)[rung]:
                return view.run(torch.as_tensor(design), rung, _REFINED)
    return None
