"""Understand a table that lists moves, one cell of a matrix a row."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from ....base import checks, labels
from ....base.coded import Coded
from ....base.errors import InputError, caution, counted, listing
from ....base.hints import Label
from ....base.notes import Note
from ....data import order
from ....data.clock import Clock, calendar_months, whole_months
from ....kernels.base.jit import Array
from ...cells import numerals
from ...cells.dates import read_times
from ...cells.headers import Header, Role, find_header, headers, key
from ...cells.lengths import length_in, tidy_years
from ...cells.numerals import PERCENT
from ...cells.records import Records
from ...cells.sheet import Sheet, filled
from ...cells.spelt_dates import DateSpelling
from ...cells.summary import fields_of, unused_of
from ...cells.titles import HORIZON_COLUMN, horizons_read
from ...layouts.layout import SHARE_UNITS
from .counts_and_shares import column_of_counts
from .pairs import header_by_shape
from .period_columns import periods_of, with_one_period_column
from .wide import Matrices

_GRADE = "(rating|grade|state|status|stage|bucket|class|band)"
ROLES = {
    "origin": Role(
        (
            f"(from|origin|source){_GRADE}?|{_GRADE}from",
            f"(start|starting|initial|previous|prev|old|begin|bop){_GRADE}?|{_GRADE}(start|bop)",
        ),
        required=True,
    ),
    "destination": Role(
        (
            f"(to|destination|target){_GRADE}?|{_GRADE}to",
            f"(end|ending|final|next|new|eop){_GRADE}?|{_GRADE}(end|eop)",
        ),
        required=True,
    ),
    "count": Role(
        (
            "counts?|n|freq|frequency|moves|transitions|number",
            "probability|prob|p|share|percent|rate|weight|value|obligors",
            "(n|num|no|number|count)?(of)?(accounts?|loans?|customers?|issuers?|obs|transitions?)(count|cnt)?|cnt",
        ),
        numeric=True,
    ),
    "period": Role(("period|cohort", "year|quarter|month|date")),
    "horizon": Role((HORIZON_COLUMN,), has_option=False),
    "start": Role(("(start|from|begin)date|date(start|from)",), numeric=True, has_option=False),
    "end": Role(("(end|to)date|date(end|to)",), numeric=True, has_option=False),
}
OWN_ROLES = {"origin", "destination", "count", "start", "end"}  # Those that no other form of table has.
_MOST_COLUMNS = 12  # A wider table is taken for a matrix, unless the user names its columns.
_FEWEST_SERIALS = 4  # So many counts that go up in ones are more likely the rows' numbers.
_MOST_STARTS = 1200  # Dates that each begin a period. More belong to single obligors.
_BYTES_A_CELL = 48.0  # Room for six float64 copies of the matrices.


def _spans_a_matrix(header: Header) -> bool:
    """Whether From and To only stand above a wide table's own header."""
    below = next(header.below(), [])
    origin = header.columns["origin"][0]
    last_named = max(j for j, name in enumerate(header.names) if name)
    has_blank_corner = any(below) and below[origin : origin + 1] == [""]
    unnamed = len(filled(below[last_named + 1 :]))
    return has_blank_corner or unnamed > 1


def _looks_long(header: Header) -> bool:
    return not header.missing and sum(map(bool, header.names)) <= _MOST_COLUMNS and not _spans_a_matrix(header)


def long_header(sheets: Sequence[Sheet], notes: list[Note]) -> Header | None:
    """The header of a long table, if the user named its columns or it has the usual ones."""
    given = {role: column for role, column in sheets[0].layout.columns.items() if role in ROLES}
    for name, role in ROLES.items():
        if role.required and given.get(name) is False:
            raise InputError(f"A long table cannot do without its {name}; name that column with `{name}=`.")
    roles = {name: role for name, role in ROLES.items() if given.get(name) is not False}
    named = {name: column for name, column in given.items() if column is not False}
    has_names = any(_looks_long(header) for sheet in sheets for header in headers(sheet, roles, given={}))
    if not (has_names or named.keys() & {"origin", "destination"}):
        if by_shape := header_by_shape(sheets, roles, named, notes):
            return by_shape
    return find_header(sheets, roles, named, notes) if named.keys() & OWN_ROLES or has_names else None


