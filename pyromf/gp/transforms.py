"""Rising transforms from the user's units of an output to the latent ones that a model is in, and
the `Observation` that links a model's Gaussians to the runs through them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from pyromf.core.bounds import Bounds
from pyromf.core.data import Data
from pyromf.core.errors import InputError, MissingCode, unknown

Transforms = Sequence[Transform | None]
"""One for each output. None leaves it as it is."""

# Where a shifted log has its pole: this many median gaps beyond the extreme run.
_SHIFTS = 1.0, 0.1, 0.01
_LEAST_SKEW = 0.3  # of runs that are more symmetric than this, no transform is tried
_LEAST_RATIO = 3.0  # over a narrower span, the log of a positive output is nearly a line
_BEYOND = 2.0  # a shifted log goes on as a line from this factor beyond the runs
LIKELIHOODS = ("normal", "student")


class ShiftedLog(Transform):
    """side * log(u), for u = side * (y - pole), and its tangent where u is outside (low, high).

    With `low` above 0 it takes any y, and with a finite `high` no mean can explode. A `side` of 1
    draws in a long upper tail, and -1 a long lower one.
    """

    domain = codomain = constraints.real
    bijective = True
    __hash__ = object.__hash__

    def __init__(
        self, pole: float = 0.0, side: float = 1.0, low: float = 0.0, high: float = math.inf
    ) -> None:
        super().__init__()
        self.pole, self.side, self.low, self.high = pole, side, low, high

    def _distances(self, y: Tensor) -> tuple[Tensor, Tensor]:
        u = self.side * (y - self.pole)
        return u, u.clamp(self.low, self.high)

    def _call(self, y: Tensor) -> Tensor:
        u, near = self._distances(y)
        return self.side * (near.log() + (u / near - 1).where(near != 0, 0.0))

    def _inverse(self, z: Tensor) -> Tensor:
        z, floor = self.side * z, -math.inf if self.low else 0.0
        near = z.clamp(math.log(self.low) if self.low else -700.0, min(math.log(self.high), 700.0))
        return self.pole + self.side * near.exp() * (1 + (z - near).clamp(min=floor))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -self._distances(x)[1].log()

    def __repr__(self) -> str:
        if not self.pole and self.side > 0:
            return "log(y)"
        if self.side < 0:
            return f"-log({self.pole:.4g} - y)"
        return f"log(y {'-' if self.pole > 0 else '+'} {abs(self.pole):.4g})"


class Asinh(Transform):
    """asinh((y - limit) / width): a line near the limit, and a log far from it on either side."""

    domain = codomain = constraints.real
    bijective = True
    sign = 1
    __hash__ = object.__hash__

    def __init__(self, limit: float, width: float) -> None:
        super().__init__()
        self.limit, self.width = limit, width

    def _call(self, y: Tensor) -> Tensor:
        return torch.asinh((y - self.limit) / self.width)

    def _inverse(self, z: Tensor) -> Tensor:
        return self.limit + self.width * torch.sinh(z)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return -torch.hypot(x - self.limit, x.new_tensor(self.width)).log()


LOG = ShiftedLog()


def check_transform(transform: Any) -> None:
    """Refuse what is not None, "log", "auto" or a torch Transform that may be rising."""
    if not isinstance(transform, Transform):
        if not (transform is None or callable(transform) or str(transform) in ("log", "auto")):
            raise unknown("transform", transform, ["log", "auto", None, "a torch Transform"])
        if callable(transform) and not isinstance(transform, MissingCode):
            raise InputError(
                "transform is a class or a plain function, and its inverse is needed too. Pass a "
                "torch.distributions.Transform from y to the model's units, such as "
                "PowerTransform(0.5)."
            )
        return
    try:
        falls = bool((torch.as_tensor(transform.sign) <= 0).any())
    except NotImplementedError:
        falls = False  # it is tried on the runs
    if falls or transform.domain.event_dim or not transform.bijective:
        raise _not_rising(transform)


def _not_rising(transform: Transform) -> InputError:
    return InputError(
        f"The transform {transform!r} does not rise with y, one value at a time. Pass one that "
        'does, such as "log".'
    )


def forward(transform: Transform | None, y: Tensor) -> Tensor:
    """y in latent units. Values beyond the transform's domain go to an infinity: limits may."""
    if transform is None:
        return y
    z, domain = transform(y), transform.domain
    z = z.masked_fill(y < getattr(domain, "lower_bound", -math.inf), -math.inf)
    return z.masked_fill(y > getattr(domain, "upper_bound", math.inf), math.inf)


