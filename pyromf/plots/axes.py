"""What all plots share."""

from collections.abc import Sequence
from numbers import Integral

from matplotlib.axes import Axes

from pyromf.errors import unknown


def axes(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def text(name: object) -> str:
    """A user's name as a label, which matplotlib then reads as neither maths nor "hidden"."""
    label = str(name).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def pick(kind: str, choice: int | str, names: Sequence[str]) -> int:
    """The index of something given by name or by index."""
    if isinstance(choice, Integral) and -len(names) <= int(choice) < len(names):
        return int(choice) % len(names)
    if choice not in names:
        raise unknown(kind, choice, names)
    return list(names).index(str(choice))
