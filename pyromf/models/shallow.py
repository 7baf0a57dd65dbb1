"""What the models that are Gaussian given their parameters have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import ClassVar

import pyro
import torch
from pyro.distributions import constraints
from torch import Tensor

from pyromf.data import Data
from pyromf.errors import InputError
from pyromf.gp.kernels import Kernel
from pyromf.gp.priors import Parameter, log_normal
from pyromf.gp.process import Process
from pyromf.handlers import Values
from pyromf.models.base import Model, per_output
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.exact import Exact

MOST_RUNS = 4000


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Shallow(Model):
    """A model whose latent functions are integrated out. It defines `declare` and `_process`."""

    kernel: str = "squared_exponential"

    _broadcasts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._kernel  # a bad formula is refused now

    @cached_property
    def _kernel(self) -> Kernel:
        return Kernel(self.kernel)

    def _process(self, data: Data, theta: Values) -> Process:
        raise NotImplementedError

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: the parameters' priors, then all runs as one Gaussian."""
        process = self._process(data, self.sample_parameters(data))
        pyro.sample("y", process.marginal(data), obs=data.y[~data.y.isnan()])

    def _condition(self, data: Data, theta: Values) -> Conditional:
        return Exact(self._process, data, theta)

    def _check(self, data: Data) -> None:
        size = data.y.numel() if self._joint else len(data.y)
        if size > MOST_RUNS:
            raise InputError(
                f"{type(self).__name__} takes at most {MOST_RUNS} runs, but got {size}. Keep a "
                "spread-out subset of the cheap runs: pyromf.designs.nested_subset picks one."
            )
        super()._check(data)
        absent = isinstance(noise := self.priors.get("noise"), Real) and noise == 0
        _check_repeats(data, ~(data.noise > 0) if absent else data.noise == 0)


def _check_repeats(data: Data, exact: Tensor) -> None:
    """Two exact runs at one point cannot differ."""
    seen: dict[tuple[float, ...], int] = {}
    y = data.y.reshape(len(data.y), -1) / data.scale.reshape(len(data.xs), -1)[data.level]
    for row in exact.reshape(y.shape).all(1).nonzero()[:, 0].tolist():
        level = int(data.level[row])
        first = seen.setdefault((level, *data.x[row].tolist()), row)
        if ((y[row] - y[first]).abs() > 1e-6).any():
            start = sum(data.sizes[:level])
            raise InputError(
                f"At fidelity {data.fidelities[level]}, rows {first - start} and {row - start} "
                "have the same x and different y, but the noise is 0. Let it be learned."
            )


def noise_parameter(data: Data, dims: Mapping[str, Sequence[str]]) -> Parameter:
    """The noise of each fidelity. Where every run's is given, new runs get their typical one."""
    shape = [len(labels) for labels in dims.values()]
    given = torch.stack([noise.square().mean(0).sqrt() for noise in data.noises]).reshape(shape)
    prior = log_normal(data.scale.reshape(shape) * 0.0025, 2.0)
    meaning = "std of the observation noise"
    return Parameter("noise", prior, meaning, "y", dims, constraints.nonnegative, given)


def trend_parameter(scale: Tensor, dims: Mapping[str, Sequence[str]]) -> Parameter:
    meaning = "prior std of each weight of the trend"
    return Parameter("trend_scale", scale, meaning, "y", dims, constraints.nonnegative)
