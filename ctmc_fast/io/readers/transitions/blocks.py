"""Find the blocks of numbers in a sheet, each with its header and the titles above it."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ....base import checks, labels
from ....base.errors import InputError
from ....data.columns import is_obligor_count, is_total
from ...cells.numerals import is_number
from ...cells.sheet import Sheet, filled

MAX_ROWS = 100_000
MAX_CELLS = 3_000_000
NOT_AVAILABLE = ("", "nan", "na", "n/a", "n.a.", "#n/a", "null", "none", "#div/0!")
_MOST_COLUMNS = 4 * checks.MAX_STATES
_BESIDE_STATES = 4  # Rows or columns of labels, totals and exits.
_MOST_COMPARED = 30
_HEADED_SHARE = 0.75  # Of a row's numbers, the part that its header must have words for.


class Row(NamedTuple):
    number: int
    cells: list[Any]  # Without the blanks at the end.

    def at(self, j: int) -> Any:
        return self.cells[j] if j < len(self.cells) else ""

    @property
    def filled(self) -> list[Any]:
        return filled(self.cells)


@dataclasses.dataclass
class Block:
    sheet: Sheet
    titles: list[Row]
    header: Row | None
    rows: list[Row]
    skipped: list[Row] = dataclasses.field(default_factory=list)

    def column(self, j: int) -> list[Any]:
        """Without its blanks."""
        return filled(row.at(j) for row in self.rows)


def as_label(cell: object) -> labels.Label:
    return labels.numbered([labels.tidy(cell)])[0]


def matches(rows: Iterable[labels.Label], columns: list[labels.Label]) -> int:
    """How many of the rows' labels are a column's."""
    return sum(labels.match_grade(row, columns, notes=[]) is not None for row in rows)


def is_margin(label: labels.Label) -> bool:
    """Whether a column holds the rows' totals or their numbers of obligors, and is no state."""
    return is_total(label) or is_obligor_count(label)


def counts_up(cells: Iterable[object]) -> bool:
    """Whether they go up in ones, from 0 or 1."""
    numbers = [as_label(cell) for cell in cells]
    return numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))


def _is_rule(cell: object) -> bool:
    """Whether a cell is a line drawn with dashes or the like."""
    return isinstance(cell, str) and len(cell) > 2 and set(cell) <= set("-=:_")


def _is_uncalculated_total(cells: list[Any]) -> bool:
    if labels.NO_STORED_VALUE not in cells:
        return False
    others = [cell for cell in cells if cell not in ("", labels.NO_STORED_VALUE)]
    return len(others) == 1 and is_total(as_label(others[0]))


def _rows(sheet: Sheet) -> Iterator[Row]:
    count = 0
    wide_rows = set()
    for number, cells in enumerate(sheet.rows()):
        count += len(cells)
        if number > MAX_ROWS or count > MAX_CELLS:
            raise InputError(
                f"It has over {MAX_ROWS:,} rows or {MAX_CELLS:,} cells, the limit for a wide matrix. "
                "For a long table, pass `origin=` and `destination=`."
            )
        while cells and cells[-1] == "":
            cells.pop()
        if len(cells) > checks.MAX_STATES + _BESIDE_STATES:
            wide_rows.add(number if is_number(cells[0]) else cells[0])
        if len(cells) > _MOST_COLUMNS or len(wide_rows) > checks.MAX_STATES + _BESIDE_STATES:
            checks.state_count(len(cells) - 1)
        if any(cell != "" and not _is_rule(cell) for cell in cells) and not _is_uncalculated_total(cells):
            yield Row(number, cells)


def _holds_data(row: Row, header: Row | None) -> bool:
    """Mostly numbers; or, below a header, a row led by one of its labels, however sparse or damaged."""
    cells = row.filled
    numbers = sum(map(is_number, cells))
    if numbers >= 2 and 2 * numbers >= len(cells):
        return True
    if header is not None and matches(cells[:1], list(map(as_label, header.filled))):
        if numbers > 0:
            return True
        if all(str(cell).lower() in NOT_AVAILABLE for cell in cells[1:]):
            return cells[0] != header.at(0)
    return header is not None and len(cells) > 1 and all(map(labels.is_error, cells[1:]))


