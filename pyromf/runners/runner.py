"""The seam for where simulators run."""

from concurrent.futures import Future
from typing import Protocol, runtime_checkable

from pyromf.runners.job import Job, Outcome, Simulator


@runtime_checkable
class Runner(Protocol):
    """Starts jobs, lets them be watched, finds them again and cancels them.

    Subclass it, write `start`, and pass it as `study.run(executor=)`. The loop calls it from one
    thread, and stores each outcome before it chooses another trial.

    Attributes:
        local: Whether jobs run on this machine, so that a missing program can be refused at once.
    """

    local: bool = True

    def slots(self) -> int:
        """How many jobs should be under way. It is asked often, and may change."""
        return 1

    def start(self, simulator: Simulator, job: Job) -> Future[Outcome]:
        """Have `inline.call(simulator, job)` made somewhere, and return the future to watch.

        A job that raises, dies or times out gives an `Outcome` with a reason, and fails only its
        own trial. An exception, here or in the future, means that the runner is at fault: the
        search stops, and the trial stays pending.
        """

    def find(self, simulator: Simulator, job: Job) -> Future[Outcome] | None:
        """The future of a job that an earlier search started; None to have it started again."""
        return None

    def close(self) -> None:
        """The search has ended: cancel every job that `find` could not find again."""
        return None
