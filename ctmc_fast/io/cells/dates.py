"""A column of times: dates in the usual spellings, or numbers."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...base import labels
from ...base.errors import InputError, caution, in_context, listing
from ...base.notes import Note
from ...data.clock import ZONED
from ...kernels.base.jit import Array
from . import numerals
from .headers import Header, Role, key
from .lengths import UNITS, checked_unit, unit_in
from .records import Records
from .sheet import Sheet

_CLOCK = r"^(.*?)(?:[ t,:]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?)?$"
_PLAIN = (
    "%Y %m %d",
    "%d %b %Y",
    "%b %d %Y",
    "%Y %b %d",
    "%d%b%Y",
    "%d %b %y",
    "%b %d %y",
    "%d%b%y",
    "%Y %m",
    "%m %Y",
    "%b %Y",
    "%b %y",
)
_ORDERS = {"day": ("%d %m %Y", "%d %m %y"), "month": ("%m %d %Y", "%m %d %y"), "year": ("%y %m %d",)}
_LONGEST_SPAN = 300  # Years. Numbers that span more are in some other unit.
_LIKELY_SPAN = 40
_SERIALS = (3000, 80_000)  # Excel's day numbers, from 1908 to 2119.
_LAST_DATE = np.datetime64("2199-12-31")  # Later ones stand for "no end".
_EXCEL_EPOCH = np.datetime64("1899-12-30", "us")
_SECONDS_A_DAY = 86_400
_FIRST_YEAR, _LAST_YEAR = 1900, 2199
_EPOCH_YEAR = 1970
_ROUNDING = 1e-6
_TRIAL_ROWS = 100  # Tried first, to spare a long column that holds no dates.
_NO_END = r"(?i)(?<!\d)(9999|2999|4712|2099|2100)(?!\d)|^99991231|^(present|current|open|ongoing|now)$"
_PACKED = r"(1[89]|20)\d\d(0[1-9]|1[0-2])(\d\d)?(\.0)?"  # 20201231 or 202012


class DateSpelling(NamedTuple):
    """What is known of how times are written."""

    dayfirst: bool | None = None
    date_format: str | None = None
    time_unit: str | None = None
    latest_year: int | None = None  # The last that a year of two digits can mean.


def _parse(texts: pd.Series, layout: str, latest_year: int | None = None) -> pd.Series:
    """Missing where the text does not fit. A two-digit year is in the century up to `latest_year`, by default next."""
    if "%z" in layout.lower():  # One column of pandas cannot hold several zones.
        texts = texts.map(lambda text: pd.to_datetime(text, format=layout, errors="coerce").tz_localize(None))
    dates = pd.to_datetime(texts, format=layout, errors="coerce", utc=True)
    dates = dates.dt.tz_localize(None).astype("datetime64[us]")
    if "%y" in layout:
        latest = latest_year or datetime.date.today().year + 1
        century = pd.DateOffset(years=100)
        dates = dates.where(dates.dt.year <= latest, dates - century)
        dates = dates.where(dates.dt.year > latest - 100, dates + century)
    return dates


def _first_fit(texts: pd.Series, layouts: tuple[str, ...], latest_year: int | None = None) -> pd.Series:
    dates = _parse(texts, layouts[0], latest_year)
    for layout in layouts[1:]:
        left = dates.isna()
        if left.any():
            dates[left] = _parse(texts[left], layout, latest_year)
    return dates


def _settle_order(days: pd.Series, original: pd.Series, spelling: DateSpelling, notes: list[Note]) -> pd.Series:
    """Dates written as three numbers. The order that fits most is taken; if two do and differ, the user is asked."""
    if spelling.dayfirst is None:
        orders = list(_ORDERS)
    else:
        orders = ["day"] if spelling.dayfirst else ["month"]
    readings = {order: _first_fit(days, _ORDERS[order], spelling.latest_year) for order in orders}
    most = max(dates.count() for dates in readings.values())
    order, *rivals = [order for order, dates in readings.items() if dates.count() == most]
    if most == len(days):
        for rival in rivals:
            differ = readings[rival] != readings[order]
            if differ.any():
                raise InputError(
                    f"The date {original[differ.idxmax()]!r} could have the {order} or the {rival} first, "
                    "and no other date settles it. Pass `dayfirst=True` or `dayfirst=False`"
                    + (", or `date_format=`." if spelling.latest_year is None else ".")
                )
    if spelling.dayfirst is None:
        notes.append(Note(f"Dates were read with the {order} first.", code="date_order"))
    return readings[order]


def _plain_days(days: pd.Series) -> pd.Series:
    """Lower-case dates as numbers and three-letter months, parted by spaces. A quarter becomes its last month."""
    days = days.str.replace(r"(?<=\d)(st|nd|rd|th)\b|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", "", regex=True)
    days = days.str.replace(r"([a-z]{3})[a-z]+", r"\1", regex=True)
    days = days.str.replace(r"[-/.,\s\u00a0]+", " ", regex=True).str.strip()
    days = days.str.replace(r"^(\d{4})(\d\d)(\d\d)?$", r"\1 \2 \3", regex=True).str.strip()
    days = days.str.replace(r"^(q[1-4]) ?(\d{4})$", r"\2\1", regex=True)
    days = days.str.replace(r"(?<=^\d{4})m", " ", regex=True)
    return days.str.replace(r"^(\d{4}) ?q([1-4])$", lambda match: f"{match[1]} {3 * int(match[2])}", regex=True)


def _spelt_dates(texts: pd.Series, spelling: DateSpelling, notes: list[Note]) -> pd.Series:
    latest_year = spelling.latest_year
    parts = texts.str.lower().str.extract(_CLOCK)
    days = _plain_days(parts[0])
    dates = _first_fit(days, _PLAIN, latest_year)
    numeric = days.str.fullmatch(r"\d\d? \d\d? \d\d(\d\d)?", na=False)
    if numeric.any():
        dates[numeric] = _settle_order(days[numeric], texts, spelling, notes)
    if not days.str.contains(r"\d{4}", na=True).all():
        limit = "is not in the future" if latest_year is None else f"is not after {latest_year}"
        notes.append(Note(f"Two-digit years were read as the latest such year that {limit}.", code="two_digit_years"))
    hours, minutes, seconds = (parts[k].astype(float).fillna(0.0) for k in (1, 2, 3))
    am_or_pm = parts[4]
    hours = hours.where(am_or_pm.isna(), hours % 12 + np.where(am_or_pm == "pm", 12, 0))
    time_of_day = pd.to_timedelta(3600 * hours + 60 * minutes + seconds, unit="s")
    return (dates + time_of_day).where((hours <= 24) & (minutes < 60))


def _dates(cells: Array, spelling: DateSpelling, notes: list[Note]) -> Array:
    date_format = spelling.date_format
    texts = pd.Series([cell.isoformat() if isinstance(cell, datetime.date) else str(cell) for cell in cells.tolist()])
    if "%" not in str(date_format or ""):  # A format with codes says itself whether there is a zone.
        texts = texts.str.replace(ZONED, r"\1", regex=True)
    if date_format is not None:
        try:
            return _parse(texts, date_format, spelling.latest_year).to_numpy()
        except (ValueError, TypeError, re.error) as error:
            raise InputError(f"date_format is {date_format!r}; it must be like '%d.%m.%Y': {error}") from None
    iso = texts.str.match(r"\d{4}-\d\d-\d\d")
    dates = _parse(texts.where(iso), "ISO8601")
    left = dates.isna()
    if left.any():
        dates[left] = _spelt_dates(texts[left].astype(object), spelling, notes).astype("datetime64[us]")
    return dates.to_numpy()


def _are_whole(values: Array) -> bool:
    return np.allclose(values, values.round(), rtol=0, atol=_ROUNDING)


def _numbered_months(values: Array, name: str) -> Array | None:
    """Dates that parse as numbers: 12.2015, 2015.12, and the quarter 20154 or 2015.4."""
    whole = np.floor(values)
    fraction = values - whole
    readings = []
    if "quarter" in name.lower():
        readings.append((whole // 10, values % 10 * 3))  # 20154
        readings.append((whole, fraction * 30))  # 2015.4
    readings.append((fraction * 1e4, whole))  # 12.2015
    readings.append((whole, fraction * 100))  # 2015.12
    for years, months in readings:
        if (
            _are_whole(years)
            and _are_whole(months)
            and _FIRST_YEAR - 1 < years.min() <= years.max() < _LAST_YEAR + 1
            and 0.5 < months.min() <= months.max() < 12.5
        ):
            since_epoch = 12 * (years.round() - _EPOCH_YEAR) + months.round() - 1
            return since_epoch.astype(np.int64).astype("datetime64[M]")
    return None


def _numbered_times(values: Array, name: str, unit: str | None, notes: list[Note]) -> Array:
    if unit is not None:
        return values / UNITS[unit]
    if _numbered_months(values[:_TRIAL_ROWS], name) is not None:
        months = _numbered_months(values, name)
        if months is not None:
            span = f"from {months.min()} to {months.max()}"
            notes.append(
                Note(
                    f"The numbers in {name!r} were read as dates, {span}. Pass `time_unit=` if they are not.",
                    code="time_unit",
                )
            )
            return months
    low, high = values.min(), values.max()
    if _SERIALS[0] < low and high < _SERIALS[1] and not re.search("year|quarter|month", key(name)):
        dates = _EXCEL_EPOCH + (values * _SECONDS_A_DAY).round().astype("timedelta64[s]")
        first = dates.min().astype("datetime64[D]")
        notes.append(
            Note(
                f"The numbers in {name!r} were read as Excel's dates, from {first}. Pass `time_unit=` if they are not.",
                code="time_unit",
            )
        )
        return dates
    unit = unit_in(name)
    if unit is None and high - low > _LONGEST_SPAN:
        raise InputError(
            f"The times in {name!r} run from {low:g} to {high:g}, which is too long for years. "
            "Pass `time_unit='days'`, 'months', 'quarters' or 'years'; or, if they are dates, `date_format=`."
        )
    if unit not in (None, "years"):
        notes.append(
            Note(f"The times in {name!r} were read as {unit}. Pass `time_unit=` to change that.", code="time_unit")
        )
    if unit is None and not _FIRST_YEAR <= low <= high <= _LAST_YEAR:
        note = (
            f"The times in {name!r}, from {low:g} to {high:g}, were taken as years. Pass `time_unit=` if they are not."
        )
        if high - low > _LIKELY_SPAN and _are_whole(values):
            caution(notes, Note(note, code="time_unit_assumed"))
        else:
            notes.append(Note(note, code="time_unit_assumed"))
    return values / UNITS[unit or "years"]


def read_times(records: Records, j: int, spelling: DateSpelling) -> Array:
    """Dates, or numbers of years."""
    unit = checked_unit(spelling.time_unit)
    records.units[j] = "dates"
    if spelling.date_format is None:
        first = records.first_cells(j)
        is_packed = unit is None and all(re.fullmatch(_PACKED, str(cell)) for cell in first)
        if not is_packed and numerals.is_number(first[0]):
            values, _ = records.numbers(j)
            times = _numbered_times(values, records.names[j], unit, records.notes)
            records.units[j] = "dates" if times.dtype.kind == "M" else unit or unit_in(records.names[j]) or "years"
            return times
        dates = records.dates(j)
        if dates is not None and dates.max() <= _LAST_DATE:
            return dates
    codes, cells = records.distinct(j)
    dates = _dates(cells, spelling, records.notes)[codes]
    remedy = ", or pass `date_format=`." if spelling.latest_year is None else "."
    records.refuse(np.isnat(dates), j, f"It is not a date in the spelling of the others; correct it{remedy}")
    records.refuse(dates > _LAST_DATE, j, "A record needs a real date; delete such end markers.")
    return dates


def read_ends(records: Records, j: int, spelling: DateSpelling, *, starts: Array) -> tuple[Array, Array]:
    """The times at which spells end, in the unit of their `starts`; and whether each does, or is still open."""
    records.check_cells(j)
    codes, cells = records.distinct(j, required=False)
    is_open = np.array([labels.is_missing(cell) or re.search(_NO_END, str(cell)) is not None for cell in cells])
    if is_open.all():
        return starts, np.zeros(len(starts), dtype=bool)
    closed = np.asarray(cells)[~is_open]
    # The starts go with them, since one column may settle the order of day and month, or the unit, for both.
    _, start_cells = records.distinct(records.columns["time"])
    name = records.name_of("time")
    try:
        times = times_of([*closed.tolist(), *start_cells.tolist()], name, spelling, notes=[])[: len(closed)]
    except InputError as error:
        raise in_context(f"The column {records.names[j]!r} cannot be read as the spells' ends: ", error) from None
    ends = times[np.maximum(np.cumsum(~is_open) - 1, 0)][codes]
    has_ended = ~is_open[codes]
    if ends.dtype.kind == "M":
        has_ended &= ends <= np.datetime64("now")
    return ends, has_ended


def times_of(cells: Sequence[object], name: str, spelling: DateSpelling, *, notes: list[Note]) -> Array:
    """As `read_times`, for cells that stand in no column."""
    # With one cell a row, a date could pass for a remark.
    body = pd.DataFrame({0: pd.Series(cells, dtype=object), 1: 0})
    header = Header(Sheet("", body, top=[[name, "-"]]), row=0, names=[name, "-"], columns={"time": [0]}, missing=[])
    records = Records(header, {"time": Role((), numeric=True)}, notes)
    if len(records) < len(cells):
        raise InputError(f"Not all of {listing(cells)} are times.")
    return read_times(records, 0, spelling)


def combined_times(records: Records, parts: dict[str, int]) -> Array:
    """Dates from a column of years, one of quarters or months, and perhaps one of days."""

    def spelt(part: str, prefix: str = "") -> pd.Series:
        texts = records.each(parts[part], lambda cell: re.sub(r"^(?=\d$)", prefix, str(cell)), object, required=True)
        return pd.Series(texts)

    within = spelt("month") if "month" in parts else spelt("quarter", prefix="Q")
    texts = spelt("year") + " " + within
    if "day" in parts:
        texts += " " + spelt("day")
    codes, distinct = pd.factorize(texts)
    plain = _plain_days(pd.Series(distinct, dtype=object).str.lower())
    dates = _first_fit(plain, ("%Y %m %d", "%Y %b %d") if "day" in parts else ("%Y %m", "%Y %b")).to_numpy()[codes]
    j = parts.get("month", parts.get("quarter", 0))
    records.refuse(np.isnat(dates), j, "With its year it makes no date; or name one with `time=`.")
    records.notes.append(
        Note(
            f"The columns {listing(repr(records.names[j]) for j in parts.values())} together give the time.",
            code="column_read",
        )
    )
    return dates
