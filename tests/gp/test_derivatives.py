"""The covariances of slopes are autograd's, for every kernel, trend and link."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyromf as mf
from pyromf import kernels
from pyromf.core.handlers import isolated
from pyromf.gp.process import Rows
from pyromf.gp.slopes import Readings


class Cauchy(kernels.Kernel):
    def __call__(self, a, b, theta):
        return 1 / (1 + ((a[:, None] - b) / theta["lengthscale"]).square().sum(-1))


class Kinked(kernels.Kernel):
    def __call__(self, a, b, theta):
        return torch.exp(-((a[:, None] - b) / theta["lengthscale"]).abs().sum(-1))


MODELS = {
    **{k: mf.GP(kernel=k) for k in ("squared_exponential", "matern52", "matern32")},
    "formula": mf.GP(kernel="matern52 + squared_exponential * matern32"),
    "structured": mf.GP(kernel=kernels.Structured()),
    "rational": mf.GP(kernel=kernels.RationalQuadratic(), trend="quadratic"),
    "periodic": mf.GP(kernel=kernels.Periodic(inputs=0) * kernels.Matern52(inputs=[1, 2])),
    "linear": mf.GP(kernel=kernels.Linear() + kernels.Structured(inputs=[0, 2]), trend=None),
    "own": mf.GP(kernel=Cauchy(), trend=lambda x: x.sin()),
    "levels": mf.AR1(kernel="matern52", rho="linear", trend="linear"),
    "shift": mf.AR1(kernel=kernels.Structured(), shift=True),
}


def runs(levels, inputs=3, seed=0):
    """Of a smooth function, with some slopes unknown."""
    rng = np.random.default_rng(seed)
    xs = [rng.uniform(2, 6, (6 - level, inputs)) for level in range(levels)]
    slopes = [np.cos(x / 2) / 2 + x / 9 for x in xs]
    slopes[0][1], slopes[-1][2, 0] = np.nan, np.nan
    ys = [(np.sin(x / 2) + x**2 / 18).sum(1) for x in xs]
    return mf.Data(xs, ys, gradients=slopes, bounds=[(1, 7 + k) for k in range(inputs)])


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_derivative_covariances_are_autograds(model):
    data = runs(2 if isinstance(model, mf.AR1) else 1)
    with isolated(1):
        process = model._process(data, model.sample_parameters(data))
        x = (data.low + data.span * torch.rand(4, 3)).requires_grad_()
    channel, steps = torch.tensor([0, -1, -1, 0]) % len(data.xs), torch.ones(2, 3).double()
    a, b = (Readings.slopes(x[k].detach(), channel[k], steps) for k in ([0, 1], [2, 3]))
    once, twice = torch.zeros(2, 3, 2).double(), torch.zeros(2, 3, 2, 3).double()
    covariance = process.covariance(x, channel)
    for r, s in np.ndindex(2, 2):
        (first,) = torch.autograd.grad(covariance[r, 2 + s], x, create_graph=True)
        once[r, :, s] = first[r].detach()
        for i in range(3):
            twice[r, i, s] = torch.autograd.grad(first[r, i], x, retain_graph=True)[0][2 + s]
    for found, expected in [
        (process.between(a, Readings(b.x, b.channel)), once.reshape(6, 2)),
        (process.between(Readings(b.x, b.channel), a), once.reshape(6, 2).T),
        (process.between(a, b), twice.reshape(6, 6)),
    ]:
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-8 * expected.abs().max())
    # At one point a Matern's formula has no derivative, so there it is held to its limit.
    near = Readings(a.x + 1e-9, a.channel, a.along)
    torch.testing.assert_close(
        process.between(a, a), process.between(a, near), rtol=1e-6, atol=1e-7
    )


@pytest.mark.parametrize("name", ["own", "periodic", "levels", "shift"])
def test_a_batch_of_draws_has_the_density_of_each(name):
    data = runs(2 if isinstance(model := MODELS[name], mf.AR1) else 1)
    with isolated(0):
        density = model._density(data)
        z = 0.3 * torch.randn(2, density.size)
        each = [torch.cat(part) for part in zip(*map(density.gradients, z.split(1)), strict=True)]
        assert each[0].isfinite().all()
        torch.testing.assert_close(list(density.gradients(z)), each, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("kernel", ["matern12", "se + power_exponential", Kinked()], ids=str)
def test_a_kernel_with_no_derivative_is_named(kernel):
    with pytest.raises(mf.InputError, match=r"(matern12|power_exponential|Kinked) has no deriv"):
        mf.GP(kernel=kernel).fit(runs(1))
    with pytest.raises(mf.InputError, match=r"no derivative.*leave out monotone"):
        mf.GP(kernel=kernel, monotone={0: "increasing"}).fit([0, 1, 2], [0, 1, 3])


def test_a_trend_that_samples_does_so_once_and_has_its_slope():
    def trend(x):
        return pyro.sample("rate", dist.Normal(0.0, 1.0)) * x[:, 0] ** 3

    data = runs(1, inputs=1)
    with isolated(0):
        nodes = pyro.poutine.trace(mf.GP(trend=trend).model).get_trace(data).nodes
    x = data.x[~data.gradients.isnan()]
    expected = nodes["rate"]["value"] * torch.cat([data.x[:, 0] ** 3, 3 * x**2 * data.span])
    torch.testing.assert_close(nodes["y"]["fn"].loc, expected, rtol=1e-8, atol=0)
    torch.testing.assert_close(nodes["y"]["value"], Rows.of(data).observed)


FAST = [kernels.Structured(), "squared_exponential", "matern52", "matern32"]


@settings(max_examples=10)
@given(st.integers(1, 4), st.integers(1, 3), st.sampled_from(FAST), st.integers(0, 99))
def test_the_fast_path_has_the_programs_density_gradient_and_scores(inputs, levels, kernel, seed):
    model = (mf.GP if levels == 1 else mf.AR1)(kernel=kernel)
    data = runs(levels, inputs, seed)
    data = data.replace(focus=torch.stack([data.center - 9, data.center], -1))
    with isolated(seed):
        fast, density = model._fast_density(data), model._density(data)
        z = 0.4 * torch.randn(1, density.size)
        value, gradient = density.gradients(z)
        point, held = fast.at(z[0].numpy()), model.condition(data, density.constrain(z)).held_out()
    assert point.value == pytest.approx(float(value), rel=1e-6)
    tolerance = 1e-5 * float(gradient.abs().max())
    np.testing.assert_allclose(fast.derivatives(point)[0], gradient[0], atol=tolerance)
    np.testing.assert_allclose(
        point.likelihood.log_loo(), held.log_prob.flatten(), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("kernel", FAST, ids=str)
def test_the_fast_paths_curvature_is_the_average_information(kernel):
    with isolated(0):
        fast = mf.AR1(kernel=kernel)._fast_density(runs(2))
    z = np.zeros(len(fast.prior._loc))
    here = fast.at(z)

    def covariance(z):
        factor = np.tril(fast.at(z).likelihood.factor)
        return factor @ factor.T

    a, whitener = np.linalg.solve(covariance(z), fast.marginal.residual), here.likelihood.whitener
    images = np.array([(covariance(z + h) - covariance(z - h)) @ a for h in 1e-5 * np.eye(len(z))])
    white = images / 2e-5 @ whitener.T
    expected = white @ white.T / 2 + here.prior.precision
    np.testing.assert_allclose(fast.derivatives(here)[1], expected, rtol=1e-3, atol=1e-4)
