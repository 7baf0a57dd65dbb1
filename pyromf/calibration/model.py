"""Calibration of a code against measurements (Kennedy and O'Hagan, 2001)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.calibration.emulator import Emulator, Slice
from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.core.memo import memoised
from pyromf.gp import gaussian
from pyromf.gp.covariance import Composite, Covariance, composite
from pyromf.gp.held_out import Factorised, HeldOut
from pyromf.gp.parameters import Parameter, log_normal
from pyromf.gp.process import Rows
from pyromf.gp.transforms import Observation
from pyromf.inference.density import Density
from pyromf.inference.result import scoped
from pyromf.models.base import Model, per_output
from pyromf.posterior.conditional import Conditional, PerOutput
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.mixture import Mixture
from pyromf.posterior.model import Capabilities, under

_CHUNK = 2_000_000  # entries of the emulator's largest array in one step of a prediction
RESERVED = ("noise", "code_factor")
"""The model's own parameters, beside those named "discrepancy.*"."""

# Shares of the measurements' spread, and the std of their logs. Each may well be ten times more.
_NOISE, _NOISE_SPREAD = 0.05, 1.5
_DISCREPANCY, _DISCREPANCY_SPREAD = 0.15, 1.2
_BATCH_ENTRIES = 150_000  # of the emulator's arrays at once: more fall out of the cache
_LEAST_TO_SCALE = 3  # distinct measured points; the spread of fewer says little of the output's


@dataclass(frozen=True)
class Reality:
    """One output: factor * code(x, theta) + discrepancy(x). Tensors have the draws first."""

    emulator: Emulator
    theta: Tensor
    factor: Tensor
    discrepancy: Covariance | None
    noise: Tensor
    data: Data

    @property
    def rows(self) -> Rows:
        return Rows.of(self.data)

    @cached_property
    def code(self) -> Slice:
        """The emulator at the measured points."""
        return self.emulator.at(self.rows.x, self.theta)

    def scatter(self) -> Tensor:
        """(draws, n, n): the measurements' covariance without the discrepancy."""
        known, variance = self.rows.noise, self.noise.square()[:, None].expand_as(self.code.mean)
        variance = variance if known is None else variance.where(known.isnan(), known.square())
        code = self.emulator.covariance(self.code, self.code)
        return gaussian.with_noise(self.factor.square()[:, None, None] * code, variance)

    def marginal(self, batch: torch.Size) -> gaussian.MultivariateNormal:
        """Of the measurements, with the draws in the shape `batch`."""
        mean, covariance = self.factor[:, None] * self.code.mean, self.scatter()
        if self.discrepancy is not None:
            covariance = covariance + self.discrepancy(self.rows.x, self.rows.x)
        size = len(self.rows.y)
        return gaussian.MultivariateNormal(
            mean.view(*batch, size), covariance.view(*batch, size, size)
        )


