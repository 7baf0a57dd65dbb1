"""What SVI adds to its Gaussian: a correction of the draws, and a check of the band they give.

With few runs the highest peak often holds little of the posterior's mass, and a Gaussian sees
nothing else. So a mixture grows from the guide, from the other peaks and from the prior, and its
draws are resampled by their importance weights, as in Pathfinder (Zhang and others, 2022).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from pyromf.core.handlers import Values
from pyromf.inference import jumps, mcmc
from pyromf.inference.density import Density
from pyromf.inference.diagnostics import Diagnostics, diagnose, of_weights
from pyromf.inference.laplace import Gaussian
from pyromf.inference.result import Inference, Predictor
from pyromf.inference.settings import HMC
from pyromf.inference.warm_start import GaussianStart

QUICK = 64  # a fit of so few draws is for a search or a comparison, and is left as it is
_COMPONENTS, _ROUNDS = 4, 2  # rounds before the mixture is widened, and after
# A round has this many draws for each latent, up to a limit, and fewer where runs make each costly.
# So the correction takes about a third of the time of the fit.
_PER_LATENT, _MOST_BATCH, _CHEAP_RUNS = 96, 640, 20
_LEAST_PER_LATENT = 16  # with fewer, too few of the draws would be effective
_MOST_LATENTS = 24
_MOST_WEIGHT = 0.02  # of any one draw
_LEAST_EFFECTIVE = 40
_EXACT = 0.05  # a guide whose log weights and evidence are this close needs no correction
_PROBES = HMC(warmup=8, draws=8), HMC(warmup=16, draws=32)  # the second, if the first leaves doubt
_PROBE_LEAPS, _PROBED_RUNS = (2, 8), 120  # of a path, with jumps and without
_MOST_USED = 512  # draws, as in a prediction
_DOUBT = 0.6, 0.9
_NARROW = 0.75  # of the probe's std, which has an error of its own: a band under 0.7 must be caught


def _batch(density: Density) -> int:
    cost = max(1.0, density.observations / _CHEAP_RUNS) ** 1.6
    return round(min(_PER_LATENT * density.size, _MOST_BATCH) / cost)


def affordable(density: Density) -> bool:
    enough = _batch(density) >= _LEAST_PER_LATENT * density.size
    return enough and density.size <= _MOST_LATENTS and density.vectorised


def corrected(
    density: Density, guide: Gaussian, fit: Inference, peaks: Sequence[Tensor] = ()
) -> Inference:
    """`fit`, whose draws are those of `guide`, with draws nearer the posterior if it finds any."""
    batch = _batch(density) if affordable(density) else _MOST_BATCH
    proposal = jumps.JumpMixture.about(guide, _COMPONENTS, peaks)
    proposal = jumps.explore(density, proposal, _ROUNDS, batch)
    proposal = jumps.explore(density, proposal.widened(), _ROUNDS, batch)
    z = proposal.sample(max(fit.count, 2 * batch, 3 * fit.count * batch // _MOST_BATCH))
    log_weights = density.values(z) - proposal.log_prob(z)
    weights = log_weights.softmax(0)
    if not weights.square().sum() * _LEAST_EFFECTIVE <= 1:
        weights = jumps.flattened(log_weights, _LEAST_EFFECTIVE / len(z), least_power=0.5)
        if not weights.square().sum() * _LEAST_EFFECTIVE <= 1:
            return fit
    noise = torch.randn(QUICK, density.size)
    own = density.values(guide(noise)) - guide.log_prob(noise)
    evidence = log_weights.logsumexp(0) - math.log(len(z))
    if own.std() < _EXACT and evidence - own.mean() < _EXACT:
        return fit
    draws = density.constrain(z[_resampled(weights.clamp(max=_MOST_WEIGHT), fit.count)])

    even, checks = torch.zeros(fit.count), cache(partial(of_weights, log_weights))
    return replace(fit, draws=draws, weigh=even.clone, checks=checks)


def _resampled(weights: Tensor, count: int) -> Tensor:
    """Indices in proportion to `weights`, of which the first few are in proportion too.

    Each candidate recurs at a steady pace of its weight, and the earliest are taken. Unlike a walk
    along the cumulative weights, this is not upset by rounding.
    """
    repeats = torch.arange(math.ceil(count * float(weights.max() / weights.sum())) + 2)
    times = (repeats + torch.rand(len(weights), 1)) / weights[:, None]
    taken = times.flatten().topk(count, largest=False).indices
    order = torch.rand(times.numel())[taken] + (torch.arange(count) >= QUICK)
    return taken[order.argsort()] // len(repeats)


def probed(density: Density, fit: Inference, predict: Predictor) -> Inference:
    """`fit`, with checks that set its band beside that of a short run of HMC from its guide.

    That is a surer guide than Pareto k, which passes its limit on many fits that predict well.
    """
    start = fit.warm_start
    if not isinstance(start, GaussianStart) or density.observations > _PROBED_RUNS:
        return fit
    if not density.vectorised:
        return fit

    def spread(draws: Values) -> Tensor:
        predicted = predict(draws)
        return torch.tensor([math.nan]) if predicted is None else predicted.std

    def checks() -> Diagnostics:
        found = diagnose(fit)
        leaps = _PROBE_LEAPS[not affordable(density)]
        with density.isolated():
            own = spread(fit.take(slice(min(max(QUICK, fit.count // 8), _MOST_USED))))
            for settings in _PROBES:
                probe = mcmc.hmc(density, replace(settings, max_steps=leaps), start)
                ratio = float((own / spread(probe.draws)).nanmedian())
                if not _DOUBT[0] < ratio < _DOUBT[1]:
                    break
        if math.isnan(ratio):
            return found
        problem = (
            f"SVI misses part of the posterior: its predictive std is {ratio:.2f} times that of a "
            'short run of HMC. Fit with method="hmc".'
        )
        return replace(found, problems=[problem] if ratio < _NARROW else [])

    return replace(fit, checks=cache(checks))
