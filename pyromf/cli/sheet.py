"""A sheet of results, matched to the trials of a study and stored in it."""

import functools
import math
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from pyromf.core.errors import located
from pyromf.core.space import Point
from pyromf.core.tables import Table, outcomes
from pyromf.core.tables.cells import matches
from pyromf.core.tables.companions import Companion, Companions, as_details
from pyromf.core.tables.runs import companions_in
from pyromf.core.variables import Variable
from pyromf.study import companions, importing
from pyromf.study.results import heading, judged
from pyromf.study.study import Study
from pyromf.study.trial import Trial

_is_same = functools.partial(math.isclose, rel_tol=1e-8)  # a spreadsheet saves about nine digits
TOLD = "already told"


@dataclass
class _Row:
    """`values` has each cell that is not empty. One such as "failed" is NaN."""

    index: int
    values: dict[str, Any]
    companions: Companions


def _is_filler(row: _Row) -> bool:
    """Whether a row has only dashes and the like, as a row of units may."""
    return all(isinstance(each, float) and math.isnan(each) for each in row.values.values())


class Sheet:
    def __init__(
        self,
        study: Study,
        table: Table,
        replace: bool,
        partial: bool,
        markers: dict[str | None, Any],
    ) -> None:
        self._study, self._problem, self._table = study, study.problem, table
        self._replacing, self._partial = replace, partial
        self._cost, self._call = (heading(self._problem, name) for name in ("cost", "call"))
        self._markers, self._trials = markers, study.trials
        names = importing.name_columns(self._problem)
        self._name = next((name for name in names if name in table.columns), None)
        self.unused = 0

    def store(self) -> list[Trial]:
        """Store each trial's rows, and return the trials that changed."""
        trials, table, groups = self._trials, self._table, defaultdict(list)
        for row in self._rows():
            number = row.values.get("id", math.nan)
            if not (number % 1 == 0 and 0 <= number < len(trials)):
                if self._has_result(row) and not _is_filler(row):
                    message = "No trial has this id. Keep those that ask printed, or pass --past."
                    raise table.error(row.index, "id", message)
                self._leave([row], "no result yet")
            else:
                groups[int(number)].append(row)
        stored = [self._store(trials[number], rows) for number, rows in groups.items()]
        return [trial for trial in stored if trial]

    def _rows(self) -> list[_Row]:
        table, words, ids = self._table, self._problem.space.words, self._ids()
        levels = [
            self._trials[int(k)].fidelity if k in range(len(self._trials)) else None for k in ids
        ]
        among = [outcomes.markers(self._markers.get(level)) for level in levels]
        marked = outcomes.marked(table, self._problem.outputs, among)
        outcomes.warn_of_markers(table, self._problem.outputs, [each is None for each in among])
        problem = self._problem  # a risk over several calls has no companions
        beside = companions_in(table, () if problem.sampling else problem.outputs, problem.space)
        own = (
            k
            for k in table.columns
            if k in (*problem.inputs, *problem.outputs) or not Companion.parse(k)
        )
        texts = {name: table.text(name) for name in own}
        named = dict.fromkeys(
            [*self._problem.fidelities, *(t.fidelity for t in self._study.trials)]
        )
        words = {k: each for k, each in (words | {"fidelity": tuple(named)}).items() if k in texts}
        numeric = [name for name in texts if name not in (*words, "reason", "state", self._name)]
        columns = texts | dict(zip(numeric, table.numbers(numeric).T.tolist(), strict=True))
        for name, values in words.items():  # a trial may hold a choice that has since been dropped
            former = dict.fromkeys(
                [*values, *(t.x[name] for t in self._study.trials if name in t.x)]
            )
            columns[name] = table.choices(name, list(former))
        rows = []
        for index, (number, reason) in enumerate(zip(ids, marked, strict=True)):
            cells = {name: each[index] for name, each in columns.items() if texts[name][index]}
            told = ({"reason": reason} if reason else {}) | cells | {"id": number}
            rows.append(
                _Row(index, told, {k: v for k, v in beside[index].items() if not math.isnan(v)})
            )
        return rows

    def _ids(self) -> list[float]:
        """Each row's trial: by its id, which its candidate must bear out, or else by that name."""
        table, pool = self._table, self._problem.pool
        ids = table.numbers(["id"])[:, 0].tolist() if "id" in table.columns else None
        ids = ids or [math.nan] * len(table.rows)
        if pool is None or self._name is None:
            return ids
        levels = table.text("fidelity") if "fidelity" in table.columns else [""] * len(ids)
        outputs = [table.text(k) for k in (*self._problem.outputs, "reason") if k in table.columns]
        for index, (name, level) in enumerate(zip(table.text(self._name), levels, strict=True)):
            if name and math.isnan(ids[index]) and any(each[index] for each in outputs):
                at = [t for t in self._trials if not level or matches(level, [t.fidelity])]
                with located(table.place(index, self._name)):
                    ids[index] = pool.trial_of(name, at, pending=True).id
            elif name and pool.named and ids[index] in range(len(self._trials)):
                trial, row = self._trials[int(ids[index])], pool.find(name)
                if row is not None and trial.candidate not in (None, pool.names[row]):
                    message = f"Trial {trial.id} is of {trial.candidate!r}. Fix the id or the name."
                    raise table.error(index, self._name, message)
        return ids

    def _has_result(self, row: _Row) -> bool:
        return any(name in row.values for name in (*self._problem.outputs, "reason"))

    def _leave(self, rows: list[_Row], why: str) -> None:
        self.unused += len(rows)
        for row in rows:
            self._table.leave_out(row.index, why)

    def _store(self, trial: Trial, rows: list[_Row]) -> Trial | None:
        filled = [row for row in rows if self._has_result(row)]
        if not (filled or (self._replacing and trial.state != "pending")):
            self._leave(rows, "no result yet")
            return None
        if self._call not in self._table.columns:
            if len(filled) > 1:
                message = f"Trial {trial.id} is listed twice. Remove one row."
                raise self._table.error(filled[1].index, "id", message)
            kept = (filled or rows)[0]
            self._leave([row for row in rows if row is not kept], "no result yet")
            rows = [kept]
        if trial.state == "discarded" == rows[0].values.get("state"):
            self._leave(rows, TOLD)
            return None
        moved = {name: value for row in rows for name, value in self._moved(trial, row).items()}
        costs = [row.values[self._cost] for row in rows if self._cost in row.values]
        cost = math.fsum(costs) if costs and not any(map(math.isnan, costs)) else None
        if (outcome := self._outcome(trial, rows)) is None:
            self._leave(rows, "a call has no result yet")
            return None
        outcome["companions"] = rows[0].companions
        if trial.state != "pending":
            return self._amend(trial, rows, outcome, moved, cost)
        with located(self._table.place(rows[0].index, None if moved else self._cost)):
            return self._study.engine.transactions.finish(trial.id, moved or None, cost, **outcome)

    def _outcome(self, trial: Trial, rows: list[_Row]) -> dict[str, Any] | None:
        """The trial's state, with its outputs or its reason. None if it is not all there yet."""
        names, results = self._problem.gives(trial.fidelity), []
        amending = trial.state != "pending" and (self._replacing or bool(trial.outputs))
        for row in rows:
            given = {name: row.values[name] for name in names if name in row.values}
            lacking = [name for name in names if name not in given]
            whole = bool(given) and (not lacking or self._partial or amending)
            if not (whole and all(map(math.isfinite, given.values()))):
                if reason := row.values.get("reason"):
                    return {"state": "failed", "reason": reason}
                if given and all(map(math.isfinite, given.values())):
                    message = "Give this output too, or a reason for failure, or pass --partial."
                    raise self._table.error(row.index, lacking[0], message)
            results.append(given)
        if self._call not in self._table.columns:
            if self._problem.sampling and trial.state == "pending":
                message = f"Keep the column {self._call!r}, and the rows that ask printed."
                raise self._table.error(rows[0].index, None, message)
            return judged(results[0])
        return self._condensed(trial, rows, results)

    def _condensed(
        self, trial: Trial, rows: list[_Row], results: list[dict[str, float]]
    ) -> dict[str, Any] | None:
        by_call, count = {}, len(self._study.calls(trial))
        for row, result in zip(rows, results, strict=True):
            if (call := row.values.get(self._call)) not in range(count) or call in by_call:
                message = f"Trial {trial.id} has one row for each call, from 0 to {count - 1}."
                raise self._table.error(row.index, self._call, message)
            if judged(result)["state"] == "failed":
                return judged(result)
            by_call[call] = result
        if not all(by_call.get(call) for call in range(count)):
            return None
        names = [name for name in results[0] if all(name in each for each in results)]
        listed = [{name: by_call[call][name] for name in names} for call in range(count)]
        return self._study.engine.transactions.outcome(trial, listed, True)

    def _amend(
        self, trial: Trial, rows: list[_Row], outcome: dict[str, Any], x: Point, cost: float | None
    ) -> Trial | None:
        """Add outputs that came late; and with --replace, correct whatever differs."""
        old, outputs = trial.outputs, outcome.get("outputs", {})
        new = {k: v for k, v in outputs.items() if not _is_same(v, old.get(k, math.inf))}
        problem, index = None, rows[0].index
        if outcome["state"] == "failed" and trial.state == "complete":
            problem = (
                f"Trial {trial.id} has already been told. To set it aside, use pyromf discard."
            )
        elif trial.state == "discarded" and self._replacing:
            new = outputs
        elif trial.state == "discarded":
            problem = f"Trial {trial.id} has been discarded. To bring it back, pass --replace."
        elif new and not self._replacing and (not old or new.keys() & old.keys()):
            problem = f"Trial {trial.id} has already been told. To correct it, pass --replace."
        if problem:
            raise self._table.error(index, None, problem)
        if not self._replacing or (cost is not None and _is_same(cost, trial.cost)):
            cost = None
        had = companions.of(trial)  # a slope may come late, as an output may
        changed = {
            each: value
            for each, value in outcome["companions"].items()
            if (self._replacing or each.output in new or (each.input and each not in had))
            and each.output in old | new
            and not _is_same(value, had.get(each, math.inf))
        }
        if not (new or x or changed or cost is not None):
            self._leave(rows, TOLD)
            return None
        with located(self._table.place(index)):
            return self._study.correct(
                trial.id,
                new or None,
                x=x or None,
                cost=cost,
                partial=self._partial,
                **as_details(changed),
            )

    def _moved(self, trial: Trial, row: _Row) -> Point:
        """The inputs that are not as the study has them. Without --replace, the id is wrong."""
        if row.values.get("fidelity", trial.fidelity) != trial.fidelity:
            message = f"Trial {trial.id} has {trial.fidelity!r} here. Fix the id, or pass --past."
            raise self._table.error(row.index, "fidelity", message)
        space, moved = self._problem.space, {}
        for name, variable in space.variables.items():
            asked, given = trial.x.get(name), row.values.get(name)
            if given in (None, asked) or given != given:  # empty, the same, or NaN
                continue
            if not (isinstance(given, float) and self._is_rounded(variable, asked, given)):
                moved[name] = given
        moved = {k: v for k, v in moved.items() if k not in space.inactive(trial.x | moved)}
        if moved and not self._replacing:
            name = next(iter(moved))
            message = (
                f"Trial {trial.id} has {trial.x.get(name)!r} here. Fix the id; or if it was run as "
                "the table says, pass --replace."
            )
            raise self._table.error(row.index, name, message)
        return moved

    def _is_rounded(self, variable: Variable, asked: Any, given: float) -> bool:
        near = importing.is_near(variable, asked, given)
        last_digit = 10.0 ** int(Decimal(repr(given)).normalize().as_tuple().exponent)
        return near and (not self._replacing or abs(given - asked) <= min(last_digit, 1.0))