def inverse(transform: Transform | None, z: Tensor) -> Tensor:
    """z in the user's units. A latent value that no y has goes to the nearest that one has."""
    if transform is None:
        return z
    ends = (getattr(transform.codomain, end, None) for end in ("lower_bound", "upper_bound"))
    low, high = (None if end is None else float(end) for end in ends)
    return transform.inv(z if low is None and high is None else z.clamp(low, high))


def log_slope(transform: Transform | None, y: Tensor) -> Tensor:
    """log dz/dy: what a latent log density lacks to be one of y."""
    if transform is None:
        return torch.zeros_like(y)
    z = forward(transform, y)
    return transform.log_abs_det_jacobian(y, z).expand_as(y).masked_fill(z.isinf(), -math.inf)


def by_column(function: Any, each: Sequence[Any], values: Tensor) -> Tensor:
    """`function(transform, column)` along a last axis that runs over the outputs."""
    columns = zip(each, values.unbind(-1), strict=True)
    return torch.stack([function(*column) for column in columns], -1)


def chained(gradients: Tensor | None, slopes: Tensor) -> Tensor | None:
    """The gradients of a function of y that has these slopes, (runs, outputs)."""
    if gradients is None:
        return None
    known = gradients.reshape(*slopes.shape, gradients.shape[-1])  # NaN must not meet autograd
    return (known.nan_to_num() * slopes[..., None]).masked_fill(known.isnan(), torch.nan)


def trusted(data: Data) -> Data:
    """Without the gradients that disagree with the values. A model's view is not judged again."""
    if data.latent or not data.slopes:
        return data
    return data.replace(gradients=data.screened()[0], latent=True)


def to_latent(data: Data, each: Transforms) -> Data:
    """The runs in latent units. A known noise or a gradient takes the transform's slope."""
    if not any(each):
        return data
    y, noise = (values.reshape(len(data.y), len(each)) for values in (data.y, data.noise))
    z, slopes = by_column(forward, each, y), by_column(log_slope, each, y).exp()
    for k, transform in enumerate(each):
        _check_runs(transform, data, k, y[:, k], z[:, k])
    runs = {"ys": z.split(data.sizes), "noises": (noise * slopes).split(data.sizes)}
    logged = tuple(name for name, own in zip(data.outputs, each, strict=True) if _is_log(own))
    gradients = chained(data.gradients, slopes)
    latent = data.replace(**runs, gradients=gradients, scale=None, latent=True, logged=logged)
    if not data.stated:
        return latent
    center = data.center.reshape(-1, len(each))
    slope = by_column(log_slope, each, center).exp().view_as(data.scale)
    sizes = {"center": by_column(forward, each, center).view_as(slope), "scale": data.scale * slope}
    if not (sizes["center"] + slope).isfinite().all():
        raise InputError("The transform cannot take the Data's center. Give it in the units of y.")
    return latent.replace(**{name: sizes[name] for name in data.stated})


def _is_log(transform: Transform | None) -> bool:
    """By value, since a fit that was saved has a copy of `LOG`."""
    if not isinstance(transform, ShiftedLog):
        return False
    return (transform.pole, transform.side, transform.low, transform.high) == (0, 1, 0, math.inf)


def _check_runs(transform: Transform | None, data: Data, k: int, y: Tensor, z: Tensor) -> None:
    if transform is None:
        return
    seen = ~y.isnan()
    # Torch's logit gives a huge number at an end of its domain, in place of an infinity.
    low, high = (getattr(transform.domain, end, math.nan) for end in ("lower_bound", "upper_bound"))
    lost = ~(z + log_slope(transform, y)).isfinite() | (y == low) | (y == high)
    if len(bad := (seen & lost).nonzero()):
        raise InputError(
            f"{data.outputs[k]} is {y[bad[0, 0]]:g} in {data.describe_run(int(bad[0, 0]))}, which "
            f'the transform {transform!r} cannot take. Use transform="auto", which takes any '
            "value. If it stops at a limit, as a share does, give output_bounds=(low, high)."
        )
    y, z = y[seen], z[seen]
    size = y.abs().amax() if len(y) else 0.0
    if (z[y.argsort()].diff() < 0).any() or ((inverse(transform, z) - y).abs() > 1e-5 * size).any():
        raise _not_rising(transform)


