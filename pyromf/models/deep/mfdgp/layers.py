"""A layer for each fidelity, with its priors and its guide. `NARGP` is built of the same layers.

Hebbal (2021, section 6.1) has a Gaussian for each layer's inducing values, and point estimates of
the parameters. The guide here is one joint Gaussian, which keeps the uncertainty of both, and how
they depend on each other.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.gp.gaussian import Base, base_samples
from pyromf.gp.kernels import Named
from pyromf.gp.layer import Inducing, Layer, Units, stationary
from pyromf.gp.parameters import Parameter, log_normal
from pyromf.gp.trends import Latent
from pyromf.inference import infer, svi
from pyromf.inference.blocks import BlockGaussian, ascend
from pyromf.inference.coordinates import Reparametrised
from pyromf.inference.correction import QUICK, corrected, probed
from pyromf.inference.density import Density
from pyromf.inference.guide_programs import refusing
from pyromf.inference.result import Inference, WarmStart
from pyromf.inference.settings import HMC, SVI, Sampler, Settings
from pyromf.inference.warm_start import GaussianStart, laplace_in_stages
from pyromf.models.deep.base import Deep, runs_at, shared_inducing
from pyromf.models.deep.mfdgp.network import COPIES, LayeredConditional, Link, Network, Pooled
from pyromf.models.kernel_model import prior_spread
from pyromf.models.shallow.model import noise_parameter, trend_parameter
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.model import at_probes

_GUIDED_WARMUP = 50  # transitions of HMC: the guide has done part of the work
_FEW_CHEAP_RUNS = 48  # so few can mislead a fit that takes them alone
_LAST_STEPS = 6  # whose median ELBO picks among starts
_INDUCING_STEPS, _INDUCING_PAIRS = 16, 4
_MOVED = refusing(
    "SVI moved the inducing inputs, so its guide is not one of model.model, which has them where "
    "they started. Raise inducing= to the number of costlier runs."
)


class Autoregressive(Deep):
    """f_t(x) = mean_t + g_t(x, f_(t-1)(x)), where g_t is a Gaussian process with a `Link`."""

    def declare(self, data: Data) -> Sequence[Parameter]:
        levels, links = {"fidelity": data.fidelities}, {"upper_fidelity": data.fidelities[1:]}
        upper, usual = (torch.arange(len(data.fidelities)) > 0).double(), self._expected(data)
        meaning = "distance over which the function, or what is added to the one below, changes"
        amplitude = log_normal(usual["amplitude"], prior_spread(data, usual["amplitude_spread"]))
        lengths = usual["lengthscale"], usual["lengthscale_spread"]
        parameters = [
            *by_input("lengthscale", meaning, data, *lengths),
            Parameter("amplitude", amplitude, "std of that, about its trend", "y", levels),
            noise_parameter(data, levels),
            trend_parameter(data.scale, levels),
        ]
        if len(data.fidelities) == 1:
            return parameters
        meaning = "distance over which the link to the fidelity below changes"
        along = "change in the fidelity below over which the link bends"
        amplitude = log_normal(usual["link_amplitude"], prior_spread(data, 1.5)[1:])
        below = log_normal(usual["below_lengthscale"], 1.0)
        lengths = usual["link_lengthscale"], 1.2 * upper[1:]
        return [
            Parameter("link_amplitude", amplitude, "std of the link", "y", links),
            *by_input("link_lengthscale", meaning, data, *lengths),
            Parameter("below_lengthscale", below, along, "y below", links),
            *parameters,
        ]

    def _expected(self, data: Data) -> dict[str, Any]:
        """What the default priors expect. The link is large, and close to linear."""
        diagonals = [math.sqrt(len(span)) * span for _, span in data.ranges]
        # A link and a constant fit any two runs, so with so few the rest need not be small.
        small = torch.tensor([t > 0 and runs > 2 for t, runs in enumerate(data.sizes)])
        return {
            "lengthscale": [each / 2 for each in diagonals],
            "lengthscale_spread": torch.tensor(
                [1.5, *[0.7] * len(diagonals[1:])], dtype=torch.float64
            ),
            "amplitude": data.scale.where(~small, data.scale / math.e),
            "amplitude_spread": torch.tensor([1.0, *[1.5] * len(diagonals[1:])]).double(),
            "link_amplitude": 3 * data.scale[1:],
            "link_lengthscale": [8 * each for each in diagonals[1:]],
            "below_lengthscale": 3 * data.scale[:-1],
        }

    def condition(self, data: Data, theta: Values) -> Conditional:
        count = len(theta["noise"])
        if count == 1 and len(data.fidelities) > 1:  # a point estimate's layers are uncertain too
            copies = {site: each.expand(COPIES, *each.shape[1:]) for site, each in theta.items()}
            return Pooled(self.condition(data, copies))
        network = self._network(data, shared_inducing(theta), base_samples(count))
        return LayeredConditional(network, data)

    def _observed(self, data: Data, theta: Values) -> dict[str, Layer]:
        return self._network(data, theta, None).observed(data.fidelities)

    def _network(self, data: Data, theta: Values, base: Base | None) -> Network:
        """The layers at a batch of draws. Predictions have base samples, and the fit has none."""
        mappings = self._mappings(data, theta, base)
        network = Network(theta["noise"], mappings, base and base(len(data.fidelities)))
        for t, x in enumerate(data.xs):
            inducing = self._pinned(data, theta, t, base)
            points = x if inducing is None else torch.cat([x, inducing.x])
            inputs, variance = network.inputs_and_variance(points, t)
            runs = runs_at(data, t, inputs[..., : len(x), :], theta["noise"][..., t])
            if variance is not None and "rho" in theta:  # what is left open below acts as noise
                passed = theta["rho"][..., t - 1, None].square() * variance[..., : len(x)]
                runs = runs._replace(noise=runs.noise + passed)
            # An inducing input's last coordinate is tied to the layer below, as a run's is.
            inducing = inducing and Inducing(inputs[..., len(x) :, :], inducing.values)
            prior = self._link(data, theta, t) if t else self._delta(data, theta, t)
            network.layers.append(Layer(prior, partial(self._mean, data, theta, t), runs, inducing))
        return network

    def _delta(self, data: Data, theta: Values, t: int) -> Latent:
        name = cast(Named, self._kernel.factors[0]).name
        length = of_level("lengthscale", data, theta, t)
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
        """The inducing inputs and values of layer t, if it has any."""
        raise NotImplementedError

    def _mappings(self, data: Data, theta: Values, base: Base | None) -> list[Units]:
        return []

    def infer(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        inducing = self._inducing(data)
        density = self._density_at(data, inducing)
        starts, predict = partial(self._starts, data), partial(at_probes, self, data)
        if isinstance(settings, Sampler) and start is None and density.size:
            # The mode of all the layers at once is often a poor one: SVI's guide is a better start.
            start = fit_guide(density, SVI(draws=1), None, starts, []).warm_start
            if isinstance(settings, HMC):
                settings = replace(settings, warmup=settings.warmup or _GUIDED_WARMUP)
            if isinstance(start, GaussianStart) and (other := self._for_sampler(density, data)):
                return other.sample(settings, start.within(density), predict)
        if not (isinstance(settings, SVI) and settings.full_rank and density.size):
            return infer(density, settings, start, predict)
        fit = fit_guide(density, settings, start, starts, self._movable(data, inducing))
        return probed(density, fit, predict) if fit.count > QUICK else fit

    def _for_sampler(self, density: Density, data: Data) -> Reparametrised | None:
        """The density in coordinates that suit a sampler better, if there are any."""
        return None

    def _starts(self, data: Data) -> list[GaussianStart]:
        return shallow_starts(data, partial(self._density_at, data, {}))

    def _movable(self, data: Data, inducing: Values) -> list[Tensor]:
        """The inducing inputs that SVI optimises."""
        return []


def by_input(
    name: str, meaning: str, data: Data, medians: Sequence[Tensor], spreads: Tensor
) -> list[Parameter]:
    """A log-normal distance for each input of each of the last `len(medians)` fidelities.

    It is one parameter if they all have the target's width. If not, each has "name_fidelity".
    """
    fidelities = data.fidelities[-len(medians) :]
    if all(len(median) == len(data.inputs) for median in medians):
        axis = "fidelity" if fidelities == data.fidelities else "upper_fidelity"
        prior = log_normal(torch.stack(list(medians)), spreads[:, None])
        return [Parameter(name, prior, meaning, "x", {axis: fidelities, "input": data.inputs})]
    return [
        Parameter(
            f"{name}_{fidelity}", log_normal(*prior), meaning, "x", input_axis(data, fidelity)
        )
        for fidelity, *prior in zip(fidelities, medians, spreads, strict=True)
    ]


def of_level(name: str, data: Data, theta: Values, level: int) -> Tensor:
    """One fidelity's part of what `by_input` declared."""
    if name in theta:
        return theta[name][..., level - len(data.fidelities), :]
    return theta[f"{name}_{data.fidelities[level]}"]


