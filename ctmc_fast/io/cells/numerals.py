"""Numbers as people write them: either decimal mark, thousands separators, percent signs, dashes for zero."""

import functools
import re
from collections.abc import Callable, Iterable
from typing import Any

from ...base.errors import InputError
from ...base.labels import PLAIN_SIGNS, is_error

PERCENT, BASIS_POINTS = 100.0, 1e4  # What a share of 1 is written as.
EXACT_INTEGERS = 2**53  # A float holds every whole number below this.
_GROUPING = "[ '’\u00a0\u202f\u2009{}]"
_DIGITS = r"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{0}[0-9]{{2}})*(?:{0}[0-9]{{3}})+)"
_GRAMMAR = {
    mark: re.compile(
        rf"(?:{_DIGITS.format(_GROUPING.format(other))}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?"
    )
    for mark, other in (".,", ",.")
}
_CURRENCIES = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY", "CHF": "CHF"}
_CURRENCY = r"(?:[$€£¥]|USD|EUR|GBP|CHF|JPY)?\s*"
_DRESSED = re.compile(rf"{_CURRENCY}([-+(]?)\s*{_CURRENCY}([0-9.,](?:.{{0,60}}?[0-9.,])??)\s*(%?)\s*{_CURRENCY}([-)]?)")
_DASH = re.compile(rf"{_CURRENCY}-{{1,2}}\s*%?")
_PLAIN = re.compile(r"[0-9]+\.?[0-9]*")
_SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}  # By what stands around the digits.


class AmbiguousMark(InputError):
    """Nothing in a table tells whether a point or a comma is its decimal mark."""

    mark = "."


def _undress(text: str) -> tuple[int, str, bool] | None:
    """The sign, the digits, and whether there is a percent sign."""
    text = text.translate(PLAIN_SIGNS).strip()
    if _DASH.fullmatch(text):
        return 1, "0", False
    match = _DRESSED.fullmatch(text)
    if not match:
        return None
    before, digits, percent, after = match.groups()
    sign = _SIGNS.get(before + after)
    if sign is None:
        return None
    return sign, digits, bool(percent)


@functools.lru_cache(maxsize=4096)
def marks_of(text: str) -> str:
    """The decimal marks under which `text` is a number: none, one or both."""
    if text.isascii() and text.isdigit():
        return ".,"
    parts = _undress(text)
    if parts is None:
        return ""
    _, digits, _ = parts
    return "".join(mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(digits))


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(marks_of(cell))
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def is_number_or_error(cell: object) -> bool:
    """A column of formulas that all failed is still one of numbers, and must not be passed over."""
    return is_number(cell) or is_error(cell)


def has_percent_sign(cell: object) -> bool:
    return isinstance(cell, str) and "%" in cell


def currencies(cells: Iterable[object]) -> list[str]:
    text = "".join(map(str, cells))
    return [code for sign, code in _CURRENCIES.items() if sign in text or code in text]


def to_number(cell: Any, decimal: str) -> float | None:
    """The number as written, so 5% gives 5; None if it is none under this decimal mark."""
    if not isinstance(cell, str):
        return float(cell) if is_number(cell) else None
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    parts = _undress(cell)
    if parts is None:
        return None
    sign, digits, _ = parts
    if not _GRAMMAR[decimal].fullmatch(digits):
        return None
    plain = re.sub(rf"[^-+0-9eE{decimal}]", "", digits).replace(",", ".")
    return sign * float(plain) + 0.0  # Adding zero turns -0.0 into 0.0.


def number_or_zero(cell: object) -> float:
    """Under whichever decimal mark fits."""
    return to_number(cell, ".") or to_number(cell, ",") or 0.0


def decimal_mark(cells: Iterable[object], place: Callable[[str], str]) -> str | None:
    """The mark that the cells show; None if they have none. If all are like 1,234, `AmbiguousMark` is raised."""
    proof: dict[str, str] = {}
    doubtful = None
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = marks_of(cell)
            if len(marks) == 1:
                proof.setdefault(marks, cell)
            elif marks:
                doubtful = doubtful or cell
    if len(proof) == 2:
        raise InputError(
            f"{place(proof['.'])} has {proof['.']!r}, but {place(proof[','])} has {proof[',']!r}: "
            "the decimal marks differ. Write all numbers one way."
        )
    if doubtful and not proof:
        error = AmbiguousMark(
            f"{place(doubtful)} has {doubtful!r}, which may hold a decimal mark or a thousands separator. "
            "Pass `decimal='.'` or `decimal=','`."
        )
        error.mark = "," if "," in doubtful else "."
        raise error
    return next(iter(proof), None)
