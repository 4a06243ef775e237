"""The layout of one file while it is read: what was *stated*, and what the reader *found* for the rest.

A reader's options and a layout's keys end up here alike, and the reader looks nowhere else. Whatever it detects, it
records. So the same record gives `detect_layout` its result, and tells a strict layout what it has left to a *guess*.
"""

import ast
import contextlib
import zoneinfo
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from ...base import checks, labels
from ...base.errors import COMPLETING, InputError, in_context, listing, message_of
from ...base.layout_lines import FILL_IN, OPENING, layout_lines
from ...base.notes import NO_EFFECT, Note, continued, references_of
from ..cells.lengths import UNITS
from ..formats import files
from .loading import COMMON_KEYS, check_keys, check_types, table_of
from .patterns import CellBlock, Meanings, ranges_of

SHARE_UNITS = ("share", "percent", "bps")
DATES = "dates"  # The unit of numbers that stand for dates, as Excel's do.
_NESTED = ("columns", "units")
_CONTRADICTED = object()  # What was found in two ways, in different columns.

ColumnName: TypeAlias = str | int  # Its name, or its place from 1.


class FileKind(NamedTuple):
    """What a reader takes."""

    name: str
    options: Mapping[str, object]  # With their defaults.
    roles: Collection[str]
    naming_options: Collection[str]  # Those that name the column of their own role, if they are text or False.
    own_keys: Collection[str] = ()  # Those that only a layout has.
    constant_roles: Collection[str] = ()  # Those that may be one number for all rows.
    listed_roles: Collection[str] = ()  # Those that may have several columns.


_ANY_TABLE = FileKind("", options={}, roles=(), naming_options=())


def place_of(column: ColumnName, names: Sequence[str]) -> list[int]:
    """The columns that it could mean."""
    if isinstance(column, int):
        return [column - 1] if 0 < column <= len(names) else []
    found = [j for j, name in enumerate(names) if name == column]
    return found or [j for j, name in enumerate(names) if labels.fold(name) == labels.fold(column)]


def one_column(column: object, names: Sequence[str], key: str, roles: Mapping[str, int] = {}) -> int:
    """The column of an entry under this `key`: by its name, else by its role, else by its number."""
    text = str(column)
    found = place_of(text, names) or ([roles[text]] if text in roles else [])
    found = found or (place_of(int(text), names) if text.isascii() and text.isdecimal() else [])
    if len(found) != 1:
        fault = "is the name of several columns. Give its number instead" if found else "is not a column"
        raise InputError(
            f"In {key}, {text!r} {fault}. The header has {listing(filter(None, names), labels.MOST_LISTED)}."
        )
    return found[0]


def name_for(j: int, names: Sequence[str]) -> ColumnName:
    """As a layout would refer to it."""
    return names[j] if names[j] and place_of(names[j], names) == [j] else j + 1


def _is_column(value: object) -> bool:
    return value is False or (isinstance(value, str | int) and value is not True)


