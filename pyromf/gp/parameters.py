"""A model's named parameters, and the distributions of their default priors."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import AffineTransform, Distribution, constraints

from pyromf.core.centring import is_chain


@dataclass(frozen=True)
class Parameter:
    """A named quantity of a model, which `priors=` can reach.

    Args:
        name: The key in `priors=`, and the name of the Pyro site.
        prior: The default: a Pyro distribution or a fixed value. It is broadcast to the shape.
        meaning, units: For the table that `Model.parameters` gives.
        dims: The labels along each axis, such as `{"input": data.inputs}`.
        support: The values that make sense. By default, the prior's support.
        known: Entries that the data settles, with NaN elsewhere.
    """

    name: str
    prior: Any
    meaning: str = ""
    units: str = ""
    dims: Mapping[str, Sequence[str]] = field(default_factory=dict)
    support: Any = None
    known: Tensor | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of labels along each axis."""
        return tuple(len(labels) for labels in self.dims.values())

    def describe(self) -> dict[str, Any]:
        """A row of the table of parameters."""
        own = {"meaning": self.meaning, "axes": tuple(self.dims), "shape": self.shape}
        return own | {"units": self.units, "default prior": _shown(self.prior)}


def with_defaults(parameters: Sequence[Parameter], **priors: Any) -> list[Parameter]:
    """The parameters with other default priors, on the supports that they had."""
    return [
        replace(p, prior=priors[p.name], support=p.support or p.prior.support)
        if p.name in priors
        else p
        for p in parameters
    ]


def _shown(prior: Any) -> Any:
    def show(value: Any) -> str:
        array = torch.as_tensor(value).squeeze().numpy()
        return " ".join(np.array2string(array, precision=3, separator=", ").split())

    if is_chain(prior):
        text = _shown(prior.base_dist)
        for step in prior.transforms:
            shift = isinstance(step, AffineTransform) and show(step.scale) == "1."
            shift = shift and torch.as_tensor(step.loc).numel() == 1
            text = f"{float(step.loc):.3g} + {text}" if shift else f"{type(step).__name__}({text})"
        return text
    if isinstance(prior, Distribution):
        values = ", ".join(show(getattr(prior, name)) for name in prior.arg_constraints)
        return f"{type(prior).__name__}({values})"
    return prior if callable(prior) else f"fixed at {show(prior)}"


def log_normal(median: Any, spread: Any) -> Distribution:
    """The log-normal distribution with this median, and this standard deviation of its log."""
    as_tensor = partial(torch.as_tensor, dtype=torch.float64)
    return dist.LogNormal(as_tensor(median).log(), as_tensor(spread))


def light_tailed(median: Tensor, spread: Tensor) -> Distribution:
    """A Weibull distribution, in place of `log_normal`: as open below, but with no long upper tail.

    It is for the amplitude of a log. Under a log-normal one, y itself would reach 1e100.
    """
    shape = 2 / spread
    return dist.Weibull(median / math.log(2) ** (1 / shape), shape)


class Batched:
    """A default prior that samples, and runs a leading batch of draws by itself.

    The log of its value must be affine in its sites, since the fast path takes that for granted.
    """

    def __call__(self, shape: tuple[int, ...]) -> Tensor:
        raise NotImplementedError


class SharedLogNormal(dist.TorchDistribution):
    """Log-normal entries, on the last axis, whose logs have half of their variance in common.

    Where few inputs matter, the common factor grows and switches off all the lengthscales that the
    runs do not call for, as in Eriksson and Jankowiak (2021).
    """

    arg_constraints: ClassVar = {"loc": constraints.real, "scale": constraints.positive}
    support = constraints.independent(constraints.positive, 1)
    has_rsample = True

    def __init__(self, loc: Tensor, scale: Tensor | float) -> None:
        self.loc, self.scale = loc, torch.as_tensor(scale, dtype=loc.dtype).expand_as(loc)
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "SharedLogNormal":
        return SharedLogNormal(self.loc.expand(*batch_shape, -1), self.scale)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        *batch, size = self.shape(torch.Size(sample_shape))
        noise = torch.randn(*batch, 1 + size, dtype=self.loc.dtype) * math.sqrt(0.5)
        return (self.loc + self.scale * (noise[..., :1] + noise[..., 1:])).exp()

    def log_prob(self, value: Tensor) -> Tensor:
        z, (precision, constant) = (value.log() - self.loc) / self.scale, self.standard()
        stretch = (value * self.scale).log().sum(-1)
        return constant - (z @ torch.as_tensor(precision).to(z) * z).sum(-1) / 2 - stretch

    def standard(self) -> tuple[np.ndarray, float]:
        """The precision of the standardised logs, and their log density at 0."""
        size = self.event_shape[0]
        constant = -(size * math.log(math.pi) + math.log1p(size)) / 2
        return 2 * (np.eye(size) - 1 / (1 + size)), constant


class _Raised(AffineTransform):
    """Adds a floor, and states it, so that Pyro's own samplers and guides keep above it."""

    @property
    def codomain(self) -> Any:  # type: ignore[override]
        return constraints.greater_than(self.loc)


def at_least(floor: Tensor, excess: Distribution) -> Distribution:
    """The distribution of `floor` plus a positive `excess`."""
    return dist.TransformedDistribution(excess, _Raised(floor, 1.0))
