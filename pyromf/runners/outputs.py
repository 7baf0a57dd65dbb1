"""Read a command's outputs from what it wrote: JSON, the last row of a table, or patterns."""

import json
import math
import re
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pyromf.core.errors import InputError
from pyromf.core.tables.cells import matches, readings
from pyromf.core.tables.table import read_table
from pyromf.runners.logs import tail

_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++|(?<=[.\d]{4})[-+]\d{3})?"
# Fortran fills a field that is too narrow with stars. A longer row of them is a rule.
_OVERFLOW = r"(?<!\*)\*{3,30}(?!\*)|[-+]?\b(?i:nan|inf|infinity)\b"
_UNUSUAL = re.compile(rf"(?<![ \t])[ \t]*+(?:{_OVERFLOW}|(?<![\w.])(?=-){_NUMBER})")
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


def read(path: Path, outputs: Sequence[str] | Mapping[str, re.Pattern[str]]) -> dict[str, float]:
    if not path.is_file():
        raise InputError(f"The command wrote no {path.name}")
    if isinstance(outputs, Mapping):
        text = tail(path).replace("\r\n", "\n")
        return {name: _last_match(name, each, text, path) for name, each in outputs.items()}
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        table = read_table(path, outputs)
        if not table.rows:
            raise InputError(f"{path.name} has no rows")
        return dict(zip(outputs, table.numbers(outputs)[-1].tolist(), strict=True))
    found = _json(tail(path), path)
    if not isinstance(found, dict):
        found = {outputs[0]: found} if len(outputs) == 1 else {}
    values = {}
    for name in outputs:
        if len(where := matches(name, list(found))) != 1:
            raise InputError(f"{path.name} lacks {name!r}; it has {list(found)[:20]}")
        values[name] = _number(name, list(found.values())[where[0]])
    return values


def _last_match(name: str, pattern: re.Pattern[str], text: str, path: Path) -> float:
    if not (found := deque(pattern.finditer(text), maxlen=1)):
        raise InputError(f"The pattern for {name!r} matches nothing in {path.name}")
    last = found[0]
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
    line = text.strip().rpartition("\n")[2].strip()
    for part in (text, line):
        try:
            return json.loads(part)
        except (ValueError, RecursionError):
            continue
    if re.fullmatch(f"{_NUMBER}|{_OVERFLOW}", line):
        return line
    raise InputError(f"{path.name} is not JSON, and does not end in a line of JSON or a number")


def _number(name: str, value: Any) -> float:
    found = readings(value) if isinstance(value, str | int | float | None) else {}
    if not found:
        raise InputError(f"{name} is {str(value)[:60]!r}, which is not a number")
    # A program does not group thousands, so a lone comma is its decimal mark.
    return min(found.values(), key=abs, default=math.nan)
