"""Find the matrices in a file's sheets, and the horizon that the words around them state."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....base import checks, labels
from ....base.errors import InputError, caution, listing
from ....base.hints import ArrayLike, Label
from ....base.layout_lines import layout_lines
from ....base.notes import Note
from ....data.clock import Clock
from ....data.columns import is_total
from ...cells.dates import times_of
from ...cells.headers import Header
from ...cells.periods import is_period
from ...cells.sheet import Sheet
from ...cells.spelt_dates import DateSpelling
from ...cells.titles import are_buckets, hinted_by_name, horizon_from
from . import defaults, long, wide
from .blocks import Block, Row, find_blocks, is_like_a_matrix

_NEARLY_A_YEAR = 0.9


class Found(NamedTuple):
    """Each of the `titles` is a group of texts, from the nearest to the table to the farthest."""

    matrices: wide.Matrices
    titles: list[list[str]]
    footer: list[str]
    is_wide: bool


class _Placed(NamedTuple):
    block: Block
    top: Block  # The first of its sheet.
    below: list[Row]  # The remarks below the last.
    is_last: bool

    @property
    def titles(self) -> list[list[str]]:
        """Its own, its sheet's name, and those at the top of that sheet."""
        corner = [str(self.block.header.filled[0])] if self.block.header else []
        own, first = (_texts([*block.titles, *block.skipped]) + corner for block in (self.block, self.top))
        return [own, list(self.block.sheet.titles_above), [self.block.sheet.name], first]


def _texts(rows: Sequence[Row]) -> list[str]:
    return [str(cell) for row in rows for cell in row.filled]


def _all_blocks(sheets: Sequence[Sheet]) -> list[_Placed]:
    found = []
    for sheet in sheets:
        blocks, remarks = find_blocks(sheet)
        found += [_Placed(block, blocks[0], remarks, is_last=block is blocks[-1]) for block in blocks]
    if not found:
        raise InputError(
            "No matrix was found: no row holds several numbers. Check the separator, or pass `separator=`."
        )
    return found


def _likely(found: list[_Placed]) -> list[int]:
    """The numbers of the tables that look like matrices, or else of all."""
    numbers = range(1, len(found) + 1)
    return [k for k in numbers if is_like_a_matrix(found[k - 1].block)] or list(numbers)


def _choose(found: list[_Placed], table: int | None, notes: list[Note]) -> _Placed:
    first = found[0].block
    is_stray = len(first.rows) == 1 or (first.header is not None and len(first.rows) == 2)
    number = (_likely(found)[0] if is_stray else 1) if table is None else checks.whole(table, "table")
    if number > len(found):
        there_are = "is only 1" if len(found) == 1 else f"are only {len(found)}"
        raise InputError(f"table is {number}, but there {there_are}, counted from 1.")
    chosen = found[number - 1]
    block = chosen.block
    if len(found) > 1 and table is None:
        others = [(k, other.block) for k, other in enumerate(found, 1) if k != number]
        places = listing(f"`table={k}` for the one at {other.sheet.place(other.rows[0].number)}" for k, other in others)
        which = "the first" if number == 1 else f"the first matrix, at {block.sheet.place(block.rows[0].number)},"
        note = f"There are {len(found)} tables, and {which} was read. Pass {places}"
        notes.append(
            Note(
                note + (", or `table='all'` for a period each." if len(_likely(found)) > 1 else "."),
                code="table_chosen",
            )
        )
    skipped = sorted(row.number for row in (*block.titles, *block.skipped, *chosen.below))
    if skipped:
        notes.append(
            Note(
                f"Titles and remarks were skipped at {listing(map(block.sheet.place, skipped), 4)}.",
                code="rows_skipped",
            )
        )
    return chosen


def _first_horizon(titles: list[list[str]], notes: list[Note]) -> float | None:
    return next(filter(None, (horizon_from(words, notes) for words in titles)), None)


def _stacked(found: list[_Placed], *, needs_horizon: bool, notes: list[Note]) -> wide.Matrices:
    """Every matrix, as a period."""
    chosen = [found[k - 1] for k in _likely(found)]
    tables = [wide.matrices_of(one.block, notes) for one in chosen]
    first = tables[0]
    for one, table in zip(chosen, tables, strict=True):
        if (table.rows, table.columns, table.values.shape) != (first.rows, first.columns, first.values.shape):
            place = one.block.sheet.place(one.block.rows[0].number)
            raise InputError(
                f"The table at {place} has other rows or columns than the first. Choose one with `table=`."
            )
    stated = [_first_horizon(one.titles, notes) if needs_horizon else None for one in chosen]
    horizons = None
    if first.horizons is not None or any(stated):
        pairs = zip(tables, stated, strict=True)
        own = [(years or 1.0) if table.horizons is None else table.horizons for table, years in pairs]
        horizons = np.concatenate([np.broadcast_to(years, len(first.values)) for years in own])
    return first._replace(
        values=np.concatenate([table.values for table in tables]),
        horizons=horizons,
        first_blank=next((table.first_blank for table in tables if table.first_blank), ""),
    )


def _around(header: Header, matrices: wide.Matrices) -> Found:
    return Found(matrices, [header.titles(), [header.sheet.name]], header.footer(), is_wide=False)


