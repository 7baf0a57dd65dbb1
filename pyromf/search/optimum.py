"""The strategy that seeks an optimum: a criterion scores points, and a rule picks the run.

Steps over the whole domain alternate with steps in a trust region. Once the best run's basin is
spent, the steps look elsewhere, and its last digits wait for the end of the budget.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from pyromf.core.errors import InputError
from pyromf.search import criteria, noise, region, stopping
from pyromf.search.decision import Rule, Search
from pyromf.search.history import History
from pyromf.search.penalties import without_penalties
from pyromf.search.predictive import Criterion
from pyromf.search.step import explore, search_from
from pyromf.search.strategy import EXHAUSTED, Proposal, Stop
from pyromf.search.surrogate import Surrogate

_GLOBAL, _LOCAL = "global", "local"
_RIVAL = "rival"  # in the next most promising basin
_AWAY = "away"  # over the whole domain, for a gain that the spent basin cannot give
_ONWARD = "onward"  # a local step, if it is long: a valley can pass for a spent basin
_CYCLE = _GLOBAL, _LOCAL, _LOCAL  # a step for each target run, in turn
_SPENT_CYCLE = _AWAY, _RIVAL, _ONWARD, _RIVAL
_AWAY_GAIN, _ONWARD_STEP = 0.2, 0.01  # in stds of the objective, and shares of the range
_ENDING = 0.2  # the last share of a budget, which is too little for another basin
_BOLD = 3.0  # widens the std at some steps: amid noise, an input can look flat by chance
_CROWDED = 2e-4  # of the range: only EI is trusted to know that so short a step is worth a run
_LAST_RUNS = 2  # these can teach no later run, so they keep to the trust region
# With fewer target runs left than the horizon, exploring has less time to pay: EI's std shrinks.
_HORIZON, _NARROWEST = 25, 0.3


@dataclass(frozen=True)
class Optimum:
    """A `Strategy` for the best feasible point, or for the Pareto front.

    Without `regions`, every step looks over the whole domain.
    """

    surrogate: Surrogate
    criterion: Criterion
    rule: Rule
    regions: bool = True

    def propose(
        self, history: History, levels: Sequence[int], rng: np.random.Generator
    ) -> Proposal | Stop:
        history = without_penalties(history)
        if history.unlearned:
            return explore(self.surrogate, history, levels, rng)
        estimates = noise.estimates(history)
        noisy = self.surrogate.noisy or estimates is not None
        if stop := self._within_tolerance(history, estimates, levels, rng):
            return stop
        if not noisy and (twin := noise.replicate(history)) is not None:
            return Proposal(twin, history.target)
        # Luck would pick a region's centre and shrink it; and a pool is screened whole anyway.
        regional = self.regions and not noisy and history.domain.pool is None
        step = _step(history) if regional else _GLOBAL
        criterion = _ei(history, noisy) if self.criterion is criteria.log_ei else self.criterion
        searching = partial(search_from, self.surrogate, criterion, levels=levels, rng=rng)
        found = None
        if step in (_LOCAL, _ONWARD):
            row = _leader(history, searching)
            found = self._run(searching(region.around(history, row), centre=history.x[row]))
            if found and step == _ONWARD and region.distance(history, row, found.x) < _ONWARD_STEP:
                found = None
        if found is None and step not in (_GLOBAL, _LOCAL):
            search = searching(region.thinned(history))
            if step == _RIVAL or history.target:  # a cheap source can scout any rival
                found = self._rival(history, search, searching)
            found = found or self._run(_away(search))
        return found or self._run(searching(history)) or EXHAUSTED

    def _run(self, search: Search) -> Proposal | None:
        if self.criterion is not criteria.log_ei:
            search = replace(search, visited=search.visited.apart(_CROWDED))
        with torch.enable_grad():
            choice = self.rule(search)
        if choice is not None and choice[1] not in search.levels:
            raise InputError(f"The rule chose fidelity {choice[1]}. Choose among search.levels.")
        return None if choice is None else Proposal(choice[0].numpy(), choice[1])

    def _rival(
        self, history: History, search: Search, searching: Callable[..., Search]
    ) -> Proposal | None:
        """A step in the best basin that is not spent, if the model sees one."""

        @torch.no_grad()
        def expected(x: np.ndarray) -> np.ndarray:
            p = search.predictive(torch.as_tensor(x))
            feasible = (p.constraints.mean <= 0).all(1)
            return (p.objectives.mean[:, 0] / p.scale[0]).where(feasible, torch.inf).numpy()

        if (found := region.rival(history, region.ranked(history)[0], expected)) is None:
            return None
        centre, part = history.x[found[0]], found[1]
        search = searching(part, centre=centre)
        if not part.eligible.any():  # only a source has been there: improve on what it promises
            with torch.no_grad():
                promised = search.predictive(torch.as_tensor(centre)[None]).objectives.mean
            search = replace(search, front=promised)
        return self._run(search)

    def _within_tolerance(
        self,
        history: History,
        estimates: noise.Estimates | None,
        levels: Sequence[int],
        rng: np.random.Generator,
    ) -> Stop | None:
        judged = history if estimates is None else replace(history, y=estimates.mean)
        if history.tolerance is None or not stopping.may_stop(judged, history.tolerance):
            return None
        ended = history.state != "pending"  # an imputed run would pass for knowledge
        search = search_from(self.surrogate, self.criterion, history.select(ended), levels, rng)
        gain = stopping.gain_left(search, judged.select(ended))
        if gain is None or gain > history.tolerance:
            return None
        return Stop(
            f"The chance of improving by more than the tolerance of {history.tolerance:g} is "
            f"under {stopping.CHANCE:.0%}."
        )


def _leader(history: History, searching: Callable[..., Search]) -> int:
    """The run to centre a trust region on: of a front, the nearest to the most promising point."""
    rows = region.leaders(history)
    if len(rows) == 1 or not len((search := searching(history)).screened_points):
        return rows[0]
    peak = search.screened_points[search._screened_scores.nan_to_num(-torch.inf).argmax()].numpy()
    return min(rows, key=lambda row: float(region.distance(history, row, peak)))


def _away(search: Search) -> Search:
    """A search for a large gain, that keeps out of the crowds which its model has not seen."""
    x = search.visited.worked[-1][:1]
    front = search.front - _AWAY_GAIN * search.predictive(x).scale[0]
    apart = search.visited.apart(region.CROWD * x.shape[1] ** 0.5)
    return replace(search, front=front, visited=apart)


def _ei(history: History, noisy: bool) -> Criterion:
    """The form of EI that suits the runs that are left."""
    left = history.remaining / history.costs[-1]
    if noisy and left > _LAST_RUNS + 1:  # runs that crowd the best would not show which way is down
        bold = (history.level == history.target).sum() % len(_CYCLE) == 0
        return partial(criteria.scaled_ei, _BOLD) if bold else criteria.augmented_ei
    if left < _HORIZON:
        return partial(criteria.scaled_ei, max(_NARROWEST, (left / _HORIZON) ** 0.5))
    return criteria.log_ei


def _step(history: History) -> str:
    """The kind of step that is due. Cheap runs belong to the step of the target run after them."""
    if not len(leaders := region.leaders(history)):
        return _GLOBAL
    count, best, goal = int((history.level == history.target).sum()), leaders[0], history.goal
    step = _CYCLE[count % len(_CYCLE)]
    if goal.objectives > 1 or goal.violation(history.y[best]):
        return step
    paid = np.asarray(history.costs)[history.level].sum()
    ending = history.remaining * (1 - _ENDING) <= _ENDING * paid
    if region.is_polished(history, best):
        return _RIVAL if count % 2 else _AWAY
    if history.remaining < (_LAST_RUNS + 1) * history.costs[-1]:
        return _LOCAL
    if not ending and region.is_spent(history, best, best):
        return _SPENT_CYCLE[count % len(_SPENT_CYCLE)]
    return step
