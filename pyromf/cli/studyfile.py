"""The form of study.toml. Reading it imports no torch, so a mistake is reported at once."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from pyromf.core import limits
from pyromf.core.errors import InputError, located, unknown
from pyromf.core.tables.outcomes import markers
from pyromf.core.tables.sheets import decode
from pyromf.core.variables import Choice, Fixed, Integer, Log, Ordered, Real, Variable, is_number

VERSION = 1
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Formula = Annotated[str, BeforeValidator(lambda given: str(given) if is_number(given) else given)]
Phrases = Annotated[list[str], BeforeValidator(lambda v: [v] if isinstance(v, str) else v)]
Markers = Annotated[list[Any] | None, BeforeValidator(markers)]
_KEY_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""


def _or_only(key: str) -> BeforeValidator:
    """In place of a table, text stands for its one `key`."""
    return BeforeValidator(lambda given: {key: given} if isinstance(given, str) else given)


class _Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            raise InputError(f"Give a table with the keys {', '.join(cls.model_fields)}.")
        for key in given:
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return given


class _Input(_Section):
    low: float | None = None
    high: float | None = None
    integer: bool = False
    log: bool = False
    step: Positive | None = None
    choices: list[Any] | None = None
    ordered: list[Any] | None = None
    fixed: Any = None
    active: str | None = None
    unit: str | None = None
    start: Any = None
    past: Any = None

    def variable(self) -> Variable | None:
        """None if it is to come from the candidates."""
        if not (keys := self.model_fields_set - {"active", "unit", "start", "past"}):
            return None
        if keys == {"choices"}:
            return Choice(tuple(self.choices or ()))
        if keys == {"ordered"}:
            return Ordered(tuple(self.ordered or ()))
        if keys == {"fixed"}:
            return Fixed(self.fixed)
        if self.low is None or self.high is None or keys & {"choices", "ordered", "fixed"}:
            raise InputError("Give low and high; or one of choices, ordered and fixed.")
        if not self.log:
            return (Integer if self.integer else Real)(self.low, self.high, self.step)
        if self.integer or self.step:
            raise InputError("log goes with neither integer nor step. List the values as ordered.")
        return Log(self.low, self.high)


class _Queue(_Section):
    scheduler: str
    cores: int = 1
    processes: int = 1
    nodes: int | None = None
    gpus: int | None = None
    memory: str | None = None
    time: str | None = None
    partition: str | None = None
    account: str | None = None
    options: dict[str, str | int] = {}


class TableSection(_Section):
    path: str
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None


class _Resolution(_Section):
    name: str
    coarsest: float
    finest: float
    cost: str
    target: float = 0
    past: Positive | None = None


class FidelitySection(_Section):
    cost: Positive | None = None
    resolution: _Resolution | None = None
    outputs: list[str] | None = None
    runnable: bool | None = None
    runs: Annotated[TableSection | None, _or_only("path")] = None
    failed: Markers = None
    command: list[str] | None = None
    steps: list[list[str]] | None = None
    derived: dict[str, Formula] = {}
    templates: dict[str, str] = {}
    stdin: str | None = None
    fail_if: Phrases = []
    require: Phrases = []
    result: str | None = None
    patterns: dict[str, str] = {}
    timeout: Positive | None = None
    environment: dict[str, str] = {}
    queue: _Queue | None = None

    @property
    def is_runnable(self) -> bool:
        """By default, all are but one that has `runs` and nothing to run."""
        usual = self.runs is None or bool(self.command or self.steps)
        return usual if self.runnable is None else self.runnable

    @field_validator("command", mode="before")
    @classmethod
    def _arguments(cls, given: Any) -> Any:
        if not (isinstance(given, list) and given):
            raise InputError('Give a list, such as ["./solver", "{{sweep}}"]. No shell runs it.')
        return [str(each) if is_number(each) else each for each in given]

    @field_validator("steps", mode="before")
    @classmethod
    def _commands(cls, given: Any) -> Any:
        if not (isinstance(given, list) and given and all(isinstance(s, list) for s in given)):
            raise InputError('Give a list of commands, such as [["gmsh", "a.geo"], ["ccx", "a"]].')
        return [cls._arguments(step) for step in given]


class SearchSection(_Section):
    budget: Positive | None = None
    workers: Annotated[int, Field(ge=1, le=limits.WORKERS)] = 1
    seed: Annotated[int, Field(ge=0)] | None = None
    tolerance: Positive | None = None
    initial: Any = None
    method: Annotated[dict[str, Any] | None, _or_only("name")] = None
    samples: int | None = None
    acquisition: str | None = None
    fidelity_rule: str | None = None
    reference_point: dict[str, float] | None = None
    input_constraints: list[str] = []
    candidates: Annotated[TableSection | None, _or_only("path")] = None
    candidate_names: str | None = None
    failed: Markers = None
    storage: str | None = None
    folder: str | None = None


class StudyFile(_Section):
    version: Literal[1] = 1
    title: str | None = None
    inputs: dict[str, _Input]
    objectives: Annotated[dict[str, Literal["min", "max", "learn"]], Field(min_length=1)]
    constraints: dict[str, Any] = {}
    derived: dict[str, Formula] = {}
    units: dict[str, str] = {}
    output_bounds: dict[str, Any] = {}
    transform: dict[str, str] = {}
    monotone: dict[str, Any] = {}
    uncertain: dict[str, str] = {}
    risk: dict[str, str | list[Any]] = {}
    fidelities: dict[str, FidelitySection] = {}
    search: SearchSection = SearchSection()
    model: dict[str, Any] = {}
    priors: dict[str, Any] = {}

    @field_validator("inputs", mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        """Two numbers are a range, and any other list is choices. Names alone are a pool's."""
        if isinstance(given, list) and all(isinstance(name, str) for name in given):
            return {name: {} for name in given}

        def spelt_out(form: Any) -> Any:
            if not isinstance(form, list):
                return form
            pair = len(form) == 2 and all(type(each) in (int, float) for each in form)
            return {"low": form[0], "high": form[1]} if pair else {"choices": form}

        return {k: spelt_out(v) for k, v in given.items()} if isinstance(given, dict) else given

    @property
    def outputs(self) -> list[str]:
        return list(self.objectives | self.constraints)

    def variables(self) -> dict[str, Variable | None]:
        variables = {}
        for name, form in self.inputs.items():
            with located(f"inputs.{name}"):
                variables[name] = form.variable()
                if variables[name] is None and not self.search.candidates:
                    raise InputError("Give low and high; or one of choices, ordered and fixed.")
        return variables


