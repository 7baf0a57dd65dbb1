"""What the cases that run a real solver have in common."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from pyromf.core.errors import InputError
from pyromf.problems.case import points

LOCK = threading.Lock()
"""A solver keeps its state between runs, so threads take turns."""

_ROUNDING = 1e-9  # of an input's range: by so much a point may step over a bound


@contextlib.contextmanager
def keeping_global_state() -> Iterator[None]:
    """Loading a solver moves NumPy's global generator, and JAX adds to the environment."""
    names, state = set(os.environ), np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
        for name in set(os.environ) - names:
            del os.environ[name]


def solve_each(
    solve: Callable[[dict[str, float]], float],
    inputs: Mapping[str, tuple[float, float]],
    x: ArrayLike,
) -> np.ndarray:
    """Solve at one point (d,) or a batch (n, d), once all are known to lie within `inputs`."""
    x = points(x, len(inputs))
    for (name, (low, high)), column in zip(inputs.items(), np.atleast_2d(x).T, strict=True):
        outside = ~(np.abs((column - low) / (high - low) - 0.5) <= 0.5 + _ROUNDING)
        if outside.any():
            raise InputError(f"{name} must be from {low} to {high}, not {column[outside][0]}.")
    with LOCK:
        values = [solve(dict(zip(inputs, row, strict=True))) for row in np.atleast_2d(x).tolist()]
    return np.reshape(values, x.shape[:-1])[()]
