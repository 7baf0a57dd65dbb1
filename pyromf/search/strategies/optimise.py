"""The strategy that seeks an optimum: a criterion scores points, and a rule picks the run.

Its policy is a `Phase`, which follows from the runs alone. Each phase takes its kinds of `Step` in
turn, one for each target run. A step that finds no run gives way to the next in `_FALLBACKS`.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np
import torch

from pyromf.core.errors import InputError
from pyromf.search.acquisition import improvement
from pyromf.search.acquisition.decision import Rule, Search
from pyromf.search.acquisition.predictive import Criterion
from pyromf.search.fidelity.sevr import BestBuy
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategies import following, restarts, stopping, trust_region
from pyromf.search.strategies.explaining import explained
from pyromf.search.strategies.sources import Sources
from pyromf.search.strategies.step import explore, search_from
from pyromf.search.strategy import EXHAUSTED, Proposal, Stop
from pyromf.search.surrogate import noise
from pyromf.search.surrogate.penalties import without_penalties
from pyromf.search.surrogate.review import Reviewer
from pyromf.search.surrogate.surrogate import Surrogate


class Step(Enum):
    """Each value is the reason that `Study.explain` gives for such a run."""

    GLOBAL = "It was the most promising point in the whole domain."
    SURVEY = "It was the most promising point away from the runs, where another basin may lie."
    LOCAL = "It was the most promising point in the trust region of a best run."
    RESTART = "It was the most promising point in another basin, which had not converged."
    RETRY = "It had failed, perhaps by chance, and no new point was left."


class Phase(Enum):
    SCREENING = auto()  # runs are noisy, or come from a pool, or none can be ranked
    DESCENDING = auto()  # the best basin has more to give, or the budget is too short for another
    CONVERGED = auto()  # its last digits can wait, or there are no more to get
    FINISHING = auto()  # these runs can teach no later one, or a source has found the well


_STEPS = {
    Phase.SCREENING: [Step.GLOBAL],
    Phase.DESCENDING: [Step.GLOBAL, Step.LOCAL, Step.LOCAL],  # and surveys: see `_step_of`
    Phase.CONVERGED: [Step.SURVEY, Step.RESTART],
    Phase.FINISHING: [Step.LOCAL],
}
_FALLBACKS = {
    Step.LOCAL: Step.GLOBAL,
    Step.RESTART: Step.SURVEY,
    Step.SURVEY: Step.GLOBAL,
    Step.GLOBAL: Step.RETRY,
}


def phase_of(history: History, noisy: bool, polishes: bool = False) -> Phase:
    # Luck would pick a region's centre and shrink it; and a pool is screened whole anyway.
    if noisy or history.domain.pool is not None or not len(history.ranked) or not TUNING.regions:
        return Phase.SCREENING
    best, goal = history.ranked[0], history.goal
    if goal.objectives > 1 or goal.violation(history.y[best]):
        return Phase.DESCENDING
    if TUNING.restarts and trust_region.is_at_resolution(history, best):
        return Phase.CONVERGED
    if history.remaining < (TUNING.last_runs + 1) * history.costs[-1]:
        return Phase.FINISHING
    paid = np.asarray(history.costs)[history.level].sum()
    ending = history.remaining * (1 - TUNING.ending) <= TUNING.ending * paid
    if TUNING.restarts and not (ending or polishes) and restarts.has_converged(history, best):
        return Phase.CONVERGED
    return Phase.DESCENDING


def _step_of(phase: Phase, history: History) -> Step:
    """Cheap runs belong to the step of the target run after them."""
    turn = int((history.level == history.target).sum())
    if history.sources:  # the target may get few steps, so the first looks beyond the source's well
        turn -= sum(history.planned[-1:])
    # Only among few inputs can surveys cover the box. A source does that for the target, and limits
    # or a front leave more to settle in each basin.
    if phase is Phase.DESCENDING and not history.sources and len(history.goal.output) == 1:
        share = TUNING.survey_inputs**4 / (TUNING.survey_inputs**4 + history.width**4)
        if int((turn + 1) * share) > (surveys := int(turn * share)):
            return Step.SURVEY
        turn -= surveys
    return _STEPS[phase][turn % len(_STEPS[phase])]


@dataclass
class Optimum:
    """A `Strategy` for the best feasible point, or for the Pareto front.

    Attributes:
        is_sevr: Whether the rule is SEVR, or None to find out. Only then may the search follow or
            drop a source: any other rule picks every run itself.
        polishes: Whether it keeps to a basin down to the last digits, as on a source: there, the
            search may end after any stretch, and what has been gained by then must count.
    """

    surrogate: Surrogate
    criterion: Criterion
    rule: Rule
    is_sevr: bool | None = False
    polishes: bool = False

    @cached_property
    def _sources(self) -> Sources:
        def alone() -> Optimum:
            return Optimum(self.surrogate.copy(), self.criterion, self.rule, polishes=True)

        return Sources(alone, Reviewer(self.surrogate))

    @cached_property
    def _smoother(self) -> noise.Smoother:
        return Surrogate(self.surrogate.model, warping=False).denoised

    @cached_property
    def surveyor(self) -> Surrogate:
        return self.surrogate.surveying()

    def propose(
        self, history: History, levels: Sequence[int], rng: np.random.Generator
    ) -> Proposal | Stop:
        history, noisy = without_penalties(history), self.surrogate.model.capabilities.noisy_search
        if history.unlearned:
            return explore(history, levels, rng, repeats=noisy)
        estimates = None if noisy else noise.estimates(history, self._smoother)
        if estimates is not None:
            history, noisy = replace(history, noisy=estimates.noisy), True
        if stop := self._within_tolerance(history, estimates, levels, rng):
            return stop
        smoothers = self.surrogate.denoised, self._smoother
        if not noisy and (again := noise.replicate(history, smoothers)) is not None:
            return Proposal(again, history.target, "It repeats the best run, to test for noise.")
        fused = partial(self._step, rng=rng, noisy=noisy)
        if not history.sources or history.domain.pool is not None or self.is_sevr is False:
            return fused(history, levels, None)
        if self.is_sevr is None and (own := self._by_own_rule(history, levels, rng, noisy)):
            return own
        return self._with_prediction(self._sources.propose(history, levels, rng, fused), history)

    def _with_prediction(self, run: Proposal | Stop, history: History) -> Proposal | Stop:
        """A check of a source's best point takes no fit, but `Study.explain` wants one."""
        if isinstance(run, Stop) or run.level != history.target or run.predicted is not None:
            return run
        rng = np.random.default_rng(0)
        search = search_from(self.surrogate, self.criterion, history, [run.level], rng)
        said = explained(search, history, torch.as_tensor(run.x), run.level, "")
        return run._replace(predicted=said.predicted)

    def _by_own_rule(
        self, history: History, levels: Sequence[int], rng: np.random.Generator, noisy: bool
    ) -> Proposal | Stop | None:
        """The rule's run; or None if it only hands on SEVR's, and then this leaves no trace."""

        def rule(search: Search) -> tuple[torch.Tensor, int] | None:
            if (choice := self.rule(search)) is not None:
                self.is_sevr = isinstance(choice, BestBuy)
            return choice

        spare = Optimum(self.surrogate.copy(), self.criterion, rule)
        run = spare._step(history, levels, None, deepcopy(rng), noisy)
        return None if self.is_sevr else run

    def _step(
        self,
        history: History,
        levels: Sequence[int],
        reach: float | None,
        rng: np.random.Generator,
        noisy: bool,
    ) -> Proposal | Stop:
        phase = phase_of(history, noisy, self.polishes)
        criterion = _ei(history, noisy) if self.criterion is improvement.log_ei else self.criterion
        turn = _Turn(self, criterion, history, levels, rng, reach or 1.0)
        if reach:  # a source has found this well, and its floor can wait only for another in sight
            spare = history.remaining > (history.width + TUNING.last_runs) * history.costs[-1]
            if phase is Phase.CONVERGED and spare and (found := turn.take(Step.RESTART)):
                return found
            enough = following.since_target(history).sum() > history.width
            phase, turn = Phase.FINISHING, replace(turn, levels=levels[-1:] if enough else levels)
        step: Step | None = _step_of(phase, history)
        while step is not None:
            if (found := turn.take(step)) is not None:
                return found
            step = _FALLBACKS.get(step)
        return EXHAUSTED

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
        return stopping.within(stopping.gain_left(search, judged.select(ended)), history.tolerance)


