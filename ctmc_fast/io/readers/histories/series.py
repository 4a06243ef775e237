"""What the other columns of rating records say: whose ratings they are, and when each spell ends."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ....base import labels
from ....base.coded import Coded
from ....base.errors import InputError, caution, counted, listing
from ....base.notes import Note
from ....data.cleaned_records import CleanedRecords
from ....kernels.base.jit import Array
from ...cells.records import Records

_AGENCY = r"agenc|agentur|nrsro|^cra(name|id)?$|rating(type|source|provider|scale|currency|term)"
_AGENCY_NAME = re.compile(  # Or a kind of rating.
    r"s&p|s and p|standard ?(&|and) ?poor|moody|fitch|dbrs|egan.?jones|kroll"
    r"|^(foreign|local|domestic|[fl]cy?|(long|short)[- ]term|[ls]t)\b",
    re.IGNORECASE,
)
_LOAN = r"^((loan|account|facility|bond|issue|tranche)(id|no|number)|isin|cusip)$"
_MOST_AGENCIES = 30
_MOST_KINDS = 5  # Of rating, in a column with an unknown name.
_SAMPLED = 20_000  # Records.
_INCLUSIVE_DAYS = 3.5  # A spell that ends so near the next one's start runs on to it, over a weekend too.
_AN_INSTANT: dict[str, Any] = {"M": np.timedelta64(1, "s"), "f": 1e-9}  # For dates, and for years.


def _varies_within(who: Coded, codes: Array) -> bool:
    last = np.empty(len(who.names), np.int64)
    last[who.codes] = codes
    return bool((codes != last[who.codes]).any())


def _names_agencies(records: Records, j: int) -> bool:
    cells = {cell for cell in records.first_cells(j) if cell != "" and not labels.is_error(cell)}
    return 0 < len(cells) <= _MOST_AGENCIES and all(_AGENCY_NAME.search(str(cell)) for cell in cells)


def _split(who: Coded, series: Coded) -> Coded:
    codes, pairs = pd.factorize(who.codes * len(series.names) + series.codes)
    obligor, kind = np.divmod(pairs, len(series.names))
    both = zip(np.asarray(who.names)[obligor].tolist(), np.asarray(series.names)[kind].tolist(), strict=True)
    return Coded(codes, np.array([f"{name} ({label})" for name, label in both], dtype=object))


def one_series_each(records: Records, who: Coded, *, may_split: bool) -> Coded:
    """Keep each agency's ratings of a name apart, since their differences would count as moves."""
    if "series" in records.columns:
        records.check_cells(records.columns["series"])
        return _split(who, records.distinct(records.columns["series"], required=False))
    if not may_split:
        return who
    agencies = records.unread(_AGENCY)
    for j in agencies + [j for j in records.unread("", but=agencies) if _names_agencies(records, j)]:
        series = records.distinct(j, required=False)
        if _varies_within(who, series.codes):
            records.check_cells(j)
            who = _split(who, series)
            records.columns.setdefault("series", j)
            records.notes.append(
                Note(
                    f"An obligor's ratings were kept apart by {records.names[j]!r}, which makes "
                    f"{len(who.names):,} histories. Pass `series=False` to merge them.",
                    code="series_kept_apart",
                )
            )
    for j in records.unread(_LOAN):
        if _varies_within(who, records.distinct(j, required=False)[0]):
            caution(
                records.notes,
                Note(
                    f"Some obligors have rows with different {records.names[j]!r}, and these were merged into one "
                    "history. To keep them apart, name that column with `series=`.",
                    code="series_merged",
                ),
            )
    return who


def _usual_step(gaps: Array) -> Any:
    """How far a start may follow an end with no gap: an end may be the last day or year that is included."""
    if gaps.dtype.kind == "m":
        return np.timedelta64(int(24 * _INCLUSIVE_DAYS), "h")
    is_always_one_step = len(gaps) > 2 and np.isclose(gaps.min(), np.median(gaps)) and 0 < gaps.min() <= 1
    return (gaps.min() if is_always_one_step else 0.0) + _AN_INSTANT["f"]


