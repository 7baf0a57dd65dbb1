"""A model's kernel: the names of its parameters, and its covariance at a batch of their values."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from operator import add, mul
from typing import Any, NamedTuple, cast

import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.core.errors import InputError, MissingCode, unknown
from pyromf.core.handlers import Values, isolated, map_draws, users_code
from pyromf.gp import derivatives, kernels
from pyromf.gp.derivatives import Along
from pyromf.gp.kernels import Box, Kernel
from pyromf.gp.parameters import Parameter, light_tailed, log_normal
from pyromf.gp.priors import resolve
from pyromf.gp.structured import Structured

Dims = Mapping[str, Sequence[str]]
_SHORT = {"se": "squared_exponential", "rbf": "squared_exponential", "matern": "matern52"}


class Factor(NamedTuple):
    """A kernel on some `columns`, with the values of its parameters and how many axes each has."""

    kernel: Kernel
    theta: Values
    columns: list[int] | None = None
    ranks: Mapping[str, int] = {}

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        if self.columns is not None:
            a, b = a[..., self.columns], b[..., self.columns]
        if self.kernel.broadcasts:
            return self.kernel(a, b, self.theta)
        return self._mapped(lambda theta: self.kernel(a, b, theta))

    def derivative(self, a: Tensor, u: Along, b: Tensor, v: Along) -> Tensor:
        """The covariance of what u reads at the points a with what v reads at b."""
        if (own := self.columns) is not None:
            a, b = a[..., own], b[..., own]
            u, v = (e if e.step is None else Along(e.pick, e.step[:, own]) for e in (u, v))
        if self.kernel.broadcasts:
            return derivatives.derivative(self.kernel, self.theta, a, u, b, v)
        return self._mapped(lambda theta: derivatives.derivative(self.kernel, theta, a, u, b, v))

    def variance(self, x: Tensor) -> Tensor:
        """(..., n), for x (n, inputs)."""
        x = x if self.columns is None else x[..., self.columns]

        def one(theta: Values) -> Tensor:  # in blocks, so that the cost is linear in the points
            blocks = [self.kernel(b, b, theta).diagonal(0, -2, -1) for b in x.split(32, -2)]
            return torch.cat(blocks, -1)

        return one(self.theta) if self.kernel.broadcasts else self._mapped(one)

    def _mapped(self, function: Callable[[Values], Tensor]) -> Tensor:
        """A function of one draw, over the leading axes of the parameters."""
        cuts = {name: value.ndim - self.ranks[name] for name, value in self.theta.items()}
        shapes = (self.theta[name].shape[:cut] for name, cut in cuts.items())
        batch = torch.broadcast_shapes(*shapes)
        flat = {}
        for name, value in self.theta.items():
            own = value.shape[cuts[name] :]
            flat[name] = value.expand((*batch, *own)).reshape(batch.numel(), *own)
        with users_code():
            result = map_draws(function, flat, batch.numel())
        return result.reshape((*batch, *result.shape[1:]))


@dataclass(frozen=True)
class Covariance:
    """A kernel at given parameter values: for each term, its variance and its factors."""

    terms: list[tuple[Tensor, list[Factor]]]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        products = (
            reduce(mul, (factor(a, b) for factor in factors)) * variance[..., None, None]
            for variance, factors in self.terms
        )
        return reduce(add, products)

    def derivative(self, a: Tensor, u: Along, b: Tensor, v: Along) -> Tensor:
        """As for a `Factor`, by the product rule."""

        def of(factors: Sequence[Factor], u: Along, v: Along) -> Tensor:
            first, *rest = factors
            if not rest:
                return first.derivative(a, u, b, v)
            splits = product(u.splits(), v.splits())
            terms = (first.derivative(a, p, b, r) * of(rest, q, s) for (p, q), (r, s) in splits)
            return reduce(add, terms)

        return reduce(add, (of(each, u, v) * size[..., None, None] for size, each in self.terms))

    @property
    def variance(self) -> Tensor:
        """(...), the sum of the squared amplitudes."""
        return reduce(add, (variance for variance, _ in self.terms))

    def diagonal(self, x: Tensor) -> Tensor:
        """The variance at each point: (..., n), or (..., 1) if it is the same everywhere."""
        products = (
            reduce(
                mul, (f.variance(x) for f in factors if not f.kernel.stationary), size[..., None]
            )
            for size, factors in self.terms
        )
        return reduce(add, products)


class Composite:
    """A model's `kernel`, as a sum of products.

    A parameter that several factors have is named after each, as in "matern52_lengthscale".
    """

    def __init__(self, kernel: Any) -> None:
        self.terms = kernels.terms_of(kernel)
        self.factors = [factor for term in self.terms for factor in term]
        self._layouts: dict[tuple[str, ...], list[dict[str, tuple[str, int]]]] = {}

    def declare(
        self, dims: Dims, box: Any, scale: Tensor, stretch: Any = 1.0, spread: Any = 1.0
    ) -> list[Parameter]:
        """The parameters of one copy of the kernel for each entry of `dims`.

        `box` has `inputs`, `low` and `span`, and `stretch` (*dims, 1) is a factor on the lengths
        that the priors expect. `scale` (*dims) is the amplitude's prior median, and `spread` the
        standard deviation of its logarithm.
        """
        terms, spreads = dict(dims), torch.ones_like(scale) * spread
        if len(self.terms) > 1:
            terms["term"] = [f"t{i}" for i in range(len(self.terms))]
            scale, spreads = scale[..., None] / math.sqrt(len(self.terms)), spreads[..., None]
        meaning = "std about the trend"
        own = self._own(dims, Box(box.inputs, box.low, box.span), stretch)
        family: Callable[[Tensor, Tensor], Any] = log_normal
        if any(factor.sized for factor in self.factors):
            each = scale if len(self.terms) > 1 else scale[..., None]
            own = [_sized(p, each) if p.units == "y" else p for p in own]
            spreads = (_VAGUER * spreads).clamp(max=spreads.clamp(min=_VAGUEST))
        elif (logged := getattr(box, "logged", ())) and set(logged) >= set(box.outputs):
            family = light_tailed
        amplitude = Parameter("amplitude", family(scale, spreads), meaning, "y", terms)
        return [*own[:1], amplitude, *own[1:]]

    def bind(self, theta: Mapping[str, Tensor], box: Any, copy: int | None = None) -> Covariance:
        """The kernel at `theta`; `copy` picks one along the axis that `declare` was given."""

        def pick(name: str, rank: int) -> Tensor:
            return theta[name] if copy is None else theta[name].select(-1 - rank, copy)

        variance = pick("amplitude", len(self.terms) > 1).square()
        variances = variance.unbind(-1) if len(self.terms) > 1 else [variance]
        factors = iter(self._bound(pick, box))
        terms = [[next(factors) for _ in term] for term in self.terms]
        for size, term in zip(variances, terms, strict=True):
            for each in (each for each in term if each.kernel.sized):
                columns = each.columns or slice(None)
                box_of_own = {"low": box.low[columns], "span": box.span[columns]}
                each.theta.update(box_of_own, amplitude=size.sqrt())
        return Covariance(list(zip(variances, terms, strict=True)))

    def rough(self, box: Box) -> str | None:
        """The name of a factor whose functions have no slope, if there is one."""
        for factor, own in zip(self.factors, self._declared(box, 1.0), strict=True):
            if isinstance(factor, derivatives.ROUGH):
                return factor.name
            if type(factor) not in STORED and not _has_slopes(factor, list(own.values()), box):
                return type(factor).__name__
        return None

    def _declared(self, box: Box, stretch: Any) -> list[dict[str, Parameter]]:
        """Each factor's parameters, by the names that the model has for them."""
        declared = []
        for factor in self.factors:
            if isinstance(factor, MissingCode):
                cast(MissingCode, factor)()
            columns = _columns(factor, box.inputs) or range(len(box.inputs))
            span = box.span * stretch if factor.broadcasts else box.span
            own = Box([box.inputs[k] for k in columns], box.low[columns], span[..., columns])
            declared.append(factor.declare(own))
        kinds = [re.sub(r"(?<=.)([A-Z])", r"_\1", type(f).__name__).lower() for f in self.factors]
        labels = [
            f"{k}_{kinds[:i].count(k)}" if kinds.count(k) > 1 else k for i, k in enumerate(kinds)
        ]
        used = Counter([*_TAKEN, *(each.name for own in declared for each in own)])
        return [
            {f"{label}_{each.name}" if used[each.name] > 1 else each.name: each for each in own}
            for label, own in zip(labels, declared, strict=True)
        ]

    def _own(self, dims: Dims, box: Box, stretch: Any) -> list[Parameter]:
        parameters = []
        for factor, own in zip(self.factors, self._declared(box, stretch), strict=True):
            if not factor.broadcasts:
                _try(factor, list(own.values()), box)
            for name, each in own.items():
                if list(each.dims.get("input", box.inputs)) != list(box.inputs):
                    each = over_some_inputs(each, f"{name}_input")
                prior = each.prior
                if isinstance(prior, kernels.SharedShrinkage):
                    prior = replace(prior, name=name)
                parameters.append(replace(each, name=name, prior=prior, dims={**dims, **each.dims}))
        return parameters

    def _bound(self, pick: Callable[[str, int], Tensor], box: Any) -> list[Factor]:
        if (key := tuple(box.inputs)) not in self._layouts:
            self._layouts[key] = [
                {each.name: (name, len(each.dims)) for name, each in own.items()}
                for own in self._declared(Box(key, box.low, box.span), 1.0)
            ]
        return [
            Factor(
                kernel,
                {own: pick(*place) for own, place in layout.items()},
                _columns(kernel, key),
                {own: rank for own, (_, rank) in layout.items()},
            )
            for kernel, layout in zip(self.factors, self._layouts[key], strict=True)
        ]