def _counts(records: Records, j: int) -> tuple[Array, bool]:
    values, signed = records.numbers(j)
    records.refuse(values < 0, j, "A count or a share cannot be negative.")
    name = records.names[j]
    if records.declared_unit(j, SHARE_UNITS):
        return PERCENT * records.shares(j), True
    if key(name) not in ("count", "counts", "n") and "count" not in records.layout.stated.get("columns", ()):
        text = f"The column {name!r} was read as the counts or shares. If each row is one move, pass `count=False`."
        note = Note(text, code="column_read")
        if re.search("value|weight|balance|amount|exposure", key(name)) or (
            len(values) >= _FEWEST_SERIALS and (np.diff(values) == 1).all()
        ):
            caution(records.notes, note)
        else:
            records.notes.append(note)
    return values, bool(signed.any())


def _other_numbers(header: Header) -> list[int]:
    """The named columns of numbers that could hold the counts, if none is called that."""
    if header.columns.get("count"):
        return []
    first = next(filter(filled, header.below(count=None)), [])
    named = [j for j, name in enumerate(header.names[: len(first)]) if name and not key(name).endswith("id")]
    return [j for j in named if j not in header.taken and numerals.is_number_or_error(first[j])]


def _count_by_shape(records: Records, numeric: list[int], moves: Array) -> int | None:
    """Where no move is listed twice, the one other column of numbers holds the counts. With several, ask."""
    if len(numeric) == 1 and len(np.unique(moves)) == len(moves):
        return numeric[0]
    if numeric:
        raise InputError(
            f"No column of counts was recognised among {listing(records.names[j] for j in numeric)}. "
            "Name it with `count=`, or pass `count=False` if each row is one move."
        )
    return None


def _weights(records: Records, others: list[int], moves: Array) -> tuple[Array, bool]:
    """Each row's weight, and whether any has a percent sign."""
    j = records.columns["count"] if "count" in records.columns else _count_by_shape(records, others, moves)
    if j is not None:
        records.columns["count"] = j
        return _counts(records, j)
    records.layout.record(("columns", "count"), False)
    records.notes.append(Note("There is no column of counts, so each row was read as one move.", code="one_move_a_row"))
    return np.ones(len(records)), False


def _horizons(records: Records) -> Array | None:
    """Each row's, in years, from a column of horizons or from two of dates; or None."""
    if "horizon" in records.columns:
        j = records.columns["horizon"]
        unit = records.time_unit(j) or ""
        years = records.each(j, lambda cell: length_in(cell, unit) or 0.0, float, required=True)
    elif records.columns.keys() >= {"start", "end"}:
        j = records.columns["end"]
        start = read_times(records, records.columns["start"], DateSpelling.of(records.layout))
        end = read_times(records, j, DateSpelling.of(records.layout))
        clock = Clock.of(start)
        years = tidy_years((clock.ticks(end, "the end") - clock.ticks(start, "the start")) / clock.year)
        if clock.dated:
            months = whole_months(calendar_months(end, "the end") - calendar_months(start, "the start"))
            years = np.where((months % 1 == 0) & (months > 0), months / 12, years)
    else:
        return None
    records.refuse(years <= 0, j, "It must give a horizon above zero, as in 5, 5Y or 6 months.")
    records.notes.append(horizons_read(records.names[j], np.unique(years)))
    return years


def _states(ends: Sequence[Coded]) -> list[Label]:
    """Each as it is first spelt."""
    spellings: dict[str, Label] = {}
    for name in itertools.chain(*(end.names for end in ends)):
        spellings.setdefault(labels.fold(labels.tidy(name)), labels.tidy(name))
    checks.state_count(len(spellings))
    return labels.numbered(list(spellings.values()))


def _in_order(states: list[Label], moves: Array, notes: list[Note]) -> list[Label]:
    """The grades and then the exits."""
    kept = [i for i, name in enumerate(states) if not labels.is_exit(name)]
    grades = [states[i] for i in kept]
    grades = order.by_scale(grades, notes) or order.by_risk(grades, moves[np.ix_(kept, kept)], notes)
    return grades + [name for name in states if labels.is_exit(name)]


