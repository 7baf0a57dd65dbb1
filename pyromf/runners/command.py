"""An external program as a simulator."""

import itertools
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from pyromf.core import limits
from pyromf.core.errors import InputError, unknown
from pyromf.core.space import Point
from pyromf.runners import outputs as reading
from pyromf.runners.job import Job, RunFailed, check_timeout, timed_out

_FIELD = re.compile(r"\{\{\s*([^{}:\n]+?)\s*(?::([^{}\n]*))?\}\}")
_RAW = {"encoding": "utf-8", "errors": "surrogateescape"}  # a template's other bytes pass through
_STDOUT, _STDERR, _INPUTS = "stdout.log", "stderr.log", "inputs.json"


def end_descendants(process: psutil.Process) -> None:
    """Kill all that a process has started, with the process groups that they lead."""
    with suppress(psutil.Error):
        for child in process.children(recursive=True):
            _end_group(child.pid)
            with suppress(psutil.Error):
                child.kill()


def _end_group(leader: int) -> None:
    with suppress(OSError, AttributeError):  # there is no such group, or this is Windows
        os.killpg(leader, signal.SIGKILL)


class Command:
    """A program that runs once for each trial, in a new folder, with no shell.

    In arguments and templates, `{{sweep}}` or `{{sweep:10.4f}}` stands for an input. There are
    also `{{id}}`, `{{fidelity}}`, `{{python}}` and `{{here}}`. The folder gets the inputs as
    inputs.json, and keeps stdout.log and stderr.log.

    Args:
        arguments: The program and its arguments, as a list.
        outputs: The names to read from JSON, or from the last row of a CSV. Or, by name, regular
            expressions whose one group is the number; the last match counts.
        result: The file that holds the outputs. By default, standard output.
        templates: For each file to write in the trial's folder, the path of its template.
        timeout: Seconds after which the program is killed, with all that it has started.
        environment: Variables to set for it.
        folder: Where the trials' folders are made.
        here: What the paths of the program, the templates and `folder` are relative to.

    Raises:
        InputError: If the arguments are not a list, a pattern is not valid, a template cannot be
            read, or a file would lie outside the trial's folder.

    Example:
        >>> import tempfile
        >>> import pyromf as mf
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     arguments = ["{{python}}", "-c", "print({{span}} ** 2)"]
        ...     mf.Command(arguments, ["area"], folder=folder)({"span": 3.0})
        {'area': 9.0}
    """

    def __init__(
        self,
        arguments: Sequence[str],
        outputs: Sequence[str] | Mapping[str, str],
        *,
        result: str | None = None,
        templates: Mapping[str, str | os.PathLike[str]] | None = None,
        timeout: float | None = None,
        environment: Mapping[str, str] | None = None,
        folder: str | os.PathLike[str] = "trials",
        here: str | os.PathLike[str] = ".",
    ) -> None:
        if not (isinstance(arguments, list | tuple) and arguments):
            raise InputError(
                'A command is a list of arguments, such as ["solver", "--sweep", "{{sweep}}"]. '
                "No shell runs it."
            )
        check_timeout(timeout)
        self._here = Path(here).absolute()
        self._arguments, self._folder = list(map(str, arguments)), self._here / folder
        self._outputs = _wanted(outputs)
        self._result, self._timeout = _inside(result or _STDOUT), timeout
        self._environment = {name: str(value) for name, value in (environment or {}).items()}
        self._templates = {
            _inside(name): limits.read_bytes(self._here / path, limits.TABLE_BYTES).decode(**_RAW)
            for name, path in (templates or {}).items()
        }

    def __call__(self, x: Point) -> dict[str, float]:
        """Run it once outside any study, as to try it out.

        Args:
            x: The inputs, by name.

        Returns:
            The outputs, by name.

        Raises:
            RuntimeError: If the program fails, passes its time limit or gives no result.
        """
        return self._run(x, None, None)

    def __repr__(self) -> str:
        return f"Command({self._arguments})"

    def _values(self, x: Point, job: Job | None) -> dict[str, Any]:
        number, fidelity = (job.id, job.fidelity) if job else (0, "")
        return {
            "id": number,
            "fidelity": fidelity,
            "python": sys.executable,
            "here": self._here,
        } | x

    def _program(self, values: Mapping[str, Any]) -> str:
        name = _filled(self._arguments[0], values)
        return str(self._here / name) if os.path.dirname(name) else name

    def _run(self, x: Point, job: Job | None, timeout: float | None) -> dict[str, float]:
        values, folder = self._values(x, job), self._new_folder(job)
        (folder / _INPUTS).write_text(json.dumps(x, indent=2) + "\n")
        for name, template in self._templates.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(_filled(template, values).encode(**_RAW))
        try:
            self._execute(folder, values, min(filter(None, (timeout, self._timeout)), default=None))
            return reading.read(folder / self._result, self._outputs)
        except (RunFailed, InputError) as error:
            raise RunFailed(f"{str(error).rstrip('.')}. See {folder}") from None

    def _new_folder(self, job: Job | None) -> Path:
        """Never an old one: that may hold a stale result, or a program that is still running."""
        stem = f"{job.id:04d}" if job else "try"
        self._folder.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            folder = self._folder / (stem if attempt == 1 else f"{stem}-{attempt}")
            with suppress(FileExistsError):
                folder.mkdir()
                break
        return folder

    def _execute(self, folder: Path, values: Mapping[str, Any], timeout: float | None) -> None:
        arguments = [self._program(values), *(_filled(a, values) for a in self._arguments[1:])]
        environment = {name: _filled(text, values) for name, text in self._environment.items()}
        with (folder / _STDOUT).open("wb") as out, (folder / _STDERR).open("wb") as err:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env=os.environ | {"PWD": str(folder)} | environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise RunFailed(timed_out(timeout)) from None
        finally:
            if process.returncode is None:
                with suppress(psutil.Error):
                    end_descendants(psutil.Process(process.pid))
                process.kill()
            _end_group(process.pid)
            process.wait()
        if status:
            ending = f"Exit status {status}" if status > 0 else f"Killed by signal {-status}"
            said = reading.last_line(folder / _STDERR) or reading.last_line(folder / _STDOUT)
            raise RunFailed(f"{ending}: {said}" if said else ending)


