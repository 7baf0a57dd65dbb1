"""Gradients as users give them, checked, and as slopes along the columns that a model sees."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyromf.core import limits
from pyromf.core.arrays import as_pandas, column_names, numbers
from pyromf.core.errors import InputError, pick, unknown
from pyromf.core.space import Space
from pyromf.core.variables import Choice, Log


def checked(
    given: Any, name: str, runs: int, outputs: Sequence[str], inputs: Sequence[str]
) -> np.ndarray:
    """(runs, outputs, inputs), with NaN where a slope is not known.

    One output's gradients have x's shape, or are a table with a column for any of the inputs. Those
    of several outputs have the shape of the result, or are a dict by output.
    """
    found = np.full((runs, len(outputs), len(inputs)), np.nan)
    if given is None:
        return found
    if isinstance(given, Mapping):
        for key, each in given.items():
            k = pick(f"output in {name},", key, outputs)
            found[:, k] = checked(each, f"{name}[{key!r}]", runs, outputs[k : k + 1], inputs)[:, 0]
        return found
    given, columns = as_pandas(given), list(range(len(inputs)))
    if hasattr(given, "columns") and (headings := column_names(given)):
        if strangers := [each for each in headings if each not in inputs]:
            raise unknown(f"input in {name},", strangers[0], inputs)
        columns = list(map(list(inputs).index, headings))
    array, shape = numbers(given, name), (runs, len(outputs), len(columns))
    if [n for n in array.shape if n != 1] != [n for n in shape if n != 1]:
        expected = (runs, len(inputs)) if len(outputs) == 1 else found.shape
        raise InputError(
            f"{name} has the shape {array.shape}. Give it the shape {expected}: for each run"
            f"{' and output' * (len(outputs) > 1)}, a slope along each input, or NaN if that is "
            "not known."
        )
    found[..., columns] = array.reshape(shape)
    for run, output, column in np.argwhere(np.abs(found) > limits.OUTPUT)[:1]:
        raise InputError(
            f"{name} has {found[run, output, column]:g} in row {run} (counted from 0). Give a "
            "finite slope, or NaN if it is not known."
        )
    return found


def has_slope(space: Space, name: str) -> bool:
    """Whether an input is a number, along which an output can have a slope."""
    each = space.variables[name]
    return not isinstance(each, Choice) or each.scaled


def no_slope(name: str) -> InputError:
    return InputError(f"{name!r} is a choice, so there is no slope along it. Leave that out.")


def in_columns(slopes: np.ndarray, rows: np.ndarray, space: Space) -> np.ndarray:
    """Slopes (runs, outputs, inputs) at the encoded `rows`, along each column instead."""
    found = np.full((*slopes.shape[:2], len(space.columns)), np.nan)
    for k, (name, block) in enumerate(space.blocks.items()):
        if not has_slope(space, name) and not np.isnan(slopes[..., k]).all():
            raise no_slope(name)
        if has_slope(space, name) and block.stop > block.start:
            found[..., block.start] = (slopes[..., k].T * stretch(space, name, rows)).T
    return found


def stretch(space: Space, name: str, rows: np.ndarray) -> Any:
    """The slope of an input's own value along its column, at each of the encoded `rows`."""
    logged = isinstance(space.variables[name], Log)
    return np.log(10) * 10 ** rows[:, space.blocks[name].start] if logged else 1.0