def _ends(records: Records) -> list[Coded]:
    """Each row's origin and destination. A row that lacks either is skipped."""
    columns = [records.columns[role] for role in ("origin", "destination")]
    ends = [records.grades(j, required=False) for j in columns]
    gaps = [np.array([labels.is_missing(name) for name in end.names])[end.codes] for end in ends]
    lacking = np.flatnonzero(gaps[0] | gaps[1])
    if not len(lacking):
        return ends
    if len(lacking) == len(records):
        raise InputError("No row has both an origin and a destination.")
    records.skip(lacking, f"Having no origin or no destination, {counted(len(lacking), 'row')} were skipped, at")
    return [records.grades(j) for j in columns]


def _state_of_rows(column: Coded, states: Sequence[Label]) -> Array:
    index = {labels.fold(state): i for i, state in enumerate(states)}
    return np.array([index[labels.fold(labels.tidy(name))] for name in column.names])[column.codes]


def _periods(records: Records) -> tuple[Array, list[object], Array | None]:
    """Each row's period; their labels; and each period's horizon, if the table gives them."""
    years = _horizons(records)
    period, names = np.zeros(len(records), np.int64), []
    if "period" in records.columns:
        period, cells = periods_of(records)
        names = cells.tolist()
    elif years is not None and "start" in records.columns and np.ptp(years) == 0:
        starts, codes = np.unique(
            read_times(records, records.columns["start"], DateSpelling.of(records.layout)), return_inverse=True
        )
        if len(starts) <= _MOST_STARTS:
            period, names = codes, (starts.astype("datetime64[D]") if starts.dtype.kind == "M" else starts).tolist()
    if years is None:
        return period, names, None
    pairs, period = np.unique(np.column_stack([period, years]), axis=0, return_inverse=True)
    return period.ravel(), names, pairs[:, 1]


def matrices_of(header: Header, one_a_row: bool, needs_order: bool, notes: list[Note]) -> Matrices:
    """Cells that are left out are zero."""
    others = [] if one_a_row else _other_numbers(header)
    records = Records(with_one_period_column(header), ROLES, notes, numeric=others)
    ends = _ends(records)
    states = _states(ends)
    origin, destination = (_state_of_rows(end, states) for end in ends)
    period, period_names, horizons = _periods(records)
    h = len(states)
    periods = int(period.max()) + 1
    checks.fits_in_memory(
        _BYTES_A_CELL * periods * h * h, f"{periods:,} matrices", "Use `read_histories`, or pass `period=False`."
    )
    cells = (period * h + origin) * h + destination
    if "count" in records.columns and "count" not in header.given:
        records.columns["count"] = column_of_counts(records, records.columns["count"], cohort=period * h + origin)
    weights, signs = _weights(records, others, cells)
    repeats = len(cells) - len(np.unique(cells)) if "count" in records.columns else 0
    if repeats:
        notes.append(
            Note(
                f"{repeats:,} rows repeat a move within a period, and were added up. "
                "If they are other periods, name their column with `period=`.",
                code="moves_added_up",
            )
        )
    values = np.bincount(cells, weights, minlength=periods * h * h).reshape(periods, h, h)
    columns = states
    if needs_order:
        ordered = records.layout.meanings.in_order(states) or records.order(records.columns["destination"]) or ()
        stated = [name for name in ordered if name in states]
        unstated = [name for name in states if name not in stated]
        columns = (
            stated + unstated if all(map(labels.is_exit, unstated)) else _in_order(states, values.sum(axis=0), notes)
        )
    places = [states.index(name) for name in columns]
    starts = [i for i in places if i in origin]
    return Matrices(
        values=values[:, starts][:, :, places],
        rows=[states[i] for i in starts],
        columns=columns,
        has_percent_signs=signs,
        horizons=horizons,
        periods=period_names,
        period_column=records.name_of("period"),
        fields=fields_of(records),
        unused=unused_of(records),
    )
