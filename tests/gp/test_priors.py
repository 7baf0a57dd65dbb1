import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyromf as mf

XS = [np.linspace(0, 1, 11)[:, None], np.array([[0.0], [0.4], [0.6], [1.0]])]
YS = [f(x) for f, x in zip(mf.problems.forrester.functions, XS, strict=True)]
X = mf.designs.sobol(16, 2, seed=0)
NAMED = mf.Data(
    {"coarse": X, "fine": X[:5]},
    {"coarse": np.sin(4 * X[:, 0]), "fine": np.sin(4 * X[:5, 0]) + X[:5, 0]},
    inputs=["sweep", "twist"],
)


def near(value):
    return dist.LogNormal(float(np.log(value)), 1e-3)


def test_a_tight_prior_holds():
    post = mf.AR1(priors={"rho": dist.Normal(1.0, 0.001)}).fit(XS, YS, seed=0)
    np.testing.assert_allclose(post.draws["rho"], 1, atol=0.005)


def test_draws_rescale_with_the_data_and_the_priors():
    def fit(sx, sy):
        sx, sy = torch.tensor(sx, dtype=torch.float64), torch.tensor(sy, dtype=torch.float64)
        priors = {"lengthscale": dist.Gamma(3.0, 6 / sx), "amplitude": dist.HalfNormal(9 * sy)}
        runs = [x * float(sx) for x in XS], [y * float(sy) for y in YS]
        return mf.AR1(priors=priors).fit(*runs, seed=0).draws

    plain, scaled = fit(1.0, 1.0), fit(1e3, 1e-6)
    for name, factor in {"rho": 1, "lengthscale": 1e3, "amplitude": 1e-6, "noise": 1e-6}.items():
        np.testing.assert_allclose(scaled[name], factor * plain[name], rtol=1e-3)


def test_the_most_specific_prior_wins():
    priors = {
        "lengthscale[fine, twist]": 4.0,
        "lengthscale[sweep]": near(2),
        "lengthscale": near(1),
        "noise": [near(0.1), None],
        "amplitude[0]": 3.0,
    }
    draws = mf.AR1(priors=priors).fit(NAMED, seed=0).draws
    np.testing.assert_allclose(draws["lengthscale"].mean(0), [[2, 1], [2, 4]], rtol=0.02)
    np.testing.assert_allclose(draws["noise"][:, 0], 0.1, rtol=0.02)
    assert np.log(draws["noise"][:, 1]).std() > 0.1
    assert (draws["amplitude"][:, 0] == 3).all()
    assert not [name for name in draws if name.startswith("_")]


def test_a_prior_can_name_one_output():
    data = mf.Data(X, X, outputs=["drag", "lift"])
    draws = mf.GP(priors={"noise[lift]": 0.5, "noise": 0.1}).fit(data, seed=0).draws
    np.testing.assert_array_equal(draws["noise"][0], [0.1, 0.5])


@pytest.mark.parametrize("key", ["lengthscale[Power, W]", "lengthscale[ lift, N ,Power, W]"])
def test_a_label_may_hold_a_comma(key):
    x = np.random.default_rng(0).random((6, 2))
    data = mf.Data(x, x, inputs=["Power", "Power, W"], outputs=["drag", "lift, N"])
    post = mf.GP(priors={key: 0.5}).fit(data, method="map", seed=0)
    assert list(post.draws["lift, N.lengthscale"][0] == 0.5) == [False, True]


def test_a_sparsity_prior_finds_the_idle_input():
    def sparse():
        shrinkage = pyro.sample("shrinkage", dist.HalfCauchy(0.1))
        with pyro.plate("inputs", 2):
            return pyro.sample("lengthscale", dist.HalfCauchy(shrinkage)).rsqrt()

    draws = mf.GP(priors={"lengthscale": sparse}).fit(X, np.sin(4 * X[:, 0]), seed=0).draws
    active, idle = np.median(draws["lengthscale"], 0)
    assert idle > 50 * active
    assert draws["shrinkage"].shape == (512,)


def test_a_function_that_cannot_be_vectorised_gives_the_same_fit():
    def plain():
        return pyro.sample("root", dist.HalfNormal(2.0)) ** 2

    def branching():
        value = plain()
        return value if value > 0 else -value

    a, b = (
        mf.GP(priors={"amplitude": prior}).fit(XS[1], YS[1], method="map", seed=0).draws
        for prior in (plain, branching)
    )
    np.testing.assert_allclose(a["amplitude"], b["amplitude"], rtol=1e-6)


def test_a_multivariate_prior_keeps_its_correlation():
    normal = dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.9], [0.9, 1]]))
    prior = dist.TransformedDistribution(normal, dist.transforms.ExpTransform())
    draws = mf.GP(priors={"lengthscale": prior}).prior(X, X[:, 0], seed=0).draws
    assert np.corrcoef(np.log(draws["lengthscale"]).T)[0, 1] == pytest.approx(0.9, abs=0.04)


def test_the_prior_predictive_ignores_the_runs():
    fixed = {"amplitude": 2.0, "trend_scale": 1.5}
    samples = mf.GP(priors=fixed).prior(XS[1], YS[1], seed=0).sample(XS[1], 8000, seed=0)
    np.testing.assert_allclose(samples.std(0), 2.5, rtol=0.04)
    np.testing.assert_allclose(samples.mean(0), YS[1].mean(), atol=0.1)


