"""The progress of `Study.run`: the cost, the best so far, and the trials in flight."""

import sys
import time
from collections import Counter
from contextlib import suppress

from tqdm.auto import tqdm

from pyromf.core.terminal import can_redraw
from pyromf.study.engine import Engine
from pyromf.study.trial import total

_LINE = "cost {n:g} of {total:g} [{elapsed}{postfix}]"
# Seconds between the lines of a log: a share of the time so far, so that a long search's is short.
_GAP_SHARE, _LEAST_GAP, _MOST_GAP = 0.25, 10.0, 600.0


class Progress:
    """A bar, or in a log a line now and then. It does nothing unless it is `shown`."""

    def __init__(self, engine: Engine, budget: float, shown: bool) -> None:
        self._engine, self._budget, self._shown = engine, budget, shown
        redraws = shown and can_redraw()
        self._bar = tqdm(total=budget, bar_format="{bar} " + _LINE) if redraws else None
        self._spent, self._text = 0.0, ""
        self._standing: list[str] = []
        self._logged = self._spent, self._text
        self._reasons: set[str] = set()  # why jobs have waited: a new one is logged at once
        self._began = self._due = time.monotonic()
        if shown and engine.storage.trials():
            self.finished(0)

    def finished(self, in_flight: int) -> None:
        """Show the study as it stands after a result."""
        if not self._shown:
            return
        trials = self._engine.storage.trials()
        self._spent = min(self._budget, total(t.cost for t in trials if t.state != "pending"))
        failures = sum(trial.state == "failed" for trial in trials)
        self._standing = [self._engine.standing(), *[f"{failures} failed"] * bool(failures)]
        self.flying(in_flight, Counter())

    def flying(self, in_flight: int, waiting: Counter[str]) -> None:
        """Show the trials under way. Of them, `waiting` counts those in a queue by their reason."""
        parts, queued = list(self._standing), waiting.total()
        if in_flight > queued:
            parts.append(f"{in_flight - queued} running")
        if queued:
            reasons = ", ".join(filter(None, waiting))
            parts.append(f"{queued} queued" + f" ({reasons})" * bool(reasons))
        self._text = ", ".join(parts)
        if self._bar is not None:
            self._bar.n = self._spent
            self._bar.set_postfix_str(self._text)
        elif time.monotonic() >= self._due or not self._reasons.issuperset(waiting):
            self._reasons.update(waiting)
            self._log()

    def _log(self) -> None:
        """Print a line, if there is news."""
        if not self._shown or sys.stderr is None or self._logged == (self._spent, self._text):
            return
        now, self._logged = time.monotonic(), (self._spent, self._text)
        self._due = now + min(max(_GAP_SHARE * (now - self._began), _LEAST_GAP), _MOST_GAP)
        elapsed, postfix = tqdm.format_interval(now - self._began), f", {self._text}"
        line = _LINE.format(n=self._spent, total=self._budget, elapsed=elapsed, postfix=postfix)
        with suppress(OSError, ValueError):  # a log that is full or closed must not end a search
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._bar is None:
            self._log()
        else:
            self._bar.close()
