"""Where a search may go. It imports no torch until it is given a tensor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from pyromf.core import designs
from pyromf.core.space import Point, Space
from pyromf.search.arrays import Array, like

if TYPE_CHECKING:
    from torch import Tensor

_SCREENED = 512  # points in one batch of predictions, which costs little more than a single one
_LOG_RADII = (
    -2.5,
    -0.3,
)  # steps from a good run, from 0.3% of the range to half, to suit any scale


@dataclass(frozen=True)
class Domain:
    """Where a search may go. Points are rows in the space's columns.

    Attributes:
        points: If given, the only points allowed.
        admits: If given, says whether a point meets the known constraints on the inputs.
    """

    space: Space
    points: Sequence[Point] | None = None
    admits: Callable[[Point], bool] | None = None

    @cached_property
    def pool(self) -> np.ndarray | None:
        """(points, columns): the rows of `points`."""
        return None if self.points is None else self.space.encode(self.points)

    def point(self, row: np.ndarray) -> Point:
        """The valid point nearest to a row. One of a pool keeps its exact values."""
        if self.points is None or self.pool is None:
            return self.space.decode(row)
        gaps = np.linalg.norm(self.to_unit(self.pool) - self.to_unit(row), axis=1)
        return dict(self.points[int(gaps.argmin())])

    def admitted(self, x: Array) -> Array:
        """Whether each row meets the known constraints."""
        if self.admits is None:
            return like(x, np.ones(len(x), bool))
        answers = [bool(self.admits(self.space.decode(row))) for row in np.asarray(x)]
        return like(x, np.array(answers, bool))

    def to_unit(self, x: Array) -> Array:
        low, high = like(x, self.space.bounds.T)
        return (x - low) / (high - low)

    def from_unit(self, unit: Array) -> Array:
        low, high = like(unit, self.space.bounds.T)
        return low + unit * (high - low)

    def distances(self, a: "Tensor", b: "Tensor") -> "Tensor":
        """(len(a), len(b)), with each column's range as its unit."""
        import torch

        exact = "donot_use_mm_for_euclid_dist"
        return torch.cdist(self.to_unit(a), self.to_unit(b), compute_mode=exact)

    def snap(self, unit: Array) -> Array:
        """The nearest valid points."""
        return like(unit, self.space.snap(np.asarray(self.from_unit(unit.clip(0, 1)))))

    def candidates(self, anchors: Array, rng: np.random.Generator) -> Array:
        """The pool; or else points that fill the space, and others around `anchors`."""
        if self.pool is not None:
            return like(anchors, self.pool)
        width = len(self.space.columns)
        unit = designs.sobol(_SCREENED // 2 if len(anchors) else _SCREENED, width, seed=rng)
        if len(anchors):
            near = np.asarray(self.to_unit(anchors))[np.arange(len(unit)) % len(anchors)]
            radius = 10 ** rng.uniform(*_LOG_RADII, (len(near), 1))
            # In many inputs, a move along a few of them is likelier to help than one along all.
            moved = rng.random(near.shape) < rng.uniform(1 / width, 1, (len(near), 1))
            unit = np.vstack([unit, near + radius * moved * rng.standard_normal(near.shape)])
        x = self.snap(like(anchors, unit))
        return x[self.admitted(x)]
