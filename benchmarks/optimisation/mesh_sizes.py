"""Regret at the limit of a search that picks its mesh sizes, beside searches on fixed meshes.

    python -m benchmarks.optimisation.mesh_sizes

Each has the budget of 2d + 4 runs on the finest mesh. Regret is a share of the gap from the least
limit to the median one.
"""

import argparse
from functools import partial
from typing import NamedTuple

import numpy as np

import pyromf as mf
from benchmarks.harness.common import print_table, seeds, timed
from benchmarks.harness.meshes import MESHED, Meshed

FLOOR = 1e-4  # of a regret, for its geometric mean: the limits are known no better
# The meshes of each search, as multiples of the coarsest's cells. 0 is the finest.
FIXED = {"finest": [0], "1 and finest": [1, 0], "2 and finest": [2, 0], "2 and 4": [2, 4]}


class Result(NamedTuple):
    """`held` and `width` are of the interval for the best design's limit, if there is one."""

    regret: float
    runs: int
    held: bool | None = None
    width: float | None = None


def search(case: Meshed, meshes: list[int] | None, seed: int) -> Result:
    """On these fixed meshes; or with None, on any."""
    names, gap = [f"x{k}" for k in range(case.width)], case.median - case.least
    cost = f"(cells / {case.finest}) ** {case.power}"
    free = mf.Resolution("cells", case.coarsest, case.finest, cost)
    counts = [each * case.coarsest or case.finest for each in meshes or ()]

    def solve(x: dict[str, float], cells: int | None = None) -> float:
        return case.solve(np.array([x[name] for name in names]), cells or int(x["cells"]))

    fidelities = {str(cells): free.cost_at(cells) for cells in counts} or free
    problem = mf.Problem(dict.fromkeys(names, (0.0, 1.0)), {"y": "min"}, fidelities=fidelities)
    simulators = [partial(solve, cells=cells) for cells in counts] or solve
    study = mf.Study(problem, seed=seed).run(simulators, 2 * case.width + 4, progress=False)
    limit = case.limit(np.array([study.best().x[name] for name in names]))
    result = Result((limit - case.least) / gap, len(study.trials))
    if meshes is None and (estimates := study.estimate()):
        _, low, high = estimates["y"]
        return result._replace(held=low <= limit <= high, width=(high - low) / gap)
    return result


def figures(name: str, label: str, count: int) -> list[object]:
    each = [timed(search, MESHED[name], FIXED.get(label), seed) for seed in seeds(count)]
    results, seconds = zip(*each, strict=True)
    regrets, runs, held, widths = zip(*results, strict=True)
    mean = np.exp(np.log(np.maximum(regrets, FLOOR)).mean())
    interval = ["", ""] if label in FIXED else [sum(held), np.median(widths)]
    return [name, label, count, mean, max(regrets), np.mean(runs), *interval, np.mean(seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=list(MESHED))
    parser.add_argument("--meshes", nargs="+", default=["any", *FIXED])
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    print_table(
        ["Solver", "Meshes", "Seeds", "Regret", "Worst", "Runs", "Held", "Width", "Seconds"],
        (figures(name, label, given.seeds) for name in given.solvers for label in given.meshes),
    )


if __name__ == "__main__":
    main()
