"""From a history to the posterior that a search decides on: refits, pending and failed runs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.gp.observation import Observation
from pyromf.inference.settings import HMC, NUTS, SVI, Settings, settings_for
from pyromf.models.ar1 import AR1
from pyromf.models.base import Model
from pyromf.models.gp import GP
from pyromf.posterior.fitted import Fitted, fit
from pyromf.posterior.posterior import Posterior
from pyromf.search.history import History
from pyromf.search.training import as_run, training_data

_DRAWS = 32  # enough to rank points, and a criterion's cost grows with them
_SETTLED_DRAWS, _FEWEST_DRAWS = 12, 4  # once runs have narrowed the posterior, or made draws slow
_RUNS_TO_SETTLE = 3  # target runs for each hyperparameter, past which fewer draws serve
_MANY = 160  # runs past which exact algebra is expensive, and one more hardly moves the parameters
_REFIT_GROWTH = 1.07  # so past `_MANY`, draws are kept until the runs have grown by this factor
_COLD_GROWTH = 1.15  # a warm start can be stuck in an old mode, so after this growth it is dropped
_NUTS_DRAWS, _NUTS_WARMUP = 12, 40  # of its one chain, each of whose draws is slow; when cold


class Surrogate(Protocol):
    """Turns a history into a posterior. It may keep its last fit, to reuse it or start from it."""

    @property
    def noisy(self) -> bool:
        """Whether runs are taken as noisy, so that a point may be worth running again."""
        ...

    def condition(
        self, history: History, seed: int, centre: np.ndarray | None = None
    ) -> tuple[Fitted, Tensor]:
        """The posterior to search on, and the runs to improve on.

        Args:
            history: The target has given each of its outputs.
            seed: Of any fit that is made.
            centre: (columns,): if given, the posterior need only hold near this point.

        Returns:
            A posterior with the history's columns, fidelities and outputs, which takes account
            of pending and failed runs; and (runs, objectives), the objectives of the feasible
            target runs, pending ones included, in the goal's standard form. Both are in the
            posterior's latent units.
        """
        ...


class ModelSurrogate:
    """The `Surrogate` that fits one model to all the runs. A trust region gets the same fit.

    Args:
        model: Any model.
        cold_growth: A fit starts afresh when any fidelity's runs have grown by this factor.
        method: An inference method's name or settings. By default, a quick SVI.
        observe: Chooses the transforms, for a model that has none of its own.
    """

    def __init__(
        self,
        model: Model,
        cold_growth: float = _COLD_GROWTH,
        method: Any = None,
        observe: Callable[[History], Observation] | None = None,
    ) -> None:
        self.settings = settings_for("svi" if method is None else method)
        self.model, self._cold_growth, self._observe = model, cold_growth, observe
        self._last: Fitted | None = None
        self._runs = b""
        self._cold_sizes: Sequence[int] = ()
        self._fitted_sizes: Sequence[int] = ()

    @property
    def noisy(self) -> bool:
        return self.model.capabilities.noisy_search

    def condition(
        self, history: History, seed: int, centre: np.ndarray | None = None
    ) -> tuple[Fitted, Tensor]:
        """Runs are re-interpolated (Forrester, Sobester and Keane, 2006), unless they are noisy."""
        fitted = self.fit(history, seed)
        data = fitted.data if self.noisy else fitted.reinterpolated().data
        return imputed(fitted, data, history, np.ones(len(history.x), bool))

    def fit(self, history: History, seed: int) -> Fitted:
        """The fit to the complete runs, from the last fit if that is still near."""
        done, last = history.select(history.state == "complete"), self._last
        runs = b"".join(each.tobytes() for each in (done.x, done.y, done.level))
        if last is not None and runs == self._runs:
            return last
        data, reusable = training_data(history, self.model), self.model.capabilities.reusable_draws
        if last is not None and last.data.inputs != data.inputs:
            last = None
        recent = not _grown(data.sizes, self._fitted_sizes, _REFIT_GROWTH)
        if reusable and last and not last.data.latent and len(data.y) > _MANY and recent:
            self._last = last.given(last.data.with_runs(data.xs, data.ys, data.noises))
            self._runs = runs
            return self._last
        observation = self._observe(history) if self._observe else None
        start = None
        if last and not _grown(data.sizes, self._cold_sizes, self._cold_growth):
            # A model that chooses its own transform may choose another, with other parameters.
            alike = observation and _warped(observation) == _warped(last.observation)
            start = last.inference.warm_start if alike or not last.observation.warps else None
        if start is None:
            self._cold_sizes = data.sizes
        settings = _sized(self.settings, _draws(data) if reusable else _DRAWS, start is None)
        latent = observation.latent(data) if observation else data
        fitted = fit(self.model, latent, settings, seed, start)
        self._last = (
            replace(fitted, observation=observation, source=data) if observation else fitted
        )
        self._runs, self._fitted_sizes = runs, data.sizes
        return self._last


@torch.no_grad()
def imputed(
    fitted: Fitted, data: Data, history: History, known: np.ndarray
) -> tuple[Fitted, Tensor]:
    """What `Surrogate.condition` returns, from a fit to the complete runs.

    A pending or failed run is added to `data` as if it had given the fit's mean. That leaves the
    mean as it is, and takes away the uncertainty that would draw another run to the same place.

    Args:
        known: (n,): the runs that the fit speaks for. Other complete runs keep their own values.
    """
    smooth = np.full_like(history.y, np.nan)
    for level, gives in enumerate(history.gives):
        own, target = known & (history.level == level), level == history.target
        if not (own & (history.state == "complete")).any():  # not even its failures say anything
            continue
        open_ = own & (history.state != "complete")
        if (rows := own if target else open_).any():
            x = as_run(fitted.model, torch.as_tensor(history.x[rows]), level)  # type: ignore[arg-type]
            mean = torch.cat([part.mean for _, part in fitted.chunks(x, [level])])
            smooth[rows] = mean = mean.where(torch.as_tensor(gives), torch.nan)
            if open_.any():
                data = data.extend(level, x[open_[rows]], mean[open_[rows]])
    # The incumbent has the model's value, not a lucky draw of noise; but it was seen feasible.
    goal, done = history.goal.through(fitted.limits), history.eligible
    if (done & ~known).any():
        smooth[done & ~known] = fitted.limits(history.y[done & ~known])
    expected = known & history.inside & history.rows("pending")[-1] & (goal.violation(smooth) == 0)
    feasible = expected | done & (history.goal.violation(history.y) == 0)
    front = torch.as_tensor(goal.standard(smooth[feasible])[:, : goal.objectives])
    return fitted if data is fitted.data else fitted.given(data), front


def default_model(fidelities: int) -> Model:
    """The model that a study fits, and that it searches with if it is given only a `method`."""
    return (GP if fidelities == 1 else AR1)(kernel="matern52")


def denoised(model: Model, history: History, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """(n, outputs): the model's mean and std at complete target runs. Others keep their own."""
    posterior = Posterior(fit(model, training_data(history, model), SVI(draws=_DRAWS), seed))
    mean, std, rows = history.y.copy(), np.zeros_like(history.y), history.rows("complete")[-1]
    prediction, shape = posterior.predict(history.x[rows]), mean[rows].shape
    mean[rows], std[rows] = prediction.mean.reshape(shape), prediction.std.reshape(shape)
    return mean, std


