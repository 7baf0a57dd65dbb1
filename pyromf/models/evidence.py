"""Quick estimates of a model's evidence, by which transforms and models are chosen."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import torch

from pyromf.inference.density import Density
from pyromf.inference.laplace import ascend, laplace_at
from pyromf.inference.result import Inference
from pyromf.inference.settings import MAP
from pyromf.inference.warm_start import ModeStart

T = TypeVar("T")

ROUGHLY = MAP(tolerance=0.03, max_steps=40)  # the estimate itself is out by more than that
_WIGGLY, _NOISY = -2.0, 2.3  # prior stds, of the lengthscales and of the noise


class Estimate(NamedTuple):
    """The log density of the runs, with the parameters integrated out, and the fit behind it."""

    evidence: float
    fit: Inference | None = None

    @property
    def starts(self) -> list[ModeStart] | None:
        """Where a similar model may start: at this one's mode, if it has one."""
        start = self.fit and self.fit.warm_start
        return [start] if isinstance(start, ModeStart) else None


FAILED = Estimate(-math.inf)


def evidence(fit: Inference) -> float:
    """The ELBO where SVI ended: a lower bound on the log density of the runs."""
    assert fit.elbo is not None
    return float(fit.elbo[-6 - len(fit.elbo) // 10 :].median())


def readings(shapes: Mapping[str, Sequence[int]]) -> list[ModeStart]:
    """A start for each way in which runs are commonly read: as smooth, as wiggly, and as noisy."""
    return [
        ModeStart({site: np.full(math.prod(shapes[site]), z)} if site in shapes else {})
        for site, z in [("", 0.0), ("lengthscale", _WIGGLY), ("noise", _NOISY)]
    ]


def by_laplace(density: Density, starts: Sequence[ModeStart]) -> Estimate:
    """Laplace's estimate, at the highest of the modes to which the starts climb."""
    first = torch.from_numpy(np.stack([each.within(density.shapes) for each in starts]))
    ends, values = ascend(density, first, ROUGHLY.tolerance or 0.0, ROUGHLY.max_steps)
    if not values.max().isfinite():
        return FAILED
    peak = ends[values.argmax()]
    volume = laplace_at(density, peak).log_volume + density.size * math.log(2 * math.pi) / 2
    start = ModeStart.at(peak.numpy(), density.shapes)
    mode = Inference(density.constrain(peak[None]), 1, warm_start=start)
    return Estimate(float(values.max() + volume), mode)


def best_along(
    first: T,
    chains: Iterable[Sequence[tuple[T, float]]],
    estimate: Callable[[T, Estimate | None], Estimate],
) -> T:
    """The option with the most evidence. Each chain is walked for as long as that rises.

    Args:
        first: The plain option, from which every chain starts.
        chains: Ever stronger options, each with the log evidence that it must gain on `first`.
        estimate: Of an option, given that of the one before it.
    """
    plain = estimate(first, None)
    best, most = first, plain.evidence
    for chain in chains:
        last, before = plain, plain.evidence
        for option, margin in chain:
            last = estimate(option, last)
            if (score := last.evidence - margin) < before:
                break
            best, most = max((best, most), (option, score), key=lambda each: each[1])
            before = score
    return best
