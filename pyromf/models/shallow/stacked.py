"""Predictions on the fast path: all outputs and draws in one batch, with a hand-written gradient.

A search asks for a few points at a time, so the cost is per call. The moments are therefore one
step of torch's graph. The contract test holds them equal to those of `Exact`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.gp import structured
from pyromf.gp.marginal import Evaluation, Marginal, terms
from pyromf.posterior.mixture import Mixture

_CHUNK = 40_000  # entries of the largest array at once, which then stays in the cache
_LEAST_VARIANCE = 1e-14  # of the prior's: less is rounding


class Stacked:
    """The `mixture` of independent outputs. Its arrays are (draws, outputs, ...).

    Args:
        fits: For each draw, each output's likelihood.
    """

    def __init__(self, data: Data, fits: Sequence[Sequence[Evaluation]]) -> None:
        self.profile, self.parted = fits[0][0].runs.profile, fits[0][0].runs.parted
        self.low, self.span = data.low.numpy(), data.span.numpy()
        self.u = np.asfortranarray(structured.scaled(data.x.numpy(), self.low, self.span))
        self.center = data.center.numpy().reshape(len(data.xs), -1)
        self.rates, self.variances, self.mixing, self.noise = (
            np.array([[getattr(fit, name) for fit in draw] for draw in fits])
            for name in ("rates", "variances", "mixing", "noise")
        )
        self.weights = self.mixing[:, :, data.level.numpy()].swapaxes(-1, -2)[..., None, :]
        # A run that lacks an output has no row or column in that output's whitener.
        shape, seen = (*self.noise.shape[:2], 1, len(self.u)), ~data.y.isnan().numpy()
        self.whitener, self.white = np.zeros((*shape, len(self.u))), np.zeros((*shape, 1))
        for k, rows in enumerate(map(np.flatnonzero, seen.reshape(len(self.u), -1).T)):
            for d, draw in enumerate(fits):
                self.whitener[d, k, 0, rows, : len(rows)] = draw[k].whitener.T
                self.white[d, k, 0, : len(rows), 0] = draw[k].white

    @classmethod
    def of(
        cls, data: Data, marginals: Sequence[Marginal | None], draws: Sequence[Values]
    ) -> "Stacked | None":
        """From each output's runs and draws; None if one has no fast path, or cannot factorise."""
        fits = []
        for marginal, theta in zip(marginals, draws, strict=True):
            if marginal is None or "shift" in theta:
                return None
            rows = zip(*(each.numpy() for each in theta.values()), strict=True)
            fits.append([marginal.at(dict(zip(theta, row, strict=True))) for row in rows])
        finite = all(np.isfinite(fit.value) for output in fits for fit in output)
        return cls(data, list(zip(*fits, strict=True))) if finite else None

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        size = 1 + _CHUNK // (max(len(self.span), self.noise.size) * len(self.u))
        parts = x.split(size) if len(x) > size else [x]
        return Mixture.of_points([self._mixture(part, list(levels)) for part in parts])

    def _mixture(self, x: Tensor, levels: list[int]) -> Mixture:
        noises = self.noise[:, :, levels].swapaxes(1, 2).reshape(len(self.noise), 1, -1)
        points = _Points(self, x.detach().numpy(), levels)
        means, covariances = _Moments.apply(x, points) if x.requires_grad else points.moments()
        return Mixture(means, covariances, torch.from_numpy(noises.repeat(len(x), 1)))


