"""An external program as a simulator."""

import copy
import itertools
import json
import math
import os
import shutil
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pyromf.core import limits
from pyromf.core.arithmetic import Derived
from pyromf.core.errors import InputError
from pyromf.core.space import Point, Space
from pyromf.core.tables.outcomes import markers
from pyromf.runners import logs
from pyromf.runners import outputs as reading
from pyromf.runners.fields import FIELD, Fields, quotes_for_arguments, quotes_for_template
from pyromf.runners.job import Job, RunFailed, check_timeout, timed_out
from pyromf.runners.processes import execute

_RAW = {"encoding": "utf-8", "errors": "surrogateescape"}  # a template's other bytes pass through
_STDOUT, _STDERR, _INPUTS = "stdout.log", "stderr.log", "inputs.json"


@dataclass
class Run:
    """What one run of a command wrote and read.

    Attributes:
        steps: The arguments of each step, filled in.
        fields: Each field that was filled, with its text.
        files: The filled templates.
        others: The numbers that came with the outputs, but were not asked for.
        reason: Why it failed, if it did.
        clue: The folder, and the solver's own error if an output has no value.
    """

    folder: Path
    steps: list[list[str]] = field(default_factory=list)
    fields: dict[str, str] = field(default_factory=dict)
    files: list[Path] = field(default_factory=list)
    read: dict[str, float] = field(default_factory=dict)
    derived: dict[str, float] = field(default_factory=dict)
    others: dict[str, float] = field(default_factory=dict)
    reason: str | None = None
    clue: str = ""
    seconds: float = 0.0

    @property
    def outputs(self) -> dict[str, float]:
        return self.read | self.derived

    @property
    def everything(self) -> dict[str, float]:
        return self.others | self.outputs