def with_withdrawals(
    records: Records, who: Coded, starts: Array, ratings: Coded, *, ends: Array, has_ended: Array, is_named: bool
) -> tuple[Coded, Array, Coded, Array]:
    """Add a withdrawal wherever a spell ends and no other begins. Last comes each record's row."""
    j = records.columns["until"]
    name = records.names[j]
    if starts.dtype.kind != ends.dtype.kind:
        raise InputError(f"The column {name!r} must hold times like the records' own; or pass `until=False`.")
    if starts.dtype.kind == "M":
        starts, ends = starts.astype("datetime64[us]"), ends.astype("datetime64[us]")
    records.refuse(has_ended & (ends < starts), j, "It is before the row's start; correct it, or pass `until=False`.")
    order = np.lexsort((ends, starts, who.codes))
    is_followed = np.diff(who.codes[order]) == 0
    followed, following = order[:-1][is_followed], order[1:][is_followed]
    gaps = (starts[following] - ends[followed])[has_ended[followed]]
    step = _usual_step(gaps)
    if not is_named and 2 * np.count_nonzero(-gaps > step) > len(gaps):
        records.warn_of_unused(
            f"The column {name!r} was not used, since it runs past the next records, as a maturity would. "
            "If it ends the time at risk, name it with `until=`."
        )
        return who, starts, ratings, np.arange(len(starts))

    defaults = labels.defaults_among(ratings.names.tolist())
    is_over = np.array([label in defaults or labels.is_exit(label) for label in ratings.names])[ratings.codes]
    stops = has_ended & ~is_over
    stops[followed] &= starts[following] - ends[followed] > step
    records.notes.append(
        Note(
            f"The column {name!r} gives each spell's end, and time at risk stops at {counted(stops.sum(), 'end')} "
            "that no spell follows. Pass `until=False` to ignore it.",
            code="column_read",
        )
    )
    return (
        Coded(np.append(who.codes, who.codes[stops]), who.names),
        np.append(starts, ends[stops] + _AN_INSTANT[ends.dtype.kind]),  # The rating still holds at the end itself.
        Coded(np.append(ratings.codes, np.full(stops.sum(), len(ratings.names))), np.append(ratings.names, "Censored")),
        np.append(np.arange(len(starts)), np.flatnonzero(stops)),
    )


def check_unread(records: Records, *, has_default: bool) -> None:
    """Warn of columns whose names say that they would change the counts."""
    if not has_default and (flags := records.unread(r"default|chargeoff|chargedoff|writeoff|zerobalance")):
        records.warn_of_unused(
            f"No rating means default, and {listing(repr(records.names[j]) for j in flags)} was not read. "
            "If it marks defaults, give those rows the rating D."
        )
    if weights := records.unread(r"^(count|n|weight|freq|frequency)$"):
        records.warn_of_unused(f"The column {records.names[weights[0]]!r} was not read: each row counts once.")


def check_alternation(cleaned: CleanedRecords, notes: list[Note]) -> None:
    """Warn of a column whose labels take turns, and under each of which an obligor's rating seldom moves."""
    obligor, state = cleaned.obligor[:_SAMPLED], cleaned.state[:_SAMPLED]
    is_pair = obligor[1:] == obligor[:-1]
    moves = np.count_nonzero(is_pair & (state[1:] != state[:-1]))
    for name, column in cleaned.covariates.items():
        kind, kinds = pd.factorize(column[:_SAMPLED])
        if not 1 < len(kinds) <= _MOST_KINDS or 2 * np.sum(is_pair & (kind[1:] != kind[:-1])) <= is_pair.sum():
            continue
        order = np.lexsort((kind, obligor))
        is_own_pair = (np.diff(obligor[order]) == 0) & (np.diff(kind[order]) == 0)
        moves_apart = np.count_nonzero(is_own_pair & (np.diff(state[order]) != 0))
        if 2 * is_own_pair.sum() > is_pair.sum() and 2 * moves_apart * is_pair.sum() < moves * is_own_pair.sum():
            text = (
                f"Most changes of rating come with a change of {name!r}, as if it told two kinds of rating apart. "
                "If so, name it with `series=`; if not, pass `series=False`."
            )
            caution(notes, Note(text, code="series_merged"))
