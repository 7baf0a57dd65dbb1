"""After each target run: which sources predict the target, and whether they are displaced."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyromf.core.errors import InputError
from pyromf.models.ar1 import AR1
from pyromf.models.shallow.model import Shallow
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.surrogate.selection import source_margin
from pyromf.search.surrogate.surrogate import Surrogate


class Review(NamedTuple):
    """What the runs say of the sources.

    Attributes:
        sources: Those to keep.
        shifts: (fidelities, columns): the step from x to each one's like point.
        gains: As in `Fit`.
    """

    sources: set[int]
    shifts: np.ndarray
    gains: Mapping[int, float]

    def applied(self, history: History) -> History:
        """With only the sources to keep, and their runs moved to the target's like points."""
        moved = replace(history, x=history.x - self.shifts[history.level])
        return moved.select(np.isin(history.level, [*self.sources, history.target]))


class Reviewer:
    """Judges the sources by fits of a search's own model."""

    def __init__(self, surrogate: Surrogate) -> None:
        model = surrogate.model
        self._plain = surrogate.scouting(model)
        self._shifted: Surrogate | None = None
        if isinstance(model, AR1) and not model.shift and TUNING.shifting:
            with suppress(InputError):  # its trend or kernel cannot be moved
                self._shifted = surrogate.scouting(replace(model, shift=True))
        self._last: tuple[bytes, Review] | None = None

    def review(self, history: History, doubted: bool) -> Review:
        """On the runs up to the target's latest, so that the cheap runs of a step share a view."""
        if not isinstance(self._plain.model, Shallow):  # too slow for a further fit at each step
            return _trusting(history)
        latest = np.flatnonzero(history.rows("complete")[-1])[-1]
        runs = history.select((np.arange(len(history.x)) <= latest) & (history.state == "complete"))
        key = runs.x.tobytes() + runs.y.tobytes() + runs.level.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, self.judge(runs, doubted)
        newer = set(history.sources) - set(runs.sources)
        return self._last[1]._replace(sources=self._last[1].sources | newer)

    def judge(self, runs: History, doubted: bool) -> Review:
        """With `doubted`, sources are judged on fewer runs, and must gain more."""
        count, found = int(runs.rows("complete")[-1].sum()), _trusting(runs)
        margin = source_margin(count, runs.x.shape[1])
        if doubted and count >= TUNING.runs_to_doubt:
            margin = TUNING.doubt_margin
        # One shift must serve every output, and a doubted source would find one by chance.
        moves = len(runs.outputs) == 1 and not (doubted or runs.has_gradients)
        shifted = self._shifted if moves and count >= TUNING.fewest_to_judge else None
        if not runs.sources or (margin is None and shifted is None):
            return found
        best, movable = self._plain.fit(runs, 0, margin=margin), runs.domain.space.continuous
        if shifted and movable.any():
            moved = shifted.fit(runs, 0, margin=margin)
            price = TUNING.shift_margin * movable.sum() * len(kept := list(moved.sources))
            if kept and moved.scores[0] - price > best.scores[0]:
                best, draws = moved, moved.fitted.inference.draws["shift"]
                found.shifts[kept] = draws.mean(0).numpy()[kept] * movable
        return Review(best.sources, found.shifts, best.gains)


def _trusting(runs: History) -> Review:
    return Review(set(runs.sources), np.zeros((len(runs.fidelities), runs.x.shape[1])), {})
