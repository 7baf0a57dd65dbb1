"""The named columns of a table, and their cells as numbers or choices."""

import math
import os
import re
import warnings
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from pyromf.core import limits
from pyromf.core.errors import InputError, located, unknown
from pyromf.core.tables import frames, layout
from pyromf.core.tables.cells import is_accountants, is_cut, matches, readings, tidy
from pyromf.core.tables.companions import Companion
from pyromf.core.tables.sheets import check_rows, sheets


class TableWarning(UserWarning):
    """Rows of a table were left out, or may be misread. The message says which, and why."""


@dataclass
class Table:
    """Some columns of a table. Rows are addressed by index; messages give the table's own numbers.

    Attributes:
        rows: Each row's number: in a file as a spreadsheet counts, and in memory from 0.
        columns: The cells of each column that was found, by the name that was asked for.
        others: The name and cells of each other named column, if those were asked for.
        left_out: By reason, the numbers of the rows that are not used.
        in_memory: Whether it came from a DataFrame or dicts.
        labels: A DataFrame's index, by row number, unless that only counts the rows.
        foreign: Whether it is in Optuna's form.
        headings: The names of all its columns.
        unended: The column of its very last cell, if no line break follows that.
    """

    path: str
    delimiter: str | None
    decimal: str | None
    columns: dict[str, list[Any]]
    rows: list[int] = field(default_factory=list)
    others: list[tuple[str, list[Any]]] = field(default_factory=list)
    left_out: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))
    in_memory: bool = False
    labels: list[Any] | None = None
    foreign: bool = False
    unended: str | None = None
    headings: Sequence[str] = ()

    def place(self, index: int, name: str | None = None) -> str:
        column = "" if name is None else f", column {name!r}"
        return f"{self.path}, row {self.rows[index]}{column}"

    def error(self, index: int, name: str | None, message: object) -> InputError:
        return InputError(f"{self.place(index, name)}: {message}")

    def text(self, name: str) -> list[str]:
        return [tidy(cell) for cell in self.columns[name]]

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """(rows, names), with NaN where a cell has no finite value."""
        values = np.empty((len(self.rows), len(names)))
        marks: dict[str, set[str]] = {name: set() for name in names}
        ambiguous, grouped = [], set()
        for column, name in enumerate(names):
            for index, cell in enumerate(self.columns[name]):
                found = self._readings(index, name)
                first, *others = found.values()
                values[index, column] = first
                if not others:
                    marks[name] |= set(found)
                    if len(re.findall("[.,]", str(cell))) > 1:
                        grouped.add(name)
                elif others[0] != first and not math.isnan(first):
                    ambiguous.append((index, column, name))
        everywhere = set().union(*marks.values())
        for index, column, name in ambiguous:  # such as 1,234
            text = tidy(self.columns[name][index])
            own = "." if "." in text else ","
            usual = set() if self.delimiter == ";" else {"."}
            evidence = marks[name] or everywhere or usual
            if evidence != {own} and not (name in grouped and len(evidence) == 1):
                low, high = sorted(readings(text).values(), key=abs)
                fix = "Set `decimal` to the file's decimal mark, '.' or ','."
                raise self.error(index, name, f"{text!r} could be {low:g} or {high:g}. {fix}")
            values[index, column] = readings(text)[next(iter(evidence))]
        return np.where(np.isfinite(values), values, np.nan)

    def _readings(self, index: int, name: str) -> dict[str, float]:
        cell = self.columns[name][index]
        found = readings(int(cell) if self.in_memory and isinstance(cell, bool) else cell)
        if found and self.decimal in (None, *found):
            return {self.decimal: found[self.decimal]} if self.decimal else found
        mark = f" with the decimal mark {self.decimal!r}" if found else ""
        fix = "Give a plain number with no unit, or leave it empty for a run that failed."
        if is_accountants(cell):
            fix = "If it is negative, write it with a minus sign in front."
        raise self.error(index, name, f"{tidy(cell)[:60]!r} is not a number{mark}. {fix}")

    def choices(self, name: str, values: Sequence[Any], strict: bool = True) -> list[Any]:
        """Which of `values` each cell is. None if it is empty or, unless `strict`, another."""
        known: dict[str, Any] = {"": None}
        for index, text in enumerate(self.text(name)):
            if text not in known:
                found = matches(text, list(map(str, values))) or _same_number(text, values)
                if strict and len(found) != 1:
                    raise self.error(index, name, unknown("value", text[:60], values))
                known[text] = values[found[0]] if len(found) == 1 else None
        return [known[text] for text in self.text(name)]

    def fill_down(self, name: str, spans: Sequence[tuple[int, int]]) -> None:
        """Give a merged cell's value to each row that it spans."""
        cells = self.columns[name]
        for first, last in spans:
            start, end = bisect_left(self.rows, first), bisect_right(self.rows, last)
            if start < end and self.rows[start] == first:
                cells[start:end] = [cells[start]] * (end - start)

    def leave_out(self, index: int, reason: str) -> None:
        self.left_out[reason].append(self.rows[index])

    def drop(self, reasons: Mapping[int, str]) -> None:
        """Leave out the rows of these indices, and forget their cells."""
        for index, reason in reasons.items():
            self.leave_out(index, reason)
        for cells in [self.rows, *self.columns.values(), *(each for _, each in self.others)]:
            cells[:] = [cell for index, cell in enumerate(cells) if index not in reasons]

    def ends_cut(self, surely: bool = False) -> bool:
        """Whether the file ends in the middle of a number that was asked for, or may."""
        *above, last = self.columns[self.unended] if self.unended else [None]
        return bool(self.unended) and is_cut(last, above, surely)

    @staticmethod
    def listed(rows: Sequence[int]) -> str:
        more = f" and {len(rows) - 8} more" * (len(rows) > 8)
        return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:8]))}{more}"

    def account(self, used: int, needed: bool = True) -> None:
        """Say which rows were left out, and why. If one is `needed`, none is an error."""
        parts = [f"{why} ({self.listed(rows)})" for why, rows in list(self.left_out.items())[:8]]
        count = sum(map(len, self.left_out.values()))
        told = f"left out {count} of {count + used} rows: {'; '.join(parts)}."
        if needed and not used:
            cached = " A formula has a value only once a spreadsheet has saved it."
            cached *= not (self.delimiter or self.in_memory)
            cause = told + cached if count else "no rows below the header."
            raise InputError(f"{self.path}: {cause} Give at least one full row.")
        if count:
            warnings.warn(f"{self.path}: {told}", TableWarning, stacklevel=4)


