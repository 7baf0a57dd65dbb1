"""Cases with several unranked cheap sources. Equation numbers are those of Beachy (2020)."""

import numpy as np
from numpy.typing import ArrayLike

from pyromf.core.designs import check_bounds
from pyromf.problems.case import Case, points
from pyromf.problems.search import forrester, forrester_costly


def left_code(x: ArrayLike) -> np.ndarray:
    """Forrester's function up to 0.5, less a constant. Past that it drifts away."""
    (t,) = points(x, 1).T
    return forrester_costly(x) - 3 + 120 * np.maximum(t - 0.5, 0) ** 2 * np.sin(13 * t)


def right_code(x: ArrayLike) -> np.ndarray:
    """The same from 0.5 on, plus a constant."""
    (t,) = points(x, 1).T
    return forrester_costly(x) + 2 + 120 * np.maximum(0.5 - t, 0) ** 2 * np.cos(11 * t)


def first_wave(x: ArrayLike) -> np.ndarray:
    """Equation 63."""
    (t,) = points(x, 1).T
    return 1.5 * np.sin(8 * t - 4) + 5 * (t - 0.5) - 5


def second_wave(x: ArrayLike) -> np.ndarray:
    """Equation 64."""
    (t,) = points(x, 1).T
    return -6 * np.sin(8 * t - 4) - 7


def constraints_costly(x: ArrayLike) -> np.ndarray:
    """Equations 81-82, on the last axis. Each holds at 0 or below."""
    x1, x2 = points(x, 2).T
    first = (x1**2 + 4) * (x2 - 1) / 20 - np.sin(2.5 * x1) - 2
    return np.stack([first, (x1 + 2) ** 4 - x2 + 4], axis=-1)


def constraints_halved(x: ArrayLike) -> np.ndarray:
    """Equations 83 and 85."""
    x1, x2 = points(x, 2).T
    return 0.5 * constraints_costly(x) + (x1 * x2)[..., None]


def constraints_doubled(x: ArrayLike) -> np.ndarray:
    """Equations 84 and 86."""
    x1, x2 = points(x, 2).T
    return 2 * constraints_costly(x) + (0.2 * x1**2 * x2 + 0.3 * x2**2)[..., None]


halves = Case(
    "halves", (left_code, right_code, forrester_costly), check_bounds(1), forrester.minimum
)
beachy_waves = Case(
    "beachy_waves", (first_wave, second_wave, forrester_costly), check_bounds(1), forrester.minimum
)
beachy_constraints = Case(
    "beachy_constraints",
    (constraints_halved, constraints_doubled, constraints_costly),
    check_bounds([(-4, 7), (-3, 8)]),
)
