"""The coordinates in which samplers move through a `DGP` of one input."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch

import pyromf as mf
from pyromf.core.handlers import isolated
from pyromf.models.deep.dgp.pinned import Pinned

X = np.array([0.0, 1.0, 2.5, 3.0, 4.5, 6.0])
DATA = mf.Data(X, 1.0 * (X > 2.7) + 0.1 * X)
QUICK = mf.HMC(chains=2, draws=3, warmup=4, max_steps=3)


def test_it_is_the_programs_density_times_the_jacobian():
    with isolated(0):
        plain = mf.DGP(inducing=8)._density(DATA)
        pinned, z = Pinned(plain, DATA, DATA.x), 0.5 * torch.randn(1, plain.size)
        w = pinned.from_plain(z)
        jacobian = torch.autograd.functional.jacobian(lambda a: pinned.from_plain(a[None])[0], z[0])
        assert float(pinned(w)) == pytest.approx(float(plain(z) - jacobian.slogdet()[1]), abs=1e-6)
        torch.testing.assert_close(pinned.constrain(w), plain.constrain(z))


def test_its_coordinates_are_the_runs_places_in_lengthscales():
    model = mf.DGP(inducing=8)
    with isolated(0):
        plain = model._density(DATA)
        z = 0.5 * torch.randn(1, plain.size)
        theta = plain.constrain(z)
        hidden = model._warped(DATA, theta | {"_inducing": theta["_inducing"][0]}).warp(DATA.x)
        places = plain.split(Pinned(plain, DATA, DATA.x).from_plain(z))["_values"].flatten()[1:6]
    expected = (hidden.flatten()[1:] - hidden.flatten()[0]) / theta["lengthscale"].item()
    torch.testing.assert_close(places, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("settings", "suits"),
    [
        ({"priors": {"lengthscale": dist.Gamma(3.0, 1.0)}}, True),
        ({"priors": {"lengthscale": dist.Uniform(1.0, 5.0)}}, False),
        ({"priors": {"warp_amplitude": 0.3}}, False),
        ({"width": 2}, False),
        ({"layers": 3}, False),
    ],
)
def test_other_models_are_sampled_in_whitened_values(settings, suits):
    with isolated(0):
        assert Pinned.suits(mf.DGP(inducing=8, **settings)._density(DATA)) == suits


@pytest.mark.filterwarnings("ignore::pyromf.InferenceWarning")
@pytest.mark.parametrize("inducing", [4, 8])
def test_the_start_that_it_leaves_is_at_its_last_draws(inducing):
    model = mf.DGP(inducing=inducing)
    fit = model.fit(DATA, method=QUICK, seed=0).fitted.inference
    with isolated(0):
        plain = model._density(DATA)
        last = plain.constrain(fit.warm_start.within(plain)(fit.warm_start.white))
    torch.testing.assert_close(last["_values"], fit.draws["_values"][2::3])
