"""Why a trial was chosen, and what was predicted for it then."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyromf.core.digits import enough
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Change, Trial

_CHOSEN = "chosen"  # its name in a trial's details
_SPARED = 2  # digits: an interval needs fewer than a design does
_STATES = {"pending": "It is pending", "failed": "It failed", "discarded": "It was discarded"}
_UNKNOWN = (
    "No reason is stored: it is a past run or a starting design, or was chosen by a strategy or a "
    "release that gives none."
)


class Forecast(NamedTuple):
    """What the search expected of one output of a run: its median, and its 95% interval."""

    median: float
    low: float
    high: float


@dataclass(frozen=True)
class Explanation:
    """Why a trial was run. As text, it is a few sentences.

    Attributes:
        trial: The trial as it now stands, with the outputs that came.
        reason: Why its point and its fidelity were chosen.
        predicted: For each output, the `.median` that the search expected when it chose the trial,
            and the `.low` and `.high` of its 95% interval. It is empty if no model was asked.
    """

    trial: Trial
    reason: str
    predicted: dict[str, Forecast]

    def __str__(self) -> str:
        trial = self.trial
        lines = [f"Trial {trial.id}, at fidelity {trial.fidelity}. {self.reason}"]
        for name in self.predicted | (given := trial.outputs | trial.extras):
            came, each = given.get(name), self.predicted.get(name)
            if each is None:
                lines.append(f"{name} came to {came:.10g}.")
                continue
            form = f"{{:.{enough(each.low, each.high) - _SPARED}g}}".format
            lines.append(
                f"{name} was predicted as {form(each.median)}, with 95% from {form(each.low)} to "
                f"{form(each.high)}."
            )
            if came is not None:
                where = "below" if came < each.low else "above" if came > each.high else "within"
                lines[-1] += f" It came to {form(came)}, {where} that interval."
        if trial.state != "complete":
            lines.append(_STATES[trial.state] + (f": {trial.reason}" if trial.reason else "."))
        return "\n".join(lines)

    __repr__ = __str__


def explained(trial: Trial, changes: Sequence[Change]) -> Explanation:
    """From what was stored when the trial was asked for."""
    chosen = trial.details.get(_CHOSEN, {})
    reason = chosen.get("reason", _UNKNOWN)
    for change in changes:
        if change.kind == "retry" and change.new["id"] == trial.id:
            reason = f"It is a retry of trial {change.trial}."
    if chosen and any(change.trial == trial.id and "x" in change.new for change in changes):
        reason += " That was for the inputs that were asked, and it was run at others."
    predicted = {name: Forecast(*row) for name, row in chosen.get("predicted", {}).items()}
    return Explanation(trial, reason, predicted)


def recorded(trial: Trial, problem: Problem, reason: str, predicted: np.ndarray | None) -> Trial:
    """A new trial, with what its `Proposal` said of it."""
    rows = [] if predicted is None else np.asarray(predicted, float).tolist()
    given, bounds = problem.gives(trial.fidelity), problem.knowledge.get("output_bounds", {})
    figures = {
        name: np.clip(row, *bounds[name]).tolist() if bounds.get(name) else row
        for name, row in zip(problem.outputs, rows, strict=False)
        if name in given and all(map(math.isfinite, row))
    }
    kept = {key: each for key, each in {"reason": reason, "predicted": figures}.items() if each}
    return replace(trial, details=trial.details | {_CHOSEN: kept}) if kept else trial
