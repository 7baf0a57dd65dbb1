"""From a study file to the study, model and commands that it describes."""

import ast
import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyromf.cli import studyfile
from pyromf.core.errors import InputError, unknown
from pyromf.core.space import Space
from pyromf.core.tables.runs import read_candidates
from pyromf.runners.command import Command
from pyromf.study.problem import Problem
from pyromf.study.study import Study

if TYPE_CHECKING:
    from pyromf.models.base import Model


class Project:
    """A study file, and the files beside it. All its paths are relative to its own folder."""

    def __init__(self, path: Path) -> None:
        self.path, self.spec = path, studyfile.read(path)
        self.storage = path.parent / (self.spec.search.storage or f"{path.stem}.db")
        with self._at(""):
            self.space = Space(self.spec.variables())

    @contextmanager
    def _at(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {key}{': ' * bool(key)}{error}") from None

    def commands(self) -> dict[str, Command]:
        spec, commands = self.spec, {}
        for name, each in (spec.fidelities or {"NAME": studyfile.Fidelity()}).items():
            with self._at(f"fidelities.{name}"):
                if each.command is None:
                    raise InputError("It has no command. Add one, or use pyromf ask and tell.")
                commands[name] = Command(
                    each.command,
                    each.patterns or spec.outputs,
                    folder=spec.search.folder or f"{self.path.stem}-trials",
                    here=self.path.parent,
                    **each.model_dump(include={"result", "templates", "timeout", "environment"}),
                )
        return commands

    def open(self, create: bool = True) -> Study:
        """The study. If it is not on disk yet and not to be created, an empty one in memory."""
        search, pool = self.spec.search, None
        if given := search.candidates:
            options = given.model_dump(exclude={"path"})
            pool = read_candidates(self.path.parent / given.path, self.space, **options)
        with self._at(""):
            problem = Problem(
                self.space.variables,
                self.spec.objectives,
                self.spec.constraints,
                self._costs(),
                input_constraints=search.input_constraints,
                candidates=pool,
            )
            keys = {"acquisition", "fidelity_rule", "initial", "reference_point", "seed"}
            storage = self.storage if create or self.storage.exists() else None
            model = self._model(problem)
            return Study(problem, storage, model=model, **search.model_dump(include=keys))

    def _costs(self) -> dict[str, float | None] | None:
        """One fidelity with no cost costs 1 a run; several with none are timed."""
        costs = {name: each.cost for name, each in self.spec.fidelities.items()}
        if len(costs) == 1:
            return {name: cost or 1.0 for name, cost in costs.items()}
        if any(costs.values()) and not all(costs.values()):
            raise InputError("Give every fidelity a cost, or none: runs are then timed.")
        return costs or None

    def _model(self, problem: Problem) -> "Model | None":
        settings = dict(self.spec.model)
        if not (settings or self.spec.priors):
            return None
        name = settings.pop("name", None)
        default = None if name else Study(problem).engine.model
        kind = type(default) if default else model_named(name)
        keys = [each.name for each in dataclasses.fields(kind) if each.name != "priors"]
        for key in settings:
            if key not in keys:
                raise InputError(f"model: {unknown('key', key, ['name', *keys])}")
        settings["priors"] = {key: _prior(key, each) for key, each in self.spec.priors.items()}
        try:
            return dataclasses.replace(default, **settings) if default else kind(**settings)
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"model: A setting has the wrong type, or is missing ({error})."
            ) from None


def model_named(name: Any) -> "type[Model]":
    from pyromf.models import BUILT_IN
    from pyromf.models.load import built_in

    spelt = {each.lower(): each for each in BUILT_IN}
    return built_in(spelt.get(str(name).lower().replace("-", ""), str(name)))


def _prior(key: str, given: Any) -> Any:
    """A number is a fixed value, and text such as "Normal(2, 0.1)" a distribution."""
    import pyro.distributions as dist
    import torch

    from pyromf.posterior.store import DISTRIBUTIONS

    if isinstance(given, list):
        return [_prior(key, each) for each in given]
    if type(given) in (int, float):
        return given

    def number(node: ast.expr) -> torch.Tensor:
        return torch.tensor(ast.literal_eval(node), dtype=torch.float64)

    try:
        match ast.parse(given.strip(), mode="eval").body:
            case ast.Call(ast.Name(name), arguments, keywords):
                if name not in DISTRIBUTIONS:
                    raise unknown("distribution", name, DISTRIBUTIONS)
                named = {str(each.arg): number(each.value) for each in keywords}
                return getattr(dist, name)(*map(number, arguments), **named, validate_args=True)
    except InputError as error:
        raise InputError(f"priors.{key}: {error}") from None
    except (
        AttributeError,
        MemoryError,
        OverflowError,
        RuntimeError,
        SyntaxError,
        TypeError,
        ValueError,
    ):
        pass
    raise InputError(
        f"priors.{key} is {given!r}. Give a number, or a distribution with valid parameters, such "
        'as "Normal(2, 0.1)".'
    )
