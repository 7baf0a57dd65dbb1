"""The command's start-up time, its refusals under a memory cap, and untidy tables. Needs POSIX."""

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

from benchmarks.common import print_table
from pyromf.cli import main
from pyromf.core import limits

_TABLES = runpy.run_path(str(Path(__file__).parents[1] / "tests/table_forms.py"))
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


def start_up() -> list[float]:
    commands = [*PYROMF, "--help"], [sys.executable, "-c", "import torch"]
    rounds = [[spawn(command)[0] for command in commands] for _ in range(5)]
    ours, torch = map(statistics.median, zip(*rounds, strict=True))
    return [ours, torch, ours / torch]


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
    return np.loadtxt(out.getvalue().splitlines()[2:], delimiter=",")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        print_table(["`pyromf --help` (s)", "`import torch` (s)", "Ratio"], [start_up()])
        with contextlib.redirect_stdout(io.StringIO()):
            rows = list(refusals())
        print_table(["Input", "Refused in one line", "CPU seconds"], rows)
        clean, *others = map(predictions, FORMS)
        largest = max(float(np.abs(each - clean).max()) for each in others)
        print_table(["Forms", "Largest difference from the clean file"], [[len(others), largest]])
