"""The multi-fidelity deep Gaussian process (Cutajar and others, 2019; Hebbal, 2021, 6.1).

This file has the model's equation. `layers.py` has its priors and its guide, and stacks the layers
into the network of `network.py`, which predicts.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.gp.gaussian import Base
from pyromf.gp.layer import Inducing, spread_out
from pyromf.gp.parameters import Parameter, log_normal
from pyromf.inference.density import Density
from pyromf.inference.warm_start import GaussianStart
from pyromf.models.deep.mfdgp.informed import Informed
from pyromf.models.deep.mfdgp.layers import Autoregressive
from pyromf.models.deep.mfdgp.network import Link


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MFDGP(Autoregressive):
    """f_t(x) = rho_t f_(t-1)(x) + g_t(x, f_(t-1)(x)): a layer for each fidelity, fitted jointly.

    Unlike in `NARGP`, costly runs inform the layers below, through those layers' inducing values.
    g_t's kernel is `Link` with its linear term, and without a link the model is `AR1`.

    Args:
        inducing: The most inducing inputs of each layer. Up to that many, they are the costlier
            runs themselves, which is exact. With more runs than that, SVI optimises them.
        kernel: As for `NARGP`.
        priors: On `NARGP`'s parameters, `rho` and `rho_amplitude`.
    """

    inducing: int = 32

    _counts: ClassVar[tuple[str, ...]] = ("inducing",)

    def declare(self, data: Data) -> Sequence[Parameter]:
        if len(data.fidelities) == 1:
            return super().declare(data)
        links, usual = {"upper_fidelity": data.fidelities[1:]}, self._expected(data)
        rho = dist.StudentT(3.0, usual["rho"], usual["rho"] * usual["rho_spread"])
        varying = log_normal(usual["rho"] / 20, 1.5)
        return [
            Parameter("rho", rho, "factor on the fidelity below", "y / y below", links),
            Parameter("rho_amplitude", varying, "std of its change with x", "y / y below", links),
            *super().declare(data),
        ]

    def _expected(self, data: Data) -> dict[str, Any]:
        """The link is expected to be small: the model is `AR1` until the runs say otherwise."""
        usual, ratio = super()._expected(data), data.scale[1:] / data.scale[:-1]
        return usual | {
            # Codes of a similar spread are taken to compute the same quantity.
            "rho": torch.where(ratio.log().abs() < math.log(3), 1.0, ratio),
            "rho_spread": torch.full_like(ratio, 0.25),
            "link_amplitude": data.scale[1:] / 12,
            "link_lengthscale": [2 * each for each in usual["lengthscale"][1:]],
            "below_lengthscale": data.scale[:-1],
        }

    def _link(self, data: Data, theta: Values, t: int) -> Link:
        linear, center = theta["rho_amplitude"][..., t - 1], data.center[t - 1]
        return dataclasses.replace(super()._link(data, theta, t), linear=linear, center=center)

    def _mean(self, data: Data, theta: Values, t: int, inputs: Tensor) -> Tensor:
        if t == 0:
            return data.center[0]
        below = inputs[..., -1] - data.center[t - 1]
        return data.center[t] + theta["rho"][..., t - 1, None] * below

    def _pinned(self, data: Data, theta: Values, t: int, base: Base | None) -> Inducing | None:
        if f"_inducing{t}" not in theta:
            return None
        low, span = data.ranges[t]
        return Inducing(low + span * theta[f"_inducing{t}"], theta[f"_values{t}"])

    def _consulted(self, data: Data, t: int) -> Tensor:
        """The points at which the runs of costlier fidelities read layer t."""
        return torch.cat(data.xs[t + 1 :])

    def _inducing(self, data: Data) -> Values:
        return {
            f"_inducing{t}": spread_out((self._consulted(data, t) - low) / span, self.inducing)
            for t, (low, span) in enumerate(data.ranges[:-1])
        }

    def _whitened(self, data: Data, inducing: Values) -> dict[str, tuple[int, ...]]:
        return {site.replace("_inducing", "_values"): (len(z),) for site, z in inducing.items()}

    def _for_sampler(self, density: Density, data: Data) -> Informed | None:
        if len(data.xs) == 1 or not all(data.sizes):
            return None
        return Informed(density, data, lambda theta: self._network(data, theta, None))

    def _starts(self, data: Data) -> list[GaussianStart]:
        """Where a fidelity seems to fall as the one below rises, also start from a negative rho."""
        starts, signs = super()._starts(data), torch.ones(len(data.xs) - 1)
        for t, y in enumerate(data.ys[1:]):
            x, span = self._consulted(data, t)[: len(y)], data.ranges[t][1]
            nearest = data.ys[t][torch.cdist(x / span, data.xs[t] / span).argmin(1)]
            signs[t] = -1 if (nearest - nearest.mean()) @ y[: len(x)] < 0 else 1
        if (signs > 0).all() or any(str(key).partition("[")[0] == "rho" for key in self.priors):
            return starts
        usual = self._expected(data)["rho"]
        priors = {**self.priors, "rho": dist.Normal(signs * usual, usual / 4)}
        return starts + dataclasses.replace(self, priors=priors)._starts(data)[:1]

    def _movable(self, data: Data, inducing: Values) -> list[Tensor]:
        """Those inducing inputs that are fewer than the runs they stand for."""
        few = [t for t in range(len(data.xs) - 1) if len(self._consulted(data, t)) > self.inducing]
        return [inducing[f"_inducing{t}"] for t in few]
