"""The quick surrogate's algebra, against a Pyro program and dense formulas written here."""

from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import pyromf as mf
from pyromf.posterior.mixture import Mixture
from pyromf.search import criteria
from pyromf.search.predictive import Predictive
from pyromf.search.quick import evidence, process, warps
from pyromf.search.quick.surrogate import QuickSurrogate


def covariance(theta, layout, a, a_level, b, b_level):
    """The prior as its module describes it, with the quadratic's basis written out."""
    d, end = layout.inputs, layout.levels * layout.each
    first, second = torch.triu_indices(d, d, 1)
    gaps, rho, total = (a[:, None] - b) ** 2, theta[end + 1 :], 0
    for q, own in enumerate(theta[:end].reshape(layout.levels, -1).exp()):
        weight = [rho[q:t].prod() * (t >= q) for t in range(layout.levels)]
        crossed = [each[:, first] * each[:, second] for each in (a, b)]
        parts = [
            (1 + (gaps / own[:d] ** 2).sum(-1) / 4) ** -2,
            3 / d * a @ b.T,
            9 / d * a**2 @ b.T**2,
            18 / d / max(d - 1, 1) * crossed[0] @ crossed[1].T,
            (1 / (1 + 4 * gaps)).mean(-1),
            (1 / (1 + 100 * gaps)).mean(-1),
        ]
        delta = 4 + sum(s**2 * part for s, part in zip(own[d:-1], parts, strict=True))
        total = total + torch.outer(*(torch.stack(weight)[k] for k in (a_level, b_level))) * delta
    return total


def program(layout, u, level, z, excess):
    mean, precision = map(torch.tensor, process.prior(layout))
    theta = pyro.sample("theta", dist.MultivariateNormal(mean, precision_matrix=precision))
    end = layout.levels * layout.each
    noise = theta[layout.each - 1 : end : layout.each][level].exp() ** 2
    noise = noise + (theta[end].exp() * excess) ** 2
    matrix = covariance(theta, layout, u, level, u, level) + noise.diag()
    pyro.sample("z", dist.MultivariateNormal(0 * z, matrix), obs=z)


@given(st.integers(1, 4), st.integers(1, 3), st.integers(0, 99))
def test_the_density_and_its_gradient_are_those_of_the_pyro_program(inputs, levels, seed):
    rng, level = np.random.default_rng(seed), np.repeat(np.arange(levels), 5)
    u, (z, excess) = rng.uniform(-1, 1, (len(level), inputs)), rng.random((2, len(level))) + 0.5
    design = evidence.Design(u, level)
    mean = process.prior(design.layout)[0]
    gaps = []
    for theta in mean + 0.5 * rng.standard_normal((2, len(mean))):
        ours, leaf = (
            evidence.Density(design, z, excess, theta),
            torch.tensor(theta).requires_grad_(),
        )
        traced = pyro.poutine.trace(pyro.condition(program, {"theta": leaf}))
        value = traced.get_trace(
            design.layout, *map(torch.tensor, (u, level, z, excess))
        ).log_prob_sum()
        gaps.append(ours.value - value.item())
        np.testing.assert_allclose(
            ours.derivatives[0], torch.autograd.grad(value, leaf)[0], 1e-5, 1e-6
        )
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


def history_of(function, sizes, **problem):
    rng, names = np.random.default_rng(0), list(problem.get("fidelities", ["target"]))
    study = mf.Study(mf.Problem({"a": (0.0, 2.0), "b": (-5.0, 5.0)}, **problem))
    for level, size in enumerate(sizes):
        points = rng.uniform([0, -5], [2, 5], (size, 2)).tolist()
        study.add([{"a": a, "b": b} | function(a, b, level) for a, b in points], names[level])
    return study.engine.history()


def two_outputs_at_two_fidelities():
    def function(a, b, level):
        return {"f": np.exp(2 * a + np.sin(b)) + level * a, "g": np.cos(3 * a) * b - level}

    return history_of(
        function,
        (14, 13),
        objectives={"f": "min"},
        constraints={"g": "<= 1"},
        fidelities={"low": 1, "high": 9},
    )