class GivenMeasurements(Factorised):
    """The `Conditional` of reality; or with `of_code`, of the code alone at the same draws."""

    def __init__(self, reality: Reality, of_code: bool) -> None:
        super().__init__(reality.marginal(reality.factor.shape), reality.rows.y)
        self.reality = reality
        self.weight = (torch.ones_like(reality.factor) if of_code else reality.factor)[:, None]
        self.discrepancy = None if of_code else reality.discrepancy
        self.noise = (reality.noise * (not of_code)).square()[:, None]

    def _at(self, x: Tensor) -> tuple[Slice, Tensor, Tensor]:
        """The emulator, the mean, and a root (draws, n, measurements) of what those explain."""
        reality = self.reality
        code = reality.emulator.at(x, reality.theta)
        weight = (self.weight * reality.factor[:, None])[..., None]
        cross = weight * reality.emulator.covariance(code, reality.code)
        if self.discrepancy is not None:
            cross = cross + self.discrepancy(x, reality.rows.x)
        shift, explained = self.explain(cross)
        return code, self.weight * code.mean + shift, explained

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        parts = []
        for each in x.split(max(1, _CHUNK // len(self.weight) // self.reality.emulator.size)):
            code, mean, explained = self._at(each)
            prior = self.weight.square() * code.variance
            if self.discrepancy is not None:
                prior = prior + self.discrepancy.diagonal(each)
            variance = (prior - explained.square().sum(-1)).maximum(1e-14 * prior)
            parts.append(Mixture.independent(*(a[..., None] for a in (mean, variance, self.noise))))
        return Mixture.of_points(parts)

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        code, mean, explained = self._at(x)
        prior = self.weight.square()[..., None] * self.reality.emulator.covariance(code, code)
        if self.discrepancy is not None:
            prior = prior + self.discrepancy(x, x)
        return gaussian.draw(mean, prior - explained @ explained.mT, count, generator)[..., None]

    def held_out(self) -> HeldOut:
        return HeldOut(*(each[..., None] for each in self.left_out()))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KennedyOHagan(Model):
    """measurement = code_factor * code(x, theta) + discrepancy(x) + noise.

    The code is the emulator's Gaussian process, which the measurements do not refit. It and the
    discrepancy are integrated out. `pyromf.calibrate` builds this model.

    Args:
        emulator: The fit of the code's runs.
        unknown: The names of the inputs that make up theta. `priors` has an entry for each.
        outputs: The indices of the emulator's outputs that were measured.
        kernel: Of the discrepancy; None for no discrepancy.
        predicts_code: Whether predictions are of the calibrated code, as opposed to reality.
    """

    emulator: Fitted
    unknown: Sequence[str]
    outputs: Sequence[int]
    kernel: object = None
    predicts_code: bool = False

    capabilities = Capabilities(broadcasts=True, joint_outputs=True, multi_fidelity=False)

    @cached_property
    def _emulators(self) -> list[Emulator]:
        columns = [self.emulator.data.inputs.index(name) for name in self.unknown]
        with torch.no_grad():
            return [Emulator(self.emulator, output, columns) for output in self.outputs]

    @cached_property
    def _discrepancy(self) -> Composite | None:
        return None if self.kernel is None else composite(self.kernel)

    def prepare_for(self, data: Data) -> Model:
        _ = self._emulators  # they may need a fit of their own, which no Pyro handler should see
        return super().prepare_for(data)

    def observation_for(self, data: Data) -> Observation:
        """Measurements are compared with the code under the emulator's transform and bounds."""
        seen, own = self.emulator.observation, () if data.latent else self.outputs
        each = [seen.transforms[k] for k in own if seen.transforms]
        return Observation(each, bounds=[seen.bounds[k] for k in own if seen.bounds])

    def declare(self, data: Data) -> Sequence[Parameter]:
        dims = {"output": data.outputs} if len(data.outputs) > 1 else {}
        scale = data.scale[0]
        if len(data.x.unique(dim=0)) < _LEAST_TO_SCALE:
            scale = self.emulator.data.scale[-1].reshape(-1)[list(self.outputs)].view_as(scale)
        known = data.noise.square().nanmean(0).sqrt()
        known = known.where((data.noise.isnan() == data.y.isnan()).all(0), torch.nan)
        real, positive = dist.constraints.real, dist.constraints.nonnegative
        noise = log_normal(_NOISE * scale, _NOISE_SPREAD)
        parameters = [
            *(Parameter(name, 0.0, "an input of the code", support=real) for name in self.unknown),
            Parameter("noise", noise, "std of a measurement", "y", dims, positive, known),
            Parameter("code_factor", 1.0, "the paper's rho", "", dims),
        ]
        if self._discrepancy is None:
            return parameters
        own = self._discrepancy.declare(dims, data, _DISCREPANCY * scale, 1.0, _DISCREPANCY_SPREAD)
        return [*parameters, *under("discrepancy", own)]

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: the priors, then each output's measurements as one Gaussian."""
        theta = self.sample_parameters(data)
        batch = torch.broadcast_shapes(*self._batch(data, theta))
        for k, reality in enumerate(self.realities(data, theta, batch.numel())):
            marginal = reality.marginal(batch)
            pyro.sample(f"_measured_{k}", marginal, obs=reality.rows.y)

    def _batch(self, data: Data, theta: Values) -> list[torch.Size]:
        """The leading axes of each parameter: those of the draws, unless it is fixed."""
        ranks = self._ranks(data).items()
        return [theta[name].shape[: theta[name].ndim - rank] for name, rank in ranks]

    @memoised
    def _ranks(self, data: Data) -> dict[str, int]:
        return {parameter.name: len(parameter.shape) for parameter in self.declare(data)}

    def realities(self, data: Data, theta: Values, count: int) -> list[Reality]:
        """For each output, its prior at `count` draws."""
        values = torch.stack([theta[name].expand(count) for name in self.unknown], -1)
        several, found = len(data.outputs) > 1, []
        for k, emulator in enumerate(self._emulators):

            def own(name: str, k: int = k) -> Tensor:
                return (theta[name][..., k] if several else theta[name]).expand(count)

            kernel = None
            if self._discrepancy is not None:
                own_values = scoped(theta, "discrepancy")
                kernel = self._discrepancy.bind(own_values, data, k if several else None)
            part = data.output(k) if several else data
            found.append(Reality(emulator, values, own("code_factor"), kernel, own("noise"), part))
        return found

    def _density(self, data: Data) -> Density:
        density = Density(partial(self.model, data), True, partial(self.sample_parameters, data))
        # Each draw pays for the emulator's runs too, so batches are not nearly free.
        entries = len(data.y) * sum(emulator.size for emulator in self._emulators)
        density.chunk = max(1, min(density.chunk, _BATCH_ENTRIES // entries))
        density.observations += max(emulator.size for emulator in self._emulators)
        return density

    def condition(self, data: Data, theta: Values) -> Conditional:
        realities = self.realities(data, theta, len(theta["noise"]))
        parts = [GivenMeasurements(each, self.predicts_code) for each in realities]
        return PerOutput(parts, data) if len(parts) > 1 else parts[0]

    def of_code(self) -> "KennedyOHagan":
        """The same model, to predict the calibrated code."""
        other = replace(self, predicts_code=True)
        vars(other)["_emulators"] = self._emulators
        return other

    def __repr__(self) -> str:
        return f"KennedyOHagan({', '.join(self.unknown)}; discrepancy={self.kernel!r})"
