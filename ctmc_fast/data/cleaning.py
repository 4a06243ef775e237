"""The rules that turn raw rating records into a `CleanedRecords`. Each notes what it did."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base import checks, labels
from ..base.coded import factorize
from ..base.errors import InputError, caution, counted, listing
from ..base.hints import Label, States
from ..base.layout_lines import FILL_IN, layout_lines
from ..base.notes import Note
from ..base.scales import match_ratings, on_one_scale
from ..kernels.base.jit import Array
from ..kernels.records.sorting import sort_by_bits
from . import order
from .cleaned_records import WITHDRAWN, CleanedRecords
from .covariates import are_different, are_missing

SAME_DAY = {
    "worst": "the worst was kept",
    "best": "the best was kept",
    "first": "the first row was kept",
    "last": "the last row was kept",
}
CURES = {
    "new": "each starts a new history, so default absorbs",
    "keep": "each counts as a move out of default",
    "drop": "everything after an obligor's first default was dropped",
}
_MOST_SPELLINGS = 4 * checks.MAX_STATES
_KEY_BITS = 63
_MISSING = -2  # The state of a record with no rating, until it is skipped.
_USUAL_CURES = 0.5  # With more returns to a default than this, D is more likely a grade.


class Ratings(NamedTuple):
    state: Array  # Each record's.
    states: tuple[Label, ...]
    are_in_order: bool

    @property
    def given(self) -> Array:
        return self.state != _MISSING


def _plain_ratings(written: list[Label], states: tuple[Label, ...]) -> list[Label]:
    """Agencies' ratings go on one scale, without outlooks or selective defaults, unless `states` has them."""
    listed = [labels.find(label, states) is not None for label in written]
    if states:
        places = match_ratings(written, states, notes=[])
        is_grade = [labels.rank(label) is not None and not labels.means_default(label) for label in written]
        matched = [states[i] if i is not None and is_grade[k] else written[k] for k, i in enumerate(places)]
    else:
        matched = on_one_scale(written)
    written = [old if is_listed else new for old, new, is_listed in zip(written, matched, listed, strict=True)]
    grades = {labels.fold(labels.bare(label)) for label in written if labels.rank(label) is not None}
    if not labels.on_agency_scale(list(grades)):
        return written
    plain = ["D" if labels.fold(labels.bare(label)) in ("sd", "rd") else labels.bare(label) for label in written]
    return [old if labels.find(old, states) is not None else new for old, new in zip(written, plain, strict=True)]


def _find_exits(seen: list[Label], withdrawn: Label | States | None, states: tuple[Label, ...]) -> list[bool]:
    """Which ratings the user named as withdrawals, or have a usual name for one and are not states."""
    named = set(map(labels.fold, labels.listed(withdrawn)))
    kept = states or tuple(labels.repayments_among(seen))
    is_state = [labels.fold(label) in map(labels.fold, kept) for label in seen]
    return [labels.fold(label) in named or (labels.is_exit(label) and not is_state[k]) for k, label in enumerate(seen)]


def _one_default(seen: list[Label], states: tuple[Label, ...], default: Label | None) -> list[Label]:
    """Labels that mean default all become the plainest of them, unless the user has told them apart."""
    found = sorted(labels.defaults_among([*states, *seen]), key=lambda label: not labels.is_default(label))
    if states:
        found = [label for label in found if label in states] + [label for label in found if label not in states]
    if not found or default is False or (default is not None and labels.find(default, found[:1]) is None):
        return seen
    if all(map(labels.is_default, found)):
        return seen  # These are spellings of one word, of which the commonest is kept.
    return [found[0] if label in found and labels.find(label, states) is None else label for label in seen]


