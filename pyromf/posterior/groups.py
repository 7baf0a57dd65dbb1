"""Which runs must be left out together, so that the rest see them as a new design."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pyromf.core.data import Data, probes
from pyromf.core.errors import InputError

_PROBES = 128  # points that stand for new designs: enough for a median
# Runs are near within this share of a new design's usual distance from them. The runs of a plan
# that fills the space lie further apart than that, so each is a group by itself.
_NEAR = 0.5
_FEWEST_GROUPS = 5  # of runs that fill only a part of their box, where new designs are all far


@dataclass(frozen=True)
class Groups:
    """The runs of one fidelity, in groups.

    Attributes:
        labels: (runs,): each one's group, counted from 0.
        everywhere: The same for the stacked runs of all fidelities, if the user labelled those.
        radii: For each fidelity, how near to a group a run must be to leave with it.
    """

    data: Data
    level: int
    labels: np.ndarray
    everywhere: np.ndarray | None = None
    radii: tuple[float, ...] = ()

    @classmethod
    def of(cls, data: Data, level: int, given: Any) -> "Groups":
        """From "auto", or labels: of this fidelity's runs, or of all, stacked or by fidelity."""
        if isinstance(given, str) and given == "auto":
            radii = _radii(data, level)
            return cls(data, level, _clustered(_unit(data, level), radii[level]), radii=radii)
        labels = _codes(given, data, level)
        if len(labels) == len(data.y):
            own = labels[data.level.numpy() == level]
            ranks = np.full(labels.max() + 1, -1)
            ranks[np.unique(own)] = np.arange(len(np.unique(own)))
            return cls(data, level, ranks[own], ranks[labels])
        radii = tuple(-1.0 if k == level else each for k, each in enumerate(_radii(data, level)))
        return cls(data, level, labels, radii=radii)

    def __len__(self) -> int:
        return int(self.labels.max()) + 1

    def hidden(self, members: np.ndarray) -> np.ndarray:
        """The stacked runs that leave with `members`, a mask of whole groups.

        Raises:
            InputError: If too few are left to fit.
        """
        data = self.data
        if self.everywhere is not None:
            masks = np.split(np.isin(self.everywhere, self.labels[members]), np.cumsum(data.sizes))
        else:
            tree = KDTree(_unit(data, self.level)[members])
            masks = [
                tree.query(_unit(data, k))[0] <= radius if radius >= 0 else np.zeros(size, bool)
                for k, (radius, size) in enumerate(zip(self.radii, data.sizes, strict=True))
            ]
            masks[self.level] |= members
        for k, (y, mask) in enumerate(zip(data.ys, masks, strict=False)):
            left = (~y.isnan()).reshape(len(y), -1).numpy()[~mask].sum(0)
            if left.min() >= 1 + (k == self.level):
                continue
            if k != self.level and self.everywhere is None:  # a source needs the few that it has
                mask[:] = False
                continue
            of = f" of {data.outputs[left.argmin()]!r}" * (len(data.outputs) > 1)
            at = f" at fidelity {data.fidelities[k]!r}" * (len(data.xs) > 1)
            raise InputError(
                f"Leaving out a group leaves too few runs to fit: {left.min()}{of}{at}. Give "
                "smaller groups, or add runs that lie apart from these."
            )
        return np.concatenate(masks)


def _unit(data: Data, level: int) -> np.ndarray:
    low, span = data.ranges[level]
    return ((data.xs[level] - low) / span).numpy()


def _radii(data: Data, level: int) -> tuple[float, ...]:
    """Negative for a fidelity that has other inputs, and so no near runs."""
    width, gaps = data.xs[level].shape[1], np.full(data.sizes[level], np.inf)
    own, most = _unit(data, level), np.inf
    for _ in range(_FEWEST_GROUPS - 1):  # each time, from the run that is farthest from the others
        gaps = np.minimum(gaps, np.linalg.norm(own - own[gaps.argmax()], axis=1))
        most = gaps.max() or most
    points = probes(data.fidelity(level), _PROBES)
    new = ((points - data.ranges[level][0]) / data.ranges[level][1]).numpy()
    return tuple(
        _NEAR * min(most, float(np.median(KDTree(_unit(data, k)).query(new)[0])))
        if x.shape[1] == width
        else -1.0
        for k, x in enumerate(data.xs)
    )


def _clustered(unit: np.ndarray, radius: float) -> np.ndarray:
    """Each run that has no group yet starts one, from the most crowded on."""
    tree, labels, count = KDTree(unit), np.full(len(unit), -1), 0
    crowds = tree.query_ball_point(unit, radius, return_length=True)
    for row in np.argsort(-crowds, kind="stable"):
        if labels[row] < 0:
            near = np.array(tree.query_ball_point(unit[row], radius))
            labels[near[labels[near] < 0]], count = count, count + 1
    return labels


def _codes(given: Any, data: Data, level: int) -> np.ndarray:
    """A user's labels as numbers, for one fidelity's runs or for all."""
    import pandas as pd

    def is_list(value: Any) -> bool:
        return isinstance(value, Sized) and not isinstance(value, str) and np.iterable(value)

    if isinstance(given, Mapping) and given.keys() >= set(data.fidelities):
        given = [given[name] for name in data.fidelities]
    labels = list(given) if is_list(given) and not isinstance(given, Mapping) else []
    if all(map(is_list, labels)) and list(map(len, labels)) == data.sizes:
        labels = [label for each in labels for label in each]
    if len(labels) not in (data.sizes[level], len(data.y)) or any(map(is_list, labels)):
        others = f", or a list of them for each fidelity, which have {data.sizes}"
        raise InputError(
            f'groups must be "auto", or one label for each of the {data.sizes[level]} runs'
            f"{others * (len(data.xs) > 1)}."
        )
    codes = pd.factorize(pd.Series(labels, dtype=object))[0]
    if (codes < 0).any():
        raise InputError(f"groups has no label at {codes.argmin()} (counted from 0). Give it one.")
    return codes
