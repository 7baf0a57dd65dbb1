"""A fitted model."""

import dataclasses
import html
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError, whole
from pyromf.core.handlers import generator_for
from pyromf.gp.subsets import INDUCING
from pyromf.inference.diagnostics import Diagnostics, diagnose
from pyromf.inference.result import Inference, Options, scoped
from pyromf.posterior import export, loo, store
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.mixture import Mixture
from pyromf.posterior.prediction import Prediction

if TYPE_CHECKING:
    import pandas as pd

    from pyromf.models.base import Model

_CHUNK = 300_000  # entries of the largest array in a step of prediction: it stays in the cache
_HELD = 20_000_000  # entries of all the covariance matrices held at once
_MOST_JOINT = 5000


class Posterior:
    """Draws of a model's parameters, and predictions from them. `Model.fit` builds it.

    Attributes:
        model, data: What was fitted, and to what.
        method: The inference method.
        seconds: How long the fit took.
    """

    def __init__(
        self, model: "Model", data: Data, inference: Inference, options: Options, seconds: float
    ) -> None:
        self.model, self.data, self.method, self.seconds = model, data, options.method, seconds
        self._inference, self._options = inference, options

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, on the first axis, chain after chain.

        An output fitted by itself has its own under "output.name"; "name" stacks them on axis 1.
        """
        draws = export.visible(self._inference.draws, self.data)
        parts = [scoped(draws, output) for output in self.data.outputs]
        for name in parts[0]:
            if len({part[name].shape if name in part else None for part in parts}) == 1:
                draws.setdefault(name, torch.stack([part[name] for part in parts], 1))
        return {name: values.numpy().copy() for name, values in draws.items()}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample size and divergences, or the ELBO trace and Pareto k."""
        return diagnose(self._inference)

    @cached_property
    def _components(self) -> Tensor:
        """The draws that predictions use: an eighth of them, at least 64 and at most 512."""
        count = self._inference.count
        kept = min(count, max(64, count // 8), 512, max(8, _HELD // (self.data.y.numel() + 1) ** 2))
        if "diverging" in self._inference.stats:  # Markov chains: spread along each
            return torch.linspace(0, count - 1, kept).long()
        return torch.arange(kept)

    def _condition(self, draws: Tensor) -> Conditional:
        return self.model._conditional(self.data, self._inference.take(draws))

    @cached_property
    def _conditional(self) -> Conditional:
        return self._condition(self._components)

    def _batches(self, draws: Tensor | None = None, points: int = 0) -> Iterator[Conditional]:
        """Conditionals for `draws` (by default, all), few enough at a time to bound memory."""
        draws = torch.arange(self._inference.count) if draws is None else draws
        size = min(self.data.y.numel(), INDUCING) + points * len(self.data.outputs) + 1
        return map(self._condition, draws.split(max(1, _HELD // 8 // size**2)))

    def _chunks(self, x: Tensor, levels: Sequence[int]) -> Iterator[tuple[slice, Mixture]]:
        """The mixture at x, a few rows at a time."""
        step = max(64, _CHUNK // (len(self._components) * (8 + min(len(self.data.y), INDUCING))))
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            yield rows, self._conditional.mixture(x[rows], levels)

    def _given(self, data: Data) -> "Posterior":
        """The same draws, conditioned on other runs."""
        return Posterior(self.model, data, self._inference, self._options, self.seconds)

    def predict(self, x: Any, fidelity: int | str | None = None) -> Prediction:
        """The predictive distribution at x (n, inputs), by default at the target fidelity."""
        level = self.data.level_of(fidelity)
        points = self.data.points(x, level)
        shape = len(points), len(self.data.outputs)
        return Prediction(partial(self._chunks, points, [level]), shape)

    def sample(
        self, x: Any, count: int = 1, *, fidelity: int | str | None = None, seed: int | None = None
    ) -> np.ndarray:
        """Joint draws of the noise-free function: (count, n), or (count, n, outputs)."""
        level = self.data.level_of(fidelity)
        points = self.data.points(x, level)
        if len(points) * len(self.data.outputs) > _MOST_JOINT:
            raise InputError(
                f"Joint draws take at most {_MOST_JOINT} values, and x asks for more. Pass fewer "
                "points, or use predict, which has no limit."
            )
        samples = self._sample(points, level, whole("count", count), generator_for(seed))
        return samples.squeeze(-1).numpy()

    def _sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        draws = self._components[torch.randperm(len(self._components), generator=generator)[:count]]
        each = -(-count // len(draws))
        with torch.no_grad():
            parts = [c.sample(x, level, each, generator) for c in self._batches(draws, len(x))]
        return torch.cat(parts, 1).flatten(0, 1)[:count]

    def dominance(self, x: Any) -> np.ndarray:
        """(n, cheap sources): the share of each source in the prediction. Rows sum to 1."""
        if not self.model._dominance:
            raise InputError(f"{type(self.model).__name__} gives no dominance. Fit LGMF for that.")
        conditional: Any = self._conditional
        with torch.no_grad():
            parts = [conditional.dominance(each).mean(0) for each in self.data.points(x).split(256)]
        return torch.cat(parts).numpy()

    def reinterpolate(self) -> "Posterior":
        """A posterior that passes exactly through this one's mean at each run (Forrester, 2007).

        With noisy runs, the std then vanishes where a run has been made, so a search moves on.
        """
        ys = []
        for level, (x, y) in enumerate(zip(self.data.xs, self.data.ys, strict=True)):
            smooth = torch.as_tensor(self.predict(x, level).mean)
            ys.append(smooth.where(~y.isnan(), y))
        return self._given(self.data.with_runs(self.data.xs, ys, [torch.zeros_like(y) for y in ys]))

    def loo(self, fidelity: int | str | None = None, *, refit: bool = True) -> loo.LeaveOneOut:
        """Predict each run of one fidelity (by default, the target) from all the other runs.

        The draws have seen that run, so they are reweighted by Pareto-smoothed importance
        sampling. Where its k passes 0.7 the model is fitted again, unless `refit` is false.
        """
        return loo.leave_one_out(self, self.data.level_of(fidelity), refit)

    def to_arviz(self, *, seed: int | None = 0) -> Any:
        """The fit as ArviZ's `InferenceData` (ArviZ 0.x) or `DataTree` (ArviZ 1.x)."""
        return export.to_arviz(self, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, whole or not at all. `pyromf.load` reads it."""
        store.write(self, path)

    def summary(self) -> "pd.DataFrame":
        """The mean, std and 5%, 50% and 95% points of each parameter."""
        import pandas as pd

        table = pd.DataFrame(export.columns(self))
        points = table.quantile([0.05, 0.5, 0.95]).set_axis(["5%", "50%", "95%"]).T
        return pd.DataFrame({"mean": table.mean(), "std": table.std(ddof=0), **points})

    def _headline(self) -> str:
        runs = " + ".join(map(str, self.data.sizes))
        name = type(self.model).__name__
        return f"{name} on {runs} runs, by {self.method}: {self._inference.count} draws"

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=30)
        return f"{self._headline()}\n{table}"

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, max_rows=30)
        return f"<p>{html.escape(self._headline())}</p>{table}"

    def __reduce__(self) -> tuple[Any, ...]:
        """For copying, and for sending between processes: drop the caches, which hold closures."""
        weigh = self._inference.weigh
        weigh = weigh and partial(torch.clone, weigh())
        inference = dataclasses.replace(self._inference, weigh=weigh, state=None)
        return Posterior, (self.model, self.data, inference, self._options, self.seconds)
