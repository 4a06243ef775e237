"""What a layout does to a table's rows before they are read: it moves times to its zone, and keeps those of `where`."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...base import labels
from ...base.errors import InputError, counted, listing
from ...base.notes import Note
from ...data.clock import ZONED
from ...kernels.base.jit import Array
from ..layouts.layout import FileLayout
from ..layouts.patterns import LabelRange
from .spelt_dates import DateSpelling, dates_in

_EPOCH = datetime.date(1970, 1, 1).toordinal()


def _has_zone(cell: object) -> bool:
    return bool(re.match(ZONED, cell)) if isinstance(cell, str) else getattr(cell, "tzinfo", None) is not None


def in_zone(column: pd.Series, layout: FileLayout) -> pd.Series:
    """Times that carry a zone become the local times of the layout's."""
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert(layout.zone)
    if column.dtype.kind in "biufMm" or not any(map(_has_zone, column.dropna().iloc[:1])):
        return column

    def local(cell: object) -> object:
        time = pd.to_datetime(cell, errors="coerce", dayfirst=bool(layout.option("dayfirst")), format="mixed")
        return time.tz_convert(layout.zone).tz_localize(None).isoformat() if time is not pd.NaT and time.tz else cell

    return column.astype(object).map({cell: local(cell) for cell in column.dropna().unique()})


def are_wanted(cells: Sequence[object], wanted: Sequence[LabelRange], layout: FileLayout, decimal: str) -> Array:
    """For each of some distinct cells. One that is no number or no date lies in no range."""
    undated = [one for one in wanted if not one.is_dated]
    is_kept = np.array([any(one.holds(cell, decimal) for one in undated) for cell in cells], dtype=bool)
    if dated := [one for one in wanted if one.is_dated]:
        has_digits = np.array([re.search(r"\d", str(cell)) is not None for cell in cells])
        days = np.full(len(cells), np.nan)
        if has_digits.any():
            dates = dates_in(np.array(cells, dtype=object)[has_digits], DateSpelling.of(layout), notes=[])
            days[has_digits] = (dates.astype("datetime64[D]") - np.datetime64(0, "D")) / np.timedelta64(1, "D") + _EPOCH
        for one in dated:
            is_kept |= (one.low <= days) & (days <= one.high)
    return is_kept


def no_row_is_wanted(name: str, wanted: Sequence[LabelRange], cells: Sequence[object]) -> InputError:
    entries = listing(repr(one.written) for one in wanted)
    return InputError(
        f"In where, no row that is left has {entries} as its {name!r}. They have {listing(map(labels.tidy, cells))}."
    )


def rows_left_out(count: int) -> Note:
    return Note(f"The layout's where left out {counted(count, 'row')}.", code="rows_skipped")
