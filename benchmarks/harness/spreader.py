"""A finned heat spreader by finite volumes, on the unit cube: a constrained pair of solvers."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

WATTS, CHIP, LIMIT = 30.0, 0.012, 45.0  # the load, the side of its square, and the allowed rise
CONDUCTIVITY, DENSITY, FILM = 200.0, 2700.0, 40.0  # aluminium in forced air, in SI units
# The plate's thickness, length and width, then the fins' height and their share of its area.
LOW, HIGH = np.array([[0.001, 0.04, 0.04, 0.005, 0.1], [0.006, 0.12, 0.12, 0.03, 0.4]])
LEAST, MEDIAN = 38.33914167, 129.1  # grams: the optimum by SLSQP, and the median over the box


def solve(cells: int, unit: np.ndarray) -> list[float]:
    """The mass in grams, and the peak rise less its limit in kelvin, from a quarter of it."""
    thickness, length, width, height, share = LOW + (HIGH - LOW) * unit
    reach = np.sqrt(2 * FILM / (CONDUCTIVITY * 0.001))  # of fins that are 1 mm thick
    film = FILM * (1 - share) + share * CONDUCTIVITY * reach * np.tanh(reach * height)
    steps = np.array([length, width]) / 2 / cells
    ends = np.r_[1.0, np.full(cells - 2, 2.0), 1.0]
    line = sparse.diags([-np.ones(cells - 1), ends, -np.ones(cells - 1)], [-1, 0, 1])
    conduction = CONDUCTIVITY * thickness * sparse.kronsum(*(line / h**2 for h in steps[::-1]))
    heated = np.outer(*((CHIP / 2 / h - np.arange(cells)).clip(0, 1) for h in steps))
    matrix = (conduction + film * sparse.eye(cells**2)).tocsc()
    rise = spsolve(matrix, WATTS / CHIP**2 * heated.ravel())
    return [1e3 * DENSITY * length * width * (thickness + share * height), rise.max() - LIMIT]


SOLVERS = [partial(solve, 4), partial(solve, 24)]
