"""The Matern family of correlations, quick and with gradients that are finite at distance 0."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LOG2_E = math.log2(math.e)
_STRETCH = {"squared_exponential": -_LOG2_E / 2, "matern12": 1.0, "matern32": 3.0, "matern52": 5.0}


def _profile(name: str, squared: Tensor, derivative: bool) -> tuple[Tensor, Tensor | None]:
    """A Matern correlation and its derivative, from 2 nu times the squared scaled distance."""
    squared = squared.clamp(min=1e-30)
    r = squared * squared.rsqrt()  # up to three times quicker than sqrt, as exp2 is than exp
    decay = (r * -_LOG2_E).exp2_()
    if name == "matern12":
        return decay, decay / (-2 * r) if derivative else None
    once = torch.addcmul(decay, decay, r)
    if name == "matern32":
        return once, decay / -2 if derivative else None
    return torch.addcmul(once, decay, squared, value=1 / 3), once / -6 if derivative else None


def profile(name: str, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A correlation at squared distances in lengthscales, and -2 times its derivative."""
    if name == "squared_exponential":
        return (value := np.exp(np.maximum(squared / -2, -100.0))), value
    value, derivative = _profile(name, torch.from_numpy(_STRETCH[name] * squared), True)
    assert derivative is not None
    return value.numpy(), -2 * _STRETCH[name] * derivative.numpy()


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


def squared_distance(a: Tensor, b: Tensor, lengthscale: Tensor, stretch: float) -> Tensor:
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
    squared = squared_distance(a, b, lengthscale, _STRETCH[name])
    if name == "squared_exponential":
        return squared.clamp(min=-144.0).exp2_()  # past this, subnormal numbers slow everything
    return _Matern.apply(name, squared)
