"""What each cheap source did for a search, from fresh fits to its runs."""

import math
from typing import NamedTuple

from pyromf.models.base import Model
from pyromf.search.history import History
from pyromf.search.strategies.sources import in_false_wells, is_any_doubted
from pyromf.search.surrogate.penalties import without_penalties
from pyromf.search.surrogate.review import Reviewer
from pyromf.search.surrogate.surrogate import Surrogate


class Usefulness(NamedTuple):
    """By the sources' names, as in `Findings`."""

    dropped: dict[str, str]
    helped: dict[str, float]


def usefulness(history: History, model: Model, seed: int) -> Usefulness:
    """A source is dropped if no output's fit keeps it, over the whole domain or near the best."""
    history = without_penalties(history.select(history.state != "pending"))
    names, reasons = history.fidelities, {}
    if history.unlearned or not history.target:
        return Usefulness({}, {})
    for level in sorted(set(history.level) - {*history.sources, history.target}):
        reasons[level] = "has given no result"
    helped = {}
    if history.sources:
        told, surrogate = history.select(~in_false_wells(history)), Surrogate(model)
        review = Reviewer(surrogate).judge(told, is_any_doubted(history))
        near, moved = review.sources, review.applied(told)
        if len(moved.ranked) and near:
            near = surrogate.fit(moved, seed, moved.x[moved.ranked[0]]).sources
        for level in set(history.sources) - near:
            where = " near the best run" * (level in review.sources)
            reasons[level] = f"does not help to predict the target{where}"
        helped = {names[k]: math.exp(max(gain, 0.0)) for k, gain in sorted(review.gains.items())}
    dropped = {
        names[k]: f"The source {names[k]!r} was dropped: it {why}."
        for k, why in sorted(reasons.items())
    }
    return Usefulness(dropped, helped)