def _is_numbered_header(row: Row, following: list[Row]) -> bool:
    """Whether a row of whole numbers labels the columns: it counts up in ones, or the rows below repeat it."""
    names = [as_label(cell) for cell in row.filled]
    whole = [name for name in names if isinstance(name, int)]
    words = [name for name in names[1:] if not isinstance(name, int)]
    known = all(labels.is_default(word) or labels.is_exit(word) or is_margin(word) for word in words)
    if len(whole) < 2 or len(set(whole)) < len(whole) or not following:
        return False
    if not known and is_number(words[0]):
        return False
    leading = [as_label(below.filled[0]) for below in following[: len(whole)]]
    has_corner = not isinstance(names[0], int) or row.cells[0] == "" or len(following[0].cells) > len(row.cells)
    fewest = 1 if whole[0] == leading[0] else 2
    enough_rows = len(leading) >= max(len(whole) - 1, fewest)
    if has_corner and enough_rows and len(set(leading)) == len(leading) and set(leading) <= set(names):
        return True
    return known and counts_up(whole) and (len(names) > 2 or len(following) == 2)


def _drop_strays(blocks: list[Block]) -> tuple[list[Block], list[Row]]:
    """After the first block, a lone row with no header is a remark that happens to hold numbers."""
    kept = blocks[:1]
    remarks: list[Row] = []
    for block in blocks[1:]:
        if block.header is None and len(block.rows) == 1:
            remarks += block.titles + block.rows
        else:
            kept.append(block)
    return kept, remarks


def _starts_again(block: Block, row: Row) -> bool:
    """Whether, after an empty row, the block's first label comes again."""
    first = block.rows[0].filled[0]
    if row.number == block.rows[-1].number + 1 or row.filled[0] != first or is_number(first):
        return False
    return len({above.filled[0] for above in block.rows}) == len(block.rows) > 1


def is_like_a_matrix(block: Block) -> bool:
    """As against a few parameters, or a list of figures."""
    leading = {as_label(cell) for row in block.rows[:_MOST_COMPARED] for cell in row.filled[:2]}
    if block.header is not None:
        return matches(leading, list(map(as_label, block.header.filled))) > 1
    numbers = sum(map(is_number, block.rows[0].filled))
    return len(block.rows) > 1 and len(block.rows) >= numbers - _BESIDE_STATES // 2


def find_blocks(sheet: Sheet) -> tuple[list[Block], list[Row]]:
    """The blocks, and the remarks below the last. A row of words starts a new block, as do labels that start again."""
    rows = list(_rows(sheet))
    blocks: list[Block] = []
    words: list[Row] = []
    for k, row in enumerate(rows):
        current = blocks[-1] if blocks and all(len(above.filled) == 1 for above in words) else None
        header = current.header if current else _header_among(words, row)
        repeats = bool(blocks) and blocks[-1].header is not None and row.cells == blocks[-1].header.cells
        if (
            repeats
            or not _holds_data(row, header)
            or (current is None and not _is_headed(row, header) and _is_numbered_header(row, rows[k + 1 :]))
        ):
            words.append(row)
            continue
        if current is None:
            titles = [above for above in words if above is not header]
            blocks.append(Block(sheet, titles, header, [row]))
        elif _starts_again(current, row):
            blocks.append(Block(sheet, words, header, [row]))
        elif words and any(row.filled[0] == above.filled[0] for above in current.rows):
            blocks.append(Block(sheet, words, header, [row]))  # Subtitles part tables that share a header.
        else:
            current.rows.append(row)
            current.skipped += words
        words = []
    blocks, remarks = _drop_strays(blocks)
    return blocks, remarks + words


def _header_among(words: list[Row], first: Row) -> Row | None:
    """The last row that has a word above most of the first row's numbers."""
    numbers = sum(map(is_number, first.filled))
    fewest = max(2, min(numbers - 1, _HEADED_SHARE * numbers))
    lined_up = max(2, numbers - 2)  # For one that ends above the last number: the first two may number the rows.
    wide = [
        row
        for row in words
        if len(row.filled) >= (min(fewest, lined_up) if len(row.cells) == len(first.cells) else fewest)
    ]
    return wide[-1] if wide else None


def _is_headed(row: Row, header: Row | None) -> bool:
    return header is not None and len(header.filled) >= len(row.filled) - 1
