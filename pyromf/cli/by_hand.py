"""`ask`, `discard` and `retry`: the commands that hand out trials, or set them aside."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pyromf.cli.console import note, print_csv, print_json, say
from pyromf.cli.project import Project
from pyromf.core.errors import InputError, unknown
from pyromf.core.space import Point, Space
from pyromf.core.tables.cells import matches
from pyromf.search.strategy import Stop
from pyromf.study.problem.pool import COLUMN
from pyromf.study.results import heading
from pyromf.study.study import Study
from pyromf.study.trial import Trial


def ask(path: Path, count: int, fixed: Sequence[str], fidelity: str | None, as_json: bool) -> None:
    """The trials have no owner, so they stay pending until they are told."""
    project = Project(path)
    held, budget = _held(project.problem.space, fixed), project.spec.search.budget
    if fidelity is not None:
        project.problem.check_runnable(fidelity)
    study = project.open()

    def asked() -> Iterator[Trial]:
        free = not held and fidelity in (None, study.problem.target)
        first = project.enqueue_start(study, budget) if free else None
        for number in range(count):
            start = first if not number else None
            trial = start or study.engine.ask(budget, None, held, fidelity=fidelity)
            if isinstance(trial, Stop):
                cause = trial.reason[:1].lower() + trial.reason[1:]
                if not number:
                    raise InputError(f"There is no trial to ask: {cause} See pyromf status.")
                note(f"warning: Only {number} of {count} trials: {cause}")
                return
            yield trial

    _print(study, asked(), as_json)


def _held(space: Space, given: Sequence[str]) -> Point:
    held: Point = {}
    for each in given:
        name, equals, text = (part.strip() for part in each.partition("="))
        if not equals:
            raise InputError(f"--fixed is {each!r}. Write it as NAME=VALUE.")
        if name not in space.variables:
            raise unknown("input", name, space.variables)
        words = space.words.get(name, ())
        if len(found := matches(text, words)) == 1:
            held[name] = words[found[0]]
            continue
        try:
            held[name] = float(text)
        except ValueError:
            held[name] = text
    return {name: space.variables[name].check(name, value) for name, value in held.items()}


def _print(study: Study, trials: Iterator[Trial], as_json: bool) -> None:
    """A row for each call of the simulator, with empty cells for what it gives."""
    problem, records = study.problem, []
    blank = [*problem.outputs, *[heading(problem, "cost")] * problem.timed, "reason"]
    for number, trial in enumerate(trials):
        calls, head = study.calls(trial), {"id": trial.id, "fidelity": trial.fidelity}
        name = {COLUMN: trial.candidate} if problem.pool else {}
        records.append(
            head | name | {"x": trial.x} | ({"calls": calls} if problem.sampling else {})
        )
        if not as_json:  # at once, so that an interruption hides no trial that is stored
            if problem.pool and (problem.pool.named or problem.pool.twins):
                head[heading(problem, COLUMN)] = trial.candidate
            rows: list[dict[str, Any]] = [
                head | ({heading(problem, "call"): k} if problem.sampling else {}) | x
                for k, x in enumerate(calls)
            ]
            header = [] if number else [[*rows[0], *blank]]
            print_csv([*header, *([*row.values(), *[None] * len(blank)] for row in rows)])
    if as_json:
        print_json(records)


def discard(path: Path, ids: Sequence[int], reason: str) -> None:
    study = _holding(path, ids)
    with study.engine.storage.together():
        for each in dict.fromkeys(ids):
            study.discard(each, reason)
    for change in study.changes[-len(set(ids)) :]:
        say(str(change))
    say(repr(study))


def retry(path: Path, ids: Sequence[int]) -> None:
    study = _holding(path, ids)
    with study.engine.storage.together():
        again = {each: study.retry(each) for each in dict.fromkeys(ids)}
    _print(study, iter(again.values()), False)
    for old, new in again.items():
        note(f"Trial {old} is pending again as trial {new.id}, for pyromf run or pyromf tell.")


def _holding(path: Path, ids: Sequence[int]) -> Study:
    study = Project(path).open(create=False, modelled=False)
    if lacking := [each for each in ids if not 0 <= each < len(study.trials)]:
        raise InputError(f"There is no trial {lacking[0]}. See the ids in pyromf status --csv.")
    return study
