"""What the default search does with cheap sources: it follows one, fuses them, or drops them.

While the target's runs bear a source out, the search optimises on the source and checks its best
points. Otherwise one model fuses the sources that predict the target, and the target leads.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategies import following, restarts
from pyromf.search.strategies.pairs import is_doubted, pairs
from pyromf.search.strategy import Proposal, Stop, Strategy
from pyromf.search.surrogate.review import Reviewer

Fused = Callable[[History, Sequence[int], float | None], Proposal | Stop]
"""A step on these runs, at one of these fidelities; if given, within this reach of the best run."""


class Sources:
    """Decides what each source is used for.

    Args:
        alone: Makes a strategy to optimise one source by itself.
    """

    def __init__(self, alone: Callable[[], Strategy], reviewer: Reviewer) -> None:
        self._alone: dict[str, Strategy] = defaultdict(alone)
        self._reviewer = reviewer

    def propose(
        self, history: History, levels: Sequence[int], rng: np.random.Generator, fused: Fused
    ) -> Proposal | Stop:
        exact = TUNING.following and not history.noisy  # noise would hide what a check has gained
        able = [k for k in history.sources if exact and following.can_lead(history, k)]
        under_way = history.level[following.since_target(history)][-1:]  # the budget may end it
        for source in sorted(able, key=history.costs.__getitem__):
            if source in levels and (found := _pairing(history, source)):
                return found
            if source in (*levels, *under_way) and following.has_credit(history, source):
                if found := self._follow(history, source, source in levels, rng):
                    return found
                levels = levels[-1:]
                break
        # Where the source has found the well and the target agrees, only its floor is left to find.
        alone = history.select(history.level == history.target)
        shared = any(following.shares_a_well(history, source) for source in able)
        unfinished = shared and not restarts.has_converged(alone, alone.ranked[0])
        return self._fuse(history, levels, TUNING.reach if unfinished else None, fused)

    def _follow(
        self, history: History, source: int, affordable: bool, rng: np.random.Generator
    ) -> Proposal | None:
        """A run of the stretch, or else the check of its best point, unless that was checked."""
        own, name = following.as_target(history, source), history.fidelities[source]
        made = (following.since_target(history) & following.unplanned(history, source)).sum()
        if affordable and made < following.stretch(history, source):
            found = self._alone[name].propose(own, [own.target], rng)
            if isinstance(found, Proposal):
                lead = f"The target's runs bore {name!r} out, so the search optimised on that."
                return found._replace(level=source, reason=f"{lead} {found.reason}")
        for best in own.x[own.ranked[:1]]:
            if _is_new(history, history.target, best):
                return Proposal(best, history.target, f"It checks the best point of {name!r}.")
        return None

    def _fuse(
        self, history: History, levels: Sequence[int], reach: float | None, fused: Fused
    ) -> Proposal | Stop:
        """A step of the fused model, with each source's runs where the target has their like."""
        told = history.select(~(false := in_false_wells(history)))
        review = self._reviewer.review(told, is_any_doubted(history))
        kept, shifts, moved = review.sources, review.shifts, review.applied(told)
        doubted = {source for source in kept if is_doubted(history, source)}
        for source in sorted(doubted & {*levels}):  # it gets only the runs that could clear it
            if found := _pairing(history, source, TUNING.cluster):
                return found
        run = fused(moved, [k for k in levels if k in {*kept - doubted, told.target}], reach)
        if isinstance(run, Stop) or run.level == told.target:
            return run
        if shifts[run.level].any():
            x = told.domain.snap(told.domain.to_unit(run.x + shifts[run.level])[None])[0]
            reason = f"{run.reason} The source is displaced, so it is run at its own like point."
            run = run._replace(x=x, reason=reason)
        elif not false.any():
            return run
        return run if _is_new(history, run.level, run.x) else fused(moved, levels[-1:], reach)


def is_any_doubted(history: History) -> bool:
    return any(is_doubted(history, source) for source in history.sources)


def in_false_wells(history: History) -> np.ndarray:
    """(n,): the cheap runs that led to a check which was no gain, and is far from the best run.

    Left in, they would draw the fit of their source to a well that the target does not have.
    """
    found = np.zeros(len(history.x), bool)
    if history.goal.objectives != 1 or not len(history.ranked):
        return found
    from_best = history.distance(history.ranked[0])
    for source in history.sources:
        chosen = following.unplanned(history, source)
        least = max(following.stretch(history, source), TUNING.least_stretch)
        for row in pairs(history, source)[0]:
            before = np.flatnonzero(history.level[:row] == history.target).max(initial=0)
            if chosen[before:row].sum() >= least and from_best[row] > TUNING.well:
                found[:row] |= (chosen & (history.distance(row) < from_best))[:row]
    return found


def _pairing(history: History, source: int, apart: float = 0.0) -> Proposal | None:
    """The source at the target's best run, unless a pair is already nearer than `apart` to that."""
    for row in history.ranked[:1]:
        fresh = (history.distance(row)[pairs(history, source)[0]] >= apart).all()
        if fresh and _is_new(history, source, history.x[row]):
            return Proposal(history.x[row], source, "It tests the source at the target's best run.")
    return None


def _is_new(history: History, level: int, x: np.ndarray) -> bool:
    """Whether a run at x may be made, and has not been."""
    gaps = history.domain.to_unit(history.x[history.level == level]) - history.domain.to_unit(x)
    fresh = (np.linalg.norm(gaps, axis=1) > TUNING.same).all()
    return bool(fresh and history.domain.admitted(x[None])[0])
