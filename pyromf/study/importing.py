"""Runs that were made outside a study, as its trials: from a file, a DataFrame or dicts alike.

One thing differs. A file may hold many kinds of row, so one that is no run of the problem is left
out with a warning. In memory it is an error, and an output of NaN is a failed run.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyromf.core.errors import InputError, located, unknown
from pyromf.core.space import Point
from pyromf.core.tables import Table, frames, outcomes
from pyromf.core.tables.cells import fold
from pyromf.core.tables.runs import companions_in, points_in, read_inputs
from pyromf.core.variables import Fixed, Integer, Log, Ordered, Real, Variable, is_number
from pyromf.study import companions, results
from pyromf.study.problem.pool import COLUMN
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Change, Trial

_ROUNDING = 0.005  # of an input's range, or a Log's value: how far a copy may be off
_MOST_WORDS = 200  # each is looked for under every code page
_EXPORTED = "state", "spent"  # the columns by which a study's own table is known


def is_near(variable: Variable, exact: Any, given: Any) -> bool:
    """Whether a table's value may be a rounded copy of an input's."""
    if not (is_number(exact) and is_number(given)):
        return bool(exact == given)
    size = 0.0 if not isinstance(variable, Real) else variable.high - variable.low
    size = exact if isinstance(variable, Log) else size
    return math.isclose(given, exact, rel_tol=1e-6, abs_tol=_ROUNDING * size)


def trials(
    problem: Problem,
    runs: Any,
    fidelity: str | None = None,
    column: str | None = None,
    *,
    partial: bool = False,
    failed: Any = None,
    **options: Any,
) -> list[Trial]:
    """Checked trials, not yet numbered. They are already paid for, so they cost nothing.

    Args:
        fidelity: Of the runs that have none of their own.
        column: That of the fidelities, if it is not "fidelity".
        failed: The marker of a failed run, or a dict of them by fidelity.
    """
    names = list(problem.fidelities)
    if fidelity is not None and (fidelity := str(fidelity)) not in names:
        raise unknown("fidelity", fidelity, names)
    if isinstance(runs, list | tuple) and not runs:
        return []
    table = _read(problem, runs, fidelity, column or "fidelity", partial, options)
    if column and column not in table.columns:
        raise InputError(f"{column!r} is neither a column of {runs} nor one of {names}. Give one.")
    outcomes.drop_unfinished(table)
    rows = _Rows(problem, table, partial)
    levels = rows.levels(column or "fidelity", fidelity)
    by_level = failed if isinstance(failed, Mapping) else dict.fromkeys([*names, None], failed)
    among = {level: outcomes.markers(by_level.get(level)) for level in set(levels)}
    reasons = outcomes.failures(table, problem.outputs, [among[level] for level in levels])
    found = rows.trials(levels, reasons)
    table.account(len(found), needed=not table.in_memory)
    return found


def _read(
    problem: Problem, runs: Any, fidelity: str | None, column: str, partial: bool, options: Any
) -> Table:
    sources = [fidelity] if fidelity else list(problem.fidelities)
    needed = [k for k in problem.outputs if all(k in problem.gives(each) for each in sources)]
    needed = [] if partial else needed
    optional = [
        column,
        *outcomes.COLUMNS,
        "spent",
        *problem.outputs,
    ]
    optional = [
        k for k in [*optional, *name_columns(problem)] if k not in (*needed, *problem.inputs)
    ]
    spared = list(problem.inputs) if problem.pool else []  # a name stands for them
    words, objectives = words_of(problem), list(problem.objectives)
    return read_inputs(
        runs, problem.space, needed, (), list(dict.fromkeys(optional)), words, spared,
        objectives=objectives, companions=True, **options,
    )  # fmt: skip


def words_of(problem: Problem) -> list[Any]:
    """Texts besides choices that a table of its runs may hold, by which to tell its encoding."""
    names = problem.pool.names if problem.pool else ()
    foreign = [name for name in names if isinstance(name, str) and not name.isascii()]
    return [*problem.fidelities, *foreign[:_MOST_WORDS]]


def name_columns(problem: Problem) -> list[str]:
    """The headings under which a table may give its runs' candidates."""
    headings = [results.heading(problem, COLUMN), problem.pool.column] if problem.pool else []
    return [each for each in headings if each and each not in (*problem.inputs, *problem.outputs)]


