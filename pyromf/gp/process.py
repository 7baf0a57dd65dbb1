"""Linear mixes of independent Gaussian processes: the prior of every shallow model.

A *channel* is one output at one fidelity, numbered fidelity * outputs + output. Channel c is

    f_c(x) = offset_c + sum_q mixing_cq(x) g_q(x)

for independent latent processes g_q.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from operator import add
from typing import cast

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.memo import memoised
from pyromf.gp import student
from pyromf.gp.derivatives import Along
from pyromf.gp.gaussian import FINE_JITTER, JITTER, MultivariateNormal
from pyromf.gp.slopes import Readings, Slopes, difference
from pyromf.gp.trends import Latent


@dataclass(frozen=True)
class Rows:
    """The observations as one vector, fidelity by fidelity. `run` indexes the stacked data.

    `excess` is how far each lies from the data's `focus`, if that has one.
    """

    x: Tensor
    y: Tensor
    noise: Tensor | None
    channel: Tensor
    run: Tensor
    starts: list[int]  # the first row of each fidelity
    excess: Tensor | None
    slopes: Slopes | None

    @cached_property
    def observed(self) -> Tensor:
        """The values, and then any slopes."""
        return self.y if self.slopes is None else torch.cat([self.y, self.slopes.y])

    @property
    def jitter(self) -> float:
        """The least noise variance of a run, as a share of its prior variance."""
        return JITTER if self.excess is None else FINE_JITTER

    @classmethod
    @memoised
    def of(cls, data: Data) -> "Rows":
        count = len(data.outputs)
        y, noise = data.y.reshape(-1, count), data.noise.reshape(-1, count)
        run, output = (~y.isnan()).nonzero().T
        level, known = data.level[run], noise[run, output]
        starts = [int((level < each).sum()) for each in range(len(data.fidelities))]
        given = None if known.isnan().all() else known
        y, channel, excess = y[run, output], level * count + output, None
        if data.focus is not None:
            excess = (y - y.clamp(*data.focus.reshape(-1, 2)[channel].mT)).abs()
        return cls(data.x[run], y, given, channel, run, starts, excess, Slopes.of(data))


@dataclass(frozen=True)
class Process:
    """The prior over all channels, at one batch of parameter values.

    Attributes:
        offset: (..., channels).
        noise: The noise std, (..., channels), or a function of x giving (..., n, channels).
        mixing: (..., channels, latents), or a function of x giving (..., n, channels, latents).
            None stands for one channel that is its own latent.
        triangular: Whether latent q reaches only fidelities q and up, which saves work.
        misfit: (...): a run's noise has a further std of this times its `Rows.excess`.
        shift: (..., channels, inputs): each channel at x reads the latents at x less this.
        slope_noise: (..., channels): a slope's noise std, over its `Slopes.size`.
    """

    latents: Sequence[Latent]
    offset: Tensor
    noise: Tensor | Callable[[Tensor], Tensor]
    mixing: Tensor | Callable[[Tensor], Tensor] | None = None
    triangular: bool = False
    misfit: Tensor | None = None
    shift: Tensor | None = None
    slope_noise: Tensor | None = None

    def place(self, x: Tensor, channel: Tensor) -> Tensor:
        """(..., n, inputs): where the given channel of each point reads the latents."""
        return x if self.shift is None else x - self.shift.index_select(-2, channel)

    def loadings(self, x: Tensor, channel: Tensor) -> Sequence[Tensor | None]:
        """For each latent, its (..., n) weight in the given channel of each point."""
        if self.mixing is None:
            return [None]
        if callable(self.mixing):
            return self.mixing(x)[..., torch.arange(len(x)), channel, :].unbind(-1)
        return self.mixing.index_select(-2, channel).unbind(-1)

    def mean(self, x: Tensor, channel: Tensor) -> Tensor:
        mean = self.offset.index_select(-1, channel)
        if any(latent.mean for latent in self.latents):
            for latent, weight in zip(self.latents, self.loadings(x, channel), strict=True):
                if latent.mean:
                    mean = mean + latent.mean(x) * (1.0 if weight is None else weight)
        return mean

    def noise_variance(self, x: Tensor, channel: Tensor) -> Tensor:
        if callable(self.noise):
            return self.noise(x)[..., torch.arange(len(x)), channel].square()
        return self.noise.square().index_select(-1, channel)

    def covariance(self, x: Tensor, channel: Tensor, starts: Sequence[int] = ()) -> Tensor:
        """(..., n, n). `starts` gives the first row of each fidelity, if they are in order."""
        blocks, weights, at = [], self.loadings(x, channel), self.place(x, channel)
        for q, (latent, weight) in enumerate(zip(self.latents, weights, strict=True)):
            start = starts[q] if self.triangular and starts else 0
            block = latent.covariance(at[..., start:, :], at[..., start:, :])
            if weight is not None:
                block = block * (weight[..., start:, None] * weight[..., None, start:])
            blocks.append(torch.nn.functional.pad(block, (start, 0, start, 0)) if start else block)
        return reduce(add, blocks)

    def between(self, a: Readings, b: Readings) -> Tensor:
        """(..., rows of a, rows of b): the covariance of values or slopes."""
        first, second = (replace(e, x=self.place(e.x, e.channel)) for e in (a, b))
        blocks = []
        for (u, left), (v, right) in product(self._terms(a), self._terms(b)):
            for latent, w, z in zip(self.latents, left, right, strict=True):
                block = latent.between(first, u, second, v)
                blocks.append(
                    block if w is None or z is None else block * w[..., None] * z[..., None, :]
                )
        return reduce(add, blocks)

    def _terms(self, at: Readings) -> list[tuple[Along, Sequence[Tensor | None]]]:
        """By the product rule: what is read of the latents, and their weights (..., rows)."""
        if not callable(self.mixing):
            return [(at.along, self.loadings(*at.stencil(at.along.values)))]

        def weights(x: Tensor, channel: Tensor) -> Tensor:
            return torch.stack(cast(list[Tensor], self.loadings(x, channel)))

        return [(own, at.read(weights, other).unbind()) for own, other in at.along.splits()]

    def observed(self, data: Data, *more: Readings) -> tuple[Tensor, Tensor, Tensor]:
        """At the observations: the mean, the function's covariance, and the noise variance.

        The first two go on over `more` slopes, which are not observed.
        """
        rows = Rows.of(data)
        noise = self.noise_variance(rows.x, rows.channel)
        if self.misfit is not None and rows.excess is not None:
            noise = noise + (self.misfit[..., None] * rows.excess).square()
        if rows.noise is not None:
            noise = torch.where(rows.noise.isnan(), noise, rows.noise.square())
        covariance = self.covariance(rows.x, rows.channel, rows.starts)
        if slopes := rows.slopes:
            errors = cast(Tensor, self.slope_noise).index_select(-1, slopes.level) * slopes.size
            noise, more = _joined([noise, errors.square()]), (slopes.at, *more)
        if not more:
            return self.mean(rows.x, rows.channel), covariance, noise
        every = [Readings(rows.x, rows.channel)]
        for each in more:
            cross = _joined([self.between(each, other) for other in every], 2)
            below = _joined([cross, self.between(each, each)], 2)
            covariance = _joined([_joined([covariance, cross.mT], 2).mT, below.mT], 2)
            every.append(each)
        return self._means(every), covariance, noise

    def _means(self, every: Sequence[Readings]) -> Tensor:
        """In one call, since a user's trend samples at each."""
        points, channels = zip(*(each.stencil(each.along) for each in every), strict=True)
        parts = self.mean(torch.cat(points), torch.cat(channels)).split(list(map(len, points)), -1)
        return torch.cat(
            [difference(p, each.along) for p, each in zip(parts, every, strict=True)], -1
        )

    def marginal(self, data: Data) -> MultivariateNormal:
        """The distribution of the observations, with the latent processes integrated out."""
        y = Rows.of(data).observed if data.student else None
        return student.observed(*self.observed(data), y, data.device, Rows.of(data).jitter)


def _joined(parts: Sequence[Tensor], rank: int = 1) -> Tensor:
    """Along the last axis. The axes before the last `rank` are broadcast."""
    batch = torch.broadcast_shapes(*(each.shape[:-rank] for each in parts))
    return torch.cat([each.expand(*batch, *each.shape[-rank:]) for each in parts], -1)