def candidates(y: Tensor) -> list[list[ShiftedLog]]:
    """Transforms worth trying on these values, in chains from the mildest to the strongest."""
    y = y[~y.isnan()]
    if len(y.unique()) < 4:
        return []
    skew = float(((y - y.mean()) / y.std()).pow(3).mean())
    chains: list[list[ShiftedLog]] = []
    if y.min() > 0 and y.max() > _LEAST_RATIO * y.min() and skew > 0:
        chains.append([ShiftedLog(high=_BEYOND * float(y.max()))])
    if abs(skew) > _LEAST_SKEW:
        side = math.copysign(1.0, skew)
        least = float((side * y).min())
        gaps = side * y - least
        gap, widest = float(gaps[gaps > 0].median()), float(gaps.max())
        chains.append([
            ShiftedLog(side * (least - shift), side, shift / _BEYOND, _BEYOND * (widest + shift))
            for shift in (gap * each for each in _SHIFTS)
        ])  # fmt: skip
    return chains


@dataclass(frozen=True, eq=False)
class Observation:
    """transform(y) = f + noise, where f is the model's function, in *latent* units.

    Quantiles, limits and feasibility pass through a rising transform exactly. Tensors have the
    outputs on their last axis.

    Attributes:
        transforms: One for each output, or None for each that has none. Empty if none has one.
        student: Whether the noise is a Student t, as opposed to normal.
        bounds: For each output, what y is clipped to, or None. Empty if none has any.
    """

    transforms: Transforms = ()
    student: bool = False
    bounds: Sequence[Bounds | None] = ()

    @property
    def is_linear(self) -> bool:
        """Whether a Gaussian in latent units is one in the user's."""
        return not (self.warps or any(self.bounds))

    def clipped(self, y: Tensor) -> Tensor:
        if not any(self.bounds):
            return y
        return by_column(lambda ends, own: own.clamp(*ends) if ends else own, self.bounds, y)

    @property
    def warps(self) -> bool:
        return any(self.transforms)

    def latent(self, data: Data) -> Data:
        """The runs as the model sees them."""
        data = to_latent(trusted(data), self.transforms)
        return data.replace(latent=True, student=True) if self.student else data

    def restored(self, latent: Data) -> Data:
        """The reverse of `latent`."""
        shape = len(latent.y), len(latent.outputs)
        y = self.inverse(latent.y.reshape(shape))
        slopes = (-self.log_slope(y)).exp()
        noise, gradients = latent.noise.reshape(shape) * slopes, chained(latent.gradients, slopes)
        runs = {"ys": y.split(latent.sizes), "noises": noise.split(latent.sizes)}
        center = self.inverse(latent.center.reshape(-1, shape[1]))
        scale = latent.scale / self.log_slope(center).exp().reshape(latent.scale.shape)
        scales = {"center": center.reshape(scale.shape), "scale": scale}
        flags = {"latent": False, "logged": (), "student": False}
        return latent.replace(**runs, **scales, **flags, gradients=gradients)

    def forward(self, y: Tensor) -> Tensor:
        """From the user's units to the latent ones."""
        return by_column(forward, self.transforms, y) if self.warps else y

    def inverse(self, z: Tensor) -> Tensor:
        """From the latent units to the user's."""
        return self.clipped(by_column(inverse, self.transforms, z) if self.warps else z)

    def log_slope(self, y: Tensor) -> Tensor:
        """What a latent log density lacks to be one of y."""
        return by_column(log_slope, self.transforms, y) if self.warps else y.new_zeros(y.shape)

    def log_jacobian(self, data: Data) -> Tensor:
        """The sum of `log_slope` over all that was observed, values and slopes."""
        y, gradients = data.y.reshape(len(data.y), len(data.outputs)), trusted(data).gradients
        counts = 1 if gradients is None else 1 + (~gradients.isnan()).sum(-1).view_as(y)
        return (counts * self.log_slope(y))[~y.isnan()].sum()


PLAIN = Observation()
"""No transform, and normal noise."""
