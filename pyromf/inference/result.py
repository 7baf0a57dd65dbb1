"""What inference returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, Protocol

import torch
from torch import Tensor

from pyromf.core.handlers import Rename, Values
from pyromf.inference.diagnostics import Diagnostics, combined, diagnose

SLIGHT = 0.1  # a member with less of a blend than this does not speak for it
SETTLED = "_settled"  # an internal site, so that it is saved
# Of independent samplers, these statistics are the worst one's. The others add up.
_JOINED = {
    "acceptance_rate": torch.minimum,
    "step_size": torch.minimum,
    "tree_depth": torch.maximum,
}


class Predicted(Protocol):
    """Predictions at a few fixed points: each draw's `means` (draws, ...), and the whole `std`."""

    @property
    def means(self) -> Tensor: ...

    @property
    def std(self) -> Tensor: ...


Predictor = Callable[[Values], Predicted | None]
"""From draws of the sites. It gives None if the program's model cannot predict."""


class WarmStart:
    """What lets a refit on similar data start near its answer. It is never saved.

    Each way of fitting has its own subclass, and starts afresh if it is given another.
    """


@dataclass(frozen=True)
class PartStarts(WarmStart):
    """The warm starts of independent fits, by the names under which `merge` joined them."""

    parts: Mapping[str, WarmStart | None]


def start_of(start: WarmStart | None, name: str) -> WarmStart | None:
    """The warm start of one of several independent fits, if `start` has it."""
    return start.parts.get(name) if isinstance(start, PartStarts) else None


@dataclass(frozen=True)
class Inference:
    """Draws of every latent and deterministic site, chain after chain on the first axis.

    Attributes:
        stats: A number for each draw: `lp` (the log density), `diverging` and so on, as in ArviZ.
        elbo: SVI's estimate at each step.
        weigh: For SVI, computes each draw's log importance weight.
        checks: Computes the diagnostics, where they do not follow from the rest.
        guide: For SVI, the trained guide, as a Pyro program with no arguments. It is never saved.
    """

    draws: Values
    count: int
    chains: int = 1
    stats: Values = field(default_factory=dict)
    elbo: Tensor | None = None
    weigh: Callable[[], Tensor] | None = None
    warm_start: WarmStart | None = None
    checks: Callable[[], Diagnostics] | None = None
    guide: Callable[[], Any] | None = None

    @property
    def settled(self) -> bool:
        """Whether every part says, by `SETTLED`, that half the usual draws predict as well."""
        said = [each for name, each in self.draws.items() if name.endswith(SETTLED)]
        return bool(said) and all(bool(each[0]) for each in said)

    def take(self, index: Tensor | slice) -> Values:
        return {name: value[index] for name, value in self.draws.items()}


def checks_of(
    parts: Mapping[str, Inference], shares: Mapping[str, float] | None = None
) -> Callable[[], Diagnostics]:
    """The `checks` of independent fits. Of a blend, only members with a fair share count."""
    least = min(SLIGHT, max(shares.values())) if shares else 0.0
    counted = {name: part for name, part in parts.items() if not shares or shares[name] >= least}
    return cache(lambda: combined({name: diagnose(part) for name, part in counted.items()}))


def settled(checks: Mapping[str, Any] | None) -> Callable[[], Diagnostics] | None:
    """The `checks` that give back what `Diagnostics.plain` wrote. They hold no closure."""
    return partial(Diagnostics, **checks) if checks else None


def scoped(values: Values, name: str) -> Values:
    """The part of `values` that `merge` filed under `name`."""
    prefix = f"{name}."
    return {key.removeprefix(prefix): v for key, v in values.items() if key.startswith(prefix)}


def merge(parts: Mapping[str, Inference]) -> Inference:
    """Independent fits as one, with each part's sites under "name.site"."""
    largest = max(parts.values(), key=lambda part: part.count)
    draws: Values = {}
    stats: Values = {}
    for name, part in parts.items():
        index = torch.arange(largest.count)
        # Shorter chains are stretched, so that they stay chains. Other draws go round again.
        index = index * part.count // largest.count if part.stats else index % part.count
        draws |= {f"{name}.{site}": value for site, value in part.take(index).items()}
        for key, value in part.stats.items():
            join = _JOINED.get(key, torch.add)
            stats[key] = join(stats[key], value[index]) if key in stats else value[index]
    traces = [part.elbo for part in parts.values() if part.elbo is not None]
    steps = torch.arange(max(map(len, traces), default=0))
    padded = [trace[steps.clamp(max=len(trace) - 1)] for trace in traces]
    elbo = torch.stack(padded).sum(0) if traces else None
    start = PartStarts({name: part.warm_start for name, part in parts.items()})
    weighers = [p.weigh for p in parts.values() if p.weigh and p.count == largest.count]
    weigh = (lambda: torch.stack([each() for each in weighers]).sum(0)) if weighers else None
    count, chains = largest.count, largest.chains
    guides = {name: part.guide for name, part in parts.items() if part.guide}
    guide = partial(_side_by_side, guides) if len(guides) == len(parts) else None
    return Inference(draws, count, chains, stats, elbo, weigh, start, checks_of(parts), guide)


def _side_by_side(guides: Mapping[str, Callable[[], Any]]) -> None:
    for name, guide in guides.items():
        with Rename(f"{name}.".__add__):
            guide()


def with_problems(fit: Inference, find: Callable[[], list[str]]) -> Inference:
    """`fit`, whose checks list first what `find` does."""

    def checks() -> Diagnostics:
        found = diagnose(fit)
        return replace(found, problems=[*find(), *found.problems])

    return replace(fit, checks=cache(checks))
