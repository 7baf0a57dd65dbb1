"""The samplers: where their chains start, how long they run, and what they return."""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from pyromf.core.handlers import Values
from pyromf.inference import jumps
from pyromf.inference.density import Density
from pyromf.inference.diagnostics import MOST_RHAT, Diagnostics, of_chains
from pyromf.inference.gaussian_guide import beginning
from pyromf.inference.hmc import Chains
from pyromf.inference.jumps import JumpMixture
from pyromf.inference.laplace import Gaussian
from pyromf.inference.mixing import mixing
from pyromf.inference.nuts import NoUTurnChains
from pyromf.inference.progress import progress
from pyromf.inference.result import Inference, Predictor, WarmStart
from pyromf.inference.settings import HMC, NUTS, Sampler
from pyromf.inference.warm_start import ChainStart, GaussianStart

FIRST_STEP = 0.3  # in stds
_NUTS_CHAINS, _NUTS_DRAWS, _NUTS_WARMUP = 4, 250, 200
_MANY_CHAINS, _SHORTER_DRAWS = 32, 150  # with few runs, a batch costs little more than one chain
_LEAST_WARMUP, _POOLED_WARMUP = 30, 1280  # transitions of each chain, and of all together
_HMC_WARMUP, _HMC_TOTAL = 80, 10_000  # many short chains share each call
_HURRIED_WARMUP = 32  # where frequent jumps bring the chains to the posterior at once
_WARM_WARMUP = 8  # from an earlier fit's chains
_STOPS = 48, 72, 100, 150, 220, 300  # draws of each chain, at which HMC looks whether it has mixed
_GOOD_RHAT, _GOOD_ESS = 1.035, 400
_COMPONENTS, _ROUNDS, _BATCH = 12, 16, 2048  # of the jumps' proposal, and of its first fit


def _begin(
    density: Density, settings: Sampler, start: WarmStart | None, chains: int
) -> tuple[Gaussian, Tensor, float, list[Tensor]]:
    """The whitening, the chains' whitened starts, the first step, and any other peaks.

    Starts are an earlier fit's ends, or else are spread like the whitening Gaussian, less those
    where the density has collapsed.
    """
    known = start if isinstance(start, GaussianStart) and start.suits(density) else None
    frame, peaks = (known.within(density), []) if known else beginning(density)
    pool, step = torch.randn(2 * chains, density.size), FIRST_STEP
    if isinstance(known, ChainStart):
        step = known.step
        if known.shapes == density.shapes:
            pool = known.white[torch.arange(chains + chains // 4) % len(known.white)]
    values, best = density.values(frame(pool)).topk(chains)
    if known and not values.isfinite().all():
        return _begin(density, settings, None, chains)
    return frame, pool[best], settings.step_size or step, peaks


def _is_warm(density: Density, start: WarmStart | None) -> bool:
    return isinstance(start, ChainStart) and start.suits(density)


def _result(chains: Chains, kept: Values) -> Inference:
    """From what `chains.run` gave."""
    density, z = chains.density, kept["z"]
    stats = {name: each.flatten() for name, each in kept.items() if name != "z"}
    frame = Gaussian(z.mean((0, 1)), chains.factor)
    start = ChainStart.after(density, frame, chains.z, chains.step)
    draws = density.constrain(z.flatten(0, 1))

    def checks() -> Diagnostics:
        with density.isolated():
            judged = density.judged(draws)
        found = of_chains(judged, len(z), stats["diverging"])
        return replace(found, judged=list(judged) if density.identified else [])

    count = len(stats["lp"])
    return Inference(draws, count, len(z), stats, warm_start=start, checks=cache(checks))


def hmc(
    density: Density, settings: HMC, start: WarmStart | None, predict: Predictor | None = None
) -> Inference:
    """Many chains as one batch. Unless `draws` is given, they run until they have mixed."""
    warm = _is_warm(density, start)
    # With few runs, a batch of 32 costs little more than one chain.
    usual = _MANY_CHAINS if density.small else 12
    count = settings.chains or min(usual, max(4, _HMC_TOTAL // (settings.draws or 1)))
    frame, white, step, peaks = _begin(density, settings, start, count)
    proposal = None
    if density.size <= jumps.MOST_LATENTS:
        components, rounds, batch = _COMPONENTS, _ROUNDS, _BATCH
        if warm or not (density.small and density.vectorised):
            components, rounds, batch = components // 3, rounds // 4, batch // 8
        elif (settings.warmup or _HMC_WARMUP) < _HURRIED_WARMUP:
            rounds, batch = rounds // 2, batch // 2
        proposal = jumps.explore(
            density, JumpMixture.about(frame, components, peaks), rounds, batch
        )
    warmup = settings.warmup or (_WARM_WARMUP if warm else None)
    with progress("HMC", unit="draw") as bar:
        chains = Chains(density, settings, frame(white), frame.factor, step, proposal, bar.update)
        chains.warm_up(warmup or _HMC_WARMUP, warmup or _HURRIED_WARMUP)
        return _result(chains, _run(chains, settings.draws, predict))


def _run(
    chains: Chains, draws: int | None, predict: Predictor | None, learn: bool = True
) -> Values:
    """As `chains.run`. With no `draws`, until the chains have mixed.

    Draws that are far from mixed may once go to mend the jumps, as more warm-up.
    """
    kept, density = chains.run(draws or _STOPS[0]), chains.density
    for stop in [] if draws else _STOPS:
        if more := stop - kept["z"].shape[1]:
            kept = {name: torch.cat([kept[name], v], 1) for name, v in chains.run(more).items()}
        z = kept["z"]
        sites = density.constrain(z.flatten(0, 1))
        rhat, ess, *_ = mixing(density.judged(sites), len(z))
        if rhat <= _GOOD_RHAT and ess >= _GOOD_ESS and _agree(chains, sites, predict):
            break
        if learn and rhat > MOST_RHAT and chains.learn_from(z, kept["lp"]):
            return _run(chains, None, predict, learn=False)
    return kept


def _agree(chains: Chains, sites: Values, predict: Predictor | None) -> bool:
    """Whether the chains predict alike. A prediction may mix more slowly than any one site."""
    if predict is None or not chains.density.vectorised:
        return True
    means = []
    for rows in torch.arange(len(next(iter(sites.values())))).split(chains.density.chunk):
        if (predicted := predict({name: each[rows] for name, each in sites.items()})) is None:
            return True
        means.append(predicted.means)
    mean = torch.cat(means)
    return bool((mean == mean[0]).all()) or mixing({"": mean}, len(chains.z)).rhat <= _GOOD_RHAT


def nuts(density: Density, settings: NUTS, start: WarmStart | None) -> Inference:
    """All chains as one batch in this process, so a script needs no main guard."""
    many = density.small and density.vectorised and not (settings.draws or settings.chains)
    count = _MANY_CHAINS if many else settings.chains or _NUTS_CHAINS
    draws = settings.draws or (_SHORTER_DRAWS if many else _NUTS_DRAWS)
    # The chains adapt together, so many need fewer transitions.
    usual = min(max(draws, _LEAST_WARMUP), _NUTS_WARMUP)
    usual = max(_LEAST_WARMUP, min(usual, _POOLED_WARMUP // count))
    warmup = settings.warmup or (_WARM_WARMUP if _is_warm(density, start) else usual)
    frame, white, step, _ = _begin(density, settings, start, count)
    with progress("NUTS", count * (warmup + draws), "draw") as bar:
        chains = NoUTurnChains(
            density, settings, frame(white), frame.factor, step, None, bar.update
        )
        chains.warm_up(warmup, warmup)
        return _result(chains, chains.run(draws))
