"""Where simulators run: in this process, in local workers, or on a user's executor.

Workers import this module, so it must not import torch.
"""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from queue import LifoQueue
from typing import Any, NamedTuple

import numpy as np
import psutil

from pyromf.core import limits
from pyromf.core.errors import InputError, whole
from pyromf.core.space import Point, is_number
from pyromf.runners.command import Command, RunFailed, end_descendants, timed_out
from pyromf.study.trial import Trial

Simulator = Callable[[Point], Any]
_DIED = "The simulator's process died"


class Outcome(NamedTuple):
    """What a simulator returned, or else why it did not."""

    result: Any
    reason: str | None
    seconds: float


def call(simulator: Simulator, trial: Trial, timeout: float | None = None) -> Outcome:
    """Run a trial here. Only a command can keep to a `timeout` by itself."""
    began, result, reason = time.perf_counter(), None, None
    try:
        if isinstance(simulator, Command):
            result = simulator._run(trial.x, trial, timeout)
        else:
            result = simulator(dict(trial.x))
    except RunFailed as error:
        reason = str(error)
    except (Exception, SystemExit) as error:
        reason = f"{type(error).__name__}: {error}"
    return Outcome(result, reason, time.perf_counter() - began)


class Runner:
    """Runs one trial at a time in this process. Its subclasses run several elsewhere."""

    def slots(self) -> int:
        """How many trials should be under way."""
        return 1

    def submit(self, simulator: Simulator, trial: Trial) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(call(simulator, trial))
        return future

    def close(self) -> None:
        """Stop what is still under way."""


def runner_for(
    simulators: list[Simulator], workers: int | None, executor: Any, timeout: float | None
) -> Runner:
    if not (timeout is None or (is_number(timeout) and timeout > 0)):
        raise InputError(f"timeout is {timeout!r}. Give a number of seconds above 0, or None.")
    if workers is not None:
        limits.within(whole("workers", workers), limits.WORKERS, "workers", "Use fewer.")
    if executor is not None:
        return _Remote(executor, workers, timeout)
    # A worker outlives a kill of this process just long enough to end its command.
    if (workers or 1) > 1 or timeout or any(isinstance(each, Command) for each in simulators):
        return _Local(workers or 1, timeout)
    return Runner()


class _Local(Runner):
    """Each worker is a pool of its own, so that ending one leaves the others at work."""

    def __init__(self, workers: int, timeout: float | None) -> None:
        self._workers = [_Worker(timeout) for _ in range(workers)]
        self._threads = ThreadPoolExecutor(workers)
        self._idle: LifoQueue[_Worker] = LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def slots(self) -> int:
        return len(self._workers)

    def submit(self, simulator: Simulator, trial: Trial) -> Future[Outcome]:
        return self._threads.submit(self._run, simulator, trial)

    def _run(self, simulator: Simulator, trial: Trial) -> Outcome:
        worker = self._idle.get()
        try:
            return worker.run(simulator, trial)
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        for worker in self._workers:
            worker.stop(for_good=True)
        self._threads.shutdown(cancel_futures=True)


class _Worker:
    """One process, started when needed and replaced when it dies or passes the time limit."""

    def __init__(self, timeout: float | None) -> None:
        self._timeout, self._lock, self._closed = timeout, threading.Lock(), False
        self._pool: Any = None
        self._process: psutil.Process | None = None

    def _submit(self, *task: Any) -> Future[Any]:
        from loky import ProcessPoolExecutor

        with self._lock:
            if self._closed:
                raise BrokenExecutor
            if self._pool is None:
                self._pool = ProcessPoolExecutor(1, initializer=_serve, initargs=(os.getpid(),))
            return self._pool.submit(*task)

    def _prepare(self, simulator: Simulator) -> None:
        """Have a live process import the simulator, so that this is not on the trial's clock."""
        try:
            try:
                pid = self._submit(_pid, simulator).result()
            except BrokenExecutor:  # it may have died while idle
                self.stop()
                pid = self._submit(_pid, simulator).result()
        except Exception as error:
            raise _unsendable(error) from error
        self._process = psutil.Process(pid)

    def run(self, simulator: Simulator, trial: Trial) -> Outcome:
        self._prepare(simulator)
        began, limit = time.perf_counter(), self._timeout
        try:
            future = self._submit(call, simulator, trial, limit)
            return future.result(None if isinstance(simulator, Command) else limit)
        except TimeoutError:
            reason = timed_out(limit)
        except BrokenExecutor:
            reason = _DIED
        seconds = time.perf_counter() - began
        self.stop()
        return Outcome(None, reason, seconds)

    def stop(self, for_good: bool = False) -> None:
        with self._lock:
            self._closed |= for_good
            if self._process is not None:
                with suppress(psutil.Error):
                    self._process.suspend()  # or it would report its command's end as a failure
                end_descendants(self._process)
                with suppress(psutil.Error):
                    self._process.kill()
            if self._pool is not None:
                self._pool.shutdown(kill_workers=True)
            self._pool = self._process = None


