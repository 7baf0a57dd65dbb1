"""When a search follows a source. That is settled by the runs alone, with no fit.

A stretch of cheap runs optimises the source, and a target run then checks its best point. As in a
trust-region method (Alexandrov and others, 1998), the gain that came is held against the gain that
was promised. Each digit on which they agree earns the source another stretch, and a short step on
which they disagree ends them.
"""

from dataclasses import replace

import numpy as np

from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategies.pairs import borne_out, correlation, pairs, slope


def cheap_streak(history: History) -> int:
    """The most cheap runs in a row."""
    return TUNING.cheap_streak[0] + TUNING.cheap_streak[1] * history.width


def stretch(history: History, source: int) -> int:
    """The source's runs that cost as much as one of the target."""
    most, cost = cheap_streak(history), history.costs[source]
    return int(min(history.costs[-1] / cost + 1e-9, most)) if cost else most


def since_target(history: History) -> np.ndarray:
    """(n,): the runs after the target's latest."""
    return (history.level == history.target)[::-1].cumsum()[::-1] == 0


def unplanned(history: History, source: int) -> np.ndarray:
    """(n,): the source's runs beyond those of the initial design."""
    own = history.level == source
    return own & (own.cumsum() > (history.planned[source] if history.planned else 0))


def can_lead(history: History, source: int) -> bool:
    """Whether the source is cheap enough to follow, and most of its outputs are borne out."""
    if history.goal.objectives != 1 or stretch(history, source) < TUNING.least_stretch:
        return False
    found, paired = borne_out(history, source), pairs(history, source, whole=True)[0]
    return bool(history.inside[paired].any() and 2 * found.sum() > len(found))


def as_target(history: History, source: int) -> History:
    """The runs of a source that `can_lead`, in the target's place.

    The goal is in the source's own units, and its limits hold exactly at the best pair.
    """
    goal, (ours, theirs) = history.goal, pairs(history, source, whole=True)
    slopes = np.array([slope(history.y[ours, k], history.y[theirs, k]) for k in goal.output])
    best = next(row for row in history.ranked if row in ours)
    sign = goal.sign * np.sign(slopes)
    shift = goal.standard(history.y[best]) / np.abs(slopes)
    shift -= sign * history.y[theirs[ours == best][0], goal.output]
    shift[: goal.objectives] = 0.0
    own = history.select(history.level == source)
    return replace(
        own, level=np.full(len(own.x), history.target), goal=replace(goal, sign=sign, shift=shift),
        costs=[history.costs[source]] * len(history.costs), remaining=history.remaining / 2,
        tolerance=None,
    )  # fmt: skip


def has_credit(history: History, source: int) -> bool:
    """Whether a source that `can_lead` has earned a stretch. Near the end, that takes more."""
    left = history.remaining + np.take(history.costs, history.level[since_target(history)]).sum()
    return _credit(history, source) >= 1 + (left < TUNING.runs_to_follow * history.costs[-1])


def _credit(history: History, source: int) -> float:
    """The stretches that the source has earned and not spent."""
    goal, (ours, theirs) = history.goal, pairs(history, source, whole=True)
    values, twin = history.y[:, goal.output[0]], dict(zip(ours, theirs, strict=True))
    ranked = np.flatnonzero(history.level == source)[as_target(history, source).ranked]
    chosen, rate = unplanned(history, source), slope(values[ours], values[theirs])
    # A design's runs lie far apart, where it is easy to agree, so its first digits earn nothing.
    first = max([TUNING.fewest_pairs, *history.planned[-1:]])
    missed = 1 - correlation(values[ours[:first]], values[theirs[:first]]) ** 2
    credit = (_digits(missed) - TUNING.free_digits) * (min(first, len(ours)) > TUNING.fewest_pairs)
    for row in np.flatnonzero(history.level == history.target)[first:]:
        if history.state[row] == "pending":
            continue
        best, *others = [k for k in history.ranked if k <= row] or [row]
        false = row in twin and history.distance(best)[row] > TUNING.well
        credit = 0.0 if false or goal.violation(history.y[row]) > 0 else credit - 1
        last = next((k for k in (best, *others) if k in twin and k != row), None)
        if last is None or row not in twin:
            continue
        # Once the source has been optimised, only its own best point can speak for it.
        optimised = chosen[:row].sum() >= stretch(history, source)
        if optimised and twin[row] not in ranked[(ranked < row) | (ranked == twin[row])][:1]:
            continue
        promised, came = rate * (values[twin[row]] - values[twin[last]]), values[row] - values[last]
        error = abs(np.log(came / promised)) if promised * came > 0 else np.inf
        if best == row and error < 1:
            credit = max(credit, TUNING.least_credit + _digits(error))
        elif optimised and error >= 1 and history.distance(last)[row] < TUNING.scouted_step:
            credit = 0.0  # its floor has been reached, and is not the target's
    return credit


def _digits(error: float) -> float:
    return float(-np.log10(max(error, 10.0**-TUNING.most_digits)))


def shares_a_well(history: History, source: int) -> bool:
    """Whether a source that `can_lead` has been optimised, and its best is beside the target's."""
    if unplanned(history, source).sum() < stretch(history, source):
        return False
    own = as_target(history, source)
    return bool((history.distance(history.ranked[0], own.x[own.ranked[:1]]) < TUNING.well).any())
