"""Expected effectiveness (Beachy, 2020, section 4.2): a fidelity rule that uses dominance."""

from typing import Any

import torch
from torch import Tensor

from pyromf.posterior.conditional import Dominance
from pyromf.posterior.mixture import Mixture
from pyromf.search.costs import best_run
from pyromf.search.decision import Search
from pyromf.search.rules import LEAST_COST, variance_removed


def log_worth(search: Search, x: Tensor, mixture: Mixture) -> Tensor:
    """(n, levels, outputs): log(DU x MU / cost) of a run, from the `mixture` at `search.levels`.

    DU is a source's dominance plus its last change (equation 59); without dominance it is 1. The
    thesis's MU, epistemic over aleatory std, is infinite for a noiseless source. Here it is the
    share of the target's variance that the run removes, beside what a target run would.
    """
    levels, outputs = list(search.levels), len(search.posterior.data.outputs)
    parts = [variance_removed(mixture[k::outputs], len(levels)) for k in range(outputs)]
    removed = torch.stack(parts, -1).clamp(min=1e-12)
    worth = (removed / removed[:, -1:]).clamp(max=1)
    if search.posterior.model.capabilities.dominance:
        conditional: Any = search.posterior.fitted.conditional
        each = [_dominance(part, x) for part in getattr(conditional, "parts", [conditional])]
        worth = worth * torch.stack(each, -1)[:, levels]
    costs = [max(search.costs[level], LEAST_COST * search.costs[-1]) for level in levels]
    new = torch.stack([search.visited.new(x, level) for level in levels], 1)
    return (worth / x.new_tensor(costs)[:, None]).log().where(new[..., None], -torch.inf)


def _dominance(conditional: Dominance, x: Tensor) -> Tensor:
    """(n, fidelities): dominance under uncertainty, with 1 for the target."""
    now, earlier = conditional.dominance(x).mean(0), conditional.earlier_dominance(x)
    return torch.nn.functional.pad((2 * now - earlier).clamp(1e-3, 1), (0, 1), value=1.0)


def expected_effectiveness(search: Search) -> tuple[Tensor, int] | None:
    """The point and source with the most EI x DU x MU / cost (equation 57).

    The target competes on the same terms, with a DU and an MU of 1. So it is run, where EI is
    greatest, once no cheap source has as much left to give for its cost.

    Args:
        search: The state of the search.

    Returns:
        The point, (columns,), and the index of its fidelity; or None if no new point is left.
    """

    def worth(x: Tensor) -> Tensor:
        return log_worth(search, x, search.mixture(x, search.levels)).logsumexp(-1)

    return best_run(search, worth)