def _pid(_: Simulator) -> int:
    return os.getpid()


def _serve(parent: int) -> None:
    """Set a worker up to leave Ctrl-C to its parent, and never to leave a command behind."""

    def end(*_: Any) -> None:
        time.sleep(0.25)  # a parent that got the same signal then frees the trial, not fails it
        end_descendants(psutil.Process())
        os._exit(1)

    def watch() -> None:
        with suppress(psutil.Error):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.25)
        end()

    signal.signal(signal.SIGINT, lambda *_: None)
    for number in signal.Signals:
        if number.name in ("SIGTERM", "SIGHUP") and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, end)
    threading.Thread(target=watch, daemon=True).start()


def _unsendable(error: BaseException) -> InputError:
    return InputError(
        f"The workers could not run the simulator ({type(error).__name__}: {error}). Check that "
        "they are up, that it can be pickled, and that they can import what it uses. Its trial "
        "is still pending."
    )


class _Remote(Runner):
    """A user's executor or Dask client, which stays open for them."""

    def __init__(self, executor: Any, workers: int | None, timeout: float | None) -> None:
        self._client: Any = executor if hasattr(executor, "get_executor") else None
        self._executor = executor.get_executor(pure=False) if self._client else executor
        self._client = self._client or getattr(executor, "_client", None)
        self._workers = workers or getattr(executor, "_max_workers", None)
        self._timeout = timeout
        self._futures: list[Future[Outcome]] = []
        if not hasattr(self._executor, "submit"):
            raise InputError("executor must be a concurrent.futures executor or a Dask client.")
        if not (self._workers or hasattr(self._client, "nthreads")):
            raise InputError("Give workers=, the number of trials that the executor runs at once.")

    def slots(self) -> int:
        return self._workers or max(1, sum(self._client.nthreads().values()))

    def submit(self, simulator: Simulator, trial: Trial) -> Future[Outcome]:
        began = time.perf_counter()
        outcome: Future[Outcome] = Future()

        def settle(done: Future[Outcome]) -> None:
            try:
                outcome.set_result(done.result())
            except BaseException as error:
                # A simulator's own errors are outcomes, so this is the executor's.
                if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
                    outcome.set_result(Outcome(None, _DIED, time.perf_counter() - began))
                else:
                    outcome.set_exception(_unsendable(error))

        try:
            future = self._executor.submit(partial(_call_within, simulator, trial, self._timeout))
        except Exception as error:
            raise _unsendable(error) from error
        self._futures = [*(each for each in self._futures if not each.done()), future]
        future.add_done_callback(settle)
        return outcome

    def close(self) -> None:
        for future in self._futures:
            future.cancel()


def _call_within(simulator: Simulator, trial: Trial, timeout: float | None) -> Outcome:
    """`call` on a worker that is not ours to kill: a function past its limit is left behind."""
    if timeout is None or isinstance(simulator, Command):
        return call(simulator, trial, timeout)
    outcomes: list[Outcome] = []
    thread = threading.Thread(target=lambda: outcomes.append(call(simulator, trial)), daemon=True)
    thread.start()
    thread.join(timeout)
    return outcomes[0] if outcomes else Outcome(None, timed_out(timeout), timeout)


def on_array(function: Callable[[np.ndarray], Any], x: Point) -> Any:
    """Call a function that takes the inputs as a 1-D array."""
    return function(np.array(list(x.values()), dtype=float))