def _warped(observation: Observation) -> list[bool]:
    return [each is not None for each in observation.transforms]


def _sized(settings: Settings, draws: int, cold: bool) -> Settings:
    """The settings, with the small sizes that suit a search where the user gave none."""
    sizes: dict[str, int] = {"draws": draws} if isinstance(settings, SVI) else {}
    if isinstance(settings, HMC):  # its chains share each call, and their number must not change
        sizes = {"chains": _DRAWS // 2, "draws": 2}
    elif isinstance(settings, NUTS):
        sizes = {"chains": 1, "draws": _NUTS_DRAWS} | ({"warmup": _NUTS_WARMUP} if cold else {})
    return replace(settings, **{k: v for k, v in sizes.items() if getattr(settings, k) is None})


def _draws(data: Data) -> int:
    """Fewer draws stand for the posterior as target runs settle it, or as runs make each slow."""
    settled = _DRAWS * _RUNS_TO_SETTLE * (len(data.inputs) + 2) / data.sizes[-1]
    affordable = _DRAWS * (_MANY / len(data.y)) ** 3
    return round(min(_DRAWS, max(_SETTLED_DRAWS, settled), max(_FEWEST_DRAWS, affordable)))


def _grown(sizes: Sequence[int], before: Sequence[int], factor: float) -> bool:
    return any(new >= factor * old for new, old in zip(sizes, before, strict=False))
