"""Regret on suites that others wrote, beside Optuna's GP sampler, PyBADS, COBYQA and BoTorch.

    python -m benchmarks.outside run pyromf Optuna PyBADS COBYQA BoTorch
    python -m benchmarks.outside run release --checkout path/to/an/earlier/pyromf
    python -m benchmarks.outside report

Each search is kept in a file of its own, and is not run again: delete its folder to repeat it.
"""

import argparse
import json
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.optimisers import OPTIMISERS, search
from benchmarks.suites import SUITES, bbob

FLOOR, MOST = 1e-3, 1e3  # regrets under the first are equal; no ratio counts beyond the second
PICTURE = "docs/benchmarks/regret-outside.png"
Results = dict[tuple[str, int], dict]


def run(args: argparse.Namespace) -> None:
    if args.checkout:
        sys.path.insert(0, args.checkout)
    for name in args.names:  # imports are not timed
        search(name, replace(bbob(1, 0, width=2), budget=12), 0)
    cases = [(suite, case) for suite in args.suites for case in SUITES[suite]]
    for seed in args.seeds:
        for suite, case in (each for each in cases if not args.cases or each[1] in args.cases):
            for name in args.names:  # in turns, so that any load falls on all
                path = args.results / name / suite / f"{case}-{seed}.json"
                if path.exists() or (name, suite) == ("PyBADS", "constrained"):
                    continue
                task, start = SUITES[suite][case](seed), time.process_time()
                search(name, task, seed)
                found = {"seconds": time.process_time() - start, "budget": task.budget}
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(json.dumps(found | {"record": task.record}))


def stored(folder: Path, seeds: list[int]) -> Results:
    paths = {(p.stem.rpartition("-")[0], s): p for s in seeds for p in folder.glob(f"*-{s}.json")}
    return {key: json.loads(path.read_text()) for key, path in paths.items()}


def regret(result: dict, share: float = 1.0) -> float:
    """After this share of the budget. With no feasible run it is vast, so that any ratio is cut."""
    found = [value for cost, value in result["record"] if cost <= share * result["budget"] + 1e-9]
    return max(min(found, default=1e300), FLOOR)


def ratio(ours: list[float], theirs: list[float]) -> float:
    return float(np.exp(np.clip(np.log(ours) - np.log(theirs), -np.log(MOST), np.log(MOST)).mean()))


def report(args: argparse.Namespace) -> None:
    from matplotlib.figure import Figure

    from benchmarks.common import print_table

    figure, rows = Figure(figsize=(3.6 * len(args.suites), 3.4), layout="constrained"), []
    shares = np.linspace(0.2, 1, 33)
    panels = figure.subplots(1, len(args.suites), squeeze=False)[0]
    for suite, ax in zip(args.suites, panels, strict=True):
        ours = stored(args.results / "pyromf" / suite, args.seeds)
        for colour, name in enumerate(OPTIMISERS):
            theirs = stored(args.results / name / suite, args.seeds)
            if not (both := [(ours[key], theirs[key]) for key in ours if key in theirs]):
                continue
            final = [regret(a) for a, _ in both]
            curve = [ratio([regret(b, share) for _, b in both], final) for share in shares]
            ax.semilogy(shares, curve, color=f"C{colour}", label=name)
            seconds = np.mean([[a["seconds"], b["seconds"]] for a, b in both], 0)
            lost = sum(regret(a) > 1.1 * regret(b) for a, b in both)
            figures = (f"{each:.2g}" for each in (1 / curve[-1], seconds[0] / seconds[1]))
            infeasible = sum(not b["record"] for _, b in both)
            rows.append([suite, name, len(both), *figures, lost, infeasible])
        ax.set(title=suite, xlabel="share of the budget spent")
        ax.legend(fontsize="small")
    panels[0].set_ylabel("regret, over pyromf's at the end")
    figure.savefig(args.picture, dpi=90)
    ratios = ["pyromf's regret over its", "pyromf's CPU time over its"]
    print_table(["Suite", "Optimiser", "Searches", *ratios, "It won", "It ended infeasible"], rows)


def memory(args: argparse.Namespace) -> None:
    from benchmarks.common import peak_memory

    peak = peak_memory(_search_once, args.seeds[0])
    print(f"One BBOB search peaks at {peak:.0f} MB, imports included.")


def _search_once(seed: int) -> None:
    search("pyromf", bbob(8, seed), seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["run", "report", "memory"])
    parser.add_argument("names", nargs="*", help=f"of {list(OPTIMISERS)}")
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES)[:3])
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(101, 106)))
    parser.add_argument("--checkout", help="a folder that holds another version of pyromf")
    parser.add_argument("--results", type=Path, default=Path("out/outside"))
    parser.add_argument("--picture", default=PICTURE)
    args = parser.parse_args()
    {"run": run, "report": report, "memory": memory}[args.action](args)


if __name__ == "__main__":
    main()
