"""`AR1(shift=True)`: a source that is displaced in the inputs."""

import numpy as np
import pytest
import torch

import pyromf as mf
from pyromf.core.handlers import isolated

SHIFT = np.array([0.07, -0.05])
KERNELS = ["matern52", mf.kernels.Structured()]


def target(x):
    return np.sin(9 * x[:, 0]) * np.cos(7 * x[:, 1]) + x[:, 0]


def runs(sizes=(40, 8), seed=0):
    xs = [mf.designs.latin_hypercube(size, 2, seed=seed + size) for size in sizes]
    ys = [*(1.3 * target(x - SHIFT) + 2 for x in xs[:-1]), target(xs[-1])]
    return mf.Data(xs, ys, bounds=[(0, 1)] * 2)


def test_it_finds_the_shift_and_predicts_far_better_for_it():
    x = np.random.default_rng(1).uniform(0.1, 0.9, (200, 2))
    moved, plain = (mf.AR1(shift=each).fit(runs(), seed=0) for each in (True, False))
    np.testing.assert_allclose(moved.fitted.inference.draws["shift"].mean(0)[0], SHIFT, atol=0.01)
    errors = [np.std(each.predict(x).mean - target(x)) for each in (moved, plain)]
    assert errors[0] < 0.3 * errors[1]


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_a_known_shift_is_plain_ar1_on_runs_that_were_moved_back(kernel):
    data, shift = runs((12, 5)), torch.as_tensor(SHIFT)
    back = data.replace(xs=[data.xs[0] - shift, data.xs[1]])
    theta = mf.AR1(kernel=kernel).fit(back, draws=3, steps=1, seed=0).fitted.inference.draws
    model = mf.AR1(kernel=kernel, shift=True)
    ours = model.condition(data, theta | {"shift": shift.expand(3, 1, 2)})
    theirs = mf.AR1(kernel=kernel).condition(back, theta)
    x = torch.stack([shift + 0.3, 0 * shift + 0.3])  # the first reads the source at the second
    both, source, top = (
        theirs.mixture(each, k) for each, k in [(x, [0, 1]), (x - shift, [0]), (x, [1])]
    )
    found = ours.mixture(x, [0, 1])
    torch.testing.assert_close(found.means, torch.cat([source.means, top.means], -1))
    torch.testing.assert_close(found.covariances[..., 0, 0], source.covariances[..., 0, 0])
    assert not torch.allclose(found.covariances[..., 0, 1], both.covariances[..., 0, 1])
    # Between the fidelities, against the joint Gaussian of the runs and the two values.
    points = torch.cat([back.x, x[:1] - shift, x[:1]])
    joint = theirs.process.covariance(points, torch.cat([back.level, torch.tensor([0, 1])]))
    white = torch.linalg.solve_triangular(theirs.factor, joint[:, :-2, -2:], upper=False)
    left = joint[:, -2:, -2:] - white.mT @ white
    torch.testing.assert_close(found.covariances[:, 0], left, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.parametrize("sizes", [(9, 5), (8, 6, 4)])
def test_the_fast_path_has_the_programs_density_and_gradient(kernel, sizes):
    model, data = mf.AR1(kernel=kernel, shift=True), runs(sizes)
    with isolated(0):
        fast, density = model._fast_density(data), model._density(data)
        z = 0.4 * torch.randn(1, density.size, generator=torch.Generator().manual_seed(0))
        value, gradient = density.gradients(z)
    point = fast.at(z[0].numpy())
    assert point.value == pytest.approx(float(value), rel=1e-6)
    np.testing.assert_allclose(fast.derivatives(point)[0], gradient[0], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("options", [{"trend": "linear"}, {"rho": "linear"}, {"shift": 0.1}])
def test_what_cannot_be_shifted_is_refused(options):
    with pytest.raises(mf.InputError, match="shift"):
        mf.AR1(**{"shift": True} | options)
