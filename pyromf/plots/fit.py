"""Pictures of a fitted function, or of fitted curves."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pyromf.core.columns import Encoded
from pyromf.core.digits import enough
from pyromf.core.errors import InputError, pick, unknown, whole
from pyromf.core.variables import Log
from pyromf.curves.posterior import CurvePosterior
from pyromf.plots.axes import axes, expect, text
from pyromf.plots.support import FAR, is_far, mark_far, view
from pyromf.posterior.posterior import Posterior

At = Mapping[str, float] | Sequence[float] | None

_IN_SLICE = 0.02  # of each other input's range: a run further off would seem to miss the curve
_SKEWED = 0.1  # of a band's width: a mean that far from the median is ruled by a tail
_ROOM = 2.0  # a band may stretch the axis by this many ranges of the curves
_MOST_HELD = 8  # inputs whose values a title has room for
_MOST_CURVES = 10  # as many as the default cycle has colours


def _is_log(post: Posterior, column: int) -> bool:
    """Whether a column is the log10 of an input."""
    space = post.data.space
    return space is not None and isinstance(space.variables.get(post.data.inputs[column]), Log)


def _axis(post: Posterior, column: int) -> str:
    name = text(post.data.inputs[column])
    return f"log10({name})" if _is_log(post, column) else name


def _grid(post: Posterior, at: At | Encoded, columns: Sequence[int], size: int) -> np.ndarray:
    """Points that sweep `columns` over their range, with the other inputs held at `at`."""
    data = post.data
    low, span = data.low.numpy(), data.span.numpy()
    point = low + span / 2
    if isinstance(at, Mapping):
        for name, value in at.items():
            point[pick("input", name, data.inputs)] = value
    elif at is not None:
        point = data.points(at)[0].numpy()
    sweeps = np.meshgrid(*(low[i] + span[i] * np.linspace(0, 1, size) for i in columns))
    x = np.tile(point, (sweeps[0].size, 1))
    x[:, list(columns)] = np.column_stack([sweep.ravel() for sweep in sweeps])
    return x


def of_output(values: Any, output: int) -> np.ndarray:
    array = np.asarray(values)
    return array if array.ndim == 1 else array[:, output]


def through(post: Posterior, at: At, columns: Sequence[int]) -> Encoded:
    """The point `at`, with any gaps filled from the nearest target run, or the most central."""
    if isinstance(at, Mapping):
        logs = [name for name in at if _is_log(post, pick("input", name, post.data.inputs))]
        at = {**at, **{name: np.log10(at[name]) for name in logs}}
    data, point = post.data, _grid(post, at, columns, 1)  # its own columns do not matter
    if (at is None or isinstance(at, Mapping)) and data.sizes[-1]:
        given = [pick("input", name, data.inputs) for name in at or ()]
        judged = [i for i in given or range(len(data.inputs)) if i not in columns]
        runs = data.xs[-1].numpy()
        run = runs[np.square((runs - point) / data.span.numpy())[:, judged].sum(1).argmin()]
        point = np.where(np.isin(range(len(run)), given), point, run)
    return Encoded(point)


def _place(post: Posterior, at: Encoded, columns: Sequence[int]) -> str:
    """Where the inputs are held that a picture does not move, in words."""
    data, held = post.data, []
    for i, (name, low, span) in enumerate(zip(data.inputs, data.low, data.span, strict=True)):
        if i not in columns:
            digits = enough(float(low), float(low + span)) - 3  # these place it on a picture
            value = 10 ** at.rows[0, i] if _is_log(post, i) else at.rows[0, i]
            held.append(f"{text(name)}\xa0=\xa0{value:.{digits}g}")
    more = f" and {len(held) - _MOST_HELD} more" * (len(held) > _MOST_HELD)
    return textwrap.fill(f"At {', '.join(held[:_MOST_HELD])}{more}", 60) if held else ""


def _centre(post: Posterior, x: np.ndarray, level: int, output: int) -> tuple[str, np.ndarray]:
    """Which of mean and median stands for a prediction; and rows of it and its 95% interval."""
    found = post.predict(Encoded(x), level)
    mean, median, *ends = (
        of_output(a, output) for a in (found.mean, found.median, *found.interval())
    )
    tailed = (
        not post.fitted.observation.is_linear
        or (np.abs(mean - median) > _SKEWED * (ends[1] - ends[0])).any()
    )
    return ("median", np.stack([median, *ends])) if tailed else ("mean", np.stack([mean, *ends]))


def band(
    ax: Axes, post: Posterior, column: int, at: Encoded, level: int, output: int, **style: Any
) -> tuple[str, np.ndarray]:
    """Draw one fidelity along one input, and return its `_centre`."""
    x = _grid(post, at, [column], 200)
    kind, curves = _centre(post, x, level, output)
    ax.plot(x[:, column], curves[0], **style)
    ax.fill_between(x[:, column], *curves[1:], color=style["color"], alpha=0.18, linewidth=0)
    ax.set(xlabel=_axis(post, column), ylabel=text(post.data.outputs[output]))
    ax.set_title(_place(post, at, [column]), fontsize="medium")
    return kind, curves


def slice(
    post: Posterior,
    along: int | str = 0,
    *,
    at: At = None,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot each fidelity's mean and 95% band along one input.

    The band is of the noise-free function, and is cut where it would dwarf the curves. Where a tail
    rules the mean, as under a transform, the curve is the median. Only runs that lie in the slice
    are drawn, and a strip marks where no target run is within a tenth of each input's range.

    Args:
        post: A fitted posterior.
        along: The input's name or index.
        at: Where the other inputs are held: a whole point, or a dict of some by name. The rest are
            those of the nearest target run; or with none given, of the most central.
        output: The output's name or index.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `post` is not a posterior, or an input or the output is unknown.

    Example:
        >>> import pyromf as mf
        >>> x = mf.designs.latin_hypercube(8, 1, seed=0)
        >>> post = mf.GP().fit(mf.Data(x, x**2, inputs=["sweep"]), method="map", seed=0)
        >>> mf.plots.slice(post, "sweep").get_xlabel()
        'sweep'
    """
    expect(post, "Posterior")
    ax, data = axes(ax), post.data
    column, k = pick("input", along, data.inputs), pick("output", output, data.outputs)
    point, curves, marks = through(post, at, [column]), [], []
    for level, (name, x, y) in enumerate(zip(data.fidelities, data.xs, data.ys, strict=True)):
        if x.shape[1] != len(data.inputs):
            continue
        color = f"C{len(data.fidelities) - 1 - level}"
        label = f"fidelity {name}" if name.isdecimal() else text(name)
        kind, found = band(ax, post, column, point, level, k, color=color, label=label)
        if kind == "median":
            ax.lines[-1].set_label(f"{label}, median" if len(data.xs) > 1 else "median")
        elif len(data.xs) == 1:
            ax.lines[-1].set_label("mean")
        gap = np.delete(np.abs(x.numpy() - point.rows) / data.span.numpy(), column, 1)
        near = (gap < _IN_SLICE).all(1)
        ax.plot(x.numpy()[near, column], of_output(y, k)[near], "o", color=color, mec="white")
        curves.append(found)
        marks += of_output(y, k)[near].tolist()
    if len(data.y):  # a prior has no runs, and its band is the whole picture
        line = _grid(post, point, [column], 200)
        mark_far(ax, line[:, column], is_far(data, line), label=FAR)
        ax.set_ylim(view(np.hstack(curves), marks, room=_ROOM))
    ax.legend(fontsize="small")
    return ax


