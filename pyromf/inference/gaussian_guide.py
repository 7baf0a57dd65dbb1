"""A full-rank Gaussian guide: where it starts, and its training by natural gradients."""

import torch
from torch import Tensor

from pyromf.core.errors import FitError
from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian, laplace_and_peaks
from pyromf.inference.natural import Trust, natural_step, whitened_gradients
from pyromf.inference.settings import SVI

_MOST_UNSETTLED = 40  # steps that do not count, since the guide is still travelling
_MOST_RATE = 0.4
_TRUST = Trust(move=2.0, precision=(0.5, 100))  # widening is what overshoots
_OUTLIER = 8  # a particle's gradient is cut to this many times the median's length
_RECOIL = 4  # how hard a particle where the density fails pushes the guide back
DEEP = 5.0  # prior stds: a mode so far below a prior's median may be the tip of a funnel
_BROAD, _TRIAL_STEPS = 0.3, 24  # of the guide that is then tried from the prior medians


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


def train(density: Density, guide: Gaussian, steps: int, settings: SVI) -> tuple[Gaussian, Tensor]:
    """The guide after `steps` that count, and the ELBO at each step."""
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
    return guide, torch.stack(trace)


def beginning(density: Density) -> tuple[Gaussian, list[Tensor]]:
    """The Gaussian from which SVI and the samplers start, and other peaks that lie outside it.

    It is the Laplace fit, unless the mode is the tip of a funnel: a scale so near zero that the
    density is huge, and the mass is none. A guide that starts broad then gets the higher ELBO.
    """
    fit, others = laplace_and_peaks(density)
    depth, index = fit.mean.min(0)
    if depth > -DEEP:
        return fit, others
    broad = Gaussian(0 * fit.mean, _BROAD * torch.eye(density.size))
    scores = []
    for start, steps in (fit, 1), (broad, _TRIAL_STEPS):
        try:
            broad, elbo = train(density, start, steps, SVI())
            scores.append(float(elbo[-4:].median()))
        except FitError:
            scores.append(-float("inf"))
    if scores[1] <= scores[0] or broad.mean[index] < depth / 2:
        return fit, others
    density.funnel = density.site_of(int(index))
    return broad, []
