"""Solvers of designs in the unit cube, on a mesh of any count of cells. Each has a known limit."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

from benchmarks.harness.real_pairs import cantilever


class Meshed(NamedTuple):
    """A run costs the count of its cells to the `power`.

    Attributes:
        limit: From a method of higher order, on finer meshes.
        least, median: Of the limit, over the cube.
    """

    width: int
    solve: Callable[[np.ndarray, int], float]
    limit: Callable[[np.ndarray], float]
    coarsest: int
    finest: int
    power: int
    least: float
    median: float


def beam(unit: np.ndarray, cells: int) -> float:
    """The cantilever of the real pairs, by bilinear elements: so many across, and 8 times along."""
    from skfem import ElementQuad1

    return cantilever(8 * cells, cells, ElementQuad1(), unit)


def beam_limit(unit: np.ndarray) -> float:
    """Aitken's extrapolation of biquadratic elements."""
    from skfem import ElementQuad2

    a, b, c = (cantilever(8 * cells, cells, ElementQuad2(), unit) for cells in (2, 4, 8))
    return c - (c - b) ** 2 / (a - 2 * b + c)


@cache
def _flow(cells: int, upwind: bool) -> Any:
    """The factors of a diffusion of 0.03 in a diagonal wind, with zero on the square's edge."""
    parts = []
    for wind in (1.0, 0.4):
        diffusion = 0.03 * cells**2 + upwind * wind * cells / 2
        bands = [-diffusion - wind * cells / 2, 2 * diffusion, -diffusion + wind * cells / 2]
        parts.append(sparse.diags(bands, [-1, 0, 1], shape=(cells - 1, cells - 1)))
    return splu(sparse.kronsum(*parts).tocsc())


def plume(unit: np.ndarray, cells: int, upwind: bool = True) -> float:
    """Two heaters in a wind, placed to warm a square evenly: its squared miss, by differences."""
    x, y = (each.ravel() for each in np.meshgrid(*[np.arange(1, cells) / cells] * 2))
    places = [0.1, 0.1, 0.1, 0.5] + unit * [0.7, 0.4, 0.7, 0.4]
    heat = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.02) for a, b in places.reshape(2, 2))
    wanted = np.exp(-((x - 0.6) ** 2) / 0.08 - (y - 0.55) ** 2 / 0.12)
    return float(((_flow(cells, upwind).solve(4 * heat) - wanted) ** 2).sum() / cells**2)


def plume_limit(unit: np.ndarray) -> float:
    """Richardson's extrapolation of central differences."""
    return (4 * plume(unit, 160, upwind=False) - plume(unit, 80, upwind=False)) / 3


def _steered(time: float, state: np.ndarray, unit: np.ndarray) -> np.ndarray:
    (x, v, _), force = state, np.polynomial.chebyshev.chebval(time / 2.5 - 1, 1.2 * unit - 0.6)
    return np.array([v, (1 - x * x) * v - x + force, x * x + v * v + force * force])


def oscillator(unit: np.ndarray, steps: int) -> float:
    """The log of the cost of steering Van der Pol's oscillator to rest, by Heun's rule."""
    state, step = np.array([1.0, 0.0, 0.0]), 5 / steps
    for time in np.arange(steps) * step:
        slope = _steered(time, state, unit)
        state = state + step * (slope + _steered(time + step, state + step * slope, unit)) / 2
    return float(np.log(state[2]))


def oscillator_limit(unit: np.ndarray) -> float:
    found = solve_ivp(_steered, (0, 5), [1.0, 0, 0], "DOP853", args=(unit,), rtol=1e-9, atol=1e-9)
    return float(np.log(found.y[2, -1]))


MESHED = {
    "beam": Meshed(9, beam, beam_limit, 1, 8, 2, 13.26291, 14.387),
    "plume": Meshed(4, plume, plume_limit, 8, 64, 2, 0.013359, 0.06134),
    "oscillator": Meshed(5, oscillator, oscillator_limit, 16, 256, 1, 1.053525, 2.897),
}
