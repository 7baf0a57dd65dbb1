"""SVI for many latents: natural gradients on Gaussian blocks, beside Adam on the rest.

This is the optimiser of Hebbal (2021, section 4.1.1), for any Pyro program. A full-rank guide
over hundreds of latents is too slow to fit, so only those within a block are correlated.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyromf.core.errors import FitError
from pyromf.gp.gaussian import diagonal
from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian
from pyromf.inference.result import Inference
from pyromf.inference.svi import balanced_normal, deferred_weights

_MOST_FAILURES = 12
_MOST_RETREATS = 3
_WINDOW = 20  # steps whose median ELBO shows how training is going


@dataclass(frozen=True)
class BlockGaussian:
    """A Gaussian over a density's z. Latents outside every block are independent.

    Attributes:
        mean: (size,).
        index: (blocks, k), the places in z of each block's latents.
        factors: (blocks, k, k), a square root of each block's covariance.
        log_scale: (size,), the log std of each latent outside the blocks, and 0 inside.
    """

    mean: Tensor
    index: Tensor
    factors: Tensor
    log_scale: Tensor

    @classmethod
    def over(
        cls, density: Density, sites: Sequence[str], std: float, start: Mapping[str, float] = {}
    ) -> "BlockGaussian":
        """A block along the last axis of each of `sites`, which must be equally long.

        Every latent has the given `std`, and starts `start[site]` from its prior median. Both
        are counted in prior standard deviations.
        """
        places = density.split(torch.arange(density.size))
        mean = torch.zeros(density.size)
        for site in start.keys() & places.keys():
            mean[places[site]] = start[site]
        index = torch.cat([places[site].reshape(-1, places[site].shape[-1]) for site in sites])
        factors = std * torch.eye(index.shape[1]).repeat(len(index), 1, 1)
        log_scale = torch.full_like(mean, math.log(std)).index_fill(0, index.flatten(), 0.0)
        return cls(mean, index, factors, log_scale)

    @classmethod
    def whole(cls, guide: Gaussian) -> "BlockGaussian":
        """One block that holds every latent."""
        index = torch.arange(len(guide.mean))[None]
        return cls(guide.mean, index, guide.factor[None], torch.zeros_like(guide.mean))

    def __call__(self, noise: Tensor) -> Tensor:
        offset = self.log_scale.exp() * noise
        offset[:, self.index] = torch.einsum("bij,sbj->sbi", self.factors, noise[:, self.index])
        return self.mean + offset

    def log_prob(self, noise: Tensor) -> Tensor:
        """The log density of `self(noise)`."""
        volume = self.log_scale.sum() + torch.linalg.slogdet(self.factors)[1].sum()
        return -0.5 * (noise.square() + math.log(2 * math.pi)).sum(-1) - volume

    def dense(self) -> Gaussian:
        return Gaussian(self.mean, (self(torch.eye(len(self.mean))) - self.mean).mT)

    def inference(self, density: Density, count: int, elbo: Tensor, state: object) -> Inference:
        """`count` draws."""
        noise = balanced_normal(count, density.size)
        z = self(noise)
        weigh = deferred_weights(density, z, self.log_prob(noise))
        return Inference(density.constrain(z), count, elbo=elbo, weigh=weigh, state=state)


def natural_step(
    factors: Tensor, noise: Tensor, slopes: Tensor, rate: float, trust: float = math.inf
) -> tuple[Tensor, Tensor]:
    """One natural-gradient step on Gaussian blocks. Returns each mean's move, and new factors.

    The precision moves by `rate` toward the mean curvature of the log density, which Stein's
    lemma gives from gradients alone (Khan and Rue, 2023). The guide's own score is the control
    variate. If the density is Gaussian and `noise` has exact first and second moments, one step
    of rate 1 lands on it.

    Args:
        factors: (blocks, k, k).
        noise, slopes: (particles, blocks, k): standard normal draws, and the log density's
            gradient at the points that they give.
        trust: The most that a mean may move, in stds, or a precision change, as a share.
    """
    excess = torch.einsum("sbi,bij->sbj", slopes, factors) + noise
    bend = torch.einsum("sbi,sbj->bij", excess, noise) * (-rate / len(noise))
    bend = _within((bend + bend.mT) / 2, trust)
    diagonal(bend).add_(1)
    root = torch.linalg.cholesky_ex(bend)[0]
    factors = torch.linalg.solve_triangular(root.mT, factors, upper=True, left=False)
    move = torch.linalg.solve_triangular(root, rate * excess.mean(0)[..., None], upper=False)
    return (factors @ _within(move, trust))[..., 0], factors


def _within(matrices: Tensor, limit: float) -> Tensor:
    return matrices * (limit / torch.linalg.matrix_norm(matrices, keepdim=True)).clamp(max=1)


def ascend(
    density: Density,
    guide: BlockGaussian,
    steps: int,
    pairs: int,
    free: Sequence[Tensor] = (),
    pace: float = 1.0,
) -> tuple[BlockGaussian, Tensor]:
    """Raise the ELBO. Returns the guide, and the ELBO at each step.

    A step that meets a density that is not finite is taken back, and later ones are smaller. So
    are all the steps since the best window, if the ELBO falls far below that.

    Args:
        pairs: Of antithetic particles in each step.
        free: Other tensors that the density reads, such as inducing inputs, in units where 1 is
            far. Adam changes them in place.
        pace: A factor on every step size.
    """
    outside = torch.ones(density.size).index_fill(0, guide.index.flatten(), 0.0)
    mean, log_scale = guide.mean.clone(), guide.log_scale.clone()
    adam = _Adam([mean, log_scale, *free], [0.05, 0.05, *[0.005] * len(free)])
    factors, index = guide.factors, guide.index
    good, failures = (factors, adam.snapshot()), 0
    trace: list[Tensor] = []
    peak, kept, retreats = -math.inf, (0, *good), 0
    while len(trace) < steps:
        guide = BlockGaussian(mean, index, factors, log_scale)
        half = torch.randn(pairs, density.size)
        noise = torch.cat([half, -half])
        values, slopes, pulls = _gradients(density, guide(noise), free)
        if not (values.sum() + slopes.square().sum() + sum(p.sum() for p in pulls)).isfinite():
            failures += 1
            if failures > _MOST_FAILURES:
                raise FitError(
                    "Training diverged, even with far smaller steps. Check that the priors and "
                    "any fixed values are in the units of the data, or fit a shallow model."
                )
            adam.restore(good[1])
            factors, pace = good[0] / 2**failures, 0.7 * pace
            log_scale -= outside * failures * math.log(2)
            continue
        good = factors, adam.snapshot()
        trace.append((values - guide.log_prob(noise)).mean())
        # Full steps at first; over the last third they shrink, to average out the noise.
        size = pace * min(1.0, 3 * (1 - len(trace) / steps) + 0.05)
        widen = (slopes * noise).mean(0) * log_scale.exp() + 1
        move, factors = natural_step(factors, noise[:, index], slopes[:, index], size / 10, 0.3)
        adam.step([outside * slopes.mean(0), outside * widen, *pulls], size)
        mean[index] += move
        if len(trace) % _WINDOW == 0 or len(trace) == steps:
            level = float(torch.stack(trace[-_WINDOW:]).median())
            if level > peak:
                peak, kept = level, (len(trace), factors, adam.snapshot())
            elif peak - level > max(100, 2 * density.observations) and retreats < _MOST_RETREATS:
                del trace[kept[0] :]
                adam.restore(kept[2])
                factors, pace, retreats = kept[1], 0.5 * pace, retreats + 1
    return BlockGaussian(mean, index, factors, log_scale), torch.stack(trace)


def _gradients(
    density: Density, z: Tensor, free: Sequence[Tensor]
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Each particle's log density and gradient, and the mean gradient in each of `free`."""
    values, slopes, pulls = [], [], [torch.zeros_like(each) for each in free]
    for part in z.split(density.chunk):
        leaves = [each.requires_grad_() for each in (part.detach(), *free)]
        value = density(leaves[0])
        slope, *rest = torch.autograd.grad(value.sum(), leaves, materialize_grads=True)
        values.append(value.detach())
        slopes.append(slope)
        pulls = [total + each / len(z) for total, each in zip(pulls, rest, strict=True)]
    for each in free:
        each.requires_grad_(False)
    return torch.cat(values), torch.cat(slopes), pulls


class _Adam:
    """Adam ascent in place, with Hebbal's short memory. Torch's takes a second to import."""

    def __init__(self, tensors: list[Tensor], rates: list[float]) -> None:
        self.tensors, self.rates, self.count = tensors, rates, 0
        self.moments = [(torch.zeros_like(each), torch.zeros_like(each)) for each in tensors]

    def step(self, slopes: Sequence[Tensor], size: float) -> None:
        self.count += 1
        size *= math.sqrt(1 - 0.9**self.count) / (1 - 0.8**self.count)
        for tensor, rate, slope, (first, second) in zip(
            self.tensors, self.rates, slopes, self.moments, strict=True
        ):
            first.lerp_(slope, 0.2)
            second.lerp_(slope.square(), 0.1)
            tensor.addcdiv_(first, second.sqrt() + 1e-8, value=size * rate)

    def snapshot(self) -> list[Tensor]:
        return [each.clone() for each in self.tensors]

    def restore(self, values: list[Tensor]) -> None:
        for tensor, value in zip(self.tensors, values, strict=True):
            tensor.copy_(value)
