"""Named parameters, and how a user's `priors` replace their defaults."""

import inspect
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import AffineTransform, Distribution, biject_to, constraints

from pyromf.core.arrays import numbers
from pyromf.core.centring import is_chain
from pyromf.core.errors import InputError, unknown
from pyromf.core.handlers import Rename, in_outer_program, isolated, per_draw, recorded, unwrapped
from pyromf.core.tracked import as_tensor, detached, in_float64, is_tracked

Index = tuple[int | slice, ...]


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
    """A default prior that samples, and runs a leading batch of draws by itself."""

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


class Prior:
    """One parameter's prior: the default, overlaid with the user's for all of it or for parts."""

    def __init__(self, parameter: Parameter, given: list[tuple[str, Index, Any]]) -> None:
        self.parameter = parameter
        self.sites: list[str] = []  # that the user's functions sample, once for each function
        self.contested: set[str] = set()  # those that another function or parameter has too
        self.tracked = False  # whether it holds a value that needs a gradient
        whole: Index = (slice(None),) * len(parameter.shape)
        layers = [(parameter.name, whole, parameter.prior)]
        if parameter.known is not None:
            for index in map(tuple, (~parameter.known.isnan()).nonzero().tolist()):
                layers.append((f"{parameter.name}{list(index)}", index, parameter.known[index]))
        layers += sorted(given, key=lambda layer: sum(isinstance(i, int) for i in layer[1]))
        owner = torch.zeros(parameter.shape, dtype=torch.long)
        for number, (_, index, _) in enumerate(layers):
            owner[index] = number
        self.layers = [layers[number] for number in owner.unique().tolist()]
        self.masks = [owner == number for number in owner.unique()]
        _, index, prior = self.layers[0]
        self.is_site = len(self.layers) == 1 and index == whole and isinstance(prior, Distribution)
        self.samplers = [
            self._sampler(key, parameter.name if self.is_site else f"_{key}", index, prior)
            for key, index, prior in self.layers
        ]

    def sample(self) -> Tensor:
        """Make the parameter's Pyro calls. Its value is always recorded under its name."""
        if self.is_site:
            return self.samplers[0]().double()  # a user's guide may give float32
        value = torch.zeros((), dtype=torch.float64)
        for mask, sampler in zip(self.masks, self.samplers, strict=True):
            value = torch.where(mask, sampler(), value)
        return pyro.deterministic(self.parameter.name, value, event_dim=len(self.parameter.shape))

    def _sampler(self, key: str, site: str, index: Index, prior: Any) -> Callable[[], Tensor]:
        """A function whose value broadcasts against the whole parameter."""
        sizes = list(zip(index, self.parameter.shape, strict=True))
        shape = tuple(size for i, size in sizes if isinstance(i, slice))
        draw: Callable[[], Tensor]
        if isinstance(prior, type) or hasattr(prior, "rvs"):
            raise InputError(
                f"priors[{key!r}] is a class or a SciPy distribution. Give a Pyro distribution "
                "with its arguments, such as dist.LogNormal(0.0, 1.0)."
            )
        if isinstance(prior, Distribution):
            draw = self._distribution(key, site, prior, shape)
        elif callable(prior):
            draw = self._function(key, site, prior, shape)
        else:
            draw = self._fixed(key, prior, shape)
        if len(shape) == len(index):
            return draw
        padding = (..., *(i if isinstance(i, slice) else None for i in index))
        return lambda: draw()[padding]

    def _distribution(
        self, key: str, site: str, prior: Distribution, shape: tuple[int, ...]
    ) -> Callable[[], Tensor]:
        fn = _expand(key, in_float64(prior), shape)
        if prior is self.parameter.prior:
            return partial(pyro.sample, site, fn)
        self._check(key, _extremes(key, fn))
        if not is_tracked(prior):
            return partial(pyro.sample, site, fn)
        self.tracked = True  # it is read at each call, since an optimiser may change it in place
        return lambda: pyro.sample(site, _expand(key, in_float64(prior), shape))

    def _fixed(self, key: str, prior: Any, shape: tuple[int, ...]) -> Callable[[], Tensor]:
        value = torch.as_tensor(numbers(detached(prior), f"priors[{key!r}]"))
        value = _broadcast(key, value, shape)
        tracked = is_tracked(prior)
        # A sampler's wild step may overflow a tracked value. The density then turns it back.
        self._check(key, value[value.isfinite() & (value != 0)] if tracked else value)
        self.tracked |= tracked
        if tracked or (isinstance(prior, Tensor) and type(prior) is not Tensor):
            return lambda: as_tensor(prior).expand(shape)
        return value.contiguous

    def _function(
        self, key: str, site: str, function: Callable[..., Any], shape: tuple[int, ...]
    ) -> Callable[[], Tensor]:
        takes_shape = any(
            each.default is each.empty for each in inspect.signature(function).parameters.values()
        )

        def rename(name: str) -> str:
            if name == self.parameter.name:
                return site
            return f"{key}.{name}" if name in self.contested else name

        def call() -> Tensor:
            with Rename(rename):
                value = function(shape) if takes_shape else function()
            if isinstance(value, Distribution):
                return pyro.sample(site, _expand(key, _doubled(value), shape)).double()
            if value is None:
                raise InputError(f"priors[{key!r}] returned None. Return the parameter's value.")
            return as_tensor(value)

        ours = isinstance(function, Batched)
        with isolated(0):
            examples = torch.stack([poutine.block(call)() for _ in range(1 if ours else 32)])
            self.sites += recorded(poutine.trace(call).get_trace())
        _broadcast(key, examples[0], shape)
        self._check(key, examples.detach())
        self.tracked |= examples.requires_grad
        rank = examples.ndim - 1
        padding = (..., *[None] * (len(shape) - rank), *[slice(None)] * rank)
        return lambda: (call() if ours else per_draw(call))[padding]

    def _check(self, key: str, values: Tensor) -> None:
        parameter = self.parameter
        support = parameter.support or getattr(parameter.prior, "support", constraints.real)
        bad = ~(support.check(values).all() & values.isfinite().all())
        if bad:
            raise InputError(
                f"priors[{key!r}] allows values that {parameter.name} cannot take: its support is "
                f"{support}. Give a value or a distribution within that (for a positive "
                "parameter: LogNormal, Gamma, HalfNormal)."
            )


