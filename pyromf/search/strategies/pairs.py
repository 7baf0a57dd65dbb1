"""Runs at both a source and the target, and whether they bear the source out. It needs no fit."""

import numpy as np

from pyromf.search.history import History
from pyromf.search.settings import TUNING


def pairs(history: History, source: int, whole: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The complete target runs at which the source has been run too, and those runs of it.

    Args:
        whole: Whether both must have every output.
    """
    done = history.rows("complete") & ~(whole & np.isnan(history.y).any(1))
    theirs = {history.x[row].tobytes(): row for row in np.flatnonzero(done[source])}
    keys = {row: history.x[row].tobytes() for row in np.flatnonzero(done[-1])}
    found = [(row, theirs[key]) for row, key in keys.items() if key in theirs]
    first, second = np.array(found, int).reshape(-1, 2).T
    return first, second


def borne_out(history: History, source: int) -> np.ndarray:
    """For each output whose pairs can tell, whether they correlate, in value and in rank."""
    found, both = [], [history.y[rows].T for rows in pairs(history, source)]
    for values in np.stack(both, 1):
        values = values[:, ~np.isnan(values).any(0)]
        ranks = values.argsort(1).argsort(1)
        if values.shape[1] >= TUNING.fewest_pairs and np.ptp(values[0]):
            r = np.array([correlation(*values), correlation(*ranks)])
            found.append((r >= TUNING.agreement).all() or r.max() <= -TUNING.opposition)
    return np.array(found, bool)


def is_doubted(history: History, source: int) -> bool:
    """Whether the pairs can tell, and bear the source out in no output."""
    found = borne_out(history, source)
    return len(found) > 0 and not found.any()


def correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Pearson's, for numbers of any size; 0 if one is constant."""
    if not (np.ptp(a) and np.ptp(b)):
        return 0.0
    return float(np.corrcoef(a / np.abs(a).max(), b / np.abs(b).max())[0, 1])


def slope(target: np.ndarray, source: np.ndarray) -> float:
    """Of the target on the source: the median over any two pairs (Theil, 1950), or else 1."""
    rise, run = target[:, None] - target, source[:, None] - source
    both = (rise != 0) & (run != 0)
    return (float(np.median(rise[both] / run[both])) if both.any() else 0.0) or 1.0
