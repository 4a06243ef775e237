"""Find the header of a table of records in a sheet, and its columns by their usual names."""

import functools
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from ...base import labels
from ...base.errors import InputError, listing
from ...base.layout_lines import FILL_IN
from ...base.notes import Note
from ..layouts.layout import place_of
from . import numerals
from .sheet import HEAD, Sheet, filled

_RIVAL_HEADERS = 10  # Rows after the first that would do as a header.
MOST_NAMES_LISTED = 20  # Of a header, in a message.
NO_HEADER = -1  # The row of a header that the table does not have.


class Role(NamedTuple):
    """A column that a reader looks for. Its names are patterns for `key`, from the surest to the least sure."""

    names: tuple[str, ...]
    numeric: bool = False
    required: bool = False
    unless: str = "$^"  # What, anywhere in a name, makes it another column.
    has_option: bool = True  # Whether the reader has an option of the role's name, which names its column.


@functools.lru_cache(maxsize=4096)
def key(name: object) -> str:
    """A column's name as it is matched: lower case, with no punctuation and no unit."""
    text = re.sub(
        r"(?<=.)[(\[].*[)\]]|(?<=.)[ _](in )?(%|pct|percent|bps?|usd|eur|gbp|chf)$", "", str(name).casefold().strip()
    )
    return re.sub(r"[\W_]", "", text)


@functools.lru_cache(maxsize=4096)
def _sureness(name: str, role: Role) -> int | None:
    """The place of the first of a role's patterns that a column's name fits."""
    if re.search(role.unless, name.lower()):
        return None
    return next((k for k, pattern in enumerate(role.names) if re.fullmatch(pattern, key(name))), None)


def matching(header: Sequence[str], role: Role) -> list[int]:
    """Every column with one of the role's names, from the surest to the least sure."""
    found = [(k, j) for j, name in enumerate(header) if (k := _sureness(name, role)) is not None]
    return [j for _, j in sorted(found)]


def assign(header: Sequence[str], roles: Mapping[str, Role], given: Mapping[str, Any]) -> dict[str, list[int]]:
    """The columns that could be each role's. A name that the user gave is the only one that counts."""
    found = {name: place_of(wanted, header) for name, wanted in given.items()}
    taken = {j for columns in found.values() for j in columns}
    for name, role in roles.items():
        if name not in given:
            free = [j for j in matching(header, role) if j not in taken]
            found[name] = [j for j in free if _sureness(header[j], role) == _sureness(header[free[0]], role)]
    return found


def passed_over(role: str, chosen: str, others: Sequence[str]) -> Note:
    return Note(
        f"The column {chosen!r} was read as the {role.replace('_', ' ')}, rather than {listing(map(repr, others))}. "
        f"Pass `{role}=` to change that.",
        code="column_chosen",
    )


class Header(NamedTuple):
    sheet: Sheet
    row: int
    names: list[str]
    columns: dict[str, list[int]]
    missing: list[str]
    given: Collection[str] = ()  # The roles whose columns the user named.

    @property
    def taken(self) -> set[int]:
        """The columns that could be some role's."""
        return {j for found in self.columns.values() for j in found}

    def with_roles(self, **columns: list[int]) -> "Header":
        return self._replace(columns=self.columns | columns)

    def above(self) -> list[list[Any]]:
        return list(itertools.islice(self.sheet.rows(), max(self.row, 0)))

    def below(self, count: int | None = HEAD - 1) -> Iterator[list[Any]]:
        return itertools.islice(itertools.islice(self.sheet.rows(), self.row + 1, None), count)

    def titles(self) -> list[str]:
        return [*self.sheet.titles_above, *(str(cell) for row in self.above() for cell in row)]

    def declare(self) -> None:
        """Record in the layout where the table is, and check that it is the one that the layout expects."""
        sheet, layout = self.sheet, self.sheet.layout
        layout.record_sheet(sheet.name)
        if self.row == NO_HEADER:
            layout.record("header", False)
            return
        own = [str(labels.tidy(cell)) for cell in next(itertools.islice(sheet.rows(), self.row, None))]
        first_row = self.row - (own != self.names)  # Its names may take something from the row above.
        if any(map(filled, self.above()[: max(first_row, 0)])):
            layout.record("cells", str(layout.block._replace(top=layout.block.top + first_row)))
        layout.check_header(self.names, sheet.place(self.row))

    def footer(self) -> list[str]:
        """The rows below that have only one cell."""
        return [str(cell) for row in self.sheet.head[self.row + 1 :] if len(filled(row)) == 1 for cell in row]


