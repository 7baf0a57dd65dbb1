"""`check`, `run` and `report`."""

import math
import shlex
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from pyromf.cli import remembered
from pyromf.cli.console import check_target, note, pairs, say, stopping_gently
from pyromf.cli.project import Project
from pyromf.cli.status import describe, describe_findings, is_worth_checking
from pyromf.core.errors import FitError, InputError, unknown
from pyromf.core.limits import write_atomically
from pyromf.core.space import Point
from pyromf.report import answer
from pyromf.runners.batch import try_on
from pyromf.runners.command import Run, check_command, try_out, within
from pyromf.study import initial_design, results
from pyromf.study.study import Study
from pyromf.study.trial import Trial


def check(path: Path, only: str | None) -> None:
    """The whole file is checked before any command runs. Nothing is stored in the study."""
    project = Project(path)
    project.validate()
    project.earlier()
    problem, commands, x = project.problem, project.commands(), _point(project)
    commands = {name: within(each, problem.space) for name, each in commands.items()}
    queues = project.queues()
    if only is not None and only not in commands:
        raise unknown("fidelity", only, commands)
    names = [name for name in commands if only in (None, name)]
    for name in names:
        with project.at(f"fidelities.{name}"):
            check_command(commands[name], x, problem.gives(name), name not in queues)
    say(f"At {pairs(x, project.units, answer.digits(problem, []))}")
    failed = []
    for name in names:
        say("")
        queue, command = queues.get(name), commands[name]
        say(f"Fidelity {name}{f', as a job for {queue.scheduler}' if queue else ''}")
        with stopping_gently():
            run = try_on(queue, command, x, name) if queue else try_out(command, x, name)
        _show(run, project.units)
        outcome = {} if run.reason else results.outcome(problem, run.everything, name)
        if reason := run.reason or outcome.get("reason"):
            failed.append(name)
            say(f"  failed   {reason}{f'. {run.clue}' * (not run.reason)}")
        else:
            say(f"  result   {pairs(outcome['outputs'], project.units)}, in {run.seconds:.3g} s")
            if others := outcome.get("extras"):
                say(f"  kept too {pairs(others, project.units)}")
    if failed:
        raise InputError(
            f"The run failed at {', '.join(map(repr, failed))}. Fix it, and check again."
        )
    say("")
    say(
        f"If those are the numbers that you expect, go on with: pyromf run {shlex.quote(str(path))}"
    )


def _point(project: Project) -> Point:
    """The starting design; or else the middle of the ranges, or another point that is allowed."""
    problem = project.problem
    x = project.start or problem.space.at(np.full(len(problem.inputs), 0.5))
    if not project.start and (problem.candidates is not None or not problem.admits(x)):
        x = initial_design.design(problem, [1], 0)[0][0]
    return x | problem.coarsest | (problem.sampling.rows[0] if problem.sampling else {})


def _show(run: Run, units: Mapping[str, str]) -> None:
    say(f"  folder   {run.folder}")
    if run.fields:
        say(f"  filled   {', '.join(f'{{{{{k}}}}} = {text}' for k, text in run.fields.items())}")
    for file in run.files:
        say(f"  wrote    {file.relative_to(run.folder)}")
    for step in run.steps:
        say(f"  ran      {shlex.join(step)}")
    if run.read:
        say(f"  read     {', '.join(f'{name} = {value!r}' for name, value in run.read.items())}")
    if derived := {name: value for name, value in run.derived.items() if math.isfinite(value)}:
        say(f"  derived  {pairs(derived, units)}")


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
    if is_worth_checking(study):
        with suppress(FitError, InputError):  # the runs are stored, whatever a model makes of them
            describe_findings(study, vars(study.findings()), units)
    remembered.remember(project, study)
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
    from pyromf.report.page import page

    title = project.spec.title or path.name
    write_atomically(out, page(study, title, project.start).encode(errors="replace"))
    remembered.remember(project, study)
    say(f"Wrote {out}")
