"""Coordinates in which a sampler can move, where the runs pin a one-unit warp.

Whitened values suit a warp that the runs say little about. With one unit they say nearly all: each
run's place in the hidden layer, in lengthscales of f, is settled by its output. No kernel parameter
can then move unless every whitened value follows it along a thin curve. So a sampler takes those
places as its coordinates (the centred form of Papaspiliopoulos, Roberts and Skold, 2007).
"""

import torch
from torch import Tensor
from torch.distributions import constraints

from pyromf.core.data import Data
from pyromf.core.handlers import unwrapped
from pyromf.gp.layer import Inducing, Layer, stationary
from pyromf.inference.coordinates import Reparametrised
from pyromf.inference.density import Density

_SITES = "lengthscale", "warp_amplitude", "warp_lengthscale"


class Pinned(Reparametrised):
    """A `DGP`'s density, with each run's place, from the first run's, for its whitened value.

    Args:
        runs: (count, 1), the inducing inputs that are runs. They come first.
    """

    def __init__(self, density: Density, data: Data, runs: Tensor) -> None:
        super().__init__(density)
        self._runs, self._span = runs, data.span
        at = density.split(torch.arange(density.size))
        self._kernels = torch.cat([at[name].flatten() for name in _SITES])
        first = int(at["_values"].flatten()[0])
        self._cuts = first + 1, first + len(runs)

    @property
    def small(self) -> bool:
        """No jump lands on so thin a posterior, so few are worth trying."""
        return False

    @staticmethod
    def suits(density: Density) -> bool:
        """Whether there is one unit, whose kernels' parameters are each a site on a log scale."""
        nodes, positive = density.trace.nodes, (constraints.positive, constraints.nonnegative)
        return (
            density.shapes["_values"][:-1] == (1, 1)
            and all(density.shapes.get(name) == (1,) for name in _SITES)
            and not (density.relative | density.loose).intersection(_SITES)
            and all(unwrapped(nodes[name]["fn"]).support in positive for name in _SITES)
        )

    def _places(self, head: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The places are a shift (draws, count - 1, 1), plus a triangle times the other values."""
        logs = torch.addcmul(self.loc, self.scale, z)[:, self._kernels]
        length, amplitude, reach = logs.exp().T
        prior = stationary("matern52", reach[:, None], amplitude)
        factor = Layer(prior, inducing=Inducing(self._runs, head)).factor
        gaps = (factor[:, 1:] - factor[:, :1]) * (self._span / length)[:, None, None]
        shift = (self._runs[1:] - self._runs[0]) / length[:, None, None]
        return shift + gaps[..., :1] * head[:, -1:, None], gaps[..., 1:]

    def from_plain(self, z: Tensor) -> Tensor:
        head, values, tail = z.tensor_split(self._cuts, 1)
        shift, triangle = self._places(head, z)
        return torch.cat([head, (shift + triangle @ values[..., None])[..., 0], tail], 1)

    def to_plain(self, w: Tensor) -> tuple[Tensor, Tensor]:
        head, places, tail = w.tensor_split(self._cuts, 1)
        shift, triangle = self._places(head, w)
        values = torch.linalg.solve_triangular(triangle, places[..., None] - shift, upper=False)
        volume = triangle.diagonal(dim1=1, dim2=2).log().sum(1)
        return torch.cat([head, values[..., 0], tail], 1), -volume
