"""Sobol indices of the fitted function, one set for each posterior draw of it."""

from typing import TYPE_CHECKING

import numpy as np
import torch

from pyromf.core import designs
from pyromf.core.data import Data
from pyromf.core.handlers import generator_for
from pyromf.posterior.fitted import Fitted

if TYPE_CHECKING:
    import pandas as pd

_JOINT_POINTS = 1200
_MEAN_POINTS = 128  # these give an index to about a twentieth


def sobol_indices(
    fitted: Fitted, output: int = 0, draws: int = 32, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """First-order and total indices, each (draws, inputs), for inputs uniform over their ranges.

    Jansen's (1999) estimators run on joint draws of the function, so their spread counts what
    the runs leave unknown. Each group of draws has its own sample of points, so it counts the
    estimators' own error too.
    """
    data, rng, generator = fitted.data, np.random.default_rng(seed), generator_for(seed)
    width = len(data.inputs)
    base = 2 ** int(np.log2(max(8, _JOINT_POINTS // len(data.outputs) // (width + 2))))
    found = []
    for group in np.array_split(np.arange(draws), min(draws, 8)):
        latent = fitted.sample(_points(data, base, rng), data.level_of(None), len(group), generator)
        found.append(_jansen(fitted.observation.inverse(latent)[..., output], width))
    first, total = torch.cat(found, 1).numpy()
    return first, total


@torch.no_grad()
def totals_of_mean(fitted: Fitted) -> np.ndarray:
    """(outputs, inputs): the total indices of the predicted mean, which need no joint draws."""
    data = fitted.data
    x = _points(data, _MEAN_POINTS, np.random.default_rng(0))
    mean = torch.cat([part.moments()[0] for _, part in fitted.observed(x, data.level_of(None))])
    return _jansen(mean.mT, len(data.inputs))[1].numpy()


def _points(data: Data, count: int, rng: np.random.Generator) -> torch.Tensor:
    """Two samples, and then the first with each input in turn from the second."""
    width = len(data.inputs)
    a, b = torch.as_tensor(designs.sobol(count, 2 * width, seed=rng)).chunk(2, 1)
    mixed = torch.where(torch.eye(width, dtype=torch.bool)[:, None, :], b, a)
    return data.low + data.span * torch.cat([a, b, *mixed])


def _jansen(f: torch.Tensor, width: int) -> torch.Tensor:
    """(2, functions, inputs): first-order and total indices, from the values at `_points`."""
    f_a, f_b, f_mixed = f.unflatten(1, (width + 2, -1)).split([1, 1, width], 1)
    twice = 2 * torch.cat([f_a, f_b], -1).var(-1).clamp(min=1e-300)
    first, total = ((each - f_mixed).square().mean(-1) / twice for each in (f_b, f_a))
    return torch.stack([1 - first, total]).clamp(0, 1)


def table(fitted: Fitted, output: int) -> "pd.DataFrame":
    """A row for each input: the median of each index, and the ends of its 90% interval."""
    import pandas as pd

    alone, total = (np.quantile(v, [0.5, 0.05, 0.95], 0) for v in sobol_indices(fitted, output))
    alone = np.minimum(alone, total)  # only the estimator's error can put it higher
    names = [kind + end for kind in ("first_order", "total") for end in ("", "_lower", "_upper")]
    return pd.DataFrame(np.vstack([alone, total]).T, list(fitted.data.inputs), names)
