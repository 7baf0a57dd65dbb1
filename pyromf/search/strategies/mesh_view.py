"""One fit of runs at many mesh sizes, as the `Search` over designs that a criterion takes."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyromf.posterior.fitted import Fitted
from pyromf.posterior.posterior import Posterior
from pyromf.search.acquisition import improvement
from pyromf.search.acquisition.decision import Search, Visited
from pyromf.search.acquisition.predictive import Criterion
from pyromf.search.fidelity.continuous import Ladder
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategies import trust_region
from pyromf.search.strategies.explaining import explained
from pyromf.search.strategy import Proposal
from pyromf.search.surrogate import failures
from pyromf.search.surrogate.fantasies import imputed
from pyromf.search.surrogate.limit import AtSize, Limits, sized, without_sizes


@dataclass(frozen=True, eq=False)
class View:
    """Of the whole domain; or if it `is_local`, of the trust region of the best design."""

    limits: Limits
    history: History
    ladder: Ladder
    rng: np.random.Generator
    is_local: bool = False

    @property
    def designs(self) -> History:
        return self.limits.designs

    @cached_property
    def nearby(self) -> "View":
        near = self.limits.nearby
        return self if near is self.limits else replace(self, limits=near, is_local=True)

    @cached_property
    @torch.no_grad()
    def anchored(self) -> Fitted:
        """The fit, given pending runs, and as if the best design's objectives were known.

        An error that all designs share does not change which is best. Left in, it would flatten
        the criterion, and draw runs to fine meshes only to pin down a constant.
        """
        fitted, history, designs = self.limits.fitted, self.history, self.designs
        if (history.state != "complete").any():
            fitted, _ = imputed(fitted, fitted.data, history, self.limits.known)
        if not len(rows := designs.incumbents):
            return fitted
        row = rows[[len(rows) // 2]]
        mean, best = fitted.limits(designs.y[row]), torch.as_tensor(designs.x[row])
        mean[:, designs.goal.objectives :] = torch.nan
        return fitted.given(fitted.data.extend(0, sized(best, self.ladder.target), mean))

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(AtSize.of(self.anchored, self.ladder.target))

    @cached_property
    def _failures(self) -> list[failures.Failures]:
        """Where designs fail. A size at which nothing has worked says nothing of that."""
        return failures.learn(without_sizes(self.history).select(self.ladder.has_worked))

    def search(self, criterion: Criterion, rung: int) -> Search:
        """Over the designs that have not been run at this rung, or at a finer one."""
        history, designs, post = self.history, self.designs, self._posterior
        part = trust_region.around(designs, designs.ranked[0]) if self.is_local else designs
        x, failed = torch.as_tensor(history.x[:, :-1]), history.state == "failed"
        tried = x[self.ladder.reached(rung) | (failed & self.ladder.has_worked)]
        worked = torch.as_tensor(designs.x[designs.state == "complete"])
        runs = [tried], [worked], [x[failed]]
        visited = Visited(part.domain, *runs, False, self._failures, TUNING.same)
        goal = history.goal.through(post.fitted.limits)
        feasible = designs.eligible & (history.goal.violation(designs.y) == 0)
        front = goal.standard(post.fitted.limits(designs.y[feasible]))[:, : goal.objectives]
        return Search(post, goal, criterion, history.costs, [0], front, visited, self.rng)

    def run(self, design: Tensor, rung: int, reason: str) -> Proposal:
        """With what the fit predicts for the run itself."""
        search = replace(
            self.search(improvement.log_ei, rung), posterior=Posterior(self.limits.fitted)
        )
        return explained(search, self.history, sized(design, self.ladder.sizes[rung]), 0, reason)
