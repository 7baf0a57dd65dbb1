"""What an output is known to do as an input rises, as its user says it. No torch here."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pyromf.core.errors import InputError, pick, unknown
from pyromf.core.gradients import has_slope, no_slope
from pyromf.core.space import Space

SIGNS = {"increasing": 1.0, "decreasing": -1.0}
_NOISES = 3.0  # stds of known noise, by which two runs may be out of order


def is_by_output(setting: str, given: Any) -> bool:
    """Whether a setting is a dict by output. One output's `monotone` is a dict too, by input."""
    if not isinstance(given, Mapping):
        return False
    return setting != "monotone" or all(isinstance(v, Mapping | None) for v in given.values())


def checked(given: Any) -> dict[str | int, str] | None:
    """One output's direction by input; None if it has none."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise InputError(
            f'monotone is {given!r}. Give a dict by input, such as {{"load": "increasing"}}; or '
            "for several outputs, a dict of those by output."
        )
    for name, direction in given.items():
        if not (isinstance(direction, str) and direction in SIGNS):
            raise unknown(f"direction of {name!r} in monotone,", direction, SIGNS)
    return {int(k) if isinstance(k, Integral) else k: v for k, v in given.items()} or None


def checked_setting(given: Any) -> Any:
    """A model's `monotone`: for all of its outputs, or by output."""
    if is_by_output("monotone", given):
        return {output: checked(own) for output, own in given.items()} or None
    return checked(given)


def directions(given: Mapping[Any, str], columns: Sequence[str], space: Space | None) -> np.ndarray:
    """(columns,): 1 where the output rises, -1 where it falls, and 0 where that is not known."""
    found, names = np.zeros(len(columns)), list(space.variables if space else columns)
    for key, direction in given.items():
        name = names[pick("input in monotone,", key, names)]
        if space and not has_slope(space, name):
            raise no_slope(name)
        if name in columns:  # a fixed input may have no column
            found[list(columns).index(name)] = SIGNS[direction]
    return found


def out_of_order(x: np.ndarray, y: np.ndarray, noise: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """(pairs, 2), worst first: runs of which the second should be no lower, and is.

    They differ only in monotone inputs, and each of those would raise y. NaN noise counts as none.
    """
    noise = np.nan_to_num(noise)
    drop = y[:, None] - y - _NOISES * np.hypot(noise[:, None], noise)
    wrong, moved = drop > 1e-9 * np.abs(y).max(initial=0.0), np.zeros(drop.shape, bool)
    for column, sign in zip(x.T, signs, strict=True):
        step = column - column[:, None]
        wrong &= sign * step >= 0 if sign else step == 0
        moved |= step != 0
    pairs = np.argwhere(wrong & moved)
    return pairs[np.argsort(-drop[tuple(pairs.T)], kind="stable")]
