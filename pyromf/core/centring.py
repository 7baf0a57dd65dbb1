"""Non-centring: a site whose prior rests on other sites is measured from that prior.

A centred hierarchy has a funnel, whose density grows without bound as its scale shrinks. In units
of its own prior's location and spread, a site is independent of its parents, and the funnel is gone
(Papaspiliopoulos, Roberts and Skold, 2007). Any such change of variables leaves the posterior as it
is, since its Jacobian is counted.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as dist
from torch.special import digamma, polygamma


class Anchor(NamedTuple):
    """About where a distribution lies once its support is mapped to the real line.

    Attributes:
        scale: Its spread, or for a multivariate one, the Cholesky factor of that.
    """

    loc: Tensor
    scale: Tensor
    joint: bool = False

    def place(self, relative: Tensor) -> tuple[Tensor, Tensor]:
        """From relative units to the real line, with each entry's log Jacobian."""
        if self.joint:
            free = self.loc + (self.scale @ relative[..., None])[..., 0]
            return free, self.scale.diagonal(dim1=-2, dim2=-1).log().expand_as(free)
        free = self.loc + self.scale * relative
        return free, self.scale.log().expand_as(free)

    def equals(self, other: "Anchor") -> bool:
        return self.loc.equal(other.loc) and self.scale.equal(other.scale)


def anchor(fn: Any) -> Anchor | None:
    """None for a family that has no location or scale to measure from."""
    if isinstance(fn, dist.Independent) or type(fn).__name__ == "ExpandedDistribution":
        return anchor(fn.base_dist)
    if is_chain(fn):  # its transforms are part of its `bijection`
        return anchor(fn.base_dist)
    if hasattr(fn, "scale_tril") and hasattr(fn, "loc"):
        return Anchor(fn.loc, fn.scale_tril, joint=True)
    if isinstance(fn, dist.HalfNormal | dist.HalfCauchy | dist.Weibull):
        return Anchor(fn.scale.log(), torch.ones(()))
    if isinstance(fn, dist.Exponential):
        return Anchor(-fn.rate.log(), torch.ones(()))
    if hasattr(fn, "concentration") and hasattr(fn, "rate"):  # a gamma, or its inverse
        sign = 1 if isinstance(fn, dist.Gamma) else -1
        loc = sign * (digamma(fn.concentration) - fn.rate.log())
        return Anchor(loc, polygamma(1, fn.concentration).sqrt())
    if isinstance(fn, dist.Beta):
        a, b = fn.concentration1, fn.concentration0
        return Anchor(digamma(a) - digamma(b), (polygamma(1, a) + polygamma(1, b)).sqrt())
    real = isinstance(fn, dist.LogNormal) or fn.support is dist.constraints.real
    if real and hasattr(fn, "loc") and hasattr(fn, "scale"):
        return Anchor(fn.loc, fn.scale)
    return None


def is_chain(fn: Any) -> bool:
    """Whether it is a base and its transforms, and states only the last one's range as support."""
    stated = getattr(type(fn), "support", None) is dist.TransformedDistribution.support
    return stated and all(step.bijective for step in fn.transforms)


def bijection(fn: Any) -> dist.Transform:
    """From the real line to the values that a distribution can take, such as a stretched beta."""
    if is_chain(fn):
        return dist.ComposeTransform([bijection(fn.base_dist), *fn.transforms])
    if isinstance(fn, dist.Independent):
        return dist.IndependentTransform(bijection(fn.base_dist), fn.reinterpreted_batch_ndims)
    if type(fn).__name__ in ("ExpandedDistribution", "MaskedDistribution"):
        return bijection(fn.base_dist)
    return dist.biject_to(fn.support)
