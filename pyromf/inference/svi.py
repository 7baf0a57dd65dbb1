"""Stochastic variational inference with a full-rank Gaussian guide, by natural gradients."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyromf.core.errors import FitError
from pyromf.core.handlers import isolated
from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian, laplace
from pyromf.inference.result import Inference, Options

DRAWS = 512


def balanced_normal(count: int, size: int) -> Tensor:
    """Standard normal draws from a Sobol sequence, so that the first few are well spread too."""
    if size > torch.quasirandom.SobolEngine.MAXDIM:
        return torch.randn(count, size)
    engine = torch.quasirandom.SobolEngine(size, scramble=True, seed=int(torch.randint(2**31, ())))
    return torch.special.ndtri(engine.draw(count, dtype=torch.float64).clamp(1e-9, 1 - 1e-9))


def _log_guide(guide: Gaussian, noise: Tensor) -> Tensor:
    constant = noise.shape[-1] * math.log(2 * math.pi)
    return -0.5 * (noise.square().sum(-1) + constant) - torch.linalg.slogdet(guide.factor)[1]


def _step(
    density: Density, guide: Gaussian, pairs: int, rate: float
) -> tuple[Gaussian, Tensor, bool]:
    """One natural-gradient step on the ELBO. Returns the guide, the ELBO and "it has settled".

    In the guide's whitened coordinates, Stein's lemma turns gradients at antithetic particles
    into the mean curvature of the log density, and the step moves the guide's precision toward
    that (Khan and Rue, 2023). The guide's own score is the control variate (Roeder, Wu and
    Duvenaud, 2017), so a Gaussian posterior leaves no sampling noise at all.
    """
    half = torch.randn(pairs, density.size)
    noise = torch.cat([half, -half])
    values, slopes = density.gradients(guide(noise))
    good = values.isfinite()
    if not good.any():
        return Gaussian(guide.mean, guide.factor / 4), values[0], False
    # A particle where the density fails counts as a push back toward the mean.
    excess = torch.where(good[:, None], slopes @ guide.factor + noise, -4 * noise)
    norms = excess.norm(dim=1, keepdim=True)
    excess = excess * (8 * norms.median() / norms.clamp(min=1e-300)).clamp(max=1)
    bend = -excess.mT @ noise / len(noise)
    bends, axes = torch.linalg.eigh(rate * (bend + bend.mT) / 2)
    root = axes * (1 + bends).clamp(0.5, 100).rsqrt() @ axes.mT
    move = rate * root @ excess.mean(0)
    distance = float(move.norm())
    factor = guide.factor @ root
    mean = guide.mean + factor @ move * min(1.0, 2.0 / max(distance, 1e-300))
    elbo = (values - _log_guide(guide, noise))[good].mean()
    return Gaussian(mean, factor), elbo, distance < 1 + 0.1 * math.sqrt(density.size)


def full_rank(density: Density, options: Options, start: Gaussian | None) -> Inference:
    """Fit the guide. `start` is an earlier fit's state, in unstandardised coordinates."""
    draws = options.draws or DRAWS
    if start is None or len(start.mean) != density.size:
        # The guide need be no more exact than the draws that will stand for it.
        guide, steps = laplace(density), options.steps or min(16, 4 + draws // 32)
    else:
        mean, factor = (start.mean - density.loc) / density.scale, start.factor
        guide, steps = Gaussian(mean, factor / density.scale[:, None]), options.steps or 3
    pairs = max(16 if density.observations <= 48 else 8, density.size // 3)
    trace: list[Tensor] = []
    settled = 0
    while settled < steps and len(trace) < steps + 40:
        # The rate falls as 1 / t, so that the later steps average out the noise.
        guide, elbo, calm = _step(density, guide, pairs, min(0.4, 2 / (settled + 3)))
        trace.append(elbo)
        settled += calm
    if not trace[-1].isfinite():
        raise FitError('SVI found no finite density near the mode. Try method="map".')
    noise = balanced_normal(draws, density.size)
    z = guide(noise)
    state = Gaussian(
        density.loc + density.scale * guide.mean, density.scale[:, None] * guide.factor
    )
    weigh = deferred_weights(density, z, _log_guide(guide, noise))
    return Inference(
        density.constrain(z), len(z), elbo=torch.stack(trace), weigh=weigh, state=state
    )


def deferred_weights(density: Density, z: Tensor, log_guide: Tensor) -> Callable[[], Tensor]:
    """log p - log q at each draw. It costs as much as a fit, so it waits until someone asks."""

    def weigh() -> Tensor:
        with isolated(0):
            return density.values(z) - log_guide

    return weigh
