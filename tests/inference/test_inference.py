"""Each method against quadrature, a closed form, or stock Pyro."""

import subprocess
import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, autoguide
from scipy import optimize, stats

import pyromf as mf
from pyromf.core.bfgs import maximise

X = np.linspace(0, 1, 7)
Y = np.sin(5 * X)
PRIORS = {"lengthscale": dist.LogNormal(-1.0, 0.7), "amplitude": dist.Gamma(3.0, 3.0), "noise": 0.2}
TWO = mf.GP(trend=None, priors=PRIORS)


def log_posterior(log_length, log_amplitude):
    """The density of TWO over its parameters' logarithms, in NumPy."""
    length, amplitude = np.exp(log_length)[..., None, None], np.exp(log_amplitude)
    kernel = amplitude[..., None, None] ** 2 * np.exp(-(((X[:, None] - X) / length) ** 2) / 2)
    kernel = kernel + 0.04 * np.eye(len(X))
    fit = -(Y @ np.linalg.inv(kernel) @ Y + np.linalg.slogdet(kernel)[1]) / 2
    prior = stats.norm(-1, 0.7).logpdf(log_length) + stats.gamma(3, scale=1 / 3).logpdf(amplitude)
    return fit + prior + log_amplitude


def logs(draws):
    return np.log(np.column_stack([draws["lengthscale"], draws["amplitude"]]))


@pytest.fixture(scope="module")
def quadrature():
    grid = np.stack(np.meshgrid(np.linspace(-4.5, 2, 120), np.linspace(-3, 2, 120))).reshape(2, -1)
    weights = np.exp(log_posterior(*grid))
    return np.average(grid, 1, weights), np.sqrt(np.diag(np.cov(grid, aweights=weights)))


@pytest.fixture(autouse=True)
def _own_pyro_state():
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize(
    ("options", "gap", "spread"),
    [
        ({"method": "hmc", "draws": 100, "warmup": 40}, 0.06, 0.06),
        ({"method": "nuts", "chains": 2, "draws": 200, "warmup": 40}, 0.2, 0.15),
        ({}, 0.15, 0.2),
        ({"guide": "low_rank"}, 0.2, 0.25),
        ({"guide": "mean_field"}, 0.2, 0.35),
        ({"guide": autoguide.AutoMultivariateNormal}, 0.2, 0.25),
    ],
)
def test_methods_match_quadrature(quadrature, options, gap, spread):
    mean, std = quadrature
    post = TWO.fit(X, Y, seed=0, **options)
    assert np.abs((logs(post.draws).mean(0) - mean) / std).max() < gap
    np.testing.assert_allclose(logs(post.draws).std(0), std, rtol=spread)
    if post.method == "svi":
        assert np.isfinite([*post.diagnostics.elbo, post.diagnostics.pareto_k]).all()


def test_map_is_the_mode_of_the_unconstrained_density():
    mode = optimize.minimize(lambda u: -log_posterior(*u), [-1.0, 0.0], tol=1e-10).x
    np.testing.assert_allclose(logs(TWO.fit(X, Y, method="map", seed=0).draws)[0], mode, atol=1e-3)


def test_a_guide_already_built_for_the_model_is_used(quadrature):
    guide = autoguide.AutoNormal(TWO.model)
    post = TWO.fit(X, Y, guide=guide, steps=300, draws=100, seed=0)
    assert np.abs((logs(post.draws).mean(0) - quadrature[0]) / quadrature[1]).max() < 0.5
    assert np.median(post.draws["amplitude"]) == pytest.approx(
        guide.median()["amplitude"].item(), rel=0.15
    )


def test_stock_svi_reaches_the_posterior_of_fit():
    case = mf.problems.currin
    xs = [mf.designs.latin_hypercube(n, 2, seed=n) for n in (12, 5)]
    data = mf.Data(xs, [f(x) for f, x in zip(case.functions, xs, strict=True)])
    model = mf.AR1()
    elbo = Trace_ELBO(num_particles=32, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(model.model, model.guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.992}), elbo)
    losses = [svi.step(data) for _ in range(300)]
    stock = Predictive(model.model, guide=model.guide, num_samples=1000, parallel=True)(data)
    post = model.fit(data, guide=model.guide, seed=0)
    for name in ("rho", "lengthscale", "amplitude", "noise"):
        free = np.asarray if name == "rho" else np.log
        ours, theirs = free(post.draws[name]), free(stock[name].numpy())
        assert np.abs((ours.mean(0) - theirs.mean(0)) / theirs.std(0)).max() < 0.25
        np.testing.assert_allclose(ours.std(0), theirs.std(0), rtol=0.25)
    assert post.diagnostics.elbo[-5:].mean() == pytest.approx(-np.mean(losses[-20:]), abs=0.6)


