"""Risk measures, and sparse polynomial chaos to estimate them from a few runs."""

from pyromf.risk.chaos import Expansion, expand, propagate
from pyromf.risk.measures import mean, quantile, superquantile, variance
from pyromf.risk.variables import design

__all__ = [
    "Expansion",
    "design",
    "expand",
    "mean",
    "propagate",
    "quantile",
    "superquantile",
    "variance",
]
