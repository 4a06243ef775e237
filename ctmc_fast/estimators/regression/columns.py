"""One covariate's values, checked: a quantity, or labels."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from ...base import labels
from ...base.errors import InputError, caution, counted, listing
from ...base.notes import Note
from ...data.cleaned_records import CleanedRecords
from ...kernels.base.jit import Array

_MOST_LEVELS = 100
_NUMBERS_A_STRAY = 4  # With so many labels for each that is no number, the others are likely a quantity.
_NUMBER = re.compile(r"[-+]?[\d.,]+ ?%?")


def record_named(cleaned: CleanedRecords, k: int) -> str:
    obligor, unit = cleaned.names[cleaned.obligor[k]], "" if cleaned.clock.dated else " years"
    if cleaned.has_outcomes and cleaned.followed()[k]:  # Its covariates come from the row of the period that follows.
        k += 1
    return f"the record of {obligor} at {cleaned.show(cleaned.ticks[k])}{unit}"


def column_named(cleaned: CleanedRecords, name: str) -> str:
    """The records' own spelling of a covariate."""
    names = list(cleaned.covariates)
    if (found := labels.find(name, names)) is None and name not in names:
        have = listing(names, 30) or "none; give Histories `covariates=`"
        raise InputError(f"There is no covariate {name!r}. The records have: {have}.")
    return name if found is None else names[found]


def check_cleaning(cleaned: CleanedRecords, name: str, notes: list[Note]) -> None:
    """What the cleaning of the records did to a covariate matters only once it is used."""
    column = column_named(cleaned, name)
    if count := cleaned.conflicts.get(column):
        raise InputError(
            f"In {counted(count, 'case')}, an obligor has several rows for one time that differ in {column!r}. Keep "
            "one of each, or pass `same_day='last'` or `same_day='first'` when the records are read."
        )
    if count := cleaned.lost_changes.get(column):
        text = (
            f"The covariate {column!r} changes on {counted(count, 'row')} with no rating. Those rows were skipped, so "
            "the old value holds until the next rating, which weakens its effect. Give them the rating then in force."
        )
        caution(notes, Note(text, code="covariate_change_lost"))


def values_in(cleaned: CleanedRecords, name: str, records: Array, *, as_labels: bool) -> Array:
    """Floats, or objects for labels."""
    values = cleaned.covariates[column_named(cleaned, name)][records]
    if values.dtype != object and not as_labels and -1e100 < values.min() <= values.max() < 1e100:
        return values
    is_bad = np.equal(values, np.array(None)) if values.dtype == object else ~(np.abs(values) < 1e100)
    if is_bad.any():
        more = f", and in {is_bad.sum() - 1:,} more" if is_bad.sum() > 1 else ""
        raise InputError(
            f"The covariate {name!r} is missing or infinite in "
            f"{record_named(cleaned, records[np.argmax(is_bad)])}{more}. Fill it in, or drop the record. "
            "A dash, NA, None and Unknown count as missing; a label such as Other does not."
        )
    if as_labels and values.dtype != object:
        distinct, place = np.unique(values, return_inverse=True)
        return np.array([str(labels.tidy(value)) for value in distinct.tolist()], dtype=object)[place]
    return values


def _check_not_a_quantity(name: str, levels: Sequence[str], notes: list[Note]) -> None:
    words = [level for level in levels if not _NUMBER.fullmatch(level)]
    if not words and (marked := [level for level in levels if re.search("[.,%]", level)]):
        raise InputError(
            f"The covariate {name!r} holds numbers as text, such as {marked[0]!r}, which may be read in several ways. "
            "Write all one way, or read the file with `decimal=`. If they are labels, name it in `categorical=`."
        )
    if words and len(levels) >= _NUMBERS_A_STRAY * len(words):
        caution(
            notes,
            Note(
                f"The covariate {name!r} holds numbers, but also {listing(map(repr, words))}, so each of its "
                f"{len(levels)} values became a label. "
                "If it is a quantity, correct those; if not, name it in `categorical=`.",
                code="covariate_as_labels",
            ),
        )


def levels_of(name: str, values: Array, *, is_declared: bool, notes: list[Note]) -> tuple[str, ...]:
    """The commonest comes first, as the reference: against a rare one, no effect would be well known."""
    counts = collections.Counter(values.tolist())
    levels = sorted(counts)
    if not is_declared:
        _check_not_a_quantity(name, levels, notes)
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"The covariate {name!r} has {len(levels):,} labels, such as {levels[-1]!r}; the limit is {_MOST_LEVELS}. "
            "Group them or, if they are numbers, correct those that are not."
        )
    spellings = collections.Counter(map(labels.fold, levels))
    if twins := [level for level in levels if spellings[labels.fold(level)] > 1]:
        caution(
            notes,
            Note(
                f"In {name!r}, {listing(map(repr, twins))} are different labels. If not, spell them one way.",
                code="similar_labels",
            ),
        )
    reference = max(levels, key=counts.__getitem__)
    notes.append(Note(f"The labels of {name!r} are set against the commonest, {reference}.", code="reference_label"))
    return reference, *(level for level in levels if level != reference)
