"""Priors for a costly fidelity that has too few runs to tell the size of anything."""

import torch
from torch import Tensor

from pyromf.core.data import Data

_FEW_RUNS = 2  # a factor and a constant fit so many exactly
_FIRM_SPREAD = 0.4  # within a factor of about two


def prior_spread(data: Data, usual: float | Tensor) -> Tensor:
    """The prior std of the log of an amplitude, in the shape of `data.scale`.

    Two runs give one difference, which cannot tell a size. Where it is small by chance, it would
    shrink every vague amplitude tenfold. So a code with so few keeps to the sizes expected of it.
    """
    few = torch.stack([(~y.isnan()).sum(0) <= _FEW_RUNS for y in data.ys])
    few[0] = False  # the cheapest fidelity has only its own runs to go by
    return torch.where(few, _FIRM_SPREAD, torch.as_tensor(usual, dtype=torch.float64))
