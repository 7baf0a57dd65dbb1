"""A kernel's derivatives: the covariance of a function's slopes with its values, and each other.

The formulas serve NumPy arrays and tensors alike, so the Pyro program and its fast path share them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyromf.core.handlers import Values
from pyromf.gp import kernels, structured
from pyromf.gp.correlations import squared_distance
from pyromf.gp.kernels import Kernel
from pyromf.gp.structured import axes

ROUGH = kernels.Matern12, kernels.PowerExponential
"""The built-in kernels whose functions have no slope."""
_SMOOTH = kernels.SquaredExponential, kernels.Matern52, kernels.Matern32
_LEAST_DISTANCE = 1e-8  # in a divisor, where the numerator vanishes faster


class Along(NamedTuple):
    """What is read of a function at some points. By default, its value at each.

    Attributes:
        pick: (rows, points): a 1 at each row's point.
        step: (rows, inputs): each row is the slope along one input, times this step. With none,
            each row is the value.
    """

    pick: Any = None
    step: Any = None

    @property
    def values(self) -> "Along":
        return Along(self.pick)

    def splits(self) -> list[tuple["Along", "Along"]]:
        """What the product rule reads of two factors, term by term."""
        return [(self, self)] if self.step is None else [(self, self.values), (self.values, self)]

    def rows(self, by_point: Any) -> Any:
        """From (..., points, k) to (..., rows, k)."""
        return by_point if self.pick is None else self.pick @ by_point

    def columns(self, by_point: Any) -> Any:
        """From (..., k, points) to (..., k, rows)."""
        return by_point if self.pick is None else by_point @ self.pick.T


def profiles(name: str, squared: Any, count: int) -> list[Any]:
    """A correlation at squared distances, then -2 times each one's derivative: `count` in all."""
    exp = np.exp if isinstance(squared, np.ndarray) else torch.exp
    if name == "squared_exponential":
        return [exp((squared / -2).clip(min=-100.0))] * count
    if name == "structured":
        return _rational(squared, 2.0, count)
    r = ((5 if name == "matern52" else 3) * squared.clip(min=1e-30)) ** 0.5
    decay, far = exp(-r), r.clip(min=_LEAST_DISTANCE)
    once = (1 + r) * decay
    if name == "matern52":
        found = once + r * r / 3 * decay, 5 / 3 * once, 25 / 3 * decay, 125 / 3 * decay / far
        return list(found[:count])
    return [once, 3 * decay, 9 * decay / far, 27 * once / far**3][:count]


def _rational(squared: Any, alpha: Any, count: int) -> list[Any]:
    base = 1 / (1 + squared / (2 * alpha))
    found = [base**alpha]
    while len(found) < count:
        found.append(found[-1] * base * ((alpha + len(found) - 1) / alpha))
    return found


def leverage(a: Any, u: Along, b: Any, rates: Any) -> Any:
    """(..., rows, points of b): the slope of half the squared distance, at the rows of u."""
    return (rates @ u.step.T)[..., None] * structured.gaps_along(u.rows(a), u.step, b)


def radial(g: Sequence[Any], rates: Any, a: Any, u: Along, b: Any, v: Along) -> Any:
    """Of a kernel with the `profiles` g (..., points of a, points of b), for slopes u.

    `rates` (..., inputs) has one over each squared lengthscale.
    """
    first, own = u.rows(g[1]), leverage(a, u, b, rates)
    if v.step is None:
        return v.columns(-first * own)
    other = u.rows(leverage(b, v, a, rates).swapaxes(-1, -2))
    parallel = v.columns(first * (rates @ u.step.T)[..., None]) * (axes(u.step) @ v.step.T)
    return v.columns(u.rows(g[2]) * own) * other + parallel


def derivative(kernel: Kernel, theta: Values, a: Tensor, u: Along, b: Tensor, v: Along) -> Tensor:
    """(..., rows of u, rows of v): the covariance of what u reads at a with what v reads at b."""
    if u.step is None:
        if v.step is None:
            return u.rows(v.columns(kernel(a, b, theta)))
        return derivative(kernel, theta, b, v, a, u).mT
    if type(kernel) is structured.Structured:
        return _of_structured(theta, a, u, b, v)
    if type(kernel) not in (*_SMOOTH, kernels.RationalQuadratic):
        return _automatic(lambda a, b: kernel(a, b, theta), a, u, b, v)
    squared = squared_distance(a, b, theta["lengthscale"], 1.0)
    if isinstance(kernel, kernels.Named):
        g = profiles(kernel.name, squared, 3)
    else:
        g = _rational(squared, theta["alpha"][..., None, None], 3)
    return radial(g, theta["lengthscale"].pow(-2), a, u, b, v)


def _of_structured(theta: Values, a: Tensor, u: Along, b: Tensor, v: Along) -> Tensor:
    span, lengths = theta["span"], theta["lengthscale"]
    g = profiles("structured", squared_distance(a, b, lengths, 1.0), 3)
    smooth = radial(g, lengths.pow(-2), a, u, b, v)
    a, b = (structured.scaled(x, theta["low"], span) for x in (u.rows(a), v.rows(b)))
    steps = (None if each.step is None else each.step * (2 / span) for each in (u, v))
    parts = structured.part_derivatives(a, b, *steps)
    shares = (theta["part_amplitude"] / theta["amplitude"][..., None]).square()
    return smooth + structured.weighted(shares, torch.stack(parts, -3))


def _automatic(kernel: Callable[..., Tensor], a: Tensor, u: Along, b: Tensor, v: Along) -> Tensor:
    """In forward mode. Each entry has one point of a and one of b, so one pass gives them all."""
    a, b = u.rows(a), v.rows(b)

    def once(b: Tensor) -> Tensor:
        return torch.func.jvp(lambda a: kernel(a, b), (a,), (u.step.expand_as(a).clone(),))[1]

    return (
        once(b) if v.step is None else torch.func.jvp(once, (b,), (v.step.expand_as(b).clone(),))[1]
    )
