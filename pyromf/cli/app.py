"""The subcommands and their flags. Each imports what it needs, so that help comes at once."""

import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import pyromf
from pyromf.cli.console import note
from pyromf.core.errors import FitError, InputError

app = typer.Typer(
    help="Bayesian surrogates and optimisation for expensive simulators. Start with: pyromf init",
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_DEFAULT = Path("study.toml")
StudyPath = Annotated[Path, Argument(help="The study file.")]
Encoding = Annotated[str | None, Option(help="The table's encoding, such as cp1250.")]
Decimal = Annotated[str | None, Option(help="The table's decimal mark: . or ,")]
Failed = Annotated[
    list[str] | None, Option(help="The solver's marker for a failed run, such as -1.")
]
Ids = Annotated[list[int], Argument(help="The trials' ids.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead.")]
Sheet = Annotated[str | None, Option(help="The worksheet to read.")]


def _reading(encoding: str | None, decimal: str | None, sheet: str | None) -> dict[str, Any]:
    """The options of a table's reader."""
    return {"encoding": encoding, "decimal": decimal, "sheet": sheet}


def _version(asked: bool) -> None:
    if asked:
        print(f"pyromf {pyromf.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def init(
    study: Annotated[Path, Argument(help="The file to write, or its folder.")] = _DEFAULT,
    example: Annotated[
        str,
        Option(help="bracket (CalculiX), aerofoil (XFOIL), circuit (ngspice), or wing (made up)."),
    ] = "wing",
) -> None:
    """Write a working study.toml, with the files that it needs."""
    from pyromf.cli.init import write

    write(study if study.suffix == ".toml" else study / _DEFAULT, example)


@app.command()
def check(
    study: StudyPath = _DEFAULT,
    fidelity: Annotated[str | None, Option(help="Run only this fidelity's command.")] = None,
) -> None:
    """Run each command once, and show what was written and read."""
    from pyromf.cli.running import check

    check(study, fidelity)


@app.command()
def run(
    study: StudyPath = _DEFAULT,
    budget: Annotated[float | None, Option(help="In place of the file's budget.")] = None,
    workers: Annotated[int | None, Option(help="In place of the file's workers.")] = None,
) -> None:
    """Run the study's commands until its budget is spent."""
    from pyromf.cli import running

    running.run(study, budget, workers)


@app.command()
def ask(
    study: StudyPath = _DEFAULT,
    count: Annotated[int, Option("--count", "-n", min=1, help="How many trials.")] = 1,
    fixed: Annotated[
        list[str] | None, Option(help="NAME=VALUE: an input to hold in these trials.")
    ] = None,
    fidelity: Annotated[str | None, Option(help="By default, the search chooses.")] = None,
    json: Json = False,
) -> None:
    """Print the next trials as CSV, to run by hand."""
    from pyromf.cli import by_hand

    by_hand.ask(study, count, fixed or [], fidelity, json)


@app.command()
def tell(
    study: StudyPath,
    results: Annotated[
        Path, Argument(help="A table with each trial's id, or candidate, and outputs.")
    ],
    past: Annotated[
        bool, Option("--past", help="The table holds earlier runs, with inputs in place of ids.")
    ] = False,
    fidelity: Annotated[
        str | None, Option(help="With --past: the column of fidelities, or the fidelity of all.")
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="Where results or inputs differ, the table is right.")
    ] = False,
    partial: Annotated[bool, Option("--partial", help="A row may lack some outputs.")] = False,
    failed: Failed = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Record results from a table, all of them or none."""
    from pyromf.cli.tell import add, tell

    options = _reading(encoding, decimal, sheet)
    if past and replace:
        raise InputError("--replace needs the trials' ids, as in status --csv. Drop --past.")
    if past:
        add(study, results, fidelity, partial, failed, options)
    elif fidelity is not None:
        raise InputError("A trial already has its fidelity. Drop --fidelity, or add --past.")
    else:
        tell(study, results, replace, partial, failed, options)


@app.command()
def discard(
    study: StudyPath,
    ids: Ids,
    reason: Annotated[str, Option(help="Why, for the record.")] = "",
) -> None:
    """Set trials aside, so that no model sees them."""
    from pyromf.cli import by_hand

    by_hand.discard(study, ids, reason)


@app.command()
def retry(study: StudyPath, ids: Ids) -> None:
    """Queue trials to be run again, and print them as CSV."""
    from pyromf.cli import by_hand

    by_hand.retry(study, ids)


@app.command()
def revise(study: StudyPath = _DEFAULT) -> None:
    """Bring the study in line with its edited file, and run nothing."""
    from pyromf.cli.status import revise

    revise(study)


@app.command()
def status(
    study: StudyPath = _DEFAULT,
    csv: Annotated[bool, Option("--csv", help="Print every trial as CSV instead.")] = False,
    json: Json = False,
    check: Annotated[
        bool, Option("--check", help="Fit the model, for its errors and the gain that is left.")
    ] = False,
) -> None:
    """Show the cost so far and the best design."""
    from pyromf.cli.status import status

    if csv and json:
        raise typer.BadParameter("Give --csv or --json, not both.")
    status(study, "csv" if csv else "json" if json else "text", check)


@app.command()
def explain(
    study: StudyPath,
    trial: Annotated[str, Argument(metavar="ID", help="A trial's id, or its candidate's name.")],
    json: Json = False,
) -> None:
    """Say why a trial was chosen, and what was predicted for it."""
    from pyromf.cli.status import explain

    explain(study, trial, json)


@app.command()
def report(
    study: StudyPath = _DEFAULT,
    out: Annotated[Path | None, Option(help="By default, report.html beside the study.")] = None,
) -> None:
    """Write the study as one HTML page."""
    from pyromf.cli import running

    running.report(study, out or study.with_name("report.html"))


@app.command()
def fit(
    runs: Annotated[Path, Argument(help="A CSV, TSV or xlsx table with a row for each run.")],
    inputs: Annotated[list[str], Option(help="The input columns, with commas between.")],
    output: Annotated[list[str], Option(help="The output column, or several.")],
    out: Annotated[Path, Option(help="The file to save the fit in.")],
    fidelity: Annotated[str | None, Option(help="The column of fidelities.")] = None,
    levels: Annotated[list[str] | None, Option(help="Its values, from cheap to costly.")] = None,
    model: Annotated[str, Option(help="GP, AR1, NARGP and so on.")] = "Auto",
    method: Annotated[str, Option(help="svi, map, nuts or hmc.")] = "svi",
    transform: Annotated[str | None, Option(help="Of the outputs: log, auto or none.")] = None,
    likelihood: Annotated[str | None, Option(help="normal, or student for outliers.")] = None,
    seed: Annotated[int, Option(min=0, help="The same seed gives the same fit.")] = 0,
    failed: Failed = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Fit a surrogate to a table of runs."""
    from pyromf.cli import surrogate

    lists = {"inputs": inputs, "outputs": output, "levels": levels or []}
    columns = {key: surrogate.split(values) for key, values in lists.items()}
    options = {"fidelity": fidelity, "failed": failed} | _reading(encoding, decimal, sheet)
    given = {"transform": transform, "likelihood": likelihood}
    settings = {key: value for key, value in given.items() if value is not None}
    surrogate.fit(runs, out, model, settings, method, seed, columns | options)


@app.command()
def predict(
    fitted: Annotated[Path, Argument(help="A saved fit, or a study file.")],
    points: Annotated[Path, Argument(help="A table with a column for each input.")],
    fidelity: Annotated[str | None, Option(help="By default, the costliest.")] = None,
    json: Json = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Print the mean, std and 95% interval at points, as CSV."""
    from pyromf.cli import surrogate

    options = _reading(encoding, decimal, sheet)
    surrogate.predict(fitted, points, fidelity, json, options)


@app.command()
def export(
    fitted: Annotated[Path, Argument(help="A saved fit, or a study file.")],
    out: Annotated[Path, Argument(help="The ONNX file to write.")],
    fidelity: Annotated[str | None, Option(help="By default, the costliest.")] = None,
) -> None:
    """Write the mean and std as an ONNX model, which runs without pyromf."""
    from pyromf.cli import surrogate

    surrogate.export(fitted, out, fidelity)


@app.command()
def extrapolate(
    grids: Annotated[Path, Argument(help="A table with a row for each grid.")],
    size: Annotated[str, Option(help="The column of the cells' or the steps' size.")],
    output: Annotated[
        list[str] | None, Option(help="By default, every other column of numbers.")
    ] = None,
    dimensions: Annotated[
        int | None, Option(min=1, help="The column counts cells, in so many dimensions.")
    ] = None,
    out: Annotated[Path | None, Option(help="The plot. By default, beside the table.")] = None,
    json: Json = False,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
) -> None:
    """Print a grid study's limit, its interval and the order, beside GCI."""
    from pyromf.cli.extrapolate import extrapolate
    from pyromf.cli.surrogate import split

    options = _reading(encoding, decimal, sheet)
    extrapolate(grids, size, split(output or []), dimensions, out, json, options)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. An error is one line on standard error."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    command = typer.main.get_command(app)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return command.main(arguments, "pyromf", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except BrokenPipeError:  # as when the output goes to `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, FitError, OSError, ImportError) as error:
        note(f"error: {error}")
    except MemoryError:
        note("error: Out of memory. Use fewer runs or points, or allow more memory.")
    except Exception as error:
        if not hasattr(error, "format_message"):  # how Typer's usage errors are known
            raise
        note(f"error: {error.format_message()} See pyromf --help.")
        return 2
    return 1


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    note(f"warning: {message}")
