"""How far a study's model is off, near its best designs and over its whole box.

A search crowds its runs, so each is judged with its neighbours and its cheap twins left out.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from pyromf.core.errors import FitError, InputError
from pyromf.posterior.groups import Groups
from pyromf.posterior.loo import LeaveOneOut, leave_groups_out
from pyromf.posterior.posterior import Posterior
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategies.active_learning import reference

_POINTS = 256  # that stand for the box, or for the surroundings of the best designs
_GROUPS = 40  # that are left out, at least: these give an error to about a tenth
_CENTRES = 8  # designs of a front that stand for it
_UNLIKELY = 0.02  # the chance of so few runs in their intervals, below which those are too narrow


class Check(NamedTuple):
    """What the runs say of one output's predictions. None is what they cannot tell.

    Attributes:
        spread: The std of the output over the box, as far as the model knows it.
        groups: Of near target runs, each of which was left out.
        inside: The share of those that lay in their 95% intervals.
        over_box, near_best: Root mean square errors, without the noise.
        bands_hold: Whether the intervals are wide enough.
    """

    spread: float
    groups: int = 0
    inside: float | None = None
    over_box: float | None = None
    near_best: float | None = None
    bands_hold: bool | None = None


class Checks(NamedTuple):
    """Each output's `Check`, and the held-out runs that they come from."""

    outputs: dict[str, Check]
    held_out: LeaveOneOut | None


def checks(post: Posterior, history: History, best: np.ndarray, size: float | None) -> Checks:
    """Check a fit of the history's runs.

    Args:
        best: (designs, columns): the best design, or a front, or none.
        size: The mesh size at which to predict, if the last column is one.
    """
    data = post.data
    if size is not None:  # a design's runs at other sizes are its twins
        data = data.replace(xs=[data.x[:, :-1]], bounds=None, ranges=None)
    try:
        groups = Groups.of(data, history.target, "auto")
        reusable = post.model.capabilities.reusable_draws
        enough = _GROUPS if len(data.y) <= TUNING.most_runs else _GROUPS // 2  # each is then slow
        held = leave_groups_out(post.fitted, groups, not reusable, enough)
    except (InputError, FitError):
        held = None
    width = len(history.outputs)

    def moments(x: np.ndarray | torch.Tensor) -> np.ndarray:
        """(outputs, 3, points): the mean, the std, and the std of the noise."""
        parts = post.fitted.observed(torch.as_tensor(x), history.target) if len(x) else ()
        with torch.no_grad():
            found = [torch.stack(part.moments()).numpy() for _, part in parts]
        return np.concatenate([np.empty((3, 0, width)), *found], 1).transpose(2, 0, 1)

    places = reference(history)[:_POINTS].numpy().copy(), _around(history, best)
    for x in places if size is not None else ():
        x[:, -1] = size
    box, near = map(moments, places)
    stated = post.data.noises[-1].reshape(-1, width).numpy().T
    noise = np.where(np.isnan(stated), moments(post.data.xs[-1])[:, 2], stated)
    found = {
        name: _check(held, k, box[k], near[k], noise[k]) for k, name in enumerate(history.outputs)
    }
    return Checks(found, held)


def _check(
    held: LeaveOneOut | None, output: int, box: np.ndarray, near: np.ndarray, noise: np.ndarray
) -> Check:
    spread = float(box[0].std())
    if held is None or held.groups is None:
        return Check(spread)
    residual, std = (each.reshape(len(held), -1)[:, output] for each in (held.residual, held.std))
    seen = ~np.isnan(residual)
    _, labels, sizes = np.unique(held.groups[seen], return_inverse=True, return_counts=True)
    if (count := len(sizes)) < TUNING.groups_to_say:
        return Check(spread, count)
    weights, surprises = 1 / sizes[labels], residual[seen] / std[seen]  # each group counts once
    surprise = _rms(surprises, weights)
    inside = float(np.average(np.abs(surprises) <= 1.96, weights=weights))
    # Two estimates, which err in opposite ways. The model's own std misses what it has never seen.
    # A group that is left out leaves a hole, and lies where the search went.
    of_function = np.sqrt((std**2 - noise**2).clip(min=(TUNING.least_share * std) ** 2))[seen]
    over_box = float(np.sqrt(surprise * _rms(box[1]) * _rms(surprises * of_function, weights)))
    near_best = surprise * _rms(near[1]) if near.size else None
    holds: bool | None = None
    if stats.binom.cdf(round(inside * count), count, 0.95) < _UNLIKELY:
        holds = False
    elif count >= TUNING.groups_to_vouch and inside >= TUNING.least_inside:
        holds = bool(surprise * (1 + 2 / count**0.5) <= TUNING.most_surprise) or None
    return Check(float(np.hypot(spread, over_box)), count, inside, over_box, near_best, holds)


def _rms(values: np.ndarray, weights: np.ndarray | None = None) -> float:
    return float(np.sqrt(np.average(values**2, weights=weights)))


def _around(history: History, best: np.ndarray) -> np.ndarray:
    """Other designs near some of these, with the same choices."""
    domain, rng = history.domain, np.random.default_rng(0)
    choices, found = ~domain.space.ordered, [best[:0]]
    for centre in (centres := best[:: 1 + len(best) // _CENTRES]):
        unit = domain.to_unit(centre)
        x = domain.within(unit - TUNING.near, unit + TUNING.near).candidates(best[:0], rng)
        x = x[(x[:, choices] == centre[choices]).all(1) & (x != centre).any(1)]
        found.append(x[: _POINTS // len(centres)])
    return np.concatenate(found)
