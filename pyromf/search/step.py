"""What strategies share: the `Search` for one decision, and a run to make while there is no fit."""

from collections.abc import Sequence

import numpy as np
import torch

from pyromf.posterior.posterior import Posterior
from pyromf.search.decision import Search, Visited
from pyromf.search.history import History
from pyromf.search.predictive import Criterion
from pyromf.search.strategy import EXHAUSTED, Proposal, Stop
from pyromf.search.surrogate import Surrogate, by_level

# A cheap source can look like the better buy for ever, and only the target can prove it wrong.
_CHEAP_STREAK, _CHEAP_STREAK_PER_INPUT = 10, 5


def search_from(
    surrogate: Surrogate,
    criterion: Criterion,
    history: History,
    levels: Sequence[int],
    rng: np.random.Generator,
) -> Search | None:
    """What a rule decides from. None while no run at the target is complete."""
    visited = _visited(history, surrogate.noisy)
    if not len(visited.worked[-1]):
        return None
    fitted, front = surrogate.condition(history, int(rng.integers(2**31)))
    usable = (
        [history.target] if _overdue(history) else [k for k in levels if len(visited.worked[k])]
    )
    goal = history.goal.through(fitted.limits)
    return Search(Posterior(fitted), goal, criterion, history.costs, usable, front, visited, rng)


def explore(
    surrogate: Surrogate, history: History, levels: Sequence[int], rng: np.random.Generator
) -> Proposal | Stop:
    """With nothing to fit, run a fidelity as far as can be from where it has been tried."""
    visited, domain = _visited(history, surrogate.noisy), history.domain
    # While the first target runs are under way, spare workers fill in the cheapest source.
    waiting = history.rows("pending")[-1].any() and not _overdue(history)
    for level in (levels[0 if waiting else -1], history.target):
        tried = visited.tried[level]
        x = domain.candidates(tried[:0], rng)
        if len(x := x[visited.new(x, level)]):
            gaps = domain.distances(x, tried if len(tried) else x[:1]).amin(1)
            return Proposal(x[gaps.argmax()].numpy(), level)
    return EXHAUSTED


def _visited(history: History, repeats: bool) -> Visited:
    pending, worked, failed = (by_level(history, s) for s in ("pending", "complete", "failed"))
    tried = [torch.cat(each) for each in zip(pending, worked, failed, strict=True)]
    return Visited(history.domain, tried, worked, failed, repeats)


def _overdue(history: History) -> bool:
    """Whether so many cheap runs have come in a row that the target must be next."""
    most = _CHEAP_STREAK + _CHEAP_STREAK_PER_INPUT * len(history.domain.space.variables)
    return int((history.level[-most:] != history.target).sum()) == most
