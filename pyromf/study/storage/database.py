"""A study's SQLite file: its trials, settings and changes.

The contract: a call that changes something is one transaction, on disk when it returns. Ids count
up from 0. A trial that is not pending changes only with an entry in the record of changes. Any
number of processes may share a file.

A pending trial has an owner, who may be found dead; or none, if it is being run by hand.

Format 1 has the tables `settings` and `trials`. Format 2 adds `changes` and `jobs`. Format 3 adds
each trial's `details`: a JSON object, whose names need no new format, since those that a reader
does not know are kept. An older file is read as it is, and migrated inside the first transaction
that writes to it.
"""

import json
import math
import os
import sqlite3
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from pyromf.core import limits
from pyromf.core.errors import InputError, reading
from pyromf.core.tables import companions
from pyromf.study.storage import connection, heartbeat
from pyromf.study.trial import Change, Trial

VERSION = 3
PATIENCE = 120.0
"""Seconds to wait for a lock."""
_APPLICATION = 0x70794D46  # "pyMF"
# What takes a file from each format to the next. An empty file is of format 0.
_MIGRATIONS = (
    (
        "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
        """CREATE TABLE trials (
            id INTEGER PRIMARY KEY, x TEXT NOT NULL, fidelity TEXT NOT NULL, cost REAL NOT NULL,
            state TEXT NOT NULL, outputs TEXT NOT NULL, reason TEXT, seconds REAL, owner TEXT,
            seen REAL NOT NULL)""",
        f"PRAGMA application_id = {_APPLICATION}",
    ),
    (
        """CREATE TABLE changes (
            number INTEGER PRIMARY KEY, time TEXT NOT NULL, kind TEXT NOT NULL, trial INTEGER,
            old TEXT NOT NULL, new TEXT NOT NULL, reason TEXT)""",
        "CREATE TABLE jobs (trial INTEGER PRIMARY KEY, record TEXT NOT NULL)",
    ),
    ("ALTER TABLE trials ADD COLUMN details TEXT NOT NULL DEFAULT '{}'",),
)
_FIELDS = "id, x, fidelity, cost, state, outputs, reason, seconds"


