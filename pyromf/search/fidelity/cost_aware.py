"""Fidelity rules that weigh the criterion itself against cost, and the rule that runs them all.

All but the last divide by a cost, so they read the criterion as the logarithm of a gain.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyromf.posterior.conditional import Dominance
from pyromf.posterior.mixture import Mixture
from pyromf.search.acquisition.decision import Search
from pyromf.search.acquisition.optimiser import Score
from pyromf.search.fidelity.sevr import variance_removed
from pyromf.search.settings import TUNING


def ei_per_cost(search: Search) -> tuple[Tensor, int] | None:
    """The point and fidelity with the most expected improvement for each unit of cost.

    Garland and others (2020, equation 32) score each fidelity against its own best run, which
    misleads when a source is anticorrelated. Here the improvement is the target's, and a run is
    credited with the share of the target's variance that it removes. In a pool, a cheap run is
    scored with a wider std: a model of descriptors is too sure that it has seen the best.

    Args:
        search: The state of the search.

    Returns:
        The point, (columns,), and the index of its fidelity; or None if no new point is left.
    """
    return _best_run(search, dominance=False)


def expected_effectiveness(search: Search) -> tuple[Tensor, int] | None:
    """The point and source with the most EI x DU x MU / cost (equation 57).

    The target competes on the same terms, with a DU and an MU of 1. So it is run, where EI is
    greatest, once no cheap source has as much left to give for its cost.

    Args:
        search: The state of the search.

    Returns:
        The point, (columns,), and the index of its fidelity; or None if no new point is left.
    """
    return _best_run(search, dominance=True)


def log_worth(search: Search, x: Tensor, mixture: Mixture, dominance: bool = True) -> Tensor:
    """(n, levels, outputs): log(DU x MU / cost) of a run, from the `mixture` at `search.levels`.

    DU is a source's dominance plus its last change (equation 59); without dominance it is 1. The
    thesis's MU, epistemic over aleatory std, is infinite for a noiseless source. Here it is the
    share of the target's variance that the run removes, beside what a target run would.
    """
    levels, outputs = list(search.levels), len(search.posterior.data.outputs)
    parts = [variance_removed(mixture[k::outputs], len(levels)) for k in range(outputs)]
    removed = torch.stack(parts, -1).clamp(min=1e-12)
    worth = (removed / removed[:, -1:]).clamp(max=1)
    if dominance and search.posterior.model.capabilities.dominance:
        conditional: Any = search.posterior.fitted.conditional
        each = [_dominance(part, x) for part in getattr(conditional, "parts", [conditional])]
        worth = worth * torch.stack(each, -1)[:, levels]
    costs = [max(search.costs[level], TUNING.least_cost * search.costs[-1]) for level in levels]
    new = torch.stack([search.visited.new(x, level) for level in levels], 1)
    return (worth / x.new_tensor(costs)[:, None]).log().where(new[..., None], -torch.inf)


def _dominance(conditional: Dominance, x: Tensor) -> Tensor:
    """(n, fidelities): dominance under uncertainty, with 1 for the target."""
    now, earlier = conditional.dominance(x).mean(0), conditional.earlier_dominance(x)
    return torch.nn.functional.pad((2 * now - earlier).clamp(1e-3, 1), (0, 1), value=1.0)


def _best_run(search: Search, dominance: bool) -> tuple[Tensor, int] | None:
    """The point and fidelity with the most gain times `log_worth`, which varies slowly.

    They are compared at the criterion's peak, and at its best rivals among the screened points.
    """
    if (peak := search.maximise(search.score)) is None:
        return None
    with torch.no_grad():
        screening = None if dominance else _for_screening(search)
        x, gains = search.screened_points, [search._screened_scores]
        gains += [screening(x)] if screening else []
        usable = search.visited.safe(x) & search.visited.new(x, search.target)
        orders = (each[usable].argsort(descending=True)[: TUNING.rivals] for each in gains)
        x = torch.cat([peak[None], *(x[usable][order] for order in orders)])
        worth = log_worth(search, x, search.mixture(x, search.levels), dominance).logsumexp(-1)
        scores = search.score(x)[:, None] + worth
        if screening:
            scores[:, :-1] = screening(x)[:, None] + worth[:, :-1]
    row, column = divmod(int(scores.nan_to_num(-torch.inf).argmax()), scores.shape[1])
    return x[row], search.levels[column]


def _for_screening(search: Search) -> Score | None:
    """The criterion for a pool's cheap runs; None if none is left to make.

    The std is widened, but to no more than that of a typical candidate that has had no run. A
    model is least sure at the pool's odd corners, and those would take every run.
    """
    visited, x = search.visited, search.screened_points
    unrun = ~visited.among(x, torch.cat(list(visited.tried)))
    if visited.domain.pool is None or len(search.levels) == 1 or not unrun.any():
        return None
    typical = search._screened.objectives.std[unrun].quantile(0.5, 0)

    def score(x: Tensor) -> Tensor:
        p = search.predictive(x)
        factor = TUNING.screening * (typical / p.objectives.std).clamp(max=1)
        scaled = p.objectives.covariances * (factor[:, None] * factor[..., None])
        return search.criterion(replace(p, objectives=replace(p.objectives, covariances=scaled)))

    return score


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
