"""One run of a simulator."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Trial:
    """A run as it stood when it was read. A finished trial never changes.

    Attributes:
        id: Its number in the study, from 0.
        x: The inputs, by name.
        fidelity: The name of the fidelity to run.
        cost: What it cost or, while it is pending, what it is expected to.
        state: "pending", "complete" or "failed".
        outputs: The outputs by name, once it is complete.
        reason: Why it failed, if it did.
        seconds: How long the simulator took, where `Study.run` ran it.
    """

    id: int
    x: dict[str, Any]
    fidelity: str
    cost: float
    state: Literal["pending", "complete", "failed"] = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    seconds: float | None = None


def total(costs: Iterable[float]) -> float:
    """A sum without binary rounding, so that thirty runs at 0.1 fit in a budget of 3."""
    return float(f"{math.fsum(costs):.12g}")
