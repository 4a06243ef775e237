"""Results as versioned JSON."""

from __future__ import annotations

import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ...base.errors import InputError
from ...base.hints import FilePath, OpenFile
from ...base.storable import Storable
from ...data.transitions import Transitions, observations_of
from ..formats import files
from ..formats.csv_output import csv_text
from .migrations import upgrade
from .schema import SCHEMAS, contents_of, decode

FORMAT = "ctmc_fast"
VERSION = 4
_MOST_HORIZONS = 100
_OPENING_BYTES = 200
_PADDING = b"\0\xef\xbb\xbf\xff\xfe \t\r\n"  # Byte-order marks, the zeros of wide encodings, and white space.
_TYPES = {kind.__name__: kind for kind in SCHEMAS if issubclass(kind, Storable)}


def plain(value: object) -> Any:
    """`value` as strict JSON takes it: NaN becomes null, and the infinities text."""
    if type(value) in SCHEMAS:
        return plain(contents_of(value, type(value)))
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


def _has_exact_times(data: Transitions) -> bool:
    return bool(observations_of(data).sample.exact.any())


def _by_period(data: Transitions) -> str:
    """A matrix for each period, with its length."""
    if len(np.unique(data.horizons)) > _MOST_HORIZONS or _has_exact_times(data):
        raise InputError("These observations have too many gaps, or exact times, for one table; save them as .json.")
    leading: dict[str, Any] = {"period": data.periods} if len(data.periods) > 1 else {}
    leading["horizon"] = data.horizons.tolist()
    rows = []
    for *front, matrix in zip(*leading.values(), data.counts, strict=True):
        rows += [[*front, state, *row] for state, row in zip(data.states, matrix, strict=True)]
    return csv_text([*leading, "from", *data.states], rows)


def _as_csv(result: Storable) -> str:
    if isinstance(result, Transitions) and (result.horizons.tolist() != [1] or _has_exact_times(result)):
        return _by_period(result)
    if not hasattr(result, "to_frame"):
        raise InputError(f"A {type(result).__name__} is not one table; save it as .json.")
    frame = result.to_frame()
    numbered_rows = type(result).__name__ in ("Portfolio", "Histories", "Forecasts")
    if numbered_rows:
        return csv_text(list(frame.columns), frame.itertuples(index=False, name=None))
    corner = [name or "" for name in frame.index.names]
    labels = frame.index.to_frame().itertuples(index=False, name=None)
    cells = frame.itertuples(index=False, name=None)
    return csv_text([*corner, *frame.columns], [(*label, *row) for label, row in zip(labels, cells, strict=True)])


def save(result: Storable, path: FilePath) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r}; give the name of a file.")
    files.refuse_binary_name(path)
    if Path(path).suffix.lower() == ".csv":
        return files.write_atomically(path, _as_csv(result).encode())
    kind = next(kind for kind in type(result).__mro__ if kind in SCHEMAS)
    contents = plain(contents_of(result, kind))
    document = {"format": FORMAT, "version": VERSION, "type": kind.__name__, "contents": contents}
    data = json.dumps(document, allow_nan=False, separators=(",", ":")).encode() + b"\n"
    with files.naming(path):
        files.check_size(len(data), files.MAX_BYTES, " that load() opens")
    files.write_atomically(path, data)


def is_saved(data: bytes) -> bool:
    """Whether a file's contents are JSON, in any encoding, rather than a table."""
    return data[:_OPENING_BYTES].translate(None, delete=_PADDING).startswith(b"{")


def _read_document(path: FilePath | OpenFile) -> dict[str, Any]:
    try:
        document = json.loads(files.read_bytes(path, files.MAX_BYTES))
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
            return decode(_TYPES[document["type"]], contents)
        except KeyError as error:
            raise InputError(f"It is damaged: {error} is missing or unknown.") from None
        except (TypeError, ValueError, AttributeError, OverflowError) as error:
            raise InputError(f"It is damaged: {error}.") from None
