"""The strategy that seeks an optimum: a criterion scores points, and a rule picks the run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from pyromf.core.errors import InputError
from pyromf.search.decision import Rule
from pyromf.search.history import History
from pyromf.search.predictive import Criterion
from pyromf.search.step import explore, search_from
from pyromf.search.strategy import EXHAUSTED, Proposal, Stop
from pyromf.search.surrogate import Surrogate


@dataclass(frozen=True)
class Optimum:
    """A `Strategy` for the best feasible point, or for the Pareto front."""

    surrogate: Surrogate
    criterion: Criterion
    rule: Rule

    def propose(
        self, history: History, levels: Sequence[int], rng: np.random.Generator
    ) -> Proposal | Stop:
        if (search := search_from(self.surrogate, self.criterion, history, levels, rng)) is None:
            return explore(self.surrogate, history, levels, rng)
        with torch.enable_grad():
            choice = self.rule(search)
        if choice is None:
            return EXHAUSTED
        if choice[1] not in search.levels:
            raise InputError(f"The rule chose fidelity {choice[1]}. Choose among search.levels.")
        return Proposal(choice[0].numpy(), choice[1])
