"""Aligned tables, for reprs and the command line."""

import codecs
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from .notes import Note

Digits: TypeAlias = str | Callable[[float], str]  # A format such as ",.2f", or a function of a figure other than 0.

PAGE_WIDTH = 120
LEAST_PD, BELOW_LEAST_PD = 1e-9, "<1e-9"  # Tables and pictures give a smaller PD only as this bound.
_LEAST_ROOM = 60  # For the figures, however long the labels are.
_GAP = "  "

STAND_INS = "ctmc_fast.stand_ins"  # An error handler for any encoding.
_PLAIN = {"→": "->", "±": "+/-", "×": "x", "√": "sqrt", "²": "^2", "ᵀ": "'", "Σ": "Sigma", "…": "..."}


def _stand_ins(error: UnicodeError) -> tuple[str, int]:
    """Plain spellings of our own symbols. Other characters are escaped, so that labels stay apart."""
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start : error.end]
    return "".join(_PLAIN.get(character) or ascii(character)[1:-1] for character in missing), error.end


codecs.register_error(STAND_INS, _stand_ins)


def printable(text: str) -> str:
    """`text` in characters that standard output can encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, STAND_INS).decode(encoding)


def headline(result: object) -> str:
    """The first line of a repr, which sums the result up."""
    return repr(result).partition("\n")[0]


def six_decimals(value: float) -> str:
    """For rates and matrices. A figure too small to show is given as a bound, since only a true zero may read 0."""
    text = f"{value:.6f}"
    if float(text) == 0:
        return "<1e-6" if value > 0 else ">-1e-6"
    return text


def probability(value: float) -> str:
    """Four significant digits. Bounds stand for a chance that no data could tell from 0, or that would round to 1."""
    if 0 < value < LEAST_PD:
        return BELOW_LEAST_PD
    text = f"{value:.4g}"
    if text == "1" and value < 1:
        return ">0.9999"
    return text


def _show(cell: object, digits: Digits) -> str:
    if not isinstance(cell, float):
        return str(cell)
    if cell != cell:
        return "n/a"
    if cell == 0:
        return "0"
    return format(cell, digits) if isinstance(digits, str) else digits(cell)


def _blocks(widths: Sequence[int]) -> list[range]:
    """Share the columns after the first evenly among the fewest blocks that fit the page."""
    room = max(PAGE_WIDTH - widths[0], _LEAST_ROOM)
    columns = range(1, len(widths))
    for count in range(1, len(columns)):
        size = math.ceil(len(columns) / count)
        blocks = [columns[start : start + size] for start in range(0, len(columns), size)]
        if all(sum(len(_GAP) + widths[k] for k in block) <= room for block in blocks):
            return blocks
    return [range(k, k + 1) for k in columns] or [columns]


def _align(line: Sequence[str], widths: Sequence[int], block: range) -> str:
    label = line[0].ljust(widths[0])
    cells = (line[k].rjust(widths[k]) for k in block)
    return _GAP.join([label, *cells]).rstrip()


def table(columns: Sequence[object], rows: Iterable[Sequence[object]], digits: Digits = six_decimals) -> str:
    """Align the first column left and the others right. Floats take the format `digits`.

    A table wider than the page is folded into blocks of columns, each of which repeats the first.
    """
    lines = [[str(column) for column in columns]]
    lines += [[_show(cell, digits) for cell in row] for row in rows]
    widths = [max(len(line[k]) for line in lines) for k in range(len(columns))]
    blocks = ("\n".join(_align(line, widths, block) for line in lines) for block in _blocks(widths))
    return "\n\n".join(blocks)


def matrix_table(states: Sequence[object], matrix: Iterable[Iterable[float]], digits: Digits = six_decimals) -> str:
    return table(["", *states], ([state, *row] for state, row in zip(states, matrix, strict=True)), digits)


def with_notes(text: str, notes: Iterable[Note]) -> str:
    return printable("\n".join([text, *(f"Note: {note}" for note in notes)]))
