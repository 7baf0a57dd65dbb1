"""The quick surrogate as a model: all outputs and draws are predicted in one batch.

A search asks for a few points at a time, so the cost is per call. The moments are therefore one
step of torch's graph, in NumPy, with their gradient written out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.gp import gaussian
from pyromf.gp.held_out import HeldOut
from pyromf.models.base import Model
from pyromf.posterior.mixture import Mixture
from pyromf.posterior.model import Capabilities
from pyromf.search.quick import process

_CHUNK = 40_000  # entries of the largest array at once, which then stays in the cache
_LEAST_VARIANCE = 1e-14  # of the prior's: less is rounding


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Quick(Model):
    """The prior of `process`, over the inputs (x - origin) / width. The surrogate fits it.

    Its sites are (draws, outputs, fidelities, ...): `rate`, one over each squared lengthscale;
    each term's `variance`; `mixing`, the weight of each delta; and `noise`, a variance.
    """

    origin: Tensor
    width: Tensor

    capabilities = Capabilities(joint_outputs=True)

    def condition(self, data: Data, theta: Values) -> "Batched":
        return Batched(self, data, theta)


class Batched:
    """The `Conditional` of `Quick`. Every run's noise is known, and NaN marks an unused value."""

    def __init__(self, model: Quick, data: Data, theta: Values) -> None:
        self.origin, self.width, count = (
            model.origin.numpy(),
            model.width.numpy(),
            len(data.outputs),
        )
        self.theta = {name: value.numpy() for name, value in theta.items()}
        self.center, self.scale = data.center[-1].reshape(-1), data.scale[-1].reshape(-1)
        self.u = self.scaled(data.x)
        z = ((data.y.reshape(-1, count) - self.center) / self.scale).mT
        self.seen, noise = ~z.isnan(), (data.noise.reshape(-1, count) / self.scale).mT.square()
        weights = (theta["mixing"][:, :, data.level] * self.seen[..., None]).mT[..., None, :]
        self.weights = weights.numpy()
        deltas = torch.from_numpy(self.deltas(self.u[:, :, None], self.u[:, None])[0])
        covariance = (deltas * weights * weights.mT).sum(2)
        diagonal = gaussian.diagonal(covariance)
        diagonal += process.JITTER * diagonal + noise.where(self.seen, 1.0)
        self.factor, self.z = gaussian.cholesky(covariance), z.nan_to_num(0.0)
        whitener = gaussian.whiten(self.factor, torch.eye(len(data.x), dtype=z.dtype)).mT
        self.whitener = whitener.contiguous().numpy()[:, :, None]
        self.white = (self.z[:, None] @ whitener).mT.numpy()[:, :, None]

    def scaled(self, x: Tensor) -> np.ndarray:
        """(inputs, n)."""
        return np.ascontiguousarray(((x.detach().numpy() - self.origin) / self.width).T)

    def deltas(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(draws, outputs, deltas, ...): each delta's covariance, and its stationary part's slope.

        The points have their inputs on the first axis.
        """
        gaps, variance = (a - b) ** 2, self.theta["variance"]
        value, slope = process.stationary(self.theta["rate"] @ gaps.reshape(len(gaps), -1))
        total = variance[..., 1:] @ np.reshape(process.terms(a * b, gaps), (process.TERMS, -1))
        total += variance[..., :1] * value + process.CONSTANT
        shape = *total.shape[:-1], *gaps.shape[1:]
        return total.reshape(shape), slope.reshape(shape)

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        size = 1 + _CHUNK // (max(len(self.u), self.theta["noise"].size) * self.u.shape[1])
        if len(x) <= size:
            return self._mixture(x, list(levels))
        return Mixture.of_points([self._mixture(part, list(levels)) for part in x.split(size)])

    def _mixture(self, x: Tensor, levels: list[int]) -> Mixture:
        noises = self.theta["noise"][:, :, levels].swapaxes(1, 2) * self.scale.numpy() ** 2
        noises = noises.reshape(len(noises), 1, -1).repeat(len(x), 1)
        means, covariances = _Moments.apply(x, _Points(self, x, levels))
        return Mixture(means, covariances, torch.from_numpy(noises))

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        points = _Points(self, x, [level])
        u, white, mixing = self.scaled(x), points.white[:, :, 0], points.mixing[:, :, 0]
        rows = np.array_split(u, min(len(x), 1 + u.size * len(x) // _CHUNK), 1)
        deltas = np.concatenate([self.deltas(part[..., None], u[:, None])[0] for part in rows], -2)
        prior = torch.from_numpy((deltas * mixing[..., None, None] ** 2).sum(2))
        covariance = prior - torch.from_numpy(white @ white.swapaxes(-1, -2))
        gaussian.diagonal(covariance).add_(process.JITTER * gaussian.diagonal(prior))
        mean = torch.from_numpy(white @ self.white[:, :, 0])[..., 0]
        return gaussian.draw(mean, covariance, count, generator).mT * self.scale + self.center

    def held_out(self) -> HeldOut:
        gap, variance = gaussian.leave_one_out(self.factor, self.z.expand(self.factor.shape[:-1]))
        y = self.z.where(self.seen, torch.nan).mT * self.scale + self.center
        gap = gap.where(self.seen, torch.nan).mT * self.scale
        return HeldOut.gaussian(y, gap, variance.mT * self.scale.square(), None)


class _Points:
    """A fit at some points and levels. In the subscripts, d is a draw, o an output, k and l are
    levels, q a delta, n a point, r a run, i an input and t a term.
    """

    def __init__(self, fit: Batched, x: Tensor, levels: list[int]) -> None:
        self.fit, self.mixing = fit, fit.theta["mixing"][:, :, levels]
        self.u = fit.scaled(x)[..., None]
        # The last column pairs each point with itself, which saves a second pass for its variance.
        self.others = np.concatenate([fit.u[:, None].repeat(len(x), 1), self.u], -1)
        self.deltas, self.slope = fit.deltas(self.u, self.others)
        cross = np.einsum("dokq,doqnr->doknr", self.mixing, self.deltas[..., :-1] * fit.weights)
        self.white = cross @ fit.whitener

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """A mixture's means and covariances, whose channels are the outputs of each level."""
        fit, mixing, white, scale = self.fit, self.mixing, self.white, self.fit.scale.numpy()
        means = (white @ fit.white)[..., 0].transpose(0, 3, 2, 1) * scale + fit.center.numpy()
        prior = np.einsum("dokq,dolq,doqn->dnklo", mixing, mixing, self.deltas[..., -1])
        blocks = prior - np.einsum("doknr,dolnr->dnklo", white, white)
        own, least = _variances(blocks), _LEAST_VARIANCE * _variances(prior)
        self.resolved = own > least
        np.maximum(own, least, out=own)
        covariances = np.zeros(means.shape + means.shape[2:])
        _blocks(covariances)[...] = blocks * scale**2
        shape = *means.shape[:2], means.shape[2] * means.shape[3]
        return means.reshape(shape), covariances.reshape(*shape, shape[-1])

    def gradient(self, by_means: np.ndarray, by_covariances: np.ndarray) -> np.ndarray:
        """(n, inputs): of a function of `moments`, from its gradients by them."""
        fit, mixing, scale = self.fit, self.mixing, self.fit.scale.numpy()
        shape = *by_means.shape[:2], mixing.shape[2], len(scale)
        by_blocks = _blocks(by_covariances.reshape(shape + shape[2:])) * scale**2
        _variances(by_blocks)[...] *= self.resolved
        by_blocks = by_blocks + by_blocks.swapaxes(2, 3)  # a point is on both sides of each
        by_white = (by_means.reshape(shape) * scale).transpose(0, 3, 2, 1)[..., None]
        by_white = by_white * fit.white.swapaxes(-1, -2)
        by_white -= np.einsum("dnklo,dolnr->doknr", by_blocks, self.white)
        by_cross, by_deltas = by_white @ fit.whitener.swapaxes(-1, -2), np.empty_like(self.deltas)
        by_deltas[..., :-1] = np.einsum("dokq,doknr->doqnr", mixing, by_cross) * fit.weights
        by_deltas[..., -1] = np.einsum("dnklo,dokq,dolq->doqn", by_blocks, mixing, mixing)
        variance = fit.theta["variance"]
        by_terms = np.einsum("doqt,doqnr->tnr", variance[..., 1:], by_deltas)
        by_u = np.einsum("tnr,tinr->ni", by_terms, process.slopes(self.u, self.others))
        rates = variance[..., :1] * fit.theta["rate"]
        by_gaps = np.einsum("doqi,doqnr->inr", rates, by_deltas * self.slope)
        return (by_u - np.einsum("inr,inr->ni", by_gaps, self.u - self.others)) / fit.width


def _blocks(covariances: np.ndarray) -> np.ndarray:
    """A view of each output's covariances between levels. Outputs are independent."""
    return np.einsum("dnkolo->dnklo", covariances)


def _variances(blocks: np.ndarray) -> np.ndarray:
    return np.einsum("dnkko->dnko", blocks)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, points: _Points) -> tuple[Tensor, ...]:
        ctx.points = points
        return tuple(map(torch.from_numpy, points.moments()))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_means: Tensor, by_covariances: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(ctx.points.gradient(by_means.numpy(), by_covariances.numpy())), None
