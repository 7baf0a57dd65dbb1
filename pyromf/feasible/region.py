"""Map a feasible region: a study whose runs go to the boundary, and what it has learned."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyromf.core.arrays import points
from pyromf.core.errors import InputError, check_level, whole
from pyromf.core.handlers import generator_for
from pyromf.core.space import Log, Space, numbered
from pyromf.feasible.tails import RandomInputs, toward_failure
from pyromf.models.ar1 import AR1
from pyromf.models.base import Model
from pyromf.models.gp import GP
from pyromf.models.lgmf.model import LGMF
from pyromf.posterior.posterior import Posterior
from pyromf.runners.job import on_array
from pyromf.search.acquisition.feasibility import probability_feasible
from pyromf.search.strategies.level_set import LevelSet
from pyromf.search.surrogate.training import check_model
from pyromf.study import initial_design as start
from pyromf.study.costs import check_budget
from pyromf.study.problem.problem import NO_OBJECTIVES, Problem
from pyromf.study.study import Study
from pyromf.study.training import history_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

# A joint draw's cost is cubic in its points, and linear in draws.
_JOINT_POINTS, _JOINT_DRAWS = 400, 1024
Function = Callable[[np.ndarray], Any]


class FailureProbability(NamedTuple):
    """The probability that some constraint fails.

    Attributes:
        mean: Its posterior mean.
        lower, upper: A credible interval.
    """

    mean: float
    lower: float
    upper: float


class FeasibleRegion:
    """A posterior over where all constraints hold. It follows its study, if that is run further.

    Attributes:
        study: The study, which holds the runs.
    """

    def __init__(self, study: Study, strategy: LevelSet, inputs: RandomInputs | None) -> None:
        self.study, self._strategy, self._inputs = study, strategy, inputs
        self._fitted: tuple[int, list[Posterior]] = -1, []

    @property
    def cost(self) -> float:
        """What all the runs cost."""
        return self.study.cost

    @property
    def history(self) -> "pd.DataFrame":
        """A row for each run."""
        return self.study.to_dataframe()

    @property
    def posteriors(self) -> list[Posterior]:
        """The fit of each simulator's constraints."""
        complete = sum(trial.state == "complete" for trial in self.study.engine.storage.trials())
        if self._fitted[0] != complete:
            fits = self._strategy.fits(self.study.engine.history(), seed=self.study.seed)
            self._fitted = complete, fits
        return self._fitted[1]

    def probability(self, x: Any) -> np.ndarray:
        """The probability that every constraint holds.

        Args:
            x: (n, inputs): the points.

        Returns:
            (n,): the probability at each.

        Raises:
            InputError: If x has the wrong shape, or a `Log` input is not above 0.
        """
        return probability_feasible(self.posteriors, self._encoded(x)).numpy()

    def failure_probability(
        self,
        distributions: Any = None,
        level: float = 0.95,
        *,
        samples: int = 2**14,
        seed: int | None = 0,
    ) -> FailureProbability:
        """The probability that random inputs break a constraint, by importance sampling.

        The interval counts uncertainty about the boundary, by joint draws of the constraints,
        and the sample's error. Outside the bounds the model extrapolates, and the interval widens.

        Args:
            distributions: One from `scipy.stats` for each input, in order. They are independent.
                By default, those that `map_feasible` was given.
            level: The posterior mass of the interval.
            samples: Of the inputs. They go where failure is likely, so a small probability needs
                no more of them.
            seed: Of the sample and the draws.

        Returns:
            The probability's `.mean`, and the interval's `.lower` and `.upper`.

        Raises:
            InputError: If there is not one valid distribution for each input.
        """
        level, inputs = check_level(level), self._inputs
        if distributions is not None or inputs is None:
            given = [] if distributions is None else distributions
            inputs = RandomInputs.of(self.study.problem.space, given)
        generator, rng = generator_for(seed), np.random.default_rng(seed)

        def chance(x: np.ndarray) -> np.ndarray:
            return 1 - probability_feasible(self.posteriors, torch.as_tensor(x)).numpy()

        x, mass, fails = toward_failure(inputs, chance, whole("samples", samples), rng)
        mass = mass / mass.sum()
        mean = float(mass @ fails)
        # Only uncertain points can differ between draws. A weighted few stand for them all.
        spread = mass * np.sqrt(fails * (1 - fails)) + 1e-100
        picks = rng.choice(samples, _JOINT_POINTS, p=spread / spread.sum())
        rows, repeats = np.unique(picks, return_counts=True)
        weights = repeats / _JOINT_POINTS * spread.sum() * mass[rows] / spread[rows]
        broken, chosen = np.zeros((_JOINT_DRAWS, len(rows)), bool), torch.as_tensor(x[rows])
        for fit in self.posteriors:
            draws = fit.fitted.sample(chosen, fit.data.level_of(None), _JOINT_DRAWS, generator)
            broken |= (fit.fitted.observation.inverse(draws) > 0).any(-1).numpy()
        error = np.linalg.norm(mass * (fails - mean)) * rng.standard_normal(_JOINT_DRAWS)
        shares = (mean + (broken - fails[rows]) @ weights + error).clip(0, 1)
        lower, upper = np.quantile(shares, [(1 - level) / 2, (1 + level) / 2]).tolist()
        # A sample that shows no failure rules out only what its size can (Clopper and Pearson).
        unseen = 1 - ((1 - level) / 2) ** float(mass @ mass)
        upper = max(upper, unseen) if fails.sum() < 1 else upper
        lower = min(lower, 1 - unseen) if (1 - fails).sum() < 1 else lower
        return FailureProbability(mean, min(lower, mean), max(upper, mean))

    def plot(self, along: Any = None, *, at: Any = None, ax: "Axes | None" = None) -> "Axes":
        """The probability along one input or over two. See `plots.feasible_region`.

        Args:
            along: One input or two, by name or index. By default, the first two.
            at: Where the other inputs are held: a point, or a dict by name. By default, mid-range.
            ax: The axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Raises:
            InputError: If `along` is not one input or two different ones.
        """
        from pyromf.plots.feasible import feasible_region

        return feasible_region(self, along, at=at, ax=ax)

    def _encoded(self, x: Any) -> Tensor:
        space = self.study.problem.space
        names = list(space.variables)
        rows = points(x, len(names), names)
        for name, column in zip(names, rows.T, strict=True):
            if isinstance(space.variables[name], Log) and (column <= 0).any():
                raise InputError(
                    f"{name} is on a log scale, but got {column.min():g}. Keep it above 0."
                )
        return torch.as_tensor(space.encode([dict(zip(names, row, strict=True)) for row in rows]))

    def __repr__(self) -> str:
        return f"FeasibleRegion({self.study!r})"