class Command:
    """A program, or several in turn, that runs once for each trial, in a new folder, with no shell.

    In arguments and templates, `{{sweep}}` or `{{sweep:10.4f}}` stands for an input. With no
    format, a number takes at most 20 characters. There are also `{{id}}`, `{{fidelity}}`,
    `{{python}}`, `{{here}}` and `{{folder}}`. The folder gets the inputs as inputs.json, and keeps
    stdout.log and stderr.log.

    Args:
        arguments: The program and its arguments, as a list.
        outputs: The names to read from JSON, or from the last row of a CSV. Or, by name, regular
            expressions whose one group is the number; the last match counts.
        steps: In place of `arguments`, several such lists. The first that fails ends the run.
        derived: Formulas by name. One of the inputs alone can be used as a field; the others are
            worked out from what was read. All are outputs.
        fail_if: Phrases that fail the run if a step prints one, or `result` holds one.
        require: Phrases that must all be there.
        failed: The number or text that the solver gives as an output when it has failed, or a list.
        result: The file that holds the outputs. By default, the last step's standard output.
        templates: For each file to write in the trial's folder, the path of its template.
        stdin: A file in the trial's folder to give to each step as its standard input.
        timeout: Seconds, for all steps together, after which the program is killed with all that
            it has started.
        environment: Variables to set for it.
        folder: Where the trials' folders are made.
        here: What the paths of the program, the templates and `folder` are relative to.

    Raises:
        InputError: If the arguments are not a list, a pattern or a formula is not valid, a
            template cannot be read, a file would lie outside the trial's folder, or the program
            only submits a job to a queue.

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
        arguments: Sequence[str] | None = None,
        outputs: Sequence[str] | Mapping[str, str] = (),
        *,
        steps: Sequence[Sequence[str]] | None = None,
        derived: Mapping[str, str] | None = None,
        fail_if: str | Sequence[str] = (),
        require: str | Sequence[str] = (),
        failed: Any = None,
        result: str | None = None,
        templates: Mapping[str, str | os.PathLike[str]] | None = None,
        stdin: str | None = None,
        timeout: float | None = None,
        environment: Mapping[str, str] | None = None,
        folder: str | os.PathLike[str] = "trials",
        here: str | os.PathLike[str] = ".",
    ) -> None:
        check_timeout(timeout)
        self._here = Path(here).absolute()
        self._steps, self._folder = _steps(arguments, steps), self._here / folder
        self._outputs, self._derived = reading.wanted(outputs), Derived(derived or {})
        self._fail_if, self._require = _phrases("fail_if", fail_if), _phrases("require", require)
        self._failed = markers(failed) or []
        self._result, self._timeout = _inside(result or _STDOUT), timeout
        self._idle: Point = {}  # what to write for each conditional input where it is inactive
        self._stdin = stdin and _inside(stdin)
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
        run = self._run(Job(0, "", x), None, "try")
        if run.reason:
            raise RunFailed(run.reason)
        return run.outputs

    def __repr__(self) -> str:
        return f"Command({self._steps[0] if len(self._steps) == 1 else f'steps={self._steps}'})"

    def _fill(self, job: Job, run: Run) -> tuple[dict[str, str], dict[str, str]]:
        """The templates and the environment. The steps and the fields go into `run`."""
        own = {"id": job.id, "fidelity": job.fidelity, "python": sys.executable}
        run.derived = self._derived.values(x := self._idle | job.x)
        fields = Fields(own | {"here": self._here, "folder": run.folder} | x, run.derived)
        run.fields = fields.written
        environment = {name: fields.fill(text) for name, text in self._environment.items()}
        for name, *rest in self._steps:
            program = self._find(fields.fill(name), environment.get("PATH"))
            quotes = quotes_for_arguments([program, *rest])[1:]
            run.steps.append([program, *map(fields.fill, rest, quotes)])
        files = {
            name: fields.fill(text, quotes_for_template(name, text))
            for name, text in self._templates.items()
        }
        return files, environment

    def _find(self, name: str, path: str | None) -> str:
        """The program's full path, if it is found: the one that is checked is the one that runs."""
        name = str(self._here / name) if os.path.dirname(name) else name
        endings = os.environ.get("PATHEXT", "").split(";")  # Windows finds solver.bat as solver
        found = (shutil.which(name + ending, path=path) for ending in ["", *endings])
        return next((str(Path(each).absolute()) for each in found if each), name)

    def _run(self, job: Job, timeout: float | None, stem: str | None = None) -> Run:
        began, run = time.monotonic(), Run(self._new_folder(stem or f"{job.id:04d}"))
        (run.folder / _INPUTS).write_text(json.dumps(job.x, indent=2) + "\n")
        files, environment = self._fill(job, run)
        for name, text in files.items():
            run.files.append(path := run.folder / name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text.encode(**_RAW))
        limit = min(filter(None, (timeout, self._timeout)), default=None)
        try:
            for name in (each.partition(":")[0].strip() for each in run.fields):
                if not math.isfinite(run.derived.get(name, 0)):
                    raise RunFailed(f"The formula for {name!r} has no value at this point")
            self._execute(run, environment, limit)
            self._read(run, job.x)
        except (RunFailed, InputError) as error:
            run.reason = f"{str(error).rstrip('.')}. See {run.folder}"
        run.clue, run.seconds = f"{run.clue}See {run.folder}", time.monotonic() - began
        return run

    def _new_folder(self, stem: str) -> Path:
        """Never an old one: that may hold a stale result, or a program that is still running."""
        self._folder.mkdir(parents=True, exist_ok=True)
        for attempt in itertools.count(1):
            folder = self._folder / (stem if attempt == 1 else f"{stem}-{attempt}")
            with suppress(FileExistsError):
                folder.mkdir()
                break
        return folder

    def _logs(self, run: Run, step: int) -> tuple[Path, Path]:
        """A step's standard error and output. The last step's have the plain names."""
        prefix = f"step{step}." if step < len(self._steps) else ""
        return run.folder / (prefix + _STDERR), run.folder / (prefix + _STDOUT)

    def _execute(self, run: Run, environment: Mapping[str, str], limit: float | None) -> None:
        deadline = limit and time.monotonic() + limit
        options = {"cwd": run.folder, "env": {**os.environ, "PWD": str(run.folder), **environment}}
        for number, arguments in enumerate(run.steps, 1):
            paths = self._logs(run, number)
            step = f"Step {number} ({Path(arguments[0]).name}): " * (len(run.steps) > 1)
            try:
                with (
                    open(run.folder / self._stdin if self._stdin else os.devnull, "rb") as stdin,
                    paths[0].open("wb") as stderr,
                    paths[1].open("wb") as stdout,
                ):
                    streams = {"stdin": stdin, "stdout": stdout, "stderr": stderr}
                    status = execute(arguments, deadline, **options, **streams)
            except (OSError, ValueError) as error:
                raise RunFailed(f"{step}It could not be started: {error}") from None
            if status is None:
                raise RunFailed(step + timed_out(limit))
            if status:
                ending = f"Exit status {status}" if status > 0 else f"Killed by signal {-status}"
                said = logs.reported_error(*paths) or logs.last_line(*paths)
                hint = self._misplaced(arguments[1:], run.folder, said or "")
                raise RunFailed(f"{step}{ending}: {said}{hint}" if said else step + ending)
            self._refuse_phrases(paths, step)

    def _misplaced(self, arguments: Sequence[str], folder: Path, said: str) -> str:
        """Advice, if the error names an argument that is a file in `here` and not in the trial."""
        for each in arguments:
            if each in said and os.path.isfile(self._here / each) and not (folder / each).exists():
                return f". Each trial has its own folder: write {{{{here}}}}/{each}"
        return ""

    def _refuse_phrases(self, paths: Sequence[Path], step: str = "") -> None:
        for phrase in self._fail_if:
            if line := logs.line_with(phrase, paths):
                error = logs.reported_error(*paths)
                raise RunFailed(f"{step}The solver said: {error if line in error else line}")

    def _read(self, run: Run, x: Point) -> None:
        result, wanted = run.folder / self._result, self._outputs
        paths = [path for step in range(len(run.steps), 0, -1) for path in self._logs(run, step)]
        if result not in paths:
            self._refuse_phrases([result])
        if not isinstance(wanted, Mapping):  # an output may have the name of an input
            formulas = [name for name in wanted if name in self._derived.formulas]
            direct = [name for name in wanted if name not in formulas]
            wanted = list(dict.fromkeys(direct + self._derived.sources(formulas, x)))
        try:
            for phrase in self._require:
                if logs.line_with(phrase, [*paths, result]) is None:
                    raise InputError(f"The solver never said {phrase!r}")
            run.read = reading.read(result, wanted, self._failed) if wanted else {}
        except InputError as error:
            if logs.gave_a_receipt(run.steps[-1], paths[1], None):
                raise RunFailed(f"The command {logs.SUBMITS_ONLY}") from None
            said = logs.reported_error(*paths)
            raise RunFailed(f"{str(error).rstrip('.')}{f': {said}' * bool(said)}") from None
        if logs.gave_a_receipt(run.steps[-1], paths[1], run.read.values()):
            raise RunFailed(f"The command {logs.SUBMITS_ONLY}")
        run.derived = self._derived.values(x | run.read)
        if wanted and not isinstance(wanted, Mapping):
            run.others = reading.others(result, list(run.read))
            run.read |= {k: run.others.pop(k) for k in list(run.others) if reading.is_slope(k)}
        finite = all(map(math.isfinite, run.outputs.values()))
        if not finite and (said := logs.reported_error(*paths)):
            run.clue = f"{said.rstrip('.')}. "


