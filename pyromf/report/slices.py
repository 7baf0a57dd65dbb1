"""The model along each input through one design, with the others held."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import LogLocator

from pyromf.core.space import Point
from pyromf.core.variables import Log, Real
from pyromf.plots.axes import text
from pyromf.posterior.posterior import Posterior
from pyromf.report.pictures import Picture, label, picture
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial

_POINTS = 41
_FEW_DECADES = 50  # over a smaller ratio, a log axis has too few powers of ten to label
_SLIGHT = 0.01  # of the largest effect of any input
_MOST_INPUTS, _MOST_OUTPUTS = 12, 5  # more panels than these are not read
_BAND_ROOM = 0.5  # a band may stretch an axis by this share of the curves' range, and is cut beyond


class _Slice(NamedTuple):
    name: str
    values: list[Any]
    allowed: np.ndarray  # by the input constraints
    curves: np.ndarray  # (3, values, outputs): the band's lower edge, the median, the upper edge


def slices(
    problem: Problem, post: Posterior, design: Trial, decisive: Collection[str]
) -> tuple[list[Picture], list[str]]:
    """A picture for each input that can move by itself; of many, for those that matter most.

    Also the inputs that hardly move any of the `decisive` outputs.
    """
    through = problem.arguments(design.x) | problem.at_target
    idle = [*problem.space.inactive(through), *problem.at_target]
    found = [_slice(problem, post, through, name) for name in problem.inputs if name not in idle]
    if not (kept := [each for each in found if each.allowed.sum() > 1]):
        return [], []
    effects = np.array([np.ptp(each.curves[1], axis=0) for each in kept])
    effects /= effects.max(0).clip(min=1e-300)
    weights = effects[:, np.isin(problem.outputs, list(decisive))].max(1, initial=0)
    slight = [each.name for each, weight in zip(kept, weights, strict=True) if weight < _SLIGHT]
    kept = [kept[i] for i in sorted(np.argsort(-effects.max(1), kind="stable")[:_MOST_INPUTS])]
    ranges = [_range(problem, design, kept, k) for k in range(len(problem.outputs[:_MOST_OUTPUTS]))]
    size, draw = (3.0, 0.6 + 1.5 * len(ranges)), partial(_draw, problem, design, ranges)
    return [picture(f"Along {s.name}", partial(draw, s), size, len(ranges)) for s in kept], slight


def tied(problem: Problem) -> set[str]:
    """The inputs of linear equalities, none of which can move unless others do."""
    return {k for each in problem.domain.linear if each.relation == "==" for k in each.weights}


def _slice(problem: Problem, post: Posterior, through: Point, name: str) -> _Slice:
    variable = problem.space.variables[name]
    if isinstance(variable, Real):
        values = sorted({through[name], *map(variable.at, np.linspace(0, 1, _POINTS))})
    else:
        values = list(variable.values)
    points = [through | {name: value} for value in values]
    if name in tied(problem) and problem.candidates is None:
        pairs = zip(values, problem.space.encode(points), strict=True)
        points = [problem.domain.fixing({name: value}).point(row) for value, row in pairs]
    prediction = post.predict((post.data.space or problem.space).encode(points))
    lower, upper = prediction.interval(0.95)
    curves = np.stack([lower, prediction.median, upper]).reshape(3, len(values), -1)
    return _Slice(name, values, np.array([problem.admits(x) for x in points]), curves)


def _range(problem: Problem, design: Trial, kept: Sequence[_Slice], k: int) -> tuple[float, float]:
    """One range for all of an output's panels, so that their slopes can be compared."""
    name = problem.outputs[k]
    lower, middle, upper = np.hstack([each.curves[:, :, k] for each in kept])
    marks = [design.outputs[name], *(each.value for each in problem.limits if each.output == name)]
    low, high = min(middle.min(), *marks), max(middle.max(), *marks)
    room = _BAND_ROOM * (high - low) or abs(high) or 1.0
    low, high = max(low - room, min(low, lower.min())), min(high + room, max(high, upper.max()))
    pad = 0.06 * (high - low) or room
    return low - pad, high + pad


def _draw(
    problem: Problem,
    design: Trial,
    ranges: Sequence[tuple[float, float]],
    along: _Slice,
    ax: Any,
) -> None:
    variable, at = problem.space.variables[along.name], design.x[along.name]
    ranged, units = isinstance(variable, Real), problem.units
    x = np.array(along.values, float) if ranged else np.arange(len(along.values))
    for k, (panel, (low, high)) in enumerate(zip(ax, ranges, strict=True)):
        name, (lower, middle, upper) = problem.outputs[k], along.curves[:, :, k]
        if ranged:
            panel.fill_between(x, lower, upper, color="C0", alpha=0.22, linewidth=0)
            panel.plot(x, middle, color="C0")
            panel.fill_between(x, low, high, ~along.allowed, color="0.5", alpha=0.2, linewidth=0)
        else:
            colors = ["C0" if each else "0.7" for each in along.allowed]
            panel.vlines(x, lower, upper, colors, alpha=0.3, linewidth=7)
            panel.scatter(x, middle, 90, colors, marker="_")
        for _, sign, limit, _ in [each for each in problem.limits if each.output == name]:
            panel.axhline(limit, color="C3", linewidth=1, linestyle="--")
            panel.axhspan(limit, high if sign > 0 else low, color="C3", alpha=0.06, linewidth=0)
        place = at if ranged else along.values.index(at)
        panel.plot(place, design.outputs[name], "ko", markersize=5)
        panel.set(ylim=(low, high), ylabel=label(name, units))
    ax[-1].set(
        xlabel=label(along.name, units), xscale="log" if isinstance(variable, Log) else "linear"
    )
    if isinstance(variable, Log) and variable.high < _FEW_DECADES * variable.low:
        ax[-1].xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax[-1].xaxis.set_major_formatter("{x:g}")
        ax[-1].xaxis.set_minor_formatter("")
    ax[-1].figure.align_ylabels()
    if not ranged:
        names = [text(str(each)[:16]) for each in along.values]
        ax[-1].set_xticks(x, names, rotation=90 * (sum(map(len, names)) > 20))
        ax[-1].set_xlim(-0.5, len(x) - 0.5)
