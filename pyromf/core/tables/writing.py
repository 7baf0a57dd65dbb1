"""CSV that a spreadsheet opens without running anything."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

from pyromf.core.tables.cells import is_numeric, looks_like_formula


def to_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Text that could be taken for a formula gets a leading quote, which reading removes."""
    lines = []
    for row in rows:
        cells = [_escaped(cell) for cell in row]
        # Where a spreadsheet splits at semicolons or tabs, a formula could start after one.
        risky = any(isinstance(cell, str) and set(cell) & set(";\t") for cell in cells)
        line = io.StringIO()
        csv.writer(line, quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL).writerow(
            cells
        )
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _escaped(cell: Any) -> Any:
    if isinstance(cell, str):
        return f"'{cell}" if looks_like_formula(cell) and not is_numeric(cell) else cell
    return None if isinstance(cell, float) and math.isnan(cell) else cell
