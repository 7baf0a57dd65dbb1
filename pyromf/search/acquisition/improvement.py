"""Criteria for one objective: closed forms for each component, averaged in log space.

Each takes a `Predictive` and returns (n,) scores. Where there are constraints, it counts them;
until a feasible run exists, it seeks one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from pyromf.core.arrays import numbers
from pyromf.core.errors import InputError
from pyromf.posterior.mixture import Mixture, log_mean_exp
from pyromf.search.acquisition.predictive import Criterion, Predictive
from pyromf.search.settings import TUNING

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_excess(z: Tensor) -> Tensor:
    """log E[max(0, z - u)] for a standard normal u, accurate however negative z is.

    That is log(phi(z) + z Phi(z)), rearranged in the tail as in Ament and others (2023).
    """
    return _LogExcess.apply(z)


class _LogExcess(torch.autograd.Function):
    """With its slope in closed form, Phi(z) over the expectation: most of a criterion's time."""

    @staticmethod
    @np.errstate(all="ignore")
    def forward(ctx: Any, given: Tensor) -> Tensor:
        z = given.detach().numpy()
        size = np.abs(z)
        middle = np.minimum(size, 1e3)
        mills = special.erfcx(middle * math.sqrt(0.5)) * math.sqrt(math.pi / 2)
        rest, beyond = 1 - middle * mills, np.maximum(size / 1e3, 1)
        log_density = size * size / -2 - _LOG_ROOT_TWO_PI
        below = np.log(rest / (beyond * beyond)) + log_density  # at -|z|
        above = size + np.exp(below)  # since E[max(0, z - u)] - E[max(0, -z - u)] = z
        if ctx.needs_input_grad[0]:
            rising = (1 - mills * np.exp(log_density)) / above
            ctx.slope = torch.from_numpy(np.where(z < 0, mills / rest * beyond, rising))
        return torch.from_numpy(np.where(z < 0, below, np.log(above)))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        return upstream * ctx.slope


def log_below(mixture: Mixture, limit: Tensor | float) -> Tensor:
    """(components, n): the log probability that every channel is below `limit`.

    Channels are taken as independent within a component.
    """
    z = (limit - mixture.means) / mixture.stds
    return torch.special.log_ndtr(z.clamp(min=-1e6)).sum(-1)


def log_shortfall(mixture: Mixture, limit: Tensor | float) -> Tensor:
    """(components, n, channels): log E[max(0, limit - f)]."""
    stds = mixture.stds
    return log_excess((limit - mixture.means) / stds) + stds.log()


def log_feasible(p: Predictive) -> Tensor:
    """(components, n): the log probability that a run succeeds and meets every constraint."""
    z = (-p.constraints.means / p.constraints.stds).clamp(min=-1e6)
    each = torch.special.log_ndtr(z)
    total = each.sum(-1)
    for pair in p.bands if z.shape[-1] else ():
        # Both sides hold with the chance of the tighter one, less that of missing the other.
        tight, loose = z[..., list(pair)].aminmax(dim=-1)
        gap = torch.special.log_ndtr(-loose) - torch.special.log_ndtr(tight)
        both = torch.log(-torch.expm1(gap.clamp(max=-1e-12)))
        total = total + both - torch.special.log_ndtr(loose)
    return total if p.log_success is None else total + p.log_success


def log_pof(p: Predictive) -> Tensor:
    """The log probability that a run is feasible, and does not fail.

    Args:
        p: The predictive at n points.

    Returns:
        (n,) scores. Higher is better.
    """
    return log_mean_exp(log_feasible(p))


def if_feasible(p: Predictive, log_gain: Tensor) -> Tensor:
    """The log of the mean gain, from each component's: an infeasible run gains nothing."""
    if p.constraints.means.shape[-1] or p.log_success is not None:
        log_gain = log_gain + log_feasible(p)
    return log_mean_exp(log_gain)


def log_ei(p: Predictive) -> Tensor:
    """Log expected improvement (Jones, Schonlau and Welch, 1998); with constraints, EI x PoF.

    Args:
        p: The predictive at n points.

    Returns:
        (n,) scores. Higher is better.

    Raises:
        InputError: If the problem has several objectives.
    """
    if (best := p.best) is None:
        return log_pof(p)
    return if_feasible(p, log_shortfall(p.objectives, best)[..., 0])


def scaled_ei(factor: float, p: Predictive) -> Tensor:
    """`log_ei`, with the objective's std times a factor: below 1, it explores less."""
    scaled = replace(p.objectives, covariances=p.objectives.covariances * factor**2)
    return log_ei(replace(p, objectives=scaled))


