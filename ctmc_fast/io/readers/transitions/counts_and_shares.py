"""A long table that gives each move both as a count and as a share. Only the counts say how large the sample is."""

import contextlib
import re

import numpy as np

from ....base.errors import InputError
from ....base.notes import Note, references_of
from ....kernels.base.jit import Array
from ...cells.headers import key
from ...cells.records import Records

_COUNT = (
    r"count(?!ry|erpart|y$)|cnt|freq|^n$|^n[bor]|num|obs|size|anzahl|loans|accounts|customers|issuers|obligors|moves"
)
_SHARE = r"^p$|prob|share|percent|pct|rate"
_ROUNDING = 0.0051  # Of a share that is written with two decimals.


def _columns_like(records: Records, pattern: str) -> dict[int, Array]:
    """Those that were not read, and hold only numbers."""
    found = {}
    for j in records.unread(pattern):
        with contextlib.suppress(InputError):
            found[j] = records.numbers(j)[0]
    return found


def _as_shares(values: Array, cohort: Array) -> Array:
    totals = np.bincount(cohort, values)[cohort]
    return values / np.where(totals > 0, totals, 1.0)


def _is_cohort_size(values: Array, cohort: Array) -> bool:
    """Whether all the moves from one state have the same number."""
    last = np.empty(cohort.max() + 1)
    last[cohort] = values
    return bool((values == last[cohort]).all())


def column_of_counts(records: Records, j: int, cohort: Array) -> int:
    """The column to read in place of j, which was found by its name. A `cohort` is a starting state in one period."""
    values, name = records.numbers(j)[0], records.names[j]
    if not re.search(_SHARE, key(name)):
        for k, shares in _columns_like(records, _SHARE).items():
            are_whole = np.isclose(np.bincount(cohort, shares)[cohort, None], [1, 100], rtol=0.02).any(axis=1).all()
            if are_whole and _is_cohort_size(values, cohort) and not _is_cohort_size(shares, cohort):
                raise InputError(
                    f"The column {name!r} is the same for all moves from a state, so it does not count them. "
                    f"Pass `count={records.names[k]!r}`, and each state's size as `obligors=`."
                )
        return j
    for k in records.unread(_COUNT):
        records.check_cells(k)
    counts = {k: one for k, one in _columns_like(records, _COUNT).items() if not (one % 1).any()}
    for k, one in counts.items():
        if np.abs(_as_shares(one, cohort) - _as_shares(values, cohort)).max() <= _ROUNDING:
            records.notes[:] = [note for note in records.notes if "count=" not in references_of(note)]
            text = f"{name!r} holds the shares of {records.names[k]!r}, so those counts were read."
            records.notes.append(Note(f"{text} Pass `count=` to change that.", code="column_chosen"))
            return k
    for k, one in counts.items():
        if not _is_cohort_size(one, cohort):
            text = f"{name!r} was read, but {records.names[k]!r} gives other shares. Choose one with `count=`."
            records.warn_of_unused(text)
    return j
