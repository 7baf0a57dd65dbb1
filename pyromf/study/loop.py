"""The loop of `Study.run`."""

from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from pyromf.core.errors import InputError
from pyromf.core.space import is_number
from pyromf.runners.command import Command
from pyromf.runners.runner import Outcome, Simulator, runner_for
from pyromf.study import costs, initial, results
from pyromf.study.problem import Problem
from pyromf.study.trial import Trial, total

if TYPE_CHECKING:
    from pyromf.study.study import Study


_LOOK_AGAIN = 30.0  # seconds after which an idle slot looks for new workers and orphaned trials
_MOST_TIMED_RUNS = 10_000
_FALSE_STARTS = 5


def run(
    study: "Study",
    simulators: Any,
    budget: float,
    workers: int | None,
    executor: Any,
    timeout: float | None,
    progress: bool,
) -> None:
    """Keep every slot busy. A result is stored before the next trial is chosen."""
    by_name = _by_fidelity(study.problem, simulators)
    _check_budget(study, budget)
    commands = {name: each for name, each in by_name.items() if isinstance(each, Command)}
    for command in commands.values():
        example = study.problem.space.decode(study.problem.space.bounds[:, 0])
        example |= study.problem.sampling.rows[0] if study.problem.sampling else {}
        command._check(example, study.problem.outputs, local=executor is None)
    runner = runner_for(list(by_name.values()), workers, executor, timeout)
    layout = "{bar} cost {n:g} of {total:g} [{elapsed}{postfix}]"
    bar = tqdm(total=budget, bar_format=layout, disable=not progress)
    running: dict[Future[Outcome], Trial] = {}
    spent = False  # nothing more can be asked until a result comes
    with bar, study._storage.holding() as owner, closing(runner):
        try:
            while True:
                for future in [each for each in running if each.done()]:
                    _record(study, told := running.pop(future), future.result())
                    if told.fidelity in commands:
                        _check_start(study, told.fidelity)
                    _check_timed_budget(study, budget)
                    spent = False
                    if progress:
                        _show(bar, study, budget)
                if len(running) < runner.slots():
                    trial = study._storage.adopt(owner)
                    if trial := trial or (None if spent else study._ask(budget, owner)):
                        simulator = _whole_trial(study.problem, by_name[trial.fidelity], trial)
                        running[runner.submit(simulator, trial)] = trial
                        continue
                    spent = True
                if not running:
                    return
                wait(running, _LOOK_AGAIN, FIRST_COMPLETED)
        finally:
            _salvage(study, running)


def _whole_trial(problem: Problem, simulator: Simulator, trial: Trial) -> Simulator:
    """The simulator; or with uncertain parameters, one that runs their whole sample."""
    if problem.sampling is None:
        return simulator
    from pyromf.study.sampling import run_sample

    return partial(run_sample, simulator, trial, problem.sampling.rows)


def _record(study: "Study", trial: Trial, outcome: Outcome) -> None:
    """Store an outcome. A result of the wrong form would recur, so it also stops the search."""
    fields: dict[str, Any] = {"state": "failed", "reason": outcome.reason}
    fault = None
    if outcome.reason is None:
        try:
            fields = results.outcome(study.problem, study.problem.condense(outcome.result))
        except InputError as error:
            fields["reason"], fault = f"{error} The simulator returned {outcome.result!r}.", error
    # If someone has told this trial meanwhile, their result stands.
    study._storage.finish(study._finished(trial, seconds=outcome.seconds, **fields))
    if fault:
        raise fault


def _salvage(study: "Study", running: Mapping[Future[Outcome], Trial]) -> None:
    """Keep results that came in as the search was stopped. A failure may be the stop's doing."""
    for future, trial in running.items():
        if future.done() and not future.exception() and future.result().reason is None:
            with suppress(InputError, OSError):
                _record(study, trial, future.result())


def _show(bar: Any, study: "Study", budget: float) -> None:
    trials = study._storage.trials()
    bar.n = min(budget, total(trial.cost for trial in trials if trial.state != "pending"))
    failures = sum(trial.state == "failed" for trial in trials)
    standing = study._standing()
    bar.set_postfix_str(f"{standing}, {failures} failed" if failures else standing)


def _by_fidelity(problem: Problem, simulators: Any) -> Mapping[str, Simulator]:
    names = list(problem.fidelities)
    given = [simulators] if callable(simulators) else simulators
    if isinstance(given, list | tuple) and len(given) == len(names):
        given = dict(zip(names, given, strict=True))
    if not (
        isinstance(given, Mapping)
        and set(given) == set(names)
        and all(map(callable, given.values()))
    ):
        raise InputError(
            f"Give one function for each of the fidelities {names}, in a dict by name."
        )
    return given


def _check_budget(study: "Study", budget: float) -> None:
    if not (is_number(budget) and budget > 0):
        raise InputError(f"budget is {budget!r}. Give a number above 0, in the units of the costs.")
    if study.problem.timed:
        return
    given = [trial.fidelity for trial in study._storage.trials() if not trial.cost]
    planned = zip(study.problem.fidelities, study._sizes(budget), strict=True)
    sizes = [max(0, size - given.count(name)) for name, size in planned]
    if (needed := initial.cost_of(study.problem, sizes)) > budget:
        raise InputError(
            f"The budget of {budget:g} is less than the initial design's cost of {needed:g} "
            f"({' + '.join(map(str, sizes))} runs). Raise the budget, or lower initial=."
        )


def _check_start(study: "Study", fidelity: str) -> None:
    """Stop once if a command has only ever failed, before a slip in it spends the budget."""
    trials = [trial for trial in study._storage.trials() if trial.fidelity == fidelity]
    ended = [trial for trial in trials if trial.cost and trial.state != "pending"]
    if len(ended) == _FALSE_STARTS and all(trial.state == "failed" for trial in ended):
        raise InputError(
            f"The first {_FALSE_STARTS} runs at {fidelity!r} all failed. Mend the command, or run "
            f"again to go on regardless. The last: {ended[-1].reason}"
        )


def _check_timed_budget(study: "Study", budget: float) -> None:
    """Refuse a budget in seconds that was surely meant in runs, and would never be spent."""
    problem = study.problem
    trials = study._storage.trials() if problem.timed else []
    if any(t.cost and t.state == "complete" and t.fidelity == problem.target for t in trials):
        seconds = costs.expected(problem, trials)[-1]
        if budget > _MOST_TIMED_RUNS * seconds:
            raise InputError(
                f"With no costs given, the budget of {budget:g} is in seconds, and a run takes "
                f"{seconds:.2g}: that is over {_MOST_TIMED_RUNS:,} runs. Give costs, or lower it."
            )
