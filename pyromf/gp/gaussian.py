"""Dense Gaussian algebra: a Cholesky factor that does not fail, and a quick log density.

A factor may live on a GPU. Whatever is solved against it goes there, and comes back.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

JITTER = 1e-10
"""The least noise variance of a run, as a share of its prior variance."""
FINE_JITTER = 1e-12
"""The same where a search has a focus: there, an exact quadratic is resolved to six digits."""

_MORE_JITTER = 1e-9, 1e-7, 1e-5, 1e-3  # tried in turn, where a factorisation fails

Base = Callable[..., Tensor]
"""From a shape to fixed standard normal samples: (draws, *shape)."""


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def log_normal_density(y: Tensor, mean: Tensor | float, variance: Tensor) -> Tensor:
    return -0.5 * ((y - mean).square() / variance + (2 * math.pi * variance).log())


def with_noise(covariance: Tensor, variance: Tensor | float, jitter: float = JITTER) -> Tensor:
    """`covariance` (..., n, n) plus noise on its diagonal, at least `jitter` of it."""
    return covariance + torch.diag_embed((jitter * diagonal(covariance)).clamp(min=variance))


def cholesky(covariance: Tensor) -> Tensor:
    """The lower factor. Jitter grows only for the matrices that need it; past that, NaN."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if not failed.any():
        return factor
    size = diagonal(covariance).detach().abs().mean(-1).clamp(min=1e-300)
    eye = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    jitter = torch.zeros_like(size)
    for share in _MORE_JITTER:
        jitter = torch.where(failed > 0, share * size, jitter)
        factor, failed = torch.linalg.cholesky_ex(covariance + jitter[..., None, None] * eye)
        if not failed.any():
            return factor
    return torch.where(failed[..., None, None] > 0, math.nan, factor)


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    """factor^-1 @ columns."""
    white = torch.linalg.solve_triangular(factor, columns.to(factor.device), upper=False)
    return white.to(columns.device)


def precision(factor: Tensor) -> Tensor:
    """The inverse of the covariance that has this Cholesky factor."""
    return torch.cholesky_inverse(factor).mT  # symmetric; this way round it is contiguous


def leave_one_out(factor: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Each entry less its mean given the others, and its variance given the others.

    Buerkner, Gabry and Vehtari (2021). `residual` (..., n) is the value less the prior mean.
    """
    inverse = precision(factor).to(residual.device)
    variance = 1 / diagonal(inverse)
    return (inverse @ residual[..., None])[..., 0] * variance, variance


def leave_blocks_out(inverse: Tensor, weights: Tensor, blocks: Tensor) -> tuple[Tensor, ...]:
    """As `leave_one_out` for the first entry of each block, given what is outside that block; and
    the log density of the block's other entries, given all the rest.

    Args:
        inverse, weights: The inverse covariance (..., n, n), and that times the residual (..., n).
        blocks: (blocks, k): the entries of each, filled up with -1.
    """
    real, eye = blocks >= 0, torch.eye(blocks.shape[1], dtype=inverse.dtype)
    blocks, real = blocks.flip(1), real.flip(1)  # then the factor's last pivot is the marginal's
    own = inverse[..., blocks[:, :, None], blocks[:, None]]
    factor = cholesky(own.where(real[:, :, None] & real[:, None], eye))
    white, pivots = (
        whiten(factor, (weights[..., blocks] * real)[..., None])[..., 0],
        diagonal(factor),
    )
    each = (pivots.log() - (white.square() + math.log(2 * math.pi)) / 2) * real
    return white[..., -1] / pivots[..., -1], pivots[..., -1].pow(-2), each[..., :-1].sum(-1)


def draw(mean: Tensor, covariance: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """(count, ..., n) draws. The covariance may be singular, or indefinite by rounding."""
    factor, failed = torch.linalg.cholesky_ex(with_noise(covariance, 0.0))
    if failed.any():
        values, vectors = torch.linalg.eigh(covariance)
        factor = vectors * values.clamp(min=0).sqrt()[..., None, :]
    noise = torch.randn((*mean.shape, count), generator=generator, dtype=mean.dtype)
    return mean + (factor @ noise).movedim(-1, 0)


def base_samples(count: int) -> Base:
    """Latin hypercube normals with exact mean and variance, the same at every call of this."""
    generator = torch.Generator().manual_seed(0)
    levels = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    levels /= levels.square().mean().sqrt().clamp(min=1e-300)

    def base(*shape: int) -> Tensor:
        keys = torch.rand((count, *shape), generator=generator, dtype=torch.float64)
        return levels[keys.argsort(0)]

    return base


class _LogDensity(torch.autograd.Function):
    """log N(residual; 0, covariance). Its gradient is (a a' - K^-1) / 2, with a = K^-1 r."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, covariance: Tensor) -> Tensor:
        factor = cholesky(covariance)
        white = whiten(factor, residual[..., None])
        ctx.save_for_backward(residual, covariance, factor, white)
        constant = residual.shape[-1] * math.log(2 * math.pi)
        return -0.5 * (white.square().sum((-2, -1)) + constant) - diagonal(factor).log().sum(-1)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        residual, covariance, factor, white = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is wanted
            factor = cholesky(covariance)
            white = whiten(factor, residual[..., None])
        weights = torch.linalg.solve_triangular(factor.mT, white, upper=True)
        gradient = torch.addcmul(precision(factor), weights, weights.mT, value=-1)
        return -upstream[..., None] * weights[..., 0], gradient * (-0.5 * upstream[..., None, None])


class MultivariateNormal(TorchDistribution):
    """A multivariate normal that factorises only when asked, with a hand-written gradient.

    Where it stands for Student t noise, `sites` says how, and corrects the density of the runs.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        loc: Tensor,
        covariance_matrix: Tensor,
        device: torch.device | None = None,
        sites: Any = None,
    ) -> None:
        self.loc, self.covariance_matrix, self.device = loc, covariance_matrix, device
        self.sites = sites
        shape = torch.Size(np.broadcast_shapes(loc.shape, covariance_matrix.shape[:-1]))
        super().__init__(shape[:-1], shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc.expand(self.shape())

    def expand(self, batch_shape: Any, _instance: Any = None) -> "MultivariateNormal":
        loc = self.loc.expand(*batch_shape, *self.event_shape)
        return MultivariateNormal(loc, self.covariance_matrix, self.device, self.sites)

    def log_prob(self, value: Tensor) -> Tensor:
        residual, covariance = value - self.loc, self.covariance_matrix
        total = _LogDensity.apply(residual.to(self.device), covariance.to(self.device)).cpu()
        return total if self.sites is None else total + self.sites.correction.sum(-1)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(self.shape(torch.Size(sample_shape)), dtype=self.loc.dtype)
        return self.loc + (cholesky(self.covariance_matrix) @ noise[..., None])[..., 0]
