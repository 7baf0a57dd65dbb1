"""Figures as images that a page can hold."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from pyromf.core.errors import InputError
from pyromf.plots.axes import text

# The browser sets the text, in whatever script. An image can run nothing.
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "pyromf",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 5),
    "legend.fontsize": "small",
}
_MARGINS = np.array([[0.9, 0.55], [0.2, 0.2]])  # in inches: left and bottom, then right and top
_NOT_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")  # in a name, these would break the image


class Picture(NamedTuple):
    """An image's data URL and its caption; or no image, and why."""

    source: str | None
    caption: str


def picture(
    caption: str,
    draw: Callable[..., Any],
    size: tuple[float, float],
    rows: int = 0,
    plain: bool = False,
) -> Picture:
    """What `draw(ax=)` draws on one axes; or with `rows`, on a column of them.

    Args:
        plain: Whether its ticks are short numbers. Set margins then do, which halves the time.
    """
    image = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")
        figure = Figure(size, layout=None if plain else "constrained")
        if plain:
            (left, bottom), (right, top) = _MARGINS / size
            figure.subplots_adjust(left, bottom, 1 - right, 1 - top, hspace=0.16)
        column = figure.subplots(rows or 1, sharex=True, squeeze=False)[:, 0]
        try:
            draw(ax=column if rows else column[0])
        except InputError as error:
            return Picture(None, str(error))
        if type(column[0].xaxis.get_major_locator()).__name__ == "AutoLocator":
            column[0].locator_params(axis="x", nbins=4)
        figure.savefig(image, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(_NOT_XML.sub(b" ", image.getvalue())).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", caption)


def label(name: str, units: Mapping[str, str]) -> str:
    return text(f"{name} ({units[name]})" if units.get(name) else name)
