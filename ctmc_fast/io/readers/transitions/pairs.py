"""Know a long table by its shape, whatever its headers: two columns that hold the same few labels."""

import collections
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ....base import labels
from ....base.hints import Label
from ....base.notes import Note
from ...cells.headers import NO_HEADER, Header, Role, assign
from ...cells.numerals import is_number
from ...cells.sheet import HEAD, Sheet, filled
from .blocks import as_label

_MOST_COLUMNS = 12
_MOST_LABELS = 60
_MOST_WITH_NUMBERED_STATES = 6  # Columns. Among more, two of small numbers may match by chance.
_FEWEST_ROWS = 3
_MOST_ROWS, _MOST_ALIKE = 100_000, 4


def _varied_rows(sheet: Sheet) -> Iterator[tuple[int, list[Any]]]:
    """With their numbers. A sorted list of moves may start with thousands alike, of which a few will do."""
    seen: collections.Counter[tuple[str, ...]] = collections.Counter()
    for k, row in enumerate(itertools.islice(sheet.rows(), _MOST_ROWS)):
        cells = tuple(map(str, row[:_MOST_COLUMNS]))
        seen[cells] += 1
        if len(filled(row)) > 1 and seen[cells] <= _MOST_ALIKE:
            yield k, row


def _table(sheet: Sheet) -> list[tuple[int, list[Any]]]:
    """The first rows of the commonest width, with their numbers."""
    rows = list(itertools.islice(_varied_rows(sheet), HEAD))
    widths = [max(j for j, cell in enumerate(row) if cell != "") + 1 for _, row in rows]
    width = max(set(widths), key=widths.count, default=0)
    return [(k, row[:width]) for (k, row), found in zip(rows, widths, strict=True) if found == width]


def _overlap(first: list[Label], second: list[Label], *, may_be_numbers: bool) -> float:
    """The share of the first column's labels that the second has too, if the two could be origins and destinations."""
    ours, theirs = set(first), set(second)
    if first == second or len(ours) == len(first) or len(ours | theirs) > _MOST_LABELS or "" in ours & theirs:
        return 0.0
    words = {label for label in ours | theirs if not is_number(label)}
    are_whole = all(isinstance(label, int) for label in (ours | theirs) - words)
    if not (ours & theirs & words or (may_be_numbers and are_whole and len(ours) > 1)):
        return 0.0
    share = len(ours & theirs) / len(ours)
    return share if share > 0.5 and len(theirs) <= 2 * len(ours) + 2 else 0.0


def _pair(names: list[Any], rows: list[list[Any]]) -> tuple[int, int] | None:
    columns = [[as_label(cell) for cell in column] for column in zip(*rows, strict=True)]
    titles = [as_label(name) for name in names]
    names_states = any(
        title and (is_number(title) or labels.means_default(title) or title in column)
        for title in titles[1:]
        for column in columns[:2]
    )
    may_be_numbers = len(names) <= _MOST_WITH_NUMBERED_STATES and len(rows) > len(names) and not names_states
    merits = {
        (i, j): _overlap(columns[i], columns[j], may_be_numbers=may_be_numbers)
        for i, j in itertools.combinations(range(len(columns)), 2)
    }
    best = max(merits, key=lambda pair: (merits[pair], pair[0] - pair[1]))
    if not merits[best]:
        return None
    has_default = [any(map(labels.means_default, set(columns[j]))) for j in best]
    return best[::-1] if has_default == [True, False] else best


def header_by_shape(
    sheets: Sequence[Sheet], roles: Mapping[str, Role], given: Mapping[str, object], notes: list[Note]
) -> Header | None:
    """The left column is the origin, unless default stands in it alone."""
    sheet = sheets[0]
    table = _table(sheet)
    if len(table) <= _FEWEST_ROWS or len(table[0][1]) > _MOST_COLUMNS:
        return None
    (row, names), rows = table[0], [cells for _, cells in table[1:]]
    pair = _pair(names, rows)
    if pair is None:
        return None
    seen = {as_label(cells[j]) for cells in rows for j in pair}
    if all(as_label(names[j]) in seen for j in pair):
        if row:
            return None
        row, names = NO_HEADER, [f"column {j + 1}" for j in range(len(names))]
    names = [str(labels.tidy(name)) or f"column {j + 1}" * (j in pair) for j, name in enumerate(names)]
    ends: dict[str, object] = {"origin": names[pair[0]], "destination": names[pair[1]]}
    columns = assign(names, roles, {**given, **ends})
    if not all(columns[name] for name in given):
        return None
    remedy = "add a header" if row == NO_HEADER else "pass `origin=` and `destination=`"
    notes.append(
        Note(
            f"Each row was read as a move from {ends['origin']!r} to {ends['destination']!r}. If not, {remedy}.",
            code="column_read",
        )
    )
    return Header(sheet, row, names, columns, missing=[], given=(*given, *ends))
