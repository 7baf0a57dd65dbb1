"""The posterior covariance between different points, which a `Mixture` does not hold."""

from functools import reduce
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor

from pyromf.models.shallow.exact import Exact, Weights
from pyromf.posterior.fitted import Fitted


class Points(NamedTuple):
    """One output of one fidelity at n points, for each draw.

    Attributes:
        x: Where it reads the latents: the points, moved for each draw if the model has a shift.
        loadings: The weight of each latent process.
        mean, prior_variance: (draws, n).
        explained: (draws, n, runs): a root of the covariance that the runs remove.
    """

    x: Tensor
    loadings: Weights
    mean: Tensor
    prior_variance: Tensor
    explained: Tensor

    @property
    def variance(self) -> Tensor:
        """(draws, n), of the noise-free function. It is never less than rounding."""
        left = self.prior_variance - self.explained.square().sum(-1)
        return left.maximum(1e-14 * self.prior_variance)


def points(conditional: Exact, x: Tensor, level: int) -> list[Points]:
    """For each output of `conditional`. They are differentiable in x."""
    with conditional._replay():
        found = []
        for channel, w, mean, root in conditional._moments(x, [level]):
            at = conditional.process.place(x, channel)
            found.append(Points(at, w, mean, conditional._prior(at, w, w).expand_as(mean), root))
        return found


def noise(conditional: Exact, x: Tensor, level: int) -> Tensor:
    """(n, outputs): the variance that a run adds, averaged over the draws."""
    first, shape = level * conditional.outputs, (conditional.count, len(x))
    with conditional._replay():
        channels = (torch.full((len(x),), first + k) for k in range(conditional.outputs))
        each = [conditional.process.noise_variance(x, c).expand(shape) for c in channels]
    return torch.stack(each, -1).mean(0)


def spread(fitted: Fitted, count: int) -> Tensor:
    """A few draws: along the chains of a sampler, or else the first, which are spread best."""
    step = len(fitted.components) // count if fitted.in_chains else 1
    return fitted.components[:: max(1, step)][:count]


def prior_covariance(
    conditional: Exact,
    a: Points,
    b: Points,
    rows: slice = slice(None),
    columns: slice = slice(None),
) -> Tensor:
    """(draws, rows of a, columns of b), before any run is seen."""
    blocks = []
    with conditional._replay():
        for latent, u, v in zip(conditional.process.latents, a.loadings, b.loadings, strict=True):
            block = latent.covariance(a.x[..., rows, :], b.x[..., columns, :])
            if u is not None and v is not None:
                block = block * (u[..., rows, None] * v[..., None, columns])
            blocks.append(block)
    return reduce(add, blocks)


def covariance(conditional: Exact, a: Points, b: Points) -> Tensor:
    """(draws, points of a, points of b), given the runs."""
    return prior_covariance(conditional, a, b) - a.explained @ b.explained.mT
