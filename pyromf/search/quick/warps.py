"""The transforms that a search tries on an output, and how it lines a source up with the target."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from pyromf.gp.transforms import ShiftedLog

_SHIFTS = 1.0, 0.1  # a log's pole lies this many median gaps beyond the best run
_WIDTHS = 1.0, 0.03  # a constraint stays linear within this many median distances of its limit
_SAME = 1e-10  # the squared distance within which a cheap run and a target run are a pair


class Asinh(Transform):
    """asinh((y - limit) / width): a line near the limit, and a log far from it on either side."""

    domain = codomain = constraints.real
    bijective = True
    sign = 1
    __hash__ = object.__hash__

    def __init__(self, limit: float, width: float) -> None:
        super().__init__()
        self.limit, self.width = limit, width

    def _call(self, y: Tensor) -> Tensor:
        return torch.asinh((y - self.limit) / self.width)

    def _inverse(self, z: Tensor) -> Tensor:
        return self.limit + self.width * torch.sinh(z)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -torch.hypot(x - self.limit, x.new_tensor(self.width)).log()


def for_objective(y: np.ndarray, sign: float, kept: float) -> list[Transform]:
    """Logs that draw in the bad values, from mild to strong.

    Args:
        sign: 1 if less is better, and -1 if more is.
        kept: The length of a front in this objective. It stays nearly linear, since the
            hypervolume is measured in the transformed units.
    """
    least = float((sign * y).min())
    if not (gaps := sign * y - least).any():
        return []
    shifts = [max(each * float(np.median(gaps[gaps > 0])), kept) for each in _SHIFTS]
    resolved = [each for each in dict.fromkeys(shifts) if each > 1e-12 * abs(least)]
    return [ShiftedLog(sign * (least - each), sign, each / 2) for each in resolved]


def for_constraint(y: np.ndarray, limit: float) -> list[Transform]:
    """Transforms that draw in the values far from a limit, from mild to strong."""
    distance = float(np.median(np.abs(y - limit)))
    return [Asinh(limit, each * distance) for each in _WIDTHS if distance > 0]


def aligned(unit: np.ndarray, level: np.ndarray, y: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """`y`, with each source shifted and scaled to the last level, so that one transform suits all.

    Each target run is paired with the source's nearest. The pairs get the same spread, and the one
    with the least `excess` agrees exactly.
    """
    y, top = y.copy(), level == level[-1]
    for source in np.unique(level[~top]):
        rows = level == source
        squared = ((unit[top, None] - unit[rows]) ** 2).sum(-1)
        paired = squared.min(1) < _SAME
        paired |= paired.sum() < 3
        ours, theirs = y[rows][squared.argmin(1)[paired]], y[top][paired]
        slope = theirs.std() / ours.std() if np.ptp(ours) and np.ptp(theirs) else 1.0
        slope *= -1 if (ours - ours.mean()) @ (theirs - theirs.mean()) < 0 else 1
        anchor = excess[top][paired].argmin()
        y[rows] = theirs[anchor] + slope * (y[rows] - ours[anchor])
    return y
