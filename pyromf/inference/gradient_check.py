"""Gradients of a user's code, checked by differences. With a cut one, a fit returns the prior."""

import torch
from torch import Tensor

from pyromf.core.errors import InputError
from pyromf.inference.density import Density

_POINTS, _SPREAD = 3, 0.3  # where to check, in prior stds about the medians; two must fail
_GAP = 1e-4  # of the differences, in prior stds
_WRONG = 0.02  # the share of a slope by which the two may differ
_ROUGH = 10  # times the difference's own error, which a second gap shows
_FIX = (
    "Keep it a torch tensor all the way: .item(), float(), .detach(), torch.tensor(), NumPy, math "
    "and a posterior's predict each cut the gradient."
)


def check_gradients(density: Density) -> None:
    """Raise an `InputError` that names each site whose gradient is not the density's slope."""
    if not density.size:
        return
    z = _SPREAD * torch.randn(_POINTS, density.size)
    sites = torch.block_diag(*[torch.ones(1, shape.numel()) for shape in density.shapes.values()])
    directions = sites[:, None] * torch.randn(_POINTS, density.size)  # (sites, points, size)
    directions /= directions.norm(dim=-1, keepdim=True)
    gaps = _GAP * torch.tensor([1.0, -1.0, 3.0, -3.0])[:, None, None, None]
    values = density.values((z + gaps * directions).flatten(0, 2)).view(4, len(sites), _POINTS)
    near, far = (values[0] - values[1]) / (2 * _GAP), (values[2] - values[3]) / (6 * _GAP)
    try:
        level, gradients = density.gradients(z)
    except RuntimeError as error:
        if "requires grad" not in str(error):
            raise
        raise _cut([name for name in density.shapes if _refuses(density, z[:1], name)]) from error
    slopes = (directions * gradients).sum(-1)
    allowed = _WRONG * near.abs().maximum(slopes.abs()) + _ROUGH * (near - far).abs()
    allowed += 1e-4 + 1e-8 * level.abs()  # rounding
    wrong = ((near - slopes).abs() > allowed).sum(1) >= 2
    if wrong.any():
        raise _cut([name for name, bad in zip(density.shapes, wrong, strict=True) if bad])


def _refuses(density: Density, z: Tensor, name: str) -> bool:
    """Whether the program fails when this site alone needs a gradient."""
    try:
        density.tracking(z, name)
    except RuntimeError:
        return True
    return False


def _cut(names: list[str]) -> InputError:
    sites = " and ".join(repr(name.lstrip("_")) for name in names)
    return InputError(
        f"The gradient of the model in {sites} is cut or wrong, so the fit would ignore what the "
        f"runs say of it. {_FIX}"
    )
