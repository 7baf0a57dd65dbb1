"""The inside of a `Study`, which the loop, the command line and other jobs use. It is not public.

Whatever needs a model is imported where it is used, so that reading a study loads no torch.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pyromf.core.errors import InferenceWarning, InputError, located
from pyromf.core.space import Point
from pyromf.search.goal import Goal
from pyromf.search.history import History
from pyromf.search.strategy import Reporter, Stop, Strategy
from pyromf.study import (
    costs,
    denoising,
    explanation,
    extrapolation,
    extras,
    initial_design,
    probation,
    results,
    transfer,
)
from pyromf.study.plan import Choices, Plan
from pyromf.study.problem import knowledge, records, revision
from pyromf.study.problem.problem import Problem
from pyromf.study.proposing import OFFERED, Choice, Proposer, Run
from pyromf.study.storage.transactions import Transactions, new_trial
from pyromf.study.training import history_of, training_trials
from pyromf.study.trial import Change, Trial, total

if TYPE_CHECKING:
    from pyromf.models.base import Model
    from pyromf.posterior.posterior import Posterior

SPENT = Stop("The budget is spent: what is left pays for no run at the target fidelity.")
REVISED = Stop(
    "The study was revised to other inputs, outputs or fidelities. Run it again, with simulators "
    "for those."
)


class Engine:
    """Joins a stored study and a strategy. Arguments are checked before a file is made.

    Attributes:
        transactions: Every change to the stored study that needs no model.
    """

    def __init__(
        self,
        problem: Problem | None,
        reference: Any,
        choices: Choices,
        sizes: Any,
        path: Any,
        seed: int | None,
    ) -> None:
        self.tolerance: float | None = None  # of the `run` that is under way
        self._choices = choices
        self._known: tuple[Any, dict[str, Any]] = None, {}
        if problem is None:
            self.transactions = Transactions(None, path, seed, self._follow)
        self._plan = Plan(problem or self.problem, choices, reference, check=True)
        self._initial = initial_design.given_sizes(self._plan.problem, sizes)
        if problem is not None:
            self.transactions = Transactions(problem, path, seed, self._follow)
        self.storage, self.seed = self.transactions.storage, self.transactions.seed
        goal, self._reference = self._plan.goal, None
        if goal.reference is not None:  # by name, to outlast a revision
            point = goal.reference * goal.sign[: goal.objectives]
            self._reference = dict(zip(self.problem.objectives, point.tolist(), strict=True))
        if self._plan.problem is not self.problem:  # the file adds the studies that it learned from
            self._follow(self._plan.problem, self.problem)

    @property
    def problem(self) -> Problem:
        return self.transactions.problem

    @property
    def goal(self) -> Goal:
        return self._plan.goal

    @property
    def model(self) -> "Model":
        return self._plan.model

    @property
    def strategy(self) -> Strategy:
        return self._plan.strategy

    def _plan_for(self, problem: Problem, check: bool) -> Plan:
        """A reference point lapses if the objectives or their directions change."""
        same = problem.objectives == self._plan.problem.objectives
        return Plan(problem, self._choices, self._reference if same else None, check)

    def _follow(self, old: Problem, problem: Problem) -> None:
        if self._initial:
            self._initial = revision.sizes(old, problem, self._initial)
        if problem.objectives != old.objectives:
            self._reference = None
        self._plan = self._plan_for(problem, check=False)

    def revise(self, problem: Problem, earlier: Any) -> Change | None:
        problem = self.inheriting(problem)
        self._plan_for(problem, check=True)
        return self.transactions.revise(problem, earlier)

    def inheriting(self, problem: Problem) -> Problem:
        """A user's problem, with the earlier studies that this one has learned from."""
        return records.inheriting(problem, self.storage.setting("problem"))

    def learn(self, earlier: transfer.Earlier, fidelity: str | None) -> list[Trial]:
        """Store another study's runs, and any source that they need, all or none."""
        with self.transactions.writing() as trials:
            self.transactions.require_code()
            problem, runs, compared = transfer.placed(self.problem, earlier, fidelity, trials)
            if problem is not self.problem:
                with located("An earlier study is a second fidelity"):
                    self.revise(problem, None)
            return self.transactions.extend(runs, compared)

    def trials(self) -> list[Trial]:
        return self.transactions.trials()

    def _without_retried(self, trials: Sequence[Trial]) -> list[Trial]:
        """The trials, but for failures that were retried: the retry speaks for that point."""
        retried = {old for old, _ in self.transactions.retries()}
        return [t for t in trials if not (t.state == "failed" and t.id in retried)]

    def history(self, trials: Sequence[Trial] | None = None) -> History:
        """These trials as numbers; by default, all that are stored."""
        trials = self.trials() if trials is None else trials
        since = self.storage.setting("since") or 0 if self.transactions.revised else 0
        runs, prices = self._without_retried(trials), self.transactions.prices(trials)
        history, doubts = history_of(self.problem, self.goal, runs, prices, since).screened()
        planned = self.storage.setting("initial") or ()
        history = replace(history, planned=planned if len(planned) > history.target else ())
        for doubt in doubts:
            warnings.warn(doubt, InferenceWarning, stacklevel=1)
        default = self._choices.model is None and not self.problem.resolution  # that takes them
        if default or not history.has_gradients:
            return history
        from pyromf.search.surrogate.training import usable

        return usable(history, self.model)

    def ask(
        self,
        budget: float | None,
        owner: str | None,
        fixed: Mapping[str, Any] | None = None,
        written_for: Problem | None = None,
        fidelity: str | None = None,
    ) -> Trial | Stop:
        """Store and return the next trial, or say why there is none.

        Args:
            fixed: Inputs to hold.
            written_for: The problem whose simulators will run the trial.
            fidelity: The one to run, if the search is not to choose.
        """
        while True:
            trials, problem = self.trials(), self.problem
            if not revision.same_simulators(written_for or problem, problem):
                return REVISED
            self.transactions.require_code()
            price = self.transactions.prices(trials)
            if fidelity is not None:
                problem.check_runnable(fidelity)
            choice = self._choose(trials, price, budget, {} if fixed is None else fixed, fidelity)
            if isinstance(choice, Stop):
                return choice
            x, level, reason, predicted = choice
            trial = new_trial(problem, trials, x, list(problem.fidelities)[level], price[level])
            trial = explanation.recorded(trial, problem, reason, predicted)
            # If another process was quicker, or has revised, choose again.
            with self.transactions.writing():
                if self.problem is problem and self.storage.add(trial, owner):
                    return trial

    def _choose(
        self,
        trials: list[Trial],
        price: list[float],
        budget: float | None,
        fixed: Mapping[str, Any],
        fidelity: str | None,
    ) -> Choice:
        problem, limit = self.problem, math.inf if budget is None else budget
        spent = costs.committed(problem, trials, price, self.transactions.priced())
        held, rng = problem.domain.fixing(fixed), np.random.default_rng([self.seed, len(trials)])
        coarse = problem.domain.fixing(problem.coarsest | dict(held.fixed))
        offered = initial_design.admitted(coarse, OFFERED, rng) if held.fixed else []
        outages = probation.Outages(problem, trials if fidelity is None else [])
        choice = self._from_design(trials, budget, fidelity, outages)
        if choice and held.fixed:
            choice = initial_design.held_run(problem, held, choice, offered, trials)

        def is_affordable(x: Point, level: int) -> bool:
            return total([*spent, costs.of_run(problem, x, price[level])]) <= limit

        if choice and is_affordable(*choice):
            return Run(
                *choice, "It is of the initial design, which fills the space before any fit."
            )
        # A cheap run is worth making only if a target run can still follow it.
        if not is_affordable(problem.coarsest, -1):
            return SPENT
        cheap = [i for i, c in enumerate(price[:-1]) if total([*spent, c, price[-1]]) <= limit]
        names, left = list(problem.fidelities), limit - total(spent)
        cheap = [level for level in cheap if names[level] in {*problem.runnable} - outages.resting]
        trials = outages.without(trials)
        self.check_runs(trials)

        def history(runs: Sequence[Trial]) -> History:
            return replace(self.history(runs), tolerance=self.tolerance, remaining=left)

        proposer = Proposer(problem, self.strategy, history, fixed, rng)
        if fidelity in (None, problem.target):
            run = proposer.among([*(() if fidelity else cheap), len(price) - 1], trials)
            return run if isinstance(run, Stop) or is_affordable(run.x, run.level) else SPENT
        level = names.index(fidelity)
        return proposer.at_source(level, trials) if level in cheap else SPENT

    def check_runs(self, trials: Sequence[Trial]) -> None:
        if known := self.problem.knowledge:
            domain, runs = training_trials(self.problem, trials)
            knowledge.check_trials(known, runs)
            target = [run for run in runs if run.fidelity == self.problem.target]
            knowledge.warn_of_order(known, domain.space, target)

    def sizes(self, budget: float | None) -> list[int]:
        """The initial design's runs at each fidelity. They are settled by the first trial."""
        stored = self.storage.setting("initial")
        budget = None if self.problem.timed else budget
        return stored or self._initial or initial_design.default_sizes(self.problem, budget)

    def _from_design(
        self,
        trials: list[Trial],
        budget: float | None,
        only: str | None,
        outages: probation.Outages,
    ) -> tuple[Point, int] | None:
        """The next run of the initial design, cheap ones first; None once it is done."""
        plan = self._plan
        if plan.design is None:
            if self.storage.setting("initial") is None:
                self.storage.setting("probation", self._initial is None)
            sizes = self.storage.setting("initial", self.sizes(budget))
            if len(sizes) != len(plan.problem.fidelities):  # it has just been revised
                return None
            number = self.transactions.revised.number if self.transactions.revised else 0
            if plan.problem.learned and self.storage.setting("since") is None:
                number = 0  # to learn from an earlier study leaves the first plan as good as it was
            plan.design = initial_design.design(plan.problem, sizes, self.seed, number)
        design = plan.design
        if self._initial is None and any(trial.gradients for trial in trials):
            design = initial_design.shortened(plan.problem, design, self.history(trials).worth)
        problem = plan.problem
        names, searches = problem.fidelities, problem.objectives and not problem.learns
        design = [[] if k in outages.resting else v for k, v in zip(names, design, strict=True)]
        staged = searches and problem.runnable[1:] and problem.pool is None and only is None
        if not (staged and self.storage.setting("probation")):
            return initial_design.next_run(problem, design, trials, only)
        if outages.total:
            runs = initial_design.runs_alone(problem, None if problem.timed else budget)
            design[-1] = initial_design.design(problem, [runs], self.seed)[0]
        return probation.next_run(problem, design, trials, lambda: self.history(trials))

    def estimated(self, trials: Sequence[Trial]) -> denoising.Estimated:
        """What a model makes of the target runs, if they are noisy; or of their limits."""
        if reason := results.unranked(self.problem):
            raise InputError(reason)
        if self.problem.resolution:
            return self._extrapolated(trials).estimates if self.problem.extrapolates else {}
        if "estimates" not in (known := self.known(trials)):
            known["estimates"] = self._estimated(trials)
        return known["estimates"]

    def _estimated(self, trials: Sequence[Trial]) -> denoising.Estimated:
        runs = training_trials(self.problem, self._without_retried(trials))[1]
        if not (self._for_noise or denoising.may_show_noise(self.problem, runs)):
            return {}
        history = self.history(trials)
        found = denoising.estimated(history, runs, lambda: self.model, self._for_noise, self.seed)
        chosen = results.pareto(self.problem, self.judged(found, trials)) if found else []
        return denoising.with_luck(self.problem, found, runs, chosen)

    def known(self, trials: Sequence[Trial]) -> dict[str, Any]:
        """What has been worked out from these trials, by name. Any news empties it."""
        if (state := (self.problem, list(trials))) != self._known[0]:
            self._known = state, {}
        return self._known[1]

    def _extrapolated(
        self, trials: Sequence[Trial], quick: bool = False
    ) -> extrapolation.Extrapolated:
        """By a fresh fit, which follows from the runs alone; or if `quick`, by the search's."""
        from pyromf.search.surrogate.limit import SizedSurrogate

        if "limits" in (known := self.known(trials)):
            return known["limits"]
        surrogate = self._plan.extrapolator if quick else SizedSurrogate(self.model, "svi")
        problem, runs = (
            self.problem,
            training_trials(self.problem, self._without_retried(trials))[1],
        )
        found = extrapolation.extrapolated(
            problem, self.history(trials), runs, surrogate, self.seed
        )
        return found if quick else known.setdefault("limits", found)

    @property
    def _for_noise(self) -> bool:
        return self._choices.model is not None and self.model.capabilities.noisy_search

    def judged(
        self, estimates: denoising.Estimated | None = None, trials: Sequence[Trial] | None = None
    ) -> list[Trial]:
        """The trials to rank. A noisy search's target runs take the model's mean as outputs.

        Unless the user chose a model for noise, a run must also have been seen to be feasible; and
        those that were still count, if the estimates leave none.
        """
        trials = self.trials() if trials is None else list(trials)
        if self.problem.extrapolates:
            return self._extrapolated(trials).judged(trials)
        estimates = self.estimated(trials) if estimates is None else estimates
        judged = denoising.judged(trials, estimates)
        if not estimates or self._for_noise:
            return judged
        seen = {trial.id for trial in results.verified(self.problem, trials)}
        judged = [judged[trial.id] if trial.id in seen else trial for trial in trials]
        return judged if results.verified(self.problem, judged) else trials

    def standing(self) -> str:
        """The progress so far, in a few words."""
        trials = self.trials()
        if isinstance(strategy := self._choices.strategy, Reporter):
            return strategy.standing(self.history(trials))
        if self.problem.extrapolates:
            trials = self._extrapolated(trials, quick=True).judged(trials)
        elif self._choices.model is None and not results.unranked(self.problem):
            trials = self.judged()  # a named model would be slow
        return results.standing(self.problem, trials)

    def fit(self, **options: Any) -> "Posterior":
        """The model, fitted to the complete trials."""
        from pyromf.search.surrogate.training import training_data

        options.setdefault("seed", self.seed)
        self.check_runs(self.trials())
        history = self.history()
        if isinstance(strategy := self.strategy, Reporter):
            return strategy.fit(history, **options)
        return self.model.fit(training_data(history, self.model), **options)

    def fit_others(self, outputs: Any, **options: Any) -> "Posterior":
        """The default model, fitted to any of the trials' outputs."""
        from pyromf.search.surrogate.training import training_data

        trials = self.trials()
        problem = self.problem.with_outputs(extras.checked(self.problem, trials, outputs))
        trials = [extras.promoted(problem, trial) for trial in trials]
        model = Plan(problem, Choices(None, None, None, None), None, check=False).model
        return model.fit(training_data(history_of(problem, problem.goal, trials), model), **options)
