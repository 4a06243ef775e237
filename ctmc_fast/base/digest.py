"""A short text that changes whenever any of some inputs does."""

import hashlib
import numbers
from collections.abc import Iterator, Mapping

import numpy as np

from .codec import is_ours, stored_fields
from .notes import Note


def _bytes_of(value: object) -> Iterator[bytes | memoryview]:
    """Each part says its own kind and size, so that no two inputs run together. Notes are left out."""
    if isinstance(value, numbers.Real | np.bool_):
        value = np.array(value)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        yield f"array{array.shape}".encode()
        if array.dtype.kind in "biu":
            yield np.ascontiguousarray(array, dtype="<i8").data
        elif array.dtype.kind == "f":
            yield np.ascontiguousarray(array, dtype="<f8").data
        else:
            yield repr(list(map(str, array.ravel().tolist()))).encode()
    elif is_ours(type(value)) and not isinstance(value, str):
        kind: type = type(value)
        fields = [name for name, hint in stored_fields(kind).items() if hint != tuple[Note, ...]]
        yield from _bytes_of({name: getattr(value, name) for name in fields})
    elif isinstance(value, Mapping):
        yield from _bytes_of([(str(key), value[key]) for key in sorted(value, key=str) if value[key] is not None])
    elif isinstance(value, list | tuple):
        yield f"list{len(value)}".encode()
        for item in value:
            yield from _bytes_of(item)
    else:
        yield repr(str(value)).encode()


def digest_of(inputs: object) -> str:
    """The SHA-256 of arrays, numbers, text, stored records and containers of those, in hexadecimal."""
    digest = hashlib.sha256()
    for part in _bytes_of(inputs):
        digest.update(part)
    return digest.hexdigest()
