"""The one note in which a reader says what it read: each field's column and unit, and the columns left unused."""

from collections.abc import Iterable, Mapping

from ...base.errors import listing
from ...base.notes import WHAT_WAS_READ, Note
from .headers import MOST_NAMES_LISTED
from .records import Records


def field_from(field: str, column: str, unit: str | None = None) -> str:
    """A column that has the field's own name is not named again."""
    text = field.replace("_", " ")
    if column.lower().replace("_", " ") != text:
        text += f" from {column!r}"
    return f"{text} ({unit})" if unit else text


def fields_of(records: Records, columns: Mapping[str, int] | None = None) -> list[str]:
    """By default, of the columns that have roles."""
    chosen = records.columns if columns is None else columns
    return [field_from(field, records.names[j], records.units.get(j)) for field, j in chosen.items()]


def unused_of(records: Records, used: Iterable[int] = ()) -> list[str]:
    return [records.names[j] for j in records.unread("", but=set(used)) if records.names[j]]


def what_was_read(
    fields: Iterable[str], *, defaults: Iterable[str] = (), unused: Iterable[object] = (), are_kept: bool = False
) -> Note:
    text = f"Read {', '.join(fields)}."
    if stood_in := ", ".join(defaults):
        text += f" With no column: {stood_in}."
    if names := listing(map(repr, unused), MOST_NAMES_LISTED):
        text += f" Not used{' unless named' if are_kept else ''}: {names}."
    return Note(text, code=WHAT_WAS_READ)
