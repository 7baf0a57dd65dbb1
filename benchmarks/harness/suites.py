"""Problems that others wrote, each on the unit cube. They need the extra `bench`.

Nothing here imports pyromf as it loads, so that another checkout of it can be measured.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import real_pairs


class Spent(BaseException):
    """Stops an optimiser whose next run would pass the budget."""


@dataclass
class Task:
    """One search. It charges each run, and records the regret after feasible ones at the target.

    Attributes:
        simulators: Cheap to costly. Each returns the objectives, then any constraints (<= 0).
        minimum, gap: Regret is measured from the first, in units of the second.
        cheap: What a cheap run costs, beside 1 for the target.
        noise: The std of the noise on each run. With any, only the `answer` is recorded.
        batch: How many runs are asked for at a time.
        earlier: If given, the simulator of an earlier study, whose runs are free.
    """

    simulators: Sequence[Callable]
    bounds: np.ndarray
    minimum: float
    budget: int
    constraints: int = 0
    objectives: int = 1
    gap: float = 1.0
    cheap: float = 0.1
    noise: float = 0.0
    batch: int = 1
    earlier: Callable | None = None
    cost: float = 0.0
    record: list[tuple[float, float]] = field(default_factory=list)
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    @property
    def width(self) -> int:
        return len(self.bounds)

    @property
    def costs(self) -> list[float]:
        return [self.cheap] * (len(self.simulators) - 1) + [1.0]

    def exact(self, unit: np.ndarray, level: int = -1) -> np.ndarray:
        low, high = np.transpose(self.bounds)
        return np.ravel(self.simulators[level](low + np.clip(np.ravel(unit), 0, 1) * (high - low)))

    def _regret(self, y: np.ndarray) -> float:
        return float(y[0] - self.minimum) / self.gap

    def run(self, unit: np.ndarray, level: int = -1) -> np.ndarray:
        if self.cost + self.costs[level] > self.budget + 1e-9:
            raise Spent
        self.cost += self.costs[level]
        y = self.exact(unit, level)
        if self.noise:
            return y + self.rng.normal(0, self.noise, y.shape)
        if self.costs[level] == 1 and np.isfinite(y).all() and (y[self.objectives :] <= 0).all():
            self.record.append((self.cost, self._regret(y)))
        return y

    def regret_by(self, costs: np.ndarray) -> np.ndarray:
        """The least at each of `costs`; NaN before the first target run."""
        spent, regret = np.transpose(self.record)
        least = np.append(np.nan, np.minimum.accumulate(regret))
        return least[np.searchsorted(spent, costs + 1e-9)]

    def answer(self, unit: np.ndarray) -> None:
        if self.noise:
            self.record.append((self.cost, self._regret(self.exact(unit))))


@dataclass
class Front(Task):
    """Its regret is the share of the best hypervolume, `gap`, that is missing at `reference`."""

    reference: Sequence[float] = ()
    found: list[np.ndarray] = field(default_factory=list)

    def _regret(self, y: np.ndarray) -> float:
        import moocore

        self.found.append(y[: self.objectives])
        return 1 - moocore.hypervolume(np.array(self.found), ref=self.reference) / self.gap


def bbob(number: int, seed: int, width: int = 5, budget: int = 60, batch: int = 1) -> Task:
    import ioh

    function = ioh.get_problem(number, instance=seed + 1, dimension=width)
    bounds = np.tile([-5.0, 5.0], (width, 1))
    return Task([function], bounds, function.optimum.y, budget, batch=batch)


def noisy(number: int, seed: int) -> Task:
    """The noise is a twentieth of the gap from the least value to the lower quartile."""
    task, rng = bbob(number, seed, budget=80), np.random.default_rng(seed)
    quartile = np.quantile(task.simulators[0](rng.uniform(-5, 5, (1000, task.width))), 0.25)
    return replace(task, noise=(quartile - task.minimum) / 20, rng=rng)


def with_source(kind: str, number: int, seed: int) -> Task:
    """A BBOB function, and a cheap source that is perfect, shifted, rough or unrelated."""
    task, other = bbob(number, seed, 6, 25), bbob(number, seed + 1000, 6)
    target, shift = task.simulators[0], np.random.default_rng(seed).choice([-0.4, 0.4], 6)
    source = {
        "perfect": target,
        "shifted": lambda x: 1.3 * (target(x + shift) - task.minimum) + 5,
        "rough": lambda x: (
            (target(x) - task.minimum) * (1 + 0.3 * np.cos(np.pi * (x + 5) + 1).mean())
        ),
        "unrelated": other.simulators[0],
    }[kind]
    return replace(task, simulators=[source, target], cheap=0.05)


def after_earlier(kind: str, number: int, seed: int) -> Task:
    source, target = (task := with_source(kind, number, seed)).simulators
    return replace(task, simulators=[target], earlier=source, budget=15)


def real(name: str, width: int, least: float, median: float, limits: int, seed: int) -> Task:
    solvers, bounds = getattr(real_pairs, name)(), np.tile([0.0, 1.0], (width, 1))
    return Task(solvers, bounds, least, 2 * width + 4, limits, gap=median - least, cheap=0.05)


def front(name: str, options: dict, seed: int) -> Task:
    from botorch.test_functions import multi_objective

    case = getattr(multi_objective, name)(**options)
    counts = getattr(case, "num_constraints", 0), case.num_objectives
    given = {
        "gap": BRAKE if name == "DiscBrake" else case.max_hv,
        "reference": case.ref_point.tolist(),
    }
    return Front([partial(_of_botorch, case)], case.bounds.numpy().T, 0, 40, *counts, **given)


def _of_botorch(case: Any, x: np.ndarray) -> np.ndarray:
    import torch

    row = torch.tensor(x)[None].clamp(*case.bounds)
    limits = -case.evaluate_slack_true(row) if hasattr(case, "num_constraints") else []
    return np.append(case.evaluate_true(row), limits)


def pair(name: str, seed: int, share: float = 1.0) -> Task:
    import mf2

    case, sign = getattr(mf2, name), -1 if name == "currin" else 1
    functions = [lambda x, f=f: sign * f(x[None]) for f in (case.low, case.high)]
    least = float(np.ravel(functions[-1](np.ravel(case.x_opt)))[0])
    bounds = np.column_stack([case.l_bound, case.u_bound]).astype(float)
    return Task(functions, bounds, least, int(share * (8 + 4 * case.ndim)))


def hedar(name: str, minimum: float, seed: int) -> Task:
    from smt_optim.benchmarks.gotestproblems import constrained

    case = getattr(constrained, name)()
    parts = [case.objective, *case.constraints]
    return Task([lambda x: [f(x) for f in parts]], case.bounds * 1.0, minimum, 50, len(parts) - 1)


def engineering(name: str, minimum: float, seed: int) -> Task:
    from botorch.test_functions import synthetic

    case = getattr(synthetic, name)()
    simulators = [partial(_of_botorch, case)]
    return Task(simulators, case.bounds.numpy().T, minimum, 50, case.num_constraints)


def wells(name: str, budget: int, seed: int, **options: int) -> Task:
    """A short search of a function with several wells, moved so that the centre is no optimum."""
    from botorch.test_functions import synthetic

    case = getattr(synthetic, name)(**options)
    low, high = case.bounds.numpy().astype(float)
    cut = np.random.default_rng(seed).uniform(0, 0.04, (2, len(low))) * (high - low)
    bounds = np.column_stack([low + cut[0], high - cut[1]])
    return Task([partial(_of_botorch, case)], bounds, case.optimal_value, budget)


def eight(build: Callable[..., Task], **options: int) -> dict[str, Callable[[int], Task]]:
    return {f"f{k}": partial(build, k, **options) for k in (1, 5, 6, 8, 10, 14, 17, 21)}


def six(build: Callable[..., Task], kind: str) -> dict[str, Callable[[int], Task]]:
    return {f"f{k}": partial(build, kind, k) for k in (6, 8, 10, 14, 17, 21)}


PAIRS = (
    "forrester bohachevsky booth branin currin himmelblau six_hump_camelback park91a park91b "
    "hartmann6 borehole"
)
BRAKE = 11.215  # the best hypervolume, which BoTorch lacks: from an evolution of a million points
HEDAR = {"G04": -30665.5387, "G06": -6961.81388, "G08": -0.095825, "G09": 680.630057}
SUITES: dict[str, dict[str, Callable[[int], Task]]] = {
    "bbob": {f"f{number}": partial(bbob, number) for number in range(1, 25)},
    "small": {f"f{k}": partial(bbob, k, width=3, budget=36) for k in range(1, 25)},
    "long": {f"f{k}": partial(bbob, k, width=2, budget=100) for k in (3, 4, *range(15, 25))},
    "mf2": {name: partial(pair, name) for name in PAIRS.split()},
    "mf2-half": {name: partial(pair, name, share=0.5) for name in PAIRS.split()},
    **{kind: six(with_source, kind) for kind in ("perfect", "shifted", "rough", "unrelated")},
    **{f"after-{kind}": six(after_earlier, kind) for kind in ("shifted", "unrelated")},
    "constrained": {name: partial(hedar, name, least) for name, least in HEDAR.items()}
    | {
        "spring": partial(engineering, "TensionCompressionString", 0.012665),
        "reducer": partial(engineering, "SpeedReducer", 2996.3482),
    },
    "real": {
        "beam": partial(real, "beam", 9, 13.26253, 14.46672, 0),
        "farm": partial(real, "farm", 6, -9.24897, -7.77226, 0),
    },
    "own": {
        "horn": partial(real, "horn", 5, 0.11493, 0.66235, 0),
        "spreader": partial(real, "spreader", 5, 38.33914, 126.28853, 1),
        "wing": partial(real, "wing", 6, 0.016779, 0.025588, 1),
    },
    "noisy": eight(noisy),
    "fronts": {
        name: partial(front, name, options)
        for name, options in [
            ("BraninCurrin", {}),
            ("ConstrainedBraninCurrin", {}),
            ("DTLZ2", {"dim": 6}),
            ("ZDT1", {"dim": 6}),
            ("VehicleSafety", {}),
            ("DiscBrake", {}),
        ]
    },
    "wells": {
        "hartmann3": partial(wells, "Hartmann", 25, dim=3),
        "hartmann6": partial(wells, "Hartmann", 50, dim=6),
        "camel": partial(wells, "SixHumpCamel", 25),
        "michalewicz": partial(wells, "Michalewicz", 25),
        "styblinski": partial(wells, "StyblinskiTang", 30, dim=3),
        "levy": partial(wells, "Levy", 25, dim=2),
    },
    "rounds": eight(bbob, budget=64, batch=8),
    "wide20": eight(bbob, width=20, budget=100),
    "wide21": eight(bbob, width=21, budget=100),
    "wide40": eight(bbob, width=40, budget=200),
}
