"""The mode of `GP` and `AR1` by Newton steps on the fast marginal likelihood.

The density is the model's own, over the same standardised z as its `Density`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack

from pyromf.gp.marginal import Evaluation, Marginal
from pyromf.inference.result import Inference
from pyromf.inference.settings import MAP
from pyromf.inference.warm_start import ModeStart
from pyromf.models.shallow.fast_priors import AffinePrior, ClosedPrior, PriorAt, TracedPrior

_STEPS, _TOLERANCE = 100, 1e-7
_SHORTER = 1.0, 0.35, 0.12  # shares of a Newton step, tried in turn
# The information vanishes for a term that is far too large. So a steep slope damps itself, by this
# share of it, which holds a step to about one prior std.
_DAMPING = 0.75


class Point(NamedTuple):
    """The prior and the likelihood at one z."""

    z: np.ndarray
    prior: PriorAt
    likelihood: Evaluation

    @property
    def value(self) -> float:
        return self.prior.value + self.likelihood.value


@dataclass(frozen=True, kw_only=True)
class Mode(Inference):
    """One draw, and at it the log density of each run given the others.

    Attributes:
        value, curvature: The log density there, and what stands for minus its Hessian.
    """

    log_loo: np.ndarray
    value: float
    curvature: np.ndarray

    @property
    def evidence(self) -> float:
        """Laplace's estimate of the log density of the runs."""
        return float(self.value - np.linalg.slogdet(self.curvature / (2 * math.pi))[1] / 2)


class FastDensity(NamedTuple):
    """A model's joint log density over z."""

    marginal: Marginal
    prior: ClosedPrior | AffinePrior | TracedPrior

    def at(self, z: np.ndarray) -> Point:
        prior = self.prior.at(z)
        return Point(z, prior, self.marginal.at(prior.sites))

    def derivatives(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and a positive matrix that stands for minus the Hessian."""
        gradient, information = point.likelihood.derivatives(self.prior.moving)
        prior, jacobian = point.prior, point.prior.jacobian
        curvature = jacobian.T @ information @ jacobian + prior.precision
        return gradient @ jacobian + prior.gradient, curvature

    @np.errstate(all="ignore")
    def mode(self, settings: MAP, start: ModeStart) -> Mode | None:
        """From `start`, or from the prior medians. None if the density is finite at neither."""
        if not self.prior.shapes:
            return None
        now = self.at(start.within(self.prior.shapes))
        if not np.isfinite(now.value) and not np.isfinite((now := self.at(0 * now.z)).value):
            return None
        for _ in range(settings.max_steps or _STEPS):
            gradient, curvature = self.derivatives(now)
            damping = _DAMPING * np.abs(gradient) + 1e-9 * curvature.diagonal()
            _, step, failed = lapack.dposv(curvature + np.diag(damping), gradient)
            if failed or not step @ gradient / 2 > (settings.tolerance or _TOLERANCE):
                break
            tried = (self.at(now.z + share * step) for share in _SHORTER)
            if (better := next((each for each in tried if each.value > now.value), None)) is None:
                break
            now = better
        draws = {name: torch.tensor(each[None]) for name, each in now.prior.sites.items()}
        start = ModeStart.at(now.z, self.prior.shapes)
        log_loo = now.likelihood.log_loo()
        return Mode(
            draws, 1, warm_start=start, log_loo=log_loo, value=now.value, curvature=curvature
        )
