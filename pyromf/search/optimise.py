"""Maximise a score over a box, a mixed space or a pool: screen many points, then climb a few."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pyromf.core import bfgs, designs
from pyromf.core.space import Point, Space

Score = Callable[[Tensor], Tensor]
_SCREENED = 512
_STARTS = 8


@dataclass(frozen=True)
class Domain:
    """Where a search may go. Points are rows in the space's columns.

    Attributes:
        pool: If given, the only rows allowed.
        admits: If given, says whether a point meets the known constraints on the inputs.
    """

    space: Space
    pool: Tensor | None = None
    admits: Callable[[Point], bool] | None = None

    def admitted(self, x: Tensor) -> Tensor:
        """Whether each row meets the known constraints."""
        if self.admits is None:
            return torch.ones(len(x), dtype=torch.bool)
        answers = [bool(self.admits(self.space.decode(row))) for row in x.numpy()]
        return torch.tensor(answers, dtype=torch.bool)

    def to_unit(self, x: Tensor) -> Tensor:
        low, high = torch.as_tensor(self.space.bounds.T)
        return (x - low) / (high - low)

    def from_unit(self, unit: Tensor) -> Tensor:
        low, high = torch.as_tensor(self.space.bounds.T)
        return low + unit * (high - low)

    def distances(self, a: Tensor, b: Tensor) -> Tensor:
        """(len(a), len(b)), with each column's range as its unit."""
        exact = "donot_use_mm_for_euclid_dist"
        return torch.cdist(self.to_unit(a), self.to_unit(b), compute_mode=exact)

    def snap(self, unit: Tensor) -> Tensor:
        """The nearest valid points."""
        return torch.as_tensor(self.space.snap(self.from_unit(unit.clamp(0, 1)).numpy()))

    def candidates(self, anchors: Tensor, rng: np.random.Generator) -> Tensor:
        """The pool; or else points that fill the space, and others around `anchors`."""
        if self.pool is not None:
            return self.pool
        width = len(self.space.columns)
        unit = designs.sobol(_SCREENED // 2 if len(anchors) else _SCREENED, width, seed=rng)
        if len(anchors):
            near = self.to_unit(anchors).numpy()[np.arange(len(unit)) % len(anchors)]
            radius = 10 ** rng.uniform(-2.5, -0.3, (len(near), 1))
            # In many inputs, a move along a few of them is likelier to help than one along all.
            moved = rng.random(near.shape) < rng.uniform(1 / width, 1, (len(near), 1))
            unit = np.vstack([unit, near + radius * moved * rng.standard_normal(near.shape)])
        x = self.snap(torch.as_tensor(unit))
        return x[self.admitted(x)]


def maximise(
    score: Score, domain: Domain, candidates: Tensor, allowed: Score, new: Score | None = None
) -> Tensor | None:
    """The best point that is `allowed`, or None if no candidate is.

    A score that carries no gradient, such as a random one, is called once, on all candidates.
    A climb that ends where it may not is pulled back; one whose end is not `new` is dropped.
    """
    candidates = candidates[allowed(candidates)]
    if not len(candidates):
        return None
    with torch.no_grad():
        values = score(candidates).nan_to_num(-torch.inf)
    if domain.pool is None and score(candidates[:1].clone().requires_grad_()).requires_grad:
        unit = domain.to_unit(candidates)
        starts, first = unit[chosen := _spread(unit, values)], values[chosen]
        # Log criteria differ by about 1 where it matters; others are in the objective's own units.
        gain = float((first.max() - first.median()).nan_to_num(1.0).clamp(max=1.0))
        ascend = partial(_climb, score, gain if gain > 1e-300 else 1.0, domain)
        ends = ascend(starts, torch.ones(starts.shape[1], dtype=torch.bool))
        continuous = torch.as_tensor(domain.space.continuous)
        if continuous.any() and not continuous.all():  # rounding moved them: settle the rest again
            ends = ascend(domain.to_unit(ends), continuous)
        if new is not None and continuous.all():  # a hair's breadth from a run teaches nothing
            starts, ends = starts[fresh := new(ends)], ends[fresh]
        if len(ends):
            ends = _pull_back(domain, starts, ends, lambda x: allowed(x) & domain.admitted(x))
            with torch.no_grad():
                values = torch.cat([values, score(ends).nan_to_num(-torch.inf)])
            candidates = torch.cat([candidates, ends])
    return candidates[values.argmax()]


def _pull_back(domain: Domain, starts: Tensor, ends: Tensor, allowed: Score) -> Tensor:
    """`ends`; but for one that is not allowed, the farthest point toward it that is."""
    good = allowed(ends)
    inside, outside = starts[~good], domain.to_unit(ends[~good])
    for _ in range(12 if len(inside) else 0):
        middle = (inside + outside) / 2
        fits = allowed(domain.snap(middle))[:, None]
        inside, outside = middle.where(fits, inside), outside.where(fits, middle)
    return torch.cat([ends[good], domain.snap(inside)])


def _spread(unit: Tensor, values: Tensor) -> Tensor:
    """The rows of the best candidates, skipping any that is close to a better one."""
    rows = values.argsort(descending=True)
    chosen: list[Tensor] = []
    while len(rows) and len(chosen) < _STARTS:
        chosen.append(rows[0])
        rows = rows[(unit[rows] - unit[rows[0]]).abs().amax(1) > 0.1]
    return torch.stack(chosen)


def _climb(score: Score, unit_gain: float, domain: Domain, starts: Tensor, free: Tensor) -> Tensor:
    def objective(unit: Tensor) -> tuple[Tensor, Tensor]:
        values = score(domain.from_unit(unit.requires_grad_())) / unit_gain
        return values.detach(), free * torch.autograd.grad(values.sum(), unit)[0]

    ends, _ = bfgs.maximise(
        objective, starts, steps=50, tolerance=2e-3, max_step=0.2, bounds=(0.0, 1.0)
    )
    return domain.snap(ends)
