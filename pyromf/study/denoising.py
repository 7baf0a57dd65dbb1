"""What runs are worth where they are noisy: a model's estimates, in place of their luck."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.surrogate import noise
from pyromf.search.surrogate.penalties import without_penalties
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial

if TYPE_CHECKING:
    from pyromf.models.base import Model

_STDS = 1.96  # on each side of a 95% interval


class Estimate(NamedTuple):
    """The noise-free value of one output at one run.

    Attributes:
        mean: The model's estimate, from that run, its replicates and its neighbours.
        low, high: The ends of its 95% interval, which for a best run allows for its luck.
    """

    mean: float
    low: float
    high: float


Estimated = dict[int, dict[str, Estimate]]
"""By trial id, and then by output."""


def may_show_noise(problem: Problem, trials: Sequence[Trial]) -> bool:
    """Runs of different candidates do not, however alike their inputs are."""
    runs = [t for t in trials if t.fidelity == problem.target and t.state == "complete"]
    if problem.pool is None or any(run.noise for run in runs):
        return True
    return len(set(problem.pool.rows_of(runs).values())) < len(runs)


def estimated(
    history: History, runs: Sequence[Trial], model: "Callable[[], Model]", always: bool, seed: int
) -> Estimated:
    """The estimates at the complete target runs; none if the runs show no noise.

    Args:
        runs: The trials of the history's rows.
        model: Gives the study's. It is not called for exact runs, which so need no torch.
        always: Whether that is a model for noisy simulators, which takes any runs as noisy.
    """

    def smooth(part: History) -> noise.Estimates:
        from pyromf.search.surrogate.surrogate import Surrogate

        return Surrogate(model(), "svi", warping=False).denoised(part, seed)

    if history.unlearned:
        return {}
    if always:
        found: noise.Estimates | None = smooth(replace(history, noisy=tuple(history.outputs)))
    else:
        found = noise.estimates(without_penalties(history), smooth)
    return {} if found is None else intervals(history, runs, found.mean, found.std)


def intervals(
    history: History, runs: Sequence[Trial], mean: np.ndarray, std: np.ndarray
) -> Estimated:
    """From a model's (n, outputs) at the history's rows, those of the complete target runs."""
    ends = np.stack([mean, mean - _STDS * std, mean + _STDS * std], 1).tolist()
    return {
        run.id: {
            k: Estimate(*v) for k, *v in zip(history.outputs, *row, strict=True) if k in run.outputs
        }
        for run, row, done in zip(runs, ends, history.rows("complete")[-1], strict=True)
        if done
    }


def with_luck(
    problem: Problem, estimates: Estimated, trials: Sequence[Trial], chosen: Sequence[Trial]
) -> Estimated:
    """The estimates, with wider intervals on the bad side at designs that were chosen by them."""
    worse = dict(zip(problem.outputs, problem.goal.worse.tolist(), strict=True))
    designs = {(trial.candidate, *trial.x.items()) for trial in chosen}

    def wider(name: str, each: Estimate) -> Estimate:
        more = TUNING.luck * (each.high - each.mean) / _STDS
        end = {"high": each.high + more} if worse[name] > 0 else {"low": each.low - more}
        return each._replace(**end)

    return estimates | {
        trial.id: {name: wider(name, each) for name, each in estimates[trial.id].items()}
        for trial in trials
        if trial.id in estimates and (trial.candidate, *trial.x.items()) in designs
    }


def judged(trials: Sequence[Trial], estimates: Estimated) -> list[Trial]:
    """The trials, with the estimates as the outputs of those that have them."""
    return [
        replace(trial, outputs={name: each.mean for name, each in estimates[trial.id].items()})
        if trial.id in estimates
        else trial
        for trial in trials
    ]
