"""Training data: runs at one or more fidelities, checked once and held in the user's units."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core import limits
from pyromf.core.arrays import check_paired, column_names, matrix, numbers
from pyromf.core.columns import Encoded, in_columns, runs_in_columns, space_of
from pyromf.core.designs import check_bounds
from pyromf.core.errors import InputError, pick
from pyromf.core.float64 import ordinary_tensors
from pyromf.core.memo import memoised
from pyromf.core.named import points_for
from pyromf.core.space import Space
from pyromf.core.tables import read_runs
from pyromf.core.tracked import as_tensor, detached, is_tracked

_ROUNDING = 1e-14  # a spread below this share of a value is no spread
_MOST_LENT = 5  # a fidelity's scale borrows at most this many of its own stds from the one below


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Data:
    """Runs of a simulator, as an immutable value. Tensors keep their gradients.

    Args:
        x, y: Arrays or tables with a row for each run. For several fidelities, lists of them
            from cheap to costly, or dicts by fidelity name. Where an output was not observed
            in some run, mask it (`numpy.ma`).
        noise: The standard deviation of y, where it is known: a number, an array with one for
            each run, or a list of these by fidelity. None or NaN stands for "learn it".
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
        inputs: Sequence[str] | Mapping[str, Any] | None = None,
        outputs: Sequence[str] | None = None,
        fidelities: Sequence[str] | None = None,
        bounds: Any = None,
        center: Any = None,
        scale: Any = None,
    ) -> None:
        if isinstance(x, Mapping):
            fidelities = list(fidelities or x)
            x, y = _in_order("x", x, fidelities), _in_order("y", y, fidelities)
            if isinstance(noise, Mapping):
                noise = _in_order("noise", dict.fromkeys(fidelities) | dict(noise), fidelities)
        elif not by_fidelity(x, y):
            x, y, noise = [x], [y], [noise]
        if not isinstance(noise, list | tuple):
            noise = [noise] * len(x)
        if not 0 < len(x) == len(y) == len(noise):
            raise InputError(
                f"x has {len(x)} fidelities, y {len(y)} and noise {len(noise)}. "
                "Give each one entry for each fidelity, from cheap to costly."
            )
        tags = [""] if len(x) == 1 else [f"[{level}]" for level in range(len(x))]
        if space := space_of(inputs, bounds):
            x = [runs_in_columns(*each, space, tag) for *each, tag in zip(x, y, tags, strict=True)]
            inputs, bounds = space.columns, space.bounds
            vars(self).update(space=space, own_values=True)
        inputs, outputs = inputs or column_names(x[-1]), outputs or column_names(y[-1])
        runs = [_runs(*each, inputs, outputs) for each in zip(tags, x, y, noise, strict=True)]
        xs, ys, noises = map(_with_gradients, zip(*runs, strict=True), (x, y, noise))
        if len({y.shape[1] for y in ys}) > 1:
            raise InputError(
                f"y has {[y.shape[1] for y in ys]} outputs by fidelity. Give each the same ones."
            )
        names = {
            "inputs": _names("inputs", inputs, xs[-1].shape[1], "x"),
            "outputs": _names("outputs", outputs, ys[-1].shape[1], "y"),
            "fidelities": _names("fidelities", fidelities, len(xs), ""),
        }
        if is_tracked(bounds):
            raise InputError("bounds cannot keep a gradient. Give them as constants.")
        bounds = None if bounds is None else check_bounds(bounds)
        if bounds is not None and len(bounds) != xs[-1].shape[1]:
            raise InputError(f"bounds needs a row for each of the {xs[-1].shape[1]} inputs.")
        self._set(xs=xs, ys=ys, noises=noises, named=inputs is not None, bounds=bounds, **names)
        for name, value in ("center", center), ("scale", scale):
            if value is not None:
                stated = _stated(name, value, self.scale.shape)
                vars(self).update({name: stated}, stated=(*self.stated, name))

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
        own["level"] = torch.repeat_interleave(torch.tensor(self.sizes))
        if parts.get("ranges") is None:
            own["ranges"] = [self._range(x.shape[1]) for x in self.xs]
        if parts.get("scale") is None:
            own["center"], own["scale"] = _sizes(self.ys)
        own["low"], own["span"] = self.ranges[-1]

    def _range(self, width: int) -> tuple[Tensor, Tensor]:
        rows = [x for x in self.xs if x.shape[1] == width]
        if self.bounds is not None and len(self.bounds) == width:
            rows.append(torch.as_tensor(self.bounds.T))
        every = torch.cat(rows)
        low, high = every.amin(0), every.amax(0)
        return low, _or_magnitude(high - low, low)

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
        self, xs: Sequence[Tensor], ys: Sequence[Tensor], noises: Sequence[Tensor]
    ) -> "Data":
        """Other runs under the same names and scales, so that existing draws still apply."""
        return self.replace(xs=xs, ys=ys, noises=noises)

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
        return self.with_runs(*parts)

    def select(self, keep: Tensor) -> "Data":
        """The stacked rows where `keep` is true, under the same names and scales."""
        masks = keep.split(self.sizes)
        parts = (self.xs, self.ys, self.noises)
        return self.with_runs(*([a[m] for a, m in zip(p, masks, strict=True)] for p in parts))

    def without(self, row: int, output: int = 0) -> "Data":
        """The data as it would be had one output of one stacked row never been observed."""
        y = self.y.reshape(len(self.y), -1).clone()
        y[row, output] = torch.nan
        other = self.with_runs(self.xs, y.split(self.sizes), self.noises).select(~y.isnan().all(1))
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
            focus=None if self.focus is None else self.focus[:, index],
        )  # fmt: skip
        return other.select(~other.y.isnan())

    def fidelity(self, level: int) -> "Data":
        """One fidelity's runs alone, under the scales that they have here."""
        names = "xs", "ys", "noises", "fidelities", "ranges", "center", "scale"
        own = {name: getattr(self, name)[level : level + 1] for name in names}
        return self.replace(**own, focus=None)

    def __repr__(self) -> str:
        runs = ", ".join(f"{k}: {n}" for k, n in zip(self.fidelities, self.sizes, strict=True))
        return f"Data(inputs={list(self.inputs)}, outputs={list(self.outputs)}, runs={{{runs}}})"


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


