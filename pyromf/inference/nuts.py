"""The No-U-Turn sampler (Hoffman and Gelman, 2014; Betancourt, 2017), on many chains at once.

Each chain is a generator that asks for one gradient at a time, and all that are waiting get theirs
from one call of the density. So a chain with a short path goes on to its next, and waits for none.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from pyromf.core.handlers import Values
from pyromf.inference.hmc import DIVERGENCE, Chains, StepTuner

_TREE_DEPTH = 7  # in whitened coordinates, longer paths seldom pay

T = TypeVar("T")
Asking = Generator[np.ndarray, tuple[float, np.ndarray], T]
"""Yields a z, is sent the log density and its gradient there, and returns a T."""


class _State(NamedTuple):
    z: np.ndarray
    value: float
    gradient: np.ndarray
    momentum: np.ndarray  # in whitened coordinates

    @property
    def energy(self) -> float:
        return float(self.momentum @ self.momentum) / 2 - self.value


class _Tree(NamedTuple):
    """A stretch of a path: its ends in the order of building, and a state drawn from it."""

    first: _State
    last: _State
    drawn: _State
    log_weight: float
    momenta: np.ndarray  # their sum

    def turns_with(self, later: "_Tree") -> bool:
        """Whether the two make a U-turn together, or either does with the other's nearest state."""
        spans = [
            (self.first, later.last, self.momenta + later.momenta),
            (self.first, later.first, self.momenta + later.first.momentum),
            (self.last, later.last, self.last.momentum + later.momenta),
        ]
        return any(a.momentum @ total <= 0 or b.momentum @ total <= 0 for a, b, total in spans)

    def joined(self, later: "_Tree", take: bool) -> "_Tree":
        weight = float(np.logaddexp(self.log_weight, later.log_weight))
        drawn = later.drawn if take else self.drawn
        return _Tree(self.first, later.last, drawn, weight, self.momenta + later.momenta)


@dataclass
class _Transition:
    """One path of one chain. The inverse mass is factor @ factor'."""

    factor: np.ndarray
    step: float
    rng: np.random.Generator
    energy: float = 0.0
    leaps: int = 0
    accepted: float = 0.0
    diverging: bool = False

    def run(self, start: _State, most_depth: int) -> Asking[tuple[_State, dict[str, Any]]]:
        start = start._replace(momentum=self.rng.standard_normal(len(start.z)))
        self.energy, direction = start.energy, 1
        tree = _Tree(start, start, start, 0.0, start.momentum)
        for depth in range(most_depth):
            if self.rng.random() < 0.5:
                tree, direction = tree._replace(first=tree.last, last=tree.first), -direction
            later = yield from self._grow(tree.last, direction * self.step, depth)
            if later is None:
                break
            turned = tree.turns_with(later)
            # The newer half is favoured, which moves the chain further.
            tree = tree.joined(later, self._chance(later.log_weight - tree.log_weight))
            if turned:
                break
        return tree.drawn, {
            "lp": tree.drawn.value,
            "diverging": self.diverging,
            "energy": tree.drawn.energy,
            "acceptance_rate": self.accepted / self.leaps,
            "step_size": self.step,
            "n_steps": self.leaps,
            "tree_depth": depth + 1,
            "z": tree.drawn.z,
        }

    def _chance(self, log_odds: float) -> bool:
        return self.rng.random() < math.exp(min(0.0, log_odds))

    def _grow(self, end: _State, step: float, depth: int) -> Asking[_Tree | None]:
        """2 ** depth leapfrog steps on from `end`; None if they diverge, or turn back."""
        if not depth:
            momentum = end.momentum + step / 2 * (end.gradient @ self.factor)
            z = end.z + step * (self.factor @ momentum)
            value, gradient = yield z
            state = _State(z, value, gradient, momentum + step / 2 * (gradient @ self.factor))
            error, self.leaps = state.energy - self.energy, self.leaps + 1
            if not abs(error) < math.inf or error > DIVERGENCE:
                self.diverging = True
                return None
            self.accepted += math.exp(min(0.0, -error))
            return _Tree(state, state, state, -error, state.momentum)
        tree = yield from self._grow(end, step, depth - 1)
        later = tree and (yield from self._grow(tree.last, step, depth - 1))
        if tree is None or later is None or tree.turns_with(later):
            return None
        total = np.logaddexp(tree.log_weight, later.log_weight)
        return tree.joined(later, self._chance(later.log_weight - total))


class NoUTurnChains(Chains):
    """`Chains` whose paths end where they turn back. They make no jumps."""

    _tuner: StepTuner | None = None

    def _window(self, tuner: StepTuner, count: int, hurried: int) -> torch.Tensor:
        self._tuner = tuner
        self._rates: list[float] = []
        z, self._tuner = self.run(count)["z"], None
        return z[:, count // 4 :].flatten(0, 1)

    def _tune(self, rate: float) -> None:
        """The step changes once for as many transitions as there are chains."""
        if self._tuner:
            self._rates.append(rate)
            if len(self._rates) == len(self.z):
                self.step, self._rates = self._tuner.after(_tensor(self._rates)), []

    @np.errstate(all="ignore")
    def run(self, count: int) -> Values:
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        starts = zip(self.z.numpy(), self.value.tolist(), self.gradient.numpy(), strict=True)
        chains = [self._chain(_State(*start, start[0]), count, rng) for start in starts]
        waiting, ended = {k: next(chain) for k, chain in enumerate(chains)}, {}
        while waiting:
            values, gradients = self.density.gradients(
                torch.from_numpy(np.stack([*waiting.values()]))
            )
            for k, *answer in zip(list(waiting), values.tolist(), gradients.numpy(), strict=True):
                try:
                    waiting[k] = chains[k].send((answer[0], answer[1]))
                except StopIteration as stop:
                    ended[k] = stop.value
                    del waiting[k]
        ends, paths = zip(*(ended[k] for k in range(len(chains))), strict=True)
        self.z, self.value, self.gradient, _ = map(_tensor, zip(*ends, strict=True))
        return {k: _tensor([[each[k] for each in path] for path in paths]) for k in paths[0][0]}

    def _chain(
        self, state: _State, count: int, rng: np.random.Generator
    ) -> Asking[tuple[_State, list[dict[str, Any]]]]:
        depth, path = self.settings.max_tree_depth or _TREE_DEPTH, []
        for _ in range(count):
            # The step is jittered, so that a chain in a tight spot can still get out.
            step = self.step * (1.25 - 0.75 * rng.random() ** 2)
            state, stats = yield from _Transition(self.factor.numpy(), step, rng).run(state, depth)
            path.append(stats)
            self._tune(stats["acceptance_rate"])
            self.tick(1)
        return state, path


def _tensor(values: Any) -> torch.Tensor:
    return torch.from_numpy(np.array(values))
