"""What inference is asked for, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyromf.core.errors import InputError, unknown, whole
from pyromf.core.handlers import Values

METHODS = ("svi", "map", "nuts", "hmc")
GUIDES = ("full_rank", "mean_field", "low_rank")


@dataclass(frozen=True)
class Options:
    """The arguments of `Model.fit` that steer inference. None is the method's own default."""

    method: str = "svi"
    draws: int | None = None
    chains: int | None = None
    warmup: int | None = None
    steps: int | None = None
    guide: Any = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("method", self.method, METHODS)
        for name in ("draws", "chains", "warmup", "steps"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name)))
        if isinstance(self.guide, str):
            object.__setattr__(self, "guide", self.guide.replace("-", "_"))
        if not (self.guide is None or callable(self.guide) or self.guide in GUIDES):
            raise unknown("guide", self.guide, [*GUIDES, "a Pyro autoguide"])
        if self.guide is not None and self.method != "svi":
            raise InputError(f'A guide has no use in {self.method}. Drop it, or use method="svi".')


@dataclass(frozen=True)
class Inference:
    """Draws of every latent and deterministic site, chain after chain on the first axis.

    Attributes:
        stats: A number for each draw: `lp` (the log density) and `diverging`.
        elbo: SVI's estimate at each step.
        weigh: For SVI, computes each draw's log importance weight.
        state: Whatever lets a refit on similar data start warm. It is not saved.
    """

    draws: Values
    count: int
    chains: int = 1
    stats: Values = field(default_factory=dict)
    elbo: Tensor | None = None
    weigh: Callable[[], Tensor] | None = None
    state: Any = None

    def take(self, index: Tensor | slice) -> Values:
        return {name: value[index] for name, value in self.draws.items()}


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
        index = torch.arange(largest.count) % part.count
        draws |= {f"{name}.{site}": value for site, value in part.take(index).items()}
        for key, value in part.stats.items():
            stats[key] = stats[key] + value[index] if key in stats else value[index]
    traces = [part.elbo for part in parts.values() if part.elbo is not None]
    steps = torch.arange(max(map(len, traces), default=0))
    padded = [trace[steps.clamp(max=len(trace) - 1)] for trace in traces]
    elbo = torch.stack(padded).sum(0) if traces else None
    state = {name: part.state for name, part in parts.items()}
    weighers = [p.weigh for p in parts.values() if p.weigh and p.count == largest.count]
    weigh = (lambda: torch.stack([each() for each in weighers]).sum(0)) if weighers else None
    return Inference(draws, largest.count, largest.chains, stats, elbo, weigh, state)
