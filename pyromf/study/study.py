"""A search, step by step."""

import dataclasses
import math
import secrets
from collections.abc import Mapping, Sequence
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from pyromf.core.errors import InputError, whole
from pyromf.core.space import Point
from pyromf.models.ar1 import AR1
from pyromf.models.base import Model
from pyromf.models.gp import GP
from pyromf.posterior.posterior import Posterior
from pyromf.runners.runner import Simulator
from pyromf.search.decision import Rule
from pyromf.search.names import criterion_for, rule_for
from pyromf.search.predictive import Criterion
from pyromf.study import costs, loop, past, results
from pyromf.study import initial as start
from pyromf.study.owners import this_process
from pyromf.study.planner import Planner, check_model
from pyromf.study.problem import Problem
from pyromf.study.storage import Storage
from pyromf.study.trial import Trial, total

if TYPE_CHECKING:
    import pandas as pd


class Study:
    """The trials of one problem, and the choice of the next.

    Args:
        storage: An SQLite file, opened again where it exists. With none, trials stay in memory.
        model: Any model. The default is `GP`, or `AR1` for several fidelities, with Matern 5/2.
        acquisition: A criterion's name, or a function of the predictive.
        fidelity_rule: A rule's name, or a function of the search.
        initial: The runs before any model is used: a number at the target fidelity, or a list
            with one for each fidelity.
        reference_point: With several objectives, the worst value of each that is still of use.
    """

    def __init__(
        self,
        problem: Problem,
        storage: str | PathLike[str] | None = None,
        *,
        model: Model | None = None,
        acquisition: str | Criterion | None = None,
        fidelity_rule: str | Rule | None = None,
        initial: int | Sequence[int] | None = None,
        reference_point: Mapping[str, float] | Sequence[float] | None = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError("A Study's first argument is a pyromf.Problem.")
        self.problem = problem
        self._goal = problem.goal.with_reference(reference_point, list(problem.objectives))
        self._planner = self._plan(model, acquisition, fidelity_rule)
        self._initial = start.given_sizes(problem, initial)
        seed = secrets.randbits(32) if seed is None else whole("seed", seed, 0)
        self._storage = Storage(storage)
        ours = problem.describe()
        stored = self._storage.setting("problem", ours)
        for part in stored | ours:
            if stored.get(part) != ours.get(part):
                raise InputError(
                    f"{storage} holds another problem, whose {part} are {stored.get(part)}. Open "
                    "it with that problem, or use a new file."
                )
        self.seed: int = self._storage.setting("seed", seed)
        self._design: list[list[Point]] | None = None

    def _plan(self, model: Model | None, acquisition: Any, fidelity_rule: Any) -> Planner:
        if model is None:
            model = (GP if len(self.problem.fidelities) == 1 else AR1)(kernel="matern52")
        check_model(model)
        criterion = criterion_for(acquisition, self._goal, model)
        rule = rule_for(fidelity_rule, self._goal, model, criterion)
        return Planner(self.problem, self._goal, model, criterion, rule)

    @property
    def trials(self) -> list[Trial]:
        """Every trial, in the order asked."""
        stored = self._storage.trials()
        return [dataclasses.replace(t, x=dict(t.x), outputs=dict(t.outputs)) for t in stored]

    @property
    def cost(self) -> float:
        """What all trials cost, failed and pending ones included."""
        return total(trial.cost for trial in self._storage.trials())

    @overload
    def ask(self) -> Trial: ...
    @overload
    def ask(self, n: int) -> list[Trial]: ...
    def ask(self, n: int | None = None) -> Trial | list[Trial]:
        """The next trial to run, or a list of n. Each takes account of those still pending."""
        trials = []
        for _ in range(1 if n is None else whole("n", n)):
            if (trial := self._ask(None, this_process())) is not None:
                trials.append(trial)
        if not trials:
            raise InputError("Every point has been tried at the target fidelity. See best().")
        return trials[0] if n is None else trials

    def _ask(self, budget: float | None, owner: str | None) -> Trial | None:
        """Store and return the next trial; None once nothing useful fits in the budget."""
        problem, limit = self.problem, math.inf if budget is None else budget
        while True:
            trials = self._storage.trials()
            price = costs.expected(problem, trials)
            spent = costs.committed(problem, trials, price)
            # A cheap run is worth making only if a target run can still follow it.
            cheap = [i for i, c in enumerate(price[:-1]) if total([*spent, c, price[-1]]) <= limit]
            choice = self._from_design(trials, budget)
            if choice is None or total([*spent, price[choice[1]]]) > limit:
                if total([*spent, price[-1]]) > limit:
                    return None
                rng = np.random.default_rng([self.seed, len(trials)])
                choice = self._planner.next(trials, [*cheap, len(price) - 1], rng)
            if choice is None:
                return None
            x, level = choice
            trial = Trial(len(trials), x, list(problem.fidelities)[level], price[level])
            if self._storage.add(trial, owner):  # else another process was quicker: choose again
                return trial

    def _sizes(self, budget: float | None) -> list[int]:
        """The initial design's runs at each fidelity. They are settled by the first trial."""
        stored = self._storage.setting("initial")
        budget = None if self.problem.timed else budget
        return stored or self._initial or start.default_sizes(self.problem, budget)

    def _from_design(self, trials: list[Trial], budget: float | None) -> tuple[Point, int] | None:
        """The next run of the initial design, cheap ones first; None once it is done."""
        if self._design is None:
            sizes = self._storage.setting("initial", self._sizes(budget))
            self._design = start.design(self.problem, sizes, self.seed)
        return start.next_run(self.problem, self._design, trials)

    def calls(self, trial: Trial) -> list[Point]:
        """What to give the simulator: the trial's inputs, with each row of any uncertain sample."""
        sampling = self.problem.sampling
        return [trial.x | row for row in (sampling.rows if sampling else [{}])]

    def tell(self, trial: Trial | int, result: Any, *, cost: float | None = None) -> Trial:
        """Record a result: a dict by output, or the values of the objectives, then constraints.

        It is on disk when this returns. NaN or an overflow records the trial as failed.
        `cost` is what the run really cost, if that is not its fidelity's declared cost. With
        uncertain parameters, give a list with the result of each of the trial's `calls`.
        """
        outcome = results.outcome(self.problem, self.problem.condense(result))
        return self._finish(trial, cost=cost, **outcome)

    def fail(self, trial: Trial | int, reason: object = "", *, cost: float | None = None) -> Trial:
        """Record that a trial gave no result. Its cost counts, and the search keeps away."""
        return self._finish(trial, cost=cost, state="failed", reason=str(reason))

    def add(self, runs: Any, fidelity: str | None = None, **options: Any) -> list[Trial]:
        """Add runs that were made before, all or none, and return the new trials.

        They cost nothing and count toward the initial design. A run that the study already has
        is passed over, so adding a table again changes nothing.

        Args:
            runs: A table's path, a DataFrame, or a dict for each run, with its inputs and outputs.
            fidelity: Of the runs that have no "fidelity" of their own.
            options: For a file: `encoding`, `decimal` and `sheet`, as in `Data.read`.
        """
        return self._storage.extend(past.trials(self.problem, runs, fidelity, **options))

    def _finish(self, trial: Trial | int, **outcome: Any) -> Trial:
        finished = self._finished(trial, **outcome)
        if not self._storage.finish(finished):
            raise InputError(
                f"Trial {finished.id} has already been told. A result cannot be changed."
            )
        return finished

    def _finished(self, trial: Trial | int, cost: float | None = None, **outcome: Any) -> Trial:
        """The stored trial with this outcome and its final cost, yet to be written."""
        number = trial.id if isinstance(trial, Trial) else trial
        known = isinstance(number, Integral) and abs(number) < 2**63
        stored = self._storage.trial(int(number)) if known else None
        if stored is None or (
            isinstance(trial, Trial) and (stored.x, stored.fidelity) != (trial.x, trial.fidelity)
        ):
            raise InputError(
                f"Trial {number!r} is unknown to this study. Pass one that its ask() returned, "
                "unchanged, or that trial's id."
            )
        finished = dataclasses.replace(stored, **outcome)
        return dataclasses.replace(finished, cost=costs.charged(self.problem, finished, cost))

    def run(
        self,
        simulators: Simulator | Mapping[str, Simulator] | Sequence[Simulator],
        budget: float,
        *,
        workers: int | None = None,
        executor: Any = None,
        timeout: float | None = None,
        progress: bool = True,
    ) -> "Study":
        """Ask, simulate and tell until the study's whole cost reaches `budget`.

        A trial that was interrupted is run first, and charged once. A simulator that raises,
        returns NaN or passes `timeout` seconds fails its trial, and the search goes on.

        Args:
            simulators: One for each fidelity, by name. Each takes a dict of the inputs, and
                returns what `tell` takes.
            workers: How many trials run at once, each in a local process. A worker that finishes
                gets its next trial without waiting for the others.
            executor: A `concurrent.futures` executor or a Dask client, to run trials on instead.
                `workers` then defaults to its size.
        """
        loop.run(self, simulators, budget, workers, executor, timeout, progress)
        return self

    def best(self) -> Trial:
        """The feasible run at the target fidelity with the best objective.

        With a model for noisy simulators, runs are judged by its mean, and not by their luck.
        """
        return self.trials[results.best(self.problem, self._judged()).id]

    def pareto(self) -> list[Trial]:
        """The feasible runs at the target fidelity that no other beats in every objective."""
        front, trials = results.pareto(self.problem, self._judged()), self.trials
        return [trials[trial.id] for trial in front]

    def _judged(self) -> list[Trial]:
        return self._planner.smoothed(self.trials, self.seed)

    def _standing(self) -> str:
        return results.standing(self.problem, self._storage.trials())

    def hypervolume(self) -> "pd.Series":
        """The hypervolume of the Pareto front after each trial, indexed by the cost spent."""
        return results.hypervolume(self.problem, self._goal, self.trials)

    def fit(self, **options: Any) -> Posterior:
        """The study's model, fitted to its complete trials. Options are those of `Model.fit`."""
        options.setdefault("seed", self.seed)
        return self._planner.model.fit(self._planner.data(self.trials), **options)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each trial: inputs, outputs, state, cost, and the cost `spent` up to it."""
        return results.table(self.problem, self.trials)

    def __repr__(self) -> str:
        return results.summary(self.problem, self.trials)
