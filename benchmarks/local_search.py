"""Beachy's searches: Hartmann-3 by expected effectiveness, and two constraints by usefulness."""

import argparse
from functools import partial

import numpy as np

import pyromf as mf
from benchmarks.common import SEEDS, print_table, timed
from pyromf import problems


def hartmann(seed):
    """The thesis's start, and the cost of its 18 costly and 53 cheap runs. It stops at the 18th."""
    functions = dict(zip(["cheap", "costly"], problems.hartmann3.functions, strict=True))
    problem = mf.Problem(
        dict.fromkeys("abc", (0.0, 1.0)), {"f": "min"}, None, {"cheap": 0.1, "costly": 1}
    )
    study = mf.Study(problem, model=mf.LGMF(), fidelity_rule="ee", initial=[30, 10], seed=seed)
    runs = dict.fromkeys(functions, 0)
    while runs["costly"] < 18 and study.cost + 1 <= 23.3:
        trial = study.ask()
        study.tell(trial, functions[trial.fidelity](list(trial.x.values())))
        runs[trial.fidelity] += 1
    return study.best().outputs["f"], runs["costly"], runs["cheap"]


def one_of(function, index, x):
    return function(x)[index]


def constraints(seed):
    """The budget pays for the initial cheap runs and 35 more costly units, so 35 is the most."""
    case = problems.beachy_constraints
    simulators = [[partial(one_of, f, index) for f in case.functions] for index in range(2)]
    settings = {"costs": [0.1, 0.1, 1], "initial": [12, 12, 6], "seed": seed, "progress": False}
    region = mf.map_feasible(simulators, case.bounds, budget=39.8, **settings)
    x = mf.designs.sobol(2**13, case.bounds, seed=0)
    truth = (case.functions[-1](x) <= 0).all(1)
    wrong = ((region.probability(x) > 0.5) != truth).sum() / truth.sum()
    costly = int(region.history.fidelity.str.endswith(":2").sum())
    return wrong, costly, len(region.history) - costly


def rows(run, seeds):
    results = []
    for seed in seeds:
        figures, seconds = timed(run, seed)
        results.append([*figures, seconds])
        yield [seed, f"{figures[0]:.4f}", *results[-1][1:]]
    median = np.median(results, axis=0)
    yield ["median", f"{median[0]:.4f}", *median[1:]]


if __name__ == "__main__":
    cases = {"hartmann": (hartmann, "Best"), "constraints": (constraints, "Misclassified share")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS)
    options = parser.parse_args()
    run, score = cases[options.case]
    print_table(["Seed", score, "Costly", "Cheap", "CPU seconds"], rows(run, options.seeds))
