"""When a model that gets all the runs is fitted again, and how many draws a search asks for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyromf.core.data import Data
from pyromf.inference.settings import HMC, NUTS, SVI, Settings
from pyromf.models.base import Model
from pyromf.posterior.fitted import Fitted, fit
from pyromf.search.settings import TUNING


@dataclass
class Schedule:
    """One more run hardly moves the parameters, so draws are kept until the runs have grown.

    Attributes:
        target, cheap: The factors by which the target's runs, or a source's, may grow.
        beyond: With no more runs than this in all, each new one gets a fit.
    """

    target: float
    cheap: float
    beyond: int = 0
    _last: Fitted | None = None
    _cold: Sequence[int] = ()

    def fit(self, model: Model, data: Data, settings: Settings, seed: int) -> Fitted:
        last = self._last
        names = "inputs", "outputs", "fidelities"
        if last and any(getattr(last.data, name) != getattr(data, name) for name in names):
            last = None
        if last and bool(last.data.slopes) != bool(data.slopes):  # it has other parameters
            last = None
        growth = [self.cheap] * (len(data.xs) - 1) + [self.target]
        # A new run may lie outside the last fit's transform.
        reusable = model.capabilities.reusable_draws and len(data.y) > self.beyond
        if last and reusable and not last.data.latent and _within(data, last.data.sizes, growth):
            return last.given(last.data.with_runs(data.xs, data.ys, data.noises))
        # A model that chooses its own transform may choose another, with other parameters.
        warm = last and not last.observation.warps and _within(data, self._cold, TUNING.slow_growth)
        start = last.inference.warm_start if last and warm else None
        if start is None:
            self._cold = data.sizes
        self._last = fit(model, data, sized(settings, model, data, start is None), seed, start)
        return self._last


def _within(data: Data, before: Sequence[int], growth: float | Sequence[float]) -> bool:
    sizes = np.array(data.sizes)
    return bool(((before <= sizes) & (sizes < np.multiply(growth, before))).all())


def sized(settings: Settings, model: Model, data: Data, cold: bool) -> Settings:
    """The settings, with the small sizes that suit a search where the user gave none."""
    sizes: dict[str, int] = {}
    if isinstance(settings, SVI):
        # Fewer draws stand for the posterior as target runs settle it, or as runs make each slow.
        settled = TUNING.draws * TUNING.runs_to_settle * (len(data.inputs) + 2) / data.sizes[-1]
        affordable = TUNING.draws * (TUNING.many_runs / len(data.y)) ** 3
        few = min(max(TUNING.settled_draws, settled), max(TUNING.fewest_draws, affordable))
        few = few if model.capabilities.reusable_draws else np.inf
        sizes = {"draws": round(min(TUNING.draws, few))}
    elif isinstance(settings, HMC):  # its chains share each call, and their number must not change
        sizes = {"chains": TUNING.draws // 2, "draws": 2}
    elif isinstance(settings, NUTS):
        sizes = {"chains": 1, "draws": TUNING.settled_draws}
        sizes |= {"warmup": TUNING.nuts_warmup} if cold else {}
    return replace(settings, **{k: v for k, v in sizes.items() if getattr(settings, k) is None})
