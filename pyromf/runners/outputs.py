"""Read a command's outputs from what it wrote: JSON, the last row of a table, or patterns."""

import json
import math
import re
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pyromf.core.errors import InputError
from pyromf.core.tables.cells import is_cut, is_numeric, matches, readings
from pyromf.core.tables.companions import Companion, among
from pyromf.core.tables.outcomes import is_marker
from pyromf.core.tables.table import read_table
from pyromf.runners.logs import tail

_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++|(?<=[.\d]{4})[-+]\d{3})?"
# Fortran fills a field that is too narrow with stars. A longer row of them is a rule.
_OVERFLOW = r"(?<!\*)\*{3,30}(?!\*)|[-+]?\b(?i:nan|inf|infinity)\b"
_UNUSUAL = re.compile(rf"(?<![ \t])[ \t]*+(?:{_OVERFLOW}|(?<![\w.])(?=-){_NUMBER})")
_TABLES = ".csv", ".tsv", ".xlsx"
_RECENT = 6  # values of a history that show whether the last is whole
_REST_OF_NUMBER = re.compile(r"(?<=[\d.])[eEdD][-+]?\d+|(?<=\d)\.\d+|(?<=\d[eEdD])[-+]\d+")


def wanted(outputs: Any) -> list[str] | dict[str, re.Pattern[str]]:
    """The names to read, or their compiled patterns."""
    if not outputs:
        raise InputError('Name the outputs that the command gives, such as ["drag"].')
    if not isinstance(outputs, Mapping):
        return [outputs] if isinstance(outputs, str) else list(outputs)
    patterns = {}
    for name, text in outputs.items():
        try:
            patterns[name] = re.compile(text, re.MULTILINE)
        except (re.error, RecursionError, OverflowError) as error:
            raise InputError(f"The pattern for {name!r} is not valid: {error}.") from None
        if patterns[name].groups != 1:
            raise InputError(
                f"The pattern for {name!r} needs one group around the number, as in 'CD = (\\S+)'."
            )
    return patterns


def read(
    path: Path, outputs: Sequence[str] | Mapping[str, re.Pattern[str]], failed: Sequence[Any] = ()
) -> dict[str, float]:
    """The outputs, with any standard error that is named as `std(drag)`. None may be `failed`."""
    values = _values(path, outputs)
    if marked := [name for name in outputs if name in values and is_marker(values[name], failed)]:
        raise InputError(f"{marked[0]} is {values[marked[0]]:g}, which marks a failed run")
    return values


def is_slope(name: str) -> bool:
    """Whether a name is such as `d(drag)/d(sweep)`."""
    return bool((found := Companion.parse(name)) and found.input)


def others(path: Path, names: Sequence[str]) -> dict[str, float]:
    """The numbers that stand beside those `names`, in the same JSON object or row."""
    cells: Any = None
    if path.suffix.lower() not in _TABLES:
        with suppress(InputError):
            cells = _json(tail(path), path)
    if cells is None and path.suffix != ".log":
        with suppress(InputError):
            cells = {name: each[-1] for name, each in read_table(path, names, others=True).others}
    found = {}
    for name, cell in cells.items() if isinstance(cells, dict) else ():
        with suppress(InputError):
            found[name] = math.nan if matches(name, names) else _number(name, cell)
    return {name: value for name, value in found.items() if math.isfinite(value)}


def _values(path: Path, outputs: Sequence[str] | Mapping[str, re.Pattern[str]]) -> dict[str, float]:
    if not path.is_file():
        raise InputError(f"The command wrote no {path.name}")
    if isinstance(outputs, Mapping):
        text = tail(path).replace("\r\n", "\n")
        # An adjoint that gave nothing does not fail its run.
        found = {k: each for k, each in outputs.items() if not is_slope(k) or each.search(text)}
        return {name: _last_match(name, each, text, path) for name, each in found.items()}
    if path.suffix.lower() in _TABLES:
        return _last_row(path, outputs)
    try:
        found = _json(tail(path), path)
    except _NotJson as error:
        if path.suffix == ".log":  # any line of a log might pass for a row
            raise
        try:
            return _last_row(path, outputs)
        except InputError as other:
            raise InputError(f"{error}. Nor can it be read as a table: {other}") from None
    if not isinstance(found, dict):
        found = {outputs[0]: found} if len(outputs) == 1 else {}
    values = {}
    for name in outputs:
        if len(where := matches(name, list(found))) != 1:
            raise InputError(f"{path.name} lacks {name!r}; it has {list(found)[:20]}")
        values[name] = _number(name, list(found.values())[where[0]])
    errors = {str(each): _number(key, found[key]) for key, each in among(found, outputs)[0].items()}
    return _without_unknown_errors(values | errors, outputs)


