"""The half of a `Study` that only reads it: its trials, its best runs and its predictions."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pyromf.core import named
from pyromf.core.errors import InputError
from pyromf.study import notebook, ranking, results, review
from pyromf.study.denoising import Estimate
from pyromf.study.engine import Engine
from pyromf.study.explanation import Explanation, explained
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Change, Trial, total

if TYPE_CHECKING:
    import pandas as pd

    from pyromf.posterior.posterior import Posterior
    from pyromf.search.findings import Findings


def copied(trial: Trial) -> Trial:
    """A trial that its user may alter, without altering the study's."""
    details = copy.deepcopy(trial.details) if trial.details else {}
    return dataclasses.replace(trial, x=dict(trial.x), outputs=dict(trial.outputs), details=details)


class Queries:
    """What can be asked of a study without changing it."""

    engine: Engine
    seed: int
    _predictor: "tuple[Any, Posterior] | None" = None

    @property
    def problem(self) -> Problem:
        """The present problem, with any revision that another process has made."""
        return self.engine.transactions.present()

    @property
    def trials(self) -> list[Trial]:
        """Every trial, in the order asked."""
        return list(map(copied, self.engine.trials()))

    @property
    def cost(self) -> float:
        """What all trials cost, failed, discarded and pending ones included."""
        return total(trial.cost for trial in self.engine.trials())

    @property
    def changes(self) -> list[Change]:
        """Every revision, correction, discard and retry, oldest first, with the old values."""
        return copy.deepcopy(self.engine.storage.changes())

    def best(self) -> Trial:
        """The feasible run at the target fidelity with the best objective.

        Noisy runs are judged by a model's mean, and not by their noisy outputs: see `estimate`. So
        are those of a `Resolution` whose target is zero, and the best is its design's finest run.

        Returns:
            That trial.

        Raises:
            InputError: If no target run is feasible, or there are several objectives.
        """
        judged = self.engine.judged()
        best = results.best(self.engine.problem, judged)
        return copied(self.engine.trials()[best.id])

    def pareto(self) -> list[Trial]:
        """The feasible runs at the target fidelity that no other beats in every objective.

        Returns:
            Those trials, from the best in the first objective. The list is empty if none is
            feasible.
        """
        front, trials = results.pareto(self.problem, self.engine.judged()), self.engine.trials()
        return [copied(trials[trial.id]) for trial in front]

    def estimate(self, trial: Trial | None = None) -> dict[str, Estimate] | None:
        """A complete target trial's outputs without their noise, or at a `Resolution`'s limit.

        Args:
            trial: By default, the best.

        Returns:
            Each output's `.mean`, and the `.low` and `.high` of its 95% interval. It is None if the
            runs speak for themselves, or the trial is not a complete one at the target.

        Raises:
            InputError: As `best` does, if no trial is given.
        """
        found = self.engine.estimated(self.engine.trials()).get((trial or self.best()).id)
        return found and dict(found)

    def findings(self) -> "Findings":
        """How much is left to gain, how far the model is off, and which sources are of no use.

        Returns:
            `.gain_interval` and its upper end `.gain`; by output, `.error_near_best`,
            `.error_over_box` and `.bands_hold`; and `.dropped` and `.helped`.
        """
        return copy.deepcopy(review.findings(self.engine))

    def explain(self, trial: Trial | int | str) -> Explanation:
        """Why a trial was chosen, and what was predicted for it then, beside what came.

        Args:
            trial: A trial, its id, or as text the name of its candidate.

        Returns:
            Its `.reason`, what was `.predicted` for each output, and the `.trial`. Print it.

        Raises:
            InputError: If the trial is unknown.
        """
        stored = self.engine.transactions.stored(trial)
        return explained(copied(stored), self.engine.storage.changes())

    def hypervolume(self) -> "pd.Series":
        """The hypervolume of the Pareto front after each trial, indexed by the cost spent.

        Returns:
            A series, whose `attrs["reference_point"]` has the corner that it is measured from.

        Raises:
            InputError: If there is only one objective.
        """
        trials = self.engine.judged() if self.problem.extrapolates else self.trials
        return results.hypervolume(self.problem, self.engine.goal, trials)

    def fit(self, *, outputs: Sequence[str] | None = None, **options: Any) -> "Posterior":
        """The study's model, fitted to its complete trials.

        Args:
            outputs: To fit these instead, by the default model. They may be any that the trials
                have, such as those that a solver gives beyond the problem's.
            options: Those of `Model.fit`. The seed defaults to the study's.

        Returns:
            The posterior. It takes dicts and tables by name, in the inputs' own values, and arrays
            in the columns that the model sees.

        Raises:
            InputError: If no target run is complete, or an output is unknown.
            FitError: If the model cannot be fitted.
        """
        if outputs is None:
            return self.engine.fit(**options)
        return self.engine.fit_others(outputs, **{"seed": self.seed} | options)

    def predict(self, points: Any, fidelity: str | None = None) -> "pd.DataFrame":
        """Predict every output, by the study's model. It is fitted again only if there is news.

        Args:
            points: A dict of inputs, a list of them, or a DataFrame. Other columns are kept. A
                `Resolution`'s size is by default its target.
            fidelity: By default, the target.

        Returns:
            The points, and for each output, such as drag: `drag_mean`, `drag_std`, and the ends of
            its 95% interval, `drag_lower` and `drag_upper`.

        Raises:
            InputError: If a point lacks an input or has an unknown choice, or no target run is
                complete.
        """
        if (given := named.records(points)) is None:
            raise InputError('Give the points by name, such as [{"sweep": 20.0}], or a DataFrame.')
        given = [self.problem.at_target | each for each in given]
        return results.predicted(self._fitted(), given, fidelity, points)

    def _fitted(self) -> "Posterior":
        news = [trial for trial in self.engine.trials() if trial.state == "complete"], self.problem
        if self._predictor is None or self._predictor[0] != news:
            self._predictor = news, self.fit()
        return self._predictor[1]

    def rank(self) -> "pd.DataFrame":
        """The candidates not yet asked for at the target fidelity, from the most promising.

        Returns:
            Each one's `candidate` name, which is also the index; its inputs; the columns of
            `predict`; and `p_best`, its chance of being the best of all that are feasible, or with
            several objectives of being on the front. What the column lacks of 1 is the chance that
            the best has been asked for already.

        Raises:
            InputError: If the problem has no candidates or nothing to optimise, or no target run
                is complete.
        """
        problem = self.problem
        if problem.pool is None:
            raise InputError("rank() needs a pool. Give the Problem candidates, or use predict().")
        estimates = self.engine.estimated(self.engine.trials())
        judged, post = self.engine.judged(estimates), self._fitted()
        return ranking.rank(problem, problem.pool, judged, post, bool(estimates), self.seed)

    def to_dataframe(self) -> "pd.DataFrame":
        """A row for each trial: inputs, outputs, state, cost, and the cost `spent` up to it.

        Once a trial has been changed, or lies outside the problem, a column `note` says so. A
        pool's trials have their `candidate`, and known standard errors are as `std(drag)`.

        Returns:
            The table, in the order asked.
        """
        return results.table(self.problem, self.trials, self.engine.storage.changes())

    def __repr__(self) -> str:
        return results.summary(self.problem, self.trials, self.engine.standing())

    def _repr_html_(self) -> str:
        front = [] if results.unranked(self.problem) else self.pareto()
        return notebook.view(repr(self), self.to_dataframe(), [trial.id for trial in front])
