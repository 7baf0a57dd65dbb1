"""A hierarchy gives one posterior, however it is written."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, Trace_ELBO

import pyromf as mf
from pyromf.core.handlers import isolated
from pyromf.inference.density import Density

XS = mf.designs.nested([12, 5], 2, seed=0)
CURRIN = mf.Data(XS, [f(x) for f, x in zip(mf.problems.currin.functions, XS, strict=True)])
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # the eight schools of Rubin (1981)
ERRORS = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18], dtype=torch.float64)
SCHOOLS = mf.Data(np.arange(8.0), EFFECTS)


def hyperpriors():
    return pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("tau", dist.HalfNormal(1.0))


def centred(shape):
    return pyro.sample("length", dist.LogNormal(*hyperpriors()).expand(shape).to_event())


def non_centred(shape):
    mu, tau = hyperpriors()
    return (mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0).expand(shape).to_event())).exp()


@pytest.mark.parametrize("method", ["svi", "map", mf.HMC(warmup=8, draws=12, max_steps=2)])
@pytest.mark.filterwarnings("ignore::pyromf.InferenceWarning")
def test_centred_lengthscales_have_the_non_centred_posterior(method):
    a, b = (
        mf.AR1(priors={"lengthscale": prior}).fit(CURRIN, method=method, seed=0).draws["tau"]
        for prior in (centred, non_centred)
    )
    assert 0.3 < np.median(a) < 2
    assert np.median(a) == pytest.approx(np.median(b), rel=0.02)


class Schools(mf.Model):
    def model(self, data):
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("schools", 8):
            pyro.sample("y", dist.Normal(self.effects(mu, tau), ERRORS), obs=data.y)

    def effects(self, mu, tau):
        return pyro.sample("theta", dist.Normal(mu, tau))

    def predict(self, data, theta, x, level):
        return theta["mu"].expand(len(x))


@pytest.fixture(scope="module")
def quartiles():
    """Of tau, by quadrature, with the effects and their mean integrated out."""
    tau = torch.linspace(1e-3, 60, 6000, dtype=torch.float64)
    covariance = 25 + torch.diag_embed(tau[:, None] ** 2 + ERRORS**2)
    marginal = dist.MultivariateNormal(0 * ERRORS, covariance).log_prob(torch.as_tensor(EFFECTS))
    weights = (marginal + dist.HalfCauchy(5.0).log_prob(tau)).softmax(0)
    return np.interp([0.25, 0.5, 0.75], weights.cumsum(0), tau)


@pytest.mark.parametrize("method", ["svi", mf.HMC(warmup=16, draws=32, max_steps=3)])
def test_the_centred_eight_schools_match_quadrature(quartiles, method):
    post = Schools().fit(SCHOOLS, method=method, seed=0)
    found = np.quantile(post.draws["tau"], [0.25, 0.5, 0.75])
    np.testing.assert_allclose(found, quartiles, rtol=0.2)
    assert not post.diagnostics.problems


def test_stock_pyro_runs_on_a_hierarchy_and_its_guide():
    model = Schools()
    with isolated(0):
        density = model._density(SCHOOLS)
        start, noise = model._guide_start(density), torch.randn(4096, density.size)
        ours = (density.values(start(noise)) - start.log_prob(noise)).median()
        elbo = Trace_ELBO(num_particles=2, vectorize_particles=True, max_plate_nesting=1)
        assert np.isfinite(elbo.loss(model.model, model.guide, SCHOOLS))
        stock = [-Trace_ELBO().loss(model.model, model.guide, SCHOOLS) for _ in range(100)]
        MCMC(NUTS(model.model, max_tree_depth=2), 2, 2, disable_progbar=True).run(SCHOOLS)
    assert np.median(stock) == pytest.approx(float(ours), abs=1.0)


ONES = torch.ones(3, dtype=torch.float64)
FAMILIES = {
    "student": lambda s: dist.StudentT(4.0, s, s * ONES),
    "half": lambda s: dist.HalfCauchy(s * ONES),
    "gamma": lambda s: dist.Gamma(2 + s, ONES / s),
    "inverse": lambda s: dist.InverseGamma(3 * ONES, s),
    "exponential": lambda s: dist.Exponential(s * ONES),
    "beta": lambda s: dist.Beta(1 + s, 2 * ONES),
    "joint": lambda s: dist.MultivariateNormal(s * ONES, s * (torch.eye(3) + 0.5)),
    "transformed": lambda s: dist.TransformedDistribution(
        dist.Normal(0 * ONES, 1.0),
        [dist.transforms.AffineTransform(1.0, s), dist.transforms.ExpTransform()],
    ),
    "stretched": lambda s: dist.TransformedDistribution(
        dist.Beta(2 * ONES, 3.0), dist.transforms.AffineTransform(s, 2 * s)
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_non_centring_keeps_the_declared_density(family):
    def program():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        pyro.sample("child", FAMILIES[family](scale).to_event())

    with isolated(0):
        density, z = Density(program, False), torch.randn(4)

        def values(point):
            return torch.cat([each.flatten() for each in density.constrain(point[None]).values()])

        given = {name: each[0] for name, each in density.constrain(z[None]).items()}
        declared = pyro.poutine.trace(pyro.condition(program, given)).get_trace().log_prob_sum()
        volume = torch.autograd.functional.jacobian(values, z).slogdet()[1]
        assert density.relative == {"child"}
        assert float(density(z[None])) == pytest.approx(float(declared + volume), abs=1e-8)


class HandWritten(Schools):
    def effects(self, mu, tau):
        theta = pyro.sample("theta", dist.Normal(0.0, 10.0).mask(False))
        pyro.factor("hierarchy", dist.Normal(mu, tau).log_prob(theta))
        return theta


@pytest.mark.parametrize("method", ["svi", "map"])
def test_a_funnel_that_remains_is_named(method):
    post = HandWritten().fit(SCHOOLS, method=method, seed=0)
    assert "funnel where 'tau' shrinks" in post.diagnostics.problems[0]
    assert method == "map" or np.median(post.draws["tau"]) > 1


@pytest.mark.parametrize("keys", [("lengthscale", "amplitude"), ("noise[0]", "noise[1]")])
def test_one_function_under_two_keys_has_two_sets_of_sites(keys):
    def positive():
        return dist.LogNormal(pyro.sample("mu", dist.Normal(-1.0, 1.0)), 0.5)

    model = mf.AR1(priors=dict.fromkeys(keys, positive))
    first, second = (model.prior(CURRIN, seed=0).draws[f"{key}.mu"] for key in keys)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.2
    assert {f"{key}.mu" for key in keys} < model.fit(CURRIN, draws=8, seed=0).draws.keys()
