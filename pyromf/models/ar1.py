"""Autoregressive co-kriging (Kennedy and O'Hagan, 2000; Forrester, Sobester and Keane, 2007)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError, unknown
from pyromf.core.handlers import Values
from pyromf.gp.parameters import Parameter
from pyromf.gp.process import Process
from pyromf.gp.trends import Latent, Trend, check_trend, polynomial, with_trend
from pyromf.models.kernel_model import prior_spread
from pyromf.models.shallow.differentiable import Differentiable
from pyromf.models.shallow.model import misfit_parameters, noise_parameter, trend_parameter

_NIL = 1e-9  # of the outputs' spread
# Rho's mean and std, and the log of a discrepancy's median std, each in the fidelities' own scales.
# The second is for sources that a search has brought to the target's units.
_LINK, _ALIGNED_LINK = (0.5, 1.0, -1.0), (0.8, 0.7, -1.6)
_SHIFT = 0.06  # its prior std, over an input's range: a source that is far out is another function


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AR1(Differentiable):
    """f_t(x) = rho_t(x) f_(t-1)(x) + delta_t(x), with independent Gaussian processes delta_t.

    The cheapest fidelity is delta_0 itself. All runs are one joint Gaussian, so the designs need
    not be nested, and costly runs inform the cheap fidelities too.

    Args:
        kernel: As for `GP`; each delta has its own parameters.
        trend: As for `GP`, or a list with one for each delta. A function alone is the trend of
            the cheapest fidelity, and reaches the others through rho.
        rho: "constant", or "linear" in x (Korondi and others, 2020).
        shift: Whether each source may be displaced: the target at x follows it at x + `shift`
            (space mapping: Bandler and others, 2004). It needs a constant trend and rho.
        priors: On `rho`, `rho_slope`, `shift`, `lengthscale`, `amplitude`, `noise` and
            `trend_scale`; and with gradients, on `gradient_noise`.
    """

    trend: Trend | Sequence[Trend] = "constant"
    rho: str = "constant"
    shift: bool = False

    capabilities = replace(Differentiable.capabilities, empty_sources=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        for trend in self.trend if isinstance(self.trend, list | tuple) else [self.trend]:
            check_trend(trend)
        if self.rho not in ("constant", "linear"):
            raise unknown("form of rho", self.rho, ["constant", "linear"])
        if not isinstance(self.shift, bool):
            raise InputError(f"shift is {self.shift!r}. Pass True, and a known one in priors=.")
        movable = all(each.broadcasts for each in self._kernel.factors)
        if self.shift and not (movable and self.trend == self.rho == "constant"):
            raise InputError(
                "shift=True needs a constant trend and rho, and a kernel that broadcasts, as the "
                "built-in ones do. Use those, or drop the shift."
            )

    @property
    def _is_chain(self) -> bool:
        return type(self) is AR1 and self.trend == self.rho == "constant"

    def declare(self, data: Data) -> Sequence[Parameter]:
        levels = {"fidelity": data.fidelities}
        # A discrepancy is expected to be smoother and smaller than the function, but may not be.
        # Rho and a constant fit any two runs exactly, so with so few that is not assumed.
        sizes = data.sizes
        mean, std, smaller = _ALIGNED_LINK if data.outputs[0] in data.aligned else _LINK
        upper = torch.tensor([any(sizes[:t]) and n > 2 for t, n in enumerate(sizes)]).double()
        # A source with no runs, which a search has left out, adds nothing to the fidelities above.
        own = data.scale * data.scale.new_tensor([*(1.0 if n else _NIL for n in sizes[:-1]), 1.0])
        stretch, scale = 1 + upper[:, None], own * torch.exp(upper * smaller)
        parameters = [
            *self._kernel.declare(levels, data, scale, stretch, prior_spread(data, 1 + upper)),
            noise_parameter(data, levels),
            trend_parameter(own, levels),
            *misfit_parameters(data),
            *self._gradient_parameters(data, levels),
        ]
        if len(data.fidelities) == 1:
            return parameters
        links, ratio = {"upper_fidelity": data.fidelities[1:]}, data.scale[1:] / data.scale[:-1]
        meaning = "factor on the fidelity below, at the centre of the inputs"
        prior = dist.Normal(mean * ratio, std * ratio)
        rho = [Parameter("rho", prior, meaning, "y / y below", links)]
        if self.rho == "linear":
            prior = dist.Normal(0.0, ratio[:, None] / (data.span * len(data.inputs) ** 0.5))
            dims = {**links, "input": data.inputs}
            rho.append(Parameter("rho_slope", prior, "change of rho with x", "rho / x", dims))
        if self.shift:
            dims = {"source": data.fidelities[:-1], "input": data.inputs}
            prior = dist.Normal(0.0, _SHIFT * data.span * _movable(data))
            rho.append(Parameter("shift", prior, "step from x to a source's like point", "x", dims))
        return [*rho, *parameters]

    def _process(self, data: Data, theta: Values) -> Process:
        sizes = theta["trend_scale"]
        deltas = [
            with_trend(self._kernel.bind(theta, data, t), trend, sizes[..., t], data, name)
            for t, (name, trend) in enumerate(self._trends(data))
        ]

        def varying(x: Tensor) -> Tensor:
            from_centre = polynomial(x, data, 1)[:, 1:] * data.span / 2
            return _products(theta["rho"][..., None, :] + from_centre @ theta["rho_slope"].mT)

        rho = theta.get("rho")
        mixing = None if rho is None else varying if self.rho == "linear" else _products(rho)
        offsets, shift = _offsets(deltas, rho, data), theta.get("shift")
        shift = None if shift is None else torch.nn.functional.pad(shift, (0, 0, 0, 1))
        return Process(deltas, offsets, theta["noise"], mixing, True, theta.get("misfit"), shift)

    def _trends(self, data: Data) -> list[tuple[str, Trend]]:
        """Each delta's trend, after the prefix for any sites that it samples."""
        count = len(data.fidelities)
        if self.trend is None or isinstance(self.trend, str):
            return [("", self.trend)] * count
        if callable(self.trend):
            return [("", self.trend), *[("", "constant")] * (count - 1)]
        if len(self.trend) != count:
            raise InputError(f"trend lists {len(self.trend)} trends. Give one for each of {count}.")
        return [
            (f"{name}.", trend) for name, trend in zip(data.fidelities, self.trend, strict=True)
        ]


