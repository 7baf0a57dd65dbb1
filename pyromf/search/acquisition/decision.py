"""One decision of a search: everything that a criterion and a fidelity rule may use."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from pyromf.posterior.mixture import Mixture
from pyromf.posterior.posterior import Posterior
from pyromf.search.acquisition.limits import expected_optimum
from pyromf.search.acquisition.optimiser import Score, maximise
from pyromf.search.acquisition.predictive import Criterion, Predictive
from pyromf.search.domain.domain import Domain
from pyromf.search.goal import Goal, infer_reference, undominated
from pyromf.search.settings import TUNING
from pyromf.search.surrogate.failures import Failures


@dataclass(frozen=True)
class Visited:
    """Where each fidelity has been run or is running, and where it worked and failed."""

    domain: Domain
    tried: Sequence[Tensor]
    worked: Sequence[Tensor]
    failed: Sequence[Tensor]
    repeats: bool
    failures: Sequence[Failures]
    same: float  # points closer than this share of the range are one point
    pending: Tensor | None = None  # the runs under way, at any fidelity
    spacing: float = 0.0  # the distance to keep from those, if there is room

    def new(self, x: Tensor, level: int) -> Tensor:
        """Whether a run of `level` at each x would be allowed: it repeats none, unless it may."""
        runs = self.failed[level] if self.repeats else self.tried[level]
        return (self.domain.distances(x, runs) <= self.same).sum(1) < self.domain.copies(x)

    def spaced(self, x: Tensor) -> Tensor:
        """Whether each x keeps its distance from the runs under way."""
        pending = x[:0] if self.pending is None else self.pending
        return (self.domain.distances(x, pending) >= self.spacing).all(1)

    def apart(self, distance: float) -> "Visited":
        """The same, where a new run must be at least this far from the others."""
        return replace(self, same=max(self.same, distance))

    def among(self, x: Tensor, points: Tensor) -> Tensor:
        """Whether each x is one of `points`."""
        return (self.domain.distances(x, points) <= self.same).any(1)

    def log_success(self, x: Tensor) -> Tensor:
        """The log of the chance that each x is outside every fidelity's region of failures."""
        return sum((each.log_success(x) for each in self.failures), x.new_zeros(len(x)))

    def safe(self, x: Tensor) -> Tensor:
        """Whether a run at each x is likely to succeed."""
        return self.log_success(x) >= math.log(TUNING.safe)


