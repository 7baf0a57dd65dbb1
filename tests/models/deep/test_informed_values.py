"""The coordinates in which samplers move through an `MFDGP`."""

import numpy as np
import pytest
import torch

import pyromf as mf
from pyromf.core.handlers import isolated

XS = [mf.designs.latin_hypercube(n, 2, seed=n) for n in (6, 4, 3)]
YS = [np.sin(5 * x[:, 0]) + k * x[:, 1] for k, x in enumerate(XS)]


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (mf.MFDGP(), mf.Data(XS, YS)),
        (mf.MFDGPEM(mappings=[XS[1][:, :1]]), mf.Data([XS[0][:, :1], XS[1]], YS[:2])),
    ],
)
def test_it_is_the_programs_density_times_the_jacobian(model, data):
    with isolated(0):
        plain = model._density(data)
        other, z = model._for_sampler(plain, data), 0.5 * torch.randn(1, plain.size)
        w = other.from_plain(z)
        jacobian = torch.autograd.functional.jacobian(lambda a: other.from_plain(a[None])[0], z[0])
        assert float(other(w)) == pytest.approx(float(plain(z) - jacobian.slogdet()[1]), abs=1e-6)
        torch.testing.assert_close(other.constrain(w), plain.constrain(z))


def test_under_a_linear_link_the_values_are_standard_normal():
    model = mf.MFDGP(priors={"link_amplitude": 1e-9, "rho_amplitude": 1e-9})
    data = mf.Data(XS[:2], YS[:2])
    with isolated(0):
        other = model._for_sampler(model._density(data), data)
        w = 0.5 * torch.randn(3, other.size)
        slopes = other.split(other.gradients(w)[1])["_values0"]
    torch.testing.assert_close(slopes, -other.split(w)["_values0"], atol=1e-4, rtol=0)