def of_rows(
    table: Table, problem: Problem, build: Callable[[int, Point], Trial | str]
) -> list[Trial]:
    """A table's trials, with their errors and gradients.

    Args:
        build: From a row's index and its values, gives its trial, or why it is left out.
    """
    runs = points_in(table, problem.space, problem.outputs, strict=False)
    beside, found = companions_in(table, problem.outputs, problem.space), []
    for index, run in enumerate(runs):
        try:
            with located(table.place(index)):
                trial = build(index, run)
        except InputError as error:
            raise InputError(f"{error} Nothing was added.") from None
        if isinstance(trial, str):
            table.leave_out(index, trial)
        else:
            found.append(companions.attached(trial, beside[index]))
    return found


class _Rows:
    def __init__(self, problem: Problem, table: Table, partial: bool) -> None:
        self._problem, self._table = problem, table
        # A study's own table also has the runs that its revisions have left behind.
        self._exported = all(name in table.columns for name in _EXPORTED)
        self._partial = partial or self._exported
        self._names = next((k for k in name_columns(problem) if k in table.columns), None)

    def levels(self, column: str, default: str | None) -> list[str | None]:
        """Each row's fidelity."""
        table, names = self._table, list(self._problem.fidelities)
        default = default or (None if names[1:] else names[0])
        if column not in table.columns:
            return [default] * len(table.rows)
        pairs = list(zip(table.text(column), table.choices(column, names, False), strict=True))
        others = {k: text for k, (text, level) in enumerate(pairs) if text and level is None}
        if others and not (self._exported and len(others) < len(pairs)):
            index, text = next(iter(others.items()))
            raise table.error(index, column, unknown("fidelity", text[:60], names))
        table.drop({k: f"the problem has no fidelity {text!r}" for k, text in others.items()})
        return [level or default for k, (_, level) in enumerate(pairs) if k not in others]

    def trials(self, levels: Sequence[str | None], reasons: Sequence[str | None]) -> list[Trial]:
        return of_rows(
            self._table, self._problem, lambda k, run: self._trial(k, run, levels[k], reasons[k])
        )

    def _trial(self, index: int, run: Point, level: str | None, reason: str | None) -> Trial | str:
        """A row's trial, or why it is left out."""
        problem, space, strict = self._problem, self._problem.space, self._table.in_memory
        x, name = self._candidate(index, problem.arguments(run))
        spared = [*space.inactive(x), *(k for k in space.optional if k not in problem.active)]
        if lacking := [k for k in problem.inputs if k not in x and k not in spared]:
            if strict:
                raise InputError(f"The point lacks the inputs {lacking}. Give each a value.")
            return f"no value for {lacking[0]!r}"
        if isinstance(fields := self._outcome(index, run, level, reason), str):
            return fields
        if level is None:
            whose = "its" if strict else "the run's"
            raise InputError(f"Give {whose} fidelity, one of {list(problem.fidelities)}.")
        x = problem.check_size(space.read(x))
        if not (self._exported or level not in problem.runnable) and (fault := self._outside(x)):
            return fault
        return Trial(-1, x, level, 0.0, **fields, details={} if name is None else {COLUMN: name})

    def _outcome(self, index: int, run: Point, level: str | None, reason: str | None) -> Any:
        """The fields that a row's outputs set, or why it has none."""
        problem, columns = self._problem, self._table.columns
        names = problem.outputs if self._exported else problem.gives(level)
        given = {name: run[name] for name in names if name in run}
        lacking = [name for name in names if name not in given]
        if reason is not None and not (lacking and given and self._partial):
            return {"state": "failed", "reason": reason}
        if not lacking or (given and self._partial):
            return results.judged(given)
        if self._exported or not self._table.in_memory:
            return f"no value for {lacking[0]!r}"
        absent = [k for k in lacking if k not in columns or columns[k][index] == frames.ABSENT]
        if absent and (absent == lacking or not self._partial):
            raise InputError(f"It lacks the outputs {absent}. Give each, or pass partial=True.")
        return results.judged(dict.fromkeys(lacking, math.nan))

    def _outside(self, x: Point) -> str | None:
        """Why a run is not of this problem. One between its steps, or its fixed values, is."""
        problem, strict = self._problem, self._table.in_memory
        for name, each in problem.space.variables.items():
            if name not in problem.spanned and not _is_within(each, x[name]):
                if strict or name in problem.space.words:
                    each.check(name, x[name])
                return f"{name!r} is outside its range"
        if problem.admits(x):
            return None
        if strict:
            raise InputError(f"{x} breaks an input constraint. Leave it out.")
        return "an input constraint is broken"

    def _candidate(self, index: int, x: Point) -> tuple[Point, Any]:
        """A row's inputs, completed from the pool, and the name of its candidate."""
        problem, table = self._problem, self._table
        if (pool := problem.pool) is None:
            return x, None
        if self._names:
            cell = table.columns[self._names][index]
        else:
            cell = table.labels[table.rows[index]] if table.labels and pool.named else None
        whole = all(name in x or name in problem.space.optional for name in problem.inputs)
        if fold(cell) and (row := pool.find(cell)) is not None:
            exact, variables = pool.points[row], problem.space.variables
            other = [k for k in x if not is_near(variables[k], exact[k], x[k])]
            if self._exported and whole and (pool.named or not other):
                return x, pool.names[row]
            if not other:
                return dict(exact), pool.names[row]
            if self._names and pool.named:
                raise InputError(
                    f"{other[0]} is {x[other[0]]!r}, but {pool.names[row]!r} has "
                    f"{exact[other[0]]!r} in the pool. Fix the name, or leave out the inputs."
                )
        elif fold(cell) and not whole:
            raise pool.lacks(cell)
        elif fold(cell) and self._names and pool.named:
            return x, table.text(self._names)[index]
        rows = pool.at(problem.space.settled(problem.space.fixed | x)) if whole else []
        return x, pool.names[rows[0]] if len(rows) == 1 else None


