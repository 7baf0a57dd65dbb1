"""The posterior mode, and the Gaussian that matches its curvature. Every method starts here."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyromf.core.bfgs import maximise
from pyromf.core.errors import FitError
from pyromf.inference.density import Density


@dataclass(frozen=True)
class Gaussian:
    """The Gaussian of `mean + factor @ noise`, for standard normal noise."""

    mean: Tensor
    factor: Tensor

    def __call__(self, noise: Tensor) -> Tensor:
        return self.mean + noise @ self.factor.mT


def mode(density: Density, tolerance: float, margin: float = 0.0) -> Tensor:
    """The highest of several climbs: from the prior median, and from the best other points.

    Those are prior draws, and points with one whole site far out in its prior's tail. Runs often
    have two such readings, such as "wiggly" and "noisy", which random draws seldom reach. A peak
    that only they lead to must be higher by `margin`.
    """
    small = density.observations <= 48
    drawn = torch.randn(48 if small else 8, density.size)
    drawn *= torch.linspace(0.5, 1.5, len(drawn))[:, None]
    sizes = [shape.numel() for shape in density.shapes.values()]
    sites = torch.block_diag(*[torch.ones(1, size) for size in sizes])[:16]
    pools = [(5 if small else 1, drawn), (1, 2.3 * sites)]
    if len(wide := sites[sites.sum(1) >= 8]):  # one entry low, the rest high: one input matters
        lone = wide.mT @ wide - 2.5 * torch.eye(density.size)
        pools.insert(1, (1, lone[wide.any(0)][:64]))
    best = [pool[density.values(pool).topk(count).indices] for count, pool in pools]
    starts = torch.cat([torch.zeros(1, density.size), *best])
    steps = 200 + 2 * density.size
    ends, values = maximise(
        density.gradients, starts, steps=steps, tolerance=tolerance, max_step=1.0
    )
    if not values.max().isfinite():
        raise FitError(
            "The model's density is not finite anywhere that was tried. Check that the priors "
            "and any fixed values are in the units of the data."
        )
    values[-1] -= margin
    return ends[values.argmax()]


def laplace(density: Density, tolerance: float = 1e-2) -> Gaussian:
    """Curvature comes from one batch of gradients, by finite differences."""
    # A peak in the prior's tail is narrow where the prior is wide, so holds less than it seems to.
    center = mode(density, tolerance, margin=2.0)
    gap = 1e-3
    offsets = torch.cat([torch.zeros(1, density.size), gap * torch.eye(density.size)])
    slopes = density.gradients(center + offsets)[1]
    curvature = (slopes[0] - slopes[1:]) / gap
    values, vectors = torch.linalg.eigh((curvature + curvature.mT) / 2)
    # In z the prior's curvature is about 1. A flatter direction is held to near the prior's width.
    factor = vectors * values.abs().clamp(min=0.5).rsqrt() @ vectors.mT
    # The climb stops near the peak, where rounding takes it. A short Newton step settles that.
    step = factor @ slopes[0]
    return Gaussian(center + factor @ step if step.norm() < 0.3 else center, factor)
