"""Where progress is shown."""

import sys
from contextlib import suppress


def can_redraw() -> bool:
    """Whether standard error is a terminal or a notebook's cell, as opposed to a log."""
    with suppress(AttributeError, ValueError):  # there is none, or it is closed
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    return False
