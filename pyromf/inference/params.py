"""`pyro.param` in a model: a point that MAP and SVI optimise, and that no sampler can draw."""

from functools import partial

import pyro
import torch
from torch import Tensor
from torch.distributions import transform_to

from pyromf.core.bfgs import Objective, maximise
from pyromf.core.errors import InputError
from pyromf.core.handlers import Values
from pyromf.inference import gaussian_guide
from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian, laplace, peaks
from pyromf.inference.settings import MAP, SVI, Sampler, Settings
from pyromf.inference.svi import balanced_normal

_MOST_ENTRIES = 2000  # BFGS keeps a square matrix over them
_ROUNDS, _STEPS, _PAIRS = 12, 4, 16  # of ascent in turn with the guide's spread
_TOLERANCE, _SETTLED = 1e-8, 1e-3  # in log density: of one ascent, and of the rounds
_LONGEST_STEP = 1e6  # a param has no prior to say how far it may lie from where it starts


class Lifted(Density):
    """A density whose z ends with the program's params, unconstrained and under no prior."""

    def __init__(self, density: Density) -> None:
        vars(self).update(vars(density))
        self.inner = density
        constraints = pyro.get_param_store().get_state()["constraints"]
        self.maps = {name: transform_to(constraints[name]) for name in density.params}
        self.first = {name: self.maps[name].inv(each) for name, each in density.params.items()}
        self.shapes = density.shapes | {name: each.shape for name, each in self.first.items()}
        self._sizes = [shape.numel() for shape in self.shapes.values()]
        self.size = sum(self._sizes)

    def params_at(self, z: Tensor) -> Values:
        moves = self.split(z)
        return {
            name: self.maps[name](first + first.abs().clamp(min=1) * moves[name])
            for name, first in self.first.items()
        }

    def __call__(self, z: Tensor, params: Values | None = None) -> Tensor:
        return self.inner(z[:, : self.inner.size], self.params_at(z))

    def tracking(self, z: Tensor, name: str) -> None:
        self.inner.tracking(z[:, : self.inner.size], name)


def train_params(density: Density, settings: Settings) -> Values:
    """Put the params that maximise the density, or SVI's bound on the evidence, in the store."""
    names = ", ".join(map(repr, density.params))
    if isinstance(settings, Sampler):
        raise InputError(
            f"The model has pyro.param {names}, which {settings.method} cannot sample. Give it a "
            'prior with pyro.sample, or use method="svi" or "map", which optimise it.'
        )
    lifted = Lifted(density)
    if any("$$$" in name for name in density.params) or lifted.size > _MOST_ENTRIES:
        raise InputError(
            f"The params {names} are a torch module's, or too many for the default guide. Let Pyro "
            "train them, with a guide built on the model: guide=AutoNormal(model.model)."
        )
    z = _ascend(lifted.gradients, peaks(lifted, _SETTLED)[0])[0]
    if density.size and not isinstance(settings, MAP):
        z = _raise_bound(lifted, z)
    trained = lifted.params_at(z)
    for name, value in trained.items():
        pyro.get_param_store()[name] = value.clone()
    return trained


def _ascend(objective: Objective, z: Tensor) -> tuple[Tensor, float]:
    ends, values = maximise(
        objective, z[None], steps=200 + 2 * len(z), tolerance=_TOLERANCE, max_step=_LONGEST_STEP
    )
    return ends[0], float(values[0])


def _raise_bound(lifted: Lifted, z: Tensor) -> Tensor:
    """In turn, fit the guide's spread, then its mean and the params on fixed particles."""
    density, size = lifted.inner, lifted.inner.size
    half = balanced_normal(max(_PAIRS, size), size)
    noise = torch.cat([half, -half])
    noise = noise @ torch.linalg.inv(torch.linalg.cholesky(noise.mT @ noise / len(noise))).mT

    def bound(offsets: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = lifted.gradients(point + offsets)
        return values.mean(0, keepdim=True), gradients.mean(0, keepdim=True)

    guide, last = None, -float("inf")
    for _ in range(_ROUNDS):
        density.params = lifted.params_at(z)
        start = laplace(density) if guide is None else Gaussian(z[:size], guide.factor)
        guide = gaussian_guide.train(density, start, _STEPS, SVI(learning_rate=1.0))[0]
        offsets = torch.nn.functional.pad(noise @ guide.factor.mT, (0, lifted.size - size))
        z, value = _ascend(partial(bound, offsets), torch.cat([guide.mean, z[size:]]))
        value += float(torch.linalg.slogdet(guide.factor)[1])
        if abs(value - last) < _SETTLED:
            break
        last = value
    return z