def _joined(above: list[str], names: list[str]) -> list[str] | None:
    """Two rows of words as one header. A cell that is merged over both stands in the upper one."""
    pairs = list(itertools.zip_longest(above, names, fillvalue=""))
    fills_a_gap = any(upper and not lower for upper, lower in pairs)
    if not fills_a_gap or sum(map(bool, above)) < 2 or any(map(numerals.is_number, above + names)):
        return None
    return [lower or upper for upper, lower in pairs]


def headers(
    sheet: Sheet, roles: Mapping[str, Role], given: Mapping[str, Any], *, join: bool = False
) -> Iterator[Header]:
    """Each of the first rows that could be the header, with the roles that it lacks; and, to `join`, each two."""
    above: list[str] = []
    rows: Iterable[tuple[int, list[Any]]] = enumerate(itertools.islice(sheet.rows(), HEAD))
    if sheet.layout.option("header") is False:
        rows = [(NO_HEADER, [f"column {j + 1}" for j in range(max(map(len, sheet.head), default=0))])]
    for row, cells in rows:
        alone = [str(labels.tidy(cell)) for cell in cells]
        for names in (alone, _joined(above, alone) if join and any(alone) else None):
            if names and sum(map(bool, names)) > 1:
                columns = assign(names, roles, given)
                wanted = [name for name, role in roles.items() if role.required or name in given]
                missing = [name for name in wanted if not columns[name]]
                yield Header(sheet=sheet, row=row, names=names, columns=columns, missing=missing, given=tuple(given))
        above = alone


class NoHeader(InputError):
    """No row names all the columns that are needed."""


def find_header(
    sheets: Sequence[Sheet], roles: Mapping[str, Role], given: Mapping[str, Any], notes: list[Note]
) -> Header:
    """The row that names the most roles, in the first sheet that has all those required."""

    def merit(header: Header) -> tuple[int, int, int]:
        found = sum(map(bool, header.columns.values()))
        if not header.missing:
            return 0, found, 0
        words = sum(bool(name) and not numerals.is_number(name) for name in header.names)
        return -len(header.missing), found, words

    def candidates(sheet: Sheet) -> Iterator[Header]:
        """Up to a few rows past the first that would do; the rest are data."""
        rows = headers(sheet, roles, given, join=True)
        for header in rows:
            yield header
            if not header.missing:
                yield from itertools.islice(rows, _RIVAL_HEADERS)
                return

    each_sheets_best = (max(candidates(sheet), key=merit, default=None) for sheet in sheets)
    best = [header for header in each_sheets_best if header is not None]
    if not best:
        raise InputError("No table was found: no row has two cells. Check the separator, or pass `separator=`.")
    complete = [header for header in best if not header.missing]
    if not complete:
        header = max(best, key=merit)
        wanted = listing(f"{name} ({given[name]!r})" if name in given else name for name in header.missing)
        names = listing(filter(None, header.names), MOST_NAMES_LISTED)
        role, layout = header.missing[0], header.sheet.layout
        layout.record_table(header.names, {name: found[0] for name, found in header.columns.items() if found})
        remedy = f"Name the column with `{role}=`" if role in layout.kind.naming_options else "Name the column"
        raise NoHeader(
            f"No column was found for {wanted}. The header seems to be {header.sheet.place(header.row)}: "
            f"{names}. {remedy}, or add a header." + layout.lines(columns=dict.fromkeys(header.missing, FILL_IN))
        )
    header, *others = complete
    if others:
        notes.append(
            Note(
                f"The sheet {header.sheet.name!r} was read; "
                f"pass `sheet=` for {listing(repr(other.sheet.name) for other in others)}.",
                code="sheet_chosen",
            )
        )
    return header
