"""Time without default after a last review: finding it, and saying how much was counted and when some was lost."""

import numpy as np

from ..base import labels
from ..base.errors import caution, counted, listing
from ..base.hints import Label
from ..base.notes import Note
from ..kernels.base.jit import Array
from .cleaned_records import WITHDRAWN, CleanedRecords, Survivals
from .observations import Rows


def _can_default(cleaned: CleanedRecords, states: tuple[Label, ...]) -> Array:
    """Whether each record is a grade: not a withdrawal, a default, or an exit such as Prepaid that nobody leaves."""
    after = np.roll(cleaned.state, -1)
    moves = cleaned.at_risk() & cleaned.followed() & (after != WITHDRAWN) & (after != cleaned.state)
    left = np.bincount(cleaned.state[moves], minlength=cleaned.h) > 0
    exits = [i for i in labels.possible_exits(states, cleaned.default) if not left[i]]
    return (cleaned.state != WITHDRAWN) & (cleaned.state != cleaned.default) & ~np.isin(cleaned.state, exits)


def find_survivals(cleaned: CleanedRecords, states: tuple[Label, ...], end: float | None) -> Survivals:
    """From a grade up to its withdrawal, and from a last one up to `end`, which no record comes after."""
    graded = _can_default(cleaned, states)
    starts = np.flatnonzero(graded & cleaned.withdrawn_next())
    until = cleaned.ticks[starts + 1]
    if end is not None:
        stayers = np.flatnonzero(graded & ~cleaned.followed() & (cleaned.ticks < end))
        starts = np.append(starts, stayers)
        until = np.append(until, np.full(len(stayers), end))
    return Survivals(record=starts, length=until - cleaned.ticks[starts], end=end)


def note_dropped(cleaned: CleanedRecords, count: int, noun: str, notes: list[Note]) -> None:
    """For a way of counting that leaves out whatever ends in a withdrawal."""
    if not count:
        return
    note = f"Dropped for ending in a withdrawal: {counted(count, noun)}."
    if cleaned.default is not None:
        note += (
            " Losing that time without default overstates PDs. If defaults and withdrawals carry their true date, "
            "snapshots with `exact_default=True` count it."
        )
    notes.append(Note(note, code="withdrawals_dropped"))


def drop_later_records(cleaned: CleanedRecords, end: float, notes: list[Note]) -> CleanedRecords:
    kept = cleaned.up_to(end)
    dropped = len(cleaned.state) - len(kept.state)
    if dropped:
        notes.append(
            Note(
                f"Dropped for coming after the end, {cleaned.show(end)}: {counted(dropped, 'record')}.",
                code="rows_skipped",
            )
        )
    return kept


def note_time_counted(
    cleaned: CleanedRecords, rows: Rows, gaps: Array, *, end: float | None, notes: list[Note]
) -> None:
    if not rows.survived.any():
        return
    years = gaps[rows.period]
    survived = years[rows.survived].sum()
    until = "a withdrawal" if end is None else f"a withdrawal or {cleaned.show(end)}"
    note = (
        f"Survivors' time was counted from {counted(rows.survived.sum(), 'last review')} up to {until}: "
        f"{survived:,.2f} of the {years.sum():,.2f} years at risk."
    )
    if end is not None and end > cleaned.span.end:
        note += (
            f" The records stop at {cleaned.show(cleaned.span.end)}, so nobody is taken to have defaulted after that."
        )
    notes.append(Note(note, code="survivors_counted"))


def warn_of_missing_end(cleaned: CleanedRecords, states: tuple[Label, ...], notes: list[Note]) -> None:
    """If defaults were still being recorded after some survivor's last record."""
    last_default = cleaned.ticks[cleaned.state == cleaned.default].max(initial=-np.inf)
    unwatched = np.count_nonzero(_can_default(cleaned, states) & ~cleaned.followed() & (cleaned.ticks < last_default))
    if unwatched:
        caution(
            notes,
            Note(
                f"Defaults are recorded up to {cleaned.show(last_default)}, after the last record of "
                f"{counted(unwatched, 'obligor')} still rated. The defaults count and the survivors' time does not, "
                "which overstates PDs. Pass `end=`, the time up to which defaults were recorded.",
                code="missing_end",
            ),
        )


def warn_of_unreviewed_grades(rows: Rows, states: tuple[Label, ...], notes: list[Note]) -> None:
    """Survival gives such a grade a row in the generator, but says next to nothing of its migration."""
    h = len(states)
    has_survivors = np.bincount(rows.origin[rows.survived], minlength=h) > 0
    has_reviews = np.bincount(rows.origin[~rows.exact], minlength=h) > 0
    unreviewed = np.flatnonzero(has_survivors & ~has_reviews)
    can_migrate = h > 2
    if can_migrate and len(unreviewed):
        caution(
            notes,
            Note(
                f"No obligor rated {listing((states[i] for i in unreviewed), most=30)} was reviewed again. The data "
                "show only whether they defaulted, so do not rely on their rates to other grades, or on PDs over "
                "longer times.",
                code="unreviewed_grades",
            ),
        )
