"""The multi-fidelity deep Gaussian process with embedded mappings (Hebbal, 2021, section 6.2)."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.handlers import Values
from pyromf.core.memo import memoised
from pyromf.core.tracked import is_tracked
from pyromf.gp.gaussian import Base
from pyromf.gp.layer import Inducing, Layer, Runs, Units, spread_out, stationary
from pyromf.gp.parameters import Parameter, log_normal
from pyromf.models.base import Model
from pyromf.models.deep.mfdgp.layers import input_axis
from pyromf.models.deep.mfdgp.model import MFDGP
from pyromf.models.deep.mfdgpem.mappings import Nominal, check_mappings, nominal
from pyromf.models.tracked import refuse_tracked

_MAPPING_INDUCING = 8


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MFDGPEM(MFDGP):
    """`MFDGP` for fidelities with different inputs: layer t reads f_(t-1)(H_t(x)).

    H_t is a Gaussian process around a nominal mapping from the inputs of fidelity t to those of
    the one below. It is fitted with the rest, so the runs can correct the nominal mapping.

    Args:
        mappings: One for each fidelity but the cheapest. Each is a NumPy function from that
            fidelity's inputs (n, d) to those of the one below (n, d below); or its values at that
            fidelity's runs; or `{"x": points, "values": values}` for its values at any points.
        inducing, kernel: As for `MFDGP`.
        priors: On `MFDGP`'s parameters, and on `mapping_amplitude`, `mapping_lengthscale` and,
            where only values are given, `mapping_noise`.
    """

    mappings: Sequence[Any] | None = None

    capabilities = dataclasses.replace(MFDGP.capabilities, mixed_inputs=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "mappings", check_mappings(self.mappings))

    def _check_tracked(self, data: Data) -> None:
        super()._check_tracked(data)
        if is_tracked(data.xs):
            refuse_tracked(self, data, "mappings take x in NumPy", "Use MFDGP")

    def declare(self, data: Data) -> Sequence[Parameter]:
        parameters = list(super().declare(data))
        for t, mapping in enumerate(self._nominal(data), 1):
            (_, below), (_, span) = data.ranges[t - 1 : t + 1]
            units = {f"mapped_{data.fidelities[t - 1]}": [str(i) for i in range(len(below))]}
            dims = units | input_axis(data, data.fidelities[t])
            # Around a known mapping, H is a small correction. From values, it is all of it.
            amplitude = log_normal(
                (0.02 * below).where(mapping.known, 0.5 * below),
                torch.where(mapping.known, 1.0, 0.5),
            )
            length = log_normal(0.6 * math.sqrt(len(span)) * span, 0.5)
            noise = log_normal(0.003 * below, 1.0)
            entries = [
                ("amplitude", amplitude, "std of the mapping about its mean", "x below", units),
                ("lengthscale", length, "distance over which that changes", "x", dims),
                ("noise", noise, "std of the error in the given values", "x below", units),
            ]
            for name, *rest in entries[: 2 if mapping.x is None else 3]:
                parameters.append(Parameter(_name(name, data, t), *rest))  # type: ignore[arg-type]
        return parameters

    def _expected(self, data: Data) -> dict[str, Any]:
        """Where a mapping drops inputs, what the costlier code adds is mostly their effect.

        A few costly runs can hide that effect, if the dropped inputs cancel in them. Vague priors
        would then shrink it, and bend rho to fit the runs. So both priors are firm.
        """
        usual = super()._expected(data)
        for t, mapping in enumerate(self._nominal(data), 1):
            if mapping.dropped.any():
                stretch = torch.where(mapping.dropped, 1.0, 12.0)
                usual["lengthscale"][t] = 3 * stretch * usual["lengthscale"][t]
                usual["lengthscale_spread"][t] = 0.3
                usual["link_lengthscale"][t - 1] = usual["link_lengthscale"][t - 1] * stretch
                usual["amplitude"][t] = 6 * data.scale[t]  # over such lengths, nearly a quadratic
                usual["amplitude_spread"][t] = 0.6
                usual["link_amplitude"][t - 1] /= 4
                if 1 <= usual["rho"][t - 1] < 30:  # those inputs explain the wider spread
                    usual["rho"][t - 1], usual["rho_spread"][t - 1] = 1.0, 0.1
        return usual

    def _mappings(self, data: Data, theta: Values, base: Base | None) -> list[Units]:
        mappings = []
        for t, mapping in enumerate(self._nominal(data), 1):
            (_, below), (low, span) = data.ranges[t - 1 : t + 1]
            length, amplitude = (
                theta[_name(each, data, t)] for each in ("lengthscale", "amplitude")
            )
            prior = stationary("squared_exponential", length, amplitude, amplitude)
            runs = None
            if mapping.x is not None and mapping.values is not None:
                noise = theta[_name("noise", data, t)][..., None]
                runs = Runs(mapping.x, mapping.values.mT, noise.square())
            inducing = Inducing(low[None][:0], amplitude[..., None][..., :0])  # the shallow start
            if f"_inducing_mapping{t}" in theta:
                z = low + span * theta[f"_inducing_mapping{t}"]
                inducing = Inducing(z, theta[f"_values_mapping{t}"])
            mappings.append(
                Units(Layer(prior, mapping.mean, runs, inducing), base and base(len(below)))
            )
        return mappings

    def _consulted(self, data: Data, t: int) -> Tensor:
        return self._nominal(data)[t].at_runs

    def _inducing(self, data: Data) -> Values:
        return super()._inducing(data) | {
            f"_inducing_mapping{t}": spread_out((data.xs[t] - low) / span, _MAPPING_INDUCING)
            for t, (low, span) in enumerate(data.ranges)
            if t
        }

    def _whitened(self, data: Data, inducing: Values) -> dict[str, tuple[int, ...]]:
        shapes = super()._whitened(data, inducing)
        for t, below in enumerate(data.xs[:-1], 1):
            if (site := f"_values_mapping{t}") in shapes:
                shapes[site] = below.shape[1], *shapes[site]
        return shapes

    @memoised
    def _nominal(self, data: Data) -> list[Nominal]:
        count = len(data.xs) - 1
        if self.mappings is not None and len(self.mappings) != count:
            raise InputError(
                f"mappings lists {len(self.mappings)}, but {count + 1} fidelities need "
                f"{count}. Give one for each fidelity but the cheapest."
            )
        return [nominal(each, data, t) for t, each in enumerate(self.mappings or [None] * count, 1)]

    def prepare_for(self, data: Data) -> Model:
        """With each table of values tied to its points, so that it outlives a change of runs."""
        tables = [each.given for each in self._nominal(data)]
        bound = self if self.mappings is None else dataclasses.replace(self, mappings=tables)
        return MFDGP.prepare_for(bound, data)


def _name(parameter: str, data: Data, t: int) -> str:
    """With several mappings, each one's parameters end in the name of the fidelity it maps."""
    return f"mapping_{parameter}" + (f"_{data.fidelities[t]}" if len(data.xs) > 2 else "")
