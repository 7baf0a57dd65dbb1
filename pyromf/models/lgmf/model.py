"""Localised-Galerkin multi-fidelity modelling (Beachy, 2020)."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import pyro
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.handlers import Rename, Values, isolated
from pyromf.core.space import is_number
from pyromf.gp.gaussian import MultivariateNormal, diagonal
from pyromf.gp.priors import Parameter, Prior, log_normal
from pyromf.inference import infer
from pyromf.inference.density import Density
from pyromf.inference.result import Inference, Options, merge, scoped
from pyromf.models.base import Model, per_output
from pyromf.models.lgmf.galerkin import Galerkin
from pyromf.models.lgmf.prediction import (
    LocalisedConditional,
    SourceMoments,
    sites_of,
    standard,
    to_unit,
)
from pyromf.models.ndk import NDK
from pyromf.models.shallow.model import Shallow
from pyromf.posterior.conditional import Conditional

_PILOT = Options("svi", draws=32)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Source(NDK):
    """An NDK that is slower to call detail noise: a search would never run that source again."""

    def declare(self, data: Data) -> Sequence[Parameter]:
        return _shrunk(super().declare(data), "noise", 6.0, 1.5)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Remainder(_Source):
    """The NDK on top. What the blend leaves over may be of any size, down to nothing."""

    def declare(self, data: Data) -> Sequence[Parameter]:
        return _shrunk(super().declare(data), "amplitude", 3.0, 2.0)


def _shrunk(
    parameters: Sequence[Parameter], name: str, factor: float, spread: float
) -> list[Parameter]:
    return [
        dataclasses.replace(p, prior=log_normal(p.prior.loc.exp() / factor, spread))
        if p.name == name
        else p
        for p in parameters
    ]


class _Block(NamedTuple):
    """One fidelity's NDK, with its runs alone."""

    name: str
    model: NDK
    data: Data


class _Stages(NamedTuple):
    """What follows from the data before the target's NDK is fitted."""

    pilots: dict[str, tuple[Data, Inference]]
    galerkin: Galerkin
    mean: Tensor  # of the blend at each costly run, made without that run
    covariance: Tensor  # of the same, from doubt about the sources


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

    _dominance: ClassVar[bool] = True
    _most_runs: ClassVar[int] = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.bandwidth is None or (is_number(self.bandwidth) and self.bandwidth >= 1e-6)):
            raise InputError(f"bandwidth is {self.bandwidth!r}. Give a number above 0, or None.")

    def declare(self, data: Data) -> Sequence[Parameter]:
        return [
            dataclasses.replace(parameter, name=f"{name}.{parameter.name}")
            for name, model, runs in self._blocks(data)
            for parameter in model.declare(runs)
        ]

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

    def _stages(self, data: Data, earlier: Mapping[str, Any] | None = None) -> _Stages:
        """Fit each source once, with a fixed seed, and solve the Galerkin systems on its mean."""

        def build() -> _Stages:
            *sources, target = self._blocks(data)
            pilots = {
                block.name: _pilot(block, (earlier or {}).get(block.name)) for block in sources
            }
            x = target.data.x
            moments = [
                SourceMoments(model._process, runs, pilots[name][1].draws).at(x)
                for name, model, runs in sources
            ]
            means, covariances = (torch.stack(each) for each in zip(*moments, strict=True))
            values = standard(torch.cat([means.T, target.data.y[:, None]], -1), data)
            doubts = diagonal(covariances).T.clamp(min=0) / data.scale[-1] ** 2
            galerkin = Galerkin(to_unit(x, data), values[:, -1], values[:, :-1], doubts)
            galerkin = galerkin.tuned(self.bandwidth)
            blend = galerkin(galerkin.x, leave_out=True)
            covariance = torch.einsum("is,sij,js->ij", blend.weights, covariances, blend.weights)
            return _Stages(pilots, galerkin, data.scale[-1] * blend(galerkin.sources), covariance)

        return data.cached("stages", self, build)

    def _density(self, data: Data) -> Density:
        """Of the whole program: each fidelity samples its parameters under its own name."""
        return Model._density(self, data)

    def _infer(self, data: Data, options: Options, state: Any) -> Inference:
        """The density is a product of one factor for each fidelity, so each is fitted alone."""
        pilots, warm = state or (None, None)
        *sources, target = self._blocks(data)
        stages, parts = self._stages(data, pilots), {}
        for name, model, runs in sources:
            pilot = stages.pilots[name][1]
            same = options == _PILOT
            parts[name] = pilot if same else infer(model._density(runs), options, pilot.state)
        top = infer(Density(partial(_observe_target, target, stages), True), options, warm)
        merged = merge(parts | {target.name: top})
        fixed = {k: v.expand(merged.count, *v.shape) for k, v in sites_of(stages.galerkin).items()}
        state = stages.pilots, top.state
        return dataclasses.replace(merged, draws=merged.draws | fixed, state=state)

    def _condition(self, data: Data, theta: Values) -> Conditional:
        blocks = self._blocks(data)
        processes = [model._process(runs, scoped(theta, name)) for name, model, runs in blocks]
        return LocalisedConditional(processes, data, theta)

    def _blocks(self, data: Data) -> list[_Block]:
        def build() -> list[_Block]:
            if len(data.fidelities) < 2:
                raise InputError("LGMF needs at least 1 cheap source. For one fidelity, use NDK.")
            kinds = [_Source] * (len(data.fidelities) - 1) + [_Remainder]
            return [
                _Block(
                    name, kind(kernel=self.kernel, priors=self._own(data, name)), _alone(data, i)
                )
                for i, (name, kind) in enumerate(zip(data.fidelities, kinds, strict=True))
            ]

        return data.cached("blocks", self, build)

    def _own(self, data: Data, fidelity: str) -> dict[str, Any]:
        """The priors that reach one fidelity, with its name taken out of their keys."""
        shared: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, prior in self.priors.items():
            head, _, rest = str(key).partition("[")
            owner, _, name = head.rpartition(".")
            labels = [label.strip() for label in rest.removesuffix("]").split(",") if label]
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
    remainder = model._observed(runs, model.sample_parameters(runs))
    fn = MultivariateNormal(
        remainder.loc + stages.mean, remainder.covariance_matrix + stages.covariance
    )
    pyro.sample("y", fn, obs=runs.y)


def _pilot(block: _Block, earlier: tuple[Data, Inference] | None) -> tuple[Data, Inference]:
    """A source's quick fit. In a search, the last one is kept or is the start."""
    if earlier and earlier[0].y.equal(block.data.y):
        return earlier
    with isolated(0):
        start = earlier[1].state if earlier else None
        return block.data, infer(block.model._density(block.data), _PILOT, start)


def _alone(data: Data, level: int) -> Data:
    """One fidelity's runs, under the scales that they have in `data`."""
    one = slice(level, level + 1)
    runs = data.with_runs(data.xs[one], data.ys[one], data.noises[one])
    runs.fidelities, runs.ranges = data.fidelities[one], data.ranges[one]
    runs.center, runs.scale = data.center[one], data.scale[one]
    return runs
