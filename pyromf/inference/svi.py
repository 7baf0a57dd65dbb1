"""Stochastic variational inference with a full-rank Gaussian guide, by natural gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyromf.core.errors import FitError
from pyromf.core.handlers import isolated
from pyromf.inference.blocks import BlockGaussian
from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian, laplace
from pyromf.inference.natural import Trust, natural_step, whitened_gradients
from pyromf.inference.result import Inference, WarmStart
from pyromf.inference.settings import SVI
from pyromf.inference.warm_start import GaussianStart

DRAWS = 512
STEPS = 16  # from the Laplace fit, more change the guide by less than the draws' own error
_WARM_STEPS = 3
_MOST_UNSETTLED = 40  # steps that do not count, since the guide is still travelling
_MOST_RATE = 0.4
_TRUST = Trust(move=2.0, precision=(0.5, 100))  # widening is what overshoots
_OUTLIER = 8  # a particle's gradient is cut to this many times the median's length
_RECOIL = 4  # how hard a particle where the density fails pushes the guide back


def balanced_normal(count: int, size: int) -> Tensor:
    """Standard normal draws from a Sobol sequence, so that the first few are well spread too."""
    if size > torch.quasirandom.SobolEngine.MAXDIM:
        return torch.randn(count, size)
    engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=int(torch.randint(2**31, ())))
    return torch.special.ndtri(engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9))


def _step(
    density: Density, guide: Gaussian, pairs: int, rate: float
) -> tuple[Gaussian, Tensor, bool]:
    """One step on antithetic particles. Returns the guide, the ELBO and "it has settled"."""
    half = torch.randn(pairs, density.size)
    noise = torch.cat([half, -half])
    values, gradients = density.gradients(guide(noise))
    good = values.isfinite()
    if not good.any():
        return Gaussian(guide.mean, guide.factor / _RECOIL), values[0], False
    white = whitened_gradients(guide.factor, noise, gradients).where(
        good[:, None], -_RECOIL * noise
    )
    norms = white.norm(dim=1, keepdim=True)
    white = white * (_OUTLIER * norms.median() / norms.clamp(min=1e-300)).clamp(max=1)
    move, factor, distance = natural_step(guide.factor, noise, white, rate, _TRUST)
    elbo = (values - guide.log_prob(noise))[good].mean()
    return Gaussian(guide.mean + move, factor), elbo, float(distance) < 1 + 0.1 * density.size**0.5


def full_rank(density: Density, settings: SVI, start: WarmStart | None) -> Inference:
    """Fit the guide, from `start` if that suits, and otherwise from the Laplace fit."""
    draws = settings.draws or DRAWS
    if isinstance(start, GaussianStart) and start.suits(density):
        guide, steps = start.within(density), settings.steps or _WARM_STEPS
    else:  # the guide need be no more exact than the draws that will stand for it
        guide, steps = laplace(density), settings.steps or min(STEPS, 4 + draws // 32)
    pairs = max(16 if density.small else 8, density.size // 3)
    pairs = -(-settings.particles // 2) if settings.particles else pairs
    first = min(settings.learning_rate or _MOST_RATE, 1.0)
    trace: list[Tensor] = []
    settled = 0
    while settled < steps and len(trace) < steps + _MOST_UNSETTLED:
        # The rate falls as 1 / t, so that the later steps average out the noise.
        guide, elbo, calm = _step(density, guide, pairs, min(first, 2 / (settled + 3)))
        trace.append(elbo)
        settled += calm
    if not trace[-1].isfinite():
        raise FitError('SVI found no finite density near the mode. Try method="map".')
    return draw(density, guide, draws, torch.stack(trace), GaussianStart.of(density, guide))


def draw(
    density: Density,
    guide: Gaussian | BlockGaussian,
    count: int,
    elbo: Tensor,
    start: WarmStart | None,
) -> Inference:
    """`count` draws of a trained guide."""
    noise = balanced_normal(count, density.size)
    z = guide(noise)
    weigh = deferred_weights(density, z, guide.log_prob(noise))
    return Inference(density.constrain(z), count, elbo=elbo, weigh=weigh, warm_start=start)


def deferred_weights(density: Density, z: Tensor, log_guide: Tensor) -> Callable[[], Tensor]:
    """log p - log q at each draw. It costs as much as a fit, so it waits until someone asks."""

    def weigh() -> Tensor:
        with isolated(0):
            return density.values(z) - log_guide

    return weigh