_TAKEN = "amplitude", "noise", "trend_scale", "rho", "loading"  # by the models themselves

# Beside parts with sizes of their own, the runs must be able to switch the amplitude off. So the
# std of its log is wider by this factor, up to this.
_VAGUER, _VAGUEST = 1.5, 2.0
STORED = (
    *kernels.NAMED.values(), kernels.RationalQuadratic, kernels.Periodic, kernels.Linear,
    kernels.Sum, Structured,
)  # fmt: skip
"""The kernels that a saved fit can hold."""


def over_some_inputs(parameter: Parameter, axis: str) -> Parameter:
    """An axis has one set of labels, so one over only some of the inputs takes another name."""
    dims = {axis if name == "input" else name: each for name, each in parameter.dims.items()}
    return replace(parameter, dims=dims)


def _sized(parameter: Parameter, scale: Tensor) -> Parameter:
    """A log-normal parameter, for an output of this std in place of 1."""
    prior = parameter.prior
    return replace(parameter, prior=dist.LogNormal(prior.loc + scale.log(), prior.scale))


class Formula(Composite):
    """Named kernels on all inputs, such as "matern52 + squared_exponential * matern12".

    They have one `lengthscale`, with an axis over the kernels, and share any `power`.
    """

    def __init__(self, formula: str) -> None:
        names = [[name.strip() for name in term.split("*")] for term in formula.split("+")]
        super().__init__(kernels.Sum([[named(name) for name in term] for term in names]))
        self._powers = [f for f in self.factors if isinstance(f, kernels.PowerExponential)]

    def _own(self, dims: Dims, box: Box, stretch: Any) -> list[Parameter]:
        span, axes = box.span * stretch, dict(dims)
        if len(self.factors) > 1:
            span, axes["kernel"] = span[..., None, :], [f"k{i}" for i in range(len(self.factors))]
        power = [replace(each.declare(box)[1], dims=dims) for each in self._powers[:1]]
        return [kernels.lengthscale(box._replace(span=span), axes), *power]

    def _bound(self, pick: Callable[[str, int], Tensor], box: Any) -> list[Factor]:
        many = len(self.factors) > 1
        lengths = pick("lengthscale", 2).unbind(-2) if many else [pick("lengthscale", 1)]
        powers = [{"power": pick("power", 0)} if f in self._powers else {} for f in self.factors]
        parts = zip(self.factors, lengths, powers, strict=True)
        return [Factor(f, {"lengthscale": length} | power) for f, length, power in parts]


