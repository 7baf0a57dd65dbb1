"""How much a search has left to gain, from joint draws of the posterior (after Wilson, 2024)."""

import numpy as np
import torch

from pyromf.search.acquisition.decision import Search
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategy import Stop


def gain_left(search: Search, history: History) -> float | None:
    """The improvement, in the objectives' units, that has only a small chance of being exceeded.

    With several objectives, it is the most by which some point beats each run of the front in one
    objective or another. It is None while no run is feasible, or there are too few to say.
    """
    goal, fitted, rows = history.goal, search.posterior.fitted, history.incumbents
    few = (history.state == "complete").sum() < TUNING.runs_to_say * (history.width + 1)
    if few or not len(rows) or goal.violation(history.y[rows]).any():
        return None
    with torch.enable_grad():
        peak = search.maximise(search.score)
    x = search.screened_points
    x = torch.cat([torch.as_tensor(history.x[rows]), x[search.visited.safe(x)][:600]])
    x = x if peak is None else torch.cat([x, peak[None]])
    generator = torch.Generator().manual_seed(int(search.rng.integers(2**63)))
    draws = fitted.sample(x, history.target, TUNING.gain_draws, generator)
    y = fitted.observation.inverse(draws.mean(0) + TUNING.caution * (draws - draws.mean(0)))
    values, gains = goal.standard(y)[..., : goal.objectives], []
    for each, feasible in zip(values, goal.violation(y) == 0, strict=True):
        ahead = (each[: len(rows), None] - each[feasible]).amax(-1).amin(0)
        gains.append(max(ahead.tolist(), default=0.0))
    return max(0.0, float(np.quantile(gains, 1 - TUNING.chance)))


def within(gain: float | None, tolerance: float) -> Stop | None:
    """The end of a search whose `gain_left` is within the tolerance."""
    if gain is None or gain > tolerance:
        return None
    return Stop(
        f"The chance of improving by more than the tolerance of {tolerance:g} is under "
        f"{TUNING.chance:.0%}."
    )


def may_stop(history: History, tolerance: float) -> bool:
    """Whether there are runs enough to trust a model, and the latest have gained little."""
    goal, rows = history.goal, np.flatnonzero(history.eligible)
    least = TUNING.runs_to_stop * (history.width + 1)
    if (history.state == "complete").sum() < least or len(rows) <= 2 * TUNING.quiet_runs:
        return False
    feasible = goal.violation(history.y[rows]) == 0
    values = goal.standard(history.y[rows])[:, : goal.objectives]
    old = rows < rows[-TUNING.quiet_runs]
    if not (feasible & old).any():
        return False
    ahead = (values[feasible & old, None] - values[feasible & ~old]).max(-1).min(0)
    return bool((ahead <= tolerance).all())
