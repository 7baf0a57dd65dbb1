"""An output that only rises, or only falls, with an input (Riihimaki and Vehtari, 2010).

At some points of the box, each such slope is observed to have its sign, through a steep probit.
Expectation propagation stands a Gaussian observation in for each, so the function is still
integrated out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyromf.core.data import Data, probes
from pyromf.core.monotone import out_of_order
from pyromf.gp import gaussian, student
from pyromf.gp.gaussian import MultivariateNormal, diagonal, log_normal_density
from pyromf.gp.held_out import Factorised
from pyromf.gp.process import Process, Rows
from pyromf.gp.slopes import Readings

_MOST, _PER_INPUT = 120, 24  # signs in all; and points for each input, lest they crowd
_DISPUTED = 6  # pairs of runs that are out of order, and get a point between them
_SOFTNESS = 1e-3  # the probit's width, as a share of the outputs' spread
_SWEEPS, _TOLERANCE = 30, 0.03  # of the change in a slope's precision, as a share of it
_DAMPING = 0.4  # sites are updated together, and neighbours say much the same
_WEAKEST = 1e-8  # a site's precision, over that of its slope


class Signs(NamedTuple):
    """Slopes of the target that are known to be positive, and the width of their probit."""

    at: Readings
    softness: Tensor

    @classmethod
    def of(cls, data: Data, directions: Tensor, fitting: bool) -> "Signs":
        """For `directions` (inputs,): 1 where the output rises, -1 where it falls, or else 0.

        Parameters are inferred from only two points, and any between runs that are out of order.
        A plateau makes each sign unlikely, so many would favour a line with noise over the runs.
        """
        width, monotone = len(directions), int(directions.count_nonzero())
        pairs = 1 if fitting else max(1, min(_MOST // monotone, _PER_INPUT * width) // 2)
        unit = (probes(data, pairs) - data.low) / data.span
        unit = (1 - torch.cos(math.pi * torch.cat([unit, 1 - unit]))) / 2  # the faces know least
        if width == 1:
            unit = torch.linspace(0, 1, 2 * pairs, dtype=torch.float64)[:, None]
        x = torch.cat([data.low + data.span * unit, _disputed(data, directions)])
        steps = (directions * data.span).expand(len(x), -1)
        at = Readings.slopes(x, torch.full((len(x),), len(data.xs) - 1), steps)
        return cls(at, _SOFTNESS * data.scale[-1])


def _disputed(data: Data, directions: Tensor) -> Tensor:
    """The middles of the pairs of target runs that are most steeply out of order."""
    x, y, noise = (each[-1].detach() for each in (data.xs, data.ys, data.noises))
    first, second = out_of_order(*(each.numpy() for each in (x, y, noise, directions))).T
    steepness = (y[first] - y[second]) / ((x[first] - x[second]) / data.span).norm(dim=1)
    return ((x[first] + x[second]) / 2)[steepness.argsort(descending=True)[:_DISPUTED]]


class Constrained:
    """A process at its runs, and at some `Signs`.

    Attributes:
        marginal: Of the runs alone.
        slopes: The mean and covariance of the slopes that have signs, given the runs.
    """

    def __init__(self, process: Process, data: Data, signs: Signs) -> None:
        rows, self._signs = Rows.of(data), signs
        self._mean, self._covariance, noise = process.observed(data, signs.at)
        self._y, n = rows.observed, len(rows.observed)
        mean, covariance = self._mean, self._covariance
        y = self._y if data.student else None
        own = mean[..., :n], covariance[..., :n, :n], noise
        self.marginal = student.observed(*own, y, data.device, rows.jitter)
        change, root = Factorised(self.marginal, self._y).explain(covariance[..., n:, :n])
        self.slopes = mean[..., n:] + change, covariance[..., n:, n:] - root @ root.mT
        self._floor = gaussian.JITTER * diagonal(covariance)[..., n:].detach()

    def log_chance(self) -> Tensor:
        """(...): of the signs, given the runs. The sites are stationary, so it has its gradient."""
        (mean, covariance), (y, noise, correction) = self.slopes, self._sites()
        noisy = MultivariateNormal(mean, covariance + torch.diag_embed(noise))
        return noisy.log_prob(y) + correction.sum(-1)

    def joint(self) -> tuple[MultivariateNormal, Tensor]:
        """The distribution of the runs and then of what stands for the signs, and their values."""
        (y, noise, _), n, pad = self._sites(), len(self._y), torch.nn.functional.pad
        added = diagonal(self.marginal.covariance_matrix - self._covariance[..., :n, :n])
        covariance = self._covariance + torch.diag_embed(
            pad(added, (0, y.shape[-1])) + pad(noise, (n, 0))
        )
        joint = MultivariateNormal(
            self._mean, covariance, self.marginal.device, self.marginal.sites
        )
        return joint, torch.cat([self._y.expand(*y.shape[:-1], n), y], -1)

    def _sites(self) -> tuple[Tensor, Tensor, Tensor]:
        return sites(*self.slopes, self._signs.softness.square() + self._floor)


@torch.no_grad()
def sites(mean: Tensor, covariance: Tensor, softness: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For Gaussian slopes, each seen to be positive after noise of the variance `softness`.

    Returns:
        (..., signs) each: the value and the noise variance of the observation that stands for a
        sign, and what the sign's log chance has beyond that observation's log density.
    """
    most = diagonal(covariance).clamp(min=0)
    weakest = _WEAKEST / (most + softness)
    precision, y, others, variance = weakest, mean, mean, most
    for _ in range(_SWEEPS):
        total = variance + softness
        z = others * total.rsqrt()
        ratio = math.sqrt(2 / math.pi) / torch.special.erfcx(-z / math.sqrt(2))
        excess = (z + ratio).maximum(0.5 / (1 + z.abs()))  # the sum cancels far in the tail
        shrink = (ratio * excess).clamp(max=1)
        wanted = (shrink / (total - shrink * variance)).maximum(weakest)
        kept, added = (1 - _DAMPING) * precision, _DAMPING * wanted
        y = (kept * y + added * (others + total.sqrt() / excess)) / (kept + added)
        moved, precision = (wanted - precision).abs() / (precision + 1 / total), kept + added
        factor = gaussian.cholesky(covariance + torch.diag_embed(1 / precision))
        gap, spread = gaussian.leave_one_out(factor, y - mean)
        others, variance = y - gap, (spread - 1 / precision).clamp(min=0).minimum(most)
        if not (moved > _TOLERANCE).any():
            break
    chance = torch.special.log_ndtr(others * (variance + softness).rsqrt())
    return y, 1 / precision, chance - log_normal_density(y, others, variance + 1 / precision)
