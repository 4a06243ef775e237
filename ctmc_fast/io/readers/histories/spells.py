"""Rows that cover a stretch of time, a *spell*, as records of the rating at single times.

A row may give its spell's end, and also the rating there. Or it is one period of a panel, and gives its *outcome*: how
that period ended. Its covariates belong to its own spell, so they go to the record at which that starts.
"""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....base import labels
from ....base.coded import Coded
from ....base.errors import InputError, counted, message_of
from ....base.layout_lines import OPENING
from ....base.notes import Note, references_of, with_references
from ....data.clock import DAYS_A_YEAR
from ....kernels.base.jit import Array
from ...cells.headers import key
from ...cells.records import Records
from ...layouts.layout import FileLayout

_INCLUSIVE_DAYS = 3.5  # A spell that ends so near the next one's start runs on to it, over a weekend too.
_AN_INSTANT: dict[str, Any] = {"M": np.timedelta64(1, "s"), "f": 1e-7}  # For dates, and for years.
_CENSORED = -1
_NEXT_PERIOD = 1.5  # Usual gaps, within which a row is the next period's.
_WHOLE_MONTHS = 0.15


class RatingRecords(NamedTuple):
    who: Coded
    times: Array
    ratings: Coded
    rows: Array | slice = slice(None)  # Where each has its covariates from.
    is_panel: bool = False  # Whether the time at risk is known to end at an obligor's last record.


class SpellEnds(NamedTuple):
    times: Array
    has_ended: Array


class _Added(NamedTuple):
    """Some records, each of which comes from a row."""

    rows: Array
    times: Array
    codes: Array
    values_from: Array


def _usual_step(gaps: Array) -> Any:
    """How far a start may follow an end with no gap: an end may be the last day or year that is included."""
    if gaps.dtype.kind == "m":
        return np.timedelta64(int(24 * _INCLUSIVE_DAYS), "h")
    is_always_one_step = len(gaps) > 2 and np.isclose(gaps.min(), np.median(gaps)) and 0 < gaps.min() <= 1
    return (gaps.min() if is_always_one_step else 0.0) + _AN_INSTANT["f"]


def _checked_times(records: Records, starts: Array, spell_ends: SpellEnds) -> tuple[Array, Array]:
    j, (ends, has_ended) = records.columns["until"], spell_ends
    name = records.names[j]
    if starts.dtype.kind != ends.dtype.kind:
        raise InputError(f"The column {name!r} must hold times like the records' own; or pass `until=False`.")
    if starts.dtype.kind == "M":
        starts, ends = starts.astype("datetime64[us]"), ends.astype("datetime64[us]")
    records.refuse(has_ended & (ends < starts), j, "It is before the row's start; correct it, or pass `until=False`.")
    return starts, ends


def _successive(who: Coded, starts: Array, ends: Array) -> tuple[Array, Array]:
    """The rows that another of the same obligor follows, and those others."""
    order = np.lexsort((ends, starts, who.codes))
    is_followed = np.diff(who.codes[order]) == 0
    return order[:-1][is_followed], order[1:][is_followed]


def _is_over(names: Array) -> Array:
    """By label: whether it ends the time at risk."""
    defaults = labels.defaults_among(names.tolist())
    return np.array([label in defaults or labels.is_exit(label) for label in names])


def _joined(who: Coded, names: Array, parts: list[_Added], *, is_panel: bool) -> RatingRecords:
    """`_CENSORED` follows the `names`."""
    rows, times, codes, values_from = (np.concatenate(column) for column in zip(*parts, strict=True))
    ratings = Coded(np.where(codes == _CENSORED, len(names), codes), np.append(names.astype(object), "Censored"))
    return RatingRecords(Coded(who.codes[rows], who.names), times, ratings, values_from, is_panel)


def _withdrawals(rows: Array, ends: Array) -> _Added:
    """The rating still holds at the end itself."""
    return _Added(rows, ends[rows] + _AN_INSTANT[ends.dtype.kind], np.full(len(rows), _CENSORED), rows)


def with_withdrawals(records: Records, found: RatingRecords, spell_ends: SpellEnds, *, is_named: bool) -> RatingRecords:
    """Add a withdrawal wherever a spell ends and no other begins."""
    who, ratings, has_ended, name = found.who, found.ratings, spell_ends.has_ended, records.name_of("until")
    starts, ends = _checked_times(records, found.times, spell_ends)
    followed, following = _successive(who, starts, ends)
    gaps = (starts[following] - ends[followed])[has_ended[followed]]
    step = _usual_step(gaps)
    if not is_named and 2 * np.count_nonzero(-gaps > step) > len(gaps):
        records.warn_of_unused(
            f"The column {name!r} was not used, since it runs past the next records, as a maturity would. "
            "If it ends the time at risk, name it with `until=`."
        )
        del records.columns["until"]
        records.layout.record(("columns", "until"), False)
        return found

    stops = has_ended & ~_is_over(ratings.names)[ratings.codes]
    stops[followed] &= starts[following] - ends[followed] > step
    records.notes.append(
        Note(
            f"The column {name!r} gives each spell's end, and time at risk stops at {counted(stops.sum(), 'end')} "
            "that no spell follows. Pass `until=False` to ignore it.",
            code="column_read",
        )
    )
    rows = np.arange(len(starts))
    parts = [_Added(rows, starts, ratings.codes, rows), _withdrawals(np.flatnonzero(stops), ends)]
    return _joined(who, ratings.names, parts, is_panel=False)


