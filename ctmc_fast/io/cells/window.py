"""The part of a sheet that a layout takes: its block of `cells`, without the rows in `skip`."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..layouts.patterns import is_skipped
from .numerals import is_number
from .sheet import HEAD, Sheet, clean, filled


def rows_among(body: pd.DataFrame, patterns: Sequence[str]) -> list[int]:
    """Those that fit any of the patterns. Only a row with a cell that holds a pattern's first word is looked at."""
    first_words = {one.removesuffix("*").split()[0].lower() for one in patterns if one.removesuffix("*").strip()}
    is_near = np.zeros(len(body), dtype=bool)
    for _, column in body.items():
        if column.dtype.kind not in "biufMm":
            texts = column.astype("string").str.lower()
            for word in first_words:
                is_near |= texts.str.contains(word, regex=False, na=False).to_numpy(bool)
    rows = body[is_near].itertuples(name=None)
    return [number for number, *cells in rows if is_skipped(map(clean, cells), patterns)]


class SheetWindow(Sheet):
    """Its rows and columns count from the block's corner, but places in messages are those of the whole sheet."""

    def __init__(self, whole: Sheet) -> None:
        self.name, self.layout, self.separator = whole.name, whole.layout, whole.separator
        self._block, self._skip = whole.layout.block, whole.layout.option("skip") or ()
        self._whole = whole if self._block.bottom is None else whole.up_to(self._block.bottom)
        nearest_first = list(itertools.islice(whole.rows(), max(self._block.top - HEAD, 0), self._block.top))[::-1]
        titles = itertools.takewhile(lambda row: sum(map(is_number, row)) < 2, nearest_first)
        self.titles_above = [str(cell) for row in list(titles)[::-1] for cell in filled(row)]
        self.has_more_below = self._block.bottom is not None and any(
            map(filled, itertools.islice(whole.rows(), self._block.bottom, self._block.bottom + 1))
        )

    def place(self, row: int) -> str:
        return self._whole.place(row + self._block.top)

    def address(self, row: int, column: int) -> str:
        return self._whole.address(row + self._block.top, column + self._block.left)

    def percent_rows(self, column: int) -> list[int] | None:
        rows = self._whole.percent_rows(column + self._block.left)
        return rows and [row - self._block.top for row in rows]

    def rows(self) -> Iterator[list[Any]]:
        for row in itertools.islice(self._whole.rows(), self._block.top, None):
            cells = row[self._block.left : self._block.right]
            yield [] if self._skip and is_skipped(cells, self._skip) else cells

    def below(self, header: int, kinds: Sequence[str], decimal: str) -> pd.DataFrame:
        top, left, _, right = self._block
        head = itertools.islice(self._whole.rows(), max(top + header, 0), top + header + HEAD)
        others = max(map(len, head), default=0) - left - len(kinds)
        body = self._whole.below(top + header, ["text"] * left + [*kinds] + ["text"] * others, decimal)
        body = body.iloc[:, left:right]
        body = body.set_axis(body.index - top).set_axis(range(body.shape[1]), axis=1)
        return body.drop(rows_among(body, self._skip)).infer_objects() if self._skip else body
