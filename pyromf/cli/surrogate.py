"""`fit` and `predict`. Tables are checked before torch is imported."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

import pyromf
from pyromf.cli.console import check_target, pairs, print_csv, print_json, say
from pyromf.core import limits
from pyromf.core.tables import read_runs, read_table

_FIGURES = ("mean", "std", "lower", "upper")


def split(values: list[str]) -> list[str]:
    """The names in an option's values. One that holds a comma goes in double quotes."""
    rows = csv.reader((" ".join(value.splitlines()) for value in values), skipinitialspace=True)
    return [name.strip() for row in rows for name in row if name.strip()]


def fit(
    runs: Path,
    out: Path,
    model: str,
    settings: dict[str, Any],
    method: str,
    seed: int,
    columns: dict[str, Any],
) -> None:
    check_target(out, runs)
    arguments = read_runs(runs, **columns)
    from pyromf.cli import modelling

    post = modelling.model(model, settings, {}).fit(
        pyromf.Data(**arguments), method=method, seed=seed
    )
    post.save(out)
    say(f"{post.fitted.headline()}. Wrote {out}")
    for name, transform in post.transforms.items():
        if transform:
            say(f"With y for {name}, the model is of {transform!r}. Predictions are of y itself.")
    for each in post.outliers.itertuples():
        run = post.data.xs[post.data.level_of(each.fidelity)][each.row].tolist()
        where = pairs(dict(zip(post.data.inputs, run, strict=True)), {})
        say(
            f"Discounted as an outlier: {each.output} = {each.observed:.6g} at {where}"
            f"{f' ({each.fidelity})' * (len(post.data.xs) > 1)}. The other runs expect "
            f"{each.expected:.6g}."
        )


def predict(
    fitted: Path, points: Path, fidelity: str | None, as_json: bool, options: dict[str, Any]
) -> None:
    limits.check_size(fitted, limits.FIT_BYTES)
    limits.check_size(points, limits.TABLE_BYTES)
    post = pyromf.load(fitted)
    data = post.data
    table = read_table(points, data.inputs, **options)
    x = table.numbers(data.inputs)
    for index, column in np.argwhere(np.isnan(x))[:1]:
        raise table.error(index, data.inputs[column], "It has no value. Give every input one.")
    table.account(len(x))
    prediction = post.predict(x, fidelity)
    figures = np.stack([prediction.mean, prediction.std, *prediction.interval(0.95)], -1)
    prefixes = [f"{name}_" for name in data.outputs] if len(data.outputs) > 1 else [""]
    header = [*data.inputs, *(prefix + figure for prefix in prefixes for figure in _FIGURES)]
    rows = np.hstack([x, figures.reshape(len(x), -1)]).tolist()
    if as_json:
        print_json([dict(zip(header, row, strict=True)) for row in rows])
    else:
        print_csv([header, *rows])
