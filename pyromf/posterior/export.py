"""Draws under the user's names: flat for tables, and grouped for ArviZ."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import FitError, InferenceWarning, InputError, MissingCodeError
from pyromf.core.handlers import Values, generator_for, isolated, stacked
from pyromf.gp import student
from pyromf.inference.diagnostics import smooth_weights
from pyromf.posterior.custom_code import has_custom_code
from pyromf.posterior.custom_likelihood import custom_likelihoods
from pyromf.posterior.fitted import Fitted, prior
from pyromf.posterior.model import declared

Dims = Mapping[str, Sequence[Any]]
_PRIOR_DRAWS, _MOST_PRIOR_RUNS = 256, 1000  # more runs would take minutes to draw so often
_LEAST_LOG_WEIGHT = -30.0  # a draw counts for nothing already, and the density stays finite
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


def _may_be_fixed(fitted: Fitted) -> Container[str]:
    """The sites that are left out if they do not vary. A user's `pyro.param` is not among them."""
    if not has_custom_code(fitted.model):
        return fitted.inference.draws
    return {each.name for each in declared(fitted.model, fitted.data)}


def columns(fitted: Fitted) -> dict[str, np.ndarray]:
    """The draws of each scalar that is not fixed, named as in "lengthscale[fine, sweep]"."""
    result = {}
    fixed = _may_be_fixed(fitted)
    for name, (values, dims) in labelled(fitted).items():
        flat = values.reshape(len(values), -1).numpy().T
        for labels, column in zip(product(*dims.values()), flat, strict=True):
            if len(column) == 1 or np.ptp(column) > 0 or name not in fixed:
                result[f"{name}[{', '.join(map(str, labels))}]" if labels else name] = column
    return result


def _replicates(fitted: Fitted, runs: Data, level: int, generator: torch.Generator) -> Tensor:
    """(draws, runs, outputs): each of `runs` drawn anew, given the fit's other runs.

    Given itself too, a run would come back all but unchanged, and every check would pass.
    """
    x = runs.xs[level]
    known = runs.noises[level].reshape(len(x), -1)
    parts = []
    for conditional in fitted.batches(points=min(len(x), _JOINT)):
        with isolated(int(torch.randint(2**31, (), generator=generator))), torch.no_grad():
            own = [part.replicates(level) for part in custom_likelihoods(conditional)]
        if own and all(each is not None for each in own):
            parts.append(stacked(own).movedim(0, -1))
            continue
        with torch.no_grad():
            blocks = x.split(_JOINT)
            learned = torch.cat([conditional.mixture(b, [level]).noises for b in blocks], 1)
            noise = known.where(~known.isnan(), learned.sqrt())
            if len(fitted.data.y):
                mean, variance = (
                    each[:, runs.level == level] for each in conditional.held_out()[:2]
                )
                added = noise.square() * (student.VARIANCE if fitted.observation.student else 1.0)
                f = mean + (variance - added).clamp(min=0).sqrt() * _normal(mean, generator)
            else:
                f = torch.cat([conditional.sample(b, level, 1, generator)[0] for b in blocks], 1)
        heavy = fitted.observation.student
        parts.append(
            f + noise * (student.sample(f.shape, generator) if heavy else _normal(f, generator))
        )
    return fitted.observation.inverse(torch.cat(parts))


def _normal(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype)


def _log_likelihood(fitted: Fitted) -> Tensor:
    """(draws, runs, outputs): each run's log density given the others, in the user's units.

    ArviZ takes the draws for the posterior's, and weighs each by the inverse of this density. So
    for a guide's, it is divided by their importance weights (Magnusson and others, 2019).
    """
    y, weigh = fitted.runs.y, fitted.inference.weigh
    held, slopes = fitted.held_out(), fitted.observation.log_slope(y.reshape(len(y), -1))
    log_probs = held.log_prob + held.log_rest + slopes
    if not weigh:
        return log_probs
    log_weights = smooth_weights(weigh()[None])[0][0] + math.log(len(log_probs))
    return log_probs - log_weights.clamp(min=_LEAST_LOG_WEIGHT)[:, None, None]


