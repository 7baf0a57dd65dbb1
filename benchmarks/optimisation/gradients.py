"""Searches with gradients, beside SLSQP, L-BFGS-B and pyromf without them; and what one costs."""

import argparse
import contextlib
import warnings
from functools import partial

import numpy as np
from scipy import optimize

import pyromf as mf
from benchmarks.harness import common
from benchmarks.optimisation.outside import FLOOR, ratio

CASES = {"Hartmann": 6, "Rosenbrock": 6, "StyblinskiTang": 6, "Levy": 10, "DixonPrice": 20}
RUNS, ERROR = 30, 0.05


class Spent(Exception):
    pass


class Task:
    """One of BoTorch's functions on the unit cube, moved so that the centre is no optimum."""

    def __init__(self, name, width):
        import torch
        from botorch import test_functions

        self.function, self.width, self.regrets = getattr(test_functions, name)(width), width, []
        self._shift = 0.07 * torch.cos(2.0 * torch.arange(width).double())

    def __call__(self, unit):
        import torch

        if len(self.regrets) == RUNS:
            raise Spent
        (low, high), x = self.function.bounds, torch.tensor(unit, requires_grad=True)
        with torch.enable_grad():
            y = self.function._evaluate_true((low + (x + self._shift) * (high - low))[None])[0]
            (gradient,) = torch.autograd.grad(y, x)
        self.regrets.append(y.item() - self.function.optimal_value)
        return y.item(), gradient.numpy()


def ours(task, seed, error=0.0):
    """With `error`, each slope is off by that share of itself, at random."""
    rng = np.random.default_rng(seed)

    def function(x):
        value, gradient = task(x)
        return value if error is None else (value, gradient * rng.normal(1, error, len(x)))

    cube = [(0, 1)] * task.width
    mf.minimize(function, cube, budget=RUNS, jac=error is not None, seed=seed, progress=False)


def restarted(method, task, seed):
    """From random points, with the objective scaled so that the first step is a quarter."""
    rng = np.random.default_rng(seed)
    with contextlib.suppress(Spent):
        while True:
            start = rng.random(task.width)
            first = task(start)
            scale = 0.25 / max(np.linalg.norm(first[1]), 1e-300)

            def scaled(x, start=start, first=first, scale=scale):
                value, gradient = first if (x == start).all() else task(x)
                return scale * value, scale * gradient

            # The scale is small, so the usual tolerances would end each descent early.
            options = {"ftol": 1e-10} | ({} if method == "SLSQP" else {"gtol": 1e-8})
            cube = [(0, 1)] * task.width
            optimize.minimize(scaled, start, method=method, jac=True, bounds=cube, options=options)


SEARCHES = {
    "pyromf": ours,
    "SLSQP": partial(restarted, "SLSQP"),
    "L-BFGS-B": partial(restarted, "L-BFGS-B"),
    "No gradients": partial(ours, error=None),
    "5% wrong": partial(ours, error=ERROR),
}


def regret(search, name, seed):
    SEARCHES[search](task := Task(name, CASES[name]), seed)
    return max(min(task.regrets), FLOOR)


def searches(seeds) -> None:
    found = {k: np.array([[regret(k, c, s) for s in seeds] for c in CASES]) for k in SEARCHES}
    rows = [
        [name, *(np.exp(np.log(each[k]).mean()) for each in found.values())]
        for k, name in enumerate(CASES)
    ]
    common.print_table(["Regret", *SEARCHES], rows)
    pairs = [*(("pyromf", k) for k in list(SEARCHES)[1:4]), ("5% wrong", "No gradients")]
    rows = []
    for a, b in pairs:
        each = [ratio(*both) for both in zip(found[a].T, found[b].T, strict=True)]
        rows.append(
            [f"{a} over {b}", ratio(found[a].ravel(), found[b].ravel()), min(each), max(each)]
        )
    common.print_table(["Regret", "Ratio", "Best seed", "Worst seed"], rows)


def suggestion(seed, gradients):
    """CPU seconds for one, from 100 runs in 30 inputs and no earlier fit."""
    x, names = (
        common.plain_hypercube(100, np.tile([0, 1], (30, 1)), seed),
        [f"x{i}" for i in range(30)],
    )
    gaps = (x - 0.4) * np.linspace(1, 4, 30)
    columns = {"f": np.log(np.cosh(gaps).sum(1)), **dict(zip(names, x.T, strict=True))}
    if gradients:
        slopes = np.sinh(gaps) * np.linspace(1, 4, 30) / np.cosh(gaps).sum(1, keepdims=True)
        columns |= {f"d(f)/d({name})": each for name, each in zip(names, slopes.T, strict=True)}
    study = mf.Study(mf.Problem(dict.fromkeys(names, (0.0, 1.0)), {"f": "min"}), seed=seed)
    study.add([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)])
    return common.timed(study.ask)[1]


def cost(seeds) -> None:
    times = np.array([[suggestion(seed, each) for each in (False, True)] for seed in (0, *seeds)])[
        1:
    ]
    rows = [
        [name, mean, mean / times[:, 0].mean(), common.peak_memory(suggestion, 0, bool(k))]
        for k, (name, mean) in enumerate(zip(["None", "All"], times.mean(0), strict=True))
    ]
    common.print_table(["Gradients", "Seconds", "Ratio", "Peak MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["searches", "cost"])
    parser.add_argument("--seeds", type=int, nargs=2, default=[300, 305], help="from, and up to")
    given = parser.parse_args()
    warnings.simplefilter("always", mf.InferenceWarning)
    {"searches": searches, "cost": cost}[given.what](range(*given.seeds))


if __name__ == "__main__":
    main()
