"""Maximise a score over a box, a mixed space or a pool: screen many points, refine a few."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from pyromf.core import bfgs
from pyromf.search.domain import Domain

Score = Callable[[Tensor], Tensor]
_STARTS = 8  # ascents in one batch, enough to reach a criterion's several peaks
_APART = 0.1  # starts nearer than this share of the range would reach the same peak
_BISECTIONS = 12  # which place a limit to 1 part in 4,000 of the way
_STEPS, _TOLERANCE = 50, 2e-3  # a peak found more finely does not make a better run
_MAX_STEP = 0.2  # of the range, so that an ascent stays on its own peak


def maximise(
    score: Score, domain: Domain, candidates: Tensor, allowed: Score, new: Score | None = None
) -> Tensor | None:
    """The best point that is `allowed`, or None if no candidate is.

    A score that carries no gradient, such as a random one, is called once, on all candidates.
    An ascent that ends where it may not is pulled back; one whose end is not `new` is dropped.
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
        ascend = partial(_ascend, score, gain if gain > 1e-300 else 1.0, domain)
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
    for _ in range(_BISECTIONS if len(inside) else 0):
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
        rows = rows[(unit[rows] - unit[rows[0]]).abs().amax(1) > _APART]
    return torch.stack(chosen)


def _ascend(score: Score, unit_gain: float, domain: Domain, starts: Tensor, free: Tensor) -> Tensor:
    def objective(unit: Tensor) -> tuple[Tensor, Tensor]:
        values = score(domain.from_unit(unit.requires_grad_())) / unit_gain
        return values.detach(), free * torch.autograd.grad(values.sum(), unit)[0]

    ends, _ = bfgs.maximise(
        objective, starts, steps=_STEPS, tolerance=_TOLERANCE, max_step=_MAX_STEP, bounds=(0.0, 1.0)
    )
    return domain.snap(ends)
