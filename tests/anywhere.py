"""A strategy with no model, for tests of all that lies around the choice of a point."""

import numpy as np

import pyromf as mf
from pyromf.search.strategy import EXHAUSTED, Proposal


class Anywhere:
    """Runs any new point of the domain at the target, and keeps the last history that it saw."""

    def propose(self, history, levels, rng):
        self.history, domain = history, history.domain
        points = domain.points or domain.spread(16, rng)
        tried = history.x[history.level == history.target]
        for row in domain.space.encode(points):
            if not np.isclose(tried, row).all(1).any():
                return Proposal(row, history.target)
        return EXHAUSTED


def study_of(problem, path=None, **options):
    sizes = [2] * len(problem.fidelities)
    return mf.Study(
        problem, path, **{"strategy": Anywhere(), "initial": sizes, "seed": 0} | options
    )
