"""What is to be optimised."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from pyromf.core.arrays import numbers
from pyromf.core.errors import InputError, unknown
from pyromf.core.formula import Condition
from pyromf.core.resolution import Resolution
from pyromf.core.space import Point, Space, is_number
from pyromf.search.domain.domain import Domain
from pyromf.search.goal import Goal
from pyromf.study.problem import knowledge, pool
from pyromf.study.problem.constraints import (
    Fidelity,
    by_name,
    limits_of,
    sources,
    warn_of_order,
    with_resolution,
)
from pyromf.study.trial import Trial, total

if TYPE_CHECKING:
    from pyromf.study.sampling import Sampling

RESERVED = ("id", "fidelity", "state", "spent", "feasible", "reason")
"""Columns of a study's table that no input or output may take. Its cost and seconds give way."""

_SAME_SIZE = 1e-3  # a table may hold a size to a few digits

NO_OBJECTIVES: Mapping[str, str] = MappingProxyType({})
"""The objectives of a job that optimises nothing. A user's empty dict is a mistake, and refused."""


class Problem:
    """Inputs, objectives, constraints and fidelities, by name.

    Args:
        inputs: Each is `(low, high)`, a list of choices, or an `Integer`, `Log`, `Real`, `Ordered`
            or `Fixed`. With `candidates`, None takes an input's range from the pool, and a list of
            names does so for all.
        objectives: Each output to optimise, with "min" or "max"; or to `learn`, with "learn".
        constraints: Each limited output, with its limit, such as ">= 0.5" or "< 3e8", or its
            band, such as `(0.4, 0.6)`.
        fidelities: The cost of a run at each, or a `Fidelity`, from cheap to costly. The last is
            the target. With names alone, each run costs the seconds that it takes, and `timed`
            is true. Or a `Resolution`, whose size then follows the other `inputs`.
        active: Each input that matters only sometimes, with the condition under which it does,
            such as 'wing == "ribbed"'. Elsewhere it is held at its first value.
        input_constraints: Conditions that every point must meet, known without a run. Each is
            text, such as "resin + fibre == 1", or a function from the inputs to True or False.
        candidates: The only points that may be run: a table, rows in the order of the inputs,
            or dicts. Those with equal inputs stay apart.
        candidate_names: The column of their names, or a list of these. By default, a table's
            column "candidate" or its index, or else each one's row.
        uncertain: Parameters that the design does not control, each with its `scipy.stats`
            distribution. A trial then calls the simulator `samples` times, and pays for each.
        risk: What a trial then reports, for every output or by name: "mean" (the default), "std",
            "variance", ("quantile", level) or ("superquantile", level), of the tail that is worse.
        samples: The calls in each trial. The default is 4 for each uncertain parameter, plus 2,
            and at least 8.
        units: Of any inputs and outputs, as text for reports. Nothing is converted.
        output_bounds: The (low, high) that an output never passes, with None for an open end. It
            is a dict by output, or one pair for them all. The study's model takes it.
        transform: In the same way, "log", "auto" or None: the units in which it is modelled.
        monotone: In the same way, a dict of the inputs along which an output is "increasing" or
            "decreasing".

    Raises:
        InputError: If a range, direction, limit, cost or candidate is not valid, or a name is
            taken.

    Example:
        >>> import pyromf as mf
        >>> problem = mf.Problem(
        ...     inputs={"sweep": (0.0, 30.0), "ribs": mf.Integer(2, 12)},
        ...     objectives={"drag": "min"},
        ...     constraints={"lift": ">= 0.5"},
        ...     fidelities={"coarse": 1, "fine": 20},
        ... )
        >>> problem.outputs, problem.target
        (['drag', 'lift'], 'fine')
    """

    def __init__(
        self,
        inputs: Mapping[str, Any] | Sequence[str],
        objectives: Mapping[str, str],
        constraints: Mapping[str, Any] | None = None,
        fidelities: Mapping[str, Any] | Sequence[str] | Resolution | None = None,
        *,
        active: Mapping[str, str] | None = None,
        input_constraints: Any = None,
        candidates: Any = None,
        candidate_names: Any = None,
        uncertain: Mapping[str, Any] | None = None,
        risk: Any = None,
        samples: int | None = None,
        units: Mapping[str, str] | None = None,
        output_bounds: Any = None,
        transform: Any = None,
        monotone: Any = None,
    ) -> None:
        offered = None
        if candidates is not None:
            offered = pool.rows_and_names(candidates, pool.names_of(inputs), candidate_names)
        elif candidate_names is not None:
            raise InputError("candidate_names needs a pool. Give candidates=.")
        forms, spanned = pool.inputs_of(inputs, offered)
        designs = self.space = Space(forms, active)
        fidelities, self.resolution = with_resolution(fidelities)
        if self.resolution:
            forms = _with_size(forms, self.resolution, candidates, objectives)
            self.space = Space(forms, active)
        self.inputs = by_name("inputs", forms, '{"sweep": (0.0, 30.0)}')
        self.active = dict(active or {})
        _warn_of_ranges(self.inputs)
        self.objectives, self.constraints = {}, {}
        if objectives is not NO_OBJECTIVES:
            self.objectives = by_name("objectives", objectives, '{"drag": "min"}')
        if constraints:
            self.constraints = by_name("constraints", constraints, '{"lift": ">= 0.5"}')
        self.outputs = list(self.objectives | self.constraints)
        for name in [*self.inputs, *self.outputs]:
            if name in RESERVED or (name in self.inputs and name in self.outputs):
                raise InputError(
                    f"The name {name!r} is taken: inputs and outputs must differ from each other "
                    f"and from {', '.join(RESERVED)}. Choose another."
                )
        self.units = by_name("units", units, '{"sweep": "deg"}') if units else {}
        self.knowledge = knowledge.by_output(
            self.outputs,
            self.space,
            output_bounds=output_bounds,
            transform=transform,
            monotone=monotone,
        )
        self.limits = [each for pair in self.constraints.items() for each in limits_of(*pair)]
        self.goal = self._goal()
        self.sampling = self._sampling(uncertain, risk, samples)
        self.sources = sources(fidelities, self.outputs)
        self.target = list(self.sources)[-1]
        self.timed = self.sources[self.target].cost is None
        # The cost of a whole trial. Until they are timed, each is taken as a tenth of the next.
        self.fidelities = dict.fromkeys(self.sources, 0.0) | {
            name: self.sources[name].cost or 10.0 ** (level + 1 - len(self.runnable))
            for level, name in enumerate(self.runnable)
        }
        self.learned: list[str] = []  # the sources that `Study.learn_from` has added
        if self.objectives:  # a feasible region may list the sources of several simulators
            warn_of_order(self.fidelities)
        if self.sampling:
            calls = self.sampling.count
            self.fidelities = {name: total([calls * c]) for name, c in self.fidelities.items()}
        self.input_constraints = _conditions(input_constraints, designs)
        self.pool = offered and pool.checked(offered, self.space, self.admits, spanned)
        self.candidates = self.pool.points if self.pool else None
        linear = [part for each in self.input_constraints for part in getattr(each, "linear", ())]
        admits = self.admits if self.input_constraints else None
        self.domain = Domain(self.space, self.candidates, admits, linear)

    @property
    def runnable(self) -> list[str]:
        """The fidelities that have a simulator. The last is the target."""
        return [name for name, each in self.sources.items() if each.runnable]

    @property
    def spanned(self) -> Sequence[str]:
        """The inputs whose ranges come from the pool, or the size. A run may lie beyond those."""
        return self.pool.spanned if self.pool else list(self.coarsest)

    @property
    def coarsest(self) -> Point:
        """The size of the initial design's runs, by its name. It is empty with no `resolution`."""
        return {self.resolution.name: self.resolution.values[0]} if self.resolution else {}

    @property
    def at_target(self) -> Point:
        """In the same way, the size at which designs are compared."""
        return {self.resolution.name: self.resolution.target} if self.resolution else {}

    @property
    def extrapolates(self) -> bool:
        """Whether the target is finer than any mesh, so that only a model can rank the designs."""
        return self.resolution is not None and self.resolution.extrapolates

    def is_target(self, trial: Trial) -> bool:
        """Whether a trial is at the target fidelity, and at any target size that can be run."""
        own = None if self.extrapolates else self.resolution
        size = own is None or math.isclose(trial.x[own.name], own.target, rel_tol=_SAME_SIZE)
        return trial.fidelity == self.target and size

    def design(self, point: Mapping[str, Any]) -> Point:
        """A point without any size."""
        return {name: value for name, value in point.items() if name not in self.coarsest}

    def check_size(self, point: Point) -> Point:
        """`point`, unless its size is one that no run can have."""
        if self.resolution:
            self.resolution.cost_at(point[self.resolution.name])
        return point

    def check_runnable(self, fidelity: Any) -> None:
        if fidelity not in list(self.fidelities):
            raise unknown("fidelity", fidelity, self.runnable)
        if fidelity not in self.runnable:
            raise InputError(f"The fidelity {fidelity!r} is not runnable. Use {self.runnable}.")

    def with_sources(self, learned: Mapping[str, Fidelity]) -> "Problem":
        """The same problem, with the sources of earlier studies below its own."""
        other = copy.copy(self)
        other.learned = [*learned, *self.learned]
        other.sources = sources({**learned, **self.sources}, self.outputs)
        other.fidelities = dict.fromkeys(learned, 0.0) | self.fidelities
        return other

    def with_outputs(self, names: Sequence[str]) -> "Problem":
        """The same inputs and fidelities, with these outputs to learn and no limits."""
        other = copy.copy(self)
        other.outputs, other.objectives = list(names), dict.fromkeys(names, "learn")
        other.constraints, other.limits, other.sampling = {}, [], None
        other.sources = {k: replace(each, outputs=None) for k, each in self.sources.items()}
        other.knowledge = {
            setting: {name: each for name, each in given.items() if name in names}
            for setting, given in self.knowledge.items()
        }
        other.goal = other._goal()
        return other

    @property
    def learns(self) -> bool:
        """Whether the outputs are to be learned over the whole space, and none optimised."""
        return "learn" in self.objectives.values()

    def gives(self, fidelity: str | None) -> list[str]:
        """The outputs that a fidelity gives. One that the problem lacks may give any."""
        return list(self.sources.get(fidelity or self.target, Fidelity()).outputs or self.outputs)

    def arguments(self, point: Point) -> Point:
        """A trial's inputs, without any that have been removed from the problem."""
        return {name: point[name] for name in self.inputs if name in point}

    def admits(self, point: Point) -> bool:
        """Whether a point meets the input constraints. One of inactive inputs alone is waived."""
        idle = set(self.space.inactive(point))
        for condition in self.input_constraints:
            if idle and isinstance(condition, Condition) and idle.issuperset(condition.names):
                continue
            met = condition(self.design(point))
            if not isinstance(met, bool | np.bool_):
                raise InputError(
                    f"An input constraint returned {met!r}. Return True where a point is allowed, "
                    "and False elsewhere."
                )
            if not met:
                return False
        return True

    def contains(self, point: Point) -> bool:
        """Whether a trial's inputs are within the bounds and the input constraints."""
        held = self.space.holds(point | {k: self.space.variables[k].first for k in self.spanned})
        return held and self.admits(self.space.settled(self.arguments(point)))

    def check(self, point: Mapping[str, Any]) -> Point:
        """`point` with plain Python values, if it is within the bounds and input constraints."""
        if not self.admits(point := self.space.check(point)):
            raise InputError(f"{point} breaks an input constraint. Leave it out.")
        return point

    def _goal(self) -> Goal:
        terms = []
        for name, direction in self.objectives.items():
            if direction not in ("min", "max", "learn"):
                raise unknown(f"direction for {name},", direction, ["min", "max", "learn"])
            terms.append((-1.0 if direction == "max" else 1.0, 0.0))
        if self.learns and set(self.objectives.values()) != {"learn"}:
            raise InputError('A study either learns or optimises. Give every objective "learn".')
        terms += [(each.sign, -each.sign * each.value) for each in self.limits]
        names = [*self.objectives, *(each.output for each in self.limits)]
        sign, shift = np.array(terms).reshape(-1, 2).T
        strict = tuple(k for k, each in enumerate(self.limits) if each.strict)
        output = [self.outputs.index(name) for name in names]
        return Goal(len(self.objectives), output, sign, shift, None, strict, self.learns)

    def _sampling(self, uncertain: Any, risk: Any, samples: int | None) -> "Sampling | None":
        if uncertain is None:
            if risk is not None or samples is not None:
                raise InputError("risk and samples need uncertain parameters. Give uncertain=.")
            return None
        from pyromf.study.sampling import Sampling

        uncertain = by_name("uncertain", uncertain, '{"mach": scipy.stats.norm(0.78, 0.01)}')
        if taken := [name for name in uncertain if name in [*self.inputs, *self.outputs]]:
            raise InputError(
                f"{taken[0]!r} is both uncertain and an input or output. To scatter an input, "
                "declare its error under another name, and add the two in the simulator."
            )
        signs = dict(zip(self.outputs, self.goal.worse.tolist(), strict=True))
        sampling = Sampling(uncertain, risk, samples, signs)
        for first, _ in self.goal.bands:
            if len(sampling.risk[name := self.limits[first].output]) > 1:
                raise InputError(
                    f"{name} has a band, so neither of its tails is the worse. Limit it on one "
                    'side, or take its "mean".'
                )
        return sampling

    def condense(self, result: Any, names: Sequence[str] | None = None) -> Any:
        """A trial's result as it is; or with uncertain parameters, its calls' results as risks."""
        if not self.sampling:
            return result
        own = self.outputs if names is None else names
        return self.sampling.condense(result, own, lambda each: self.read(each, own))

    def read(self, result: Any, names: Sequence[str] | None = None) -> dict[str, float]:
        """A simulator's result by output: from a dict, or from values in the order of `names`.

        One NaN or infinity stands for them all: it is how a simulator says that it failed.
        """
        names = self.outputs if names is None else list(names)
        if hasattr(result, "keys"):
            if missing := [name for name in names if name not in result]:
                raise InputError(
                    f"The result lacks the outputs {missing}; it has {list(result.keys())}. "
                    f"Give each of {names}, or tell it with partial=True."
                )
            found = [numbers(result[name], f"The output {name!r}") for name in names]
            for name, part in zip(names, found, strict=True):
                if part.size != 1:
                    raise InputError(f"The output {name!r} has {part.size} values. Give one.")
        elif isinstance(result, list | tuple):
            found = [numbers(part, "The result") for part in result]
        else:
            found = [] if result is None else [numbers(result, "The result")]
        values = [float(value) for part in found for value in part.ravel()]
        if len(values) == 1 and not math.isfinite(values[0]):
            values *= len(names)
        if len(values) != len(names):
            raise InputError(
                f"The result has {len(values)} values. Give one number for each of {names}."
            )
        return dict(zip(names, values, strict=True))

    def values(self, trials: Sequence[Trial]) -> np.ndarray:
        """(trials, outputs), with NaN for what a trial has not given."""
        rows = [[trial.outputs.get(name, math.nan) for name in self.outputs] for trial in trials]
        return np.array(rows, float).reshape(len(rows), len(self.outputs))

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in ("inputs", "objectives", "constraints")}
        shown["fidelities"] = {
            name: each.cost if each.outputs == self.outputs and each.runnable else each
            for name, each in self.sources.items()
        }
        if not any(shown["fidelities"].values()):
            shown["fidelities"] = list(self.sources)
        if self.resolution:
            shown |= {"inputs": self.design(self.inputs), "fidelities": self.resolution}
        shown |= {k: getattr(self, k) for k in ("active", "input_constraints") if getattr(self, k)}
        shown |= self.knowledge
        if self.sampling:
            shown |= {"uncertain": self.sampling.variables.names, "risk": self.sampling.risk}
        return f"Problem({', '.join(f'{name}={part}' for name, part in shown.items())})"


