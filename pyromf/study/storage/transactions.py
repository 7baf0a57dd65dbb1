"""A stored study and its present problem: every change that can be made to either.

Each is one transaction, which first follows any revision that another process has made.
"""

import secrets
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any

from pyromf.core.errors import InputError, located, whole
from pyromf.core.space import Point
from pyromf.study import companions, costs, extras, importing, results
from pyromf.study.problem import records, revision
from pyromf.study.problem.pool import COLUMN
from pyromf.study.problem.problem import Problem
from pyromf.study.storage.database import Storage
from pyromf.study.storage.heartbeat import RELEASED
from pyromf.study.trial import Change, Trial

Known = Trial | int | str
"""A trial, its id, or its candidate's name."""


class Transactions:
    """The study at `path`, which must hold `problem`; or with None, whichever it holds.

    `on_revision` is called with the old problem and the new, whichever process made the change.

    Attributes:
        problem: As of the last call that read the storage.
        revised: The last revision that this has followed, or None.
        lacking: The user's code that the problem needs and a file cannot hold.
    """

    def __init__(
        self,
        problem: Problem | None,
        path: Any,
        seed: int | None,
        on_revision: Callable[[Problem, Problem], None],
    ) -> None:
        self._on_revision = on_revision
        seed = secrets.randbits(32) if seed is None else whole("seed", seed, 0)
        self.storage = storage = Storage(path)
        self.lacking = records.stand_ins(problem) if problem else []
        if problem is not None and storage.setting("seed") is None:
            with storage.together():
                storage.setting("problem", records.describe(problem))
                storage.setting("seed", seed)
        with storage.together(write=False):
            stored, self.revised = storage.setting("problem"), self._last_revision()
            self.seed: int = storage.setting("seed")
            if stored is None:
                raise InputError(f"{path} holds no study. Start one with Study(problem, path).")
            self._unsaved = problem is not None
            with storage.reading():
                problem = problem and records.inheriting(problem, stored)
            self.problem = problem or self._restored(stored, None)
        if problem and (parts := records.conflicts(stored, ours := records.describe(problem))):
            raise InputError(
                f"{path} holds another problem, whose {parts[0]} differ: "
                f"{'; '.join(records.differences(stored, ours))}. To make that change and keep "
                "every run, call Study.open(path).revise(problem). Or use a new file."
            )

    def _last_revision(self) -> Change | None:
        return next((c for c in reversed(self.storage.changes()) if c.kind == "revise"), None)

    def _restored(self, record: records.Record, own: Problem | None) -> Problem:
        with self.storage.reading():
            refused = self.storage.setting("refused") or ()
            problem, self.lacking = records.restore(record, refused, own)
        return problem

    def _follow(self, problem: Problem) -> None:
        self._on_revision(self.problem, problem)
        self.problem = problem

    def present(self) -> Problem:
        """The problem, with any revision that another process has made."""
        with self.storage.together(write=False):
            if (last := self._last_revision()) != self.revised:
                own = None if self.lacking else self.problem
                self._follow(self._restored(self.storage.setting("problem"), own))
                self.revised, self._unsaved = last, False
            return self.problem

    def trials(self) -> list[Trial]:
        """Every trial, with `problem` brought up to the same moment."""
        with self.storage.together(write=False):
            self.present()
            return self.storage.trials()

    @contextmanager
    def writing(self) -> Iterator[list[Trial]]:
        """A transaction, with the trials at its start.

        The first also stores what this study was opened with, where that may differ from the file.
        """
        with self.storage.together():
            trials = self.trials()
            if self._unsaved:
                self._save("reopen", self.problem, trials)
            yield trials
        self._unsaved = False

    def _save(
        self, kind: str, problem: Problem, trials: Sequence[Trial], changed: Sequence[Trial] = ()
    ) -> Change | None:
        old, new = self.storage.setting("problem"), records.describe(problem)
        if records.functions(new):
            points = [t.x for t in ({t.id: t for t in [*trials, *changed]}).values()]
            self.storage.set("refused", records.refused(problem, points))
        if found := records.differences(old, new):
            return self.storage.revise(kind, new, changed, "; ".join(found))
        if old != new:
            self.storage.set("problem", new)
        return None

    def require_code(self) -> None:
        """Refuse to go on with a problem that a file could not hold in full."""
        if self.lacking:
            raise InputError(
                f"This study's problem needs {self.lacking[0]}, which its file cannot hold. "
                "Build the problem again, and open it with Study(problem, path)."
            )

    def revise(self, problem: Problem, earlier: Any) -> Change | None:
        """Change the problem. `earlier` has what each new input was in the runs so far."""
        storage = self.storage
        with storage.together():
            trials, old = self.trials(), self.problem
            revision.check(problem, storage.setting("problem"), records.describe(problem), trials)
            filled = {trial.id: trial for trial in revision.filled(problem, trials, earlier)}
            revised = (extras.promoted(problem, filled.get(trial.id, trial)) for trial in trials)
            changed = [new for new, was in zip(revised, trials, strict=True) if new is not was]
            if change := self._save("revise", problem, trials, changed):
                storage.set("priced", revision.priced(old, problem, self.priced(), len(trials)))
                if revision.moves_the_optimum(change.old, change.new):
                    storage.set("since", len(trials))
                if sizes := storage.setting("initial"):
                    storage.set("initial", revision.sizes(old, problem, sizes))
        self.revised, self._unsaved = change or self.revised, False
        self.lacking = records.stand_ins(problem)
        self._follow(problem)
        return change

    def priced(self) -> dict[str, int]:
        """For each fidelity whose cost was revised, the first trial at its present cost."""
        return self.storage.setting("priced") or {} if self.revised else {}

    def stored(self, trial: Known, pending: bool = False) -> Trial:
        """A trial as it now stands: from its id, its candidate, or itself as it once stood.

        Of a candidate's several trials, one that is `pending` may be the one meant.
        """
        if isinstance(trial, str) and (pool := self.present().pool):
            return pool.trial_of(trial, self.trials(), pending)
        trials, number = self.trials(), trial.id if isinstance(trial, Trial) else trial
        if isinstance(number, Integral) and 0 <= int(number) < len(trials):
            found = trials[int(number)]
            if not isinstance(trial, Trial):
                return found
            moves = (c.old.get("x", {}) for c in self.storage.changes() if c.trial == number)
            same = any(trial.x.items() <= x.items() for x in (found.x, *moves))
            if same and trial.fidelity == found.fidelity:
                return found
        raise InputError(
            f"Trial {number!r} is unknown to this study. Pass one that its ask() returned, "
            "unchanged, or that trial's id. If it was run at other inputs, give those as x=."
        )

    def finished(self, trial: Known, cost: float | None = None, **outcome: Any) -> Trial:
        """The stored trial with this outcome and its final cost, yet to be written."""
        beside, others = outcome.pop("companions", {}), outcome.pop("extras", {})
        finished = companions.attached(replace(self.stored(trial), **outcome), beside)
        finished = extras.with_extras(finished, others)
        return replace(finished, cost=costs.charged(self.problem, finished, cost, self.priced()))

    def outcome(
        self, trial: Trial, result: Any, partial: bool, noise: Any = None, gradients: Any = None
    ) -> dict[str, Any]:
        """The fields that a user's result sets in a trial."""
        problem = self.problem
        partial |= trial.fidelity not in problem.fidelities
        if problem.sampling:
            self.require_code()
            names, first = problem.gives(trial.fidelity), result
            if isinstance(result, list | tuple) and result:
                first = result[0]
            if partial and hasattr(first, "keys"):
                names = results.named(problem, first, names)
            result = problem.condense(result, names)
        return results.outcome(problem, result, trial.fidelity, partial, noise, gradients)

    def _moved(self, trial: Trial, x: Any) -> Point:
        """A trial's inputs, with those of `x` in their place. They may lie outside the problem."""
        if x is None:
            return trial.x
        if not hasattr(x, "keys"):
            raise InputError('x must be a dict by name, such as {"sweep": 21.0}.')
        removed = {name: trial.x[name] for name in trial.x if name not in self.problem.inputs}
        given = {name: each for name, each in dict(x).items() if name not in removed}
        space = self.problem.space
        point = self.problem.check_size(space.read(self.problem.arguments(trial.x) | given))
        for name in given.keys() & space.words.keys():  # a choice that no run has had is a typo
            if all(other.x.get(name) != point[name] for other in self.storage.trials()):
                space.variables[name].check(name, point[name])
        return point | removed

    def _amend(self, kind: str, before: Trial, after: Trial, reason: str | None = None) -> None:
        if after != before:
            self.storage.amend(kind, before, after, reason)
        if after.x != before.x and not self.lacking:  # a function may refuse the new point
            self._save("reopen", self.problem, self.storage.trials())

    def finish(self, trial: Known, x: Any, cost: float | None, **outcome: Any) -> Trial:
        """Store a pending trial's outcome, at the inputs `x` if it was run elsewhere."""
        with self.writing():
            if (before := self.stored(trial, pending=True)).state != "pending":
                been = "been discarded" if before.state == "discarded" else "already been told"
                raise InputError(f"Trial {before.id} has {been}. To change it, use correct().")
            self._amend("move", before, replace(before, x=self._moved(before, x)))
            self.storage.finish(finished := self.finished(before.id, cost, **outcome))
        return finished

    def record(
        self,
        problem: Problem,
        trial: Trial,
        result: Any = None,
        reason: str | None = None,
        seconds: float | None = None,
        clue: str | None = "",
    ) -> None:
        """Store what a simulator for `problem` gave, whatever has been revised since it started.

        If the trial has been told meanwhile, that stands. A result of the wrong form fails the
        trial and is then raised, since it would recur. `clue` may explain one that is not finite.
        """
        fields: dict[str, Any] = {"state": "failed", "reason": reason}
        fault = None
        if reason is None:
            try:
                condensed = problem.condense(result, problem.gives(trial.fidelity))
                fields = results.outcome(problem, condensed, trial.fidelity)
                if clue and fields["state"] == "failed":
                    fields["reason"] += f". {clue}"
            except InputError as error:
                fields["reason"], fault = f"{error} The simulator returned {result!r}.", error
        with self.writing():
            stored = self.storage.finish(self.finished(trial.id, seconds=seconds, **fields))
            if not stored and "outputs" in fields and self.stored(trial.id).state == "discarded":
                self.storage.log("late", trial.id, {}, {"outputs": fields["outputs"]})
        if fault:
            raise fault

    def correct(
        self,
        trial: Known,
        result: Any,
        x: Any,
        cost: float | None,
        partial: bool,
        noise: Any = None,
        gradients: Any = None,
    ) -> Trial:
        """Change a finished trial. A dict of results is laid over those that it has."""
        with self.writing():
            if (before := self.stored(trial)).state == "pending":
                raise InputError(f"Trial {before.id} has no result to correct yet. Use tell().")
            if result is x is cost is noise is gradients is None:
                raise InputError(
                    "There is nothing to correct. Give a result, x=, cost=, noise= or gradients=."
                )
            after = replace(before, x=self._moved(before, x))
            if cost is not None:
                after = replace(after, cost=costs.charged(self.problem, after, cost, {}))
            beside = companions.given(self.problem, result, noise, gradients, strict=True)
            if result is not None:
                fields = self._corrected(before, result, partial or bool(before.outputs))
                fields.pop("companions", None)
                fields.pop("extras", None)
                after = replace(replace(after, reason=None, outputs={}), **fields)
            after = companions.attached(after, companions.of(before) | beside)
            after = extras.with_extras(after, before.extras | extras.given(self.problem, result))
            self._amend("correct", before, after)
        return after

    def _corrected(self, trial: Trial, result: Any, partial: bool) -> dict[str, Any]:
        problem = self.problem
        if not (hasattr(result, "keys") and all(map(_is_single, dict(result).values()))):
            fields = self.outcome(trial, result, partial)
        else:  # outputs as they are stored, even where those are risks
            names = problem.gives(trial.fidelity)
            names = results.named(problem, result, names) if partial else names
            fields = results.judged(problem.read(result, names))
        if "outputs" in fields:
            fields["outputs"] = trial.outputs | fields["outputs"]
        return fields

    def discard(self, trial: Known, reason: str) -> Trial:
        with self.writing():
            if (before := self.stored(trial)).state == "discarded":
                raise InputError(f"Trial {before.id} has already been discarded.")
            after = replace(before, state="discarded", reason=reason)
            self._amend("discard", before, after, reason)
        return after

    def enqueue(
        self, x: Mapping[str, Any], fidelity: str | None = None, candidate: Any = None
    ) -> Trial:
        """A pending trial at a given point, which the next search runs before it asks for any."""
        with self.writing() as trials:
            problem, name = self.problem, fidelity or self.problem.target
            self.require_code()
            if name not in problem.fidelities:
                raise InputError(f"The problem has no fidelity {name!r}.")
            problem.check_runnable(name)
            price = self.prices(trials)[list(problem.fidelities).index(name)]
            new = new_trial(problem, trials, problem.check(x), name, price, candidate)
            self.storage.add(new, RELEASED)
        return new

    def retry(self, trial: Known) -> Trial:
        with self.writing() as trials:
            old = self.stored(trial)
            for each in (old.id, *(new for k, new in self.retries() if k == old.id)):
                if trials[each].state == "pending":
                    which = "is" if each == old.id else f"has a retry, trial {each}, that is"
                    raise InputError(f"Trial {old.id} {which} still pending. Tell or fail it.")
            with located(f"Trial {old.id} cannot be run again"):
                new = self.enqueue(self.problem.arguments(old.x), old.fidelity, old.candidate)
            self.storage.log("retry", old.id, {}, {"id": new.id})
        return new

    def retries(self) -> list[tuple[int | None, int]]:
        """Each trial that was retried, with the id of its retry."""
        return [(c.trial, c.new["id"]) for c in self.storage.changes() if c.kind == "retry"]

    def extend(self, runs: Sequence[Trial], compared: Collection[str] | None = None) -> list[Trial]:
        """Number and store finished runs, but for those that are here, by the `compared` names."""
        checked_for = self.problem
        with self.writing() as trials:
            self.require_code()
            if self.problem is not checked_for:
                raise InputError("The study has just been revised. Add the runs again.")
            twins = checked_for.pool.twins if checked_for.pool else ()
            added = importing.unseen(runs, trials, self.storage.changes(), twins, compared)
            for trial in added:
                self.storage.add(trial, None)
        return added

    def prices(self, trials: Sequence[Trial] | None = None) -> list[float]:
        """The likely cost of the next run at each fidelity."""
        trials = self.trials() if trials is None else trials
        return costs.expected(self.problem, trials, self.priced())

    def adopt(self, owner: str, written_for: Problem) -> Trial | None:
        """Take over a trial that nobody is at work on, if this problem's simulators can run it."""
        with self.writing():
            if not revision.same_simulators(written_for, self.problem):
                return None
            return self.storage.adopt(owner, self.problem.runnable)

    def runnable(self, trial: Trial) -> bool:
        """Whether a pending trial may be started. One outside the problem is discarded."""
        with self.writing():
            now = self.stored(trial.id)
            if now.state == "pending" and not self.problem.contains(now.x):
                now = self.discard(now, "The problem was revised before it was run.")
        return now.state == "pending"


def new_trial(
    problem: Problem,
    trials: Sequence[Trial],
    x: Point,
    fidelity: str,
    cost: float,
    name: Any = None,
) -> Trial:
    """The next pending trial. In a pool it has its candidate's `name`, which may be given."""
    if name is None and problem.pool:
        name = problem.pool.name_for(x, fidelity, trials)
    details = {} if name is None else {COLUMN: name}
    return Trial(len(trials), x, fidelity, costs.of_run(problem, x, cost), details=details)


def _is_single(value: Any) -> bool:
    return not isinstance(value, list | tuple) and not getattr(value, "ndim", 0)
