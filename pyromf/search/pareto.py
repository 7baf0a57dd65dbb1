"""Pareto dominance, for arrays and tensors alike. All objectives are minimised."""

import numpy as np

from pyromf.search.arrays import Array, like


def undominated(values: Array) -> Array:
    """Whether no other row beats each row of `values`. Equal rows stand or fall together."""
    rows = np.asarray(values)
    if not len(rows) or rows.shape[1] == 1:
        return like(values, rows[:, 0] <= rows.min(initial=np.inf))
    import moocore

    return like(values, moocore.is_nondominated(rows, keep_weakly=True))


def infer_reference(values: Array, scale: Array) -> Array:
    """A reference point for runs with these objectives: a little beyond the worst of their front.

    The margin is a tenth of the front's extent, or of the objective's spread `scale` if that is
    more. An early front is short, so the point is also no better than three runs in four.
    """
    rows = np.asarray(values)
    front = rows[undominated(rows)]
    margin = 0.1 * np.maximum(np.ptp(front, axis=0), np.asarray(scale))
    return like(values, np.maximum(front.max(0) + margin, np.quantile(rows, 0.75, axis=0)))
