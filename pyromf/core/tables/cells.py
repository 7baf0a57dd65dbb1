"""What one cell means, and how to write one so that a spreadsheet runs nothing."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad\x1a"))
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u2019": "'"})
_SIGNS |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF01, 0xFF5F)}  # full-width ASCII
_PLAIN = re.compile(r"[-+]?(?:\d+|(?:0|\d{4,})?\.\d+|\d+\.(?:\d{1,2}|\d{4,}))(?:[eE][-+]?\d+)?")
# Fortran writes D for E, and drops the letter before an exponent of three digits.
_EXPONENT = r"(?:[eEdD](?P<power>[-+]?\d+)|(?<=[.,\d]{4})(?P<bare>[-+]\d{3}))?"
_FORMS = {
    mark: re.compile(
        rf"(?P<sign>[-+]?)(?=[{mark}]?\d)"
        rf"(?P<whole>\d*|[1-9]\d{{0,2}}(?P<gap>[{other} '])\d{{3}}(?:(?P=gap)\d{{3}})*)"
        rf"(?:[{mark}](?P<part>\d*))?{_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_COMPARED = 5  # numbers above one that may be cut short, by which its form is judged
_SPARE = 5  # characters by which a number that is printed in full may be shorter than its like
_SMALL = 1e-3  # a value below this is near those that are printed with an exponent
_NO_VALUE = re.compile(
    r"|-+|\?|\*+|[-+]?(?:nan|inf|infinity)|n/?a|n\.a\.|null|none|missing|fail(?:ed)?|error"
    r"|#n/a|#nv|#[a-z/0]+[!?]|<na>",
    re.IGNORECASE,
)


def tidy(cell: Any) -> str:
    """A cell's text, without stray spaces or the quote that escapes it for a spreadsheet."""
    text = "" if cell is None else str(cell)
    text = (text if text.isascii() else text.translate(_INVISIBLE)).strip().strip("\x1a")
    return text[1:].strip() if text[:1] == "'" and looks_like_formula(text[1:]) else text


def looks_like_formula(text: str) -> bool:
    return text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))


def fold(name: Any) -> str:
    """A name without what people vary freely: case, spacing and the spelling of accents."""
    text = unicodedata.normalize("NFKC", tidy(name)).casefold()
    return " ".join(text.replace("_", " ").split())


def matches(name: Any, among: Sequence[Any]) -> list[int]:
    """Where a name is in `among`: as it is written, or else in another case or spacing."""
    for form in (tidy, fold):
        wanted = form(name)
        if found := [i for i, each in enumerate(among) if form(each) == wanted]:
            return found
    return []


def readings(cell: Any) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number. No value is NaN."""
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return dict.fromkeys(".,", float(str(cell)))
    text = tidy(cell)
    if _PLAIN.fullmatch(text):
        return dict.fromkeys("." if "." in text else ".,", float(text))
    text = re.sub(r"\s", " ", text.translate(_SIGNS))
    if _NO_VALUE.fullmatch(text):
        return dict.fromkeys(".,", math.nan)
    found = {}
    for mark, form in _FORMS.items():
        if (match := form.fullmatch(text)) and not (match["bare"] and match["part"] is None):
            whole, power = re.sub(r"\D", "", match["whole"]), match["power"] or match["bare"] or 0
            if not (match["gap"] and power):
                found[mark] = float(f"{match['sign']}0{whole}.{match['part'] or 0}e{power}")
    return found


def is_numeric(cell: Any) -> bool:
    return any(map(math.isfinite, readings(cell).values()))


def is_accountants(cell: Any) -> bool:
    """Whether it is a negative number as in a ledger: (0.018), or 0.018-."""
    return bool(re.fullmatch(r"\([\d., ]+\)|[\d., ]+-", tidy(cell)))


def are_numbers(cells: Iterable[Any]) -> bool:
    """Whether a column is meant to hold numbers: most of its cells that have a value look so."""
    found = [(cell, list(readings(cell).values())) for cell in cells]
    votes = [
        bool(own) or is_accountants(cell) for cell, own in found if not any(map(math.isnan, own))
    ]
    return 2 * sum(votes) > len(votes)


def is_cut(cell: Any, above: Sequence[Any], surely: bool = False) -> bool:
    """Whether the number that ends a file, with no line break, may be the start of a longer one.

    That is judged by the form of the numbers `above` it. It is so `surely` if several of those
    have one form with an exponent, and it is the beginning of that form.
    """
    text, above = tidy(cell), [tidy(each) for each in above[-_COMPARED:] if is_numeric(each)]
    own, *forms = (
        re.sub(r"\d", "9", each.lstrip("+-")).replace("+", "-") for each in (text, *above)
    )
    begun = len(set(forms)) == 1 and forms[0] != own and forms[0].startswith(own)
    powers = [bool(re.search(r"\d[eEdD][-+]?\d", each)) for each in (text, *above)]
    if surely:
        return begun and len(forms) > 2 and powers[-1]
    if re.fullmatch(r"[-+.]|.*[\d.][eEdD](?:[-+]|-0)?", text):
        return True
    if not (above and is_numeric(text)):
        return False
    own_size, size = (min(map(abs, readings(each).values())) for each in (text, above[-1]))
    lost_power = not powers[0] and 1 <= own_size < 10 and (powers[-1] or 0 < size < _SMALL)
    lost_digits = len(own) < min(map(len, forms)) - _SPARE
    return lost_power or lost_digits or (begun and (powers[-1] or len(forms[0]) > _SPARE))


def to_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Text that could be taken for a formula gets a leading quote, which reading removes."""
    lines = []
    for row in rows:
        cells = [_escaped(cell) for cell in row]
        # Where a spreadsheet splits at semicolons or tabs, a formula could start after one.
        risky = any(isinstance(cell, str) and set(cell) & set(";\t") for cell in cells)
        line = io.StringIO()
        quoting: Any = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
        csv.writer(line, quoting=quoting).writerow(cells)
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def _escaped(cell: Any) -> Any:
    if isinstance(cell, str):
        return f"'{cell}" if looks_like_formula(cell) and not is_numeric(cell) else cell
    return None if isinstance(cell, float) and math.isnan(cell) else cell
