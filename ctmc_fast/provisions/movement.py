"""From the opening allowance to the closing one, by stage, as IFRS 7 asks."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..base import labels
from ..base.coded import Coded, is_null
from ..base.errors import InputError, warn
from ..base.notes import Note
from ..kernels.base.jit import Array
from ..portfolio.positions import Portfolio, column_of
from .staging import STAGES

if TYPE_CHECKING:
    import pandas as pd


class Allowance(NamedTuple):
    portfolio: Portfolio
    stage: Array
    ecl: Array

    def by_stage(self, loans: Array | slice, amounts: Array | None = None) -> Array:
        """The total of those loans' allowances, or of other `amounts` for them."""
        amounts = self.ecl[loans] if amounts is None else amounts
        return np.array([math.fsum(amounts[self.stage[loans] == stage].tolist()) for stage in STAGES])


def _keys(portfolio: Portfolio, key: str, which: str) -> Array:
    """Whole numbers, or text. A number is the same key however a file spelt it."""
    column = np.asarray(column_of(portfolio, key, f"For the {which} book, key"))
    if column.dtype.kind not in "iu":
        cells = column.tolist()
        if blanks := [k for k, cell in enumerate(cells) if is_null(cell) or cell == ""]:
            raise InputError(f"In the {which} book, loan {blanks[0]} has no {key!r}. Fill it in.")
        column = np.array([str(labels.tidy(cell)) for cell in cells], dtype=object)
    coded = Coded.of(column, key, len(column))
    if len(coded.names) < len(column):
        repeated = np.argmax(np.bincount(coded.codes) > 1)
        first, second = np.flatnonzero(coded.codes == repeated)[:2]
        raise InputError(
            f"In the {which} book, loans {first} and {second} both have the {key} {labels.tidy(column[first])!r}. "
            "`key=` must name a column that tells all loans apart."
        )
    return column


def movement(opening: Allowance, closing: Allowance, key: str) -> pd.DataFrame:
    import pandas as pd

    if not isinstance(key, str):
        raise InputError("key must be the name of the column that identifies a loan in both books.")
    before, after = _keys(opening.portfolio, key, "opening"), _keys(closing.portfolio, key, "closing")
    if (before.dtype == object) != (after.dtype == object):
        before, after = before.astype(str), after.astype(str)
    earlier = pd.Index(before).get_indexer(after)  # Each closing loan's place in the opening book, or -1.
    kept, was = earlier >= 0, earlier[earlier >= 0]
    if not kept.any():
        text = (
            f"No {key!r} is in both books, so every loan counts as gone or as new. Compare {before[0]} and {after[0]}."
        )
        warn(Note(text, code="no_loans_in_common"))
    is_gone = np.ones(len(before), dtype=bool)
    is_gone[was] = False

    rows = {"opening": opening.by_stage(slice(None))}
    rows |= {"new loans": closing.by_stage(~kept), "loans gone": -opening.by_stage(is_gone)}
    for place, stage in enumerate(STAGES):
        moved = -opening.by_stage(was[(closing.stage[kept] == stage) & (opening.stage[was] != stage)])
        moved[place] = -moved.sum()
        rows[f"transfers to stage {stage}"] = moved
    rows["remeasurement"] = closing.by_stage(kept, closing.ecl[kept] - opening.ecl[was])
    rows["closing"] = closing.by_stage(slice(None))
    table = pd.DataFrame.from_dict(rows, orient="index", columns=[f"stage {stage}" for stage in STAGES])
    table["total"] = np.where(table.index.str.startswith("transfers"), 0.0, table.sum(axis=1))
    return (table + 0.0).rename_axis("movement")  # The sum clears negative zeros.
