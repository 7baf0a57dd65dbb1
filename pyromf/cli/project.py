"""From a study file to the study, model and commands that it describes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from pyromf.cli import distributions, studyfile
from pyromf.core.errors import InputError, unknown
from pyromf.core.space import Point, Space
from pyromf.core.tables.runs import read_candidates
from pyromf.runners.command import Command
from pyromf.study.problem import Problem
from pyromf.study.study import Study


class Project:
    """A study file, and the files beside it. All its paths are relative to its own folder."""

    def __init__(self, path: Path) -> None:
        self.path, self.spec = path, studyfile.read(path)
        self.storage = path.parent / (self.spec.search.storage or f"{path.stem}.db")
        with self.at(""):
            self.space = Space(self.spec.variables())

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Put the file's name and this key before any error."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {key}{': ' * bool(key)}{error}") from None

    def commands(self) -> dict[str, Command]:
        spec, commands = self.spec, {}
        for name, each in (spec.fidelities or {"NAME": studyfile.Fidelity()}).items():
            with self.at(f"fidelities.{name}"):
                if each.command is None and each.steps is None:
                    raise InputError("It has no command. Add one, or use pyromf ask and tell.")
                commands[name] = Command(
                    each.command,
                    each.patterns or spec.outputs,
                    folder=spec.search.folder or f"{self.path.stem}-trials",
                    here=self.path.parent,
                    derived=spec.derived | each.derived,
                    **each.model_dump(exclude={"cost", "command", "patterns", "derived"}),
                )
        return commands

    def validate(self) -> None:
        """Refuse whatever is wrong with the file, and store nothing."""
        problem, _, _ = self.problem, self.units, self.start
        with self.at(""):
            Study(problem, **self._options(True))

    def open(self, create: bool = True, modelled: bool = True) -> Study:
        """The study. If it is not on disk yet and not to be created, an empty one in memory."""
        storage = self.storage if create or self.storage.exists() else None
        problem = self.problem
        with self.at(""):
            return Study(problem, storage, **self._options(modelled))

    def read(self, modelled: bool = False) -> Study:
        """A named model is built in any case, since it may judge the runs as noisy."""
        return self.open(False, modelled or "name" in self.spec.model)

    @cached_property
    def problem(self) -> Problem:
        spec, pool = self.spec, None
        if given := spec.search.candidates:
            options = given.model_dump(exclude={"path"})
            pool = read_candidates(self.path.parent / given.path, self.space, **options)
        with self.at(""):
            uncertain = {k: distributions.uncertain(k, v) for k, v in spec.uncertain.items()}
            if not uncertain and (spec.risk or spec.search.samples is not None):
                raise InputError("[risk] and samples need uncertain parameters. Add [uncertain].")
            return Problem(
                self.space.variables,
                spec.objectives,
                spec.constraints,
                self._costs(),
                input_constraints=spec.search.input_constraints,
                candidates=pool,
                uncertain=uncertain or None,
                risk=spec.risk or None,
                samples=spec.search.samples,
            )

    @cached_property
    def units(self) -> dict[str, str]:
        spec = self.spec
        for name in spec.units:
            if name not in (names := [*spec.inputs, *spec.outputs, *spec.uncertain, *spec.derived]):
                raise InputError(f"{self.path}: units: {unknown('name', name, names)}")
        return spec.units | {name: each.unit for name, each in spec.inputs.items() if each.unit}

    @cached_property
    def start(self) -> Point | None:
        """The design to beat, if the inputs give one."""
        given = {k: each.start for k, each in self.spec.inputs.items() if each.start is not None}
        problem = self.problem
        with self.at("start"):
            return problem.check(given) if given else None

    def _options(self, modelled: bool) -> dict[str, Any]:
        """Those of `Study`. Unless `modelled`, only the ones that need no torch."""
        search = self.spec.search
        options = search.model_dump(include={"initial", "reference_point", "seed"})
        if modelled:
            options |= search.model_dump(include={"acquisition", "fidelity_rule"})
        if modelled and (self.spec.model or self.spec.priors or search.method):
            from pyromf.cli import modelling

            if self.spec.model or self.spec.priors:
                settings = dict(self.spec.model)
                base = settings.pop("name", None) or Study(self.problem).engine.model
                options["model"] = modelling.model(base, settings, self.spec.priors)
            options["method"] = search.method and modelling.method(search.method)
        return options

    def _costs(self) -> dict[str, float | None] | None:
        """One fidelity with no cost costs 1 a run; several with none are timed."""
        costs = {name: each.cost for name, each in self.spec.fidelities.items()}
        if len(costs) == 1:
            return {name: cost or 1.0 for name, cost in costs.items()}
        if any(costs.values()) and not all(costs.values()):
            raise InputError("Give every fidelity a cost, or none: runs are then timed.")
        return costs or None
