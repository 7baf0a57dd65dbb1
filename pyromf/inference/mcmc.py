"""Hamiltonian samplers, in coordinates whitened by the Laplace fit."""

import math
from dataclasses import dataclass, replace
from functools import cache

import torch
from pyro import infer
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from pyromf.core.handlers import isolated
from pyromf.inference.density import Density
from pyromf.inference.diagnostics import Diagnostics, of_chains
from pyromf.inference.laplace import Gaussian, laplace
from pyromf.inference.result import Inference, WarmStart
from pyromf.inference.settings import HMC, NUTS, Sampler
from pyromf.inference.warm_start import ChainStart, GaussianStart

_DIVERGENCE = 1000.0  # the energy error at which Stan and Pyro call a path divergent
_ACCEPTANCE = 0.8
_FIRST_STEP, _LONGEST_STEP = 0.3, 1.5  # in stds; leapfrog is unstable from 2
_MOST_LEAPS, _TREE_DEPTH = 48, 7  # in whitened coordinates, longer paths seldom pay
_MASS_WARMUP = 100  # from fewer draws, an adapted mass is worse than the whitening
_NUTS_CHAINS, _NUTS_DRAWS, _NUTS_WARMUP = 4, 250, 200
_HMC_DRAWS, _HMC_WARMUP, _HMC_TOTAL = 150, 80, 10_000  # many short chains share each call
_WARM_WARMUP = 8  # from an earlier fit's chains
_WINDOWS = (0.15, 0.25, 0.35, 0.25)  # shares of the warm-up; the last tunes the step alone


