"""Conditioning on thousands of runs through inducing ones (Snelson and Ghahramani, 2006).

Runs are taken as independent given the noise-free values u at the inducing runs. Whatever u does
not explain of a run counts as its noise, and stays in a prediction's variance.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.gp import gaussian, subsets
from pyromf.gp.held_out import HeldOut
from pyromf.gp.process import Process
from pyromf.models.shallow.exact import Exact

_FLOOR = 1e-9  # of the prior variance: with less noise, the precision of u could not be factorised
_CHUNK = 2_000_000


class Sparse(Exact):
    """The `Conditional` of a process, at a cost linear in the runs."""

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
                        (
                            white,
                            process.mean(x, c),
                            process.noise_variance(x, c),
                            self._prior(x, w, w),
                        )
                        for c, w, white in self._whitened(x, [level])
                    ]
                for k, (white, mean, noise, prior) in enumerate(parts):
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
