"""Conditioning of a Gaussian `Process` on its data: exact, or through inducing runs."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from operator import add
from typing import cast

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.handlers import Replay, Values, blocked
from pyromf.gp import gaussian, subsets
from pyromf.gp.held_out import Factorised, HeldOut
from pyromf.gp.monotone import Constrained, Signs
from pyromf.gp.process import Process, Rows
from pyromf.gp.slopes import Readings
from pyromf.posterior.conditional import scatter
from pyromf.posterior.mixture import Mixture

Weights = Sequence[Tensor | None]
_FLOOR = 1e-9  # of the prior variance: with less noise, the precision of u could not be factorised
_CHUNK = 2_000_000


class Exact(Factorised):
    """The `Conditional` of the process that `build(data, theta)` returns.

    It conditions on the data, unless other `runs` are given; and on any `signs` of its slopes.
    """

    def __init__(
        self,
        build: Callable[[Data, Values], Process],
        data: Data,
        theta: Values,
        runs: Data | None = None,
        signs: Signs | None = None,
    ) -> None:
        self.data, self.theta, self.rows = data, theta, Rows.of(runs or data)
        self.count, self.outputs = len(next(iter(theta.values()))), len(data.outputs)
        with self._replay():
            self.process = build(data, theta)
            if signs is None:
                marginal, y = self.process.marginal(runs or data), self.rows.observed
            else:
                marginal, y = Constrained(self.process, runs or data, signs).joint()
            self.loadings = self.process.loadings(self.rows.x, self.rows.channel)
        self.slopes = [each.at for each in (self.rows.slopes, signs) if each is not None]
        super().__init__(marginal, y)
        self.check()

    @contextmanager
    def _replay(self) -> Iterator[None]:
        """A user's trend makes its Pyro calls again at new points: answer them from the draws."""
        with blocked(), Replay(self.theta, self.count):
            yield

    def _whitened(
        self, x: Tensor, levels: Sequence[int]
    ) -> Iterator[tuple[Tensor, Weights, Tensor]]:
        """For each channel: its index at each point, loadings, and whitened cross-covariance."""
        process, blocks = self.process, None
        for index in (level * self.outputs + k for level in levels for k in range(self.outputs)):
            channel = torch.full((len(x),), index)
            if blocks is None or process.shift is not None:  # else all channels share them
                blocks = self._with_runs(process.place(x, channel), max(levels))
            weights = process.loadings(x, channel)
            cross = self._mixed(blocks, weights)
            if self.slopes:
                more = [process.between(Readings(x, channel), each) for each in self.slopes]
                cross = torch.cat([cross, *more], -1)
            yield channel, weights, gaussian.whiten(self.factor, cross.mT).mT

    def _with_runs(self, at: Tensor, level: int) -> list[Tensor]:
        """Of each latent up to this level: (draws, n, runs), over the runs that it reaches."""
        process, rows = self.process, self.rows
        runs = process.place(rows.x, rows.channel)
        latents = process.latents[: level + 1 if process.triangular else None]
        starts = rows.starts if process.triangular else [0] * len(latents)
        # Points by runs, transposed, is the memory order that the triangular solve wants.
        return [each.covariance(at, runs[..., starts[q] :, :]) for q, each in enumerate(latents)]

    def _mixed(self, blocks: Sequence[Tensor], weights: Weights) -> Tensor:
        """The covariance of a channel with the runs, in as few passes over it as can be."""
        cross = None
        for block, own, theirs in zip(blocks, weights, self.loadings, strict=False):
            if own is None or theirs is None:
                return block
            start = theirs.shape[-1] - block.shape[-1]
            own = own if callable(self.process.mixing) else own[..., :1]  # alike at all points
            factor = (own[..., None] * theirs[..., None, start:]).expand(self.count, -1, -1)
            if cross is None:
                cross = block * factor
            else:
                cross[..., start:].addcmul_(block, factor)
        return cast(Tensor, cross)

    def _explained(self, white: Tensor) -> Tensor:
        """A root of the covariance that the runs remove."""
        return white

    def _moments(
        self, x: Tensor, levels: Sequence[int]
    ) -> Iterator[tuple[Tensor, Weights, Tensor, Tensor]]:
        """For each channel: its index, loadings, posterior mean, and what the runs explain."""
        for channel, weights, white in self._whitened(x, levels):
            mean = self.process.mean(x, channel) + (white @ self.white)[..., 0]
            yield channel, weights, mean, self._explained(white)

    def _prior(
        self, at: Tensor, first: Weights, second: Weights, to: Tensor | None = None
    ) -> Tensor:
        """The prior covariance, at each point, of two channels with these loadings.

        Both read the latents at `at`, unless the second has places of its own.
        """
        same, latents = to is None or to is at, self.process.latents
        own = (each.variance(at) if same else each.paired(at, to) for each in latents)
        terms = zip(own, first, second, strict=True)
        return reduce(add, (v if a is None or b is None else v * a * b for v, a, b in terms))

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        with self._replay():
            channels, weights, means, whites = zip(*self._moments(x, levels), strict=True)
            noises = [self.process.noise_variance(x, channel) for channel in channels]
        entries, places = {}, [self.process.place(x, channel) for channel in channels]
        for i in range(len(channels)):
            for j in range(i + 1):
                prior = self._prior(places[i], weights[i], weights[j], places[j])
                entry = prior - (whites[i] * whites[j]).sum(-1)
                entries[i, j] = entries[j, i] = entry.maximum(1e-14 * prior) if i == j else entry
        covariances = torch.stack([entries[key] for key in sorted(entries)], -1)
        covariances = covariances.unflatten(-1, (len(channels), len(channels)))
        return Mixture(torch.stack(means, -1), covariances, torch.stack(noises, -1))

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        with self._replay():
            channels, _, means, whites = zip(*self._moments(x, [level]), strict=True)
            prior = self.process.covariance(x.repeat(self.outputs, 1), torch.cat(channels))
        white = torch.cat(whites, -2)
        covariance = prior - white @ white.mT
        gaussian.diagonal(covariance).add_(1e-13 * gaussian.diagonal(prior))  # above rounding
        draws = gaussian.draw(torch.cat(means, -1), covariance, count, generator)
        return draws.unflatten(-1, (self.outputs, len(x))).mT

    def held_out(self) -> HeldOut:
        seen = ~self.data.y.reshape(-1, self.outputs).isnan()
        runs, slopes = len(self.rows.y), self.rows.slopes
        alone = torch.arange(runs)[:, None] if self.slopes else None
        held = self.left_out(slopes.by_run(runs) if slopes else alone)
        return HeldOut(*(scatter(each, seen) for each in held))


