"""Trends: polynomials and users' bases, integrated out, and users' Pyro mean functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from pyromf.core.data import Data, probes
from pyromf.core.errors import InputError, unknown
from pyromf.core.handlers import Rename, isolated, per_draw, users_code
from pyromf.core.memo import memoised
from pyromf.gp.covariance import Covariance
from pyromf.gp.derivatives import Along
from pyromf.gp.slopes import Readings

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}
Trend = str | Callable[[Tensor], Tensor] | None


def check_trend(trend: Any) -> None:
    if not (trend is None or callable(trend) or (isinstance(trend, str) and trend in DEGREES)):
        raise unknown("trend", trend, [*DEGREES, None, "a function of x"])


def to_unit(x: Tensor, data: Data) -> Tensor:
    """With each input's range as [-1, 1]."""
    return 2 * (x - data.low) / data.span - 1


def monomials(unit: Tensor, degree: int) -> Tensor:
    """(n, terms), from the constant up."""
    columns = [unit.new_ones(len(unit), 1), unit]
    if degree == 2:
        first, second = torch.triu_indices(unit.shape[1], unit.shape[1])
        columns.append(unit[:, first] * unit[:, second])
    return torch.cat(columns[: degree + 1], -1)


def polynomial(x: Tensor, data: Data, degree: int) -> Tensor:
    return monomials(to_unit(x, data), degree)


@dataclass(frozen=True)
class Latent:
    """A Gaussian process: a kernel, plus a basis whose Gaussian weights are integrated out.

    `weight` is the prior variance of each weight. No `basis` means the constant 1.
    `mean` is a mean function.
    """

    kernel: Covariance
    weight: Tensor | None = None
    basis: Callable[[Tensor], Tensor] | None = None
    mean: Callable[[Tensor], Tensor] | None = None

    def covariance(self, a: Tensor, b: Tensor) -> Tensor:
        covariance = self.kernel(a, b)
        if self.weight is None:
            return covariance
        weight = self.weight[..., None, None]
        return covariance + (weight * (self.basis(a) @ self.basis(b).mT) if self.basis else weight)

    def between(self, a: Readings, u: Along, b: Readings, v: Along) -> Tensor:
        """The covariance of what u reads at the points of a with what v reads at those of b."""
        covariance, basis = self.kernel.derivative(a.x, u, b.x, v), self.basis
        if self.weight is None or not (basis or u.step is v.step is None):
            return covariance
        if basis is None:
            return covariance + self.weight[..., None, None]
        first, second = (at.read(lambda x, _: basis(x).mT, w) for at, w in [(a, u), (b, v)])
        return covariance + self.weight[..., None, None] * (first.mT @ second)

    def paired(self, a: Tensor, b: Any) -> Tensor:
        """(..., n): the covariance of each point of a with its own of b, in linear time."""
        blocks = zip(a.split(32, -2), b.split(32, -2), strict=True)
        return torch.cat([self.covariance(*each).diagonal(0, -2, -1) for each in blocks], -1)

    def variance(self, x: Tensor) -> Tensor:
        variance = self.kernel.diagonal(x)
        if self.weight is None:
            return variance
        reach = self.basis(x).square().sum(-1) if self.basis else 1.0
        return variance + self.weight[..., None] * reach


def with_trend(
    kernel: Covariance, trend: Trend, scale: Tensor, data: Data, prefix: str = ""
) -> Latent:
    """`kernel` about `trend`. `scale` is the prior std of a weight, in the units of y.

    A function that returns (n,) is the mean, and may sample; `prefix` goes before its sites'
    names. One that returns (n, terms) is a basis, but a lone column is the mean too if the
    function samples, or if there is one input: `2 * x` has that shape.
    """
    if trend is None:
        return Latent(kernel)
    if isinstance(trend, str):
        degree = DEGREES[trend]
        basis = (lambda x: polynomial(x, data, degree)) if degree else None
        return Latent(kernel, scale.square(), basis)
    call = partial(_call, trend, prefix)
    if not _is_basis(trend, data):
        return Latent(kernel, mean=lambda x: per_draw(lambda: call(x).flatten()))
    # Measured at each call, since the basis may hold a value that an outer program has sampled.
    size = call(_probes(data)).square().nanmean(0).sqrt().clamp(min=1e-300)
    return Latent(kernel, scale.square(), lambda x: call(x) / size)


def _call(trend: Callable[[Tensor], Tensor], prefix: str, x: Tensor) -> Tensor:
    with Rename(prefix.__add__), users_code():
        return torch.as_tensor(trend(x), dtype=torch.float64)


@memoised
def _probes(data: Data) -> Tensor:
    return probes(data, 64)


@memoised
def _is_basis(trend: Callable[[Tensor], Tensor], data: Data) -> bool:
    """As opposed to a mean function."""
    x = _probes(data).detach().requires_grad_()
    with isolated(0), poutine.trace() as seen:
        try:
            value = _call(trend, "", x).detach()
        except RuntimeError as error:
            sites = " and ".join(map(repr, seen.trace.nodes))
            cut = f", which would cut the gradient in {sites}" if "grad" in str(error) else ""
            raise InputError(
                f"The trend failed on a tensor of points ({error}){sites and cut}. Write it with "
                "torch functions."
            ) from error
    if value.ndim not in (1, 2) or len(value) != len(x):
        raise InputError(
            f"The trend returned the shape {tuple(value.shape)} for {len(x)} points. Return (n,) "
            "for a mean function, or (n, terms) for a basis."
        )
    if value.ndim == 1 or (value.shape[1] == 1 and (len(seen.trace) or x.shape[1] == 1)):
        return False
    if len(seen.trace):
        raise InputError(
            f"The trend samples {' and '.join(map(repr, seen.trace.nodes))} and returns a basis of "
            f"{value.shape[1]} terms. Sample its weights too, and return the mean (n,)."
        )
    return True
