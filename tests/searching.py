"""Small searches and studies on the unit square."""

import numpy as np

import pyromf as mf

SQUARE = [(0, 1)] * 2
PROBLEM = mf.Problem({"a": (0.0, 1.0), "b": (0.0, 1.0)}, {"f": "min"})


def minimize(function, budget, bounds=SQUARE, **options):
    return mf.minimize(function, bounds, budget=budget, progress=False, **{"seed": 0} | options)


def bowl(x):
    return float(3 * ((np.asarray(x) - 0.3) ** 2).sum())


def study_of(function, points, problem=PROBLEM, **options):
    """A study that has made these runs. One that gives NaN has failed."""
    study = mf.Study(problem, initial=len(points), seed=0, **options)
    for trial, (a, b) in zip(study.ask(len(points)), points, strict=True):
        study.tell(trial, function(np.array([a, b])), x={"a": float(a), "b": float(b)})
    return study


def scattered(count):
    return np.random.default_rng(0).random((count, 2))
