"""What each mechanism of the search earns: the regret without it, over the regret with it."""

import argparse
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np

from benchmarks.harness.common import print_table
from benchmarks.harness.optimisers import OPTIMISERS, pyromf
from benchmarks.harness.suites import Task
from benchmarks.optimisation import outside
from pyromf.gp import structured
from pyromf.search.settings import TUNING

ALONE, PAIRS = ["bbob", "wells"], ["mf2", "real"]
NEVER_DROPS = {"fewest_to_judge": np.inf, "runs_to_doubt": np.inf, "fewest_pairs": np.inf}
# The suites on which each acts, and the constants that switch it off.
MECHANISMS = {
    "Trust regions": (ALONE, {"regions": False}),
    "Restarts": (ALONE, {"restarts": False}),
    "Restarts, in a long search": (["long"], {"restarts": False}),
    "Surveys in a descent": (["small", "wells"], {"survey_inputs": 0}),
    "Less exploring near the end": (ALONE, {"horizon": 0}),
    "Warps": (ALONE, {"log_poles": ()}),
    "Focus": (ALONE, {"focus": False}),
    "Additive parts of the kernel": (ALONE, {"_MEDIANS": (0.2, 0.2, 0.2, 1e-9, 1e-9)}),
    "Aligned sources": (PAIRS, {"aligned": False}),
    "The choice of sources": (PAIRS, {"fewest_to_judge": np.inf}),
    "Dropping an unrelated source": (["unrelated"], NEVER_DROPS),
    "Early restarts with a source": (PAIRS, {"scouted_step": TUNING.short_step}),
    "Following a source": (["rough"], {"following": False}),
    "Probes of a source's floor": (["real", "shifted", "after-shifted"], {"probe": 0.0}),
    "A displaced source": (["shifted"], {"shifting": False}),
    "Warps about a limit": (["constrained"], {"limit_widths": ()}),
    "A constrained start for EI": (["constrained"], {"solver_steps": 0}),
    "Bold steps under noise": (["noisy"], {"bold": 1}),
}


def without(constants: dict, task: Task, seed: int) -> None:
    with patch.dict(vars(structured if "_MEDIANS" in constants else TUNING), constants):
        pyromf(task, seed)


def row(name: str, seeds: list[int], results: Path) -> list[object]:
    suites, constants = MECHANISMS[name]
    OPTIMISERS[name], logs = partial(without, constants), []
    outside.run(["pyromf", name], suites, seeds, results)
    for suite in suites:
        whole, part = (outside.stored(results / each / suite, seeds) for each in ("pyromf", name))
        logs += [
            np.log(outside.ratio(*([outside.regret(each[key])] for each in (part, whole))))
            for key in whole
        ]
    mean, error = np.mean(logs), 1.645 * np.std(logs, ddof=1) / len(logs) ** 0.5
    interval = f"{np.exp(mean - error):.2f} to {np.exp(mean + error):.2f}"
    return [name, ", ".join(suites), len(logs), f"{np.exp(mean):.2f}", interval]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MECHANISMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[402, 403])
    parser.add_argument("--results", type=Path, help="a folder in which searches are kept")
    args = parser.parse_args()
    with TemporaryDirectory() as folder:
        rows = (row(name, args.seeds, args.results or Path(folder)) for name in args.names)
        print_table(["Without", "Suites", "Searches", "Regret", "90% interval"], rows)


if __name__ == "__main__":
    main()
