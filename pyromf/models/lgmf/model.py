"""Localised-Galerkin multi-fidelity modelling (Beachy, 2020)."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.handlers import Rename, Values, isolated
from pyromf.core.memo import memoised
from pyromf.core.space import is_number
from pyromf.gp import student
from pyromf.gp.gaussian import diagonal
from pyromf.gp.parameters import Parameter, log_normal, with_defaults
from pyromf.gp.priors import Prior, split_key
from pyromf.gp.trends import to_unit
from pyromf.inference import infer
from pyromf.inference.density import Density
from pyromf.inference.result import Inference, WarmStart, merge, scoped
from pyromf.inference.settings import SVI, Settings
from pyromf.models.base import Model, per_output
from pyromf.models.lgmf.galerkin import Galerkin
from pyromf.models.lgmf.prediction import LocalisedConditional, SourceMoments, sites_of
from pyromf.models.ndk import NDK
from pyromf.models.shallow.model import Shallow
from pyromf.models.tracked import refuse_tracked
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.model import under

_PILOT = SVI(draws=32)  # a source's quick fit, on whose mean the Galerkin systems are solved


class _Source(NDK):
    """An NDK that is slower to call detail noise: a search would never run that source again."""

    def declare(self, data: Data) -> Sequence[Parameter]:
        return _shrunk(super().declare(data), "noise", 6.0, 1.5)


class _Remainder(_Source):
    """The NDK on top. What the blend leaves over may be of any size, down to nothing."""

    def declare(self, data: Data) -> Sequence[Parameter]:
        return _shrunk(super().declare(data), "amplitude", 3.0, 2.0)


def _shrunk(given: Sequence[Parameter], name: str, factor: float, spread: float) -> list[Parameter]:
    median = next(p.prior.icdf(torch.tensor(0.5)) for p in given if p.name == name)
    return with_defaults(given, **{name: log_normal(median / factor, spread)})


class _Block(NamedTuple):
    """One fidelity's NDK, with its runs alone."""

    name: str
    model: NDK
    data: Data


Pilots = Mapping[str, tuple[Data, Inference]]


@dataclass(frozen=True)
class _Start(WarmStart):
    """Each source's runs and quick fit, and the start of the target's fit."""

    pilots: Pilots
    target: WarmStart | None


