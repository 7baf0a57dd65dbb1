"""A table as training data, or as points of a space."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyromf.core import limits
from pyromf.core.errors import InputError
from pyromf.core.gradients import has_slope, no_slope
from pyromf.core.space import Point, Space
from pyromf.core.tables import companions, outcomes
from pyromf.core.tables.cells import fold, is_numeric, readings
from pyromf.core.tables.companions import Companion, Companions
from pyromf.core.tables.table import Table, TableWarning, read_table


def read_runs(
    source: Any,
    *,
    inputs: str | Sequence[str] | Mapping[str, Any] = (),
    outputs: str | Sequence[str] = (),
    fidelity: str | None = None,
    levels: Sequence[Any] | None = None,
    noise: str | Sequence[str] | None = None,
    failed: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> dict[str, Any]:
    """The arguments of `Data`, from a file or a DataFrame with a row for each run.

    A run that did not finish, or lacks an input or every output, is left out, and a `TableWarning`
    counts it. Columns such as `d(drag)/d(sweep)` are gradients.

    Args:
        inputs, outputs: Their columns. `inputs` may be a dict of kinds.
        fidelity, levels: The column that gives each run's fidelity, and its values from cheap to
            costly.
        noise: For each output, a column with its known standard deviation. By default, any that is
            named as `std(drag)`.
        failed: The solver's marker for a failed run, or several.
        encoding, decimal, sheet: Needed only where an error asks for them.
    """
    kinds = inputs if isinstance(inputs, Mapping) else None
    space = Space(kinds) if kinds else None
    choices = space.words if space else {}
    inputs, outputs, noise, levels = map(_listed, (inputs, outputs, noise, levels))
    if not (inputs and outputs):
        raise InputError('Name the columns, as in inputs=["sweep", "twist"], outputs=["drag"].')
    if noise and len(noise) != len(outputs):
        raise InputError(f"noise needs a column for each of the outputs {outputs}.")
    if levels and fidelity is None:
        raise InputError("levels are the values of a column. Name that column with `fidelity`.")
    if len(set(levels)) < len(levels):
        raise InputError(f"The levels {levels} must differ. Give each once, from cheap to costly.")
    limits.within(len(inputs), limits.INPUTS, "Inputs", "Use fewer.")
    measured = [name for name in inputs if name not in choices]
    numeric, textual = [*measured, *outputs, *noise], [*_listed(fidelity), *choices]
    words = [*levels, *(value for values in choices.values() for value in values)]
    optional = [name for name in outcomes.COLUMNS if name not in numeric + textual]
    options: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
    table = read_table(
        source,
        numeric,
        textual,
        optional,
        words=words,
        objectives=outputs,
        companions=True,
        **options,
    )
    path = table.path
    limits.within(len(table.rows), limits.FITTED_RUNS, f"The runs in {path}", "Thin them out.")
    outcomes.drop_unfinished(table)
    reasons = outcomes.failures(table, outputs, [outcomes.markers(failed)] * len(table.rows))
    x, y = np.split(table.numbers([*measured, *outputs]), [len(measured)], axis=1)
    for name, values in choices.items():
        cells = [math.nan if each is None else each for each in table.choices(name, values)]
        x = np.insert(x.astype(object), inputs.index(name), np.array(cells, object), axis=1)
    found, none = _companions(table, outputs, inputs, space), np.full(len(x), np.nan)
    errors = np.transpose([found.get(Companion(name), none) for name in outputs])
    std, level = errors_in(table, noise) if noise else errors, _levels(table, fidelity, levels)
    slopes = None
    if any(each.input for each in found):
        by_output = [[found.get(Companion(k, name), none) for name in inputs] for k in outputs]
        slopes = np.array(by_output).transpose(2, 0, 1)
    for index in range(len(x)):
        lacking = [name for name, value in zip(inputs, x[index], strict=True) if value != value]
        if lacking or np.isnan(y[index]).all():
            why = f"no value for {(lacking or outputs)[0]!r}"
            table.leave_out(index, why if reasons[index] is None else "a failed run")
            level[index] = None
        elif fidelity is not None and level[index] is None:
            cell = table.columns[fidelity][index] or ""
            table.leave_out(index, f"{fidelity} is {str(cell)[:40]!r}, not one of the levels")
    table.account(sum(each is not None for each in level))
    rows = {name: np.array([each == name for each in level]) for name in levels or [""]}
    if absent := [name for name in rows if not rows[name].any()]:
        raise InputError(
            f"{path} has no usable run whose {fidelity} is {absent[0]!r}: that column holds "
            f"{_values(table, textual[0])}. Add a run, or fix the levels."
        )
    y = np.ma.masked_invalid(y) if np.isnan(y).any() else y
    return {
        "x": [x[each] for each in rows.values()],
        "y": [y[each] for each in rows.values()],
        "noise": None if np.isnan(std).all() else [std[each] for each in rows.values()],
        "gradients": None if slopes is None else [slopes[each] for each in rows.values()],
        "inputs": kinds or inputs,
        "outputs": outputs,
        "fidelities": levels or None,
    }


def errors_in(table: Table, names: Sequence[str]) -> np.ndarray:
    """(rows, names): standard errors, with NaN where a cell gives none."""
    std = table.numbers(names)
    for index, column in np.argwhere((std < 0) | (std > limits.OUTPUT))[:1]:
        raise table.error(index, names[column], "Give a number of at least 0, or leave it empty.")
    return std


def companions_in(table: Table, outputs: Sequence[str], space: Space) -> list[Companions]:
    """Each row's standard errors and slopes. A cell with no value gives NaN."""
    found = _companions(table, outputs, list(space.variables), space)
    return [{k: float(each[row]) for k, each in found.items()} for row in range(len(table.rows))]


