"""CSV output that a spreadsheet can open safely."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any


def _safe(cell: Any) -> Any:
    if isinstance(cell, float):
        return repr(float(cell)) if cell == cell else ""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def csv_text(columns: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """Text that looks like a formula gets a leading apostrophe, which the readers take off again."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(_safe, columns))
    writer.writerows(map(_safe, row) for row in rows)
    return out.getvalue()
