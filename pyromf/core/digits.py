"""How many digits place a number within its range."""

import math
from typing import Any

USUAL = 6
_WHOLE = 17  # these tell any two floats apart


def enough(low: float, high: float) -> int:
    """The usual significant digits, and one more for each that the whole range shares."""
    if not high > low:
        return USUAL
    shared = math.floor(math.log10(max(abs(low), abs(high)) / (high - low)))
    return min(_WHOLE, USUAL + max(0, shared))


def shown(value: Any, digits: int = USUAL) -> str:
    """A float to so many significant digits, and anything else as it is. NaN is blank."""
    if isinstance(value, float):  # rounded first, so that 1234 to three digits is not 1.23e+03
        rounded = float(f"{value:.{digits}g}")
        return "" if math.isnan(value) else f"{rounded:.{max(digits, USUAL)}g}"
    return "" if value is None else str(value)