class _NotJson(InputError):
    pass


def _last_row(path: Path, outputs: Sequence[str]) -> dict[str, float]:
    table = read_table(path, outputs, companions=True)
    if not table.rows:
        raise InputError(f"{path.name} has no rows")
    if table.ends_cut():
        raise _cut_off(path)
    names = {k: k for k in outputs} | among(table.columns, outputs)[0]
    values = table.numbers(list(names))[-1].tolist()
    return _without_unknown_errors(
        dict(zip(map(str, names.values()), values, strict=True)), outputs
    )


def _without_unknown_errors(values: dict[str, float], outputs: Sequence[str]) -> dict[str, float]:
    return {k: value for k, value in values.items() if k in outputs or not math.isnan(value)}


def _cut_off(path: Path) -> InputError:
    return InputError(
        f"{path.name} seems to end in the middle of a number, as if the solver was cut off. If it "
        "is whole, end its last line with a line break"
    )


def _last_match(name: str, pattern: re.Pattern[str], text: str, path: Path) -> float:
    if not (found := deque(pattern.finditer(text), maxlen=_RECENT)):
        raise InputError(f"The pattern for {name!r} matches nothing in {path.name}")
    *above, last = found
    if last.end(1) == len(text) and is_cut(last[1], [each[1] for each in above]):
        raise _cut_off(path)
    if last.end(1) == last.end() and (rest := _REST_OF_NUMBER.match(text, last.end())):
        raise InputError(
            f"The pattern for {name!r} takes only {last[1]} of {last[1]}{rest[0]} in {path.name}. "
            "Write its group as (\\S+)"
        )
    value = _number(name, last[1] or "")
    if math.isfinite(value) and (line := _passed_over(last)):
        cause = "overflowed" if re.search(_OVERFLOW, line) else "does not fit its pattern"
        raise InputError(f"The last value of {name!r} in {path.name} {cause}: {line[:100]!r}")
    return value


def _passed_over(last: re.Match[str]) -> str | None:
    """A later line that the pattern would match, if it held a number like the last one."""
    head, rest = last.string[: last.end()], last.string[last.end() :]
    if not _UNUSUAL.search(rest):
        return None
    before = head[last.start() : last.start(1)]
    gap = before[len(before.rstrip(" \t")) :]
    for stand_in in dict.fromkeys([gap + last[1], " " + last[1]]):
        if "\n" in stand_in:
            continue
        changed = head + _UNUSUAL.sub(stand_in.replace("\\", r"\\"), rest)
        for match in last.re.finditer(changed, last.end()):
            if match[1]:
                line = rest.split("\n")[changed.count("\n", last.end(), match.start(1))].strip()
                # With no words around its group, a pattern would match any decoration.
                if match[0].strip() != match[1].strip() or _UNUSUAL.fullmatch(line):
                    return line
                break
    return None


def _json(text: str, path: Path) -> Any:
    """The whole text, or else its last line, so that a program may print other things first."""
    *above, line = [each.strip() for each in text.strip().rsplit("\n", _RECENT)]
    if above and not text.rstrip(" \t").endswith(("\n", "\r")) and is_numeric(line):
        cells = re.split(r"[\s;|]+|,(?=.*[.,])", above[-1])
        history = path.suffix != ".log" and len(cells) > 1 and all(map(is_numeric, cells))
        if history or (not text[-1].isspace() and is_cut(line, above)):
            raise _cut_off(path)
    where = ""
    for part in (text, line):
        try:
            return json.loads(part)
        except (ValueError, RecursionError) as error:
            if (
                part is text
                and isinstance(error, json.JSONDecodeError)
                and line.endswith(("}", "`"))
            ):
                where = f" (line {error.lineno}: {error.msg})"
    if re.fullmatch(f"{_NUMBER}|{_OVERFLOW}", line):
        return line
    raise _NotJson(
        f"{path.name} is not JSON{where}, and does not end in a line of JSON or a number"
    )


def _number(name: str, value: Any) -> float:
    found = readings(value) if isinstance(value, str | int | float | None) else {}
    if not found:
        raise InputError(f"{name} is {str(value)[:60]!r}, which is not a number")
    # A program does not group thousands, so a lone comma is its decimal mark.
    return min(found.values(), key=abs, default=math.nan)
