"""The quick surrogate as a model: all outputs and draws are predicted in one batch."""

from collections.abc import Sequence
from dataclasses import dataclass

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

_CHUNK = 400_000  # entries of the largest array at once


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
        self.model, self.theta, count = model, theta, len(data.outputs)
        self.center, self.scale = data.center[-1].reshape(-1), data.scale[-1].reshape(-1)
        self.u = self._scaled(data.x)
        z = ((data.y.reshape(-1, count) - self.center) / self.scale).mT
        self.seen, noise = ~z.isnan(), (data.noise.reshape(-1, count) / self.scale).mT.square()
        self.weights = (theta["mixing"][:, :, data.level] * self.seen[..., None]).mT[..., None, :]
        deltas = self._deltas(self.u[:, :, None], self.u[:, None])
        covariance = (deltas * self.weights * self.weights.mT).sum(2)
        diagonal = gaussian.diagonal(covariance)
        diagonal += process.JITTER * diagonal + noise.where(self.seen, 1.0)
        self.factor, self.z = gaussian.cholesky(covariance), z.nan_to_num(0.0)
        self.whitener = gaussian.whiten(self.factor, torch.eye(len(data.x), dtype=z.dtype)).mT
        self.white = (self.z[:, None] @ self.whitener).mT

    def _scaled(self, x: Tensor) -> Tensor:
        """(inputs, n)."""
        return ((x - self.model.origin) / self.model.width).mT.contiguous()

    def _deltas(self, a: Tensor, b: Tensor) -> Tensor:
        """(draws, outputs, deltas, ...): each delta's covariance, for inputs on the first axis."""
        gaps, variance = (a - b).square(), self.theta["variance"]
        stationary, _ = process.stationary(self.theta["rate"] @ gaps.flatten(1))
        others = variance[..., 1:] @ torch.stack(process.terms(a * b, gaps)).flatten(1)
        total = torch.addcmul(others + process.CONSTANT, variance[..., :1], stationary)
        return total.unflatten(-1, gaps.shape[1:])

    def _explained(self, u: Tensor, mixing: Tensor) -> tuple[Tensor, Tensor]:
        """(draws, outputs, levels, n, runs): whitened covariances; and each delta's variance."""
        # The last column pairs each point with itself, which saves a second pass for its variance.
        others = torch.cat([self.u[:, None].expand(-1, u.shape[1], -1), u[..., None]], -1)
        deltas = self._deltas(u[..., None], others)
        cross = mixing @ (deltas[..., :-1] * self.weights).flatten(-2)
        white = cross.reshape(*cross.shape[:2], -1, self.u.shape[1]) @ self.whitener
        return white.unflatten(2, (mixing.shape[2], -1)), deltas[..., -1]

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        size = max(len(self.u), self.theta["noise"].numel()) * self.u.shape[1]
        return Mixture.of_points(
            [self._mixture(part, levels) for part in x.split(1 + _CHUNK // size)]
        )

    def _mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        mixing = self.theta["mixing"][:, :, list(levels)]
        white, variances = self._explained(self._scaled(x), mixing)
        means = (white @ self.white[:, :, None])[..., 0].permute(
            0, 3, 2, 1
        ) * self.scale + self.center
        squared = self.scale.square()
        noises = (self.theta["noise"][:, :, list(levels)].mT * squared).flatten(1)[:, None]
        prior = (mixing * mixing) @ variances
        own = (prior - white.square().sum(-1)).maximum(1e-14 * prior)
        if len(levels) == 1:
            return Mixture.independent(means[:, :, 0], own[:, :, 0].mT * squared, noises)
        blocks = torch.einsum("dokq,dolq,doqn->donkl", mixing, mixing, variances)
        blocks = blocks - torch.einsum("doknr,dolnr->donkl", white, white)
        blocks = blocks.diagonal_scatter(own.mT, 0, -2, -1).permute(0, 2, 3, 4, 1) * squared
        covariances = torch.diag_embed(blocks, dim1=-3, dim2=-1).flatten(-4, -3).flatten(-2)
        return Mixture(means.flatten(-2), covariances, noises.expand(-1, len(x), -1))

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        u, mixing = self._scaled(x), self.theta["mixing"][:, :, [level]]
        white = self._explained(u, mixing)[0][:, :, 0]
        rows = u.split(1 + _CHUNK // u.numel(), 1)
        deltas = torch.cat([self._deltas(part[..., None], u[:, None]) for part in rows], -2)
        prior = (deltas * mixing.mT[..., None].square()).sum(2)
        covariance = prior - white @ white.mT
        gaussian.diagonal(covariance).add_(process.JITTER * gaussian.diagonal(prior))
        draws = gaussian.draw((white @ self.white)[..., 0], covariance, count, generator)
        return draws.mT * self.scale + self.center

    def held_out(self) -> HeldOut:
        gap, variance = gaussian.leave_one_out(self.factor, self.z.expand(self.white.shape[:-1]))
        y = self.z.where(self.seen, torch.nan).mT * self.scale + self.center
        gap = gap.where(self.seen, torch.nan).mT * self.scale
        return HeldOut.gaussian(y, gap, variance.mT * self.scale.square(), None)
