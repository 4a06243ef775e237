"""A sheet of cells. A cell is stripped text, which is empty for a blank; a number; or a date."""

import itertools
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..kernels.jit import Array

HEAD = 200  # Rows in which a separator and a header are looked for.
_STRAY = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b='"
_ODD = np.uint64(0x9E3779B97F4A7C15)


def clean(cell: Any) -> Any:
    if isinstance(cell, str):
        text = cell.strip().strip("\u200b")
        if text[:2] == '="' and text[-1] == '"':  # Two ways of making a spreadsheet keep text as text.
            return text[2:-1]
        return text[1:] if text[:1] == "'" and text[1:2] in ("=", "+", "-", "@") else text
    if np.ndim(cell):
        return str(cell)
    return "" if pd.isna(cell) else cell.item() if isinstance(cell, np.number | np.bool_) else cell


def _is_arrow_text(cells: Any) -> bool:
    return isinstance(cells.dtype, pd.StringDtype) and cells.dtype.storage == "pyarrow"


def are_clean(cells: pd.Index) -> bool:
    """A quick proof, for a million names, that `clean` would change none and that none is blank."""
    if cells.inferred_type != "string" or cells.hasnans:
        return False
    if _is_arrow_text(cells):
        return cells.equals(cells.str.strip(_STRAY)) and not (cells == "").any()
    joined = "\n" + "\n".join(cells.to_numpy()) + "\n"
    return joined.isascii() and not any(part in joined for part in ("\n\n", " \n", "\n ", "\t", "\n=", "\n'"))


def _surely_distinct(column: pd.Series) -> bool:
    """A quick proof for Arrow's text: no two cells have the same length, first eight bytes and last eight."""
    import pyarrow

    text, marks = pyarrow.array(column).cast(pyarrow.large_string()), []
    for chunk in filter(len, getattr(text, "chunks", [text])):
        edges = np.frombuffer(chunk.buffers()[1], np.int64, len(chunk) + 1, 8 * chunk.offset)
        data = bytes(chunk.buffers()[2][edges[0] : edges[-1]]) + bytes(8)
        words, lengths = np.ndarray(len(data) - 7, "<u8", data, strides=(1,)), np.diff(edges)
        starts, unused = edges[:-1] - edges[0], (64 - 8 * np.minimum(lengths, 8)).astype(np.uint64)
        first, last = words[starts] << unused, words[starts + np.maximum(lengths - 8, 0)] << unused
        marks.append((first ^ (first >> np.uint64(31))) * _ODD + last + lengths.astype(np.uint64))
    ordered = np.sort(np.concatenate(marks))
    return bool((ordered[1:] != ordered[:-1]).all())


def distinct_cells(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes, and the distinct cells in order of first appearance. A hash table is slow on a million unique names."""
    may_be_names = _is_arrow_text(column) and len(column) > 10_000 and column.iloc[:10_000].is_unique
    if may_be_names and not column.hasnans and _surely_distinct(column):
        return np.arange(len(column)), pd.Index(column)
    return pd.factorize(column, use_na_sentinel=False)


class Sheet:
    """Cells held in a DataFrame, below the rows of `top`."""

    separator: str | None = None

    def __init__(self, name: str, body: pd.DataFrame, top: list[list[Any]]) -> None:
        self.name, self._body, self._top = name, body, top

    def place(self, row: int) -> str:
        if self._top:
            return f"row {row - len(self._top)}" if row >= len(self._top) else "the header"
        return f"row {row + 1} of sheet {self.name!r}"

    def rows(self) -> Iterator[list[Any]]:
        for row in itertools.chain(self._top, self._body.itertuples(index=False, name=None)):
            yield [clean(cell) for cell in row]

    def below(self, header: int, width: int, as_text: Collection[int], decimal: str) -> pd.DataFrame:
        """The rows after `header`, indexed by row and column number. Blanks are missing values."""
        body = self._body.set_axis(range(len(self._top), len(self._top) + len(self._body))).loc[header + 1 :]
        return body.set_axis(range(body.shape[1]), axis=1).infer_objects()