def read(path: Path) -> StudyFile:
    if not path.exists():
        raise InputError(f"There is no {path}. Give a study file, or write one with: pyromf init")
    content = limits.read_bytes(path, limits.TEXT_BYTES)
    with located(path):
        document = _parse(decode(content))
        if is_number(version := document.get("version", VERSION)) and version > VERSION:
            raise InputError(f"Its version is {version}, newer than {VERSION}. Upgrade pyromf.")
        try:
            spec = StudyFile.model_validate(document)
        except ValidationError as error:
            raise InputError(_explain(error)) from None
        spec.variables()
    return spec


def _parse(text: str) -> dict[str, Any]:
    deep = InputError(f"Its nesting is past the limit of {limits.NESTING}. Flatten it.")
    if re.search(f"(?:{_KEY_PART}){{{limits.NESTING}}}", text):  # which tomllib is slow to read
        raise deep
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise deep from None
    except ValueError as error:
        hint = " Put text with a backslash in 'single quotes'." * ("\\" in str(error))
        if place := re.search(r"at line (\d+)", str(error)):  # repr shows what cannot be seen
            line = text.split("\n")[int(place[1]) - 1]
            hint = f" That line is {line[:80]!r}.{hint}"
        raise InputError(f"It is not valid TOML: {error}.{hint}") from None
    level: list[Any] = [document]
    for _ in range(limits.NESTING + 1):
        if bad := [each for each in level if isinstance(each, str) and "\0" in each]:
            raise InputError(f"{bad[0][:60]!r} has a null character. Remove it.")
        nests = [each for each in level if isinstance(each, dict | list)]
        level = [
            v
            for each in nests
            for v in ([*each, *each.values()] if isinstance(each, dict) else each)
        ]
    if level:
        raise deep
    return document


def _explain(error: ValidationError) -> str:
    first = error.errors()[0]
    where = ".".join(map(str, first["loc"]))
    if first["type"] in ("missing", "too_short"):
        return f"{where} is missing. Add it."
    if first["type"] == "value_error":
        return f"{where}: {first['ctx']['error']}".removeprefix(": ")
    wanted = first["msg"].replace("Input", "It", 1).replace("valid integer", "whole number")
    wanted = wanted.replace("valid ", "").replace("dictionary", "table")
    return f"{where} is {str(first['input'])[:60]!r}. {wanted}."
