"""How much pyromf takes in. Each limit is far above real use; past it, refusal is quick."""

import os
import stat
from pathlib import Path

from pyromf.errors import InputError

MB = 2**20
TABLE_BYTES = 64 * MB
"""Of a table or a solver's output, and of a workbook once unpacked."""
TEXT_BYTES = 1 * MB
"""Of a study file."""
LINE = 1 * MB
HEADER_ROWS = 200
"""Rows that are searched for a header, blank ones aside."""
ROWS = 500_000
COLUMNS = 2_000
CELLS = 5_000_000
INPUTS = 1_000
"""As a model sees them: a choice counts once for each of its values."""
FITTED_RUNS = 100_000
NESTING = 32
FORMULA_LENGTH = 2_000
WORKERS = 1_024


def within(count: int, limit: int, what: str, mend: str) -> None:
    if count > limit:
        raise InputError(f"{what}: more than the limit of {limit:,}. {mend}")


def read_bytes(path: str | os.PathLike[str], limit: int) -> bytes:
    """A file's content. No more than `limit` bytes are ever read, even from an endless pipe."""
    try:
        status = Path(path).stat()
        size, content = status.st_size, b""
        if size <= limit:
            with open(path, "rb") as file:
                content = file.read(size if stat.S_ISREG(status.st_mode) else limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if max(size, len(content)) > limit:
        raise InputError(
            f"{path} is larger than the limit of {limit // MB} MB. Keep only what is needed in it."
        )
    return content
