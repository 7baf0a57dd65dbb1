"""One run of a simulator, and one change to a study."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pyromf.core.tables import companions


@dataclass(frozen=True)
class Trial:
    """A run as it stood when it was read. Each later change to it is in `Study.changes`.

    Attributes:
        id: Its number in the study, from 0.
        x: The inputs, by name.
        fidelity: The name of the fidelity to run.
        cost: What it cost or, while it is pending, what it is expected to.
        state: "pending", "complete", "failed" or "discarded".
        outputs: The outputs that it gave, by name.
        reason: Why it failed or was discarded.
        seconds: How long the simulator took, where `Study.run` ran it.
        details: Whatever else is stored with it, by name, as plain JSON values.
    """

    id: int
    x: dict[str, Any]
    fidelity: str
    cost: float
    state: Literal["pending", "complete", "failed", "discarded"] = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    seconds: float | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def candidate(self) -> str | int | None:
        """Its name in the pool, or its row if the pool has no names. None if it is of no pool."""
        return self.details.get("candidate")

    @property
    def noise(self) -> dict[str, float]:
        """The standard error of each output that came with one."""
        return self.details.get("noise", {})

    @property
    def gradients(self) -> dict[str, dict[str, float]]:
        """The slopes that came with it, by output and then by input, in the user's units."""
        return self.details.get("gradients", {})

    @property
    def extras(self) -> dict[str, float]:
        """The numbers that its solver gave beyond the problem's outputs."""
        return self.details.get("extras", {})


@dataclass(frozen=True)
class Change:
    """One entry in a study's record. As text, it is a sentence.

    Attributes:
        number: Its place in the record, from 1.
        time: When it was made, in UTC, as ISO 8601 text.
        kind: "revise" for the problem, or "reopen" where it was opened with other input
            constraints or candidates. For a trial: "correct", "discard", "retry", "move" where
            it was run at other inputs, or "late" for a result that came after it was discarded.
        trial: The id of the trial, or None for a change to the problem.
        old, new: The problem, or those fields of the trial that changed, before and after.
        reason: Why a trial was discarded, or what a revision changed.
    """

    number: int
    time: str
    kind: str
    trial: int | None
    old: dict[str, Any] = field(repr=False)
    new: dict[str, Any] = field(repr=False)
    reason: str | None = None

    @property
    def note(self) -> str:
        """What happened, in a few words."""
        old, new = _flat(self.old), _flat(self.new)
        if self.trial is None:
            return f"revised: {self.reason}"
        if self.kind == "discard":
            return f"discarded: {self.reason}" if self.reason else "discarded"
        if self.kind == "retry":
            return f"retried as trial {new['id']}"
        if self.kind == "late":
            return "finished too late, with " + ", ".join(f"{k} {v}" for k, v in new.items())
        parts = [
            f"{name} from {old[name]} to {new.get(name, 'nothing')}"
            if name in old
            else f"added {name} {new[name]}"
            for name in old | new
            if old.get(name) != new.get(name) and name != "reason"
        ]
        return f"{'moved' if self.kind == 'move' else 'corrected'}: {', '.join(parts)}"

    def __str__(self) -> str:
        return f"{'Problem' if self.trial is None else f'Trial {self.trial}'} {self.note}."


def _flat(fields: Mapping[str, Any]) -> dict[str, Any]:
    own = {key: each for key, each in fields.items() if key not in ("x", "outputs", "details")}
    named = companions.by_name(companions.stored(details := fields.get("details", {})))
    details = {key: each for key, each in details.items() if key not in companions.DETAILS}
    details |= details.pop("extras", {})
    return own | details | fields.get("x", {}) | fields.get("outputs", {}) | named


def total(costs: Iterable[float]) -> float:
    """A sum without binary rounding, so that thirty runs at 0.1 fit in a budget of 3."""
    return float(f"{math.fsum(costs):.12g}")
