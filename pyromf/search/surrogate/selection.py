"""The choice of a warp and of sources for each output, by the model's own predictions.

Each candidate is fitted, and scored by how well it predicts each run from the others, in the user's
units. A warp must suit the runs of every fidelity. But a source counts only through what it
predicts of the target, so one that is unrelated loses to the candidate that leaves it out.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from pyromf.core.data import Data
from pyromf.gp import transforms
from pyromf.inference.result import Inference
from pyromf.models.base import Model
from pyromf.search.settings import TUNING
from pyromf.search.surrogate.warping import Interest, aligned


class Sums(NamedTuple):
    """A log density, summed over the target's runs and over the sources'."""

    target: float
    sources: float

    @classmethod
    def of(cls, by_run: Tensor | np.ndarray, data: Data) -> "Sums":
        """From a figure for each run of `data`, or a row of them. NaN counts as nothing."""
        values, count = np.asarray(by_run), data.sizes[-1]
        return cls(float(np.nansum(values[-count:])), float(np.nansum(values[:-count])))


@dataclass(frozen=True)
class Output:
    """What a search may do with one output.

    Attributes:
        own: The transform that the model has for it.
        free: Whether its units may change, by a warp or by aligning the sources.
        margin: The log density that a warp must gain.
        focused: Whether its runs are fitted less closely, the further they are from `interest`.
    """

    index: int
    interest: Interest
    own: Transform | None
    free: bool
    margin: float
    focused: bool


@dataclass(frozen=True)
class Candidate:
    """One view of the outputs that a model fits together.

    Attributes:
        sources: The cheap fidelities that it keeps.
        strength: 0 for no warp, then from mild to strong, and last a rival's.
        data: In latent units. It has every run, with NaN where one is not used.
        log_jacobian: From the user's units to the latent ones.
    """

    sources: tuple[int, ...]
    strength: int
    warps: list[Transform | None]
    data: Data
    log_jacobian: Sums


@dataclass(frozen=True)
class Scored:
    """A fitted candidate. Its `score` is what is left after the `price` of its sources."""

    candidate: Candidate
    inference: Inference
    score: float
    price: float


Fit = Callable[[Candidate], tuple[Inference, Sums] | None]
"""A candidate's fit, and its score in latent units; None if it sits out."""


def candidates(
    model: Model,
    data: Data,
    outputs: Sequence[Output],
    sources: tuple[int, ...],
    rival: Candidate | None = None,
) -> Iterator[Candidate]:
    """With these sources, and each strength of warp; and then with the warps of a `rival`."""
    level, columns = data.level.numpy(), [each.index for each in outputs]
    y, noise = (each.reshape(len(level), -1)[:, columns] for each in (data.y, data.noise))
    given = (
        None
        if data.gradients is None
        else data.gradients.reshape(len(y), -1, len(data.inputs))[:, columns]
    )
    top, options = level == level[-1], []
    names = tuple(data.outputs[k] for k in columns)
    plain, shifted = y.numpy(), y.numpy().copy()  # only a warp needs the sources in one unit
    factors = np.ones(y.shape)
    free = [k for k, each in enumerate(outputs) if each.free and sources and TUNING.aligned]
    for k, each in enumerate(outputs):
        if k in free:
            shifted[:, k], factors[:, k] = aligned(data, plain[:, k], each.interest.edge)
        for source, values in product(set(range(level[-1])) - set(sources), (plain, shifted)):
            rows = np.flatnonzero((level == source) & ~np.isnan(values[:, k]))
            values[rows, k] = np.nan
            if not model.capabilities.empty_sources:  # a single run says nothing of a shape
                values[rows[0], k] = np.nanmedian(values[top, k])
        options.append([each.own, *(each.interest.warps(shifted[:, k]) if each.free else ())])
    siblings = data.outputs if len(names) < len(data.outputs) else ()
    strengths = range(max(map(len, options)))
    choices = [[each[min(k, len(each) - 1)] for each in options] for k in strengths]
    for strength, warps in enumerate(choices + ([rival.warps] if rival and rival.strength else [])):
        y, moved = (torch.from_numpy(shifted), free) if strength else (torch.from_numpy(plain), [])
        z = transforms.by_column(transforms.forward, warps, y)
        slopes = transforms.by_column(transforms.log_slope, warps, y).exp()
        slopes = slopes * torch.from_numpy(factors) if strength else slopes
        parts = list(zip(outputs, z.numpy().T, warps, strict=True))
        sizes = [_sizes(each, level, k in moved) for k, each in enumerate(z.numpy().T)]
        center, scale = torch.from_numpy(np.stack(sizes, -1)).squeeze(-1)
        ranges = [each.interest.focus(data, own, w) for each, own, w in parts if each.focused]
        focus = torch.from_numpy(np.stack(ranges, 1)).squeeze(1) if ranges else None
        view = data.replace(
            ys=z.split(data.sizes), noises=(noise * slopes.abs()).split(data.sizes),
            outputs=names, siblings=siblings, latent=True, center=center, scale=scale, focus=focus,
            aligned=tuple(names[k] for k in moved), gradients=transforms.chained(given, slopes),
        )  # fmt: skip
        log_slopes = slopes.abs().log().masked_fill(z.isnan(), 0.0)
        yield Candidate(sources, strength, warps, view, Sums.of(log_slopes, data))


