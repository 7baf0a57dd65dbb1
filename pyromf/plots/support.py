"""What keeps a slice honest: a mark where it has no run, and a view that no tail takes over."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from pyromf.core.data import Data

FAR = "no target run is near"
_NEAR = 0.1  # of each input's range
_STRIP = 0.035  # of the axes' height


def is_far(data: Data, x: np.ndarray) -> np.ndarray:
    """(n,): whether each point, in the model's columns, has no target run near it.

    Points may lack the last columns, which then do not count.
    """
    span, runs = (each[..., : x.shape[1]].numpy() for each in (data.span, data.xs[-1]))
    return KDTree(runs / span).query(x / span, p=np.inf)[0] > _NEAR


def mark_far(ax: Axes, x: np.ndarray, far: np.ndarray, **style: Any) -> None:
    """A hatched strip along the foot of the axes."""
    if far.any():
        style |= {"facecolor": "none", "edgecolor": "0.45", "hatch": "/////", "linewidth": 0}
        ax.fill_between(x, 0, _STRIP, far, transform=ax.get_xaxis_transform(), **style)


def view(curves: np.ndarray, marks: Sequence[float], room: float) -> tuple[float, float]:
    """The limits of an axis, which a band may stretch by `room` times the range of the rest.

    Args:
        curves: (3, n): a curve, then its band's lower and upper edge.
        marks: Other values that must be seen.
    """
    seen = np.append(curves[0], marks)
    low, high = np.nanmin(seen), np.nanmax(seen)
    room = room * (high - low) or abs(high) or 1.0
    low = max(low - room, min(low, curves[1].min()))
    high = min(high + room, max(high, curves[2].max()))
    pad = 0.06 * (high - low) or room
    return low - pad, high + pad