def input_axis(data: Data, fidelity: str) -> dict[str, Sequence[str]]:
    """The name and labels of the axis along one fidelity's inputs."""
    width = data.xs[data.level_of(fidelity)].shape[1]
    if width == len(data.inputs):
        return {"input": data.inputs}
    return {f"input_{fidelity}": [str(i) for i in range(width)]}


def shallow_starts(data: Data, density_of: Callable[[Data], Density]) -> list[GaussianStart]:
    """Laplace fits of the shallow model, in which each layer sees the mean of the one below.

    The first takes one fidelity after another, and the second all at once.
    """
    stages = [density_of(data.select(data.level <= t)) for t in range(len(data.xs))]
    few = len(stages) > 1 and data.sizes[0] <= _FEW_CHEAP_RUNS
    return [laplace_in_stages(each) for each in [stages, stages[-1:]][: 1 + few]]


def fit_guide(
    density: Density,
    settings: SVI,
    start: WarmStart | None,
    cold_starts: Callable[[], list[GaussianStart]],
    movable: Sequence[Tensor],
) -> Inference:
    """Train from `start`, or keep the best of the cold starts. Then optimise `movable` too."""
    warm = isinstance(start, GaussianStart) and start.suits(density)
    settings = settings if warm else replace(settings, steps=settings.steps or svi.STEPS)
    plain = replace(settings, correct=False)
    fits = [svi.full_rank(density, plain, each) for each in ([start] if warm else cold_starts())]
    fit = max(fits, key=lambda f: 0.0 if f.elbo is None else float(f.elbo[-_LAST_STEPS:].median()))
    assert fit.elbo is not None
    assert isinstance(fit.warm_start, GaussianStart)
    guide = fit.warm_start.within(density)
    if movable:
        whole = BlockGaussian.whole(guide)
        whole, elbo = ascend(density, whole, _INDUCING_STEPS, _INDUCING_PAIRS, movable)
        guide, elbo = whole.dense(), torch.cat([fit.elbo, elbo])
        fit = replace(svi.draw(density, whole, fit.count, elbo, fit.warm_start), guide=_MOVED)
    return corrected(density, guide, fit) if settings.correct else fit
