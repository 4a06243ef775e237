"""Dates as people spell them."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...base.errors import InputError
from ...base.notes import Note
from ...data.clock import ZONED
from ...kernels.base.jit import Array
from ..layouts.layout import FileLayout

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


class DateSpelling(NamedTuple):
    """What is known of how times are written."""

    dayfirst: bool | None = None
    date_format: str | None = None
    time_unit: str | None = None
    latest_year: int | None = None  # The last that a year of two digits can mean.
    layout: FileLayout | None = None  # In which to record what is found.

    @classmethod
    def of(cls, layout: FileLayout) -> "DateSpelling":
        return cls(layout.option("dayfirst"), layout.option("date_format"), layout.option("time_unit"), layout=layout)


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


def first_fit(texts: pd.Series, layouts: tuple[str, ...], latest_year: int | None = None) -> pd.Series:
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
    readings = {order: first_fit(days, _ORDERS[order], spelling.latest_year) for order in orders}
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
        if spelling.layout is not None and order != "year" and not rivals:
            spelling.layout.record("dayfirst", order == "day")
    return readings[order]


def plain_days(days: pd.Series) -> pd.Series:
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
    days = plain_days(parts[0])
    dates = first_fit(days, _PLAIN, latest_year)
    numeric = days.str.fullmatch(r"\d\d? \d\d? \d\d(\d\d)?", na=False)
    if numeric.any():
        dates[numeric] = _settle_order(days[numeric], texts, spelling, notes)
    if not days[dates.notna()].str.contains(r"\d{4}", na=True).all():
        limit = "is not in the future" if latest_year is None else f"is not after {latest_year}"
        notes.append(Note(f"Two-digit years were read as the latest such year that {limit}.", code="two_digit_years"))
    hours, minutes, seconds = (parts[k].astype(float).fillna(0.0) for k in (1, 2, 3))
    am_or_pm = parts[4]
    hours = hours.where(am_or_pm.isna(), hours % 12 + np.where(am_or_pm == "pm", 12, 0))
    time_of_day = pd.to_timedelta(3600 * hours + 60 * minutes + seconds, unit="s")
    return (dates + time_of_day).where((hours <= 24) & (minutes < 60))


def dates_in(cells: Array, spelling: DateSpelling, notes: list[Note]) -> Array:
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
