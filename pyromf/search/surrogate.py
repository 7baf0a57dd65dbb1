"""From a history to the posterior that a search decides on: refits, pending and failed runs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.inference.settings import SVI, Settings, settings_for
from pyromf.models.ar1 import AR1
from pyromf.models.base import Model
from pyromf.models.gp import GP
from pyromf.posterior.fitted import Fitted, fit
from pyromf.posterior.posterior import Posterior
from pyromf.search.history import History

_DRAWS = 32  # enough to rank points, and a criterion's cost grows with them
_SETTLED_DRAWS, _FEWEST_DRAWS = 12, 4  # once runs have narrowed the posterior, or made draws slow
_RUNS_TO_SETTLE = 3  # target runs for each hyperparameter, past which fewer draws serve
_MANY = 160  # runs past which exact algebra is expensive, and one more hardly moves the parameters
_REFIT_GROWTH = 1.07  # so past `_MANY`, draws are kept until the runs have grown by this factor
_COLD_GROWTH = 1.15  # a warm start can be stuck in an old mode, so after this growth it is dropped
_UNINFORMATIVE = 1e6  # noise, relative to the outputs, that makes a placeholder run say nothing


class Surrogate(Protocol):
    """Turns a history into a posterior. It may keep its last fit, to reuse it or start from it."""

    @property
    def noisy(self) -> bool:
        """Whether runs are taken as noisy, so that a point may be worth running again."""
        ...

    def condition(self, history: History, seed: int) -> tuple[Fitted, Tensor]:
        """The posterior to search on, and the runs to improve on.

        Args:
            history: At least one of its target runs is complete.
            seed: Of any fit that is made.

        Returns:
            A posterior with the history's columns, fidelities and outputs, which takes account
            of pending and failed runs; and (runs, objectives), the objectives of the feasible
            target runs, pending ones included, in the goal's standard form. Both are in the
            posterior's latent units.
        """
        ...


class ModelSurrogate:
    """The `Surrogate` that fits one model to all the runs.

    Args:
        model: Any model.
        cold_growth: A fit starts afresh when any fidelity's runs have grown by this factor.
        method: An inference method's name or settings. By default, a quick SVI.
    """

    def __init__(self, model: Model, cold_growth: float = _COLD_GROWTH, method: Any = None) -> None:
        given = isinstance(method, Settings)
        self.settings = method if given else settings_for("svi" if method is None else method)
        self.model, self._cold_growth = model, cold_growth
        self._last: Fitted | None = None
        self._cold_sizes: Sequence[int] = ()
        self._fitted_sizes: Sequence[int] = ()

    @property
    def noisy(self) -> bool:
        return self.model.capabilities.noisy_search

    def condition(self, history: History, seed: int) -> tuple[Fitted, Tensor]:
        """Runs are re-interpolated. A pending run is imputed by its mean, and a failed one by
        something worse than that (Forrester, Sobester and Keane, 2006).
        """
        fitted, count = self._fit(history, seed), len(history.outputs)
        goal, pending = history.goal.through(fitted.limits), by_level(history, "pending")

        def moments(x: Tensor, level: int) -> Tensor:
            with torch.no_grad():
                parts = [torch.stack([m.mean, m.std]) for _, m in fitted.chunks(x, [level])]
            return torch.cat([x.new_zeros(2, 0, count), *parts], 1)

        data = fitted.data if self.noisy else fitted.reinterpolated().data
        imputed = [moments(x, level)[0] for level, x in enumerate(pending)]
        for level, failed in enumerate(by_level(history, "failed")):
            # A source that has never worked says nothing of the target, not even by failing.
            x = failed if history.rows("complete")[level].any() else failed[:0]
            mean, std = moments(x, level)
            data = data.extend(level, pending[level], imputed[level])
            data = data.extend(level, x, mean + torch.as_tensor(goal.worse) * std)
        # The incumbent has the model's value, not a lucky draw of noise; but it was seen feasible.
        smooth = torch.cat([moments(fitted.data.xs[-1], history.target)[0], imputed[-1]])
        seen = torch.cat([fitted.data.ys[-1].reshape(-1, count), imputed[-1]])
        front = goal.standard(smooth)[goal.violation(seen) == 0, : goal.objectives]
        return fitted.given(data), front

    def _fit(self, history: History, seed: int) -> Fitted:
        data, last = training_data(history), self._last
        if last is not None and last.data.sizes == data.sizes and last.runs.y.equal(data.y):
            return last
        reusable = self.model.capabilities.reusable_draws
        recent = not _grown(data.sizes, self._fitted_sizes, _REFIT_GROWTH)
        if reusable and last and not last.data.latent and len(data.y) > _MANY and recent:
            self._last = last.given(last.data.with_runs(data.xs, data.ys, data.noises))
            return self._last
        cold = _grown(data.sizes, self._cold_sizes, self._cold_growth)
        start = (
            None if last is None or cold or last.observation.warps else last.inference.warm_start
        )
        if start is None:
            self._cold_sizes = data.sizes
        settings = self.settings
        if isinstance(settings, SVI) and settings.draws is None:
            settings = replace(settings, draws=_draws(data) if reusable else _DRAWS)
        self._last, self._fitted_sizes = fit(self.model, data, settings, seed, start), data.sizes
        return self._last


def default_model(fidelities: int) -> Model:
    """The model of a search that names none."""
    return (GP if fidelities == 1 else AR1)(kernel="matern52")


def check_model(model: Any, history: History) -> None:
    """Refuse a model that cannot take this problem, before any simulator runs."""
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}. Pass a model such as pyromf.AR1().")
    low, high = torch.as_tensor(history.domain.space.bounds.T)
    x = torch.stack([low, (low + high) / 2, high])
    y = torch.arange(3.0)[:, None].expand(-1, len(history.outputs))
    model.prepare_for(_named(history, [x] * len(history.fidelities), [y] * len(history.fidelities)))


def by_level(history: History, state: str) -> list[Tensor]:
    """For each fidelity, the points (runs, columns) of its runs in this state."""
    return [torch.as_tensor(history.x[rows]) for rows in history.rows(state)]


def training_data(history: History) -> Data:
    """The complete runs. A cheap fidelity that has none gets runs too noisy to matter."""
    xs = by_level(history, "complete")
    ys = [torch.as_tensor(history.y[rows]) for rows in history.rows("complete")]
    if not len(ys[-1]):
        raise InputError(f"No run at {history.fidelities[-1]!r} is complete yet. Run one first.")
    huge = _UNINFORMATIVE * ys[-1].abs().amax(0, keepdim=True) + 1e-100
    noise = [None if len(y) else huge for y in ys]
    xs, ys = ([part if len(part) else parts[-1] for part in parts] for parts in (xs, ys))
    return _named(history, xs, ys, noise)


def denoised(model: Model, history: History, seed: int) -> np.ndarray:
    """(runs, outputs): the model's mean at each complete target run."""
    posterior = Posterior(fit(model, training_data(history), SVI(draws=_DRAWS), seed))
    return posterior.predict(posterior.data.xs[-1]).mean.reshape(-1, len(history.outputs))


def _named(history: History, xs: list[Tensor], ys: list[Tensor], noise: Any = None) -> Data:
    space, names = (
        history.domain.space,
        {"outputs": history.outputs, "fidelities": history.fidelities},
    )
    return Data(xs, ys, noise=noise, inputs=space.columns, bounds=space.bounds, **names)


def _draws(data: Data) -> int:
    """Fewer draws stand for the posterior as target runs settle it, or as runs make each slow."""
    settled = _DRAWS * _RUNS_TO_SETTLE * (len(data.inputs) + 2) / data.sizes[-1]
    affordable = _DRAWS * (_MANY / len(data.y)) ** 3
    return round(min(_DRAWS, max(_SETTLED_DRAWS, settled), max(_FEWEST_DRAWS, affordable)))


def _grown(sizes: Sequence[int], before: Sequence[int], factor: float) -> bool:
    return any(new >= factor * old for new, old in zip(sizes, before, strict=False))
