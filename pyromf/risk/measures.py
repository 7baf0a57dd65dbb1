"""Risk measures of a sample, taken along its first axis. Large values are the bad ones."""

from numbers import Real
from typing import Any

import numpy as np

from pyromf.core.arrays import matrix
from pyromf.core.errors import InputError


def check_level(level: Any) -> float:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def _values(samples: Any) -> np.ndarray:
    values = matrix(samples, "samples")
    if not values.size or np.isnan(values).any():
        raise InputError("samples is empty or has masked entries. Give at least 1 value.")
    return values if np.ndim(samples) == 2 else values[:, 0]


def mean(samples: Any) -> Any:
    """The mean of samples (n,), or of each column of (n, outputs)."""
    return _values(samples).mean(0)


def variance(samples: Any) -> Any:
    """The variance of the distribution that gives each sample the same weight."""
    return _values(samples).var(0)


def quantile(samples: Any, level: float) -> Any:
    """The value below which the share `level` lies, interpolated between samples."""
    return np.quantile(_values(samples), check_level(level), axis=0)


def superquantile(samples: Any, level: float) -> Any:
    """The mean of the largest share `1 - level`, also called conditional value at risk.

    A sample that straddles the cut counts in part (Rockafellar and Uryasev, 2002).
    """
    values, level = _values(samples), check_level(level)
    cut = np.quantile(values, level, axis=0, method="inverted_cdf")
    return cut + np.maximum(values - cut, 0).mean(0) / (1 - level)
