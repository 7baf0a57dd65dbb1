"""What may come with an output, in a table or a result: `std(drag)` and `d(drag)/d(sweep)`."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from pyromf.core.tables.cells import matches

_NAME = re.compile(r"std\((?P<of>.+)\)|d\((?P<output>.+?)\) ?/ ?d\((?P<input>.+)\)", re.IGNORECASE)
_LONGEST = 1000  # characters of a name


class Companion(NamedTuple):
    """An output's standard error; or with an input, its slope along that."""

    output: str
    input: str | None = None

    @classmethod
    def parse(cls, name: Any) -> "Companion | None":
        """None if the name is of neither form."""
        if not (isinstance(name, str) and len(name) <= _LONGEST):
            return None
        found = _NAME.fullmatch(name.strip())
        return found and cls(found["of"] or found["output"], found["input"])

    def __str__(self) -> str:
        return f"std({self.output})" if self.input is None else f"d({self.output})/d({self.input})"


Companions = dict[Companion, float]
DETAILS = "noise", "gradients"
"""Where a trial's details hold them: by output, and by output and then input."""


def stored(details: Mapping[str, Any]) -> Companions:
    """Those in a trial's details."""
    slopes = details.get("gradients", {}).items()
    errors = {Companion(output): std for output, std in details.get("noise", {}).items()}
    return errors | {Companion(k, name): value for k, own in slopes for name, value in own.items()}


def as_details(values: Companions) -> dict[str, Any]:
    """The reverse of `stored`."""
    details: dict[str, Any] = {}
    for (output, along), value in values.items():
        if along is None:
            details.setdefault("noise", {})[output] = value
        else:
            details.setdefault("gradients", {}).setdefault(output, {})[along] = value
    return details


def by_name(values: Companions) -> dict[str, float]:
    return {str(each): value for each, value in values.items()}


def among(
    names: Iterable[Any], outputs: Sequence[str], inputs: Sequence[str] = ()
) -> tuple[dict[Any, Companion], list[str]]:
    """The names that are companions of these outputs, in any case or spacing; and the slopes that
    are of, or along, something that has no name here at all.
    """
    names, found, strange = list(names), {}, []
    for name in names:
        if name in outputs or name in inputs or (given := Companion.parse(name)) is None:
            continue
        of, along = matches(given.output, outputs), matches(given.input, inputs)
        if len(of) == 1 and (given.input is None or len(along) == 1):
            found[name] = Companion(outputs[of[0]], given.input and inputs[along[0]])
        elif given.input and not all(matches(k, [*names, *outputs, *inputs]) for k in given):
            strange.append(name)
    return found, strange
