"""Where simulators run: in this process, or in a worker that can be stopped at a time limit."""

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple

from pyromf.space import Point

Simulator = Callable[[Point], Any]


class Outcome(NamedTuple):
    """What a simulator returned, or else why it did not."""

    result: Any
    reason: str | None
    seconds: float


def call(simulator: Simulator, x: Point) -> Outcome:
    began = time.perf_counter()
    try:
        result, reason = simulator(dict(x)), None
    except Exception as error:
        result, reason = None, f"{type(error).__name__}: {error}"
    return Outcome(result, reason, time.perf_counter() - began)


class Runner:
    """Runs one simulator at a time. With a `timeout` in seconds, it does so in a worker process."""

    def __init__(self, timeout: float | None) -> None:
        self.timeout = timeout
        self._pool: Any = None

    def __call__(self, simulator: Simulator, x: Point) -> Outcome:
        if self.timeout is None:
            return call(simulator, x)
        if self._pool is None:
            from loky import ProcessPoolExecutor

            self._pool = ProcessPoolExecutor(1)
        self._pool.submit(callable, simulator).result()  # its imports are not on the clock
        began = time.perf_counter()
        try:
            return self._pool.submit(call, simulator, x).result(self.timeout)
        except TimeoutError:
            reason = f"Timed out after {self.timeout:g} s"
        except BrokenExecutor:
            reason = "The simulator's process died"
        self.close()
        return Outcome(None, reason, time.perf_counter() - began)

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None
