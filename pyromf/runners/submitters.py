"""Notice a command that hands its work to a batch queue and returns: its output is a job's id."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from pyromf.core import limits
from pyromf.runners.logs import last_line, tail
from pyromf.runners.shells import program_name

ADVICE = (
    "submits a job and returns before it has run. Give the solver itself as the command, and "
    "name the scheduler with `queue` in a study file, or with pyromf.Queue"
)
_PROGRAMS = ("sbatch", "qsub", "bsub")
_SUBMITS = re.compile(rf"\b(?:{'|'.join(_PROGRAMS)})\b")
_WAITS = re.compile(
    r"--wait\b|sbatch\b.* -W\b|block=true|-sync\W+y|\W-[KI][ps]?\b"
    r"|\b(?:squeue|sacct|scontrol|qstat|bjobs|bwait|sleep)\b"
)
_RECEIPT = re.compile(
    r"Submitted batch job (\d+)|Job <(\d+)> is submitted|Your job (\d+) .* has been submitted"
)


def only_submits(arguments: Sequence[str]) -> bool:
    """Whether this is a queue's own program, and is not told to wait for the job."""
    return program_name(arguments[0]) in _PROGRAMS and not _WAITS.search(" ".join(arguments))


def gave_a_receipt(arguments: Sequence[str], stdout: Path, values: Iterable[float] | None) -> bool:
    """Whether a script's `values` are only the id of a job; None if none could be read."""
    line = last_line(stdout)
    receipt = _RECEIPT.search(line) or re.fullmatch(r"(\d+)(?:[.;][a-zA-Z][\w.-]*)?", line)
    if not receipt or not (values is None or float(receipt[receipt.lastindex or 1]) in values):
        return False
    text = "\n".join([" ".join(arguments), *(_script(stdout.parent / each) for each in arguments)])
    return (receipt.re is _RECEIPT or bool(_SUBMITS.search(text))) and not _WAITS.search(text)


def _script(path: Path) -> str:
    """The text of an argument that names a small file."""
    with suppress(OSError, ValueError):
        if path.is_file() and os.path.getsize(path) < limits.TEXT_BYTES:
            text = tail(path)
            return "" if "\0" in text else text
    return ""
