"""`run` and `report`."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyromf.cli.console import check_target, note, pairs, say
from pyromf.cli.project import Project
from pyromf.cli.status import describe
from pyromf.core.errors import InputError
from pyromf.study.study import Study
from pyromf.study.trial import Trial


def run(path: Path, budget: float | None, workers: int | None) -> None:
    project = Project(path)
    search, commands = project.spec.search, project.commands()
    if (budget := search.budget if budget is None else budget) is None:
        raise InputError(f"{path} has no budget. Add one under [search], or pass --budget.")
    study, workers = project.open(), search.workers if workers is None else workers
    units, terminal = project.units, sys.stderr.isatty()

    def log(study: Study, trial: Trial) -> None:
        """A line for each trial, where a bar would not show, as in a batch job's log."""
        outcome = (
            f"failed: {trial.reason}" if trial.state == "failed" else pairs(trial.outputs, units)
        )
        others = sum(each.state == "pending" for each in study.trials)
        note(
            f"Trial {trial.id} at {trial.fidelity}: {outcome} [cost {study.cost:g} of {budget:g}, "
            f"{study.engine.standing()}{f', {others} in flight' * bool(others)}]"
        )

    try:
        with _stopping_gently():
            study.run(
                commands,
                budget,
                workers=workers,
                progress=terminal,
                tolerance=search.tolerance,
                callback=None if terminal else log,
            )
    except KeyboardInterrupt:
        note("Stopped. Every finished trial is stored; run again to go on.")
        raise
    describe(study, budget, units)
    if study.stopped:
        say(f"Stopped: {study.stopped}")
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


def report(path: Path, out: Path) -> None:
    project = Project(path)
    check_target(out, path, project.storage)
    study = project.read(modelled=True)
    if not study.trials:
        raise InputError(f"{path} has no trials yet. Start with pyromf run, ask or tell.")
    from pyromf.core.files import write_atomically
    from pyromf.report.page import page

    title = project.spec.title or path.name
    write_atomically(out, page(study, title, project.units, project.start).encode(errors="replace"))
    say(f"Wrote {out}")
