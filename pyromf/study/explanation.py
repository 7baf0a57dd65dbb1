"""Why a trial was chosen, and what was predicted for it then."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial

_CHOSEN = "chosen"  # its name in a trial's details


class Forecast(NamedTuple):
    """What the search expected of one output of a run: its median, and its 95% interval."""

    median: float
    low: float
    high: float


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
