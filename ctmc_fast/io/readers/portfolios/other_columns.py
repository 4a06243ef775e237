"""A book's columns under the names that they have in its file."""

import contextlib
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ....base import labels
from ....base.coded import Coded
from ....base.errors import InputError
from ....portfolio.book_column import BookColumn
from ...cells.numerals import PERCENT, has_percent_sign, is_number
from ...cells.records import Records
from ...cells.sheet import filled

_NAMED_AS_SHARES = "lgd|(?<![a-z])pd"
_KEEP_THEIR_NAMES = ("exposure", "sector", "pd", "lgd")  # A model may ask for these by the file's names.


def _other_column(records: Records, j: int, percent: Collection[str]) -> BookColumn:
    name, entries = records.names[j], records.as_it_stands(j)
    if j not in records.columns.values() and (declared := records.in_own_unit(j)) is not None:
        return BookColumn(entries, parsed=declared)
    cells = filled(records.first_cells(j))
    are_shares = name in percent or re.search(_NAMED_AS_SHARES, name.lower())
    are_dressed = any(re.search("[,%]", str(cell)) for cell in cells)
    if not (cells and all(map(is_number, cells)) and (are_shares or are_dressed)):
        return BookColumn(entries)
    with contextlib.suppress(InputError):  # Whoever uses the column will name its fault.
        records.check_cells(j)
        if are_shares:
            shares = records.shares(j, name in percent, blank=np.nan)
            values, unit = records.as_written.get(j, (shares, 1.0))
        else:
            values, unit = records.covariate(j), PERCENT if any(map(has_percent_sign, cells)) else 1.0
        if values.dtype.kind == "f":
            return BookColumn(entries, parsed=values, unit=unit)
    return BookColumn(entries)


def other_columns(records: Records, used: Collection[int], percent: Collection[str]) -> dict[str, BookColumn]:
    return {name: _other_column(records, j, percent) for j, name in enumerate(records.names) if name and j not in used}


def columns_of_fields(records: Records, fields: Mapping[str, Any]) -> dict[str, BookColumn]:
    """Those that the file has under another name, or in another unit."""
    columns = {}
    for role in _KEEP_THEIR_NAMES:
        if (j := records.columns.get(role)) is None:
            continue
        values, unit = records.as_written.get(j, (fields[role], 1.0))
        if unit != 1 or labels.fold(records.names[j]) != role:
            entries = values.spelt_out() if isinstance(values, Coded) else values
            columns[records.names[j]] = BookColumn(entries, unit=unit, is_field=True)
    return columns
