"""Units and lengths of time, in any spelling. Every reader, and the command line, takes them from here.

A *length* is written as 5y, 6 months or Three-year. An *ordinal* numbers a period from now, as in Year 1, Q3 or M12.
"""

import re
from typing import Any, NamedTuple

from ...base import checks
from ...base.labels import tidy
from ...data.clock import DAYS_A_YEAR
from . import numerals

UNITS = {"years": 1.0, "quarters": 4.0, "months": 12.0, "weeks": DAYS_A_YEAR / 7, "days": DAYS_A_YEAR}  # In a year.
MONTHS_ON_BOOK = "mob|months?onbooks?|loanage|seasoning|mths?|mes|mois|monat"
_SPELLINGS = {
    "years": "years?|yrs?|jahre?n?|ans?|ann[eé]es?|años?",
    "quarters": "quarters?|qtrs?|quartale?|trimestres?",
    "months": "months?|mths?|mos?|mnths?|monate?n?|mois|mes(?:es)?",
    "weeks": "weeks?|wks?|wochen?",
    "days": "days?|tagen?|jours?",
}
UNIT_WORD = "|".join(_SPELLINGS.values())
_WORDS = {word: k for k, word in enumerate("one two three four five six seven eight nine ten eleven twelve".split(), 1)}
_WORDS |= {"half": 0.5, "fifteen": 15, "twenty": 20, "thirty": 30}  # type: ignore[dict-item]
_NUMBER = r"\d{1,4}(?:[.,]\d+)?"
_COUNT = rf"{_NUMBER}|{'|'.join(_WORDS)}"
LENGTH = rf"(?<![\w.,-])({_COUNT})[- ]?({UNIT_WORD}|[ym])\b"  # Within a sentence.
_MONTH_SLACK = 2  # Days.
_DIGITS = 15


class Counted(NamedTuple):
    """A number of some unit; None if the cell does not say which."""

    number: float
    unit: str | None
    is_ordinal: bool


def checked_unit(time_unit: str | None) -> str | None:
    return None if time_unit is None else checks.choice(time_unit, "time_unit", UNITS)


def unit_of(word: str) -> str | None:
    """From a word, or a first letter."""
    word = word.lower()
    return next((unit for unit, spelt in _SPELLINGS.items() if word == unit[0] or re.fullmatch(spelt, word)), None)


def unit_in(name: str) -> str | None:
    """The unit that a column's name states, as in RemainingMonths, Maturity (m) or term_yrs."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    words = re.findall(r"[^\W\d_]+", spaced)
    if re.fullmatch(MONTHS_ON_BOOK, "".join(words)):
        return "months"
    bracketed = re.findall(r"[(\[](?:in )?([^\W\d_]+)\.?[)\]]", spaced)
    last_letter = words[-1:] if len(words) > 1 else []
    whole_words = [word for word in words if len(word) > len("mo")]
    run_on = re.findall("years|quarters|months|weeks|days", spaced)
    return next(filter(None, map(unit_of, [*bracketed, *whole_words, *last_letter, *run_on])), None)


def tidy_years(years: Any) -> Any:
    """Whole months, where that is within two days: 365 days are a year."""
    months = (12 * years + 0.5) // 1
    gap = months / 12 - years
    is_near = (abs(gap) * DAYS_A_YEAR <= _MONTH_SLACK) & (months > 0)
    return years + gap * is_near  # Unlike np.where, this leaves a float a float.


def in_years(number: float, unit: str) -> float:
    return round(tidy_years(number / DAYS_A_YEAR), _DIGITS) if unit == "days" else number / UNITS[unit]


def _number(count: str) -> float:
    return float(_WORDS.get(count) or count.replace(",", "."))


def years_of(count: str, unit: str) -> float:
    """From the two groups of `LENGTH`."""
    return in_years(_number(count), unit_of(unit) or "years")


def counted_in(cell: object) -> Counted | None:
    """A length, an ordinal, or a plain number."""
    if numerals.is_number(cell):
        return None if numerals.has_percent_sign(cell) else Counted(numerals.number_or_zero(cell), None, False)
    text = str(tidy(cell)).lower()
    if match := re.fullmatch(rf"\+?({_COUNT})(st|nd|rd|th|\.)?[-_ ]?({UNIT_WORD}|[yqmwd])\.?", text):
        return Counted(_number(match[1]), unit_of(match[3]), is_ordinal=bool(match[2]))
    if match := re.fullmatch(r"(\d+) ?y[a-z]*,? ?(\d+) ?m[a-z]*", text):
        return Counted(12.0 * int(match[1]) + int(match[2]), "months", is_ordinal=False)
    if match := re.fullmatch(rf"({UNIT_WORD}|[yqm]|t|p|x|period)[-_ .]*\+? ?({_COUNT})", text):
        return Counted(_number(match[2]), unit_of(match[1]), is_ordinal=True)
    return None


def length_in(cell: object, column: str = "") -> float | None:
    """Years, from a cell such as 3Y or Three-year; or from a number, in the unit that its column's name gives."""
    found = counted_in(cell)
    if found is None or found.is_ordinal:
        return None
    return in_years(found.number, found.unit or unit_in(column) or "years")