def augmented_ei(p: Predictive) -> Tensor:
    """`log_ei`, less where noise would drown what a run teaches (Huang and others, 2006)."""
    ratio = p.objectives.std[:, 0].square() / p.objectives.noise[:, 0].clamp(min=1e-100)
    return log_ei(p) + torch.log(-torch.expm1(-0.5 * torch.log1p(ratio)))


def log_pi(p: Predictive) -> Tensor:
    """The log probability of a feasible improvement.

    Args:
        p: The predictive at n points.

    Returns:
        (n,) scores. Higher is better.

    Raises:
        InputError: If the problem has several objectives.
    """
    return log_pof(p) if p.best is None else if_feasible(p, log_below(p.objectives, p.best))


def confidence_bound(p: Predictive, width: float = 2.0) -> Tensor:
    """The objective's optimistic bound, `width` std from its mean, where feasibility is likely.

    Args:
        p: The predictive at n points.
        width: How many stds from the mean the bound lies.

    Returns:
        (n,) scores. Higher is better.

    Raises:
        InputError: If the problem has several objectives.
    """
    if p.best is None:
        return log_pof(p)
    gain = (p.best - p.objectives.mean + width * p.objectives.std)[:, 0]
    return torch.where(gain > 0, gain * log_pof(p).exp(), gain)


def thompson(p: Predictive) -> Tensor:
    """Ranks the candidates by one joint draw: feasible ones first, by their objective.

    Args:
        p: The predictive at n points.

    Returns:
        (n,) scores. Higher is better.

    Raises:
        InputError: If the problem has several objectives.
    """
    p.require(several=False)
    draw = p.draw()
    violation = (draw[:, 1:].clamp(min=0) / p.constraints.std.detach().mean(0)).sum(-1)
    return torch.where(violation > 0, -draw[:, 0].max() - violation, -draw[:, 0])


def wb2s(p: Predictive, weight: float = 100.0) -> Tensor:
    """Scaled EI less the mean, which has a gradient where EI has none (Bartoli and others, 2019).

    At the best screened point, the EI term is `weight` times the objective's spread. The paper
    takes the size of the mean there, which would make the search depend on the origin of y.

    Args:
        p: The predictive at n points.
        weight: How much EI counts beside the mean.

    Returns:
        (n,) scores. Higher is better.

    Raises:
        InputError: If the problem has several objectives.
    """
    if p.best is None:
        return log_pof(p)
    peak = log_ei(p._screened() if p._screened else p).detach().max()
    gain = weight * (log_ei(p) - peak).clamp(max=100).exp()
    return torch.asinh(gain + (p.best - p.objectives.mean[:, 0]) / p.scale[0])  # the same order


def log_violation(p: Predictive) -> Tensor:
    """(n, constraints): the log of each expected violation, E[max(0, g)]."""
    return log_mean_exp(log_shortfall(replace(p.constraints, means=-p.constraints.means), 0.0))


def with_expected_violation(
    criterion: Criterion, threshold: float | Sequence[float] | None = None
) -> Criterion:
    """`criterion` without its constraints, held to where each expected violation is small.

    After Audet and others (2000). The limit is a steep, smooth penalty.

    Args:
        criterion: Scores the objectives.
        threshold: The violation allowed, in each constraint's units. A search settles that far
            outside the limit, so the default shrinks as the model learns: it is 1% of the
            constraint's spread, or a quarter of the predictive std where that is less.

    Returns:
        A criterion, to pass as `acquisition=`.

    Raises:
        InputError: If a threshold is not above 0.
    """
    given = None if threshold is None else torch.as_tensor(numbers(threshold, "threshold"))
    if given is not None and not (given.ndim < 2 and given.numel() and (given > 0).all()):
        raise InputError("threshold must be a number above 0, or one for each constraint.")
    return partial(within_violation, criterion, given)


def within_violation(criterion: Criterion, limit: Tensor | None, p: Predictive) -> Tensor:
    """What `with_expected_violation` returns, with its arguments bound."""
    scale = p.scale[p.front.shape[1] :]
    if not len(scale):
        raise InputError("Expected violation needs a constraint.")
    if limit is None:
        limit = (0.01 * scale).minimum(p.constraints.std / 4)
    elif limit.numel() not in (1, len(scale)):
        raise InputError(
            f"threshold needs one number, or one for each of {len(scale)} constraints."
        )
    if not len(p.front):
        return log_pof(p)
    excess = log_violation(p) - limit.log()
    free = criterion(replace(p, constraints=p.constraints[:0]))
    penalty = torch.nn.functional.softplus(TUNING.violation_steepness * excess)
    return torch.asinh(free) - penalty.sum(-1)
