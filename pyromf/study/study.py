"""A search, step by step. What only reads a study is in `queries`."""

import copy
import dataclasses
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, overload

from pyromf.core.errors import InputError, whole
from pyromf.core.space import Point, is_number
from pyromf.runners.job import Simulator
from pyromf.search.strategy import EXHAUSTED, Stop, Strategy
from pyromf.study import importing, loop, transfer
from pyromf.study.engine import Engine
from pyromf.study.plan import Choices
from pyromf.study.problem import records
from pyromf.study.problem.problem import Problem
from pyromf.study.queries import Queries, copied
from pyromf.study.storage.heartbeat import this_process
from pyromf.study.trial import Change, Trial

if TYPE_CHECKING:
    from pyromf.models.base import Model
    from pyromf.search.acquisition.decision import Rule
    from pyromf.search.acquisition.predictive import Criterion


class Study(Queries):
    """The trials of one problem, and the choice of the next.

    Each result, correction or revision is on disk when its call returns, or not at all.

    Args:
        problem: What to optimise.
        storage: An SQLite file, opened again where it exists. With none, trials stay in memory.
        model: What chooses the runs, and what `fit` gives. By default `GP`, or `AR1` for several
            fidelities, with `kernels.Structured()`.
        acquisition: A criterion's name, or a function of the predictive.
        fidelity_rule: A rule's name, or a function of the search.
        strategy: Chooses the runs, in place of `acquisition` and `fidelity_rule`. See
            `pyromf.search.strategy.Strategy`.
        method: How the search infers its model: "svi", "map", "hmc" or "nuts", or settings
            such as `pyromf.HMC(draws=20)`. By default, a shallow model is taken at its mode, and
            any other by a quick SVI.
        priors: On the model's parameters, as for `Model`. They are added to any that it has.
        initial: The runs before any model is used: a number at the target fidelity, or a list
            with one for each fidelity.
        reference_point: With several objectives, the worst value of each that is still of use.
        seed: The same seed gives the same trials. A stored study keeps its first seed.

    Attributes:
        stopped: Why the last `run` ended, in a sentence.

    Raises:
        InputError: If an option does not suit the problem, or `storage` is not a study or
            holds another problem, which `revise` can change.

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
        priors: Mapping[str, Any] | None = None,
        initial: int | Sequence[int] | None = None,
        reference_point: Mapping[str, float] | Sequence[float] | None = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(problem, Problem):
            raise InputError(
                "A Study's first argument is a pyromf.Problem. To open a file with the problem "
                "that it holds, use Study.open(path)."
            )
        choices = Choices(model, acquisition, fidelity_rule, strategy, method, priors)
        self._start(Engine(problem, reference_point, choices, initial, storage, seed))

    def _start(self, engine: Engine) -> None:
        self.engine, self.seed, self._transactions = engine, engine.seed, engine.transactions
        self.stopped: str | None = None

    @classmethod
    def open(cls, path: str | PathLike[str], **options: Any) -> "Study":
        """Open a stored study with the problem that it holds. This writes nothing.

        Args:
            path: The study's file.
            options: Those of `Study`. A file does not hold the model or the criterion.

        Returns:
            The study. If an input constraint is a function, which a file cannot hold, it can be
            read, told and revised, but not asked.

        Raises:
            InputError: If there is no such file, or it is not a study that this version can read.
        """
        if not (isinstance(path, str | PathLike) and os.path.isfile(path)):
            raise InputError(f"There is no study at {path}. Start one with Study(problem, path).")
        given = inspect.signature(cls).bind(None, path, **options)
        given.apply_defaults()
        take = given.arguments
        choices = Choices(**{each.name: take[each.name] for each in dataclasses.fields(Choices)})
        study = cls.__new__(cls)
        study._start(Engine(None, take["reference_point"], choices, take["initial"], path, None))
        return study

    @overload
    def ask(
        self, *, fixed: Mapping[str, Any] | None = None, fidelity: str | None = None
    ) -> Trial: ...
    @overload
    def ask(
        self, n: int, *, fixed: Mapping[str, Any] | None = None, fidelity: str | None = None
    ) -> list[Trial]: ...
    def ask(
        self,
        n: int | None = None,
        *,
        fixed: Mapping[str, Any] | None = None,
        fidelity: str | None = None,
    ) -> Trial | list[Trial]:
        """The next trial to run, or a list of n. Each takes account of those still pending.

        Args:
            n: How many trials to ask for at once.
            fixed: Inputs to hold at these values, in these trials only.
            fidelity: The one to run in these trials. By default, the search chooses.

        Returns:
            A pending trial; or with `n`, a list, which is shorter if the points run out.

        Raises:
            InputError: If there is no trial left to ask, or the fidelity cannot be run.
            FitError: If the model cannot be fitted.
        """
        trials = []
        for _ in range(1 if n is None else whole("n", n)):
            found = self.engine.ask(None, this_process(), fixed, fidelity=fidelity)
            if not isinstance(found, Stop):
                trials.append(found)
            elif not trials:
                if fixed and found == EXHAUSTED:
                    raise InputError(
                        f"Every point with {dict(fixed)} has been tried at the target fidelity. "
                        "Hold fewer inputs, or retry() a trial to run it again."
                    )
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
        problem = self.problem
        if sampling := problem.sampling:
            self._transactions.require_code()
        lacks = not trial.x.keys() >= problem.inputs.keys()  # it was asked before a revision
        x = problem.arguments(self._transactions.stored(trial).x if lacks else trial.x)
        return [x | row for row in (sampling.rows if sampling else [{}])]

    def tell(
        self,
        trial: Trial | int | str,
        result: Any,
        *,
        cost: float | None = None,
        x: Mapping[str, Any] | None = None,
        partial: bool = False,
        noise: Mapping[str, float] | float | None = None,
        gradients: Any = None,
    ) -> Trial:
        """Record a result: a dict by output, or the values of the objectives, then constraints.

        It is on disk when this returns. NaN or an overflow records the trial as failed.

        Args:
            trial: A pending trial, its id, or as text the name of its candidate.
            result: What the simulator gave. With uncertain parameters, a list with the result of
                each of the trial's `calls`. A dict's other numbers become the trial's `extras`.
            cost: What the run really cost, if that is not its fidelity's declared cost.
            x: Any inputs that were not as asked. A number may lie outside its bounds.
            partial: Whether outputs may be missing or NaN. Those that are given are learned from,
                and `correct` can add the others later.
            noise: The standard error of any outputs, by name. The result may also hold one, as
                "std(drag)". Where a run has none, it is learned.
            gradients: Slopes by output and then by input, or in their order, in your own units. The
                result may also hold any, as "d(drag)/d(sweep)". One that cannot be used is left
                out with a warning.

        Returns:
            The finished trial.

        Raises:
            InputError: If the trial is unknown or already told, or the result lacks an output.
            OSError: If the storage cannot be written. The trial then stays pending.
        """
        stored = self._transactions.stored(trial, pending=True)
        outcome = self._transactions.outcome(stored, result, partial, noise, gradients)
        return copied(self._transactions.finish(stored.id, x, cost, **outcome))

    def fail(
        self,
        trial: Trial | int | str,
        reason: object = "",
        *,
        cost: float | None = None,
        x: Mapping[str, Any] | None = None,
    ) -> Trial:
        """Record that a trial gave no result. Its cost counts, and the search keeps away.

        Args:
            trial: A pending trial, as for `tell`.
            reason: Why it failed, such as an exception. It is stored as text.
            cost, x: As for `tell`.

        Returns:
            The failed trial.

        Raises:
            InputError: If the trial is unknown or already told.
            OSError: If the storage cannot be written. The trial then stays pending.
        """
        failed = self._transactions.finish(trial, x, cost, state="failed", reason=str(reason))
        return copied(failed)

    def add(
        self,
        runs: Any,
        fidelity: str | None = None,
        *,
        partial: bool = False,
        failed: Any = None,
        **options: Any,
    ) -> list[Trial]:
        """Add runs that were made before, all or none, and return the new trials.

        They cost nothing and count toward the initial design. A run that the study already has
        is passed over, so adding a table again changes nothing.

        Args:
            runs: A table's path, a DataFrame, or a dict for each run, with its inputs and outputs.
                In a pool, a candidate's name may stand for its inputs.
            fidelity: Of the runs that have no "fidelity" of their own.
            partial: Whether a run may lack outputs, as for `tell`.
            failed: The number or text that the solver writes for a failed run, or a list of them.
            options: For a file: `encoding`, `decimal` and `sheet`, as in `Data.read`.

        Returns:
            The trials that were new.

        Raises:
            InputError: If a run lacks an input, an output or its fidelity, or lies outside the
                problem. A file's rows of that kind are left out with a `TableWarning`.
        """
        found = importing.trials(
            self.problem, runs, fidelity, partial=partial, failed=failed, **options
        )
        return list(map(copied, self._transactions.extend(found)))

    def learn_from(
        self,
        old: Any,
        fidelity: str | None = None,
        *,
        past: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> list[Trial]:
        """Take an earlier study as a source that has no simulator. It is only read.

        Its runs cost nothing and are never the best. The search uses them as far as they predict
        the target's. Bounds, fixed values and the lists of inputs and outputs may differ. To learn
        from the same study again adds only its new runs.

        Args:
            old: A `Study`, the path of its file, or a table as for `add`. Its complete runs at its
                target fidelity are taken.
            fidelity: The source's name. By default, one that the problem declares as not runnable
                and that has no runs, or else a new one, "earlier".
            past: The value that each input had, if `old` lacks it. By default, the middle one.
            options: For a table: `failed`, `encoding`, `decimal` and `sheet`, as in `add`.

        Returns:
            The trials that were new.

        Raises:
            InputError: If `old` has no complete run, or no input or no output in common with this
                study, or if the study's model takes one fidelity. Nothing has then changed.
        """
        source = old.engine.storage if isinstance(old, Study) else old
        transfer.check_apart(source, self.engine.storage)
        earlier = transfer.read(self.problem, source, past, **options)
        return list(map(copied, self.engine.learn(earlier, fidelity)))

    def correct(
        self,
        trial: Trial | int | str,
        result: Any = None,
        *,
        cost: float | None = None,
        x: Mapping[str, Any] | None = None,
        partial: bool = False,
        noise: Mapping[str, float] | float | None = None,
        gradients: Any = None,
    ) -> Trial:
        """Change what a finished trial holds. The old values stay in `changes`.

        Args:
            trial: A trial that is not pending, or its id. Given a result, one that failed or was
                discarded is complete again.
            result: A dict of the outputs to change or to add; or a whole result, as for `tell`.
            cost, x: The true cost, and the true value of any inputs.
            partial: Whether a trial that had no outputs may be given only some.
            noise, gradients: Standard errors and slopes to change or to add, as for `tell`. NaN
                removes one.

        Returns:
            The corrected trial.

        Raises:
            InputError: If the trial is unknown or pending, or a name or a value is not valid.
        """
        return copied(self._transactions.correct(trial, result, x, cost, partial, noise, gradients))

    def discard(self, trial: Trial | int | str, reason: object = "") -> Trial:
        """Set a trial aside: no model sees it, and it cannot be the best. Its cost still counts.

        Args:
            trial: Any trial, or its id. `correct` brings it back.
            reason: Why, for the record.

        Returns:
            The discarded trial, which keeps its outputs.

        Raises:
            InputError: If the trial is unknown or already discarded.
        """
        return copied(self._transactions.discard(trial, str(reason)))

    def retry(self, trial: Trial | int | str) -> Trial:
        """Run a trial again, as a new trial with a cost of its own.

        A failure that is retried is no longer held against its point.

        Args:
            trial: A trial that is not pending, or its id.

        Returns:
            The new, pending trial. Run it and `tell` it, or leave it to the next `run`.

        Raises:
            InputError: If the trial or an earlier retry of it is pending, or it lies outside the
                problem.
        """
        return copied(self._transactions.retry(trial))

    def revise(self, problem: Problem, past: Mapping[str, Any] | None = None) -> Change | None:
        """Change the problem, and keep every run, id and cost.

        Runs outside the new problem still teach the model, and are never the best.

        Args:
            problem: The problem from now on.
            past: For each new input, the value that it had in the runs so far.

        Returns:
            The entry in `changes`, which as text says what changed; None if nothing did.

        Raises:
            InputError: If a new input has no past value, no point meets the input constraints,
                or the study's model cannot take the problem. Nothing has then changed.
        """
        return copy.deepcopy(self.engine.revise(_checked(problem), past))

    def differences(self, problem: Problem) -> list[str]:
        """What `revise` would change.

        Args:
            problem: Another problem.

        Returns:
            A few words for each difference from the stored problem.
        """
        stored = self.engine.storage.setting("problem")
        return records.differences(
            stored, records.describe(self.engine.inheriting(_checked(problem)))
        )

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
            simulators: One for each runnable fidelity, by name. Each takes a dict of the inputs,
                and returns what `tell` takes.
            budget: The most that the study may cost, earlier trials included.
            workers: How many trials run at once, each in a local process. A worker that finishes
                gets its next trial without waiting for the others.
            executor: A `concurrent.futures` executor or a Dask client, to run trials on instead.
                `workers` then defaults to its size. It may also be a
                `pyromf.runners.runner.Runner`.
            timeout: Seconds after which a run is ended.
            progress: Whether to show a progress bar; or off a terminal, a line now and then.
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
        told = None if callback is None else lambda trial: callback(self, copied(trial))
        self.engine.trials()
        self._transactions.require_code()
        self.engine.tolerance = tolerance
        try:
            stop = loop.run(
                self.engine, simulators, budget, workers, executor, timeout, progress, told
            )
        finally:
            self.engine.tolerance = None
        self.stopped = stop.reason if stop else None
        return self


def _checked(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError("Give the whole new problem, as a pyromf.Problem.")
    return problem
