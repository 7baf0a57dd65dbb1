"""Run simulators on a user's `concurrent.futures` executor or Dask client."""

import threading
import time
from concurrent.futures import BrokenExecutor, Future
from functools import partial
from typing import Any

from pyromf.core.errors import InputError
from pyromf.runners.command import Command
from pyromf.runners.inline import call
from pyromf.runners.job import DIED, Job, Outcome, Simulator, timed_out, unsendable
from pyromf.runners.runner import Runner


class OnExecutor(Runner):
    """A user's executor or Dask client, which stays open for them."""

    local = False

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

    def start(self, simulator: Simulator, job: Job) -> Future[Outcome]:
        began = time.perf_counter()
        outcome: Future[Outcome] = Future()

        def settle(done: Future[Outcome]) -> None:
            try:
                outcome.set_result(done.result())
            except BaseException as error:
                # A simulator's own errors are outcomes, so this is the executor's.
                if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
                    outcome.set_result(Outcome(None, DIED, time.perf_counter() - began))
                else:
                    outcome.set_exception(unsendable(error))

        try:
            future = self._executor.submit(partial(_call_within, simulator, job, self._timeout))
        except Exception as error:
            raise unsendable(error) from error
        self._futures = [*(each for each in self._futures if not each.done()), future]
        future.add_done_callback(settle)
        return outcome

    def close(self) -> None:
        for future in self._futures:
            future.cancel()


def _call_within(simulator: Simulator, job: Job, timeout: float | None) -> Outcome:
    """`call` on a worker that is not ours to kill: a function past its limit is left behind."""
    if timeout is None or isinstance(simulator, Command):
        return call(simulator, job, timeout)
    outcomes: list[Outcome] = []
    thread = threading.Thread(target=lambda: outcomes.append(call(simulator, job)), daemon=True)
    thread.start()
    thread.join(timeout)
    return outcomes[0] if outcomes else Outcome(None, timed_out(timeout), timeout)
