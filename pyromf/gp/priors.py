"""How a user's `priors` replace the defaults of a model's parameters."""

import inspect
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints

from pyromf.core.arrays import numbers
from pyromf.core.centring import is_chain
from pyromf.core.errors import InputError, unknown
from pyromf.core.handlers import Rename, in_outer_program, isolated, per_draw, recorded, unwrapped
from pyromf.core.tracked import as_tensor, detached, in_float64, is_tracked
from pyromf.gp.parameters import Batched, Parameter

Index = tuple[int | slice, ...]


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