@dataclass(frozen=True)
class Search:
    """The state from which a fidelity rule picks the next run.

    Attributes:
        posterior: Conditioned on pending and failed runs too.
        goal: Puts outputs in standard form, where less is better and each limit is 0.
        criterion: What `score` computes.
        costs: Of a run at each fidelity.
        levels: The fidelities that may be run now. The target is always among them.
        front: The objectives of the feasible target runs, in standard form.
        visited: Where each fidelity has been run, and where it failed.
        rng: The generator for any random choice, so that a search can be repeated.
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
        """The index of the target fidelity."""
        return len(self.costs) - 1

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        """The predictive of every output at each of `levels`, in the user's signs.

        It is in the units of `goal` and `front`: the user's, unless the output is transformed.

        Args:
            x: (n, columns): the points.
            levels: Indices of fidelities.

        Returns:
            A mixture whose channels are the outputs of each level in turn.
        """
        return self.posterior.fitted.mixture(x, levels)

    def predictive(self, x: Tensor) -> Predictive:
        """The predictive at the target fidelity, in standard form.

        Args:
            x: (n, columns): the points.

        Returns:
            What a criterion takes.
        """
        goal = self.goal
        both = self.mixture(x, [self.target])
        if goal.output != list(range(both.means.shape[-1])):
            both = both[goal.output]
        if (goal.sign != 1).any() or goal.shift.any():
            both = both.affine(torch.as_tensor(goal.sign), torch.as_tensor(goal.shift))

        def draw() -> Tensor:
            generator = torch.Generator().manual_seed(int(self.rng.integers(2**63)))
            y = self.posterior.fitted.sample(x.detach(), self.target, 1, generator)
            return goal.standard(y[0])

        constraints = both[goal.objectives :]
        objectives = both[: goal.objectives] if constraints.means.shape[-1] else both
        success = self.visited.log_success(x) if self.visited.failures else None
        return Predictive(
            objectives, constraints, self.front, draw, self._scale, self._reference,
            lambda: self._screened, goal.bands, success,
        )  # fmt: skip

    def score(self, x: Tensor) -> Tensor:
        """The criterion at x.

        Args:
            x: (n, columns): the points.

        Returns:
            (n,) scores. Higher is better.
        """
        return self.criterion(self.predictive(x))

    def maximise(self, score: Score) -> Tensor | None:
        """The best point at which the target could be run.

        Args:
            score: Maps points (n, columns) to scores (n,). Its gradient is used, if it has one.

        Returns:
            The point, (columns,); or None if no new point is left.
        """
        visited = self.visited

        def new(x: Tensor) -> Tensor:
            return visited.new(x, self.target)

        def spaced(x: Tensor) -> Tensor:
            return new(x) & visited.spaced(x)

        for allowed in (
            lambda x: spaced(x) & visited.safe(x),
            lambda x: new(x) & visited.safe(x),
            new,
        ):
            x = maximise(score, visited.domain, self.screened_points, allowed, new)
            if x is not None:
                return x
        return None

    def open_levels(self, x: Tensor) -> list[int]:
        """The fidelities that may be run at the point x.

        Args:
            x: (columns,): one point.

        Returns:
            Those of `levels` that would not repeat a run.
        """
        return [level for level in self.levels if self.visited.new(x[None], level).item()]

    @cached_property
    def _scale(self) -> Tensor:
        return self.posterior.fitted.data.scale[-1].reshape(-1)[self.goal.output]

    @cached_property
    def _reference(self) -> Tensor | None:
        goal = self.goal
        given = None if goal.reference is None else torch.as_tensor(goal.reference)
        if goal.objectives == 1 or not len(self.front):
            return given
        scale = self._scale[: goal.objectives]
        if given is not None:
            # A point that no run dominates would draw the search to wherever the model's tails
            # are widest. So it is moved back to the front, and follows that as it advances.
            behind = ((self.front - given) / scale).amax(1).min()
            return given + behind.clamp(min=0) * scale
        # The front that the model expects may reach well beyond the runs, and must count too.
        values = [self.front]
        if len(x := self.screened_points[:: 1 + len(self.screened_points) // TUNING.front_points]):
            with torch.no_grad():
                y = self.mixture(x, [self.target]).mean
            expected = goal.standard(y)[goal.violation(y) == 0, : goal.objectives]
            values.append(torch.cat([self.front, expected[undominated(expected)]]))
        return torch.stack([infer_reference(each, scale) for each in values]).amax(0)

    @cached_property
    def _screened(self) -> Predictive:
        with torch.no_grad():
            return self.predictive(self.screened_points)

    @cached_property
    def _screened_scores(self) -> Tensor:
        """(n,): the criterion at `screened_points`."""
        with torch.no_grad():
            return self.criterion(self._screened)

    @cached_property
    def screened_points(self) -> Tensor:
        """(n, columns): the points that are screened, half of them around the best runs."""
        x, domain = torch.cat(list(self.visited.worked)), self.visited.domain
        if domain.cut is not None:  # a trust region: its model knows little of the runs outside
            unit, (low, high) = domain.to_unit(x), torch.as_tensor(domain.cut)
            inside = ((low <= unit) & (unit <= high)).all(1)
            x = x[inside] if inside.any() else x
        with torch.no_grad():
            y = self.mixture(x, [self.target]).mean
        violation = self.goal.violation(y)
        objectives = self.goal.standard(y)[:, : self.goal.objectives]
        rivals = objectives[violation == 0]  # in parts, as all pairs of many runs fill the memory
        beaten = torch.cat([(o[:, None] > rivals).all(-1).sum(1) for o in objectives.split(256)])
        order = np.lexsort((self.rng.random(len(x)), beaten.numpy(), violation.numpy()))
        count = max(TUNING.anchors, int(((beaten == 0) & (violation == 0)).sum()))
        points = domain.candidates(x[order[:count]], self.rng)
        if self.goal.objectives == 1 < len(self.goal.output) and domain.pool is None:
            return torch.cat([points, expected_optimum(self.predictive, domain, x[order[0]])])
        return points


Rule = Callable[[Search], tuple[Tensor, int] | None]
"""Picks the next point and its fidelity; None if nothing is left to run."""
