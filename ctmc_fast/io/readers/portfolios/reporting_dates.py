"""A file that holds the book at several dates, whose copies must not be added up."""

import numpy as np

from ....base.errors import InputError, caution, counted, listing
from ....base.notes import Note
from ....data.clock import calendar_months
from ....kernels.base.jit import Array
from ...cells.headers import Role
from ...cells.periods import is_calendar, months_of_labels
from ...cells.records import Records
from ...cells.spelt_dates import DateSpelling

ROLE = Role(
    (
        "(monthly|data|pool)?(reporting|report|asof|asat|snapshot|reference|position|cutoff|extract|business|cob|data|balancesheet)"
        "(date|dt|month|period|quarter|year)|asof|stichtag|snapshot|dtrfrnc",
    )
)
_MAYBE = "^(date|dt|period|month|quarter|year|yyyymm|monthend|valuationdate|rundate|loaddate|ds)$"
_ID = "^(loan|account|facility|contract|position|trade|deal)?(id|no|number|ref|key)$|^(isin|cusip)$"
_MOST_DATES = 400


def _repeats_positions(records: Records, date: Array) -> bool | None:
    """Whether most positions of each date have one of the same name at another; None if they have no names."""
    named = [*records.unread(_ID), *([records.columns["obligor"]] if "obligor" in records.columns else [])]
    if not named:
        return None
    name, _ = records.distinct(named[0], required=False)
    dates_of_name = np.bincount(np.unique(name * (date.max() + 1) + date) // (date.max() + 1))
    return bool(np.mean(dates_of_name[name] > 1) > 0.5)


def _few_values(records: Records, j: int) -> tuple[Array, Array] | None:
    """Its codes and distinct cells, if it could part the file into copies of a book."""
    first = records.first_cells(j)
    if len(set(first)) > max(len(first) // 2, 1):
        return None
    codes, cells = records.distinct(j, required=False)
    return (codes, cells) if 1 < len(cells) <= _MOST_DATES else None


def _column_of_copies(records: Records) -> int | None:
    """One of dates, under each of which the same positions come again. Loans' own keys tell that under any name."""
    for j in records.unread("" if records.unread(_ID) else _MAYBE):
        found = _few_values(records, j) if is_calendar(records.first_cells(j)[0]) else None
        if found and all(map(is_calendar, found[1])) and _repeats_positions(records, found[0]):
            return j
    return None


def check_scenarios(records: Records) -> None:
    for j in records.unread("^scenario(name|id)?$"):
        if (found := _few_values(records, j)) and _repeats_positions(records, found[0]) is not False:
            text = f"Positions come once for each {records.names[j]!r}, and all were added up. Keep the rows of one."
            text += records.layout.lines(where={records.names[j]: str(found[1][0])})
            caution(records.notes, Note(text, code="positions_repeated"))


def keep_one_date(records: Records) -> bool:
    """Keep only the rows of `as_of`, and say whether that date was of any use."""
    as_of, may_guess = records.layout.option("as_of"), "reporting_date" not in records.layout.columns
    j = records.columns.get("reporting_date", _column_of_copies(records) if may_guess else None)
    if j is None:
        return False
    records.columns["reporting_date"] = j
    records.check_cells(j)
    date, cells = records.distinct(j, required=False)
    name, dates = records.names[j], listing(str(cell).removesuffix(" 00:00:00") for cell in cells)
    if len(cells) == 1 and (as_of is None or not is_calendar(cells[0])):
        return False
    if len(cells) > 1 and may_guess and _repeats_positions(records, date) is False and as_of is None:
        text = (
            f"The column {name!r} has several dates ({dates}), and all rows were kept, since few positions come twice. "
            "To take one date, pass `as_of=`; to keep all, `reporting_date=False`."
        )
        caution(records.notes, Note(text, code="several_dates"))
        del records.columns["reporting_date"]
        records.layout.record(("columns", "reporting_date"), False)
        return False
    matches = np.zeros(len(cells), dtype=bool)
    if as_of is not None and all(map(is_calendar, cells)):
        first, last = months_of_labels(cells.tolist(), spelling=DateSpelling.of(records.layout), like=as_of)
        now = calendar_months(as_of, "as_of")
        matches = (first <= now) & (now <= last)
    if len(cells) == 1:
        if not matches[0]:
            text = f"The column {name!r} dates the book at {dates}, but `as_of=` is {as_of}."
            caution(records.notes, Note(text, code="other_date"))
        return True
    if not matches.any():
        raise InputError(
            f"The column {name!r} has {len(cells):,} dates ({dates}), and adding them up would count positions twice. "
            "Choose one of them with `as_of=`, or pass `reporting_date=False` if each row is a position of its own."
        )
    text = f"Only the rows of {as_of} were read; {counted(np.sum(~matches[date]), 'row')} of other dates were left out."
    records.notes.append(Note(text, code="rows_skipped"))
    records.keep(matches[date])
    return True
