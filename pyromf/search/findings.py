"""What a search has found out, beside its best run."""

from dataclasses import dataclass, replace

import numpy as np

from pyromf.search import criteria, hypervolume, noise, region, stopping
from pyromf.search.history import History
from pyromf.search.penalties import without_penalties
from pyromf.search.quick.surrogate import QuickSurrogate
from pyromf.search.step import search_from


@dataclass(frozen=True)
class Findings:
    """What the default surrogate makes of a study's runs.

    Attributes:
        gain: The improvement, in the objective's units, that has a 5% chance of being exceeded.
            It is None while no run is feasible, or there are too few runs to say.
        dropped: For each source that is of no use to the search, a sentence that says why.
    """

    gain: float | None
    dropped: dict[str, str]


def findings(history: History, seed: int) -> Findings:
    """From fresh fits, so that the answer depends on the runs alone."""
    history = without_penalties(history.select(history.state != "pending"))
    if history.unlearned or not history.goal.objectives:
        return Findings(None, {})
    surrogate, rng = QuickSurrogate(), np.random.default_rng(seed)
    criterion = criteria.log_ei if history.goal.objectives == 1 else hypervolume.log_ehvi
    search = search_from(surrogate, criterion, history, [history.target], rng)
    estimates = noise.estimates(history)
    judged = history if estimates is None else replace(history, y=estimates.mean)
    return Findings(stopping.gain_left(search, judged), _dropped(history, surrogate))


def dropped_by(strategy: object, history: History) -> dict[str, str]:
    """The sources that a strategy has dropped. Only the default surrogate drops any."""
    quick = isinstance(getattr(strategy, "surrogate", None), QuickSurrogate)
    return _dropped(without_penalties(history), QuickSurrogate()) if quick else {}


def _dropped(history: History, surrogate: QuickSurrogate) -> dict[str, str]:
    """The sources that no output's model keeps, over the whole domain or near the best run."""
    if history.unlearned or not history.target:
        return {}
    places: dict[str, np.ndarray | None] = {"does not help to predict the target": None}
    if len(best := region.ranked(history)):
        places["does not help to predict the target near the best run"] = history.x[best[0]]
    reasons: dict[str, str] = {}
    for reason, centre in places.items():
        kept = {level for form in surrogate.forms(history, centre) for level in form.levels}
        for level, name in enumerate(history.fidelities):
            if level not in kept and (history.level == level).any():
                worked = history.rows("complete")[level].any()
                why = reason if worked else "has given no result"
                reasons.setdefault(name, f"The source {name!r} was dropped: it {why}.")
    return reasons
