"""The fast path of `Richardson` over a design space: one process, plus an error that shrinks."""

from typing import Any

import numpy as np

from pyromf.core.data import Data
from pyromf.gp.correlations import profile
from pyromf.gp.marginal import Arrays, Evaluation, Marginal


class Discretised(Marginal):
    """One output's runs. The limit has the kernel, so its predictions are those of a `GP`.

    Args:
        designs: The runs, without their sizes.
        sizes: (runs,): each one's.
        coarsest: The size at which the error has its nominal std.
    """

    def __init__(self, kernel: Any, designs: Data, sizes: np.ndarray, coarsest: float) -> None:
        super().__init__(kernel, designs)
        self.log_shares = np.log((sizes / coarsest).clip(min=1e-100))
        self.size_gaps = (sizes[:, None] - sizes) ** 2

    def at(self, theta: Arrays) -> Evaluation:
        return _WithError(self, theta)


class _WithError(Evaluation):
    runs: Discretised

    def _besides(self, theta: Arrays) -> tuple[np.ndarray, Any]:
        runs, shape = self.runs, self.runs.size_gaps.shape
        self._log_weights = theta["order"] * runs.log_shares
        self._rates = (runs.span / 2 / theta["error_lengthscale"]) ** 2
        steps, weights = runs.size_gaps / theta["size_lengthscale"] ** 2, np.exp(self._log_weights)
        across, across_slope = profile("matern52", (self._rates @ runs.gaps[0]).reshape(shape))
        along, along_slope = profile("matern32", steps)
        variances = theta["error"] ** 2 * np.outer(weights, weights)
        self._error = variances * across * along
        self._slopes = variances * along * across_slope, variances * across * along_slope * steps
        self._scatter = (theta["scatter"] * weights) ** 2 * runs.learned
        return self._error.copy(), self._scatter

    def _of_besides(self, by_covariance: np.ndarray, by_noise: np.ndarray, a: np.ndarray) -> Arrays:
        def of(changes: np.ndarray) -> np.ndarray:
            changes = changes.reshape(-1, *by_covariance.shape)
            return np.c_[changes.reshape(len(changes), -1) @ by_covariance.ravel(), changes @ a]

        logs, (across, along) = self._log_weights, self._slopes
        order = of(self._error * (logs[:, None] + logs))
        return {
            "order": order + self._of_noise(self._scatter * logs, by_noise, a),
            "error": of(2 * self._error),
            "size_lengthscale": of(along),
            "error_lengthscale": self._rates[:, None] * of(self.runs.gaps[0] * across.ravel()),
            "scatter": self._of_noise(self._scatter, by_noise, a),
        }
