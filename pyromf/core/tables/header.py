"""Find a table's header, below any title, by the names that it must hold."""

import difflib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from pyromf.core import limits
from pyromf.core.errors import InputError
from pyromf.core.tables.cells import fold, is_numeric, matches, tidy
from pyromf.core.tables.sheets import Sheet


class Header(NamedTuple):
    sheet: Sheet
    row: int
    names: list[str]


def filled(sheet: Sheet) -> Iterator[tuple[int, Sequence[Any]]]:
    """The rows that are not blank, numbered as a spreadsheet does."""
    for number, row in enumerate(sheet.rows(), 1):
        if any(map(tidy, filter(None, row))) or 0 in row:
            yield number, row


def find(sheets: Sequence[Sheet], wanted: Sequence[str]) -> Header:
    """The first row that has every name, under the delimiter that gives it most columns."""
    keys = set(map(fold, wanted))
    nearest: list[tuple[tuple[int, bool, int], Header]] = []
    for sheet in sheets:
        rows = []
        for number, row in islice(filled(sheet), limits.HEADER_ROWS):
            names = _names(row[: limits.COLUMNS + 1], sheet, keys)
            hits = len(keys.intersection(map(fold, names)))
            # Spaces split any title or name, so they count only where nothing else will do.
            width = sum(bool(name) for name in names) * (sheet.delimiter != " ")
            rows.append(((hits, bool(hits) or width > 1, width), Header(sheet, number, names)))
            if hits == len(keys) or len(row) > limits.COLUMNS:
                break
        nearest += [max(rows, key=lambda each: each[0])] if rows else []
    if not nearest:
        raise InputError("It is empty. Give a header row, and a row for each run.")
    complete = [header for (hits, *_), header in nearest if hits == len(keys)]
    if len(titles := [each.sheet.title for each in complete if each.sheet.title]) > 1:
        raise InputError(f"The sheets {titles} all have these columns. Choose one with `sheet`.")
    header = max(nearest, key=lambda each: each[0])[1]
    limits.within(len(header.names), limits.COLUMNS, "Its columns", "Remove those not needed.")
    if not complete:
        raise _lacking(header, wanted)
    if header.sheet.delimiter == " " and any(set(name) & set(",;|") for name in header.names):
        others = [each for each in nearest if each[1].sheet.delimiter != " "]
        raise _lacking(max(others, key=lambda each: each[0])[1], wanted)
    return header


def _names(row: Sequence[Any], sheet: Sheet, keys: set[str]) -> list[str]:
    names = [tidy(cell) for cell in row]
    if names[0].startswith(("#", "%")) and fold(names[0]) not in keys:  # a header as a comment
        names[0] = names[0].lstrip("#% ")
        return names[1:] if sheet.delimiter == " " and not names[0] else names
    return names


def _lacking(header: Header, wanted: Sequence[str]) -> InputError:
    names = [name for name in header.names if name]
    missing = next((name for name in wanted if not matches(name, names)), wanted[0])
    if all(map(is_numeric, names)):
        return InputError(f"It has no header with the column {missing!r}. Add a row of names.")
    by_key = {fold(name): name for name in names}
    close = difflib.get_close_matches(fold(missing), by_key, n=1)
    close = close or [key for key in by_key if key.startswith(fold(missing))]
    hint = f" Did you mean {by_key[close[0]]!r}?" if close else ""
    listing = ", ".join(repr(name[:40]) for name in names[:30]) + ", ..." * (len(names) > 30)
    return InputError(f"It has no column {missing!r}.{hint} Row {header.row} has {listing}.")


def positions(header: Header, names: Sequence[str], optional: Sequence[str]) -> dict[str, int]:
    """The column of each name; and of each optional one that has a column to itself."""
    found: dict[str, int] = {}
    for name in [*names, *optional]:
        columns = matches(name, header.names)
        if name not in names:
            columns = [column for column in columns if column not in found.values()]
        if len(columns) > 1:
            raise InputError(
                f"Row {header.row} names {name!r} in columns {columns[0] + 1} and "
                f"{columns[1] + 1}. Rename one."
            )
        if columns and columns[0] in found.values():
            raise InputError(f"Column {name!r} is asked for twice. Give each column one role.")
        if columns:
            found[name] = columns[0]
    return found
