"""Linear mixes of independent Gaussian processes: the prior of every shallow model.

A *channel* is one output at one fidelity, numbered fidelity * outputs + output. Channel c is

    f_c(x) = offset_c + sum_q mixing_cq(x) g_q(x)

for independent latent processes g_q.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.memo import memoised
from pyromf.gp import student
from pyromf.gp.gaussian import FINE_JITTER, JITTER, MultivariateNormal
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
        return cls(data.x[run], y, given, channel, run, starts, excess)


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
    """

    latents: Sequence[Latent]
    offset: Tensor
    noise: Tensor | Callable[[Tensor], Tensor]
    mixing: Tensor | Callable[[Tensor], Tensor] | None = None
    triangular: bool = False
    misfit: Tensor | None = None
    shift: Tensor | None = None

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

    def observed(self, data: Data) -> tuple[Tensor, Tensor, Tensor]:
        """At the observations: the mean, the function's covariance, and the noise variance."""
        rows = Rows.of(data)
        noise = self.noise_variance(rows.x, rows.channel)
        if self.misfit is not None and rows.excess is not None:
            noise = noise + (self.misfit[..., None] * rows.excess).square()
        if rows.noise is not None:
            noise = torch.where(rows.noise.isnan(), noise, rows.noise.square())
        covariance = self.covariance(rows.x, rows.channel, rows.starts)
        return self.mean(rows.x, rows.channel), covariance, noise

    def marginal(self, data: Data) -> MultivariateNormal:
        """The distribution of the observations, with the latent processes integrated out."""
        y = Rows.of(data).y if data.student else None
        return student.observed(*self.observed(data), y, data.device, Rows.of(data).jitter)
