"""Richardson extrapolation with uncertainty (Tuo, Wu and Yu, 2014; Oates and others, 2024)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from pyromf.core import gci
from pyromf.core.data import Data
from pyromf.core.errors import InputError, pick
from pyromf.core.handlers import Values
from pyromf.gp import kernels
from pyromf.gp.covariance import Covariance, Factor, over_some_inputs
from pyromf.gp.discretised import Discretised
from pyromf.gp.marginal import Marginal
from pyromf.gp.parameters import Parameter, log_normal, with_defaults
from pyromf.gp.process import Process
from pyromf.gp.structured import Structured
from pyromf.gp.trends import Latent
from pyromf.models.shallow.model import Shallow, misfit_parameters, noise_parameter, trend_parameter
from pyromf.models.shallow.stacked import Stacked

# Medians, and the stds of their logs. Most schemes are of second order on paper, and a little less
# in practice. The error's factor is mostly near constant, but on coarse grids it need not be.
_ORDER, _SIZE_LENGTH = (1.75, 0.5), (4.0, 0.7)
# The error's size, over what repeated designs imply, or else over y's spread. On real grids, a slow
# part of the error hides under a quick one, so it is larger than it looks.
_MEASURED, _GUESSED = (2.5, 0.9), (0.3, 1.5)
_ROUNDING = 1e-5, 2.0  # the noise of one grid study, over the error's size
_SCATTER = 1e-3, 2.0  # and over that, the part that jumps between designs, as each is meshed anew


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Richardson(Shallow):
    """y(x, h) = f(x) + (h / coarsest h)^order e(x, h) + noise, for a mesh or a time step of size h.

    f is the limit at size zero and e the factor of the error: independent Gaussian processes. The
    runs may be one grid study, with the size as their only input, or cover a design space.

    Args:
        size: The name or the index of the input that is the size. By default, the last.
        kernel: As for `GP`: of the limit, over the other inputs.
        priors: On `order`, `error` and `size_lengthscale`, `noise` and `trend_scale`; with other
            inputs, also on `error_lengthscale` and `scatter`, and on those of the limit's kernel.

    Example:
        >>> import pyromf as mf
        >>> h = [0.4, 0.2, 0.1, 0.05]
        >>> post = mf.Richardson().fit(h, [3 + 5 * each**2 for each in h], seed=0)
        >>> post.predict([0.0]).mean.round(2)
        array([3.])
    """

    size: str | int = -1

    capabilities = replace(Shallow.capabilities, multi_fidelity=False)

    def _columns(self, data: Data) -> tuple[int, list[int]]:
        """The size's column, and the others."""
        size = pick("size: input", self.size, data.inputs)
        return size, [k for k in range(len(data.inputs)) if k != size]

    def _check(self, data: Data) -> None:
        size, _ = self._columns(data)
        if len(data.xs) > 1:
            raise InputError(
                f"Richardson takes one table of runs, but got {len(data.xs)} fidelities. Stack "
                "them, with each run's size as an input."
            )
        for seen in ~data.y.reshape(len(data.y), -1).isnan().T:
            gci.check_sizes(data.x[seen, size].detach().numpy(), data.inputs[size])
        super()._check(data)

    def declare(self, data: Data) -> Sequence[Parameter]:
        (size, others), scale = self._columns(data), data.scale[0]
        error, spread = _error_size(data, size, others)
        length = log_normal(_SIZE_LENGTH[0] * _coarsest(data, size), _SIZE_LENGTH[1])
        parameters = [
            Parameter("order", log_normal(*_ORDER), "the error falls as the size to this power"),
            Parameter("error", log_normal(error, spread), "std of the coarsest size's error", "y"),
            Parameter("size_lengthscale", length, "over which the error's factor changes", "x"),
            trend_parameter(scale + 2 * error, {}),
            noise_parameter(data, {}),
            *misfit_parameters(data),
        ]
        if not others:
            return with_defaults(parameters, noise=log_normal(_ROUNDING[0] * error, _ROUNDING[1]))
        box = _box(data, others)
        scatter = log_normal(_SCATTER[0] * error, _SCATTER[1])
        parameters.append(
            Parameter("scatter", scatter, "noise that shrinks as the error does", "y")
        )
        across = replace(Structured().declare(box)[0], name="error_lengthscale")
        own = [across, *self._kernel.declare({}, box, scale)]
        return [*parameters, *(over_some_inputs(each, "design") for each in own)]

    def _process(self, data: Data, theta: Values) -> Process:
        size, others = self._columns(data)
        along = {"lengthscale": theta["size_lengthscale"][..., None]}
        factors, variance = [Factor(kernels.Matern32(), along, [size])], theta["error"].square()
        terms = [(0 * variance, factors[:])]  # the limit of one grid study is the constant alone
        if others:
            across = {"lengthscale": theta["error_lengthscale"]}
            factors.append(Factor(kernels.Matern52(), across, others))
            bound = self._kernel.bind(theta, _box(data, others)).terms
            terms = [(own, [_among(each, others) for each in term]) for own, term in bound]
        limit = Latent(Covariance(terms), theta["trend_scale"].square())

        def weight(x: Tensor) -> Tensor:
            share = (x[:, size] / _coarsest(data, size)).clamp(min=1e-100)
            return share ** theta["order"][..., None]

        def mixing(x: Tensor) -> Tensor:
            return torch.stack([torch.ones_like(own := weight(x)), own], -1)[..., None, :]

        def scattered(x: Tensor) -> Tensor:
            return theta["noise"][..., None].hypot(theta["scatter"][..., None] * weight(x))[
                ..., None
            ]

        latents = [limit, Latent(Covariance([(variance, factors)]))]
        noise = scattered if others else theta["noise"][..., None]
        return Process(latents, data.center, noise, mixing, misfit=theta.get("misfit"))

    def _designs(self, data: Data) -> Data:
        """The runs without their sizes."""
        box = _box(data, others := self._columns(data)[1])
        own = {"inputs": tuple(box.inputs), "ranges": [(box.low, box.span)]}
        return data.replace(xs=[data.x[:, others]], **own, bounds=None, space=None)

    def _marginal(self, data: Data) -> Marginal | None:
        size, others = self._columns(data)
        if not others or (kernel := self._fast_kernel(data)) is None:
            return None
        sizes, coarsest = data.x[:, size].numpy(), float(_coarsest(data, size))
        return Discretised(kernel, self._designs(data), sizes, coarsest)

    def stacked(self, data: Data, theta: Values) -> None:
        """Only the limit has a fast path of predictions: see `limit`."""

    def limit(self, data: Data, theta: Values) -> Stacked | None:
        """The fast path of predictions at size zero, whose points have no column for the size.

        Args:
            data: The runs of all outputs.
            theta: Draws of their parameters.

        Returns:
            What gives their `mixture`; None if the model's kernel or trend has no fast path.
        """
        return Stacked.of(self._designs(data), *self._marginals(data, theta))

    def check_points(self, data: Data, x: Tensor) -> None:
        size, _ = self._columns(data)
        if (x[:, size] < 0).any():
            raise InputError(
                f"The size {data.inputs[size]!r} is {x[:, size].min():g}. Give 0 for the limit, or "
                "a size above 0."
            )

    def extrapolation(self, data: Data, x: Tensor, level: int) -> str | None:
        size, others = self._columns(data)
        sizes, within = data.x[:, size].numpy(), x.clone()
        if not others and (x[:, size] < sizes.min()).any():
            for name, y in zip(data.outputs, data.y.reshape(len(sizes), -1).T, strict=True):
                if why := gci.doubt(sizes[~y.isnan().numpy()], y[~y.isnan()].numpy()):
                    return (
                        f"The grids are not yet asymptotic for {name}: {why}. So the limit rests "
                        "partly on the prior. Add a finer grid."
                    )
        within[:, size].clamp_(min=float(sizes.min()))  # finer sizes are what the model is for
        return super().extrapolation(data, within, level)


