"""CSV output that a spreadsheet can open safely."""

import csv
import itertools
import types
from collections.abc import Iterable, Sequence
from typing import Any

_BREAKS = "\r\n\v\f\x1c\x1d\x1e\x85\u2028\u2029\t;"  # What some program takes for the end of a line or of a cell.


def _safe(cell: Any) -> Any:
    if isinstance(cell, float):
        return repr(float(cell)) if cell == cell else ""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def csv_text(columns: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """Text that looks like a formula gets a leading apostrophe, which the readers take off again."""
    lines: list[str] = []
    # The writer quotes a cell only for a comma, a quote, or a character of its own ending for lines.
    writer = csv.writer(types.SimpleNamespace(write=lines.append), lineterminator=_BREAKS)
    writer.writerows(map(_safe, row) for row in itertools.chain([columns], rows))
    return "".join(line.removesuffix(_BREAKS) + "\n" for line in lines)
