"""A sheet of cells. A cell is stripped text, which is empty for a blank; a number; or a date."""

import copy
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ...base import checks, labels
from ...base.errors import InputError
from ...kernels.base.jit import Array
from ...kernels.records.texts import WORD, number_by_hash
from ..layouts.layout import FileLayout

HEAD = 200  # Rows in which a separator and a header are looked for.
_LAST_SPACE = 0x3000  # No later character is white space.
_STRAY = "".join(filter(str.isspace, map(chr, range(_LAST_SPACE + 1)))) + "\u200b='#"
LONG_COLUMN = 200_000  # Rows. From here, the kernel's gain over pandas pays for loading it.
_MOST_HASHED = 2**30  # Rows. The kernel's table holds 32-bit numbers.


class BrokenCell(InputError):
    """A cell holds a spreadsheet's error, or a formula with no stored value."""

    @classmethod
    def at(cls, place: str, cell: str) -> "BrokenCell":
        if cell == labels.NO_STORED_VALUE:
            return cls(f"At {place}, a formula has no stored value. Recalculate the workbook, and save it again.")
        return cls(f"At {place}, {cell!r} cannot be used. It is a spreadsheet's error, so correct the cell.")


def clean(cell: Any) -> Any:
    if isinstance(cell, str):
        text = cell.strip().strip("\u200b")
        if text[:2] == '="' and text[-1] == '"':  # Two ways of making a spreadsheet keep text as text.
            return text[2:-1]
        return text[1:] if text[:1] == "'" and text[1:2] in ("=", "+", "-", "@") else text
    if isinstance(cell, bytes):  # A database's binary text, or a binary key.
        try:
            return clean(cell.decode())
        except UnicodeError:
            return cell.hex()
    if isinstance(cell, Decimal) and cell.is_finite():
        return int(cell) if cell == cell.to_integral_value() else float(cell)
    if np.ndim(cell):
        return str(cell)
    if pd.isna(cell):
        return ""
    return cell.item() if isinstance(cell, np.number | np.bool_) else cell


def filled(cells: Iterable[Any]) -> list[Any]:
    return [cell for cell in cells if cell != ""]


def column_of(rows: Iterable[list[Any]], j: int) -> list[Any]:
    """Without its blanks."""
    return filled(row[j] for row in rows if j < len(row))


def filled_on(cells: Iterable[Any]) -> list[Any]:
    """With each blank taking the cell before it, since a merged cell stands only in its first place."""
    return list(itertools.accumulate(cells, lambda before, cell: before if cell == "" else cell))


def _is_arrow_text(cells: pd.Index | pd.Series) -> bool:
    return isinstance(cells.dtype, pd.StringDtype) and cells.dtype.storage == "pyarrow"


def are_clean(cells: pd.Index) -> bool:
    """A quick proof, for a million names, that `clean` would change none, and that none is blank or an error."""
    if cells.inferred_type != "string" or (cells.dtype != object and cells.hasnans):  # Objects with gaps are "mixed".
        return False
    if _is_arrow_text(cells):
        return cells.equals(cells.str.strip(_STRAY)) and not (cells == "").any()
    joined = "\n" + "\n".join(cells.to_numpy()) + "\n"
    return joined.isascii() and not any(part in joined for part in ("\n\n", " \n", "\n ", "\t", "\n=", "\n'", "\n#"))


def _by_hash(column: pd.Series) -> tuple[Array, pd.Index] | None:
    """Several times faster than pandas on Arrow's text. None if two different cells share a hash."""
    import pyarrow

    cells = pyarrow.chunked_array(pyarrow.array(column)).cast(pyarrow.large_string()).combine_chunks()
    edges = np.frombuffer(cells.buffers()[1], np.int64, count=len(cells) + 1, offset=np.int64().itemsize * cells.offset)
    text = np.frombuffer(cells.buffers()[2], np.uint8)
    codes, firsts = np.empty((2, len(cells)), np.int64)
    lengths = np.diff(edges)
    if len(text) < max(edges[-1], WORD) or min(edges[0], lengths.min()) < 0:
        return None
    table = np.zeros(2 << len(cells).bit_length(), np.int32)
    count = number_by_hash(checks.frozen(text), checks.frozen(edges), table, codes, firsts)
    distinct = cells if count == len(cells) else cells.take(firsts[:count])
    if distinct is not cells and lengths.max() >= WORD and not distinct.take(codes).equals(cells):
        return None
    return codes, pd.Index(pd.array(distinct, column.dtype))


def distinct_cells(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes, and the distinct cells in order of first appearance."""
    is_long = _is_arrow_text(column) and LONG_COLUMN < len(column) < _MOST_HASHED and not column.hasnans
    hashed = _by_hash(column) if is_long else None
    codes, cells = hashed or pd.factorize(column)
    if (codes < 0).any():  # Giving blanks a code takes a slow search for them, so it waits until one is found.
        codes, cells = pd.factorize(column, use_na_sentinel=False)
    return codes, cells.astype(object) if isinstance(cells, pd.CategoricalIndex) else cells


class Sheet:
    """Cells held in a DataFrame, below the rows of `top`."""

    separator: str | None = None
    titles_above: Sequence[str] = ()  # The words that stand just above it, if it is part of a larger one.

    def __init__(self, name: str, body: pd.DataFrame, top: list[list[Any]]) -> None:
        self.name, self.layout = name, FileLayout()
        self._body = body
        self._top = top

    @property
    def decimal(self) -> str | None:
        """The mark that the user stated."""
        return self.layout.option("decimal")

    def up_to(self, bottom: int) -> "Sheet":
        """Without the rows from there on."""
        shorter = copy.copy(self)
        vars(shorter).update(_body=self._body.iloc[: max(bottom - len(self._top), 0)])
        return shorter

    def place(self, row: int) -> str:
        if self._top:
            return f"row {row - len(self._top)}" if row >= len(self._top) else "the header"
        return f"row {row + 1} of sheet {self.name!r}"

    def address(self, row: int, column: int) -> str:
        """Such as B7, in a workbook."""
        return ""

    def percent_rows(self, column: int) -> list[int] | None:
        """The rows in which a spreadsheet shows a share as a percent; None if the formats are not known."""
        return None

    def rows(self) -> Iterator[list[Any]]:
        for row in itertools.chain(self._top, self._body.itertuples(index=False, name=None)):
            yield [clean(cell) for cell in row]

    @functools.cached_property
    def head(self) -> list[list[Any]]:
        return list(itertools.islice(self.rows(), HEAD))

    def below(self, header: int, kinds: Sequence[str], decimal: str) -> pd.DataFrame:
        """The rows after `header`, indexed by row and column number. Blanks are missing values.

        Each column's kind, ``"text"``, ``"number"`` or ``"day"``, says what a parser may try to make of it.
        """
        body = self._body.set_axis(range(len(self._top), len(self._top) + len(self._body))).loc[header + 1 :]
        return body.set_axis(range(body.shape[1]), axis=1).infer_objects()
