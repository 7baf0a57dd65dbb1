"""A study's trials in SQLite.

The contract: a call that changes something is one transaction, on disk when it returns. Ids count
up from 0. Only a pending trial can change. Any number of processes may share a file.
"""

import json
import os
import socket
import sqlite3
import threading
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any

import psutil

from pyromf.errors import InputError
from pyromf.study.trial import Trial

VERSION = 1
_APPLICATION = 0x70794D46  # "pyMF"
_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE trials (
        id INTEGER PRIMARY KEY, x TEXT NOT NULL, fidelity TEXT NOT NULL, cost REAL NOT NULL,
        state TEXT NOT NULL, outputs TEXT NOT NULL, reason TEXT, seconds REAL, owner TEXT)""",
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {VERSION}",
)
_FIELDS = "id, x, fidelity, cost, state, outputs, reason, seconds"


def this_process() -> str:
    """Names this process, and no later one that gets its pid."""
    return json.dumps([socket.gethostname(), os.getpid(), psutil.Process().create_time()])


def is_alive(owner: str) -> bool:
    """A process on another machine cannot be seen, so it counts as alive."""
    host, pid, began = json.loads(owner)
    if host != socket.gethostname():
        return True
    try:
        process = psutil.Process(pid)
        return abs(process.create_time() - began) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Storage:
    """The file at `path`, made if it is missing; with no path, memory."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path in (None, ":memory:") else os.path.abspath(path)
        self._lock = threading.RLock()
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
        with self._transaction(write=False) as db:
            return [_trial(row) for row in db.execute(f"SELECT {_FIELDS} FROM trials ORDER BY id")]

    def trial(self, number: int) -> Trial | None:
        with self._transaction(write=False) as db:
            row = db.execute(f"SELECT {_FIELDS} FROM trials WHERE id = ?", (number,)).fetchone()
        return row and _trial(row)

    def add(self, trial: Trial, owner: str | None) -> bool:
        """Store a new trial, unless another has taken its id meanwhile."""
        with self._transaction() as db:
            statement = "INSERT OR IGNORE INTO trials VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)"
            head = trial.id, json.dumps(trial.x), trial.fidelity, trial.cost
            return db.execute(statement, (*head, *_outcome(trial), owner)).rowcount == 1

    def finish(self, trial: Trial) -> bool:
        """Store a trial's outcome, unless it has one."""
        with self._transaction() as db:
            statement = """UPDATE trials SET state = ?, outputs = ?, reason = ?, seconds = ?
                WHERE id = ? AND state = 'pending'"""
            return db.execute(statement, (*_outcome(trial), trial.id)).rowcount == 1

    def adopt(self, busy: Container[int]) -> Trial | None:
        """Take over a pending trial that is a dead process's, or this one's and not in `busy`."""
        me = this_process()
        with self._transaction() as db:
            statement = f"SELECT owner, {_FIELDS} FROM trials WHERE state = 'pending' ORDER BY id"
            for holder, *row in db.execute(statement).fetchall():
                if holder is not None and (
                    row[0] not in busy if holder == me else not is_alive(holder)
                ):
                    db.execute("UPDATE trials SET owner = ? WHERE id = ?", (me, row[0]))
                    return _trial(row)
        return None


def _outcome(trial: Trial) -> tuple[Any, ...]:
    reason = trial.reason and trial.reason.encode(errors="replace").decode()
    return trial.state, json.dumps(trial.outputs), reason, trial.seconds


def _trial(row: Any) -> Trial:
    number, x, fidelity, cost, state, outputs, reason, seconds = row
    return Trial(number, json.loads(x), fidelity, cost, state, json.loads(outputs), reason, seconds)
