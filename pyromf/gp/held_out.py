"""What Gaussian runs say: of new points, and of each run when it is held out."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyromf.core.errors import FitError
from pyromf.gp import gaussian, student
from pyromf.gp.gaussian import MultivariateNormal, log_normal_density


class HeldOut(NamedTuple):
    """Each run's distribution given the other runs, noise included: (draws, runs, outputs).

    `weight` is how much the run counts in the fit: 1, unless a Student t discounts it.
    `log_rest` is the log density of the gradient that left with it, given its value; or 0.
    """

    mean: Tensor
    variance: Tensor
    log_prob: Tensor
    weight: Tensor
    log_rest: Tensor

    @classmethod
    def gaussian(
        cls, y: Tensor, gap: Tensor, variance: Tensor, sites: student.Sites | None = None
    ) -> "HeldOut":
        """From each observation's distance to its held-out mean, and the variance of that."""
        if sites is None:
            log_prob = log_normal_density(y, y - gap, variance)
            return cls(y - gap, variance, log_prob, torch.ones_like(gap), torch.zeros_like(gap))
        others, scale = (variance - sites.noise).maximum(1e-12 * variance), sites.scale
        log_prob, weight = student.log_prob(gap, others, scale), (scale / sites.noise).nan_to_num(1)
        return cls(
            y - gap, others + student.VARIANCE * scale, log_prob, weight, torch.zeros_like(gap)
        )


class Factorised:
    """Runs y under their `marginal`, factorised once for each draw."""

    def __init__(self, marginal: MultivariateNormal, y: Tensor) -> None:
        self.y, self.residual, self.sites = y, y - marginal.loc, marginal.sites
        self.factor = gaussian.cholesky(marginal.covariance_matrix.to(marginal.device))
        self.white = gaussian.whiten(self.factor, self.residual[..., None])

    def check(self) -> None:
        if not self.white.isfinite().all():
            raise FitError("The runs' covariance is not finite at some draws. Tighten the priors.")

    def explain(self, cross: Tensor) -> tuple[Tensor, Tensor]:
        """For points with the covariance `cross` (..., n, runs): what the runs add to their mean,
        and a root of what they remove from their covariance.
        """
        root = gaussian.whiten(self.factor, cross.mT).mT
        return (root @ self.white)[..., 0], root

    def left_out(self, blocks: Tensor | None = None) -> HeldOut:
        """Each run given the others: (..., runs).

        Args:
            blocks: (runs, k): if the values are only the first rows, those that leave with each.
        """
        if blocks is None:
            moments = gaussian.leave_one_out(self.factor, self.residual)
            return HeldOut.gaussian(self.y, *moments, self.sites)
        inverse, runs = gaussian.precision(self.factor).cpu(), len(blocks)
        weights = (inverse @ self.residual[..., None])[..., 0]
        gap, variance, rest = gaussian.leave_blocks_out(inverse, weights, blocks)
        sites = self.sites and student.Sites(*(each[..., :runs] for each in self.sites))
        return HeldOut.gaussian(self.y[..., :runs], gap, variance, sites)._replace(log_rest=rest)