def _commonest_spellings(seen: list[Label], codes: Array, graded: Sequence[bool]) -> list[Label]:
    """In order of first appearance."""
    defaults = [label for label in labels.defaults_among(seen) if labels.is_default(label)]
    keys = ["default" if label in defaults else labels.fold(label) for label in seen]
    spellings: dict[str, Label] = {}
    for k in np.argsort(-np.bincount(codes, minlength=len(seen)), kind="stable"):
        if graded[k]:
            spellings.setdefault(keys[k], seen[k])
    return [spellings[key] for key in dict.fromkeys(keys) if key in spellings]


def code_ratings(
    rating: Any, *, states: States | None, default: Label | None, withdrawn: Label | States | None, notes: list[Note]
) -> Ratings:
    codes, distinct = factorize(rating, "rating")
    if len(distinct) > _MOST_SPELLINGS:
        checks.state_count(len(distinct))
    written = [labels.tidy(label) for label in distinct]
    if states is None and getattr(getattr(rating, "dtype", None), "ordered", False):
        states = grades_in(rating.dtype.categories)
    given = () if states is None else labels.state_labels(states)
    seen = _one_default(_plain_ratings(written, given), given, default)
    exits = _find_exits(seen, withdrawn, given)
    blanks = [labels.is_missing(label) and labels.find(label, given) is None for label in seen]
    graded = [not (left or blank) for left, blank in zip(exits, blanks, strict=True)]
    if not any(graded):
        raise InputError("No record has a rating: each is missing or a withdrawal.")
    spellings = list(given) or _commonest_spellings(seen, codes, graded)
    checks.state_count(len(spellings))
    repaid = [] if given else list(filter(labels.is_repayment, spellings))
    grades = [label for label in spellings if label not in repaid]
    on_scale = list(given) or order.by_scale(grades, notes)
    ordered = (*(on_scale or grades), *repaid)
    if repaid:
        text = (
            f"Repayments ({listing(repaid)}) were kept as states, so those who reach them never default. "
            "To count them as withdrawals, name them with `withdrawn=`."
        )
        notes.append(Note(text, code="repayment_kept"))

    found = [
        WITHDRAWN if left else _MISSING if blank else labels.find(label, ordered)
        for label, left, blank in zip(seen, exits, blanks, strict=True)
    ]
    if None in found:
        k = found.index(None)
        raise InputError(
            f"rating[{np.argmax(codes == k)}] is {written[k]!r}, which is not one of the states: "
            f"{listing(ordered, 30)}." + layout_lines("histories", labels={str(written[k]): FILL_IN})
        )
    respelt = [
        f"{label} as {ordered[i]}"
        for label, i in zip(written, found, strict=True)
        if i is not None and i >= 0 and str(label) != str(ordered[i])
    ]
    if respelt:
        notes.append(Note(f"Ratings were read {listing(respelt)}.", code="labels_matched"))
    ratings = Ratings(np.array(found, dtype=np.int64)[codes], ordered, are_in_order=on_scale is not None)
    if _MISSING in found:
        notes.append(
            Note(
                f"Skipped for having no rating: {counted(np.sum(~ratings.given), 'row')}. "
                "The rating before holds; if such a label means withdrawn, name it with `withdrawn=`.",
                code="rows_skipped",
            )
        )
    return ratings


def grades_in(categories: Sequence[object]) -> list[Label]:
    """The states of an ordered Categorical."""
    tidied = labels.numbered([labels.tidy(label) for label in categories])
    return [label for label in tidied if not (labels.is_exit(label) or labels.is_missing(label))]


def order_by_risk(cleaned: CleanedRecords, states: tuple[Label, ...], notes: list[Note]) -> tuple[Label, ...]:
    """Number the records' states anew."""
    grades = sum(not labels.is_repayment(state) for state in states)  # Repayments come last, and stay there.
    ordered = [*order.by_risk(states[:grades], cleaned.moves()[:grades, :grades], notes), *states[grades:]]
    places = np.array([*(ordered.index(state) for state in states), WITHDRAWN])
    cleaned.state = places[cleaned.state]
    return tuple(ordered)


