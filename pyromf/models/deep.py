"""What the deep models have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.handlers import Values
from pyromf.gp.kernels import POWER_EXPONENTIAL
from pyromf.gp.layer import Runs
from pyromf.gp.priors import Parameter, log_normal
from pyromf.inference.density import Density
from pyromf.models.base import per_output
from pyromf.models.kernel_model import KernelModel
from pyromf.models.mfdgp.network import Base, Network, base_samples
from pyromf.models.mfdgp.prediction import COPIES, LayeredConditional, Pooled
from pyromf.posterior.conditional import Conditional


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Deep(KernelModel):
    """A model made of layers. It defines `declare` and `_network`.

    Each observed layer is integrated out given its inputs. So the latents are the declared
    parameters, and the whitened values at the inducing inputs.
    """

    _most_runs: ClassVar[int] = 2000

    def __post_init__(self) -> None:
        super().__post_init__()
        name, *others = self._kernel.factors
        if others or name == POWER_EXPONENTIAL:
            raise InputError(
                f"{type(self).__name__} cannot use the kernel {self.kernel!r}. Name one kernel: "
                "'squared_exponential', 'matern52', 'matern32' or 'matern12'."
            )

    def _inducing(self, data: Data) -> Values:
        """Where the inducing inputs start, by site, with each input's range as 0 to 1."""
        return {}

    def _whitened(self, data: Data, inducing: Values) -> dict[str, tuple[int, ...]]:
        """The shape of each site of whitened inducing values."""
        return {}

    def _network(self, data: Data, theta: Values, base: Base | None) -> Network:
        """The layers at a batch of draws. Predictions have base samples, and the fit has none."""
        raise NotImplementedError

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: the priors, the inducing values, then each fidelity's runs."""
        self._program(data, data.cached("inducing", self, partial(self._inducing, data)))

    def _latents(self, data: Data, inducing: Values) -> Values:
        theta = self.sample_parameters(data)
        for site, points in inducing.items():
            theta[site] = pyro.deterministic(site, points)
        for site, shape in self._whitened(data, inducing).items():
            zero = torch.zeros(shape, dtype=torch.float64)
            theta[site] = pyro.sample(site, dist.Normal(zero, 1.0).to_event())
        return theta

    def _program(self, data: Data, inducing: Values) -> None:
        network = self._network(data, self._latents(data, inducing), None)
        for site, layer in network.observed(data.fidelities).items():
            assert layer.runs
            pyro.sample(site, layer.marginal(), obs=layer.runs.y)

    def _density_at(self, data: Data, inducing: Values) -> Density:
        """The density of `model`, with the given inducing inputs."""
        program, latents = (partial(f, data, inducing) for f in (self._program, self._latents))
        return Density(program, self._broadcasts, latents)

    def _density(self, data: Data) -> Density:
        return self._density_at(data, self._inducing(data))

    def _condition(self, data: Data, theta: Values) -> Conditional:
        count = len(theta["noise"])
        if count == 1 and len(data.fidelities) > 1:  # a point estimate still doubts its layers
            copies = {site: each.expand(COPIES, *each.shape[1:]) for site, each in theta.items()}
            return Pooled(self._condition(data, copies))
        shared = {site: each[0] for site, each in theta.items() if site.startswith("_inducing")}
        return LayeredConditional(self._network(data, theta | shared, base_samples(count)), data)


def runs_at(data: Data, level: int, inputs: Tensor, noise: Tensor) -> Runs:
    """One fidelity's runs. Each has the noise std `noise` (...), unless its own is known."""
    known = data.noises[level]
    return Runs(inputs, data.ys[level], known.where(~known.isnan(), noise[..., None]).square())


def by_input(
    name: str, meaning: str, data: Data, medians: Sequence[Tensor], spreads: Tensor
) -> list[Parameter]:
    """A log-normal distance for each input of each of the last `len(medians)` fidelities.

    It is one parameter if they all have the target's width. If not, each has "name_fidelity".
    """
    fidelities = data.fidelities[-len(medians) :]
    if all(len(median) == len(data.inputs) for median in medians):
        axis = "fidelity" if fidelities == data.fidelities else "upper_fidelity"
        prior = log_normal(torch.stack(list(medians)), spreads[:, None])
        return [Parameter(name, prior, meaning, "x", {axis: fidelities, "input": data.inputs})]
    return [
        Parameter(
            f"{name}_{fidelity}", log_normal(*prior), meaning, "x", input_axis(data, fidelity)
        )
        for fidelity, *prior in zip(fidelities, medians, spreads, strict=True)
    ]


def of_level(name: str, data: Data, theta: Values, level: int) -> Tensor:
    """One fidelity's part of what `by_input` declared."""
    if name in theta:
        return theta[name][..., level - len(data.fidelities), :]
    return theta[f"{name}_{data.fidelities[level]}"]


def input_axis(data: Data, fidelity: str) -> dict[str, Sequence[str]]:
    """The name and labels of the axis along one fidelity's inputs."""
    width = data.xs[data.level_of(fidelity)].shape[1]
    if width == len(data.inputs):
        return {"input": data.inputs}
    return {f"input_{fidelity}": [str(i) for i in range(width)]}