def check_command(command: Command, x: Point, outputs: Iterable[str], local: bool) -> None:
    """Refuse, before any trial is spent, what would fail every one."""
    if missing := [name for name in outputs if name not in command._outputs]:
        raise InputError(f"{command!r} does not read the outputs {missing}. Add them.")
    values = command._values(x, None)
    for text in [*command._arguments, *command._templates.values(), *command._environment.values()]:
        _filled(text, values)
    fixed = all(field[1] in ("here", "python") for field in _FIELD.finditer(command._arguments[0]))
    path = command._environment.get("PATH")
    if local and fixed and not shutil.which(program := command._program(values), path=path):
        raise InputError(
            f"The program {program!r} is not found, or may not be run. Give its path, and "
            "each argument as an item of its own."
        )


def _filled(text: str, values: Mapping[str, Any]) -> str:
    """One pass, so that a value is never itself taken for a field."""

    def value(field: re.Match[str]) -> str:
        if field[1] not in values:
            raise unknown(f"name in {field[0]},", field[1], values)
        try:
            return format(values[field[1]], field[2] or "")
        except (ValueError, TypeError) as error:
            raise InputError(f"{field[0]} cannot be filled: {error}. Fix its format.") from None

    return _FIELD.sub(value, text)


def _inside(name: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
        raise InputError(f"{name!r} must be a file inside the trial's folder. Give a plain name.")
    return name


def _wanted(outputs: Any) -> list[str] | dict[str, re.Pattern[str]]:
    if not outputs:
        raise InputError('Name the outputs that the command gives, such as ["drag"].')
    if not isinstance(outputs, Mapping):
        return [outputs] if isinstance(outputs, str) else list(outputs)
    patterns = {}
    for name, text in outputs.items():
        try:
            patterns[name] = re.compile(text, re.MULTILINE)
        except (re.error, RecursionError, OverflowError) as error:
            raise InputError(f"The pattern for {name!r} is not valid: {error}.") from None
        if patterns[name].groups != 1:
            raise InputError(
                f"The pattern for {name!r} needs one group around the number, as in 'CD = (\\S+)'."
            )
    return patterns
