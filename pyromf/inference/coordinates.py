"""Other coordinates for a sampler, where the runs pin a program's whitened latents.

The density is still the program's own, times the Jacobian, and the draws are of its own sites.
"""

from dataclasses import replace

import torch
from torch import Tensor

from pyromf.core.handlers import Values
from pyromf.gp.gaussian import cholesky
from pyromf.inference import infer
from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian
from pyromf.inference.result import Inference, Predictor
from pyromf.inference.settings import Sampler
from pyromf.inference.warm_start import ChainStart, GaussianStart

_DRAWS = 2000  # that carry a Gaussian from one set of coordinates to the other


class Reparametrised(Density):
    """A `plain` density in coordinates w. A subclass defines `from_plain` and `to_plain`."""

    def __init__(self, plain: Density) -> None:
        vars(self).update(vars(plain))
        self.plain = plain

    def from_plain(self, z: Tensor) -> Tensor:
        """(draws, size): w."""
        raise NotImplementedError

    def to_plain(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The reverse, and (draws,) its log Jacobian."""
        raise NotImplementedError

    def __call__(self, z: Tensor, params: Values | None = None) -> Tensor:
        plain, jacobian = self.to_plain(z)
        return self.plain(plain, params) + jacobian

    def constrain(self, z: Tensor) -> Values:
        return self.plain.constrain(torch.cat([self.to_plain(w)[0] for w in z.split(self.chunk)]))

    def sample(
        self, settings: Sampler, guide: Gaussian, predict: Predictor | None = None
    ) -> Inference:
        """Sample from about a `guide` of the plain density, and leave a start for that density."""
        drawn = guide(torch.randn(_DRAWS, self.size))
        moved = torch.cat([self.from_plain(z) for z in drawn.split(self.chunk)])
        moved = moved[moved.isfinite().all(1)]
        frame = Gaussian(moved.mean(0), cholesky(moved.T.cov()))
        fit = infer(self, settings, GaussianStart.of(self, frame), predict)
        end = fit.warm_start
        assert isinstance(end, ChainStart)
        last = self.to_plain(end.within(self)(end.white))[0]
        frame = Gaussian(last.mean(0), guide.factor)
        return replace(fit, warm_start=ChainStart.after(self.plain, frame, last, end.step))