@dataclass(frozen=True)
class _Turn:
    """The steps that may be taken from one history."""

    strategy: Optimum
    criterion: Criterion
    history: History
    levels: Sequence[int]
    rng: np.random.Generator
    reach: float

    def take(self, step: Step) -> Proposal | None:
        match step:
            case Step.GLOBAL:
                return self._run(self._whole, step)
            case Step.SURVEY:  # a cheap source can scout any basin
                scouted = self._restart() if self.history.sources else None
                return scouted or self._run(self._survey, step)
            case Step.LOCAL:
                return self._local()
            case Step.RESTART:
                return self._restart()
            case Step.RETRY:
                return self._retry()

    def _search(self, history: History, centre: np.ndarray | None = None) -> Search:
        surrogate = self.strategy.surrogate
        return search_from(surrogate, self.criterion, history, self.levels, self.rng, centre)

    @cached_property
    def _whole(self) -> Search:
        return self._search(self.history)

    @cached_property
    def _survey(self) -> Search:
        """It keeps out of the clusters, which its model has not seen."""
        strategy, history = self.strategy, restarts.subsampled(self.history)
        surrogate, criterion = strategy.surveyor, strategy.criterion
        search = search_from(surrogate, criterion, history, self.levels, self.rng)
        apart = search.visited.apart(TUNING.cluster * history.x.shape[1] ** 0.5)
        return replace(search, visited=apart)

    def _run(self, search: Search, step: Step) -> Proposal | None:
        if self.strategy.criterion is not improvement.log_ei:
            search = replace(search, visited=search.visited.apart(TUNING.crowded))
        with torch.enable_grad():
            choice = self.strategy.rule(search)
        if choice is not None and choice[1] not in search.levels:
            raise InputError(f"The rule chose fidelity {choice[1]}. Choose among search.levels.")
        return None if choice is None else explained(search, self.history, *choice, step.value)

    def _local(self) -> Proposal | None:
        """About the best run; of a front, the one nearest to the most promising point."""
        history, (row, *others) = self.history, self.history.incumbents
        if others and len(points := self._whole.screened_points):
            peak = points[self._whole._screened_scores.nan_to_num(-torch.inf).argmax()].numpy()
            row = min([row, *others], key=lambda each: float(history.distance(each, peak)))
        search = self._search(trust_region.around(history, row, self.reach), history.x[row])
        # A warp makes a spike of a source's floor, and EI's steps would crawl from it.
        unprobed = self.reach < min(trust_region.radius(history, row), 1.0)
        if unprobed and history.remaining > (TUNING.last_runs + 1) * history.costs[-1]:
            apart = search.visited.apart(TUNING.probe * history.width**0.5)
            search = replace(search, visited=apart)
        return self._run(search, Step.LOCAL)

    def _restart(self) -> Proposal | None:
        if (basin := self._next_basin) is None:
            return None
        centre, part = self.history.x[basin[0]], basin[1]
        search = self._search(part, centre)
        if not part.eligible.any():  # only a source has been there: improve on what it promises
            with torch.no_grad():
                promised = search.predictive(torch.as_tensor(centre)[None]).objectives.mean
            search = replace(search, front=promised)
        return self._run(search, Step.RESTART)

    @cached_property
    def _next_basin(self) -> tuple[int, History] | None:
        @torch.no_grad()
        def expected(x: np.ndarray) -> np.ndarray:
            p = self._survey.predictive(torch.as_tensor(x))
            feasible = (p.constraints.mean <= 0).all(1)
            return (p.objectives.mean[:, 0] / p.scale[0]).where(feasible, torch.inf).numpy()

        return restarts.next_basin(self.history, expected)

    @torch.no_grad()
    def _retry(self) -> Proposal | None:
        """The most promising of the target's failures that may yet work."""
        history = self.history
        runs = history.select(history.level == history.target)
        failed = (runs.state == "failed") & np.isnan(runs.y).all(1)  # a penalty is no chance
        x = runs.x[failed & runs.inside & history.domain.admitted(runs.x)]
        same = (x[:, None] == runs.x).all(-1)
        if not len(x := x[(same <= failed).all(1) & (same.sum(1) < TUNING.most_tries)]):
            return None
        search = self._search(history.select(history.state != "failed"))
        scores = search.score(torch.as_tensor(x)).nan_to_num(-torch.inf)
        return Proposal(x[int(scores.argmax())], history.target, Step.RETRY.value)


def _ei(history: History, noisy: bool) -> Criterion:
    """The form of EI that suits the runs that are left."""
    left = history.remaining / history.costs[-1]
    # Noisy runs that crowd the best would not show the way down.
    if noisy and left > TUNING.last_runs + 1:
        bold = (history.level == history.target).sum() % TUNING.bold_every == 0
        return partial(improvement.scaled_ei, TUNING.bold) if bold else improvement.augmented_ei
    if left < TUNING.horizon:
        return partial(improvement.scaled_ei, max(TUNING.narrowest, (left / TUNING.horizon) ** 0.5))
    return improvement.log_ei
