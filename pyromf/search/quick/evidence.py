"""The posterior mode of the quick surrogate's parameters.

A search fits several forms of each output at every run, so this is NumPy with its derivatives
written out. Newton steps use the average information (Gilmour, Thompson and Cullis, 1995), which
costs little more than the gradient, and reaches the mode from the last one in a few steps.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pyromf.core.errors import FitError
from pyromf.search.quick import process
from pyromf.search.quick.process import Layout

_COLD_STEPS, _WARM_STEPS = 25, 6
_TOLERANCE = 0.1  # twice the log density that one more step would gain
_SHORTER = 1.0, 0.35, 0.12  # shares of a Newton step, tried in turn


class Design:
    """The runs' scaled inputs (n, inputs) and levels (n,), which rise from 0 with none left out."""

    def __init__(self, u: np.ndarray, level: np.ndarray) -> None:
        self.level, self.layout = level, Layout(u.shape[1], int(level[-1]) + 1)
        self.starts = np.searchsorted(level, range(self.layout.levels))
        columns = np.ascontiguousarray(u.T)
        gaps = (columns[:, :, None] - columns[:, None]) ** 2
        terms = np.array(process.terms(columns[:, :, None] * columns[:, None], gaps))
        # A delta reaches only the runs of its own level and above.
        self.gaps = [np.ascontiguousarray(gaps[:, s:, s:]) for s in self.starts]
        self.terms = [np.ascontiguousarray(terms[:, s:, s:]) for s in self.starts]


