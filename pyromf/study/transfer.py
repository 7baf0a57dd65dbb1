"""An earlier study, or a table of its runs, as a source of the present one. It is only read."""

import os
import statistics
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

from pyromf.core.errors import InputError, located
from pyromf.core.space import Point
from pyromf.core.tables import Table, outcomes, read_table
from pyromf.study import companions, importing, results
from pyromf.study.problem import revision
from pyromf.study.problem.constraints import Fidelity
from pyromf.study.problem.problem import Problem
from pyromf.study.storage.database import Storage
from pyromf.study.trial import Trial

_SQLITE = b"SQLite format 3\0"
_NAME = "earlier"


class Earlier(NamedTuple):
    """Runs in the present problem's names, and the `inputs` and `outputs` that they brought."""

    runs: list[Trial]
    inputs: list[str]
    outputs: list[str]


def read(problem: Problem, old: Any, past: Any = None, **options: Any) -> Earlier:
    """The complete runs at the target of a `Storage`, a study's file or a table.

    Args:
        past: What each input that they lack was. By default, the middle of its range.
    """
    past = revision.past_values(problem.space, past)
    if isinstance(old, Storage) or _is_study(old):
        runs, names = _of_study(old if isinstance(old, Storage) else Storage(old))
    else:
        runs, names = _of_table(problem, old, **options)
    inputs = [name for name in problem.inputs if any(name in run.x for run in runs)]
    shared = [name for name in problem.outputs if any(name in run.outputs for run in runs)]
    for kind, common, ours in (
        ("output", shared, problem.outputs),
        ("input", inputs, problem.inputs),
    ):
        if not common:
            raise InputError(
                f"The earlier study has no {kind} in common with this one: it has {names[:30]}, "
                f"and this one's {kind}s are {list(ours)}. Rename them in a table of its runs."
            )
    usual = {name: each.at(0.5) for name, each in problem.space.variables.items()}
    found = []
    for run in runs:
        if outputs := {k: run.outputs[k] for k in shared if k in run.outputs}:
            with located(f"Run {run.id} of the earlier study"):
                x = problem.space.read(usual | past | problem.arguments(run.x))
            trial = Trial(-1, x, "", 0.0, "complete", outputs)
            found.append(companions.attached(trial, companions.of(run)))
    return Earlier(found, inputs, shared)


def check_apart(old: Any, own: Any) -> None:
    """Refuse to learn from a study's own `Storage` or file."""
    paths = [getattr(each, "path", each) for each in (old, own)]
    files = all(isinstance(k, str | os.PathLike) and os.path.isfile(k) for k in paths)
    if old is own or (files and os.path.samefile(*paths)):
        raise InputError("A study cannot learn from itself. Give an earlier one.")


def _is_study(path: Any) -> bool:
    if isinstance(path, str | os.PathLike) and os.path.isfile(path):
        with suppress(OSError), open(path, "rb") as file:
            return file.read(len(_SQLITE)) == _SQLITE
    return False


def _of_study(storage: Storage) -> tuple[list[Trial], list[str]]:
    """Its runs at the costliest fidelity that has any, and the names of their values."""
    with storage.together(write=False), storage.reading():
        record, trials = storage.setting("problem") or {"fidelities": []}, storage.trials()
        for name, _ in reversed(record["fidelities"]):
            if runs := [t for t in trials if t.fidelity == name and t.state == "complete"]:
                return runs, list(dict.fromkeys(k for t in runs for k in (*t.x, *t.outputs)))
    raise InputError("The earlier study has no complete run, so there is nothing to learn from.")


