"""Whether the model can be believed, from how it predicts runs that it has not seen."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

from pyromf import plots
from pyromf.posterior.posterior import Posterior
from pyromf.report.pictures import Picture, picture

_MOST_REFITTED = 10  # values: with more, none sways the fit enough to be worth a fit without it
_VERDICTS = [(0.25, "well"), (0.7, "roughly")]  # by the error, as a share of the runs' spread
_UNLIKELY = 0.02  # the chance of so few runs in their intervals, below which those are too narrow


class Check(NamedTuple):
    """`error` and `spread` are root mean squares: of the held-out runs, and about their mean."""

    output: str
    verdict: str
    error: float
    spread: float
    inside: int
    runs: int
    overconfident: bool
    pictures: list[Picture]

    @property
    def doubtful(self) -> bool:
        return bool(self.spread) and (self.overconfident or self.verdict == "poorly")


def checks(post: Posterior, independent: bool) -> list[Check]:
    """Importance is drawn only if the inputs are `independent`, as its indices assume."""
    loo, found = post.loo(refit=post.data.ys[-1].numel() <= _MOST_REFITTED), []
    for k, name in enumerate(post.data.outputs):
        columns = np.array(
            [a.reshape(len(loo), -1)[:, k] for a in (loo.observed, loo.residual, loo.std)]
        )
        observed, errors, stds = columns[:, ~np.isnan(columns[0])]
        if not len(observed):
            continue
        error, spread = float(np.sqrt(np.mean(errors**2))), float(observed.std())
        verdict = next((words for most, words in _VERDICTS if error <= most * spread), "poorly")
        inside = int(np.sum(np.abs(errors) <= 1.96 * stds))
        narrow = bool(stats.binom.cdf(inside, len(errors), 0.95) < _UNLIKELY)
        draws = {
            "Each run, as the others predict it.": partial(plots.leave_one_out, loo, output=k),
            "A curve below the grey is overconfident.": partial(plots.calibration, loo, output=k),
        }
        if independent:
            draws["How much each input matters."] = partial(plots.importance, post, output=k)
        pictures = [picture(caption, draw, (3.8, 3.1)) for caption, draw in draws.items() if spread]
        found.append(Check(name, verdict, error, spread, inside, len(errors), narrow, pictures))
    return found
