"""A study's runs as numbers: all that a strategy or a surrogate knows of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyromf.search.domain import Domain
from pyromf.search.goal import Goal


@dataclass(frozen=True)
class History:
    """A problem and its n runs, in the order asked, as NumPy arrays.

    Attributes:
        domain: Where runs may go.
        goal: Which outputs are optimised and which limited.
        outputs, fidelities: Their names. The last fidelity is the target.
        costs: The expected cost of the next run at each fidelity.
        x: (n, columns): the inputs, encoded by `domain.space`.
        y: (n, outputs), in the user's units and signs. NaN unless the run is complete.
        level: (n,): the index of each run's fidelity.
        state: (n,): "pending", "complete" or "failed".
        remaining: The budget that is left; infinite if none is known.
        tolerance: What the user would not pay to gain, if they said.
    """

    domain: Domain
    goal: Goal
    outputs: Sequence[str]
    fidelities: Sequence[str]
    costs: Sequence[float]
    x: np.ndarray
    y: np.ndarray
    level: np.ndarray
    state: np.ndarray
    remaining: float = np.inf
    tolerance: float | None = None

    @property
    def target(self) -> int:
        """The index of the target fidelity."""
        return len(self.fidelities) - 1

    def rows(self, state: str) -> list[np.ndarray]:
        """For each fidelity, a mask (n,) of its runs in this state."""
        return [(self.level == level) & (self.state == state) for level in range(self.target + 1)]

    def only(self, levels: range) -> "History":
        """The history of some consecutive fidelities, renumbered from 0."""
        kept, part = np.isin(self.level, levels), slice(levels.start, levels.stop)
        names, costs = self.fidelities[part], self.costs[part]
        x, y, state = self.x[kept], self.y[kept], self.state[kept]
        level = self.level[kept] - levels.start
        return replace(self, fidelities=names, costs=costs, x=x, y=y, level=level, state=state)
