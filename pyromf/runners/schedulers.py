"""Submit a job through PSI/J, and ask a scheduler about it.

PSI/J's own polling is not used. It fails every job when the queue misses a few answers, and cannot
read Slurm's list once any of the user's jobs has a reason that it does not know.
"""

import json
import os
import re
import shutil
import subprocess
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from pyromf.core.errors import InputError, require
from pyromf.runners.queue import PLAIN, Queue

_PATIENCE = 120  # seconds that a scheduler's command may take
_NEVER = 10**9  # seconds before PSI/J would poll
_TEMPORARY = re.compile(
    r"unable to contact|timed? ?out|temporarily|try again|cannot connect|connection refused"
    r"|not responding|MaxSubmit|would exceed.*limit|Zero Bytes",
    re.IGNORECASE,
)
_SLURM_ENDS = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"}
_SLURM_ENDS |= {"OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"}
_submitting = threading.Lock()


class NoAnswer(Exception):
    """The scheduler cannot be asked now. That says nothing of its jobs."""


class Rejected(Exception):
    """The scheduler will not take this job. The message is its own."""


class State(NamedTuple):
    """What a scheduler says of a job.

    Attributes:
        reason: What it waits for; or why it ended, unless it ran to its end.
    """

    phase: str  # "queued", "running" or "ended"
    reason: str = ""


class Scheduler:
    """One kind of queue. Unless a subclass knows better, PSI/J's parser reads its answers."""

    name: str
    programs: tuple[str, ...]  # to submit, to ask and to cancel
    naming = "name"  # the directive that names a job
    lag = 90.0  # seconds for which a shared file system may hide what a node has written

    def check(self) -> None:
        require("psij", "queue")
        for program in self.programs:
            if not shutil.which(program):
                raise InputError(
                    f"{program} is not found, so {self.name} cannot be used here. Run on a "
                    'machine that can submit jobs, or try the study with the scheduler "local".'
                )

    def submit(self, name: str, arguments: Sequence[str], queue: Queue, folder: Path) -> str:
        """The new job's id. After `NoAnswer`, the job may be in the queue all the same."""
        psij, executor = require("psij", "queue"), _executor(self.name)
        directives = {**queue.options, self.naming: name}  # PSI/J's scripts drop a spec's name
        options = {f"{self.name}.{key}": value for key, value in directives.items()}
        attributes = psij.JobAttributes(
            queue_name=queue.partition, account=queue.account, custom_attributes=options
        )
        attributes.duration = queue.duration  # PSI/J's default would end it after ten minutes
        spec = psij.JobSpec(arguments[0], list(arguments[1:]), attributes=attributes)
        spec.resources = self._resources(psij, queue)
        job = psij.Job(spec)
        with _submitting:
            # PSI/J writes this path into the script in a way that only plain text survives.
            plain = PLAIN.fullmatch(str(folder))
            executor.work_directory = folder if plain else Path.home() / ".psij/work" / self.name
            try:
                executor.submit(job)
            except psij.SubmitException as error:
                said = " ".join(str(error.exception or error.message).split())
                raise (NoAnswer if _TEMPORARY.search(said) else Rejected)(said) from None
            except (OSError, IndexError) as error:  # the second, if it printed no id
                raise NoAnswer(str(error)) from None
        return str(job.native_id)

    def _resources(self, psij: Any, queue: Queue) -> Any:
        """PSI/J's scripts for PBS and LSF know only processes, so each core is asked for as one."""
        return psij.ResourceSpecV1(
            node_count=queue.nodes or 1,
            processes_per_node=queue.processes * queue.cores // (queue.nodes or 1),
            gpu_cores_per_process=queue.gpus or None,
            memory=queue.memory_bytes,
        )

    def states(self, names: Mapping[str, str]) -> dict[str, State]:
        """Of the jobs with these ids and names, those that the scheduler still knows."""
        executor, found = _executor(self.name), {}
        answer = _ask(executor.get_status_command(list(names)), known="unknown job|not found")
        try:
            statuses = executor.parse_status_output(0, json.dumps(self._mended(json.loads(answer))))
        except (ValueError, KeyError, AssertionError, TypeError) as error:
            raise NoAnswer(f"Its answer cannot be read: {error!r}") from None
        for number, status in statuses.items():
            state = str(status.state)
            if not status.state.final:
                found[number] = State("queued" if state == "QUEUED" else "running")
            else:
                reason = f"{state} ({status.message})" if status.message else state
                found[number] = State("ended", "" if state == "COMPLETED" else reason)
        return found

    def _mended(self, answer: dict[str, Any]) -> dict[str, Any]:
        """The answer, with the keys that PSI/J's parser takes for granted."""
        return answer

    def named(self, name: str) -> str | None:
        """The id of the job with this name, if there is one."""
        return None

    def recall(self, number: str, name: str) -> str:
        """Why a job ended that is no longer listed, if that is on record."""
        return ""

    def cancel_command(self, numbers: Sequence[str]) -> str:
        return " ".join([self.programs[-1], *numbers])


