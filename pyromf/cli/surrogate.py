"""`fit` and `predict`. Tables are checked before torch is imported."""

import csv
import itertools
from pathlib import Path
from typing import Any

import pyromf
from pyromf.cli.console import check_target, pairs, print_csv, print_json, say
from pyromf.core import limits
from pyromf.core.errors import InputError, located
from pyromf.core.space import Point, Space
from pyromf.core.tables import Table, read_runs
from pyromf.core.tables.runs import points_in, read_inputs
from pyromf.study import results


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
    source: Path, points: Path, fidelity: str | None, as_json: bool, options: dict[str, Any]
) -> None:
    """The inputs, each output's figures, and then the table's other columns."""
    limits.check_size(source, limits.FIT_BYTES)
    limits.check_size(points, limits.TABLE_BYTES)
    if source.suffix.lower() == ".toml":
        from pyromf.cli.project import Project

        study = Project(source).read(modelled=True)
        table, given = _points(points, study.problem.space, options, study.problem.at_target)
        found, outputs = study.predict(given, fidelity), study.problem.outputs
    else:
        post = _loaded(source)
        space = post.data.space or Space(dict.fromkeys(post.data.inputs, (0.0, 1.0)))
        table, given = _points(points, space, options, {})
        found, outputs = results.predicted(post, given, fidelity, None), list(post.data.outputs)
    columns = {name: [point.get(name) for point in given] for name in given[0]}
    for output, figure in itertools.product(outputs, results.FIGURES):
        name = f"{output}_{figure}"
        _add(columns, name if len(outputs) > 1 else figure, found[name].tolist())
    for name, cells in table.others:
        _add(columns, name, [cell if cell != "" else None for cell in cells])
    rows = list(zip(*columns.values(), strict=True))
    if as_json:
        print_json([dict(zip(columns, row, strict=True)) for row in rows])
    else:
        print_csv([list(columns), *rows])


def export(source: Path, out: Path, fidelity: str | None) -> None:
    limits.check_size(source, limits.FIT_BYTES)
    if out.suffix.lower() != ".onnx":  # so that a slip cannot replace a study or a table
        raise InputError(f"The file to write is {out}. Give a name that ends in .onnx.")
    check_target(out, source)
    if source.suffix.lower() == ".toml":
        from pyromf.cli.project import Project

        post = Project(source).read(modelled=True).fit()
    else:
        post = _loaded(source)
    post.to_onnx(out, fidelity)
    say(f"Wrote {out}. The columns of its input x: {', '.join(post.data.inputs)}")


def _loaded(source: Path) -> "pyromf.Posterior":
    if not isinstance(post := pyromf.load(source), pyromf.Posterior):
        raise InputError(f"{source} is a {type(post).__name__}. Use it in Python, by mf.load.")
    return post


def _points(
    path: Path, space: Space, options: dict[str, Any], usual: Point
) -> tuple[Table, list[Point]]:
    """Each row's inputs, which may lie outside the bounds. Those of `usual` may be left out."""
    table = read_inputs(path, space, spared=list(usual), others=True, **options)
    points = [usual | x for x in points_in(table, space)]
    for index, point in enumerate(points):
        for name in space.variables:
            if name not in point and name not in space.optional:
                raise table.error(index, name, "It has no value. Give every input one.")
        with located(table.place(index)):
            points[index] = space.read(point)
    table.account(len(points))
    return table, points


def _add(columns: dict[str, list[Any]], name: str, cells: list[Any]) -> None:
    """A name that is taken, as when a prediction is predicted again, gets a number."""
    names = itertools.chain([name], (f"{name}.{number}" for number in itertools.count(1)))
    columns[next(each for each in names if each not in columns)] = cells
