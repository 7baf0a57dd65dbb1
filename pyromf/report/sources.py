"""What each fidelity cost, and how well each cheap one follows the target."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyromf.core.data import Data
from pyromf.core.errors import FitError, InputError
from pyromf.inference.settings import MAP
from pyromf.inference.warm_start import ModeStart
from pyromf.models.gp import GP
from pyromf.plots.axes import text
from pyromf.posterior.fitted import fit
from pyromf.posterior.posterior import Posterior
from pyromf.report.pictures import Picture, label, picture
from pyromf.study.problem.problem import Problem
from pyromf.study.training import aligned
from pyromf.study.trial import Trial, total

_FEWEST = 4  # runs, below which a correlation says nothing
_NEAREST = 200  # cheap runs that stand for a source: more cost much, and add little
_VERDICTS = [(0.95, "follows it closely"), (0.7, "follows it loosely")]


class Spending(NamedTuple):
    fidelity: str
    runs: int
    failed: int
    cost: float
    seconds: float | None  # the median of a complete run


class Agreement(NamedTuple):
    """A cheap source against the target, in one output, at the target's runs."""

    source: str
    output: str
    verdict: str
    correlation: float | None = None
    offset: float | None = None  # the median of cheap minus target
    picture: Picture | None = None


def spending(problem: Problem, trials: Sequence[Trial]) -> list[Spending]:
    names = dict.fromkeys([*problem.fidelities, *(trial.fidelity for trial in trials)])
    return [spent_on(name, [t for t in trials if t.fidelity == name]) for name in names]


def spent_on(name: str, runs: Sequence[Trial]) -> Spending:
    times = [t.seconds for t in runs if t.seconds is not None and t.state == "complete"]
    failed, cost = sum(t.state == "failed" for t in runs), total(t.cost for t in runs)
    return Spending(name, len(runs), failed, cost, float(np.median(times)) if times else None)


def agreements(problem: Problem, trials: Sequence[Trial]) -> list[Agreement]:
    space, units, trials = problem.space, problem.units, aligned(problem, trials)
    complete = [trial for trial in trials if trial.state == "complete" and space.reaches(trial.x)]

    def runs(fidelity: str, output: str) -> tuple[np.ndarray, np.ndarray]:
        kept = [t for t in complete if t.fidelity == fidelity and output in t.outputs]
        return space.encode([t.x for t in kept]), np.array([t.outputs[output] for t in kept])

    found = []
    for source in list(problem.fidelities)[:-1]:
        for output in problem.gives(source):
            (x, y), (at, target) = runs(source, output), runs(problem.target, output)
            if min(len(y), len(target)) < _FEWEST:
                found.append(Agreement(source, output, "has too few runs to tell"))
                continue
            try:
                cheap, paired = _values_at(problem, x, y, at)
            except (FitError, InputError):
                found.append(Agreement(source, output, "could not be compared"))
                continue
            offset = float(np.median(cheap - target))
            if not (np.ptp(cheap) and np.ptp(target)):
                found.append(
                    Agreement(source, output, "cannot be judged: one is constant", None, offset)
                )
                continue
            r = float(np.corrcoef(cheap, target)[0, 1])
            verdict = next(
                (words for least, words in _VERDICTS if abs(r) >= least), "does not follow it"
            )
            verdict += ", in reverse" * (r <= -_VERDICTS[-1][0])
            names = [f"{label(output, units)} at {text(each)}" for each in (problem.target, source)]
            draw = partial(_draw, target, cheap, paired, names)
            image = picture(f"{output}: {source} against {problem.target}", draw, (3.4, 3.1))
            found.append(Agreement(source, output, verdict, r, offset, image))
    return found


def _values_at(
    problem: Problem, x: np.ndarray, y: np.ndarray, at: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A source's values at the target's points, and whether it was run at each.

    Elsewhere they come from a fit to that source alone. The study's model would not do: it has
    learned about the source from the target, and so would flatter it.
    """
    known = dict(zip(map(tuple, x.tolist()), y.tolist(), strict=True))
    values = np.array([known.get(tuple(row), np.nan) for row in at.tolist()])
    if not (paired := ~np.isnan(values)).all():
        span = np.ptp(problem.space.bounds, axis=1).clip(min=1e-300)
        gaps = [np.linalg.norm((at - row) / span, axis=1).min() for row in x]
        near = np.argsort(gaps, kind="stable")[:_NEAREST]
        data = Data(x[near], y[near], bounds=problem.space.bounds)
        post = Posterior(fit(GP(kernel="matern52"), data, MAP(), 0, ModeStart()))
        values[~paired] = post.predict(at[~paired]).mean
    return values, paired


def _draw(target: Any, cheap: Any, paired: Any, names: Sequence[str], ax: Any) -> None:
    for rows, face, words in ((paired, "C0", "run at both"), (~paired, "none", "interpolated")):
        if rows.any():
            ax.plot(target[rows], cheap[rows], "o", color="C0", mfc=face, label=words)
    ax.autoscale_view()
    ax.set_autoscale_on(False)
    ax.axline((target[0], target[0]), slope=1, color="grey", linewidth=1, zorder=0, label="equal")
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.legend()
