"""A table of candidates, and the inputs that its columns imply."""

import os
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from pyromf.core.errors import InputError, located
from pyromf.core.space import Point, Space
from pyromf.core.tables.cells import are_numbers, fold, is_numeric
from pyromf.core.tables.runs import points_in, read_inputs
from pyromf.core.tables.table import TableWarning, read_table
from pyromf.core.variables import Choice, Fixed, Real, Variable, is_number, is_value, plain


def spanning(name: str, values: Iterable[Any]) -> Variable:
    """The input that takes these values: a range for numbers, and choices for texts."""
    seen = list(dict.fromkeys(filter(is_value, map(plain, values))))
    if not seen:
        raise InputError(f"No candidate has a value for {name!r}. Check the columns' names.")
    if len(seen) == 1:
        return Fixed(seen[0])
    if all(map(is_number, seen)):
        return Real(float(min(seen)), float(max(seen)))
    texts = [each for each in seen if not (is_number(each) or is_numeric(each))]
    if texts and len(texts) < len(seen) - len(texts):
        raise InputError(
            f"The candidates' {name!r} holds numbers, and also {texts[0]!r}. Mend that cell, or "
            "list the input's choices."
        )
    spellings: dict[str, Any] = {}
    for each in seen:
        if (other := spellings.setdefault(fold(each).rstrip("."), each)) != each:
            warnings.warn(
                f"The candidates' {name!r} has both {other!r} and {each!r}, which are taken as two "
                "choices. If they are one, spell it one way; if not, list the input's choices.",
                TableWarning,
                stacklevel=4,
            )
    return Choice(tuple(sorted(seen, key=str)))


def read_ranges(
    path: str | os.PathLike[str], names: Sequence[str], **options: Any
) -> dict[str, Variable]:
    """The input that each of these columns implies."""
    table, found = read_table(path, (), names, **options), {}
    for name in names:
        texts = [unicodedata.normalize("NFC", text) for text in table.text(name) if text]
        values = table.numbers([name])[:, 0].tolist() if are_numbers(texts) else texts
        with located(path):
            found[name] = spanning(name, values)
    return found


def read_candidates(
    path: str | os.PathLike[str],
    space: Space,
    names: str | None = None,
    otherwise: str | None = None,
    **options: Any,
) -> tuple[list[Point], str | None]:
    """A pool of points, every one of which must lie in the space; and the key of their names.

    Args:
        names, otherwise: The column of names; and one to take for it, if it tells them all apart.
    """
    needed, optional = ([names], []) if names else ([], [otherwise] if otherwise else [])
    table = read_inputs(path, space, (), needed, optional, **options)
    if not names and otherwise and otherwise in table.columns:
        names = otherwise if len(set(table.text(otherwise)) - {""}) == len(table.rows) else None
    points, labels = points_in(table, space), table.text(names) if names else ()
    for index, point in enumerate(points):
        with located(table.place(index)):
            points[index] = space.check(point) | ({names: labels[index]} if names else {})
    table.account(len(points))
    return points, names
