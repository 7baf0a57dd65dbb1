"""The fast path of the marginal likelihood, for runs that came with gradients.

Rows are all the values, and then all the slopes. In the subscripts, r and s are runs, and i and j
inputs. g holds the kernel's `profiles` between the runs.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import torch

from pyromf.core.data import Data
from pyromf.gp import derivatives, gaussian, structured
from pyromf.gp.derivatives import Along
from pyromf.gp.marginal import Arrays, Evaluation, Marginal, terms
from pyromf.gp.process import Rows

_STEP = 2.0  # an input's range, in scaled inputs


@lru_cache(maxsize=2)
def _geometry(points: bytes, known: bytes, width: int, parted: bool) -> tuple[Any, ...]:
    """The steps between runs, the slopes, and the fixed terms. Outputs and warps share them."""
    u = np.frombuffer(points).reshape(-1, width)
    run, column = np.frombuffer(known, bool).reshape(u.shape).nonzero()
    along, n = Along(np.eye(len(u))[run], _STEP * np.eye(width)[column]), len(u)
    moves = structured.steps(u, u)
    values = terms(u, u, moves**2, parted)
    fixed = np.zeros((len(values), n + len(run), n + len(run)))
    fixed[:, :n, :n] = values
    if parted:
        fixed[1:, n:, :n] = structured.part_derivatives(u[run], u, along.step)
        fixed[1:, :n, n:] = fixed[1:, n:, :n].swapaxes(1, 2)
        fixed[1:, n:, n:] = structured.part_derivatives(u[run], u[run], along.step, along.step)
    return moves, moves**2, along, (run, column), fixed.reshape(len(fixed), -1)


class WithSlopes(Marginal):
    """One output's runs, with their gradients."""

    def __init__(self, kernel: Any, data: Data) -> None:
        slopes = Rows.of(data).slopes
        assert slopes is not None
        assert data.gradients is not None
        self.name = "structured" if kernel.sized else kernel.name
        self._given = ~data.gradients.isnan().numpy()
        super().__init__(kernel, data)
        self.count, self.blocks = len(self.u), slopes.by_run(len(self.u))
        none, zeros = np.zeros(len(slopes.y)), np.zeros(self.count)
        self.sizes = np.r_[zeros, slopes.size.numpy() ** 2]
        self.excess = np.r_[self.excess + zeros, none]
        self.learned, self.known = np.r_[self.learned, none], np.r_[self.known, none]
        self.residual = np.r_[self.residual, slopes.y.numpy()]
        self.level = np.r_[self.level, slopes.level.numpy()]

    def _measure(self) -> None:
        key = self.u.tobytes(), self._given.tobytes(), len(self.span), self.parted
        self.moves, self.squares, self.along, self.entries, fixed = _geometry(*key)
        self.starts = [0] * len(self.starts)  # the rows are not in the order of their levels
        self.terms = [fixed] * len(self.starts)

    def at(self, theta: Arrays) -> Evaluation:
        return _Sloped(self, theta)


class _Sloped(Evaluation):
    runs: WithSlopes

    def _besides(self, theta: Arrays) -> tuple[np.ndarray, Any]:
        runs = self.runs
        self._errors = theta["gradient_noise"].reshape(-1)[runs.level] ** 2 * runs.sizes
        return super()._besides(theta)[0], self._errors

    def _of_besides(self, by_covariance: np.ndarray, by_noise: np.ndarray, a: np.ndarray) -> Arrays:
        each = (self._errors * (self.runs.level == q) for q in range(len(self.rates)))
        return {"gradient_noise": np.array([self._of_noise(own, by_noise, a) for own in each])}

    def _correlation(self, q: int) -> tuple[np.ndarray, Any]:
        runs, rates, n = self.runs, self.rates[q], self.runs.count
        g = derivatives.profiles(runs.name, np.tensordot(rates, runs.squares, 1), 4)
        slopes, value = (runs.u, runs.along), np.empty((len(runs.level),) * 2)
        value[:n, :n] = g[0]
        value[n:, :n] = derivatives.radial(g, rates, *slopes, runs.u, Along())
        value[:n, n:] = value[n:, :n].T
        value[n:, n:] = derivatives.radial(g, rates, *slopes, *slopes)
        return value, g

    def _of_rates(self, q: int, inner: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._sums(q, inner), self._images(q, b)

    def _sums(self, q: int, inner: np.ndarray) -> np.ndarray:
        """`derivatives.radial` in reverse: through g, and then through the rates that it shows."""
        runs, rates, g, n = self.runs, self.rates[q], self._deltas[q][1], self.runs.count
        (pick, step), (run, column) = runs.along, runs.entries
        mixed, both, gaps = inner[n:, :n], inner[n:, n:], _STEP * runs.moves[column, run]
        lever = rates[column, None] * gaps
        crossed = (both * lever.T[run]) @ pick
        parallel = (both * (column[:, None] == column)) @ pick * _STEP**2
        by_first = pick.T @ (parallel * rates[column, None] - 2 * mixed * lever)
        by_squared = inner[:n, :n] * g[1] + by_first * g[2] + pick.T @ (crossed * lever) * g[3]
        shown = 2 * (crossed * g[2][run] - mixed * g[1][run]) * gaps + parallel * g[1][run]
        return np.tensordot(runs.squares, by_squared, 2) - 2 / _STEP * shown.sum(1) @ step

    def _images(self, q: int, b: np.ndarray) -> np.ndarray:
        """The correlation times b is a function and its gradient, at the runs. This is of those."""
        runs, rates, g, n = self.runs, self.rates[q], self._deltas[q][1], self.runs.count
        moves, squares, (run, column) = runs.moves, runs.squares, runs.entries
        weights = np.zeros((len(rates), 1, n))
        weights[column, 0, run] = _STEP * b[n:]
        pulls = weights * moves
        pull = np.tensordot(rates, pulls, 1)
        first, second = (b[:n] * g[k] + g[k + 1] * pull for k in (1, 2))
        values = (squares * first - 2 * g[1] * pulls).sum(2)
        bends = (squares * second - 2 * g[2] * pulls).transpose(1, 0, 2)
        slopes = (squares * g[2]).transpose(1, 0, 2) @ weights[:, 0].T
        slopes = (slopes - bends @ moves.transpose(1, 2, 0)) * rates  # (r, i, j)
        np.einsum("rii->ir", slopes)[...] -= 2 * (g[1] * weights - moves * first).sum(2)
        return np.hstack([values, _STEP * slopes[run, :, column].T])

    def log_loo(self) -> np.ndarray:
        """A run's gradient leaves with it."""
        whitener = torch.from_numpy(self.whitener)
        inverse, a = whitener.T @ whitener, whitener.T @ torch.from_numpy(self.white)
        gap, variance, _ = gaussian.leave_blocks_out(inverse, a, self.runs.blocks)
        return gaussian.log_normal_density(gap, 0.0, variance).numpy()