class _Stages(NamedTuple):
    """What follows from the data before the target's NDK is fitted."""

    pilots: Pilots
    galerkin: Galerkin
    mean: Tensor  # of the blend at each costly run, made without that run
    covariance: Tensor  # of the same, from uncertainty about the sources


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LGMF(Shallow):
    """f(x) = sum_s weight_s(x) source_s(x) + shift(x) + remainder(x), for unranked cheap sources.

    Each source is an `NDK`, and so is the remainder. The weights and the shift solve two localised
    Galerkin systems at x. `Posterior.dominance` shows which source holds where.

    Args:
        kernel: As for `GP`; each fidelity has its own parameters.
        bandwidth: Of the localising kernel, as a share of the diagonal of the inputs' box. By
            default, leave-one-out chooses one for each stage.
        priors: Those of `NDK`: "noise" for every fidelity, and "noise[coarse]" for one.
    """

    bandwidth: float | None = None

    capabilities = dataclasses.replace(Shallow.capabilities, dominance=True, max_runs=1000)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.bandwidth is None or (is_number(self.bandwidth) and self.bandwidth >= 1e-6)):
            raise InputError(f"bandwidth is {self.bandwidth!r}. Give a number above 0, or None.")

    def declare(self, data: Data) -> Sequence[Parameter]:
        blocks = self._blocks(data)
        return [each for name, model, runs in blocks for each in under(name, model.declare(runs))]

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: an NDK for each source, then one for the target about their blend."""
        *sources, target = self._blocks(data)
        for name, model, runs in sources:
            with Rename(f"{name}.".__add__):
                model.model(runs)
        stages = self._stages(data)
        for name, value in sites_of(stages.galerkin).items():
            pyro.deterministic(name, value)
        with Rename(f"{target.name}.".__add__):
            _observe_target(target, stages)

    def _check_tracked(self, data: Data) -> None:
        refuse_tracked(self, data, "program fits its sources first", "Use AR1 or LMC")

    @memoised
    def _stages(self, data: Data) -> _Stages:
        return self._solve(data, {})

    def _solve(self, data: Data, earlier: Pilots) -> _Stages:
        """Fit each source once, with a fixed seed, and solve the Galerkin systems on its mean."""
        *sources, target = self._blocks(data)
        pilots = {block.name: _pilot(block, earlier.get(block.name)) for block in sources}
        x = target.data.x
        moments = [
            SourceMoments(model._process, runs, pilots[name][1].draws).at(x)
            for name, model, runs in sources
        ]
        means, covariances = (torch.stack(each) for each in zip(*moments, strict=True))
        # Each fidelity from its own centre, in units of the target's spread.
        values = (torch.cat([means.T, target.data.y[:, None]], -1) - data.center) / data.scale[-1]
        variances = diagonal(covariances).T.clamp(min=0) / data.scale[-1] ** 2
        galerkin = Galerkin(to_unit(x, data), values[:, -1], values[:, :-1], variances)
        galerkin = galerkin.tuned(self.bandwidth)
        blend = galerkin(galerkin.x, leave_out=True)
        covariance = torch.einsum("is,sij,js->ij", blend.weights, covariances, blend.weights)
        return _Stages(pilots, galerkin, data.scale[-1] * blend(galerkin.sources), covariance)

    def _density(self, data: Data) -> Density:
        """Of the whole program: each fidelity samples its parameters under its own name."""
        return Model._density(self, data)

    def infer(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        """The density is a product of one factor for each fidelity, so each is fitted alone."""
        warm = start if isinstance(start, _Start) else None
        *sources, target = self._blocks(data)
        stages, parts = self._solve(data, warm.pilots) if warm else self._stages(data), {}
        for name, model, runs in sources:
            pilot = stages.pilots[name][1]
            same = settings == _PILOT
            parts[name] = pilot if same else infer(model._density(runs), settings, pilot.warm_start)
        density = Density(partial(_observe_target, target, stages), True)
        top = infer(density, settings, warm.target if warm else None)
        merged = merge(parts | {target.name: top})
        fixed = {k: v.expand(merged.count, *v.shape) for k, v in sites_of(stages.galerkin).items()}
        start = _Start(stages.pilots, top.warm_start)
        return dataclasses.replace(merged, draws=merged.draws | fixed, warm_start=start)

    def condition(self, data: Data, theta: Values) -> Conditional:
        blocks = self._blocks(data)
        processes = [model._process(runs, scoped(theta, name)) for name, model, runs in blocks]
        return LocalisedConditional(processes, data, theta)

    @memoised
    def _blocks(self, data: Data) -> list[_Block]:
        if len(data.fidelities) < 2:
            raise InputError("LGMF needs at least 1 cheap source. For one fidelity, use NDK.")
        kinds = [_Source] * (len(data.fidelities) - 1) + [_Remainder]
        return [
            _Block(name, kind(kernel=self.kernel, priors=self._own(data, name)), data.fidelity(i))
            for i, (name, kind) in enumerate(zip(data.fidelities, kinds, strict=True))
        ]

    def _own(self, data: Data, fidelity: str) -> dict[str, Any]:
        """The priors that reach one fidelity, with its name taken out of their keys."""
        shared: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, prior in self.priors.items():
            head, labels = split_key(key, [*data.fidelities, *data.inputs, *data.outputs])
            owner, _, name = head.rpartition(".")
            if not owner and (named := [label for label in labels if label in data.fidelities]):
                owner = named[0]
                labels.remove(owner)
            if not owner and isinstance(prior, list | tuple) and len(prior) == len(data.fidelities):
                prior = prior[data.fidelities.index(fidelity)]
            if owner and owner not in data.fidelities:
                shared[key] = prior  # to be refused as an unknown name
            elif owner in ("", fidelity):
                short = f"{name}[{', '.join(labels)}]" if labels else name
                (own if owner else shared)[short] = prior
        return shared | own

    def _priors(self, data: Data) -> list[Prior]:
        return [prior for _, model, runs in self._blocks(data) for prior in model._priors(runs)]


def _observe_target(target: _Block, stages: _Stages) -> None:
    """Each costly run is seen about the blend of the others, so that none explains itself."""
    _, model, runs = target
    mean, covariance, noise = model._observed(runs, model.sample_parameters(runs)).observed(runs)
    y = runs.y if runs.student else None
    fn = student.observed(mean + stages.mean, covariance + stages.covariance, noise, y)
    pyro.sample("y", fn, obs=runs.y)


def _pilot(block: _Block, earlier: tuple[Data, Inference] | None) -> tuple[Data, Inference]:
    """A source's quick fit. In a search, the last one is kept or is the start."""
    if earlier and earlier[0].y.equal(block.data.y):
        return earlier
    with isolated(0):
        start = earlier[1].warm_start if earlier else None
        return block.data, infer(block.model._density(block.data), _PILOT, start)
