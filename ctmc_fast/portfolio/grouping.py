"""Groups of positions, to add figures up by."""

import numpy as np

from ..base.coded import Coded
from ..base.hints import Column
from ..kernels.base.jit import Array
from .positions import Portfolio, column_of


def _tidied(column: Array) -> Coded:
    """A portfolio's column as groups, whatever its stray spaces. Blanks form a group of their own."""
    if column.dtype == object:
        column = np.where(column == column, column, "")
    spellings = Coded.of(column, "by", len(column))
    stripped = [name.strip() if isinstance(name, str) else name for name in spellings.names.tolist()]
    groups = Coded.of(stripped, "by", len(stripped))
    return Coded(groups.codes[spellings.codes], groups.names)


def grouping_of(portfolio: Portfolio, by: str | Column, argument: str = "by") -> Coded:
    if not isinstance(by, str):
        return Coded.of(by, "by", len(portfolio))
    if by not in ("position", "obligor"):
        return _tidied(column_of(portfolio, by, argument))
    obligors = portfolio._labelling.obligor
    if by == "obligor" and obligors is not None:
        return obligors
    each = np.arange(len(portfolio))
    return Coded(each, each)
