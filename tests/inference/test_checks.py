"""The checks agree with ArviZ, and speak when a fit is wrong."""

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import signal, stats

import pyromf as mf
from pyromf.inference.mixing import mixing

pytestmark = pytest.mark.filterwarnings("ignore")
X = np.linspace(0, 1, 12)


def test_rhat_and_ess_are_those_of_arviz():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        chains, draws = rng.integers(2, 9), rng.integers(5, 300)
        x = signal.lfilter([1], [1, -rng.uniform(-0.8, 0.98)], rng.standard_t(4, (chains, draws)))
        x = x * rng.lognormal(0, seed % 2, (chains, 1)) + rng.normal(0, seed % 3 / 4, (chains, 1))
        x = x.round(1) if seed % 5 == 0 else x  # ties, as from rejected proposals
        ours = mixing({"x": torch.tensor(x).flatten()}, chains)[:3]
        theirs = az.rhat(x), az.ess(x), az.ess(x, method="tail", prob=(0.05, 0.95))
        np.testing.assert_allclose(ours, theirs, rtol=0.01, err_msg=str(seed))


def test_chains_that_differ_only_in_spread_disagree():
    logs = np.random.default_rng(0).normal(0, [[0.1], [0.1], [1], [1]], (4, 500))
    model = mf.GP(priors={"lengthscale": 0.3, "noise": 0.1})
    found = model.from_draws(mf.Data(X, X), {"amplitude": np.exp(logs / 100)}).diagnostics
    assert found.rhat == pytest.approx(float(az.rhat(logs)), rel=0.01)
    assert "disagree about amplitude" in found.problems[0]


def test_the_exported_predictive_has_not_seen_each_run():
    x = np.linspace(0, 1, 14)
    y = np.sin(4 * x) + 0.05 * np.cos(70 * x) + 1.0 * (np.arange(14) == 6)
    model = mf.GP(priors={"noise": dist.LogNormal(np.log(0.1), 0.1), "lengthscale": 0.3})
    post = model.fit(x, y, draws=4000, seed=0)
    export, loo = post.to_arviz(), post.loo()
    pit = az.loo_pit(export, y="y") if az.__version__ < "1" else az.loo_pit(export)["y"]
    np.testing.assert_allclose(pit, stats.norm.cdf(loo.residual / loo.std), atol=0.04)
    assert pit[6] > 0.99


@pytest.mark.parametrize("likelihood", ["normal", "student"])
def test_a_prior_is_exported_with_its_predictive(likelihood):
    priors = {"amplitude": 2.0, "noise": 0.01}
    model = mf.GP(trend=None, transform="log", likelihood=likelihood, priors=priors)
    export = model.prior(X, 1 + X, seed=0).to_arviz()
    assert not hasattr(export, "posterior")
    assert export.prior["lengthscale"].shape == (1, 256, 1)
    np.testing.assert_array_equal(export.observed_data["y"], 1 + X)
    assert stats.kstest(np.log(export.prior_predictive["y"][0, :, 4]) / 2, "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("priors", "name"),
    [
        ({"lengthscale": dist.LogNormal(np.log(5), 0.1), "noise": 0.001}, "lengthscale"),
        ({"lengthscale": 5.0, "noise": dist.LogNormal(np.log(0.001), 0.1)}, "noise"),
        ({"lengthscale": 5.0, "noise": 0.001}, "lengthscale"),
    ],
)
def test_a_prior_that_the_runs_contradict_is_named(priors, name, tmp_path):
    mf.GP(priors=priors).fit(X, np.sin(12 * X), seed=0).save(tmp_path / "fit")
    said = mf.load(tmp_path / "fit").diagnostics.problems[0]
    assert "prior" in said
    assert repr(name) in said


def hierarchy():
    return dist.LogNormal(pyro.sample("mu", dist.Normal(-1.0, 1.0)), 0.1)


@pytest.mark.parametrize(
    "priors",
    [
        {"lengthscale": dist.LogNormal(np.log(0.2), 0.3), "noise": 0.001},
        {"noise": dist.HalfNormal(10.0)},
        {"lengthscale": hierarchy, "amplitude": dist.Gamma(2.0, 1.0)},
    ],
)
def test_a_sound_prior_is_not_named(priors):
    x = np.linspace(0, 1, 25)
    post = mf.GP(priors=priors).fit(x, np.sin(12 * x), method="map", seed=0)
    assert not post.diagnostics.problems


def test_narrow_fits_of_forresters_function_are_flagged_and_not_trusted():
    xs = mf.designs.nested([11, 4], [(0, 1)], seed=0)
    data = mf.Data(xs, [f(x) for f, x in zip(mf.problems.forrester.functions, xs, strict=True)])
    gaussian, svi = (mf.AR1().fit(data, method=mf.SVI(correct=c), seed=0) for c in (False, None))
    assert "SVI misses part" in svi.diagnostics.problems[0]
    assert not mf.compare({"gaussian": gaussian}, refit=False).table["loo trusted"].any()


def test_compare_puts_no_fit_first_that_cannot_be_trusted():
    y = np.sin(5 * X) + 0.2 * np.cos(70 * X)
    fits = {method: mf.GP().fit(X, y, method=method, seed=0) for method in ("map", "svi")}
    assert fits["map"].loo().elpd > fits["svi"].loo().elpd
    table = mf.compare(fits).table
    assert table["loo trusted"].to_dict() == {"map": False, "svi": True}
    assert table["loo elpd"].idxmax() == "svi"


def test_a_long_fit_shows_its_progress_and_a_short_one_does_not(monkeypatch, capsys):
    settings = mf.NUTS(chains=2, draws=4, warmup=4)
    mf.GP().fit(X, X**2, method=settings, seed=0)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("pyromf.inference.progress.DELAY", 0.0)
    mf.GP().fit(X, X**2, method=settings, seed=0)
    assert "NUTS: 100%" in capsys.readouterr().err
