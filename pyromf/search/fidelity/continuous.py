"""The choice of a mesh size: the one that teaches most about the target for its cost."""

import numpy as np
import torch
from torch import Tensor

from pyromf.core.resolution import FEWEST_SIZES, Resolution
from pyromf.models.shallow import joint
from pyromf.posterior.fitted import Fitted
from pyromf.search.history import History
from pyromf.search.settings import TUNING

_ROUNDING = 1e-12


class Ladder:
    """The sizes that a search picks from, and what its runs and its budget make of each.

    A *rung* is an index into them, from coarse to fine.

    Attributes:
        target: The size at which designs are compared.
        sizes, costs: Of each rung.
        open: Whether the budget pays for it, and it is the size that was asked for, if one was.
        top: The rung of the runs that check the model: the finest that the budget can spare.
        spare: The budget that is left before those checks end the search.
        pace: The least that a run is taken to cost.
    """

    def __init__(self, resolution: Resolution, history: History) -> None:
        self.resolution, self._history = resolution, history
        self.target = resolution.size(resolution.target)
        held = history.domain.fixed.get(resolution.name)
        self.values = resolution.values if held is None else (held,)
        self.sizes = np.array(list(map(resolution.size, self.values)))
        calls = history.costs[-1] / resolution.cost_at(resolution.values[-1])
        self.costs = calls * np.array(list(map(resolution.cost_at, self.values)))
        self.open = self.costs <= history.remaining * (1 + _ROUNDING)
        self._rungs = np.abs(np.log(history.x[:, -1:] / self.sizes)).argmin(1)
        spent = self.costs[self._rungs].sum()
        budget = spent + history.remaining
        self.top = len(self.sizes) - 1
        if resolution.extrapolates:
            spared = int((self.costs <= TUNING.check_share * budget).sum())
            self.top = min(self.top, max(spared, FEWEST_SIZES) - 1)
            checks = TUNING.limit_checks
        else:
            affords = np.floor(TUNING.check_share * budget / self.costs[-1])
            checks = float(np.clip(affords, 1, TUNING.target_checks))
        self.spare = history.remaining - checks * self.costs[self.top]
        most, lately = TUNING.paced_runs
        least = budget / most if np.isfinite(budget) else TUNING.least_cost * self.costs[-1]
        self.pace = max(least, spent / (lately + history.width))

    @property
    def success(self) -> np.ndarray:
        """The chance that a run works at each rung. A coarse mesh may diverge for any design."""
        state, count = self._history.state, len(self.sizes)
        worked, failed = (
            np.bincount(self._rungs[state == each], minlength=count)
            for each in ("complete", "failed")
        )
        return (worked + 1) / (worked + failed + 1)

    @property
    def has_worked(self) -> np.ndarray:
        """(n,): whether any run at each run's rung is complete."""
        return np.isin(self._rungs, self._rungs[self._history.state == "complete"])

    @property
    def affordable_top(self) -> int:
        return int(self.open[: self.top + 1].sum()) - 1

    @property
    def is_ending(self) -> bool:
        return self.spare < max(self.costs[0], self.pace)

    @property
    def is_overdue(self) -> bool:
        """Whether a run at the target size is due. Coarser ones can look better buys for ever."""
        if self.resolution.extrapolates:
            return False
        history, checks = self._history, np.flatnonzero(self._rungs >= self.top)
        since = self._rungs[checks[-1] + 1 if len(checks) else 0 :]
        paid = self.costs[since].sum() * TUNING.check_share >= self.costs[self.top]
        streak = TUNING.cheap_streak[0] + TUNING.cheap_streak[1] * history.width
        return len(since) >= streak and (paid or np.isinf(history.remaining))

    def opening(self) -> int | None:
        """The next rung of the first grid study, while the runs have too few sizes for a limit."""
        state = self._history.state
        if len(set(self._history.x[state != "failed", -1])) >= FEWEST_SIZES:
            return None
        last = min(self.top, TUNING.opening_rungs) if self.resolution.extrapolates else self.top
        rungs = [0, min(last, TUNING.opening_rungs) // 2, last, *range(self.top + 1)]
        return next((k for k in rungs if self.open[k] and k not in self._rungs), None)

    def _tried(self, design: np.ndarray) -> np.ndarray:
        """The rungs of this design's runs."""
        x, span = self._history.x[:, :-1], np.ptp(self._history.domain.space.bounds[:-1], axis=1)
        return self._rungs[(np.abs(x - design) <= TUNING.same * span).all(1)]

    def unrun(self, design: np.ndarray) -> np.ndarray:
        """Whether each rung is open, and has not been tried for this design."""
        return self.open & ~np.isin(range(len(self.sizes)), self._tried(design))

    def beyond(self, design: np.ndarray) -> int:
        """The first rung that is finer than all of this design's runs. It may be off the ladder."""
        return int(self._tried(design).max(initial=-1)) + 1

    def reached(self, rung: int) -> np.ndarray:
        """(n,): whether each run is at this rung, or a finer one."""
        return self._rungs >= rung

    def best_buy(self, fitted: Fitted, design: Tensor, among: np.ndarray) -> tuple[int, str]:
        """The rung that removes most of the target's variance at a design for its cost, and why."""
        shares = variance_removed(fitted, design, self.sizes, self.target)
        worth = shares * self.success / self.costs.clip(min=self.pace)
        rung = int(np.where(among & self.unrun(design.numpy()), worth, -1.0).argmax())
        why = f"Its size taught most for its cost: it removes {shares[rung]:.0%} of the variance"
        return rung, f"{why} {self.resolution.describe_target()}."


@torch.no_grad()
def variance_removed(
    fitted: Fitted, design: Tensor, sizes: np.ndarray, target: float
) -> np.ndarray:
    """(sizes,): the share of a design's variance at the target size that a run at each removes.

    That is cov(f_target, f_h)^2 / (var f_h + noise_h) over var f_target, averaged over outputs.
    """
    x = torch.cat(
        [design.expand(len(sizes) + 1, -1), design.new_tensor([*sizes, target])[:, None]], 1
    )
    shares = []
    for each in getattr(fitted.conditional, "parts", [fitted.conditional]):
        (points,) = joint.points(each, x, 0)
        gaps = points.mean - points.mean.mean(0)
        cross = (joint.covariance(each, points, points)[:, -1] + gaps[:, -1:] * gaps).mean(0)
        variance = (points.variance + gaps.square()).mean(0)
        noisy = variance + joint.noise(each, x, 0)[:, 0]
        shares.append((cross / noisy * (cross / variance[-1]))[:-1].nan_to_num(0.0).clamp(0, 1))
    return torch.stack(shares).mean(0).numpy()
