"""A table of ratings with a column for each date, as one with a record a row."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ....base import checks, labels
from ....base.coded import Coded
from ....base.errors import InputError, caution, listing
from ....base.layout_lines import FILL_IN
from ....base.notes import Note
from ....data.clock import without_zone
from ...cells.dates import times_of
from ...cells.headers import Header, Role, headers, key
from ...cells.numerals import is_number
from ...cells.periods import MONTHS
from ...cells.records import Records
from ...cells.sheet import Sheet, column_of, filled, filled_on
from ...cells.spelt_dates import DateSpelling
from .spells import RatingRecords

_MONTH = "|".join(MONTHS)
_TIME = re.compile(
    rf"(?i)(.*?)((?:q[1-4][-/ ]?|(?:{_MONTH})[a-z]*[-/. ]*)?\d(?:[-/.:, ]*(?:\d|[qmt](?=\d)|(?:{_MONTH})[a-z]*))*)(\D*)"
)
_RATED = r"rating|grade|stat|stage|bucket|dpd|delinq"
_FIRST_ROWS = 20  # Searched for the header.
_MOST_LABELS = 60


def _families(names: Sequence[str]) -> dict[tuple[str, str], dict[int, str]]:
    """Columns whose names differ only in a time, by the words around it."""
    families: dict[tuple[str, str], dict[int, str]] = {}
    for j, name in enumerate(names):
        if match := _TIME.fullmatch(without_zone(name)):
            families.setdefault((match[1], match[3]), {})[j] = match[2]
    return {words: columns for words, columns in families.items() if len(columns) > 1}


def _holds_ratings(rows: list[list[Any]], columns: Sequence[int]) -> bool:
    """Whether the columns share a few labels, as amounts do not."""
    cells = [cell for j in columns for cell in column_of(rows, j)]
    distinct = set(cells)
    has_fractions = any(re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", str(cell)) for cell in distinct)
    return 1 < len(distinct) <= min(_MOST_LABELS, len(cells) - 1) and not has_fractions


def _under_merged_titles(header: Header, above: list[Any]) -> Header:
    """Names that come twice take the title that stands above the first of their block."""
    if "" not in above or any(map(is_number, [*above, *header.names])):
        return header
    padded = [*above, *[""] * len(header.names)]
    titles = filled_on(padded)
    pairs = zip(header.names, titles, strict=False)
    names = [f"{title} {name}".strip() if name and header.names.count(name) > 1 else name for name, title in pairs]
    return header._replace(names=names)


def dated_header(
    sheets: Sequence[Sheet], obligor: Role, given: Mapping[str, object]
) -> tuple[Header, str, dict[int, str]] | None:
    """The header, the words before each time, and each column's time. A `given` rating names those words."""
    own = {role: name for role, name in given.items() if role == "obligor"}
    for sheet in sheets:
        rows = sheet.head
        for header in itertools.islice(headers(sheet, {"obligor": obligor._replace(required=False)}, own), _FIRST_ROWS):
            if any(len(filled(row)) >= len(header.names) for row in rows[: header.row]):
                break  # This row is below the header.
            below = rows[header.row + 1 :]
            header = _under_merged_titles(header, rows[header.row - 1] if header.row else [])
            found = {words: one for words, one in _families(header.names).items() if _holds_ratings(below, list(one))}
            if "rating" in given:
                found = {words: one for words, one in found.items() if key("".join(words)) == key(given["rating"])}
            rivals = len(found) - 1
            found = {words: one for words, one in found.items() if re.search(_RATED, key("".join(words)))} or found
            if len(found) > 1:
                stems = listing(repr("".join(words).strip("_ ")) for words in found)
                raise InputError(f"The columns by date of {stems} could each be the ratings; choose with `rating=`.")
            if found and not header.missing:
                ((words, columns),) = found.items()
                if rivals:
                    sheet.layout.record(("columns", "rating"), "".join(words).strip("_ "))
                return header, words[0].strip("_ "), columns
    return None


def melt(records: Records, stem: str, columns: dict[int, str], spelling: DateSpelling) -> RatingRecords:
    """A record for each cell that is not blank."""
    checks.fits_in_memory(64.0 * len(records) * len(columns), f"{len(columns):,} columns of ratings", "Split the file.")
    name = {"m": "month", "q": "quarter", "y": "year", "": "the header"}.get(stem.lower(), stem)
    times = times_of(list(columns.values()), name, spelling, notes=records.notes)
    if len(np.unique(times)) < len(times):
        raise InputError(
            f"Two of the columns {listing(records.names[j] for j in columns)} are for the same time. "
            "Take only the block of cells that holds the ratings." + records.layout.lines(cells=FILL_IN)
        )
    steps = np.diff(np.sort(times)) if times.dtype.kind == "f" else np.ones(1)
    if not np.allclose(steps, steps[0]) and all(len(time) < len("2020") for time in columns.values()):
        caution(
            records.notes,
            Note(
                "The columns are numbered unevenly, and were taken to run forwards. Else name them by date.",
                code="uneven_columns",
            ),
        )
    who = Coded(np.arange(len(records)), np.arange(len(records)))
    if (j := records.columns.get("obligor")) is not None:
        who = records.obligors(j)
        remedy = "It has a row already; name a column that tells the rows apart with `obligor=`."
        records.refuse(who.codes != np.arange(len(records)), j, remedy)

    numbers: dict[object, int] = {}
    coded = []
    for j in columns:
        codes, names = records.grades(j, required=False)
        coded.append(
            np.array([-1 if labels.is_missing(one) else numbers.setdefault(one, len(numbers)) for one in names])[codes]
        )
    grid = np.column_stack(coded)
    row, column = np.nonzero(grid >= 0)
    first, last = (records.names[j] for j in (min(columns), max(columns)))
    records.notes.append(
        Note(f"Each column from {first!r} to {last!r} was read as the ratings at one time.", code="column_read")
    )
    return RatingRecords(
        Coded(who.codes[row], who.names),
        times[column],
        Coded(grid[row, column], np.array(list(numbers), dtype=object)),
        row,
    )
