"""Gradients as data, in a fit."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyromf as mf
from pyromf.core import agreement
from pyromf.core.handlers import isolated
from pyromf.gp import subsets

pytestmark = pytest.mark.filterwarnings("error:The gradients of")
QUICK = {"draws": 16, "steps": 4, "seed": 0}
RNG = np.random.default_rng(0)
X, NEW = 2 * mf.designs.latin_hypercube(8, 2, seed=0), RNG.uniform(0.2, 1.8, (40, 2))


def f(x):
    return np.exp(np.sin(2 * x[:, 0]) + x[:, 1] / 2)


def slopes(x):
    return f(x)[:, None] * np.c_[2 * np.cos(2 * x[:, 0]), np.full(len(x), 0.5)]


def error(post):
    return np.sqrt(np.mean((post.predict(NEW).mean - f(NEW)) ** 2))


@pytest.fixture(scope="module")
def without():
    return error(mf.GP().fit(X, f(X), method="map", seed=0))


@pytest.mark.filterwarnings("ignore:The chains", "ignore:Only")  # they are short
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (mf.GP(transform="log"), {"method": "hmc", "warmup": 10, "draws": 4, "chains": 2}),
        (mf.GP(), {"method": "nuts", "warmup": 8, "draws": 4, "chains": 1}),
        (mf.GP(likelihood="student"), {"method": "map"}),
    ],
    ids=["hmc on the log", "nuts", "map with outliers"],
)
def test_gradients_cut_the_error_and_are_followed(model, options, without):
    post = model.fit(X, f(X), gradients=slopes(X), **options | {"seed": 0})
    assert error(post) < 0.2 * without
    np.testing.assert_allclose(post.gradient(X).mean, slopes(X), atol=0.1)


def test_the_blend_carries_them_through_the_logs_of_inputs_and_outputs_and_is_saved(tmp_path):
    x = np.c_[np.geomspace(1, 100, 4), X[:4, 1]]
    y, options = x[:, 0] * np.exp(x[:, 1]), {"log_inputs": [0], "transform": "log"}
    given = np.c_[y / x[:, 0], y]
    mf.fit(x, y, gradients=given, verbose=False, **options, **QUICK).save(tmp_path / "fit")
    post = mf.load(tmp_path / "fit")
    np.testing.assert_array_equal(post.data.gradients, given)
    np.testing.assert_allclose(post.gradient([[5.0, 1.0]]).mean, [[np.e, 5 * np.e]], rtol=0.01)


def test_a_cheap_sources_gradients_teach_the_target():
    x, y = [X, X[:3]], [f(X) / 2 + 1, f(X[:3])]
    given = [[slopes(X) / 2, None], None]
    errors = [error(mf.AR1().fit(x, y, gradients=each, method="map", seed=0)) for each in given]
    assert errors[0] < 0.25 * errors[1]


def test_the_noise_of_gradients_is_learned_apart_from_that_of_values():
    x = np.random.default_rng(1).uniform(0, 2, (20, 2))
    size = np.sqrt((slopes(x) ** 2).mean(1, keepdims=True))
    rough = slopes(x) + 0.1 * size * np.random.default_rng(2).normal(size=x.shape)
    draws = mf.GP().fit(x, f(x), gradients=rough, method="map", seed=0).draws
    assert draws["gradient_noise"] == pytest.approx(0.1, rel=0.3)
    assert draws["noise"] < 0.005 * f(x).std()


def test_a_run_is_left_out_with_its_gradient():
    known = np.where([[0, 0], [1, 0], [1, 1]] + 5 * [[0, 0]], np.nan, slopes(X))
    model, data = mf.GP(kernel="matern52"), mf.Data(X, f(X), gradients=known)
    fitted = model.fit(data, method="map", seed=0).fitted
    held, theta = fitted.held_out(), fitted.inference.draws

    def log_density(runs):
        process = model._sloped(data, theta)
        y = torch.cat([runs.y, (runs.gradients * data.span)[~runs.gradients.isnan()]])
        return float(process.marginal(runs).log_prob(y))

    for run in range(3):
        others = data.select(torch.arange(8) != run)
        expected = fitted.given(others).mixture(data.x[[run]], [0]).noisy()
        assert held.mean[0, run] == pytest.approx(float(expected.mean), rel=1e-6)
        assert held.variance[0, run] == pytest.approx(float(expected.variances), rel=1e-5)
        whole = float(held.log_prob[0, run] + held.log_rest[0, run])
        assert whole == pytest.approx(log_density(data) - log_density(others), abs=1e-5)


@pytest.mark.parametrize(
    ("factors", "said"),
    [
        ([-1, -1], "along 'x0', 'x1' they have the wrong sign"),
        ([1, 57.3], "along 'x1' they are too large"),
        ([1e-3, 1], "along 'x0' they are too small"),
    ],
)
def test_gradients_that_disagree_are_named_and_left_out(factors, said):
    x = np.random.default_rng(1).uniform(0, 2, (14, 2))
    with pytest.warns(mf.InferenceWarning, match=said):
        post = mf.GP().fit(x, f(x), gradients=slopes(x) * factors, method="map", seed=0)
    assert said in post.diagnostics.problems[0]
    assert error(post) < 1.05 * error(mf.GP().fit(x, f(x), method="map", seed=0))


@pytest.mark.parametrize("factor", [-1, 1e-3])
def test_wrong_gradients_are_named_by_the_fit_where_runs_are_sparse(factor):
    x = mf.designs.latin_hypercube(12, 3, seed=0) * [1, 1, 6]  # too sparse for the trapezoid rule
    a, b, angle = x.T
    y = np.sqrt(a * a + b * b + 2 * a * b * np.cos(angle))
    right = np.c_[a + b * np.cos(angle), b + a * np.cos(angle), -a * b * np.sin(angle)] / y[:, None]
    with pytest.warns(mf.InferenceWarning, match="no likely function has both"):
        post = mf.GP().fit(x, y, gradients=factor * right, method="map", seed=0)
    np.testing.assert_allclose(post.predict(x).mean, y, atol=0.05)


def test_right_gradients_are_not_named_however_rough_the_function():
    rng, named = np.random.default_rng(0), 0
    for case in range(100):
        width, count, rate = rng.integers(1, 7), rng.integers(2, 30), 10 ** rng.uniform(0, 1.3)
        x = rng.random((count, width)) if case % 4 else np.linspace(0, 1, count)[:, None]
        weights = rate * rng.normal(size=(x.shape[1], 1 + case % 3))
        y, gradients = np.sin(x @ weights).sum(1), np.cos(x @ weights) @ weights.T
        found = agreement.screened(x, y[:, None], gradients[:, None], np.zeros(count), 1.0)[1]
        named += bool(found) and np.abs(weights).max() < count  # beyond that, waves are aliased
    assert named == 0


def test_nor_are_those_of_a_few_runs_on_steep_walls_about_a_floor():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 6)) * np.r_[np.full(3, 0.01), np.ones(9)][:, None]
    y = (x**2).sum(1, keepdims=True)
    assert not agreement.screened(x, y**3, (6 * y**2 * x)[:, None], np.zeros(12), 1.0)[1]


def test_gradients_are_given_in_the_users_units_by_name():
    inputs = {"E": mf.Log(1, 100), "alloy": ["a", "b"], "n": (0, 1)}
    x = pd.DataFrame({"E": [1.0, 10.0], "alloy": ["a", "b"], "n": [0.2, 0.4]})
    y, given = pd.DataFrame({"p": [1, 2], "q": [3, 4]}), pd.DataFrame({"n": [5, 6], "E": [2, 3]})
    expected = np.full((2, 2, 4), np.nan)
    expected[:, 1, [0, 3]] = [[2 * np.log(10), 5], [30 * np.log(10), 6]]
    np.testing.assert_allclose(
        mf.Data(x, y, gradients={"q": given}, inputs=inputs).gradients, expected
    )
    table = x.join(y).join(given.add_prefix("d(q)/d(").add_suffix(")"))
    np.testing.assert_allclose(
        mf.Data.read(table, inputs=inputs, outputs=["p", "q"]).gradients, expected
    )
    with pytest.raises(mf.InputError, match="'alloy' is a choice"):
        mf.Data(x, y["p"], gradients=np.ones((2, 3)), inputs=inputs)


@pytest.mark.parametrize(
    ("model", "gradients", "message"),
    [
        (mf.GP(), slopes(X).T, r"the shape \(2, 8\). Give it the shape \(8, 2\)"),
        (mf.GP(), slopes(X)[:, 0], r"the shape \(8,\)"),
        (mf.GP(), np.full(X.shape, np.inf), "inf in row 0"),
        (mf.GP(), pd.DataFrame({"x2": X[:, 0]}), "Unknown input in gradients, 'x2'"),
        (mf.GP(), {"drag": slopes(X)}, "Unknown output in gradients, 'drag'"),
        *((m(), slopes(X), "cannot use gradients") for m in (mf.NDK, mf.DGP, mf.LMC, mf.MFDGP)),
    ],
)
def test_bad_gradients_are_named(model, gradients, message):
    with pytest.raises(mf.InputError, match=message):
        model.fit(X, f(X), gradients=gradients)


def test_each_fidelity_needs_its_entry():
    with pytest.raises(mf.InputError, match="an entry for each of the 2 fidelities"):
        mf.Data([X, X[:3]], [f(X), f(X[:3])], gradients=slopes(X))


def test_replicates_and_near_ones_do_no_harm(without):
    x = np.vstack([X, X[:2], X[:2] + 1e-9])
    post = mf.GP(kernel="matern52").fit(x, f(x), gradients=slopes(x), method="map", seed=0)
    assert error(post) < 0.4 * without


def test_the_rows_of_a_fit_are_bounded_and_each_fidelity_keeps_gradients():
    x = [RNG.random((n, 30)) for n in (200, 20)]
    data = mf.Data(x, [(each**2).sum(1) for each in x], gradients=[2 * each for each in x])
    with isolated(0):
        assert mf.AR1()._density(data).observations == subsets.FITTED
    kept = subsets.thinned(data, subsets.SLOPES)
    assert [kept.fidelity(level).slopes for level in range(2)] == [600, 600]
