"""From the trials so far to the next run: fit, condition on what is under way, and ask the rule."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.space import Point
from pyromf.inference.result import Options
from pyromf.models.base import Model
from pyromf.posterior.posterior import Posterior
from pyromf.search.decision import Goal, Rule, Search, Visited
from pyromf.search.predictive import Criterion
from pyromf.study.costs import expected
from pyromf.study.problem import Problem
from pyromf.study.trial import Trial

_OPTIONS = Options("svi", draws=32)
_MANY = 160  # runs past which exact algebra is dear, and one more run hardly moves the parameters


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}. Pass a model such as pyromf.AR1().")


class Planner:
    """Chooses runs for one problem. It keeps the last fit, to reuse it or to start from it."""

    growth = 1.15  # a fit starts afresh when any fidelity's runs have grown by this factor

    def __init__(
        self, problem: Problem, goal: Goal, model: Model, criterion: Criterion, rule: Rule
    ) -> None:
        check_model(model)
        self.problem, self.goal, self.model = problem, goal, model
        self.criterion, self.rule = criterion, rule
        self._last: Posterior | None = None
        self._cold_sizes: Sequence[int] = ()
        self._fitted_sizes: Sequence[int] = ()
        low, high = torch.as_tensor(problem.space.bounds.T)
        x = torch.stack([low, (low + high) / 2, high])
        y = torch.arange(3.0)[:, None].expand(-1, len(problem.outputs))
        copies = len(problem.fidelities)
        model._check(self._named([x] * copies, [y] * copies))  # before any simulator runs

    def _named(self, xs: list[Tensor], ys: list[Tensor], noise: Any = None) -> Data:
        problem, space = self.problem, self.problem.space
        names = {"outputs": problem.outputs, "fidelities": list(problem.fidelities)}
        return Data(xs, ys, noise=noise, inputs=space.columns, bounds=space.bounds, **names)

    def _by_level(self, trials: Sequence[Trial], *states: str) -> list[list[Trial]]:
        return [
            [trial for trial in trials if trial.fidelity == name and trial.state in states]
            for name in self.problem.fidelities
        ]

    def _points(self, trials: Sequence[Trial], *states: str) -> list[Tensor]:
        groups = self._by_level(trials, *states)
        return [torch.as_tensor(self.problem.space.encode([t.x for t in each])) for each in groups]

    def data(self, trials: Sequence[Trial]) -> Data:
        """The complete trials. A cheap fidelity that has none gets runs too noisy to matter."""
        xs = self._points(trials, "complete")
        ys = [self.problem.values(group) for group in self._by_level(trials, "complete")]
        if not len(ys[-1]):
            raise InputError(f"No run at {self.problem.target!r} is complete yet. Run one first.")
        noise = [None if len(y) else 1e6 * ys[-1].abs().amax(0, keepdim=True) + 1e-100 for y in ys]
        xs, ys = ([part if len(part) else parts[-1] for part in parts] for parts in (xs, ys))
        return self._named(xs, ys, noise)

    def _fit(self, trials: Sequence[Trial], seed: int) -> Posterior:
        data, last = self.data(trials), self._last
        if last is not None and last.data.sizes == data.sizes and last.data.y.equal(data.y):
            return last
        keeps = self.model._draws_keep
        if (
            keeps
            and last
            and len(data.y) > _MANY
            and not _grown(data.sizes, self._fitted_sizes, 1.07)
        ):
            self._last = last._given(last.data.with_runs(data.xs, data.ys, data.noises))
            return self._last
        options = replace(_OPTIONS, draws=_draws(data)) if keeps else _OPTIONS
        cold = _grown(data.sizes, self._cold_sizes, self.growth)
        state = None if last is None or cold else last._inference.state
        if state is None:
            self._cold_sizes = data.sizes
        self._last, self._fitted_sizes = self.model._fit(data, options, seed, state), data.sizes
        return self._last

    def smoothed(self, trials: list[Trial], seed: int) -> list[Trial]:
        """The trials to rank. A noisy search's target runs take the model's mean as outputs."""
        runs = self._by_level(trials, "complete")[-1]
        if not (self.model._noisy_search and runs):
            return trials
        fit = self.model._fit(self.data(trials), _OPTIONS, seed)
        means = fit.predict(fit.data.xs[-1]).mean.reshape(len(runs), -1).tolist()
        outputs = (dict(zip(self.problem.outputs, row, strict=True)) for row in means)
        judged = {run.id: replace(run, outputs=y) for run, y in zip(runs, outputs, strict=True)}
        return [judged.get(trial.id, trial) for trial in trials]

    def next(
        self, trials: Sequence[Trial], levels: Sequence[int], rng: np.random.Generator
    ) -> tuple[Point, int] | None:
        """The next point, and one of `levels` to run it at. None if no new point is left."""
        if (search := self.search(trials, levels, rng)) is None:
            # While the first target runs are under way, spare workers fill in the cheapest source.
            waiting = self._by_level(trials, "pending")[-1] and not self._overdue(trials)
            choice = self._explore(self._visited(trials), levels[0 if waiting else -1], rng)
        else:
            with torch.enable_grad():
                choice = self.rule(search)
            if choice is not None and choice[1] not in search.levels:
                raise InputError(
                    f"The rule chose fidelity {choice[1]}. Choose among search.levels."
                )
        return choice and (self.problem.point(choice[0]), choice[1])

    def search(
        self, trials: Sequence[Trial], levels: Sequence[int], rng: np.random.Generator
    ) -> Search | None:
        """What a rule decides from. None while no run at the target is complete."""
        problem, visited = self.problem, self._visited(trials)
        if not len(visited.worked[-1]):
            return None
        fit = self._fit(trials, int(rng.integers(2**31)))
        # A source that has never worked says nothing of the target, not even by failing.
        failed = [x if len(y) else y for x, y in zip(visited.failed, visited.worked, strict=True)]
        posterior, front = self._informed(fit, self._points(trials, "pending"), failed)
        costs = expected(problem, trials)
        usable = [level for level in levels if len(visited.worked[level])]
        if self._overdue(trials):
            usable = [len(costs) - 1]
        return Search(posterior, self.goal, self.criterion, costs, usable, front, visited, rng)

    def _visited(self, trials: Sequence[Trial]) -> Visited:
        pending, worked, failed = (
            self._points(trials, s) for s in ("pending", "complete", "failed")
        )
        tried = [torch.cat(each) for each in zip(pending, worked, failed, strict=True)]
        return Visited(self.problem.domain, tried, worked, failed, self.model._noisy_search)

    def _overdue(self, trials: Sequence[Trial]) -> bool:
        """Whether so many cheap runs have come in a row that the target must be next."""
        latest = trials[-(most := 10 + 5 * len(self.problem.inputs)) :]
        return sum(trial.fidelity != self.problem.target for trial in latest) == most

    def _explore(
        self, visited: Visited, level: int, rng: np.random.Generator
    ) -> tuple[Tensor, int] | None:
        """With nothing to fit, run a fidelity as far as can be from where it has been tried."""
        for each in (level, len(visited.tried) - 1):
            tried = visited.tried[each]
            x = visited.domain.candidates(tried[:0], rng)
            if len(x := x[visited.new(x, each)]):
                gaps = visited.domain.distances(x, tried if len(tried) else x[:1]).amin(1)
                return x[gaps.argmax()], each
        return None

    def _informed(
        self, fit: Posterior, pending: list[Tensor], failed: Sequence[Tensor]
    ) -> tuple[Posterior, Tensor]:
        """The posterior to search on, and the objectives of the feasible target runs.

        Runs are re-interpolated. A pending run is believed to return its mean, and a failed one
        something worse than that (Forrester, Sobester and Keane, 2006).
        """
        goal, count = self.goal, len(self.problem.outputs)

        def moments(x: Tensor, level: int) -> Tensor:
            prediction = fit.predict(x, level)
            return torch.as_tensor(np.stack([prediction.mean, prediction.std])).reshape(
                2, -1, count
            )

        data = fit.data if self.model._noisy_search else fit.reinterpolate().data
        believed = [moments(x, level)[0] for level, x in enumerate(pending)]
        for level, x in enumerate(failed):
            mean, std = moments(x, level)
            data = data.extend(level, pending[level], believed[level])
            data = data.extend(level, x, mean + self.problem.worse * std)
        # The incumbent has the model's value, not a lucky draw of noise; but it was seen feasible.
        smooth = torch.cat([moments(fit.data.xs[-1], -1)[0], believed[-1]])
        seen = torch.cat([fit.data.ys[-1].reshape(-1, count), believed[-1]])
        return fit._given(data), goal.standard(smooth)[goal.violation(seen) == 0, : goal.objectives]


def _draws(data: Data) -> int:
    """Fewer draws stand for the posterior as target runs settle it, or as runs make each dear."""
    settled = max(12, 96 * (len(data.inputs) + 2) / data.sizes[-1])
    return round(min(32, settled, max(4, 32 * (_MANY / len(data.y)) ** 3)))


def _grown(sizes: Sequence[int], before: Sequence[int], factor: float) -> bool:
    return any(new >= factor * old for new, old in zip(sizes, before, strict=False))
