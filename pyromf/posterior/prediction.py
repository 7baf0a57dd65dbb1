"""A prediction at given points, as NumPy arrays."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyromf.core.arrays import matrix
from pyromf.core.columns import by_input
from pyromf.core.data import Data
from pyromf.core.errors import InputError, check_level
from pyromf.core.float64 import ordinary_tensors
from pyromf.posterior.observed import Observed

Chunks = Callable[[], Iterator[tuple[slice, Observed]]]


class Prediction:
    """The predictive distribution at each point. Arrays are (n,), or (n, outputs) for several.

    Attributes:
        mean, std: Of the noise-free function, over the whole posterior.
        noise_std: The observation noise, apart from that.
    """

    def __init__(self, chunks: Chunks, shape: tuple[int, int], layout: Sequence[int] = ()) -> None:
        # `shape` is that of the chunks together, and `layout` that of the arrays, if it differs.
        # Components are rebuilt when needed, so that memory does not grow with their number.
        self._chunks, self._shape, self._layout = chunks, shape, layout
        self.mean, self.std, self.noise_std = self._gather(3, lambda _, part: part.moments())

    def _gather(
        self, count: int, fields: Callable[[slice, Observed], tuple[Tensor, ...]]
    ) -> np.ndarray:
        result = torch.empty((count, *self._shape), dtype=torch.float64)
        with torch.no_grad():
            for rows, part in self._chunks():
                result[:, rows] = torch.stack(fields(rows, part))
        return (result.view(count, *self._layout) if self._layout else result.squeeze(-1)).numpy()

    @cached_property
    def median(self) -> np.ndarray:
        """Of the noise-free function. For a skewed output it is the more typical value."""
        return self._gather(1, lambda _, part: (part.quantile(0.5, False),))[0]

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
        level = check_level(level)
        ends = (1 - level) / 2, (1 + level) / 2
        lower, upper = self._gather(2, lambda _, part: tuple(part.quantile(q, noise) for q in ends))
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
        return self._gather(1, lambda rows, part: (part.log_prob(values[rows]),))[0]

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=8):
            return f"{type(self).__name__}(mean={self.mean}, std={self.std})"


class Gradient(NamedTuple):
    """How a prediction changes with each input: (n, inputs), or (n, outputs, inputs) for several.

    Attributes:
        mean, std: The gradients of the prediction's `mean` and `std`. Along a choice, NaN.
    """

    mean: np.ndarray
    std: np.ndarray


def gradient(x: Tensor, data: Data, chunks: Callable[[Tensor], Iterator[Any]]) -> Gradient:
    """By automatic differentiation. No point's prediction depends on another point."""
    with ordinary_tensors(), torch.enable_grad():
        result = x.new_zeros((2, len(x), len(data.outputs), x.shape[1]))
        for rows, part in chunks(x := x.clone().requires_grad_()):
            totals = torch.stack(part.moments()[:2]).sum(1)
            for moment, output in np.ndindex(totals.shape) if totals.requires_grad else ():
                (slope,) = torch.autograd.grad(totals[moment, output], x, retain_graph=True)
                result[moment, rows, output] = slope[rows]
    slopes = result.squeeze(2).numpy()
    if data.space and data.own_values:
        return Gradient(*(by_input(each, x.detach().numpy(), data.space) for each in slopes))
    return Gradient(*slopes)