@pytest.mark.parametrize("levels", [[1], [0, 1]])
def test_the_gradients_of_predictions_match_differences(levels):
    fitted = QuickSurrogate().condition(two_outputs_at_two_fidelities(), 0)[0]

    def moments(x):
        mixture = fitted.mixture(x, levels)
        return mixture.means, 1e3 * mixture.covariances

    x = torch.tensor([[0.3, 1.0], [1.7, -4.0]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(moments, x, eps=1e-4, atol=1e-5, rtol=1e-3)


def test_predictions_are_the_dense_conditional_of_each_output():
    history = two_outputs_at_two_fidelities()
    surrogate, x = QuickSurrogate(), torch.tensor([[0.3, 1.0], [1.7, -4.0]], dtype=torch.float64)
    fitted = surrogate.condition(history, 0)[0]
    mixture, levels = fitted.mixture(x, [0, 1]), torch.tensor([0, 0, 1, 1])
    draws = fitted.sample(x, 1, 4000, torch.Generator().manual_seed(0))
    for k, form in enumerate(surrogate.forms(history)):
        density, middle = form.density, torch.tensor([1.0, 0.0])
        u, new = (
            (torch.as_tensor(p) - middle) / torch.tensor([1, 5])
            for p in (history.x, x.repeat(2, 1))
        )
        given = torch.tensor(density.theta), density.design.layout
        runs = u, torch.tensor(history.level)
        matrix = covariance(*given, *runs, *runs) + torch.tensor(sum(density.noises)).diag()
        cross = covariance(*given, *runs, new, levels)
        weights = torch.linalg.solve(matrix, cross)
        mean = form.center + form.scale * weights.T @ torch.tensor(density.z)
        joint = form.scale**2 * (covariance(*given, new, levels, new, levels) - cross.T @ weights)
        np.testing.assert_allclose(mixture.mean[:, k::2].T.flatten(), mean, rtol=1e-5)
        np.testing.assert_allclose(mixture.covariance[0, k::2, k::2], joint[::2, ::2], rtol=1e-3)
        np.testing.assert_allclose(draws[..., k].std(0), joint.diag()[2:].sqrt(), rtol=0.06)


def test_a_bowl_is_left_as_it_is_and_predicted_to_many_digits():
    def bowl(a, b, _=0):
        return {"f": 1e4 * (a - 0.1 * b - 1) ** 2 + (b - 2) ** 2}

    fitted, _ = QuickSurrogate().condition(history_of(bowl, [14], objectives={"f": "min"}), 0)
    assert not fitted.observation.warps
    assert fitted.mixture(torch.tensor([[1.2, 2.0]]).double(), [0]).mean.abs() < 0.5


@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_steep_walls_are_drawn_in_and_limits_are_kept(sense, sign):
    def steep(a, b, _):
        return {"f": sign * np.exp(3 * a + np.sin(b)), "g": np.sinh(5 * a + b - 5)}

    history = history_of(steep, [25], objectives={"f": sense}, constraints={"g": ">= 2"})
    fitted, _ = QuickSurrogate().condition(history, 0)
    assert all(fitted.observation.transforms)
    latent = history.goal.through(fitted.limits).violation(fitted.data.y.numpy())
    np.testing.assert_array_equal(latent > 0, history.goal.violation(history.y) > 0)


def test_a_criterion_of_the_users_sees_their_units():
    seen = []

    def own(p):
        seen.append(float(p.best))
        return criteria.log_ei(p)

    def steep(x):
        return 50 + np.exp(12 * x[0])

    runs = mf.minimize(
        steep, [(0, 1)], budget=9, initial=8, acquisition=own, progress=False, seed=0
    )
    assert seen[-1] == pytest.approx(runs.history.f[:8].min(), rel=0.02)


def test_asinh_has_the_slope_that_it_declares():
    transform, y = warps.Asinh(2.0, 0.3), torch.tensor([-40.0, 2.0, 2.2], requires_grad=True)
    z = transform(y)
    slope = torch.autograd.grad(z.sum(), y)[0]
    torch.testing.assert_close(transform.log_abs_det_jacobian(y, z), slope.log())
    torch.testing.assert_close(transform.inv(z.clone()), y)


@pytest.mark.parametrize("z", [-3e3, -200.0, -8.0, -0.5, 0.0, 0.7, 30.0, 5e3])
def test_the_slope_of_log_excess_matches_differences(z):
    at = torch.tensor([z - 1e-5, z, z + 1e-5], dtype=torch.float64, requires_grad=True)
    value = criteria.log_excess(at)
    slope = torch.autograd.grad(value[1], at)[0][1]
    assert slope.item() == pytest.approx((value[2] - value[0]).item() / 2e-5, rel=1e-5)


@pytest.mark.parametrize("mean", [-9.0, 0.2, 0.5, 3.0])
def test_a_band_has_the_chance_of_lying_between_its_ends(mean):
    means, one = torch.tensor([[[0.4 - mean, mean - 0.6]]], dtype=torch.float64), torch.ones(1)
    both = Mixture.independent(means, one, 0 * one)
    p = Predictive(both[:1], both, one[None], one.clone, one, bands=[(0, 1)])
    chance = integrate.quad(stats.norm(mean).pdf, 0.4, 0.6, epsabs=0)[0]
    assert criteria.log_pof(p).item() == pytest.approx(np.log(chance), abs=1e-5)
    halved = criteria.log_pof(replace(p, log_success=(one / 2).log()))
    assert halved.item() == pytest.approx(np.log(chance / 2), abs=1e-5)