class Storage:
    """The file at `path`, made when it is first written to; with no path, memory.

    Only news is read, so callers share trials and must not alter them.

    Attributes:
        version: Its format, as of the last transaction.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(f'storage is {path!r}. Give a file\'s path, such as "wing.db".')
        self.path = None if path in (None, ":memory:") else os.path.abspath(path)
        self.version = 0
        self._lock = threading.RLock()
        self._file = connection.File(self.path)
        self._memory = None if self.path else self._connect()
        self._open: sqlite3.Connection | None = None
        self._watch = heartbeat.Watch()
        self._forget()

    def _connect(self) -> sqlite3.Connection:
        return self._file.connect(PATIENCE)

    def reading(self) -> AbstractContextManager[None]:
        """Within it, stored values of the wrong form are reported as damage."""
        return reading(self.path, "Restore it from a copy.")

    def _forget(self) -> None:
        """Drop what was read in a transaction that has been taken back."""
        self._known: list[Trial] = []
        self._changes: list[Change] = []
        self._applied = 0  # how many of the changes `_known` has seen

    @contextmanager
    def together(self, write: bool = True) -> Iterator[sqlite3.Connection]:
        """One transaction: all that is stored within it is on disk at its end, or none is."""
        with self._lock:
            if self._open is not None:
                yield self._open
                return
            db, written = None, 0
            try:
                db = self._open = self._memory or self._connect()
                written = db.total_changes
                db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                self._check(db, write)
                self._file.recognise(db, self.version, write)
                yield db
                db.execute("COMMIT")
                written = db.total_changes
            except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
                raise self._file.explain(error) from error
            finally:
                self._open = None
                if db is not None:
                    db.rollback()
                    if db.total_changes != written:
                        self._forget()
                    if self.path:
                        db.close()

    def _check(self, db: sqlite3.Connection, migrate: bool) -> None:
        self.version = db.execute("PRAGMA user_version").fetchone()[0]
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            if db.execute("SELECT 1 FROM sqlite_master").fetchone():
                raise InputError(
                    f"{self.path} is a database, but not a pyromf study. Use another file."
                )
            self.version = 0
        if self.version > VERSION:
            raise InputError(
                f"{self.path} comes from a newer pyromf: its format is {self.version}, and this "
                f"one reads up to {VERSION}. Upgrade pyromf."
            )
        if migrate and self.version < VERSION:
            for statements in _MIGRATIONS[self.version :]:
                for statement in statements:
                    db.execute(statement)
            db.execute(f"PRAGMA user_version = {VERSION}")
            self.version = VERSION

    def setting(self, name: str, first: Any = None) -> Any:
        """A stored value. If there is none yet, `first` is stored, unless it is None."""
        for write in (False, True):
            with self.together(write) as db:
                statement = "SELECT value FROM settings WHERE name = ?"
                if row := self.version and db.execute(statement, (name,)).fetchone():
                    with self.reading():
                        return json.loads(row[0])
                if write:
                    self.set(name, first)
            if first is None:
                break
        return json.loads(json.dumps(first))

    def set(self, name: str, value: Any) -> None:
        with self.together() as db:
            db.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, json.dumps(value)))

    def changes(self) -> list[Change]:
        """The record, oldest first."""
        with self.together(write=False) as db, self.reading():
            statement = "SELECT * FROM changes WHERE number > ? ORDER BY number"
            rows = db.execute(statement, (len(self._changes),)) if self.version > 1 else ()
            for *head, old, new, reason in rows:
                change = Change(*head, json.loads(old), json.loads(new), reason)  # type: ignore[call-arg]
                if not (str(change) and (change.trial is None or self.trial(change.trial))):
                    raise ValueError(f"change {change.number} is of no trial")
                self._changes.append(change)
            return list(self._changes)

    def log(
        self, kind: str, trial: int | None, old: Any, new: Any, reason: str | None = None
    ) -> Change:
        """Add to the record."""
        with self.together() as db:
            now = datetime.now(UTC).isoformat(timespec="seconds")
            entry = now, kind, trial, json.dumps(old), json.dumps(new), _text(reason)
            db.execute("INSERT INTO changes VALUES (NULL, ?, ?, ?, ?, ?, ?)", entry)
            return self.changes()[-1]

    @property
    def _fields(self) -> str:
        return f"{_FIELDS}, {'details' if self.version > 2 else repr('{}')}"

    def trials(self) -> list[Trial]:
        """Every trial."""
        with self.together(write=False) as db, self.reading():
            changed = [change.trial for change in self.changes()[self._applied :]]
            known = [] if None in changed else list(self._known)
            pending = [trial.id for trial in known if trial.state == "pending"]
            statement = f"""SELECT {self._fields} FROM trials WHERE id >= ?
                OR id IN (SELECT value FROM json_each(?))
                OR (id IN (SELECT value FROM json_each(?)) AND state != 'pending') ORDER BY id"""
            news = len(known), json.dumps(changed), json.dumps(pending)
            for row in db.execute(statement, news).fetchall() if self.version else ():
                if not 0 <= row[0] <= len(known):
                    raise ValueError(f"trial {len(known)} is missing")
                known[row[0] : row[0] + 1] = [_trial(row)]
            self._known, self._applied = known, len(self._changes)
            return list(known)

    def trial(self, number: int) -> Trial | None:
        with self.together(write=False) as db:
            statement = f"SELECT {self._fields} FROM trials WHERE id = ?"
            row = db.execute(statement, (number,)).fetchone()
        return row and _trial(row)

    def add(self, trial: Trial, owner: str | None) -> bool:
        """Store a new trial, unless another has taken its id meanwhile."""
        with self.together() as db:
            statement = f"""INSERT OR IGNORE INTO trials ({self._fields}, owner, seen)
                VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0)"""
            return db.execute(statement, (trial.id, *_row(trial), owner)).rowcount == 1

    def finish(self, trial: Trial) -> bool:
        """Store a trial's outcome, unless it has one already."""
        with self.together() as db:
            statement = """UPDATE trials SET cost = ?, state = ?, outputs = ?, reason = ?,
                seconds = ?, details = ?, owner = NULL WHERE id = ? AND state = 'pending'"""
            return db.execute(statement, (*_row(trial)[2:], trial.id)).rowcount == 1

    def amend(self, kind: str, before: Trial, after: Trial, reason: str | None = None) -> None:
        """Store a trial's new fields, and put the old on record."""
        changed = [name for name, value in vars(before).items() if value != vars(after)[name]]
        old, new = ({name: vars(each)[name] for name in changed} for each in (before, after))
        with self.together() as db:
            self._update(db, [after])
            self.log(kind, after.id, old, new, reason)

    def revise(self, kind: str, problem: Any, trials: Sequence[Trial], summary: str) -> Change:
        """Store another problem and the trials that it alters, and put the old one on record."""
        with self.together() as db:
            old = self.setting("problem")
            self.set("problem", problem)
            self._update(db, trials)
            return self.log(kind, None, old, problem, summary)

    def _update(self, db: sqlite3.Connection, trials: Sequence[Trial]) -> None:
        statement = """UPDATE trials SET x = ?, fidelity = ?, cost = ?, state = ?, outputs = ?,
            reason = ?, seconds = ?, details = ? WHERE id = ?"""
        db.executemany(statement, [(*_row(trial), trial.id) for trial in trials])

    def job(self, trial: int) -> Any:
        """What a runner has stored about a trial's job, or None."""
        with self.together(write=False) as db:
            statement = "SELECT record FROM jobs WHERE trial = ?"
            row = db.execute(statement, (trial,)).fetchone() if self.version > 1 else None
        return row and json.loads(row[0])

    def set_job(self, trial: int, record: Any) -> None:
        with self.together() as db:
            db.execute("INSERT OR REPLACE INTO jobs VALUES (?, ?)", (trial, json.dumps(record)))

    def _holders(self, db: sqlite3.Connection) -> dict[str, float]:
        """Each owner of a pending trial, and the signs of life that it has given."""
        statement = """SELECT owner, max(seen) FROM trials
            WHERE state = 'pending' AND owner IS NOT NULL GROUP BY owner"""
        return dict(db.execute(statement).fetchall())

    def adopt(self, owner: str, fidelities: Collection[str]) -> Trial | None:
        """Take over a pending trial, at one of `fidelities`, whose owner is not at work on it."""
        with self.together() as db:
            holders = self._holders(db).items()
            gone = [k for k, n in holders if k != owner and not self._watch.is_at_work(k, n)]
            statement = f"""SELECT {self._fields} FROM trials WHERE state = 'pending'
                AND owner IN (SELECT value FROM json_each(?)) ORDER BY id"""
            for trial in map(_trial, db.execute(statement, (json.dumps(gone),)).fetchall()):
                if trial.fidelity in fidelities:
                    statement = "UPDATE trials SET owner = ?, seen = 0 WHERE id = ?"
                    db.execute(statement, (owner, trial.id))
                    return trial
        return None

    def in_doubt(self) -> bool:
        """Whether a search on another host holds a trial, and `adopt` cannot yet tell its fate."""
        with self.together(write=False) as db:
            return any(map(self._watch.doubts, self._holders(db)))

    @contextmanager
    def holding(self) -> Iterator[str]:
        """The owner for a search's trials: seen to be alive until it ends, then releasing them."""

        def hand(to: str, pulses: int) -> None:
            with suppress(OSError, InputError), self.together() as db:
                statement = "UPDATE trials SET owner = ?, seen = ? WHERE owner = ?"
                db.execute(statement, (to, pulses, owner))

        def pulse() -> None:
            count = 0
            while not ended.wait(heartbeat.PULSE):
                hand(owner, count := count + 1)

        ended = threading.Event()
        with heartbeat.this_search() as owner:
            threading.Thread(target=pulse, daemon=True).start()
            try:
                yield owner
            finally:
                ended.set()
                hand(heartbeat.RELEASED, 0)


