"""Thousands of runs."""

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

import pyromf as mf
from pyromf.gp import subsets

RNG = np.random.default_rng(0)
X, NEW = RNG.random((300, 2)), RNG.random((40, 2))


def truth(x):
    return np.sin(3 * x[:, 0]) + x[:, 1]


@pytest.fixture
def few(monkeypatch):
    """The sparse method at a size where the exact answer is cheap."""
    monkeypatch.setattr(subsets, "FITTED", 40)
    monkeypatch.setattr(subsets, "INDUCING", 60)


@pytest.mark.parametrize("kind", [mf.GP, mf.AR1])
def test_sparse_conditioning_agrees_with_exact(kind, request):
    y = truth(X) + 0.1 * RNG.standard_normal(300)
    runs = (X, y) if kind is mf.GP else ([X, NEW[:6]], [y, 2 * truth(NEW[:6])])
    priors = {"lengthscale": 0.6, "amplitude": 1.0, "noise": 0.1}
    model = kind(priors=priors | ({"rho": 2.0} if kind is mf.AR1 else {}))
    exact = model.fit(*runs)
    expected, held_out = exact.predict(NEW), exact.loo(0)
    request.getfixturevalue("few")
    sparse = model.fit(*runs)
    assert type(sparse.fitted.conditional).__name__ == "Sparse"
    np.testing.assert_allclose(sparse.predict(NEW).mean, expected.mean, atol=1e-3)
    np.testing.assert_allclose(sparse.predict(NEW).std, expected.std, rtol=0.01)
    np.testing.assert_allclose(sparse.sample(NEW, 8000, seed=0).std(0), expected.std, rtol=0.05)
    np.testing.assert_allclose(sparse.loo(0).mean, held_out.mean, atol=1e-3)
    np.testing.assert_allclose(sparse.loo(0).std, held_out.std, rtol=0.01)


def test_too_few_inducing_runs_widen_the_intervals(few):
    y = truth(8 * X)
    post = mf.GP(trend=None, priors={"lengthscale": 0.05, "amplitude": 1.0, "noise": 0.01}).fit(
        X, y
    )
    exact = GaussianProcessRegressor(RBF(0.05), alpha=1e-4, optimizer=None).fit(X, y)
    assert (post.predict(NEW).std >= exact.predict(NEW, return_std=True)[1]).all()


def test_every_run_counts_though_few_settle_the_parameters(few):
    y = truth(X) + 0.2 * np.random.default_rng(1).standard_normal(300)
    everything, part = (mf.GP().fit(X[:n], y[:n], seed=0) for n in (300, 50))
    prediction = everything.predict(NEW)
    assert prediction.std.mean() < 0.65 * part.predict(NEW).std.mean()
    assert np.mean(np.abs(prediction.mean - truth(NEW)) < 2 * prediction.std) > 0.8
    assert everything.to_arviz().log_likelihood["y"].shape == (1, 32, 300)


@pytest.mark.parametrize(("name", "runs"), [("GP", 200_001), ("DGP", 5000), ("NDK", 5000)])
def test_too_many_runs_are_refused_with_a_way_out(name, runs):
    with pytest.raises(mf.InputError, match=r"at most .* runs.*nested_subset"):
        getattr(mf, name)().fit(np.arange(runs), np.arange(runs))


@pytest.mark.parametrize("method", ["nuts", "hmc"])
def test_sampling_is_refused_where_each_draw_is_costly(method):
    with pytest.raises(mf.InputError, match='method="svi"'):
        mf.GP().fit(np.arange(5000), np.arange(5000), method=method)


def test_more_runs_settle_the_parameters_of_the_largest_data(few):
    x = np.random.default_rng(2).random((1200, 2))
    y = truth(x) + 0.1 * np.random.default_rng(3).standard_normal(1200)
    assert [len(subsets.fitted(mf.Data(x[:n], y[:n])).y) for n in (800, 1000, 1200)] == [40, 50, 60]
    assert np.median(mf.GP().fit(x, y, seed=0).draws["noise"]) == pytest.approx(0.1, rel=0.25)


def test_the_default_prior_finds_the_two_inputs_of_fifty_that_matter():
    x, new = np.split(np.random.default_rng(0).random((240, 50)), [40])
    post = mf.GP().fit(x, truth(x[:, [20, 7]]), seed=0)
    lengths = np.median(post.draws["lengthscale"], 0)
    assert set(np.argsort(lengths)[:2]) == {7, 20}
    assert np.median(lengths) > 100
    assert np.abs(post.predict(new).mean - truth(new[:, [20, 7]])).max() < 0.02


@pytest.mark.parametrize("runs", [30, 300])
def test_naming_the_cpu_as_the_device_changes_nothing(few, runs):
    plain, named = (
        mf.GP().fit(X[:runs], truth(X[:runs]), seed=0, device=device) for device in (None, "cpu")
    )
    np.testing.assert_array_equal(named.predict(NEW).std, plain.predict(NEW).std)


@pytest.mark.parametrize("device", ["cuda:99", "gpu", "meta", 1.5])
def test_a_device_that_cannot_work_is_refused(device):
    with pytest.raises(mf.InputError, match='device="cpu"'):
        mf.GP().fit(X[:5], truth(X[:5]), device=device)
