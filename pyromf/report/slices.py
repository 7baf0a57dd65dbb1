"""The model along each input through one design, with the others held."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.ticker import LogLocator

from pyromf.core.columns import Encoded
from pyromf.core.digits import USUAL, enough
from pyromf.core.space import Point
from pyromf.core.variables import Log, Real
from pyromf.plots.axes import text
from pyromf.plots.support import is_far, mark_far, view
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
    curves: np.ndarray  # (3, values, outputs): the median, and the band's lower and upper edge
    far: np.ndarray  # from every target run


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
    effects = np.array([np.ptp(each.curves[0], axis=0) for each in kept])
    effects /= effects.max(0).clip(min=1e-300)
    weights = effects[:, np.isin(problem.outputs, list(decisive))].max(1, initial=0)
    slight = [each.name for each, weight in zip(kept, weights, strict=True) if weight < _SLIGHT]
    kept = [kept[i] for i in sorted(np.argsort(-effects.max(1), kind="stable")[:_MOST_INPUTS])]
    ranges = {k: _range(problem, design, kept, k) for k in shown(problem, decisive)}
    size, draw = (3.0, 0.6 + 1.5 * len(ranges)), partial(_draw, problem, design, ranges)

    def is_plain(variable: Any) -> bool:
        if not isinstance(variable, Real):
            return False
        ends = (variable.low, variable.high), *ranges.values()
        return all(enough(*each) <= USUAL + 1 for each in ends)

    plain = {name: is_plain(each) for name, each in problem.space.variables.items()}
    return [
        picture(f"Along {each.name}", partial(draw, each), size, len(ranges), plain[each.name])
        for each in kept
    ], slight


def shown(problem: Problem, decisive: Collection[str]) -> list[int]:
    """The outputs that get pictures: of many, the `decisive` ones first."""
    order = sorted(range(len(problem.outputs)), key=lambda k: problem.outputs[k] not in decisive)
    return sorted(order[:_MOST_OUTPUTS])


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
    x = (post.data.space or problem.space).encode(points)
    prediction = post.predict(Encoded(x))
    lower, upper = prediction.interval(0.95)
    curves = np.stack([prediction.median, lower, upper]).reshape(3, len(values), -1)
    allowed = np.array([problem.admits(point) for point in points])
    far = is_far(post.data, x[:, :-1] if problem.resolution else x)  # a run at any size counts
    return _Slice(name, values, allowed, curves, far)


def _range(problem: Problem, design: Trial, kept: Sequence[_Slice], k: int) -> tuple[float, float]:
    """One range for all of an output's panels, so that their slopes can be compared."""
    name = problem.outputs[k]
    marks = [design.outputs[name], *(each.value for each in problem.limits if each.output == name)]
    return view(np.hstack([each.curves[:, :, k] for each in kept]), marks, _BAND_ROOM)


def _draw(
    problem: Problem,
    design: Trial,
    ranges: Mapping[int, tuple[float, float]],
    along: _Slice,
    ax: Any,
) -> None:
    variable, at = problem.space.variables[along.name], design.x[along.name]
    ranged, units = isinstance(variable, Real), problem.units
    x = np.array(along.values, float) if ranged else np.arange(len(along.values))
    for panel, (k, (low, high)) in zip(ax, ranges.items(), strict=True):
        name, (middle, lower, upper) = problem.outputs[k], along.curves[:, :, k]
        if ranged:
            panel.fill_between(x, lower, upper, color="C0", alpha=0.22, linewidth=0)
            panel.plot(x, middle, color="C0")
            panel.fill_between(x, low, high, ~along.allowed, color="0.5", alpha=0.2, linewidth=0)
            mark_far(panel, x, along.far)
        else:
            for place in x[along.far]:
                mark_far(panel, place + np.array([-0.4, 0.4]), np.ones(2, bool))
            colors = ["C0" if each else "0.7" for each in along.allowed]
            panel.vlines(x, lower, upper, colors, alpha=0.3, linewidth=7)
            panel.scatter(x, middle, 90, colors, marker="_")
        for _, sign, limit, _ in [each for each in problem.limits if each.output == name]:
            panel.axhline(limit, color="C3", linewidth=1, linestyle="--")
            panel.axhspan(limit, high if sign > 0 else low, color="C3", alpha=0.06, linewidth=0)
        place = at if ranged else along.values.index(at)
        panel.plot(place, design.outputs[name], "ko", markersize=5)
        panel.set(ylim=(low, high), ylabel=label(name, units))
        panel.locator_params(axis="y", nbins=4)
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
