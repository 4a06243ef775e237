"""Turn a record into the contents of a JSON file and back, by walking its annotations. `stored` says what a record is.

A field whose annotation does not say how it is stored is an error, so that none can be lost in silence.
"""

import dataclasses
import functools
import types
import typing
from collections.abc import Mapping
from typing import Annotated, Any

from .notes import Note, code_of, references_of, with_references
from .stored import Form, Marker, assembled, expect, floats, label, plain

_SCALARS = {
    bool: Form(bool),
    int: Form(int),
    str: Form(str),
    float: Form(lambda value: float(floats(value).item())),
}
_NOTES = tuple[Note, ...]


def is_ours(kind: object) -> bool:
    return isinstance(kind, type) and kind.__module__.startswith("ctmc_fast.")


def subclasses(kind: type) -> dict[str, type]:
    """The library's own, by name."""
    found: dict[str, type] = {}
    children: list[type] = kind.__subclasses__()
    for child in filter(is_ours, children):
        found |= {child.__name__: child} | subclasses(child)
    return found


def _extras(hint: Any) -> tuple[object, ...]:
    return getattr(hint, "__metadata__", ())


@functools.cache
def stored_fields(kind: type) -> dict[str, Any]:
    """The annotation of each field that is stored."""
    hints = typing.get_type_hints(kind, include_extras=True)
    return {
        name: hint
        for name, hint in hints.items()
        if Marker.DERIVED not in _extras(hint) and hint is not dataclasses.KW_ONLY
    }


def _has_default(kind: type, name: str) -> bool:
    if issubclass(kind, tuple):
        return name in vars(kind)["_field_defaults"]
    factories = [
        field.default_factory for field in getattr(kind, "__dataclass_fields__", {}).values() if field.name == name
    ]
    return hasattr(kind, name) or any(map(callable, factories))


def _keys_of_notes(key: str) -> tuple[str, str, str]:
    """`notes` go with `note_codes` and `note_references`, which have an entry for each."""
    stem = key.removesuffix("s")
    return key, f"{stem}_codes", f"{stem}_references"


def _read_notes(contents: Mapping[str, Any], key: str) -> tuple[Note, ...]:
    texts, codes, references = (contents[one] for one in _keys_of_notes(key))
    expect(len(texts) == len(codes) == len(references), "the notes and their codes do not match")
    return tuple(
        with_references(str(text), str(code), map(str, quoted))
        for text, code, quoted in zip(texts, codes, references, strict=True)
    )


@dataclasses.dataclass(frozen=True)
class Codec:
    """In a file of an older format, a field that is missing takes its default. In the present one, that is damage."""

    is_older: bool = False

    def write(self, record: object, kind: type) -> dict[str, Any]:
        contents: dict[str, Any] = {}
        for name, hint in stored_fields(kind).items():
            key, value = name.removeprefix("_"), getattr(record, name)
            if Marker.INLINE in _extras(hint):
                entries = self.write(value, hint.__origin__)
            elif hint == _NOTES:
                columns = [list(value), list(map(code_of, value)), list(map(references_of, value))]
                entries = dict(zip(_keys_of_notes(key), plain(columns), strict=True))
            else:
                entries = {key: self._form(hint).write(value)}
            if shared := entries.keys() & contents.keys():
                raise TypeError(f"Two fields of {kind.__name__} would be stored as {shared.pop()!r}.")
            contents |= entries
        return contents

    def read(self, contents: Mapping[str, Any], kind: type) -> Any:
        fields = {}
        for name, hint in stored_fields(kind).items():
            key = name.removeprefix("_")
            if Marker.INLINE in _extras(hint):
                fields[name] = self.read(contents, hint.__origin__)
            elif self.is_older and key not in contents and _has_default(kind, name):
                continue
            elif hint == _NOTES:
                fields[name] = _read_notes(contents, key)
            else:
                fields[name] = self._form(hint).read(contents[key])
        takes_its_fields = dataclasses.is_dataclass(kind) or issubclass(kind, tuple)
        record = kind(**fields) if takes_its_fields else assembled(kind, **fields)
        return record._checked() if hasattr(record, "_checked") else record

    def _form(self, hint: Any) -> Form:
        origin, parts = typing.get_origin(hint), typing.get_args(hint)
        if origin is Annotated:
            if Marker.ANY_SUBCLASS in parts:
                return self._named(subclasses(parts[0]))
            return next((extra for extra in parts[1:] if isinstance(extra, Form)), None) or self._form(parts[0])
        if origin in (types.UnionType, typing.Union):
            return self._either(hint, [part for part in parts if part is not types.NoneType])
        if origin is dict:
            item = self._form(parts[1])
            return Form(
                read=lambda value: {name: item.read(one) for name, one in value.items()},
                write=lambda value: {str(name): item.write(one) for name, one in value.items()},
            )
        if origin is tuple and len({*parts} - {...}) == 1:
            item = self._form(parts[0])
            return Form(lambda value: tuple(map(item.read, value)), lambda value: list(map(item.write, value)))
        if is_ours(hint):
            return Form(functools.partial(self.read, kind=hint), functools.partial(self.write, kind=hint))
        if hint not in _SCALARS:
            raise TypeError(f"Nothing says how to store a {hint}. Give it a `Form`, or mark it as `Derived`.")
        return _SCALARS[hint]

    def _either(self, hint: Any, choices: list[Any]) -> Form:
        """One type or None; or a label, which is any of the scalars."""
        if len(choices) > 1 and not set(choices) <= set(_SCALARS):
            raise TypeError(f"Nothing says which of {hint} a stored value is.")
        given = Form(label) if len(choices) > 1 else self._form(choices[0])
        if types.NoneType not in typing.get_args(hint):
            return given
        return Form(
            read=lambda value: None if value is None else given.read(value),
            write=lambda value: None if value is None else given.write(value),
        )

    def _named(self, kinds: dict[str, type]) -> Form:
        return Form(
            read=lambda value: self.read(value, kinds[value["type"]]),
            write=lambda value: {"type": type(value).__name__} | self.write(value, type(value)),
        )
