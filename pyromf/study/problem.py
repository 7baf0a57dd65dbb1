"""What is to be optimised."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from pyromf.core.arrays import numbers
from pyromf.core.errors import InputError, unknown
from pyromf.core.formula import Formula
from pyromf.core.space import Point, Space, distinct, is_number
from pyromf.search.domain import Domain
from pyromf.search.goal import Goal
from pyromf.study.trial import Trial, total

if TYPE_CHECKING:
    from pyromf.study.sampling import Sampling

RESERVED = ("id", "fidelity", "state", "spent", "feasible", "reason")
"""Columns of a study's table that no input or output may take. Its cost and seconds give way."""

NO_OBJECTIVES: Mapping[str, str] = MappingProxyType({})
"""The objectives of a job that optimises nothing. A user's empty dict is a slip, and refused."""

_LIMIT = re.compile(r"\s*([<>])=?\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")


class Problem:
    """Inputs, objectives, constraints and fidelities, by name.

    Args:
        inputs: Each is `(low, high)`, `Integer(low, high)`, `Log(low, high)` or a list of choices.
        objectives: Each output to optimise, with "min" or "max".
        constraints: Each limited output, with its limit, such as ">= 0.5".
        fidelities: The cost of a run at each, from cheap to costly. The last is the target.
            With names alone, each run costs the seconds that it takes, and `timed` is true.
        input_constraints: Conditions that every point must meet, known without a run. Each is
            text, such as "width * height <= 40", or a function from the inputs to True or False.
        candidates: The only points that may be run: a table, rows in the order of the inputs,
            or dicts.
        uncertain: Parameters that the design does not control, each with its `scipy.stats`
            distribution. A trial then calls the simulator `samples` times, and pays for each.
        risk: What a trial then reports, for every output or by name: "mean" (the default), "std",
            "variance", ("quantile", level) or ("superquantile", level), of the tail that is worse.
        samples: The calls in each trial. The default is 4 for each uncertain parameter, plus 2,
            and at least 8.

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
        inputs: Mapping[str, Any],
        objectives: Mapping[str, str],
        constraints: Mapping[str, str] | None = None,
        fidelities: Mapping[str, float | None] | Sequence[str] | None = None,
        *,
        input_constraints: Any = None,
        candidates: Any = None,
        uncertain: Mapping[str, Any] | None = None,
        risk: Any = None,
        samples: int | None = None,
    ) -> None:
        self.space = Space(inputs)
        self.inputs = _by_name("inputs", inputs, '{"sweep": (0.0, 30.0)}')
        self.objectives = (
            _by_name("objectives", objectives, '{"drag": "min"}')
            if objectives is not NO_OBJECTIVES
            else {}
        )
        self.constraints = (
            _by_name("constraints", constraints, '{"lift": ">= 0.5"}') if constraints else {}
        )
        self.fidelities, self.timed = _costs({"target": 1.0} if fidelities is None else fidelities)
        self.target = list(self.fidelities)[-1]
        self.outputs = list(self.objectives | self.constraints)
        for name in [*self.inputs, *self.outputs]:
            if name in RESERVED or (name in self.inputs and name in self.outputs):
                raise InputError(
                    f"The name {name!r} is taken: inputs and outputs must differ from each other "
                    f"and from {', '.join(RESERVED)}. Choose another."
                )
        self.goal = self._goal()
        self.sampling = self._sampling(uncertain, risk, samples)
        self._call_costs = self.fidelities
        if self.sampling:  # from here on, a fidelity's cost is that of a whole trial
            calls = self.sampling.count
            self.fidelities = {name: total([calls * c]) for name, c in self.fidelities.items()}
        self.input_constraints = _conditions(input_constraints, self.space)
        self.candidates = None if candidates is None else self._pool(candidates)
        self.domain = Domain(
            self.space, self.candidates, self.admits if self.input_constraints else None
        )

    def admits(self, point: Point) -> bool:
        """Whether a point meets the input constraints."""
        for condition in self.input_constraints:
            met = condition(dict(point))
            if not isinstance(met, bool | np.bool_):
                raise InputError(
                    f"An input constraint returned {met!r}. Return True where a point is allowed, "
                    "and False elsewhere."
                )
            if not met:
                return False
        return True

    def check(self, point: Mapping[str, Any]) -> Point:
        """`point` with plain Python values, if it is within the bounds and input constraints."""
        if not self.admits(point := self.space.check(point)):
            raise InputError(f"{point} breaks an input constraint. Leave it out.")
        return point

    def _goal(self) -> Goal:
        terms = []
        for name, direction in self.objectives.items():
            if direction not in ("min", "max"):
                raise unknown(f"direction for {name},", direction, ["min", "max"])
            terms.append((1.0 if direction == "min" else -1.0, 0.0))
        for name, limit in self.constraints.items():
            if not (match := _LIMIT.fullmatch(str(limit))):
                raise InputError(
                    f'The constraint on {name} is {limit!r}. Write it as ">= 0.5" or "<= 3e8".'
                )
            sign = 1.0 if match[1] == "<" else -1.0
            terms.append((sign, -sign * float(match[2])))
        output = [self.outputs.index(name) for name in [*self.objectives, *self.constraints]]
        return Goal(len(self.objectives), output, *np.array(terms).reshape(-1, 2).T)

    def _sampling(self, uncertain: Any, risk: Any, samples: int | None) -> "Sampling | None":
        if uncertain is None:
            if risk is not None or samples is not None:
                raise InputError("risk and samples need uncertain parameters. Give uncertain=.")
            return None
        from pyromf.study.sampling import Sampling

        uncertain = _by_name("uncertain", uncertain, '{"mach": scipy.stats.norm(0.78, 0.01)}')
        if taken := [name for name in uncertain if name in [*self.inputs, *self.outputs]]:
            raise InputError(
                f"{taken[0]!r} is both uncertain and an input or output. To scatter an input, "
                "declare its error under another name, and add the two in the simulator."
            )
        signs = self.goal.worse.tolist()
        return Sampling(uncertain, risk, samples, dict(zip(self.outputs, signs, strict=True)))

    def condense(self, result: Any) -> Any:
        """A trial's result as it is; or with uncertain parameters, its calls' results as risks."""
        return self.sampling.condense(result, self.read) if self.sampling else result

    def _pool(self, candidates: Any) -> list[Point]:
        if hasattr(candidates, "columns"):
            known = [name for name in self.inputs if name in candidates.columns]
            candidates = candidates[known].to_dict("records")
        elif hasattr(candidates, "tolist"):
            candidates = candidates.tolist()
        if isinstance(candidates, str | Mapping) or not isinstance(candidates, Iterable):
            raise InputError(
                "candidates must be a DataFrame, or a list with a row or a dict for each point. "
                "Read a file first, as with pandas.read_csv."
            )
        points = []
        for row, point in enumerate(candidates):
            try:
                if not isinstance(point, Mapping):
                    values = point if isinstance(point, list | tuple | np.ndarray) else [point]
                    if len(values) != len(self.inputs):
                        raise InputError(f"Give one value for each of {list(self.inputs)}.")
                    point = dict(zip(self.inputs, values, strict=True))
                points.append(self.space.check(point))
            except InputError as error:
                raise InputError(f"candidates, row {row}: {error}") from None
        if not points:
            raise InputError("candidates is empty. Give at least one point, or leave it out.")
        if not (points := list(filter(self.admits, points))):
            raise InputError("No candidate meets the input constraints. Loosen them.")
        return distinct(points)

    def read(self, result: Any) -> dict[str, float]:
        """A simulator's result by output: from a dict, or from values in the order of `outputs`.

        One NaN or infinity stands for them all: it is how a simulator says that it failed.
        """
        if hasattr(result, "keys"):
            if missing := [name for name in self.outputs if name not in result]:
                raise InputError(
                    f"The result lacks the outputs {missing}; it has {list(result.keys())}. "
                    f"Give each of {self.outputs}."
                )
            parts = [numbers(result[name], f"The output {name!r}") for name in self.outputs]
            for name, part in zip(self.outputs, parts, strict=True):
                if part.size != 1:
                    raise InputError(f"The output {name!r} has {part.size} values. Give one.")
        elif isinstance(result, list | tuple):
            parts = [numbers(part, "The result") for part in result]
        else:
            parts = [] if result is None else [numbers(result, "The result")]
        values = [float(value) for part in parts for value in part.ravel()]
        if len(values) == 1 and not math.isfinite(values[0]):
            values *= len(self.outputs)
        if len(values) != len(self.outputs):
            raise InputError(
                f"The result has {len(values)} values. Give one number for each of {self.outputs}."
            )
        return dict(zip(self.outputs, values, strict=True))

    def values(self, trials: Sequence[Trial]) -> np.ndarray:
        """(trials, outputs), with NaN for a trial that is not complete."""
        rows = [[trial.outputs.get(name, math.nan) for name in self.outputs] for trial in trials]
        return np.array(rows, float).reshape(len(rows), len(self.outputs))

    def describe(self) -> dict[str, Any]:
        """The problem as JSON, by which a stored study knows its own."""
        terms = np.stack([self.goal.sign, self.goal.shift], 1)[len(self.objectives) :]
        limits = zip(self.constraints, terms.tolist(), strict=True)
        return {
            "inputs": [[name, each.describe()] for name, each in self.space.variables.items()],
            "objectives": [list(pair) for pair in self.objectives.items()],
            "constraints": [[k, "<=" if a > 0 else ">=", -b / a] for k, (a, b) in limits],
            "fidelities": [[k, None if self.timed else c] for k, c in self._call_costs.items()],
            **(self.sampling.describe() if self.sampling else {}),
        }

    def __repr__(self) -> str:
        parts = {name: getattr(self, name) for name in ("inputs", "objectives", "constraints")}
        parts["fidelities"] = list(self.fidelities) if self.timed else self._call_costs
        if self.sampling:
            parts |= {"uncertain": self.sampling.variables.names, "risk": self.sampling.risk}
        return f"Problem({', '.join(f'{name}={part}' for name, part in parts.items())})"


def _costs(fidelities: Any) -> tuple[dict[str, float], bool]:
    """Each fidelity's cost, and whether costs are to be measured.

    Until they are, each fidelity is taken to cost a tenth of the next, to size the initial design.
    """
    named = isinstance(fidelities, list | tuple) and all(isinstance(k, str) for k in fidelities)
    if named and len(set(fidelities)) == len(fidelities):
        fidelities = dict.fromkeys(fidelities)
    costs = _by_name("fidelities", fidelities, '{"coarse": 1, "fine": 20}')
    if all(cost is None for cost in costs.values()):
        return {name: 10.0 ** (level + 1 - len(costs)) for level, name in enumerate(costs)}, True
    for name, cost in costs.items():
        if not (is_number(cost) and cost > 0):
            raise InputError(f"The cost of {name!r} is {cost!r}. Give a number above 0.")
    return {name: float(cost) for name, cost in costs.items()}, False


def _conditions(given: Any, space: Space) -> list[Callable[[Point], Any]]:
    given = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(each, str) or callable(each) for each in given):
        raise InputError('Each input constraint is text, such as "a + b <= 1", or a function.')
    return [Formula(each, space) if isinstance(each, str) else each for each in given]


def _by_name(kind: str, values: Any, example: str) -> dict[str, Any]:
    if not (isinstance(values, Mapping) and values and all(isinstance(k, str) for k in values)):
        raise InputError(f"{kind} must be a dict by name, such as {example}.")
    return dict(values)
