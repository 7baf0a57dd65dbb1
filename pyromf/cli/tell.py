"""`tell`: a sheet of results, stored whole or not at all. It may be told again as it fills up."""

from pathlib import Path
from typing import Any

from pyromf.cli import remembered
from pyromf.cli.console import say
from pyromf.cli.project import Project
from pyromf.cli.sheet import TOLD, Sheet
from pyromf.core import limits
from pyromf.core.errors import InputError
from pyromf.core.tables import Table, outcomes, read_table
from pyromf.study import importing
from pyromf.study.problem.problem import Problem
from pyromf.study.results import heading
from pyromf.study.trial import Trial


def add(
    path: Path,
    runs: Path,
    fidelity: str | None,
    partial: bool,
    failed: Any,
    options: dict[str, Any],
) -> None:
    project = Project(path)
    limits.check_size(runs, limits.TABLE_BYTES)
    study = project.open(modelled=False)
    known = fidelity is None or fidelity in study.problem.fidelities
    which = (fidelity, None) if known else (None, fidelity)
    failed = project.failed if failed is None else failed
    found = importing.trials(study.problem, runs, *which, partial=partial, failed=failed, **options)
    added = study.engine.transactions.extend(found)
    there = f"; {len(found) - len(added)} were there already" * (len(added) < len(found))
    say(f"Added {len(added)} past runs{_failures(added)}{there}. {study!r}")
    remembered.remember(project, study)


def _failures(trials: list[Trial]) -> str:
    count = sum(trial.state == "failed" for trial in trials)
    return f" ({count} failed)" if count else ""


def tell(
    path: Path, results: Path, replace: bool, partial: bool, failed: Any, options: dict[str, Any]
) -> None:
    project = Project(path)
    table = _read(project.problem, results, replace or partial, options)
    study = project.open(create=False, modelled=False)
    with study.engine.storage.together():
        before = len(study.changes)
        markers = project.failed if failed is None else dict.fromkeys(project.failed, failed)
        sheet = Sheet(study, table, replace, partial, markers)
        told = sheet.store()
        if not told and TOLD in table.left_out:
            raise InputError(
                f"Every result in {table.path} has already been told. Nothing changed."
            )
        if replace:  # the rows that are right as they stand need no word
            table.left_out.pop(TOLD, None)
        table.account(len(table.rows) - sheet.unused)
        changes = study.changes[before:]
    for change in changes:
        say(str(change))
    say(f"Recorded {len(told)} results{_failures(told)}. {study!r}")
    remembered.remember(project, study)


def _read(problem: Problem, path: Path, lenient: bool, options: dict[str, Any]) -> Table:
    """If `lenient`, the table need not have a column for each output."""
    everywhere = [
        k for k in problem.outputs if all(k in problem.gives(f) for f in problem.fidelities)
    ]
    names = importing.name_columns(problem)
    needed = everywhere if everywhere and not lenient else [] if names else ["id"]
    own = ["id", "fidelity", "state", heading(problem, "cost"), "reason", *names]
    own += [heading(problem, "call")] * bool(problem.sampling)
    optional = [name for name in (*problem.outputs, *problem.inputs, *own) if name not in needed]
    words = importing.words_of(problem) + [v for each in problem.space.words.values() for v in each]
    optional = list(dict.fromkeys(optional))
    table = read_table(
        path, needed, (), optional, words=words, any_of=optional, companions=True, **options
    )
    if not table.columns.keys() & {"id", *names}:
        raise InputError(
            f"{path} has no column {' or '.join(map(repr, ['id', *names]))}. Keep the ids that ask "
            "printed; or, to add runs that the study did not ask for, pass --past."
        )
    outcomes.drop_cut(table)
    return table
