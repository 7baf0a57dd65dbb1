"""The marginal likelihood of a chain of Gaussian processes, with its derivatives written out.

It is the density that `GP` and `AR1` observe, and the contract test holds it equal to their Pyro
programs. At a few dozen runs the cost is per call, so it is in NumPy, for one value at a time.
"""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from pyromf.core.data import Data
from pyromf.gp import structured
from pyromf.gp.correlations import profile
from pyromf.gp.process import Rows

Arrays = Mapping[str, np.ndarray]
LINEAR = "rho", "shift"  # the parameters that may have either sign


@lru_cache(maxsize=2)
def _geometry(points: bytes, width: int, parted: bool) -> tuple[np.ndarray, np.ndarray]:
    """The squared steps between runs, and the fixed terms. Outputs and warps share them."""
    u = np.frombuffer(points).reshape(-1, width)
    gaps = structured.steps(np.asfortranarray(u), np.asfortranarray(u)) ** 2
    return gaps, terms(u, u, gaps, parted)


def terms(a: np.ndarray, b: np.ndarray, gaps: np.ndarray, parted: bool) -> np.ndarray:
    """(terms, n, m): the covariances that only a scale multiplies: the trend's, then any parts."""
    return np.array([np.ones(gaps.shape[1:]), *(structured.parts(a, b, gaps) if parted else ())])


def mixing(rho: np.ndarray, without: int | None = None) -> np.ndarray:
    """(levels, levels): the weight of each delta in each level; or its slope by one rho."""
    weights = np.eye(len(rho) + 1)
    for link, factor in enumerate(rho):
        weights[link + 1] += (1.0 if link == without else factor) * weights[link]
    if without is not None:
        weights[: without + 1] = weights[:, without + 1 :] = 0.0
    return weights


class Marginal:
    """One output's runs, under a constant trend, and `Structured` or a Matern kernel."""

    def __init__(self, kernel: Any, data: Data) -> None:
        rows = Rows.of(data)
        self.parted, self.level, self.starts = kernel.sized, rows.channel.numpy(), rows.starts
        self.profile = structured.profile if self.parted else partial(profile, kernel.name)
        self.span, self.jitter = data.span.numpy(), rows.jitter
        self.u = structured.scaled(rows.x.numpy(), data.low.numpy(), self.span)
        self.residual = rows.y.numpy() - data.center.numpy()[self.level]
        known = data.noise.numpy()
        self.learned, self.known = np.isnan(known), np.nan_to_num(known) ** 2
        self.excess = 0.0 if rows.excess is None else (rows.excess.numpy() * self.learned) ** 2
        self._measure()

    def _measure(self) -> None:
        gaps, fixed = _geometry(self.u.tobytes(), len(self.span), self.parted)
        # A delta reaches only the runs of its own level and above.
        self.gaps, self.terms = (
            [each[:, start:, start:].reshape(len(each), -1) for start in self.starts]
            for each in (gaps, fixed)
        )

    def at(self, theta: Arrays) -> "Evaluation":
        """At one value of the model's parameters, by name."""
        if "shift" not in theta:
            return Evaluation(self, theta)
        moved, shifts = copy(self), np.vstack([theta["shift"], 0 * self.span])
        moved.u = self.u - (2 * shifts / self.span)[self.level]
        moved._measure()
        return Evaluation(moved, theta)


