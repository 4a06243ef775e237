"""The periods that a forecast's labels name, as years from now.

A *calendar* label is a year, a half, a quarter, a month or a date, and is set against the date of the report. Any other
counts from now: a length such as 2y closes a period, and an ordinal such as Year 2 numbers one.
"""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, caution, listing
from ...base.hints import Moment
from ...base.labels import tidy
from ...base.layout_lines import FILL_IN, layout_lines
from ...base.notes import NO_EFFECT, Note
from ...data.clock import ZONED, calendar_months, whole_months
from ...kernels.base.jit import Array
from ..layouts.patterns import pattern_for
from .dates import times_of
from .lengths import UNITS, counted_in, unit_in
from .spelt_dates import DateSpelling

MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_YEAR = r"(?:fy|cy)? ?(?P<year>(?:19|20|21)\d\d)"
_SHORT_YEAR = r"(?:fy|cy)? ?'?(?P<year>(?:19|20|21)?\d\d)"
_GAP = r"[-_/.: ]*"
_MONTH_NAME = rf"(?P<month>{'|'.join(MONTHS)})[a-z]*"
_NAMED = [
    rf"(?:x|y|year ?)?{_YEAR}(?:\.0)? ?\(?(?:[aefp]|actual|est|forecast)?\)?",
    r"(?:fy|cy) ?'?(?P<year>\d\d)[aefp]?",
    rf"x?{_SHORT_YEAR}{_GAP}(?P<kind>[qh])(?P<part>[1-4])",
    rf"(?P<kind>[qh])(?P<part>[1-4]){_GAP}{_SHORT_YEAR}",
    rf"(?P<part>[1-4])(?P<kind>[qh]){_GAP}{_SHORT_YEAR}",
    rf"x?{_YEAR}(?:[-_/ ]?m|[-_/ ]|(?=\d\d$))(?P<month>0?[1-9]|1[0-2])",
    rf"(?P<month>0?[1-9]|1[0-2])[-/]{_YEAR}",
    rf"(?P<month>0?[1-9]|1[0-2]){_YEAR}",
    rf"{_MONTH_NAME}{_GAP}{_SHORT_YEAR}",
    rf"{_YEAR}{_GAP}{_MONTH_NAME}",
]
_DATE = (
    r"\d{4}-\d\d-\d\d.*|(19|20)\d{6}|\d+[-/. ]+(\d\d?|[a-z]{3,9})[-/., ]+\d+"
    r"|[a-z]{3,9}\.? \d\d?,? \d{4}|\d\d?[a-z]{3}\d{2,4}"
)
_SERIALS = (30_000, 80_000)  # Excel's day numbers, from 1982.
_LATEST_YEAR = 2089  # That a year of two digits can mean.
_MONTHS_IN = {"q": 3, "h": 6}
_ROUNDING = 1e-9
_LAST_BUSINESS_DAYS = 3.1 / 28  # Of a month: a date this near its end stands for that end.
_MOST_SKIPPED = 5  # Rows, in a message.
_LONGEST = 200  # Years.
UNIT_ASSUMED = "period_length_assumed"  # The code of a note that the periods were only numbered.


class PeriodTimes(NamedTuple):
    """In years from now. One that is over has an end of 0 or less."""

    starts: Array
    ends: Array
    unit: str  # For a reader.
    are_days: bool = False  # Whether each label names the day on which its value begins, and now is one of them.


def _named_period(cell: object) -> tuple[int, int] | None:
    """Its first month, counted from year 0, and its length in months."""
    text = str(tidy(cell)).lower()
    match = next(filter(None, (re.fullmatch(pattern, text) for pattern in _NAMED)), None)
    if match is None:
        return None
    parts = match.groupdict()
    january = 12 * (int(parts["year"]) + 2000 * (len(parts["year"]) == 2))
    if month := parts.get("month"):
        return january + (MONTHS.index(month) if month in MONTHS else int(month) - 1), 1
    if kind := parts.get("kind"):
        length = _MONTHS_IN[kind]
        first = length * (int(parts["part"]) - 1)
        return (january + first, length) if first < 12 else None
    return january, 12


def _is_date(cell: object) -> bool:
    if isinstance(cell, datetime.date) or re.fullmatch(_DATE, str(tidy(cell)).lower()):
        return True
    return re.fullmatch(r"\d{5}", str(tidy(cell))) is not None and _SERIALS[0] < int(tidy(cell)) < _SERIALS[1]


def is_calendar(cell: object) -> bool:
    return _named_period(cell) is not None or _is_date(cell)


