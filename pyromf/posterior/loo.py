"""Predictions of runs that are left out, one at a time or in groups."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.gp.subsets import FITTED
from pyromf.inference.diagnostics import PARETO_LIMIT, smooth_weights
from pyromf.inference.settings import SVI, Given
from pyromf.posterior.fitted import Fitted, fit
from pyromf.posterior.groups import Groups
from pyromf.posterior.mixture import Mixture
from pyromf.posterior.observed import Observed

if TYPE_CHECKING:
    import pandas as pd

_DISCOUNTED = 0.1  # a run counts this little from about six of the t's scales out
_FOLDS = 5  # fits that the groups share: each keeps four runs in five
_MOST_APART = 40  # groups that are each left out alone; more would add time and change little
_MANY_RUNS = 200  # past these it is slow to condition on the others, so a whole fold is left out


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
        outputs: The outputs' names.
        groups: (runs,): the number of each run's group, if groups were left out.
    """

    observed: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    residual: np.ndarray
    log_prob: np.ndarray
    pareto_k: np.ndarray
    refitted: np.ndarray
    outputs: tuple[str, ...] = ()
    groups: np.ndarray | None = None

    @property
    def elpd(self) -> float:
        """The sum of `log_prob`: higher is better."""
        return float(np.nansum(self.log_prob))

    @property
    def rmse(self) -> float:
        """The root mean square of `residual`. With outputs in several units, see `errors`."""
        return float(np.sqrt(np.nanmean(self.residual**2)))

    @property
    def errors(self) -> dict[str, float]:
        """The root mean square of `residual` for each output, by name."""
        columns = self.residual.reshape(len(self), -1).T
        pairs = zip(self.outputs, columns, strict=False)
        return {name: float(np.sqrt(np.nanmean(each**2))) for name, each in pairs}

    def to_dataframe(self) -> "pd.DataFrame":
        """The figures as a table.

        Returns:
            A row for each run, or for each run and output.
        """
        import pandas as pd

        runs, *width = map(range, self.mean.shape)
        axes = [runs, *(self.outputs or each for each in width)]
        index = pd.MultiIndex.from_product(axes, names=["run", "output"][: len(axes)])
        *figures, _, _ = vars(self).items()
        table = pd.DataFrame({name: each.ravel() for name, each in figures}, index)
        if self.groups is not None:
            table["group"] = self.groups.repeat(self.mean[0].size)
        return table

    def __getitem__(self, name: str) -> np.ndarray:
        return vars(self)[name]

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        table = self.to_dataframe().to_string(float_format="{:.4g}".format, max_rows=30)
        kind = "Leave-one-out" if self.groups is None else "Groups left out"
        each = ", ".join(f"{error:.4g} for {name}" for name, error in self.errors.items())
        rmse = each if len(self.outputs) > 1 else f"{self.rmse:.4g}"
        return f"{kind}: elpd {self.elpd:.4g}, RMSE {rmse}\n{table}"


def leave_one_out(fitted: Fitted, level: int, refit: bool) -> LeaveOneOut:
    data, observation = fitted.runs, fitted.observation
    rows = (data.level == level).nonzero()[:, 0]
    observed = data.ys[level].reshape(len(rows), -1)
    means, variances, log_probs, _, rest = (each[:, rows] for each in fitted.held_out())
    if not observation.is_linear:  # each draw's moments, in the user's units
        latent = Mixture.independent(
            *(each.flatten(0, 1)[None] for each in (means, variances, 0 * means))
        )
        mean, std, _ = Observed(latent, observation, fitted.data.scale[level].reshape(-1)).moments()
        means, variances = mean.view_as(means), std.view_as(means).square()
    log_probs = log_probs + observation.log_slope(observed)
    means, variances, log_probs = (each.movedim(0, -1) for each in (means, variances, log_probs))
    log_weights, k = torch.zeros_like(means), torch.full_like(observed, torch.nan)
    seen = ~observed.isnan()
    if means.shape[-1] > 1:
        weigh = fitted.inference.weigh  # SVI's draws come from the guide, not the posterior
        whole = (log_probs + rest.movedim(0, -1))[seen]  # a run's gradient leaves with it
        log_weights[seen], k[seen] = smooth_weights((weigh() if weigh else 0) - whole)
    weights = log_weights.exp()
    mean = (weights * means).sum(-1)
    std = (weights * (variances + (means - mean[..., None]).square())).sum(-1).sqrt()
    log_prob = (log_weights + log_probs).logsumexp(-1)
    refitted = (k > PARETO_LIMIT) & (seen.sum(0) > 1) & (refit and len(data.y) <= FITTED)
    for run, output in refitted.nonzero().tolist():
        other = _refit(fitted, data.without(int(rows[run]), output), seed=int(rows[run]))
        figures = _predicted(other, data, level, torch.tensor([run]))[:, 0, output]
        mean[run, output], std[run, output], log_prob[run, output] = figures
    fields = observed.clone(), mean, std, observed - mean, log_prob, k, refitted
    return replace(_of_tensors(*fields), outputs=data.outputs)


