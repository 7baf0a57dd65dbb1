"""The loop of `Study.run`."""

from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing, suppress
from functools import partial
from typing import Any

from tqdm.auto import tqdm

from pyromf.core.errors import InputError
from pyromf.runners.choose import runner_for
from pyromf.runners.command import Command, check_command
from pyromf.runners.job import Job, Outcome, Records, Simulator
from pyromf.runners.runner import Runner
from pyromf.search.strategy import Stop
from pyromf.study import costs, initial
from pyromf.study.engine import Engine
from pyromf.study.problem import Problem
from pyromf.study.trial import Trial, total

_LOOK_AGAIN = 30.0  # seconds after which an idle slot looks for new workers and orphaned trials
_MOST_TIMED_RUNS = 10_000  # a budget in seconds that buys more than this was meant in runs
_FALSE_STARTS = 5  # this many failures with no success are a slip in the command, not bad luck
_HALTED = Stop("The callback stopped the search.")


def run(
    engine: Engine,
    simulators: Any,
    budget: float,
    workers: int | None,
    executor: Any,
    timeout: float | None,
    progress: bool,
    callback: Callable[[Trial], Any] | None = None,
) -> Stop | None:
    """Keep every slot busy, and say why that ended. A result is stored before the next ask."""
    problem = engine.problem  # the one that the simulators were written for
    by_name = _by_fidelity(problem, simulators)
    _check_budget(engine, budget)
    runner = runner_for(by_name, workers, executor, timeout, Records())
    commands = {name: each for name, each in by_name.items() if isinstance(each, Command)}
    for name, command in commands.items():
        example = engine.problem.space.decode(engine.problem.space.bounds[:, 0])
        example |= engine.problem.sampling.rows[0] if engine.problem.sampling else {}
        check_command(command, example, problem.gives(name), runner.of(name).local)
    layout = "{bar} cost {n:g} of {total:g} [{elapsed}{postfix}]"
    bar = tqdm(total=budget, bar_format=layout, disable=not progress)
    running: dict[Future[Outcome], Trial] = {}
    stop: Stop | None = None  # while it stands, nothing is asked until a result comes
    halted = False  # by the callback: runs under way are still waited for
    with bar, engine.storage.holding() as owner, closing(runner):
        try:
            while True:
                for future in [each for each in running if each.done()]:
                    _record(engine, problem, told := running.pop(future), future.result())
                    if told.fidelity in commands:
                        _check_start(engine, told.fidelity)
                    _check_timed_budget(engine, budget)
                    if callback and callback(engine.storage.trials()[told.id]):
                        halted = True
                    stop = _HALTED if halted else None
                    if progress:
                        _show(bar, engine, budget)
                if not halted and len(running) < runner.slots():
                    orphan = engine.adopt(owner, problem)
                    if orphan and not engine.runnable(orphan):
                        continue
                    trial = orphan or stop or engine.ask(budget, owner, written_for=problem)
                    if isinstance(trial, Trial):
                        simulator, again = by_name[trial.fidelity], orphan is not None
                        running[_start(runner, problem, simulator, trial, again)] = trial
                        continue
                    stop = trial
                if not running:
                    return stop
                wait(running, _LOOK_AGAIN, FIRST_COMPLETED)
        finally:
            _salvage(engine, problem, running)


def _start(
    runner: Runner, problem: Problem, simulator: Simulator, trial: Trial, again: bool
) -> Future[Outcome]:
    """Start a trial's job, unless it is being run `again` and the runner still has it."""
    job = Job(trial.id, trial.fidelity, problem.arguments(trial.x))
    if problem.sampling is not None:
        from pyromf.study.sampling import run_sample

        simulator = partial(run_sample, simulator, job, problem.sampling.rows)
    found = runner.find(simulator, job) if again else None
    return found or runner.start(simulator, job)


def _record(engine: Engine, problem: Problem, trial: Trial, outcome: Outcome) -> None:
    engine.record(problem, trial, outcome.result, outcome.reason, outcome.seconds, outcome.clue)


def _salvage(engine: Engine, problem: Problem, running: Mapping[Future[Outcome], Trial]) -> None:
    """Keep results that came in as the search was stopped. A failure may be the stop's doing."""
    for future, trial in running.items():
        if future.done() and not future.exception() and future.result().reason is None:
            with suppress(InputError, OSError):
                _record(engine, problem, trial, future.result())


def _show(bar: Any, engine: Engine, budget: float) -> None:
    trials = engine.storage.trials()
    bar.n = min(budget, total(trial.cost for trial in trials if trial.state != "pending"))
    failures = sum(trial.state == "failed" for trial in trials)
    standing = engine.standing()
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


def _check_budget(engine: Engine, budget: float) -> None:
    costs.check_budget(budget)
    if engine.problem.timed:
        return
    given = [
        trial.fidelity for trial in engine.storage.trials() if engine.revised or not trial.cost
    ]
    planned = zip(engine.problem.fidelities, engine.sizes(budget), strict=True)
    sizes = [max(0, size - given.count(name)) for name, size in planned]
    if (needed := initial.cost_of(engine.problem, sizes)) > budget:
        raise InputError(
            f"The budget of {budget:g} is less than the initial design's cost of {needed:g} "
            f"({' + '.join(map(str, sizes))} runs). Raise the budget, or lower initial=."
        )


def _check_start(engine: Engine, fidelity: str) -> None:
    """Stop once if a command has only ever failed, before a slip in it spends the budget."""
    trials = [trial for trial in engine.storage.trials() if trial.fidelity == fidelity]
    ended = [trial for trial in trials if trial.cost and trial.state != "pending"]
    if len(ended) == _FALSE_STARTS and all(trial.state == "failed" for trial in ended):
        raise InputError(
            f"The first {_FALSE_STARTS} runs at {fidelity!r} all failed. Fix the command, or run "
            f"again to go on regardless. The last: {ended[-1].reason}"
        )


def _check_timed_budget(engine: Engine, budget: float) -> None:
    """Refuse a budget in seconds that was surely meant in runs, and would never be spent."""
    problem = engine.problem
    trials = engine.storage.trials() if problem.timed else []
    if any(t.cost and t.state == "complete" and t.fidelity == problem.target for t in trials):
        seconds = engine.prices(trials)[-1]
        if budget > _MOST_TIMED_RUNS * seconds:
            raise InputError(
                f"With no costs given, the budget of {budget:g} is in seconds, and a run takes "
                f"{seconds:.2g}: that is over {_MOST_TIMED_RUNS:,} runs. Give costs, or lower it."
            )
