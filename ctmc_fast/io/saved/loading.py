"""Load what `save` wrote as JSON."""

from __future__ import annotations

import json
from typing import Any

from ...base.codec import Codec, subclasses
from ...base.errors import InputError
from ...base.hints import FilePath, OpenFile
from ...base.storable import FORMAT, MOST_BYTES, VERSION, Storable
from ..formats import files
from .migrations import upgrade

_OPENING_BYTES = 200
_PADDING = b"\0\xef\xbb\xbf\xff\xfe \t\r\n"  # Byte-order marks, the zeros of wide encodings, and white space.


def is_saved(data: bytes) -> bool:
    """Whether a file's contents are JSON, in any encoding, rather than a table."""
    return data[:_OPENING_BYTES].translate(None, delete=_PADDING).startswith(b"{")


def _read_document(path: FilePath | OpenFile) -> dict[str, Any]:
    try:
        document = json.loads(files.read_bytes(path, MOST_BYTES))
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(
            f"It is not whole JSON ({error}). For a table, use read_transitions or another reader."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError("It is JSON, but was not written by .save().")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise InputError(f"It is damaged: its format version is {version!r}, not a whole number from 1 to {VERSION}.")
    if version > VERSION:
        raise InputError(
            f"It has format version {version!r}, and this release reads up to {VERSION}. Upgrade ctmc_fast."
        )
    return document


def load(path: FilePath | OpenFile) -> Any:
    """Load a result that its `save` method wrote as JSON.

    Files from this release and from every earlier one can be loaded. No code in the file is ever run. For a table, such
    as a CSV file, use `read_transitions` or another reader.

    Parameters
    ----------
    path
        The path of the file, or an open file.

    Returns
    -------
    object
        The result, as an instance of the class that was saved.

    Raises
    ------
    InputError
        If the file cannot be read, is damaged, was not written by `save`, or has the format of a later release.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> cf.read_transitions("examples/sp-2000.csv").save("counts.json")
    >>> print(*cf.load("counts.json").states)
    AAA AA A BBB BB B C D
    """
    with files.naming(path):
        document = _read_document(path)
        try:
            contents = upgrade(document["type"], document["contents"], document["version"])
            kind = subclasses(Storable)[document["type"]]
            return Codec(is_older=document["version"] < VERSION).read(contents, kind)
        except KeyError as error:
            raise InputError(f"It is damaged: {error} is missing or unknown.") from None
        except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
            raise InputError(f"It is damaged: {error}.") from None