def _with_size(
    inputs: Mapping[str, Any], resolution: Resolution, candidates: Any, objectives: Any
) -> dict[str, Any]:
    if resolution.name in inputs:
        raise InputError(f"{resolution.name!r} is the Resolution's size. Leave it out of inputs.")
    learns = isinstance(objectives, Mapping) and "learn" in objectives.values()
    if candidates is not None or learns or objectives is NO_OBJECTIVES:
        raise InputError(
            "A Resolution serves a search for an optimum, with no pool of candidates. List fixed "
            "meshes as fidelities instead."
        )
    return {**inputs, resolution.name: resolution.variable}


def _warn_of_ranges(inputs: Mapping[str, Any]) -> None:
    for name, form in inputs.items():
        if isinstance(form, list) and len(form) == 2 and all(map(is_number, form)):
            low, high = form
            warnings.warn(
                f"Input {name!r} is the list {form}, so it has just these two choices. For a "
                f"range, write ({low}, {high}). For two values, Ordered({form}) does not warn.",
                stacklevel=3,
            )


def _conditions(given: Any, space: Space) -> list[Callable[[Point], Any]]:
    given = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, str) or callable(each) for each in given):
        raise InputError('Each input constraint is text, such as "a + b <= 1", or a function.')
    # One of another space is parsed again, for this one.
    given = [each.text if isinstance(each, Condition) else each for each in given]
    return [Condition(each, space) if isinstance(each, str) else each for each in given]
