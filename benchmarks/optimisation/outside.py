"""Regret on suites that others wrote, beside Optuna's GP sampler, PyBADS, COBYQA and BoTorch.

`python -m benchmarks.optimisation.outside compare NAME ...` runs pyromf beside those, and reports.
To do that in parts, give `measure` and `report` the same `--results`, which keeps each search.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.harness.optimisers import OPTIMISERS, RELEASE, search
from benchmarks.harness.suites import SUITES, bbob

FLOOR, MOST = 1e-3, 1e3  # regrets under the first are equal; no ratio counts beyond the second
COLUMNS = "pyromf's regret over its", "Won, lost", "Infeasible: ours, its", "Our time over its"
Results = dict[tuple[str, int], dict]


def run(names: list[str], suites: list[str], seeds: list[int], results: Path) -> None:
    for name in names:  # imports are not timed
        search(name, replace(bbob(1, 0, width=2), budget=12), 0)
    cases = [(suite, case) for suite in suites for case in SUITES[suite]]
    for seed, (suite, case), name in product(seeds, cases, names):  # so any load falls on all
        path = results / name / suite / f"{case}-{seed}.json"
        if path.exists() or (name, suite) == ("PyBADS", "constrained"):
            continue
        task, start = SUITES[suite][case](seed), time.process_time()
        search(name, task, seed)
        found = {"seconds": time.process_time() - start, "budget": task.budget}
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found | {"record": task.record}))


def measure(args: argparse.Namespace) -> None:
    run(args.names, args.suites, args.seeds, args.results)


def compare(args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        args.results = Path(folder)
        here = ["pyromf", *(name for name in args.names if name != RELEASE)]
        run(here, args.suites, args.seeds, args.results)
        if RELEASE in args.names:
            command = ["benchmarks.harness.earlier", "optimisation.outside", "measure", RELEASE]
            options = ["--results", folder, "--suites", *args.suites, "--seeds", *args.seeds]
            subprocess.run([sys.executable, "-m", *command, *map(str, options)], check=True)
        report(args)


def stored(folder: Path, seeds: list[int]) -> Results:
    paths = {(p.stem.rpartition("-")[0], s): p for s in seeds for p in folder.glob(f"*-{s}.json")}
    return {key: json.loads(path.read_text()) for key, path in paths.items()}


def regret(result: dict, share: float = 1.0) -> float:
    """After this share of the budget. With no feasible run it is vast, so that any ratio is cut."""
    found = [value for cost, value in result["record"] if cost <= share * result["budget"] + 1e-9]
    return max(min(found, default=1e300), FLOOR)


def ratio(ours: list[float], theirs: list[float]) -> float:
    return float(np.exp(np.clip(np.log(ours) - np.log(theirs), -np.log(MOST), np.log(MOST)).mean()))


def beside(ours: Results, theirs: Results, keys: list[tuple[str, int]]) -> list[str]:
    """The cells of `COLUMNS`, over the searches that both have made."""
    a, b = (np.array([regret(each[key]) for key in keys]) for each in (ours, theirs))
    seeds = np.array([seed for _, seed in keys])
    by_seed = [ratio(a[seeds == seed], b[seeds == seed]) for seed in set(seeds)]
    seconds = [sum(each[key]["seconds"] for key in keys) for each in (ours, theirs)]
    infeasible = [sum(not each[key]["record"] for key in keys) for each in (ours, theirs)]
    return [
        f"{ratio(a, b):.2g} ({min(by_seed):.2g} to {max(by_seed):.2g})",
        f"{(b > 1.1 * a).sum()}, {(a > 1.1 * b).sum()} of {len(keys)}",
        "{}, {}".format(*infeasible),
        f"{seconds[0] / seconds[1]:.2g}",
    ]


def each_case(ours: Results, theirs: Results, keys: list[tuple[str, int]]) -> str:
    """The ratio on each problem, from the best to the worst."""
    found = {
        case: ratio(
            *([regret(each[key]) for key in keys if key[0] == case] for each in (ours, theirs))
        )
        for case, _ in keys
    }
    return ", ".join(f"{case} {found[case]:.2g}" for case in sorted(found, key=found.get))


def report(args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    from benchmarks.harness.common import print_table

    figure, rows = Figure(figsize=(3.6 * len(args.suites), 3.4), layout="constrained"), []
    shares = np.linspace(0.2, 1, 33)
    panels = figure.subplots(1, len(args.suites), squeeze=False)[0]
    for suite, ax in zip(args.suites, panels, strict=True):
        ours = stored(args.results / "pyromf" / suite, args.seeds)
        for colour, name in enumerate(["pyromf", *args.names]):
            theirs = stored(args.results / name / suite, args.seeds)
            if not (keys := [key for key in ours if key in theirs]):
                continue
            final = [regret(ours[key]) for key in keys]
            curve = [ratio([regret(theirs[key], share) for key in keys], final) for share in shares]
            ax.semilogy(shares, curve, color=f"C{colour}", label=name)
            if name != "pyromf":
                rows.append([suite, name, *beside(ours, theirs, keys)])
                rows[-1] += [each_case(ours, theirs, keys)] * args.cases
        ax.set(title=suite, xlabel="share of the budget spent")
        ax.legend(fontsize="small")
    panels[0].set_ylabel("regret, over pyromf's at the end")
    if args.picture:
        figure.savefig(args.picture, dpi=90)
    print_table(["Suite", "Beside", *COLUMNS, *["By problem"] * args.cases], rows)


def memory(args: argparse.Namespace) -> None:
    from benchmarks.harness.common import peak_memory

    peak = peak_memory(_search_once, args.seeds[0])
    print(f"One BBOB search peaks at {peak:.0f} MB, imports included.")


def _search_once(seed: int) -> None:
    search("pyromf", bbob(8, seed), seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    actions = {each.__name__: each for each in (compare, measure, report, memory)}
    parser.add_argument("action", choices=actions)
    parser.add_argument("names", nargs="*", help=f"of {list(OPTIMISERS)}")
    parser.add_argument(
        "--suites", nargs="+", choices=SUITES, default=["bbob", "mf2", "constrained"]
    )
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(401, 406)))
    parser.add_argument("--results", type=Path, default=Path("out/outside"))
    parser.add_argument("--cases", action="store_true", help="add the ratio on each problem")
    parser.add_argument("--picture", help="a file for the picture of regret against cost")
    args = parser.parse_args()
    actions[args.action](args)


if __name__ == "__main__":
    main()
