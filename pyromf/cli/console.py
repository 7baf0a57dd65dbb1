"""What the command prints. Results go to standard output, and all else to standard error."""

import json
import math
import signal
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyromf.core import limits
from pyromf.core.digits import USUAL
from pyromf.core.errors import InputError


def plain(text: str) -> str:
    """One line, in which a solver's message or a name cannot steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def note(text: str) -> None:
    print(plain(text), file=sys.stderr)


def say(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(plain(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def pairs(
    values: Mapping[str, Any], units: Mapping[str, str], digits: Mapping[str, int] | None = None
) -> str:
    shown = {
        k: f"{value:.{(digits or {}).get(k, USUAL)}g}" if type(value) is float else value
        for k, value in values.items()
    }
    return ", ".join(f"{k} = {value} {units.get(k, '')}".strip() for k, value in shown.items())


def print_json(document: Any) -> None:
    """In ASCII. A number that is not finite, which JSON cannot hold, is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(each) for key, each in value.items()}
        if isinstance(value, list | tuple):
            return [finite(each) for each in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(document), indent=2, default=str), flush=True)


def print_csv(rows: Iterable[Sequence[Any]]) -> None:
    """In UTF-8, whatever the locale."""
    from pyromf.core.tables.cells import to_csv

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    print(to_csv(rows), end="", flush=True)


@contextmanager
def stopping_gently() -> Iterator[None]:
    """Take SIGTERM as Ctrl-C, so that trials are released; and say which jobs go on."""
    main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if main else None
    try:
        yield
    except BaseException as error:
        for line in "\n".join(getattr(error, "__notes__", ())).splitlines():
            note(line)
        raise
    finally:
        if main:
            signal.signal(signal.SIGTERM, before)


def check_target(out: Path, *sources: Path) -> None:
    """Refuse, before any slow work, a file that cannot be written or must not be."""
    limits.check_writable(out)
    if out.exists() and any(source.exists() and out.samefile(source) for source in sources):
        raise InputError(f"Writing {out} would destroy what it is made from. Give another --out.")
