"""Scaled expected variance reduction: the default fidelity rule."""

from typing import NamedTuple

import torch
from torch import Tensor

from pyromf.posterior.mixture import Mixture
from pyromf.search.acquisition.decision import Search
from pyromf.search.settings import TUNING


class BestBuy(NamedTuple):
    """SEVR's choice. By this type, a search knows a rule that only hands that choice on."""

    x: Tensor
    level: int


def variance_removed(mixture: Mixture, levels: int) -> Tensor:
    """(n, levels): the share of the target's variance at a point that a run there removes.

    It is cov(f_target, f_l)^2 / (var f_l + noise_l) over var f_target, summed over outputs. That
    is exact for a Gaussian, and a lower bound for a mixture. The target is the last fidelity.
    """
    covariance = mixture.covariance
    covariance = covariance.unflatten(-1, (levels, -1)).unflatten(-3, (levels, -1))
    each = covariance.diagonal(dim1=-3, dim2=-1)  # (n, levels, levels, outputs)
    variance = each.diagonal(dim1=1, dim2=2).mT
    noisy = variance + mixture.noise.unflatten(-1, (levels, -1))
    share = (each[:, -1] / noisy) * (each[:, -1] / variance[:, -1:])
    return share.nan_to_num(0.0).clamp(0, 1).sum(-1)


def sevr(search: Search, discount: float = 1.0) -> tuple[Tensor, int] | None:
    """The criterion picks the point, and scaled expected variance reduction its fidelity.

    That is the fidelity that removes most of the target's variance there for its cost (Korondi
    and others, 2020).

    Args:
        search: The state of the search.
        discount: A factor on the cost of each cheap run. Below 1, it favours them.

    Returns:
        The point, (columns,), and the index of its fidelity; or None if no new point is left.
    """
    x = search.maximise(search.score)
    if x is None:
        return None
    levels = search.open_levels(x)
    if len(levels) == 1:
        return BestBuy(x, levels[0])
    with torch.no_grad():
        removed = variance_removed(search.mixture(x[None], levels), len(levels))[0]
    costs = torch.tensor([search.costs[level] / search.costs[-1] for level in levels])
    costs[:-1] *= discount
    value = removed / costs.clamp(min=TUNING.least_cost)
    return BestBuy(x, levels[int(value.argmax())] if value.max() > 0 else search.target)
