"""A study's trials in SQLite.

The contract: a call that changes something is one transaction, on disk when it returns. Ids count
up from 0. Only a pending trial can change. Any number of processes may share a file.

A pending trial has an owner, who may be found dead; or none, if it is being run by hand.
"""

import json
import os
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from pyromf.core.errors import InputError
from pyromf.study import owners
from pyromf.study.trial import Trial

VERSION = 1
_APPLICATION = 0x70794D46  # "pyMF"
_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE trials (
        id INTEGER PRIMARY KEY, x TEXT NOT NULL, fidelity TEXT NOT NULL, cost REAL NOT NULL,
        state TEXT NOT NULL, outputs TEXT NOT NULL, reason TEXT, seconds REAL, owner TEXT,
        seen REAL NOT NULL)""",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
)
_FIELDS = "id, x, fidelity, cost, state, outputs, reason, seconds"
_RELEASED = ""  # in place of an owner who has given a trial up


class Storage:
    """The file at `path`, made if it is missing; with no path, memory."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise InputError(f'storage is {path!r}. Give a file\'s path, such as "wing.db".')
        self.path = None if path in (None, ":memory:") else os.path.abspath(path)
        self._lock = threading.RLock()
        self._known: list[Trial] = []
        self._memory = None if self.path else self._connect()
        with self._transaction() as db:
            application = db.execute("PRAGMA application_id").fetchone()[0]
            version = db.execute("PRAGMA user_version").fetchone()[0]
            if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                for statement in _SCHEMA:
                    db.execute(statement)
            elif application != _APPLICATION:
                raise InputError(f"{path} is a database, but not a pyromf study. Use another file.")
            elif version > VERSION:
                raise InputError(
                    f"{path} comes from a newer pyromf: its format is {version}, and this one "
                    f"reads up to {VERSION}. Upgrade pyromf."
                )

    def _connect(self) -> sqlite3.Connection:
        return sqlite3.connect(
            self.path or ":memory:", timeout=120, isolation_level=None, check_same_thread=False
        )

    @contextmanager
    def _transaction(self, write: bool = True) -> Iterator[sqlite3.Connection]:
        db = None
        with self._lock:
            try:
                db = self._memory or self._connect()
                db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield db
                db.execute("COMMIT")
            except sqlite3.DatabaseError as error:
                raise self._explain(error) from error
            finally:
                if db is not None:
                    db.rollback()
                    if self.path:
                        db.close()

    def _explain(self, error: sqlite3.DatabaseError) -> Exception:
        kind = error.sqlite_errorname
        if kind.startswith(("SQLITE_NOTADB", "SQLITE_CORRUPT")):
            return InputError(
                f"{self.path} is not a pyromf study, or is damaged. Use another file."
            )
        if kind.startswith("SQLITE_CANTOPEN"):
            return InputError(f"Cannot open {self.path}. Give a file in a folder you can write to.")
        return OSError(
            f"Could not write to {self.path}: {error}. Nothing stored has changed. Make room or "
            "restore access, then try again."
        )

    def setting(self, name: str, first: Any = None) -> Any:
        """A stored value. If there is none yet, `first` is stored for good, unless it is None."""
        with self._transaction(write=first is not None) as db:
            if first is not None:
                db.execute(
                    "INSERT OR IGNORE INTO settings VALUES (?, ?)", (name, json.dumps(first))
                )
            row = db.execute("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
        return row and json.loads(row[0])

    def trials(self) -> list[Trial]:
        """Every trial. Only news is read, so callers share the trials and must not alter them."""
        with self._transaction(write=False) as db:
            return list(self._refresh(db))

    def _refresh(self, db: sqlite3.Connection) -> list[Trial]:
        known = self._known
        pending = [trial.id for trial in known if trial.state == "pending"]
        statement = f"""SELECT {_FIELDS} FROM trials WHERE id >= ?
            OR (id IN (SELECT value FROM json_each(?)) AND state != 'pending') ORDER BY id"""
        for row in db.execute(statement, (len(known), json.dumps(pending))).fetchall():
            known[row[0] : row[0] + 1] = [_trial(row)]
        return known

    def trial(self, number: int) -> Trial | None:
        with self._transaction(write=False) as db:
            row = db.execute(f"SELECT {_FIELDS} FROM trials WHERE id = ?", (number,)).fetchone()
        return row and _trial(row)

    def add(self, trial: Trial, owner: str | None) -> bool:
        """Store a new trial, unless another has taken its id meanwhile."""
        with self._transaction() as db:
            return _insert(db, trial, owner)

    def extend(self, trials: Sequence[Trial]) -> list[Trial]:
        """Number and store finished trials, but for those that are here already."""
        added: list[Trial] = []
        with self._transaction() as db:
            known = self._refresh(db)
            here = Counter(_content(trial) for trial in known if trial.state != "pending")
            for trial in trials:
                here[_content(trial)] -= 1
                if here[_content(trial)] < 0:
                    added.append(replace(trial, id=len(known) + len(added)))
                    _insert(db, added[-1], None)
        return added

    def finish(self, *trials: Trial) -> bool:
        """Store the outcomes of all these trials; or of none, if any has one already."""
        with self._transaction() as db:
            check = "SELECT 1 FROM trials WHERE id = ? AND state = 'pending'"
            if not all(db.execute(check, (trial.id,)).fetchone() for trial in trials):
                return False
            db.executemany(
                """UPDATE trials SET cost = ?, state = ?, outputs = ?, reason = ?, seconds = ?,
                    owner = NULL WHERE id = ?""",
                [(trial.cost, *_outcome(trial), trial.id) for trial in trials],
            )
        return True

    def adopt(self, owner: str) -> Trial | None:
        """Take over a pending trial whose owner is no longer at work on it."""
        with self._transaction() as db:
            statement = f"""SELECT owner, seen, {_FIELDS} FROM trials
                WHERE state = 'pending' AND owner != ? ORDER BY id"""
            for holder, seen, *row in db.execute(statement, (owner,)).fetchall():
                if holder == _RELEASED or not owners.is_at_work(holder, seen):
                    statement = "UPDATE trials SET owner = ?, seen = ? WHERE id = ?"
                    db.execute(statement, (owner, time.time(), row[0]))
                    return _trial(row)
        return None

    @contextmanager
    def holding(self) -> Iterator[str]:
        """The owner for a search's trials: seen to be alive until it ends, then releasing them."""

        def hand(to: str) -> None:
            with suppress(OSError, InputError), self._transaction() as db:
                statement = "UPDATE trials SET owner = ?, seen = ? WHERE owner = ?"
                db.execute(statement, (to, time.time(), owner))

        def pulse() -> None:
            while not ended.wait(owners.PULSE):
                hand(owner)

        ended = threading.Event()
        with owners.this_search() as owner:
            threading.Thread(target=pulse, daemon=True).start()
            try:
                yield owner
            finally:
                ended.set()
                hand(_RELEASED)


def _insert(db: sqlite3.Connection, trial: Trial, owner: str | None) -> bool:
    statement = "INSERT OR IGNORE INTO trials VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)"
    head = trial.id, json.dumps(trial.x), trial.fidelity, trial.cost
    return db.execute(statement, (*head, *_outcome(trial), owner, time.time())).rowcount == 1


def _content(trial: Trial) -> tuple[Any, ...]:
    return trial.fidelity, tuple(trial.x.values()), tuple(trial.outputs.values())


def _outcome(trial: Trial) -> tuple[Any, ...]:
    reason = trial.reason and trial.reason.encode(errors="replace").decode()
    return trial.state, json.dumps(trial.outputs), reason, trial.seconds


def _trial(row: Any) -> Trial:
    number, x, fidelity, cost, state, outputs, reason, seconds = row
    return Trial(number, json.loads(x), fidelity, cost, state, json.loads(outputs), reason, seconds)
