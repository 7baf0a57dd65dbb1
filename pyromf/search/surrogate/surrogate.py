"""The one surrogate: a model and a method, and the steps that suit its runs to a search."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyromf.core import float64
from pyromf.core.data import Data
from pyromf.core.handlers import isolated
from pyromf.gp.structured import Structured
from pyromf.gp.transforms import Observation
from pyromf.inference.result import Inference, WarmStart, merge
from pyromf.inference.settings import MAP, SVI, Settings, settings_for
from pyromf.inference.warm_start import ModeStart
from pyromf.models.ar1 import AR1
from pyromf.models.base import Model
from pyromf.models.gp import GP
from pyromf.models.kernel_model import keeps_units
from pyromf.models.shallow.fast import Mode
from pyromf.models.shallow.model import Shallow
from pyromf.posterior import custom_code
from pyromf.posterior.fitted import Fitted, fit
from pyromf.posterior.mixture import log_mean_exp
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.surrogate.fantasies import imputed
from pyromf.search.surrogate.noise import Estimates
from pyromf.search.surrogate.schedule import Schedule, sized
from pyromf.search.surrogate.selection import (
    Candidate,
    Output,
    Scored,
    Sums,
    joined,
    select,
    source_gains,
)
from pyromf.search.surrogate.training import Frame, frame_of, framed, training_data
from pyromf.search.surrogate.warping import Interest


def default_model(fidelities: int) -> Model:
    """The model of a study that names none."""
    return (GP if fidelities == 1 else AR1)(kernel=Structured())


class Fit(NamedTuple):
    """A fit to the complete runs of a `frame`.

    Attributes:
        sources: The cheap fidelities that any output keeps.
        scores: Of the winning candidate of each output, or of all that are fitted together.
        gains: The log density that each source adds for a target run's output, if it was judged.
    """

    fitted: Fitted
    frame: Frame
    sources: set[int]
    scores: Sequence[float] = ()
    gains: Mapping[int, float] = {}


@dataclass
class Past:
    """A candidate's last fit.

    Attributes:
        rows: The history's runs that it had.
        cold, last: The study's number of runs at its last cold fit, and at this one.
        behind: The log density by which it lost.
    """

    start: WarmStart | None
    rows: np.ndarray
    cold: int
    last: int
    behind: float = 0.0


class Surrogate:
    """Turns a history into a posterior. It keeps its last fits, to reuse them or start from them.

    Args:
        model: Any model.
        method: An inference method's name or settings. By default, a shallow model is taken at its
            mode, and any other by a quick SVI.
        warping: Whether it may warp outputs. If not, the posterior is in the model's own units.
        schedule: If given, the model gets all the runs as they are, and is refitted on this.
    """

    def __init__(
        self,
        model: Model,
        method: Any = None,
        warping: bool = True,
        schedule: Schedule | None = None,
    ) -> None:
        self._schedule, self._survey = schedule, False
        self.model, self._warping, self._shallow = model, warping, isinstance(model, Shallow)
        self.settings = None if method is None else settings_for(method)
        self._pasts: dict[Hashable, dict[Hashable, Past]] = defaultdict(dict)
        self._last: dict[bool, tuple[Hashable, Fit]] = {}

    def copy(self) -> "Surrogate":
        """The same, with no past fits."""
        return Surrogate(self.model, self.settings, self._warping)

    def scouting(self, model: Model) -> "Surrogate":
        """One for this model, by the inference that candidates are compared with."""
        return Surrogate(model, None, self._warping)

    def surveying(self) -> "Surrogate":
        """The same, for finding wells: it fits all runs alike, and warps only where it must."""
        other = self.copy()
        other._survey = True
        return other

    def condition(
        self, history: History, seed: int, centre: np.ndarray | None = None
    ) -> tuple[Fitted, Tensor, set[int]]:
        """The posterior to search on, the runs to improve on, and the sources that are of use.

        Args:
            history: The target has given each of its outputs.
            seed: Of any fit that is made.
            centre: (columns,): if given, the posterior need only hold near this point.

        Returns:
            A posterior that takes account of pending and failed runs; (runs, objectives), the
            objectives of the feasible target runs, pending ones included, in the goal's standard
            form and the posterior's latent units; and the sources.
        """
        fitted, frame, sources, *_ = self.fit(history, seed, centre)
        # A local fit knows nothing of a pending run that is beyond its own.
        known = (history.state != "complete") & (centre is None or frame.reaches(history.x))
        known[frame.rows] = True
        # A deep model's noise has a floor, which would leave a gain at runs already made.
        noisy = history.noisy or self.model.capabilities.noisy_search or history.goal.learns
        data = fitted.data if self._shallow or noisy else fitted.reinterpolated().data
        return *imputed(fitted, data, history, known), sources

    def fit(
        self,
        history: History,
        seed: int,
        centre: np.ndarray | None = None,
        margin: float | None = None,
    ) -> Fit:
        """The fit to the complete runs, or to those near `centre`. A batch shares its fits.

        Args:
            margin: The log density that each source must gain, if not the usual.
        """
        frame = self._frame(history, centre)
        goal, near = history.goal, centre is not None
        runs = history.select(frame.rows) if self._schedule else framed(history, frame, centre)
        parts = *frame, runs.x, runs.y, runs.noise, runs.level, runs.inside, goal.sign, goal.shift
        key = *(each.tobytes() for each in (*parts, runs.gradients)), history.noisy
        if near not in self._last or self._last[near][0] != key:
            data = training_data(runs, self.model).replace(noisy=history.noisy)
            if near:
                box = torch.from_numpy(frame.low), torch.from_numpy(frame.span)
                ranges = [box if len(each[0]) == len(box[0]) else each for each in data.ranges]
                data = data.replace(ranges=ranges)
            if self._schedule:
                fitted = self._schedule.fit(self.model, data, self.settings or SVI(), seed)
                self._last[near] = key, Fit(fitted, frame, set(range(history.target)))
            else:
                self._last[near] = key, self._fit(history, data, frame, near, seed, margin)
        return self._last[near][1]

    @torch.no_grad()
    def denoised(self, history: History, seed: int = 0) -> Estimates:
        """A `Smoother`: the model's estimates of the `noisy` outputs at the target's runs."""
        mean, std, rows = history.y.copy(), np.zeros_like(history.y), history.rows("complete")[-1]
        fitted, _, _, scores, _ = self.fit(history, seed)
        chunks = fitted.observed(torch.as_tensor(history.x[rows]), history.target)
        parts = zip(*(each.moments() for _, each in chunks), strict=True)
        means, stds, noises = (torch.cat(each).numpy() for each in parts)
        kept = np.isin(history.outputs, history.noisy) & ~np.isnan(mean[rows])
        mean[rows], std[rows] = np.where(kept, means, mean[rows]), kept * stds
        best = np.nanargmin(history.goal.worse * history.y[rows], 0)
        return Estimates(mean, std, noises[best, range(len(best))], history.noisy, np.array(scores))

    def _fit(
        self, history: History, data: Data, frame: Frame, near: bool, seed: int, price: float | None
    ) -> Fit:
        model = self.model if self._shallow else self.model.prepare_for(data)
        own = model.observation_for(data)
        data = data.replace(student=own.student)
        outputs = [self._output(history, data, own, k) for k in range(len(data.outputs))]
        groups = [outputs] if model.capabilities.joint_outputs else [[each] for each in outputs]
        chosen, count, sources = [], len(history.y), tuple(history.sources)
        gains: dict[int, float] = defaultdict(float)
        built_in = custom_code.is_built_in(model)
        with isolated(seed, built_in), float64.defaults(not (built_in and self._shallow)):
            for group in groups:
                key = near, history.needed.all(), history.noisy, group[0].index, data.inputs
                pasts = self._pasts[key]
                attempt = partial(self._attempt, model, pasts, frame.rows, count)
                while not (scored := select(model, data, group, attempt, sources, price)):
                    pasts.clear()  # the last winner is gone, and the losers sit out
                chosen.append(_best(scored, pasts))
                for source, gain in source_gains(scored).items():
                    gains[source] += gain / data.sizes[-1] / len(outputs)
        views, found = [each.candidate for each in chosen], [each.inference for each in chosen]
        latent = joined(data, views)
        inference = merge(dict(zip(data.outputs, found, strict=True))) if found[1:] else found[0]
        settings = self._scout(False)
        if self.settings is not None and self.settings != settings_for(settings.method):
            settings = sized(self.settings, model, latent, cold=False)
            inference = fit(model, _used(latent), settings, seed, inference.warm_start).inference
        observation = Observation([warp for view in views for warp in view.warps], own.student)
        fitted = Fitted(model, _used(latent), inference, settings, 0.0, observation, stacked=True)
        kept = {source for view in views for source in view.sources}
        return Fit(fitted, frame, kept, [each.score for each in chosen], gains)

    def _frame(self, history: History, centre: np.ndarray | None) -> Frame:
        return frame_of(history, centre, everything=self._schedule is not None)

    def _output(self, history: History, data: Data, own: Observation, index: int) -> Output:
        name = data.outputs[index]
        y = data.ys[-1].reshape(data.sizes[-1], -1)[:, index].numpy()
        noisy = name in history.noisy or self.model.capabilities.noisy_search
        interest = Interest.of(history, index, y, noisy)
        free = self._warping and not keeps_units(self.model, name, data.outputs)
        transform = own.transforms[index] if own.transforms else None
        margin = TUNING.survey_margin * len(y) * self._survey
        # With gradients there is enough to fit a valley's walls too, and they show where it leads.
        focused = TUNING.focus and not self._survey and history.worth == 1
        return Output(index, interest, transform, free, margin, focused)

    def _scout(self, warm: bool) -> Settings:
        """The inference by which candidates are compared, which is also the default."""
        if not self._shallow:
            return SVI(draws=TUNING.draws)
        steps = TUNING.warm_steps if warm else TUNING.cold_steps
        return MAP(tolerance=TUNING.mode_tolerance, max_steps=steps)

    def _is_warm(self, past: Past, count: int) -> bool:
        growth = TUNING.cold_growth if self._shallow else TUNING.slow_growth
        return past.cold <= count < growth * past.cold

    def _sits_out(self, past: Past, count: int) -> bool:
        """A loser does so for a while: if fits are slow, until they start afresh."""
        if not self._shallow:
            return past.behind > 0 and self._is_warm(past, count)
        return past.behind > TUNING.far_behind and 0 <= count - past.last < TUNING.rest

    def _attempt(
        self,
        model: Model,
        pasts: dict[Hashable, Past],
        rows: np.ndarray,
        count: int,
        view: Candidate,
    ) -> tuple[Inference, Sums] | None:
        past, data = pasts.get(key := (view.sources, view.strength)), _used(view.data)
        if past and self._sits_out(past, count):
            return None
        # A deep model has latents for its runs, so its start holds only while runs are added.
        holds = past and (self._shallow or np.isin(past.rows, rows).all())
        if past and holds and self._is_warm(past, count):
            start, cold = past.start, past.cold
        else:
            start, cold = ModeStart() if self._shallow else None, count
        settings = custom_code.with_declared_guide(model, self._scout(cold < count))
        inference = custom_code.infer(model, data, settings, start)
        pasts[key] = Past(inference.warm_start, rows, cold, count)
        return inference, _log_loo(model, data, inference)


@torch.no_grad()
def _log_loo(model: Model, data: Data, inference: Inference) -> Sums:
    """The log density of each run given all the others."""
    if isinstance(inference, Mode):
        return Sums.of(inference.log_loo, data)
    held = model.condition(data, inference.draws).held_out().log_prob
    return Sums.of(-log_mean_exp(-held), data)


def _best(found: Sequence[Scored], pasts: dict[Hashable, Past]) -> Scored:
    for each in found:
        pasts[each.candidate.sources, each.candidate.strength].behind = found[0].score - each.score
    return found[0]


def _used(data: Data) -> Data:
    """Without the runs that have no value."""
    seen = ~data.y.reshape(len(data.y), -1).isnan().all(1)
    return data if seen.all() else data.select(seen)
