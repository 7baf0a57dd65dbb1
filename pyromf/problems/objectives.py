"""Cases with two objectives. Equation numbers and hypervolume boxes are those of Hebbal (2021)."""

import numpy as np
from numpy.typing import ArrayLike

from pyromf.core.designs import check_bounds
from pyromf.problems.case import Case, points


def one_d_objectives(x: ArrayLike) -> np.ndarray:
    """Equation 5.8."""
    (t,) = points(x, 1).T
    wave = np.exp(np.cos(15 * (2 * t - 0.2)))
    return np.stack([wave - 1, -t * wave - 1], axis=-1)


def kursawe_objectives(x: ArrayLike) -> np.ndarray:
    """Equation 5.17."""
    x = points(x, 3)
    first = -10 * np.exp(-0.2 * np.hypot(x[..., :-1], x[..., 1:]))
    second = np.abs(x) ** 0.8 + 5 * np.sin(x**3)
    return np.stack([first.sum(-1), second.sum(-1)], axis=-1)


def dtlz1_objectives(x: ArrayLike) -> np.ndarray:
    """Equation 5.18, with the square taken of each input and not only of the first."""
    x = points(x, 5)
    size = 1 + 100 * (5 + ((x - 0.5) ** 2 - np.cos(2 * np.pi * (x - 0.5))).sum(-1))
    return -0.5 * np.stack([x[..., 0] * size, (1 - x[..., 0]) * size], axis=-1)


def zdt6_objectives(x: ArrayLike) -> np.ndarray:
    """Equation 5.19, with the ratio squared as in the standard ZDT6."""
    x = points(x, 10)
    first = 1 - np.exp(-4 * x[..., 0]) * np.sin(6 * np.pi * x[..., 0]) ** 6
    distance = 1 + 9 * x[..., 1:].mean(-1) ** 0.25
    return np.stack([first, distance * (1 - (first / distance) ** 2)], axis=-1)


one_d = Case("one_d", (one_d_objectives,), check_bounds(1), box=np.array([(-1, 2.5), (-4, -0.5)]))
kursawe = Case(
    "kursawe",
    (kursawe_objectives,),
    check_bounds([(-5, 5)] * 3),
    box=np.array([(-22, -5), (-14, 5)]),
)
dtlz1 = Case("dtlz1", (dtlz1_objectives,), check_bounds(5), box=np.array([(-600, 25)] * 2))
zdt6 = Case("zdt6", (zdt6_objectives,), check_bounds(10), box=np.array([(0, 1.1)] * 2))
