"""What slopes are worth to a fit, on SMT's problems: gradients as data, and `monotone`."""

import argparse
import warnings

import numpy as np
from scipy.stats import gmean

import pyromf as mf
from benchmarks.harness import common

SLOPED = {"WaterFlow": {}, "WingWeight": {}, "RobotArm": {"ndim": 4}, "TorsionVibration": {}}
MONOTONE = "WaterFlow", "WingWeight", "CantileverBeam", "TorsionVibration"
MODELS = {"GP": mf.GP, "mf.fit": lambda **settings: mf.Auto(verbose=False, **settings)}
TEST_POINTS = 300


def problem(name):
    """Its bounds, its function and its gradient."""
    from smt import problems

    own = getattr(problems, name)(**SLOPED.get(name, {}))

    def gradient(x):
        return np.hstack([own(x, kx=k) for k in range(x.shape[1])])

    return own.xlimits, lambda x: own(x)[:, 0], gradient


def gekpls(x, y, gradients, bounds, test):
    from smt.surrogate_models import GEKPLS

    model = GEKPLS(theta0=[1e-2] * 3, xlimits=bounds, extra_points=3, n_comp=3, print_global=False)
    model.set_training_values(x, y)
    for k, column in enumerate(gradients.T):
        model.set_training_derivatives(x, column[:, None], k)
    with warnings.catch_warnings(action="ignore"):
        model.train()
        return model.predict_values(test)[:, 0]


def rmse(y, mean):
    return float(np.sqrt(np.mean((y - mean) ** 2)))


def scores(post, test, y):
    """The error, and the share of the test points in the 95% interval."""
    found = post.predict(test)
    lower, upper = found.interval(0.95)
    return rmse(y, found.mean), np.mean((lower <= y) & (y <= upper))


def runs(bounds, count, seed):
    sizes = [count, TEST_POINTS]
    return (common.plain_hypercube(n, bounds, (seed, k)) for k, n in enumerate(sizes))


def with_gradients(name, model, seed):
    bounds, f, gradient = problem(name)
    x, test = runs(bounds, 12, seed)
    post = model().fit(x, f(x), gradients=gradient(x), seed=seed)
    error, held = scores(post, test, y := f(test))
    without = scores(model().fit(x, f(x), seed=seed), test, y)[0]
    return error / rmse(y, gekpls(x, f(x), gradient(x), bounds, test)), error / without, held


def with_monotone(name, model, seed):
    bounds, f, gradient = problem(name)
    slopes = gradient(common.plain_hypercube(5000, bounds, 0))
    signs = (slopes > 0).all(0) * 1 - (slopes < 0).all(0)
    told = {int(k): "increasing" if signs[k] > 0 else "decreasing" for k in signs.nonzero()[0]}
    x, test = runs(bounds, 8, seed)
    post = model(monotone=told).fit(x, f(x), seed=seed)
    error, held = scores(post, test, y := f(test))
    right = np.mean((post.gradient(test).mean * signs)[:, signs != 0] > 0)
    return error / scores(model().fit(x, f(x), seed=seed), test, y)[0], held, right


def table(measure, names, ratios, model, seeds):
    """The first columns are ratios, with a geometric mean and a worst; the others are shares."""

    def row(name, rows):
        first, rest = np.split(np.transpose(rows), [ratios])
        pairs = [*((gmean(c), c.max()) for c in first), *((c.mean(), c.min()) for c in rest)]
        return [name, *(f"{mean:.3f} ({worst:.3f})" for mean, worst in pairs)]

    every = []
    for name in names:
        every += (rows := [measure(name, model, seed) for seed in seeds])
        yield row(name, rows)
    yield row("All", every)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["gradients", "monotone"])
    parser.add_argument("--model", choices=MODELS, default="GP")
    parser.add_argument("--seeds", type=int, nargs=2, default=[300, 305], help="from, and up to")
    given = parser.parse_args()
    options = MODELS[given.model], range(*given.seeds)
    if given.what == "gradients":
        header = ["Problem", "Error over GEKPLS's", "Over ours without", "Coverage"]
        common.print_table(header, table(with_gradients, SLOPED, 2, *options))
    else:
        header = ["Problem", "Error over ours without", "Coverage", "Slopes of the right sign"]
        common.print_table(header, table(with_monotone, MONOTONE, 1, *options))


if __name__ == "__main__":
    main()
