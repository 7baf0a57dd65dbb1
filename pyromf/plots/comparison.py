"""Several fits of the same runs, side by side."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyromf.core import designs
from pyromf.core.columns import Encoded
from pyromf.core.errors import FitError, InputError, pick
from pyromf.inference.diagnostics import PARETO_LIMIT
from pyromf.plots.axes import LOG_RATIO, text
from pyromf.plots.fit import band, through
from pyromf.posterior.export import columns
from pyromf.posterior.groups import Groups
from pyromf.posterior.loo import LeaveOneOut, leave_groups_out
from pyromf.posterior.posterior import Posterior

_FORMAT = "{:.3g}".format
_POINTS = 256  # at which predictions are compared: enough for a median, and a power of two
_MOST_REFITS = 8  # of each fit


class Comparison:
    """What `compare` returns. Ratios and gaps are measured against the last fit.

    Attributes:
        posteriors: The fits, by name.
        parameters: Each parameter's mean, std and std ratio in each fit.
        table: A row for each fit, from the least error on new designs to the most. It has the
            median gap between its mean and the last fit's, in stds of the last; the median ratio
            of their stds; the scores of the target's runs, left out in groups and one by one, and
            whether the latter can be trusted; and seconds.
    """

    def __init__(
        self,
        posteriors: Mapping[str, Posterior],
        x: Any = None,
        refit: bool = True,
        groups: Any = "auto",
    ) -> None:
        fits = self.posteriors = dict(posteriors) if isinstance(posteriors, Mapping) else {}
        if not fits or not all(isinstance(fit, Posterior) for fit in fits.values()):
            raise InputError('Pass posteriors in a dict by name, such as {"svi": a, "nuts": b}.')
        *_, (last, reference) = fits.items()
        data = reference.data
        for name, fit in fits.items():
            if fit.method == "prior":
                raise InputError(
                    f"{name!r} is a prior. Compare fits, or use plots.prior_posterior."
                )
            if not np.array_equal(fit.data.xs[-1], data.xs[-1]) or not np.array_equal(
                fit.data.ys[-1], data.ys[-1], equal_nan=True
            ):
                raise InputError(
                    f"{name!r} and {last!r} have different runs at the target fidelity. "
                    "Fit both to the same ones."
                )
        self._draws = {name: pd.DataFrame(columns(fit.fitted)) for name, fit in fits.items()}
        means = pd.DataFrame({name: each.mean() for name, each in self._draws.items()})
        stds = pd.DataFrame({name: each.std() for name, each in self._draws.items()})
        ratios = stds.div(stds[last], axis=0)
        self.parameters = pd.concat({"mean": means, "std": stds, "std ratio": ratios}, axis=1)

        if x is None:
            unit = designs.sobol(_POINTS, len(data.low), seed=0)
            x = Encoded(data.low.numpy() + data.span.numpy() * unit)
        base, rows, ranks = reference.predict(x), {}, {}
        for name, fit in fits.items():
            prediction, (loo, trusted) = fit.predict(x), _leave_one_out(fit, refit)
            grouped = _leave_groups_out(fit, groups, refit, loo if trusted else None)
            errors = grouped.errors if grouped else dict.fromkeys(fit.data.outputs, np.nan)
            ranks[name] = np.log(np.clip(list(errors.values()), 1e-300, None)).sum()  # in any units
            rows[name] = {
                "model": type(fit.model).__name__,
                "method": fit.method,
                "mean gap": np.median(np.abs(prediction.mean - base.mean) / base.std),
                "std ratio": np.median(prediction.std / base.std),
                "grouped elpd": grouped.elpd if grouped else np.nan,
                **_by_output("grouped rmse", errors),
                "loo elpd": loo.elpd,
                "loo rmse": loo.rmse,
                **_by_output("loo rmse", loo.errors),
                "loo trusted": trusted,
                "largest pareto k": np.fmax.reduce(loo.pareto_k, axis=None),
                "seconds": fit.seconds,
            }
        order = np.argsort(list(ranks.values()), kind="stable")
        self.table = pd.DataFrame.from_dict(rows, orient="index").iloc[order].copy()
        # A figure that cannot be trusted is mostly too good, so it must not win.
        sound = self.table["loo trusted"]
        for column in self.table.filter(regex="^loo (elpd|rmse)"):
            score = self.table[column] * (1 if column == "loo elpd" else -1)
            self.table.loc[~sound & (score >= score[sound].max()), column] = np.nan

    def plot(self, along: int | str = 0, *, output: int | str = 0) -> Figure:
        """Overlay the target's band along one input, and up to eight parameters' draws.

        Args:
            along: The input's name or index. The others are held at the most central target run.
            output: The output's name or index.

        Returns:
            A new figure.

        Raises:
            InputError: If the input or the output is unknown.
        """
        import matplotlib.pyplot as plt

        *_, reference = self.posteriors.values()
        column = pick("input", along, reference.data.inputs)
        k = pick("output", output, reference.data.outputs)
        # The parameters whose spreads differ most come first.
        ratios = self.parameters["std ratio"]
        difference = np.log(ratios.clip(1e-9, 1e9)).abs().max(axis=1)
        names = difference[ratios.notna().sum(axis=1).nlargest(8, "all").index].nlargest(8).index
        rows = -(-len(names) // 4)
        figure = plt.figure(figsize=(10, 3.2 + 1.9 * rows), layout="constrained")
        grid = figure.add_gridspec(1 + rows, 4, height_ratios=[2, *[1] * rows])
        top = figure.add_subplot(grid[0, :])
        at = through(reference, None, [column])
        for i, (name, fit) in enumerate(self.posteriors.items()):
            band(top, fit, column, at, -1, k, color=f"C{i}", label=text(name))
        top.legend()
        for place, name in enumerate(names):
            self._overlay(figure.add_subplot(grid[1 + place // 4, place % 4]), name)
        return figure

    def _overlay(self, ax: Any, name: str) -> None:
        found = {i: each[name] for i, each in enumerate(self._draws.values()) if name in each}
        low, high = pd.concat(found).quantile([0.002, 0.998])
        logarithmic = low > 0 and high > LOG_RATIO * low
        edges = (np.geomspace if logarithmic else np.linspace)(low, high, 25)
        for i, values in found.items():
            if len(values) == 1:
                ax.axvline(values[0], color=f"C{i}")
            else:
                ax.stairs(np.histogram(values, edges)[0] / len(values), edges, color=f"C{i}")
        label = textwrap.fill(text(name), 26)
        ax.set(xlabel=label, yticks=[], xscale="log" if logarithmic else "linear")
        ax.tick_params(which="minor", labelbottom=False)

    def __repr__(self) -> str:
        tables = (self.table, self.parameters)
        return "\n\n".join(table.to_string(float_format=_FORMAT) for table in tables)

    def _repr_html_(self) -> str:
        return "".join(each.to_html(float_format=_FORMAT) for each in (self.table, self.parameters))


def _leave_one_out(fit: Posterior, refit: bool) -> tuple[LeaveOneOut, bool]:
    """With whether each run was truly left out of a fit that has no problem."""
    loo = fit.loo(refit=False)
    if refit and 0 < (loo.pareto_k > PARETO_LIMIT).sum() <= _MOST_REFITS:
        loo = fit.loo()
    # A point estimate has seen every run, unless all of its parameters were fixed.
    sound = (loo.pareto_k <= PARETO_LIMIT) | loo.refitted | np.isnan(loo.observed)
    fixed = fit.fitted.inference.count == 1 and fit.method != "map" and fit.diagnostics.elbo is None
    return loo, bool(sound.all() or fixed) and not fit.diagnostics.problems


def _leave_groups_out(
    fit: Posterior, given: Any, refit: bool, alone: LeaveOneOut | None
) -> LeaveOneOut | None:
    """`alone`, if no run has company. None if the fit cannot leave out groups that it found."""
    groups = Groups.of(fit.data, fit.data.level_of(None), given)
    try:
        singles = (groups.hidden(groups.labels == k).sum() == 1 for k in range(len(groups)))
        return alone if alone and all(singles) else leave_groups_out(fit.fitted, groups, refit)
    except (InputError, FitError):
        if isinstance(given, str):
            return None
        raise


def _by_output(column: str, errors: Mapping[str, float]) -> dict[str, float]:
    return {f"{column}[{name}]" if len(errors) > 1 else column: v for name, v in errors.items()}


def compare(
    posteriors: Mapping[str, Posterior], x: Any = None, *, refit: bool = True, groups: Any = "auto"
) -> Comparison:
    """Set several fits of the same runs side by side, from the best on new designs to the worst.

    Args:
        posteriors: The fits by name. Put the one that you trust most last: the others are measured
            against it.
        x: (n, inputs), where to compare predictions. By default, 256 points that fill the inputs.
        refit: Whether to fit again without each run whose Pareto k passes 0.7, if at most 8 do;
            and without the groups, five times.
        groups: The runs that stand or fall together, as for `Posterior.loo`.

    Returns:
        A `Comparison`, with `.table`, `.parameters` and `.plot()`. A leave-one-out figure that
        cannot be trusted is marked, and is NaN where it would beat all that can.

    Raises:
        InputError: If `posteriors` is not a dict of fits, one of them is a prior, their runs at
            the target fidelity differ, or the groups' labels do not suit them.

    Example:
        >>> import pyromf as mf
        >>> x = mf.designs.latin_hypercube(8, 1, seed=0)
        >>> kernels = ["matern12", "matern52"]
        >>> fits = {k: mf.GP(kernel=k).fit(x, x**2, method="map", seed=0) for k in kernels}
        >>> float(mf.compare(fits).table.loc["matern52", "std ratio"])
        1.0
    """
    return Comparison(posteriors, x, refit, groups)