def test_a_model_lists_its_parameters():
    table = mf.AR1().parameters(NAMED)
    assert table.loc["lengthscale", "shape"] == (2, 2)
    assert table.loc["lengthscale", "units"] == "x"
    assert table.loc["rho", "default prior"].startswith("Normal(")
    assert list(mf.AR1().parameters().index) == list(table.index)


def test_a_model_is_immutable():
    priors = {"noise": 0.1}
    model = mf.GP(priors=priors)
    priors["noise"] = 5
    assert repr(model) == "GP(priors={'noise': 0.1})"
    with pytest.raises(AttributeError):
        model.kernel = "matern52"


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"lenghtscale": 1.0}, "Did you mean 'lengthscale'.*'rho'.*'noise'"),
        ({"lengthscale[span]": 1.0}, "'sweep', 'twist'"),
        ({"lengthscale": dist.Normal(1.0, 0.1)}, "lengthscale.*support"),
        ({"amplitude": dist.Uniform(-1.0, 1.0)}, "amplitude.*support"),
        ({"noise": -0.1}, "noise.*support"),
        ({"rho": np.nan}, "rho"),
        ({"lengthscale": 0.0}, "lengthscale.*support"),
        ({"amplitude": lambda: pyro.sample("a", dist.Normal(0.0, 1.0))}, "amplitude.*support"),
        ({"amplitude": lambda: None}, "returned None"),
        ({"rho": dist.Poisson(1.0)}, "rho.*discrete"),
        ({"noise": dist.LogNormal(torch.zeros(3), 1.0)}, r"noise.*shape \(3,\).*\(2,\)"),
        ({"noise": [near(1)] * 3}, "noise.*3 priors"),
        ({"noise": torch.distributions.HalfNormal(1.0)}, "pyro.distributions"),
        ({"noise": "small"}, "noise.*real numbers"),
    ],
)
def test_a_bad_prior_is_named(priors, message):
    with pytest.raises(mf.InputError, match=message):
        mf.AR1(priors=priors).fit(NAMED)


@pytest.mark.parametrize("prior", [dist.Normal, stats.norm(2, 1)])
def test_a_class_or_a_scipy_distribution_is_refused(prior):
    with pytest.raises(mf.InputError, match="Give a Pyro distribution"):
        mf.AR1(priors={"rho": prior}).fit(XS, YS)


def test_a_prior_has_no_leave_one_out():
    with pytest.raises(mf.InputError, match="no runs to leave out"):
        mf.AR1().prior(XS, YS, draws=4).loo()


@pytest.mark.parametrize("method", ["svi", "hmc"])
@pytest.mark.parametrize(
    ("base", "truth"),
    [(dist.Beta(2.0, 5.0), stats.beta(2, 5, 1, 2)), (dist.Gamma(3.0, 1.0), stats.gamma(3, 1, 2))],
)
def test_a_shifted_and_stretched_prior_keeps_to_its_own_range(base, truth, method):
    """Each of two distant runs on the trend weighs an amplitude by its inverse."""
    prior = dist.TransformedDistribution(base, dist.transforms.AffineTransform(1.0, 2.0))
    priors = {"amplitude": prior, "lengthscale": 1.0, "noise": 1e-6}
    model = mf.GP(trend=lambda x: 0 * x[..., 0], priors=priors)
    draws = model.fit([0.0, 100.0], [1e-3, -1e-3], method=method, seed=0).draws["amplitude"]
    grid = truth.ppf(np.linspace(0.0005, 0.9995, 1000))
    assert draws.min() > 1
    assert draws.mean() == pytest.approx(np.average(grid, weights=grid**-2), rel=0.05)


def test_a_shifted_prior_that_reaches_below_zero_is_refused_for_a_positive_parameter():
    prior = dist.TransformedDistribution(
        dist.Beta(2.0, 2.0), dist.transforms.AffineTransform(-1.0, 3.0)
    )
    with pytest.raises(mf.InputError, match="cannot take"):
        mf.GP(priors={"amplitude": prior}).fit([0.0, 1.0], [0.0, 1.0])


@pytest.mark.parametrize(
    "step", [dist.transforms.PowerTransform(2.0), dist.transforms.PowerTransform(0.5).inv]
)
def test_a_transformed_prior_that_has_been_used_can_be_used_again(step):
    prior = dist.TransformedDistribution(dist.Uniform(1.0, 2.0), step)
    prior.log_prob(prior.sample())
    draws = mf.GP(priors={"amplitude": prior}).prior(X, X[:, 0], seed=0).draws["amplitude"]
    assert stats.kstest(np.sqrt(draws), stats.uniform(1, 1).cdf).pvalue > 0.01


def test_the_prior_predictive_of_a_log_stays_within_a_few_decades_of_the_runs():
    xs = [mf.designs.latin_hypercube(n, 3, seed=n) for n in (30, 8)]
    ys = [3 * 80 ** x[:, 0] for x in xs]
    drawn = mf.AR1(transform="log").prior(xs, ys, seed=0).sample(xs[1], 256, seed=0)
    low, high = np.quantile(np.log10(drawn), [0.005, 0.995])
    assert -3 < low < 0 < 3 < high < 6
    for model in mf.LMC, mf.LGMF:
        assert len(model(transform="log").parameters(xs, ys))
