"""A study's trials as its model and its strategy see them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyromf.core.gradients import has_slope, in_columns
from pyromf.core.space import Space
from pyromf.search.domain.domain import Domain
from pyromf.search.goal import Goal
from pyromf.search.history import History
from pyromf.study import costs
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial


def aligned(problem: Problem, trials: Sequence[Trial]) -> list[Trial]:
    """The trials, with those of a source that has no simulator at the problem's fixed values.

    Where such a source has one other value throughout, that is just how it differs from the
    target. A column for it would only set the two apart again.
    """
    moved: dict[str, dict[str, object]] = {}
    for source in problem.fidelities.keys() - problem.runnable:
        own = [trial.x for trial in trials if trial.fidelity == source]
        held = problem.space.fixed.items()
        moved[source] = {k: value for k, value in held if len({x.get(k) for x in own}) == 1}
    return [replace(t, x=t.x | moved[t.fidelity]) if moved.get(t.fidelity) else t for t in trials]


def training_trials(problem: Problem, trials: Sequence[Trial]) -> tuple[Domain, list[Trial]]:
    """The trials that a model can learn from, and the domain with the columns that they need."""
    outputs = set(problem.outputs)
    runs = [t for t in trials if t.fidelity in problem.fidelities and t.state != "discarded"]
    runs = aligned(
        problem, [t for t in runs if t.state != "complete" or outputs & t.outputs.keys()]
    )
    space = problem.space.covering([run.x for run in runs])
    domain = problem.domain if space is problem.space else replace(problem.domain, space=space)
    return domain, [run for run in runs if space.reaches(run.x)]


def _gradients(
    runs: Sequence[Trial], outputs: Sequence[str], space: Space, x: np.ndarray
) -> np.ndarray:
    """(runs, outputs, columns). An input that is inactive, or has become a choice, has no slope."""
    if not any(run.gradients for run in runs):
        return np.array(np.nan)
    found = np.full((len(runs), len(outputs), len(space.variables)), np.nan)
    for own, run in zip(found, runs, strict=True):
        idle = space.inactive(run.x)
        names = [k if has_slope(space, k) and k not in idle else "" for k in space.variables]
        own[:] = [[run.gradients.get(k, {}).get(name, np.nan) for name in names] for k in outputs]
    return in_columns(found, x, space)


def history_of(
    problem: Problem,
    goal: Goal,
    trials: Sequence[Trial],
    prices: Sequence[float] | None = None,
    since: int = 0,
) -> History:
    """The problem and its trials as a strategy sees them. It has stood `since` that trial."""
    names, outputs = list(problem.fidelities), problem.outputs
    domain, runs = training_trials(problem, trials)
    x, y = domain.space.encode([run.x for run in runs]), problem.values(runs)
    level = np.array([names.index(run.fidelity) for run in runs], int)
    state = np.array([run.state for run in runs], str)
    noise = [[run.noise.get(name, np.nan) for name in outputs] for run in runs]
    return History(
        domain, goal.for_model(y[level == len(names) - 1]), outputs, names,
        prices or costs.expected(problem, trials), x, y, level, state,
        gives=np.array([np.isin(outputs, problem.gives(name)) for name in names]),
        inside=np.array([problem.contains(run.x) for run in runs], bool),
        noise=np.array(noise, float).reshape(y.shape),
        gradients=_gradients(runs, outputs, domain.space, x),
        current=np.array([run.id >= since for run in runs], bool),
    )  # fmt: skip
