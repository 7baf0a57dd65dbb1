"""The quick surrogate's prior for one output: its parameters, and its covariance.

Fidelities are chained as in `AR1`: f_t = rho_t f_(t-1) + delta_t. Each delta is the sum of

- a stationary process, with a lengthscale for each input;
- a quadratic, whose weights are integrated out. Its slopes, squares and products have a scale each,
  so a bowl along the axes is learned from 2d + 1 runs;
- a function of each input by itself, at a long and a short lengthscale.

A run's noise has a part in proportion to how far its value is from those that matter. So the walls
of a valley shape the quadratic without having to be fitted as closely as its floor.

Inputs are scaled to about [-1, 1], and outputs to a std of 1. Nothing here imports torch, and the
formulas serve arrays and tensors alike.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

CONSTANT = 4.0  # the prior variance of each delta's mean
JITTER = 1e-12  # of a run's prior variance: an exact quadratic is resolved to six digits
TERMS = 5  # beside the stationary one
_ADDITIVE_LENGTHS = 0.5, 0.1

# The median, and the std of the log, of each term's std: the stationary term, slopes, squares,
# products, and the long and short additive terms. All are vague, so that runs can switch one off.
_SCALES = (1.0, 1.5), (0.2, 2.0), (0.2, 2.0), (0.2, 2.0), (0.1, 1.5), (0.03, 1.5)
_DISCREPANCY, _DISCREPANCY_SPREAD = 0.2, 2.0  # a later delta is expected to be smaller, as in AR1
_TILT = 0.5  # but not its slopes: a tilt is the commonest fault of a source, and moves its optimum
_NOISE, _RELATIVE_NOISE = (1e-3, 2.5), (0.05, 2.0)
_LENGTH = 0.7  # the median lengthscale, over the root of the number of inputs; twice that later
_SHARED_SPREAD, _OWN_SPREAD = 1.0, 1.0  # of the log lengthscales
_FEW_INPUTS, _MANY_SPREAD = 10, 1.5  # with more inputs, most may not matter at all
_RHO = 0.8, 0.7  # mean and std: a source has been brought to the target's units beforehand


class Parameters(NamedTuple):
    """Views of a vector (..., size) of parameters. All but `rho` are logarithms."""

    lengthscale: np.ndarray  # (..., levels, inputs)
    scale: np.ndarray  # (..., levels, 1 + TERMS)
    noise: np.ndarray  # (..., levels)
    relative: np.ndarray  # (...)
    rho: np.ndarray  # (..., levels - 1)


@dataclass(frozen=True)
class Layout:
    """Where each parameter is in the vector: level after level, then those that they share."""

    inputs: int
    levels: int

    @property
    def each(self) -> int:
        return self.inputs + TERMS + 2

    def split(self, theta: np.ndarray) -> Parameters:
        end, width = self.levels * self.each, self.inputs
        own = theta[..., :end].reshape(*theta.shape[:-1], self.levels, self.each)
        shared = theta[..., end], theta[..., end + 1 :]
        return Parameters(own[..., :width], own[..., width:-1], own[..., -1], *shared)


@cache
def prior(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The mean and precision of the vector of parameters, which is normal."""
    width, means, blocks = layout.inputs, [], []
    shared, own = (_SHARED_SPREAD, _OWN_SPREAD) if width <= _FEW_INPUTS else (_MANY_SPREAD,) * 2
    for level in range(layout.levels):
        medians, spreads = np.array([*_SCALES, _NOISE]).T
        if level:
            medians[:-1] *= _DISCREPANCY
            medians[1], spreads[0] = _TILT, _DISCREPANCY_SPREAD
        means += [
            np.full(width, math.log(_LENGTH * width**0.5 * (2 if level else 1))),
            np.log(medians),
        ]
        blocks += [shared**2 + own**2 * np.eye(width), np.diag(spreads**2)]
    links = layout.levels - 1
    means.append(np.array([math.log(_RELATIVE_NOISE[0]), *[_RHO[0]] * links]))
    blocks.append(np.diag([_RELATIVE_NOISE[1] ** 2, *[_RHO[1] ** 2] * links]))
    return np.concatenate(means), np.linalg.inv(block_diag(*blocks))


def stationary(squared: Any) -> tuple[Any, Any]:
    """A rational quadratic correlation, and -2 times its derivative by the squared distance.

    It is as smooth as a squared exponential, which suits a polynomial, but has many scales.
    """
    base = 1 / (1 + squared / 4)
    value = base * base
    return value, value * base


def terms(products: Any, gaps: Any) -> list[Any]:
    """The other terms' covariances, from each input's u u' and (u - u')^2 on the first axis."""
    width, dot, squares = len(products), products.sum(0), (products * products).sum(0)
    quadratic = [dot * (3 / width), squares * (9 / width)]
    quadratic.append((dot * dot - squares) * (9 / width / max(width - 1, 1)))
    return quadratic + [(each**2 / width / (each**2 + gaps)).sum(0) for each in _ADDITIVE_LENGTHS]


def slopes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(terms, inputs, ...): the derivatives of `terms` by each input of the first point."""
    width, products, steps = len(a), a * b, a - b
    found, gaps = np.empty((TERMS, *products.shape)), steps * steps
    found[0], found[1] = b * (3 / width), products * b * (18 / width)
    found[2] = (products.sum(0) - products) * b * (18 / width / max(width - 1, 1))
    for row, each in enumerate(_ADDITIVE_LENGTHS, 3):
        found[row] = steps * (-2 * each**2 / width) / (each**2 + gaps) ** 2
    return found


def mixing(rho: np.ndarray, without: int | None = None) -> np.ndarray:
    """(..., levels, levels): the weight of each delta in each level; or its slope by one rho."""
    count = rho.shape[-1] + 1
    weights = np.tile(np.eye(count), (*rho.shape[:-1], 1, 1))
    for link in range(count - 1):
        factor = 1.0 if link == without else rho[..., link, None]
        weights[..., link + 1, :] += factor * weights[..., link, :]
    if without is not None:
        weights[..., : without + 1, :] = weights[..., without + 1 :] = 0.0
    return weights
