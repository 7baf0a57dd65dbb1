"""The covariance that a search uses by default: a smooth process, a quadratic, and additive terms.

The functions here serve NumPy arrays and tensors alike, so the Pyro program and its fast path share
one formula. Points are (..., n, inputs), scaled so that the inputs' box is [-1, 1].
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.gp.kernels import Box, Kernel
from pyromf.gp.parameters import Parameter, SharedLogNormal, log_normal

PARTS = "slopes", "squares", "products", "waves", "ripples"
# The median of each part's std, over the output's, and the std of its log. All are vague, so that
# the runs can switch a part off.
_MEDIANS, _SPREADS = (0.2, 0.2, 0.2, 0.1, 0.03), (2.0, 2.0, 2.0, 1.5, 1.5)
_ADDITIVE = 0.5, 0.1  # the lengthscales of the waves and the ripples
_LENGTH = 0.35  # the median lengthscale, as a share of the box's diagonal
# The std of a log lengthscale grows from the first to the second, and is halfway at so many inputs.
# Among many inputs, most may not matter at all.
_LENGTH_SPREADS, _MANY_INPUTS = (1.35, 2.2), 13


class Structured(Kernel):
    """A smooth process with many scales, plus a quadratic, plus a function of each input by itself.

    The process is (1 + r^2 / 4)^-2, for r the distance in `lengthscale`s, and `amplitude` is its
    std. The other parts each have a `part_amplitude`: "slopes", "squares" and "products" are the
    quadratic's, so a bowl along the axes is learned from 2d + 1 runs; "waves" and "ripples" vary
    over a quarter and a twentieth of each input's range. The runs switch off what they do not need.

    Example:
        >>> import pyromf as mf
        >>> model = mf.GP(kernel=mf.kernels.Structured())
        >>> post = model.fit([-2, -1.5, -1, 0, 0.5, 1, 2], [4, 2.25, 1, 0, 0.25, 1, 4], seed=0)
        >>> post.predict([3.0]).mean.round(1)
        array([9.])
    """

    broadcasts = sized = True

    def declare(self, box: Box) -> Sequence[Parameter]:
        width = len(box.inputs)
        few, many = _LENGTH_SPREADS
        spread = few + (many - few) * width**2 / (width**2 + _MANY_INPUTS**2)
        lengths = SharedLogNormal((_LENGTH * math.sqrt(width) * box.span).log(), spread)
        reach, size = "distance over which the function changes", "std of each added part"
        return [
            Parameter("lengthscale", lengths, reach, "x", {"input": box.inputs}),
            Parameter("part_amplitude", log_normal(_MEDIANS, _SPREADS), size, "y", {"part": PARTS}),
        ]

    def __call__(self, a: Tensor, b: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        a, b = (scaled(x, theta["low"], theta["span"]) for x in (a, b))
        gaps = steps(a, b).square()
        rates = (theta["span"] / 2 / theta["lengthscale"]).square()
        shares = (theta["part_amplitude"] / theta["amplitude"][..., None]).square()
        added = weighted(shares, torch.stack(parts(a, b, gaps), -3))
        return profile(weighted(rates, gaps))[0] + added


def profile(squared: Any) -> tuple[Any, Any]:
    """The smooth process's correlation, and -2 times its derivative by the squared distance."""
    base = 1 / (1 + squared / 4)
    value = base * base
    return value, value * base


def weighted(weights: Tensor, matrices: Tensor) -> Tensor:
    """The sum of matrices (..., k, n, m) with weights (..., k)."""
    flat = matrices.flatten(-2)
    total = weights @ flat if flat.ndim == 2 else (weights[..., None, :] @ flat)[..., 0, :]
    return total.unflatten(-1, matrices.shape[-2:])


def scaled(x: Any, low: Any, span: Any) -> Any:
    return (x - low) * (2 / span) - 1


def steps(a: Any, b: Any) -> Any:
    """(..., inputs, n, m): a - b."""
    return a.swapaxes(-1, -2)[..., :, None] - b.swapaxes(-1, -2)[..., None, :]


def _factors(width: int) -> tuple[float, float, float]:
    """What gives the slopes, squares and products each a variance of about 1 over the box."""
    return 3 / width, 9 / width, 9 / width / max(width - 1, 1)


