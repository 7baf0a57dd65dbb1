"""Non-deterministic kriging (Beachy, 2020): kriging with noise that varies with x."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.gp.parameters import Parameter, log_normal
from pyromf.gp.process import Process
from pyromf.models.base import per_output
from pyromf.models.gp import GP


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NDK(GP):
    """y(x) = trend(x) + z_E(x) + z_A(x): a Gaussian process, and noise whose size varies with x.

    The log std of z_A is log(noise) + noise_variation * (noise_field . cosines of x). A
    prediction's `std` is the epistemic uncertainty, and its `noise_std` the aleatory.

    Args:
        kernel, trend: As for `GP`.
        priors: Those of `GP`, and on `noise_variation` and `noise_field`.
    """

    capabilities = dataclasses.replace(
        GP.capabilities, noisy_search=True, max_runs=1000, gradients=False
    )

    def declare(self, data: Data) -> Sequence[Parameter]:
        parameters = [each for each in super().declare(data) if each.name != "misfit"]
        if _given_varies(data):  # the field is fitted to the given stds, its level included
            prior = log_normal(data.noise[data.noise > 0].log().mean().exp(), 1.0)
            parameters = [
                dataclasses.replace(p, prior=prior, known=None) if p.name == "noise" else p
                for p in parameters
            ]
        flat = not (data.noise.isnan().any() or _given_varies(data))
        waves = {"wave": [str(i) for i in range(len(_frequencies(len(data.inputs))))]}
        variation = 0.0 if flat else log_normal(0.5, 0.5)
        field = 0.0 if flat else dist.Normal(torch.zeros((), dtype=torch.float64), 1.0)
        size = "std of the log of the noise over the inputs"
        weight = "weight of each cosine in the log of the noise"
        return [
            *parameters,
            Parameter("noise_variation", variation, size, support=dist.constraints.nonnegative),
            Parameter("noise_field", field, weight, dims=waves),
        ]

    def _process(self, data: Data, theta: Values) -> Process:
        weights = theta["noise_variation"][..., None] * theta["noise_field"]

        def noise(x: Tensor) -> Tensor:
            field = weights @ _waves(x, data).mT
            return (theta["noise"][..., None] * field.exp())[..., None]

        return dataclasses.replace(super()._process(data, theta), noise=noise)

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: the priors, any noise that was given, then all runs as one Gaussian."""
        process = self._observed(data, self.sample_parameters(data))
        pyro.sample("y", process.marginal(data), obs=data.y)

    def _observed(self, data: Data, theta: Values) -> Process:
        """The process of the runs. Stds that came with them are observed here, to 20%."""
        process = self._process(data, theta)
        if _given_varies(data):
            given = data.noise > 0
            field = process.noise_variance(data.x[given], data.level[given]).log() / 2
            fn = dist.Normal(field.clamp(min=-700), 0.2).to_event(1)
            pyro.sample("_log_noise", fn, obs=data.noise[given].log())
        return process


def _given_varies(data: Data) -> bool:
    given = data.noise[data.noise > 0]
    return bool((given != given[:1]).any())


@cache
def _frequencies(width: int) -> Tensor:
    """(waves, inputs): the half-waves along each input. Up to five inputs also act in pairs."""
    unit = torch.eye(width, dtype=torch.float64)
    rows = [k * row for k in range(1, max(2, 6 // width) + 1) for row in unit]
    pairs = [a + b for a, b in combinations(unit, 2)] if width <= 5 else []
    return torch.stack(rows + pairs)


def _waves(x: Tensor, data: Data) -> Tensor:
    """(n, waves): cosines over the inputs' range, weighted so that the field has variance 1.

    Shorter waves count less. Beyond the range, the field keeps the value that it has at the edge.
    """
    frequencies = _frequencies(len(data.inputs))
    unit = ((x - data.low) / data.span).clamp(0, 1)
    size = frequencies.square().sum(1) ** -0.75
    size = size / size.norm() * 2 ** ((frequencies > 0).sum(1).double() / 2)
    return torch.cos(math.pi * unit[:, None, :] * frequencies).prod(-1) * size
