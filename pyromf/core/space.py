"""The inputs of a problem, and how their values become numbers that a model can take."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyromf.core import limits
from pyromf.core.errors import InputError, unknown

Point = dict[str, Any]


def is_number(value: Any) -> bool:
    try:
        return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:  # a whole number too large for a float
        return False


def distinct(points: Iterable[Point]) -> list[Point]:
    return list({tuple(point.values()): point for point in points}.values())


@dataclass(frozen=True)
class Continuous:
    """A real input. Users write it as the pair (low, high)."""

    low: float
    high: float

    def __post_init__(self) -> None:
        if not (is_number(self.low) and is_number(self.high) and self.low < self.high):
            raise InputError(
                f"The bounds ({self.low!r}, {self.high!r}) must be finite numbers, with the lower "
                "bound below the upper."
            )

    def columns(self, name: str) -> dict[str, tuple[float, float]]:
        """The columns that a model sees, with their bounds."""
        return {name: (self.encode(self.low)[0], self.encode(self.high)[0])}

    def encode(self, value: Any) -> list[float]:
        return [float(value)]

    def decode(self, columns: np.ndarray) -> Any:
        """The nearest valid value."""
        return float(min(max(columns[0], self.low), self.high))

    def at(self, share: float) -> Any:
        """The value at `share` of the way through the range."""
        ((low, high),) = self.columns("").values()
        return self.decode(np.array([low + share * (high - low)]))

    def check(self, name: str, value: Any) -> Any:
        if not (is_number(value) and self.low <= value <= self.high):
            raise InputError(f"{name} is {value!r}. Give a number from {self.low} to {self.high}.")
        return float(value)

    def describe(self) -> dict[str, Any]:
        return {
            "kind": type(self).__name__.lower(),
            "low": float(self.low),
            "high": float(self.high),
        }


@dataclass(frozen=True)
class Log(Continuous):
    """A positive input that spans decades. It is searched, and modelled, by its log10.

    Args:
        low, high: The bounds, above 0, in the input's own units.

    Raises:
        InputError: If the bounds are not finite, above 0 and in order.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low <= 0:
            raise InputError(f"A Log input needs a lower bound above 0, not {self.low}.")

    def encode(self, value: Any) -> list[float]:
        return [math.log10(value)]

    def decode(self, columns: np.ndarray) -> float:
        return super().decode(10.0**columns)


