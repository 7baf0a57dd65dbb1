"""A source is not paid for on trust. It loses its runs while it misleads, or keeps failing."""

import warnings
from collections.abc import Callable, Sequence
from itertools import takewhile

from pyromf.core.space import Point
from pyromf.search.history import History
from pyromf.search.strategies.pairs import is_doubted
from pyromf.study import initial_design
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial

_NEVER_WORKED, _HAS_WORKED = 4, 8  # failures in a row: a region of failures can account for a few
_OPENING = 10  # cheap runs, at least, from which the target's first are picked
Plan = Sequence[Sequence[Point]]


class Outages:
    """The sources that keep failing. Each waits a target run for each failure, and is tried again.

    Attributes:
        resting: Those that wait now.
        total: Whether every source is failing, and none has ever worked.
    """

    def __init__(self, problem: Problem, trials: Sequence[Trial]) -> None:
        self.resting: set[str] = set()
        self._failed: set[int] = set()
        never = set()
        for name in problem.runnable[:-1]:
            own = [trial for trial in trials if trial.fidelity == name]
            ended = [trial for trial in own if trial.state in ("complete", "failed")]
            failed = list(takewhile(lambda trial: trial.state == "failed", ended[::-1]))
            if len(failed) < (enough := _NEVER_WORKED if failed == ended[::-1] else _HAS_WORKED):
                continue
            later = [trial.fidelity for trial in trials if trial.id > failed[0].id]
            if not later:
                _warn(name, enough, failed[0])
            if later.count(problem.target) < len(failed) or any(t.state == "pending" for t in own):
                self.resting.add(name)
            self._failed |= {trial.id for trial in failed}
            never |= {name} if len(failed) == len(ended) else set()
        self.total = bool(never) and len(never) == len(problem.fidelities) - 1

    def without(self, trials: Sequence[Trial]) -> list[Trial]:
        """The trials less those failures, which say nothing of where runs fail."""
        return [trial for trial in trials if trial.id not in self._failed]


def _warn(name: str, count: int, latest: Trial) -> None:
    warnings.warn(
        f"The source {name!r} has failed {count} times in a row or more ({latest.reason}). The "
        "search goes on without it, and tries it again later.",
        stacklevel=1,
    )


def next_run(
    problem: Problem, plan: Plan, trials: Sequence[Trial], history: Callable[[], History]
) -> tuple[Point, int] | None:
    """The next run of a default design, whose sources get most of theirs after the target's.

    They first share at most the cost of one target run. The rest is for those that it bears out.
    """
    centre, opening = initial_design.centre_of(problem, plan), []
    share = problem.fidelities[problem.target] / (len(problem.runnable) - 1)
    for points, cost in zip(plan[:-1], problem.fidelities.values(), strict=False):
        size = min(max(2 * len(problem.inputs) + 2, _OPENING), int(share / cost)) if points else 0
        size = min(len(points), max(len(plan[-1]), size))
        # Those that the costlier fidelities have too come first, so that the runs make pairs.
        shared = sorted(points, key=lambda x: -sum(x in each for each in plan[1:]))
        opening.append([*centre, *(x for x in shared if x not in centre)][:size])
    if found := initial_design.next_run(problem, [*opening, plan[-1]], trials, None):
        return found
    if initial_design.next_run(problem, plan, trials, None) is None:
        return None
    runs = history()
    earned = [[] if is_doubted(runs, level) else each for level, each in enumerate(plan[:-1])]
    return initial_design.next_run(problem, [*earned, plan[-1]], trials, None)