def _sizes(z: np.ndarray, level: np.ndarray, shared: bool) -> np.ndarray:
    """(2, fidelities): each one's centre and scale. Those in the same units have the same."""
    seen, found = ~np.isnan(z), []
    for each in range(level[-1] + 1):
        own = z[seen & (shared | (level == each))]
        own = own if len(own) > 1 else z[seen & (level == level[-1])]
        center, scale = own.mean(), own.std()
        found.append([center, scale if scale > 1e-14 * abs(center) else abs(center) or 1.0])
    return np.transpose(found)


def source_margin(runs: int, columns: int) -> float | None:
    """The log density that each source must gain; None while the target has too few runs."""
    enough = runs >= max(columns + TUNING.runs_to_judge, TUNING.fewest_to_judge)
    return TUNING.source_margin if enough else None


def select(
    model: Model,
    data: Data,
    outputs: Sequence[Output],
    fit: Fit,
    sources: tuple[int, ...],
    price: float | None = None,
) -> list[Scored]:
    """The candidates, from the best to the worst.

    Args:
        sources: Those that have runs.
        price: The log density that each must gain, if not the usual `source_margin`. With it, the
            sources are on trial. A warp's pole depends on their values, so the candidates without
            them get the best such warp too: else a lucky pole would pass for a source's help.
    """
    on_trial, rival = price is not None, None
    price, subsets = price or source_margin(data.sizes[-1], len(data.inputs)), [sources]
    if sources and price:
        subsets += [*combinations(sources, len(sources) - 1), ()]
    found, margin = [], max(each.margin for each in outputs)
    for kept in dict.fromkeys(subsets):
        views = candidates(model, data, outputs, kept, rival)
        fits = [(each, *fitted) for each in views if (fitted := fit(each)) is not None]
        found += _ranked(fits, margin, (price or 0) * len(kept)) if fits else []
        if on_trial and found and kept == sources:
            rival = max(found, key=lambda each: each.score).candidate
    return sorted(found, key=lambda each: -each.score)


def _ranked(
    fits: Sequence[tuple[Candidate, Inference, Sums]], margin: float, price: float
) -> list[Scored]:
    """The warps of one set of sources. The set has its best score on the target's runs, and each
    warp falls short of that by what it loses on all the runs."""
    target, cheap = np.transpose([np.add(sums, view.log_jacobian) for view, _, sums in fits])
    target -= [margin * bool(view.strength) for view, _, _ in fits]
    whole = target + cheap if fits[0][0].sources else target
    scores = np.nanmax(target) - price + (whole - np.nanmax(whole))
    return [
        Scored(view, inference, score, price)
        for (view, inference, _), score in zip(fits, scores.tolist(), strict=True)
    ]


def source_gains(found: Sequence[Scored]) -> dict[int, float]:
    """For each source, the score of the best candidate with it, less that of the best without."""
    gains = {}
    for source in {source for each in found for source in each.candidate.sources}:
        best = {source in each.candidate.sources: each.score + each.price for each in found[::-1]}
        if len(best) > 1:
            gains[source] = best[True] - best[False]
    return gains


def joined(data: Data, chosen: Sequence[Candidate]) -> Data:
    """The views of each output, or the one of them all, as one."""
    if len(chosen) == 1:
        return chosen[0].data

    def stacked(name: str, axis: int = -1) -> Tensor:
        return torch.stack([getattr(each.data, name) for each in chosen], axis)

    runs = {"ys": stacked("y").split(data.sizes), "noises": stacked("noise").split(data.sizes)}
    focus = None if chosen[0].data.focus is None else stacked("focus", 1)
    sizes = {"center": stacked("center"), "scale": stacked("scale")}
    moved = tuple(name for each in chosen for name in each.data.aligned)
    slopes = None if data.gradients is None else stacked("gradients", 1)
    return data.replace(**runs, **sizes, gradients=slopes, focus=focus, latent=True, aligned=moved)