def _companions(
    table: Table, outputs: Sequence[str], inputs: Sequence[str], space: Space | None
) -> dict[Companion, np.ndarray]:
    """The columns of a table that was read with `companions`. A slope of no use gets a warning."""
    named, strange = companions.among(table.headings, outputs, inputs)
    faults = dict.fromkeys(
        strange, f"The outputs are {list(outputs)}, and the inputs {list(inputs)}."
    )
    named = {name: each for name, each in named.items() if name in table.columns}
    errors_in(table, [name for name, each in named.items() if each.input is None])
    found = {}
    for (name, each), values in zip(named.items(), table.numbers(list(named)).T, strict=True):
        if space and each.input and not (has_slope(space, each.input) or np.isnan(values).all()):
            faults[name] = str(no_slope(each.input))
        elif (np.abs(values) > limits.OUTPUT).any():
            faults[name] = "It is too large to model."
        else:
            found[each] = values
    for name, fault in faults.items():
        warnings.warn(
            f"{table.path}: column {name!r} is left out. {fault}", TableWarning, stacklevel=6
        )
    return found


def _listed(names: Any) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(map(str, names))


def _values(table: Table, name: str) -> list[str]:
    return [text[:40] for text in dict.fromkeys(table.text(name)) if text][:20]


def _levels(table: Table, fidelity: str | None, levels: list[str]) -> list[str | None]:
    if fidelity is None:
        return [""] * len(table.rows)
    if not levels:
        raise InputError(
            f"{table.path}: column {fidelity!r} holds {_values(table, fidelity)}. Give their "
            "order, from cheap to costly, with `levels`."
        )
    return table.choices(fidelity, levels, strict=False)


def read_inputs(
    source: Any,
    space: Space,
    numeric: Sequence[str] = (),
    textual: Sequence[str] = (),
    optional: Sequence[str] = (),
    words: Sequence[Any] = (),
    spared: Sequence[str] = (),
    **options: Any,
) -> Table:
    """A table with these columns and the space's. It may lack those of the `spared` inputs."""
    choices, spared = space.words, list(dict.fromkeys([*space.optional, *spared]))
    needed = [name for name in space.variables if name not in spared]
    numeric = [*(name for name in needed if name not in choices), *numeric]
    textual = [*(name for name in needed if name in choices), *textual]
    words = [*words, *(value for values in choices.values() for value in values)]
    optional = [*spared, *optional]
    return read_table(source, numeric, textual, optional, words=words, any_of=optional, **options)


def points_in(
    table: Table, space: Space, outputs: Sequence[str] = (), strict: bool = True
) -> list[Point]:
    """Each row's inputs and `outputs`. A cell with no value gives no entry.

    Unless `strict`, a choice that the space lacks is taken as it is written.
    """
    choices = {name: values for name, values in space.words.items() if name in table.columns}
    numeric = [k for k in (*space.variables, *outputs) if k in table.columns and k not in choices]
    points = [
        {name: value for name, value in zip(numeric, row, strict=True) if not math.isnan(value)}
        for row in table.numbers(numeric).tolist()
    ]
    for name, values in choices.items():
        # A table leaves the choice None empty; and so does Optuna's, where ours is that word.
        empty = [k for k in values if k is None or (table.foreign and fold(k) == "none")]
        cells = zip(points, table.text(name), table.choices(name, values, strict), strict=True)
        for point, text, value in cells:
            if value is not None:
                point[name] = value
            elif empty and fold(text) in ("", "none"):
                point[name] = empty[0]
            elif text:
                point[name] = _as_written(text, values)
    return points


def _as_written(text: str, others: Sequence[Any]) -> Any:
    """A choice of the same type as the others."""
    if any(isinstance(each, str) for each in others) or not is_numeric(text):
        return text
    value = min(readings(text).values(), key=abs)
    return int(value) if value.is_integer() else value
