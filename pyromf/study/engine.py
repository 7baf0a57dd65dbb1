"""The inside of a `Study`, which the loop, the command line and other jobs use. It is not public.

Whatever needs a model is imported where it is used, so that reading a study loads no torch.
"""

import math
import secrets
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from pyromf.core.errors import InputError, whole
from pyromf.core.space import Point
from pyromf.search.goal import Goal
from pyromf.search.history import History
from pyromf.search.strategy import Reporter, Stop, Strategy
from pyromf.study import costs, initial, results
from pyromf.study.problem import Problem
from pyromf.study.storage import Storage
from pyromf.study.trial import Trial, total

if TYPE_CHECKING:
    from pyromf.models.base import Model
    from pyromf.posterior.posterior import Posterior

SPENT = Stop("The budget is spent.")


def history_of(problem: Problem, goal: Goal, trials: list[Trial]) -> History:
    """The problem and its trials as a strategy sees them."""
    names, price = list(problem.fidelities), costs.expected(problem, trials)
    x, y = problem.space.encode([trial.x for trial in trials]), problem.values(trials)
    level = np.array([names.index(trial.fidelity) for trial in trials], int)
    state = np.array([trial.state for trial in trials], str)
    return History(problem.domain, goal, problem.outputs, names, price, x, y, level, state)


@dataclass(frozen=True)
class Choices:
    """How runs are to be chosen, as the user gave it to `Study`. None stands for the default."""

    model: "Model | None"
    acquisition: Any
    fidelity_rule: Any
    strategy: Strategy | None
    method: Any = None


