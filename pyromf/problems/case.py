"""The record that describes a test function, and the check of the points given to one."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pyromf.core.errors import InputError

Function = Callable[[ArrayLike], np.ndarray]


@dataclass(frozen=True, eq=False)
class Case:
    """A test problem. Its arrays are read-only, because every user of the case shares them.

    Each function takes one point (d,) or a batch (n, d), and puts several objectives on the last
    axis. All objectives are minimised.

    Attributes:
        name: The name under which `pyromf.problems` holds the case.
        functions: One for each fidelity, cheap to costly.
        bounds: (d, 2), the lower and upper limit of each input of the costly function.
        minimum: The costly function's least value, for cases that are used in search.
        box: (objectives, 2), the limits within which hypervolume is counted. `box[:, 1]` is the
            reference point.
        mappings: Where the inputs differ, the nominal map from the costly ones to the cheap ones.
        cheap_bounds: Where the inputs differ, the bounds of the cheap function.

    Example:
        >>> import pyromf as mf
        >>> cheap, costly = mf.problems.forrester.functions
        >>> costly([[0.0], [0.757]]).round(2).tolist()
        [3.03, -6.02]
    """

    name: str
    functions: tuple[Function, ...] = field(repr=False)
    bounds: np.ndarray
    minimum: float | None = None
    box: np.ndarray | None = None
    mappings: tuple[Function, ...] = field(default=(), repr=False)
    cheap_bounds: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("bounds", "box", "cheap_bounds"):
            if getattr(self, name) is not None:
                array = np.array(getattr(self, name), dtype=float)
                array.flags.writeable = False
                object.__setattr__(self, name, array)


def points(x: ArrayLike, d: int) -> np.ndarray:
    """`x` as floats of shape (d,) or (n, d)."""
    array = np.atleast_1d(np.asarray(x, dtype=float))
    if array.ndim > 2 or array.shape[-1] != d:
        raise InputError(
            f"x has shape {array.shape}. Give one point of shape ({d},) or a batch (n, {d})."
        )
    return array
