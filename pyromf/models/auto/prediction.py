"""Several models as one: each draw belongs to one of them."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from pyromf.gp.held_out import HeldOut
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.mixture import Mixture


def allot(weights: Tensor, count: int) -> Tensor:
    """A model for each of `count` draws, such that the first few already follow the weights."""
    owed, choices = torch.zeros_like(weights), []
    for _ in range(count):
        owed += weights
        choices.append(int(owed.argmax()))
        owed[choices[-1]] -= 1
    return torch.tensor(choices)


class Blend:
    """The `Conditional` of draws from several models. `draws[i]` lists those of `parts[i]`."""

    def __init__(self, parts: Sequence[Conditional], draws: Sequence[Tensor]) -> None:
        self.parts, self.order = parts, torch.cat(list(draws)).argsort()

    def _joined(self, results: Iterable[Iterable[Tensor]]) -> list[Tensor]:
        return [torch.cat(each)[self.order] for each in zip(*results, strict=True)]

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        mixtures = [part.mixture(x, levels) for part in self.parts]
        return Mixture(*self._joined((m.means, m.covariances, m.noises) for m in mixtures))

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        samples = [part.sample(x, level, count, generator) for part in self.parts]
        return torch.cat(samples, 1)[:, self.order]

    def held_out(self) -> HeldOut:
        return HeldOut(*self._joined(part.held_out() for part in self.parts))
