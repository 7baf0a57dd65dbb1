"""The strategy that maps a feasible region, by spending runs on its boundary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from pyromf.core.errors import InputError
from pyromf.models.base import Model
from pyromf.posterior.posterior import Posterior
from pyromf.search.acquisition.feasibility import Likely, expected_usefulness
from pyromf.search.acquisition.improvement import log_pof
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategies.step import explore, search_from
from pyromf.search.strategy import EXHAUSTED, Proposal, Stop
from pyromf.search.surrogate.schedule import Schedule
from pyromf.search.surrogate.surrogate import Surrogate
from pyromf.search.surrogate.training import training_data


class LevelSet:
    """A `Strategy` and `Reporter` that chooses runs by expected usefulness.

    Args:
        simulators: For each simulator, the levels of its sources, the costly one last, and its
            model. With several, each simulator's output is a constraint of its own.
        likely: The inputs' distribution, if only the boundary that they reach matters.
    """

    def __init__(
        self, simulators: Sequence[tuple[range, Model]], likely: Likely | None = None
    ) -> None:
        self._likely = likely
        growth = TUNING.refit_growth, TUNING.refit_growth, TUNING.many_runs
        self._parts = [(own, Surrogate(m, schedule=Schedule(*growth))) for own, m in simulators]

    def propose(
        self, history: History, levels: Sequence[int], rng: np.random.Generator
    ) -> Proposal | Stop:
        searches = []
        for own, surrogate in self._parts:
            if own[-1] not in levels:
                return Stop("The budget cannot pay for a costly run of every simulator.")
            part, usable = history.only(own), [k - own.start for k in levels if k in own]
            if part.unlearned:
                first = explore(part, usable, rng, surrogate.model.capabilities.noisy_search)
                return first if isinstance(first, Stop) else first._replace(level=own[first.level])
            searches.append(search_from(surrogate, log_pof, part, usable, rng))
        with torch.enable_grad():
            if (found := expected_usefulness(searches, self._likely)) is None:
                return EXHAUSTED
        simulator, x, level = found
        reason = "It would tell the most about the region's boundary, for its cost."
        return Proposal(x.numpy(), self._parts[simulator][0][level], reason)

    def standing(self, history: History) -> str:
        return f"{np.isin(history.level, [own[-1] for own, _ in self._parts]).sum()} costly runs"

    def fits(self, history: History, **options: Any) -> list[Posterior]:
        """The fit of each simulator's constraints."""
        return [
            s.model.fit(training_data(history.only(own), s.model), **options)
            for own, s in self._parts
        ]

    def fit(self, history: History, **options: Any) -> Posterior:
        if len(self._parts) > 1:
            raise InputError("Each constraint has its own fit. See the region's posteriors.")
        return self.fits(history, **options)[0]
