"""The values of an output that matter to a search, and the warps that spread those out."""

from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import Transform

from pyromf.core.data import Data
from pyromf.gp.transforms import Asinh, ShiftedLog
from pyromf.search.goal import undominated
from pyromf.search.history import History
from pyromf.search.settings import TUNING


class Interest(NamedTuple):
    """Values matter less and less as they leave `edge`.

    Attributes:
        side: 1 if those above it are the bad ones, -1 if those below, and 0 at a limit: both.
        length: Of the front in this objective. It stays nearly linear under a warp, since the
            hypervolume is measured in the warped units.
    """

    edge: float
    side: float
    length: float = 0.0

    @classmethod
    def of(cls, history: History, output: int, y: np.ndarray, noisy: bool) -> "Interest":
        """`y` has the output at the target runs of a fit, for while none is feasible."""
        goal = history.goal
        channel = goal.output.index(output)
        sign = float(goal.sign[channel])
        if channel >= goal.objectives:
            return cls(-goal.shift[channel] / sign, 0.0)
        runs = history.y[history.eligible]
        values = goal.standard(runs)[goal.violation(runs) == 0, : goal.objectives]
        front = values[undominated(values), channel] if len(values) else [np.nanmin(sign * y)]
        # The best of noisy runs is partly luck, so the whole better half matters as much.
        front = np.append(front, np.nanmedian(sign * y)) if noisy else front
        return cls(sign * np.max(front), sign, float(np.ptp(front)))

    def warps(self, y: np.ndarray) -> list[Transform]:
        """From mild to strong: logs that draw in the bad values, or those far from a limit."""
        y, side = y[~np.isnan(y)], self.side
        if not side:
            distance = float(np.median(np.abs(y - self.edge)))
            return [Asinh(self.edge, k * distance) for k in TUNING.limit_widths if distance > 0]
        least = float((side * y).min())
        if not (gaps := side * y - least).any():
            return []
        gap = float(np.median(gaps[gaps > 0]))
        shifts = dict.fromkeys(max(each * gap, self.length) for each in TUNING.log_poles)
        resolved = [each for each in shifts if each > 1e-12 * abs(least)]
        return [ShiftedLog(side * (least - each), side, each / 2) for each in resolved]

    def focus(self, data: Data, z: np.ndarray, warp: Transform | None) -> np.ndarray:
        """(fidelities, 2): the range that matters, for the values z of `data` that `warp` has made.

        A source's edge is its value beside the target's: its own best may be in a false well.
        """
        edge = float(warp(torch.tensor(self.edge, dtype=torch.float64))) if warp else self.edge
        level, seen = data.level.numpy(), ~np.isnan(z)
        edges, (*sources, target) = np.full(level[-1] + 1, edge), _units(data, seen)
        at = target[np.abs(z[seen & (level == level[-1])] - edge).argmin()]
        for source, x in enumerate(sources if self.side else ()):
            if len(own := z[seen & (level == source)]):
                gaps = ((x - at) ** 2).sum(1) if x.shape[1] == len(at) else self.side * own
                edges[source] = own[gaps.argmin()]
        return edges[:, None] + [-np.inf if self.side > 0 else 0, np.inf if self.side < 0 else 0]


def _units(data: Data, seen: np.ndarray) -> list[np.ndarray]:
    """The inputs of each fidelity's `seen` runs, in shares of their ranges."""
    level, each = data.level.numpy(), zip(data.xs, data.ranges, strict=True)
    return [(x / span).numpy()[seen[level == k]] for k, (x, (_, span)) in enumerate(each)]


def aligned(data: Data, y: np.ndarray, edge: float) -> tuple[np.ndarray, np.ndarray]:
    """One output's values, with each source shifted and scaled to the target's; and those scales.

    Each target run is paired with the source's nearest. The pairs get the same spread, and the one
    nearest to `edge` agrees exactly.
    """
    y, level, seen = y.copy(), data.level.numpy(), ~np.isnan(y)
    unit = _units(data, seen)
    target, factors = y[seen & (level == level[-1])], np.ones(len(y))
    for source, x in enumerate(unit[:-1]):
        if x.shape[1] != unit[-1].shape[1]:  # it has other inputs, so no run has a neighbour
            continue
        rows, squared = seen & (level == source), ((unit[-1][:, None] - x) ** 2).sum(-1)
        paired = squared.min(1) < 1e-10
        paired |= paired.sum() < 3
        ours, theirs = y[rows][squared.argmin(1)[paired]], target[paired]
        slope = theirs.std() / ours.std() if np.ptp(ours) and np.ptp(theirs) else 1.0
        slope *= -1 if (ours - ours.mean()) @ (theirs - theirs.mean()) < 0 else 1
        anchor = np.abs(theirs - edge).argmin()
        y[rows], factors[rows] = theirs[anchor] + slope * (y[rows] - ours[anchor]), slope
    return y, factors
