"""Kernels as objects: each declares its parameters, and they add and multiply."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.core.errors import InputError, MissingCode
from pyromf.core.space import is_number
from pyromf.gp.correlations import correlation, squared_distance
from pyromf.gp.parameters import Batched, Parameter, log_normal

_FEW_INPUTS = 10  # with more, the lengthscales share a factor
_LENGTH_SPREAD = 1.5  # the prior std of a log lengthscale


class Box(NamedTuple):
    """The inputs that a kernel acts on.

    Attributes:
        inputs: Their names.
        low, span: (inputs,): where each one's range starts, and its length.
    """

    inputs: Sequence[str]
    low: Tensor
    span: Tensor


@dataclass(frozen=True)
class Kernel:
    """A covariance of size about 1. The model multiplies each term of a sum by its `amplitude`.

    To write your own, subclass it and define `__call__`. Define `declare` too, unless it has just
    a lengthscale for each input.

    Args:
        inputs: The names or indices of the inputs that it acts on. By default, all.

    Example:
        >>> import pyromf as mf
        >>> class Cauchy(mf.kernels.Kernel):
        ...     def __call__(self, a, b, theta):
        ...         gaps = (a[:, None] - b) / theta["lengthscale"]
        ...         return 1 / (1 + gaps.square().sum(-1))
        >>> model = mf.GP(kernel=Cauchy() + mf.kernels.Linear())
        >>> post = model.fit([0.0, 0.3, 0.6, 1.0], [0.0, 0.9, 1.8, 3.0], seed=0)
        >>> post.predict([0.5]).mean.round(1)
        array([1.5])
    """

    _: KW_ONLY
    inputs: Sequence[str | int] | None = None

    broadcasts: ClassVar[bool] = False  # its arguments may have leading axes; if not, it is mapped
    stationary: ClassVar[bool] = False  # its variance is 1 everywhere
    # Whether it has parts with sizes of their own, in the units "y". Their default priors are for
    # an output of std 1, and `theta` has the term's `amplitude` and the box: `low` and `span`.
    sized: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.inputs is not None:
            many = not isinstance(self.inputs, str | int)
            object.__setattr__(self, "inputs", tuple(self.inputs) if many else (self.inputs,))
            if not 0 < len(self.inputs) == len(set(self.inputs)):
                raise InputError(f"A kernel has inputs={list(self.inputs)}. Name each one once.")

    def declare(self, box: Box) -> Sequence[Parameter]:
        """Name the kernel's parameters, which `priors=` can then reach.

        Args:
            box: The kernel's inputs and their ranges, to size the default priors.

        Returns:
            Each parameter. By default, a `lengthscale` for each input.
        """
        return [lengthscale(box)]

    def __call__(self, a: Tensor, b: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        """The covariance at one draw of the parameters, in torch.

        Args:
            a, b: Points (n, inputs) and (m, inputs), with the kernel's own inputs alone.
            theta: The value of each declared parameter.

        Returns:
            (n, m).
        """
        raise InputError(f"{type(self).__name__} must define __call__(self, a, b, theta).")

    def __add__(self, other: Any) -> "Sum":
        return Sum([*terms_of(self), *terms_of(other)])

    def __mul__(self, other: Any) -> "Sum":
        return Sum([[*a, *b] for a in terms_of(self) for b in terms_of(other)])


@dataclass(frozen=True, repr=False)
class Sum(Kernel):
    """A sum of products of kernels. Each factor of each term has its own parameters."""

    terms: Sequence[Sequence[Kernel]]

    def __repr__(self) -> str:
        return " + ".join(" * ".join(map(repr, term)) for term in self.terms)


def terms_of(kernel: Any) -> Sequence[Sequence[Kernel]]:
    if not isinstance(kernel, Kernel | MissingCode):
        raise InputError(
            f"{kernel!r} is not a kernel. Pass one such as pyromf.kernels.Matern52(); its size is "
            'the parameter "amplitude".'
        )
    return kernel.terms if isinstance(kernel, Sum) else [[kernel]]  # type: ignore[list-item]


@dataclass(frozen=True)
class SharedShrinkage(Batched):
    """The prior on many lengthscales: log-normal about `median`, times a factor that they share.

    Where few inputs matter, the factor grows and switches off all that the runs do not call for,
    as in Eriksson and Jankowiak (2021).
    """

    median: Tensor
    name: str = "lengthscale"

    def __call__(self, shape: tuple[int, ...]) -> Tensor:
        standard = dist.Normal(self.median.new_zeros(()), 1.0)
        shared = pyro.sample(f"_{self.name}_shared", standard.expand((*shape[:-1], 1)).to_event())
        own = pyro.sample(f"_{self.name}_own", standard.expand(shape).to_event())
        return self.median * torch.exp(_LENGTH_SPREAD * (shared + own))

    def __repr__(self) -> str:
        return "log-normal, times a log-normal factor that the inputs share"


def lengthscale(box: Box, dims: Mapping[str, Sequence[str]] = {}) -> Parameter:
    """About half the box's diagonal for each input, give or take a factor of four."""
    median, many = 0.5 * math.sqrt(len(box.inputs)) * box.span, len(box.inputs) > _FEW_INPUTS
    prior = SharedShrinkage(median) if many else log_normal(median, _LENGTH_SPREAD)
    meaning, axes = "distance over which the function changes", {**dims, "input": box.inputs}
    return Parameter("lengthscale", prior, meaning, "x", axes, dist.constraints.positive)