def leave_groups_out(
    fitted: Fitted, groups: Groups, refit: bool, enough: int | None = None
) -> LeaveOneOut:
    """The groups are dealt into a few folds, and each is predicted by a fit without its fold.

    Where those draws can take other runs, the fold's other groups are given back to them.

    Args:
        enough: For a quick look, the groups after which to stop. The others' figures are NaN.
    """
    data, level, labels = fitted.runs, groups.level, groups.labels
    reusable = fitted.model.capabilities.reusable_draws
    if not (refit or reusable):
        raise InputError(
            f"{type(fitted.model).__name__} cannot leave out a group without a new fit. Pass "
            "refit=True."
        )
    count = _MOST_APART if enough is None else 2 * _FOLDS
    count = count if reusable and len(data.y) <= _MANY_RUNS else _FOLDS
    parts, share = labels % count, min(1, (enough or len(groups)) / len(groups))
    chosen = np.unique(parts)[: math.ceil(share * count)]
    kept = {part: torch.as_tensor(~groups.hidden(parts == part)) for part in chosen}
    observed = data.ys[level].reshape(len(labels), -1)
    figures, base = observed.new_full((3, *observed.shape), torch.nan), fitted
    for fold in range(min(_FOLDS, len(kept))):
        own = [part for part in kept if part % _FOLDS == fold]
        if refit:
            seen = torch.as_tensor(~groups.hidden(np.isin(parts, own)))
            base = _refit(fitted, data.select(seen).rescaled(), seed=fold)
        for part in own:
            other, runs = base, torch.as_tensor(parts == part)
            if not refit:
                other = fitted.given(fitted.data.select(kept[part]))
            elif len(own) > 1:
                with suppress(InputError):  # the fold's transform may not reach the other runs
                    latent = base.observation.latent(data.select(kept[part]))
                    sizes = {"center": base.data.center, "scale": base.data.scale}
                    other = base.given(latent.replace(**sizes))
            figures[:, runs] = _predicted(other, data, level, runs)
    mean, std, log_prob = figures.masked_fill(observed.isnan(), torch.nan)
    k, refitted = torch.full_like(mean, torch.nan), ~observed.isnan() & refit
    fields = observed.clone(), mean, std, observed - mean, log_prob, k, refitted
    return replace(_of_tensors(*fields), outputs=data.outputs, groups=labels)


def _of_tensors(*fields: Tensor) -> LeaveOneOut:
    arrays: list[Any] = [field.squeeze(-1).numpy() for field in fields]
    return LeaveOneOut(*arrays)


def _refit(fitted: Fitted, data: Data, seed: int) -> Fitted:
    settings = SVI() if isinstance(fitted.settings, Given) else fitted.settings
    return fit(fitted.model, data, settings, seed)


@torch.no_grad()
def _predicted(other: Fitted, data: Data, level: int, runs: Tensor) -> Tensor:
    """(3, runs, outputs): the mean, std and log density of some of a fidelity's runs."""
    x, found = data.xs[level][runs], []
    y, known = (each[level][runs].reshape(len(x), -1) for each in (data.ys, data.noises))
    known = (known * other.observation.log_slope(y).exp()).square()
    for rows, part in other.observed(x, level):
        noises = known[rows].where(~known[rows].isnan(), part.latent.noises)
        part = replace(part, latent=replace(part.latent, noises=noises))
        mean, std, noise = part.moments()
        found.append(torch.stack([mean, std.hypot(noise), part.log_prob(y[rows])]))
    return torch.cat(found, 1)


def outliers(fitted: Fitted) -> "pd.DataFrame":
    """A row for each observation that the likelihood discounts, and that the others contradict."""
    import pandas as pd

    data, found = fitted.runs, []
    if fitted.observation.student and len(data.y):
        with torch.no_grad():
            held = fitted.conditional.held_out()
        weight, mean = held.weight.median(0).values, held.mean.median(0).values
        y, expected = data.y.reshape(weight.shape), fitted.observation.inverse(mean)
        for row, k in (weight < _DISCOUNTED).nonzero().tolist():
            level = int(data.level[row])
            figures = (float(each[row, k]) for each in (y, expected, weight))
            run = row - sum(data.sizes[:level])
            found.append((data.fidelities[level], run, data.outputs[k], *figures))
    columns = ["fidelity", "row", "output", "observed", "expected", "weight"]
    return pd.DataFrame(found, columns=columns)


def name_outliers(table: "pd.DataFrame", data: Data) -> str:
    """The rows of `outliers`, in words."""
    groups = []
    for (fidelity, output), part in table.groupby(["fidelity", "output"], sort=False):
        where = f" of {output}" * (len(data.outputs) > 1) + f" at {fidelity}" * (len(data.xs) > 1)
        groups.append(f"row{'s' * (len(part) > 1)} {', '.join(map(str, part['row']))}{where}")
    return "; ".join(groups) + " (counted from 0)"
