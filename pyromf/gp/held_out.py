"""Each run as the other runs predict it."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyromf.gp import student
from pyromf.gp.gaussian import log_normal_density


class HeldOut(NamedTuple):
    """Each run's distribution given the other runs, noise included: (draws, runs, outputs).

    `weight` is how much the run counts in the fit: 1, unless a Student t discounts it.
    """

    mean: Tensor
    variance: Tensor
    log_prob: Tensor
    weight: Tensor

    @classmethod
    def gaussian(
        cls, y: Tensor, gap: Tensor, variance: Tensor, sites: student.Sites | None = None
    ) -> "HeldOut":
        """From each observation's distance to its held-out mean, and the variance of that."""
        if sites is None:
            log_prob = log_normal_density(y, y - gap, variance)
            return cls(y - gap, variance, log_prob, torch.ones_like(gap))
        others, scale = (variance - sites.noise).maximum(1e-12 * variance), sites.scale
        log_prob, weight = student.log_prob(gap, others, scale), (scale / sites.noise).nan_to_num(1)
        return cls(y - gap, others + student.VARIANCE * scale, log_prob, weight)