class Density:
    """The log posterior density at `theta`, up to a constant; -inf if it cannot be computed.

    Args:
        z: (n,): the runs' standardised values.
        excess: (n,): how far each is from the values that matter, which scales its noise.
    """

    def __init__(
        self, design: Design, z: np.ndarray, excess: np.ndarray, theta: np.ndarray
    ) -> None:
        self.design, self.z, self.excess, self.theta = design, z, excess, theta
        self.p = p = design.layout.split(theta)
        self.rates, self.variances = np.exp(-2 * p.lengthscale), np.exp(2 * p.scale)
        self.weights = process.mixing(p.rho)[design.level].T if len(p.rho) else None
        self.parts, covariance = [], np.zeros((len(z), len(z)))
        for q, start in enumerate(design.starts):
            size, variances = len(z) - start, self.variances[q]
            squared = self.rates[q] @ design.gaps[q].reshape(-1, size * size)
            value, slope = process.stationary(squared)
            delta = variances[1:] @ design.terms[q].reshape(-1, size * size)
            delta += variances[0] * value + process.CONSTANT
            self.parts.append([each.reshape(size, size) for each in (value, slope, delta)])
            covariance[start:, start:] += self._weighted(self.parts[q][2], q)
        self.noises = np.exp(2 * p.noise)[design.level], np.exp(2 * p.relative) * excess**2
        diagonal = covariance.reshape(-1)[:: len(z) + 1]
        diagonal += process.JITTER * diagonal + self.noises[0] + self.noises[1]
        self.factor, failed = lapack.dpotrf(covariance.T, lower=True, overwrite_a=True)
        self.value = -np.inf
        if not failed and np.isfinite(self.factor.trace()):
            white = lapack.dtrtrs(self.factor, z, lower=True)[0]
            self.each = -white * white / 2 - np.log(self.factor.diagonal())  # given those before
            mean, precision = process.prior(design.layout)
            self.pull = precision @ (mean - theta)
            self.value = float(self.each.sum() + self.pull @ (theta - mean) / 2)

    def at(self, theta: np.ndarray) -> "Density":
        return Density(self.design, self.z, self.excess, theta)

    def _weighted(self, matrix: np.ndarray, q: int) -> np.ndarray:
        if self.weights is None:
            return matrix
        weight = self.weights[q, self.design.starts[q] :]
        return matrix * weight * weight[:, None]

    @cached_property
    def whitener(self) -> np.ndarray:
        """The inverse of the covariance's Cholesky factor."""
        return lapack.dtrtri(self.factor, lower=True)[0]

    @cached_property
    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the average information plus the prior's precision.

        With K the covariance, a = K^-1 z and K_j its derivative by parameter j, the gradient is
        (a' K_j a - trace(K^-1 K_j)) / 2, and the information is (K_i a)' K^-1 (K_j a) / 2.
        """
        design, layout, whitener = self.design, self.design.layout, self.whitener
        precision, a = whitener.T @ whitener, whitener.T @ (whitener @ self.z)
        images, traces = np.zeros((len(self.theta), len(a))), np.zeros(len(self.theta))
        shared = layout.levels * layout.each
        for q, start in enumerate(design.starts):
            (value, slope, delta), variances = self.parts[q], self.variances[q]
            weight = 1.0 if self.weights is None else self.weights[q, start:]
            inner, b = self._weighted(precision[start:, start:], q).ravel(), weight * a[start:]
            stacks = design.gaps[q] * slope, value[None], design.terms[q]
            factors = np.concatenate([variances[0] * self.rates[q], 2 * variances])
            own = slice(q * layout.each, (q + 1) * layout.each - 1)
            images[own, start:] = (
                np.concatenate([s @ b for s in stacks]) * factors[:, None] * weight
            )
            traces[own] = np.concatenate([s.reshape(len(s), -1) @ inner for s in stacks]) * factors
            noise = 2 * self.noises[0] * (design.level == q)
            images[own.stop], traces[own.stop] = noise * a, noise @ precision.diagonal()
            for link in range(q, layout.levels - 1):
                change, row = (
                    process.mixing(self.p.rho, link)[design.level[start:], q],
                    shared + 1 + link,
                )
                images[row, start:] += change * (delta @ b) + weight * (
                    delta @ (change * a[start:])
                )
                traces[row] += 2 * change @ (precision[start:, start:] * delta) @ weight
        images[shared], traces[shared] = (
            2 * self.noises[1] * a,
            2 * self.noises[1] @ precision.diagonal(),
        )
        white = images @ whitener.T
        return (images @ a - traces) / 2 + self.pull, white @ white.T / 2 + process.prior(layout)[1]

    def target_evidence(self) -> float:
        """The log density of the last level's runs given the others, and of its own parameters."""
        layout, (mean, precision) = self.design.layout, process.prior(self.design.layout)
        own = slice((layout.levels - 1) * layout.each, None)
        gap = (self.theta - mean)[own]
        return float(
            self.each[self.design.starts[-1] :].sum() - gap @ precision[own, own] @ gap / 2
        )

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and std of the noise-free function at each run."""
        noise, whitener = self.noises[0] + self.noises[1], self.whitener
        variance = noise - noise**2 * (whitener**2).sum(0)
        return self.z - noise * (whitener.T @ (whitener @ self.z)), np.sqrt(variance.clip(min=0))


@np.errstate(over="ignore", invalid="ignore")
def fit(
    design: Design,
    z: np.ndarray,
    excess: np.ndarray,
    start: np.ndarray | None = None,
    warm: bool = False,
) -> Density:
    """The density at its mode, from `start` or the prior's mode. A `warm` start takes few steps."""
    origin = process.prior(design.layout)[0]
    now = Density(design, z, excess, origin if start is None else start)
    if now.value == -np.inf and (now := now.at(origin)).value == -np.inf:
        raise FitError("The runs' covariance is not finite. Check the outputs for extreme values.")
    for _ in range(_WARM_STEPS if warm else _COLD_STEPS):
        gradient, information = now.derivatives
        # The information vanishes for a term that is far too large, so a steep slope damps itself.
        damping = np.abs(gradient) / 2 + 1e-9 * information.diagonal()
        _, step, failed = lapack.dposv(information + np.diag(damping), gradient)
        if failed or not step @ gradient > _TOLERANCE:
            break
        tried = (now.at(now.theta + share * step) for share in _SHORTER)
        if (better := next((each for each in tried if each.value > now.value), None)) is None:
            break
        now = better
    return now