def _text(reason: str | None) -> str | None:
    return reason and reason.encode(errors="replace").decode()


def _row(trial: Trial) -> tuple[Any, ...]:
    x, outputs, details = map(json.dumps, (trial.x, trial.outputs, trial.details))
    reason = _text(trial.reason)
    return x, trial.fidelity, trial.cost, trial.state, outputs, reason, trial.seconds, details


def _trial(row: Any) -> Trial:
    number, x, fidelity, cost, state, outputs, reason, seconds, details = row
    x, outputs, details = map(json.loads, (x, outputs, details))
    numbers = [cost, seconds or 0.0, *outputs.values(), *companions.stored(details).values()]
    numbers += details.get("extras", {}).values()
    if not (
        all(isinstance(each, int | float) and math.isfinite(each) for each in numbers)
        and max(abs(cost), abs(seconds or 0.0)) < limits.COST * limits.FITTED_RUNS  # its calls
        and all(abs(each) <= limits.OUTPUT for each in outputs.values())
        and all(isinstance(each, str | int | float | None) for each in x.values())
        and isinstance(details.get("candidate"), str | int | None)
        and all(isinstance(each, str) for each in (fidelity, reason or ""))
        and state in ("pending", "complete", "failed", "discarded")
    ):
        raise ValueError(f"trial {number} has a value of the wrong kind")
    return Trial(number, x, fidelity, cost, state, outputs, reason, seconds, details)