_STRUCTURED = "structured"  # it has parameters of its own, so it is no part of a `Formula`


def composite(kernel: Any) -> Composite:
    """From what a user passes as `kernel=`."""
    if not isinstance(kernel, str):
        return Composite(kernel)
    return Composite(Structured()) if kernel.strip() == _STRUCTURED else Formula(kernel)


def named(name: str) -> Kernel:
    """The kernel with this name, on all inputs."""
    if _SHORT.get(name, name) not in kernels.NAMED:
        if name == _STRUCTURED:
            raise InputError(f"As text, {name!r} stands alone. Combine kernels.Structured().")
        raise unknown("kernel", name, [*kernels.NAMED, _STRUCTURED])
    return kernels.NAMED[_SHORT.get(name, name)]()


def _columns(kernel: Kernel, inputs: Sequence[str]) -> list[int] | None:
    """Where the kernel's inputs are. A choice stands for all the columns of its values."""
    if kernel.inputs is None:
        return None
    columns = []
    for given in kernel.inputs:
        found = [k for k, name in enumerate(inputs) if given in (k, name, name.partition("=")[0])]
        if not found:
            raise unknown(f"input of {type(kernel).__name__},", given, inputs)
        columns += found
    return columns


def _example(kernel: Kernel, parameters: Sequence[Parameter], box: Box) -> tuple[Values, Tensor]:
    """A draw of a kernel's default priors, and some points."""
    theta = {prior.parameter.name: prior.sample() for prior in resolve(parameters, {})}
    x = box.low + box.span * torch.rand(24, len(box.low))
    return theta, x[:, _columns(kernel, box.inputs) or ...]


