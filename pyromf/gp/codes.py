"""Codes, and the graph of which feeds which. A code is one output at one fidelity: a channel."""

from collections.abc import Iterable

from pyromf.core import limits
from pyromf.core.data import Data

Edge = tuple[int, int]
"""A source's channel, then the channel of the code that it feeds."""


def code_names(data: Data) -> list[str]:
    """By channel: the fidelity's name, the output's, or "fidelity.output" where both vary."""
    if len(data.outputs) == 1:
        return list(data.fidelities)
    if len(data.fidelities) == 1:
        return list(data.outputs)
    return [f"{fidelity}.{output}" for fidelity in data.fidelities for output in data.outputs]


def check_codes(data: Data) -> None:
    """Refuse more codes than can be linked in pairs."""
    count = data.scale.numel()
    fix = "Use GP or AR1, which fit each output by itself."
    limits.within(count, limits.CODES, f"There are {count:,} outputs over all fidelities", fix)


def edge_names(data: Data, edges: Iterable[Edge], joint: str = "->") -> list[str]:
    names = code_names(data)
    return [f"{names[source]}{joint}{names[code]}" for source, code in edges]


def ladder(data: Data) -> list[Edge]:
    """Each output is fed by itself at the fidelity below."""
    count = len(data.outputs)
    return [(code - count, code) for code in range(count, count * len(data.fidelities))]
