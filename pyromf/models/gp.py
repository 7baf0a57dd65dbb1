"""Kriging: one Gaussian process."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.gp.parameters import Parameter
from pyromf.gp.process import Process
from pyromf.gp.trends import Trend, check_trend, with_trend
from pyromf.models.shallow.differentiable import Differentiable
from pyromf.models.shallow.model import misfit_parameters, noise_parameter, trend_parameter


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GP(Differentiable):
    """y(x) = trend(x) + f(x) + noise, where f is a stationary Gaussian process.

    Args:
        kernel: "squared_exponential", "matern12", "matern32", "matern52", "power_exponential",
            or sums and products of them, such as "matern52 + squared_exponential"; or an
            object of `pyromf.kernels`.
        trend: "constant", "linear", "quadratic", None for a mean of zero, or a torch function of
            x (n, inputs). That returns a basis (n, terms), or else the mean (n,), for which it
            may call `pyro.sample`. With one input, (n, 1) is the mean too.
        priors: On `lengthscale`, `amplitude`, `noise` and `trend_scale`; and with gradients, on
            `gradient_noise`.
    """

    trend: Trend = "constant"

    capabilities = dataclasses.replace(Differentiable.capabilities, multi_fidelity=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_trend(self.trend)

    @property
    def _is_chain(self) -> bool:
        return type(self) is GP and self.trend == "constant"

    def declare(self, data: Data) -> Sequence[Parameter]:
        return [
            *self._kernel.declare({}, data, data.scale[0]),
            noise_parameter(data, {}),
            trend_parameter(data.scale[0], {}),
            *misfit_parameters(data),
            *self._gradient_parameters(data, {}),
        ]

    def _process(self, data: Data, theta: Values) -> Process:
        f = with_trend(self._kernel.bind(theta, data), self.trend, theta["trend_scale"], data)
        offset = data.center * (f.weight is not None)  # a fitted trend starts from the data's mean
        return Process([f], offset, theta["noise"][..., None], misfit=theta.get("misfit"))
