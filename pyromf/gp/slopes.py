"""Slopes as rows of a Gaussian process: those that came with the runs, or any others.

A row is the slope along one input times that input's range. So it is in the units of the output,
as a value is, and the covariance of all rows is well scaled.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.gp.derivatives import Along

_STEP = 1e-5  # of central differences, as a share of the range: their error is then least
# Where the gradient is flatter than this share of the outputs' spread, its error stops shrinking.
_FLAT = 0.03


@dataclass(frozen=True)
class Readings:
    """What `along` reads at the points x (n, inputs), each in one channel of a process."""

    x: Tensor
    channel: Tensor
    along: Along = Along()  # noqa: RUF009

    @classmethod
    def slopes(cls, x: Tensor, channel: Tensor, steps: Tensor) -> "Readings":
        """A row for each entry of `steps` (n, inputs) that is not 0, point by point."""
        point, column = steps.nonzero().T
        pick = (point[:, None] == torch.arange(len(x))).to(x.dtype)
        step = steps[point] * (column[:, None] == torch.arange(x.shape[1]))
        return cls(x, channel, Along(pick, step))

    @property
    def point(self) -> Tensor:
        """(rows,): the index of each row's point."""
        pick = self.along.pick
        return torch.arange(len(self.x)) if pick is None else pick.nonzero()[:, 1]

    def stencil(self, along: Along) -> tuple[Tensor, Tensor]:
        """The points and channels at which a function must be known, for `difference` to read."""
        x, channel = self.x, self.channel
        if along.pick is not None:
            x, channel = x[self.point], channel[self.point]
        if along.step is None:
            return x, channel
        return torch.cat([x + _STEP * along.step, x - _STEP * along.step]), channel.repeat(2)

    def read(self, function: Callable[[Tensor, Tensor], Tensor], along: Along) -> Tensor:
        """(..., rows), of a function from points and their channels to (..., points)."""
        return difference(function(*self.stencil(along)), along)


def difference(values: Tensor, along: Along) -> Tensor:
    """From a function (..., points) on a `stencil`, its rows.

    Trends and links are differenced, since a user's may sample, and most are polynomials.
    """
    if along.step is None:
        return values
    ahead, behind = values.chunk(2, -1)
    return (ahead - behind) / (2 * _STEP)


@dataclass(frozen=True)
class Slopes:
    """The known entries of one output's gradients. All but `at` are (rows,).

    Attributes:
        run, level: The index of each one's run in the stacked data, and of its fidelity.
        size: Of that run's whole gradient. An adjoint's error is a share of it.
    """

    at: Readings
    y: Tensor
    run: Tensor
    level: Tensor
    size: Tensor

    @classmethod
    def of(cls, data: Data) -> "Slopes | None":
        if data.gradients is None or (known := ~data.gradients.isnan()).sum() == 0:
            return None
        runs, run, slopes = known.any(1), known.nonzero()[:, 0], data.gradients * data.span
        at = Readings.slopes(data.x[runs], data.level[runs], (known * data.span)[runs])
        level = data.level[run]
        squares = slopes.nan_to_num().square().sum(1)[run] / known.sum(1)[run]
        size = (squares + (_FLAT * data.scale[level]).square()).sqrt()
        return cls(at, slopes[known], run, level, size)

    def by_run(self, runs: int) -> Tensor:
        """(runs, k): each run's rows, its value first, where slopes follow all values; then -1."""
        counts = self.run.bincount(minlength=runs)
        place = torch.arange(int(counts.max()))
        rows = (runs + counts.cumsum(0) - counts)[:, None] + place
        return torch.cat([torch.arange(runs)[:, None], rows.where(place < counts[:, None], -1)], 1)
