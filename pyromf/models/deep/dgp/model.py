"""The deep Gaussian process (Salimbeni and Deisenroth, 2017; Hebbal, 2021, chapter 4)."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from pyromf.core import designs, limits
from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.handlers import Values
from pyromf.gp.held_out import HeldOut
from pyromf.gp.kernels import Box
from pyromf.gp.layer import Inducing, Layer, Units, spread_out, stationary
from pyromf.gp.parameters import Parameter, at_least, log_normal
from pyromf.gp.trends import Latent
from pyromf.inference import infer
from pyromf.inference.blocks import BlockGaussian, ascend
from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian
from pyromf.inference.result import Inference, WarmStart
from pyromf.inference.settings import HMC, SVI, Sampler, Settings
from pyromf.inference.svi import DRAWS, draw
from pyromf.inference.warm_start import GaussianStart
from pyromf.models.base import per_output
from pyromf.models.deep.base import Deep, runs_at, shared_inducing
from pyromf.models.deep.dgp.pinned import Pinned
from pyromf.models.deep.dgp.slip import Slip, sample_slips, unforeseen, with_slips
from pyromf.models.shallow.model import noise_parameter, trend_parameter
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.mixture import Mixture

_MOST_INDUCING = 500
_MOST_VALUES = 100_000  # inducing values, over all hidden units
_PROBES, _PROBED_ENTRIES = 8, 2_000_000  # points that judge a sampler; covariances held at once
# Short paths only diffuse, and a longer step leaves a chain stuck where the posterior is thinnest.
_PINNED = HMC(chains=12, warmup=50, max_steps=96, target_accept=0.9)
# Of y's spread, with one input. The runs then pin the warp, and smaller noise is only a funnel.
# With more inputs no floor is set, since it would cost a search its last digits.
_LEAST_NOISE = 1e-3
_SLIP = 0.8  # a cliff in the middle of its gap may reach either end
# Training starts narrow, near a plain GP that follows the runs closely. In prior stds:
_START, _START_STD = {"warp_amplitude": -1.0, "lengthscale": -0.4, "noise": 1.0}, 0.03
_FEW_RUNS = 64  # up to here, steps and particles are cheap, and the posterior is wide
_STEPS, _FEW_RUNS_STEPS, _WARM_STEPS = 250, 400, 30


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DGP(Deep):
    """y = f(h_(L-1)) + noise, where h_0 = x and h_l = h_(l-1) + g_l(h_(l-1)).

    f and each unit of each g_l are independent Gaussian processes. The g_l warp the inputs, so
    that f can be steep in one place and flat in another.

    Args:
        layers: L, which counts f. One layer is a plain `GP`.
        width: The units of each hidden layer. By default, one for each input.
        inducing: The number of inducing inputs of each hidden layer.
        kernel: Of f: "squared_exponential" or a Matern. Each g_l has a Matern 5/2.
        priors: On f's `lengthscale`, `amplitude`, `noise` and `trend_scale`; and on
            `warp_amplitude`, `warp_lengthscale`, `slip` and, past two layers, `inner_lengthscale`.
    """

    layers: int = 2
    width: int | None = None
    inducing: int = 32

    capabilities = dataclasses.replace(Deep.capabilities, multi_fidelity=False)
    _counts: ClassVar[tuple[str, ...]] = ("layers", "inducing", "width")

    def __post_init__(self) -> None:
        super().__post_init__()
        limits.within(self.inducing, _MOST_INDUCING, "inducing", "A warp needs only a few dozen.")

    def _check(self, data: Data) -> None:
        count = (self.layers - 1) * (self.width or len(data.inputs)) * self.inducing
        what = f"DGP has {count:,} inducing values for this data"
        limits.within(count, _MOST_VALUES, what, "Lower layers, width or inducing.")
        super()._check(data)

    def declare(self, data: Data) -> Sequence[Parameter]:
        units, size = self._units(data)
        noise = noise_parameter(data, {})
        if self.layers > 1 and len(data.inputs) == 1:
            prior = at_least(_LEAST_NOISE * data.scale[0], noise.prior)
            noise = dataclasses.replace(noise, prior=prior)
        parameters = [
            *self._kernel.declare({}, Box(units, 0 * size, size), data.scale[0]),
            noise,
            trend_parameter(data.scale[0], {}),
        ]
        hidden = [f"g{number}" for number in range(1, self.layers)]
        changes = "distance over which the warp changes"
        if hidden:
            meaning = "std of the warp, as a share of the inputs' range"
            slides = "how far a feature may lie off, as a share of the distance between runs"
            length = log_normal(0.3 * math.sqrt(len(data.inputs)) * data.span, 1.0)
            parameters += [
                Parameter("warp_amplitude", log_normal(0.3, 1.0), meaning, "", {"layer": hidden}),
                Parameter("warp_lengthscale", length, changes, "x", {"input": data.inputs}),
                Parameter("slip", _SLIP, slides, support=constraints.nonnegative),
            ]
        if hidden[1:]:
            length = log_normal(0.3 * math.sqrt(len(units)) * size, 1.0)
            dims = {"inner_layer": hidden[1:], "unit": units}
            parameters.append(Parameter("inner_lengthscale", length, changes, "x", dims))
        return parameters

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: the priors, the warp, the runs, and the slip of a prediction."""
        self._program(data, data, self._fixed_inducing(data))
        if self.layers > 1:
            sample_slips(data)

    @per_output
    def guide(self, data: Data) -> None:
        """The Pyro guide that SVI trains: a Gaussian block for each hidden unit."""
        super().guide(data)
        if self.layers > 1:
            sample_slips(data)

    def condition(self, data: Data, theta: Values) -> Conditional:
        warped = self._warped(data, shared_inducing(theta))
        warped.f.check()
        if "_unforeseen" not in theta or not len(data.y):  # one layer, an old file, or the prior
            return warped
        slip = Slip.of(data, theta)
        return dataclasses.replace(warped, warp=lambda x: warped.warp(slip(x)))

    def _observed(self, data: Data, theta: Values) -> dict[str, Layer]:
        return {"y": self._warped(data, theta).f}

    def _warped(self, data: Data, theta: Values) -> "Warped":
        (names, size), g = self._units(data), []
        for number in range(self.layers - 1):
            z, v = data.low + data.span * theta["_inducing"], theta["_values"][..., number, :, :]
            length = theta["warp_lengthscale"]
            if number:
                z, length = self._carry(data, z), theta["inner_lengthscale"][..., number - 1, :]
            amplitude = theta["warp_amplitude"][..., number, None]
            prior = stationary("matern52", length[..., None, :], amplitude)
            # A unit's last value sets how far it strays from its mean between the inducing inputs.
            g.append(Units(Layer(prior, inducing=Inducing(z, v[..., :-1])), v[..., -1]))

        def warp(x: Tensor) -> Tensor:
            h = x
            for number, units in enumerate(g):
                h = (h if number else self._carry(data, h)) + size * units(h)
            return h

        kernel = self._kernel.bind(theta, Box(names, 0 * size, size))
        prior = Latent(kernel, theta["trend_scale"].square())
        f = Layer(prior, lambda _: data.center[0], runs_at(data, 0, warp(data.x), theta["noise"]))
        return Warped(warp, f, theta["noise"])

    def _units(self, data: Data) -> tuple[Sequence[str], Tensor]:
        """The hidden units' names and ranges: the inputs' own, if there are as many."""
        if self.layers == 1 or self.width is None or self.width == len(data.inputs):
            return data.inputs, data.span
        return [f"h{i}" for i in range(self.width)], torch.ones(self.width, dtype=torch.float64)

    def _carry(self, data: Data, x: Tensor) -> Tensor:
        """The mean of h_1. In another width, the scaled inputs are dealt out to the units."""
        width = len(self._units(data)[0])
        if width == len(data.inputs):
            return x - data.low
        deal = torch.arange(len(data.inputs))[:, None] % width == torch.arange(width)
        return (x - data.low) / data.span @ deal.double()

    def _inducing(self, data: Data) -> Values:
        """Spread-out runs, and other points while those are few: a refit keeps its shape.

        `_unforeseen` is settled with them, since it too follows from the runs and outlasts a refit.
        """
        if self.layers == 1:
            return {}
        runs = spread_out((data.x - data.low) / data.span, self.inducing)
        others = torch.as_tensor(designs.sobol(self.inducing, len(data.inputs), seed=0))
        points = torch.cat([runs, others])[: self.inducing]
        return {"_inducing": points, "_unforeseen": unforeseen(data.detached(), self.kernel)}

    def _whitened(self, data: Data, inducing: Values) -> dict[str, tuple[int, ...]]:
        shape = self.layers - 1, len(self._units(data)[0]), self.inducing + 1
        return {"_values": shape} if inducing else {}

    def _density(self, data: Data) -> Density:
        """For every method but the default: they correlate all the latents."""
        density = super()._density(data)
        fix = 'Fit by method="svi" with no guide, or lower DGP\'s width or inducing.'
        self._check_parameters(density.size, fix)
        if self.layers > 1:
            density.identified = partial(self._identified, data)
        return density

    def _whole_density(self, data: Data) -> Density:
        density = super()._whole_density(data)
        density.identified = partial(self._identified, data) if self.layers > 1 else None
        return density

    def _identified(self, data: Data, theta: Values) -> Values:
        """Many warps give one function, so chains are judged on the function and the noise."""
        unit = torch.as_tensor(designs.sobol(_PROBES, len(data.inputs), seed=0))
        probes = data.low + data.span * unit
        size, parts = max(1, _PROBED_ENTRIES // (len(data.y) + self.inducing) ** 2), []
        for rows in torch.arange(len(theta["noise"])).split(size):
            warped = self._warped(data, shared_inducing({k: v[rows] for k, v in theta.items()}))
            parts.append(warped.f.moments(warped.warp(probes)))
        mean, variance = map(torch.cat, zip(*parts, strict=True))
        return {"predictive_mean": mean, "predictive_std": variance.sqrt(), "noise": theta["noise"]}

    def infer(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        if self.layers == 1:
            return super().infer(data, settings, start)
        return with_slips(self._infer_warp(data, settings, start), data)

    def _infer_warp(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        if isinstance(settings, Sampler):
            return self._sample(data, settings, start)
        if not isinstance(settings, SVI) or settings.guide is not None:
            return super().infer(data, settings, start)
        if settings.correct:
            raise InputError("DGP has too many latents for correct=True. Drop it, or use HMC.")
        warm = start if isinstance(start, BlockStart) else None
        inducing = warm.inducing if warm else self._inducing(data)
        density = self._density_at(data, inducing)
        guide, elbo = train(density, warm, settings)
        return draw(density, guide, settings.draws or DRAWS, elbo, BlockStart(guide, inducing))

    def _sample(self, data: Data, settings: Sampler, start: WarmStart | None) -> Inference:
        density = self._density(data)
        pinned = start is None and len(data.inputs) == 1 and Pinned.suits(density)
        if isinstance(settings, HMC) and pinned and not settings.draws:
            given = {name: value for name, value in vars(settings).items() if value is not None}
            settings = dataclasses.replace(_PINNED, **given)
        if start is not None:
            return infer(density, settings, start)
        # The mode is a warp that fits the runs by chance, far from the mass.
        guide = self._guide_start(density)
        if not pinned:
            return infer(density, settings, GaussianStart.of(density, guide))
        runs = data.low + data.span * self._inducing(data)["_inducing"][: len(data.y)]
        return Pinned(density, data, runs).sample(settings, guide)

    def _guide_family(self, density: Density) -> BlockGaussian:
        return train(density)[0] if self.layers > 1 else super()._guide_family(density)

    def _guide_start(self, density: Density) -> Gaussian:
        """The Gaussian that `fit` finds: a deep model's mode says little about its posterior."""
        return train(density)[0].dense() if self.layers > 1 else super()._guide_start(density)


@dataclass(frozen=True)
class Warped:
    """The `Conditional` of f(warp(x)), whose runs have the `noise` std (draws,).

    Each draw fixes the warp, and the last layer stays Gaussian.
    """

    warp: Callable[[Tensor], Tensor]
    f: Layer
    noise: Tensor

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        mean, variance = (each[..., None] for each in self.f.moments(self.warp(x)))
        return Mixture.independent(mean, variance, self.noise[:, None, None].square())

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        return self.f.sample(self.warp(x), count, generator).reshape(count, -1, len(x), 1)

    def held_out(self) -> HeldOut:
        return HeldOut(*(each[..., None] for each in self.f.held_out()))


@dataclass(frozen=True)
class BlockStart(WarmStart):
    """A trained guide, and the inducing inputs that its values belong to."""

    guide: BlockGaussian
    inducing: Values


def train(
    density: Density, warm: BlockStart | None = None, settings: SVI | None = None
) -> tuple[BlockGaussian, Tensor]:
    """The guide, a Gaussian block for each unit (Hebbal, 2021, 4.1.1), and each step's ELBO."""
    few = density.observations <= _FEW_RUNS
    settings = settings or SVI()
    steps = settings.steps or (_WARM_STEPS if warm else _FEW_RUNS_STEPS if few else _STEPS)
    guide = warm.guide if warm else BlockGaussian.over(density, ["_values"], _START_STD, _START)
    pairs = -(-settings.particles // 2) if settings.particles else 4 if few else 2
    return ascend(density, guide, steps, pairs, rate=settings.learning_rate)
