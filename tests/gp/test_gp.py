"""GP and AR1 against independent calculations."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern

import pyromf as mf
from pyromf.gp import correlations, gaussian, kernels

RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(0, 3, (15, 2)), RNG.uniform(0, 3, (7, 2))
Y = np.sin(X[:, 0]) * X[:, 1] + 5
A, B = [0.8, 1.7], [2.0, 0.5]


def log_density(model, data):
    return float(pyro.poutine.trace(model.model).get_trace(data).log_prob_sum())


@pytest.mark.parametrize(
    ("formula", "priors", "reference"),
    [
        ("squared_exponential", {}, RBF(A)),
        ("matern12", {}, Matern(A, nu=0.5)),
        ("matern32", {}, Matern(A, nu=1.5)),
        ("matern52", {}, Matern(A, nu=2.5)),
        ("power_exponential", {"power": 2.0}, RBF(np.divide(A, 2**0.5))),
        ("se * matern32", {"lengthscale": [A, B]}, RBF(A) * Matern(B, nu=1.5)),
        ("se + matern32", {"lengthscale": [A, B]}, RBF(A) + Matern(B, nu=1.5)),
    ],
)
def test_gp_agrees_with_scikit_learn(formula, priors, reference):
    fixed = {"lengthscale": A, "amplitude": 1.5, "noise": 0.1} | priors
    model = mf.GP(kernel=formula, trend=None, priors=fixed)
    prediction = model.fit(X, Y).predict(NEW)
    other = GaussianProcessRegressor(ConstantKernel(1.5**2) * reference, alpha=0.01, optimizer=None)
    mean, std = other.fit(X, Y).predict(NEW, return_std=True)
    np.testing.assert_allclose(prediction.mean, mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(prediction.std, std, rtol=0, atol=1e-8)
    np.testing.assert_allclose(prediction.noise_std, 0.1)
    expected = other.log_marginal_likelihood_value_
    assert log_density(model, mf.Data(X, Y)) == pytest.approx(expected, abs=1e-8)


def test_noise_given_for_each_run_agrees_with_scikit_learn():
    noise = np.linspace(0.05, 0.8, len(X))
    model = mf.GP(trend=None, priors={"lengthscale": A, "amplitude": 1.0})
    other = GaussianProcessRegressor(RBF(A), alpha=noise**2, optimizer=None).fit(X, Y)
    prediction = model.fit(X, Y, noise=noise).predict(NEW)
    np.testing.assert_allclose(prediction.mean, other.predict(NEW), rtol=0, atol=1e-8)
    np.testing.assert_allclose(prediction.noise_std, np.sqrt(np.mean(noise**2)))


@pytest.mark.parametrize("slope", [0.0, 0.3])
def test_ar1_agrees_with_a_dense_joint_gaussian(slope):
    xs = [X, NEW[:5], X[:3] + 0.1]
    ys = [Y, NEW[:5, 0], np.array([1.0, -2.0, 0.5])]
    rho, amplitude, noise, lengths = [1.4, -0.7], [1.0, 0.5, 0.3], [0.1, 0.2, 0.05], [A, B, A]
    priors = {"rho": rho, "amplitude": amplitude, "noise": noise, "lengthscale": lengths}
    priors |= {"trend_scale": 2.0} | ({"rho_slope": slope} if slope else {})
    model = mf.AR1(rho="linear" if slope else "constant", priors=priors)
    centre = (np.vstack(xs).min(0) + np.vstack(xs).max(0)) / 2

    def cov(a, s, b, t):
        """Straight from the recursion f_t = rho f_(t-1) + delta_t."""
        if s < t:
            return cov(b, t, a, s).T
        factor = [(rho[s - 1] + slope * (x - centre).sum(1))[:, None] for x in (a, b)]
        if s > t:
            return factor[0] * cov(a, s - 1, b, t)
        own = amplitude[s] ** 2 * RBF(lengths[s])(a, b) + 4.0
        return own + (factor[0] * factor[1].T * cov(a, s - 1, b, t - 1) if s else 0)

    sizes = [len(x) for x in xs]
    joint = np.block([[cov(a, s, b, t) for t, b in enumerate(xs)] for s, a in enumerate(xs)])
    joint += np.diag(np.repeat(noise, sizes) ** 2)
    residual = np.concatenate([y - y.mean() for y in ys])
    post = model.fit(xs, ys)
    for level in range(3):
        cross = np.hstack([cov(NEW, level, b, t) for t, b in enumerate(xs)])
        covariance = cov(NEW, level, NEW, level) - cross @ np.linalg.solve(joint, cross.T)
        prediction = post.predict(NEW, fidelity=level)
        mean = ys[level].mean() + cross @ np.linalg.solve(joint, residual)
        np.testing.assert_allclose(prediction.mean, mean, rtol=0, atol=1e-8)
        np.testing.assert_allclose(prediction.std**2, np.diag(covariance), rtol=0, atol=1e-8)
    sampled = np.cov(post.sample(NEW, 40_000, seed=0).T)
    np.testing.assert_allclose(sampled, covariance, atol=0.03 * covariance.max())
    expected = stats.multivariate_normal(cov=joint).logpdf(residual)
    assert log_density(model, mf.Data(xs, ys)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("trend", "function"),
    [
        ("linear", lambda x: 2 * x[:, 0] - x[:, 1] + 7),
        ("quadratic", lambda x: x[:, 0] * x[:, 1] - x[:, 1] ** 2),
        (lambda x: torch.stack([x[:, 0] ** 0, x[:, 0].exp()], 1), lambda x: 3 * np.exp(x[:, 0])),
    ],
)
@pytest.mark.filterwarnings("ignore::pyromf.ExtrapolationWarning")
def test_a_trend_extrapolates(trend, function):
    far = np.array([[6.0, -4.0]])
    post = mf.GP(trend=trend).fit(X, function(X), seed=0)
    assert post.predict(far).mean == pytest.approx(function(far), rel=0.01)


@pytest.mark.parametrize("kind", [mf.GP, mf.AR1])
def test_a_physical_law_gets_its_parameter(kind):
    def law(x):
        return 40 * torch.exp(-pyro.sample("rate", dist.LogNormal(0.0, 1.0)) * x[:, 0])

    y = 40 * np.exp(-0.6 * X[:, 0])
    runs = (X, y) if kind is mf.GP else ([X, X[:5]], [y, 2 * y[:5] + 500])
    post = kind(trend=law).fit(*runs, seed=0)
    assert np.median(post.draws["rate"]) == pytest.approx(0.6, abs=0.02)
    expected = 40 * np.exp(0.6) if kind is mf.GP else 80 * np.exp(0.6) + 500
    assert post.predict([[-1.0, 1.0]]).mean[0] == pytest.approx(expected, rel=0.02)


def test_forrester_gives_rho_near_two():
    xs = [np.linspace(0, 1, 11)[:, None], np.array([[0.0], [0.4], [0.6], [1.0]])]
    ys = [f(x) for f, x in zip(mf.problems.forrester.functions, xs, strict=True)]
    assert mf.AR1().fit(xs, ys, method="map", seed=0).draws["rho"] == pytest.approx(2, abs=0.25)


def test_reinterpolation_removes_the_std_at_the_runs_and_keeps_the_mean():
    rng = np.random.default_rng(1)
    xs = [rng.random((30, 1)), rng.random((10, 1))]
    ys = [np.sin(6 * x[:, 0]) + 0.2 * rng.standard_normal(len(x)) for x in xs]
    post = mf.AR1(kernel="matern52").fit(xs, ys, seed=0)
    before, after = post.predict(xs[1]), post.reinterpolate().predict(xs[1])
    assert before.std.min() > 0.015
    assert after.std.max() < 2e-3
    np.testing.assert_allclose(after.mean, before.mean, atol=2e-3)


def test_intervals_and_densities_are_those_of_the_mixture():
    post = mf.GP().fit(X[:5], Y[:5], seed=0)
    prediction, samples = post.predict(NEW), post.sample(NEW, 64_000, seed=0)
    lower, upper = prediction.interval(0.9)
    np.testing.assert_allclose((samples < lower).mean(0), 0.05, atol=0.004)
    np.testing.assert_allclose((samples > upper).mean(0), 0.05, atol=0.004)
    one = post.predict(np.repeat(NEW[:1], 400, 0))
    grid = np.linspace(*(end[0] for end in one.interval(0.9, noise=True)), 400)
    assert np.exp(one.log_prob(grid)).mean() * np.ptp(grid) == pytest.approx(0.9, abs=0.004)


@pytest.mark.parametrize("name", ["squared_exponential", "matern32", "matern52"])
@pytest.mark.parametrize("batched", [False, True])
def test_hand_written_derivatives_agree_with_finite_differences(name, batched):
    x, y = torch.as_tensor(X[:4]), torch.as_tensor(Y[:4])

    def density(lengthscale, mean):
        points = x[None] if batched else x
        covariance = correlations.correlation(name, points, points, lengthscale)
        return gaussian.MultivariateNormal(mean, gaussian.with_noise(covariance, 0.1)).log_prob(y)

    arguments = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in ([A, B], [5])]
    assert torch.autograd.gradcheck(density, arguments)
    assert torch.autograd.gradgradcheck(density, arguments)


@given(st.sampled_from(list(kernels.NAMED)), st.integers(0, 10**6), st.integers(1, 30))
def test_every_kernel_is_a_correlation(name, seed, width):
    rng = np.random.default_rng(seed)
    x, lengthscale = torch.as_tensor(rng.random((8, width))), torch.as_tensor(rng.random(width))
    power = torch.tensor(1.5, dtype=torch.float64) if name == "power_exponential" else None
    matrix = correlations.correlation(name, x, x, 0.1 + 3 * lengthscale, power)
    np.testing.assert_allclose(matrix.diagonal(), 1, atol=1e-6)
    assert torch.linalg.eigvalsh(matrix).min() > -1e-9


def test_jitter_reaches_only_the_matrix_that_needs_it():
    matrices = torch.stack([torch.eye(3), torch.ones(3, 3), -torch.eye(3)]).double()
    factor = gaussian.cholesky(matrices)
    assert factor[0].equal(matrices[0])
    np.testing.assert_allclose(factor[1] @ factor[1].T, matrices[1], atol=1e-8)
    assert factor[2].isnan().all()
