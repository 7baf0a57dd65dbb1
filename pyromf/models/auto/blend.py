"""Several models' fits as one posterior, whose draws are shared out by weight."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyromf.gp.held_out import HeldOut
from pyromf.inference.result import SETTLED, Inference, checks_of, merge
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.mixture import Mixture


class Member(NamedTuple):
    """A model's fit, its log evidence less the best, and its weight."""

    fit: Inference
    score: float
    weight: float


def blended(members: Mapping[str, Member], names: Sequence[str], settled: bool) -> Inference:
    """Each model's draws under its name. "_choice" has each draw's model, by `names`."""
    fits = {name: each.fit for name, each in members.items()}
    weights = {name: each.weight for name, each in members.items()}
    checks = checks_of(dict(fits), weights)
    shares = torch.tensor(list(weights.values()), dtype=torch.float64)
    choice = allot(shares, max(fit.count for fit in fits.values()))
    for index, (name, (fit, score, weight)) in enumerate(members.items()):
        draws = fit.draws
        if not fit.stats and fit.count == len(choice):  # its first draws are the best spread
            draws = fit.take((choice != index).argsort(stable=True).argsort())
        figures = {"weight": weight, "held_out": score}
        draws = draws | {key: shares.new_full([fit.count], each) for key, each in figures.items()}
        fits[name] = dataclasses.replace(fit, draws=draws, weigh=None)
    merged, numbers = merge(fits), torch.tensor([names.index(name) for name in fits])
    own = {"_choice": numbers[choice].double(), SETTLED: shares.new_full([len(choice)], settled)}
    draws = merged.draws | own
    return dataclasses.replace(merged, draws=draws, checks=checks)


def allot(weights: Tensor, count: int) -> Tensor:
    """A model for each of `count` draws, such that the first few already follow the weights."""
    shares, choices = weights.numpy(), []
    owed = 0 * shares
    for _ in range(count):
        owed += shares
        choices.append(int(owed.argmax()))
        owed[choices[-1]] -= 1
    return torch.tensor(choices)


class Blend:
    """The `Conditional` of draws from several models.

    Args:
        draws: For each of `parts`, the indices of its draws.
        place: Maps points to the inputs that the models see, if those differ.
    """

    def __init__(
        self,
        parts: Sequence[Conditional],
        draws: Sequence[Tensor],
        place: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.parts, self.order = parts, torch.cat(list(draws)).argsort()
        self.place = place or (lambda x: x)

    def _joined(self, results: Iterable[Iterable[Tensor]]) -> list[Tensor]:
        return [torch.cat(each)[self.order] for each in zip(*results, strict=True)]

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        x = self.place(x)
        mixtures = [part.mixture(x, levels) for part in self.parts]
        return Mixture(*self._joined((m.means, m.covariances, m.noises) for m in mixtures))

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        samples = [part.sample(self.place(x), level, count, generator) for part in self.parts]
        return torch.cat(samples, 1)[:, self.order]

    def held_out(self) -> HeldOut:
        return HeldOut(*self._joined(part.held_out() for part in self.parts))
