"""What links a model's Gaussians to the runs: a transform for each output, and the noise."""

from dataclasses import dataclass

from torch import Tensor

from pyromf.core.data import Data
from pyromf.gp import transforms
from pyromf.gp.transforms import Transforms

LIKELIHOODS = ("normal", "student")


@dataclass(frozen=True, eq=False)
class Observation:
    """transform(y) = f + noise, where f is the model's function, in *latent* units.

    Quantiles, limits and feasibility pass through a rising transform exactly. Tensors have the
    outputs on their last axis.

    Attributes:
        transforms: One for each output, or None for each that has none. Empty if none has one.
        student: Whether the noise is a Student t, as opposed to normal.
    """

    transforms: Transforms = ()
    student: bool = False

    @property
    def warps(self) -> bool:
        return any(self.transforms)

    def latent(self, data: Data) -> Data:
        """The runs as the model sees them."""
        data = transforms.to_latent(data, self.transforms)
        return data.replace(latent=True, student=True) if self.student else data

    def restored(self, latent: Data) -> Data:
        """The reverse of `latent`."""
        shape = len(latent.y), len(latent.outputs)
        y = self.inverse(latent.y.reshape(shape))
        noise = latent.noise.reshape(shape) / self.log_slope(y).exp()
        runs = {"ys": y.split(latent.sizes), "noises": noise.split(latent.sizes)}
        center = self.inverse(latent.center.reshape(-1, shape[1]))
        scale = latent.scale / self.log_slope(center).exp().reshape(latent.scale.shape)
        scales = {"center": center.reshape(scale.shape), "scale": scale}
        return latent.replace(**runs, **scales, latent=False, student=False)

    def forward(self, y: Tensor) -> Tensor:
        """From the user's units to the latent ones."""
        return transforms.by_column(transforms.forward, self.transforms, y) if self.warps else y

    def inverse(self, z: Tensor) -> Tensor:
        """From the latent units to the user's."""
        return transforms.by_column(transforms.inverse, self.transforms, z) if self.warps else z

    def log_slope(self, y: Tensor) -> Tensor:
        """What a latent log density lacks to be one of y."""
        return (
            transforms.by_column(transforms.log_slope, self.transforms, y)
            if self.warps
            else y.new_zeros(y.shape)
        )

    def log_jacobian(self, data: Data) -> Tensor:
        """The sum of `log_slope` over all that was observed."""
        y = data.y.reshape(len(data.y), len(data.outputs))
        return self.log_slope(y)[~y.isnan()].sum()


PLAIN = Observation()
"""No transform, and normal noise."""
