"""Hamiltonian Monte Carlo on many chains as one batch, with jumps between the paths."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from pyromf.core.handlers import Values, stacked
from pyromf.inference import jumps
from pyromf.inference.density import Density
from pyromf.inference.jumps import JumpMixture
from pyromf.inference.laplace import laplace_near

_ACCEPTANCE = 0.8
DIVERGENCE = 1000.0  # the energy error at which Stan and Pyro call a path divergent
_LONGEST_STEP = 1.5  # in stds; leapfrog is unstable from 2
_MOST_LEAPS = 48  # in whitened coordinates, longer paths seldom pay
_JUMPING_LEAPS = 8  # where jumps carry the chains far, paths need only explore nearby
_PATH = 2.25  # a third of a unit Gaussian's orbit
_WINDOWS = (0.15, 0.25, 0.35, 0.25)  # shares of the warm-up; the last tunes the step alone
_TRIES, _COSTLY_TRIES = 24, 3  # proposals for each chain's jump: they cost about one path
_RARE_JUMPS, _FREQUENT_JUMPS = 0.03, 0.3  # shares of the chains that jump in a transition
_MISSED = 8  # chains from whose least likely places new peaks are sought
_REFITS = 4  # steps of expectation maximisation after each window


class StepTuner:
    """Dual averaging of the step that the chains share (Hoffman and Gelman, 2014)."""

    def __init__(self, step: float, target: float | None) -> None:
        self._average = DualAveraging(prox_center=math.log(step), gamma=0.2)
        self._target = target or _ACCEPTANCE

    def after(self, acceptance: Tensor) -> float:
        """The next step to try, given each chain's acceptance rate at the last."""
        # The harmonic mean keeps the worst chain moving (Hoffman and others, 2021).
        self._average.step(self._target - float(1 / (1 / acceptance.clamp(min=0.1)).mean()))
        return min(math.exp(self._average.get_state()[0]), _LONGEST_STEP)

    @property
    def settled(self) -> float:
        return min(math.exp(self._average.get_state()[1]), _LONGEST_STEP)


