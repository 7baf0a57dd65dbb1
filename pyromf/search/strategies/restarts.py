"""Basins: when one has converged, and which to descend next. Both follow from the runs alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategies.trust_region import around


def has_converged(history: History, row: int) -> bool:
    """Whether the basin of a target run has little more to give, beside the best run's value."""
    goal, rows, best = history.goal, np.flatnonzero(history.eligible), history.ranked[0]
    values = goal.standard(history.y)[:, 0]
    step = TUNING.scouted_step if history.sources else TUNING.short_step
    share = TUNING.small_gain * (history.width if history.sources else 1)
    share = TUNING.sloped_gain if history.worth > 1 else share
    far = values[rows[history.distance(best)[rows] > TUNING.one_basin]]
    spread = abs(np.median(far) - values[best]) if len(far) else 0.0
    small = max(share * spread, (history.tolerance or 0) / 4)
    small += TUNING.restart_gain * (values[row] - values[best])
    gaps = history.distance(row)[rows]  # a replicate was never meant to gain, so it is no sign
    step = step if row == best else max(step, TUNING.restart_step)
    near = (gaps > TUNING.replicate) & (gaps < step)
    near &= (goal.violation(history.y[rows]) == 0) & history.current[rows]
    if history.sources:  # steps from a source's floor can be far too short to gain, on any slope
        small = small * np.minimum(gaps / TUNING.short_step, 1.0)
    return bool((near & (np.abs(values[rows] - values[row]) <= small)).any())


def subsampled(history: History) -> History:
    """The history, where only the best run of each cluster is needed, at each fidelity."""
    needed, order = history.state != "complete", history.ranked
    others = np.setdiff1d(np.flatnonzero(~needed), order)[::-1]  # later runs are better placed
    free = np.ones(len(needed), bool)
    for row in [*order, *others]:
        if free[row]:
            needed[row] = True
            free &= (history.distance(row) > TUNING.cluster) | (history.level != history.level[row])
    return replace(history, needed=needed)


def next_basin(
    history: History, expected: Callable[[np.ndarray], np.ndarray]
) -> tuple[int, History] | None:
    """The most promising run, of any fidelity, in a basin that has not converged; and its region.

    Two runs are in different basins if the model sees a hill that rises above both (Ursem, 1999).
    In the history that is returned, only the runs in the region count as runs to improve on; and
    better runs elsewhere are not needed, since they would set the transform and scale of the fit.

    Args:
        expected: The model's objective at some points, in stds; infinite where it is infeasible.
    """
    rows = np.flatnonzero((history.state == "complete") & history.inside)
    x = history.x.clip(*history.domain.space.bounds.T)  # a displaced source's runs may be outside
    values, unit = expected(x[rows]), history.domain.to_unit(x)
    of_runs = np.full(len(unit), np.inf)
    of_runs[rows] = values
    order = values.argsort()[: min(TUNING.most_restarts, np.isfinite(values).sum())]
    rows, values, reach, centre = rows[order], values[order], np.ones(len(order)), history.ranked[0]
    shares = np.linspace(0.1, 0.9, 7)[:, None, None]  # of the way, where a hill is looked for
    while len(rows):
        reach = np.minimum(reach, np.abs(unit[rows] - unit[centre]).max(1))
        path = x[rows] + shares * (x[centre] - x[rows])
        heights = expected(path.reshape(-1, path.shape[-1])).reshape(len(shares), -1).max(0)
        floor = of_runs[centre] if np.isfinite(of_runs[centre]) else -np.inf
        apart = (reach > TUNING.one_basin) & (heights > values.clip(min=floor) + TUNING.hill)
        rows, values, reach = rows[apart], values[apart], reach[apart]
        if not len(rows):
            break
        # The basin's best target run stands for it, if one is near its most promising run.
        near = np.abs(unit - unit[rows[0]]).max(1) < reach[0] / 2
        own = [k for k in history.ranked if near[k]]
        centre = own[0] if own else rows[0]
        if not (own and has_converged(history, centre)):
            region = around(history, centre, reach[0] / 2)
            needed = near | (of_runs >= values[0])
            return centre, replace(region, inside=np.isin(np.arange(len(unit)), own), needed=needed)
        reach[0] = 0.0
    return None