def within(command: Command, space: Space) -> Command:
    """The command for a space. A deck needs a valid value even for an input that has no effect."""
    fitted = copy.copy(command)
    fitted._idle = {name: space.variables[name].at(0.0) for name in space.active}
    return fitted


def try_out(command: Command, x: Point, fidelity: str = "") -> Run:
    """Run a command once outside any study. A failure is not raised, but is the run's reason."""
    return command._run(Job(0, fidelity, x), None, "try")


def check_command(command: Command, x: Point, outputs: Iterable[str], local: bool) -> None:
    """Refuse, before any trial is spent, what would fail every one."""
    derived, read = command._derived, command._outputs
    for name in outputs:
        if name not in read and name not in derived.formulas:
            raise InputError(f"{command!r} does not read the outputs {[name]}. Add them.")
        idle = [each for each in derived.sources([name], ()) if each in command._idle]
        if name in derived.formulas and idle:
            raise InputError(
                f"The formula for {name!r} needs {idle[0]!r}, which has no value where it is "
                "inactive. Have the solver give this output."
            )
        patterns = isinstance(read, Mapping)
        lacking = derived.sources([name], [*x, *read]) if patterns or name not in read else []
        if lacking:
            raise InputError(
                f"The formula for {name!r} needs {lacking[0]!r}, which is no input, and which "
                f"{command!r} does not read. Fix the name, or add it to the outputs."
            )
    if isinstance(read, Mapping):
        derived.values(x | dict.fromkeys(read, 1.0))
    run = Run(command._folder)
    _, environment = command._fill(Job(0, "", x), run)
    for (written, *_), (program, *_) in zip(command._steps, run.steps, strict=True):
        fixed = all(each[1].strip() in ("here", "python") for each in FIELD.finditer(written))
        if local and fixed and not shutil.which(program, path=environment.get("PATH")):
            raise InputError(
                f"The program {program!r} is not found, or may not be run. Give its path, and "
                "each argument as an item of its own."
            )


def _steps(arguments: Any, steps: Any) -> list[list[str]]:
    if arguments is not None and steps is not None:
        raise InputError("Give a command or steps, not both.")
    steps = [arguments] if steps is None else steps
    listed = isinstance(steps, list | tuple) and steps
    if not (listed and all(isinstance(each, list | tuple) and each for each in steps)):
        raise InputError(
            'A command is a list of arguments, such as ["solver", "--sweep", "{{sweep}}"], and '
            "steps are a list of commands. No shell runs them."
        )
    steps = [list(map(str, each)) for each in steps]
    if logs.only_submits(steps[-1]):
        raise InputError(f"{steps[-1][0]} {logs.SUBMITS_ONLY}.")
    return steps


def _phrases(key: str, given: Any) -> list[str]:
    phrases = [given] if isinstance(given, str) else given or []
    listed = isinstance(phrases, list | tuple)
    if not (listed and all(isinstance(each, str) and each.strip() for each in phrases)):
        raise InputError(f'{key} is {given!r}. Give a list of phrases, such as ["Job finished"].')
    return list(phrases)


def _inside(name: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts or not Path(name).parts:
        raise InputError(f"{name!r} must be a file inside the trial's folder. Give a plain name.")
    return name
