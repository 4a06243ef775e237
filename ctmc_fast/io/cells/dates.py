"""A column of times: dates in the usual spellings, or numbers."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...base import labels
from ...base.errors import InputError, caution, in_context, listing
from ...base.notes import Note
from ...kernels.base.jit import Array
from ..layouts.layout import DATES
from . import numerals
from .headers import Header, Role, key
from .lengths import UNITS, checked_unit, unit_in
from .records import Records
from .sheet import Sheet
from .spelt_dates import DateSpelling, dates_in, first_fit, plain_days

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
    if unit not in (None, DATES):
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
    if _SERIALS[0] < low and high < _SERIALS[1] and (unit or not re.search("year|quarter|month", key(name))):
        dates = _EXCEL_EPOCH + (values * _SECONDS_A_DAY).round().astype("timedelta64[s]")
        first = dates.min().astype("datetime64[D]")
        notes.append(
            Note(
                f"The numbers in {name!r} were read as Excel's dates, from {first}. Pass `time_unit=` if they are not.",
                code="time_unit",
            )
        )
        return dates
    if unit == DATES:
        raise InputError(f"The unit of {name!r} is dates, but its numbers, from {low:g} to {high:g}, are none.")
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
    unit = checked_unit(spelling.time_unit) or records.declared_unit(j, (*UNITS, DATES))
    records.units[j] = "dates"
    if spelling.date_format is None:
        first = [cell for cell in records.first_cells(j) if re.search(r"\d", str(cell))] or [""]
        is_packed = unit in (None, DATES) and all(re.fullmatch(_PACKED, str(cell)) for cell in first)
        if not is_packed and numerals.is_number(first[0]):
            values, _ = records.numbers(j)
            times = _numbered_times(values, records.names[j], unit, records.notes)
            records.units[j] = "dates" if times.dtype.kind == "M" else unit or unit_in(records.names[j]) or "years"
            if unit is None:
                records.record_unit(j, records.units[j])
            return times
        dates = records.dates(j)
        if dates is not None and dates.max() <= _LAST_DATE:
            return dates
    codes, cells = records.distinct(j)
    dates = dates_in(cells, spelling, records.notes)[codes]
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
    records.declared_unit(j, (*UNITS, DATES))
    if (unit := records.units[records.columns["time"]]) in UNITS:
        spelling = spelling._replace(time_unit=unit)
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
    plain = plain_days(pd.Series(distinct, dtype=object).str.lower())
    dates = first_fit(plain, ("%Y %m %d", "%Y %b %d") if "day" in parts else ("%Y %m", "%Y %b")).to_numpy()[codes]
    j = parts.get("month", parts.get("quarter", 0))
    records.refuse(np.isnat(dates), j, "With its year it makes no date; or name one with `time=`.")
    records.notes.append(
        Note(
            f"The columns {listing(repr(records.names[j]) for j in parts.values())} together give the time.",
            code="column_read",
        )
    )
    return dates
