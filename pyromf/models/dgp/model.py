"""The deep Gaussian process (Salimbeni and Deisenroth, 2017; Hebbal, 2021, chapter 4)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from pyromf.core import designs, limits
from pyromf.core.data import Data
from pyromf.core.handlers import Values, isolated
from pyromf.gp.layer import Inducing, Layer, spread_out, stationary
from pyromf.gp.priors import Parameter, log_normal
from pyromf.gp.trends import Latent
from pyromf.inference.density import Density
from pyromf.inference.guides import full_rank_guide
from pyromf.inference.laplace import Gaussian
from pyromf.inference.natural import BlockGaussian, ascend
from pyromf.inference.result import Inference, Options
from pyromf.inference.svi import DRAWS
from pyromf.models.base import per_output
from pyromf.models.deep import Deep, runs_at
from pyromf.models.mfdgp.network import Base, Network, Units
from pyromf.models.shallow.model import noise_parameter, trend_parameter

# Training starts near a plain GP that follows the runs closely. In prior stds from the median:
_START = {"warp_amplitude": -1.0, "lengthscale": -0.4, "noise": 1.0}
_MOST_INDUCING = 500
_MOST_VALUES = 100_000  # inducing values, over all hidden units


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
            `warp_amplitude`, `warp_lengthscale` and, past two layers, `inner_lengthscale`.
    """

    layers: int = 2
    width: int | None = None
    inducing: int = 32

    _multi_fidelity: ClassVar[bool] = False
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
        parameters = [
            *self._kernel.declare({}, units, size, data.scale[0]),
            noise_parameter(data, {}),
            trend_parameter(data.scale[0], {}),
        ]
        hidden = [f"g{number}" for number in range(1, self.layers)]
        bend = "distance over which the warp changes"
        if hidden:
            meaning = "std of the warp, as a share of the inputs' range"
            length = log_normal(0.3 * math.sqrt(len(data.inputs)) * data.span, 1.0)
            parameters += [
                Parameter("warp_amplitude", log_normal(0.3, 1.0), meaning, "", {"layer": hidden}),
                Parameter("warp_lengthscale", length, bend, "x", {"input": data.inputs}),
            ]
        if hidden[1:]:
            length = log_normal(0.3 * math.sqrt(len(units)) * size, 1.0)
            dims = {"inner_layer": hidden[1:], "unit": units}
            parameters.append(Parameter("inner_lengthscale", length, bend, "x", dims))
        return parameters

    def _network(self, data: Data, theta: Values, base: Base | None) -> Network:
        size, g = self._units(data)[1], []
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

        prior = Latent(self._kernel.bind(theta), theta["trend_scale"].square())
        f = Layer(prior, lambda _: data.center[0], runs_at(data, 0, warp(data.x), theta["noise"]))
        return Network(theta["noise"][..., None], warp, layers=[f])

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
        """Spread-out runs, and other points while those are few: a refit keeps its shape."""
        if self.layers == 1:
            return {}
        runs = spread_out((data.x - data.low) / data.span, self.inducing)
        others = torch.as_tensor(designs.sobol(self.inducing, len(data.inputs), seed=0))
        return {"_inducing": torch.cat([runs, others])[: self.inducing]}

    def _whitened(self, data: Data, inducing: Values) -> dict[str, tuple[int, ...]]:
        shape = self.layers - 1, len(self._units(data)[0]), self.inducing + 1
        return {"_values": shape} if inducing else {}

    def _density(self, data: Data) -> Density:
        """For every method but the default, and for `guide`: they correlate all the latents."""
        density = super()._density(data)
        mend = 'Fit by method="svi" with no guide, or lower DGP\'s width or inducing.'
        self._check_parameters(density.size, mend)
        return density

    def _infer(self, data: Data, options: Options, state: Any) -> Inference:
        if self.layers == 1 or options.method != "svi" or options.guide is not None:
            return super()._infer(data, options, state)
        guide, inducing = state or (None, self._inducing(data))
        density = self._density_at(data, inducing)
        guide, elbo = _train(density, guide, options.steps)
        return guide.inference(density, options.draws or DRAWS, elbo, (guide, inducing))

    @per_output
    def guide(self, data: Data) -> None:
        """A full-rank Gaussian Pyro guide, which starts at the Gaussian that `fit` finds."""
        if self.layers == 1:
            return super().guide(data)

        def start() -> tuple[Density, Gaussian]:
            with isolated(0):
                density = self._density(data)
                return density, _train(density)[0].dense()

        full_rank_guide(*data.cached("guide", self, start), type(self).__name__)


def _train(
    density: Density, warm: BlockGaussian | None = None, steps: int | None = None
) -> tuple[BlockGaussian, Tensor]:
    """Each unit's inducing values are one Gaussian block."""
    small = density.observations <= 64
    steps = steps or (30 if warm else 400 if small else 250)
    guide = warm or BlockGaussian.over(density, ["_values"], 0.03, _START)
    return ascend(density, guide, steps, pairs=4 if small else 2)