def contour(
    post: Posterior,
    along: Sequence[int | str] = (0, 1),
    *,
    show: str = "mean",
    at: At = None,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the target fidelity's mean or std over two inputs.

    Every run is projected onto those two, however far it is from `at` in the others.

    Args:
        post: A fitted posterior.
        along: Two inputs, by name or index.
        show: "mean" or "std". Under a transform a tail rules the mean, so the median is drawn.
        at: Where the other inputs are held: a whole point, or a dict of some by name. The rest are
            those of a target run, as for `slice`.
        output: The output's name or index.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `post` is not a posterior, `along` is not two different inputs, or `show`
            or the output is unknown.
    """
    expect(post, "Posterior")
    data = post.data
    if show not in ("mean", "std"):
        raise unknown("quantity", show, ["mean", "std"])
    several = len(data.inputs) > 1 and np.ndim(along) == 1
    columns = [pick("input", each, data.inputs) for each in along] if several else []
    if not len(columns) == len(set(columns)) == 2:
        raise InputError("A contour needs two different inputs. For one, use plots.slice.")
    ax, k, point = axes(ax), pick("output", output, data.outputs), through(post, at, columns)
    x = _grid(post, point, columns, 50)
    if show == "mean" and not post.fitted.observation.is_linear:
        show = "median"
    values = of_output(getattr(post.predict(Encoded(x)), show), k)
    filled = ax.contourf(*x[:, columns].T.reshape(2, 50, 50), values.reshape(50, 50), 16)
    ax.figure.colorbar(filled, ax=ax, label=f"{show} of {text(data.outputs[k])}")
    for level, runs in enumerate(data.xs):
        if runs.shape[1] == len(data.inputs):
            above = len(data.xs) - 1 - level
            label = {0: "costly runs", 1: "cheaper runs"}.get(above)
            style: dict[str, Any] = {"mec": "black", "mew": 0.5, "ms": 3.5 if above else 7}
            ax.plot(*runs.numpy()[:, columns].T, "wo", label=label, clip_on=False, **style)
    if len(data.xs) > 1:
        ax.legend(fontsize="small", framealpha=0.6)
    ax.set_title(_place(post, point, columns), fontsize="medium")
    ax.set(xlabel=_axis(post, columns[0]), ylabel=_axis(post, columns[1]))
    return ax


def importance(post: Posterior, *, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Plot each input's first-order and total Sobol index, with 90% intervals.

    An index is a share of the target fidelity's variance, for independent inputs that are uniform
    over their ranges. Only the 20 inputs with the largest total are shown.

    Args:
        post: A fitted posterior.
        output: The output's name or index.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `post` is not a posterior, or the output is unknown.
    """
    expect(post, "Posterior")
    ax, names = axes(ax), post.data.inputs
    k = pick("output", output, post.data.outputs)
    alone, total = np.split(post.sensitivity(k).to_numpy().T, 2)
    order = np.argsort(total[0])[-20:]  # more labels would not fit
    rows = np.arange(len(order))
    for values, shift, label in ((alone, 0.2, "alone"), (total, -0.2, "in total")):
        middle, low, high = values[:, order]
        ax.barh(rows + shift, middle, 0.4, xerr=[middle - low, high - middle], label=label)
    ax.set_yticks(rows, [text(names[i]) for i in order])
    ax.set(xlabel=f"share of the variance of {text(post.data.outputs[k])}", xlim=(0, 1))
    ax.legend(loc="lower right")
    return ax


def curves(
    post: CurvePosterior,
    x: Any,
    *,
    fidelity: int | str | None = None,
    samples: int = 0,
    seed: int | None = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the mean curve and its 95% band at each of a few points.

    For a field on a two-dimensional grid, it draws the mean at one point as a map.

    Args:
        post: What `Curves.fit` returned.
        x, fidelity: As for its `predict`, with at most 10 points.
        samples, seed: How many whole curves to draw at each point, and their seed.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If this is not a fit of `Curves`, or there are too many points to draw.
    """
    expect(post, "CurvePosterior")
    grid, prediction = post.grid_of(fidelity), post.predict(x, fidelity)
    count = len(prediction.mean)
    if grid.ndim > 1:
        if grid.shape[1] != 2 or count != 1:
            raise InputError("A field is drawn at one point, and in two dimensions. Pass one x.")
        ax = axes(ax)
        filled = ax.tricontourf(grid[:, 0], grid[:, 1], prediction.mean[0], 20)
        ax.figure.colorbar(filled, ax=ax, label="mean")
        return ax
    if count > _MOST_CURVES:
        raise InputError(f"x has {count} points. Pass at most {_MOST_CURVES}.")
    drawn = np.empty((0, count, len(grid)))
    if whole("samples", samples, 0):
        drawn = post.sample(x, samples, fidelity=fidelity, seed=seed)
    ax, (lower, upper) = axes(ax), prediction.interval(0.95)
    points = post.weights.data.points(x, post.weights.data.level_of(fidelity)).tolist()
    for row, point in enumerate(points):
        label = f"x = ({', '.join(f'{value:.3g}' for value in point)})"
        color = ax.plot(grid, prediction.mean[row], label=label)[0].get_color()
        ax.fill_between(grid, lower[row], upper[row], color=color, alpha=0.18, linewidth=0)
        for curve in drawn[:, row]:
            ax.plot(grid, curve, color=color, linewidth=0.5, alpha=0.6)
    ax.legend(fontsize="small")
    return ax