def with_end_ratings(records: Records, found: RatingRecords, spell_ends: SpellEnds | None) -> RatingRecords:
    """Each row has a start and an end, with the rating at both. One with no rating at its end was withdrawn there."""
    if spell_ends is None or records.layout.option("outcomes"):
        raise InputError("An end_rating needs the time of each row's end, which `until=` names, and no outcomes.")
    who, has_ended, j = found.who, spell_ends.has_ended, records.columns["until"]
    starts, ends = _checked_times(records, found.times, spell_ends)
    records.refuse(has_ended & (ends == starts), j, "It must be after the row's start.")
    last = records.grades(records.columns["end_rating"], required=False)
    codes, names = pd.factorize(np.append(found.ratings.names, last.names))
    origin, destination = codes[found.ratings.codes], codes[len(found.ratings.names) + last.codes]
    is_rated = has_ended & ~np.array(list(map(labels.is_missing, names)))[destination]

    followed, following = _successive(who, starts, ends)
    gaps = starts[following] - ends[followed]
    is_repeat = (starts[following] == starts[followed]) & (ends[following] == ends[followed])
    overlaps = np.isin(np.arange(len(starts)), followed[has_ended[followed] & ~is_repeat & (gaps < 0 * gaps)])
    records.refuse(overlaps, j, "It is after the start of the same obligor's next row.")
    runs_on = gaps <= _usual_step(gaps[has_ended[followed]])
    needs_end, stops = is_rated.copy(), has_ended & ~(is_rated & _is_over(names)[destination])
    needs_end[followed] &= ~is_repeat & ~(runs_on & (origin[following] == destination[followed]))
    stops[followed] &= ~runs_on
    if is_panel := bool(has_ended.all()):
        stops &= np.isin(np.arange(len(starts)), followed) | ~is_rated
    rows, ended = np.arange(len(starts)), np.flatnonzero(needs_end)
    parts = [_Added(ended, ends[ended], destination[ended], ended), _Added(rows, starts, origin, rows)]
    return _joined(who, names, [*parts, _withdrawals(np.flatnonzero(stops), ends)], is_panel=is_panel)


def _a_period_before(times: Array, period: Any) -> Array:
    """Periods of whole months follow the calendar, and a month's end leads to another's."""
    months = period / np.timedelta64(1, "D") / DAYS_A_YEAR * 12 if times.dtype.kind == "M" else 0.0
    if not round(months) or abs(months - round(months)) > _WHOLE_MONTHS:
        return times - period
    dates = pd.DatetimeIndex(times)
    earlier = dates - pd.DateOffset(months=round(months))
    return earlier.where(~dates.is_month_end, earlier + pd.offsets.MonthEnd(0)).to_numpy(times.dtype)


def from_outcomes(records: Records, found: RatingRecords) -> RatingRecords:
    """Each row is a period that ends at its time. It starts in the last period's outcome, or in the one live state."""
    who, names = found.who, found.ratings.names
    is_rated = ~np.array(list(map(labels.is_missing, names)))
    times = found.times.astype("datetime64[us]") if found.times.dtype.kind == "M" else found.times
    order = np.lexsort((times, who.codes))
    order = order[is_rated[found.ratings.codes[order]]]
    obligor, ends, codes = who.codes[order], times[order], found.ratings.codes[order]
    is_same = obligor[1:] == obligor[:-1]
    gaps = np.diff(ends)
    is_later = ~is_same | (ends[1:] > ends[:-1])
    if not len(steps := np.sort(gaps[is_same & is_later])):
        raise InputError("No obligor has outcomes at two times, so nothing tells how long a period is.")
    period = steps[(len(steps) - 1) // 2]
    has_break = is_same & (gaps > _NEXT_PERIOD * period)
    opens = np.flatnonzero(np.append(True, ~is_same | has_break))

    firsts = np.flatnonzero(np.append(True, is_later))  # Of the rows of one obligor and time.
    following = np.append(firsts[1:], len(order))[np.cumsum(np.append(True, is_later)) - 1]
    goes_on = ~np.isin(following, [*opens, len(order)])
    values_from = order[np.where(goes_on, following, np.arange(len(order)))]
    parts = [_Added(order, ends, codes, values_from)]
    is_over = _is_over(names)
    parts.append(_withdrawals(order[:-1][has_break & ~is_over[codes[:-1]]], times))
    live = np.flatnonzero(is_rated & ~is_over)
    text = "Each row was read as the outcome of a period that ends at its time."
    if len(live) == 1:
        starts = _a_period_before(ends[opens], period)
        parts.append(_Added(order[opens], starts, np.full(len(opens), live[0]), order[opens]))
    else:
        text += f" Nothing says in which state {counted(len(opens), 'first period')} began, so those count as no move."
    if has_break.any():
        text += f" Time at risk pauses at {counted(has_break.sum(), 'gap')}."
    if skipped := len(times) - len(order):
        text += f" Skipped for having no outcome: {counted(skipped, 'row')}."
    records.notes.append(Note(text, code="column_read"))
    joined = _joined(who, names, parts, is_panel=True)
    return joined._replace(
        rows=np.arange(len(times))[joined.rows] if isinstance(found.rows, slice) else found.rows[joined.rows]
    )


def with_advice(error: InputError, layout: FileLayout) -> InputError:
    """If a header that lacks a column looks like that of spells, the error shows the lines for those."""
    names = layout.header_found
    pairs = [[name for name in names if re.search(word, key(name))] for word in ("start|from|begin", "end|to$|^to")]
    if not all(len(pair) == 2 for pair in pairs):
        return error
    starts, ends = (sorted(pair, key=lambda name: not re.search("year|date|time|month", key(name))) for pair in pairs)
    columns = {"time": starts[0], "until": ends[0], "rating": starts[1], "end_rating": ends[1]}
    note = message_of(error)
    text = note.partition(OPENING)[0] + " Each row may have a start and an end." + layout.lines(columns=columns)
    return type(error)(with_references(text, note.code, references_of(note)))
