"""Trust regions. They follow from the runs alone, so a reopened study has the same ones.

A region's radius is the distance from its centre to the (d + 1)th nearest run, or to a nearer
one if runs come with gradients. Runs that fail to improve cluster at the centre and shrink it, and
one that improves at its edge leaves them behind.
"""

from dataclasses import replace

import numpy as np

from pyromf.search.history import History
from pyromf.search.settings import TUNING


def radius(history: History, row: int) -> float:
    """Of the trust region of one run."""
    counted = (history.state != "pending") & history.current & (history.level == history.target)
    near = np.sort(history.distance(row)[counted])
    if not history.current.all():  # after a revision, a region starts wide again
        near = np.append(near, max(TUNING.reopened_radius, near.max(initial=0.0)))
    neighbours = max(TUNING.region_runs, round((history.width + 1) / history.worth))
    reach = TUNING.sloped_reach if history.worth > 1 else 1.0
    return max(reach * near[min(neighbours, len(near) - 1)], TUNING.least_radius)


def around(history: History, row: int, most: float = 1.0) -> History:
    """The history, with its domain cut to the trust region of one run."""
    domain = history.domain
    unit = domain.to_unit(history.x)
    radii = np.full(unit.shape[1], min(radius(history, row), most))
    for column in np.flatnonzero(~domain.space.continuous):  # the next value stays within reach
        steps = np.diff(np.unique(unit[:, column]))
        radii[column] = max(radii[column], steps.min(initial=1.0))
    return replace(history, domain=domain.within(unit[row] - radii, unit[row] + radii))


def is_at_resolution(history: History, row: int) -> bool:
    """Whether the runs around this one are as close to it as runs usefully come."""
    limited = len(history.goal.output) > history.goal.objectives
    radius = TUNING.on_a_limit if limited else TUNING.least_radius
    near = history.eligible & (history.distance(row) < radius)
    return int((near & history.current).sum()) > TUNING.resolved_runs
