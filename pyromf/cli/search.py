"""`run` and `report`."""

import sys
from pathlib import Path

from pyromf.cli.console import check_target, note, pairs, say, stopping_gently
from pyromf.cli.project import Project
from pyromf.cli.status import describe
from pyromf.core.errors import InputError
from pyromf.study.study import Study
from pyromf.study.trial import Trial


def run(path: Path, budget: float | None, workers: int | None) -> None:
    project = Project(path)
    search, commands, queues = project.spec.search, project.commands(), project.queues()
    if (budget := search.budget if budget is None else budget) is None:
        raise InputError(f"{path} has no budget. Add one under [search], or pass --budget.")
    study, workers = project.open(), search.workers if workers is None else workers
    project.enqueue_start(study, budget)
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
        with stopping_gently():
            study.run(
                commands,
                budget,
                workers=workers,
                executor=queues or None,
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
    at_target = [t for t in study.trials if t.fidelity == study.problem.target]
    if at_target and all(trial.state == "failed" for trial in at_target):
        raise InputError(f"Every run at {study.problem.target!r} failed. Fix its command.")


def report(path: Path, out: Path) -> None:
    project = Project(path)
    check_target(out, path, project.storage)
    study = project.read(modelled=True)
    if not study.trials:
        raise InputError(f"{path} has no trials yet. Start with pyromf run, ask or tell.")
    from pyromf.core.files import write_atomically
    from pyromf.report.page import page

    title = project.spec.title or path.name
    write_atomically(out, page(study, title, project.start).encode(errors="replace"))
    say(f"Wrote {out}")