class FileLayout:
    def __init__(self, kind: FileKind = _ANY_TABLE, layout: Any = None, arguments: Mapping[str, Any] = {}) -> None:
        """The reader's own `arguments` take the place of the same keys in the `layout`."""
        self.kind = kind
        self.notes: list[Note] = []
        table = {} if layout is None else table_of(layout, kind.name)
        if table is None:
            self.notes.append(Note(f"The layout has no table [{kind.name}], so it has no effect here.", NO_EFFECT))
        self.stated: dict[str, Any] = {name: value for name, value in (table or {}).items() if value is not None}
        self._keys = [*COMMON_KEYS, *kind.own_keys, *(name for name in kind.options if name not in COMMON_KEYS)]
        check_keys(self.stated, self._keys, f"the keys of [{kind.name}]")
        check_types(self.stated)
        self.columns = self._stated_columns()
        self.options = {name: self.stated.get(name, kind.options.get(name)) for name in self._keys}
        passed = {name: value for name, value in arguments.items() if self._is_passed(name, value)}
        for name, value in (self.stated | passed).items():
            self._take(name, value)
        self._check_spelling()

        self.block = CellBlock.of(self.stated.get("cells", "A1:"))
        self.meanings = Meanings(self.stated.get("labels", {}))
        self.where = {column: ranges_of(entries) for column, entries in self.stated.get("where", {}).items()}
        self.units: dict[Any, str] = dict(self.stated.get("units", {}))
        for column, unit in self.units.items():
            checks.choice(unit, f"The unit of {column!r}", (*SHARE_UNITS, *UNITS, DATES))
        self.zone = self._zone()
        self.unused_units = set(self.units)
        self.sheet_count = 0  # Until the file is open.
        self._found: dict[tuple[Any, ...], Any] = {}
        self._guessed: set[tuple[Any, ...]] = set()
        self._table: tuple[Sequence[str], Mapping[str, int]] = (), {}

    def _stated_columns(self) -> dict[str, Any]:
        columns = dict(self.stated.get("columns", {}))
        check_keys(columns, self.kind.roles, f"the roles in the columns of [{self.kind.name}]")
        for role, column in columns.items():
            several = column if isinstance(column, list | tuple) and role in self.kind.listed_roles else [column]
            if not all(map(_is_column, several)):
                raise InputError(f"In columns, {role} is {column!r}. Give a column's name, its number, or false.")
            if role in self.kind.naming_options and role in self.stated:
                raise InputError(f"The layout gives {role} twice: in columns, and by itself. Keep one.")
        return columns

    def _is_passed(self, name: str, value: object) -> bool:
        default = self.kind.options.get(name, value)
        return value is not default and not (isinstance(value, str | tuple) and value == default)

    def _take(self, name: str, value: Any) -> None:
        self.options[name] = value
        if name in self.kind.naming_options:
            self.columns.pop(name, None)
            if value is False or isinstance(value, str) or name not in self.kind.constant_roles:
                self.columns[name], self.options[name] = value is not False and str(value), None

    def _check_spelling(self) -> None:
        separator, decimal = self.option("separator"), self.option("decimal")
        if decimal is not None:
            checks.choice(decimal, "decimal", (".", ","))
        plain = isinstance(separator, str) and len(separator) == 1 and separator.isascii()
        if separator is not None and not (plain and separator not in '"\r\n\0'):
            raise InputError(f"separator is {separator!r}; it must be one character, such as ';'.")

    def _zone(self) -> zoneinfo.ZoneInfo | None:
        name = self.option("time_zone")
        try:
            return None if name is None else zoneinfo.ZoneInfo(name)
        except (LookupError, ValueError, OSError):
            raise InputError(f"time_zone is {name!r}; name one such as 'Europe/Paris'.") from None

    def option(self, name: str) -> Any:
        return self.options.get(name)

    @property
    def named(self) -> dict[str, Any]:
        """The roles that were given one column."""
        return {role: one for role, one in self.columns.items() if one is not False and isinstance(one, str | int)}

    def declines(self, role: str) -> bool:
        return self.columns.get(role) is False

    def lines(self, **table: Any) -> str:
        """For the end of a message. The small tables that go with a portfolio have no layout."""
        return layout_lines(self.kind.name, **table) if self.kind.name else ""

    def record(self, key: str | tuple[str, ColumnName], value: Any, *, is_guess: bool = True) -> None:
        """Something that was detected. What a strict layout assumes by itself, such as a comma, is no guess."""
        path: tuple[Any, ...] = key if isinstance(key, tuple) else (key,)
        if isinstance(key, str) and self.option(key) is not None and key != "cells":
            return
        if path[0] == "columns" and path[1] in self.columns:
            return
        self._found[path] = value if self._found.get(path, value) == value else _CONTRADICTED
        if is_guess:
            self._guessed.add(path)

    def record_sheet(self, name: str) -> None:
        if name:
            self.record("sheet", name, is_guess=self.sheet_count > 1)

    def record_skipped(self, pattern: str) -> None:
        if pattern not in self.stated.get("skip", ()):
            self.record(("skip", pattern), pattern)

    def record_table(self, names: Sequence[str], columns: Mapping[str, int]) -> None:
        """A reader may go on changing the `columns`."""
        self._table = names, columns

    @property
    def header_found(self) -> Sequence[str]:
        return self._table[0]

    def check_header(self, names: Sequence[str], place: str) -> None:
        """It must be the one that the layout states, if any."""
        found, stated = list(names), self.option("header")
        while found and not found[-1]:
            found.pop()
        if isinstance(stated, list | tuple) and found != list(stated):
            lost, new = (
                [name for name in one if name not in other] for one, other in ((stated, found), (found, stated))
            )
            changes = [f"it lacks {listing(map(repr, lost))}"] * bool(lost) + [
                f"it has {listing(map(repr, new))}"
            ] * bool(new)
            raise InputError(
                f"The header at {place} is not the layout's: {', and '.join(changes) or 'its columns have moved'}."
                + self.lines(header=found)
            )
        self.record("header", found, is_guess=False)

    def _nested(self, paths: Collection[tuple[Any, ...]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for (key, *within), value in self._found.items():
            if (key, *within) not in paths or value is _CONTRADICTED:
                continue
            if key == "skip":
                table.setdefault(key, list(self.stated.get(key, ()))).append(value)
            elif within:
                table.setdefault(key, {})[str(within[0])] = value
            else:
                table[key] = value
        return table

    def _record_columns(self) -> None:
        names, columns = self._table
        for role, j in columns.items():
            if role in self.kind.roles and ("columns", role) not in self._found:
                self.record(("columns", role), name_for(j, names))

    def as_used(self) -> dict[str, Any]:
        """With all that has been found so far."""
        self._record_columns()
        if self._table[0] and ("header",) not in self._found:  # The reader stopped at a header that lacks a column.
            self.record("header", list(self._table[0]), is_guess=False)
        found = self._nested(self._found)
        table = self.stated | found
        table |= {key: {**self.stated.get(key, {}), **found[key]} for key in _NESTED if key in found}
        first = ["strict", "sheet", "encoding", "separator", "decimal", "cells"]
        return {key: table[key] for key in (*first, *table) if key in table}

    def _check_finished(self, notes: list[Note]) -> None:
        if self.unused_units:
            raise InputError(
                f"The unit of {listing(map(repr, sorted(self.unused_units, key=str)))} cannot be used. A unit is for a "
                "column of times, of shares or of covariates, and must be of the kind that its column holds."
            )
        if unseen := self.meanings.unseen:
            notes.append(Note(f"In the layout's labels, no cell is {listing(map(repr, unseen))}.", code=NO_EFFECT))
        self._record_columns()
        if self.option("strict") and (guesses := self._nested(self._guessed)):
            raise InputError(
                f"The layout is strict, but it does not settle {listing(guesses, len(guesses))}. If the file has "
                "not changed by mistake, check these guesses, and add them." + self.lines(**guesses)
            )

    def with_lines(self, note: Note) -> Note:
        """Each option that a message offers is also a line of layout."""
        table: dict[str, Any] = {}
        for name, equals, written in (reference.partition("=") for reference in references_of(note)):
            value = FILL_IN
            with contextlib.suppress(ValueError, SyntaxError):
                value = ast.literal_eval(written)
            if equals and name in self.kind.naming_options:
                table.setdefault("columns", {}).setdefault(name, value)
            elif equals and name in self._keys:
                table.setdefault(name, value)
        return continued(note, self.lines(**table)) if table and OPENING not in note else note

    @contextlib.contextmanager
    def reading(self, source: object) -> Iterator[list[Note]]:
        """Yield a list for the notes. Errors get the file's name, and errors and warnings their lines of layout."""
        notes: list[Note] = list(self.notes)
        outer = COMPLETING.set(self.with_lines)
        try:
            yield notes
            self._check_finished(notes)
        except InputError as error:
            completed = type(error)(self.with_lines(message_of(error)))
            raise in_context(f"{files.name_of(source)}: ", completed) from None
        finally:
            COMPLETING.reset(outer)


def layout_of(kind: FileKind, arguments: Mapping[str, Any]) -> FileLayout:
    """From a reader's arguments. `detect_layout` passes one of its own, to see what is found."""
    layout = arguments["layout"]
    return layout if isinstance(layout, FileLayout) else FileLayout(kind, layout, arguments)


def options_of(reader: Any) -> dict[str, object]:
    return {name: default for name, default in reader.__kwdefaults__.items() if name != "layout"}
