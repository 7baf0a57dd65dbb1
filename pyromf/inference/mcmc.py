"""Hamiltonian samplers, in coordinates whitened by the Laplace fit."""

import math
from dataclasses import dataclass

import torch
from pyro import infer
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian, laplace
from pyromf.inference.result import Inference
from pyromf.inference.settings import HMC, NUTS

_DIVERGENCE = 1000.0  # the energy error at which Stan and Pyro call a path divergent
_ACCEPTANCE = 0.8
_FIRST_STEP, _LONGEST_STEP = 0.3, 1.5  # in stds; leapfrog is unstable from 2
_MOST_LEAPS, _TREE_DEPTH = 48, 7  # in whitened coordinates, longer paths seldom pay
_MASS_WARMUP = 100  # from fewer draws, an adapted mass is worse than the whitening
_NUTS_CHAINS, _NUTS_DRAWS, _NUTS_WARMUP = 4, 250, 200
_HMC_DRAWS, _HMC_WARMUP, _HMC_TOTAL = 150, 80, 10_000  # many short chains share each call
_WINDOWS = (0.15, 0.25, 0.35, 0.25)  # shares of the warm-up; the last tunes the step alone


def _starts(density: Density, frame: Gaussian, chains: int) -> Tensor:
    """Whitened points spread like the Laplace fit, less those where the density has collapsed."""
    pool = torch.randn(2 * chains, density.size)
    return pool[density.values(frame(pool)).topk(chains).indices]


def _result(density: Density, z: Tensor, lp: Tensor, diverging: Tensor) -> Inference:
    """From arrays of (chains, draws, ...)."""
    stats = {"lp": lp.flatten(), "diverging": diverging.flatten()}
    return Inference(density.constrain(z.flatten(0, 1)), lp.numel(), len(z), stats)


def nuts(density: Density, settings: NUTS) -> Inference:
    """Pyro's NUTS. Chains run in turn in this process, so a script needs no main guard."""
    chains, draws = settings.chains or _NUTS_CHAINS, settings.draws or _NUTS_DRAWS
    warmup = settings.warmup or min(max(draws, 30), _NUTS_WARMUP)
    frame = laplace(density)
    paths, diverging = [], torch.zeros(chains, draws, dtype=torch.bool)
    for chain, start in enumerate(_starts(density, frame, chains)):
        kernel = infer.NUTS(
            potential_fn=lambda values: -density(frame(values["white"])[None]).sum(),
            step_size=_FIRST_STEP,
            adapt_mass_matrix=warmup >= _MASS_WARMUP,
            target_accept_prob=_ACCEPTANCE,
            max_tree_depth=_TREE_DEPTH,
        )
        run = infer.MCMC(kernel, draws, warmup, {"white": start}, disable_progbar=True)
        run.run()
        paths.append(frame(run.get_samples()["white"]))
        diverging[chain, run._diagnostics[0]["divergences"]] = True
    z = torch.stack(paths)
    return _result(density, z, density.values(z.flatten(0, 1)), diverging)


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


def hmc(density: Density, settings: HMC) -> Inference:
    """Many chains as one batch. They share a step size and a dense mass, adapted across them."""
    draws, warmup = settings.draws or _HMC_DRAWS, settings.warmup or _HMC_WARMUP
    # With few runs, a batch of 64 costs little more than one chain.
    count = settings.chains or min(
        64 if density.observations <= 32 else 16, max(4, _HMC_TOTAL // draws)
    )
    frame = laplace(density)
    z = frame(_starts(density, frame, count))
    chains, factor, step = _Chains(z, *density.gradients(z)), frame.factor, _FIRST_STEP
    for window, share in enumerate(_WINDOWS, 1):
        tuner, seen = DualAveraging(prox_center=math.log(step), gamma=0.2), []
        for _ in range(max(1, round(share * warmup))):
            acceptance, _ = chains.advance(density, factor, step, _path_length())
            # The harmonic mean keeps the worst chain moving (Hoffman, Radul and Sountsov, 2021).
            tuner.step(_ACCEPTANCE - float(1 / (1 / acceptance.clamp(min=0.1)).mean()))
            step = min(math.exp(tuner.get_state()[0]), _LONGEST_STEP)
            seen.append(chains.z)
        step = min(math.exp(tuner.get_state()[1]), _LONGEST_STEP)
        if window < len(_WINDOWS):
            factor = _adapted(factor, torch.cat(seen[len(seen) // 3 :]))
    kept = []
    for _ in range(draws):
        _, diverged = chains.advance(density, factor, step, _path_length())
        kept.append((chains.z, chains.value, diverged))
    return _result(density, *(torch.stack(each, 1) for each in zip(*kept, strict=True)))


def _adapted(factor: Tensor, z: Tensor) -> Tensor:
    """The factor of the covariance of z, shrunk toward the last one while draws are few."""
    centred, weight = z - z.mean(0), 3 * z.shape[1]
    covariance = (centred.mT @ centred + weight * factor @ factor.mT) / (len(z) + weight)
    return torch.linalg.cholesky(covariance)
