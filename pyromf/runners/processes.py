"""Run a program so that neither it nor what it starts outlives its run."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

import psutil

_GLANCE = 0.2  # seconds between looks at whether a run is still wanted
# It reads a pid, and waits for a second line. If that never comes, the writer has been killed.
_GUARD = (
    'trap "" INT TERM HUP; read pid || exit; read done && exit; kill -s STOP -- "-$pid"; '
    '"$0" -P "$1" "$pid"; kill -s KILL -- "-$pid"'
)
_lifelong = ExitStack()

unwanted: ContextVar[Callable[[], bool]] = ContextVar("unwanted", default=lambda: False)
"""Set by a runner that cannot kill its workers: says whether this thread's run is cancelled."""


class Cancelled(BaseException):
    """The run is no longer wanted. It has no outcome, so its trial stays pending."""


def end_descendants(process: psutil.Process) -> None:
    """Kill all that a process has started, with the process groups that they lead."""
    with suppress(psutil.Error):
        for child in process.children(recursive=True):
            end_group(child.pid)
            with suppress(psutil.Error):
                child.kill()


def end_group(leader: int) -> None:
    with suppress(OSError, AttributeError):  # there is no such group, or this is Windows
        os.killpg(leader, signal.SIGKILL)


def end_group_with_this_process() -> None:
    """Lead a session of its own, out of a terminal's reach, that is killed when this one dies."""
    with suppress(OSError, AttributeError):  # it leads one already, or this is Windows
        os.setsid()
        _lifelong.enter_context(_guard())(os.getpid())


def identity() -> tuple[int, float]:
    """Names this process, and no later one that gets its pid."""
    return os.getpid(), _started(psutil.Process())


def is_alive(pid: int, started: float) -> bool:
    """Whether the process with this `identity` still runs on this machine."""
    try:
        process = psutil.Process(pid)
        return abs(_started(process) - started) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def _started(process: psutil.Process) -> float:
    """On Linux, counted from the boot, whose own time moves when the clock is set."""
    return process.create_time() - (psutil.boot_time() if sys.platform == "linux" else 0)


def execute(arguments: Sequence[str], deadline: float | None, **options: Any) -> int | None:
    """A program's exit status; None if it was killed at `deadline`, on the monotonic clock."""
    with _guard() as watch:
        process = subprocess.Popen(arguments, start_new_session=True, **options)
        try:
            watch(process.pid)
            while deadline is None or time.monotonic() < deadline:
                with suppress(subprocess.TimeoutExpired):
                    return process.wait(_GLANCE)
                if unwanted.get()():
                    raise Cancelled
            return None
        finally:
            if process.returncode is None:
                with suppress(psutil.Error):
                    end_descendants(psutil.Process(process.pid))
                process.kill()
            end_group(process.pid)
            process.wait()


@contextmanager
def _guard() -> Iterator[Callable[[int], Any]]:
    """A small process that ends a program if this one is killed, and so cannot."""
    if not os.path.exists("/bin/sh"):
        yield lambda _: None
        return
    with subprocess.Popen(
        ["/bin/sh", "-c", _GUARD, sys.executable, __file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
    ) as guard:
        lines: Any = guard.stdin
        try:
            yield lambda pid: lines.write(b"%d\n" % pid)
        finally:
            with suppress(OSError):
                lines.write(b"\n\n")


if __name__ == "__main__":  # the guard, which can reach only a process group by itself
    with suppress(psutil.Error):
        end_descendants(psutil.Process(int(sys.argv[1])))