def _in_order(name: str, values: Any, fidelities: list[str]) -> list[Any]:
    if not isinstance(values, Mapping) or set(values) != set(fidelities):
        raise InputError(f"{name} must be a dict with the fidelities {fidelities}.")
    return [values[fidelity] for fidelity in fidelities]


def _names(kind: str, names: Iterable[str] | None, count: int, stem: str) -> tuple[str, ...]:
    if names is None:
        return ("y",) if (stem, count) == ("y", 1) else tuple(f"{stem}{i}" for i in range(count))
    given = (names,) if isinstance(names, str) else tuple(map(str, names))
    if not len(given) == len(set(given)) == count:
        raise InputError(f"{kind} needs {count} different names, not {list(given)}.")
    return given


def _runs(
    tag: str, x: Any, y: Any, noise: Any, inputs: Any, outputs: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One fidelity's checked x, y and noise, each with two axes."""
    check_paired(x, y, f"y{tag}")
    check_paired(x, noise, f"noise{tag}")
    own = column_names(x)
    if own and inputs and len(own) < len(inputs):
        inputs = own  # a cheap code may have fewer inputs
    x, y = matrix(x, f"x{tag}", inputs), matrix(y, f"y{tag}", outputs)
    if len(x) != len(y):
        raise InputError(
            f"x{tag} has {len(x)} rows but y{tag} has {len(y)}. Give one y for each x."
        )
    if not x.size or not y.size or np.isnan(y).all(0).any():
        raise InputError(f"y{tag} has no runs. Each fidelity needs at least 1 run of each output.")
    if np.isnan(x).any():
        raise InputError(f"x{tag} has masked entries. Give every input a value.")
    if (np.abs(y) > limits.OUTPUT).any():
        raise InputError(
            f"y{tag} passes {limits.OUTPUT:g} in row {np.nanargmax(np.abs(y)) // y.shape[1]} "
            "(counted from 0). Remove that run if it failed, or else change the units of y."
        )
    if noise is None:
        return x, y, np.full_like(y, np.nan)
    noise = numbers(noise, f"noise{tag}")
    noise = matrix(np.ma.masked_where(np.isnan(noise), noise), f"noise{tag}")
    if (noise < 0).any() or len(noise) not in (1, len(y)) or noise.shape[1] not in (1, y.shape[1]):
        raise InputError(
            f"noise{tag} must be a standard deviation of at least 0, or one for each of the "
            f"{len(y)} runs."
        )
    return x, y, np.broadcast_to(noise, y.shape).copy()


def _with_gradients(checked: Sequence[np.ndarray], given: Sequence[Any]) -> list[Any]:
    """Each fidelity's checked array, or in its shape the user's tensor, if that is tracked."""
    return [
        as_tensor(own).cpu().reshape(len(own) if own.ndim else 1, -1).expand(array.shape).clone()
        if isinstance(own, Tensor) and (own.requires_grad or type(own) is not Tensor)
        else array
        for array, own in zip(checked, given, strict=True)
    ]


def _stated(name: str, value: Any, shape: torch.Size) -> Tensor:
    """A `center` or `scale` that the user gave, in the shape of the measured one."""
    array = numbers(detached(value), name)
    if array.shape != shape[len(shape) - array.ndim :]:
        raise InputError(
            f"{name} has the shape {array.shape}. Give a number, or the shape {tuple(shape)}."
        )
    if not np.isfinite(array).all() or (name == "scale" and (array <= 0).any()):
        raise InputError(f"{name} is {array}. Give a finite center, and a scale above 0.")
    with ordinary_tensors():
        return as_tensor(value if is_tracked(value) else array).expand(shape).clone()


def _root(square: Tensor) -> Tensor:
    """The square root, with a gradient of 0 at 0."""
    return (square.where(square > 0, 0.0) if square.requires_grad else square).sqrt()


def _or_magnitude(spread: Tensor, value: Tensor) -> Tensor:
    """`spread`, or where that is mere rounding, the size of `value`, or else 1."""
    fallback = torch.where(value == 0, 1.0, value.abs())
    return torch.where(spread > _ROUNDING * value.abs(), spread, fallback)


def _sizes(ys: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Each fidelity's mean and spread.

    A few runs can lie close together by chance, so the fidelity below counts as one more run.
    Three runs or more cap what it lends, since a cheap code may work in other units.
    """
    centers: list[Tensor] = []
    scales: list[Tensor] = []
    for y in ys:
        count, center = (~y.isnan()).sum(0), y.nanmean(0)
        own = _root((y - center).square().nansum(0) / (count - 1).clamp(min=1))
        if scales:
            below = scales[-1]
            trusted = (count > 2) & (own > _ROUNDING * center.abs())
            lent = torch.where(trusted, below.minimum(_MOST_LENT * own), below)
            own = _root(((count - 1) * own.square() + lent.square()) / count)
        centers.append(center)
        scales.append(_or_magnitude(own, center))
    return torch.stack(centers), torch.stack(scales)


def probes(data: Data, count: int, margin: float = 0.0) -> Tensor:
    """Fixed Sobol points over the inputs' range, and `margin` of it beyond each end."""
    engine = torch.quasirandom.SobolEngine(len(data.low), scramble=True, seed=0)
    unit = engine.draw(count, dtype=torch.float64)
    return data.low + data.span * ((1 + 2 * margin) * unit - margin)