def is_period(cell: object) -> bool:
    return is_calendar(cell) or is_fiscal_year(cell) or counted_in(cell) is not None


def months_of_labels(cells: Sequence[object], *, spelling: DateSpelling, like: Moment) -> tuple[Array, Array]:
    """The first and last day of each calendar label, in `calendar_months`. Two-digit years are near the date `like`."""
    named = [_named_period(cell) for cell in cells]
    if None not in named:
        first, length = np.array(named, dtype=float).T
        return first, first + length - _ROUNDING
    latest_year = int(calendar_months(like, "as_of")) // 12 + 50
    dates = times_of(cells, "date", spelling._replace(time_unit=None, latest_year=latest_year), notes=[])
    days = calendar_months(dates, "A date")
    return days, days


def _neighbours(points: Array, alone: float) -> tuple[Array, Array]:
    """The gap before and after each point, as far as the others tell."""
    distinct = np.unique(points)
    gaps = np.diff(distinct) if len(distinct) > 1 else np.array([alone])
    place = np.searchsorted(distinct, points)
    return np.append(gaps[0], gaps)[place], np.append(gaps, gaps[-1])[place]


def _dated(
    cells: Sequence[object], now: float | None, spelling: DateSpelling, notes: list[Note]
) -> tuple[Array, Array, bool]:
    """In months, and whether the dates open their periods. They do unless all are the ends of months."""
    dates = times_of(cells, "date", spelling._replace(time_unit=None, latest_year=_LATEST_YEAR), notes=notes)
    closing = calendar_months(dates + np.timedelta64(1, "D"), "A date")
    if (-closing % 1 > _LAST_BUSINESS_DAYS).any():
        opening = calendar_months(dates, "A date")
        notes.append(Note("Each date was taken as the start of its period.", code="periods_read"))
        return opening, opening + _neighbours(opening, alone=12)[1], True
    closing = np.ceil(closing)
    text = "The dates are the ends of months, so each was taken as the end of its period."
    if now is not None and abs(closing.min() - now) < _ROUNDING:
        text += " The first is the date of the report, so its values are history. If they lie ahead, name the periods."
        if re.match(ZONED, str(cells[0])):
            text += " If the dates are in UTC, name your own time zone." + layout_lines("forecasts", time_zone=FILL_IN)
        caution(notes, Note(text, code="periods_read"))
    else:
        notes.append(Note(text, code="periods_read"))
    return closing - _neighbours(closing, alone=12)[0], closing, False


def _spread_out(starts: Array, ends: Array, notes: list[Note]) -> tuple[Array, Array]:
    """In months. Mar, Jun and Sep stand for the quarters that they close, and Q4 of each year for that year."""
    gaps = np.unique(np.diff(np.unique(ends)))
    if len(gaps) != 1 or gaps[0] not in (3, 6, 12) or (ends - starts >= gaps[0]).any() or (ends % gaps[0]).any():
        return starts, ends
    notes.append(Note(f"Each label was taken as the end of a period of {gaps[0]:g} months.", code="periods_read"))
    return ends - gaps[0], ends


def _respelt(cell: object, name: str) -> object:
    """In a column of quarters, 2026.1, 20261 and 202601 are the first of 2026."""
    match = re.fullmatch(r"(\d{4})[.,0]?([1-4])", str(tidy(cell)))
    return f"{match[1]}Q{match[2]}" if match and unit_in(name) == "quarters" else cell


def is_fiscal_year(cell: object) -> bool:
    match = re.fullmatch(r"(?:fy ?)?(?:20)?(\d\d)[/-](?:20)?(\d\d)", str(tidy(cell)).lower())
    return match is not None and int(match[2]) == int(match[1]) + 1 > 12


def _on_calendar(
    cells: Sequence[object], as_of: Moment | None, spelling: DateSpelling, notes: list[Note]
) -> PeriodTimes:
    now = None if as_of is None else float(whole_months(calendar_months(as_of, "as_of")))
    named, are_days = [_named_period(cell) for cell in cells], False
    if None not in named:
        starts, lengths = np.array(named, dtype=float).T
        ends = starts + lengths
        names = {1: "months", 3: "quarters", 6: "half-years", 12: "years"}
        unit = "calendar " + " and ".join(names[int(length)] for length in np.unique(lengths))
        starts, ends = _spread_out(starts, ends, notes)
    elif any(named):
        raise InputError(f"The periods mix dates with names: {listing(cells)}. Write them all one way.")
    else:
        starts, ends, opens = _dated(cells, now, spelling, notes)
        are_days = opens and (as_of is None or calendar_months(as_of, "as_of") in starts)
        unit = "dates"
    if now is None:
        now = starts.min()
        text = f"The first period, {tidy(cells[int(np.argmin(starts))])}, was taken to start now. Pass `as_of=` if not."
        if ends.min() < calendar_months(datetime.date.today(), "today") - 12:
            caution(notes, Note(text, code="as_of_assumed"))
        else:
            notes.append(Note(text, code="as_of_assumed"))
    return PeriodTimes(whole_months(starts - now) / 12, whole_months(ends - now) / 12, unit, are_days)


