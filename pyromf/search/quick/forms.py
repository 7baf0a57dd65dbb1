"""The choice of a form for one output: which transform, and which sources.

Each form is fitted, and the one that gives the target's runs the highest density, in the user's
units, wins. Cheap runs count only through what they predict of the target, so a source that is
unrelated loses to the form that leaves it out.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import torch
from torch.distributions import Transform

from pyromf.search.history import History
from pyromf.search.pareto import undominated
from pyromf.search.quick import evidence, warps

_COLD_GROWTH = 1.2  # a warm start can be stuck in an old mode, so after this growth it is dropped
_TO_JUDGE = 3  # target runs, beyond one for each input, before a source can be found useless
_FEWEST = 6  # and at least these: any form fits the initial design's four by chance
_DROP_MARGIN = 0.0  # the log density that leaving a source out must gain: it has to earn its place
# The same for a transform. It is favoured, since a search cares most for the values that it spreads
# out; but not on a front, whose hypervolume it distorts, nor with noise, whose luck it magnifies.
_MARGIN, _FRONT_MARGIN = -1.0, 5.0
# A transform also bends a linear link to a source, which so few target runs would not show.
_FEW_RUNS, _LINK_MARGIN = 8, 3.0
_FAR_BEHIND, _REST = 12.0, 3  # a transform that loses by this much sits out for this many runs


@dataclass(frozen=True)
class Form:
    """One fit of one output.

    Attributes:
        rows: The history's runs that it has, by rising fidelity.
        levels: Their fidelities.
        center, scale: Of the transformed values, which the density has standardised.
        score: The log density of the target's runs, in the user's units.
    """

    rows: np.ndarray
    levels: tuple[int, ...]
    transform: Transform | None
    center: float
    scale: float
    density: evidence.Density
    score: float


@dataclass
class Memory:
    """Where a form's last fit ended, and the study's number of runs at its last fits."""

    theta: np.ndarray
    cold: int
    last: int
    behind: float = 0.0


@dataclass
class Chooser:
    """Fits one output's forms to some runs of a history.

    Attributes:
        u: (n, columns): the scaled inputs of all the history's runs.
        transforming: Whether transforms are tried.
        noisy: Whether replicates of this output differ.
        memory: Of earlier fits of this output, which this adds to.
        designs: What the fits of all outputs share.
    """

    history: History
    output: int
    u: np.ndarray
    transforming: bool
    noisy: bool
    memory: dict[Hashable, Memory]
    designs: dict[bytes, evidence.Design] = field(default_factory=dict)

    def choose(self, rows: np.ndarray) -> Form:
        """The best form, given the complete runs that it may use, by rising fidelity."""
        history = self.history
        rows = rows[~np.isnan(history.y[rows, self.output])]
        level, best = history.level[rows], self._best(rows)
        if (level == history.target).sum() < max(self.u.shape[1] + _TO_JUDGE, _FEWEST):
            return best
        sources, margin = best.levels[:-1], _DROP_MARGIN
        for kept in dict.fromkeys(
            [*combinations(sources, len(sources) - 1), ()] if sources else ()
        ):
            other = self._best(rows[np.isin(level, [*kept, history.target])])
            if other.score > best.score + margin:
                best, margin = other, 0.0
        return best

    def _best(self, rows: np.ndarray) -> Form:
        """The best transform of these runs."""
        history, goal = self.history, self.history.goal
        level, y = history.level[rows], history.y[rows, self.output]
        channel = goal.output.index(self.output)
        sign, objective = float(goal.sign[channel]), channel < goal.objectives
        front = self._front(y[level == history.target], sign) if objective else None
        edge = -goal.shift[channel] / sign if front is None else sign * front.max()
        y = warps.aligned(self.u[rows], level, y, np.abs(y - edge))
        options: list[Transform | None] = [None]
        if self.transforming and front is None:
            options += warps.for_constraint(y, edge)
        elif self.transforming and front is not None:
            options += warps.for_objective(y, sign, float(np.ptp(front)))
        levels, count = tuple(np.unique(level).tolist()), len(history.y)
        margin, forms = (
            _FRONT_MARGIN if self.noisy or (objective and goal.objectives > 1) else _MARGIN,
            {},
        )
        if len(levels) > 1 and (level == history.target).sum() < _FEW_RUNS:
            margin = max(margin, _LINK_MARGIN)
        for index, transform in enumerate(options):
            past = self.memory.get((levels, index))
            if index and past and past.behind > _FAR_BEHIND and 0 <= count - past.last < _REST:
                continue
            forms[index] = self._fit(rows, levels, index, transform, y, edge, sign * objective)
        scores = {index: form.score - margin * bool(index) for index, form in forms.items()}
        for index, score in scores.items():
            self.memory[levels, index].behind = max(scores.values()) - score
        return forms[max(scores, key=scores.__getitem__)]

    def _front(self, y: np.ndarray, sign: float) -> np.ndarray:
        """This objective on the front, in standard form. With no feasible run, the least of `y`."""
        history, goal = self.history, self.history.goal
        runs = history.y[history.eligible]
        values = goal.standard(runs)[goal.violation(runs) == 0, : goal.objectives]
        front = values[undominated(values), goal.output.index(self.output)]
        front = front if len(front) else (sign * y).min(keepdims=True)
        # The best of noisy runs is partly luck, so the whole better half matters as much.
        return np.append(front, np.median(sign * y)) if self.noisy else front

    def _fit(
        self,
        rows: np.ndarray,
        levels: Sequence[int],
        index: int,
        transform: Transform | None,
        y: np.ndarray,
        edge: float,
        side: float,
    ) -> Form:
        """Values on the bad `side` of `edge` matter less and less; with no side, on both."""
        if (key := rows.tobytes()) not in self.designs:
            level = np.searchsorted(levels, self.history.level[rows])
            self.designs[key] = evidence.Design(self.u[rows], level)
        design, values, jacobian = self.designs[key], np.append(y, edge), 0.0
        top = slice(design.starts[-1], len(y))
        if transform is not None:
            latent = transform(given := torch.from_numpy(values))
            jacobian = float(transform.log_abs_det_jacobian(given, latent)[top].sum())
            values = latent.numpy()
        center = float(values[:-1].mean())
        scale = float(values[:-1].std()) if np.ptp(values[:-1]) else abs(center) or 1.0
        z, excess = (values[:-1] - center) / scale, (values[:-1] - values[-1]) / scale
        for source in range(len(levels) - 1 if side else 0):  # each has its own best
            own = design.level == source
            excess[own] -= side * (side * excess[own]).min()
        excess = (side * excess).clip(min=0) if side else np.abs(excess)
        count, past = len(self.history.y), self.memory.get((levels, index))
        if past and past.cold <= count < _COLD_GROWTH * past.cold:
            density, cold = evidence.fit(design, z, excess, past.theta, warm=True), past.cold
        else:
            density, cold = evidence.fit(design, z, excess), count
        self.memory[levels, index] = Memory(density.theta, cold, count)
        score = density.target_evidence() + jacobian - len(z[top]) * np.log(scale)
        return Form(rows, tuple(levels), transform, center, scale, density, score)
