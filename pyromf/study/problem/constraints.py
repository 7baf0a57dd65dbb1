"""What bounds a search, from what a user writes: limits and fidelities."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyromf.core import limits
from pyromf.core.errors import InputError, unknown
from pyromf.core.resolution import Resolution
from pyromf.core.space import is_number

_LIMIT = re.compile(r"\s*([<>])(=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*")


@dataclass(frozen=True)
class Fidelity:
    """A source that gives only some outputs, or has no simulator. For others, a cost is enough.

    Args:
        cost: Of one run. With None for every fidelity, runs are timed.
        outputs: Those that it gives. The others are learned from the sources that have them.
        runnable: If false, it has only the runs that `Study.add` or `Study.learn_from` give it. It
            is never asked for, and needs no cost.
    """

    cost: float | None = None
    outputs: Sequence[str] | None = None
    runnable: bool = True


class Limit(NamedTuple):
    """An output is at most `value` if `sign` is 1, and at least that if it is -1."""

    output: str
    sign: float
    value: float
    strict: bool = False

    @property
    def relation(self) -> str:
        return ("<" if self.sign > 0 else ">") + "=" * (not self.strict)


def by_name(kind: str, values: Any, example: str) -> dict[str, Any]:
    if not (isinstance(values, Mapping) and values and all(isinstance(k, str) for k in values)):
        raise InputError(f"{kind} must be a dict by name, such as {example}.")
    return dict(values)


def limits_of(name: str, given: Any) -> list[Limit]:
    """One limit, or the two of a band."""
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(is_number, given)):
        if not given[0] < given[1]:
            raise InputError(
                f"The band on {name} is {given!r}, which leaves no room. Give the lower limit "
                "first, and below the upper."
            )
        return [Limit(name, -1.0, float(given[0])), Limit(name, 1.0, float(given[1]))]
    if not ((match := _LIMIT.fullmatch(str(given))) and is_number(float(match[3]))):
        raise InputError(
            f'The constraint on {name} is {given!r}. Write it as ">= 0.5" or "< 3e8", or a band '
            "as (0.4, 0.6)."
        )
    return [Limit(name, 1.0 if match[1] == "<" else -1.0, float(match[3]), not match[2])]


def with_resolution(fidelities: Any) -> tuple[Any, Resolution | None]:
    """The fidelities, where a `Resolution` is one, at the cost of its finest size; and that."""
    if fidelities is None or isinstance(fidelities, Resolution):
        fidelities = {"target": fidelities or 1}
    given = fidelities.items() if isinstance(fidelities, Mapping) else ()
    for name, each in given:
        if isinstance(each, Resolution):
            if len(fidelities) > 1:
                raise InputError(f"{name!r} is a Resolution, so it must be the only fidelity.")
            return {name: each.cost_at(each.values[-1])}, each
    return fidelities, None


def sources(fidelities: Any, outputs: list[str]) -> dict[str, Fidelity]:
    """Each fidelity with a checked cost, or None for all, and its outputs in order."""
    named = isinstance(fidelities, list | tuple) and all(isinstance(k, str) for k in fidelities)
    if named and len(set(fidelities)) == len(fidelities):
        fidelities = dict.fromkeys(fidelities)
    given = by_name("fidelities", fidelities, '{"coarse": 1, "fine": 20}')
    found = {k: each if isinstance(each, Fidelity) else Fidelity(each) for k, each in given.items()}
    if not found[target := list(found)[-1]].runnable:
        raise InputError(
            f"The last fidelity, {target!r}, is the target, so it must be runnable. List the "
            "sources that have no simulator before it."
        )
    timed = all(each.cost is None for each in found.values() if each.runnable)
    for name, each in found.items():
        if each.runnable and not timed:
            checked_cost(repr(name), each.cost)
        own: Any = outputs if each.outputs is None else each.outputs
        own = list(own) if isinstance(own, Iterable) and not isinstance(own, str) else [own]
        if extra := [output for output in own if output not in outputs]:
            raise unknown(f"output of {name!r},", extra[0], outputs)
        if not own and outputs:
            raise InputError(f"The fidelity {name!r} gives no output. List one, or remove it.")
        cost = float(each.cost) if each.cost and each.runnable else None
        found[name] = Fidelity(cost, [k for k in outputs if k in own], bool(each.runnable))
    if lacking := [output for output in outputs if output not in own]:
        raise InputError(
            f"The last fidelity, {name!r}, does not give {lacking}. Its runs are the answer, so "
            "it must give every output."
        )
    return found


def checked_cost(of: str, cost: Any) -> float:
    if not (is_number(cost) and 0 < cost < limits.COST):
        raise InputError(
            f"The cost of {of} is {cost!r}. Give a number above 0, and below {limits.COST:g}."
        )
    return float(cost)


def warn_of_order(costs: Mapping[str, float]) -> None:
    """The last fidelity is the target, so one that costs more was probably meant to be last."""
    *_, target = costs
    if costs[dearest := max(costs, key=costs.__getitem__)] > costs[target]:
        warnings.warn(
            f"The costs may be in the wrong order: {dearest!r} costs {costs[dearest]:g}, and the "
            f"target {target!r} only {costs[target]:g}. List fidelities from cheap to costly.",
            stacklevel=3,
        )
