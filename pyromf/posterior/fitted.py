"""A model with its draws, in tensors: what the engine works with. `Posterior` is its face."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.float64 import ordinary_tensors
from pyromf.core.handlers import isolated
from pyromf.core.heap import keep_arrays
from pyromf.gp import subsets
from pyromf.gp.held_out import HeldOut
from pyromf.gp.subsets import INDUCING
from pyromf.gp.transforms import PLAIN, Observation
from pyromf.inference.density import Density
from pyromf.inference.diagnostics import diagnose
from pyromf.inference.given import GivenDraws, from_given
from pyromf.inference.result import Inference, WarmStart, merge, scoped, settled, start_of
from pyromf.inference.settings import SVI, Given, Settings
from pyromf.posterior import custom_code
from pyromf.posterior.conditional import Conditional, PerOutput
from pyromf.posterior.custom_likelihood import CustomObserved, custom_likelihoods
from pyromf.posterior.mixture import Mixture
from pyromf.posterior.model import Fittable, by_output
from pyromf.posterior.observed import Observed

_CHUNK = 800_000  # entries of the largest array in a step of prediction: it stays in the cache
_HELD = 20_000_000  # entries of all the covariance matrices held at once
_COMPONENTS = 64, 512  # of a prediction: an eighth of the draws, within these, if memory allows
_UNREACHABLE = 1e3  # stds of the runs


@dataclass(frozen=True, eq=False)
class Fitted:
    """Draws of a model's sites, conditioned on `data`.

    Here `data`, mixtures and samples are in the latent units of `observation`, which maps them to
    and from the user's. Without a transform the two are the same.
    """

    model: Fittable
    data: Data
    inference: Inference
    settings: Settings
    seconds: float = 0.0
    observation: Observation = PLAIN
    source: Data | None = None  # the runs as the user gave them, if `data` is a view of those
    stacked: bool = False  # whether `mixture` takes the model's fast path, if it has one
    scaled_by: Data | None = None  # of a prior: the user's runs, which it has not seen

    @property
    def method(self) -> str:
        return self.settings.method if len(self.data.y) else "prior"

    @cached_property
    def runs(self) -> Data:
        """The runs in the user's units."""
        if self.source is not None or not self.data.latent:
            return self.source or self.data
        return self.observation.restored(self.data)

    @property
    def in_chains(self) -> bool:
        """Whether neighbouring draws may be alike. If not, the first few are spread best."""
        return "diverging" in self.inference.stats or isinstance(self.settings, Given)

    @cached_property
    def components(self) -> Tensor:
        """The draws that predictions use."""
        count, (least, most) = self.inference.count, _COMPONENTS
        held = max(8, _HELD // (subsets.size(self.data) + 1) ** 2)
        share = 2 if self.inference.settled and not self.in_chains else 1
        kept = min(count, max(least, count // 8) // share, most, held)
        return torch.linspace(0, count - 1, kept).long() if self.in_chains else torch.arange(kept)

    def condition(self, draws: Tensor) -> Conditional:
        """The conditional of all outputs, at the draws with these indices."""
        model, theta = self.model, self.inference.take(draws)
        parts = by_output(model, self.data).items()
        each = [model.condition(part, scoped(theta, name)) for name, part in parts]
        return PerOutput(each, self.data) if each else model.condition(self.data, theta)

    @cached_property
    def conditional(self) -> Conditional:
        with ordinary_tensors():  # it is kept, and a gradient may be asked for later
            return self.condition(self.components)

    @cached_property
    def _predictor(self) -> Any:
        stack = getattr(self.model, "stacked", None) if self.stacked else None
        quick = stack and stack(self.data, self.inference.take(self.components))
        return quick or self.conditional

    def batches(self, draws: Tensor | None = None, points: int = 0) -> Iterator[Conditional]:
        """Conditionals for `draws` (by default, all), few enough at a time to bound memory."""
        draws = torch.arange(self.inference.count) if draws is None else draws
        held = subsets.size(self.data) - max(0, self.data.y.numel() - INDUCING)
        size = held + points * len(self.data.outputs) + 1
        return map(self.condition, draws.split(max(1, _HELD // 8 // size**2)))

    def chunks(self, x: Tensor, levels: Sequence[int]) -> Iterator[tuple[slice, Mixture]]:
        """The mixture at x, a few rows at a time."""
        held = min(len(self.data.y) + self.data.slopes, INDUCING)
        step = max(64, _CHUNK // (len(self.components) * (8 + held)))
        keep_arrays()
        for start in range(0, len(x), step):
            rows = slice(start, start + step)
            yield rows, self._predictor.mixture(x[rows] if len(x) > step else x, levels)

    def observed(self, x: Tensor, level: int) -> Iterator[tuple[slice, Observed]]:
        """The predictive of one fidelity in the user's units, a few rows at a time."""
        scale = self.data.scale[level].reshape(-1)
        own = custom_likelihoods(self._predictor)
        for rows, mixture in self.chunks(x, [level]):
            seen = mixture, self.observation, scale
            yield rows, CustomObserved(*seen, own, x[rows], level) if own else Observed(*seen)

    def limits(self, y: Any) -> Tensor:
        """Limits (..., outputs) in latent units. One that no output can reach stays finite."""
        z = self.observation.forward(torch.as_tensor(y, dtype=torch.float64))
        center, scale = (each[-1].reshape(-1) for each in (self.data.center, self.data.scale))
        return z.where(~z.isinf(), center + z.sign() * _UNREACHABLE * scale)

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        """The predictive at x (n, inputs), for each output at each of the fidelities `levels`."""
        return Mixture.of_points([part for _, part in self.chunks(x, levels)])

    @torch.no_grad()
    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        """(count, n, outputs) joint draws of the noise-free function."""
        draws = self.components[torch.randperm(len(self.components), generator=generator)[:count]]
        each = -(-count // len(draws))
        parts = [part.sample(x, level, each, generator) for part in self.batches(draws, len(x))]
        return torch.cat(parts, 1).flatten(0, 1)[:count]

    @torch.no_grad()
    def held_out(self) -> HeldOut:
        """Every draw's leave-one-out conditionals."""
        parts = [conditional.held_out() for conditional in self.batches()]
        return HeldOut(*map(torch.cat, zip(*parts, strict=True)))

    def given(self, data: Data) -> "Fitted":
        """The same draws, conditioned on other runs in latent units."""
        return replace(self, data=data, source=None)

    @torch.no_grad()
    def reinterpolated(self) -> "Fitted":
        """The same draws, given exact runs that lie on this fit's mean (Forrester, 2007)."""
        ys = []
        for level, (x, y) in enumerate(zip(self.data.xs, self.data.ys, strict=True)):
            means = [part.mean for _, part in self.chunks(x, [level])]
            ys.append(torch.cat(means).reshape(y.shape).where(~y.isnan(), y) if means else y)
        return self.given(self.data.replace(ys=ys).noise_free())

    def headline(self) -> str:
        name, runs = type(self.model).__name__, " + ".join(map(str, self.data.sizes))
        return f"{name} on {runs} runs, by {self.method}: {self.inference.count} draws"

    def __reduce__(self) -> tuple[Any, ...]:
        """For copying, and for sending between processes: drop whatever holds closures."""
        weigh = self.inference.weigh
        weigh = weigh and partial(torch.clone, weigh())
        checks = settled(diagnose(self.inference).plain()) if self.inference.checks else None
        inference = replace(self.inference, weigh=weigh, warm_start=None, checks=checks, guide=None)
        changed = vars(self) | {"inference": inference}
        return Fitted, tuple(changed[each.name] for each in fields(self))


def fit(
    model: Fittable,
    data: Data,
    settings: Settings,
    seed: int | None,
    start: WarmStart | None = None,
) -> Fitted:
    """Infer the posterior. `start` is the `inference.warm_start` of an earlier, similar fit."""
    chosen = custom_code.with_declared_guide(model, settings)
    keep_arrays()

    def infer(part: Data, output: str | None) -> Inference:
        own = start if output is None else start_of(start, output)
        return custom_code.infer(model, part, chosen, own)

    with isolated(seed, custom_code.is_built_in(model, chosen)):
        model, began = model.prepare_for(data), time.perf_counter()
        observation = model.observation_for(data)
        latent = observation.latent(data)
        if isinstance(chosen, SVI) and isinstance(chosen.guide, torch.nn.Module):
            inference = custom_code.infer_all(model, data, chosen)
        else:
            inference = _each_output(model, latent, infer)
            if inference.elbo is not None and observation.warps:  # a bound in the user's units
                inference = replace(inference, elbo=inference.elbo + observation.log_jacobian(data))
        seconds = time.perf_counter() - began
    return Fitted(model, latent, inference, settings, seconds, observation, data)


def prior(model: Fittable, data: Data, draws: int, seed: int | None) -> Fitted:
    """Draws of the prior, conditioned on no runs."""
    with isolated(seed, custom_code.is_built_in(model)):
        model = model.prepare_for(data)
        observation = model.observation_for(data)
        latent = observation.latent(data)
        with torch.no_grad():
            inference = _each_output(
                model, latent, lambda part, _: custom_code.prior_draws(model, part, draws)
            )
    unseen = latent.select(latent.level < 0)
    return Fitted(model, unseen, inference, SVI(), 0.0, observation, scaled_by=data)


def from_draws(
    model: Fittable, data: Data, given: GivenDraws, density_of: Callable[[Any, Data], Density]
) -> Fitted:
    """With draws that were made elsewhere. `density_of` takes the model and one output's runs."""

    def read(part: Data, output: str | None) -> Inference:
        own, density = given if output is None else given.under(output), density_of(model, part)
        found = from_given(density, own)
        try:  # an internal site that is missing shows now, not at the first prediction
            model.condition(part, found.take(slice(1)))
        except KeyError as error:
            absent = (site for site in density.shapes if not own.has(site))
            raise own.missing(next(absent, error.args[0])) from None
        return custom_code.with_runs(model, part, found)

    with isolated(0, custom_code.is_built_in(model)), torch.no_grad():
        model = model.prepare_for(data)
        observation = model.observation_for(data)
        inference = _each_output(model, latent := observation.latent(data), read)
    return Fitted(model, latent, inference, Given(), 0.0, observation, data)


def _each_output(
    model: Fittable, data: Data, infer: Callable[[Data, str | None], Inference]
) -> Inference:
    parts = {name: infer(part, name) for name, part in by_output(model, data).items()}
    return merge(parts) if parts else infer(data, None)