def resolve(
    parameters: Sequence[Parameter],
    priors: Mapping[str, Any],
    output: str | None = None,
    siblings: Sequence[str] = (),
) -> list[Prior]:
    """Match `priors` to `parameters`. Keys that name one of `siblings` apply to it alone."""
    by_name = {parameter.name: parameter for parameter in parameters}
    given: dict[str, list[tuple[str, Index, Any]]] = {name: [] for name in by_name}
    axes = [labels for parameter in parameters for labels in parameter.dims.values()]
    known = [label for labels in [*axes, siblings, [output or ""]] for label in labels]
    entries = [(*split_key(key, known), key, prior) for key, prior in priors.items()]
    for name, labels, key, prior in sorted(entries, key=lambda entry: len(entry[1])):
        if name not in by_name:
            raise unknown("prior name", name, by_name)
        if any(label in siblings and label != output for label in labels):
            continue
        index = _index(by_name[name], [label for label in labels if label != output])
        if isinstance(prior, list | tuple) and any(_is_prior(each) for each in prior):
            given[name] += _entries(by_name[name], key, index, prior)
        elif prior is not None:
            given[name].append((key, index, prior))
    resolved = [Prior(parameter, given[parameter.name]) for parameter in parameters]
    uses = Counter([*by_name, *(site for prior in resolved for site in prior.sites)])
    for prior in resolved:  # each call of a function has its own sites, as "key.site"
        prior.contested = {site for site in prior.sites if uses[site] > 1}
    return resolved


