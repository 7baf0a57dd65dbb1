"""The posterior mode, and the Gaussian that matches its curvature. Every method starts here."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyromf.climb import climb
from pyromf.errors import FitError
from pyromf.inference.density import Density


@dataclass(frozen=True)
class Ellipsoid:
    """The Gaussian of `mean + factor @ noise`, for standard normal noise."""

    mean: Tensor
    factor: Tensor

    def __call__(self, noise: Tensor) -> Tensor:
        return self.mean + noise @ self.factor.mT


def mode(density: Density, tolerance: float) -> Tensor:
    """The highest of several climbs: from the prior median, and from the best prior draws."""
    small = density.observations <= 48
    pool = torch.randn(48 if small else 16, density.size)
    pool *= torch.linspace(0.5, 1.5, len(pool))[:, None]
    best = density.values(pool).topk(5 if small else 2).indices
    starts = torch.cat([torch.zeros(1, density.size), pool[best]])
    steps = 200 + 2 * density.size
    ends, values = climb(density.gradients, starts, steps=steps, tolerance=tolerance, reach=1.0)
    if not values.max().isfinite():
        raise FitError(
            "The model's density is not finite anywhere that was tried. Check that the priors "
            "and any fixed values are in the units of the data."
        )
    return ends[values.argmax()]


def laplace(density: Density, tolerance: float = 1e-2) -> Ellipsoid:
    """Curvature comes from one batch of gradients, by finite differences."""
    center = mode(density, tolerance)
    step = 1e-3
    offsets = torch.cat([torch.zeros(1, density.size), step * torch.eye(density.size)])
    slopes = density.gradients(center + offsets)[1]
    curvature = (slopes[0] - slopes[1:]) / step
    values, vectors = torch.linalg.eigh((curvature + curvature.mT) / 2)
    # In z the prior's curvature is about 1. A flatter direction is held to near the prior's width.
    return Ellipsoid(center, vectors * values.abs().clamp(min=0.5).rsqrt() @ vectors.mT)
