"""The nonlinear autoregressive Gaussian process (Perdikaris and others, 2017)."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.gp.kernels import correlation
from pyromf.gp.layer import Inducing, Layer, stationary
from pyromf.gp.priors import Parameter, log_normal
from pyromf.gp.trends import Latent
from pyromf.inference import infer
from pyromf.inference.density import Density
from pyromf.inference.result import Inference, Options
from pyromf.inference.svi import full_rank
from pyromf.inference.warm_start import Start, staged
from pyromf.models.deep import Deep, by_input, of_level, runs_at
from pyromf.models.mfdgp.network import Base, Network, Units
from pyromf.models.shallow.model import noise_parameter, trend_parameter

_SMOOTH = "squared_exponential"


@dataclass(frozen=True)
class Link:
    """k([x, f], [x', f']) = k_rho(x, x') (k_f(f, f') + linear^2 f f') + k_delta(x, x').

    The linear term takes f from its `center`. Each parameter has the draws' leading axes.
    """

    delta: Latent
    lengthscale: Tensor
    amplitude: Tensor
    below_lengthscale: Tensor
    linear: Tensor | None = None
    center: Tensor | float = 0.0

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        x, f, other_x, other_f = a[..., :-1], a[..., -1:], b[..., :-1], b[..., -1:]
        k_f = correlation(_SMOOTH, f, other_f, self.below_lengthscale[..., None])
        k_f = k_f * self.amplitude[..., None, None].square()
        if self.linear is not None:
            product = (f - self.center) * (other_f - self.center).mT
            k_f = k_f + self.linear[..., None, None].square() * product
        k_rho = correlation(_SMOOTH, x, other_x, self.lengthscale)
        return k_rho * k_f + self.delta.covariance(x, other_x)

    def variance(self, a: Tensor) -> Tensor:
        variance = self.amplitude[..., None].square() + self.delta.variance(a[..., :-1])
        if self.linear is None:
            return variance
        return variance + (self.linear[..., None] * (a[..., -1] - self.center)).square()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NARGP(Deep):
    """f_t(x) = g_t(x, f_(t-1)(x)), where g_t is a Gaussian process with the kernel `Link`.

    Each g_t is fitted to the mean of the fidelity below. Predictions pass samples of that
    fidelity up instead, so they carry its uncertainty. The designs need not be nested.

    Args:
        kernel: Of the cheapest fidelity and of each k_delta: "squared_exponential" or a Matern.
        priors: On their `lengthscale`, `amplitude` and `trend_scale`; on `noise`; and on
            `link_amplitude`, `link_lengthscale` (k_rho) and `below_lengthscale` (k_f).
    """

    def declare(self, data: Data) -> Sequence[Parameter]:
        levels, links = {"fidelity": data.fidelities}, {"upper_fidelity": data.fidelities[1:]}
        upper, usual = (torch.arange(len(data.fidelities)) > 0).double(), self._expected(data)
        meaning = "distance over which the function, or what is added to the one below, changes"
        amplitude = log_normal(usual["amplitude"], 1 + upper / 2)
        parameters = [
            *by_input(
                "lengthscale", meaning, data, usual["lengthscale"], usual["lengthscale_spread"]
            ),
            Parameter("amplitude", amplitude, "std of that, about its trend", "y", levels),
            noise_parameter(data, levels),
            trend_parameter(data.scale, levels),
        ]
        if len(data.fidelities) == 1:
            return parameters
        meaning = "distance over which the link to the fidelity below changes"
        bend = "change in the fidelity below over which the link bends"
        amplitude = log_normal(usual["link_amplitude"], 1.5)
        below = log_normal(usual["below_lengthscale"], 1.0)
        return [
            Parameter("link_amplitude", amplitude, "std of the link", "y", links),
            *by_input(
                "link_lengthscale", meaning, data, usual["link_lengthscale"], 1.2 * upper[1:]
            ),
            Parameter("below_lengthscale", below, bend, "y below", links),
            *parameters,
        ]

    def _expected(self, data: Data) -> dict[str, Any]:
        """What the default priors expect. The link is large, and close to linear."""
        diagonals = [math.sqrt(len(span)) * span for _, span in data.ranges]
        return {
            "lengthscale": [each / 2 for each in diagonals],
            "lengthscale_spread": torch.tensor(
                [1.5, *[0.7] * len(diagonals[1:])], dtype=torch.float64
            ),
            "amplitude": torch.cat([data.scale[:1], data.scale[1:] / math.e]),
            "link_amplitude": 3 * data.scale[1:],
            "link_lengthscale": [8 * each for each in diagonals[1:]],
            "below_lengthscale": 3 * data.scale[:-1],
        }

    def _network(self, data: Data, theta: Values, base: Base | None) -> Network:
        network = Network(
            theta["noise"],
            mappings=self._mappings(data, theta, base),
            base=base and base(len(data.fidelities)),
        )
        for t, x in enumerate(data.xs):
            inducing = self._pinned(data, theta, t, base)
            points = x if inducing is None else torch.cat([x, inducing.x])
            inputs, doubt = network.inputs_and_doubt(points, t)
            runs = runs_at(data, t, inputs[..., : len(x), :], theta["noise"][..., t])
            if doubt is not None and "rho" in theta:  # what is left open below acts as noise
                passed = theta["rho"][..., t - 1, None].square() * doubt[..., : len(x)]
                runs = runs._replace(noise=runs.noise + passed)
            # An inducing input's last coordinate is tied to the layer below, as a run's is.
            inducing = inducing and Inducing(inputs[..., len(x) :, :], inducing.values)
            prior = self._link(data, theta, t) if t else self._delta(data, theta, t)
            network.layers.append(Layer(prior, partial(self._mean, data, theta, t), runs, inducing))
        return network

    def _delta(self, data: Data, theta: Values, t: int) -> Latent:
        (name,), length = self._kernel.factors, of_level("lengthscale", data, theta, t)
        return stationary(name, length, theta["amplitude"][..., t], theta["trend_scale"][..., t])

    def _link(self, data: Data, theta: Values, t: int) -> Link:
        return Link(
            self._delta(data, theta, t),
            of_level("link_lengthscale", data, theta, t),
            theta["link_amplitude"][..., t - 1],
            theta["below_lengthscale"][..., t - 1],
        )

    def _mean(self, data: Data, theta: Values, t: int, inputs: Tensor) -> Tensor:
        return data.center[t]

    def _pinned(self, data: Data, theta: Values, t: int, base: Base | None) -> Inducing | None:
        """At costlier runs the fit took fidelity t to be its mean, and so do predictions."""
        if base is None or t == len(data.xs) - 1:
            return None
        x = torch.cat(data.xs[t + 1 :])
        return Inducing(x, x.new_zeros(len(x)))

    def _mappings(self, data: Data, theta: Values, base: Base | None) -> list[Units]:
        return []

    def _infer(self, data: Data, options: Options, state: Any) -> Inference:
        inducing = self._inducing(data)
        density = self._density_at(data, inducing)
        if options.method != "svi" or options.guide not in (None, "full_rank") or not density.size:
            return infer(density, options)
        starts = [state]
        if state is None or not state.suits(density):
            starts = self._starts(data)
            options = dataclasses.replace(options, steps=options.steps or 16)
        fits = [full_rank(density, options, start.grown(density)) for start in starts]
        fit = max(fits, key=lambda fit: 0.0 if fit.elbo is None else float(fit.elbo[-6:].median()))
        fit = dataclasses.replace(fit, state=Start(density.shapes, fit.state))
        return self._refine(data, density, inducing, fit)

    def _starts(self, data: Data) -> list[Start]:
        """Laplace fits of the shallow model, in which each layer sees the mean of the one below.

        The first takes one fidelity after another. A few cheap runs alone can mislead it, so the
        second takes all at once.
        """
        stages = []
        for t in range(len(data.xs)):
            stage = data.select(data.level <= t)
            stage.cached("priors", self, lambda: self._priors(data))
            stages.append(self._density_at(stage, {}))
        few = len(stages) > 1 and data.sizes[0] <= 48
        return [staged(each) for each in [stages, stages[-1:]][: 1 + few]]

    def _refine(self, data: Data, density: Density, inducing: Values, fit: Inference) -> Inference:
        return fit
