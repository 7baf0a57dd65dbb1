"""The mesh sizes of a study with a `Resolution`: what each cost, and how a design converges."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyromf.core.resolution import Resolution
from pyromf.plots.axes import text
from pyromf.posterior.posterior import Posterior
from pyromf.report import sources
from pyromf.report.pictures import Picture, label, picture
from pyromf.study.denoising import Estimate
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial

_POINTS = 41


class Meshes(NamedTuple):
    """`spending` is by size. `orders` has a 95% interval for each output that has an error."""

    spending: list[sources.Spending]
    orders: dict[str, list[float]]
    pictures: list[Picture]


def meshes(
    problem: Problem,
    trials: Sequence[Trial],
    post: Posterior | None,
    design: Trial | None,
    estimate: Mapping[str, Estimate] | None,
) -> Meshes | None:
    if (own := problem.resolution) is None:
        return None
    values = sorted({trial.x[own.name] for trial in trials}, key=own.size, reverse=True)
    spending = [
        sources.spent_on(f"{each:g}", [t for t in trials if t.x[own.name] == each])
        for each in values
    ]
    if post is None:
        return Meshes(spending, {}, [])
    orders = np.quantile(post.draws["order"].reshape(-1, len(problem.outputs)), [0.025, 0.975], 0)
    pairs = zip(problem.outputs, orders.T.tolist(), strict=True)
    ends = {name: each for name, each in pairs if _moves(problem, trials, name)}
    if design is None:
        return Meshes(spending, ends, [])
    same = [t for t in trials if problem.design(t.x) == problem.design(design.x)]
    draw = partial(_draw, problem, own, post, [t for t in same if t.state == "complete"], estimate)
    caption = f"Trial {design.id}'s design, as its mesh gets finer."
    return Meshes(spending, ends, [picture(caption, partial(draw, k), (3.8, 3.1)) for k in ends])


def _moves(problem: Problem, trials: Sequence[Trial], name: str) -> bool:
    """Whether any design's value of an output differs between its meshes."""
    runs = [t for t in trials if t.state == "complete" and name in t.outputs]
    values = {(tuple(problem.design(t.x).values()), t.outputs[name]) for t in runs}
    return len(values) > len(dict(values))


def _draw(
    problem: Problem,
    own: Resolution,
    post: Posterior,
    runs: Sequence[Trial],
    estimate: Mapping[str, Estimate] | None,
    name: str,
    ax: Any,
) -> None:
    runs, target = [run for run in runs if name in run.outputs], own.size(own.target)
    x = (post.data.space or problem.space).encode([run.x for run in runs])
    line = np.tile(x[0], (_POINTS, 1))
    line[:, -1] = np.linspace(target, max(*x[:, -1], own.size(own.values[-3])), _POINTS)
    median = post.predict(line).median.reshape(_POINTS, -1)[:, problem.outputs.index(name)]
    ax.plot(line[:, -1], median, color="C0", label="model")
    ax.plot(x[:, -1], [run.outputs[name] for run in runs], "ko", label="runs")
    if estimate:
        mean, low, high = estimate[name]
        ax.errorbar(target, mean, [[mean - low], [high - mean]], fmt="D", color="C1", label="limit")
    size = f"1 / {text(own.name)}" if own.counts else label(own.name, problem.units)
    ax.set(xlabel=size, ylabel=label(name, problem.units))
    ax.legend()
