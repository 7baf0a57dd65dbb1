"""A search, step by step."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, overload

from pyromf.core.errors import InputError, whole
from pyromf.core.space import Point, is_number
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
        problem: What to optimise.
        storage: An SQLite file, opened again where it exists. With none, trials stay in memory.
        model: Any model. The default is `GP`, or `AR1` for several fidelities, with Matern 5/2.
        acquisition: A criterion's name, or a function of the predictive.
        fidelity_rule: A rule's name, or a function of the search.
        strategy: Chooses the runs, in place of `acquisition` and `fidelity_rule`. See
            `pyromf.search.strategy.Strategy`.
        method: How the search infers its model: "svi", "map", "hmc" or "nuts", or settings
            such as `pyromf.HMC(draws=20)`. The default is a quick SVI.
        initial: The runs before any model is used: a number at the target fidelity, or a list
            with one for each fidelity.
        reference_point: With several objectives, the worst value of each that is still of use.
        seed: The same seed gives the same trials. A stored study keeps its first seed.

    Attributes:
        stopped: Why the last `run` ended, in a sentence.

    Raises:
        InputError: If an option does not suit the problem, or `storage` holds another problem or is
            not a study.

    Example:
        >>> import pyromf as mf
        >>> study = mf.Study(mf.Problem({"x": (0.0, 1.0)}, {"y": "min"}), seed=0)
        >>> for trial in study.ask(3):
        ...     _ = study.tell(trial, {"y": (trial.x["x"] - 0.5) ** 2})
        >>> study.best().outputs["y"] < 0.03
        True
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
        method: Any = None,
        initial: int | Sequence[int] | None = None,
        reference_point: Mapping[str, float] | Sequence[float] | None = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError("A Study's first argument is a pyromf.Problem.")
        self.problem = problem
        goal = problem.goal.with_reference(reference_point, list(problem.objectives))
        choices = Choices(model, acquisition, fidelity_rule, strategy, method)
        self.engine = Engine(problem, goal, choices, initial, storage, seed)
        self.seed = self.engine.seed
        self.stopped: str | None = None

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
        """The next trial to run, or a list of n. Each takes account of those still pending.

        Args:
            n: How many trials to ask for at once.

        Returns:
            A pending trial; or with `n`, a list, which is shorter if the points run out.

        Raises:
            InputError: If there is no trial left to ask.
            FitError: If the model cannot be fitted.
        """
        trials = []
        for _ in range(1 if n is None else whole("n", n)):
            if not isinstance(found := self.engine.ask(None, this_process()), Stop):
                trials.append(found)
            elif not trials:
                raise InputError(f"{found.reason} See best().")
        return trials[0] if n is None else trials

    def calls(self, trial: Trial) -> list[Point]:
        """What to give the simulator: the trial's inputs, with each row of any uncertain sample.

        Args:
            trial: A trial of this study.

        Returns:
            A dict of inputs for each call. There is one, unless the problem has uncertain
            parameters.
        """
        sampling = self.problem.sampling
        return [trial.x | row for row in (sampling.rows if sampling else [{}])]

    def tell(self, trial: Trial | int, result: Any, *, cost: float | None = None) -> Trial:
        """Record a result: a dict by output, or the values of the objectives, then constraints.

        It is on disk when this returns. NaN or an overflow records the trial as failed.

        Args:
            trial: A pending trial, or its id.
            result: What the simulator gave. With uncertain parameters, a list with the result of
                each of the trial's `calls`.
            cost: What the run really cost, if that is not its fidelity's declared cost.

        Returns:
            The finished trial.

        Raises:
            InputError: If the trial is unknown or already told, or the result lacks an output.
            OSError: If the storage cannot be written. The trial then stays pending.
        """
        outcome = results.outcome(self.problem, self.problem.condense(result))
        return self._finish(trial, cost=cost, **outcome)

    def fail(self, trial: Trial | int, reason: object = "", *, cost: float | None = None) -> Trial:
        """Record that a trial gave no result. Its cost counts, and the search keeps away.

        Args:
            trial: A pending trial, or its id.
            reason: Why it failed, such as an exception. It is stored as text.
            cost: What the run really cost, if that is not its fidelity's declared cost.

        Returns:
            The failed trial.

        Raises:
            InputError: If the trial is unknown or already told.
            OSError: If the storage cannot be written. The trial then stays pending.
        """
        return self._finish(trial, cost=cost, state="failed", reason=str(reason))

    def add(self, runs: Any, fidelity: str | None = None, **options: Any) -> list[Trial]:
        """Add runs that were made before, all or none, and return the new trials.

        They cost nothing and count toward the initial design. A run that the study already has
        is passed over, so adding a table again changes nothing.

        Args:
            runs: A table's path, a DataFrame, or a dict for each run, with its inputs and outputs.
            fidelity: Of the runs that have no "fidelity" of their own.
            options: For a file: `encoding`, `decimal` and `sheet`, as in `Data.read`.

        Returns:
            The trials that were new.

        Raises:
            InputError: If a run lacks an input, an output or its fidelity, or lies outside the
                problem. A file's rows of that kind are left out with a `TableWarning`.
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
        tolerance: float | None = None,
        callback: "Callable[[Study, Trial], Any] | None" = None,
    ) -> "Study":
        """Ask, simulate and tell until the study's whole cost reaches `budget`.

        A trial that was interrupted is run first, and charged once. A simulator that raises,
        returns NaN or passes `timeout` seconds fails its trial, and the search goes on.

        Args:
            simulators: One for each fidelity, by name. Each takes a dict of the inputs, and
                returns what `tell` takes.
            budget: The most that the study may cost, earlier trials included.
            workers: How many trials run at once, each in a local process. A worker that finishes
                gets its next trial without waiting for the others.
            executor: A `concurrent.futures` executor or a Dask client, to run trials on instead.
                `workers` then defaults to its size. It may also be a
                `pyromf.runners.runner.Runner`.
            timeout: Seconds after which a run is ended.
            progress: Whether to show a progress bar.
            tolerance: Stop once an improvement by more than this, in the objective's units, is
                unlikely. `stopped` then says so.
            callback: Called as `callback(study, trial)` after each trial is stored. If it returns
                true, no more trials are started.

        Returns:
            This study.

        Raises:
            InputError: If the budget cannot pay for the initial design, a simulator is missing or
                cannot be sent to the workers, or a result has the wrong form.
            FitError: If the model cannot be fitted.
        """
        if not (callback is None or callable(callback)):
            raise InputError("callback must be a function of the study and the finished trial.")
        if not (tolerance is None or (is_number(tolerance) and tolerance > 0)):
            raise InputError(f"tolerance is {tolerance!r}. Give a number above 0, or None.")
        told = None if callback is None else lambda trial: callback(self, self.trials[trial.id])
        self.engine.tolerance = tolerance
        try:
            stop = loop.run(
                self.engine, simulators, budget, workers, executor, timeout, progress, told
            )
        finally:
            self.engine.tolerance = None
        self.stopped = stop.reason if stop else None
        return self

    def best(self) -> Trial:
        """The feasible run at the target fidelity with the best objective.

        With a model for noisy simulators, runs are judged by its mean, and not by their luck.

        Returns:
            That trial.

        Raises:
            InputError: If no target run is feasible, or there are several objectives.
        """
        best = results.best(self.problem, self.engine.judged())
        return self.trials[best.id]

    def pareto(self) -> list[Trial]:
        """The feasible runs at the target fidelity that no other beats in every objective.

        Returns:
            Those trials, from the best in the first objective. The list is empty if none is
            feasible.
        """
        front, trials = results.pareto(self.problem, self.engine.judged()), self.trials
        return [trials[trial.id] for trial in front]

    def hypervolume(self) -> "pd.Series":
        """The hypervolume of the Pareto front after each trial, indexed by the cost spent.

        Returns:
            A series, whose `attrs["reference_point"]` has the corner that it is measured from.

        Raises:
            InputError: If there is only one objective.
        """
        return results.hypervolume(self.problem, self.engine.goal, self.trials)

    def fit(self, **options: Any) -> "Posterior":
        """The study's model, fitted to its complete trials.

        Args:
            options: Those of `Model.fit`. The seed defaults to the study's.

        Returns:
            The posterior, whose inputs are the columns that the model sees.

        Raises:
            InputError: If no target run is complete.
            FitError: If the model cannot be fitted.
        """
        return self.engine.fit(**options)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each trial: inputs, outputs, state, cost, and the cost `spent` up to it.

        Returns:
            The table, in the order asked.
        """
        return results.table(self.problem, self.trials)

    def __repr__(self) -> str:
        return results.summary(self.problem, self.trials, self.engine.standing())
