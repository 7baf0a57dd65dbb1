"""The prior on the lengthscales of processes that are mixed into each other's outputs."""

import dataclasses
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from pyromf.gp.gaussian import log_normal_density
from pyromf.gp.priors import Parameter

_ALIKE = 0.85  # the correlation of two processes' log lengthscales: within a factor of about two


class AlikeLogNormal(dist.TorchDistribution):
    """Log-normal lengthscales (processes, inputs), which are correlated along each input.

    What a linear mix misses of a link that bends is as wiggly as the source. The few runs of a
    sparse output cannot show that, so its process learns its lengthscale from the others too.
    """

    arg_constraints: ClassVar[dict[str, Any]] = dist.LogNormal.arg_constraints
    support = constraints.independent(constraints.positive, 2)

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        self.loc, self.scale = loc, scale
        eye = torch.eye(len(loc), dtype=loc.dtype)
        self.root = torch.linalg.cholesky(_ALIKE + (1 - _ALIKE) * eye)
        self.inverse, self.sizes = self.root.inverse(), scale * self.root.diagonal()[:, None]
        super().__init__(torch.Size(), loc.shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(self.shape(torch.Size(sample_shape)), dtype=self.loc.dtype)
        return (self.loc + self.scale * (self.root @ noise)).exp()

    def log_prob(self, value: Tensor) -> Tensor:
        log = value.log()
        gaps = self.inverse @ ((log - self.loc) / self.scale) * self.sizes
        return (log_normal_density(gaps, 0.0, self.sizes.square()) - log).sum((-2, -1))


def alike(parameter: Parameter) -> Parameter:
    """The parameter with `AlikeLogNormal`, if it is a kernel's plain log-normal lengthscale."""
    prior, shape = parameter.prior, parameter.shape
    plain = parameter.name.endswith("lengthscale") and type(prior) is dist.LogNormal
    if not plain or len(shape) != 2 or shape[0] == 1:
        return parameter
    joint = AlikeLogNormal(prior.loc.expand(shape), prior.scale.expand(shape))
    return dataclasses.replace(parameter, prior=joint, support=constraints.positive)
