"""`ask` and `tell`, for jobs and experiments that pyromf does not run itself."""

import math
from pathlib import Path
from typing import Any

from pyromf.cli.console import note, print_csv, print_json, say
from pyromf.cli.project import Project
from pyromf.core import limits
from pyromf.core.errors import InputError
from pyromf.core.space import Choice, Continuous, Log, Space
from pyromf.core.tables import Table, read_table
from pyromf.search.strategy import Stop
from pyromf.study.past import from_file
from pyromf.study.results import outcome
from pyromf.study.study import Study
from pyromf.study.trial import Trial

_ROUNDING = 0.005  # of an input's range, or a Log's value: how far a copy may be off


def ask(path: Path, count: int, as_json: bool) -> None:
    """The trials have no owner, so they stay pending until they are told."""
    project = Project(path)
    study, budget = project.open(), project.spec.search.budget
    blank = [*study.problem.outputs, *[_cost_column(project)] * study.problem.timed, "reason"]
    records = []
    for asked in range(count):
        if isinstance(trial := study.engine.ask(budget, None), Stop):
            cause = "the budget is spent, or every point has been tried"
            if not asked:
                raise InputError(f"There is no trial to ask: {cause}. See pyromf status.")
            note(f"warning: Only {asked} of {count} trials: {cause}.")
            break
        records.append({"id": trial.id, "fidelity": trial.fidelity, "x": trial.x})
        if not as_json:
            header = [] if asked else [["id", "fidelity", *trial.x, *blank]]
            print_csv(
                [*header, [trial.id, trial.fidelity, *trial.x.values(), *[None] * len(blank)]]
            )
    if as_json:
        print_json(records)


def add(path: Path, runs: Path, fidelity: str | None, options: dict[str, Any]) -> None:
    project = Project(path)
    limits.check_size(runs, limits.TABLE_BYTES)
    study = project.open(modelled=False)
    which = "fidelity" if fidelity is None or fidelity in study.problem.fidelities else "column"
    found = from_file(study.problem, runs, **{which: fidelity}, **options)
    added = len(study.engine.extend(found))
    known = f"; {len(found) - added} were there already" * (added < len(found))
    say(f"Added {added} past runs{known}. {study!r}")


def tell(path: Path, results: Path, options: dict[str, Any]) -> None:
    project = Project(path)
    space, outputs = project.space, project.spec.outputs
    choices = [each.values for each in space.variables.values() if isinstance(each, Choice)]
    words = [*project.spec.fidelities, *(value for values in choices for value in values)]
    optional = [*space.variables, "id", "fidelity", _cost_column(project), "reason"]
    table = read_table(results, outputs, (), optional, words=words, **options)
    if "id" not in table.columns:
        raise InputError(
            f"{results} has no column 'id'. Keep the ids that ask printed; or, to add runs that "
            "the study did not ask for, pass --past."
        )
    study = project.open(create=False, modelled=False)
    finished = _finished(study, table, _cost_column(project))
    table.account(len(finished))
    if not study.engine.storage.finish(*finished):
        raise InputError("Some of these trials have just been told by another process. Try again.")
    failed = sum(trial.state == "failed" for trial in finished)
    say(f"Recorded {len(finished)} results{f' ({failed} failed)' * bool(failed)}. {study!r}")


def _cost_column(project: Project) -> str:
    taken = "cost" in project.spec.outputs or "cost" in project.spec.inputs
    return "trial cost" if taken else "cost"


def _finished(study: Study, table: Table, costs: str) -> list[Trial]:
    """Each row's trial with its outcome. The same sheet may be told again as it fills up."""
    problem, trials, blank = study.problem, study.trials, [""] * len(table.rows)
    cells = _cells(table, problem.space, list(problem.fidelities))
    texts = zip(*map(table.text, problem.outputs), strict=True)
    reasons = table.text("reason") if "reason" in table.columns else blank
    finished: dict[int, Trial] = {}
    for index, (row, written, reason) in enumerate(zip(cells, texts, reasons, strict=True)):
        if not (any(written) or reason):
            table.leave_out(index, "no result yet")
            continue
        if not (row["id"] % 1 == 0 and 0 <= row["id"] < len(trials)):
            message = "No trial has this id. Keep those that ask printed, or pass --past."
            raise table.error(index, "id", message)
        trial, fields = trials[int(row["id"])], outcome(problem, row)
        if trial.id in finished:
            raise table.error(index, "id", f"Trial {trial.id} is listed twice. Remove one row.")
        if name := _differing(problem.space, trial, row):
            asked = trial.x.get(name, trial.fidelity)
            message = f"Trial {trial.id} has {asked!r} here. Fix the id, or pass --past."
            raise table.error(index, name, message)
        if fields["state"] == "failed":
            empty = [name for name, text in zip(problem.outputs, written, strict=True) if not text]
            if not reason and 0 < len(empty) == sum(math.isnan(row[k]) for k in problem.outputs):
                raise table.error(index, empty[0], "Give this output too, or a reason for failure.")
            fields["reason"] = reason or fields["reason"]
        if trial.state != "pending":
            if trial.outputs != fields.get("outputs", {}):
                message = f"Trial {trial.id} has already been told. A result cannot be changed."
                raise table.error(index, None, message)
            table.leave_out(index, "already told")
            continue
        cost = row.get(costs, math.nan)
        try:
            finished[trial.id] = study.engine.finished(
                trial, cost=None if math.isnan(cost) else cost, **fields
            )
        except InputError as error:
            raise table.error(index, costs, error) from None
    if not finished and "already told" in table.left_out:
        raise InputError(f"Every result in {table.path} has already been told. Nothing changed.")
    return list(finished.values())


def _cells(table: Table, space: Space, fidelities: list[str]) -> list[dict[str, Any]]:
    """Each row's numbers and choices, by column."""
    choices = {k: each.values for k, each in space.variables.items() if isinstance(each, Choice)}
    choices["fidelity"] = tuple(fidelities)
    numeric = [name for name in table.columns if name not in choices and name != "reason"]
    columns = dict(zip(numeric, table.numbers(numeric).T.tolist(), strict=True))
    columns |= {k: table.choices(k, values) for k, values in choices.items() if k in table.columns}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _differing(space: Space, trial: Trial, row: dict[str, Any]) -> str | None:
    """A column that shows the row to be about some other run than this trial."""
    for name, asked in (trial.x | {"fidelity": trial.fidelity}).items():
        variable, given = space.variables.get(name), row.get(name)
        if variable is None or isinstance(variable, Choice):
            if given not in (None, asked):
                return name
        elif not (given is None or math.isnan(given) or _is_rounded(variable, asked, given)):
            return name
    return None


def _is_rounded(variable: Continuous, asked: Any, given: float) -> bool:
    size = asked if isinstance(variable, Log) else variable.high - variable.low
    return math.isclose(given, asked, rel_tol=1e-6, abs_tol=_ROUNDING * size)