def _prior(fitted: Fitted, seed: int | None) -> Fitted | None:
    """None if the prior cannot be drawn: it is improper, or a loaded fit lacks its function."""
    try:
        before = prior(fitted.model, fitted.data, _PRIOR_DRAWS, seed)
    except MissingCodeError as error:
        warnings.warn(f"The export has no prior. {error}", InferenceWarning, stacklevel=4)
        return None
    except NotImplementedError:
        return None
    return replace(before, observation=fitted.observation)


def _optional(group: str, compute: Callable[[], Tensor]) -> Tensor | None:
    """None, with a warning, where a likelihood cannot be read or a factorisation fails."""
    try:
        return compute()
    except (InputError, FitError, torch.linalg.LinAlgError) as error:
        warnings.warn(f"The export has no {group}. {error}", InferenceWarning, stacklevel=4)
        return None


def to_arviz(fitted: Fitted, seed: int | None) -> Any:
    import arviz

    is_prior, inference = fitted.method == "prior", fitted.inference
    data = fitted.scaled_by or fitted.runs
    latent = fitted.observation.latent(data) if is_prior else fitted.data
    dims: dict[str, list[str]] = {}
    coords: dict[str, list[Any]] = {}

    def name_axes(variable: str, axes: Dims) -> None:
        dims[variable] = list(axes)
        coords.update({axis: list(labels) for axis, labels in axes.items()})

    def by_chain(values: Tensor) -> np.ndarray:
        return values.unflatten(0, (inference.chains, -1)).numpy().copy()

    groups: dict[str, dict[str, np.ndarray]] = defaultdict(dict)
    fixed = _may_be_fixed(fitted)
    for name, (values, axes) in labelled(fitted).items():
        if len(values) == 1 or (values != values[0]).any() or name not in fixed:
            groups["prior" if is_prior else "posterior"][name] = by_chain(values)
            name_axes(name, axes)
    stats = inference.stats | ({"log_weight": inference.weigh()} if inference.weigh else {})
    groups["sample_stats"] = {name: by_chain(values) for name, values in stats.items()}
    before = fitted if is_prior else _prior(fitted, seed)
    if before and not is_prior:
        draws = before.inference.draws
        groups["prior"] = {
            k: draws[k].numpy()[None].copy() for k in groups["posterior"] if k in draws
        }

    generator = generator_for(seed)
    log_probs = None
    if not is_prior:
        log_probs = _optional("log likelihood or predictive", partial(_log_likelihood, fitted))
    for level, fidelity in enumerate(data.fidelities if len(data.y) else ()):
        suffix = f"_{fidelity}" if len(data.fidelities) > 1 else ""
        x, ys = data.xs[level], data.ys[level].reshape(data.sizes[level], -1)
        own = x.shape[1] == len(data.inputs)
        inputs = {"input": data.inputs} if own else {f"input{suffix}": range(x.shape[1])}
        groups["constant_data"][f"x{suffix}"] = x.numpy().copy()
        name_axes(f"x{suffix}", {f"run{suffix}": range(len(x)), **inputs})
        by_run = {}
        if log_probs is not None:
            by_run["log_likelihood"] = by_chain(log_probs[:, data.level == level])
            by_run["posterior_predictive"] = by_chain(_replicates(fitted, latent, level, generator))
        if before and (is_prior or by_run) and len(data.y) <= _MOST_PRIOR_RUNS:
            draw = partial(_replicates, before, latent, level, generator)
            if (prior_runs := _optional("prior predictive", draw)) is not None:
                by_run["prior_predictive"] = prior_runs.numpy()[None]
        for k, output in enumerate(data.outputs):
            name, seen = f"{output}{suffix}", ~ys[:, k].isnan()
            if name in dims or name in coords:  # all groups share one set of names
                name = f"observed_{name}"
            groups["observed_data"][name] = ys[seen, k].numpy()
            for group, array in by_run.items():
                groups[group][name] = array[:, :, seen.numpy(), k]
            axis = f"run{suffix}" if seen.all() else f"run_{name}"
            name_axes(name, {axis: seen.nonzero()[:, 0].tolist()})

    groups = {name: group for name, group in groups.items() if group}
    if int(arviz.__version__.split(".")[0]) >= 1:
        return arviz.from_dict(groups, coords=coords, dims=dims)
    return arviz.from_dict(**groups, coords=coords, dims=dims)
