"""Plots. Each takes matplotlib axes as `ax`, or makes its own, and returns them."""

from pyromf.plots.checks import calibration, leave_one_out, prior_posterior
from pyromf.plots.fit import contour, importance, slice
from pyromf.plots.search import progress

__all__ = [
    "calibration",
    "contour",
    "importance",
    "leave_one_out",
    "prior_posterior",
    "progress",
    "slice",
]
