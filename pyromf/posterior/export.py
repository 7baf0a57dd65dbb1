"""Draws under the user's names: flat for tables, and grouped for ArviZ."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import MissingCodeError
from pyromf.core.handlers import Values, generator_for
from pyromf.gp import student
from pyromf.posterior.fitted import Fitted, prior
from pyromf.posterior.model import declared

Dims = Mapping[str, Sequence[Any]]
_PRIOR_DRAWS = 256
_JOINT = 500  # replicates are drawn jointly within blocks of this many runs


def visible(draws: Values, data: Data) -> Values:
    """`draws` without the sites that are internal, which a leading underscore marks."""

    def hidden(name: str) -> bool:
        if len(data.outputs) > 1:
            owners = [output for output in data.outputs if name.startswith(f"{output}.")]
            name = name.removeprefix(f"{max(owners, key=len, default='')}.")
        return name.startswith("_") or "._" in name

    return {name: values for name, values in draws.items() if not hidden(name)}


def labelled(fitted: Fitted) -> dict[str, tuple[Tensor, Dims]]:
    """The draws of each visible site, with the labels of its axes."""
    axes = {each.name: each.dims for each in declared(fitted.model, fitted.data)}
    result = {}
    for name, values in visible(fitted.inference.draws, fitted.data).items():
        numbered = {f"{name}_dim_{i}": range(size) for i, size in enumerate(values.shape[1:])}
        result[name] = values, axes.get(name, numbered)
    return result


def columns(fitted: Fitted) -> dict[str, np.ndarray]:
    """The draws of each scalar that is not fixed, named as in "lengthscale[fine, sweep]"."""
    result = {}
    for name, (values, dims) in labelled(fitted).items():
        flat = values.reshape(len(values), -1).numpy().T
        for labels, column in zip(product(*dims.values()), flat, strict=True):
            if len(column) == 1 or np.ptp(column) > 0:
                result[f"{name}[{', '.join(map(str, labels))}]" if labels else name] = column
    return result


def _replicates(fitted: Fitted, level: int, generator: torch.Generator) -> Tensor:
    """(draws, runs, outputs): each draw's new runs at the old inputs, given the old runs."""
    x = fitted.data.xs[level]
    known = fitted.data.noises[level].reshape(len(x), -1)
    parts = []
    with torch.no_grad():
        for conditional in fitted.batches(points=min(len(x), _JOINT)):
            blocks = x.split(_JOINT)
            f = torch.cat([conditional.sample(b, level, 1, generator)[0] for b in blocks], 1)
            learned = torch.cat([conditional.mixture(b, [level]).noises for b in blocks], 1)
            noise = known.where(~known.isnan(), learned.sqrt())
            if fitted.observation.student:
                parts.append(f + noise * student.sample(f.shape, generator))
            else:
                parts.append(f + noise * torch.randn(f.shape, generator=generator, dtype=f.dtype))
    return fitted.observation.inverse(torch.cat(parts))


def to_arviz(fitted: Fitted, seed: int | None) -> Any:
    import arviz

    data, inference = fitted.runs, fitted.inference
    dims: dict[str, list[str]] = {}
    coords: dict[str, list[Any]] = {}

    def name_axes(variable: str, axes: Dims) -> None:
        dims[variable] = list(axes)
        coords.update({axis: list(labels) for axis, labels in axes.items()})

    def by_chain(values: Tensor) -> np.ndarray:
        return values.unflatten(0, (inference.chains, -1)).numpy().copy()

    groups: dict[str, dict[str, np.ndarray]] = {
        "posterior": {},
        "posterior_predictive": {},
        "log_likelihood": {},
        "observed_data": {},
        "constant_data": {},
    }
    for name, (values, axes) in labelled(fitted).items():
        if len(values) == 1 or (values != values[0]).any():
            groups["posterior"][name] = by_chain(values)
            name_axes(name, axes)
    stats = inference.stats | ({"log_weight": inference.weigh()} if inference.weigh else {})
    groups["sample_stats"] = {name: by_chain(values) for name, values in stats.items()}
    try:
        before = prior(fitted.model, fitted.data, _PRIOR_DRAWS, seed).inference.draws
        groups["prior"] = {k: before[k].numpy()[None] for k in groups["posterior"] if k in before}
    except MissingCodeError:
        pass  # loaded without the function that its prior needs

    generator = generator_for(seed)
    slopes = fitted.observation.log_slope(data.y.reshape(len(data.y), -1))
    log_probs = (fitted.held_out().log_prob + slopes).split(data.sizes, 1)
    for level, fidelity in enumerate(data.fidelities):
        suffix = f"_{fidelity}" if len(data.fidelities) > 1 else ""
        x, ys = data.xs[level], data.ys[level].reshape(data.sizes[level], -1)
        own = x.shape[1] == len(data.inputs)
        inputs = {"input": data.inputs} if own else {f"input{suffix}": range(x.shape[1])}
        groups["constant_data"][f"x{suffix}"] = x.numpy().copy()
        name_axes(f"x{suffix}", {f"run{suffix}": range(len(x)), **inputs})
        replicates = _replicates(fitted, level, generator)
        for k, output in enumerate(data.outputs):
            name, seen = f"{output}{suffix}", ~ys[:, k].isnan()
            if name in dims or name in coords:  # all groups share one set of names
                name = f"observed_{name}"
            groups["observed_data"][name] = ys[seen, k].numpy()
            groups["posterior_predictive"][name] = by_chain(replicates[:, seen, k])
            groups["log_likelihood"][name] = by_chain(log_probs[level][:, seen, k])
            axis = f"run{suffix}" if seen.all() else f"run_{name}"
            name_axes(name, {axis: seen.nonzero()[:, 0].tolist()})

    groups = {name: group for name, group in groups.items() if group}
    if int(arviz.__version__.split(".")[0]) >= 1:
        return arviz.from_dict(groups, coords=coords, dims=dims)
    return arviz.from_dict(**groups, coords=coords, dims=dims)
