"""`run`, `status` and `report`."""

import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyromf.cli.console import check_target, note, print_csv, say
from pyromf.cli.project import Project
from pyromf.core.errors import InputError

if TYPE_CHECKING:
    from pyromf.study.study import Study

_LISTED = 10  # runs of a front that fit on a screen with the rest


def run(path: Path, budget: float | None, workers: int | None) -> None:
    project = Project(path)
    search, commands = project.spec.search, project.commands()
    if (budget := search.budget if budget is None else budget) is None:
        raise InputError(f"{path} has no budget. Add one under [search], or pass --budget.")
    study, workers = project.open(), search.workers if workers is None else workers
    try:
        with _stopping_gently():
            study.run(commands, budget, workers=workers, progress=sys.stderr.isatty())
    except KeyboardInterrupt:
        note("Stopped. Every finished trial is stored; run again to go on.")
        raise
    _describe(study, budget)
    at_target = [trial for trial in study.trials if trial.fidelity == study.problem.target]
    if at_target and all(trial.state == "failed" for trial in at_target):
        raise InputError(f"Every run at {study.problem.target!r} failed. Fix its command.")


@contextmanager
def _stopping_gently() -> Iterator[None]:
    """Take a scheduler's SIGTERM as Ctrl-C, so that the trials under way are released."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def status(path: Path, as_csv: bool) -> None:
    project = Project(path)
    study = project.open(create=False)
    if as_csv:
        table = study.to_dataframe()
        print_csv([list(table.columns), *table.astype(object).to_numpy().tolist()])
    else:
        _describe(study, project.spec.search.budget)


def _describe(study: "Study", budget: float | None) -> None:
    trials = study.trials
    say(repr(study))
    if budget is not None:
        say(f"Budget: {study.cost:g} of {budget:g} spent{' (seconds)' * study.problem.timed}")
    front = study.pareto()
    label = "Best" if len(study.problem.objectives) == 1 else "Front"
    for trial in front[: 1 if label == "Best" else _LISTED]:
        say(f"{label}: trial {trial.id}, {_pairs(trial.outputs)} at {_pairs(trial.x)}")
    if label == "Front" and len(front) > _LISTED:
        say(f"Front: {len(front) - _LISTED} more, which pyromf report lists")
    if pending := [str(trial.id) for trial in trials if trial.state == "pending"]:
        say(f"Pending: trial{'s' * (len(pending) > 1)} {', '.join(pending)}")
    for trial in [trial for trial in trials if trial.state == "failed"][-3:]:
        say(f"Failed: trial {trial.id}: {trial.reason}")


def _pairs(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{k} = {f'{v:.6g}' if type(v) is float else v}" for k, v in values.items())


def report(path: Path, out: Path) -> None:
    project = Project(path)
    check_target(out, path, project.storage)
    study = project.open(create=False)
    if not study.trials:
        raise InputError(f"{path} has no trials yet. Start with pyromf run, ask or tell.")
    from pyromf.core.files import write_atomically
    from pyromf.report.page import page

    write_atomically(out, page(study, path.name).encode(errors="replace"))
    say(f"Wrote {out}")
