"""Bytes and text from a path, within stated limits."""

import codecs
import contextlib
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from typing import Any

from ...base.errors import InputError, in_context
from ...base.notes import Note

MAX_BYTES = 2**30
MAX_MATRIX_BYTES = 2**26
MAX_CELLS = 100_000_000  # Of a workbook's sheet or a Parquet file.
PARQUET_START = b"PAR1"
_CHUNK = 2**24
_BEST_GZIP_RATIO = 1100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def name_of(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    return str(getattr(source, "name", "The file")) if hasattr(type(source), "read") else "The DataFrame"


@contextlib.contextmanager
def naming(source: Any) -> Iterator[None]:
    """Put the file's name before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise in_context(f"{name_of(source)}: ", error) from None


def check_size(size: int, limit: int, when: str = "") -> None:
    if size > limit:
        raise InputError(f"It is larger than the limit of {limit // 2**20:,} MiB{when}. Split it, or pass arrays.")


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"It spans {count:,} cells, past the limit of {MAX_CELLS:,}. Delete stray cells, or split it.")


def _read_at_most(stream: Any, limit: int, when: str = "", expected: int = 0) -> bytes:
    parts = []
    size = 0
    while part := stream.read(max(expected, _CHUNK)):
        parts.append(part.encode("utf-8", "replace") if isinstance(part, str) else part)
        size += len(part)
        check_size(size, limit, when)
    return b"".join(parts)


def read_bytes(source: Any, limit: int) -> bytes:
    """The contents of a path or an open file, decompressed if they are gzipped."""
    try:
        if isinstance(source, str | os.PathLike):
            with open(os.path.expanduser(source), "rb") as stream:
                size = os.fstat(stream.fileno()).st_size
                check_size(size, limit)
                data = _read_at_most(stream, limit, expected=size)
        elif hasattr(source, "read"):
            data = _read_at_most(source, limit)
        else:
            raise InputError(f"This is a {type(source).__name__}; pass a path, an open file or a DataFrame.")
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"It cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    stated = int.from_bytes(data[-4:], "little")
    try:
        if stated < _BEST_GZIP_RATIO * len(data):  # Gzip can shrink no further, so a larger claim means a cut file.
            check_size(stated, limit, " once decompressed (or it is cut short)")
        return _read_at_most(gzip.GzipFile(fileobj=io.BytesIO(data)), limit, " once decompressed")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"The gzip data are damaged or cut short: {error}.") from None


def is_parquet(path: str) -> bool:
    with contextlib.suppress(OSError):
        if os.path.isfile(path):
            with open(path, "rb") as stream:
                return stream.read(len(PARQUET_START)) == PARQUET_START
    return False


def _detect_encoding(data: bytes, notes: list[Note]) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        notes.append(
            Note(
                "The text is not UTF-8, and was read as Windows-1252. If labels look wrong, pass `encoding=`.",
                code="encoding_guessed",
            )
        )
        return "cp1252"
    return "utf-8"


def as_utf8(data: bytes, encoding: str | None, notes: list[Note]) -> tuple[bytes, str]:
    """Text as UTF-8, with no byte-order mark and plain line ends; and the encoding that it had."""
    if encoding not in (None, "utf-8") or not data.isascii() or b"\0" in data:
        encoding = encoding or _detect_encoding(data, notes)
        try:
            data = data.decode(encoding).replace("\ufeff", "").encode("utf-8")
        except (LookupError, TypeError):
            raise InputError(f"encoding is {encoding!r}; name one such as 'utf-8' or 'cp1250'.") from None
        except UnicodeError as error:
            raise InputError(f"It is not text in {encoding} ({error}). Pass the right `encoding=`.") from None
    data = data.rstrip(b"\0\x1a")
    if b"\0" in data:
        raise InputError(
            "It holds binary data. The formats read are CSV and TSV, gzipped or not; Excel; and Parquet. "
            "If it is text, pass `encoding=`."
        )
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data, (encoding or "utf-8").removesuffix("-sig")
