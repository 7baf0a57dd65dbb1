"""Starts for SVI that pass from one density to a larger one: more runs, or more latents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian, laplace


@dataclass(frozen=True)
class Start:
    """A Gaussian over sites of these shapes, on the real line but not standardised."""

    shapes: Mapping[str, torch.Size]
    guide: Gaussian

    def suits(self, density: Density) -> bool:
        """Whether the density has each of the sites, at least as large."""
        return all(
            site in density.shapes
            and len(shape) == len(density.shapes[site])
            and all(old <= new for old, new in zip(shape, density.shapes[site], strict=True))
            for site, shape in self.shapes.items()
        )

    def grown(self, density: Density) -> Gaussian:
        """Over all the density's latents. New ones start at their prior median, and as narrow
        as the density is there, or at half the prior's width.
        """
        places = density.split(torch.arange(density.size))
        parts = [places[site][tuple(map(slice, shape))] for site, shape in self.shapes.items()]
        kept = torch.cat([torch.arange(0), *(part.flatten() for part in parts)])
        mean, factor = density.loc.clone(), torch.diag(density.scale)
        mean[kept], factor[kept[:, None], kept] = self.guide.mean, self.guide.factor
        new = torch.ones(density.size, dtype=torch.bool).index_fill(0, kept, False).nonzero()[:, 0]
        if len(new):
            steps = torch.cat([torch.zeros(1, density.size), 1e-3 * torch.eye(density.size)[new]])
            slopes = density.gradients((mean - density.loc) / density.scale + steps)[1][:, new]
            curvature = (slopes[0] - slopes[1:].diagonal()) / 1e-3
            factor[new, new] = density.scale[new] * curvature.clamp(min=4).rsqrt()
        return Gaussian(mean, factor)

    def within(self, density: Density) -> Gaussian:
        """`grown`, in the density's standardised z."""
        guide = self.grown(density)
        mean = (guide.mean - density.loc) / density.scale
        return Gaussian(mean, guide.factor / density.scale[:, None])


class _Framed(Density):
    """A density in the whitened coordinates of a Gaussian over its z."""

    def __init__(self, density: Density, frame: Gaussian, observations: int) -> None:
        vars(self).update(vars(density), observations=observations)
        self.frame = frame

    def __call__(self, z: Tensor) -> Tensor:
        return super().__call__(self.frame(z))


def staged(densities: Sequence[Density]) -> Start:
    """The Laplace fit of the last density, where each has the data of the one before, and more.

    Each fit is the frame of the next. So the random starts of a stage keep what is settled, and
    differ only in what the new data is to decide.
    """
    first = densities[0]
    start, seen = Start({}, Gaussian(torch.zeros(0), torch.zeros(0, 0))), 0
    for density in densities if first.size else ():
        frame = start.within(density) if seen else Gaussian(0 * first.loc, torch.eye(first.size))
        fit = laplace(_Framed(density, frame, density.observations - seen))
        mean, factor = frame(fit.mean), frame.factor @ fit.factor
        guide = Gaussian(density.loc + density.scale * mean, density.scale[:, None] * factor)
        start, seen = Start(density.shapes, guide), density.observations
    return start
