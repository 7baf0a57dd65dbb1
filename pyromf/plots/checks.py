"""Pictures that check a fit."""

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from pyromf.core.errors import pick, unknown
from pyromf.plots.axes import LOG_RATIO, axes, expect, text
from pyromf.plots.fit import of_output
from pyromf.posterior.export import columns
from pyromf.posterior.loo import LeaveOneOut
from pyromf.posterior.posterior import Posterior


def _held_out(source: Posterior | LeaveOneOut, output: int | str) -> tuple[str, np.ndarray]:
    """The output's name, and rows of observed values, means and stds."""
    if isinstance(source, LeaveOneOut):
        loo, names = source, source.outputs or ("",) * source.mean[0].size
    else:
        expect(source, "Posterior")
        loo, names = source.loo(), source.data.outputs
    k = pick("output", output, names)
    rows = np.array([of_output(each, k) for each in (loo.observed, loo.mean, loo.std)])
    return text(names[k]), rows[:, ~np.isnan(rows).any(0)]


def leave_one_out(
    post: Posterior | LeaveOneOut, *, output: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Plot each target run against its prediction from the others, with bars of 1.96 stds.

    Args:
        post: A fitted posterior, or its `loo()`. Pass the latter to compute it only once, since it
            may refit the model.
        output: The output's name or index.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `post` is neither of those, or the output is unknown.
    """
    ax, (name, (observed, mean, std)) = axes(ax), _held_out(post, output)
    ax.errorbar(observed, mean, 1.96 * std, fmt="o", capsize=2)
    ax.axline((observed[0], observed[0]), slope=1, color="grey", linewidth=1, zorder=0)
    hidden = "that run" if getattr(post, "groups", None) is None else "its group"
    ax.set(xlabel=f"observed {name}", ylabel=f"predicted without {hidden}")
    return ax


def calibration(
    post: Posterior | LeaveOneOut, *, output: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Plot the share of held-out runs that lie inside each central interval.

    A curve below the grey band means that the model is overconfident. Each held-out prediction is
    taken to be Gaussian.

    Args:
        post: A fitted posterior, or its `loo()`. Pass the latter to compute it only once, since it
            may refit the model.
        output: The output's name or index.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `post` is neither of those, or the output is unknown.
    """
    ax, (_, (observed, mean, std)) = axes(ax), _held_out(post, output)
    levels, count = np.linspace(0, 1, 201), len(observed)
    needed = 2 * stats.norm.cdf(np.abs(observed - mean) / std) - 1
    chance = np.array(stats.binom.interval(0.9, count, levels)) / count
    ax.fill_between(levels, *chance, color="0.9", label="what chance allows (90%)")
    ax.plot([0, 1], [0, 1], color="grey", linewidth=1)
    ax.step(levels, (needed[:, None] <= levels).mean(0), label=f"{count} held-out runs")
    ax.set(xlabel="level of the interval", ylabel="share of runs inside it")
    ax.legend(loc="lower right")
    return ax


def prior_posterior(post: Posterior, name: str, *, ax: Axes | None = None) -> Axes:
    """Plot histograms of one parameter's prior and posterior.

    Args:
        post: A fitted posterior.
        name: One number's name, as `post.summary()` gives it. The part in brackets may be left
            out where the parameter has a single entry.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If `post` is not a posterior, or `name` matches no entry or several.
    """
    expect(post, "Posterior")
    after = columns(post.fitted)
    matches = [key for key in after if name in (key, key.partition("[")[0])]
    if len(matches) != 1:
        raise unknown("parameter", name, matches or after)
    (key,), ax = matches, axes(ax)
    before = columns(post.model.prior(post.data, draws=1000, seed=0).fitted)[key]
    low, high = np.quantile([before, np.resize(after[key], len(before))], [0.005, 0.995], axis=1)
    low, high = low.min(), high.max()
    logarithmic = before.min() > 0 and high > LOG_RATIO * low
    edges = (np.geomspace if logarithmic else np.linspace)(low, high, 50)
    for values, label, color in ((before, "prior", "grey"), (after[key], "posterior", "C0")):
        share = np.histogram(values, edges)[0] / len(values)
        ax.stairs(share, edges, fill=True, alpha=0.6, color=color, label=label)
    ax.set(xlabel=text(key), ylabel="share of draws", xscale="log" if logarithmic else "linear")
    ax.legend()
    return ax
