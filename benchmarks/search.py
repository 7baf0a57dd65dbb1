"""Regret of the default search with a cheap source, beside BoTorch's log EI without one."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import pyromf as mf
from benchmarks import common, peers

CASES = {"forrester": 8, "hartmann3": 18, "hartmann6": 30, "hartmann3_useless": 30}  # budgets


def ours(case, budget, seed):
    """The cost spent by each target run, and its value."""
    options = {"costs": [0.1, 1], "budget": budget, "seed": seed, "progress": False}
    runs = mf.minimize(case.functions, case.bounds, **options).history.query("fidelity == '1'")
    return runs["spent"].to_numpy(), runs["f"].to_numpy()


def botorch(case, budget, seed):
    initial = min(2 * len(case.bounds) + 2, budget // 2)
    _, y = peers.botorch_search(case.functions[-1], case.bounds, initial, budget, seed)
    return np.arange(1, budget + 1), np.ravel(y)


SEARCHES = {"pyromf": ours, "BoTorch": botorch}


def rows(arguments, axes):
    for ax, name in zip(axes, arguments.cases, strict=True):
        case, budget = getattr(mf.problems, name), CASES[name]
        grid = np.linspace(1, budget, 200)
        for label in arguments.searches:
            curves, seconds = [], []
            for seed in range(arguments.seeds):
                (spent, y), took = common.timed(SEARCHES[label], case, budget, seed)
                curves.append([y[spent <= cost].min() - case.minimum for cost in grid])
                seconds.append(took)
            low, middle, high = np.quantile(curves, [0.25, 0.5, 0.75], axis=0).clip(1e-6)
            ax.semilogy(grid, middle, label=label)
            ax.fill_between(grid, low, high, alpha=0.2)
            final = np.array(curves)[:, -1]
            yield name, budget, label, final.mean(), np.median(final), final.max(), np.mean(seconds)
        ax.set(title=name, xlabel="cost spent")
    axes[0].set_ylabel("regret: median and quartiles")
    axes[0].legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--searches", nargs="+", choices=SEARCHES, default=SEARCHES)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    figure = Figure(figsize=(3 * len(arguments.cases), 3), layout="constrained")
    axes = figure.subplots(1, len(arguments.cases), squeeze=False)[0]
    header = ["Case", "Budget", "Search", "Mean regret", "Median", "Worst", "Seconds"]
    common.print_table(header, rows(arguments, axes))
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/regret.png", dpi=90)


if __name__ == "__main__":
    main()
