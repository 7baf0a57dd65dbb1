"""Runs whose inputs have kinds, such as `Log` or a choice, as the columns that a model sees."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyromf.core.arrays import as_pandas, check_paired, column_names, matrix
from pyromf.core.errors import InputError, located
from pyromf.core.gradients import stretch
from pyromf.core.named import records
from pyromf.core.space import Space
from pyromf.core.tracked import is_tracked
from pyromf.core.variables import Fixed, Log, Real, Variable, is_number, plain


@dataclass(frozen=True)
class Encoded:
    """Points that are already in a model's columns, as those of our own plots are."""

    rows: Any


def space_of(inputs: Any, bounds: Any) -> Space | None:
    """The space that `Data(inputs=)` describes, if it gives kinds and not only names."""
    if not isinstance(inputs, Mapping):
        return None
    if bounds is not None:
        raise InputError("inputs already has each input's range. Leave bounds out.")
    return Space(inputs)


def runs_in_columns(x: Any, y: Any, space: Space, tag: str) -> Any:
    """One fidelity's x as a model sees it. A tensor that needs no change keeps its gradient."""
    check_paired(x, y, f"y{tag}")
    rows = in_columns(x, space, f"x{tag}")
    if not is_tracked(x):
        return rows
    if not all(isinstance(v, Real) and not isinstance(v, Log) for v in space.variables.values()):
        raise InputError(
            "x cannot keep its gradient through a Log or a choice. Give its columns as the model "
            "is to see them, or detach it."
        )
    return x


def in_columns(x: Any, space: Space, name: str = "x") -> np.ndarray:
    """(points, columns), from the inputs' own values: by name, or else in the inputs' order."""
    blocks = []
    for key, values in _by_input(x, space, name).items():
        with located(f"Input {key!r}"):
            blocks.append(_block(space.variables[key], key, values, name))
    return np.hstack(blocks)


def by_input(slopes: np.ndarray, rows: np.ndarray, space: Space) -> np.ndarray:
    """Slopes (points, ..., columns) at `rows`, along each input in its own units instead.

    An input that is no number has none, and gets NaN.
    """
    found = np.full((*slopes.shape[:-1], len(space.variables)), np.nan)
    for k, (name, each) in enumerate(space.variables.items()):
        column = space.blocks[name].start
        if name not in space.words and not isinstance(each, Fixed) and space.ordered[column]:
            found[..., k] = (slopes[..., column].T / stretch(space, name, rows)).T
    return found


def _by_input(x: Any, space: Space, name: str) -> dict[str, np.ndarray]:
    """Each input's values. One that is fixed may be left out of a table."""
    names, x = list(space.variables), as_pandas(x)
    table = hasattr(x, "columns") and column_names(x) is not None
    if not table and (points := records(x)):
        import pandas as pd

        x, table = pd.DataFrame(points, dtype=object), True
    if table:
        if missing := [k for k in names if k not in x.columns and k not in space.fixed]:
            raise InputError(f"{name} lacks the inputs {missing}; it has {list(x)}. Add them.")
        return {k: x[k].to_numpy() for k in names if k in x.columns}
    array = x.detach().cpu().numpy() if hasattr(x, "detach") else x
    if np.ma.is_masked(array):
        raise InputError(f"{name} has masked entries. Give every input a value.")
    array = array if isinstance(array, np.ndarray) else np.array(array, dtype=object)
    if array.ndim < 2:
        array = array.reshape((-1, 1) if len(names) == 1 else (1, -1))
    if array.ndim > 2 or array.shape[1] != len(names):
        raise InputError(
            f"{name} has the shape {array.shape}. Give a row for each point, with one value for "
            f"each of {names}."
        )
    return dict(zip(names, array.T, strict=True))


def _block(variable: Variable, key: str, values: np.ndarray, name: str) -> np.ndarray:
    """One input's columns. A number may lie outside its bounds."""
    if isinstance(variable, Real):
        column = matrix(values, name)
        if not isinstance(variable, Log):
            return column
        for row in np.flatnonzero(column <= 0)[:1]:
            raise InputError(
                f"{name} has {column[row, 0]:g} in row {row} (counted from 0), which has no log. "
                "Give a number above 0, or a plain range in place of Log."
            )
        return np.log10(column)
    # A table may hold the choice "2024" as a number, and an array holds all its cells as text.
    spelt = {str(each): each for each in variable.values}
    rows: list[list[float]] = []
    for value in map(plain, values):
        whole = int(value) if is_number(value) and value == int(value) else value
        value = spelt.get(str(value), spelt.get(str(whole), value))
        if not variable.encodes(value):
            with located(f"{name}, row {len(rows)}"):
                variable.check(key, value)
        rows.append(variable.encode(value))
    return np.array(rows, float).reshape(len(rows), len(variable.columns(key)))
