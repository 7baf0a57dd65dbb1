"""The command's start-up time, refusals under a memory cap, and untidy tables.

It needs POSIX.
"""

import contextlib
import io
import os
import resource
import runpy
import statistics
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness.common import print_table
from pyromf.cli import main
from pyromf.core import limits

_TABLES = runpy.run_path(str(Path(__file__).parents[2] / "tests/table_forms.py"))
COLUMNS, FORMS = _TABLES["COLUMNS"], _TABLES["FORMS"]
PYROMF = [sys.executable, "-m", "pyromf"]


def spawn(arguments: list[str], capped: bool = False) -> tuple[float, subprocess.CompletedProcess]:
    """A fresh process's CPU seconds, and how it ended."""

    def cap() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))

    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    done = subprocess.run(
        arguments, capture_output=True, text=True, preexec_fn=cap if capped else None
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, done


def stored_study(trials: int) -> str:
    """The example's wing, with a tenth of its runs at the fine mesh."""
    main(["init", folder := f"wing-{trials}"])
    sweep, twist = np.random.default_rng(0).uniform([0, -4], [30, 4], (trials, 2)).T
    fine = np.arange(trials) % 10 == 0
    lift = (0.52 + 0.04 * twist) * np.cos(np.radians(sweep))
    drag = 0.008 + 0.03 * lift**2 + 0.01 * np.exp(-sweep / 8) + 0.0003 * (twist + 1) ** 2
    runs = {"sweep": sweep, "twist": twist, "fidelity": np.where(fine, "fine", "coarse")}
    runs["lift"] = np.where(fine, lift, 1.04 * lift)
    runs["drag"] = np.where(fine, drag, 0.85 * drag + 0.00004 * sweep)
    pd.DataFrame(runs).to_csv("past.csv", index=False)
    path = f"{folder}/study.toml"
    assert main(["tell", path, "past.csv", "--past"]) == 0
    return path


def start_up(study: str):
    commands = {
        "`pyromf --help`": [*PYROMF, "--help"],
        "`pyromf status`": [*PYROMF, "status", study],
        "`import torch`": [sys.executable, "-c", "import torch"],
    }
    rounds = [[spawn(command)[0] for command in commands.values()] for _ in range(5)]
    seconds = list(map(statistics.median, zip(*rounds, strict=True)))
    return [
        [label, each, each / seconds[-1]] for label, each in zip(commands, seconds, strict=True)
    ]


def refusals():
    main(["init"])
    Path("huge").touch()
    os.truncate("huge", 4 * 2**30)
    Path("long.csv").write_text("x,y\n" + "1,2\n" * 15_000_000)
    Path("wide.csv").write_text("x,y" + ",z" * 30_000_000)
    Path("deep.toml").write_text("a = " + "[" * 500_000)
    with (
        zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        book.open("xl/sharedStrings.xml", "w") as part,
    ):
        for _ in range(1200):
            part.write(bytes(limits.MB))
    fit = "fit {} --inputs x --output y --out f"
    for label, line in {
        "A table of 4 GB, to `fit`": fit.format("huge"),
        "The same, to `tell`": "tell study.toml huge",
        "The same, to `predict`": "predict study.toml huge",
        "15 million rows": fit.format("long.csv"),
        "30 million columns": fit.format("wide.csv"),
        "A workbook that unpacks to 1.2 GB": fit.format("bomb.xlsx"),
        "A study file of 4 GB": "run huge",
        "A study file nested 500,000 deep": "run deep.toml",
    }.items():
        seconds, done = spawn([*PYROMF, *line.split()], capped=True)
        clear = done.returncode == 1 and done.stderr.count("\n") == 1 and "limit" in done.stderr
        yield [label, clear, seconds]


def predictions(form: str) -> np.ndarray:
    Path("runs").write_bytes(FORMS[form]())
    columns = {key: ",".join(COLUMNS[key]) for key in ("inputs", "levels")}
    options = [f"--{key}={names}" for key, names in columns.items()]
    rest = ["--output=drag", "--fidelity=mesh", "--model=AR1", "--out=f"]
    with contextlib.redirect_stdout(out := io.StringIO()):
        assert main(["fit", "runs", *options, *rest]) == main(["predict", "f", "runs"]) == 0
    predicted = range(len(COLUMNS["inputs"]) + 4)  # the table's other columns follow
    return np.loadtxt(out.getvalue().splitlines()[2:], delimiter=",", usecols=predicted)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        with contextlib.redirect_stdout(io.StringIO()):
            study, rows = stored_study(100), list(refusals())
        print_table(["Command", "CPU seconds", "Ratio"], start_up(study))
        print_table(["Input", "Refused in one line", "CPU seconds"], rows)
        clean, *others = map(predictions, FORMS)
        largest = max(float(np.abs(each - clean).max()) for each in others)
        print_table(["Forms", "Largest difference from the clean file"], [[len(others), largest]])
