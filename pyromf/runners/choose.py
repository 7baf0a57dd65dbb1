"""The runner that the arguments of `Study.run` ask for."""

from typing import Any

from pyromf.core import limits
from pyromf.core.errors import InputError, whole
from pyromf.runners.command import Command
from pyromf.runners.executor import OnExecutor
from pyromf.runners.inline import Inline
from pyromf.runners.job import Simulator, check_timeout
from pyromf.runners.pool import Pool
from pyromf.runners.runner import Runner


def runner_for(
    simulators: list[Simulator], workers: int | None, executor: Any, timeout: float | None
) -> Runner:
    if isinstance(executor, Runner):
        if workers is not None or timeout is not None:
            raise InputError("A runner has its own slots and time limit. Drop workers and timeout.")
        return executor
    check_timeout(timeout)
    if workers is not None:
        limits.within(whole("workers", workers), limits.WORKERS, "workers", "Use fewer.")
    if executor is not None:
        return OnExecutor(executor, workers, timeout)
    # A worker outlives a kill of this process just long enough to end its command.
    if (workers or 1) > 1 or timeout or any(isinstance(each, Command) for each in simulators):
        return Pool(workers or 1, timeout)
    return Inline()
