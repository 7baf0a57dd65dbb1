"""Runs as a user gives them to `Data`: their names, and each fidelity's checked arrays."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from pyromf.core import limits
from pyromf.core.arrays import check_paired, column_names, matrix, numbers
from pyromf.core.errors import InputError
from pyromf.core.tracked import as_tensor, is_tracked


def in_order(name: str, values: Any, fidelities: list[str]) -> list[Any]:
    if not isinstance(values, Mapping) or set(values) != set(fidelities):
        raise InputError(f"{name} must be a dict with the fidelities {fidelities}.")
    return [values[fidelity] for fidelity in fidelities]


def names_of(kind: str, names: Iterable[str] | None, count: int, stem: str) -> tuple[str, ...]:
    if names is None:
        return ("y",) if (stem, count) == ("y", 1) else tuple(f"{stem}{i}" for i in range(count))
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if not len(given) == len(set(given)) == count:
        raise InputError(f"{kind} needs {count} different names, not {list(given)}.")
    return given


def checked_runs(
    tag: str, x: Any, y: Any, noise: Any, inputs: Any, outputs: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One fidelity's checked x, y and noise, each with two axes."""
    check_paired(x, y, f"y{tag}")
    check_paired(x, noise, f"noise{tag}")
    own = column_names(x)
    if own and inputs and len(own) < len(inputs):
        inputs = own  # a cheap code may have fewer inputs
    x, y = matrix(x, f"x{tag}", inputs), matrix(y, f"y{tag}", outputs)
    if len(x) != len(y):
        raise InputError(
            f"x{tag} has {len(x)} rows but y{tag} has {len(y)}. Give one y for each x."
        )
    if not x.size or not y.size or np.isnan(y).all(0).any():
        raise InputError(f"y{tag} has no runs. Each fidelity needs at least 1 run of each output.")
    if np.isnan(x).any():
        raise InputError(f"x{tag} has masked entries. Give every input a value.")
    if (np.abs(y) > limits.OUTPUT).any():
        raise InputError(
            f"y{tag} passes {limits.OUTPUT:g} in row {np.nanargmax(np.abs(y)) // y.shape[1]} "
            "(counted from 0). Remove that run if it failed, or else change the units of y."
        )
    if noise is None:
        return x, y, np.full_like(y, np.nan)
    noise = numbers(noise, f"noise{tag}")
    noise = matrix(np.ma.masked_where(np.isnan(noise), noise), f"noise{tag}")
    if (noise < 0).any() or len(noise) not in (1, len(y)) or noise.shape[1] not in (1, y.shape[1]):
        raise InputError(
            f"noise{tag} must be a standard deviation of at least 0, or one for each of the "
            f"{len(y)} runs."
        )
    return x, y, np.broadcast_to(noise, y.shape).copy()


def one_each(gradients: Any, xs: Sequence[Any], tags: Sequence[str]) -> Sequence[Any]:
    """Each fidelity's gradients, or None, to be paired with its x by position."""
    gradients = [None] * len(xs) if gradients is None else gradients
    if not (isinstance(gradients, list | tuple) and len(gradients) == len(xs)):
        raise InputError(
            f"gradients must be a list with an entry for each of the {len(xs)} fidelities. Give "
            "None for one that has none."
        )
    if is_tracked(gradients):
        raise InputError("gradients cannot be tracked by autograd. Detach them.")
    for x, each, tag in zip(xs, gradients, tags, strict=True):
        for part in each.values() if isinstance(each, Mapping) else [each]:
            check_paired(x, part, f"gradients{tag}")
    return gradients


def still_tracked(checked: Sequence[np.ndarray], given: Sequence[Any]) -> list[Any]:
    """Each fidelity's checked array, or in its shape the user's tensor, if that is tracked."""
    return [
        as_tensor(own).cpu().reshape(len(own) if own.ndim else 1, -1).expand(array.shape).clone()
        if isinstance(own, Tensor) and (own.requires_grad or type(own) is not Tensor)
        else array
        for array, own in zip(checked, given, strict=True)
    ]