def _quadratic(dot: Any, squares: Any, width: int) -> list[Any]:
    first, second, crossed = _factors(width)
    return [first * dot, second * squares, crossed * (dot * dot - squares)]


def parts(a: Any, b: Any, gaps: Any) -> list[Any]:
    """The covariance (..., n, m) of each of `PARTS`. `gaps` is the square of `steps`."""
    width, other = a.shape[-1], b.swapaxes(-1, -2)
    additive = [(each**2 / width / (each**2 + gaps)).sum(-3) for each in _ADDITIVE]
    return _quadratic(a @ other, (a * a) @ (other * other), width) + additive


def axes(step: Any) -> Any:
    """Steps (rows, inputs) that each go along one input, as a 1 at that input."""
    return step / (step + (step == 0))


def gaps_along(a: Any, step: Any, b: Any) -> Any:
    """(..., n, m): a - b, in the input along which each point of a steps."""
    unit = axes(step)
    return (unit * a).sum(-1)[..., None] - unit @ b.swapaxes(-1, -2)


def part_derivatives(a: Any, b: Any, u: Any, v: Any = None) -> list[Any]:
    """Of `parts(a, b)`, by a step u (n, inputs) of each a; and then by any step v of each b."""
    width, other, gaps = a.shape[-1], b.swapaxes(-1, -2), gaps_along(a, u, b)
    dot, by_u, squared = a @ other, u @ other, gaps * gaps
    if v is None:
        linear, squares, crossed = by_u, (2 * a * u) @ (other * other), dot * by_u
        slopes = -2 / width * u.sum(-1)[:, None] * gaps
        additive = [slopes * (each / (each**2 + squared)) ** 2 for each in _ADDITIVE]
    else:
        linear, squares = u @ v.T + 0 * dot, (4 * a * u) @ (other * v.T)
        crossed = by_u * (a @ v.T) + dot * linear
        additive = [
            linear * (2 * each**2 / width) * (each**2 - 3 * squared) / _cube(each**2 + squared)
            for each in _ADDITIVE
        ]
    first, second, third = _factors(width)
    return [first * linear, second * squares, third * (2 * crossed - squares), *additive]


def _cube(value: Any) -> Any:
    return value * value * value


def variances(a: np.ndarray) -> np.ndarray:
    """(parts, n): the diagonal of `parts(a, a)`."""
    squares, ones = a * a, [np.ones(len(a))] * len(_ADDITIVE)
    return np.array(_quadratic(squares.sum(1), (squares * squares).sum(1), a.shape[1]) + ones)


def slopes(a: np.ndarray, moves: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(inputs, n, n): of a weighted sum of `parts(a, a)`, by its first point.

    `moves` is `steps(a, a)`.
    """
    width, own, other = a.shape[1], a.T[:, :, None], a.T[:, None, :]
    first, second, crossed = weights[:3] * _factors(width)
    quadratic = other * (first + 2 * crossed * (a @ a.T) + 2 * (second - crossed) * own * other)
    additive = sum(
        weight * each**2 / width / np.square(each**2 + moves * moves)
        for weight, each in zip(weights[3:], _ADDITIVE, strict=True)
    )
    return quadratic - 2 * additive * moves


def gradient(
    a: np.ndarray, b: np.ndarray, moves: np.ndarray, by_parts: np.ndarray, by_variances: np.ndarray
) -> np.ndarray:
    """(n, inputs): by a, of a function with these gradients by `parts(a, b)` and `variances(a)`.

    `moves` is `steps(a, b)`.
    """
    width, squares, gaps = a.shape[1], a * a, moves * moves
    first, second, crossed = _factors(width)

    def back(by: np.ndarray, dot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return first * by[0] + 2 * crossed * dot * by[2], second * by[1] - crossed * by[2]

    by_dot, by_squares = back(by_parts, a @ b.T)
    own_dot, own_squares = back(by_variances[..., None], squares.sum(1, keepdims=True))
    by_gaps = sum(
        by * (each**2 / width) / np.square(each**2 + gaps)
        for by, each in zip(by_parts[-len(_ADDITIVE) :], _ADDITIVE, strict=True)
    )
    even = by_squares @ (b * b) + own_dot + 2 * squares * own_squares
    return by_dot @ b + 2 * (a * even - np.einsum("inm,inm->ni", by_gaps, moves))
