"""The time and memory of `report`, beside the last release's; and `status` on many noisy runs.

Each command is a fresh process, so imports count. It needs POSIX.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import earlier
from benchmarks.harness.common import print_table

HERE = Path(__file__).parents[2]


def spawn(code: Path, folder: Path, line: str) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of one command, by the package in `code`."""
    command = [sys.executable, "-m", "pyromf", *line.split()]
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(code)}}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, **options) as process:
        _, status, used = os.wait4(process.pid, 0)
    assert status == 0, line
    return used.ru_utime + used.ru_stime, used.ru_maxrss / (1e3 if sys.platform == "linux" else 1e6)


def stored(
    code: Path, scratch: Path, runs: int, inputs: int, limits: int, cheap: bool, noise: float = 0.0
) -> Path:
    """A study of smooth outputs at random designs. With `cheap`, a tenth are at the target."""
    folder, rng = Path(tempfile.mkdtemp(dir=scratch)), np.random.default_rng(0)
    x = rng.random((runs, inputs))
    x[:50] = x[50:100] if noise else x[:50]  # replicates, which show the noise
    table = pd.DataFrame(x).add_prefix("x")
    table["fidelity"] = np.where(cheap * np.arange(runs) % 10, "coarse", "fine")
    for k, name in enumerate(["y", *(f"g{k}" for k in range(limits))]):
        y = np.sin(x @ rng.normal(0, 1.5, inputs) + k) + ((x - 0.4) ** 2).sum(1)
        table[name] = np.where(table.fidelity == "fine", y, 0.9 * y + 0.1 * x[:, 0])
        table[name] += noise * rng.standard_normal(runs)
    table.to_csv(folder / "past.csv", index=False)
    lines = ["[inputs]", *(f"x{i} = [0, 1]" for i in range(inputs)), "[objectives]", 'y = "min"']
    lines += ["[constraints]"] * bool(limits)
    lines += [f'g{k} = "<= {table[f"g{k}"].quantile(0.85)}"' for k in range(limits)]
    lines += [*["[fidelities.coarse]", "cost = 1"] * cheap, "[fidelities.fine]", "cost = 10"]
    (folder / "study.toml").write_text("\n".join([*lines, "[search]", "seed = 0"]))
    spawn(code, folder, "tell study.toml past.csv --past")
    return folder


def main() -> None:
    cases = {
        "1,000 runs": (1000, 2, 1, True),
        "100 runs, 10 constraints": (100, 5, 10, False),
        "10,000 runs": (10_000, 2, 1, True),
    }
    with tempfile.TemporaryDirectory() as name:
        scratch, rows = Path(name), []
        release = earlier.unpack(earlier.COMMIT, scratch)
        for label, case in cases.items():
            codes = [HERE, release] if case[0] <= 1000 else [HERE]
            ours, *theirs = (spawn(code, stored(code, scratch, *case), "report") for code in codes)
            rows.append([label, *ours, ours[0] / theirs[0][0] if theirs else ""])
        print_table(["Report", "CPU seconds", "Peak MB", "Time over the release's"], rows)
        exact, noisy = (stored(HERE, scratch, 10_000, 2, 0, False, noise) for noise in (0.0, 0.1))
        times = {"Exact": spawn(HERE, exact, "status"), "Noisy": spawn(HERE, noisy, "status")}
        (noisy / ".study.db.cache").unlink()
        times["Noisy, with no cache"] = spawn(HERE, noisy, "status")
        rows = [[label, each[0], each[0] / times["Exact"][0]] for label, each in times.items()]
        print_table(["`status` on 10,000 runs", "CPU seconds", "Ratio"], rows)


if __name__ == "__main__":
    main()
