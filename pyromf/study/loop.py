"""The loop of `Study.run`."""

from collections.abc import Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any

from tqdm.auto import tqdm

from pyromf.errors import InputError
from pyromf.space import is_number
from pyromf.study import initial, results
from pyromf.study.problem import Problem
from pyromf.study.runner import Outcome, Runner, Simulator
from pyromf.study.storage import this_process
from pyromf.study.trial import Trial, total

if TYPE_CHECKING:
    from pyromf.study.study import Study


def run(
    study: "Study", simulators: Any, budget: float, timeout: float | None, progress: bool
) -> None:
    by_name = _by_fidelity(study.problem, simulators)
    _check_budget(study, budget)
    if not (timeout is None or (is_number(timeout) and timeout > 0)):
        raise InputError(f"timeout is {timeout!r}. Give a number of seconds above 0, or None.")
    layout = "{bar} cost {n:g} of {total:g} [{elapsed}{postfix}]"
    bar = tqdm(total=budget, bar_format=layout, disable=not progress)
    with bar, closing(Runner(timeout)) as runner:
        while trial := study._storage.adopt(busy=()) or study._ask(budget, this_process()):
            _record(study, trial, runner(by_name[trial.fidelity], trial.x))
            if progress:
                _show(bar, study, budget)


def _record(study: "Study", trial: Trial, outcome: Outcome) -> None:
    """Store an outcome. A result of the wrong form would recur, so it also stops the search."""
    fields = {"state": "failed", "reason": outcome.reason}
    if outcome.reason is None:
        try:
            fields = results.outcome(study.problem, outcome.result)
        except InputError as error:
            study.fail(trial, f"{error} The simulator returned {outcome.result!r}.")
            raise
    study._finish(trial, seconds=outcome.seconds, **fields)


def _show(bar: Any, study: "Study", budget: float) -> None:
    trials = study.trials
    bar.n = min(budget, total(trial.cost for trial in trials if trial.state != "pending"))
    failures = sum(trial.state == "failed" for trial in trials)
    standing = results.standing(study.problem, trials)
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
    sizes = study._sizes(budget)
    if (needed := initial.cost_of(study.problem, sizes)) > budget:
        raise InputError(
            f"The budget of {budget:g} is less than the initial design's cost of {needed:g} "
            f"({' + '.join(map(str, sizes))} runs). Raise the budget, or lower initial=."
        )
