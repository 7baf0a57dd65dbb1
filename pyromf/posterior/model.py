"""What a model owes the rest of pyromf. `pyromf.Model` has a default for all but the program."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, Protocol

import torch

from pyromf.core.data import Data, probes
from pyromf.core.errors import FitError, InputError
from pyromf.core.handlers import Values
from pyromf.gp.parameters import Parameter
from pyromf.gp.transforms import Observation
from pyromf.inference.result import Inference, WarmStart
from pyromf.inference.settings import Settings
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.mixture import Mixture

_POINTS = 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a model can take, and what the engine may assume of it.

    Attributes:
        broadcasts: Its program runs a leading batch of draws by itself. If not, it is mapped.
        joint_outputs: It models several outputs together. If not, each is fitted by itself.
        multi_fidelity: It takes more than one fidelity.
        mixed_inputs: Its fidelities may have different inputs.
        max_runs: The most runs that it takes.
        reusable_draws: Its draws still serve after a few more runs, with no refit.
        dominance: Its conditional is also a `Dominance`.
        noisy_search: A search keeps its noise, and may repeat a point.
        empty_sources: A search may take all the runs from a source that it leaves out.
        gradients: It learns from the runs' gradients, and can keep an output monotone.
    """

    broadcasts: bool = False
    joint_outputs: bool = False
    multi_fidelity: bool = True
    mixed_inputs: bool = False
    max_runs: float = math.inf
    reusable_draws: bool = False
    dominance: bool = False
    noisy_search: bool = False
    empty_sources: bool = False
    gradients: bool = False


class Fittable(Protocol):
    """A model. `declare`, `infer` and `condition` see one output, unless outputs are joint."""

    capabilities: ClassVar[Capabilities]

    def model(self, data: Data) -> None:
        """The Pyro program."""

    def guide(self, data: Data) -> None:
        """The Pyro guide."""

    def declare(self, data: Data) -> Sequence[Parameter]:
        """The named parameters, with the labels of their axes."""

    def prepare_for(self, data: Data) -> "Fittable":
        """The model to fit to `data`, which is mostly itself. It refuses data it cannot take."""

    def observation_for(self, data: Data) -> Observation:
        """How the runs are seen. The other methods get them in its latent units."""

    def infer(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        """Draws (count, *shape) of every site. It runs in float64, under the fit's seed."""

    def condition(self, data: Data, theta: Values) -> Conditional:
        """The model given `data` and a batch of draws. The data may have other runs than were
        fitted, under the same scales.
        """


def by_output(model: Fittable, data: Data) -> dict[str, Data]:
    """The data of each output that is fitted by itself; empty if there is just one fit."""
    if model.capabilities.joint_outputs or len(data.outputs) == 1:
        return {}
    return {name: data.output(index) for index, name in enumerate(data.outputs)}


def declared(model: Fittable, data: Data) -> Sequence[Parameter]:
    """The parameters of all outputs, under their sites' names."""
    parts = by_output(model, data).items()
    each = [p for name, part in parts for p in under(name, model.declare(part))]
    return each or model.declare(data)


@torch.no_grad()
def at_probes(model: Fittable, data: Data, theta: Values) -> Mixture | None:
    """The target's predictive at points spread over the runs; None if the model cannot predict."""
    x = probes(data, _POINTS)
    try:
        return model.condition(data, theta).mixture(x, [len(data.fidelities) - 1])
    except (InputError, FitError):
        return None


def under(scope: str, parameters: Sequence[Parameter]) -> list[Parameter]:
    """The parameters, each named "scope.name"."""
    return [dataclasses.replace(each, name=f"{scope}.{each.name}") for each in parameters]
