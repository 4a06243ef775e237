"""The period of each row of a long table, which a year and a quarter or month may give together."""

from ....base.coded import Coded
from ...cells.headers import Header, key
from ...cells.periods import is_calendar
from ...cells.records import Records

_WITHIN_A_YEAR = ("quarter", "month")


def with_one_period_column(header: Header) -> Header:
    """The quarter or month, where there is a year beside it. Naming either names both."""
    keys = [key(name) for name in header.names]
    within = [j for j, name in enumerate(keys) if name in _WITHIN_A_YEAR]
    found = header.columns.get("period")
    if not found or "year" not in keys or not within or any(keys[j] not in ("year", *_WITHIN_A_YEAR) for j in found):
        return header
    return header.with_roles(period=within[-1:])._replace(given=(*header.given, "period"))


def periods_of(records: Records) -> Coded:
    codes, cells = records.distinct(records.columns["period"])
    years = records.unread("^year$")
    if not years or key(records.name_of("period")) not in _WITHIN_A_YEAR or any(map(is_calendar, cells)):
        return Coded(codes, cells)
    records.columns["year"] = years[0]
    letter = key(records.name_of("period"))[0].upper()
    parts = [f"{letter}{cell}" if str(cell).isdecimal() else cell for cell in cells]
    names = [f"{year} {parts[code]}" for year, code in zip(records.distinct(years[0]).spelt_out(), codes, strict=True)]
    return Coded.of(names, "period", len(names))
