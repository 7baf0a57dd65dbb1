"""What a search has found out, beside its best run."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pyromf.core.resolution import Resolution
from pyromf.models.base import Model
from pyromf.search.acquisition import hypervolume, improvement
from pyromf.search.checks import Check
from pyromf.search.fidelity.continuous import Ladder
from pyromf.search.history import History
from pyromf.search.strategies import stopping
from pyromf.search.strategies.mesh_sizes import over_sizes
from pyromf.search.strategies.step import search_from
from pyromf.search.surrogate import noise
from pyromf.search.surrogate.penalties import without_penalties
from pyromf.search.surrogate.surrogate import Surrogate
from pyromf.search.usefulness import usefulness


@dataclass(frozen=True)
class Findings:
    """What a study's model makes of its runs.

    Attributes:
        gain: The improvement, in the objective's units, that has a 5% chance of being exceeded.
            It is None while no run is feasible, or there are too few runs to say.
        dropped: For each source that is of no use to the search, a sentence that says why.
        gain_interval: The ends of a 90% interval for the improvement that is left, of which `gain`
            is the upper.
        error_near_best: For each output, the root mean square error of the model's predictions
            within 5% of each input's range of the best design, or of the front.
        error_over_box: The same over all designs. Either is None where the runs cannot tell.
        bands_hold: For each output, whether the model's intervals over the box are wide enough; or
            None where the runs cannot tell.
        helped: For each source, how many times likelier it makes a target run that is predicted
            from the others. That is about the factor by which it cuts the error; 1 is no help. It
            is empty while there are too few runs to say.
    """

    gain: float | None
    dropped: dict[str, str]
    gain_interval: tuple[float, float] | None = None
    error_near_best: dict[str, float | None] = field(default_factory=dict)
    error_over_box: dict[str, float | None] = field(default_factory=dict)
    bands_hold: dict[str, bool | None] = field(default_factory=dict)
    helped: dict[str, float] = field(default_factory=dict)


def findings(
    history: History,
    model: Model,
    seed: int,
    checks: Mapping[str, Check],
    resolution: Resolution | None,
) -> Findings:
    """From fresh fits, so that the answer depends on the runs alone."""
    each = {name: checks.get(name, Check(np.nan)) for name in history.outputs}
    return replace(
        _of_search(history, model, seed, resolution),
        error_near_best={name: check.near_best for name, check in each.items()},
        error_over_box={name: check.over_box for name, check in each.items()},
        bands_hold={name: check.bands_hold for name, check in each.items()},
    )


def _of_search(
    history: History, model: Model, seed: int, resolution: Resolution | None
) -> Findings:
    history = without_penalties(history.select(history.state != "pending"))
    if history.unlearned or not history.goal.objectives:
        return Findings(None, {})
    judged, rng = history, np.random.default_rng(seed)
    if resolution:
        strategy = over_sizes(resolution, history.goal, model, None, None, None)
        whole = strategy.view(history, Ladder(resolution, history), rng)
        search = whole.search(strategy.criterion, whole.ladder.top)
        interval = stopping.gain_interval(search, whole.designs)
        return Findings(interval and interval[1], {}, interval)
    if estimates := noise.estimates(history, Surrogate(model, warping=False).denoised):
        judged = replace(history, y=estimates.mean)
        history = replace(history, noisy=estimates.noisy)
    criterion = improvement.log_ei if history.goal.objectives == 1 else hypervolume.log_ehvi
    search = search_from(Surrogate(model), criterion, history, [history.target], rng)
    interval = None if history.goal.learns else stopping.gain_interval(search, judged)
    dropped, helped = usefulness(history, model, seed)
    return Findings(interval and interval[1], dropped, interval, helped=helped)
