"""One decision of a search: everything that a criterion and a fidelity rule may use."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.arrays import numbers
from pyromf.core.errors import InputError, unknown
from pyromf.posterior.mixture import Mixture
from pyromf.posterior.posterior import Posterior
from pyromf.search.boxes import infer_reference, undominated
from pyromf.search.optimise import Domain, Score, maximise
from pyromf.search.predictive import Criterion, Predictive

_SAME = 1e-5  # points closer than this share of the range are one point


@dataclass(frozen=True)
class Goal:
    """Outputs in standard form: `sign * y[output] + shift` for each objective, then constraint."""

    objectives: int
    output: list[int]
    sign: Tensor
    shift: Tensor
    reference: Tensor | None = None  # of the hypervolume, in standard form, if the user gave one

    def with_reference(
        self, point: Mapping[str, float] | Sequence[float] | None, names: Sequence[str]
    ) -> "Goal":
        """With a user's reference point, by the objectives' `names` or in their order."""
        if point is None:
            return self
        values: Any = point
        if hasattr(values, "keys") and any(isinstance(key, str) for key in values.keys()):  # noqa: SIM118
            if extra := [key for key in values.keys() if key not in names]:  # noqa: SIM118
                raise unknown("objective in reference_point,", extra[0], names)
            values = [values.get(name) for name in names]
        given = torch.as_tensor(numbers(values, "reference_point")).flatten()
        if len(given) != len(names) or not given.isfinite().all():
            raise InputError(f"reference_point needs one finite number for each of {list(names)}.")
        return replace(self, reference=given * self.sign[: self.objectives])

    def standard(self, y: Tensor) -> Tensor:
        return self.sign * y[..., self.output] + self.shift

    def violation(self, y: Tensor) -> Tensor:
        """The sum of the amounts by which each run misses its constraints."""
        return self.standard(y)[..., self.objectives :].clamp(min=0).sum(-1)


@dataclass(frozen=True)
class Visited:
    """Where each fidelity has been run or is running, and where it worked and failed."""

    domain: Domain
    tried: Sequence[Tensor]
    worked: Sequence[Tensor]
    failed: Sequence[Tensor]
    repeats: bool = False

    def new(self, x: Tensor, level: int) -> Tensor:
        """Whether a run of `level` at each x would be allowed: it repeats none, unless it may."""
        return ~self.among(x, self.failed[level] if self.repeats else self.tried[level])

    def among(self, x: Tensor, points: Tensor) -> Tensor:
        """Whether each x is one of `points`."""
        return (self.domain.distances(x, points) <= _SAME).any(1)

    def safe(self, x: Tensor) -> Tensor:
        """Whether each x is at least twice as near to a success as to any fidelity's failure."""
        safe = torch.ones(len(x), dtype=torch.bool)
        for level, failed in enumerate(self.failed):
            if len(failed) and len(self.worked[level]):
                success = self.domain.distances(x, torch.cat(list(self.worked[level:]))).amin(1)
                safe &= 2 * success <= self.domain.distances(x, failed).amin(1)
        return safe


@dataclass(frozen=True)
class Search:
    """The state from which a fidelity rule picks the next run.

    Attributes:
        posterior: Conditioned on pending and failed runs too.
        costs: Of a run at each fidelity.
        levels: The fidelities that may be run now. The target is always among them.
        front: The objectives of the feasible target runs, in standard form.
    """

    posterior: Posterior
    goal: Goal
    criterion: Criterion
    costs: Sequence[float]
    levels: Sequence[int]
    front: Tensor
    visited: Visited
    rng: np.random.Generator

    @property
    def target(self) -> int:
        return len(self.costs) - 1

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        """The predictive of every output at each of `levels`, in the user's units and signs."""
        parts = [part for _, part in self.posterior._chunks(x, levels)]
        return Mixture.of_points(parts)

    def predictive(self, x: Tensor) -> Predictive:
        goal = self.goal
        both = self.mixture(x, [self.target])[goal.output].affine(goal.sign, goal.shift)

        def draw() -> Tensor:
            generator = torch.Generator().manual_seed(int(self.rng.integers(2**63)))
            return goal.standard(self.posterior._sample(x.detach(), self.target, 1, generator)[0])

        objectives, constraints = both[: goal.objectives], both[goal.objectives :]
        scale, reference = self._scale, self._reference
        return Predictive(
            objectives, constraints, self.front, draw, scale, reference, lambda: self._screened
        )

    def score(self, x: Tensor) -> Tensor:
        """The criterion at x."""
        return self.criterion(self.predictive(x))

    def maximise(self, score: Score) -> Tensor | None:
        """The best point at which the target could be run; None if none is left."""
        visited = self.visited

        def new(x: Tensor) -> Tensor:
            return visited.new(x, self.target)

        for allowed in (lambda x: new(x) & visited.safe(x), new):
            if (x := maximise(score, visited.domain, self._candidates, allowed, new)) is not None:
                return x
        return None

    def open_levels(self, x: Tensor) -> list[int]:
        """The fidelities that may be run at the point x."""
        return [level for level in self.levels if self.visited.new(x[None], level).item()]

    @cached_property
    def _scale(self) -> Tensor:
        return self.posterior.data.scale[-1].reshape(-1)[self.goal.output]

    @cached_property
    def _reference(self) -> Tensor | None:
        goal = self.goal
        if goal.objectives == 1 or not len(self.front):
            return goal.reference
        scale = self._scale[: goal.objectives]
        if goal.reference is not None:
            # A point that no run dominates would draw the search to wherever the model's tails
            # are widest. So it is moved back to the front, and follows that as it advances.
            behind = ((self.front - goal.reference) / scale).amax(1).min()
            return goal.reference + behind.clamp(min=0) * scale
        # The front that the model expects may reach well beyond the runs, and must count too.
        values = [self.front]
        if len(x := self._candidates[:: 1 + len(self._candidates) // 160]):
            with torch.no_grad():
                y = self.mixture(x, [self.target]).mean
            expected = goal.standard(y)[goal.violation(y) == 0, : goal.objectives]
            values.append(torch.cat([self.front, expected[undominated(expected)]]))
        return torch.stack([infer_reference(each, scale) for each in values]).amax(0)

    @cached_property
    def _screened(self) -> Predictive:
        with torch.no_grad():
            return self.predictive(self._candidates)

    @cached_property
    def _candidates(self) -> Tensor:
        """Screened points, half of them around the runs where the target looks best."""
        x = torch.cat(list(self.visited.worked))
        with torch.no_grad():
            y = self.mixture(x, [self.target]).mean
        violation, objectives = (
            self.goal.violation(y),
            self.goal.standard(y)[:, : self.goal.objectives],
        )
        beaten = (objectives[:, None] > objectives).all(-1)[:, violation == 0].sum(1)
        order = np.lexsort((self.rng.random(len(x)), beaten.numpy(), violation.numpy()))
        count = max(4, int(((beaten == 0) & (violation == 0)).sum()))
        return self.visited.domain.candidates(x[order[:count]], self.rng)


Rule = Callable[[Search], tuple[Tensor, int] | None]
"""Picks the next point and its fidelity; None if nothing is left to run."""