def _coarsest(data: Data, size: int) -> Tensor:
    return data.low[size] + data.span[size]


def _box(data: Data, columns: list[int]) -> kernels.Box:
    return kernels.Box([data.inputs[k] for k in columns], data.low[columns], data.span[columns])


def _among(factor: Factor, columns: list[int]) -> Factor:
    """A factor on some of `columns`, for points that have all the inputs."""
    return factor._replace(columns=[columns[k] for k in factor.columns or range(len(columns))])


def _error_size(data: Data, size: int, others: list[int]) -> tuple[Tensor, float]:
    """The error's prior median and log std, from how designs that are run on several grids vary."""
    x, y = data.x.detach(), data.y.detach()
    designs = torch.cat([x[:, others], x.new_zeros(len(x), 1)], 1)
    _, design, counts = designs.unique(dim=0, return_inverse=True, return_counts=True)
    both = torch.stack([y, (x[:, size] / _coarsest(data, size)) ** _ORDER[0]], 1)
    means = both.new_zeros(len(counts), 2).index_add(0, design, both) / counts[:, None]
    change, step = (both - means[design]).norm(dim=0)
    if step > 1e-12 and change > 1e-14 * y.abs().max():
        return _MEASURED[0] * change / step, _MEASURED[1]
    unmoved = others and step > 1e-12  # as a mass may be, which takes no mesh
    return (_ROUNDING if unmoved else _GUESSED)[0] * data.scale[0], _GUESSED[1]
