"""Who holds a pending trial, and whether they are still at work on it."""

import json
import os
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

PULSE = 60.0
"""Seconds between the signs of life that a search leaves on its trials."""
_SILENCE = 15 * PULSE
_searches: set[str] = set()


def this_process(search: str | None = None) -> str:
    """Names this process, and no later one that gets its pid."""
    return json.dumps([socket.gethostname(), os.getpid(), psutil.Process().create_time(), search])


@contextmanager
def this_search() -> Iterator[str]:
    """Names one call of `Study.run`, which threads of the same process can tell from theirs."""
    name = secrets.token_hex(8)
    _searches.add(name)
    try:
        yield this_process(name)
    finally:
        _searches.remove(name)


def is_at_work(owner: str, seen: float) -> bool:
    """Whether a trial should be left to its owner, who last gave a sign of life at `seen`."""
    host, pid, began, search = json.loads(owner)
    if host != socket.gethostname():  # out of sight: only a search's silence tells
        return search is None or time.time() - seen < _SILENCE
    if pid == os.getpid():
        return search in _searches
    try:
        process = psutil.Process(pid)
        return abs(process.create_time() - began) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