class Engine:
    """Joins a problem, its storage and a strategy. Arguments are checked before a file is made."""

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        choices: Choices,
        sizes: Any,
        path: Any,
        seed: int | None,
    ) -> None:
        self.problem, self.goal, self._choices = problem, goal, choices
        self.tolerance: float | None = None  # of the `run` that is under way
        if any(each is not None for each in vars(choices).values()):
            _ = self.strategy
        self._initial = initial.given_sizes(problem, sizes)
        seed = secrets.randbits(32) if seed is None else whole("seed", seed, 0)
        self.storage = Storage(path)
        ours = problem.describe()
        stored = self.storage.setting("problem", ours)
        for part in stored | ours:
            if stored.get(part) != ours.get(part):
                raise InputError(
                    f"{path} holds another problem, whose {part} are {stored.get(part)}. Open "
                    "it with that problem, or use a new file."
                )
        self.seed: int = self.storage.setting("seed", seed)
        self._design: list[list[Point]] | None = None

    @cached_property
    def model(self) -> "Model":
        """The user's model, or the default; checked against the problem."""
        from pyromf.search.surrogate import check_model, default_model

        given = self._choices.model
        model = default_model(len(self.problem.fidelities)) if given is None else given
        check_model(model, self.history([]))
        return model

    @cached_property
    def strategy(self) -> Strategy:
        """The user's strategy, or else the search for an optimum."""
        given = self._choices
        if given.strategy is None:
            from pyromf.search.names import strategy_for

            return strategy_for(
                self.goal, self.model, given.acquisition, given.fidelity_rule, given.method
            )
        if not isinstance(given.strategy, Strategy) or given.acquisition or given.fidelity_rule:
            raise InputError(
                "A strategy has a method propose(history, levels, rng), and takes the place of "
                "acquisition and fidelity_rule. Pass one that has it, and leave those out."
            )
        return given.strategy

    def history(self, trials: list[Trial] | None = None) -> History:
        """These trials as numbers; by default, all that are stored."""
        return history_of(
            self.problem, self.goal, self.storage.trials() if trials is None else trials
        )

    def ask(self, budget: float | None, owner: str | None) -> Trial | Stop:
        """Store and return the next trial, or say why there is none."""
        problem, limit = self.problem, math.inf if budget is None else budget
        strategy = self.strategy  # a model that cannot take the problem is refused before any run
        while True:
            trials = self.storage.trials()
            price = costs.expected(problem, trials)
            spent = costs.committed(problem, trials, price)
            choice = self._from_design(trials, budget)
            if choice is None or total([*spent, price[choice[1]]]) > limit:
                # A cheap run is worth making only if a target run can still follow it.
                if total([*spent, price[-1]]) > limit:
                    return SPENT
                cheap = [
                    i for i, c in enumerate(price[:-1]) if total([*spent, c, price[-1]]) <= limit
                ]
                levels, rng = (
                    [*cheap, len(price) - 1],
                    np.random.default_rng([self.seed, len(trials)]),
                )
                history = self.history(trials)
                history = replace(history, tolerance=self.tolerance, remaining=limit - total(spent))
                found = strategy.propose(history, levels, rng)
                if isinstance(found, Stop):
                    return found
                if found.level not in levels:
                    raise InputError(
                        f"The strategy chose fidelity {found.level}. Choose among {levels}."
                    )
                choice = problem.domain.point(found.x), found.level
            x, level = choice
            trial = Trial(len(trials), x, list(problem.fidelities)[level], price[level])
            if self.storage.add(trial, owner):  # else another process was quicker: choose again
                return trial

    def sizes(self, budget: float | None) -> list[int]:
        """The initial design's runs at each fidelity. They are settled by the first trial."""
        stored = self.storage.setting("initial")
        budget = None if self.problem.timed else budget
        return stored or self._initial or initial.default_sizes(self.problem, budget)

    def _from_design(self, trials: list[Trial], budget: float | None) -> tuple[Point, int] | None:
        """The next run of the initial design, cheap ones first; None once it is done."""
        if self._design is None:
            sizes = self.storage.setting("initial", self.sizes(budget))
            self._design = initial.design(self.problem, sizes, self.seed)
        return initial.next_run(self.problem, self._design, trials)

    def finished(self, trial: Trial | int, cost: float | None = None, **outcome: Any) -> Trial:
        """The stored trial with this outcome and its final cost, yet to be written."""
        number = trial.id if isinstance(trial, Trial) else trial
        known = isinstance(number, Integral) and abs(number) < 2**63
        stored = self.storage.trial(int(number)) if known else None
        if stored is None or (
            isinstance(trial, Trial) and (stored.x, stored.fidelity) != (trial.x, trial.fidelity)
        ):
            raise InputError(
                f"Trial {number!r} is unknown to this study. Pass one that its ask() returned, "
                "unchanged, or that trial's id."
            )
        finished = replace(stored, **outcome)
        return replace(finished, cost=costs.charged(self.problem, finished, cost))

    def judged(self) -> list[Trial]:
        """The trials to rank. A noisy search's target runs take the model's mean as outputs."""
        problem, model, trials = self.problem, self._choices.model, self.storage.trials()
        if not problem.objectives:
            raise InputError("A feasible region has no objective. See the region's probability(x).")
        runs = [t for t in trials if t.fidelity == problem.target and t.state == "complete"]
        if model is not None and self.model.capabilities.noisy_search and runs:
            from pyromf.search.surrogate import denoised

            means = denoised(model, self.history(trials), self.seed).tolist()
            for run, mean in zip(runs, means, strict=True):
                trials[run.id] = replace(run, outputs=dict(zip(problem.outputs, mean, strict=True)))
        return trials

    def standing(self) -> str:
        """The progress so far, in a few words."""
        if isinstance(strategy := self._choices.strategy, Reporter):
            return strategy.standing(self.history())
        return results.standing(self.problem, self.storage.trials())

    def fit(self, **options: Any) -> "Posterior":
        """The model, fitted to the complete trials."""
        from pyromf.search.surrogate import training_data

        options.setdefault("seed", self.seed)
        if isinstance(strategy := self._choices.strategy, Reporter):
            return strategy.fit(self.history(), **options)
        return self.model.fit(training_data(self.history()), **options)