class Sparse(Exact):
    """The `Conditional` of a process, at a cost linear in the runs (Snelson and Ghahramani, 2006).

    Runs are taken as independent given the noise-free values u at the inducing runs. Whatever u
    does not explain of a run counts as its noise, and stays in a prediction's variance.
    """

    def __init__(self, build: Callable[[Data, Values], Process], data: Data, theta: Values) -> None:
        super().__init__(build, data, theta, subsets.inducing(data).noise_free())
        eye = torch.eye(len(self.rows.y), dtype=torch.float64, device=data.device)
        precision, information = eye.repeat(self.count, 1, 1), torch.zeros_like(self.white)
        for _, _, white, residual, variance in self._runs():
            information += white.mT @ (residual / variance)[..., None]
            weighted = (white * variance.rsqrt()[..., None]).to(data.device)
            precision.baddbmm_(weighted.mT, weighted)
        self.root = gaussian.cholesky(precision)
        self.white = torch.cholesky_solve(information, self.root.cpu())  # the mean of u, whitened
        # What the runs remove of the variance that u explains.
        self.removed = gaussian.cholesky((1 + 1e-14) * eye - gaussian.precision(self.root))

    def _explained(self, white: Tensor) -> Tensor:
        return (white.to(self.removed.device) @ self.removed).cpu()

    def _runs(self) -> Iterator[tuple[Tensor, int, Tensor, Tensor, Tensor]]:
        """In chunks: rows, their output, whitened covariance with u, residual, variance given u."""
        data, process = self.data, self.process
        y, known = data.y.reshape(len(data.y), -1), data.noise.reshape(len(data.y), -1)
        for level, everyone in enumerate(torch.arange(len(y)).split(data.sizes)):
            for rows in everyone.split(max(16, _CHUNK // self.count // len(self.rows.y))):
                x = data.x[rows]
                with self._replay():
                    parts = [
                        (white, process.mean(x, c), process.noise_variance(x, c), w, c)
                        for c, w, white in self._whitened(x, [level])
                    ]
                for k, (white, mean, noise, loadings, channel) in enumerate(parts):
                    prior = self._prior(process.place(x, channel), loadings, loadings)
                    noise = torch.where(known[rows, k].isnan(), noise, known[rows, k].square())
                    variance = (prior - white.square().sum(-1) + noise).maximum(_FLOOR * prior)
                    seen = ~y[rows, k].isnan()
                    residual = (y[rows, k] - mean).expand_as(variance)
                    yield rows[seen], k, white[:, seen], residual[:, seen], variance[:, seen]

    def held_out(self) -> HeldOut:
        y = self.data.y.reshape(len(self.data.y), -1)
        gaps, variances = y.new_full((2, self.count, *y.shape), torch.nan)
        for rows, k, white, residual, variance in self._runs():
            leverage = gaussian.whiten(self.root, white.mT).square().sum(-2) / variance
            kept = (1 - leverage).clamp(min=1e-12)
            gaps[:, rows, k] = (residual - (white @ self.white)[..., 0]) / kept
            variances[:, rows, k] = variance / kept
        return HeldOut.gaussian(y, gaps, variances)
