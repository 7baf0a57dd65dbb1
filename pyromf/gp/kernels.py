"""Stationary kernels with a lengthscale for each input, and their sums and products."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.core.errors import unknown
from pyromf.gp.priors import Parameter, log_normal

POWER_EXPONENTIAL = "power_exponential"
NAMES = ("squared_exponential", "matern12", "matern32", "matern52", POWER_EXPONENTIAL)
_SHORT = {"se": "squared_exponential", "rbf": "squared_exponential", "matern": "matern52"}
_FEW_INPUTS = 10
_LENGTH_SPREAD = 1.5  # the prior std of a log lengthscale
_LOG2_E = math.log2(math.e)
_STRETCH = {"squared_exponential": -_LOG2_E / 2, "matern12": 1.0, "matern32": 3.0, "matern52": 5.0}


def _profile(name: str, squared: Tensor, derivative: bool) -> tuple[Tensor, Tensor | None]:
    """A Matern correlation and its derivative, from 2 nu times the squared scaled distance."""
    squared = squared.clamp(min=1e-30)
    r = squared * squared.rsqrt()  # up to three times quicker than sqrt, as exp2 is than exp
    decay = torch.exp2(r * -_LOG2_E)
    if name == "matern12":
        return decay, decay / (-2 * r) if derivative else None
    once = torch.addcmul(decay, decay, r)
    if name == "matern32":
        return once, decay / -2 if derivative else None
    return torch.addcmul(once, decay, squared, value=1 / 3), once / -6 if derivative else None


class _Matern(torch.autograd.Function):
    """`_profile`, with its derivative in closed form: quicker, and finite at distance 0."""

    @staticmethod
    def forward(ctx: Any, name: str, squared: Tensor) -> Tensor:
        value, derivative = _profile(name, squared, ctx.needs_input_grad[1])
        ctx.name = name
        ctx.save_for_backward(squared, derivative)
        return value

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor]:
        squared, derivative = ctx.saved_tensors
        if torch.is_grad_enabled():  # a second derivative is wanted
            derivative = _profile(ctx.name, squared, True)[1]
        return None, upstream * derivative


def _squared_distance(a: Tensor, b: Tensor, lengthscale: Tensor, stretch: float) -> Tensor:
    """stretch * sum_i ((a_i - b_i) / lengthscale_i)^2, as (..., len(a), len(b))."""
    if a.ndim == b.ndim == 2 and a.shape[1] <= 24:
        # All draws share the points, so one product serves them all, and nothing cancels.
        gaps = (a.mT[:, :, None] - b.mT[:, None, :]).square().flatten(1)
        total = (stretch * lengthscale.pow(-2)) @ gaps
        return total.reshape(*total.shape[:-1], len(a), len(b))
    origin = b.detach()[..., :1, :] if b.shape[-2] else 0.0
    a, b = (a - origin) / lengthscale[..., None, :], (b - origin) / lengthscale[..., None, :]
    norms = a.square().sum(-1)[..., :, None] + b.square().sum(-1)[..., None, :]
    return stretch * (norms - (2 * a) @ b.mT)


def correlation(
    name: str, a: Tensor, b: Tensor, lengthscale: Tensor, power: Tensor | None = None
) -> Tensor:
    """(..., n, m) correlations of a (..., n, d) with b (..., m, d); lengthscale is (..., d)."""
    if power is not None:
        gaps = (a[..., :, None, :] - b[..., None, :, :]).abs() / lengthscale[..., None, None, :]
        return torch.exp(-gaps.clamp(min=1e-100).pow(power[..., None, None, None]).sum(-1))
    squared = _squared_distance(a, b, lengthscale, _STRETCH[name])
    if name == "squared_exponential":
        return squared.clamp(min=-144.0).exp2()  # past this, subnormal numbers slow everything
    return _Matern.apply(name, squared)


@dataclass(frozen=True)
class Covariance:
    """A kernel at given parameter values: for each term, its variance and its factors."""

    terms: list[tuple[Tensor, list[tuple[str, Tensor, Tensor | None]]]]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        products = (
            reduce(mul, (correlation(name, a, b, *rest) for name, *rest in factors))  # type: ignore[arg-type]
            * variance[..., None, None]
            for variance, factors in self.terms
        )
        return reduce(add, products)

    @property
    def variance(self) -> Tensor:
        return reduce(add, (variance for variance, _ in self.terms))


@dataclass(frozen=True)
class SharedShrinkage:
    """The prior on many lengthscales: log-normal about `median`, times a factor that they share.

    Where few inputs matter, the factor grows and switches off all that the runs do not call for,
    as in Eriksson and Jankowiak (2021).
    """

    median: Tensor

    def __call__(self, shape: tuple[int, ...]) -> Tensor:
        standard = dist.Normal(self.median.new_zeros(()), 1.0)
        shared = pyro.sample("_lengthscale_shared", standard.expand((*shape[:-1], 1)).to_event())
        own = pyro.sample("_lengthscale_own", standard.expand(shape).to_event())
        return self.median * torch.exp(_LENGTH_SPREAD * (shared + own))

    def __repr__(self) -> str:
        return "log-normal, times a log-normal factor that the inputs share"


class Kernel:
    """A sum of products of named kernels, such as "matern52 + squared_exponential * matern12"."""

    def __init__(self, formula: str) -> None:
        self.terms = [
            [_SHORT.get(name.strip(), name.strip()) for name in term.split("*")]
            for term in str(formula).split("+")
        ]
        self.factors = [name for term in self.terms for name in term]
        for name in self.factors:
            if name not in NAMES:
                raise unknown("kernel", name, NAMES)

    def declare(
        self, dims: Mapping[str, Sequence[str]], inputs: Sequence[str], span: Tensor,
        scale: Tensor, spread: Tensor | float = 1.0,
    ) -> list[Parameter]:  # fmt: skip
        """The parameters of one copy of the kernel for each entry of `dims`.

        `span` (*dims, inputs) sizes the lengthscales. `scale` (*dims) is the amplitude's prior
        median, and `spread` the standard deviation of its logarithm.
        """
        factors, terms = dict(dims), dict(dims)
        length = 0.5 * math.sqrt(len(inputs)) * span
        spreads = torch.ones_like(scale) * spread
        if len(self.factors) > 1:
            factors["kernel"] = [f"k{i}" for i in range(len(self.factors))]
            length = length[..., None, :]
        if len(self.terms) > 1:
            terms["term"] = [f"t{i}" for i in range(len(self.terms))]
            scale, spreads = scale[..., None] / math.sqrt(len(self.terms)), spreads[..., None]
        parameters = [
            Parameter(
                "lengthscale",
                SharedShrinkage(length)
                if len(inputs) > _FEW_INPUTS
                else log_normal(length, _LENGTH_SPREAD),
                "distance over which the function changes",
                "x",
                {**factors, "input": inputs},
                dist.constraints.positive,
            ),
            Parameter("amplitude", log_normal(scale, spreads), "std about the trend", "y", terms),
        ]
        if POWER_EXPONENTIAL in self.factors:
            meaning = "exponent of the kernel: 1 is rough, 2 is smooth"
            support = dist.constraints.interval(0.0, 2.0)
            parameters.append(Parameter("power", dist.Uniform(1, 2), meaning, "", dims, support))
        return parameters

    def bind(self, theta: Mapping[str, Tensor], copy: int | None = None) -> Covariance:
        """The kernel at `theta`; `copy` picks one along the axis that `declare` was given."""
        length, variance = theta["lengthscale"], theta["amplitude"].square()
        power = theta.get("power")
        if copy is not None:
            length = length.select(-2 - (len(self.factors) > 1), copy)
            variance = variance.select(-1 - (len(self.terms) > 1), copy)
            power = None if power is None else power[..., copy]
        lengths = iter(length.unbind(-2) if len(self.factors) > 1 else [length])
        variances = variance.unbind(-1) if len(self.terms) > 1 else [variance]
        factors = [
            [(name, next(lengths), power if name == POWER_EXPONENTIAL else None) for name in term]
            for term in self.terms
        ]
        return Covariance(list(zip(variances, factors, strict=True)))
