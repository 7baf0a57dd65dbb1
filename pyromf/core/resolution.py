"""A mesh or a time step that can have any size: its range, and what a run at each size costs."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pyromf.core import limits
from pyromf.core.arithmetic import Expression
from pyromf.core.errors import InputError, located
from pyromf.core.variables import Cells, Real, is_number, plain

# Between the sizes that a search picks from. Runs on closer ones would differ too little to matter.
_RATIO, _MOST_SIZES = math.sqrt(2), 9
FEWEST_SIZES = 3  # that tell an order and a limit


@dataclass(frozen=True)
class Resolution:
    """A problem's `fidelities`, for a simulator that takes the size of its mesh or its time step.

    The search then picks each run's size, which the simulator finds among its inputs.

    Args:
        name: The size's name among the inputs.
        coarsest, finest: The largest and the smallest size to run. If `finest` is the larger, they
            count the cells along an edge, or the steps, and only whole numbers are run.
        cost: Of one run, as a formula in `name`.
        target: 0 to optimise the limit at size zero; or else the size to optimise at.

    Raises:
        InputError: If a size is not above 0, the range holds fewer than three, or the cost is not
            above 0 or falls as the mesh gets finer.

    Example:
        >>> import pyromf as mf
        >>> mf.Resolution("h", coarsest=8, finest=1, cost="h ** -3").values
        (8.0, 5.66, 4.0, 2.83, 2.0, 1.41, 1.0)
        >>> mf.Resolution("cells", coarsest=4, finest=16, cost="cells ** 2").values
        (4, 6, 8, 11, 16)
    """

    name: str
    coarsest: float
    finest: float
    cost: str
    target: float = 0

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name):
            raise InputError(f'The name of the size is {self.name!r}. Give text, such as "h".')
        for part in ("coarsest", "finest", "target"):
            object.__setattr__(self, part, value := plain(getattr(self, part)))
            if not (is_number(value) and (value > 0 or (part, value) == ("target", 0))):
                fix = "0 for the limit, or a size" if part == "target" else "a size"
                raise InputError(f"The {part} {self.name} is {value!r}. Give {fix} above 0.")
        if self.counts and (self.coarsest % 1 or self.finest % 1 or self.target % 1):
            raise InputError(
                f"The finest {self.name} is above the coarsest, so it counts cells, and must be "
                "whole at both ends and at the target. For a size, give the larger as coarsest."
            )
        if self.target and self.size(self.target) >= self.size(self.coarsest):
            raise InputError(
                f"The target {self.name} of {self.target:g} is no finer than the coarsest. Give 0 "
                "for the limit, or a finer one."
            )
        if len(self.values) < FEWEST_SIZES:
            raise InputError(
                f"From {self.coarsest:g} to {self.values[-1]:g}, {self.name} has fewer than three "
                "sizes, which an order and a limit take. Widen the range, or list fixed meshes as "
                "fidelities."
            )
        self._check_costs()

    def _check_costs(self) -> None:
        with located(f"The cost by {self.name}"):
            if others := [name for name in self._cost.names if name != self.name]:
                raise InputError(f"It uses {others[0]!r}. Write it in {self.name} alone.")
        for value in self.values:
            self.cost_at(value)
        for coarse, fine in pairwise(self.values):
            if self.cost_at(fine) < self.cost_at(coarse):
                fix = "swap coarsest and finest" if self.counts else "give it a negative power"
                raise InputError(
                    f"The cost {self.cost!r} falls as the mesh gets finer: it is "
                    f"{self.cost_at(coarse):g} at {self.name} = {coarse:g}, and "
                    f"{self.cost_at(fine):g} at {fine:g}. If {self.name} is a size, {fix}."
                )

    @cached_property
    def _cost(self) -> Expression:
        return Expression(self.cost)

    @property
    def counts(self) -> bool:
        """Whether its values count cells, and are not their size."""
        return self.coarsest < self.finest

    @property
    def extrapolates(self) -> bool:
        """Whether the target is finer than any run, so that a design has only an estimate."""
        return self.size(self.target) < self.size(self.finest)

    @property
    def variable(self) -> Real:
        """The size as an input."""
        ends = self.coarsest, self.finest
        return Cells(*map(int, ends)) if self.counts else Real(*sorted(ends))

    @cached_property
    def values(self) -> tuple[Any, ...]:
        """Those that a search picks from, from coarse to fine. None is finer than the target."""
        last = self.finest if self.extrapolates else self.target
        steps = round(abs(math.log(last) - math.log(self.coarsest)) / math.log(_RATIO))
        count = min(max(steps + 1, FEWEST_SIZES), _MOST_SIZES)
        between = np.geomspace(self.coarsest, last, count)[1:-1]
        values = [self.coarsest, *(round(k) if self.counts else f"{k:.3g}" for k in between), last]
        return tuple(dict.fromkeys(map(int if self.counts else float, values)))

    def size(self, value: float) -> float:
        """A size or a count, as a model sees it. 0 stands for the limit."""
        return Cells.size(value) if self.counts else float(value)

    def cost_at(self, value: float) -> float:
        """What a run costs. It refuses a value that no run can have."""
        if not value > 0:
            raise InputError(f"The size {self.name!r} is {value:g}. A run's is above 0.")
        if not 0 < (cost := self._cost({self.name: value})) < limits.COST:
            raise InputError(
                f"The cost {self.cost!r} is {cost:g} at {self.name} = {value:g}. It must be above "
                f"0, and below {limits.COST:g}."
            )
        return cost

    def describe_target(self) -> str:
        return f"at {self.name} = {self.target:g}" if self.target else "at size zero"
