"""The centre and the spread of an output at each fidelity, which default priors follow."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.arrays import numbers
from pyromf.core.errors import InputError
from pyromf.core.float64 import ordinary_tensors
from pyromf.core.tracked import as_tensor, detached, is_tracked

_ROUNDING = 1e-14  # a spread below this share of a value is no spread
_MOST_LENT = 5  # a fidelity's scale borrows at most this many of its own stds from the one below


def stated(name: str, value: Any, shape: torch.Size) -> Tensor:
    """A `center` or `scale` that the user gave, in the shape of the measured one."""
    array = numbers(detached(value), name)
    if array.shape != shape[len(shape) - array.ndim :]:
        raise InputError(
            f"{name} has the shape {array.shape}. Give a number, or the shape {tuple(shape)}."
        )
    if not np.isfinite(array).all() or (name == "scale" and (array <= 0).any()):
        raise InputError(f"{name} is {array}. Give a finite center, and a scale above 0.")
    with ordinary_tensors():
        return as_tensor(value if is_tracked(value) else array).expand(shape).clone()


def _root(square: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0."""
    return (square.where(square > 0, 0.0) if square.requires_grad else square).sqrt()


def or_magnitude(spread: Tensor, value: Tensor) -> Tensor:
    """`spread`, or where that is mere rounding, the size of `value`, or else 1."""
    fallback = torch.where(value == 0, 1.0, value.abs())
    return torch.where(spread > _ROUNDING * value.abs(), spread, fallback)


def sizes(ys: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Each fidelity's mean and spread.

    A few runs can lie close together by chance, so the fidelity below counts as one more run.
    Three runs or more cap what it lends, since a cheap code may work in other units.
    """
    centers: list[Tensor] = []
    scales: list[Tensor] = []
    for y in ys:
        count, center = (~y.isnan()).sum(0), y.nanmean(0)
        own = _root((y - center).square().nansum(0) / (count - 1).clamp(min=1))
        if scales:
            below = scales[-1]
            trusted = (count > 2) & (own > _ROUNDING * center.abs())
            lent = torch.where(trusted, below.minimum(_MOST_LENT * own), below)
            own = _root(((count - 1) * own.square() + lent.square()) / count)
        centers.append(center)
        scales.append(or_magnitude(own, center))
    return torch.stack(centers), torch.stack(scales)
