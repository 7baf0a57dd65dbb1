"""A model written as a user would: for one draw, in plain Pyro."""

import pyro
import pyro.distributions as dist
import torch

import pyromf as mf


class Waves(mf.Model):
    """A Bayesian sum of cosines, with an offset for each fidelity."""

    def declare(self, data):
        size, levels = data.scale[-1], {"fidelity": data.fidelities}
        return [
            mf.Parameter("noise", dist.LogNormal(torch.log(0.1 * size), 0.5), "noise std", "y"),
            mf.Parameter("offset", dist.Normal(data.center, size), "mean", "y", levels),
        ]

    def model(self, data):
        theta = self.sample_parameters(data)
        with pyro.plate("waves", 4 * len(data.inputs)):
            theta["weight"] = pyro.sample("weight", dist.Normal(0.0, data.scale[-1]))
        f = self.predict(data, theta, data.x, data.level)
        with pyro.plate("runs", len(data.y)):
            pyro.sample("y", dist.Normal(f, theta["noise"]), obs=data.y)

    def predict(self, data, theta, x, level):
        angles = torch.pi * ((x - data.low) / data.span)[:, :, None] * torch.arange(1, 5)
        return theta["offset"][level] + angles.cos().flatten(1) @ theta["weight"]