@dataclass(frozen=True)
class Integer(Continuous):
    """A whole number from low to high, both included.

    Args:
        low, high: The least and the greatest value.

    Raises:
        InputError: If the bounds are not whole numbers in order.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low % 1 or self.high % 1:
            raise InputError(f"An Integer needs whole bounds, not ({self.low}, {self.high}).")

    def columns(self, name: str) -> dict[str, tuple[float, float]]:
        return {name: (self.low - 0.5, self.high + 0.5)}  # each value gets an equal share

    def decode(self, columns: np.ndarray) -> int:
        return round(super().decode(columns))

    def check(self, name: str, value: Any) -> int:
        if super().check(name, value) % 1:
            raise InputError(f"{name} is {value!r}. Give a whole number.")
        return int(value)


@dataclass(frozen=True)
class Choice:
    """One of several unordered values, which users write as a list. A model sees it one-hot."""

    values: tuple[Any, ...]

    def __post_init__(self) -> None:
        plain = all(isinstance(each, str | bool) or is_number(each) for each in self.values)
        if not (
            plain
            and len(set(self.values)) == len(set(map(str, self.values))) == len(self.values) > 1
        ):
            raise InputError(
                f"The choices {list(self.values)} must be two or more different texts or numbers."
            )

    def columns(self, name: str) -> dict[str, tuple[float, float]]:
        return {f"{name}={value}": (0.0, 1.0) for value in self.values}

    def encode(self, value: Any) -> list[float]:
        return [float(value == each) for each in self.values]

    def decode(self, columns: np.ndarray) -> Any:
        return self.values[int(columns.argmax())]

    def at(self, share: float) -> Any:
        return self.values[min(int(share * len(self.values)), len(self.values) - 1)]

    def check(self, name: str, value: Any) -> Any:
        if value not in self.values:
            raise unknown(f"value of {name},", value, self.values)
        return self.values[self.values.index(value)]

    def describe(self) -> dict[str, Any]:
        return {"kind": "choice", "values": list(self.values)}


def _variable(name: str, form: Any) -> Continuous | Choice:
    if isinstance(form, Continuous | Choice):
        return form
    try:
        if isinstance(form, list):
            if len(form) == 2 and all(map(is_number, form)) and not isinstance(sum(form), Integral):
                raise InputError(
                    f"{form} could be a range or two choices. Write a range as a tuple, "
                    f"{tuple(form)}, and two choices as texts."
                )
            return Choice(tuple(v.item() if isinstance(v, np.generic) else v for v in form))
        if isinstance(form, tuple | np.ndarray) and len(form) == 2:
            return Continuous(*form)
    except InputError as error:
        raise InputError(f"Input {name!r}: {error}") from None
    raise InputError(
        f"Input {name!r} is {form!r}. Give (low, high), Integer(low, high), Log(low, high) or a "
        "list of choices."
    )


def numbered(bounds: Any) -> dict[str, Any]:
    """Bounds in SciPy's manner, as the inputs x0, x1 and so on."""
    if hasattr(bounds, "lb"):  # SciPy's Bounds
        bounds = np.column_stack([bounds.lb, bounds.ub])
    if isinstance(bounds, Mapping):
        raise InputError("bounds must be a list. For inputs by name, use Problem and Study.")
    try:
        rows = bounds.tolist() if hasattr(bounds, "tolist") else bounds
        ranges = [each if isinstance(each, Continuous) else tuple(each) for each in rows]
    except TypeError:
        raise InputError("bounds needs a (low, high) for each input, such as [(0, 1)].") from None
    return {f"x{i}": each for i, each in enumerate(ranges)}


class Space:
    """Named inputs. `columns` and `bounds` describe them as a model sees them."""

    def __init__(self, inputs: Mapping[str, Any]) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise InputError('inputs must be a dict by name, such as {"sweep": (0.0, 30.0)}.')
        self.variables = {name: _variable(name, form) for name, form in inputs.items()}
        blocks = [variable.columns(name) for name, variable in self.variables.items()]
        self.columns = [column for block in blocks for column in block]
        limits.within(len(self.columns), limits.INPUTS, "Inputs and choices", "Fix some of them.")
        self.bounds = np.array([pair for block in blocks for pair in block.values()], dtype=float)
        self._edges = np.cumsum([len(block) for block in blocks])[:-1]
        self.continuous = np.repeat(
            [type(variable) in (Continuous, Log) for variable in self.variables.values()],
            [len(block) for block in blocks],
        )

    def encode(self, points: Sequence[Mapping[str, Any]]) -> np.ndarray:
        rows = [
            [number for name, each in self.variables.items() for number in each.encode(point[name])]
            for point in points
        ]
        return np.array(rows, dtype=float).reshape(len(points), len(self.columns))

    def decode(self, row: np.ndarray) -> Point:
        blocks = zip(self.variables.items(), np.split(row, self._edges), strict=True)
        return {name: variable.decode(block) for (name, variable), block in blocks}

    def snap(self, rows: np.ndarray) -> np.ndarray:
        """The nearest rows that stand for valid points."""
        return rows if self.continuous.all() else self.encode([self.decode(row) for row in rows])

    def at(self, shares: np.ndarray) -> Point:
        """The point at one row of a sampling plan on the unit cube."""
        pairs = zip(self.variables.items(), shares, strict=True)
        return {name: variable.at(share) for (name, variable), share in pairs}

    def check(self, point: Mapping[str, Any]) -> Point:
        """`point` with plain Python values, if it lies in the space."""
        for name in point:
            if name not in self.variables:
                raise unknown("input", name, self.variables)
        if missing := [name for name in self.variables if name not in point]:
            raise InputError(f"The point lacks the inputs {missing}. Give each a value.")
        return {
            name: variable.check(name, point[name]) for name, variable in self.variables.items()
        }
