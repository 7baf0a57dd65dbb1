"""A proposal with its reason, and with what the search's model expected of it."""

import numpy as np
import torch
from torch import Tensor

from pyromf.posterior.fitted import Fitted
from pyromf.search.acquisition.decision import Search
from pyromf.search.fidelity.sevr import variance_removed
from pyromf.search.history import History
from pyromf.search.strategy import Proposal
from pyromf.search.surrogate.training import as_run

_STDS = torch.tensor([[0.0], [-1.96], [1.96]], dtype=torch.float64)  # a median and a 95% interval


@torch.no_grad()
def explained(search: Search, history: History, x: Tensor, level: int, reason: str) -> Proposal:
    """The run of `level` at x (columns,), which `search` made from `history`.

    It costs one prediction, which is taken as a normal in the model's latent units.
    """
    fitted, levels = search.posterior.fitted, list(search.levels)
    mixture, outputs = search.mixture(x[None], levels), len(history.outputs)
    own = slice(levels.index(level) * outputs, (levels.index(level) + 1) * outputs)
    std = (mixture.std.square() + mixture.noise)[0, own].sqrt()
    predicted = fitted.observation.inverse(mixture.mean[0, own] + _STDS * std).numpy().T
    if level != history.target:
        predicted = _in_own_units(predicted, fitted, history, level)
    if len(levels) > 1:
        shares = (variance_removed(mixture, len(levels))[0] / outputs).tolist()
        offers = [
            f"{share:.0%} at {history.fidelities[k]!r}, for a cost of {history.costs[k]:.3g}"
            for k, share in zip(levels, shares, strict=True)
        ]
        reason += f" Of the target's variance there, a run would remove {'; or '.join(offers)}."
    elif history.sources:
        reason += " No cheaper source was open: none was of use, or a target run was due."
    return Proposal(x.numpy(), level, reason, predicted)


def _in_own_units(
    predicted: np.ndarray, fitted: Fitted, history: History, level: int
) -> np.ndarray:
    """A search may shift and scale a source, which its runs reveal; or drop it, which gives NaN."""
    rows, data = history.rows("complete")[level], fitted.data
    x = as_run(fitted.model, torch.as_tensor(history.x[rows]), level)  # type: ignore[arg-type]
    seen, run = (data.xs[level][:, None] == x).all(-1).nonzero().numpy().T
    theirs = fitted.observation.inverse(data.ys[level].reshape(data.sizes[level], -1)).numpy()[seen]
    found = np.full_like(predicted, np.nan)
    for k, pair in enumerate(zip(theirs.T, history.y[rows][run].T, strict=True)):
        a, b = (each[~np.isnan(sum(pair))] for each in pair)
        if len(a) and np.ptp(a):
            slope = b.std() / a.std() * np.sign((a - a.mean()) @ (b - b.mean()))
            median, *ends = b.mean() + slope * (predicted[k] - a.mean())
            found[k] = median, *sorted(ends)
    return found