def sort_records(obligor: Array, ticks: Array, state: Array) -> tuple[Array, Array, Array]:
    """New arrays, in a stable order by obligor and time."""
    same = obligor[1:] == obligor[:-1]
    if ((obligor[1:] > obligor[:-1]) | same & (ticks[1:] >= ticks[:-1])).all():
        return obligor.copy(), ticks.copy(), state.copy()
    first = int(ticks.min())
    days = ticks.astype(np.int64)
    day_bits = (int(days.max()) - first).bit_length()
    state_bits = int(state.max() - WITHDRAWN).bit_length()
    bits = int(obligor.max()).bit_length() + day_bits + state_bits
    if bits > _KEY_BITS or (ticks != days).any():
        order = np.lexsort((ticks, obligor))
        return obligor[order], ticks[order], state[order]

    # Whole days pack with the rest into one key, which sorts far faster. Fresh memory is dear, so steps are in place.
    keys = obligor.astype(np.int64)
    for column, least, width in ((days, first, day_bits), (state, WITHDRAWN, state_bits)):
        keys <<= width
        keys += column
        keys -= least
    keys = sort_by_bits(keys, days, state_bits, bits)
    state = keys & 2**state_bits - 1
    state += WITHDRAWN
    keys >>= state_bits
    ticks = np.bitwise_and(keys, 2**day_bits - 1, out=np.empty(len(keys)))
    ticks += first
    keys >>= day_bits
    return keys, ticks, state


def is_never_left(cleaned: CleanedRecords, state: int) -> bool:
    later = (cleaned.obligor[1:] == cleaned.obligor[:-1]) & (cleaned.ticks[1:] > cleaned.ticks[:-1])
    after = cleaned.state[1:]
    return not (later & (cleaned.state[:-1] == state) & (after != state) & (after != WITHDRAWN)).any()


def _worst_and_best(cleaned: CleanedRecords, state: Array, starts: Array) -> tuple[Array, Array]:
    """Of each run of `state`. Default is worst, then a withdrawal, then the lowest grade."""
    badness = np.append(np.arange(cleaned.h), cleaned.h)  # A withdrawal, coded -1, reads the last entry.
    if cleaned.default is not None:
        badness[cleaned.default] = cleaned.h + 1
    state_of = np.full(cleaned.h + 2, WITHDRAWN)
    state_of[badness[: cleaned.h]] = np.arange(cleaned.h)
    return state_of[np.maximum.reduceat(badness[state], starts)], state_of[np.minimum.reduceat(badness[state], starts)]


def lost_changes(obligor: Array, is_rated: Array, covariates: dict[str, Array]) -> dict[str, int]:
    """How often each covariate takes a new value on a row with no rating, which is skipped. Rows are in order."""
    rows = np.flatnonzero(~is_rated[1:] & (obligor[1:] == obligor[:-1])) + 1
    counts = {}
    for name, column in covariates.items():
        is_new = are_different(column[rows], column[rows - 1]) & ~are_missing(column[rows])
        counts[name] = int(is_new.sum())
    return {name: count for name, count in counts.items() if count}


