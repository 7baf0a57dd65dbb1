"""Coordinates in which a sampler can move, where costly runs pin the layer below them.

A layer's inducing values v are standard normal before the runs above are seen. Where little is
added to that layer, those runs settle v, and where much is, they leave it free: a funnel. If the
link were rho alone, v given the parameters would be a known Gaussian. So a sampler takes v in stds
of that Gaussian, which leaves the parameters about as free as they are in `AR1`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.gp.gaussian import cholesky, diagonal
from pyromf.inference.coordinates import Reparametrised
from pyromf.inference.density import Density
from pyromf.models.deep.base import shared_inducing
from pyromf.models.deep.mfdgp.network import Network


class Informed(Reparametrised):
    """An `MFDGP`'s density, with each layer's inducing values whitened given the next one's runs.

    Args:
        network: Builds the layers at a batch of draws.
    """

    def __init__(self, plain: Density, data: Data, network: Callable[[Values], Network]) -> None:
        super().__init__(plain)
        self._data, self._network = data, network
        at = plain.split(torch.arange(plain.size))
        self._places = [at[f"_values{t}"] for t in range(len(data.xs) - 1)]

    def _given_runs(self, theta: Values, t: int) -> tuple[Tensor, Tensor]:
        """The mean (draws, m, 1) of layer t's values, and the Cholesky factor of their precision.

        They do not depend on those values, or on any above, so the Jacobian is triangular.
        """
        later = (f"_values{k}" for k in range(t, len(self._places)))
        network = self._network(theta | {site: torch.zeros_like(theta[site]) for site in later})
        slopes = network.layers[t].sensitivity(network.below(self._data.xs[t + 1], t + 1))
        residual, white = network.layers[t + 1].whitened(theta["rho"][:, t, None, None] * slopes)
        root = cholesky(torch.eye(white.shape[-1], dtype=white.dtype) + white.mT @ white)
        return torch.cholesky_solve(white.mT @ residual[..., None], root), root

    def from_plain(self, z: Tensor) -> Tensor:
        theta = shared_inducing(self.plain.constrain(z))
        for t, place in enumerate(self._places):
            mean, root = self._given_runs(theta, t)
            z = z.index_copy(1, place, (root.mT @ (z[:, place, None] - mean))[..., 0])
        return z

    def to_plain(self, w: Tensor) -> tuple[Tensor, Tensor]:
        theta, jacobian = shared_inducing(self.plain.constrain(w)), w.new_zeros(len(w))
        for t, place in enumerate(self._places):
            mean, root = self._given_runs(theta, t)
            step = torch.linalg.solve_triangular(root.mT, w[:, place, None], upper=True)
            theta[f"_values{t}"] = values = (mean + step)[..., 0]
            w, jacobian = w.index_copy(1, place, values), jacobian - diagonal(root).log().sum(1)
        return w, jacobian
