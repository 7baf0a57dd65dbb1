"""Read a command's outputs from what it wrote: JSON, the last row of a table, or patterns."""

import json
import math
import re
from collections import deque
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pyromf.core import limits
from pyromf.core.errors import InputError
from pyromf.core.tables.cells import matches, readings
from pyromf.core.tables.sheets import decode
from pyromf.core.tables.table import read_table


def read(path: Path, outputs: Sequence[str] | Mapping[str, re.Pattern[str]]) -> dict[str, float]:
    if not path.is_file():
        raise InputError(f"The command wrote no {path.name}")
    if isinstance(outputs, Mapping):
        text = _tail(path)
        return {name: _last_match(name, each, text, path) for name, each in outputs.items()}
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        table = read_table(path, outputs)
        if not table.rows:
            raise InputError(f"{path.name} has no rows")
        return dict(zip(outputs, table.numbers(outputs)[-1].tolist(), strict=True))
    found = _json(_tail(path), path)
    if not isinstance(found, dict):
        found = {outputs[0]: found} if len(outputs) == 1 else {}
    values = {}
    for name in outputs:
        if len(where := matches(name, list(found))) != 1:
            raise InputError(f"{path.name} lacks {name!r}; it has {list(found)[:20]}")
        values[name] = _number(name, list(found.values())[where[0]])
    return values


def _tail(path: Path, size: int = limits.TABLE_BYTES) -> str:
    """A log can be of any size, and its results are at the end."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - size) // 4 * 4)
        return decode(file.read(size + 4))


def last_line(path: Path) -> str:
    try:
        return "".join(_tail(path, 4096).strip().splitlines()[-1:])[-300:].strip()
    except (InputError, OSError):
        return ""


def _last_match(name: str, pattern: re.Pattern[str], text: str, path: Path) -> float:
    if not (last := deque(pattern.finditer(text.replace("\r\n", "\n")), maxlen=1)):
        raise InputError(f"The pattern for {name!r} matches nothing in {path.name}")
    return _number(name, last[0][1] or "")


def _json(text: str, path: Path) -> Any:
    """The whole text, or else its last line, so that a program may print other things first."""
    for part in (text, text.strip().rpartition("\n")[2]):
        try:
            return json.loads(part)
        except (ValueError, RecursionError):
            continue
    raise InputError(f"{path.name} is not JSON, and does not end in a line of JSON")


def _number(name: str, value: Any) -> float:
    found = readings(value) if isinstance(value, str | int | float | None) else {}
    if not found:
        raise InputError(f"{name} is {str(value)[:60]!r}, which is not a number")
    # A program does not group thousands, so a lone comma is its decimal mark.
    return min(found.values(), key=abs, default=math.nan)
