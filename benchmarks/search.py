"""Regret against cost: the default search beside its peers', on the same seeds."""

import argparse
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from benchmarks import common
from benchmarks.searches import SEARCHES, Task, search
from pyromf import problems
from pyromf.problems import Case


@dataclass(frozen=True)
class Setting:
    title: str
    case: Case
    budget: int
    initial: int | None = None

    def task(self, seed: int) -> Task:
        return Task(self.case.functions, self.case.bounds, self.budget, seed, self.initial)


def hidden_branin(x: np.ndarray) -> np.ndarray:
    """Branin's function of two inputs among fifty."""
    u, v = 15 * x[..., 7] - 5, 15 * x[..., 31]
    valley = v - 5.1 * u**2 / (4 * np.pi**2) + 5 * u / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(u) + 10


SIX = problems.hartmann6
ALONE = Case("hartmann6", SIX.functions[-1:], SIX.bounds, SIX.minimum)
HIDDEN = Case("branin", (hidden_branin,), np.tile([0.0, 1.0], (50, 1)), 5 / (4 * np.pi))

TWO_FIDELITIES = [
    Setting("Forrester", problems.forrester, 8),
    Setting("Hartmann-3", problems.hartmann3, 18),
    Setting("Hartmann-6", SIX, 30),
    Setting("Hartmann-3, useless source", problems.hartmann3_useless, 30),
]

# Each group is one table and one figure: its cases, searches and seeds.
GROUPS = {
    "fidelities": (TWO_FIDELITIES, ["pyromf", "BoTorch", "Emukit"], 10),
    "peers": (TWO_FIDELITIES[:2], list(SEARCHES), 3),  # smt-optim takes minutes for a search
    "alone": (
        [Setting("Hartmann-6", ALONE, 90, 30), Setting("Branin in 50 inputs", HIDDEN, 60)],
        ["pyromf", "BoTorch"],
        10,
    ),
}


def rows(setting, names, seeds, ax):
    grid = np.linspace(0, setting.budget, 201)
    curves, seconds = ({name: [] for name in names} for _ in range(2))
    for seed in range(seeds):
        for name in names:  # in turns, so that any load falls on all
            task = setting.task(seed)
            seconds[name].append(common.timed(search, name, task)[1])
            curves[name].append(task.best_by(grid) - setting.case.minimum)
    for name in names:
        low, middle, high = np.quantile(curves[name], [0.25, 0.5, 0.75], axis=0).clip(1e-6)
        color = f"C{list(SEARCHES).index(name)}"
        ax.semilogy(grid, middle, color=color, label=name)
        ax.fill_between(grid, low, high, color=color, alpha=0.12, linewidth=0)
        final, took = np.array(curves[name])[:, -1], np.mean(seconds[name])
        figures = final.mean(), np.median(final), final.max(), took
        yield setting.title, name, *(f"{each:.3g}" for each in figures)
    ax.set(
        title=setting.title,
        xlim=(0, setting.budget),
        xlabel="cost spent",
        ylabel="regret: median and quartiles",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=GROUPS, nargs="?", default="fidelities")
    parser.add_argument("--searches", nargs="+", choices=SEARCHES)
    parser.add_argument("--seeds", type=int)
    arguments = parser.parse_args()
    settings, names, seeds = GROUPS[arguments.group]
    names, seeds = arguments.searches or names, arguments.seeds or seeds
    for name in names:  # imports are not timed
        search(name, Task(problems.forrester.functions, problems.forrester.bounds, 7, 0))
    figure = Figure(figsize=(8, 1.5 * len(settings)), layout="constrained")
    axes = figure.subplots(len(settings) // 2, 2).ravel()
    each = zip(settings, axes, strict=True)
    common.print_table(
        ["Case", "Search", "Mean regret", "Median", "Worst", "Seconds"],
        (row for setting, ax in each for row in rows(setting, names, seeds, ax)),
    )
    axes[0].legend()
    figure.savefig(f"docs/benchmarks/regret-{arguments.group}.png", dpi=90)


if __name__ == "__main__":
    main()