def map_feasible(
    functions: Any,
    bounds: Any,
    *,
    budget: float,
    constraints: int | None = None,
    costs: Any = None,
    distributions: Any = None,
    model: Model | None = None,
    initial: int | Sequence[int] | None = None,
    storage: Any = None,
    seed: int | None = None,
    **running: Any,
) -> FeasibleRegion:
    """Learn where every constraint is at most 0, by spending runs on that region's boundary.

    Args:
        functions: A function of a 1-D array that returns all the constraints, or a list of such
            sources with the costly one last. Where each constraint has its own simulator: a list
            of such lists, or a dict of them by the constraint's name.
        bounds: A (low, high), `Integer` or `Log` for each input.
        budget: The most to spend, the initial design included.
        constraints: How many there are, where one simulator returns several.
        costs: Of a run of each source: one list, or one for each constraint, like `functions`.
        distributions: As for `failure_probability`. With them, the runs go to the part of the
            boundary that the inputs are likely to reach (Echard, Gayton and Lemaire, 2011).
        model: By default `GP` for one source, `AR1` for two, and `LGMF` for more.
        initial, storage, seed: As for `Study`. Each simulator gets the initial runs.
        running: Those of `Study.run`: workers, executor, timeout and progress.

    Returns:
        The region, with its `.probability(x)`, `.failure_probability(...)` and `.plot()`.

    Raises:
        InputError: If the costs or the number of constraints do not match the functions, or the
            budget cannot pay for the initial design.

    Example:
        >>> import pyromf as mf
        >>> region = mf.map_feasible(
        ...     lambda x: x[0] - 0.5, [(0, 1)], budget=5, seed=0, progress=False
        ... )
        >>> region.probability([[0.1], [0.9]]).round().tolist()
        [1.0, 0.0]
    """
    inputs, groups = numbered(bounds), _groups(functions)
    count = len(groups) if constraints is None else whole("constraints", constraints)
    prices = _prices(costs, groups)
    if list(groups) == [""]:
        limits = {f"g{i}": "<= 0" for i in range(count)}
    elif count == len(groups):
        limits = {"g": "<= 0"}
    else:
        raise InputError(
            f"constraints is {count}, but functions lists {len(groups)}. Leave it out."
        )
    check_budget(budget)
    sizes: list[int] = []
    parts = []
    for each in prices:  # each simulator is a problem of its own, with its model and design
        part = Problem(inputs, NO_OBJECTIVES, limits, each)
        chosen = model or {1: GP, 2: AR1}.get(len(each), LGMF)()
        check_model(chosen, history_of(part, part.goal, []))
        parts.append((range(len(sizes), len(sizes) + len(each)), chosen))
        sizes += start.given_sizes(part, initial) or start.default_sizes(part, budget / len(prices))
    problem = Problem(inputs, NO_OBJECTIVES, limits, {k: c for p in prices for k, c in p.items()})
    random = None if distributions is None else _within(problem.space, distributions)
    strategy = LevelSet(parts, random)
    study = Study(problem, storage, strategy=strategy, initial=sizes, seed=seed)
    simulators = [partial(on_array, function) for group in groups.values() for function in group]
    study.run(simulators, budget, **running)
    return FeasibleRegion(study, strategy, random)


