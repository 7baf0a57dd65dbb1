"""The conditional of a user's model, from a `predict` that is written for one draw."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Distribution

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.handlers import Replay, Values, isolated, map_draws, unwrapped
from pyromf.gp import gaussian
from pyromf.gp.held_out import HeldOut
from pyromf.posterior.mixture import Mixture


class Pointwise:
    """The `Conditional` of any model with a Pyro `program(data)` and `predict` for one draw."""

    def __init__(
        self,
        program: Callable[[Data], Any],
        predict: Callable[[Data, Values, Tensor, int], Any],
        data: Data,
        theta: Values,
    ) -> None:
        self.program, self.predict, self.data, self.theta = program, predict, data, theta
        self.count = len(next(iter(theta.values())))

    def _map(self, fn: Callable[[Values], Any]) -> Any:
        with isolated(0):
            return map_draws(fn, self.theta, self.count)

    def _gaussian(self, x: Tensor, level: int, joint: bool) -> tuple[Tensor, ...]:
        """Each draw's mean; and its variance or covariance, unless `predict` gives values."""

        def one(theta: Values) -> tuple[Tensor, ...]:
            result = self.predict(self.data, theta, x, level)
            is_distribution = isinstance(result, Distribution)
            mean = result.mean if is_distribution else result
            if not isinstance(mean, Tensor) or mean.shape != (len(x),):
                raise InputError(
                    f"predict must return a tensor or a distribution of shape ({len(x)},) for "
                    f"{len(x)} points."
                )
            if not is_distribution:
                return (mean,)
            if joint and hasattr(result, "covariance_matrix"):
                return mean, result.covariance_matrix
            return mean, torch.diag_embed(result.variance) if joint else result.variance

        return self._map(one)

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        moments = zip(*(self._gaussian(x, level, False) for level in levels), strict=True)
        means, *variances = (torch.stack(each, -1) for each in moments)
        noise = self.theta.get("noise", means.new_zeros(self.count)).reshape(self.count, 1, -1)
        noises = noise.expand(-1, -1, len(self.data.fidelities))[..., list(levels)].square()
        if variances:
            return Mixture.independent(means, variances[0], noises)
        return Mixture.from_samples(means, noises)

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        mean, *covariance = self._gaussian(x, level, True)
        if covariance:
            return gaussian.draw(mean, covariance[0], count, generator)[..., None]
        return mean.expand(count, -1, -1)[..., None]

    def held_out(self) -> HeldOut:
        def one(theta: Values) -> list[Tensor]:
            with poutine.block(), Replay(theta, None) as replay:
                self.program(self.data)
            sites = [_held_out(site["fn"], site["value"]) for site in replay.observed]
            return [torch.cat(each) for each in zip(*sites, strict=True)]

        fields = self._map(one)
        if not fields or fields[0].shape[1] != len(self.data.y):
            raise InputError(
                "Leave-one-out needs the model to observe each run once, in the order of data.y."
            )
        return HeldOut(*(field[..., None] for field in fields))


def _held_out(fn: Any, y: Tensor) -> list[Tensor]:
    fn = unwrapped(fn)
    if hasattr(fn, "covariance_matrix"):
        factor = torch.linalg.cholesky(fn.covariance_matrix)
        fields: Sequence[Tensor] = HeldOut.gaussian(y, *gaussian.leave_one_out(factor, y - fn.loc))
    else:
        fields = fn.mean.expand(y.shape), fn.variance.expand(y.shape), fn.log_prob(y), y * 0 + 1
    return [field.flatten() for field in fields]