def _long_or_by_grade(sheets: Sequence[Sheet], notes: list[Note]) -> Found | None:
    """The roles that the layout names say which form the table has."""
    layout = sheets[0].layout
    stated, needs_order = layout.columns.keys(), layout.option("states") is None
    is_long, is_by_grade = bool(stated & long.OWN_ROLES), bool(stated & defaults.OWN_ROLES)
    if is_long and is_by_grade:
        roles = listing(sorted(stated & (long.OWN_ROLES | defaults.OWN_ROLES)))
        raise InputError(f"The layout names {roles}, but a table lists either moves or defaults by grade.")
    if not is_long and (header := defaults.defaults_header(sheets, notes)):
        matrices = defaults.matrices_of(header, kind=layout.option("kind"), needs_order=needs_order, notes=notes)
        return _around(header, matrices)
    if header := long.long_header(sheets, notes):
        one_a_row = layout.declines("count")
        return _around(header, long.matrices_of(header, one_a_row=one_a_row, needs_order=needs_order, notes=notes))
    return None


def find_matrices(sheets: Sequence[Sheet], notes: list[Note]) -> Found:
    if listed := _long_or_by_grade(sheets, notes):
        return listed
    layout = sheets[0].layout
    table, needs_horizon = layout.option("table"), layout.option("horizon") is None
    found = _all_blocks(sheets)
    if isinstance(table, str):
        checks.choice(table, "table", ("all",))
        return Found(_stacked(found, needs_horizon=needs_horizon, notes=notes), [], [], is_wide=True)
    chosen = _choose(found, table, notes)
    sheet = chosen.block.sheet
    on_sheet = [one for one in found if one.block.sheet is sheet]
    if table is None:
        layout.record_sheet(sheet.name)
        layout.record("table", 1 + [one is chosen for one in on_sheet].index(True), is_guess=len(on_sheet) > 1)
    is_alone = chosen.is_last and chosen.block is chosen.top
    footer = _texts(chosen.below) if is_alone else []
    return Found(wide.matrices_of(chosen.block, notes), chosen.titles, footer, is_wide=True)


def _spacing(periods: Sequence[object]) -> float | None:
    """The usual years between periods that are labelled by dates."""
    if len(periods) < 3 or all(re.fullmatch(r"\d{1,4}", str(label)) for label in periods):
        return None
    try:
        times = times_of(periods, "period", DateSpelling(), notes=[])
    except InputError:
        return None
    if times.dtype.kind != "M":
        return None
    clock = Clock(dated=True)
    return float(np.median(np.diff(np.sort(clock.ticks(times, "period"))))) / clock.year


def without_total_period(matrices: wide.Matrices, notes: list[Note]) -> wide.Matrices:
    """One that is called a total; or that is no time, and the sum of all the others."""
    values, names = np.nan_to_num(matrices.values), list(matrices.periods)
    if len(names) != len(values) or len(names) < 2:
        return matrices
    is_sum = [len(names) > 2 and np.allclose(2 * one, values.sum(axis=0)) for one in values[[0, -1]]]
    ends = [k for k, is_one in zip((0, len(names) - 1), is_sum, strict=True) if is_one and not is_period(names[k])]
    kept = [k for k, name in enumerate(names) if not (is_total(labels.tidy(name)) or k in ends)]
    if len(kept) in (0, len(names)):
        return matrices
    totals = listing(repr(name) for k, name in enumerate(names) if k not in kept)
    notes.append(Note(f"The period {totals} adds up the others, and was skipped.", code="rows_skipped"))
    return matrices._replace(
        values=matrices.values[kept],
        periods=[names[k] for k in kept],
        horizons=None if matrices.horizons is None else np.broadcast_to(matrices.horizons, len(names))[kept],
    )


def check_period_labels(matrices: wide.Matrices, notes: list[Note]) -> None:
    """A damaged label among years or dates makes a period of its own."""
    strangers = [name for name in matrices.periods if not is_period(name)]
    if 0 < 2 * len(strangers) < len(matrices.periods):
        text = f"Unlike the others, {listing(map(repr, strangers))} names no time, but was read as a period. Check it."
        times = [str(name) for name in matrices.periods if is_period(name)]
        are_numbers = all(map(str.isdecimal, times))
        wanted = f"{min(map(int, times))}..{max(map(int, times))}" if are_numbers else times
        text += layout_lines("transitions", where={matrices.period_column or "period": wanted})
        caution(notes, Note(text, code="doubtful_period"))


def stated_horizon(found: Found, notes: list[Note]) -> ArrayLike | None:
    """By a column, a title or a footer."""
    if found.matrices.horizons is not None:
        return found.matrices.horizons
    return _first_horizon(found.titles, notes) or horizon_from(found.footer, notes, where="footer")


def assume_a_year(matrices: wide.Matrices, *, states: Sequence[Label], file_name: str, notes: list[Note]) -> None:
    """Leave a note, which is a warning too if there are signs of another horizon."""
    named = hinted_by_name(file_name)
    spacing = _spacing(matrices.periods)
    assumed = "The file states no horizon, so a year was assumed"
    if named is not None and named != 1:
        sign = f"its name suggests {'a month' if named == 1 / 12 else f'{named:.3g} years'}"
    elif named is None and are_buckets(states):
        sign = "days past due are usually rolled by the month"
    elif named is None and spacing is not None and spacing < _NEARLY_A_YEAR:
        sign = f"its periods are {12 * spacing:.0f} months apart"
    elif named is None and spacing is None and re.search("month|quarter", matrices.period_column.lower()):
        sign = f"its periods go by {matrices.period_column!r}"
    else:
        notes.append(Note(f"{assumed}. Pass `horizon=` to change that.", code="horizon_assumed"))
        return
    text = f"{assumed}, though {sign.replace(' 1 months', ' a month')}. If so, pass `horizon=`."
    caution(notes, Note(text, code="doubtful_horizon"))
