"""The kinds of input, and how a value of each becomes numbers that a model can take."""

import copy
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np

from pyromf.core.errors import InputError, unknown

_ON_STEP = 1e-6  # a value within this share of a step from one is that one, badly rounded
_MOST_FORMER = 16  # choices that are gone and still get a column; more were a range of numbers


def is_number(value: Any) -> bool:
    try:
        real = type(value) is float or isinstance(value, numbers.Real)
        return real and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:  # a whole number too large for a float
        return False


def plain(value: Any) -> Any:
    """A NumPy scalar as Python's own."""
    return value.item() if isinstance(value, np.generic) else value


def is_value(value: Any) -> bool:
    """Whether an input of some kind could have this value."""
    return isinstance(value, str | bool) or is_number(value)


@dataclass(frozen=True)
class Real:
    """A real number from low to high. With no step, the pair `(low, high)` says the same.

    Args:
        low, high: The bounds.
        step: If given, only low, low + step and so on, up to high, are run.

    Raises:
        InputError: If the bounds are not finite and in order, or the step leaves a single value.
    """

    low: float
    high: float
    step: float | None = None

    def __post_init__(self) -> None:
        if not (is_number(self.low) and is_number(self.high) and self.low < self.high):
            raise InputError(
                f"The bounds ({self.low!r}, {self.high!r}) must be finite numbers, with the lower "
                "bound below the upper."
            )
        step, width = self.step, self.high - self.low
        if not (step is None or (is_number(step) and 0 < step <= width * (1 + _ON_STEP))):
            raise InputError(f"The step is {step!r}. Give a number above 0 and up to {width:g}.")
        if step and not math.isfinite(width / step):
            raise InputError(f"The step of {step!r} is too fine for the range. Leave it out.")

    @property
    def spacing(self) -> float:
        """The distance between neighbouring values; 0 if there is none."""
        return self.step or 0.0

    @property
    def first(self) -> Any:
        """The value that stands for this input while it is inactive."""
        return self.nearest(self.low)

    def nearest(self, value: float) -> Any:
        """The valid value that is nearest to a number."""
        value = float(min(max(value, self.low), self.high))
        if not (step := self.spacing):
            return value
        last = math.floor((self.high - self.low) / step + _ON_STEP)
        steps = min(round((value - self.low) / step), last)
        # In decimals, so that three steps of 0.1 are 0.3.
        return min(float(Decimal(str(self.low)) + steps * Decimal(str(step))), float(self.high))

    def columns(self, name: str) -> dict[str, tuple[float, float]]:
        """The columns that a model sees, with their bounds. Each step gets an equal share."""
        low, high = (self.encode(self.nearest(end))[0] for end in (self.low, self.high))
        return {name: (low - self.spacing / 2, high + self.spacing / 2)}

    def encodes(self, value: Any) -> bool:
        """Whether a model can take this value, even if it may not be run."""
        return is_number(value)

    def covering(self, values: Iterable[Any]) -> "Real":
        """The same input, with any columns that it needs to encode these values."""
        return self

    def encode(self, value: Any) -> list[float]:
        return [float(value)]

    def decode(self, columns: np.ndarray) -> Any:
        """The nearest valid value."""
        return self.nearest(columns[0])

    def at(self, share: float) -> Any:
        """The value at `share` of the way through the range."""
        ((low, high),) = self.columns("").values()
        return self.decode(np.array([low + share * (high - low)]))

    def holds(self, value: Any) -> bool:
        """Whether this value may be run."""
        return is_number(value) and abs(self.nearest(value) - value) <= _ON_STEP * self.spacing

    def check(self, name: str, value: Any) -> Any:
        if not self.holds(value):
            kind = "a whole number" if isinstance(self, Integer) else "a number"
            steps = f", in steps of {self.step}" if self.step else ""
            raise InputError(
                f"{name} is {value!r}. Give {kind} from {self.low} to {self.high}{steps}."
            )
        return self.nearest(value)

    def describe(self) -> dict[str, Any]:
        kind = next((name for name, each in KINDS.items() if isinstance(self, each)), "continuous")
        stepped = self.step and not (isinstance(self, Integer) and self.step == 1)
        step = {"step": float(self.spacing)} if stepped else {}
        return {"kind": kind, "low": float(self.low), "high": float(self.high), **step}

    def __repr__(self) -> str:
        step = "" if self.step is None else f", step={self.step}"
        return f"{type(self).__name__}({self.low}, {self.high}{step})"


