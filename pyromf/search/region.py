"""Trust regions and basins. Both follow from the runs alone, so a reopened study has the same ones.

A region's radius is the distance from its centre to the (d + 1)th nearest run. Runs that fail to
improve crowd the centre and shrink it, and one that improves at its edge leaves the crowd behind.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyromf.search.history import History
from pyromf.search.pareto import undominated

TWIN = 5e-5  # runs this near are replicates; of the range, as are all the distances here
_LEAST_RADIUS = 1e-4
_REOPENED = 0.25  # the radius until enough runs have followed a revision
# A basin is spent once a step this short changes the objective by less than a share of its spread.
_SHORT_STEP, _SMALL_GAIN = 0.005, 1e-3
# A cheap source can scout the next basin, so with one a basin is left sooner: at this step, and
# that share for each input.
_SCOUTED_STEP = 0.03
# A rival is spent sooner: at a longer step, and a share of what it lacks to be the best.
_RIVAL_STEP, _RIVAL_GAIN = 0.02, 0.05
_POLISHED = 3  # runs within the least radius of the best, after which more would gain nothing
_ON_A_LIMIT = 1e-7  # that distance with constraints: at a limit the objective still has a slope
_ONE_BASIN = 0.1  # runs nearer than this are in one basin, whatever the model says
CROWD = 0.05  # from afar, runs nearer than this tell no more than one of them
_HILL = 0.02  # a rise between two runs, in stds of the objective, that parts their basins
_PATH = np.linspace(0.1, 0.9, 7)[:, None, None]  # where a hill is looked for
_MOST_RIVALS = 100  # of the best runs: no other would start a better basin


def ranked(history: History) -> np.ndarray:
    """The eligible runs from best to worst: by how far they miss the limits, then by objective."""
    rows, goal = np.flatnonzero(history.eligible), history.goal
    if not len(rows):
        return rows
    values = goal.standard(history.y[rows])
    limited = values[:, goal.objectives :]
    missed = (limited.clip(min=0) / (np.median(np.abs(limited), 0) + 1e-100)).sum(1)
    return rows[np.lexsort((values[:, 0], missed, goal.violation(history.y[rows]) > 0))]


def leaders(history: History) -> np.ndarray:
    """The runs that a region may be centred on: the front, or else the nearest to feasible."""
    rows, goal = ranked(history), history.goal
    feasible = rows[goal.violation(history.y[rows]) == 0]
    if goal.objectives == 1 or not len(feasible):
        return rows[:1]
    return feasible[undominated(goal.standard(history.y[feasible])[:, : goal.objectives])]


def distance(history: History, row: int, x: np.ndarray) -> np.ndarray:
    """From one run to the points x (..., columns), as the root mean square over the columns."""
    to_unit = history.domain.to_unit
    return np.sqrt(((to_unit(x) - to_unit(history.x[row])) ** 2).mean(-1))


def distances(history: History, row: int) -> np.ndarray:
    """(n,): from one run to each."""
    return distance(history, row, history.x)


def around(history: History, row: int, most: float = 1.0) -> History:
    """The history, with its domain cut to the trust region of one run."""
    domain = history.domain
    unit, ended = domain.to_unit(history.x), history.state != "pending"
    near = np.sort(
        distances(history, row)[ended & history.current & (history.level == history.target)]
    )
    if not history.current.all():  # after a revision, a region starts wide again
        near = np.append(near, max(_REOPENED, near.max(initial=0.0)))
    radius = near[min(len(domain.space.variables) + 1, len(near) - 1)]
    radii = np.full(unit.shape[1], min(max(radius, _LEAST_RADIUS), most))
    for column in np.flatnonzero(~domain.space.continuous):  # the next value stays within reach
        steps = np.diff(np.unique(unit[:, column]))
        radii[column] = max(radii[column], steps.min(initial=1.0))
    return replace(history, domain=domain.within(unit[row] - radii, unit[row] + radii))


def is_spent(history: History, row: int, best: int) -> bool:
    """Whether the basin of a target run has little more to give, beside the `best` run's value."""
    goal, rows = history.goal, np.flatnonzero(history.eligible)
    values = goal.standard(history.y)[:, 0]
    inputs = len(history.domain.space.variables)
    step, share = (
        (_SCOUTED_STEP, _SMALL_GAIN * inputs) if history.target else (_SHORT_STEP, _SMALL_GAIN)
    )
    far = values[rows[distances(history, best)[rows] > _ONE_BASIN]]
    spread = abs(np.median(far) - values[best]) if len(far) else 0.0
    small = max(share * spread, (history.tolerance or 0) / 4)
    small += _RIVAL_GAIN * (values[row] - values[best])
    gaps = distances(history, row)[rows]  # a replicate was never meant to gain, so it is no sign
    near = (gaps > TWIN) & (gaps < (step if row == best else max(step, _RIVAL_STEP)))
    near &= (goal.violation(history.y[rows]) == 0) & history.current[rows]
    return bool((near & (np.abs(values[rows] - values[row]) <= small)).any())