class Named(Kernel):
    """A kernel that also has a name, for formulas such as "matern52 + matern12"."""

    name: ClassVar[str]
    broadcasts = stationary = True

    def __call__(self, a: Tensor, b: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        return correlation(self.name, a, b, theta["lengthscale"], theta.get("power"))


class SquaredExponential(Named):
    """exp(-r^2 / 2), for r the distance in lengthscales: a function that is smooth throughout."""

    name = "squared_exponential"


class Matern52(Named):
    """A function that can be differentiated twice."""

    name = "matern52"


class Matern32(Named):
    """A function that can be differentiated once."""

    name = "matern32"


class Matern12(Named):
    """exp(-r): a function that is continuous, and rough at every scale."""

    name = "matern12"


class PowerExponential(Named):
    """exp(-sum_i r_i^power), where `power` is learned between 1 (rough) and 2 (smooth)."""

    name = "power_exponential"

    def declare(self, box: Box) -> Sequence[Parameter]:
        meaning = "exponent of the kernel: 1 is rough, 2 is smooth"
        support = dist.constraints.interval(0.0, 2.0)
        return [lengthscale(box), Parameter("power", dist.Uniform(1, 2), meaning, support=support)]


class RationalQuadratic(Kernel):
    """(1 + r^2 / (2 alpha))^-alpha: smooth, with detail at more scales the smaller `alpha` is."""

    broadcasts = stationary = True

    def declare(self, box: Box) -> Sequence[Parameter]:
        meaning = "large for one scale of detail, small for many"
        return [lengthscale(box), Parameter("alpha", log_normal(1.0, 1.5), meaning)]

    def __call__(self, a: Tensor, b: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        half = squared_distance(a, b, theta["lengthscale"], 0.5).clamp(min=0)
        alpha = theta["alpha"][..., None, None]
        return torch.exp(-alpha * torch.log1p(half / alpha))


@dataclass(frozen=True)
class Periodic(Kernel):
    """exp(-2 sum_i (sin(pi gap_i / period_i) / smoothness_i)^2), of MacKay (1998).

    Args:
        period: A number, or one for each of the kernel's inputs. By default it is learned, which
            needs runs over several periods.

    Raises:
        InputError: If a period is not a number above 0.
    """

    period: float | Sequence[float] | None = None

    broadcasts = stationary = True

    def __post_init__(self) -> None:
        super().__post_init__()
        periods: Any = self.period if hasattr(self.period, "__len__") else [self.period]
        if self.period is not None and not all(is_number(each) and each > 0 for each in periods):
            raise InputError(f"period is {self.period!r}. Give a number above 0, or None.")

    def declare(self, box: Box) -> Sequence[Parameter]:
        period = log_normal(box.span / 3, 0.7) if self.period is None else self.period
        dims, positive = {"input": box.inputs}, dist.constraints.positive
        meaning = "angle, in radians of the cycle, over which the function changes"
        return [
            Parameter("period", period, "distance after which it repeats", "x", dims, positive),
            Parameter("smoothness", log_normal(1.5, 1.0), meaning, "", dims),
        ]

    def __call__(self, a: Tensor, b: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        def circle(x: Tensor) -> Tensor:
            angle = 2 * math.pi * x / theta["period"][..., None, :]
            return torch.cat([angle.cos(), angle.sin()], -1)

        radius = torch.cat([theta["smoothness"]] * 2, -1)
        return correlation("squared_exponential", circle(a), circle(b), radius)


class Linear(Kernel):
    """sum_i (a_i - origin_i) (b_i - origin_i) / lengthscale_i^2: a plane, zero at `origin`."""

    broadcasts = True

    def declare(self, box: Box) -> Sequence[Parameter]:
        middle = box.low + box.span.reshape(-1, len(box.inputs))[0] / 2
        origin = Parameter("origin", middle, "where it is zero", "x", {"input": box.inputs})
        return [lengthscale(box), origin]

    def __call__(self, a: Tensor, b: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        origin, length = (theta[name][..., None, :] for name in ("origin", "lengthscale"))
        return ((a - origin) / length) @ ((b - origin) / length).mT


NAMED = {kind.name: kind for kind in Named.__subclasses__()}
