"""Rows of totals among positions. A name alone proves nothing, since Total is also a company."""

import re

import numpy as np

from ....base.errors import caution
from ....base.notes import Note
from ....kernels.base.jit import Array
from ...cells.records import Records

_TOTAL = re.compile(r"tota+l|\bsum\b|summe|gesamt|^all$|^portfolio$", re.IGNORECASE)
_ROUNDING = 1e-3
_MOST_SUSPECTS = 100  # Rows that sum those above them, and whose names are searched.
_FEW_ROWS = 5  # Among so few, the last may be the sum of the others by chance.


def _sums_among(named: Array, amounts: Array) -> list[int]:
    """Those of the named rows that sum the section above them, all positions above, or some sections below."""
    before = np.append(0.0, np.cumsum(amounts))
    ends = np.append(named, len(amounts))
    totals = []
    start = 0
    counted_twice = 0.0
    for k, row in enumerate(named.tolist()):
        below = before[ends[k + 1 :]] - before[row + 1]
        sums = np.append(below, [before[row] - before[start], before[row] - counted_twice])
        if (np.abs(sums - amounts[row]) < _ROUNDING * abs(amounts[row])).any():
            totals.append(row)
            start = row + 1
            counted_twice += amounts[row]
    return totals


def skip_totals(records: Records, j: int) -> tuple[Array, Array]:
    """Skip the rows that are called totals, and whose amounts in column j bear that out.

    Return that column's `Records.numbers` for the rows that are left, since text is slow to parse again.
    """
    amounts, signed = records.numbers(j)
    running = np.cumsum(amounts)
    room = _ROUNDING * np.abs(amounts)
    # Searching a million names is slow. If there are totals, the first opens the table or sums all rows above it.
    closing = np.flatnonzero(np.abs(running - 2 * amounts) < room).tolist()
    suspects = (0, *closing[:_MOST_SUSPECTS])
    if any(isinstance(cell, str) and _TOTAL.search(cell) for n in suspects for cell in records.row(n)):
        totals = _sums_among(records.matching(_TOTAL), amounts)
        records.skip(totals)
        return np.delete(amounts, totals), np.delete(signed, totals)
    if len(amounts) > 2 and len(amounts) - 1 in closing:
        if len(amounts) > _FEW_ROWS or records.row(-1).count("") > records.row(0).count(""):
            caution(
                records.notes,
                Note(
                    f"The amount at {records.place(-1, j)} is the sum of all the others. "
                    "If it is a total, delete its row.",
                    code="maybe_total",
                ),
            )
    return amounts, signed
