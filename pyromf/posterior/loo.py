"""Leave-one-out predictions, with the parameters' posterior corrected for the run left out."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from pyromf.core.errors import InputError
from pyromf.gp.subsets import FITTED
from pyromf.inference.diagnostics import PARETO_LIMIT, smooth_weights
from pyromf.posterior.fitted import Fitted, fit

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class LeaveOneOut:
    """Each run as predicted by the others. Arrays are (runs,), or (runs, outputs) for several.

    Attributes:
        observed: The runs' values.
        mean, std: Of the held-out run, noise included.
        residual: `observed - mean`.
        log_prob: The held-out log density of the observed value.
        pareto_k: How far the reweighting can be trusted. NaN for a fit with one draw.
        refitted: Whether the run's figures come from a fit without it.
    """

    observed: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    residual: np.ndarray
    log_prob: np.ndarray
    pareto_k: np.ndarray
    refitted: np.ndarray

    @property
    def elpd(self) -> float:
        """The sum of `log_prob`: higher is better."""
        return float(np.nansum(self.log_prob))

    @property
    def rmse(self) -> float:
        """The root mean square of `residual`."""
        return float(np.sqrt(np.nanmean(self.residual**2)))

    def to_dataframe(self) -> "pd.DataFrame":
        """The figures as a table.

        Returns:
            A row for each run, or for each run and output.
        """
        import pandas as pd

        shape = self.mean.shape
        index = pd.MultiIndex.from_product(map(range, shape), names=["run", "output"][: len(shape)])
        return pd.DataFrame({name: each.ravel() for name, each in asdict(self).items()}, index)

    def __getitem__(self, name: str) -> np.ndarray:
        return vars(self)[name]

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        table = self.to_dataframe().to_string(float_format="{:.4g}".format, max_rows=30)
        return f"Leave-one-out: elpd {self.elpd:.4g}, RMSE {self.rmse:.4g}\n{table}"


def leave_one_out(fitted: Fitted, level: int, refit: bool) -> LeaveOneOut:
    data = fitted.data
    if not len(data.y):
        raise InputError("A prior has no runs to leave out. Call loo on the result of fit.")
    rows = (data.level == level).nonzero()[:, 0]
    observed = data.ys[level].reshape(len(rows), -1)
    means, variances, log_probs = (each[:, rows].movedim(0, -1) for each in fitted.held_out())
    log_weights, k = torch.zeros_like(means), torch.full_like(observed, torch.nan)
    seen = ~observed.isnan()
    if means.shape[-1] > 1:
        weigh = fitted.inference.weigh  # SVI's draws come from the guide, not the posterior
        log_weights[seen], k[seen] = smooth_weights((weigh() if weigh else 0) - log_probs[seen])
    weights = log_weights.exp()
    mean = (weights * means).sum(-1)
    std = (weights * (variances + (means - mean[..., None]).square())).sum(-1).sqrt()
    log_prob = (log_weights + log_probs).logsumexp(-1)
    refitted = (k > PARETO_LIMIT) & (seen.sum(0) > 1) & (refit and len(data.y) <= FITTED)
    for run, output in refitted.nonzero().tolist():
        figures = _refit(fitted, int(rows[run]), run, output)
        mean[run, output], std[run, output], log_prob[run, output] = figures
    fields = observed.clone(), mean, std, observed - mean, log_prob, k, refitted
    return LeaveOneOut(*(field.squeeze(-1).numpy() for field in fields))


def _refit(fitted: Fitted, row: int, run: int, output: int) -> tuple[Tensor, ...]:
    """The mean, std and log density of one observation, from a fit that has not seen it."""
    data, level = fitted.data, int(fitted.data.level[row])
    other = fit(fitted.model, data.without(row, output), fitted.settings, seed=row)
    with torch.no_grad():
        mixture = other.conditional.mixture(data.xs[level][run, None], [level])[[output]]
    known = data.noise[row].reshape(-1)[output]
    noises = mixture.noises if known.isnan() else known.square().expand_as(mixture.noises)
    mixture = type(mixture)(mixture.means, mixture.covariances, noises).noisy()
    y = data.y[row].reshape(-1)[output]
    return mixture.mean[0, 0], mixture.std[0, 0], mixture.log_prob(y)[0, 0]
