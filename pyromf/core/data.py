"""Training data: runs at one or more fidelities, checked once and held in the user's units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core import agreement, gradients, scales
from pyromf.core.arrays import column_names
from pyromf.core.columns import Encoded, in_columns, runs_in_columns, space_of
from pyromf.core.designs import check_bounds
from pyromf.core.errors import InputError, pick
from pyromf.core.float64 import ordinary_tensors
from pyromf.core.given import checked_runs, in_order, names_of, one_each, still_tracked
from pyromf.core.memo import memoised
from pyromf.core.named import points_for
from pyromf.core.space import Space
from pyromf.core.tables import read_runs
from pyromf.core.tracked import detached, is_tracked


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Data:
    """Runs of a simulator, as an immutable value. Tensors keep their gradients.

    Args:
        x, y: Arrays or tables with a row for each run. For several fidelities, lists of them
            from cheap to costly, or dicts by fidelity name. Where an output was not observed
            in some run, mask it (`numpy.ma`).
        noise: The standard deviation of y, where it is known: a number, an array with one for
            each run, or a list of these by fidelity. None or NaN stands for "learn it".
        gradients: The slope of y along each input at each run, in x's shape and the user's units,
            with NaN where it is not known. For several outputs, (runs, outputs, inputs) or a dict
            by output. For several fidelities, a list or a dict, with None for one that has none.
        inputs, outputs, fidelities: Names. Tables and dicts bring their own. `inputs` may also be
            a dict of kinds, as for `Problem`: a model then sees the log10 of a `Log`, and a column
            for each choice. Runs and points are still given in the inputs' own values.
        bounds: The (low, high) of each input, if wider than the runs. Default priors use it.
        center, scale: The typical value and the spread of y, which default priors follow: a number,
            or one for each fidelity and output. By default they are measured on y. Give them where
            y holds sampled values, so that the priors do not move with those.

    Attributes:
        xs, ys, noises: Float64 tensors for each fidelity: (n, inputs), then (n,) or
            (n, outputs). NaN stands for an output not observed, or a noise not known.
        x, y, noise, level: The same with all fidelities stacked, and each row's fidelity.
        gradients: (runs, inputs) or (runs, outputs, inputs), stacked; None if there are none.
        low, span: Each input's range. `ranges[level]` has the pair for each fidelity.
        center, scale: The size of y, (fidelities,) or (fidelities, outputs).
        sizes: How many runs each fidelity has.

    Raises:
        InputError: If a value is not a finite number, or shapes, names or indexes do not agree.

    Example:
        >>> import pyromf as mf
        >>> x = {"coarse": [0.0, 0.5, 1.0], "fine": [0.2, 0.8]}
        >>> mf.Data(x, {"coarse": [1.0, 2.0, 4.0], "fine": [1.5, 3.5]}, inputs=["span"])
        Data(inputs=['span'], outputs=['y'], runs={coarse: 3, fine: 2})
    """

    xs: tuple[Tensor, ...]
    ys: tuple[Tensor, ...]
    noises: tuple[Tensor, ...]
    y: Tensor
    noise: Tensor
    level: Tensor
    sizes: list[int]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    fidelities: tuple[str, ...]
    named: bool  # whether the user named the inputs
    bounds: np.ndarray | None
    ranges: list[tuple[Tensor, Tensor]]
    low: Tensor
    span: Tensor
    center: Tensor
    scale: Tensor
    gradients: Tensor | None = None
    stated: tuple[str, ...] = ()  # which of `center` and `scale` the user gave
    space: Space | None = None  # the inputs as their user has them, if they have kinds
    own_values: bool = False  # whether a user's arrays hold those inputs, as opposed to columns
    siblings: tuple[str, ...] = ()  # all the outputs, where this one was split from them
    latent: bool = False  # whether this is a model's view of the runs, in its own units
    logged: tuple[str, ...] = ()  # the outputs that are plain logs in that view
    student: bool = False  # whether the noise is a Student t in that view
    # Of a search's view: (fidelities, [outputs,] 2), the range of the values that matter to it; the
    # outputs whose replicates differ; and those whose sources it has brought to the target's units.
    focus: Tensor | None = None
    noisy: tuple[str, ...] = ()
    aligned: tuple[str, ...] = ()
    device = torch.device("cpu")  # where covariances of these runs are factorised

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        noise: Any = None,
        gradients: Any = None,
        inputs: Sequence[str] | Mapping[str, Any] | None = None,
        outputs: Sequence[str] | None = None,
        fidelities: Sequence[str] | None = None,
        bounds: Any = None,
        center: Any = None,
        scale: Any = None,
    ) -> None:
        if isinstance(x, Mapping):
            fidelities = list(fidelities or x)
            x, y = in_order("x", x, fidelities), in_order("y", y, fidelities)
            noise, gradients = (
                in_order(name, dict.fromkeys(fidelities) | dict(each), fidelities)
                if isinstance(each, Mapping)
                else each
                for name, each in [("noise", noise), ("gradients", gradients)]
            )
        elif not by_fidelity(x, y):
            x, y, noise, gradients = [x], [y], [noise], [gradients]
        if not isinstance(noise, list | tuple):
            noise = [noise] * len(x)
        if not 0 < len(x) == len(y) == len(noise):
            raise InputError(
                f"x has {len(x)} fidelities, y {len(y)} and noise {len(noise)}. "
                "Give each one entry for each fidelity, from cheap to costly."
            )
        tags = [""] if len(x) == 1 else [f"[{level}]" for level in range(len(x))]
        gradients = one_each(gradients, x, tags)
        if space := space_of(inputs, bounds):
            x = [runs_in_columns(a, b, space, tag) for a, b, tag in zip(x, y, tags, strict=True)]
            inputs, bounds = space.columns, space.bounds
            vars(self).update(space=space, own_values=True)
        inputs, outputs = inputs or column_names(x[-1]), outputs or column_names(y[-1])
        runs = [
            checked_runs(*each, inputs, outputs) for each in zip(tags, x, y, noise, strict=True)
        ]
        xs, ys, noises = map(still_tracked, zip(*runs, strict=True), (x, y, noise))
        if len({y.shape[1] for y in ys}) > 1:
            raise InputError(
                f"y has {[y.shape[1] for y in ys]} outputs by fidelity. Give each the same ones."
            )
        names = {
            "inputs": names_of("inputs", inputs, xs[-1].shape[1], "x"),
            "outputs": names_of("outputs", outputs, ys[-1].shape[1], "y"),
            "fidelities": names_of("fidelities", fidelities, len(xs), ""),
        }
        if is_tracked(bounds):
            raise InputError("bounds cannot keep a gradient. Give them as constants.")
        bounds = None if bounds is None else check_bounds(bounds)
        if bounds is not None and len(bounds) != xs[-1].shape[1]:
            raise InputError(f"bounds needs a row for each of the {xs[-1].shape[1]} inputs.")
        self._set(xs=xs, ys=ys, noises=noises, named=inputs is not None, bounds=bounds, **names)
        if any(each is not None for each in gradients):
            self._set(
                gradients=self._checked(gradients, tags), ranges=self.ranges, scale=self.scale
            )
        for name, value in ("center", center), ("scale", scale):
            if value is not None:
                stated = scales.stated(name, value, self.scale.shape)
                vars(self).update({name: stated}, stated=(*self.stated, name))

    def _checked(self, given: Sequence[Any], tags: Sequence[str]) -> np.ndarray | None:
        """Each fidelity's gradients, stacked and along the columns."""
        if len({x.shape[1] for x in self.xs}) > 1:
            raise InputError("With gradients, each fidelity must have the same inputs.")
        names = self.outputs, list(self.space.variables) if self.space else self.inputs
        parts = zip(given, tags, self.sizes, strict=True)
        found = np.vstack([gradients.checked(g, f"gradients{t}", n, *names) for g, t, n in parts])
        if self.space:
            found = gradients.in_columns(found, self.x.detach().numpy(), self.space)
        return None if np.isnan(found).all() else found

    def _set(self, **parts: Any) -> None:
        """Take the parts, and what follows from them. Scales that are not given are measured."""
        if torch.is_inference_mode_enabled():
            with ordinary_tensors():
                return self._set(**parts)
        own = vars(self)
        own.update(parts)
        shape = () if len(self.outputs) == 1 else (len(self.outputs),)
        own["xs"], own["sizes"] = tuple(map(torch.as_tensor, self.xs)), list(map(len, self.xs))
        for name in ("ys", "noises"):
            own[name] = tuple(torch.as_tensor(a).reshape(len(a), *shape) for a in own[name])
        own["y"], own["noise"] = torch.cat(self.ys), torch.cat(self.noises)
        if self.gradients is not None:  # a run that lacks an output has no slope of it
            slopes = torch.as_tensor(self.gradients).reshape(*self.y.shape, len(self.inputs))
            own["gradients"] = slopes.masked_fill(self.y.isnan()[..., None], torch.nan)
        own["level"] = torch.repeat_interleave(torch.tensor(self.sizes))
        if parts.get("ranges") is None:
            own["ranges"] = [self._range(x.shape[1]) for x in self.xs]
        if parts.get("scale") is None:
            own["center"], own["scale"] = scales.sizes(self.ys)
        own["low"], own["span"] = self.ranges[-1]

    def _range(self, width: int) -> tuple[Tensor, Tensor]:
        rows = [x for x in self.xs if x.shape[1] == width]
        if self.bounds is not None and len(self.bounds) == width:
            rows.append(torch.as_tensor(self.bounds.T))
        every = torch.cat(rows)
        low, high = every.amin(0), every.amax(0)
        return low, scales.or_magnitude(high - low, low)

    @classmethod
    def read(cls, path: Any, **columns: Any) -> "Data":
        """Read runs from a table.

        Args:
            path: A CSV, TSV or xlsx file, or a DataFrame.
            **columns: `inputs` and `outputs` name their columns; `inputs` may be a dict of kinds.
                `fidelity` is the column of each run's fidelity, and `levels` its values from cheap
                to costly. `noise` names a column of known stds for each output. `failed` is a
                solver's marker for a failed run, such as -1. `encoding`, `decimal` and `sheet` are
                needed only where an error asks for them.

        Returns:
            The table's runs. Rows that were left out are named in a `TableWarning`.

        Raises:
            InputError: If the file cannot be read, or lacks a column.
        """
        return cls(**read_runs(path, **columns))

    @classmethod
    def from_parts(cls, **parts: Any) -> "Data":
        """From attributes that are already checked. `ranges` and `scale` may be None."""
        data = object.__new__(cls)
        data._set(**parts)
        return data

    def replace(self, **changes: Any) -> "Data":
        """A copy with other attributes. It keeps the scales, so that existing draws still apply."""
        return self.from_parts(**vars(self) | changes)

    @property
    def tracked(self) -> bool:
        """Whether autograd tracks any of the runs."""
        return is_tracked([self.xs, self.y, self.noise, self.center, self.scale])

    def detached(self) -> "Data":
        """The same runs as constants."""
        return self.from_parts(**detached(vars(self))) if self.tracked else self

    @property
    @memoised
    def x(self) -> Tensor:
        """The inputs of all fidelities, stacked."""
        return torch.cat(self.xs)

    @property
    @memoised
    def slopes(self) -> int:
        """How many entries of `gradients` are known."""
        return 0 if self.gradients is None else int((~self.gradients.isnan()).sum())

    @memoised
    def screened(self) -> tuple[np.ndarray | None, list[str]]:
        """The gradients with NaN where they disagree with y, and in words which those are."""
        if self.gradients is None:
            return None, []
        shape = len(self.y), len(self.outputs)
        runs = self.x, self.y.reshape(shape), self.gradients.reshape(*shape, len(self.inputs))
        kept, found = agreement.screened(
            *(a.detach().numpy() for a in (*runs, self.level, self.span))
        )
        return kept, [each.said(self.inputs, self.outputs, self.fidelities) for each in found]

    def level_of(self, fidelity: int | str | None) -> int:
        """The index of a fidelity given by name or index. None is the target."""
        return pick("fidelity", -1 if fidelity is None else fidelity, self.fidelities)

    def describe_run(self, row: int) -> str:
        """A stacked row, as its user counts it."""
        level = int(self.level[row])
        where = f" of fidelity {self.fidelities[level]!r}" if len(self.xs) > 1 else ""
        return f"row {row - sum(self.sizes[:level])}{where} (counted from 0)"

    def points(self, x: Any, level: int = -1) -> Tensor:
        """`x` as checked points in the inputs of one fidelity."""
        if isinstance(x, Encoded):
            return torch.as_tensor(x.rows)
        if self.space and self.own_values:
            return torch.as_tensor(in_columns(x, self.space))
        width = self.xs[level].shape[1]
        names = self.inputs if width == len(self.inputs) else None
        return torch.as_tensor(points_for(x, width, names, self.named, self.space))

    def with_runs(
        self,
        xs: Sequence[Tensor],
        ys: Sequence[Tensor],
        noises: Sequence[Tensor],
        gradients: Tensor | None = None,
    ) -> "Data":
        """Other runs under the same names and scales, so that existing draws still apply."""
        return self.replace(xs=xs, ys=ys, noises=noises, gradients=gradients)

    def noise_free(self) -> "Data":
        """The same runs, taken as exact."""
        return self.replace(noises=[torch.zeros_like(y) for y in self.ys])

    def on(self, device: str | torch.device) -> "Data":
        """The same runs, with their covariances to be factorised on a torch device."""
        try:
            other = self.replace(device=torch.device(device))
            torch.linalg.cholesky(torch.eye(1, dtype=torch.float64, device=other.device)).cpu()
        except (AssertionError, ImportError, RuntimeError, TypeError) as error:
            raise InputError(
                f"device={device!r} cannot run float64 algebra here "
                f'({str(error).splitlines()[0]}). Use device="cpu".'
            ) from None
        return other

    def extend(self, level: int, x: Tensor, y: Tensor, noise: Tensor | float = 0.0) -> "Data":
        """With more runs at one fidelity, by default exact, under the same names and scales."""
        y = y.reshape(len(x), *self.y.shape[1:])
        parts = [list(each) for each in (self.xs, self.ys, self.noises)]
        for part, more in zip(parts, (x, y, torch.zeros_like(y) + noise), strict=True):
            part[level] = torch.cat([part[level], more])
        if (slopes := self.gradients) is not None:
            end, none = sum(self.sizes[: level + 1]), y.new_full((*y.shape, x.shape[1]), torch.nan)
            slopes = torch.cat([slopes[:end], none, slopes[end:]])
        return self.with_runs(parts[0], parts[1], parts[2], slopes)

    def select(self, keep: Tensor) -> "Data":
        """The stacked rows where `keep` is true, under the same names and scales."""
        masks = keep.split(self.sizes)
        parts = (self.xs, self.ys, self.noises)
        xs, ys, noises = ([a[m] for a, m in zip(p, masks, strict=True)] for p in parts)
        return self.with_runs(xs, ys, noises, _at(self.gradients, keep))

    def without(self, row: int, output: int = 0) -> "Data":
        """The data as it would be had one output of one stacked row never been observed."""
        y = self.y.reshape(len(self.y), -1).clone()
        y[row, output] = torch.nan
        other = self.replace(ys=y.split(self.sizes)).select(~y.isnan().all(1))
        return other.replace(ranges=None).rescaled()

    def rescaled(self) -> "Data":
        """The same runs, with the centre and scale of y measured anew unless they were stated."""
        stated = {name: getattr(self, name) for name in self.stated}
        return self.replace(scale=None).replace(**stated)

    @memoised
    def output(self, index: int) -> "Data":
        """One of several outputs, at the runs that observed it."""
        other = self.replace(
            ys=[y[:, index] for y in self.ys], noises=[s[:, index] for s in self.noises],
            center=self.center[:, index], scale=self.scale[:, index],
            outputs=(self.outputs[index],), siblings=self.outputs,
            focus=_at(self.focus, np.s_[:, index]), gradients=_at(self.gradients, np.s_[:, index]),
        )  # fmt: skip
        return other.select(~other.y.isnan())

    def fidelity(self, level: int) -> "Data":
        """One fidelity's runs alone, under the scales that they have here."""
        names = "xs", "ys", "noises", "fidelities", "ranges", "center", "scale"
        own = {name: getattr(self, name)[level : level + 1] for name in names}
        return self.replace(**own, focus=None, gradients=_at(self.gradients, self.level == level))

    def __repr__(self) -> str:
        runs = ", ".join(f"{k}: {n}" for k, n in zip(self.fidelities, self.sizes, strict=True))
        return f"Data(inputs={list(self.inputs)}, outputs={list(self.outputs)}, runs={{{runs}}})"


def _at(values: Tensor | None, index: Any) -> Tensor | None:
    return None if values is None else values[index]


def by_fidelity(x: Any, y: Any) -> bool:
    """Whether x and y list fidelities, as opposed to being nested lists of runs."""
    if not (isinstance(x, list | tuple) and isinstance(y, list | tuple) and x and y):
        return False
    if not all(isinstance(each, list | tuple) or np.ndim(each) for each in (*x, *y)):
        return False
    if len({len(each) for each in x}) > 1:
        return True
    first = x[0] if hasattr(x[0], "ndim") else np.array(x[0], dtype=object)  # it may hold choices
    return first.ndim > 1 or len(y[0]) == len(first) >= max(len(x), 2)


def probes(data: Data, count: int, margin: float = 0.0) -> Tensor:
    """Fixed Sobol points over the inputs' range, and `margin` of it beyond each end."""
    engine = torch.quasirandom.SobolEngine(len(data.low), scramble=True, seed=0)
    unit = engine.draw(count, dtype=torch.float64)
    return data.low + data.span * ((1 + 2 * margin) * unit - margin)
