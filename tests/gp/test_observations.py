"""Transforms and Student t noise, against fits by hand, quadrature and Monte Carlo."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch.distributions import transforms as T

import pyromf as mf
from pyromf.gp import student, transforms
from pyromf.models import BUILT_IN

X, NEW = mf.designs.latin_hypercube(20, 2, seed=0), mf.designs.sobol(256, 2, seed=1)


def steep(x):
    return 1 / ((0.1 + x[:, 0]) ** 3 * (0.2 + x[:, 1]))


NOISY = steep(X) * np.exp(0.2 * np.random.default_rng(0).standard_normal(20))


@pytest.fixture(scope="module")
def pair():
    priors = {"amplitude": dist.LogNormal(0.7, 1.0)}  # the one default that a log changes
    by_hand = mf.GP(priors=priors).fit(X, np.log(NOISY), seed=0)
    return mf.GP(transform="log", priors=priors).fit(X, NOISY, seed=0), by_hand


def test_a_log_fit_is_the_fit_of_the_logs(pair):
    post, by_hand = pair
    ours, theirs, y = post.predict(NEW), by_hand.predict(NEW), steep(NEW)
    for noise in (False, True):
        np.testing.assert_allclose(ours.interval(noise=noise), np.exp(theirs.interval(noise=noise)))
    np.testing.assert_allclose(ours.median, np.exp(theirs.median))
    np.testing.assert_allclose(ours.log_prob(y), theirs.log_prob(np.log(y)) - np.log(y))
    jacobian = -np.log(NOISY)
    np.testing.assert_allclose(post.loo().log_prob, by_hand.loo().log_prob + jacobian, atol=1e-6)
    assert post.diagnostics.elbo[-1] == pytest.approx(by_hand.diagnostics.elbo[-1] + jacobian.sum())
    np.testing.assert_array_equal(post.data.y, NOISY)
    assert post.predict(NEW[:1]).log_prob([-1.0]) == -np.inf
    assert "transformed y" in post.model.parameters(X, NOISY).loc["noise", "units"]


def test_moments_match_monte_carlo(pair):
    prediction, samples = pair[0].predict(NEW[:4]), pair[0].sample(NEW[:4], 200_000, seed=0)
    np.testing.assert_allclose(prediction.mean, samples.mean(0), rtol=0.005)
    np.testing.assert_allclose(prediction.std, samples.std(0), rtol=0.03)
    np.testing.assert_allclose(prediction.noise_std / prediction.mean, 0.2, rtol=0.5)


def test_the_export_and_leave_one_out_are_in_the_users_units(pair):
    export, loo = pair[0].to_arviz(), pair[0].loo()
    np.testing.assert_array_equal(export.observed_data["y"], NOISY)
    replicated = np.median(export.posterior_predictive["y"], (0, 1))
    assert (np.abs(replicated - loo.mean) < loo.std).all()  # each is drawn from the other runs
    assert np.median(np.abs(loo.residual / NOISY)) < 0.4
    by_hand = pair[1].to_arviz().log_likelihood["y"]
    np.testing.assert_allclose(export.log_likelihood["y"], by_hand - np.log(NOISY), atol=1e-6)


def test_the_declared_density_has_the_jacobian():
    fixed = {"lengthscale": 0.5, "amplitude": 2.0, "noise": 0.1}

    def density(model, y):
        return float(pyro.poutine.trace(model.model).get_trace(mf.Data(X, y)).log_prob_sum())

    expected = density(mf.GP(priors=fixed), np.log(NOISY)) - np.log(NOISY).sum()
    assert density(mf.GP(transform="log", priors=fixed), NOISY) == pytest.approx(expected)


@pytest.mark.parametrize("likelihood", ["normal", "student"])
@pytest.mark.parametrize(
    ("transform", "y"),
    [("log", NOISY), ("auto", NOISY - 5), ("auto", -NOISY), (T.SoftplusTransform().inv, NOISY)],
)
def test_the_density_integrates_to_one_and_gives_the_interval(transform, y, likelihood):
    post = mf.GP(transform=transform, likelihood=likelihood).fit(X, y, draws=16, seed=0)
    point = [[0.3, 0.4]]
    lower, upper = (float(end[0]) for end in post.predict(point).interval(0.9, noise=True))
    warp = post.transforms["y"]
    ends = warp(torch.tensor([lower, upper], dtype=torch.float64))
    steps = (
        np.sinh(np.linspace(-4, 4, 2001)) if likelihood == "student" else np.linspace(-5, 5, 2001)
    )
    grid = np.unique(warp.inv(ends.mean() + ends.diff() / 2 * torch.as_tensor(steps)).numpy())
    density = np.exp(post.predict(point * len(grid)).log_prob(grid))
    mass = integrate.cumulative_trapezoid(density, grid, initial=0)
    np.testing.assert_allclose(np.interp([lower, upper], grid, mass), [0.05, 0.95], atol=2e-3)
    assert mass[-1] == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("transform", [None, "log"])
def test_gradients_match_finite_differences(transform):
    post = mf.GP(transform=transform).fit(X, np.column_stack([NOISY, 1 / NOISY]), draws=16, seed=0)
    gradient, step = post.gradient(NEW[:5]), 1e-5 * np.eye(2)
    for name in ("mean", "std"):
        up, down = (
            np.stack([getattr(post.predict(NEW[:5] + side * h), name) for h in step], -1)
            for side in (1, -1)
        )
        np.testing.assert_allclose(getattr(gradient, name), (up - down) / 2e-5, 1e-3, 1e-5)


@given(st.integers(0, 10**6), st.sampled_from([-1.0, 1.0]))
def test_each_candidate_rises_and_inverts_far_beyond_the_runs(seed, side):
    y = torch.as_tensor(side * np.random.default_rng(seed).lognormal(0, 2, 30) + 1e-3)
    for each in (each for chain in transforms.candidates(y) for each in chain):
        at = torch.cat([y, 100 * y]) if each.low == 0 else torch.cat([y, 100 * y, -100 * y])
        z = each(at.requires_grad_())
        (slope,) = torch.autograd.grad(z.sum(), at)
        np.testing.assert_allclose(slope, each.log_abs_det_jacobian(at, z).exp().detach(), 1e-9)
        np.testing.assert_allclose(each.inv(z).detach(), at.detach(), 1e-7, 1e-9)


def test_a_smooth_symmetric_output_keeps_its_units():
    assert mf.GP(transform="auto").fit(X, X[:, 0] ** 2 + X[:, 1], seed=0).transforms == {"y": None}


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"transform": "log"}, np.r_[NOISY[:3], 0, NOISY[4:]], r'is 0 in row 3.*"auto"'),
        ({"transform": "log"}, -NOISY, r'row 0.*"auto"'),
        ({"transform": T.AffineTransform(0.0, -1.0)}, NOISY, "does not rise"),
        ({"transform": T.PowerTransform(-1.0)}, NOISY, "does not rise"),
        ({"transform": T.AbsTransform()}, NOISY, "does not rise"),
        ({"transform": np.log}, NOISY, "torch.distributions.Transform"),
        ({"transform": "sqrt"}, NOISY, "Unknown transform"),
        ({"likelihood": "cauchy"}, NOISY, "Unknown likelihood"),
    ],
)
def test_bad_observations_are_refused(options, y, message):
    with pytest.raises(mf.InputError, match=message):
        mf.GP(**options).fit(X, y)


class Cube(T.Transform):
    domain = codomain = torch.distributions.constraints.real
    bijective = True

    def _call(self, y):
        return y.sign() * y.abs() ** (1 / 3)

    def _inverse(self, z):
        return z**3

    def log_abs_det_jacobian(self, y, z):
        return -(3 * z**2).log()


@pytest.mark.parametrize("transform", ["auto", T.PowerTransform(0.5), T.ExpTransform().inv, Cube()])
def test_a_transform_is_saved(transform, tmp_path):
    post = mf.GP(transform=transform).fit(X, NOISY, draws=16, seed=0)
    post.save(tmp_path / "fit")
    if isinstance(transform, Cube):
        with pytest.raises(mf.InputError, match="your own Cube"):
            mf.load(tmp_path / "fit")
    loaded = mf.load(tmp_path / "fit", post.model if isinstance(transform, Cube) else None)
    np.testing.assert_allclose(loaded.predict(NEW).mean, post.predict(NEW).mean, rtol=1e-6)
    np.testing.assert_array_equal(loaded.data.y, NOISY)


def test_the_scale_mixture_is_a_student_t():
    gap, zero = torch.tensor([0.0, 1.0, -5.0, 300.0, 1e5], dtype=torch.float64), torch.zeros(1)
    t = stats.t(student.DEGREES)
    np.testing.assert_allclose(student.log_prob(gap, zero, zero + 1), t.logpdf(gap), atol=2e-3)
    np.testing.assert_allclose(student.cdf(gap, zero, zero + 1), t.cdf(gap), atol=2e-4)
    draws = student.sample((20_000,), torch.Generator().manual_seed(0))
    assert stats.kstest(draws, t.cdf).pvalue > 0.01


def test_the_student_evidence_and_mean_match_monte_carlo():
    x, y = np.linspace(0, 1, 8), np.array([0.1, 0.3, 0.35, 3.0, 0.5, 0.3, 0.2, -0.1])
    kernel = np.exp(-0.5 * ((x[:, None] - x) / 0.6) ** 2)
    f = np.random.default_rng(0).multivariate_normal(0 * x, kernel, 400_000)
    weights = np.exp(stats.t(student.DEGREES, scale=0.2).logpdf(y - f).sum(1))
    priors = {"lengthscale": 0.6, "amplitude": 1.0, "noise": 0.2}
    model = mf.GP(trend=None, likelihood="student", priors=priors)
    found = pyro.poutine.trace(model.model).get_trace(mf.Data(x, y)).log_prob_sum()
    assert 0 < np.log(weights.mean()) - float(found) < 0.1 * len(x)  # a close lower bound
    np.testing.assert_allclose(
        model.fit(x, y).predict(x).mean, weights @ f / weights.sum(), atol=0.02
    )


def test_outliers_are_discounted_and_named():
    currin = mf.problems.currin.functions[-1]
    x = mf.designs.latin_hypercube(40, 2, seed=0)
    y = currin(x) + 30 * np.isin(range(40), [5, 17, 31])
    post = mf.GP(likelihood="student").fit(x, y, seed=0)
    assert np.mean((post.predict(NEW).mean - currin(NEW)) ** 2) < 0.05 * currin(NEW).var()
    assert list(post.outliers["row"]) == [5, 17, 31]
    assert "rows 5, 17, 31" in repr(post)


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_model_takes_a_log_with_student_noise(name, tmp_path):
    def truth(x):
        return np.exp(3 * np.sin(3 * x))

    model = getattr(mf, name)(transform="log", likelihood="student")
    xs, new = [np.linspace(0, 1, 14), np.linspace(0.03, 0.97, 6)], np.linspace(0.1, 0.9, 9)
    ys = [truth(xs[0]), 2 * truth(xs[1])]
    ys[0][6] *= 50
    xs[0][0] += 1e-6 * (name == "Richardson")  # a size is above 0
    count = 2 if model.capabilities.multi_fidelity else 1
    post = model.fit(mf.Data(xs[:count], ys[:count]), draws=16, seed=0)
    np.testing.assert_allclose(post.predict(new).median, count * truth(new), rtol=0.15)
    assert post.outliers[["fidelity", "row"]].to_numpy().tolist() == [["0", 6]]
    post.save(tmp_path / "fit")
    np.testing.assert_array_equal(mf.load(tmp_path / "fit").predict(new).std, post.predict(new).std)


def test_a_search_keeps_its_limit_in_the_users_units():
    def simulate(x):
        return {"mass": np.exp(4 * x["t"]), "stress": 1e3 * np.exp(-6 * x["t"])}

    problem = mf.Problem({"t": (0.0, 1.0)}, {"mass": "min"}, constraints={"stress": "<= 50"})
    study = mf.Study(problem, model=mf.GP(transform="log"), seed=0).run(simulate, 9, progress=False)
    assert study.best().x["t"] == pytest.approx(np.log(20) / 6, abs=0.01)


def test_one_warning_far_outside_the_runs():
    post = mf.GP().fit(mf.Data([0, 10, 20, 30], [1, 2, 2.5, 2], inputs=["sweep"]), seed=0)
    with pytest.warns(mf.ExtrapolationWarning, match="sweep is 300 in row 1") as caught:
        post.predict([35]), post.predict([20, 300]), post.predict([400])
    assert len(caught) == 1