def _from_now(
    cells: Sequence[object], name: str, time_unit: str | None, model_period: float | None, notes: list[Note]
) -> PeriodTimes:
    usual = model_period or 1.0
    found = [one for one in map(counted_in, cells) if one is not None]
    units = [one.unit or time_unit or unit_in(name) for one in found]
    numbers = np.array([one.number for one in found])
    is_time = re.fullmatch(r"(time|start|from)\b.*", name.lower().replace("_", " ")) is not None
    if None in units and not is_time:
        length = "a year" if usual == 1 else f"{usual:.3g} years"
        text = f"The periods are only numbered, and each was taken as {length}. Pass `time_unit=` to change that."
        notes.append(Note(text, code=UNIT_ASSUMED if model_period is None else "periods_read"))
    one_unit = np.array([1 / UNITS[unit] if unit else 1.0 if is_time else usual for unit in units])
    unit = " and ".join(dict.fromkeys(unit or ("years" if is_time else "periods") for unit in units)) + " from now"
    years = numbers * one_unit
    if years.max() > _LONGEST:
        raise InputError(
            f"{numbers.max():g} would be {years.max():.0f} years from now. Write it as in 2026Q1 or 2026-03."
        )
    if is_time and years.min() > 0:
        raise InputError(
            f"The column {name!r} starts at {numbers.min():g}, so nothing says what holds now. A value holds from its "
            "time on: start at 0. If the column numbers the periods from 1, call it 'year', 'quarter' or 'month'."
        )
    if is_time:
        return PeriodTimes(years, years + _neighbours(years, alone=one_unit[0])[1], unit, are_days=True)
    is_stated_length = any(one.unit and not one.is_ordinal for one in found)
    is_spaced = (
        not any(one.is_ordinal for one in found) and np.diff(np.unique(np.append(numbers, 0))).min(initial=9) != 1
    )
    if years.min() > 0 and (is_stated_length or is_spaced or (numbers % 1).any()):
        closing = np.unique(np.append(years, 0.0))
        return PeriodTimes(closing[np.searchsorted(closing, years) - 1], years, unit)
    if numbers.min() == 0:
        notes.append(Note("The period numbered 0 was taken to start now. Delete it if it is history.", "periods_read"))
        return PeriodTimes(years, years + _neighbours(years, alone=one_unit[0])[1], unit, are_days=True)
    return PeriodTimes(years - one_unit, years, unit)


def read_periods(
    cells: Sequence[object],
    name: str,
    *,
    as_of: Moment | None,
    spelling: DateSpelling,
    model_period: float | None,
    notes: list[Note],
) -> PeriodTimes:
    """From distinct labels, and the `name` of their column. One only numbered lasts `model_period`, or a year."""
    cells, time_unit = [_respelt(cell, name) for cell in cells], spelling.time_unit
    if fiscal := next(filter(is_fiscal_year, cells), None):
        raise InputError(
            f"{fiscal!r} does not say in which month it ends. Write each period's last day, as in 2027-03-31."
        )
    if strangers := [cell for cell in cells if not is_period(cell)]:
        raise InputError(
            f"{strangers[0]!r} names no period. Write it as in 2026, 2026Q1, 2026-03-31, Year 1 or 18m, or leave its "
            "row out." + layout_lines("forecasts", skip=[pattern_for([one]) + "*" for one in strangers[:_MOST_SKIPPED]])
        )
    on_calendar = [is_calendar(cell) for cell in cells]
    if not any(on_calendar):
        return _from_now(cells, name, time_unit, model_period, notes)
    if not all(on_calendar):
        raise InputError(f"The periods mix the calendar with times from now: {listing(cells)}. Write them one way.")
    if time_unit is not None:
        notes.append(Note("`time_unit=` has no effect, since the periods are on the calendar.", code=NO_EFFECT))
    return _on_calendar(cells, as_of, spelling, notes)
