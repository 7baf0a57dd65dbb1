"""The distribution of the runs at one draw, read from the sites that a user's program observes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.handlers import Replay, Values, is_factor, unwrapped
from pyromf.gp import gaussian
from pyromf.gp.held_out import HeldOut

_CLOSE = 1e-6  # of their size: values this near are the same, even through float32
_UNREADABLE = (
    "The distribution of a run cannot be read from this model. It must observe each run once, in "
    "the order of data.y, with pyro.sample(..., obs=): y itself, y shifted and scaled, or its log."
)


def is_gaussian(fn: Any) -> bool:
    joint = torch.distributions.MultivariateNormal, torch.distributions.LowRankMultivariateNormal
    return isinstance(fn, (torch.distributions.Normal, *joint, gaussian.MultivariateNormal))


def _observed(program: Callable[[Data], Any], data: Data, theta: Values) -> dict[str, Any]:
    with poutine.block(), Replay(theta, None) as replay:
        program(data)
    return {site["name"]: site for site in replay.observed if not is_factor(site)}


@dataclass(frozen=True)
class Reading:
    """How a program observes the runs: its sites hold `shift + scale * y`, or that of log y.

    Attributes:
        ignored: Observed sites that hold something other than the runs.
    """

    program: Callable[[Data], Any]
    ignored: frozenset[str] = frozenset()
    shift: float = 0.0
    scale: float = 1.0
    log: bool = False

    @classmethod
    def of(cls, program: Callable[[Data], Any], data: Data, thetas: Sequence[Values]) -> "Reading":
        """From a draw or two. Raises an `InputError` if the sites are not the runs."""
        each, y = [_observed(program, data, theta) for theta in thetas], data.y
        values = {name: site["value"].flatten().double() for name, site in each[0].items()}
        held = {k: v for k, v in values.items() if torch.isin(v.float(), y.float()).all()}
        if held and torch.cat(list(held.values())).float().equal(y.float()):
            return cls(program, frozenset(values.keys() - held))
        found = [torch.cat([y[:0], *(s["value"].flatten() for s in e.values())]) for e in each]
        if len(found[0]) == len(y) > 2 and found[0].equal(found[-1]):
            for log, z in (False, y), (True, y.log()):
                gaps, seen = z - z.mean(), found[0] - found[0].mean()
                scale = gaps @ seen / (gaps @ gaps)
                if (seen - scale * gaps).norm() < _CLOSE * seen.norm():
                    shift = float((found[0] - scale * z).mean())
                    return cls(program, frozenset(), shift, float(scale), log)
        raise InputError(_UNREADABLE)

    def __call__(self, data: Data, theta: Values) -> "RunDistribution":
        sites = _observed(self.program, data, theta)
        fns = [self._in_y(site) for name, site in sites.items() if name not in self.ignored]
        if sum(fn.shape().numel() for fn in fns) != len(data.y):
            raise InputError(_UNREADABLE)
        return RunDistribution(fns, *((0.0, 1.0) if self.log else (self.shift, self.scale)))

    def _in_y(self, site: dict[str, Any]) -> Any:
        fn, shape = unwrapped(site["fn"]), site["value"].shape
        if (fn.event_dim and not is_gaussian(fn)) or (self.log and type(fn) is not dist.Normal):
            raise InputError(
                f"The site {site['name']!r} is a {type(fn).__name__}{' of log y' * self.log}, from "
                "which the distribution of one run cannot be read. Observe y with a "
                "MultivariateNormal, or with any distribution of one value."
            )
        if self.log:
            fn = dist.LogNormal((fn.loc - self.shift) / self.scale, fn.scale / abs(self.scale))
        return fn if fn.shape() == shape else fn.expand(shape[: len(shape) - fn.event_dim])


@dataclass(frozen=True)
class RunDistribution:
    """The distributions of `shift + scale * y`. Methods are in the units of y, runs last."""

    fns: Sequence[Any]
    shift: float
    scale: float

    @property
    def joint(self) -> bool:
        """Whether runs are correlated, since the function has been integrated out."""
        return any(fn.event_dim for fn in self.fns)

    @property
    def gaussian(self) -> bool:
        return all(map(is_gaussian, self.fns))

    @property
    def unbounded(self) -> bool:
        return all(fn.support is dist.constraints.real for fn in self.fns)

    def _each(self, name: str) -> Tensor:
        """(runs,): an attribute of the distributions, or NaN where they lack it."""

        def read(fn: Any) -> Tensor:
            try:
                return getattr(fn, name).expand(fn.shape()).flatten().double()
            except (AttributeError, NotImplementedError):
                return torch.full((fn.shape().numel(),), torch.nan)

        return torch.cat([read(fn) for fn in self.fns])

    @property
    def mean(self) -> Tensor:
        """Or, for a family with no mean, its location."""
        mean, loc = self._each("mean"), self._each("loc")
        return (mean.where(mean.isfinite(), loc) - self.shift) / self.scale

    @property
    def variance(self) -> Tensor:
        """Or, for a family with no finite variance, the square of its scale."""
        variance, scale = self._each("variance"), self._each("scale")
        return variance.where(variance.isfinite(), scale.square()) / self.scale**2

    @property
    def covariance(self) -> Tensor:
        blocks = [
            fn.covariance_matrix if fn.event_dim else torch.diag_embed(fn.variance.flatten())
            for fn in self.fns
        ]
        return (blocks[0] if len(blocks) == 1 else torch.block_diag(*blocks)) / self.scale**2

    def _split(self, y: Tensor) -> list[Tensor]:
        parts = (self.shift + self.scale * y).split([fn.shape().numel() for fn in self.fns], -1)
        shapes = [(*y.shape[:-1], *fn.shape()) for fn in self.fns]
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def log_prob(self, y: Tensor) -> Tensor:
        """Of runs that are not `joint`, at y (..., runs)."""
        terms = [
            fn.log_prob(part).where(fn.support.check(part), -torch.inf).reshape(*y.shape[:-1], -1)
            for fn, part in zip(self.fns, self._split(y), strict=True)
        ]
        return torch.cat(terms, -1) + torch.tensor(abs(self.scale)).log()

    def sample(self, count: int) -> Tensor:
        draws = torch.cat([fn.sample((count,)).reshape(count, -1) for fn in self.fns], 1)
        return (draws.double() - self.shift) / self.scale

    def held_out(self, y: Tensor) -> list[Tensor]:
        """The fields of a `HeldOut`, each (runs,)."""
        if not self.joint:
            return [self.mean, self.variance, self.log_prob(y), torch.ones_like(y), 0 * y]
        if not self.gaussian:
            raise InputError(_UNREADABLE)
        factor = torch.linalg.cholesky(self.covariance)
        return list(HeldOut.gaussian(y, *gaussian.leave_one_out(factor, y - self.mean)))
