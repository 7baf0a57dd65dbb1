"""Which runs stand for the rest, when there are too many for exact algebra."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.memo import memoised

FITTED = 400
"""The observations from which the parameters are inferred, until a twentieth of all is more."""

_MOST_FITTED = 700  # here, inferring them takes about as long as conditioning on all the runs

INDUCING = 1000
"""The most observations that are conditioned on exactly, and the most inducing ones."""


SLOPES = 1200
"""The most slopes of one output that are conditioned on."""


def _shares(data: Data, total: int) -> list[int]:
    """Split `total` observations among the fidelities, evenly where they have enough runs."""
    shares, left = [0] * len(data.sizes), total // len(data.outputs)
    for done, level in enumerate(sorted(range(len(shares)), key=data.sizes.__getitem__)):
        shares[level] = min(data.sizes[level], max(1, left // (len(shares) - done)))
        left -= shares[level]
    return shares


@memoised
def _subset(data: Data, total: int, choose: Callable[[Tensor, int], Tensor]) -> Data:
    masks = [torch.zeros(size, dtype=torch.bool) for size in data.sizes]
    for mask, x, count in zip(masks, data.xs, _shares(data, total), strict=True):
        mask[choose((x - data.low) / data.span, count) if count < len(x) else slice(None)] = True
    return data.select(torch.cat(masks))


def _scattered_and_close(unit: Tensor, count: int) -> Tensor:
    order = torch.randperm(len(unit), generator=torch.Generator().manual_seed(0))
    scattered, rest = order[: count - count // 4], order[count - count // 4 :]
    close = torch.cdist(unit[rest], unit[scattered[:4]]).amin(1).argsort()[: count // 4]
    return torch.cat([scattered, rest[close]])


def _farthest(unit: Tensor, count: int) -> Tensor:
    chosen, gaps = [0], torch.full((len(unit),), torch.inf, dtype=unit.dtype)
    norms = unit.square().sum(1)
    while len(chosen) < count:
        last = chosen[-1]
        gaps = gaps.minimum(torch.addmv(norms + norms[last], unit, unit[last], alpha=-2))
        gaps[last] = -torch.inf  # not again, even if the rest are its replicates
        chosen.append(int(gaps.argmax()))
    return torch.tensor(chosen)


def thinned(data: Data, most: int) -> Data:
    """With the gradients of as many runs of one output as have `most` slopes, and at least one.

    The fidelities take turns, from the target down, and each picks runs that fill the inputs.
    """
    return data if data.slopes <= most else _thinned(data, most)


@memoised
def _thinned(data: Data, most: int) -> Data:
    assert data.gradients is not None
    counts = (~data.gradients.isnan()).sum(1)
    turns = torch.full((len(counts),), torch.inf, dtype=torch.float64)
    for level in data.level[counts > 0].unique():
        rows = ((data.level == level) & (counts > 0)).nonzero()[:, 0]
        order = rows[_farthest((data.x[rows] - data.low) / data.span, min(len(rows), most))]
        turns[order] = torch.arange(len(order), dtype=torch.float64) - level / len(data.xs)
    order = turns.argsort()
    dropped = order[1:][counts[order].cumsum(0)[1:] > most]
    return data.replace(gradients=data.gradients.index_fill(0, dropped, torch.nan))


def size(data: Data) -> int:
    """The observations of all outputs, but for slopes that are too many to be conditioned on."""
    return data.y.numel() + min(data.slopes, SLOPES * len(data.outputs))


def some(data: Data, total: int) -> Data:
    """Runs at random, to show the long range, and a few tight groups, to show fine detail.

    Slopes fill what the values leave of `total`, or a third of it.
    """
    runs = data if data.y.numel() <= total else _subset(data, total, _scattered_and_close)
    return thinned(runs, max(total - runs.y.numel(), total // 3))


def fitted(data: Data) -> Data:
    """The runs that the parameters are inferred from. Student t noise must judge each run."""
    total = min(_MOST_FITTED, max(FITTED, data.y.numel() // 20))
    return some(data, INDUCING if data.student else total)


def inducing(data: Data) -> Data:
    """Runs that fill the inputs: each is the farthest from those before it."""
    return data if data.y.numel() <= INDUCING else _subset(data, INDUCING, _farthest)