class Line(mf.Model):
    """A Gaussian posterior, with its evidence in closed form."""

    def model(self, data):
        with pyro.plate("terms", 2):
            weight = pyro.sample("weight", dist.Normal(0.0, 3.0))
        with pyro.plate("runs", len(data.y)):
            pyro.sample("y", dist.Normal(weight[0] + weight[1] * data.x[:, 0], 0.5), obs=data.y)

    def predict(self, data, theta, x, level):
        return theta["weight"][0] + theta["weight"][1] * x[:, 0]


def test_svi_is_exact_on_a_gaussian_posterior():
    basis = np.column_stack([X**0, X])
    covariance = np.linalg.inv(basis.T @ basis / 0.25 + np.eye(2) / 9)
    evidence = stats.multivariate_normal(cov=9 * basis @ basis.T + 0.25 * np.eye(7)).logpdf(Y)
    post = Line().fit(X, Y, seed=0)
    np.testing.assert_allclose(np.cov(post.draws["weight"].T), covariance, rtol=0.03)
    assert post.diagnostics.elbo[-1] == pytest.approx(evidence, abs=1e-3)
    prediction = post.predict(X)
    np.testing.assert_allclose(prediction.std**2, np.diag(basis @ covariance @ basis.T), rtol=0.15)
    model, data = Line(), mf.Data(X, Y)
    assert -Trace_ELBO().loss(model.model, model.guide, data) == pytest.approx(evidence, abs=0.1)


def test_pareto_k_exposes_a_guide_that_is_too_narrow():
    post = Line().fit(X + 10, Y, guide="mean_field", draws=2000, seed=0)
    assert post.diagnostics.pareto_k > 0.7
    assert "hmc" in post.diagnostics.problems[0]


def test_short_chains_warn_in_words():
    with pytest.warns(mf.InferenceWarning, match="raise .*draws="):
        post = TWO.fit(X, Y, method="hmc", chains=2, draws=8, warmup=5, seed=0)
    assert post.draws["amplitude"].shape == (16,)


class Wall(Line):
    def model(self, data):
        weight = pyro.sample("weight", dist.Normal(0.0, 1.0))
        pyro.factor("wall", -1e5 * (weight > 0.5))


@pytest.mark.parametrize("method", ["hmc", "nuts"])
def test_divergences_are_counted(method):
    with pytest.warns(mf.InferenceWarning):
        post = Wall().fit(X, Y, method=method, chains=2, draws=15, warmup=3, seed=0)
    assert post.diagnostics.divergences > 0


def test_several_chains_need_no_main_guard(tmp_path):
    script = tmp_path / "unguarded.py"
    script.write_text(
        "import pyromf as mf\n"
        "post = mf.GP().fit([0, 1, 2], [0, 1, 0], method='nuts', chains=2, draws=4, warmup=2)\n"
        "print(len(post.draws['noise']))"
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert done.stdout == "8\n"


def test_bfgs_finds_a_bounded_optimum_from_every_start():
    def objective(x):
        values = [-optimize.rosen(row) for row in x.numpy()]
        return torch.tensor(values), torch.tensor(
            np.array([-optimize.rosen_der(r) for r in x.numpy()])
        )

    expected = optimize.minimize(optimize.rosen, [0.0] * 3, bounds=[(-1, 0.6)] * 3, tol=1e-12).x
    for start in mf.designs.sobol(4, [(-1, 0.6)] * 3, seed=0):
        options = {"steps": 500, "tolerance": 1e-12, "max_step": 1, "bounds": (-1, 0.6)}
        ends, _ = maximise(objective, torch.as_tensor(start[None]), **options)
        np.testing.assert_allclose(ends[0], expected, atol=1e-3)
