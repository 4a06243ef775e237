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
from ..loans.loan_terms import IMPAIRED
from ..portfolio.positions import Portfolio, column_of, exposure_at_default
from .review import marks_of_purchased_impaired
from .staging import STAGES

if TYPE_CHECKING:
    import pandas as pd

_PURCHASED = STAGES[-1] + 1  # The column of loans that were purchased or originated credit-impaired.
_OTHER = "other"


class Allowance(NamedTuple):
    portfolio: Portfolio
    stage: Array
    ecl: Array

    @property
    def is_purchased_impaired(self) -> Array:
        return np.any(
            [np.zeros(len(self.ecl), dtype=bool), *marks_of_purchased_impaired(self.portfolio).values()], axis=0
        )


def _by_column(column: Array, amounts: Array, loans: Array | slice = slice(None)) -> Array:
    """The total of some loans' amounts in each column of the table."""
    return np.array([math.fsum(amounts[loans][column[loans] == k].tolist()) for k in (*STAGES, _PURCHASED)])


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


def _places_among(known: Array, keys: Array) -> Array:
    """Of each key, or -1."""
    import pandas as pd

    if (known.dtype == object) != (keys.dtype == object):
        known, keys = known.astype(str), keys.astype(str)
    return np.asarray(pd.Index(known).get_indexer(keys))


def _in_closing_order(cause: str, step: Allowance, key: str, closing_keys: Array) -> Array:
    places = _places_among(_keys(step.portfolio, key, repr(cause)), closing_keys)
    if (places < 0).any():
        raise InputError(
            f"In through, the provision for {cause!r} lacks the {key} "
            f"{labels.tidy(closing_keys[np.argmin(places)])!r}. Each must be a provision of the closing book."
        )
    return step.ecl[places]


def movement(opening: Allowance, closing: Allowance, key: str, through: dict[str, Allowance]) -> pd.DataFrame:
    import pandas as pd

    if not isinstance(key, str):
        raise InputError("key must be the name of the column that identifies a loan in both books.")
    if _OTHER in through:
        raise InputError(f"In through, {_OTHER!r} is the name for what remains. Call that cause something else.")
    before, after = _keys(opening.portfolio, key, "opening"), _keys(closing.portfolio, key, "closing")
    earlier = _places_among(before, after)  # Each closing loan's place in the opening book.
    is_new = earlier < 0
    if is_new.all():
        text = (
            f"No {key!r} is in both books, so every loan counts as gone or as new. Compare {before[0]} and {after[0]}."
        )
        warn(Note(text, code="no_loans_in_common"))
    kept = np.flatnonzero(~is_new & (exposure_at_default(closing.portfolio) != 0))
    was = earlier[kept]
    is_gone = ~np.isin(np.arange(len(before)), was)
    has_defaulted = opening.stage == IMPAIRED
    has_defaulted[earlier[~is_new & (closing.stage == IMPAIRED)]] = True
    first = np.where(opening.is_purchased_impaired, _PURCHASED, opening.stage)
    last = np.where(closing.is_purchased_impaired, _PURCHASED, closing.stage)
    first[was] = np.where(last[kept] == _PURCHASED, _PURCHASED, first[was])  # Such a loan never changes its column.
    last[kept] = np.where(first[was] == _PURCHASED, _PURCHASED, last[kept])

    rows = {"opening": _by_column(first, opening.ecl), "new loans": _by_column(last, closing.ecl, is_new)}
    rows["loans gone"] = -_by_column(first, opening.ecl, is_gone & ~has_defaulted)
    if (is_gone & has_defaulted).any():
        rows["defaulted loans gone"] = -_by_column(first, opening.ecl, is_gone & has_defaulted)
    for place, stage in enumerate(STAGES):
        moved = -_by_column(first, opening.ecl, was[(last[kept] == stage) & (first[was] != stage)])
        moved[place] = -moved.sum()
        rows[f"transfers to stage {stage}"] = moved
    steps = {f"remeasurement: {cause}": _in_closing_order(cause, one, key, after) for cause, one in through.items()}
    steps[f"remeasurement: {_OTHER}" if through else "remeasurement"] = closing.ecl
    so_far = opening.ecl[was]
    for title, ecl in steps.items():
        rows[title], so_far = _by_column(last[kept], ecl[kept] - so_far), ecl[kept]
    rows["closing"] = _by_column(last, closing.ecl)

    table = pd.DataFrame.from_dict(rows, orient="index", columns=[*(f"stage {stage}" for stage in STAGES), "POCI"])
    table["total"] = np.where(table.index.str.startswith("transfers"), 0.0, table.sum(axis=1))
    if _PURCHASED not in first and _PURCHASED not in last:
        del table["POCI"]
    return (table + 0.0).rename_axis("movement")  # The sum clears negative zeros.
