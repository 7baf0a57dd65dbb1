"""A table's layout: its header below any title, and which of the rows below that are runs."""

import difflib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice, pairwise
from typing import Any, NamedTuple

from pyromf.core import limits
from pyromf.core.errors import InputError
from pyromf.core.tables.cells import fold, is_numeric, matches, readings, tidy
from pyromf.core.tables.sheets import Sheet

_AGAIN = "the header again"
_SUMMARY = re.compile(
    r"(?:grand |sub)?totals?|sum|count|mean|average|avg|median|(?:min|max)(?:imum)?"
    r"|sd|std|st(?:d|andard)?\.? ?dev(?:iation)?|variance"
)
_UNIT = re.compile(
    r"\[.*\]|\(.*\)|.*[/^%°²³].*|deg\w*|rad|rpm|bar|psi|ksi|lbf?|ft|in|kts?|min|h|ppm|dB|ohm"
    r"|[nuµμmckMG]?(?:[mgsAKNJWVFHLC]|Pa|Hz|Nm|mol|eV)[23]?"
)


class Header(NamedTuple):
    sheet: Sheet
    row: int
    names: list[str]


def filled(sheet: Sheet) -> Iterator[tuple[int, Sequence[Any]]]:
    """The rows that are not blank, numbered as a spreadsheet does."""
    for number, row in enumerate(sheet.rows(), sheet.start):
        if any(map(tidy, filter(None, row))) or 0 in row:
            yield number, row


Rename = Callable[[list[str]], list[str]]


def in_our_words(wanted: Sequence[str], objectives: Sequence[str], names: list[str]) -> list[str]:
    """The header of one of Optuna's tables, under the names that are wanted. Others stay."""
    if not any(name.startswith("params_") for name in names):
        return names
    keys, taken, found = set(map(fold, wanted)), set(map(fold, names)), list(names)
    values = [name for name in names if re.fullmatch(r"value|values_\d+", name)]
    prefixed = [(k, re.sub(r"^(?:params|values?|user_attrs)_(?!\d+$)", "", k)) for k in names]
    in_order = zip(values, objectives, strict=True) if len(values) == len(objectives) else ()
    for name, meant in [*prefixed, *in_order]:
        if fold(name) not in keys and fold(meant) not in taken:
            found[names.index(name)] = meant
            taken.add(fold(meant))
    return found


def first_row(sheet: Sheet, wanted: Sequence[str], rename: Rename) -> Header:
    """The header of a table in memory."""
    header = Header(sheet, sheet.start, rename(list(next(sheet.rows()))))
    if not all(matches(name, header.names) for name in wanted):
        raise _lacking(header, wanted)
    return header


def find_header(
    sheets: Sequence[Sheet], wanted: Sequence[str], rename: Rename, any_of: Sequence[str] = ()
) -> Header:
    """The first row that has every name, under the delimiter that gives it most columns.

    If none is `wanted`, it is the row that has most of `any_of`.
    """
    keys = set(map(fold, wanted or any_of))
    nearest: list[tuple[tuple[int, bool, int], Header]] = []
    for sheet in sheets:
        rows = []
        for number, row in islice(filled(sheet), limits.HEADER_ROWS):
            names = rename(_names(row[: limits.COLUMNS + 1], sheet, keys))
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
    if not wanted:
        return header
    if not complete:
        error = _lacking(header, wanted)
        at_top = header.row == 1 and keys.intersection(map(fold, header.names))
        if not at_top and next(islice(filled(header.sheet), limits.HEADER_ROWS, None), None):
            limit = f"Only the first {limits.HEADER_ROWS} rows are searched for the header"
            raise InputError(f"{error} {limit}: remove any others above it.")
        raise error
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
    if header.row > 0 and all(map(is_numeric, names)):
        return InputError(f"It has no header with the column {missing!r}. Add a row of names.")
    by_key = {fold(name): name for name in names}
    close = [key for key in by_key if f" {fold(missing)} " in f" {key} "]
    close = close or difflib.get_close_matches(fold(missing), by_key, n=1)
    close = close or [key for key in by_key if key.startswith(fold(missing))]
    hint = f" Did you mean {by_key[close[0]]!r}?" if close else ""
    listing = ", ".join(repr(name[:40]) for name in names[:30]) + ", ..." * (len(names) > 30)
    where = f"Row {header.row}" if header.row > 0 else "It"
    return InputError(f"It has no column {missing!r}.{hint} {where} has {listing or 'none'}.")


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


