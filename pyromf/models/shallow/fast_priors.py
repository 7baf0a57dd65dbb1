"""A model's prior over the standardised z of its `Density`, with what a Newton step needs of it.

The default priors are taken in closed form, and any others through one Pyro call for each step.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy import special
from torch.distributions import constraints

from pyromf.core.handlers import unwrapped
from pyromf.gp.marginal import LINEAR
from pyromf.gp.parameters import Parameter, SharedLogNormal
from pyromf.inference.density import Density
from pyromf.inference.warm_start import places

_GAP = 1e-4  # of the differences through a Pyro program, in prior stds
_LEAST_CURVATURE = 0.25  # of a standard normal's: a heavy tail has none, and a step needs some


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
        self._places, size = places(self.shapes), sum(map(math.prod, self.shapes.values()))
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
        self.density = Density(program, broadcasts=True)
        self.shapes: Mapping[str, Sequence[int]] = self.density.shapes
        self.moving, self._eye = [each.name for each in parameters], np.eye(self.density.size)

    @torch.no_grad()
    @np.errstate(divide="ignore", invalid="ignore")
    def at(self, z: np.ndarray) -> PriorAt:
        stencil = z + _GAP * np.concatenate([self._eye, -self._eye, 0 * z[None]])
        log_prob, recorded = self.density.with_sites(torch.from_numpy(stencil))
        nodes, values = self.density.trace.nodes, log_prob.numpy()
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
        precision = np.diag(curvature.clip(min=_LEAST_CURVATURE))
        return PriorAt(here, values[-1], slopes[0], precision, slopes[1:])


class AffinePrior:
    """The other default priors, whose program need run only once.

    Their sites are independent, and each parameter is affine in z: its log is, unless `LINEAR`.
    """

    def __init__(self, traced: TracedPrior, fns: Mapping[str, Any]) -> None:
        density, self._fns = traced.density, fns
        self.shapes, self.moving = traced.shapes, traced.moving
        self._loc, self._scale = density.loc.numpy(), density.scale.numpy()
        self._places = places(self.shapes)
        self._origin = traced.at(np.zeros(density.size))
        self._rows = places({name: self._origin.sites[name].shape for name in self.moving})

    @classmethod
    def of(cls, traced: TracedPrior) -> "AffinePrior | None":
        """None if the family of a site has no closed form here."""
        fns = {name: unwrapped(traced.density.trace.nodes[name]["fn"]) for name in traced.shapes}
        return cls(traced, fns) if all(type(fn) in _FAMILIES for fn in fns.values()) else None

    def at(self, z: np.ndarray) -> PriorAt:
        origin, free = self._origin, self._loc + self._scale * z
        sites, terms, moves = {}, np.empty((3, len(z))), origin.jacobian @ z
        for name, place in self._places.items():
            fn, own = self._fns[name], free[place].reshape(self.shapes[name])
            sites[name] = own if fn.support is constraints.real else np.exp(own)
            terms[:, place] = [each.ravel() for each in _FAMILIES[type(fn)](fn, own)]
        for name, rows in self._rows.items():
            start = origin.sites[name]
            move = moves[rows].reshape(start.shape)
            sites[name] = np.asarray(start + move if name in LINEAR else start * np.exp(move))
        value, gradient = (terms[0] + np.log(self._scale)).sum(), terms[1] * self._scale
        curvature = (terms[2] * self._scale**2).clip(min=_LEAST_CURVATURE)
        return PriorAt(sites, value, gradient, np.diag(curvature), origin.jacobian)


# Of a site on the real line: its log density, the slope of that, and minus its second derivative.
Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


def _normal(fn: Any, free: np.ndarray) -> Terms:
    scale = fn.scale.numpy()
    t = (free - fn.loc.numpy()) / scale
    return -(t * t + np.log(2 * math.pi * scale**2)) / 2, -t / scale, 0 * t + scale**-2


def _student(fn: Any, free: np.ndarray) -> Terms:
    df, gap = fn.df.numpy(), free - fn.loc.numpy()
    width = df * fn.scale.numpy() ** 2
    total, constant = width + gap * gap, special.betaln(df / 2, 0.5) + np.log(width) / 2
    value = -(df + 1) / 2 * np.log(total / width) - constant
    return value, -(df + 1) * gap / total, (df + 1) * (width - gap * gap) / total**2


def _weibull(fn: Any, free: np.ndarray) -> Terms:
    shape = fn.concentration.numpy()
    t = shape * (free - np.log(fn.scale.numpy()))
    return np.log(shape) + t - np.exp(t), -shape * np.expm1(t), shape**2 * np.exp(t)


_FAMILIES: dict[type, Callable[[Any, np.ndarray], Terms]] = {
    dist.Normal: _normal,
    dist.LogNormal: _normal,
    dist.StudentT: _student,
    dist.Weibull: _weibull,
}
