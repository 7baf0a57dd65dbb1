"""One layer of a deep Gaussian process, pinned down by its runs and by whitened inducing values.

Stack the layer's runs and its inducing inputs Z, and let L be the Cholesky factor of their joint
covariance. The runs y and the inducing values u are then

    (y, u) = mean + L (w, v),    with w and v standard normal.

The runs fix w. So v alone is latent, and it is standard normal whatever the kernel and the runs.
With no runs, this is the whitened sparse layer of Salimbeni and Deisenroth (2017). With no
inducing inputs, it is exact kriging.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.core.errors import FitError
from pyromf.gp import gaussian, student
from pyromf.gp.covariance import Covariance, Factor, named
from pyromf.gp.gaussian import MultivariateNormal, with_noise
from pyromf.gp.held_out import HeldOut
from pyromf.gp.trends import Latent

_INDUCING_JITTER = 1e-9  # as a share of the prior variance


class PriorCovariance(Protocol):
    """A prior covariance over points (..., n, inputs), such as a `Latent`."""

    def covariance(self, a: Tensor, b: Tensor) -> Tensor: ...

    def variance(self, x: Tensor) -> Tensor: ...


class Runs(NamedTuple):
    """Inputs (..., n, inputs), outputs (..., n), and noise variances that broadcast with them."""

    x: Tensor
    y: Tensor
    noise: Tensor
    student: bool = False


class Inducing(NamedTuple):
    """Inputs (..., m, inputs), and the whitened values (..., m) there."""

    x: Tensor
    values: Tensor


@dataclass(frozen=True)
class Layer:
    """A scalar Gaussian process, given its runs, its inducing values, or both.

    All leading axes broadcast. So several units share one factorisation if the prior has an axis
    of length 1 where the inducing values have one for the units.
    """

    prior: PriorCovariance
    mean: Callable[[Tensor], Tensor | float] = lambda x: 0.0
    runs: Runs | None = None
    inducing: Inducing | None = None

    @cached_property
    def _x(self) -> Tensor:
        return join([part.x for part in (self.runs, self.inducing) if part], -2)

    @cached_property
    def _count(self) -> int:
        return self.runs.x.shape[-2] if self.runs else 0

    @cached_property
    def _prior(self) -> Tensor:
        return self.prior.covariance(self._x, self._x)

    @cached_property
    def sites(self) -> student.Sites | None:
        """What stands for the runs' noise, if that is a Student t."""
        if not (self.runs and self.runs.student and self._count):
            return None
        (x, y, noise, _), own = self.runs, slice(self._count)
        return student.sites(y - self.mean(x), self._prior[..., own, own], noise)

    @cached_property
    def _covariance(self) -> Tensor:
        covariance, noises = self._prior, []
        if self.runs:
            noise = (self.sites or self.runs).noise
            noises.append(noise.expand(*noise.shape[:-1], self._count))
        if self.inducing:
            noises.append(_INDUCING_JITTER * gaussian.diagonal(covariance)[..., self._count :])
        return with_noise(covariance, join(noises, -1))

    @cached_property
    def factor(self) -> Tensor:
        """L, over the runs and then the inducing inputs."""
        return gaussian.cholesky(self._covariance)

    @cached_property
    def _runs_factor(self) -> Tensor:
        return self.factor[..., : self._count, : self._count]

    @cached_property
    def _white(self) -> Tensor:
        parts = [self.inducing.values] if self.inducing else []
        if self.runs:
            residual = self.runs.y - self.mean(self.runs.x)
            parts.insert(0, gaussian.whiten(self._runs_factor, residual[..., None])[..., 0])
        return join(parts, -1)

    def check(self) -> None:
        """Raise unless the factorisation worked for every draw."""
        if not (self.factor.sum() + self._white.sum()).isfinite():
            raise FitError("A layer's covariance is not finite at some draws. Tighten the priors.")

    def marginal(self) -> dist.Distribution:
        """The distribution of the runs, with the function integrated out."""
        assert self.runs
        mean = torch.zeros_like(self.runs.y) + self.mean(self.runs.x)
        return MultivariateNormal(
            mean, self._covariance[..., : self._count, : self._count], None, self.sites
        )

    def held_out(self) -> HeldOut:
        """Each run given the layer's other runs: (..., n)."""
        assert self.runs
        residual = self.runs.y - self.mean(self.runs.x)
        moments = gaussian.leave_one_out(self._runs_factor, residual)
        return HeldOut.gaussian(self.runs.y, *moments, self.sites)

    def _project(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean at x, and the whitened covariance of x with the runs and inducing values."""
        cross = gaussian.whiten(self.factor, self.prior.covariance(x, self._x).mT)
        return self.mean(x) + torch.einsum("...m,...mn->...n", self._white, cross), cross

    def sensitivity(self, x: Tensor) -> Tensor:
        """(..., n, m): the slope of the mean at x by each whitened inducing value."""
        return self._project(x)[1][..., self._count :, :].mT

    def whitened(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The runs' residual (..., n) and `columns` (..., n, k), in stds of the runs' marginal."""
        return self._white[..., : self._count], gaussian.whiten(self._runs_factor, columns)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance at x (..., n, inputs), each (..., n)."""
        mean, cross = self._project(x)
        prior = self.prior.variance(x)
        return mean, (prior - cross.square().sum(-2)).maximum(1e-14 * prior)

    def __call__(self, x: Tensor, base: Tensor | None = None) -> Tensor:
        """One function: the mean, plus `base` (...) standard deviations.

        For a standard normal `base`, each point has the right marginal, and the function is
        continuous and differentiable in x.
        """
        if base is None:
            return self._project(x)[0]
        mean, variance = self.moments(x)
        return mean + base[..., None] * variance.sqrt()

    def sample(self, x: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """(count, ..., n) joint draws at x."""
        mean, cross = self._project(x)
        prior = self.prior.covariance(x, x)
        covariance = prior - cross.mT @ cross
        gaussian.diagonal(covariance).add_(1e-13 * gaussian.diagonal(prior))  # above rounding
        return gaussian.draw(mean, covariance, count, generator)


@dataclass(frozen=True)
class Units:
    """A layer with several outputs, each `base` (..., units) stds from its mean."""

    layer: Layer
    base: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        """From (..., n, inputs) to (..., n, units)."""
        return self.layer(x[..., None, :, :] if x.ndim > 2 else x, self.base).mT


def stationary(
    kernel: str, lengthscale: Tensor, amplitude: Tensor, trend_scale: Tensor | None = None
) -> Latent:
    """A named kernel, about a constant with the prior std `trend_scale`."""
    factor = Factor(named(kernel), {"lengthscale": lengthscale})
    scaled = Covariance([(amplitude.square(), [factor])])
    return Latent(scaled, None if trend_scale is None else trend_scale.square())


def join(parts: list[Tensor], axis: int) -> Tensor:
    """`torch.cat` along the last axis or the one before, broadcasting the axes ahead of it."""
    if len(parts) == 1:
        return parts[0]
    batch = torch.broadcast_shapes(*(part.shape[:axis] for part in parts))
    return torch.cat([part.expand(*batch, *part.shape[axis:]) for part in parts], axis)


def spread_out(x: Tensor, count: int) -> Tensor:
    """At most `count` rows of x, each the farthest from those before it: inducing inputs."""
    if len(x) <= count:
        return x
    chosen, nearest = [0], (x - x[0]).square().sum(1)
    for _ in range(count - 1):
        # Rounded, so that ties on a grid fall the same way in any units.
        chosen.append(int(nearest.round(decimals=9).argmax()))
        nearest = nearest.minimum((x - x[chosen[-1]]).square().sum(1))
    return x[chosen]