def runs(
    header: Header,
    where: dict[str, int],
    numeric: Sequence[str],
    words: Sequence[Any],
    left_out: Mapping[str, list[int]],
) -> Iterator[tuple[int, Sequence[Any]]]:
    """Each run's row and its number. The numbers of other rows go in `left_out`, by reason."""
    if header.sheet.bare:
        yield from islice(enumerate(header.sheet.rows(), header.sheet.start), 1, None)
        return
    columns, first = [where[name] for name in numeric], True
    known = set(map(fold, words))
    widths = _Widths(header, max(where.values(), default=0))
    for number, row in filled(header.sheet):
        if number <= header.row:
            continue
        if reason := _not_a_run(row, where, columns, known, first):
            if reason != _AGAIN and set(map(fold, where)) <= set(map(fold, row)):
                raise InputError(
                    f"Rows {header.row} and {number} both name the columns, but in different "
                    "places. Keep one header."
                )
            left_out[reason].append(number)
            continue
        if header.sheet.delimiter:
            _check_quotes(number, row, header)
            widths.see(number, row)
        first = False
        yield number, row
    widths.conclude()


def _not_a_run(
    row: Sequence[Any],
    where: dict[str, int],
    numeric: Sequence[int],
    words: set[str],
    first: bool,
) -> str | None:
    """Why a row is no run but a header, a summary, a comment or a note, if it is one."""
    start, lead = next((i, text) for i, text in enumerate(map(tidy, row)) if text)
    if lead[0].isdigit() and not first:
        return None
    textual = start in where.values() and start not in numeric
    cells = {name: row[column] for name, column in where.items() if column < len(row)}
    if len(cells) == len(where) and all(fold(cell) == fold(name) for name, cell in cells.items()):
        return _AGAIN
    more = any(map(tidy, row[start + 1 :]))
    if textual and more and fold(lead) in words:
        return None
    if _SUMMARY.fullmatch(fold(lead).rstrip(":.")):
        return "a summary"
    if first and _is_units([tidy(row[column]) for column in numeric if column < len(row)]):
        return "units"
    if textual and more:
        return None
    if re.match(r"#+(\s|$)", lead) or (lead[0] == "#" and start in numeric and not readings(lead)):
        return "a comment"
    if (len(where) > 1 or start not in numeric) and numeric and not any(map(is_numeric, row)):
        units = first and not any(re.match(r"[-+.]?\d", tidy(cell)) for cell in cells.values())
        if units or not more:
            return "text with no numbers"
    return None


def _is_units(cells: Sequence[str]) -> bool:
    """Whether cells that should be numbers are units. That of a pure number may be 1, or a dash."""
    texts = [cell for cell in cells if not readings(cell)]
    others = [cell for cell in cells if not re.fullmatch(r"1(/\D.*)?|\(1\)", cell)]
    if any(re.match(r"[-+.]?\d|\([\d., ]+\)", cell) for cell in others):
        return False
    # Beside a 1, one strange word is more likely a mistake in a run.
    return any(map(_UNIT.fullmatch, texts)) or len(texts) > max(1, cells.count("1"))


def _check_quotes(number: int, row: Sequence[str], header: Header) -> None:
    for column, cell in enumerate(row):
        for line in cell.splitlines()[1:] if "\n" in cell or "\r" in cell else ():
            parts = line.split(header.sheet.delimiter)
            if len(parts) >= len(header.names) and any(map(is_numeric, parts)):
                raise InputError(
                    f"Row {number}, column {column + 1}: an open quote takes in the rows below. "
                    "Close it, or remove it."
                )


class _Widths:
    """Refuses a row of text that is too long or short, where that may have shifted a number."""

    def __init__(self, header: Header, last_used: int) -> None:
        self._delimiter, self._width = header.sheet.delimiter, len(header.names)
        self._last_used = last_used
        self._lengths: set[int] = set()
        self._ambiguous: dict[int, int] = {}  # by length, the first such row
        self._fullest: Sequence[str] = ()

    def see(self, number: int, row: Sequence[str]) -> None:
        length, width = len(row), self._width
        self._lengths.add(length)
        if any(map(tidy, row[width:])) or (self._delimiter == " " and length != width):
            raise self._error(number, length)
        if (self._last_used < length < width and any(map(is_numeric, row))) or (
            length > width  # by empty cells, which is harmless unless a decimal comma made them
            and self._delimiter == ","
            and any(a.lstrip("+-").isdigit() and b.isdigit() for a, b in pairwise(row))
        ):
            self._ambiguous.setdefault(length, number)
        if length > len(self._fullest):
            self._fullest = row

    def conclude(self) -> None:
        for length, number in self._ambiguous.items():
            lost = any(map(is_numeric, self._fullest[length : length + 1]))  # not a mere note
            if lost or (length > self._width and len(self._lengths) > 1):
                raise self._error(number, length)

    def _error(self, number: int, length: int) -> InputError:
        fix = f"Put quotes around any cell that holds {self._delimiter!r}, and name each column."
        return InputError(
            f"Row {number} has {length} cells, but the header has {self._width}. "
            + (fix if length > self._width else "Give it a cell for each column, even if empty.")
        )