def _of_table(
    problem: Problem, source: Any, failed: Any = None, **options: Any
) -> tuple[list[Trial], list[str]]:
    ours = [*problem.inputs, *problem.outputs]
    optional = dict.fromkeys([*ours, *outcomes.COLUMNS, "fidelity", "cost"])
    table = read_table(
        source, (), (), list(optional), any_of=ours, objectives=list(problem.objectives),
        others=True, companions=True, **options,
    )  # fmt: skip
    outcomes.drop_unfinished(table)
    _keep_costliest(table, problem)
    reasons = outcomes.failures(
        table, problem.outputs, [outcomes.markers(failed)] * len(table.rows)
    )
    inputs = [k for k in problem.inputs if k in table.columns and k not in problem.space.optional]
    outputs = [name for name in problem.outputs if name in table.columns]

    def complete(index: int, row: Point) -> Trial | str:
        fields = results.judged({name: row[name] for name in outputs if name in row})
        if reasons[index] is not None or fields["state"] == "failed":
            return "a failed run"
        if (lacking := [k for k in inputs if k not in row]) or (outputs and not fields["outputs"]):
            return f"no value for {(lacking or outputs)[0]!r}"
        return Trial(table.rows[index], problem.arguments(row), "", 0.0, **fields)

    runs = importing.of_rows(table, problem, complete)
    table.account(len(runs))
    return runs, [*table.columns, *(name for name, _ in table.others)]


def _keep_costliest(table: Table, problem: Problem) -> None:
    """Of a table's several fidelities, keep the one with our target's name, or that cost most."""
    levels = table.text("fidelity") if "fidelity" in table.columns else []
    if len(names := list(dict.fromkeys(levels))) < 2:
        return
    kept = problem.target
    if kept not in names:
        priced = "cost" in table.columns and "cost" not in (*problem.inputs, *problem.outputs)
        costs = table.numbers(["cost"])[:, 0].tolist() if priced else [0.0] * len(levels)
        paid = list(zip(levels, costs, strict=True))
        means = {k: statistics.fmean(cost for each, cost in paid if each == k) for k in names}
        kept = max(names, key=means.__getitem__)
        if not all(means[kept] > mean for name, mean in means.items() if name != kept):
            raise InputError(f"{table.path} has the fidelities {names}. Keep the rows of one.")
    table.drop({k: f"not at {kept!r}" for k, each in enumerate(levels) if each != kept})


def placed(
    problem: Problem, earlier: Earlier, fidelity: str | None, trials: Sequence[Trial]
) -> tuple[Problem, list[Trial], list[str]]:
    """The problem with a source for these runs; the runs at it; and the names that tell them."""
    if fidelity == problem.target:
        raise InputError(f"{fidelity!r} is the target. Name a source, or pass such runs to add().")
    if fidelity is not None and not (isinstance(fidelity, str) and fidelity):
        raise InputError(f"fidelity is {fidelity!r}. Give a name for the source.")
    name = fidelity or _source_for(problem, earlier, trials)
    if name not in problem.fidelities:
        problem = problem.with_sources({name: Fidelity(None, earlier.outputs, runnable=False)})
    gives = [each for each in problem.gives(name) if each in earlier.outputs]
    if not gives:
        raise InputError(
            f"The earlier study has no output in common with {name!r}, which gives "
            f"{problem.gives(name)}. Name another source."
        )
    runs = [_at(run, name, gives) for run in earlier.runs]
    return problem, [run for run in runs if run.outputs], _compared(earlier, name, trials)


def _at(run: Trial, fidelity: str, outputs: Sequence[str]) -> Trial:
    kept: Point = {name: value for name, value in run.outputs.items() if name in outputs}
    return companions.attached(replace(run, fidelity=fidelity, outputs=kept), companions.of(run))


def _compared(earlier: Earlier, source: str, trials: Sequence[Trial]) -> list[str]:
    """What both these runs and the source's have, whatever has been revised in between."""
    held = {name for trial in trials if trial.fidelity == source for name in trial.outputs}
    return [*earlier.inputs, *(name for name in earlier.outputs if name in held)]


def _source_for(problem: Problem, earlier: Earlier, trials: Sequence[Trial]) -> str:
    """The source that holds this study already; or else one that waits for runs, or a new one."""
    idle = [name for name in problem.fidelities if name not in problem.runnable]
    held = {name: [trial for trial in trials if trial.fidelity == name] for name in idle}
    for name, own in held.items():
        runs = [replace(run, fidelity=name) for run in earlier.runs]
        known = len(runs) - len(importing.unseen(runs, own, (), (), _compared(earlier, name, own)))
        if 2 * known > min(len(own), len(runs)):
            return name
    fresh = (f"{_NAME} {number}" if number > 1 else _NAME for number in count(1))
    empty = [name for name, own in held.items() if not own]
    return empty[0] if empty else next(name for name in fresh if name not in problem.fidelities)
