"""A model's fast path is its Pyro program: its density, mode and predictions."""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine

import pyromf as mf
from pyromf.core.handlers import isolated
from pyromf.inference import infer
from pyromf.inference.warm_start import ModeStart
from pyromf.models.auto.candidates import candidates
from pyromf.models.shallow.fast_priors import AffinePrior, TracedPrior
from pyromf.models.shallow.model import Shallow

STRUCTURED = mf.kernels.Structured()
KERNELS = [STRUCTURED, "squared_exponential", "matern52", "matern32", "matern12"]


def pooled(shape):
    middle = pyro.sample("middle", dist.Normal(0.0, 1.0))
    return dist.LogNormal(middle, 0.5)


PRIORS = {
    "default": {},
    "gamma": {"lengthscale": dist.Gamma(2.0, 2.0), "trend_scale": dist.HalfNormal(3.0)},
    "in part": {"lengthscale[x0]": dist.Uniform(0.2, 2.0), "amplitude": 1.5},
    "exact": {"noise": 0, "trend_scale": 0},
    "pooled": {"lengthscale": pooled},
}


def runs(inputs, levels, seed, outputs=1):
    """With a focus, and one run whose noise is known."""
    rng = np.random.default_rng(seed)
    xs = [rng.uniform(2, 6, (7 - level, inputs)) for level in range(levels)]
    ys = [np.sin(x @ rng.random((inputs, outputs))) + x[:, :1] ** 2 / 9 for x in xs]
    ys[0] = np.ma.array(ys[0], mask=np.arange(ys[0].size) == (1 if outputs > 1 else -1))
    data = mf.Data(xs, ys, bounds=[(1, 7)] * inputs)
    data = data.extend(0, torch.full((1, inputs), 1.5).double(), torch.ones(1, outputs).double())
    return data.replace(focus=torch.stack([data.center - 9, data.center], -1))


def build(levels, kernel=STRUCTURED, priors=None):
    return (mf.GP if levels == 1 else mf.AR1)(kernel=kernel, priors=priors)


@pytest.mark.parametrize("priors", PRIORS.values(), ids=PRIORS)
@given(st.integers(1, 4), st.integers(1, 3), st.sampled_from(KERNELS), st.integers(0, 99))
def test_the_density_and_its_gradient_are_the_programs(priors, inputs, levels, kernel, seed):
    check_density(build(levels, kernel, priors), runs(inputs, levels, seed), seed)


def check_density(model, data, seed):
    with isolated(0):
        fast = model._fast_density(data)
    with isolated(0):
        density = model._density(data)
        z = 0.4 * torch.randn(1, density.size, generator=torch.Generator().manual_seed(seed))
        value, gradient = density.gradients(z)
        with np.errstate(all="ignore"):
            point = fast.at(z[0].numpy())
        sites = {name: torch.as_tensor(point.prior.sites[name]) for name in density.shapes}
        trace = poutine.trace(poutine.condition(model.model, sites)).get_trace(data)
        trace.compute_log_prob()
    assert point.likelihood.value == pytest.approx(float(trace.nodes["y"]["log_prob"]), rel=1e-4)
    assert point.value == pytest.approx(float(value), rel=1e-4)
    tolerance = 1e-3 * float(gradient.abs().max())  # exact runs make the covariance near singular
    np.testing.assert_allclose(fast.derivatives(point)[0], gradient[0], atol=tolerance)


