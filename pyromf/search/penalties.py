"""Runs that returned a huge constant in place of failing. It imports no torch."""

from dataclasses import replace

import numpy as np

from pyromf.search.history import History

# A gap in an output that marks a penalty, over the range of the values below it: for three equal
# values above it, for several that are nearly equal, and for one.
_EQUAL_GAP, _GROUP_GAP, _LONE_GAP = 1.0, 5.0, 1000.0
_TIGHT = 0.02  # values are nearly equal if their range is this share of the gap


def without_penalties(history: History) -> History:
    """The history, with each run that returned a penalty in place of a result taken as failed.

    Such a run keeps its values, which tells it from a run that may only have been unlucky.
    """
    goal, state = history.goal, history.state.astype("U8")
    values = goal.standard(history.y)
    for rows in map(np.flatnonzero, history.rows("complete")):
        for channel, column in enumerate(values[rows].T):
            least = _least_penalty(column[~np.isnan(column)], channel == 0 and goal.objectives == 1)
            if channel < goal.objectives or least > 0:
                state[rows[column >= least]] = "failed"
    marked = replace(history, state=state)
    return history if marked.unlearned else marked


def _least_penalty(values: np.ndarray, plateaus: bool) -> float:
    """The least value above a gap that marks a penalty, or infinity."""
    values = np.sort(values)
    if len(values) < 4:
        return np.inf
    gaps, below, above = np.diff(values), values[:-1] - values[0], values[-1] - values[1:]
    count = np.arange(len(gaps), 0, -1)
    needed = np.where(count > 1, _GROUP_GAP, _LONE_GAP)
    needed[plateaus & (count > 2) & (above == 0)] = _EQUAL_GAP
    # Below it there must be a function to learn, and not only the other side of a flag.
    varied = np.cumsum(gaps > 0) > 2
    marks = varied & (gaps > needed * below) & (above <= _TIGHT * gaps)
    return float(values[1:][marks][0]) if marks.any() else np.inf