def _is_within(each: Variable, value: Any) -> bool:
    if isinstance(each, Fixed) or each.holds(value):
        return True
    if isinstance(each, Real):
        return each.low <= value <= each.high and not (isinstance(each, Integer) and value % 1)
    return isinstance(each, Ordered) and each.scaled and each.first < value < each.values[-1]


def unseen(
    runs: Sequence[Trial],
    known: Sequence[Trial],
    changes: Sequence[Change],
    twins: Collection[Any] = (),
    compared: Collection[str] | None = None,
) -> list[Trial]:
    """Those of `runs` that a study lacks, numbered. It has one that it has since corrected.

    Args:
        twins: The candidates that only their names tell apart.
        compared: The inputs and outputs by which to know a run. By default, all that `runs` have.
    """
    versions = [[trial] for trial in known]
    for change in reversed(changes):
        if change.trial is not None and change.kind == "correct":
            versions[change.trial].append(replace(versions[change.trial][-1], **change.old))
    if compared is None:
        compared = {name for run in runs for name in (*run.x, *run.outputs)}
    twins = twins if all(run.candidate is not None for run in runs) else ()

    def content(trial: Trial) -> tuple[Any, ...]:
        name = trial.candidate if trial.candidate in twins else None
        return trial.fidelity, name, *map((trial.x | trial.outputs).get, compared)

    ended = [each for each in versions if each[0].state != "pending"]
    here = Counter(key for each in ended for key in set(map(content, each)))
    added: list[Trial] = []
    for run in runs:
        here[content(run)] -= 1
        if here[content(run)] < 0:
            added.append(replace(run, id=len(known) + len(added)))
    return added
