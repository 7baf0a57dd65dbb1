"""A model given its runs and draws of its parameters."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.gp.held_out import HeldOut
from pyromf.posterior.mixture import Mixture


class Conditional(Protocol):
    """A model given its data and a batch of parameter draws. It factorises once, when built."""

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        """The predictive at x (n, inputs), for each output at each of the fidelities `levels`."""

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        """(count, draws, n, outputs) joint draws of the noise-free function."""

    def held_out(self) -> HeldOut:
        """For the stacked runs of all fidelities; NaN where an output was not observed."""


class Dominance(Protocol):
    """A conditional that says which cheap source holds where. Shares sum to 1 at each point."""

    def dominance(self, x: Tensor) -> Tensor:
        """(draws, n, cheap sources)."""

    def earlier_dominance(self, x: Tensor) -> Tensor:
        """(n, cheap sources): the same, as it was before the last costly run."""


class PerOutput:
    """Independent conditionals, one for each output of `data`, as one."""

    def __init__(self, parts: Sequence[Conditional], data: Data) -> None:
        self.parts, self.data = parts, data

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        return Mixture.of_outputs([part.mixture(x, levels) for part in self.parts])

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        return torch.cat([part.sample(x, level, count, generator) for part in self.parts], -1)

    def held_out(self) -> HeldOut:
        seen = ~self.data.y.isnan().mT
        fields = zip(*(part.held_out() for part in self.parts), strict=True)
        return HeldOut(*(scatter(torch.cat(each, 1)[..., 0], seen).mT for each in fields))

    def dominance(self, x: Tensor) -> Tensor:
        """For models that give it: (draws, n, cheap sources), averaged over the outputs."""
        parts: Sequence[Any] = self.parts
        return torch.stack([part.dominance(x) for part in parts]).mean(0)


def scatter(values: Tensor, seen: Tensor) -> Tensor:
    """(draws, observations) spread to (draws, *seen.shape), with NaN where not seen."""
    full = values.new_full((len(values), *seen.shape), torch.nan)
    full[:, seen] = values
    return full
