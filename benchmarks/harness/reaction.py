"""A reaction A -> B -> C in a tube, on the unit square: a constrained pair with two objectives."""

from functools import partial

import numpy as np


def react(tanks: int, unit: np.ndarray) -> list[float]:
    """Minus B's yield, minus its throughput, and the share of C less its limit.

    The inputs are the temperature and the log of the time. The tube is so many stirred tanks.
    """
    kelvin, hours = 320 + 80 * unit[0], 0.05 * 60 ** unit[1]
    forward = 2.0 * np.exp(4500 * (1 / 360 - 1 / kelvin))
    onward = 0.4 * np.exp(7000 * (1 / 360 - 1 / kelvin))
    a, b, step = 1.0, 0.0, hours / tanks
    for _ in range(tanks):
        a /= 1 + forward * step
        b = (b + forward * step * a) / (1 + onward * step)
    return [-b, -b / hours, 1 - a - b - 0.1]


SOLVERS = [partial(react, 2), partial(react, 60)]
