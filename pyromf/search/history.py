"""A study's runs as numbers: all that a strategy or a surrogate knows of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyromf.core import agreement
from pyromf.search.domain.domain import Domain
from pyromf.search.goal import Goal, undominated


@dataclass(frozen=True)
class History:
    """A problem and its n runs, in the order asked, as NumPy arrays.

    Attributes:
        domain: Where runs may go.
        goal: Which outputs are optimised and which limited.
        outputs, fidelities: Their names. The last fidelity is the target.
        costs: The expected cost of the next run at each fidelity.
        x: (n, columns): the inputs, encoded by `domain.space`.
        y: (n, outputs), in the user's units and signs. NaN where a run has not given one.
        level: (n,): the index of each run's fidelity.
        state: (n,): "pending", "complete" or "failed".
        remaining: The budget that is left; infinite if none is known.
        tolerance: What the user would not pay to gain, if they said.
        planned: The runs that the initial design has for each fidelity, if known.
        gives: (fidelities, outputs): whether each source gives each output. By default, all.
        inside: (n,): whether each run is in the present problem. One that is not teaches a model,
            but cannot be the answer, and may lie outside the bounds. By default, all.
        current: (n,): whether each run was chosen for the present inputs and goal. Earlier ones
            may crowd a place that is no longer an optimum. By default, all.
        needed: (n,): whether each run bears on the present step. A surrogate may leave out the
            others, such as the cluster in a basin that has converged. By default, all.
        noisy: The outputs whose replicates are known to differ.
        noise: (n, outputs): the standard errors that came with the runs, or NaN. By default, none.
        gradients: (n, outputs, columns): the slopes that came with them, or NaN. By default, none.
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
    gives: np.ndarray = field(default_factory=lambda: np.array(True))
    inside: np.ndarray = field(default_factory=lambda: np.array(True))
    current: np.ndarray = field(default_factory=lambda: np.array(True))
    needed: np.ndarray = field(default_factory=lambda: np.array(True))
    noisy: tuple[str, ...] = ()
    noise: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    gradients: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    planned: Sequence[int] = ()

    def __post_init__(self) -> None:
        shapes = dict.fromkeys(["inside", "current", "needed"], self.level.shape)
        shapes["gives"] = len(self.fidelities), len(self.outputs)
        for name, shape in shapes.items():
            given = getattr(self, name)
            object.__setattr__(self, name, np.full(shape, True) if given.all() else given)
        if np.isnan(self.noise).all():
            object.__setattr__(self, "noise", np.full(self.y.shape, np.nan))
        if np.isnan(self.gradients).all():
            none = np.broadcast_to(np.nan, (*self.y.shape, self.x.shape[1]))
            object.__setattr__(self, "gradients", none)

    @property
    def eligible(self) -> np.ndarray:
        """(n,): the target runs that are inside and have every output. They may be infeasible."""
        return self.rows("complete")[-1] & self.inside & ~np.isnan(self.y).any(1)

    @property
    def unlearned(self) -> list[str]:
        """The outputs that no target run has given. While there is one, no model can be fitted."""
        unseen = np.isnan(self.y[self.rows("complete")[-1]]).all(0)
        return [name for name, lacks in zip(self.outputs, unseen, strict=True) if lacks]

    @property
    def target(self) -> int:
        """The index of the target fidelity."""
        return len(self.fidelities) - 1

    @property
    def sources(self) -> list[int]:
        """The cheap fidelities that have a complete run."""
        return [level for level, rows in enumerate(self.rows("complete")[:-1]) if rows.any()]

    @property
    def width(self) -> int:
        """The number of inputs. A choice counts as one."""
        return len(self.domain.space.variables)

    @property
    def has_gradients(self) -> bool:
        """Whether any run came with a slope."""
        return not np.isnan(self.gradients).all()

    @cached_property
    def worth(self) -> float:
        """The numbers that a target run gives of each output, on average: 1, and any slopes."""
        slopes = ~np.isnan(self.gradients[self.rows("complete")[-1]])
        return 1 + float(slopes.sum(2).mean(0).min()) if len(slopes) else 1.0

    def screened(self) -> tuple["History", list[str]]:
        """Without the gradients that disagree with the values, and in words which those are."""
        space = self.domain.space
        runs = self.x, self.y, self.gradients, self.level, np.ptp(space.bounds, axis=1)
        kept, found = agreement.screened(*runs) if self.has_gradients else (None, [])
        said = [each.said(space.columns, self.outputs, self.fidelities) for each in found]
        return self if kept is None else replace(self, gradients=kept), said

    @cached_property
    def ranked(self) -> np.ndarray:
        """The eligible runs from best to worst: by how far they miss the limits, then by value."""
        rows, goal = np.flatnonzero(self.eligible), self.goal
        if not len(rows):
            return rows
        values = goal.standard(self.y[rows])
        limited = values[:, goal.objectives :]
        missed = (limited.clip(min=0) / (np.median(np.abs(limited), 0) + 1e-100)).sum(1)
        return rows[np.lexsort((values[:, 0], missed, goal.violation(self.y[rows]) > 0))]

    @property
    def incumbents(self) -> np.ndarray:
        """The runs to improve on: the best, or the front, or else the nearest to feasible."""
        rows, goal = self.ranked, self.goal
        feasible = rows[goal.violation(self.y[rows]) == 0]
        if goal.objectives == 1 or not len(feasible):
            return rows[:1]
        return feasible[undominated(goal.standard(self.y[feasible])[:, : goal.objectives])]

    def distance(self, row: int, x: np.ndarray | None = None) -> np.ndarray:
        """From one run to each, or to the points x: a root mean square, in shares of the range."""
        to_unit = self.domain.to_unit
        return np.sqrt(((to_unit(self.x if x is None else x) - to_unit(self.x[row])) ** 2).mean(-1))

    def rows(self, state: str) -> list[np.ndarray]:
        """For each fidelity, a mask (n,) of its runs in this state."""
        return [(self.level == level) & (self.state == state) for level in range(self.target + 1)]

    def select(self, kept: np.ndarray) -> "History":
        """The same problem, with the runs of a mask or of some indices."""
        names = "x", "y", "level", "state", "inside", "current", "needed", "noise", "gradients"
        return replace(self, **{name: getattr(self, name)[kept] for name in names})

    def only(self, levels: range) -> "History":
        """The history of some consecutive fidelities, renumbered from 0."""
        kept, part = self.select(np.isin(self.level, levels)), slice(levels.start, levels.stop)
        names, costs, gives = self.fidelities[part], self.costs[part], self.gives[part]
        level = kept.level - levels.start
        return replace(kept, fidelities=names, costs=costs, gives=gives, level=level, planned=())
