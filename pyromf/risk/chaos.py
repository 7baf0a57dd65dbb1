"""Sparse polynomial chaos by hybrid least-angle regression (Blatman and Sudret, 2011)."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pyromf.core.arrays import matrix, points
from pyromf.core.errors import InputError, whole
from pyromf.risk import measures
from pyromf.risk.variables import Variables

_MOST_DEGREE = 14
_MOST_TERMS = 4000
_EXACT = 1e-22  # a relative squared error that is mere rounding


@dataclass(frozen=True, eq=False)
class Expansion:
    """A weighted sum of orthonormal polynomials in random inputs. Call it like the function.

    Attributes:
        degrees: (terms, variables), each kept term's degree in each input. The first is constant.
        coefficients: (terms,).
        error: The corrected leave-one-out squared error, as a share of the runs' variance.
    """

    degrees: np.ndarray = field(repr=False)
    coefficients: np.ndarray
    error: float
    _variables: Variables = field(repr=False)

    def __call__(self, u: Any) -> np.ndarray:
        return self._at(_standard(self._variables, u))

    def _at(self, standard: np.ndarray) -> np.ndarray:
        parts = np.array_split(standard, 1 + len(standard) * len(self.degrees) // 2_000_000)
        bases = (_basis(self._variables, part, self.degrees) for part in parts)
        return np.concatenate([basis @ self.coefficients for basis in bases])

    @cached_property
    def samples(self) -> np.ndarray:
        """The expansion at 65,536 fixed, evenly spread draws of its inputs."""
        return self._at(self._variables.virtual)

    @property
    def _orthonormal(self) -> bool:
        return not any(each.discrete for each in self._variables.each)

    @property
    def mean(self) -> float:
        return float(self.coefficients[0] if self._orthonormal else self.samples.mean())

    @property
    def variance(self) -> float:
        rest = self.coefficients[1:]
        return float(rest @ rest if self._orthonormal else self.samples.var())

    @property
    def std(self) -> float:
        return math.sqrt(self.variance)

    def quantile(self, level: float) -> float:
        return float(measures.quantile(self.samples, level))

    def superquantile(self, level: float) -> float:
        """The mean of the largest share `1 - level` of outcomes."""
        return float(measures.superquantile(self.samples, level))


def expand(u: Any, y: Any, distributions: Any, *, degree: int | None = None) -> Expansion:
    """Fit an expansion to runs that have been made.

    Args:
        u, y: The inputs (n, variables) and the output (n,) of each run.
        distributions: Of the independent inputs, from `scipy.stats`: one, a list or a dict.
        degree: The highest total degree to try. By default it rises while that helps.
    """
    variables = Variables(distributions)
    standard, values = _standard(variables, u), matrix(y, "y")
    if values.shape != (len(standard), 1) or np.isnan(values).any():
        raise InputError(f"y has the shape {np.shape(y)}. Give one number for each row of u.")
    return fit(variables, standard, values[:, 0], degree)


def propagate(
    function: Callable[[np.ndarray], Any],
    distributions: Any,
    samples: int,
    *,
    degree: int | None = None,
    seed: int | None = 0,
) -> Expansion:
    """Run `function`, which takes a 1-D array, `samples` times, and fit its expansion."""
    variables = Variables(distributions)
    check_size(whole("samples", samples, 0), len(variables), degree)
    u = variables.design(samples, seed)
    return expand(u, [function(row.copy()) for row in u], distributions, degree=degree)


def check_size(samples: int, width: int, degree: int | None = None) -> None:
    """The least sample fits a slope in each input, or each power of one, with a run to spare."""
    top = 1 if degree is None else whole("degree", degree)
    if samples < (needed := max(width, top) + 2):
        raise InputError(
            f"{samples} samples are too few for an expansion of degree {top} in {width} uncertain "
            f"parameters: at least {needed} are needed."
        )
    if degree is not None and math.comb(width + top, top) > 10 * _MOST_TERMS:
        raise InputError(f"degree {top} in {width} parameters has too many terms. Lower it.")


def fit(
    variables: Variables, standard: np.ndarray, y: np.ndarray, degree: int | None = None
) -> Expansion:
    """The expansion with the least leave-one-out error, over degrees and along each LARS path."""
    width = len(variables)
    check_size(len(y), width, degree)
    best = Expansion(np.zeros((1, width), int), y[:1].copy(), 0.0, variables)
    if np.ptp(y) <= 1e-14 * abs(y[0]):
        return best
    center, scale = y.mean(), y.std()
    target, least, stalled = (y - center) / scale, math.inf, 0
    for top in range(1, (degree or min(_MOST_DEGREE, len(y) - 2)) + 1):
        # An odd or even function gains only at every other degree, so one stall proves nothing.
        large = top > 1 and math.comb(width + top, top) > _MOST_TERMS
        if least < _EXACT or (degree is None and (stalled == 3 or large)):
            break
        degrees = _total_degree(width, top)
        kept, weights, error = _sparse(_basis(variables, standard, degrees), target)
        stalled += 1
        if error < least:
            weights = scale * weights + center * (kept == 0)
            best, least, stalled = Expansion(degrees[kept], weights, error, variables), error, 0
    return best


def _sparse(basis: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """LARS ranks the terms, and least squares refits each prefix. The best terms and weights."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path

    count = len(y)
    centred = basis[:, 1:] - basis[:, 1:].mean(0)
    norms = np.linalg.norm(centred, axis=0).clip(min=1e-9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # of collinear terms, which it drops
        # LARS stops at a fixed size of residual: magnify y, so that small terms are reached too.
        ranked = lars_path(centred / norms, 1e6 * y, max_iter=2 * count, return_path=False)[1]
    order = np.array([0, *(np.array(ranked, int) + 1)])
    order = np.concatenate([order, np.setdiff1d(np.arange(basis.shape[1]), order)])[: count - 1]
    q, r = np.linalg.qr(basis[:, order])
    size = int(np.argmin([*(np.abs(r.diagonal()) > 1e-9 * math.sqrt(count)), False]))
    q, inverse = q[:, :size], solve_triangular(r[:size, :size], np.eye(size))
    projection = q.T @ y
    residuals, leverages = y[:, None] - (q * projection).cumsum(1), (q**2).cumsum(1)
    errors = ((residuals / (1 - leverages).clip(min=1e-12)) ** 2).mean(0)
    # Chapelle, Vapnik and Bengio (2002): leave-one-out flatters a fit with many terms.
    errors *= count / (count - np.arange(1, size + 1)) * (1 + (inverse**2).sum(0).cumsum())
    best = int(errors.clip(min=_EXACT).argmin()) + 1
    weights = inverse[:best, :best] @ projection[:best]
    needed = (np.abs(weights) > 1e-12) | (order[:best] == 0)
    return order[:best][needed], weights[needed], float(errors[best - 1])


def _total_degree(width: int, degree: int) -> np.ndarray:
    """(terms, width): each input's degree in every term, from the constant up."""
    terms = (combinations_with_replacement(range(width), total) for total in range(degree + 1))
    return np.array([np.bincount(np.array(t, int), minlength=width) for g in terms for t in g])


def _basis(variables: Variables, standard: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    basis = np.ones((len(degrees), len(standard)))
    for variable, column, orders in zip(variables.each, standard.T, degrees.T, strict=True):
        if orders.any():
            basis *= variable.polynomials(column, orders.max())[orders]
    return basis.T


def _standard(variables: Variables, u: Any) -> np.ndarray:
    return variables.standard(
        points(u, len(variables), variables.names if variables.named else None)
    )
