"""Independent random inputs, each with the polynomials that are orthonormal for it."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy import special

from pyromf.core import designs
from pyromf.core.errors import InputError, whole

_DRAWS = 2**16  # a power of two for Sobol, with 65 draws beyond the 0.999 quantile
_EDGE = 1e-16  # keeps probabilities off 0 and 1, where a quantile may be infinite


class Variable:
    """One `scipy.stats` distribution, mapped by its distribution function to a standard one.

    That is the uniform (Legendre) if its range is bounded, and else the normal (Hermite).
    """

    def __init__(self, name: str, distribution: Any) -> None:
        self.name, self.distribution = name, distribution
        try:
            # SciPy's newer distributions name these two differently.
            self.ppf = getattr(distribution, "ppf", None) or distribution.icdf
            self.sf = getattr(distribution, "sf", None) or distribution.ccdf
            self.low, self.high = map(float, distribution.support())
            self.quantiles = np.asarray(self.ppf(np.array([0.01, 0.25, 0.5, 0.75, 0.99])), float)
            valid = np.isfinite(self.quantiles).all() and self.low < self.high
        except (AttributeError, TypeError, ValueError):
            valid = False
        if not valid:
            raise InputError(
                f"The distribution of {name} is {distribution!r}. Give one of scipy.stats for a "
                "single number, with valid parameters, such as scipy.stats.norm(0, 1)."
            )
        self.bounded = math.isfinite(self.high - self.low)
        self.discrete = hasattr(distribution, "pmf") and distribution.pmf(self.quantiles[2]) > 0

    def standard(self, values: np.ndarray) -> np.ndarray:
        if (outside := (values < self.low) | (values > self.high)).any():
            raise InputError(
                f"{self.name} is {values[outside][0]:g} in row {outside.argmax()}, outside its "
                f"distribution's range [{self.low:g}, {self.high:g}]. Check the columns' order."
            )
        half = self.distribution.pmf(values) / 2 if self.discrete else 0.0
        below, above = self.distribution.cdf(values) - half, self.sf(values) + half
        if self.bounded:
            return below - above
        return np.sign(above - below) * special.ndtri(np.minimum(below, above).clip(min=1e-300))

    def strata(self, count: int) -> np.ndarray:
        """The mean of the standard variable in each of `count` equally likely strata."""
        middles = (np.arange(count) + 0.5) / count
        if self.discrete:
            return self.standard(self.ppf(middles))
        if self.bounded:
            return 2 * middles - 1
        edges = special.ndtri(np.arange(count + 1) / count)
        return -count * np.diff(np.exp(-(edges**2) / 2)) / math.sqrt(2 * math.pi)

    def polynomials(self, standard: np.ndarray, degree: int) -> np.ndarray:
        """(degree + 1, n): the orthonormal polynomials at standard values."""
        orders = np.arange(degree + 1)
        if self.bounded:
            return (legendre.legvander(standard, degree) * np.sqrt(2 * orders + 1)).T
        return (hermite_e.hermevander(standard, degree) / np.sqrt(special.factorial(orders))).T


class Variables:
    """The distributions that a user gave: one, a list of them, or a dict by name."""

    def __init__(self, distributions: Any) -> None:
        self.named = isinstance(distributions, Mapping)
        if not self.named:
            given = distributions if isinstance(distributions, list | tuple) else [distributions]
            distributions = {f"u{i}": each for i, each in enumerate(given)}
        if not distributions:
            raise InputError("Give at least one distribution, such as scipy.stats.norm(0, 1).")
        self.names = list(distributions)
        self.each = [Variable(name, each) for name, each in distributions.items()]

    def __len__(self) -> int:
        return len(self.each)

    def at(self, unit: np.ndarray) -> np.ndarray:
        """The values (n, variables) at probabilities."""
        columns = zip(self.each, unit.clip(_EDGE, 1 - _EDGE).T, strict=True)
        return np.column_stack([each.ppf(column) for each, column in columns]).astype(float)

    def standard(self, values: np.ndarray) -> np.ndarray:
        columns = zip(self.each, values.T, strict=True)
        return np.column_stack([each.standard(column) for each, column in columns])

    def design(self, count: int, seed: int | None) -> np.ndarray:
        """A Latin hypercube, at the middles of equally likely strata."""
        return self.at((_ranks(designs.latin_hypercube(count, len(self), seed=seed)) + 0.5) / count)

    @cached_property
    def fixed_draws(self) -> np.ndarray:
        """A large fixed sample of the standard variables, on which expansions are evaluated."""
        ranks = _ranks(designs.sobol(_DRAWS, len(self), seed=0)).T
        return np.column_stack([v.strata(_DRAWS)[r] for v, r in zip(self.each, ranks, strict=True)])


def _ranks(unit: np.ndarray) -> np.ndarray:
    return unit.argsort(0).argsort(0)


def design(distributions: Any, samples: int, *, seed: int | None = 0) -> np.ndarray:
    """Where to run a simulator for `expand`: a maximin Latin hypercube in probability.

    Args:
        distributions: Of the independent inputs, from `scipy.stats`: one, a list or a dict.
        samples: The number of runs.
        seed: Fixes the design. None gives a new one each time.

    Returns:
        (samples, variables), in the order of `distributions`.

    Raises:
        InputError: If a distribution is not valid, or `samples` is not a positive whole number.
    """
    return Variables(distributions).design(whole("samples", samples), seed)
