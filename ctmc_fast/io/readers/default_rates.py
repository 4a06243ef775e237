"""Read cumulative default rates by grade and horizon, from a long or a wide table."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...base import labels
from ...base.errors import InputError, caution, listing
from ...base.hints import LayoutSource, Source
from ...base.layout_lines import FILL_IN, layout_lines
from ...base.notes import NO_EFFECT, Note
from ...data.columns import is_several_grades
from ...kernels.base.jit import Array
from ..cells.headers import Header, Role, assign, find_header, headers
from ..cells.lengths import UNIT_WORD, UNITS, Counted, checked_unit, counted_in, in_years, unit_in
from ..cells.names import RATING
from ..cells.numerals import BASIS_POINTS, PERCENT, is_number, is_number_or_error, number_or_zero
from ..cells.periods import is_calendar
from ..cells.records import FILL_IT_IN, Records
from ..cells.sheet import Sheet, column_of, filled
from ..cells.summary import unused_of, what_was_read
from ..formats import files
from ..formats.sheets import open_sheets
from ..layouts.layout import SHARE_UNITS, FileKind, layout_of, name_for, options_of
from ..layouts.patterns import MISSING

_ROLES = {
    "grade": Role((*RATING, "from|class|pool|segment|band|bucket|state"), has_option=False),
    "horizon": Role(
        (
            f"(time)?(horizon|tenor|term|time|maturity|age|period|t)(in)?({UNIT_WORD}|[ym])?|({UNIT_WORD})(ahead|onbook)?|mob",
        ),
        has_option=False,
    ),
    "rate": Role(
        (
            "(avg|average)?(cum|cumul|cumulative)(default|pd|dr)?(rate|prob|probability)?s?|cdr|cpd",
            "(default)?(rate|probability)|pd|dr|value",
        ),
        numeric=True,
        has_option=False,
    ),
}
_OTHER_RATES = r"\b(marginal|conditional|incremental|survival)\b"
_RATE_WORDS = r"(?i)^(cum(ulative)?[ _.]*)?(c?pd|c?dr|default[ _.]*rate)[ _.]*|[ _.]*(c?pd|c?dr)$"
_LIKELY_YEARS = 30
_MOST_FALL = 0.1  # Of a rate, from one horizon to the next. Published averages rest on different cohorts, and can dip.


class _RatesTable(NamedTuple):
    """`numbers` are the columns of rates. Their names give the grades or the horizons, if no column does."""

    header: Header
    numbers: list[int]


def _table_under(header: Header, below: list[list[Any]]) -> _RatesTable | None:
    cells = [column_of(below, j) for j in range(len(header.names))]
    grade, horizon, rate = (header.columns[role][:1] for role in _ROLES)
    used = [j for j, own in enumerate(cells) if own]
    wordy = [j for j in used if not any(is_number_or_error(cell) or counted_in(cell) for cell in cells[j])]
    timed = [j for j, name in enumerate(header.names) if j in used and name and counted_in(name)]
    figures = [j for j in used if header.names[j] and any(map(is_number_or_error, cells[j]))]
    rising = [counted_in(header.names[j]).number for j in timed]  # type: ignore[union-attr]
    if grade and horizon and (rate or len(others := [j for j in figures if j not in grade + horizon]) == 1):
        return _RatesTable(header._replace(columns={"grade": grade, "horizon": horizon}), rate or others)
    is_down = bool(horizon) and horizon[0] not in wordy
    label = grade or (horizon if not is_down else []) or wordy or [j for j in used if j not in timed]
    are_lengths = not all(map(is_number, (header.names[j] for j in timed)))
    is_title = (
        are_lengths
        or any(header.columns.values())
        or (min(rising, default=0) >= 0 and not np.any(np.mod(rising, 0.25)))
    )
    if timed and label and not is_down and is_title and (len(set(rising)) == len(rising) or are_lengths):
        return _RatesTable(header._replace(columns={"grade": label[:1]}), timed)
    down = horizon or [j for j in used if all(map(counted_in, cells[j]))][:1]
    if down and (is_down or not timed) and not grade and (numbers := [j for j in figures if j not in down]):
        return _RatesTable(header._replace(columns={"horizon": down}), numbers)
    return None


def _shape(cells: Sequence[object]) -> list[str]:
    """With each number, and each run of digits in a label, as one mark."""
    return ["0" if is_number(cell) else re.sub(r"\d+", "0", str(cell)) for cell in filled(cells)]


def _is_row_of_rates(table: _RatesTable, rows: list[list[Any]]) -> bool:
    """Whether what would be a header of plain horizons is a grade with its rates, like the rows around it."""
    header, numbers = table
    titles = [header.names[j] for j in numbers]
    if "horizon" in header.columns or header.given or not all(map(is_number, titles)):
        return False
    (j,) = header.columns["grade"]
    corner = header.names[j]
    if not corner or any(assign([corner], _ROLES, given={}).values()) or unit_in(corner):
        return False
    below = [_shape(row[j : j + 1]) for row in rows[header.row + 1 :]]
    above = [list(map(is_number, row)) for row in rows[: header.row][-1:]]
    steps = np.diff([number_or_zero(title) for title in titles])
    return (
        labels.rank(corner) is not None
        or _shape([corner]) in below
        or list(map(is_number, header.names)) in above
        or not ((steps > 0).all() or (steps < 0).all())
        or number_or_zero(titles[-1]) == 0
    )


def _tables(sheet: Sheet) -> Iterator[_RatesTable]:
    rows = sheet.head
    for header in headers(sheet, _ROLES, sheet.layout.named):
        if header.missing:
            continue
        stems = [re.sub(_RATE_WORDS, "", name) for name in header.names]
        header = header._replace(
            names=[stem if counted_in(stem) else name for stem, name in zip(stems, header.names, strict=True)]
        )
        below = [row for row in rows[header.row + 1 :] if any(map(is_number_or_error, row))]
        is_narrow = bool(below) and sum(map(bool, header.names)) + 1 < len(filled(below[0]))
        if below and not is_narrow and (found := _table_under(header, below)):
            if _is_row_of_rates(found, rows):
                raise InputError(
                    f"There seems to be no header, since {sheet.place(header.row)} holds a grade and its rates. "
                    "Add a first row that names the columns, as in: rating, 1y, 5y."
                )
            yield found


def _years(
    cells: Sequence[object], name: str, titles: str, time_unit: str | None, notes: list[Note]
) -> tuple[Array, str]:
    """Each horizon, and its unit. `name` is that of their column, or of the table's corner."""
    if dated := [cell for cell in cells if is_calendar(cell) and time_unit != "days" and unit_in(name) != "days"]:
        raise InputError(
            f"{dated[0]!r} is on the calendar, but cumulative default rates go by horizon, such as 1, 2 and 5 years. "
            "For default rates year by year, use `fit_cycle`."
        )
    if strangers := [cell for cell in cells if counted_in(cell) is None]:
        raise InputError(f"{strangers[0]!r} is no horizon. Write it as in 5, 5y, Year 5 or 60 months.")
    found: list[Counted] = [one for one in map(counted_in, cells) if one is not None]
    in_title = re.search(rf"(?:\(|\bin |\bby |^|; |horizon[ :,]*)({UNIT_WORD})\b", titles)
    stated = time_unit or unit_in(name) or (unit_in(in_title[1]) if in_title else None)
    numbers = np.array([one.number for one in found if one.unit is None and one.number > 0])
    if time_unit is not None and not len(numbers):
        notes.append(Note("`time_unit=` has no effect, since each horizon has its own unit.", code=NO_EFFECT))
    if stated is None and len(numbers) and (numbers.max() > _LIKELY_YEARS or not (numbers % 3).any()):
        text = (
            f"The horizons {listing(f'{number:g}' for number in np.unique(numbers))} were taken as years. "
            "If they are months, pass `time_unit='months'`."
        )
        caution(notes, Note(text, code="time_unit_assumed"))
    units = [one.unit or stated or "years" for one in found]
    years = np.array([in_years(one.number, unit) for one, unit in zip(found, units, strict=True)])
    return years, " and ".join(dict.fromkeys(units))


