"""Times given as numbers of years or as dates.

A date with a time zone counts as the *local* date and time that it shows, since a year ends at a local midnight.
"""

import dataclasses
import datetime
import re
from typing import Any

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.hints import ArrayLike, Moment
from ..kernels.base.jit import Array

DAYS_A_YEAR = 365.25
_MICROSECONDS_A_DAY = 86_400e6
_MOST_YEARS = 1e12
_FIRST_PACKED_DATE, _LAST_PACKED_DATE = 19_000_101, 21_991_231  # Dates written as one number.
_MOST_PERIODS = 100_000
_EPOCH_YEAR = 1970
_DAY_OF_A_MONTH = 1.01 / 28
_LONGEST_MONTH = 31  # Days.
_ROUNDING = 1e-9
_A_MONTH = np.timedelta64(1, "M")
_ISO_DATE_LENGTH = len("2020-12-31")
_LOCAL_PART = r"\d{4}-\d\d-\d\d(?:[t ]\d[\d:.,]*)?|\d{8}t[\d:.,]+|.*\d:\d\d(?:[.,]\d+)?(?: ?[ap]m)?"
_ZONE = r"z|utc|gmt|(?:utc|gmt)?[-+]\d\d?(?::?\d\d){0,2}"
ZONED = rf"(?i)^({_LOCAL_PART})\s*(?:{_ZONE})\s*$"  # Text that ends in a time zone. Its one group is all before that.


def _entry(name: str, k: int, shape: tuple[int, ...]) -> str:
    return name + "".join(f"[{index}]" for index in np.unravel_index(k, shape))


def without_zone(text: str) -> str:
    return re.sub(ZONED, r"\1", text) if len(text) > _ISO_DATE_LENGTH else text


def _local_array(values: Any) -> Array:
    """NumPy would move a column of Polars or Arrow to UTC, and take one of pandas date by date."""
    if getattr(getattr(values, "dtype", None), "time_zone", None):
        values = values.dt.replace_time_zone(None)
    elif getattr(getattr(values, "type", None), "tz", None):
        values = values.to_pandas()
    if getattr(getattr(values, "dtype", None), "tz", None):
        values = getattr(values, "dt", values).tz_localize(None)
    return np.asarray(values)


def _as_dates(values: Moment | ArrayLike, name: str) -> Array:
    array = _local_array(values)
    if array.dtype.kind != "M":
        items = array.ravel().tolist()
        for k, item in enumerate(items):
            iso = isinstance(item, str) and re.match(r"\d{4}-\d\d-\d\d", item)
            if not (iso or isinstance(item, datetime.date | np.datetime64)) or item != item:
                raise InputError(
                    f"{_entry(name, k, array.shape)} is {item!r}; give a date, or text such as '2020-12-31'. "
                    "`read_histories` takes other spellings."
                )
            if isinstance(item, str):
                items[k] = without_zone(item)
            elif isinstance(item, datetime.datetime) and item.tzinfo is not None:
                items[k] = item.replace(tzinfo=None)
        array = np.array(items, dtype=object).reshape(array.shape)
    try:
        dates = array.astype("datetime64[us]", copy=False)
    except ValueError as error:
        raise InputError(f"{name} holds a bad date: {error}") from None
    if np.isnat(dates).any():
        k = int(np.argmax(np.isnat(dates)))
        raise InputError(f"{_entry(name, k, array.shape)} is missing; fill it in or drop the row.")
    return dates


def _calendar_ticks(start: float, months_on: Array) -> Array:
    """The same day and time so many months after `start`. A month's end leads to other months' ends."""
    start_day, time_of_day = divmod(start, 1)
    month = np.datetime64(int(start_day), "D").astype("datetime64[M]") + months_on.astype("timedelta64[M]")
    first_days = month.astype("datetime64[D]").astype(np.int64)
    last_days = (month + _A_MONTH).astype("datetime64[D]").astype(np.int64) - 1
    days_in = start_day - first_days[0] if start_day < last_days[0] else _LONGEST_MONTH
    return np.minimum(first_days + days_in, last_days) + time_of_day


def calendar_months(dates: Moment | ArrayLike, name: str) -> Array:
    """The months from the start of year 0 to the start of each day. Every month counts as 1, however long it is."""
    days = _as_dates(dates, name).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    lengths = (months + _A_MONTH).astype("datetime64[D]") - months.astype("datetime64[D]")
    return 12 * _EPOCH_YEAR + months.astype(np.int64) + (days - months.astype("datetime64[D]")) / lengths


def day_of(moment: Moment, name: str) -> str:
    """As in 2025-12-31."""
    day = _as_dates(moment, name).astype("datetime64[D]")
    if day.ndim:
        raise InputError(f"{name} must be one date, such as '2025-12-31'.")
    return str(day)


def whole_months(months: Array) -> Array:
    """Those within a day of a whole number become it, so that 31 December and 1 January are the same moment."""
    return np.where(np.abs(months - np.round(months)) < _DAY_OF_A_MONTH, np.round(months), months)


@dataclasses.dataclass(frozen=True)
class Clock:
    """Ticks are years, or days since 1970 if the times were dates. Whole days subtract exactly."""

    dated: bool

    @classmethod
    def of(cls, values: Moment | ArrayLike) -> "Clock":
        array = _local_array(values)
        first = array.flat[0] if array.size else 0.0
        return cls(isinstance(first, str | datetime.date | np.datetime64))

    @property
    def year(self) -> float:
        return DAYS_A_YEAR if self.dated else 1.0

    def ticks(self, values: Moment | ArrayLike, name: str) -> Array:
        if self.dated:
            return _as_dates(values, name).view(np.int64) / _MICROSECONDS_A_DAY
        if Clock.of(values).dated:
            raise InputError(f"{name} is a date or text, but the records' times are numbers of years.")
        years = checks.floats(values, name)
        checks.within(years, name, low=-_MOST_YEARS, high=_MOST_YEARS, rule="a finite number of years")
        if years.size and _FIRST_PACKED_DATE <= years.min() and years.max() <= _LAST_PACKED_DATE:
            raise InputError(f"{name} has numbers such as {years.min():.0f}, which would be years. Pass them as dates.")
        return years

    def show(self, ticks: Array | float) -> Array:
        if not self.dated:
            return np.array(ticks)
        return np.round(np.multiply(ticks, _MICROSECONDS_A_DAY)).astype("datetime64[us]")

    def grid(self, start: float, end: float, every: float) -> Array:
        """Ticks from `start` to at most `end`. Steps of whole months follow the calendar, month ends included."""
        count = int((end - start) / (every * self.year)) + 2
        if count > _MOST_PERIODS:
            raise InputError(f"`every={every:g}` years makes {count:,} periods; choose longer ones.")
        steps = np.arange(count)
        months = round(every * 12)
        ticks = start + steps * every * self.year
        slack = _ROUNDING * min(every, 1.0)
        if not self.dated:
            ticks += slack  # So that a record at 0.3 counts at the third step of 0.1, however each rounds.
        elif months and abs(every * 12 - months) < _ROUNDING:
            ticks = _calendar_ticks(start, steps * months)
        return ticks[ticks <= end + 2 * slack]