@pytest.mark.parametrize("inputs", [2, 14])
@pytest.mark.parametrize("levels", [1, 2, 3])
@pytest.mark.parametrize("kind", ["plain", "logged", "known noise"])
def test_a_default_prior_in_closed_form_is_its_program(inputs, levels, kind):
    data = runs(inputs, levels, 0)
    if kind == "known noise":
        data = mf.Data(data.xs, data.ys, noise=[0.0, 0.1, None][-levels:])
    data = data.replace(logged=data.outputs) if kind == "logged" else data
    models = [each.model for each in candidates(data).values() if isinstance(each.model, Shallow)]
    for model in [build(levels, "matern52"), build(levels), *models]:
        with isolated(0):
            program = TracedPrior(model.declare(data), partial(model.sample_parameters, data))
            quick = AffinePrior.of(program)
            assert quick or model.kernel is STRUCTURED  # its lengthscales are not independent
            z = np.random.default_rng(0).normal(0, 1.5, program.density.size)
            found, traced = (quick or program).at(z), program.at(z)
        assert found.sites.keys() == traced.sites.keys()
        for name, value in traced.sites.items():
            np.testing.assert_allclose(found.sites[name], value, rtol=1e-8, strict=True)
        for part, expected in zip(found[1:], traced[1:], strict=True):
            np.testing.assert_allclose(part, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("priors", [{}, {"scatter": dist.Gamma(2.0, 4.0)}])
@pytest.mark.parametrize("kernel", [STRUCTURED, "matern52"])
def test_so_are_richardsons(kernel, priors):
    check_density(mf.Richardson(size=1, kernel=kernel, priors=priors), runs(3, 1, 0), 0)


def test_richardsons_quick_limit_is_its_prediction_at_size_zero():
    model, data = mf.Richardson(kernel=STRUCTURED), runs(3, 1, 0, outputs=2)
    fitted = model.fit(data, draws=3, steps=1, seed=0).fitted
    x = torch.tensor([[2.0, 3.0, 0.0], [7.5, 1.0, 0.0]], dtype=torch.float64)
    quick = model.limit(data, fitted.inference.draws).mixture(x[:, :2], [0])
    torch.testing.assert_close(vars(quick), vars(fitted.mixture(x, [0])), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("levels", [1, 2])
@pytest.mark.parametrize("priors", ["default", "gamma", "pooled"])
def test_the_general_path_stays_at_the_fast_paths_mode(levels, priors):
    model, data = build(levels, priors=PRIORS[priors]), runs(2, levels, 0)
    with isolated(0):
        fast = model.infer(data, mf.MAP(), ModeStart())
    with isolated(0):
        general = infer(model._density(data), mf.MAP(), fast.warm_start)
    assert fast.draws.keys() == general.draws.keys()
    for name, value in general.draws.items():
        torch.testing.assert_close(fast.draws[name], value, rtol=0.02, atol=1e-3)
    held = model.condition(data, fast.draws).held_out()
    np.testing.assert_allclose(fast.log_loo, held.log_prob.flatten(), rtol=1e-4, atol=1e-4)


@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 3), st.sampled_from(KERNELS))
def test_stacked_predictions_and_their_gradients_are_the_exact_ones(
    inputs, levels, outputs, kernel
):
    model, data = build(levels, kernel), runs(inputs, levels, 1, outputs)
    fitted = model.fit(data, draws=3, steps=1, seed=0).fitted
    x = torch.as_tensor(np.random.default_rng(0).uniform(0, 8, (4, inputs))).requires_grad_()
    found = []
    for conditional in (model.stacked(data, fitted.inference.draws), fitted.conditional):
        mixture = conditional.mixture(x, sorted({0, levels - 1}))
        total = sum(
            (each * torch.arange(each.numel()).view_as(each).sin()).sum()
            for each in (mixture.means, mixture.covariances)
        )
        found.append([*vars(mixture).values(), *torch.autograd.grad(total, x)])
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-5)


def test_the_structured_kernel_is_its_formula_with_the_basis_written_out():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-1, 1, (4, 3)), rng.uniform(-1, 1, (5, 3))
    lengths, sizes, (first, second) = rng.random(3) + 0.5, rng.random(5), np.triu_indices(3, 1)
    gaps, crossed = (a[:, None] - b) ** 2, [each[:, first] * each[:, second] for each in (a, b)]
    parts = [a @ b.T, 3 * a**2 @ b.T**2, 3 * crossed[0] @ crossed[1].T]
    parts += [(1 / (1 + gaps / length**2)).mean(-1) for length in (0.5, 0.1)]
    expected = 4 * (1 + (gaps / lengths**2).sum(-1) / 4) ** -2 + np.tensordot(sizes**2, parts, 1)
    theta = {"lengthscale": 5 * lengths, "amplitude": 2.0, "part_amplitude": sizes}
    theta = {k: torch.tensor(v).double() for k, v in (theta | {"low": 1.0, "span": 10.0}).items()}
    found = 4 * STRUCTURED(torch.tensor(6 + 5 * a), torch.tensor(6 + 5 * b), theta)
    np.testing.assert_allclose(found, expected)


def test_the_prior_on_the_lengthscales_is_a_correlated_log_normal():
    data = runs(3, 2, 0)
    (prior,) = (each.prior for each in build(2).declare(data) if each.name == "lengthscale")
    covariance = prior.scale[0, 0] ** 2 * (torch.eye(3) + 1).double() / 2
    normal = dist.MultivariateNormal(prior.loc, covariance)
    with isolated(0):
        draws = prior.sample((20_000,))
    expected = normal.log_prob(draws[:5].log()) - draws[:5].log().sum(-1)
    torch.testing.assert_close(prior.log_prob(draws[:5]), expected)
    torch.testing.assert_close(draws[:, 1].log().mT.cov(), covariance, rtol=0.05, atol=0)
