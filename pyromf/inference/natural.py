"""The natural-gradient step on Gaussians, which every SVI of ours takes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Trust(NamedTuple):
    """Limits on one step.

    Attributes:
        move: Of the mean, in stds.
        change: Of the whitened precision, as a Frobenius norm.
        precision: The least and the greatest factor on the precision along any axis.
    """

    move: float = math.inf
    change: float = math.inf
    precision: tuple[float, float] = 0.0, math.inf


def whitened_gradients(factors: Tensor, noise: Tensor, gradients: Tensor) -> Tensor:
    """The gradient of log p - log q at each particle, in the guide's whitened coordinates.

    The guide's own score is the control variate (Roeder, Wu and Duvenaud, 2017), so a Gaussian
    posterior leaves no sampling noise at all.

    Args:
        factors: (..., k, k), a square root of the covariance of each block of latents.
        noise, gradients: (..., particles, k): standard normal draws, and the log density's
            gradient at the points that they give.
    """
    return gradients @ factors + noise


def natural_step(
    factors: Tensor, noise: Tensor, whitened: Tensor, rate: float, trust: Trust
) -> tuple[Tensor, Tensor, Tensor]:
    """Each block's move (..., k), its new factor, and the length in stds of the move it wanted.

    The precision moves by `rate` toward the mean curvature of the log density, which Stein's
    lemma gives from the `whitened` gradients alone (Khan and Rue, 2023). If the density is
    Gaussian and `noise` has exact first and second moments, one step of rate 1 lands on it.
    """
    curvature = -whitened.mT @ noise / noise.shape[-2]
    values, axes = torch.linalg.eigh(_within(rate * (curvature + curvature.mT) / 2, trust.change))
    root = axes * (1 + values[..., None, :]).clamp(*trust.precision).rsqrt() @ axes.mT
    move, factors = rate * root @ whitened.mean(-2)[..., None], factors @ root
    return (factors @ _within(move, trust.move))[..., 0], factors, move.norm(dim=(-2, -1))


def _within(matrices: Tensor, limit: float) -> Tensor:
    return matrices * (limit / torch.linalg.matrix_norm(matrices, keepdim=True)).clamp(max=1)
