"""From a study file to the study, model and commands that it describes."""

import hashlib
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from pyromf.cli import distributions, studyfile
from pyromf.cli.console import note
from pyromf.core.errors import InputError, located, unknown
from pyromf.core.resolution import Resolution
from pyromf.core.space import Point, Space
from pyromf.core.tables.pools import read_candidates, read_ranges
from pyromf.runners.command import Command
from pyromf.runners.queue import Queue
from pyromf.study import transfer
from pyromf.study.problem import knowledge
from pyromf.study.problem.constraints import Fidelity
from pyromf.study.problem.pool import COLUMN
from pyromf.study.problem.problem import Problem
from pyromf.study.storage.database import Storage
from pyromf.study.study import Study
from pyromf.study.trial import Trial, total

_NOISY = ("NDK",)  # models by whose mean the runs are ranked, so that even `status` must fit them

_PASSED_ON = {
    "steps",
    "templates",
    "stdin",
    "fail_if",
    "require",
    "result",
    "timeout",
    "environment",
}


class Project:
    """A study file, and the files beside it. All its paths are relative to its own folder."""

    def __init__(self, path: Path) -> None:
        self.path, self.spec = path, studyfile.read(path)
        self.storage = path.parent / (self.spec.search.storage or f"{path.stem}.db")
        self._folder = self.spec.search.folder or f"{path.stem}-trials"
        variables = self.spec.variables()
        self._spanned = [name for name, each in variables.items() if each is None]
        if self._spanned and (given := self.spec.search.candidates):
            variables |= read_ranges(names=self._spanned, **self._table(given))
        with self.at(""):
            self.space = Space(variables, self._of_inputs("active"))

    def _table(self, given: studyfile.TableSection) -> dict[str, Any]:
        return given.model_dump() | {"path": self.path.parent / given.path}

    @property
    def failed(self) -> dict[str | None, Any]:
        """Each fidelity's markers of a failed run."""
        usual, own = self.spec.search.failed, self.spec.fidelities
        found = {k: each.failed for k, each in own.items() if each.failed is not None}
        return dict.fromkeys([*self.problem.fidelities, None], usual) | found

    def at(self, key: str) -> AbstractContextManager[None]:
        """Put the file's name and this key before any error."""
        return located(f"{self.path}: {key}" if key else self.path)

    def commands(self) -> dict[str, Command]:
        spec, commands = self.spec, {}
        for name, each in (spec.fidelities or {"NAME": studyfile.FidelitySection()}).items():
            if not each.is_runnable:
                continue
            with self.at(f"fidelities.{name}"):
                if each.command is None and each.steps is None:
                    raise InputError(
                        "It has no command. Add one, or use pyromf ask and tell. If it has only "
                        "past runs, give it runnable = false."
                    )
                commands[name] = Command(
                    each.command,
                    each.patterns or each.outputs or spec.outputs,
                    folder=self._folder,
                    here=self.path.parent,
                    derived=spec.derived | each.derived,
                    failed=spec.search.failed if each.failed is None else each.failed,
                    **each.model_dump(include=_PASSED_ON),
                )
        return commands

    def queues(self) -> dict[str, Queue]:
        found, folder = {}, (self.path.parent / self._folder / "jobs").absolute()
        for name, each in self.spec.fidelities.items():
            if each.queue and each.is_runnable:
                with self.at(f"fidelities.{name}.queue"):
                    found[name] = Queue(**each.queue.model_dump(), folder=folder)
        return found

    def validate(self, modelled: bool = True) -> dict[str, Any]:
        """Refuse whatever is wrong with the file, and return the options of its `Study`."""
        problem, _ = self.problem, self.start
        with self.at(""):
            Study(problem, **(options := self._options(modelled)))
        return options

    def open(self, create: bool = True, modelled: bool = True) -> Study:
        """The study, revised if the file has been edited.

        Args:
            create: If false, and the study is not on disk yet, it is an empty one in memory.
            modelled: Whether it gets the file's model, which imports torch.
        """
        options, stored, earlier = self.validate(modelled), self._is_stored(), self.earlier()
        with self.at(""):
            if stored and (
                change := Study.open(self.storage).revise(self.problem, self._of_inputs("past"))
            ):
                note(f"Revised the study: {change.reason}.")
            study = Study(self.problem, self.storage if stored or create else None, **options)
            for name, each in earlier.items():
                if added := study.engine.learn(each, name):
                    note(f"Read {len(added)} earlier runs for {name}.")
                study.engine.storage.set(f"read {name}", self._stamps[name])
            return study

    def earlier(self) -> dict[str, transfer.Earlier]:
        """The runs that fidelities name, if those may be news. Once stored, their file may go."""
        found, problem, stored = {}, self.problem, self._is_stored()
        for name, each in self.spec.fidelities.items():
            if each.runs is None:
                continue
            path = (options := self._table(each.runs)).pop("path")
            stamp = self._stamps[name]  # before the file is read, which may grow meanwhile
            if stored and Storage(self.storage).setting(f"read {name}") == stamp:
                continue
            kept = Storage(self.storage).trials() if stored and not path.exists() else []
            if any(trial.fidelity == name for trial in kept):
                continue
            with self.at(f"fidelities.{name}.runs"):
                transfer.check_apart(path, self.storage)
                past = self._of_inputs("past")
                found[name] = transfer.read(
                    problem, path, past, failed=self.failed[name], **options
                )
                transfer.placed(problem, found[name], name, [])
        return found

    @cached_property
    def _stamps(self) -> dict[str, str]:
        """For each fidelity's `runs`, what changes if their file or the study file is edited."""
        found, spec = {}, self.spec
        for name, each in spec.fidelities.items():
            if each.runs is not None:
                digest = hashlib.sha256(repr(spec).encode(errors="replace"))
                if (path := self._table(each.runs)["path"]).is_file():
                    with suppress(OSError), path.open("rb") as file:
                        digest.update(hashlib.file_digest(file, "sha256").digest())
                found[name] = digest.hexdigest()
        return found

    def read(self, modelled: bool = False) -> Study:
        """The study as it is stored. This never revises it, and writes nothing."""
        options = self.validate(modelled or str(self.spec.model.get("name")).upper() in _NOISY)
        if not self._is_stored():
            return Study(self.problem, **options)
        with suppress(InputError):
            return Study(self.problem, self.storage, **options)
        study = Study.open(self.storage)
        note(
            f"warning: {self.path} differs from its study: "
            f"{'; '.join(study.differences(self.problem))}. This shows the study as it was. To "
            "make the change, use pyromf revise, run, ask or tell."
        )
        with suppress(InputError):  # the file's model may suit only the new problem
            return Study.open(self.storage, **options | {"initial": None})
        return study

    def enqueue_start(self, study: Study, budget: float | None) -> Trial | None:
        """Make the starting design the next trial, unless it has been run or cannot be."""
        problem, start, transactions = study.problem, self.start, study.engine.transactions
        if start is None:
            return None
        with study.engine.storage.together():
            runs = [trial for trial in study.trials if trial.fidelity == problem.target]
            if any(problem.arguments(trial.x) == start for trial in runs):
                return None
            if not problem.contains(start):
                note("warning: The starting design lies outside the problem, and is not run.")
            elif budget is None or total([study.cost, transactions.prices()[-1]]) <= budget:
                return transactions.enqueue(start)
        return None

    def _is_stored(self) -> bool:
        return self.storage.exists() and Storage(self.storage).setting("problem") is not None

    @property
    def _resolutions(self) -> list[Any]:
        return [each.resolution for each in self.spec.fidelities.values() if each.resolution]

    def _of_inputs(self, key: str) -> dict[str, Any]:
        """The value of a key, for each input that has it."""
        given = {name: getattr(each, key) for name, each in self.spec.inputs.items()}
        given |= {each.name: getattr(each, key, None) for each in self._resolutions}
        return {name: value for name, value in given.items() if value is not None}

    @cached_property
    def problem(self) -> Problem:
        spec, units, pool = self.spec, self.units, None
        names = spec.search.candidate_names
        if given := spec.search.candidates:
            unnamed = None if COLUMN in spec.inputs else COLUMN
            pool, names = read_candidates(
                space=self.space, names=names, otherwise=unnamed, **self._table(given)
            )
        with self.at(""):
            uncertain = {k: distributions.uncertain(k, v) for k, v in spec.uncertain.items()}
            if not uncertain and (spec.risk or spec.search.samples is not None):
                raise InputError("[risk] and samples need uncertain parameters. Add [uncertain].")
            return Problem(
                self.space.variables | dict.fromkeys(self._spanned),
                spec.objectives,
                spec.constraints,
                self._fidelities(),
                active=self._of_inputs("active"),
                units={
                    k: v
                    for k, v in units.items()
                    if k not in (*spec.uncertain, *spec.derived) or k in spec.outputs
                },
                input_constraints=spec.search.input_constraints,
                candidates=pool,
                candidate_names=names,
                uncertain=uncertain or None,
                risk=spec.risk or None,
                samples=spec.search.samples,
                **spec.model_dump(include=set(knowledge.SETTINGS)),
            )

    @cached_property
    def units(self) -> dict[str, str]:
        spec = self.spec
        sizes = [each.name for each in self._resolutions]
        names = [*spec.inputs, *sizes, *spec.outputs, *spec.uncertain, *spec.derived]
        for name in spec.units:
            if name not in names:
                raise InputError(f"{self.path}: units: {unknown('name', name, names)}")
        return spec.units | self._of_inputs("unit")

    @cached_property
    def start(self) -> Point | None:
        """The design to beat, if the inputs give one."""
        given = self._of_inputs("start")
        size = {own.name: own.values[-1]} if (own := self.problem.resolution) else {}
        with self.at("start"):
            return self.space.read(given) | size if given else None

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

    def _fidelities(self) -> dict[str, Fidelity | Resolution] | None:
        """One fidelity with no cost costs 1 a run; several with none are timed."""
        given = self.spec.fidelities
        for name, each in given.items():
            if each.resolution and (each.cost or each.runs or len(given) > 1):
                raise InputError(
                    f"fidelities.{name} has a resolution, so it must be the only fidelity, with "
                    "its cost in the resolution and no runs."
                )
            if each.resolution:
                with located(f"fidelities.{name}.resolution"):
                    return {name: Resolution(**each.resolution.model_dump(exclude={"past"}))}
        run = [each for each in given.values() if each.is_runnable]
        if len({each.cost is None for each in run}) > 1:
            raise InputError("Give every fidelity a cost, or none: runs are then timed.")
        usual = 1.0 if len(run) == 1 else None
        found = {k: Fidelity(v.cost or usual, v.outputs, v.is_runnable) for k, v in given.items()}
        return dict(found) or None
