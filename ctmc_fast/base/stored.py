"""What a class needs to declare its stored state: the annotations of its fields, and checks for a loaded one.

A *record* is a class whose annotated fields are its whole state. `codec` stores each field under its name, without a
leading underscore, in the way that its annotation says. Kernels trust what a record holds, so a loaded one passes
through its method `_checked`, which refuses a damaged state and returns the record to use.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..kernels.base.jit import Array
from . import checks, labels
from .hints import Label

_Record = TypeVar("_Record")


def assembled(kind: type[_Record], **fields: object) -> _Record:
    """An instance from fields that are already checked, without its constructor."""
    record = kind.__new__(kind)
    vars(record).update(fields)
    return record


def expect(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(what)


def expect_indices(values: Any, count: int, what: str, lowest: int = 0) -> None:
    least, most = np.min(values, initial=lowest), np.max(values, initial=lowest)
    expect(lowest <= least and most < count, f"{what} is out of range")


def expect_shape(shape: tuple[int, ...], *arrays: Array | None) -> None:
    expect(all(array is None or array.shape == shape for array in arrays), "the arrays' shapes do not match")


def expect_one_length(first: Array, *others: Array | None) -> None:
    """They must have one axis and one length, which is not zero."""
    expect_shape((max(len(first), 1),), first, *others)


def count_states(states: Sequence[Label], default: int | None, unobserved: Sequence[int] = ()) -> int:
    """Their number, once it and these places among them are checked."""
    checks.state_count(len(states))
    expect_indices([default or 0, *unobserved], len(states), "a state")
    return len(states)


def plain(value: object) -> Any:
    """Numbers, text, arrays and containers as strict JSON takes them: NaN becomes null, and the infinities text."""
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind in "biuU" or (array.dtype.kind == "f" and np.isfinite(array).all()):
            return array.tolist()
        if array.dtype.kind in "mM":
            array = array.astype(str)
        value = array.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        if math.isnan(value):
            return None
        return "Infinity" if value > 0 else "-Infinity"
    if value is None or isinstance(value, str | int | float):
        return value
    return str(value)


class Form(NamedTuple):
    """How a field is read from JSON, and written to it."""

    read: Callable[[Any], Any]
    write: Callable[[Any], Any] = plain


def floats(value: Any) -> Array:
    return np.array(value, dtype=float)


def _integers(value: Any) -> Array:
    expect(np.asarray(value).dtype.kind == "i" or not len(value), "whole numbers were expected")
    return np.array(value, dtype=np.int64)


def _flags(value: Any) -> Array:
    expect(np.asarray(value).dtype.kind == "b" or not len(value), "true or false was expected")
    return np.array(value, dtype=bool)


def label(value: Any) -> Label | float:
    expect(isinstance(value, str | int | float), "a label was expected")
    return value


def _entries(value: Any) -> Array:
    """A column as a table has it: numbers or flags if all are of one type, and NaN for a gap."""
    cells = [np.nan if cell is None else cell for cell in value]
    if set(map(type, cells)) in ({bool}, {int}, {float}) and (typed := np.array(cells)).dtype == type(cells[0]):
        return typed
    return np.array(cells, dtype=object)


def places_in(words: Sequence[str]) -> Form:
    """For an array of places among some words. The words are stored, so their order is free to change."""
    place_of = {word: place for place, word in enumerate(words)}
    return Form(
        read=np.vectorize(place_of.__getitem__, otypes=[np.int64]),
        write=lambda places: np.array(words)[places].tolist(),
    )


class Marker(enum.Enum):
    DERIVED = "It is not stored: it has a default, or `_checked` works it out."
    INLINE = "It is a record whose fields are stored among those of the record that holds it."
    ANY_SUBCLASS = "It is a record whose class is stored with it, by name."


Derived: TypeAlias = Annotated[_Record, Marker.DERIVED]
Inline: TypeAlias = Annotated[_Record, Marker.INLINE]
AnySubclass: TypeAlias = Annotated[_Record, Marker.ANY_SUBCLASS]

Floats: TypeAlias = Annotated[Array, Form(floats)]
ReadOnlyFloats: TypeAlias = Annotated[Array, Form(lambda value: checks.frozen(floats(value)))]
Integers: TypeAlias = Annotated[Array, Form(_integers)]
Flags: TypeAlias = Annotated[Array, Form(_flags)]
Labels: TypeAlias = Annotated[Array, Form(lambda value: np.array(list(map(label, value)), dtype=object))]
Entries: TypeAlias = Annotated[Array, Form(_entries)]
StateLabels: TypeAlias = Annotated[tuple[Label, ...], Form(labels.state_labels)]