def settle_same_day(cleaned: CleanedRecords, rule: str, notes: list[Note]) -> None:
    opens = np.concatenate(
        [[True], (cleaned.obligor[1:] != cleaned.obligor[:-1]) | (cleaned.ticks[1:] != cleaned.ticks[:-1])]
    )
    if opens.all():
        return
    shared = np.flatnonzero(~(opens & np.append(opens[1:], True)))  # The rows of days that have several.
    state = cleaned.state[shared]
    starts = np.flatnonzero(opens[shared])
    ends = np.append(starts[1:], len(shared))
    worst, best = _worst_and_best(cleaned, state, starts)
    kept = {"worst": worst, "best": best, "first": state[starts], "last": state[ends - 1]}
    if cleaned.covariates:  # They come from the last row that has the rating kept, or the first if that is the rule.
        is_kept = state == np.repeat(kept[rule], ends - starts)
        source = shared[starts] if rule == "first" else np.maximum.reduceat(np.where(is_kept, shared, 0), starts)
        for name, column in cleaned.covariates.items():
            differs = is_kept & are_different(column[shared], np.repeat(column[source], ends - starts))
            if differs.any() and rule not in ("first", "last"):
                cleaned.conflicts[name] = int(np.logical_or.reduceat(differs, starts).sum())
            column[shared[starts]] = column[source]
    cleaned.state[shared[starts]] = kept[rule]
    cleaned.keep(opens)

    extra = ends - starts - 1
    conflicts = worst != best
    if conflicts.any():
        notes.append(
            Note(
                f"In {counted(conflicts.sum(), 'case')}, an obligor had different ratings on the same day: "
                f"{SAME_DAY[rule]}, and {counted(extra[conflicts].sum(), 'row')} dropped.",
                code="same_day_conflict",
            )
        )
    if extra[~conflicts].any():
        notes.append(
            Note(f"Dropped for repeating another: {counted(extra[~conflicts].sum(), 'row')}.", code="rows_skipped")
        )


def settle_cures(cleaned: CleanedRecords, states: tuple[Label, ...], notes: list[Note]) -> None:
    if cleaned.default is None:
        return
    rated = np.flatnonzero(cleaned.state != WITHDRAWN)
    in_default = cleaned.state[rated] == cleaned.default
    returns = in_default[:-1] & ~in_default[1:] & (np.diff(cleaned.obligor[rated]) == 0)
    if not returns.any():
        return
    note = f"{counted(returns.sum(), 'return')} from default: {CURES[cleaned.cures]}"
    if cleaned.cures == "drop":
        earlier = np.cumsum(cleaned.state == cleaned.default) - (cleaned.state == cleaned.default)
        after = earlier > earlier[np.searchsorted(cleaned.obligor, cleaned.obligor)]
        cleaned.keep(~after)
        note += f" ({counted(after.sum(), 'row')})"
    notes.append(Note(note + ".", code="cures"))
    entries = np.count_nonzero(in_default[1:] & ~in_default[:-1])
    is_letter = labels.fold(states[cleaned.default]) == "d" and not labels.on_agency_scale(states)
    if is_letter and "C" in states and returns.sum() > max(_USUAL_CURES * entries, 1):
        caution(
            notes,
            Note(
                "Most who reach D leave it again. If it is a grade, pass `default=False`, or name the real default.",
                code="doubtful_default",
            ),
        )


def note_withdrawals(cleaned: CleanedRecords, notes: list[Note]) -> None:
    gone = cleaned.state == WITHDRAWN
    if gone.any():
        gone[1:] &= ~cleaned.stops_at_once()[:-1]  # The reader added these, and tells of them itself.
    if not gone.any():
        return
    back = gone[:-1] & ~gone[1:] & (np.diff(cleaned.obligor) == 0)
    note = f"An obligor's time at risk ends when its rating is withdrawn, as in {counted(gone.sum(), 'record')}"
    if back.any():
        note += f". A later rating starts it again after {back.sum():,} of them"
    unseen = np.count_nonzero(cleaned.state[1:][back] == cleaned.default)
    if unseen:
        note += f"; in {unseen:,} of those the next rating is default, which counts as no move"
    notes.append(Note(note + ".", code="withdrawals"))


def find_repaid(cleaned: CleanedRecords, states: tuple[Label, ...]) -> tuple[int, ...]:
    """Those that nobody leaves, and that are named so or stand after default under no other exit's name."""
    exits = labels.possible_exits(states, cleaned.default)
    unlike_withdrawals = [i for i in exits if labels.is_repayment(states[i]) or not labels.is_exit(states[i])]
    return tuple(i for i in unlike_withdrawals if is_never_left(cleaned, i))