def is_polished(history: History, row: int) -> bool:
    """Whether the runs around this one are as close to it as runs usefully come."""
    limited = len(history.goal.output) > history.goal.objectives
    near = history.eligible & (
        distances(history, row) < (_ON_A_LIMIT if limited else _LEAST_RADIUS)
    )
    return int((near & history.current).sum()) > _POLISHED


def thinned(history: History) -> History:
    """The history, where only the best run of each crowd is needed, at each fidelity."""
    needed, order = history.state != "complete", ranked(history)
    others = np.setdiff1d(np.flatnonzero(~needed), order)[::-1]  # later runs are better placed
    free = np.ones(len(needed), bool)
    for row in [*order, *others]:
        if free[row]:
            needed[row] = True
            free &= (distances(history, row) > CROWD) | (history.level != history.level[row])
    return replace(history, needed=needed)


def rival(
    history: History, best: int, expected: Callable[[np.ndarray], np.ndarray]
) -> tuple[int, History] | None:
    """The most promising run, of any fidelity, in a basin that is not spent; and its region.

    Two runs are in different basins if the model sees a hill between them (Ursem, 1999). In the
    history that is returned, only the runs in the region count as runs to improve on; and better
    runs elsewhere are not needed, since they would set the transform and the scale of the fit.

    Args:
        expected: The model's objective at some points, in stds; infinite where it is infeasible.
    """
    rows = np.flatnonzero((history.state == "complete") & history.inside)
    values, unit = expected(history.x[rows]), history.domain.to_unit(history.x)
    of_runs = np.full(len(unit), np.inf)
    of_runs[rows] = values
    order = values.argsort()[: min(_MOST_RIVALS, np.isfinite(values).sum())]
    rows, values, reach, spent = rows[order], values[order], np.ones(len(order)), best
    while len(rows):
        reach = np.minimum(reach, np.abs(unit[rows] - unit[spent]).max(1))
        path = history.x[rows] + _PATH * (history.x[spent] - history.x[rows])
        heights = expected(path.reshape(-1, path.shape[-1])).reshape(len(_PATH), -1).max(0)
        apart = (reach > _ONE_BASIN) & (heights > values + _HILL)
        rows, values, reach = rows[apart], values[apart], reach[apart]
        if not len(rows):
            break
        # The basin's best target run stands for it, if one is near its most promising run.
        near = np.abs(unit - unit[rows[0]]).max(1) < reach[0] / 2
        own = [k for k in ranked(history) if near[k]]
        spent = own[0] if own else rows[0]
        if not (own and is_spent(history, spent, best)):
            region = around(history, spent, reach[0] / 2)
            needed = near | (of_runs >= values[0])
            return spent, replace(region, inside=np.isin(np.arange(len(unit)), own), needed=needed)
        reach[0] = 0.0
    return None
