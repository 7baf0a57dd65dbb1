"""What a criterion is given."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from pyromf.posterior.mixture import Mixture


@dataclass(frozen=True)
class Predictive:
    """The posterior predictive at the target fidelity, at n candidate points.

    Objectives are all to be minimised, and constraints hold at 0 or below: a maximised output
    has its sign flipped, and a constrained one is measured from its limit.

    Attributes:
        objectives, constraints: Mixtures with a channel for each.
        front: (runs, objectives): the objectives of the feasible target runs. It may be empty.
        draw: Returns one joint draw of the objectives, then the constraints: (n, channels).
    """

    objectives: Mixture
    constraints: Mixture
    front: Tensor
    draw: Callable[[], Tensor]

    @property
    def best(self) -> Tensor | None:
        """The least objective of a feasible run, or None while there is none."""
        return self.front[:, 0].min() if len(self.front) else None


Criterion = Callable[[Predictive], Tensor]
"""A score for each candidate, (n,): higher is better."""
