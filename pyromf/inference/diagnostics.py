"""Whether draws can be trusted, in numbers and in words."""

import math
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from pyro.ops import stats
from scipy.stats import rankdata
from torch import Tensor

from pyromf.inference.result import Inference

PARETO_LIMIT = 0.7  # past it, importance weights cannot be trusted (Vehtari and others, 2024)
_MOST_RHAT, _LEAST_ESS, _MOST_DIVERGENT = 1.05, 100, 0.01


@dataclass(frozen=True)
class Diagnostics:
    """A fit's checks. Those that do not apply to its method are None.

    Attributes:
        draws: How many there are, over all chains.
        rhat, ess: The worst rank-normalised split R-hat and bulk effective sample size of any
            parameter (Vehtari and others, 2021).
        divergences: How many transitions diverged, out of `draws`.
        elbo: SVI's estimate at each step.
        pareto_k: The tail shape of SVI's importance weights (Yao and others, 2018).
    """

    draws: int
    rhat: float | None = None
    ess: float | None = None
    divergences: int | None = None
    elbo: np.ndarray | None = None
    pareto_k: float | None = None

    @property
    def problems(self) -> list[str]:
        """What is wrong and what to do, in plain words. Empty if nothing was found."""
        found = []
        if self.rhat is not None and not self.rhat <= _MOST_RHAT:
            found.append(
                f"The chains disagree (R-hat {self.rhat:.2f}, over {_MOST_RHAT}): raise warmup= "
                "and draws=."
            )
        if self.ess is not None and not self.ess >= _LEAST_ESS:
            found.append(f"Only {self.ess:.0f} draws are effectively independent: raise draws=.")
        if self.divergences and self.divergences > _MOST_DIVERGENT * self.draws:
            found.append(
                f"{self.divergences} of {self.draws} transitions diverged, so part of the "
                "posterior may be missing: use tighter priors."
            )
        if self.pareto_k is not None and self.pareto_k > PARETO_LIMIT:
            found.append(
                f"The guide is narrower than the posterior somewhere (Pareto k {self.pareto_k:.2f},"
                f' above {PARETO_LIMIT}): check it against method="hmc".'
            )
        return found

    def __repr__(self) -> str:
        figures = {
            "R-hat": self.rhat,
            "effective draws": self.ess,
            "divergences": self.divergences,
            "ELBO": None if self.elbo is None else self.elbo[-1],
            "Pareto k": self.pareto_k,
        }
        shown = [f"{name} {value:.4g}" for name, value in figures.items() if value is not None]
        return "\n".join([", ".join([f"{self.draws} draws", *shown]), *self.problems])


def diagnose(inference: Inference) -> Diagnostics:
    if "diverging" in inference.stats:
        rhat, ess = _mixing(inference)
        return Diagnostics(inference.count, rhat, ess, int(inference.stats["diverging"].sum()))
    elbo = None if inference.elbo is None else inference.elbo.numpy()
    k = float(smooth_weights(inference.weigh()[None])[1][0]) if inference.weigh else None
    return Diagnostics(inference.count, elbo=elbo, pareto_k=k)


def _mixing(inference: Inference) -> tuple[float, float]:
    columns = torch.cat([v.reshape(inference.count, -1) for v in inference.draws.values()], 1)
    columns = columns[:, (columns != columns[0]).any(0)]
    half = inference.count // inference.chains // 2
    if half < 2 or not columns.numel():
        return math.inf, 0.0
    ranks = torch.as_tensor(rankdata(columns.numpy(), axis=0))
    normal = torch.special.ndtri((ranks - 0.375) / (inference.count + 0.25))
    normal = normal.reshape(inference.chains, -1, normal.shape[1])
    split = torch.cat([normal[:, :half], normal[:, -half:]])
    ess = stats.effective_sample_size(split)
    ess = ess.where(ess > 0, inference.count)  # strongly antithetic chains give a negative sum
    return float(stats.gelman_rubin(split).max()), float(ess.min())


def smooth_weights(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Pareto-smoothed log weights, normalised along the last axis, and each row's k."""
    raw = log_weights.nan_to_num(-1e100, neginf=-1e100).numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # k itself says when there are too few draws
        import arviz

        if hasattr(arviz, "psislw"):
            smooth, k = arviz.psislw(raw.copy())
        else:  # ArviZ 1 takes the log likelihood: the negative of the log weight
            from arviz_stats.base import array_stats

            try:
                smooth, k = array_stats.psislw(-raw)
            except ValueError:
                smooth, k = raw, np.full(len(raw), np.inf)
    equal = np.ptp(raw, axis=-1) < 1e-9
    smooth, k = np.where(equal[:, None], 0.0, smooth), np.where(equal, 0.0, k)
    return torch.as_tensor(smooth).log_softmax(-1), torch.as_tensor(k)