def _is_prior(value: Any) -> bool:
    return value is None or isinstance(value, Distribution) or callable(value)


def split_key(key: Any, known: Sequence[str]) -> tuple[str, list[str]]:
    """The name and labels in "lengthscale[fine, sweep]". A `known` label may hold commas."""
    name, _, rest = str(key).partition("[")
    whole = sorted((each for each in map(str, known) if "," in each), key=len, reverse=True)
    label = "|".join([*map(re.escape, whole), "[^,]*?"])
    found = re.findall(rf"\s*({label})\s*,", rest.removesuffix("]") + ",") if rest else []
    return name.strip(), found


def _index(parameter: Parameter, labels: list[str]) -> Index:
    axes = [list(each) for each in parameter.dims.values()]
    index: list[int | slice] = [slice(None)] * len(axes)
    for label in labels:
        free = [axis for axis, i in enumerate(index) if isinstance(i, slice)]
        if named := [axis for axis in free if label in axes[axis]]:
            index[named[0]] = axes[named[0]].index(label)
        elif free and label.isdecimal() and int(label) < len(axes[free[0]]):
            index[free[0]] = int(label)
        else:
            valid = [each for axis in free for each in axes[axis]]
            raise unknown(f"part of {parameter.name},", label, valid)
    return tuple(index)


def _entries(
    parameter: Parameter, key: str, index: Index, priors: Sequence[Any]
) -> list[tuple[str, Index, Any]]:
    """A list of priors runs along the first free axis; None keeps the default."""
    axis = next((axis for axis, i in enumerate(index) if isinstance(i, slice)), None)
    if axis is None or len(priors) != parameter.shape[axis]:
        raise InputError(
            f"priors[{key!r}] lists {len(priors)} priors, but {parameter.name} has the shape "
            f"{parameter.shape}. Give one prior, or one for each entry of its first axis."
        )
    return [
        (f"{key}[{i}]", (*index[:axis], i, *index[axis + 1 :]), prior)
        for i, prior in enumerate(priors)
        if prior is not None
    ]


def _wrong_shape(key: str, found: Sequence[int], shape: tuple[int, ...]) -> InputError:
    batched = " It takes one draw at a time: drop vectorize_particles, parallel or the plate."
    return InputError(
        f"priors[{key!r}] has the shape {tuple(found)}. Give it the shape {shape}, or none."
        + batched * in_outer_program()
    )


def _broadcast(key: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
    try:
        return value.expand(shape)
    except RuntimeError:
        raise _wrong_shape(key, value.shape, shape) from None


def _expand(key: str, fn: Any, shape: tuple[int, ...]) -> Distribution:
    """`fn` as one event of the given shape."""
    if not hasattr(fn, "to_event"):
        raise InputError(
            f"priors[{key!r}] comes from torch.distributions. Take it from pyro.distributions."
        )
    _broadcast(key, torch.empty(fn.shape(), dtype=torch.bool), shape)
    rank = len(shape) - fn.event_dim
    if fn.event_shape != shape[rank:]:
        raise _wrong_shape(key, fn.shape(), shape)
    return fn.expand(shape[:rank]).to_event(rank)


def _doubled(fn: Distribution) -> Distribution:
    """`fn` in float64, which it mostly is already."""
    kinds = {each.dtype for each in vars(unwrapped(fn)).values() if isinstance(each, Tensor)}
    return fn if kinds == {torch.float64} else in_float64(fn)


def _extremes(key: str, fn: Distribution) -> Tensor:
    """Values near both ends of a distribution's support; or many draws, if it states none."""
    if is_chain(unwrapped(fn)):
        with isolated(0):
            return fn.sample(torch.Size([4096]))
    try:
        transform = biject_to(fn.support)
    except NotImplementedError:
        raise InputError(f"priors[{key!r}] is discrete. Give a continuous distribution.") from None
    far = torch.full(transform.inverse_shape(fn.event_shape), 30.0, dtype=torch.float64)
    return transform(torch.stack([-far, far]))
