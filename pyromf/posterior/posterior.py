"""A fitted model, as its user sees it."""

import html
import warnings
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch

from pyromf.core.errors import ExtrapolationWarning, InputError, pick, whole
from pyromf.core.handlers import generator_for, in_outer_program
from pyromf.core.tracked import is_tracked
from pyromf.inference.diagnostics import Diagnostics, diagnose
from pyromf.inference.result import scoped
from pyromf.posterior import export, loo, sensitivity, store
from pyromf.posterior.conditional import Dominance
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.groups import Groups
from pyromf.posterior.prediction import Gradient, Prediction, gradient

if TYPE_CHECKING:
    import pandas as pd

_MOST_JOINT = 5000  # values in one joint draw, whose covariance is a matrix over them


class Posterior:
    """Draws of a model's parameters, and predictions from them. `Model.fit` builds it.

    Attributes:
        model, data: What was fitted, and to what.
        method: The inference method.
        seconds: How long the fit took.
        fitted: The same fit in tensors, for pyromf's own use.

    Example:
        >>> import pyromf as mf
        >>> post = mf.GP().fit([0.0, 0.3, 0.6, 1.0], [0.0, 0.9, 1.8, 3.0], seed=0)
        >>> lower, upper = post.predict([0.5]).interval(0.95)
        >>> bool(lower[0] < 1.5 < upper[0])
        True
    """

    def __init__(self, fitted: Fitted) -> None:
        self.fitted, self.data = fitted, fitted.runs
        self.model: Any = fitted.model
        self.method, self.seconds = fitted.method, fitted.seconds
        self._warned = False

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Each parameter's draws, on the first axis, chain after chain.

        An output fitted by itself has its own under "output.name"; "name" stacks them on axis 1.
        """
        draws = export.visible(self.fitted.inference.draws, self.data)
        parts = [scoped(draws, output) for output in self.data.outputs]
        for name in parts[0]:
            if len({part[name].shape if name in part else None for part in parts}) == 1:
                draws.setdefault(name, torch.stack([part[name] for part in parts], 1))
        return {name: values.numpy().copy() for name, values in draws.items()}

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """R-hat, effective sample size and divergences, or the ELBO trace and Pareto k."""
        return diagnose(self.fitted.inference)

    @property
    def transforms(self) -> dict[str, Any]:
        """Each output's torch Transform, from its units to the model's; None if it has none."""
        each = self.fitted.observation.transforms or [None] * len(self.data.outputs)
        return dict(zip(self.data.outputs, each, strict=True))

    @cached_property
    def outliers(self) -> "pd.DataFrame":
        """The runs that a Student t likelihood discounts: each one's fidelity, row and output,
        its value, what the others expect there, and how much it counts.
        """
        return loo.outliers(self.fitted)

    def guide(self, data: Any = None) -> None:
        """The guide that SVI trained, as a Pyro program over the sites of `model.model`.

        It has no Pyro parameters. Where SVI corrected its draws, it is the Gaussian before that.

        Args:
            data: As given to `model.model`. It is not read: the guide is of the runs of this fit.

        Raises:
            InputError: If the fit was not by SVI, or is a blend, or was loaded or copied.
        """
        if self.fitted.inference.guide is None:
            why = (
                f"by {self.method}" if self.method != "svi" else "loaded or copied, with its draws"
            )
            raise InputError(f'This fit was {why}, and has no guide. Fit with method="svi".')
        self.fitted.inference.guide()

    def _points(self, x: Any, level: int) -> torch.Tensor:
        """Checked points. The first that lie far outside the runs bring a warning."""
        if in_outer_program() and is_tracked(x):
            raise InputError(
                "The gradient in x would be cut: a posterior predicts in NumPy. Put model.model in "
                "your program, or use pyromf.calibrate. If x is a constant, detach it."
            )
        points = self.data.points(x, level)
        self.model.check_points(self.data, points)
        doubt = len(self.data.y) and self.model.extrapolation(self.data, points, level)
        if doubt and not self._warned:
            self._warned = True
            warnings.warn(doubt, ExtrapolationWarning, stacklevel=3)
        return points

    def predict(self, x: Any, fidelity: int | str | None = None) -> Prediction:
        """Predict at new points.

        Args:
            x: (n, inputs). A table's columns are matched by name, if the inputs were named.
            fidelity: A name or an index. By default, the target.

        Returns:
            The predictive distribution at each point.

        Raises:
            InputError: If x has other inputs than the runs, or the fidelity is unknown.
        """
        level = self.data.level_of(fidelity)
        points = self._points(x, level)
        shape = len(points), len(self.data.outputs)
        return Prediction(partial(self.fitted.observed, points, level), shape)

    def gradient(self, x: Any, fidelity: int | str | None = None) -> Gradient:
        """Differentiate the prediction, for an outer gradient-based optimiser.

        Args:
            x, fidelity: As for `predict`.

        Returns:
            `.mean` and `.std`: the gradients of the prediction's mean and of its std.

        Raises:
            InputError: As for `predict`.
        """
        level = self.data.level_of(fidelity)
        chunks = partial(self.fitted.observed, level=level)
        return gradient(self._points(x, level), self.data, chunks)

    def sample(
        self, x: Any, count: int = 1, *, fidelity: int | str | None = None, seed: int | None = None
    ) -> np.ndarray:
        """Draw the noise-free function, jointly over the points.

        Args:
            x, fidelity: As for `predict`.
            count: How many draws.
            seed: The same seed gives the same draws.

        Returns:
            (count, n), or (count, n, outputs) for several outputs.

        Raises:
            InputError: As for `predict`, or if a draw would have more than 5,000 values.
        """
        level = self.data.level_of(fidelity)
        points = self._points(x, level)
        if len(points) * len(self.data.outputs) > _MOST_JOINT:
            raise InputError(
                f"Joint draws take at most {_MOST_JOINT} values, and x asks for more. Pass fewer "
                "points, or use predict, which has no limit."
            )
        samples = self.fitted.sample(points, level, whole("count", count), generator_for(seed))
        return self.fitted.observation.inverse(samples).squeeze(-1).numpy()

    def sensitivity(self, output: int | str = 0) -> "pd.DataFrame":
        """Show which inputs matter, by their Sobol indices.

        An index is a share of the target fidelity's variance, for independent inputs that are
        uniform over their ranges.

        Args:
            output: The output's name or index.

        Returns:
            A row for each input. `first_order` is its share alone, and `total` has its
            interactions too. Each has the `_lower` and `_upper` end of a 90% interval.

        Raises:
            InputError: If the output is unknown.
        """
        return sensitivity.table(self.fitted, pick("output", output, self.data.outputs))

    def dominance(self, x: Any) -> np.ndarray:
        """Show which cheap source holds where.

        Args:
            x: As for `predict`.

        Returns:
            (n, cheap sources): the share of each source in the prediction. Rows sum to 1.

        Raises:
            InputError: If the model is not `LGMF`.
        """
        if not self.model.capabilities.dominance:
            raise InputError(f"{type(self.model).__name__} gives no dominance. Fit LGMF for that.")
        conditional = cast(Dominance, self.fitted.conditional)
        with torch.no_grad():
            parts = [conditional.dominance(each).mean(0) for each in self.data.points(x).split(256)]
        return torch.cat(parts).numpy()

    def reinterpolate(self) -> "Posterior":
        """Take the noise out of the runs (Forrester, Sobester and Keane, 2007).

        Returns:
            A posterior that passes exactly through this one's mean at each run. Its std vanishes
            where a run has been made, so a search moves on.
        """
        return Posterior(self.fitted.reinterpolated())

    def loo(
        self, fidelity: int | str | None = None, *, refit: bool = True, groups: Any = None
    ) -> loo.LeaveOneOut:
        """Predict each run from all the others; or with `groups`, as if it were a new design.

        A run that is left out alone keeps its neighbours and its cheap twin, which flatter a fit.
        The draws have seen it, so they are reweighted by Pareto-smoothed importance sampling.

        Args:
            fidelity: Whose runs to leave out. By default, the target's.
            refit: Whether to fit again where Pareto k passes 0.7, which past 400 runs it never
                does. With `groups`, whether to make five fits, each without a fifth of them.
            groups: Runs to leave out together. "auto" groups those that lie near each other, at
                any fidelity. Or give a label for each run, such as its material: a list for each
                fidelity, or for this one alone, whose groups then take the near runs of the others.

        Returns:
            Each run's held-out mean, std and log density.

        Raises:
            InputError: If this is a prior, the fidelity is unknown, the labels do not match the
                runs, or a group leaves too few runs to fit.
        """
        level = self.data.level_of(fidelity)
        if not len(self.data.y):
            raise InputError("A prior has no runs to leave out. Call loo on the result of fit.")
        if groups is None:
            return loo.leave_one_out(self.fitted, level, refit)
        return loo.leave_groups_out(self.fitted, Groups.of(self.data, level, groups), refit)

    def to_arviz(self, *, seed: int | None = 0) -> Any:
        """Export the fit.

        Args:
            seed: Of the prior's draws and the replicated runs.

        Returns:
            ArviZ's `InferenceData` (ArviZ 0.x) or `DataTree` (ArviZ 1.x).
        """
        return export.to_arviz(self.fitted, seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to one file, whole or not at all. `pyromf.load` reads it.

        Args:
            path: The file, which is replaced if it exists.

        Raises:
            InputError: If its folder does not exist.
        """
        store.write(self.fitted, path)

    def to_onnx(self, path: str | PathLike[str], fidelity: int | str | None = None) -> None:
        """Write the prediction as a file that ONNX Runtime runs, with no pyromf and no torch.

        It takes `x`, (points, inputs) in float64, and gives `mean` and `std`, in the user's units.
        Its metadata has the inputs' names and ranges. It needs the extra `onnx`.

        Args:
            path: The file, which is replaced if it exists. It is written whole or not at all.
            fidelity: A name or an index. By default, the target.

        Raises:
            InputError: If the model cannot be exported, or the folder does not exist.
        """
        from pyromf.posterior import onnx_file

        onnx_file.write(self.fitted, self.data.level_of(fidelity), path)

    def summary(self) -> "pd.DataFrame":
        """Summarise the draws.

        Returns:
            A row for each parameter that is not fixed: its mean, std and 5%, 50% and 95% points.
        """
        import pandas as pd

        table = pd.DataFrame(export.columns(self.fitted))
        points = table.quantile([0.05, 0.5, 0.95]).set_axis(["5%", "50%", "95%"]).T
        return pd.DataFrame({"mean": table.mean(), "std": table.std(ddof=0), **points})

    def _notes(self) -> list[str]:
        notes = [self.fitted.headline()]
        notes += [
            f"With y for {name}, the model is of {transform!r}: its parameters are in those units."
            for name, transform in self.transforms.items()
            if transform
        ]
        if self.fitted.observation.student and len(self.outliers):
            notes.append(f"Discounted as outliers: {loo.name_outliers(self.outliers, self.data)}.")
        return notes

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=30)
        return "\n".join([*self._notes(), table])

    def _repr_html_(self) -> str:
        table = self.summary().to_html(float_format="{:.4g}".format, max_rows=30)
        return "".join(f"<p>{html.escape(note)}</p>" for note in self._notes()) + table
