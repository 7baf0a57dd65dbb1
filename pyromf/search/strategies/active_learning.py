"""The strategy that learns a function everywhere: each run removes most variance for its cost."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.errors import InputError
from pyromf.core.memo import memoised
from pyromf.inference.settings import SVI
from pyromf.models.ar1 import AR1
from pyromf.models.auto.model import Auto
from pyromf.models.base import Model
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.posterior import Posterior
from pyromf.search.acquisition.decision import Search
from pyromf.search.acquisition.improvement import log_pof
from pyromf.search.acquisition.variance import removed, root_mean_variance
from pyromf.search.domain.domain import Domain
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.strategies.explaining import explained
from pyromf.search.strategies.step import explore, search_from
from pyromf.search.strategy import EXHAUSTED, Proposal, Stop
from pyromf.search.surrogate import failures
from pyromf.search.surrogate.schedule import Schedule
from pyromf.search.surrogate.surrogate import Surrogate
from pyromf.search.surrogate.training import training_data


class ActiveLearning:
    """A `Strategy` and `Reporter` for a surrogate that is good over the whole domain.

    Args:
        model: Chooses the runs, and is fitted at the end. By default, `AR1` chooses them, and
            `Auto` is fitted.
        method: The inference that chooses the runs. By default, a quick SVI.
        inform: Tells those default models what the problem knows of its outputs.
    """

    def __init__(
        self,
        model: Model | None = None,
        method: Any = None,
        inform: Callable[[Model], Model] = lambda model: model,
    ) -> None:
        if not (model is None or isinstance(model, Model)):
            raise InputError(f"model is {model!r}. Pass a model such as pyromf.AR1().")
        self.model = inform(Auto(verbose=False)) if model is None else model
        schedule = Schedule(TUNING.cold_growth, TUNING.slow_growth)
        method = method or SVI(draws=TUNING.learning_draws)
        self._surrogate = Surrogate(model or inform(AR1()), method, schedule=schedule)
        self._refused = 0, 0.0  # the target runs and tolerance at which `model` last refused a stop
        self._fit: tuple[Any, Posterior] | None = None
        self._error: np.ndarray | None = None

    def propose(
        self, history: History, levels: Sequence[int], rng: np.random.Generator
    ) -> Proposal | Stop:
        if history.unlearned:
            return explore(history, levels, rng, self.model.capabilities.noisy_search)
        search = search_from(self._surrogate, log_pof, history, levels, rng)
        space = reference(history)
        first = rng.integers(max(1, len(space) // TUNING.step_points)) * TUNING.step_points
        space = space[first : first + TUNING.step_points]
        self._error = estimated_error(self._surrogate.fit(history, 0).fitted, space)
        tolerance = history.tolerance
        if tolerance and (stop := self._good_enough(history, self._error.max(), tolerance)):
            return stop
        # Where the runs are expected to fail, there is no function to learn; if nothing else is
        # left, it is still tried.
        for careful in (True, False):
            if found := _best(search, history, space, careful):
                return found
        return EXHAUSTED

    def _good_enough(self, history: History, quick: float, tolerance: float) -> Stop | None:
        """The quick estimate must be met, and then that of the model that the user will get."""
        runs, pool = int(history.rows("complete")[-1].sum()), history.domain.pool
        needed = history.width + TUNING.runs_to_judge
        if runs < min(needed, np.inf if pool is None else len(pool)):
            return None
        if quick > tolerance or self._refused == (runs, tolerance):
            return None
        if self.assess(history)[1].max() > tolerance:
            self._refused = runs, tolerance
            return None
        return Stop(f"The estimated error is within the tolerance of {tolerance:g}.")

    def assess(self, history: History) -> tuple[Posterior, np.ndarray]:
        """The fit to the complete runs, and (outputs,): its estimated root mean square error."""
        done = history.select(history.state == "complete")
        runs = history.outputs, *(each.tobytes() for each in (done.x, done.y, done.level))
        if self._fit is None or self._fit[0] != runs:
            self._fit = runs, self.fit(history, seed=0)
        self._error = estimated_error(self._fit[1].fitted, reference(history))
        return self._fit[1], self._error

    def standing(self, history: History) -> str:
        runs = f"{history.rows('complete')[-1].sum()} target runs"
        if self._error is None:
            return runs
        return f"{runs}, error about {', '.join(f'{each:.2g}' for each in self._error)}"

    def fit(self, history: History, **options: Any) -> Posterior:
        return self.model.fit(training_data(history, self.model), **options)


@memoised
def _filling(domain: Domain) -> Tensor:
    """Points that fill the domain, as does any long stretch of them."""
    rng = np.random.default_rng(0)
    if domain.pool is None:
        return torch.as_tensor(domain.space.encode(domain.spread(TUNING.space_points, rng)))
    return torch.as_tensor(domain.pool[rng.permutation(len(domain.pool))[: TUNING.space_points]])


def _chances(history: History, x: Tensor) -> Tensor:
    """(fidelities, n): that a run works. Where the target fails, no cheap run is of use."""
    chances = x.new_ones(history.target + 1, len(x))
    for each in failures.learn(history):
        chances[history.level[each.rows[0]]] = each.log_success(x).exp()
    return chances.minimum(chances[-1])


def reference(history: History) -> Tensor:
    """Points that stand for the domain, less where the target is expected to fail."""
    x = _filling(history.domain)
    if not len(x):  # a domain so thin that no point was found: its runs must stand for it
        return torch.as_tensor(history.x[history.inside])
    works = _chances(history, x)[-1] > TUNING.likely
    return x[works] if works.any() else x


@torch.no_grad()
def estimated_error(fitted: Fitted, x: Tensor) -> np.ndarray:
    """(outputs,): the root mean square error at the target over x, in the user's units.

    It is the model's own, widened if the target's runs surprise it when each is held out.
    """
    data, held = fitted.data, fitted.conditional.held_out()
    rows = data.level == len(data.xs) - 1
    variance = held.variance.mean(0) + held.mean.var(0, correction=0)
    gaps = data.y.view_as(variance) - held.mean.mean(0)
    surprise = held.weight.mean(0) * gaps.square() / variance
    widening = surprise[rows].nanmean(0).nan_to_num(1.0).clamp(min=1).sqrt()
    return (root_mean_variance(fitted, x) * widening).numpy()


@torch.no_grad()
def _best(search: Search, history: History, space: Tensor, careful: bool) -> Proposal | None:
    """The candidate and fidelity that remove most for their cost, if any is left to run."""
    visited, x = search.visited, history.domain.candidates(space[:0], search.rng)
    masks = torch.stack([visited.new(x, level) for level in search.levels])
    chances = _chances(history, x)[list(search.levels)]
    masks &= (chances > TUNING.likely) | (not careful)
    rows = masks.any(0).nonzero()[:, 0]
    if history.domain.pool is not None:  # other candidates fill the space in the order they come
        rows = rows[search.rng.permutation(len(rows))]
    if not len(rows := rows[: TUNING.step_candidates]):
        return None
    gains = removed(search.posterior.fitted, x[rows], search.levels, space, history.gives)
    costs = torch.tensor([history.costs[level] for level in search.levels])[:, None]
    worth = gains.nan_to_num(0.0) / costs * chances[:, rows]
    index, row = divmod(int(worth.masked_fill(~masks[:, rows], -1).argmax()), len(rows))
    reason = "It would remove the most variance over the whole domain, for its cost."
    return explained(search, history, x[rows[row]], search.levels[index], reason)
