"""`extrapolate`: the limit of a grid study. The table is checked before torch is imported."""

import io
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import pyromf
from pyromf.cli.console import check_target, note, print_json, say
from pyromf.core import gci, limits
from pyromf.core.errors import ExtrapolationWarning, InputError, located
from pyromf.core.tables import read_table
from pyromf.core.tables.cells import are_numbers

_MOST_OUTPUTS = 24


def extrapolate(
    path: Path,
    size: str,
    outputs: list[str],
    dimensions: int | None,
    out: Path | None,
    as_json: bool,
    options: dict[str, Any],
) -> None:
    out = out or path.with_name(f"{path.stem}-extrapolated.png")
    check_target(out, path)
    if (kind := out.suffix[1:].lower()) not in ("png", "svg", "pdf"):
        raise InputError(f"--out is {out}. Give a name that ends in .png, .svg or .pdf.")
    series = _read(path, size, outputs, dimensions, options)
    from matplotlib.figure import Figure

    rows = math.ceil(len(series) / 3)
    columns, found = math.ceil(len(series) / rows), {}
    figure = Figure(figsize=(5.2 * columns, 3.8 * rows), layout="constrained")
    label = f"{size} ^ (-1/{dimensions})" if dimensions else size
    with warnings.catch_warnings(action="ignore", category=ExtrapolationWarning):  # said below
        for place, (name, (h, y)) in enumerate(series.items(), 1):
            data = pyromf.Data(h, y, inputs=[label], outputs=[name])
            post = pyromf.Richardson().fit(data, seed=0)
            pyromf.plots.convergence(post, ax=figure.add_subplot(rows, columns, place))
            found[name] = _figures(post, h, y)
    figure.savefig(picture := io.BytesIO(), format=kind, dpi=110)
    limits.write_atomically(out, picture.getvalue())
    if as_json:
        print_json(found)
    else:
        for name, figures in found.items():
            _show(name, figures)
    note(f"Wrote {out}")


def _read(
    path: Path, size: str, outputs: list[str], dimensions: int | None, options: dict[str, Any]
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each output's sizes and values. By default, every other column of numbers is an output."""
    if not outputs:
        others = read_table(path, [size], others=True, **options).others
        outputs = [name for name, cells in others if are_numbers(cells)]
    if not outputs or size in outputs:
        raise InputError(f"{path} needs a column of results beside {size!r}. Name it: --output.")
    limits.within(len(outputs), _MOST_OUTPUTS, "Outputs", "Name some with --output.")
    table = read_table(path, [size, *outputs], **options)
    sizes, *values = table.numbers([size, *outputs]).T
    for index in np.flatnonzero(~(sizes > 0)).tolist():
        raise table.error(index, size, "Give each run a size above 0.")
    sizes, series = sizes ** (-1 / dimensions) if dimensions else sizes, {}
    for name, y in zip(outputs, values, strict=True):
        given = np.flatnonzero(~np.isnan(y)).tolist()
        first: dict[float, int] = {}
        for index in given:
            if y[first.setdefault(sizes[index], index)] != y[index]:
                fix = "Give one grid study at a time, or fit pyromf.Richardson in Python."
                raise table.error(index, name, f"An earlier row has this size too. {fix}")
        with located(f"{path}, {name}"):
            gci.check_sizes(sizes[given], size)
        series[name] = sizes[given], y[given]
    table.account(len(sizes))
    return series


def _figures(post: "pyromf.Posterior", h: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    limit, orders = post.predict([0.0]), np.quantile(post.draws["order"], [0.5, 0.025, 0.975])
    return {
        "grids": len(np.unique(h)),
        "finest": float(y[h.argmin()]),
        "limit": float(limit.mean[0]),
        "interval": [float(end[0]) for end in limit.interval(0.95)],
        "order": float(orders[0]),
        "order_interval": orders[1:].tolist(),
        "gci": gci.gci(h, y)._asdict(),
        "not_asymptotic": gci.doubt(h, y),
    }


def _show(name: str, found: dict[str, Any]) -> None:
    (low, high), classical = found["interval"], found["gci"]
    # Enough digits to give the interval's width to two.
    digits = 2 + math.ceil(math.log10(max(abs(low), abs(high)) / (high - low)))
    shown = f"{{:.{min(max(digits, 4), 17)}g}}".format
    observed = "none" if math.isnan(classical["order"]) else f"{classical['order']:.2f}"
    say(f"{name}, from {found['grids']} grids. The finest gives {shown(found['finest'])}.")
    say(f"  Limit: {shown(found['limit'])}, with a 95% interval of {shown(low)} to {shown(high)}")
    say("  Order: {:.2f}, from {:.2f} to {:.2f}".format(found["order"], *found["order_interval"]))
    band = f"{shown(classical['low'])} to {shown(classical['high'])}"
    say(
        f"  GCI:   {shown(classical['estimate'])}, with a band of {band}; observed order {observed}"
    )
    if why := found["not_asymptotic"]:
        say(f"  The grids are not yet asymptotic: {why}. Add a finer grid.")
    elif found["grids"] == 3:
        say("  Three grids cannot show that they are asymptotic. A fourth would.")