class Evaluation:
    """The log likelihood, as `value`; -inf where it cannot be computed.

    Attributes:
        rates: (levels, inputs): one over each squared lengthscale, in scaled inputs.
        variances: (levels, 1 + terms): of the stationary process, then of each of `terms`.
        mixing: (levels, levels): the weight of each delta in each level.
    """

    def __init__(self, runs: Marginal, theta: Arrays) -> None:
        count, levels = len(runs.residual), len(runs.starts)
        self.runs, self.rho = runs, theta.get("rho", np.empty(0))
        self.rates = (runs.span / 2 / theta["lengthscale"].reshape(levels, -1)) ** 2
        sizes = ["amplitude", "trend_scale", "part_amplitude"][: 2 + runs.parted]
        self.variances = np.concatenate([theta[k].reshape(levels, -1) for k in sizes], 1) ** 2
        self.mixing, self.noise = mixing(self.rho), theta["noise"].reshape(levels) ** 2
        self.weights, self._deltas = self.mixing[runs.level].T, []
        covariance, more_noise = self._besides(theta)
        for q, start in enumerate(runs.starts):
            value, slope = self._correlation(q)
            delta = (self.variances[q, 1:] @ runs.terms[q]).reshape(value.shape)
            delta += self.variances[q, 0] * value
            self._deltas.append([value, slope, delta])
            covariance[start:, start:] += self._weighted(delta, q)
        misfit = theta.get("misfit", 0.0) ** 2 * runs.excess
        self._noises = self.noise[runs.level] * runs.learned, misfit, more_noise
        noise, diagonal = sum(self._noises) + runs.known, covariance.reshape(-1)[:: count + 1]
        self._floored = noise < (floor := runs.jitter * diagonal)
        diagonal += np.maximum(noise, floor)
        self.factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        self.value = -np.inf
        if not failed and np.isfinite(self.factor.trace()):
            self.white = lapack.dtrtrs(self.factor, runs.residual, lower=True)[0]
            squares = self.white @ self.white + count * math.log(2 * math.pi)
            self.value = float(-squares / 2 - np.log(self.factor.diagonal()).sum())

    def _correlation(self, q: int) -> tuple[np.ndarray, Any]:
        """Of one delta's stationary process; and what `_of_rates` needs of its derivative."""
        runs = self.runs
        squared = (self.rates[q] @ runs.gaps[q]).reshape(len(runs.level) - runs.starts[q], -1)
        return runs.profile(squared)

    def _of_rates(self, q: int, inner: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With C -2 times that correlation's derivative by each rate: sum(inner * C), and C b."""
        slope, u = self._deltas[q][1], self.runs.u[self.runs.starts[q] :]
        pulled = slope * b
        spread = u * (u * pulled.sum(1)[:, None] - 2 * pulled @ u) + pulled @ (u * u)
        return self.runs.gaps[q] @ (inner * slope).ravel(), spread.T

    def _besides(self, theta: Arrays) -> tuple[np.ndarray, Any]:
        """What a model adds to the chain's covariance, and to each run's noise variance."""
        return np.zeros((len(self.runs.residual),) * 2), 0.0

    def _of_besides(self, by_covariance: np.ndarray, by_noise: np.ndarray, a: np.ndarray) -> Arrays:
        """For each parameter of `_besides`, rows of the gradient and then K_j a."""
        return {}

    def _weighted(self, matrix: np.ndarray, q: int) -> np.ndarray:
        if not len(self.rho):
            return matrix
        weight = self.weights[q, self.runs.starts[q] :]
        return matrix * weight * weight[:, None]

    @cached_property
    def whitener(self) -> np.ndarray:
        """The inverse of the covariance's Cholesky factor."""
        return lapack.dtrtri(self.factor, lower=True)[0]

    def log_loo(self) -> np.ndarray:
        """The log density of each run, given the others."""
        precision, a = (self.whitener**2).sum(0), self.whitener.T @ self.white
        return (np.log(precision / (2 * math.pi)) - a * a / precision) / 2

    def derivatives(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the average information, by `names`: the logs of all but `LINEAR`.

        With K the covariance, a = K^-1 y and K_j its derivative by entry j, they are
        (a' K_j a - trace(K^-1 K_j)) / 2 and (K_i a)' K^-1 (K_j a) / 2 (Gilmour, Thompson and
        Cullis, 1995). The second stands for the curvature, and costs little more than the first.
        """
        runs, whitener, levels = self.runs, self.whitener, len(self.runs.starts)
        a, width = whitener.T @ self.white, len(runs.span)
        by_covariance = (a[:, None] * a - whitener.T @ whitener) / 2
        by_noise = by_covariance.diagonal() * ~self._floored
        by_covariance.reshape(-1)[:: len(a) + 1] *= 1 + runs.jitter * self._floored
        # Columns: the gradient, then K_j a.
        own = np.zeros((levels, width + self.variances.shape[1] + 1, 1 + len(a)))
        links = np.zeros((levels - 1, 1 + len(a)))
        for q, start in enumerate(runs.starts):
            (value, _, delta), variances = self._deltas[q], self.variances[q]
            weight, by_delta = self.weights[q, start:], by_covariance[start:, start:]
            inner, b = self._weighted(by_delta, q), weight * a[start:]
            by_rates, spread = self._of_rates(q, inner, b)
            fixed = runs.terms[q].reshape(-1, len(b)) @ b
            images = np.concatenate([spread.ravel(), value @ b, fixed]).reshape(-1, len(b))
            sums = by_rates, [value.ravel() @ inner.ravel()]
            factors = np.concatenate([variances[0] * self.rates[q], 2 * variances])
            own[q, :-1, 0] = np.concatenate([*sums, runs.terms[q] @ inner.ravel()]) * factors
            own[q, :-1, 1 + start :] = images * factors[:, None] * weight
            own[q, -1] = self._of_noise(self._noises[0] * (runs.level == q), by_noise, a)
            for link in range(q, levels - 1):
                change = mixing(self.rho, link)[runs.level[start:], q]
                links[link, 0] += 2 * change @ (by_delta * delta) @ weight
                moved = delta @ (change * a[start:])
                links[link, 1 + start :] += change * (delta @ b) + weight * moved
        found = {
            "lengthscale": own[:, :width],
            "amplitude": own[:, width],
            "trend_scale": own[:, width + 1],
            "part_amplitude": own[:, width + 2 : -1],
            "noise": own[:, -1],
            "misfit": self._of_noise(self._noises[1], by_noise, a),
            "rho": links,
            **self._of_besides(by_covariance, by_noise, a),
        }
        if "shift" in names:
            found["shift"] = self._of_shift(by_covariance, a)
        table = np.concatenate([found[name].reshape(-1, 1 + len(a)) for name in names])
        white = table[:, 1:] @ whitener.T
        return table[:, 0], white @ white.T / 2

    def _of_shift(self, by_covariance: np.ndarray, a: np.ndarray) -> np.ndarray:
        """(sources, inputs, 1 + runs): the gradient by each shift, then K_j a."""
        runs, width = self.runs, len(self.runs.span)
        moves = structured.steps(runs.u, runs.u)
        by_first = np.zeros(moves.shape)  # the covariance's slope, by the first of its two points
        for q, start in enumerate(runs.starts):
            own, variances = moves[:, start:, start:], self.variances[q]
            slope = -variances[0] * self.rates[q][:, None, None] * self._deltas[q][1] * own
            if runs.parted:
                slope += structured.slopes(runs.u[start:], own, variances[2:])
            by_first[:, start:, start:] += self._weighted(slope, q)
        found = np.zeros((len(runs.starts) - 1, width, 1 + len(a)))
        for source, each in enumerate(found):
            rows = runs.level == source
            each[:, 0] = 2 * (by_first[:, rows] * by_covariance[rows]).sum((1, 2))
            each[:, 1:] = rows * (by_first @ a) + a[rows] @ by_first[:, rows]
        return found * (-2 / runs.span[:, None])

    def _of_noise(self, variance: Any, by_noise: np.ndarray, a: np.ndarray) -> np.ndarray:
        return 2 * np.concatenate([[(variance * by_noise).sum()], variance * a])
