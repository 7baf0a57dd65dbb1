"""The models that `Auto` weighs: some expect an exact, smooth code, and some a real table."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.gp import subsets
from pyromf.gp.layer import Layer
from pyromf.gp.marginal import Arrays, Evaluation, Marginal
from pyromf.gp.parameters import Batched, Parameter, log_normal, with_defaults
from pyromf.gp.process import Process
from pyromf.gp.trends import Latent, Trend
from pyromf.inference.result import Inference, WarmStart
from pyromf.inference.settings import SVI, Settings
from pyromf.models.ar1 import AR1
from pyromf.models.base import Model
from pyromf.models.deep.dgp.model import DGP
from pyromf.models.deep.mfdgp.model import MFDGP
from pyromf.models.deep.nargp import NARGP
from pyromf.models.gp import GP
from pyromf.models.kernel_model import prior_spread
from pyromf.models.shallow.differentiable import Differentiable
from pyromf.models.shallow.model import noise_parameter, trend_parameter


class _Apart(Differentiable):
    """A `GP` for each fidelity, which knows nothing of the others."""

    def declare(self, data: Data) -> Sequence[Parameter]:
        levels = {"fidelity": data.fidelities}
        return [
            *self._kernel.declare(levels, data, data.scale, spread=prior_spread(data, 1.0)),
            noise_parameter(data, levels),
            trend_parameter(data.scale, levels),
            *self._gradient_parameters(data, levels),
        ]

    def _process(self, data: Data, theta: Values) -> Process:
        each = [
            Latent(self._kernel.bind(theta, data, t), theta["trend_scale"][..., t].square())
            for t in range(len(data.fidelities))
        ]
        unmixed = torch.eye(len(each), dtype=torch.float64)
        return Process(each, data.center, theta["noise"], unmixed, triangular=True)

    def _marginal(self, data: Data) -> Marginal | None:
        plain = not data.slopes and self._directions(data) is None
        kernel = self._fast_kernel(data) if plain else None
        return None if kernel is None else _Unlinked(kernel, data)


class _Unlinked(Marginal):
    """The fast path of `_Apart`, which is `AR1`'s with no link."""

    def at(self, theta: Arrays) -> Evaluation:
        return super().at({**theta, "rho": np.zeros(len(self.starts) - 1)})


def _standard(name: str, *shape: int) -> Tensor:
    return pyro.sample(name, dist.Normal(torch.zeros(shape, dtype=torch.float64), 1.0).to_event())


class _Linear(AR1):
    """`AR1` with `MFDGP`'s prior on rho, so that the score compares their links."""

    @property
    def _is_chain(self) -> bool:
        return True

    def declare(self, data: Data) -> Sequence[Parameter]:
        rho = next(each for each in MFDGP().declare(data) if each.name == "rho")
        return [rho if each.name == "rho" else each for each in super().declare(data)]


# What a real table is expected to be like, as shares of the spread of y. Each was chosen on
# tables from four fields, and none matters within a factor of two.
_NOISE, _NOISE_SPREAD = 0.1, 1.5
_DISCREPANCY, _OFFSET = 0.3, 0.2
_RHO, _RHO_SPREAD = 0.9, 0.15  # some of a cheap code's detail is its own error
_ROUGHER_LENGTH = 4.0  # a Matern 1/2 correlation falls at once, so needs a longer lengthscale
_REMAINDER = 0.03  # what a quadratic discrepancy leaves over
_SAME_QUANTITY = 3.0  # fidelities whose means are fewer stds apart than this
# The std of a log noise, and of a log lengthscale, about what the fidelities share.
_OWN_NOISE, _OWN_LENGTH = 0.7, 0.5


@dataclasses.dataclass(frozen=True, repr=False)
class _Shared(Batched):
    median: Tensor

    def __repr__(self) -> str:
        return "log-normal, and mostly shared by the fidelities"


class _SharedLengths(_Shared):
    """With a factor for each fidelity, one for each input, and a small one for each pair."""

    def __call__(self, shape: tuple[int, ...]) -> Tensor:
        count, width = shape
        own = torch.nn.functional.pad(_standard("_length_own", count - 1, width), (0, 0, 1, 0))
        fidelity, each = _standard("_length_fidelity", count, 1), _standard("_length_input", width)
        return self.median * (fidelity + each[..., None, :] + _OWN_LENGTH * own).exp()


class _SharedNoise(_Shared):
    """With a factor that the fidelities share, and a smaller one for each."""

    def __call__(self, shape: tuple[int, ...]) -> Tensor:
        shared, own = _standard("_noise_shared", 1), _standard("_noise_own", *shape)
        return self.median * (_NOISE_SPREAD * shared + _OWN_NOISE * own).exp()


class _Noisy(GP):
    """A `GP` that expects noise."""

    @property
    def _is_chain(self) -> bool:
        return True

    def declare(self, data: Data) -> Sequence[Parameter]:
        noise = log_normal(_NOISE * data.scale[0], _NOISE_SPREAD)
        return with_defaults(super().declare(data), noise=noise)


