"""Criteria for one objective: closed forms for each component, averaged in log space.

Each takes a `Predictive` and returns (n,) scores. Where there are constraints, it counts them;
until a feasible run exists, it seeks one.
"""

import math

import torch
from torch import Tensor

from pyromf.acquisition.predictive import Predictive
from pyromf.posterior.mixture import Mixture, log_mean_exp

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_excess(z: Tensor) -> Tensor:
    """log E[max(0, z - u)] for a standard normal u, accurate however negative z is.

    That is log(phi(z) + z Phi(z)), rearranged in the tail as in Ament and others (2023).
    """
    near, far = z.clamp(min=-1), (-z).clamp(min=1)
    direct = torch.exp(-near.square() / 2 - _LOG_ROOT_TWO_PI) + near * torch.special.ndtr(near)
    middle = far.clamp(max=1e3)
    mills = middle * math.sqrt(math.pi / 2) * torch.special.erfcx(middle / math.sqrt(2))
    tail = torch.log1p(-mills) - 2 * (far / middle).log() - far.square() / 2 - _LOG_ROOT_TWO_PI
    return torch.where(z > -1, direct.log(), tail)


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


def log_pof(p: Predictive) -> Tensor:
    """The log probability of feasibility."""
    return log_mean_exp(log_below(p.constraints, 0.0))


def _if_feasible(p: Predictive, log_gain: Tensor) -> Tensor:
    if p.constraints.means.shape[-1]:
        log_gain = log_gain + log_below(p.constraints, 0.0)
    return log_mean_exp(log_gain)


def log_ei(p: Predictive) -> Tensor:
    """Log expected improvement (Jones, Schonlau and Welch, 1998); with constraints, EI x PoF."""
    if p.best is None:
        return log_pof(p)
    return _if_feasible(p, log_shortfall(p.objectives, p.best)[..., 0])


def log_pi(p: Predictive) -> Tensor:
    """The log probability of a feasible improvement."""
    return log_pof(p) if p.best is None else _if_feasible(p, log_below(p.objectives, p.best))


def confidence_bound(p: Predictive, width: float = 2.0) -> Tensor:
    """The objective's optimistic bound, `width` std from its mean, where feasibility is likely."""
    if p.best is None:
        return log_pof(p)
    gain = (p.best - p.objectives.mean + width * p.objectives.std)[:, 0]
    return torch.where(gain > 0, gain * log_pof(p).exp(), gain)


def thompson(p: Predictive) -> Tensor:
    """Ranks the candidates by one joint draw: feasible ones first, by their objective."""
    draw = p.draw()
    violation = (draw[:, 1:].clamp(min=0) / p.constraints.std.detach().mean(0)).sum(-1)
    return torch.where(violation > 0, -draw[:, 0].max() - violation, -draw[:, 0])
