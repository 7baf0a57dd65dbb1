"""Run simulators in this process."""

import time
from concurrent.futures import Future

from pyromf.runners.command import Command
from pyromf.runners.job import Job, Outcome, RunFailed, Simulator
from pyromf.runners.runner import Runner


def call(simulator: Simulator, job: Job, timeout: float | None = None) -> Outcome:
    """Run a job here. Only a command can keep to a `timeout` by itself."""
    began, result, reason = time.perf_counter(), None, None
    try:
        if isinstance(simulator, Command):
            run = simulator._run(job, timeout)
            result = None if run.reason else run.everything
            return Outcome(result, run.reason, run.seconds, run.clue)
        result = simulator(dict(job.x))
    except RunFailed as error:
        reason = str(error)
    except (Exception, SystemExit) as error:
        reason = f"{type(error).__name__}: {error}"
    return Outcome(result, reason, time.perf_counter() - began)


class Inline(Runner):
    """One job at a time, finished by the time that it has been started."""

    def start(self, simulator: Simulator, job: Job) -> Future[Outcome]:
        future: Future[Outcome] = Future()
        future.set_result(outcome := call(simulator, job))
        if job.result_file:  # the store may keep it waiting for minutes
            job.result_file.write(outcome)
        return future