def _same_number(text: str, values: Sequence[Any]) -> list[int]:
    meant = set(readings(text).values()) - {math.nan}
    numbers = [int(value) if isinstance(value, bool) else value for value in values]
    return [i for i, n in enumerate(numbers) if n is not None and readings(n).get(".") in meant]


def read_table(
    source: Any,
    numeric: Sequence[str],
    textual: Sequence[str] = (),
    optional: Sequence[str] = (),
    *,
    words: Sequence[Any] = (),
    any_of: Sequence[str] = (),
    objectives: Sequence[str] = (),
    others: bool = False,
    companions: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The named columns of a CSV, TSV or xlsx file, a DataFrame, or a list of dicts.

    Args:
        words: Texts that its cells may hold.
        any_of: Optional columns, by which to find the header if none is needed.
        objectives: The names for the columns that Optuna calls `value`, or `values_0` and so on.
        companions: Whether to take each column such as `std(drag)` too, under its own heading.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {decimal!r}. Give '.' or ','.")
    names, in_memory = [*numeric, *textual], not isinstance(source, str | os.PathLike)
    rename = partial(layout.in_our_words, [*names, *optional], objectives)
    if in_memory and (encoding or sheet):
        raise InputError(
            f"{'sheet' if sheet else 'encoding'} can be given only with a file's path."
        )
    content = b"" if in_memory else limits.read_bytes(source, limits.TABLE_BYTES)
    with located(place := "runs" if in_memory else str(source)):
        labels = None
        if in_memory:
            only, labels = frames.sheet_of(source)
            header = layout.first_row(only, names, rename)
        else:
            ways = sheets(content, [*names, *optional, *map(str, words)], encoding, sheet)
            header = layout.find_header(ways, names, rename, any_of)
        check_rows(header.sheet.size - header.row)
        more = [k for k in header.names if companions and Companion.parse(k) and k not in names]
        where = layout.positions(header, names, list(dict.fromkeys([*optional, *more])))
        table = Table(place, header.sheet.delimiter, decimal, {name: [] for name in where})
        table.in_memory, table.labels, table.headings = in_memory, labels, header.names
        table.foreign = {"number", "state"} <= set(header.names)
        _fill(table, header, where, numeric, words, others)
    return table


def _fill(
    table: Table,
    header: layout.Header,
    where: dict[str, int],
    numeric: Sequence[str],
    words: Sequence[Any],
    others: bool,
) -> None:
    kept = {column: table.columns[name] for name, column in where.items()}
    for column, name in enumerate(header.names if others else ()):
        if name and column not in kept:
            table.others.append((name, kept.setdefault(column, [])))
    most, last = min(limits.ROWS, limits.CELLS // max(1, len(kept))), -1
    for number, row in layout.runs(header, where, numeric, words, table.left_out):
        table.rows.append(number)
        check_rows(len(table.rows), most)
        last = len(row) - 1
        for column, cells in kept.items():
            cells.append(row[column] if column < len(row) else None)
    for name, column in where.items():
        table.fill_down(name, header.sheet.merged().get(column, []))
    below = [rows[-1] for rows in table.left_out.values()]
    if header.sheet.unended and table.rows and table.rows[-1] > max(below, default=0):
        table.unended = next((name for name, column in where.items() if column == last), None)
