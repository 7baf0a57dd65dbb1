"""Problems that others wrote, each on the unit cube. They need the extra `bench`.

Nothing here imports pyromf, so that another checkout of it can be measured.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

CHEAP = 0.1  # what a cheap run costs, beside 1 for the target


class Spent(BaseException):
    """Stops an optimiser whose next run would pass the budget."""


@dataclass
class Task:
    """One search. It charges each run, and records the regret of feasible ones at the target.

    Attributes:
        simulators: Cheap to costly. Each returns the objective, then any constraints (<= 0).
    """

    simulators: Sequence[Callable]
    bounds: np.ndarray
    minimum: float
    budget: int
    constraints: int = 0
    cost: float = 0.0
    record: list[tuple[float, float]] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.bounds)

    @property
    def costs(self) -> list[float]:
        return [CHEAP] * (len(self.simulators) - 1) + [1.0]

    def run(self, unit: np.ndarray, level: int = -1) -> np.ndarray:
        if self.cost + self.costs[level] > self.budget + 1e-9:
            raise Spent
        self.cost += self.costs[level]
        low, high = np.transpose(self.bounds)
        y = np.ravel(self.simulators[level](low + np.clip(np.ravel(unit), 0, 1) * (high - low)))
        if self.costs[level] == 1 and np.isfinite(y).all() and (y[1:] <= 0).all():
            self.record.append((self.cost, float(y[0] - self.minimum)))
        return y


def bbob(number: int, seed: int, width: int = 5) -> Task:
    import ioh

    function = ioh.get_problem(number, instance=seed + 1, dimension=width)
    return Task([function], np.tile([-5.0, 5.0], (width, 1)), function.optimum.y, 12 * width)


def pair(name: str, seed: int) -> Task:
    import mf2

    case, sign = getattr(mf2, name), -1 if name == "currin" else 1
    functions = [lambda x, f=f: sign * f(x[None]) for f in (case.low, case.high)]
    least = float(np.ravel(functions[-1](np.ravel(case.x_opt)))[0])
    bounds = np.column_stack([case.l_bound, case.u_bound]).astype(float)
    return Task(functions, bounds, least, 8 + 4 * case.ndim)


def hedar(name: str, minimum: float, seed: int) -> Task:
    from smt_optim.benchmarks.gotestproblems import constrained

    case = getattr(constrained, name)()
    parts = [case.objective, *case.constraints]
    return Task([lambda x: [f(x) for f in parts]], case.bounds * 1.0, minimum, 50, len(parts) - 1)


def engineering(name: str, minimum: float, seed: int) -> Task:
    import torch
    from botorch.test_functions import synthetic

    case = getattr(synthetic, name)()

    def simulate(x: np.ndarray) -> np.ndarray:
        row = torch.tensor(x)[None].clamp(*case.bounds)
        return np.append(case.evaluate_true(row), -case.evaluate_slack_true(row))

    return Task([simulate], case.bounds.numpy().T, minimum, 50, case.num_constraints)


PAIRS = (
    "forrester bohachevsky booth branin currin himmelblau six_hump_camelback park91a park91b "
    "hartmann6 borehole"
)
HEDAR = {"G04": -30665.5387, "G06": -6961.81388, "G08": -0.095825, "G09": 680.630057}
SUITES: dict[str, dict[str, Callable[[int], Task]]] = {
    "bbob": {f"f{number}": partial(bbob, number) for number in range(1, 25)},
    "mf2": {name: partial(pair, name) for name in PAIRS.split()},
    "constrained": {name: partial(hedar, name, least) for name, least in HEDAR.items()}
    | {
        "spring": partial(engineering, "TensionCompressionString", 0.012665),
        "reducer": partial(engineering, "SpeedReducer", 2996.3482),
    },
    "bbob10": {f"f{number}": partial(bbob, number, width=10) for number in range(1, 25)},
}
