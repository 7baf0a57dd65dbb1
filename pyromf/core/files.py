"""Writing a file whole or not at all."""

import os
import uuid
from pathlib import Path

from pyromf.core import limits


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Whatever happens, `path` holds either what it held or all of `content`."""
    limits.check_writable(path)
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
