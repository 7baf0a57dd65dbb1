"""R-hat and effective sample sizes (Vehtari and others, 2021), for all quantities at once.

ArviZ has the same figures, and a test holds ours equal to them. It takes seconds to import and
loops over the quantities, which is too slow for a sampler that looks as it runs.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pyromf.core.handlers import Values

LEAST_DRAWS = 4  # of each chain


class Mixing(NamedTuple):
    """The worst figures over all quantities, and the quantity that has that R-hat."""

    rhat: float
    ess: float
    ess_tail: float
    worst: str


def mixing(quantities: Values, chains: int) -> Mixing:
    """From draws, chain after chain on the first axis. Constants are passed over."""
    blocks = {name: each.reshape(len(each), -1).numpy() for name, each in quantities.items()}
    blocks = {name: each[:, (each != each[0]).any(0)] for name, each in blocks.items()}
    names = [name for name, each in blocks.items() for _ in range(each.shape[1])]
    columns = np.concatenate(list(blocks.values()), 1).T.astype(float)
    half = columns.shape[1] // chains // 2
    if 2 * half < LEAST_DRAWS or not names:
        return Mixing(math.inf, 0.0, 0.0, "")
    whole = columns.reshape(len(names), chains, -1)
    split = np.concatenate([whole[..., :half], whole[..., -half:]], 1)
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, (1, 2), keepdims=True)))
    tails = np.quantile(whole, [0.05, 0.95], (1, 2), keepdims=True)
    with np.errstate(all="ignore"):
        rhat = np.fmax(_rhat(bulk), _rhat(folded))
        ess, tail = _ess(bulk).min(), min(_ess(1.0 * (split <= each)).min() for each in tails)
    return Mixing(float(rhat.max()), float(ess), float(tail), names[rhat.argmax()].lstrip("_"))


def _normal_scores(x: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(x.reshape(len(x), -1), axis=1)
    return special.ndtri((ranks - 0.375) / (ranks.shape[1] + 0.25)).reshape(x.shape)


def _variances(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of x (quantities, chains, draws): within the chains, and of the whole posterior."""
    within = x.var(2, ddof=1).mean(1)
    return within, within * (1 - 1 / x.shape[2]) + x.mean(2).var(1, ddof=1)


def _rhat(x: np.ndarray) -> np.ndarray:
    within, total = _variances(x)
    return np.sqrt(total / within)


def _ess(x: np.ndarray) -> np.ndarray:
    """Autocorrelations are summed in pairs, while those are positive and falling (Geyer, 1992)."""
    (within, total), length, count = _variances(x), x.shape[2], x[0].size
    power = np.abs(np.fft.rfft(x - x.mean(2, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(power.mean(1))[:, :length] / length
    rho = 1 - (within[:, None] - covariances) / total[:, None]
    rho[:, 0] = 1.0
    pairs = rho[:, : 2 * max(1, (length - 1) // 2)].reshape(len(x), -1, 2).sum(2)
    falling = np.minimum.accumulate(pairs, 1)
    kept = falling > 0
    kept[:, -1] = False
    rows, end = np.arange(len(x)), kept.sum(1)
    last = rho[rows, 2 * end]  # the first lag that is left counts once, which steadies the sum
    last = np.where((last > 0) | (pairs[rows, end] >= 0), last, 0.0)
    time = 2 * (falling * kept).sum(1) - 1 + last
    return np.where(total > 0, count / np.maximum(time, 1 / math.log10(count)), count)