class _Points:
    """A fit at some points and levels. In the subscripts, d is a draw, o an output, k and l are
    levels, q a delta, n a point, r a run, i an input and t a term.
    """

    def __init__(self, fit: Stacked, x: np.ndarray, levels: list[int]) -> None:
        self.fit, self.levels, self.mixing = fit, levels, fit.mixing[:, :, levels]
        self.u, parted = structured.scaled(x, fit.low, fit.span), fit.parted
        self.steps = structured.steps(np.asfortranarray(self.u), fit.u)
        gaps, stationary, others = self.steps**2, fit.variances[..., :1], fit.variances[..., 1:]
        value, slope = fit.profile(fit.rates @ gaps.reshape(len(gaps), -1))
        self.slope: np.ndarray = slope
        fixed = terms(self.u, fit.u, gaps, parted)
        deltas = others @ fixed.reshape(len(fixed), -1) + stationary * value
        deltas = deltas.reshape(*deltas.shape[:-1], *gaps.shape[1:])
        self.own = stationary + others[..., :1] + np.zeros(len(x))
        if parted:
            self.own += others[..., 1:] @ structured.variances(self.u)
        cross = np.einsum("dokq,doqnr->doknr", self.mixing, deltas * fit.weights)
        self.white = cross @ fit.whitener

    def moments(self) -> tuple[Tensor, Tensor]:
        """A mixture's means and covariances, whose channels are the outputs of each level."""
        fit, mixing, white = self.fit, self.mixing, self.white
        means = (white @ fit.white)[..., 0].transpose(0, 3, 2, 1) + fit.center[self.levels]
        prior = np.einsum("dokq,dolq,doqn->dnklo", mixing, mixing, self.own)
        blocks = prior - np.einsum("doknr,dolnr->dnklo", white, white)
        own, least = _variances(blocks), _LEAST_VARIANCE * _variances(prior)
        self.resolved = own > least
        np.maximum(own, least, out=own)
        covariances = np.zeros(means.shape + means.shape[2:])
        _blocks(covariances)[...] = blocks
        shape = *means.shape[:2], means.shape[2] * means.shape[3]
        moments = means.reshape(shape), covariances.reshape(*shape, shape[-1])
        return torch.from_numpy(moments[0]), torch.from_numpy(moments[1])

    def gradient(self, by_means: np.ndarray, by_covariances: np.ndarray) -> np.ndarray:
        """(n, inputs): of a function of `moments`, from its gradients by them."""
        fit, mixing = self.fit, self.mixing
        shape = *by_means.shape[:2], mixing.shape[2], mixing.shape[1]
        by_blocks = _blocks(by_covariances.reshape(shape + shape[2:])).copy()
        _variances(by_blocks)[...] *= self.resolved
        by_channel = by_means.reshape(shape).transpose(0, 3, 2, 1)[..., None]
        by_white = by_channel * fit.white.swapaxes(-1, -2)
        symmetric = by_blocks + by_blocks.swapaxes(2, 3)
        by_white -= np.einsum("dnklo,dolnr->doknr", symmetric, self.white)
        by_cross = by_white @ fit.whitener.swapaxes(-1, -2)
        by_deltas = np.einsum("dokq,doknr->doqnr", mixing, by_cross) * fit.weights
        by_deltas = by_deltas.reshape(fit.noise.size, -1)
        rates = (fit.variances[..., :1] * fit.rates).reshape(fit.noise.size, -1)
        by_gaps = rates.T @ (by_deltas * self.slope.reshape(by_deltas.shape))
        by_u = -np.einsum("inr,inr->ni", by_gaps.reshape(self.steps.shape), self.steps)
        if fit.parted:
            sizes = fit.variances[..., 2:].reshape(fit.noise.size, -1).T
            by_parts = (sizes @ by_deltas).reshape(len(sizes), *self.steps.shape[1:])
            by_own = np.einsum("dnklo,dokq,dolq->doqn", by_blocks, mixing, mixing)
            by_own = sizes @ by_own.reshape(fit.noise.size, -1)
            by_u += structured.gradient(self.u, fit.u, self.steps, by_parts, by_own)
        return by_u * (2 / fit.span)


def _blocks(covariances: np.ndarray) -> np.ndarray:
    """A view of each output's covariances between levels. Outputs are independent."""
    return np.einsum("dnkolo->dnklo", covariances)


def _variances(blocks: np.ndarray) -> np.ndarray:
    return np.einsum("dnkko->dnko", blocks)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, points: _Points) -> tuple[Tensor, Tensor]:
        ctx.points = points
        return points.moments()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_means: Tensor, by_covariances: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(ctx.points.gradient(by_means.numpy(), by_covariances.numpy())), None