def _is_covariance(matrix: Tensor) -> bool:
    size = 1e-8 * matrix.abs().max()
    symmetric = matrix.isfinite().all() and (matrix - matrix.mT).abs().max() <= size
    return bool(symmetric and torch.linalg.eigvalsh(matrix)[0] >= -len(matrix) * size)


def _try(kernel: Kernel, parameters: Sequence[Parameter], box: Box) -> None:
    """Refuse a user's kernel that is no covariance."""
    name = type(kernel).__name__
    with isolated(0):
        theta, x = _example(kernel, parameters, box)
        matrix, part = kernel(x, x, theta), kernel(x[:5], x, theta)
    if not (isinstance(part, Tensor) and part.shape == (5, 24)):
        raise InputError(f"{name} must return a tensor of shape (n, m), for n and m points.")
    if not _is_covariance(matrix):
        raise InputError(
            f"{name} is not a covariance: its matrix over a set of points must be finite and "
            "symmetric, with no negative eigenvalue. Check its formula."
        )


def _has_slopes(kernel: Kernel, parameters: Sequence[Parameter], box: Box) -> bool:
    """Whether autograd gives a user's kernel a joint covariance of values and slopes."""
    with isolated(0):
        theta, x = _example(kernel, parameters, box)
        steps = torch.diag(box.span[_columns(kernel, box.inputs) or ...])
        both = Along(), Along(torch.eye(len(x)), steps[torch.arange(len(x)) % len(steps)])
        try:
            blocks = [
                [derivatives.derivative(kernel, theta, x, u, x, v) for v in both] for u in both
            ]
        except (RuntimeError, TypeError):  # it leaves torch, or uses what forward mode lacks
            return False
    return _is_covariance(torch.cat([torch.cat(row, 1) for row in blocks])) and bool(
        blocks[1][1].any()
    )