def _begin(
    density: Density, settings: Sampler, start: WarmStart | None, chains: int
) -> tuple[Gaussian, Tensor, float]:
    """The whitening, the chains' whitened starts, and the first step.

    Starts are an earlier fit's ends, or else are spread like the whitening Gaussian, less those
    where the density has collapsed.
    """
    known = start if isinstance(start, GaussianStart) and start.suits(density) else None
    frame = known.within(density) if known else laplace(density)
    pool, step = torch.randn(2 * chains, density.size), _FIRST_STEP
    if isinstance(known, ChainStart):
        step = known.step
        if known.shapes == density.shapes:
            pool = known.white[torch.arange(chains + chains // 4) % len(known.white)]
    values, best = density.values(frame(pool)).topk(chains)
    if known and not values.isfinite().all():
        return _begin(density, settings, None, chains)
    return frame, pool[best], settings.step_size or step


def _is_warm(density: Density, start: WarmStart | None) -> bool:
    return isinstance(start, ChainStart) and start.suits(density)


def _result(
    density: Density, z: Tensor, lp: Tensor, diverging: Tensor, start: WarmStart
) -> Inference:
    """From arrays of (chains, draws, ...)."""
    stats = {"lp": lp.flatten(), "diverging": diverging.flatten()}
    draws = density.constrain(z.flatten(0, 1))

    def checks() -> Diagnostics:
        if not density.identified:
            return of_chains(draws, len(z), stats["diverging"])
        with isolated(0), torch.no_grad():
            judged = density.identified(draws)
        return replace(of_chains(judged, len(z), stats["diverging"]), judged=list(judged))

    return Inference(draws, lp.numel(), len(z), stats, warm_start=start, checks=cache(checks))


def nuts(density: Density, settings: NUTS, start: WarmStart | None) -> Inference:
    """Pyro's NUTS. Chains run in turn in this process, so a script needs no main guard."""
    chains, draws = settings.chains or _NUTS_CHAINS, settings.draws or _NUTS_DRAWS
    usual = _WARM_WARMUP if _is_warm(density, start) else min(max(draws, 30), _NUTS_WARMUP)
    warmup = settings.warmup or usual
    frame, starts, step = _begin(density, settings, start, chains)
    paths, diverging = [], torch.zeros(chains, draws, dtype=torch.bool)
    for chain, white in enumerate(starts):
        kernel = infer.NUTS(
            potential_fn=lambda values: -density(frame(values["white"])[None]).sum(),
            step_size=step,
            adapt_mass_matrix=warmup >= _MASS_WARMUP,
            full_mass=bool(settings.dense_mass),
            target_accept_prob=settings.target_accept or _ACCEPTANCE,
            max_tree_depth=settings.max_tree_depth or _TREE_DEPTH,
        )
        run = infer.MCMC(kernel, draws, warmup, {"white": white}, disable_progbar=True)
        run.run()
        paths.append(frame(run.get_samples()["white"]))
        diverging[chain, run._diagnostics[0]["divergences"]] = True
    z = torch.stack(paths)
    frame = Gaussian(z.mean((0, 1)), _adapted(frame.factor, z.flatten(0, 1)))
    end = ChainStart.after(density, frame, z[:, -1], step)
    return _result(density, z, density.values(z.flatten(0, 1)), diverging, end)


@dataclass
class _Chains:
    """The position of every chain, with the log density and its gradient there."""

    z: Tensor
    value: Tensor
    gradient: Tensor

    def advance(
        self, density: Density, factor: Tensor, step: float, length: float
    ) -> tuple[Tensor, Tensor]:
        """One HMC transition with inverse mass factor @ factor'. Returns acceptance, divergence."""
        leaps = min(_MOST_LEAPS, math.ceil(length / step))
        # Each chain jitters its own step, so that one in a tight spot can still get out.
        size = step * (1.25 - 0.75 * torch.rand(len(self.z), 1) ** 2)
        momentum = torch.randn_like(self.z)
        energy = momentum.square().sum(1) / 2 - self.value
        z, gradient = self.z, self.gradient
        diverged = torch.zeros(len(z), dtype=torch.bool)
        for _ in range(leaps):
            momentum = momentum + size / 2 * (gradient @ factor)
            z = torch.where(diverged[:, None], self.z, z + size * (momentum @ factor.mT))
            value, gradient = density.gradients(z)
            momentum = momentum + size / 2 * (gradient @ factor)
            error = momentum.square().sum(1) / 2 - value - energy
            diverged |= ~(error < _DIVERGENCE)
        acceptance = torch.where(diverged, 0.0, (-error).exp().clamp(max=1))
        take = torch.rand(len(z)) < acceptance
        self.z, self.gradient = (
            z.where(take[:, None], self.z),
            gradient.where(take[:, None], self.gradient),
        )
        self.value = value.where(take, self.value)
        return acceptance, diverged


def _path_length() -> float:
    """From a sixth to over half of a unit Gaussian's orbit, at random so that nothing resonates."""
    return 1.0 + 2.5 * float(torch.rand(()))


def hmc(density: Density, settings: HMC, start: WarmStart | None) -> Inference:
    """Many chains as one batch. They share a step size and a dense mass, adapted across them."""
    draws = settings.draws or _HMC_DRAWS
    warmup = settings.warmup or (_WARM_WARMUP if _is_warm(density, start) else _HMC_WARMUP)
    # With few runs, a batch of 64 costs little more than one chain.
    count = settings.chains or min(
        64 if density.observations <= 32 else 16, max(4, _HMC_TOTAL // draws)
    )
    frame, white, step = _begin(density, settings, start, count)
    chains, factor = _Chains(frame(white), *density.gradients(frame(white))), frame.factor
    for window, share in enumerate(_WINDOWS, 1):
        tuner, seen = DualAveraging(prox_center=math.log(step), gamma=0.2), []
        for _ in range(max(1, round(share * warmup))):
            acceptance, _ = chains.advance(density, factor, step, _path_length())
            # The harmonic mean keeps the worst chain moving (Hoffman, Radul and Sountsov, 2021).
            target = settings.target_accept or _ACCEPTANCE
            tuner.step(target - float(1 / (1 / acceptance.clamp(min=0.1)).mean()))
            step = min(math.exp(tuner.get_state()[0]), _LONGEST_STEP)
            seen.append(chains.z)
        step = min(math.exp(tuner.get_state()[1]), _LONGEST_STEP)
        if window < len(_WINDOWS):
            factor = _adapted(factor, torch.cat(seen[len(seen) // 3 :]))
    kept = []
    for _ in range(draws):
        _, diverged = chains.advance(density, factor, step, _path_length())
        kept.append((chains.z, chains.value, diverged))
    z, lp, diverging = (torch.stack(each, 1) for each in zip(*kept, strict=True))
    end = ChainStart.after(density, Gaussian(z.mean((0, 1)), factor), chains.z, step)
    return _result(density, z, lp, diverging, end)


def _adapted(factor: Tensor, z: Tensor) -> Tensor:
    """The factor of the covariance of z, shrunk toward the last one while draws are few."""
    centred, weight = z - z.mean(0), 3 * z.shape[1]
    covariance = (centred.mT @ centred + weight * factor @ factor.mT) / (len(z) + weight)
    return torch.linalg.cholesky(covariance)
