"""Whether a simulator is noisy, and if so what its runs are really worth. It imports no torch.

No fit can tell noise from ripples finer than the runs' spacing. Only a replicate can. So a search
whose runs look rough repeats its best one, a hair's breadth away, and a study counts as noisy only
if such replicates differ.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyromf.search.history import History
from pyromf.search.settings import TUNING


class Estimates(NamedTuple):
    """The noise-free outputs at each run, (n, outputs) each. Other runs have their own values.

    Attributes:
        noise: (outputs,): the std of a target run's noise.
        noisy: The outputs that have estimates.
        scores: How well the fit of each output predicts its runs, as a log density.
    """

    mean: np.ndarray
    std: np.ndarray
    noise: np.ndarray
    noisy: tuple[str, ...]
    scores: np.ndarray


Smoother = Callable[[History], Estimates]
"""What the study's model makes of a history's `noisy` outputs, at its complete target runs."""


def estimates(history: History, smooth: Smoother) -> Estimates | None:
    """What a model makes of the complete target runs, or None if they show no noise."""
    pairs = {name: _replicates(history, k)[1:] for k, name in enumerate(history.outputs)}
    steep = [k for k, (_, each) in pairs.items() if len(each) and np.median(each) > TUNING.steepest]
    stated = (history.noise[history.rows("complete")[-1]] > 0).any(0)
    told = [name for name, each in zip(history.outputs, stated, strict=True) if each]
    if not (steep := [name for name in history.outputs if name in (*steep, *told)]):
        return None
    found = smooth(replace(history, noisy=tuple(steep)))
    least = dict(zip(history.outputs, TUNING.explained * found.noise, strict=True))
    noisy = tuple(
        k for k in steep if k in told or np.isinf(pairs[k][1]).any() or pairs[k][0].max() > least[k]
    )
    if not noisy:
        return None
    return found if noisy == found.noisy else smooth(replace(history, noisy=noisy))


def replicate(history: History, smoothers: Sequence[Smoother]) -> np.ndarray | None:
    """A point beside the best run, if it is time to find out whether the runs are noisy."""
    domain, count = history.domain, int(history.eligible.sum())
    left = history.remaining / history.costs[-1]
    ending = left < TUNING.looks + 1 and count >= TUNING.last_chance
    due = ending or count >= TUNING.runs_to_replicate * (history.width + 1)
    movable = domain.pool is None and domain.space.continuous.any()
    if not due or count % TUNING.looks or not movable:
        return None
    best, unit = history.ranked[0], domain.to_unit(history.x)
    gaps = np.linalg.norm(unit - unit[best], axis=1)
    beside = (history.level == history.target) & (gaps < TUNING.replicate)
    if (history.state[beside] != "complete").any():
        return None
    if not all(_is_open(history, smooth) for smooth in smoothers):
        return None
    for column in np.flatnonzero(domain.space.continuous):
        for step in (TUNING.nudge, -TUNING.nudge):
            x = domain.snap(unit[[best]] + step * (np.arange(unit.shape[1]) == column))
            gaps = np.linalg.norm(unit[beside] - domain.to_unit(x), axis=1)
            if TUNING.nudge * 0.6 < gaps.min() < TUNING.replicate and domain.admitted(x)[0]:
                return x[0]
    return None


def _is_open(history: History, smooth: Smoother) -> bool:
    """Whether an output looks rough, and no replicates have settled why."""
    gaps = np.zeros(len(history.outputs))
    for output in range(len(gaps)):
        rows, differences, steepness = _replicates(history, output)
        if len(differences) == 1 and steepness[0] > TUNING.doubtful:
            return True
        if not len(differences):
            y = history.goal.worse[output] * history.y[rows, output]
            gaps[output] = np.median(y) - y.min()
    if not gaps.any():
        return False
    least = np.where(gaps > 0, TUNING.rough * gaps, np.inf)
    noisy = smooth(replace(history, noisy=tuple(history.outputs)))
    if not (noisy.noise > least).any():
        return False
    exact = smooth(history)
    gain = noisy.scores - exact.scores
    rough = np.where(gain > TUNING.noise_margin, noisy.noise, exact.noise) > least
    if history.sources:  # most target runs then crowd one well, and any fitted noise looks large
        rough &= gain > -TUNING.noise_margin
    return bool(rough.any())


def _replicates(history: History, output: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The target runs of an output, nearest to the best first; and how much its replicates differ.

    That is given as it is, and as a slope over the usual one: infinite for exact replicates.
    """
    rows = np.flatnonzero(history.rows("complete")[-1] & ~np.isnan(history.y[:, output]))
    if len(rows) < 3:
        return rows, np.empty(0), np.empty(0)
    best = rows[(history.goal.worse[output] * history.y[rows, output]).argmin()]
    rows = rows[history.distance(best)[rows].argsort(kind="stable")]
    unit, y = history.domain.to_unit(history.x[rows]), history.y[rows, output]
    pairs = _pairs(unit)[: TUNING.most_pairs]
    differences, steepness = np.abs(y[pairs[:, 0]] - y[pairs[:, 1]]), np.zeros(len(pairs))
    for k, (first, second) in enumerate(pairs):
        gaps = np.linalg.norm(unit - unit[first], axis=1)
        far = gaps > TUNING.replicate
        slope = np.median(np.abs(y - y[first])[far] / gaps[far]) if far.any() else 0.0
        if differences[k] > 1e-10 * abs(y[first]):  # beyond rounding
            usual = slope * gaps[second]
            steepness[k] = differences[k] / usual if usual else np.inf
    return rows, differences, steepness


def _pairs(unit: np.ndarray) -> np.ndarray:
    """(pairs, 2): replicates. Along any line, each is among the next few points to the other."""
    order = (unit @ np.sqrt(np.arange(2, 2 + unit.shape[1]))).argsort()
    pairs = np.vstack([np.column_stack([order[:-step], order[step:]]) for step in (1, 2, 3)])
    return pairs[np.linalg.norm(unit[pairs[:, 0]] - unit[pairs[:, 1]], axis=1) < TUNING.replicate]
