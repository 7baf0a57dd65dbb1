"""The progress of a fit, which shows only once the fit has taken long."""

from typing import Any

from tqdm.auto import tqdm

from pyromf.core.terminal import can_redraw

DELAY = 10.0  # seconds
_LOG_DELAYS = 3  # between updates in a file, which keeps every redrawn line


def progress(task: str, total: int | None = None, unit: str = "step") -> Any:
    """A tqdm bar, to use in a `with` block."""
    interval = 0.5 if can_redraw() else _LOG_DELAYS * DELAY
    timing = {"delay": DELAY, "mininterval": interval, "maxinterval": max(interval, 10.0)}
    return tqdm(desc=task, total=total, unit=unit, leave=False, **timing)