@dataclass
class Chains:
    """The position of every chain, and what the chains share.

    Attributes:
        settings: The sampler's own.
        factor: The inverse mass is factor @ factor'.
        proposal: Of jumps, or None for none.
        tick: It is told how many transitions have been made, over all chains, as they are.
    """

    density: Density
    settings: Any
    z: Tensor
    factor: Tensor
    step: float
    proposal: JumpMixture | None
    tick: Callable[[int], Any] = lambda _: None

    def __post_init__(self) -> None:
        self.value, self.gradient = self.density.gradients(self.z)
        self.jumping = 0.0  # the share of chains that jump, as a running mean
        self._nearby = False  # whether jumps carry the chains far; only the warm-up sets it

    @property
    def _jumps_often(self) -> bool:
        return self.jumping > _FREQUENT_JUMPS

    def advance(self) -> dict[str, Tensor]:
        """One transition. Returns its statistics for each chain, under ArviZ's names."""
        self._candidates = self.z[:, None], torch.ones(len(self.z), 1)
        if self.proposal:
            tries = _TRIES if self.density.small and self.density.vectorised else _COSTLY_TRIES
            places, chances, chosen = jumps.jump(
                self.density, self.proposal, self.z, self.value, tries
            )
            self._candidates = places, chances
            self.jumping += 0.2 * (1 - float(chances[:, 0].mean()) - self.jumping)
            if chosen.any():
                self.z = places[torch.arange(len(places)), chosen]
                self.value, self.gradient = self.density.gradients(self.z)
        return self._path()

    def run(self, count: int) -> Values:
        """`count` transitions: their statistics and each "z", as (chains, count, ...)."""
        kept = [self.advance() | {"z": self.z} for _ in range(count)]
        return {name: each.transpose(0, 1) for name, each in stacked(kept).items()}

    def _mass(self) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The factor for this path, and the log chance of choosing it from a given place.

        One mass cannot suit both a funnel's neck and its mouth. So where the proposal fits well,
        each chain takes the shape of a component, drawn by its share of the proposal there. With
        that chance in the acceptance, the posterior is left as it is.
        """
        proposal = self.proposal
        if not (self._nearby and proposal) or self.settings.dense_mass is False:
            return self.factor, lambda z: z.new_zeros(())
        chosen = torch.multinomial(proposal.terms(self.z).softmax(0).mT, 1).mT

        def log_chance(z: Tensor) -> Tensor:
            return proposal.terms(z).log_softmax(0).gather(0, chosen)[0]

        return proposal.factors[chosen[0]], log_chance

    def _path(self) -> dict[str, Tensor]:
        # The length is random, so that nothing resonates.
        length = (self.settings.path_length or _PATH) * (0.45 + 1.1 * float(torch.rand(())))
        most = self.settings.max_steps or (_JUMPING_LEAPS if self._nearby else _MOST_LEAPS)
        leaps = min(most, math.ceil(length / self.step))
        factor, log_chance = self._mass()
        # Each chain jitters its own step, so that one in a tight spot can still get out.
        size = self.step * (1.25 - 0.75 * torch.rand(len(self.z), 1) ** 2)
        momentum = torch.randn_like(self.z)
        energy = momentum.square().sum(1) / 2 - self.value
        z, gradient = self.z, self.gradient
        diverged = torch.zeros(len(z), dtype=torch.bool)
        for _ in range(leaps):
            momentum = momentum + size / 2 * _times(gradient, factor)
            z = torch.where(diverged[:, None], self.z, z + size * _times(momentum, factor.mT))
            value, gradient = self.density.gradients(z)
            momentum = momentum + size / 2 * _times(gradient, factor)
            error = momentum.square().sum(1) / 2 - value - energy
            diverged |= ~(error < DIVERGENCE)
        acceptance = torch.where(diverged, 0.0, (-error).exp().clamp(max=1))
        odds = (log_chance(z) - log_chance(self.z) - error).exp()
        take = (torch.rand(len(z)) < odds) & ~diverged
        self.z = z.where(take[:, None], self.z)
        self.gradient = gradient.where(take[:, None], self.gradient)
        self.value = value.where(take, self.value)
        self.tick(len(z))
        return {
            "lp": self.value,
            "diverging": diverged,
            "energy": energy + error.where(take, 0.0),
            "acceptance_rate": acceptance,
            "step_size": size[:, 0],
            "n_steps": torch.full((len(z),), leaps),
        }

    def warm_up(self, count: int, hurried: int) -> None:
        """Adapt the step, the mass and the proposal, across the chains.

        It takes `count` transitions, or goes at the pace of `hurried` where jumps are frequent.
        """
        for window, share in enumerate(_WINDOWS, 1):
            tuner = StepTuner(self.step, self.settings.target_accept)
            z = self._window(tuner, *(max(1, round(share * each)) for each in (count, hurried)))
            self.step = tuner.settled
            if window < len(_WINDOWS):
                self.factor = _adapted(self.factor, z, self.settings.dense_mass is not False)
        if self.jumping < _RARE_JUMPS:
            self.proposal = None

    def _window(self, tuner: StepTuner, count: int, hurried: int) -> Tensor:
        """Tune the step, and refit the proposal. Returns where the chains were after a quarter."""
        seen: list[tuple[Tensor, ...]] = []
        while len(seen) < (hurried if self._jumps_often else count):
            self._nearby = self._jumps_often
            self.step = tuner.after(self.advance()["acceptance_rate"])
            seen.append((self.z, *self._candidates))
        z, places, chances = map(torch.cat, zip(*seen[len(seen) // 4 :], strict=True))
        for _ in range(_REFITS):
            if self.proposal:
                self.proposal = self.proposal.refitted(places.flatten(0, 1), chances.flatten())
        return z

    def learn_from(self, z: Tensor, values: Tensor) -> bool:
        """Add the peaks that the proposal missed, if it is jumps that carry the chains.

        A chain that finds a peak after the warm-up is stuck there, since no jump leads to it.

        Args:
            z, values: Places (chains, draws, size), and the log density at each.
        """
        if not (self._nearby and self.proposal):
            return False
        missed, when = (values - self.proposal.log_prob(z.flatten(0, 1)).view_as(values)).max(1)
        chains = missed.argsort(descending=True)[:_MISSED]
        for peak in laplace_near(self.density, z[chains, when[chains]]):
            self.proposal = self.proposal.reaching(peak)
        return True


def _times(rows: Tensor, factor: Tensor) -> Tensor:
    """Each chain's row times the one factor, or times its own."""
    return rows @ factor if factor.ndim == 2 else (rows[:, None] @ factor)[:, 0]


def _adapted(factor: Tensor, z: Tensor, dense: bool) -> Tensor:
    """The factor of the covariance of z, shrunk toward the last one while draws are few."""
    centred, weight = z - z.mean(0), 3 * z.shape[1]
    covariance = (centred.mT @ centred + weight * factor @ factor.mT) / (len(z) + weight)
    return torch.linalg.cholesky(covariance if dense else covariance.diagonal().diag())
