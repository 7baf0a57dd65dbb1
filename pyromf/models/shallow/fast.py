"""The mode of `GP` and `AR1` by Newton steps on the fast marginal likelihood.

The density is the model's own, over the same standardised z as its `Density`. The default priors
are taken in closed form, and any others through one Pyro call for each step.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy.linalg import lapack

from pyromf.gp.marginal import LINEAR, Evaluation, Marginal
from pyromf.gp.parameters import Parameter, SharedLogNormal
from pyromf.inference.density import Density
from pyromf.inference.result import Inference
from pyromf.inference.settings import MAP
from pyromf.inference.warm_start import ModeStart

_STEPS, _TOLERANCE = 100, 1e-7
_SHORTER = 1.0, 0.35, 0.12  # shares of a Newton step, tried in turn
# The information vanishes for a term that is far too large. So a steep slope damps itself, by this
# share of it, which holds a step to about one prior std.
_DAMPING = 0.75
_GAP = 1e-4  # of the differences through a Pyro program, in prior stds


class PriorAt(NamedTuple):
    """A prior at one z.

    Attributes:
        sites: The value of each site, the parameters among them.
        value, gradient, precision: Of the log density.
        jacobian: (entries, size): of each parameter that moves, by z; its log, unless `LINEAR`.
    """

    sites: dict[str, np.ndarray]
    value: float
    gradient: np.ndarray
    precision: np.ndarray
    jacobian: np.ndarray


class ClosedPrior:
    """Parameters that are each normal, log-normal or fixed, and so jointly normal in z."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        free = [each for each in parameters if isinstance(each.prior, dist.Distribution)]
        self.shapes = {each.name: each.shape for each in free}
        self.moving = list(self.shapes)
        self._fixed = {p.name: p.prior.numpy() for p in parameters if p.name not in self.shapes}
        self._places, size = {}, 0
        for each in free:
            self._places[each.name] = slice(size, size := size + math.prod(each.shape))
        self._loc, self._scale = np.empty((2, size))
        self._precision, self._constant = np.eye(size), 0.0
        for each in free:
            place, prior = self._places[each.name], each.prior
            self._loc[place].reshape(each.shape)[...] = prior.loc.numpy()
            self._scale[place].reshape(each.shape)[...] = prior.scale.numpy()
            block, constant = np.eye(1), -math.log(2 * math.pi) / 2
            if isinstance(prior, SharedLogNormal):
                block, constant = prior.standard()
                for start in range(place.start, place.stop, len(block)):
                    self._precision[start : start + len(block), start : start + len(block)] = block
            self._constant += constant * (place.stop - place.start) / len(block)
        self._jacobian = np.diag(self._scale)

    @classmethod
    def of(cls, parameters: Sequence[Parameter]) -> "ClosedPrior | None":
        kinds = dist.Normal, dist.LogNormal, SharedLogNormal, torch.Tensor
        unknown = all(each.known is None or each.known.isnan().all() for each in parameters)
        closed = unknown and all(type(each.prior) in kinds for each in parameters)
        return cls(parameters) if closed else None

    def at(self, z: np.ndarray) -> PriorAt:
        free, gradient, sites = self._loc + self._scale * z, -self._precision @ z, dict(self._fixed)
        for name, place in self._places.items():
            value = free[place] if name in LINEAR else np.exp(free[place])
            sites[name] = value.reshape(self.shapes[name])
        value = self._constant + gradient @ z / 2
        return PriorAt(sites, value, gradient, self._precision, self._jacobian)


class TracedPrior:
    """Any Pyro program that samples the parameters. One batch of it gives the differences too."""

    def __init__(self, parameters: Sequence[Parameter], program: Callable[[], Any]) -> None:
        self._density = Density(program, broadcasts=True)
        self.shapes: Mapping[str, Sequence[int]] = self._density.shapes
        self.moving, self._eye = [each.name for each in parameters], np.eye(self._density.size)

    @torch.no_grad()
    def at(self, z: np.ndarray) -> PriorAt:
        stencil = z + _GAP * np.concatenate([self._eye, -self._eye, 0 * z[None]])
        log_prob, recorded = self._density.with_sites(torch.from_numpy(stencil))
        nodes, values = self._density.trace.nodes, log_prob.numpy()
        sites = {
            name: np.broadcast_to(each.numpy(), (len(stencil), *nodes[name]["value"].shape))
            for name, each in recorded.items()
        }
        moving = [sites[name] if name in LINEAR else np.log(sites[name]) for name in self.moving]
        table = np.column_stack([values, *(each.reshape(len(stencil), -1) for each in moving)])
        ahead, behind = np.split(table[:-1], 2)
        slopes = np.nan_to_num((ahead - behind).T / (2 * _GAP))  # a size that is fixed at 0
        curvature = (2 * values[-1] - ahead[:, 0] - behind[:, 0]) / _GAP**2
        here = {name: np.array(each[-1]) for name, each in sites.items()}
        return PriorAt(here, values[-1], slopes[0], np.diag(curvature.clip(min=0.25)), slopes[1:])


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
    prior: ClosedPrior | TracedPrior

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
