"""What an output is known never to pass. The model is then y = clip(f + noise, low, high)."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from pyromf.core.errors import InputError

if TYPE_CHECKING:
    from pyromf.core.data import Data

Bounds = tuple[float | None, float | None]
_NAMED = 5  # runs, in an error


def checked_bounds(given: Any) -> Bounds | None:
    """One output's (low, high), with None for an open end; None if both are open."""
    if given is None:
        return None
    if isinstance(given, list | tuple | np.ndarray) and len(given) == 2:
        low, high = (
            k * math.inf if end is None else end for k, end in zip((-1, 1), given, strict=True)
        )
        if all(isinstance(end, Real) for end in (low, high)) and low < high:
            low, high = (float(end) if math.isfinite(end) else None for end in (low, high))
            return None if low is None and high is None else (low, high)
    raise InputError(
        f"output_bounds is {given!r}. Give (low, high) with low below high, and None for an open "
        'end, as in (0, None); or for several outputs, a dict such as {"drag": (0, None)}.'
    )


def beyond(bounds: Sequence[float | None], y: Any) -> Any:
    """Whether a number, or each of an array, lies beyond the bounds. On one, it does not."""
    low, high = bounds
    return (y < (-math.inf if low is None else low)) | (y > (math.inf if high is None else high))


def listed(runs: Sequence[str]) -> str:
    """The first few runs, for an error."""
    return "; ".join(runs[:_NAMED]) + f", and {len(runs) - _NAMED} more" * (len(runs) > _NAMED)


def check_runs(data: "Data", output: int, bounds: Bounds) -> None:
    """Name the runs that lie beyond an output's bounds."""
    y = data.y.reshape(len(data.y), -1)[:, output].detach()
    if rows := beyond(bounds, y).nonzero()[:, 0].tolist():
        runs = listed([f"{y[row]:.12g} in {data.describe_run(row)}" for row in rows])
        raise InputError(
            f"{data.outputs[output]} lies outside its output_bounds {bounds}: it is {runs}. "
            "Correct or clip those runs, or widen the bounds."
        )
