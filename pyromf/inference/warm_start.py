"""Starts for SVI that pass from one density to a larger one: more runs, or more latents."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from pyromf.core.handlers import Values
from pyromf.inference.density import Density
from pyromf.inference.laplace import GAP, Gaussian, laplace, laplace_at
from pyromf.inference.result import WarmStart

_LEAST_CURVATURE = 4  # of a new latent, which so starts at half the prior's width at most
_STARTS = 64  # places for chains, about a mode


@dataclass(frozen=True)
class GaussianStart(WarmStart):
    """A Gaussian over sites of these shapes, on the real line but not standardised."""

    shapes: Mapping[str, torch.Size]
    guide: Gaussian

    @classmethod
    def of(cls, density: Density, guide: Gaussian) -> "GaussianStart":
        """From a guide over the density's standardised z."""
        mean = density.loc + density.scale * guide.mean
        return cls(density.shapes, Gaussian(mean, density.scale[:, None] * guide.factor))

    def suits(self, density: Density) -> bool:
        """Whether the density has each of the sites, at least as large."""
        return all(
            site in density.shapes
            and len(shape) == len(density.shapes[site])
            and all(old <= new for old, new in zip(shape, density.shapes[site], strict=True))
            for site, shape in self.shapes.items()
        )

    def within(self, density: Density) -> Gaussian:
        """Over the density's standardised z. New latents start at their prior median, and as
        narrow as the density is there.
        """
        places = density.split(torch.arange(density.size))
        parts = [places[site][tuple(map(slice, shape))] for site, shape in self.shapes.items()]
        kept = torch.cat([torch.arange(0), *(part.flatten() for part in parts)])
        mean, factor = density.loc.clone(), torch.diag(density.scale)
        mean[kept], factor[kept[:, None], kept] = self.guide.mean, self.guide.factor
        new = torch.ones(density.size, dtype=torch.bool).index_fill(0, kept, False).nonzero()[:, 0]
        if len(new):
            steps = torch.cat([torch.zeros(1, density.size), GAP * torch.eye(density.size)[new]])
            gradients = density.gradients((mean - density.loc) / density.scale + steps)[1][:, new]
            curvature = (gradients[0] - gradients[1:].diagonal()) / GAP
            factor[new, new] = density.scale[new] * curvature.clamp(min=_LEAST_CURVATURE).rsqrt()
        return Gaussian((mean - density.loc) / density.scale, factor / density.scale[:, None])


@dataclass(frozen=True)
class ChainStart(GaussianStart):
    """Where a sampler's chains ended, and what it had adapted: `guide` is its mass.

    Attributes:
        white: (chains, size), their positions in the whitened coordinates of `guide`.
    """

    white: Tensor
    step: float

    @classmethod
    def after(cls, density: Density, frame: Gaussian, z: Tensor, step: float) -> "ChainStart":
        white = torch.linalg.solve(frame.factor, (z - frame.mean).mT).mT
        return cls(density.shapes, GaussianStart.of(density, frame).guide, white, step)


def places(shapes: Mapping[str, Sequence[int]]) -> dict[str, slice]:
    """Where each of these arrays lies in one flat vector."""
    ends = list(accumulate(map(math.prod, shapes.values()), initial=0))
    return {site: slice(ends[k], ends[k + 1]) for k, site in enumerate(shapes)}


@dataclass(frozen=True)
class ModeStart(WarmStart):
    """A mode, by site, in the standardised z of its density. So it carries over to other scales.

    A site that it lacks starts at its prior median. One ascent is made from there.
    """

    z: Mapping[str, np.ndarray] = field(default_factory=dict)

    def within(self, shapes: Mapping[str, Sequence[int]]) -> np.ndarray:
        """As one vector over sites of these shapes."""
        sizes = {site: math.prod(shape) for site, shape in shapes.items()}
        parts = [
            self.z[site] if len(self.z.get(site, ())) == size else np.zeros(size)
            for site, size in sizes.items()
        ]
        return np.concatenate(parts)

    @classmethod
    def at(cls, z: np.ndarray, shapes: Mapping[str, Sequence[int]]) -> "ModeStart":
        return cls({site: z[place] for site, place in places(shapes).items()})

    def spread(self, density: Density, step: float) -> ChainStart:
        """The Laplace fit here, as the start of SVI or of a sampler."""
        fit = laplace_at(density, torch.from_numpy(self.within(density.shapes)))
        return ChainStart.after(density, fit, fit(torch.randn(_STARTS, density.size)), step)


class _Framed(Density):
    """A density in the whitened coordinates of a Gaussian over its z."""

    def __init__(self, density: Density, frame: Gaussian, observations: int) -> None:
        vars(self).update(vars(density), observations=observations)
        self.frame = frame

    def __call__(self, z: Tensor, params: Values | None = None) -> Tensor:
        return super().__call__(self.frame(z), params)


def laplace_in_stages(densities: Sequence[Density]) -> GaussianStart:
    """The Laplace fit of the last density, where each has the data of the one before, and more.

    Each fit is the frame of the next. So the random starts of a stage keep what is settled, and
    differ only in what the new data is to decide.
    """
    first = densities[0]
    start, seen = GaussianStart({}, Gaussian(torch.zeros(0), torch.zeros(0, 0))), 0
    for density in densities if first.size else ():
        frame = start.within(density) if seen else Gaussian(0 * first.loc, torch.eye(first.size))
        fit = laplace(_Framed(density, frame, density.observations - seen))
        guide = Gaussian(frame(fit.mean), frame.factor @ fit.factor)
        start, seen = GaussianStart.of(density, guide), density.observations
    return start
