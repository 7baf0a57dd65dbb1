"""Whether the model can be believed: each output's check, with what the runs can support."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from pyromf import plots
from pyromf.posterior import sensitivity
from pyromf.posterior.posterior import Posterior
from pyromf.report.pictures import Picture, picture
from pyromf.search.checks import Check, Checks

_VERDICTS = [(0.25, "well"), (0.7, "roughly")]  # by the error, as a share of the output's spread
_MOST_SHARES, _LEAST_SHARE = 5, 0.02  # of the inputs that are named for an output


class Belief(NamedTuple):
    """One output's check in words.

    Attributes:
        verdict: How it is predicted over the box; None if the runs cannot tell.
        shares: The inputs that matter most, with their total Sobol indices.
    """

    output: str
    check: Check
    verdict: str | None
    shares: list[tuple[str, float]]
    picture: Picture | None

    @property
    def doubtful(self) -> bool:
        return self.check.bands_hold is False or self.verdict in ("poorly", None)


def beliefs(
    post: Posterior, checks: Checks, pictured: Sequence[int], independent: bool
) -> list[Belief]:
    """Of the outputs that vary. Shares need `independent` inputs, and a model that predicts."""
    found = []
    totals = sensitivity.totals_of_mean(post.fitted) if independent else None
    for k, (name, check) in enumerate(checks.outputs.items()):
        values = post.data.ys[-1].reshape(post.data.sizes[-1], -1)[:, k]
        if len(values[~values.isnan()].unique()) < 2:
            continue
        verdict = image = None
        if (error := check.over_box) is not None:
            verdict = next((w for most, w in _VERDICTS if error <= most * check.spread), "poorly")
        if verdict and checks.held_out and k in pictured:
            draw = partial(plots.leave_one_out, checks.held_out, output=k)
            image = picture(f"{name}: the hidden runs.", draw, (3.8, 3.1))
        shares = []
        if totals is not None and totals.shape[1] > 1 and verdict in ("well", "roughly"):
            order = (-totals[k]).argsort()[: min(_MOST_SHARES, (totals[k] >= _LEAST_SHARE).sum())]
            shares = [(post.data.inputs[i], float(totals[k, i])) for i in order]
        found.append(Belief(name, check, verdict, shares, image))
    return found
