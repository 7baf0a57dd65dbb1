"""How much a search has left to gain, from joint draws of the posterior (after Wilson, 2024)."""

import numpy as np
import torch

from pyromf.search.acquisition.decision import Search
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategy import Stop


def gain_left(search: Search, history: History) -> float | None:
    """The improvement that has only a small chance of being exceeded."""
    interval = gain_interval(search, history)
    return None if interval is None else interval[1]


def gain_interval(search: Search, history: History) -> tuple[float, float] | None:
    """Bounds on how much better than the best run a feasible design is, in the objectives' units.

    The draws themselves are not widened: that would lift some far point, of hundreds, over the best
    run or inside a limit in every one. The body of their gains is widened instead.

    With several objectives, it is the most by which some point beats each run of the front in one
    objective or another. It is None while no run is feasible, or there are too few to say.
    """
    goal, fitted, rows = history.goal, search.posterior.fitted, history.incumbents
    enough = TUNING.runs_to_say * (history.width + 1)
    few = (history.state == "complete").sum() < enough or history.eligible.sum() < TUNING.least_runs
    if few or not len(rows) or goal.violation(history.y[rows]).any():
        return None
    with torch.enable_grad():
        peak = search.maximise(search.score)
    x = search.screened_points[search.visited.safe(search.screened_points)]
    with torch.no_grad():
        x = x[search.score(x).nan_to_num(-torch.inf).argsort(descending=True)] if len(x) else x
    x = torch.cat([torch.as_tensor(history.x[rows]), x[: TUNING.gain_points]])
    x = x if peak is None else torch.cat([x, peak[None]])
    generator = torch.Generator().manual_seed(int(search.rng.integers(2**63)))
    draws = fitted.sample(x, history.target, TUNING.gain_draws, generator)
    y = fitted.observation.inverse(draws)
    values, gains = goal.standard(y)[..., : goal.objectives], []
    for each, feasible in zip(values, goal.violation(y) == 0, strict=True):
        ahead = (each[: len(rows), None] - each[feasible]).amax(-1).amin(0)
        gains.append(max(ahead.tolist(), default=0.0))
    shares = [0.5, TUNING.chance, 1 - TUNING.chance, TUNING.body, 1 - TUNING.body]
    median, *ends = np.quantile(gains, shares).tolist()
    ends[2:] = [median + TUNING.caution * (end - median) for end in ends[2:]]
    if history.eligible.sum() < enough:  # the model leans on its sources, and the runs must agree
        ends.append(max(_latest_gain(history) or 0.0, median))
    return max(0.0, min(ends)), max(ends)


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
    few = (history.state == "complete").sum() < TUNING.runs_to_stop * (history.width + 1)
    if few or history.eligible.sum() <= 2 * TUNING.quiet_runs:
        return False
    return (gain := _latest_gain(history)) is not None and gain <= tolerance


def _latest_gain(history: History) -> float | None:
    """By how much the latest target runs beat the earlier; None if none of those was feasible."""
    goal, rows = history.goal, np.flatnonzero(history.eligible)
    feasible = goal.violation(history.y[rows]) == 0
    values = goal.standard(history.y[rows])[:, : goal.objectives]
    old = rows < rows[-TUNING.quiet_runs]
    if not (feasible & old).any():
        return None
    ahead = (values[feasible & old, None] - values[feasible & ~old]).max(-1).min(0)
    return float(ahead.max(initial=0.0))