def _movable(data: Data) -> Tensor:
    """(inputs,): 1, or next to 0 for the columns of a choice, which has no place to move to."""
    ordered = np.ones(len(data.inputs)) if data.space is None else data.space.ordered
    return torch.as_tensor(np.maximum(ordered, _NIL))


def _offsets(deltas: Sequence[Latent], rho: Tensor | None, data: Data) -> Tensor:
    """Each fidelity's constant mean. A fitted trend starts from the data's; a given one, from 0."""
    fitted = torch.tensor([delta.weight is not None for delta in deltas])
    if rho is None or fitted.all():
        return data.center * fitted
    carried = torch.nn.functional.pad(rho * data.center[:-1], (1, 0))
    return (_products(rho) @ ((data.center - carried) * fitted)[..., None])[..., 0]


def _products(rho: Tensor) -> Tensor:
    """The weight of delta_q in f_t: rho_(q+1) ... rho_t. From (..., T - 1) to (..., T, T)."""
    unit = torch.eye(rho.shape[-1] + 1, dtype=rho.dtype)
    rows = [unit[0].expand(*rho.shape[:-1], -1)]
    for t in range(1, len(unit)):
        rows.append(torch.addcmul(unit[t], rho[..., t - 1 : t], rows[-1]))
    return torch.stack(rows, -2)
