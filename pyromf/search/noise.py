"""Whether a simulator is noisy, and if so what its runs are really worth. It imports no torch.

No fit can tell noise from ripples finer than the runs' spacing. Only a replicate can. So a search
whose runs look rough repeats its best one, a hair's breadth away, and a study counts as noisy only
if such twins differ.
"""

from typing import NamedTuple

import numpy as np

from pyromf.search import region
from pyromf.search.history import History
from pyromf.search.region import TWIN

_NUDGE = 2e-5  # the share of the range by which a replicate is moved
_STEEPEST = 30.0  # twins differ by noise if that would take this many times the usual slope
_DOUBTFUL = 3.0  # and between this and that, a second replicate is made
_ROUGH = 0.02  # runs look rough if the fitted noise is this share of their median gap to the best
_EXPLAINED = 0.04  # twins must differ by this share of the fitted noise, or it is mere roughness
_RUNS_PER_INPUT, _LAST_CHANCE = 4, 8  # runs before a replicate; or these, if the budget is ending
_EVERY = 3  # runs between two looks at the roughness
_MOST_RUNS, _MOST_PAIRS = 300, 15  # in one fit; and twins that are compared
_NOISY_START = 0.1, 0.3  # the stationary term's std and the noise's, in a fit's second start
# The prior expects an exact code. Once twins have differed, a mode that passes through the lucky
# runs must be this much likelier than one that takes them as noise.
_HEAD_START = 8.0


class Estimates(NamedTuple):
    """The noise-free outputs at each run, (n, outputs) each. Other runs have their own values."""

    mean: np.ndarray
    std: np.ndarray


def estimates(history: History) -> Estimates | None:
    """What a model makes of the complete target runs, or None if they show no noise."""
    mean, std = history.y.copy(), np.zeros_like(history.y)
    for output in range(len(history.outputs)):
        rows, differences, steepness = _twins(history, output)
        if len(differences) and np.median(steepness) > _STEEPEST:
            for part in np.array_split(rows, -(-len(rows) // _MOST_RUNS)):
                smooth, spread, noise = _smoothed(history, part, output, _HEAD_START)
                if np.isinf(steepness).any() or differences.max() > _EXPLAINED * noise:
                    mean[part, output], std[part, output] = smooth, spread
    return Estimates(mean, std) if std.any() else None


def replicate(history: History) -> np.ndarray | None:
    """A point beside the best run, if it is time to find out whether the runs are noisy."""
    domain, count = history.domain, int(history.eligible.sum())
    ending = history.remaining < (_EVERY + 1) * history.costs[-1] and count >= _LAST_CHANCE
    due = ending or count >= _RUNS_PER_INPUT * (len(domain.space.variables) + 1)
    if not due or count % _EVERY or domain.pool is not None or not domain.space.continuous.any():
        return None
    best, unit = region.ranked(history)[0], domain.to_unit(history.x)
    beside = (history.level == history.target) & (np.linalg.norm(unit - unit[best], axis=1) < TWIN)
    if (history.state[beside] != "complete").any():
        return None
    if not any(_is_open(history, output) for output in range(len(history.outputs))):
        return None
    for column in np.flatnonzero(domain.space.continuous):
        for step in (_NUDGE, -_NUDGE):
            x = domain.snap(unit[[best]] + step * (np.arange(unit.shape[1]) == column))
            gaps = np.linalg.norm(unit[beside] - domain.to_unit(x), axis=1)
            if _NUDGE * 0.6 < gaps.min() < TWIN and domain.admitted(x)[0]:
                return x[0]
    return None


def _is_open(history: History, output: int) -> bool:
    """Whether an output looks rough, and no twins have settled why."""
    rows, differences, steepness = _twins(history, output)
    if len(differences):
        doubtful = steepness[0] > _DOUBTFUL and len(differences) == 1
        return bool(doubtful) and estimates(history) is None
    y = history.goal.worse[output] * history.y[rows, output]
    gap = np.median(y) - y.min()
    return bool(gap) and _smoothed(history, rows[:_MOST_RUNS], output)[2] > _ROUGH * gap


def _twins(history: History, output: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The target runs of an output, nearest to the best first; and how much its twins differ.

    That is given as it is, and as a slope over the usual one: infinite for exact replicates.
    """
    rows = np.flatnonzero(history.rows("complete")[-1] & ~np.isnan(history.y[:, output]))
    if len(rows) < 3:
        return rows, np.empty(0), np.empty(0)
    best = rows[(history.goal.worse[output] * history.y[rows, output]).argmin()]
    rows = rows[region.distances(history, best)[rows].argsort(kind="stable")]
    unit, y = history.domain.to_unit(history.x[rows]), history.y[rows, output]
    pairs = _pairs(unit)[:_MOST_PAIRS]
    differences, steepness = np.abs(y[pairs[:, 0]] - y[pairs[:, 1]]), np.zeros(len(pairs))
    for k, (first, second) in enumerate(pairs):
        gaps = np.linalg.norm(unit - unit[first], axis=1)
        far = gaps > TWIN
        slope = np.median(np.abs(y - y[first])[far] / gaps[far]) if far.any() else 0.0
        if differences[k] > 1e-10 * abs(y[first]):  # beyond rounding
            steepness[k] = (
                differences[k] / (slope * gaps[second]) if slope * gaps[second] else np.inf
            )
    return rows, differences, steepness


def _pairs(unit: np.ndarray) -> np.ndarray:
    """(pairs, 2): twins. Along any line, each is among the next few points to the other."""
    order = (unit @ np.sqrt(np.arange(2, 2 + unit.shape[1]))).argsort()
    pairs = np.vstack([np.column_stack([order[:-step], order[step:]]) for step in (1, 2, 3)])
    return pairs[np.linalg.norm(unit[pairs[:, 0]] - unit[pairs[:, 1]], axis=1) < TWIN]


def _smoothed(
    history: History, rows: np.ndarray, output: int, head_start: float = 0.0
) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean and std of an output at some runs, and the std of its noise.

    The fit that starts from much noise has a `head_start` over the other, in log density.
    """
    from pyromf.search.quick import evidence, process  # SciPy is slow to load, and seldom needed

    sign = history.goal.worse[output]
    y, u = sign * history.y[rows, output], 2 * history.domain.to_unit(history.x[rows]) - 1
    middle = np.median(y)
    scale = float(np.std(y)) or 1.0
    z, design = (y - middle) / scale, evidence.Design(u, np.zeros(len(y), int))
    start = process.prior(design.layout)[0].copy()
    p = design.layout.split(start)
    p.scale[0, 0], p.noise[0] = np.log(_NOISY_START)
    exact, noisy = (evidence.fit(design, z, 0 * z, each) for each in (None, start))
    density = exact if exact.value >= noisy.value + head_start else noisy
    # Bad places may be noisier. They are told by the first fit, lest lucky runs count for more.
    density = evidence.fit(design, z, density.smoothed()[0].clip(min=0), density.theta)
    mean, std = density.smoothed()
    return sign * (middle + scale * mean), scale * std, scale * float(density.noises[0][0]) ** 0.5
