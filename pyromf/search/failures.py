"""Where a simulator fails, and which of its failures were only bad luck.

A run fails for certain inside some region, and by chance anywhere else. The chance that a point is
in the region is a mean over the runs, weighted by inverse distance (Shepard, 1968). That has no
lengthscale, so it places an edge as finely as the runs do. Whether each failed run is in the region
follows from its neighbours, and from the rate of bad luck; the two are estimated in turn.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from pyromf.search.history import History

_POWER = 6  # of the inverse distance: high, so that the many far runs do not outvote the near ones
_VOTE_POWER = 4  # lower in judging a failure, so that one unlucky neighbour is not enough
_LUCK = 1.0, 12.0  # the prior on bad luck: one failure in twelve runs
_UNSEEN, _REACH = 0.12, 0.25  # the chance of a region at a place this far from any success
_ROUNDS = 8  # of estimating the region and the luck in turn
_STRETCHES = 3.0, 10.0  # tried along the direction in which runs begin to fail
_STRETCH_MARGIN = 2.0  # the log probability of the outcomes that a stretch must gain
_MOST_RUNS = 1000  # the latest, of the successes and of the failures
_SURE = 0.999


@dataclass(frozen=True)
class Failures:
    """What the runs of one fidelity say of where it fails.

    Attributes:
        metric: (columns, columns): maps points to where distances are measured.
        points: The runs, so mapped.
        doomed: (runs,): the chance that each is in the region that fails.
        rows: Each run's place in the history.
    """

    metric: Tensor
    points: Tensor
    doomed: Tensor
    rows: np.ndarray

    def log_success(self, x: Tensor) -> Tensor:
        """(n,): the log of the chance that each point is outside the region."""
        squared = ((x @ self.metric)[:, None] - self.points).square().sum(-1)
        weights = (-_POWER / 2 * (squared + 1e-24).log()).log_softmax(1)
        return (weights + (1 - _SURE * self.doomed).log()).logsumexp(1)


def learn(history: History) -> list[Failures]:
    """A model for each fidelity that has both worked and failed. A success above counts too."""
    found, span = [], np.ptp(history.domain.space.bounds, axis=1)
    for level, failed in enumerate(history.rows("failed")):
        if not (failed.any() and history.rows("complete")[level].any()):
            continue
        worked = (history.state == "complete") & (history.level >= level)
        rows = np.concatenate([np.flatnonzero(each)[-_MOST_RUNS:] for each in (failed, worked)])
        unit, bad = history.x[rows] / span, failed[rows]
        penalised = bad & ~np.isnan(history.y[rows]).all(1)
        fits = [(each, *_doomed(unit @ each, bad, penalised)) for each in _metrics(unit, bad)]
        scores = [score - _STRETCH_MARGIN * bool(k) for k, (_, _, score) in enumerate(fits)]
        metric, doomed, _ = fits[int(np.argmax(scores))]
        mapping, points = torch.as_tensor(metric / span[:, None]), torch.as_tensor(unit @ metric)
        found.append(Failures(mapping, points, torch.as_tensor(doomed), rows))
    return found


def _metrics(unit: np.ndarray, bad: np.ndarray) -> list[np.ndarray]:
    """Plain distances; and those that stress one direction, or the input that is most like it."""
    eye, centred = np.eye(unit.shape[1]), unit - unit.mean(0)
    direction = np.linalg.solve(centred.T @ centred + 0.1 * eye, centred.T @ bad)
    if bad.sum() < 3 or not direction.any():
        return [eye]
    axes = eye[np.abs(direction).argmax()], direction / np.linalg.norm(direction)
    stretched = [(eye + each * np.outer(v, v)) / (1 + each) for v in axes for each in _STRETCHES]
    return [eye, *stretched]


def _doomed(points: np.ndarray, bad: np.ndarray, penalised: np.ndarray) -> tuple[np.ndarray, float]:
    """Each run's chance of being in the region, and how well the others predict its outcome."""
    gaps = cdist(points, points) + 1e-12
    np.fill_diagonal(gaps, np.inf)
    weights = (gaps.min(1, keepdims=True) / gaps) ** _VOTE_POWER
    weights /= weights.sum(1, keepdims=True)
    unseen = _UNSEEN * np.minimum(1, gaps[:, ~bad].min(1) / _REACH)
    doomed = bad.astype(float)
    for _ in range(_ROUNDS):
        luck = ((1 - doomed)[bad].sum() + _LUCK[0]) / ((1 - doomed).sum() + _LUCK[1])
        before = unseen + (1 - unseen) * _SURE * (weights @ doomed) ** 2
        fails = before + (1 - before) * luck
        doomed = np.where(penalised, 1.0, bad * before / fails)
    return doomed, float(np.log(np.where(bad, fails, 1 - fails).clip(min=0.02)).sum())