def _within(space: Space, distributions: Any) -> RandomInputs:
    inputs = RandomInputs.of(space, distributions)
    (middle,), (low, high) = inputs.at(np.zeros((1, len(space.columns)))), space.bounds.T
    for k in np.flatnonzero((middle < low) | (middle > high)):
        raise InputError(
            f"The median of the distribution of {space.columns[k]} lies outside its bounds. Check "
            "the order and the units, or widen the bounds."
        )
    return inputs


def _groups(functions: Any) -> dict[str, list[Function]]:
    """Each simulator's sources, under its constraint's name; or under "", if it returns all."""

    def listed(each: Any) -> list[Any]:
        return list(each) if isinstance(each, list | tuple) else [each]

    if isinstance(functions, Mapping):
        groups = {str(name): listed(each) for name, each in functions.items()}
    elif any(isinstance(each, list | tuple) for each in listed(functions)):
        groups = {f"g{i}": listed(each) for i, each in enumerate(functions)}
    else:
        groups = {"": listed(functions)}
    if not (groups and all(group and all(map(callable, group)) for group in groups.values())):
        raise InputError(
            "Pass a function, a list of them with the costly one last, or such a list for each "
            "constraint."
        )
    return groups


def _prices(costs: Any, groups: Mapping[str, Sequence[Function]]) -> list[dict[str, float]]:
    """For each simulator, its sources' costs by the name of their fidelity."""
    costs = costs.tolist() if hasattr(costs, "tolist") else 1.0 if costs is None else costs
    if isinstance(costs, Mapping):
        rows = [costs.get(name, []) for name in groups]
    elif isinstance(costs, list | tuple) and any(np.ndim(each) for each in costs):
        rows = list(costs)
    else:
        rows = [costs] * len(groups)
    rows = [np.atleast_1d(row).tolist() for row in rows]
    if list(map(len, rows)) != (sizes := list(map(len, groups.values()))):
        wanted = sizes[0] if len(set(sizes)) == 1 else sizes
        raise InputError(f"Give costs=, with one for each of the {wanted} sources.")
    return [
        {f"{name}:{level}" if name else str(level): cost for level, cost in enumerate(row)}
        for name, row in zip(groups, rows, strict=True)
    ]