def _rates(records: Records, columns: list[int], words: str, percent: bool | None) -> tuple[Array, str]:
    """``(columns, records)`` as shares, and how they were written. `words` are all that could say so."""
    values, signed = np.array([records.numbers(j, blank=np.nan) for j in columns]).swapaxes(0, 1)
    if any([records.declared_unit(j, SHARE_UNITS) for j in columns]):  # noqa: C419  Each must be asked.
        values, signed, percent = np.array([records.shares(j, blank=np.nan) for j in columns]), 0 * signed, False
    if re.search(r"\bbps?\b|basis points", words) and percent is None:
        return values / BASIS_POINTS, "basis points"
    is_formatted = any(records.sheet.percent_rows(j) for j in columns)  # A workbook then holds the shares.
    if percent is None:
        says_so = re.search(r"(?<!\d)(?<!\d )%|\bpct\b|per ?cent|prozent", words) is not None
        percent = not is_formatted and (says_so or bool(signed.any()) or np.nanmax(values, initial=0.0) > 1)
        records.layout.record("percent", bool(percent), is_guess=bool(percent) and not (says_so or signed.any()))
    shares = np.where((signed > 0) | percent, values / PERCENT, values)
    if (bad := (shares < 0) | (shares > 1)).any():
        column, record = np.argwhere(bad)[0]
        raise records.complain(record, columns[column], "A default rate must be from 0 to 100%.")
    return shares, "percents" if percent or signed.any() else "shares"


