"""A search, step by step."""

import dataclasses
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, overload

from pyromf.core.errors import InputError, whole
from pyromf.core.space import Point
from pyromf.runners.job import Simulator
from pyromf.search.strategy import Stop, Strategy
from pyromf.study import loop, past, results
from pyromf.study.engine import Choices, Engine
from pyromf.study.owners import this_process
from pyromf.study.problem import Problem
from pyromf.study.trial import Trial, total

if TYPE_CHECKING:
    import pandas as pd

    from pyromf.models.base import Model
    from pyromf.posterior.posterior import Posterior
    from pyromf.search.decision import Rule
    from pyromf.search.predictive import Criterion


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
        model: "Model | None" = None,
        acquisition: "str | Criterion | None" = None,
        fidelity_rule: "str | Rule | None" = None,
        strategy: Strategy | None = None,
        initial: int | Sequence[int] | None = None,
        reference_point: Mapping[str, float] | Sequence[float] | None = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError("A Study's first argument is a pyromf.Problem.")
        self.problem = problem
        goal = problem.goal.with_reference(reference_point, list(problem.objectives))
        choices = Choices(model, acquisition, fidelity_rule, strategy)
        self.engine = Engine(problem, goal, choices, initial, storage, seed)
        self.seed = self.engine.seed

    @property
    def trials(self) -> list[Trial]:
        """Every trial, in the order asked."""
        stored = self.engine.storage.trials()
        return [dataclasses.replace(t, x=dict(t.x), outputs=dict(t.outputs)) for t in stored]

    @property
    def cost(self) -> float:
        """What all trials cost, failed and pending ones included."""
        return total(trial.cost for trial in self.engine.storage.trials())

    @overload
    def ask(self) -> Trial: ...
    @overload
    def ask(self, n: int) -> list[Trial]: ...
    def ask(self, n: int | None = None) -> Trial | list[Trial]:
        """The next trial to run, or a list of n. Each takes account of those still pending."""
        trials = []
        for _ in range(1 if n is None else whole("n", n)):
            if not isinstance(found := self.engine.ask(None, this_process()), Stop):
                trials.append(found)
            elif not trials:
                raise InputError(f"{found.reason} See best().")
        return trials[0] if n is None else trials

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
        return self.engine.storage.extend(past.trials(self.problem, runs, fidelity, **options))

    def _finish(self, trial: Trial | int, **outcome: Any) -> Trial:
        finished = self.engine.finished(trial, **outcome)
        if not self.engine.storage.finish(finished):
            raise InputError(
                f"Trial {finished.id} has already been told. A result cannot be changed."
            )
        return finished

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
        loop.run(self.engine, simulators, budget, workers, executor, timeout, progress)
        return self

    def best(self) -> Trial:
        """The feasible run at the target fidelity with the best objective.

        With a model for noisy simulators, runs are judged by its mean, and not by their luck.
        """
        best = results.best(self.problem, self.engine.judged())
        return self.trials[best.id]

    def pareto(self) -> list[Trial]:
        """The feasible runs at the target fidelity that no other beats in every objective."""
        front, trials = results.pareto(self.problem, self.engine.judged()), self.trials
        return [trials[trial.id] for trial in front]

    def hypervolume(self) -> "pd.Series":
        """The hypervolume of the Pareto front after each trial, indexed by the cost spent."""
        return results.hypervolume(self.problem, self.engine.goal, self.trials)

    def fit(self, **options: Any) -> "Posterior":
        """The study's model, fitted to its complete trials. Options are those of `Model.fit`."""
        return self.engine.fit(**options)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each trial: inputs, outputs, state, cost, and the cost `spent` up to it."""
        return results.table(self.problem, self.trials)

    def __repr__(self) -> str:
        return results.summary(self.problem, self.trials, self.engine.standing())
