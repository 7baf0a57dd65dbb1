"""Layers joined into a deep Gaussian process: their kernel, the network, and its prediction.

The kernel is that of Cutajar and others (2019). In a prediction the lower layers are sampled, and
the last one stays Gaussian.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.gp.correlations import correlation
from pyromf.gp.held_out import HeldOut
from pyromf.gp.layer import Layer, Units, join
from pyromf.gp.trends import Latent
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.mixture import Mixture, log_mean_exp

_SMOOTH = "squared_exponential"
COPIES = 16  # of a point estimate, each with its own samples of the lower layers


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


@dataclass(frozen=True)
class Network:
    """A deep model at one batch of draws. A model fills `layers` from cheap to costly.

    Attributes:
        noise: (..., fidelities), the std of the observation noise.
        mappings: From each fidelity's inputs to those of the one below. None are needed if all
            have the same inputs.
        base: (..., fidelities): how many stds from its mean each layer lies when it feeds the
            next. None stands for 0.
    """

    noise: Tensor
    mappings: list[Units] = field(default_factory=list)
    base: Tensor | None = None
    layers: list[Layer] = field(default_factory=list)

    def observed(self, fidelities: Sequence[str]) -> dict[str, Layer]:
        """The layers that have runs, by the name of the site that observes them."""
        names = [f"y_{name}" for name in fidelities] if len(fidelities) > 1 else ["y"]
        sites = dict(zip(names, self.layers, strict=True))
        for name, mapping in zip(fidelities[1:], self.mappings, strict=False):
            sites[f"mapped_{name}"] = mapping.layer
        return {site: layer for site, layer in sites.items() if layer.runs and layer.runs.y.numel()}

    def value(self, level: int, inputs: Tensor) -> Tensor:
        """One layer's function, as the layer above sees it."""
        return self.layers[level](inputs, None if self.base is None else self.base[..., level])

    def inputs(
        self, x: Tensor, level: int, value: Callable[[int, Tensor], Tensor] | None = None
    ) -> Tensor:
        """What a fidelity's layer is given at x: x, and the `value` there of the layer below."""
        if level == 0:
            return x
        below = self.below(x, level, value)
        return join([x.mT, (value or self.value)(level - 1, below)[..., None, :]], -2).mT

    def below(
        self, x: Tensor, level: int, value: Callable[[int, Tensor], Tensor] | None = None
    ) -> Tensor:
        """What the layer below is given, when a fidelity reads it at x."""
        return self.inputs(self.mappings[level - 1](x) if self.mappings else x, level - 1, value)

    def inputs_and_variance(self, x: Tensor, level: int) -> tuple[Tensor, Tensor | None]:
        """`inputs`; and the variance of the layer below, if only its mean is passed up."""
        variances = {}

        def mean(level: int, inputs: Tensor) -> Tensor:
            value, variances[level] = self.layers[level].moments(inputs)
            return value

        return self.inputs(x, level, mean if self.base is None else None), variances.get(level - 1)


class LayeredConditional:
    """The `Conditional` of a network. Fidelities covary through its components' means."""

    def __init__(self, network: Network, data: Data) -> None:
        self.network, self.data = network, data
        for layer in network.layers:
            layer.check()

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        network, top = self.network, max(levels)
        means: dict[int, Tensor] = {}

        def value(level: int, inputs: Tensor) -> Tensor:
            return means.setdefault(level, network.value(level, inputs))

        means[top], variance = network.layers[top].moments(network.inputs(x, top, value))
        for level in levels if network.mappings else ():
            if level < top and self.data.xs[level].shape[1] == x.shape[1]:
                # A cheap run at x is made at x itself, not where the mapping sends it.
                means[level] = network.value(level, network.inputs(x, level))
        return Mixture.independent(
            torch.stack([means[level] for level in levels], -1),
            torch.stack([variance * (level == top) for level in levels], -1),
            network.noise[:, None, list(levels)].square(),
        )

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        def draw(level: int, inputs: Tensor, count: int = 1) -> Tensor:
            return self.network.layers[level].sample(inputs, count, generator).squeeze(0)

        # Above the first layer, each sample has inputs of its own.
        counts = [1] * count if level else [count]
        samples = [draw(level, self.network.inputs(x, level, draw), each) for each in counts]
        return torch.stack(samples).reshape(count, -1, len(x), 1)

    def held_out(self) -> HeldOut:
        parts = zip(*(layer.held_out() for layer in self.network.layers), strict=True)
        return HeldOut(*(torch.cat(each, -1)[..., None] for each in parts))


class Pooled:
    """Copies of one draw that differ in their base samples, as one Gaussian of equal moments."""

    def __init__(self, copies: Conditional) -> None:
        self.copies = copies

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        mixture = self.copies.mixture(x, levels)
        return Mixture(mixture.mean[None], mixture.covariance[None], mixture.noise[None])

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        samples = self.copies.sample(x, level, -(-count // COPIES), generator)
        return samples.flatten(0, 1)[:count, None]

    def held_out(self) -> HeldOut:
        means, variances, log_probs, weights, rest = self.copies.held_out()
        variance = variances.mean(0) + means.var(0, correction=0)
        fields = means.mean(0), variance, log_mean_exp(log_probs), weights.mean(0), rest[0]
        return HeldOut(*(each[None] for each in fields))
