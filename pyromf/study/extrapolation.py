"""A study whose target is finer than any mesh: its designs are judged by their estimated limits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyromf.core.resolution import FEWEST_SIZES
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.surrogate.penalties import without_penalties
from pyromf.study import denoising
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial

if TYPE_CHECKING:
    from pyromf.search.surrogate.limit import SizedSurrogate


class Extrapolated(NamedTuple):
    """The `estimates` of each complete run's design, and the ids of the runs that are `ranked`."""

    estimates: denoising.Estimated
    ranked: set[int]

    def judged(self, trials: Sequence[Trial]) -> list[Trial]:
        """The trials with their estimates as outputs. One that is not ranked has none."""
        each = denoising.judged(trials, self.estimates)
        return [t if t.id in self.ranked else replace(t, outputs={}) for t in each]


def extrapolated(
    problem: Problem,
    history: History,
    runs: Sequence[Trial],
    surrogate: "SizedSurrogate",
    seed: int,
) -> Extrapolated:
    """From the trials `runs` of a history's rows. Until they have three sizes, it is empty."""
    from pyromf.search.surrogate.limit import Limits

    resolution = problem.resolution
    assert resolution is not None
    history = without_penalties(history)
    if history.unlearned or len(set(history.x[history.state == "complete", -1])) < FEWEST_SIZES:
        return Extrapolated({}, set())
    whole = Limits(surrogate, history, resolution.size(resolution.target), seed)
    near = whole.nearby
    mean, std = np.where(near.known[:, None], [near.mean, near.std], [whole.mean, whole.std])
    ranked = {runs[row].id for row in near.rows[near.designs.eligible]}
    return Extrapolated(
        denoising.intervals(history, runs, mean, TUNING.limit_caution * std), ranked
    )
