"""Whether gradients agree with the values that they came with. It needs no model, and no torch.

Between two runs, the change in value is about the step times the mean of their gradients, and for
a quadratic exactly so. A factor on one input's slopes, or on all, is fitted to those changes.
Slopes are wrong if the changes are then well explained, and only by a factor that is far from 1.
A steep wall can look like that too. So, as given, they must also often fail to bracket the change,
which right ones do wherever the function bends only one way.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_RUNS, _NEIGHBOURS = 120, 3
_CHANCE = 1e-3  # of taking a factor that explains nothing
_EXPLAINED = 0.1  # the share of the changes' sum of squares that may be left
_UNBRACKETED = 0.15  # of the pairs, at least; and the factors must mend half of those
_SLACK = 0.1  # of a usual change, by which a pair may be out
_RIGHT = 0.55, 1.8  # a pound is further from a kilogram, and the trapezoid rule errs by less


class Disagreement(NamedTuple):
    """Slopes of one output at one fidelity, and the factor that would make them right."""

    level: int
    output: int
    factors: dict[int, float]  # by the index of the input

    def said(self, inputs: Sequence[str], outputs: Sequence[str], fidelities: Sequence[str]) -> str:
        faults: dict[str, list[str]] = {}
        for column, factor in self.factors.items():
            size = "are too large" if abs(factor) < 1 else "are too small"
            fault = "have the wrong sign" if _RIGHT[0] < -factor < _RIGHT[1] else size
            faults.setdefault(fault, []).append(repr(inputs[column]))
        where = f" at fidelity {fidelities[self.level]!r}" * (len(fidelities) > 1)
        parts = " and ".join(f"along {', '.join(k)} they {fault}" for fault, k in faults.items())
        return (
            f"The gradients of {outputs[self.output]}{where} disagree with its values: {parts}. "
            "Those are left out. Check their signs and units."
        )


def screened(
    x: np.ndarray, y: np.ndarray, gradients: np.ndarray, level: np.ndarray, span: np.ndarray
) -> tuple[np.ndarray, list[Disagreement]]:
    """Gradients (runs, outputs, inputs) with NaN where they disagree with y, and which do."""
    kept, found = gradients.copy(), []
    given = ~np.isnan(gradients).all(-1) & ~np.isnan(y)
    for each, output in {(level[run], k) for run, k in zip(*given.nonzero(), strict=True)}:
        rows = np.flatnonzero(given[:, output] & (level == each))[-_MOST_RUNS:]
        if factors := _wrong(x[rows] / span, y[rows, output], gradients[rows, output] * span):
            found.append(Disagreement(int(each), int(output), factors))
            kept[np.flatnonzero(level == each)[:, None], output, list(factors)] = np.nan
    return kept, sorted(found)


def between_neighbours(x: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, ...]:
    """For pairs of near runs: the step and the change in y; and by input, the mean of the changes
    that the two gradients foretell, and half of their difference.
    """
    first, second = _pairs(x)
    steps = x[second] - x[first]
    terms, bends = (steps * (slopes[second] + k * slopes[first]) / 2 for k in (1, -1))
    return steps, y[second] - y[first], terms, bends


def _wrong(x: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> dict[int, float]:
    from scipy.special import fdtrc

    steps, changes, terms, bends = between_neighbours(x, y, slopes)
    if not changes.any():
        return {}
    lengths = np.linalg.norm(steps, axis=1)
    usual = np.median(np.abs(changes / lengths)[changes != 0])
    sizes = np.hypot(changes, usual * lengths)[:, None]  # so that no one pair rules
    # Where slopes along an input are not known, they share one free value.
    unknown = (steps * np.isnan(terms) / sizes)[:, np.isnan(terms).any(0)]
    table = _without(unknown, np.column_stack([changes, np.nan_to_num(terms)]) / sizes)
    changes, terms = table[:, 0], table[:, 1:]
    options = np.column_stack([terms.sum(1), terms])  # a factor on all, and on each
    error, free = changes - options[:, 0], len(np.unique(x, axis=0)) - 1 - unknown.shape[1]
    path: list[int] = []
    taken: list[int] = []
    while len(path) < min(free // 3, terms.shape[1]):
        table = _without(options[:, path], np.column_stack([error, options]))
        left, squares = table[:, 0] @ table[:, 0], (table[:, 1:] ** 2).sum(0)
        fresh = squares > 1e-20 * (options**2).sum(0)
        gains = (table[:, 0] @ table[:, 1:]) ** 2 / np.where(fresh, squares, np.inf)
        path.append(int(gains.argmax()))
        after = max(left - gains.max(), 1e-12 * changes @ changes, 1e-300)
        chance = fdtrc(1, free - len(path), gains.max() / after * (free - len(path)))
        if chance * len(gains) < _CHANCE and after < _EXPLAINED * changes @ changes:
            taken = path.copy()
    if not taken:
        return {}
    factors = np.zeros(options.shape[1])
    factors[taken] = _solved(options[:, taken], error)
    factors, bends = 1 + factors[0] + factors[1:], np.nan_to_num(bends) / sizes
    before, after = (
        np.mean(np.abs(changes - terms @ each) > np.abs(bends @ each) + _SLACK)
        for each in (np.ones(len(factors)), factors)
    )
    found = enumerate(factors.tolist() if before >= max(_UNBRACKETED, 2 * after) else ())
    return {k: each for k, each in found if not _RIGHT[0] < each < _RIGHT[1] and terms[:, k].any()}


def _pairs(x: np.ndarray) -> np.ndarray:
    """(2, pairs): each run with its nearest few, at several distances so that no wave fits them."""
    squared = ((x[:, None] - x) ** 2).sum(-1)
    squared[squared == 0] = np.inf
    near = squared.argsort(1)[:, :_NEIGHBOURS]
    pairs = np.column_stack([np.arange(len(x)).repeat(near.shape[1]), near.ravel()])
    return np.unique(np.sort(pairs[np.isfinite(squared[tuple(pairs.T)])], 1), axis=0).T


def _solved(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(basis, axis=0).clip(min=1e-300)  # a wrong unit may be far out
    return (np.linalg.lstsq(basis / norms, values, rcond=None)[0].T / norms).T


def _without(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What a least-squares fit of `basis` leaves of each column."""
    return values - basis @ _solved(basis, values) if basis.shape[1] else values
