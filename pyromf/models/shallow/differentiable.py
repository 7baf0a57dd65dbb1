"""Shallow models that know of slopes: the runs' gradients, and the signs of a monotone output."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import pyro
import torch
from pyro.distributions import constraints
from torch import Tensor

from pyromf.core import monotone
from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.handlers import Values
from pyromf.core.memo import memoised
from pyromf.gp import subsets
from pyromf.gp.kernels import Box
from pyromf.gp.marginal import Marginal
from pyromf.gp.marginal_slopes import WithSlopes
from pyromf.gp.monotone import Constrained, Signs
from pyromf.gp.parameters import Parameter, log_normal
from pyromf.gp.priors import split_key
from pyromf.gp.process import Process, Rows
from pyromf.models.base import per_output
from pyromf.models.shallow.contradictions import contradictions
from pyromf.models.shallow.exact import Exact
from pyromf.models.shallow.model import Shallow
from pyromf.models.shallow.stacked import Stacked
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.model import by_output

_NOISE = 0.01, 2.0  # its median, and the std of its log: an adjoint may be exact, or off by a fifth


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Differentiable(Shallow):
    """A model of one output at a time, whose `declare` includes `_gradient_parameters`.

    Args:
        monotone: The inputs, by name or index, along which the target is known to be "increasing"
            or "decreasing", as a dict; or a dict of those by output. Runs that contradict it are
            named in a warning.
    """

    monotone: Any = None

    capabilities = replace(Shallow.capabilities, gradients=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "monotone", monotone.checked_setting(self.monotone))
        if self.monotone and not self.capabilities.gradients:
            raise InputError(f"{type(self).__name__} does not take monotone. Use GP or AR1.")

    def _gradient_parameters(
        self, data: Data, dims: Mapping[str, Sequence[str]]
    ) -> list[Parameter]:
        """There are none without gradients, unless a prior awaits them, as a study's may."""
        named = any(split_key(key, ())[0] == "gradient_noise" for key in self.priors)
        if not (data.slopes or named):
            return []
        meaning, prior = (
            "std of a slope's error, over its run's root mean square",
            log_normal(*_NOISE),
        )
        return [Parameter("gradient_noise", prior, meaning, "", dims, constraints.nonnegative)]

    def _sloped(self, data: Data, theta: Values) -> Process:
        process = self._process(data, theta)
        if (noise := theta.get("gradient_noise")) is None:
            return process
        noise = noise if self.capabilities.multi_fidelity else noise[..., None]
        return replace(process, slope_noise=noise)

    def _directions(self, data: Data) -> Tensor | None:
        """Of one output, as in `Signs.of`; None if it is monotone in no input."""
        if not (given := self._by_output("monotone", data)[0]):
            return None
        found = monotone.directions(given, data.inputs, data.space)
        return torch.from_numpy(found) if found.any() else None

    @memoised
    def _signs(self, data: Data, fitting: bool) -> Signs | None:
        directions = self._directions(data)
        return None if directions is None else Signs.of(data, directions, fitting)

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: the parameters' priors; the runs and their slopes as one Gaussian; and
        for a monotone output, the chance of its signs.
        """
        process = self._sloped(data, self.sample_parameters(data))
        if (signs := self._signs(data, True)) is None:
            return self._observe(process, data)
        both = Constrained(process, runs := subsets.fitted(data), signs)
        pyro.sample("y", both.marginal, obs=Rows.of(runs).observed)
        pyro.factor("_monotone", both.log_chance())

    def condition(self, data: Data, theta: Values) -> Conditional:
        signs = self._signs(data, False)
        if signs is None and not data.slopes:
            return super().condition(data, theta)
        return Exact(self._sloped, data, theta, subsets.thinned(data, subsets.SLOPES), signs)

    def _marginal(self, data: Data) -> Marginal | None:
        if self._directions(data) is not None:
            return None
        if not data.slopes:
            return None if self._gradient_parameters(data, {}) else super()._marginal(data)
        kernel = self._fast_kernel(data) if self._is_chain else None
        if kernel is None or getattr(self, "shift", False):
            return None
        return WithSlopes(kernel, subsets.fitted(data))

    def stacked(self, data: Data, theta: Values) -> Stacked | None:
        return None if data.slopes else super().stacked(data, theta)

    def _refusal(self, data: Data) -> str | None:
        if rough := self._kernel.rough(Box(data.inputs, data.low, data.span)):
            return f'The kernel {rough} has no derivative. Use a smooth one, such as "matern52"'
        if len(data.y) > subsets.INDUCING:
            return f"{len(data.y):,} runs are too many for slopes. Fit at most {subsets.INDUCING:,}"
        return super()._refusal(data)

    def _check(self, data: Data) -> None:
        super()._check(data)
        if any(each is not None for each in self._each_direction(data)) and (
            why := self._refusal(data)
        ):
            raise InputError(f"{why}, or leave out monotone.")

    def _each_direction(self, data: Data) -> list[Tensor | None]:
        return [self._directions(part) for part in by_output(self, data).values() or [data]]

    def _doubts(self, fit: Fitted) -> list[str]:
        """`fit` may be of a blend that has this model."""
        found = super()._doubts(fit)
        if not self.monotone:
            return found
        free = replace(cast(Any, fit.model), monotone=None)
        return found + contradictions(fit, self._each_direction(fit.data), free)