class _Pooled(_Linear):
    """`AR1` that expects noise, and lets the cheap runs speak for what a few costly ones cannot.

    What passes for noise in a table is mostly the effect of inputs that it lacks, and every
    fidelity has that. So the fidelities share most of their noise, of how much each input matters,
    and of their mean.
    """

    def declare(self, data: Data) -> Sequence[Parameter]:
        parameters, (count, width) = super().declare(data), (len(data.xs), len(data.inputs))
        rho = next(each.prior.loc for each in parameters if each.name == "rho")
        size = data.scale[0] * torch.cat([rho.new_ones(1), rho.cumprod(0)])
        upper, tied = torch.arange(count) > 0, self._tied(data).double()
        median = 0.5 * math.sqrt(width) * data.span
        median = median * _ROUGHER_LENGTH if self.kernel == "matern12" else median

        return with_defaults(
            parameters,
            rho=dist.StudentT(3.0, _RHO * rho, _RHO_SPREAD * rho),
            lengthscale=_SharedLengths(median),
            noise=_SharedNoise(_NOISE * size),
            amplitude=log_normal(size.where(~upper, _DISCREPANCY * size), 1.0),
            trend_scale=log_normal(size * _OFFSET**tied, 0.3 + tied),
        )

    def _tied(self, data: Data) -> Tensor:
        """Whether each fidelity's mean is expected to be the cheapest one's."""
        near = (data.center - data.center[0]).abs() < _SAME_QUANTITY * data.scale.min()
        return near & (torch.arange(len(near)) > 0)

    def _offset(self, data: Data) -> Tensor:
        return data.center.where(~self._tied(data), data.center[0])

    def _process(self, data: Data, theta: Values) -> Process:
        return dataclasses.replace(super()._process(data, theta), offset=self._offset(data))

    def _marginal(self, data: Data) -> Marginal | None:
        return super()._marginal(data.replace(center=self._offset(data)))


class _Quadratic(AR1):
    """`AR1` whose discrepancy is mostly a quadratic, as the first terms that a code omits are."""

    def declare(self, data: Data) -> Sequence[Parameter]:
        upper = (torch.arange(len(data.xs)) > 0).double()
        each = data.scale / max(1, len(data.inputs) / 2) ** upper  # the terms grow as inputs^2
        return with_defaults(
            super().declare(data),
            amplitude=log_normal(data.scale * _REMAINDER**upper, 1 + upper),
            trend_scale=log_normal(each, prior_spread(data, 0.1 + 0.7 * upper)),
        )

    def _trends(self, data: Data) -> list[tuple[str, Trend]]:
        return [("", "constant"), *[("", "quadratic")] * (len(data.xs) - 1)]


class _Sampled(NARGP):
    """`NARGP` that, like `AR1`, infers its parameters from a few hundred runs of many."""

    def _observed(self, data: Data, theta: Values) -> dict[str, Layer]:
        return super()._observed(subsets.fitted(data), theta)


class _Warped(DGP):
    """`DGP`, which passes over a request to correct SVI's draws, since it cannot."""

    def infer(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        if isinstance(settings, SVI):
            settings = dataclasses.replace(settings, correct=None)
        return super().infer(data, settings, start)


class Candidate(NamedTuple):
    """A model that `Auto` may weigh.

    Attributes:
        prior: Its weight before the runs are scored, up to a factor.
        runs, most_inputs: The data that it suits.
        after: If any, it is tried only if one of these leads at its turn, or is `within` that
            much log evidence of the lead.
        near: An earlier candidate, from whose mode the first look at this one starts.
        afresh: Whether that look also starts from its own prior's medians.
    """

    model: Model
    prior: float
    meaning: str
    runs: range = range(1, 10**9)
    after: Sequence[str] = ()
    most_inputs: float = math.inf
    within: float = 0.0
    near: str = ""
    afresh: bool = False


def is_due(candidate: Candidate, evidences: Mapping[str, float]) -> bool:
    """Whether it is to be tried, given the evidence for those before it."""
    least = max(evidences.values(), default=0.0) - candidate.within
    leading = {name for name, each in evidences.items() if each >= least}
    return not candidate.after or not leading.isdisjoint(candidate.after)


# Saved fits count the candidates in this order, so new ones go last.
_ONE_FIDELITY = {
    "GP": Candidate(GP(), 4, "a smooth function"),
    "Matern": Candidate(GP(kernel="matern52"), 2, "a rougher function"),
    "DGP": Candidate(_Warped(), 1, "a function with cliffs or uneven detail", range(12, 501)),
    "Rough": Candidate(_Noisy(kernel="matern32"), 1, "a rough function, with noise"),
}
_SMOOTH = "GP", "AR1", "MFDGP", "Trend", "NARGP"
_SEVERAL_FIDELITIES = {
    "GP": Candidate(_Apart(), 1, "no use for the cheaper runs"),
    "AR1": Candidate(_Linear(), 4, "a linear link between fidelities", near="GP", afresh=True),
    "MFDGP": Candidate(MFDGP(), 3, "a link that may be nonlinear", range(1, 501), near="AR1"),
    "Rough": Candidate(
        _Pooled(kernel="matern32"), 2, "a linear link, rough functions and noise", afresh=True
    ),
    # Where a table is noisy, this predicts new rows better than its evidence says.
    "Rougher": Candidate(
        _Pooled(kernel="matern12"), 12, "the same, rougher still", range(30, 10**9), ["Rough"],
        within=6.0, near="Rough",
    ),
    "Trend": Candidate(
        _Quadratic(), 3, "a linear link, plus a quadratic", after=_SMOOTH, most_inputs=10,
        near="AR1",
    ),
    "NARGP": Candidate(_Sampled(), 3, "a nonlinear link", range(501, 1001)),
    "Shifted": Candidate(
        _Linear(shift=True), 2, "a linear link to a displaced source", after=_SMOOTH,
        most_inputs=20, near="AR1", afresh=True,
    ),
}  # fmt: skip


def candidates(data: Data) -> dict[str, Candidate]:
    return _ONE_FIDELITY if len(data.fidelities) == 1 else _SEVERAL_FIDELITIES