def _skip_other_rows(records: Records, j: int, numbers: list[int]) -> None:
    """Those with no label, such as the standard deviations that agencies print in brackets."""
    is_unlabelled = records.each(j, lambda cell: cell == "")
    for k in numbers:
        records.refuse(is_unlabelled & (records.numbers(k, blank=np.nan)[0] > 0), j, FILL_IT_IN)
    records.skip(is_unlabelled, "Rows with no label and no positive number were skipped at")


def _check_unread(records: Records, numbers: list[int]) -> None:
    if "horizon" in records.columns:
        return
    for j in records.unread("", but=numbers):
        if any(is_number(cell) and number_or_zero(cell) % 1 for cell in records.first_cells(j)):
            text = f"Column {j + 1} holds numbers, but {records.names[j]!r} is no horizon, so it was not read."
            records.warn_of_unused(text)


def _as_table(grades: Array, years: Array, rates: Array, notes: list[Note]) -> pd.DataFrame:
    grades, years, rates = np.broadcast_arrays(grades, years, rates)
    entries = pd.DataFrame({"grade": grades.ravel(), "years": years.ravel(), "rate": rates.ravel()}).dropna()
    entries = entries[entries["grade"] != MISSING]
    is_total_of_grades = [is_several_grades(one) for one in entries["grade"]]
    if any(is_total_of_grades):
        names = listing(entries["grade"][is_total_of_grades].unique())
        notes.append(Note(f"These hold several grades, and were skipped: {names}.", code="rows_skipped"))
    entries = entries[~np.array(is_total_of_grades, dtype=bool) & (entries["years"] > 0)]
    if entries.empty:
        raise InputError("It has no default rate for any grade at a horizon above zero.")
    if (twice := entries.duplicated(["grade", "years"])).any():
        grade, horizon, _ = entries[twice].iloc[0]
        raise InputError(
            f"{grade} has two rates at {horizon:g} years. Keep one table, with one rate for each."
            + layout_lines("default_rates", where={FILL_IN: FILL_IN})
        )
    table = entries.pivot(index="years", columns="grade", values="rate")[entries["grade"].unique()]
    if (gaps := (table == 0) & (table.cummax() > 0)).any(axis=None):
        notes.append(Note("A dash or a zero after a positive rate was read as not observed.", code="rates_missing"))
        table = table.mask(gaps)
    falling = table.columns[(table < (1 - _MOST_FALL) * table.cummax()).any()]
    if len(falling):
        text = (
            f"The rates of {listing(falling)} fall with time, which cumulative ones cannot. "
            "If each is one year's own rate, add them up first."
        )
        caution(notes, Note(text, code="rates_fall"))
    return table


