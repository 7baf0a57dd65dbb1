"""The progress bar of `Study.run`: the cost, the best so far, and the trials in flight."""

from collections import Counter

from tqdm.auto import tqdm

from pyromf.study.engine import Engine
from pyromf.study.trial import total

_LAYOUT = "{bar} cost {n:g} of {total:g} [{elapsed}{postfix}]"


class Progress:
    """It does nothing unless it is `shown`."""

    def __init__(self, engine: Engine, budget: float, shown: bool) -> None:
        self._engine, self._budget, self._shown = engine, budget, shown
        self._bar = tqdm(total=budget, bar_format=_LAYOUT, disable=not shown)
        self._standing: list[str] = []
        self._text = ""
        if shown and engine.storage.trials():
            self.finished(0)

    def finished(self, in_flight: int) -> None:
        """Show the study as it stands after a result."""
        if not self._shown:
            return
        trials = self._engine.storage.trials()
        self._bar.n = min(self._budget, total(t.cost for t in trials if t.state != "pending"))
        failures = sum(trial.state == "failed" for trial in trials)
        self._standing = [self._engine.standing(), *[f"{failures} failed"] * bool(failures)]
        self._text = ""
        self.flying(in_flight, Counter())

    def flying(self, in_flight: int, waiting: Counter[str]) -> None:
        """Show the trials under way. Of them, `waiting` counts those in a queue by their reason."""
        parts, queued = list(self._standing), waiting.total()
        if in_flight > queued:
            parts.append(f"{in_flight - queued} running")
        if queued:
            reasons = ", ".join(filter(None, waiting))
            parts.append(f"{queued} queued" + f" ({reasons})" * bool(reasons))
        # A log, unlike a terminal, would keep every tick of the clock.
        live = self._shown and getattr(getattr(self._bar, "fp", None), "isatty", bool)()
        if (text := ", ".join(parts)) != self._text or live:
            self._text = text
            self._bar.set_postfix_str(text)

    def close(self) -> None:
        self._bar.close()
