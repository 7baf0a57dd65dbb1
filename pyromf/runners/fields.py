"""Fill the `{{fields}}` of templates and arguments."""

import re
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

from pyromf.core.errors import InputError, unknown

FIELD = re.compile(r"\{\{([^{}:\n]++)(?::([^{}\n]*+))?\}\}")
_WIDTH = 20  # CalculiX and Abaqus read this many characters of a number, and drop the rest unsaid
_LARGEST_FORMAT = 1000  # a width or a precision past this is a slip, and could fill the memory

Quote = Callable[[re.Match[str], str], str]
"""Makes a field's value safe at that field's place in its text."""


def fitted(value: Any) -> str:
    """A number with as many of its digits as fit a field of a deck."""
    text, digits = str(value), 17
    while len(text) > _WIDTH:
        digits -= 1
        text = f"{float(value):.{digits - 1}e}"
    return text


class Fields:
    """The values of one run.

    Attributes:
        written: Each field that has been filled, with its text.
    """

    def __init__(self, values: Mapping[str, Any], derived: Mapping[str, float]) -> None:
        self._values, self._derived = {**values, **derived}, derived
        self.written: dict[str, str] = {}

    def fill(self, text: str, quote: Quote | None = None) -> str:
        """One pass, so that a value is never itself taken for a field."""

        def value(field: re.Match[str]) -> str:
            self.written[field[0][2:-2].strip()] = found = self._text(field)
            return quote(field, found) if quote else found

        return FIELD.sub(value, text)

    def _text(self, field: re.Match[str]) -> str:
        name, form = field[1].strip(), field[2] or ""
        if name not in self._values:
            raise unknown(f"name in {field[0]},", name, self._values)
        value = self._values[name]
        if name in self._derived and value.is_integer() and form[-1:] in ("", "d"):
            value = int(value)  # it may be a count, which a solver would refuse as 60.0
        try:
            if not form:
                return fitted(value) if isinstance(value, Real) else str(value)
            if any(int(size) > _LARGEST_FORMAT for size in re.findall(r"\d+", form)):
                raise ValueError("it is too wide")
            return format(value, form)
        except (ValueError, TypeError, OverflowError) as error:
            raise InputError(f"{field[0]} cannot be filled: {error}. Fix its format.") from None