def read_default_rates(
    source: Source,
    *,
    layout: LayoutSource | None = None,
    time_unit: str | None = None,
    percent: bool | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read cumulative default rates by grade and horizon, as `calibrate` takes them.

    The grades may run along either side of the table, or it may have a row for each grade and horizon.

    Parameters
    ----------
    source
        A path, an open file or a DataFrame. A file may be delimited text (gzipped or not), a workbook or Parquet.
    layout
        What the file's cells mean, as a dict or the path of a TOML file. It can hold any option below, and also say
        which cells and rows to take, each column's role and unit, and what each label means. Whatever it leaves out is
        detected, unless it is strict. An option that is passed here overrides it. See `detect_layout`.
    time_unit
        `"years"`, `"quarters"`, `"months"`, `"weeks"` or `"days"`, for horizons that are plain numbers. By default it
        is the unit that a title or the header states, and otherwise years.
    percent
        Whether the numbers are percents. By default they are if a title, the header or a percent sign says so, or if
        any of them is above 1.
    sheet
        The name of the workbook's sheet to read. By default the sheets are searched for the table.
    separator, decimal, encoding
        How the file is written: the character between cells, such as `";"`; the decimal mark, `"."` or `","`; and the
        text encoding, such as `"cp1252"`. By default each is detected from the file.

    Returns
    -------
    DataFrame
        The rates as shares from 0 to 1, with a row for each horizon in years and a column for each grade. The notes on
        what was read are in its `attrs["notes"]`.

    Examples
    --------
    >>> import io
    >>> import ctmc_fast as cf
    >>> print(cf.read_default_rates(io.StringIO("Default rates (%)\\nRating,6m,Year 2\\nBB,0.4,2.5\\nB,2,9\\n")))
    grade     BB     B
    years
    0.5    0.004  0.02
    2.0    0.025  0.09
    """
    declared = layout_of(DEFAULT_RATES, locals())
    time_unit, percent = checked_unit(declared.option("time_unit")), declared.option("percent")
    with declared.reading(source) as notes:
        sheets = open_sheets(source, declared, files.MAX_MATRIX_BYTES, notes)
        found = next(itertools.chain.from_iterable(map(_tables, sheets)), None)
        if found is None and declared.named:
            find_header(sheets, _ROLES, declared.named, notes)  # It names a column that is missing.
        if found is None:
            raise InputError(
                "No table was found with grades along one side, and horizons such as 5, 5y or Year 5 along the other; "
                "nor one with the columns rating, horizon and default rate."
                + declared.lines(columns=dict.fromkeys(_ROLES, FILL_IN))
            )
        header, numbers = found
        records = Records(header, _ROLES, notes, numeric=numbers)
        _skip_other_rows(records, next(iter(records.columns.values())), numbers)
        titles = " ; ".join(filled([*header.titles(), *header.footer()])).lower()
        names = [records.names[j] for j in numbers]
        if (other := re.search(_OTHER_RATES, titles)) and "cumul" not in titles:
            raise InputError(f"Its title speaks of {other[0]} rates. Turn them into cumulative default rates first.")
        if "grade" in records.columns:
            grades = records.grades(records.columns["grade"]).spelt_out()[None]
        else:
            heads = labels.numbered([labels.bare(labels.tidy(name)) for name in names])
            grades = np.array(list(map(declared.meanings.name_of, heads)), dtype=object)[:, None]
        if len(records.columns) == 2:
            declared.record(("columns", "rate"), name_for(numbers[0], records.names))
        if "horizon" in records.columns:
            codes, cells = records.distinct(records.columns["horizon"])
            time_unit = time_unit or records.declared_unit(records.columns["horizon"], UNITS)
            years, unit = _years(cells.tolist(), records.name_of("horizon"), titles, time_unit, notes)
            years = years[codes][None]
        else:
            years, unit = _years(names, records.name_of("grade"), titles, time_unit, notes)
            years = years[:, None]
        _check_unread(records, numbers)
        rates, written = _rates(records, numbers, " ".join([titles, *records.names]).lower(), percent)
        table = _as_table(grades, years, rates, notes)

    where = {role: repr(records.name_of(role)) if role in records.columns else "the header" for role in _ROLES}
    fields = [f"grades from {where['grade']}", f"horizons from {where['horizon']} ({unit})", f"rates ({written})"]
    table.attrs["notes"] = (*notes, what_was_read(fields, unused=unused_of(records, numbers)))
    return table


DEFAULT_RATES = FileKind("default_rates", options_of(read_default_rates), roles=tuple(_ROLES), naming_options=())