@dataclass(frozen=True, repr=False)
class Log(Real):
    """A positive input that spans decades. It is searched, and modelled, by its log10.

    Args:
        low, high: The bounds, above 0, in the input's own units.

    Raises:
        InputError: If the bounds are not finite, above 0 and in order.
    """

    step: None = field(default=None, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low <= 0:
            raise InputError(f"A Log input needs a lower bound above 0, not {self.low}.")

    def encodes(self, value: Any) -> bool:
        return is_number(value) and value > 0

    def encode(self, value: Any) -> list[float]:
        return [math.log10(value)]

    def decode(self, columns: np.ndarray) -> float:
        return super().decode(10.0**columns)


@dataclass(frozen=True, repr=False)
class Integer(Real):
    """A whole number from low to high, both included.

    Args:
        low, high: The least and the greatest value.
        step: If given, only low, low + step and so on, up to high, are run.

    Raises:
        InputError: If the bounds are not whole numbers in order, or the step is not whole.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low % 1 or self.high % 1:
            raise InputError(f"An Integer needs whole bounds, not ({self.low}, {self.high}).")
        if self.spacing % 1:
            raise InputError(f"An Integer needs a whole step, not {self.step}. Use Real.")

    @property
    def spacing(self) -> float:
        return self.step or 1

    def nearest(self, value: float) -> int:
        low, step = int(self.low), int(self.spacing)
        steps = round((min(max(value, low), self.high) - low) / step)
        return low + step * min(steps, (int(self.high) - low) // step)


@dataclass(frozen=True, repr=False)
class Cells(Integer):
    """A count of cells along an edge. A model sees their size, and 0 stands for the limit."""

    @staticmethod
    def size(count: float) -> float:
        return 1 / count if count else 0.0

    def columns(self, name: str) -> dict[str, tuple[float, float]]:
        return {name: (self.size(self.high), self.size(self.low))}

    def encode(self, value: Any) -> list[float]:
        return [self.size(value)]

    def decode(self, columns: np.ndarray) -> int:
        return self.nearest(1 / max(columns[0], self.size(self.high)))


@dataclass(frozen=True)
class Choice:
    """One of several unordered values, which users write as a list. A model sees it one-hot."""

    values: tuple[Any, ...]
    former: tuple[Any, ...] = field(default=(), init=False, repr=False)  # only past runs have them

    def __post_init__(self) -> None:
        listed = isinstance(self.values, Iterable) and not isinstance(self.values, str | set)
        values = tuple(map(plain, self.values)) if listed else (self.values,)
        object.__setattr__(self, "values", values)
        if not (
            all(each is None or is_value(each) for each in values)
            and len(set(values)) == len(set(map(str, values))) == len(values) > 1
        ):
            raise InputError(
                f"The choices {list(values)} must be two or more different texts or numbers."
            )

    @property
    def first(self) -> Any:
        return self.values[0]

    @property
    def scaled(self) -> bool:
        """Whether a model sees the value itself, as one number."""
        return False

    def columns(self, name: str) -> dict[str, tuple[float, float]]:
        return {f"{name}={value}": (0.0, 1.0) for value in self.values + self.former}

    def encodes(self, value: Any) -> bool:
        return is_number(value) if self.scaled else value in self.values + self.former

    def covering(self, values: Iterable[Any]) -> "Choice":
        known = {str(each) for each in self.values}
        former = {str(v): v for v in values if v not in self.values and str(v) not in known}
        kept = tuple(v for v in former.values() if not self.scaled or is_number(v))
        if not kept or (len(kept) > _MOST_FORMER and not self.scaled):
            return self
        object.__setattr__(other := copy.copy(self), "former", kept)
        return other

    def encode(self, value: Any) -> list[float]:
        return [float(value == each) for each in self.values + self.former]

    def decode(self, columns: np.ndarray) -> Any:
        return self.values[int(columns[: len(self.values)].argmax())]

    def at(self, share: float) -> Any:
        return self.values[min(int(share * len(self.values)), len(self.values) - 1)]

    def holds(self, value: Any) -> bool:
        return value in self.values

    def check(self, name: str, value: Any) -> Any:
        if not ((value is None or is_value(plain(value))) and self.holds(value)):
            raise unknown(f"value of {name},", value, self.values)
        return self.values[self.values.index(value)]

    def describe(self) -> dict[str, Any]:
        return {"kind": type(self).__name__.lower(), "values": list(self.values)}


@dataclass(frozen=True)
class Ordered(Choice):
    """One of a list of values that have an order, such as the gauges that are in stock.

    Args:
        values: Numbers, which a model sees as they are; or texts from least to most, of which it
            sees the place in the list.

    Raises:
        InputError: If there are not two or more different values.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scaled:
            object.__setattr__(self, "values", tuple(sorted(self.values)))

    @property
    def scaled(self) -> bool:
        return all(map(is_number, self.values))

    def _places(self) -> np.ndarray:
        return np.array(self.values if self.scaled else range(len(self.values)), float)

    def columns(self, name: str) -> dict[str, tuple[float, float]]:
        at = self._places()
        return {name: (at[0] - (at[1] - at[0]) / 2, at[-1] + (at[-1] - at[-2]) / 2)}

    def covering(self, values: Iterable[Any]) -> "Ordered":
        return self

    def encode(self, value: Any) -> list[float]:
        return [float(value if is_number(value) and self.scaled else self.values.index(value))]

    def decode(self, columns: np.ndarray) -> Any:
        return self.values[int(np.abs(self._places() - columns[0]).argmin())]


@dataclass(frozen=True, init=False, repr=False)
class Fixed(Choice):
    """An input that is held at one value. Simulators get it, and the search does not vary it.

    Args:
        value: A number or a text.

    Raises:
        InputError: If it is neither.
    """

    def __init__(self, value: Any) -> None:
        if not is_value(plain(value)):
            raise InputError(f"A Fixed input is {value!r}. Give a finite number or a text.")
        object.__setattr__(self, "values", (plain(value),))

    @property
    def scaled(self) -> bool:
        return is_number(self.first)

    def columns(self, name: str) -> dict[str, tuple[float, float]]:
        """None, unless past runs had other values."""
        if not self.former:
            return {}
        seen = self.values + self.former
        return {name: (min(seen), max(seen))} if self.scaled else super().columns(name)

    def encodes(self, value: Any) -> bool:
        return super().encodes(value) if self.former else self.holds(value)

    def encode(self, value: Any) -> list[float]:
        if not self.former:
            return []
        return [float(value)] if self.scaled else super().encode(value)

    def decode(self, columns: np.ndarray) -> Any:
        return self.first

    def __repr__(self) -> str:
        return f"Fixed({self.first!r})"


Variable = Real | Choice
KINDS: dict[str, type] = {
    "log": Log,
    "cells": Cells,
    "integer": Integer,
    "ordered": Ordered,
    "choice": Choice,
}


def restored(record: dict[str, Any]) -> Variable:
    """The input that `describe` gave this record for."""
    kind, rest = record["kind"], {key: each for key, each in record.items() if key != "kind"}
    if kind in ("integer", "cells"):
        rest = {key: int(each) for key, each in rest.items()}
    return Fixed(*rest["values"]) if kind == "fixed" else KINDS.get(kind, Real)(**rest)
