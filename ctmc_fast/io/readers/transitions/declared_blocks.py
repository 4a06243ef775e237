"""What a layout says of a wide matrix: its header, its rows, the columns beside the states, and its labels."""

import dataclasses
from typing import Any

import numpy as np

from ....base import labels
from ....base.errors import InputError
from ....base.hints import Label
from ....base.notes import Note
from ....kernels.base.jit import Array
from ...cells.lengths import UNITS
from ...cells.numerals import PERCENT
from ...cells.selection import are_wanted, no_row_is_wanted, rows_left_out
from ...cells.sheet import filled_on
from ...layouts.layout import FileLayout, one_column
from ...layouts.patterns import MISSING, WITHDRAWN
from .blocks import Block

GRADE = "grade"
_SHARE_ROUNDING = 0.03


def as_declared(block: Block, header: list[Any], notes: list[Note]) -> tuple[Block, list[Any]]:
    """The rows that are wanted, and a header in which each column that has a role bears the role's usual name."""
    layout = block.sheet.layout
    names = [str(labels.tidy(cell)) for cell in header]
    if block.header is not None and layout.option("table") != "all":
        layout.check_header(names, block.sheet.place(block.header.number))
    roles = {role: one_column(column, names, "columns") for role, column in layout.named.items()}
    header = list(header)
    for role, j in roles.items():
        header[j] = role
    for column, unit in layout.units.items():
        if unit in UNITS:
            header[one_column(column, names, "units", roles)] = f"horizon ({unit})"
            layout.unused_units.discard(column)
    rows = block.rows
    for column, wanted in layout.where.items():
        j = one_column(column, names, "where", roles)
        cells = filled_on(row.at(j) for row in rows)
        is_wanted = are_wanted(cells, wanted, layout, block.sheet.decimal or ".")
        if not is_wanted.any():
            raise no_row_is_wanted(names[j], wanted, list(dict.fromkeys(cells)))
        rows = [row for row, is_kept in zip(rows, is_wanted, strict=True) if is_kept]
    if layout.where:
        notes.append(rows_left_out(len(block.rows) - len(rows)))
    return dataclasses.replace(block, rows=rows), header


def _merging(names: list[Label], layout: FileLayout) -> tuple[Array, list[Label]]:
    """A matrix that adds up the labels with one meaning, and those meanings. A missing end is a withdrawal."""
    meant = [WITHDRAWN if (name := layout.meanings.name_of(one)) == MISSING else name for one in names]
    distinct = list(dict.fromkeys(meant))
    return np.array([[name == state for state in distinct] for name in meant], dtype=float), distinct


def with_meanings(
    values: Array, rows: list[Label] | None, columns: list[Label] | None, layout: FileLayout
) -> tuple[Array, list[Label], list[Label]]:
    """States with one meaning are merged. Rows of shares cannot be, since nothing says how much each weighs."""
    if rows is None or columns is None:
        raise InputError("The layout has labels, so the matrix needs a label on each row and each column.")
    (of_rows, starts), (of_columns, ends) = _merging(rows, layout), _merging(columns, layout)
    values = np.nan_to_num(values)
    sums = values.sum(axis=2)[values.sum(axis=2) > 0]
    are_shares = any((np.abs(sums / unit - 1) < _SHARE_ROUNDING).all() for unit in (1.0, PERCENT))
    are_shares = (are_shares or bool((values % 1).any())) and layout.option("kind") not in ("counts", "balances")
    for k in np.flatnonzero(of_rows.sum(axis=0) > 1) if are_shares else ():
        if not (labels.means_default(starts[k]) or labels.is_exit(starts[k])):
            raise InputError(
                f"Several rows mean {starts[k]!r}, but rows of shares cannot be added up. Merge their counts instead."
            )
        of_rows[:, k] /= of_rows[:, k].sum()
    return of_rows.T @ values @ of_columns, starts, ends
