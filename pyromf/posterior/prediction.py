"""A prediction at given points, as NumPy arrays."""

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.arrays import matrix
from pyromf.core.errors import InputError
from pyromf.posterior.mixture import Mixture

Chunks = Callable[[], Iterator[tuple[slice, Mixture]]]


class Prediction:
    """The predictive distribution at each point. Arrays are (n,), or (n, outputs) for several.

    Attributes:
        mean, std: Of the noise-free function, over the whole posterior.
        noise_std: The observation noise, apart from that.
    """

    def __init__(self, chunks: Chunks, shape: tuple[int, int]) -> None:
        # Components are rebuilt when needed, so that memory does not grow with their number.
        self._chunks, self._shape = chunks, shape
        self.mean, self.std, self.noise_std = self._gather(
            3, lambda _, mixture: (mixture.mean, mixture.std, mixture.noise.sqrt())
        )

    def _gather(
        self, count: int, fields: Callable[[slice, Mixture], tuple[Tensor, ...]]
    ) -> np.ndarray:
        result = torch.empty((count, *self._shape), dtype=torch.float64)
        with torch.no_grad():
            for rows, mixture in self._chunks():
                result[:, rows] = torch.stack(fields(rows, mixture))
        return result.squeeze(-1).numpy()

    def interval(
        self, level: float = 0.95, *, noise: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The central interval, from the quantiles of the whole mixture.

        Args:
            level: The probability that it holds.
            noise: Whether it is for a new run, as opposed to the noise-free function.

        Returns:
            The lower and the upper ends, each shaped like `mean`.

        Raises:
            InputError: If `level` is not between 0 and 1.
        """
        if not (isinstance(level, Real) and 0 < level < 1):
            raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")

        def ends(_: slice, mixture: Mixture) -> tuple[Tensor, ...]:
            mixture = mixture.noisy() if noise else mixture
            return mixture.quantile((1 - level) / 2), mixture.quantile((1 + level) / 2)

        lower, upper = self._gather(2, ends)
        return lower, upper

    def log_prob(self, y: Any) -> np.ndarray:
        """Score observations under the prediction, noise included.

        Args:
            y: A value for each point and output.

        Returns:
            The log density of each.

        Raises:
            InputError: If y is not shaped like `mean`.
        """
        values = torch.as_tensor(matrix(y, "y"))
        if values.shape != self._shape:
            raise InputError(f"y has the shape {np.shape(y)}. Give it the shape {self.mean.shape}.")
        return self._gather(1, lambda rows, mixture: (mixture.noisy().log_prob(values[rows]),))[0]

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=8):
            return f"Prediction(mean={self.mean}, std={self.std})"
