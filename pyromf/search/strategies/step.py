"""What strategies share: the `Search` for one decision, and a run to make while there is no fit."""

from collections.abc import Sequence

import numpy as np
import torch

from pyromf.posterior.posterior import Posterior
from pyromf.search.acquisition.decision import Search, Visited
from pyromf.search.acquisition.predictive import Criterion
from pyromf.search.goal import undominated
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategies import following, trust_region
from pyromf.search.strategy import EXHAUSTED, Proposal, Stop
from pyromf.search.surrogate import failures
from pyromf.search.surrogate.surrogate import Surrogate


def search_from(
    surrogate: Surrogate,
    criterion: Criterion,
    history: History,
    levels: Sequence[int],
    rng: np.random.Generator,
    centre: np.ndarray | None = None,
) -> Search:
    """What a rule decides from, once the target has given every output.

    Args:
        centre: (columns,): of the trust region, if the history's domain is one.
    """
    visited = _visited(history, surrogate.model.capabilities.noisy_search, centre is not None)
    doomed = np.zeros(len(history.x), bool)
    for each in visited.failures:
        doomed[each.rows] |= each.doomed.numpy() > 0.5
    told = history.select((history.state != "failed") | doomed)  # bad luck says nothing of a place
    fitted, front, sources = surrogate.condition(told, int(rng.integers(2**31)), centre)
    useful = [] if _overdue(history) else [k for k in levels if len(visited.worked[k])]
    usable = [*(k for k in useful if k in sources), history.target]
    goal = history.goal.through(fitted.limits)
    if history.domain.fixed and not len(front) and goal.objectives:
        # No feasible run has the held inputs, so the best that is expected with them stands in.
        with torch.no_grad():
            x = history.domain.candidates(visited.worked[-1][:0], rng)
            none = front.new_zeros(0, len(history.outputs))
            y = fitted.mixture(x, [history.target]).mean if len(x) else none
        front = goal.standard(y)[goal.violation(y) == 0, : goal.objectives]
        front = front[undominated(front)]
    return Search(Posterior(fitted), goal, criterion, history.costs, usable, front, visited, rng)


def explore(
    history: History, levels: Sequence[int], rng: np.random.Generator, repeats: bool
) -> Proposal | Stop:
    """With nothing to fit, run a fidelity as far as can be from where it has been tried."""
    visited, domain = _visited(history, repeats), history.domain
    # While the first target runs are under way, spare workers fill in the cheapest source.
    waiting = history.rows("pending")[-1].any() and not _overdue(history)
    for level in (levels[0 if waiting else -1], history.target):
        tried = visited.tried[level]
        x = domain.candidates(tried[:0], rng)
        if len(x := x[visited.new(x, level)]):
            gaps = domain.distances(x, tried if len(tried) else x[:1]).amin(1)
            reason = "There was nothing to fit yet, so it is as far as can be from the other runs."
            return Proposal(x[gaps.argmax()].numpy(), level, reason)
    return EXHAUSTED


def _visited(history: History, repeats: bool, local: bool = False) -> Visited:
    models, state = failures.learn(history), history.state.copy()
    for each in models:
        for row in each.rows[each.doomed.numpy() < TUNING.transient]:
            again = (history.x == history.x[row]).all(1) & (history.level == history.level[row])
            if state[row] == "failed" and again.sum() == 1:
                state[row] = ""

    def points(*states: str) -> list[torch.Tensor]:
        chosen = np.isin(state, states)
        return [torch.as_tensor(history.x[chosen & (history.level == k)]) for k in levels]

    levels, goal = range(history.target + 1), history.goal
    same = TUNING.same_on_a_limit if local and len(goal.output) > goal.objectives else TUNING.same
    tried = points("pending", "complete", "failed")
    worked, failed = points("complete"), points("failed")
    pending = torch.as_tensor(history.x[history.state == "pending"])
    spacing = _spacing(history) if len(pending) else 0.0
    return Visited(history.domain, tried, worked, failed, repeats, models, same, pending, spacing)


def _spacing(history: History) -> float:
    """Runs under way learn nothing from each other, so they keep some way apart."""
    if history.domain.pool is not None:
        return 0.0
    radius = trust_region.radius(history, history.ranked[0]) if len(history.ranked) else 1.0
    return TUNING.spacing * min(radius, TUNING.spaced_radius) * history.x.shape[1] ** 0.5


def _overdue(history: History) -> bool:
    """Whether so many cheap runs have come in a row that the target must be next."""
    return bool(following.since_target(history).sum() >= following.cheap_streak(history))