class Slurm(Scheduler):
    name, naming, programs = "slurm", "job-name", ("sbatch", "squeue", "scancel")

    def _resources(self, psij: Any, queue: Queue) -> Any:
        resources = super()._resources(psij, queue)
        return psij.ResourceSpecV1(
            node_count=resources.node_count,
            processes_per_node=queue.processes // resources.node_count,
            cpu_cores_per_process=queue.cores,
            gpu_cores_per_process=resources.gpu_cores_per_process,
            memory=resources.memory,
        )

    def _rows(self) -> list[list[str]]:
        command = ["squeue", "--noheader", "--me", "--all", "--states=all", "--format=%i|%j|%T|%r"]
        return [row for line in _ask(command).splitlines() if len(row := line.split("|", 3)) == 4]

    def states(self, names: Mapping[str, str]) -> dict[str, State]:
        found = {}
        for number, name, state, reason in self._rows():
            # Ids come round again. A name of another form is ours, changed by the site or the user.
            if number not in names or (name.startswith("pyromf-") and name != names[number]):
                continue
            reason = "" if reason == "None" else reason
            if state not in _SLURM_ENDS:
                found[number] = State("queued", reason) if state == "PENDING" else State("running")
            else:
                reason = f"{state} ({reason})" if reason and state == "FAILED" else state
                found[number] = State("ended", "" if state == "COMPLETED" else reason)
        return found

    def named(self, name: str) -> str | None:
        return next((row[0] for row in self._rows() if row[1] == name), None)

    def recall(self, number: str, name: str) -> str:
        with suppress(NoAnswer):  # many small clusters keep no accounts
            state = _ask(["sacct", "-nXP", "--format=State", f"--name={name}", f"--jobs={number}"])
            return state.strip() if state.strip() != "COMPLETED" else ""
        return ""


class PBS(Scheduler):
    name, naming, programs = "pbs", "N", ("qsub", "qstat", "qdel")

    def _mended(self, answer: dict[str, Any]) -> dict[str, Any]:
        return {"Jobs": {}} | answer

    def named(self, name: str) -> str | None:
        return next(iter(_ask(["qselect", "-N", name]).split()), None)


class LSF(Scheduler):
    name, naming, programs = "lsf", "J", ("bsub", "bjobs", "bkill")

    def _mended(self, answer: dict[str, Any]) -> dict[str, Any]:
        for record in answer["RECORDS"]:
            record["reason"] = record.get("EXIT_REASON") or record.get("KILL_REASON")
        return answer

    def named(self, name: str) -> str | None:
        answer = _ask(["bjobs", "-a", "-noheader", "-o", "jobid", "-J", name], known="not found")
        return next((word for word in answer.splitlines() if word.strip().isdigit()), None)


class Local(Scheduler):
    """Jobs are processes of this machine, and their ids are pids."""

    name, programs, lag = "local", (), 0.0

    def _resources(self, psij: Any, queue: Queue) -> Any:
        return None

    def cancel_command(self, numbers: Sequence[str]) -> str:
        return " ".join(["kill", *numbers])


BY_NAME = {each.name: each for each in (Slurm(), PBS(), LSF(), Local())}


@cache
def _executor(name: str) -> Any:
    psij = require("psij", "queue")
    if name == "local":
        return psij.JobExecutor.get_instance(name)
    batch = require("psij.executors.batch.batch_scheduler_executor", "queue")
    config = batch.BatchSchedulerExecutorConfig(initial_queue_polling_delay=_NEVER)
    return psij.JobExecutor.get_instance(name, config=config)


def _ask(command: Sequence[str], known: str | None = None) -> str:
    """A scheduler's answer. `known` matches an error that is one: that it has no such job."""
    # A user's filters for the list would hide jobs, which would then be taken for ended.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SACCT_"))}
    try:
        done = subprocess.run(
            command, capture_output=True, errors="replace", env=environment, timeout=_PATIENCE
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise NoAnswer(str(error)) from None
    if done.returncode and not (known and re.search(known, done.stderr, re.IGNORECASE)):
        raise NoAnswer(" ".join(done.stderr.split()))
    return done.stdout
