"""Fidelity rules that weigh the criterion itself against cost, and the rule that runs them all.

The first two divide by a cost, so they read the criterion as the logarithm of a gain.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyromf.search.decision import Search
from pyromf.search.rules import LEAST_COST, variance_removed

_RIVALS = 64  # points compared with the peak; the factor varies too slowly to lift a worse one


def ei_per_cost(search: Search) -> tuple[Tensor, int] | None:
    """The point and fidelity with the most expected improvement for each unit of cost.

    Garland and others (2020, equation 32) score each fidelity against its own best run, which
    misleads when a source is anticorrelated. Here the improvement is the target's, and a run is
    credited with the share of the target's variance that it removes.

    Args:
        search: The state of the search.

    Returns:
        The point, (columns,), and the index of its fidelity; or None if no new point is left.
    """
    levels = list(search.levels)
    costs = [max(search.costs[level] / search.costs[-1], LEAST_COST) for level in levels]

    def log_rates(x: Tensor) -> Tensor:
        removed = variance_removed(search.mixture(x, levels), len(levels)).clamp(min=1e-12)
        # A target run realises the whole improvement, even where it has little variance to remove.
        rates = (removed / removed[:, -1:]).clamp(max=1) / x.new_tensor(costs)
        new = torch.stack([search.visited.new(x, level) for level in levels], 1)
        return rates.log().where(new, -torch.inf)

    return best_run(search, log_rates)


def best_run(search: Search, log_factor: Callable[[Tensor], Tensor]) -> tuple[Tensor, int] | None:
    """The point and fidelity with the most gain times a factor, (n, levels), that varies slowly.

    They are compared at the criterion's peak, and at its best rivals among the screened points.
    """
    if (peak := search.maximise(search.score)) is None:
        return None
    with torch.no_grad():
        x = search.screened_points[search._screened_scores.argsort(descending=True)]
        x = x[search.visited.safe(x) & search.visited.new(x, search.target)]
        x = torch.cat([peak[None], x[:_RIVALS]])
        scores = search.score(x)[:, None] + log_factor(x)
    row, column = divmod(int(scores.nan_to_num(-torch.inf).argmax()), scores.shape[1])
    return x[row], search.levels[column]


def step_or_stop(search: Search) -> tuple[Tensor, int] | None:
    """Step to a new point, or stop at an old one and run its next fidelity (Garland, 2020).

    Fidelities run in order. The choice has the most improvement at the target for the cost that
    remains to get there (equation 33).

    Args:
        search: The state of the search.

    Returns:
        The point, (columns,), and the index of its fidelity; or None if no new point is left.
    """
    visited = search.visited
    if (step := search.maximise(search.score)) is None:
        return None
    x = torch.cat([step[None], *visited.worked[:-1]])
    usable = visited.safe(x) & ~visited.among(x, torch.cat([visited.tried[-1], *visited.failed]))
    usable &= visited.domain.admitted(x)
    usable[0] = True
    x = x[usable]
    reached = torch.full((len(x),), -1)
    for level in range(search.target):
        reached[visited.among(x, visited.tried[level])] = level
    ahead = [[level for level in search.levels if level > each] for each in reached.tolist()]
    remaining = [math.log(sum(search.costs[level] for level in levels)) for levels in ahead]
    with torch.no_grad():
        best = int((search.score(x).nan_to_num(-torch.inf) - x.new_tensor(remaining)).argmax())
    return x[best], ahead[best][0]


def every_fidelity(search: Search) -> tuple[Tensor, int] | None:
    """Run every fidelity at the criterion's point (Forrester, Sobester and Keane, 2007).

    The target goes first: a point that it has and a cheaper fidelity lacks is then unfinished,
    so the rule needs no memory, and a failed run wastes no others.

    Args:
        search: The state of the search.

    Returns:
        The point, (columns,), and the index of its fidelity; or None if no new point is left.
    """
    visited = search.visited
    begun = visited.tried[-1][~visited.among(visited.tried[-1], visited.failed[-1])]
    if visited.domain.fixed:
        begun = begun[visited.domain.admitted(begun)]
    for level in search.levels[:-1]:
        if len(missing := begun[~visited.among(begun, visited.tried[level])]):
            return missing[0], level
    x = search.maximise(search.score)
    return None if x is None else (x, search.target)
