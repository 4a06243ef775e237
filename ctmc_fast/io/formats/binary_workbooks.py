"""What calamine does not report of xls and xlsb files, from their records: which cells are errors.

The layouts are those of Microsoft's specifications MS-CFB, MS-XLS and MS-XLSB.
"""

import struct
import zipfile
from collections.abc import Iterator, Sequence

from . import xlsx

_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}

# The compound file that holds an xls workbook.
_LAST_SECTOR = 0xFFFFFFFA  # Higher numbers end a chain, or mark a free sector.
_ENTRY_BYTES, _SMALL_SECTOR_BYTES = 128, 64
_STREAM_NAMES = ("Workbook", "Book")
# The records of xls.
_BEGIN, _END, _SHEET, _FORMULA, _BOOLEAN_OR_ERROR = 0x0809, 0x000A, 0x0085, 0x0006, 0x0205
_NO_NUMBER, _IS_ERROR = 0xFFFF, 2  # In a formula's result.
# The records of xlsb.
_ROW, _ERROR_CELL, _ERROR_FORMULA, _BUNDLED_SHEET = 0, 3, 11, 156
_MORE = 0x80  # The bit that says that a number goes on in the next byte.


def _numbers(data: bytes) -> tuple[int, ...]:
    return struct.unpack_from(f"<{len(data) // 4}I", data)


def _chain(first: int, following: Sequence[int], data: bytes, size: int) -> bytes:
    """The sectors of one stream. A damaged chain may run in a circle."""
    sectors: dict[int, bytes] = {}
    while first <= _LAST_SECTOR and first not in sectors:
        sectors[first] = data[first * size : (first + 1) * size]
        first = following[first]
    return b"".join(sectors.values())


def _workbook_stream(file: bytes) -> bytes:
    size = 1 << struct.unpack_from("<H", file, 30)[0]
    directory, _, least_large, small_table, _, more_tables = struct.unpack_from("<6I", file, 48)
    data = file[size:]
    tables, seen = list(_numbers(file[76:512])), set()
    while more_tables <= _LAST_SECTOR and more_tables not in seen:
        seen.add(more_tables)
        *found, more_tables = _numbers(data[more_tables * size : (more_tables + 1) * size])
        tables += found
    following = _numbers(b"".join(data[k * size : (k + 1) * size] for k in dict.fromkeys(tables)))
    listed = _chain(directory, following, data, size)
    entries = [listed[k : k + _ENTRY_BYTES] for k in range(0, len(listed), _ENTRY_BYTES)]
    places = {
        entry[:64].decode("utf-16-le", "replace").partition("\0")[0]: struct.unpack_from("<2I", entry, 116)
        for entry in entries
    }
    first, length = [places[name] for name in _STREAM_NAMES if name in places][0]
    if length >= least_large:
        return _chain(first, following, data, size)[:length]
    small_data = _chain(struct.unpack_from("<I", entries[0], 116)[0], following, data, size)
    small_following = _numbers(_chain(small_table, following, data, size))
    return _chain(first, small_following, small_data, _SMALL_SECTOR_BYTES)[:length]


def _xls_records(stream: bytes, at: int) -> Iterator[tuple[int, int]]:
    """The type and the start of each, in the part that begins `at`. A chart is a part inside its sheet's."""
    depth = 0
    while True:
        kind, length = struct.unpack_from("<2H", stream, at)
        depth += (kind == _BEGIN) - (kind == _END)
        if depth <= 0:
            return
        if depth == 1:
            yield kind, at + 4
        at += 4 + length


def xls_errors(file: bytes, sheet: int) -> Iterator[tuple[int, int, str]]:
    stream = _workbook_stream(file)
    starts = [struct.unpack_from("<I", stream, at)[0] for kind, at in _xls_records(stream, 0) if kind == _SHEET]
    for kind, at in _xls_records(stream, starts[sheet]):
        if kind == _BOOLEAN_OR_ERROR:
            row, column, code, is_error = struct.unpack_from("<2H2xB?", stream, at)
        elif kind == _FORMULA:
            row, column, result, code, mark = struct.unpack_from("<2H2xBxB3xH", stream, at)
            is_error = (result, mark) == (_IS_ERROR, _NO_NUMBER)
        else:
            continue
        if is_error:
            yield row, column, _ERRORS.get(code, "")


def _packed_number(data: bytes, at: int) -> tuple[int, int]:
    """A number of seven bits to a byte, and where it ends."""
    number = 0
    for k, byte in enumerate(data[at : at + 4]):
        number |= (byte % _MORE) << (7 * k)
        if byte < _MORE:
            return number, at + k + 1
    raise ValueError("a record is cut short")


def _xlsb_records(data: bytes) -> Iterator[tuple[int, int]]:
    """The type and the start of each."""
    at = 0
    while at < len(data):
        kind, at = _packed_number(data, at)
        length, at = _packed_number(data, at)
        yield kind, at
        at += length


def xlsb_errors(archive: zipfile.ZipFile, sheet: int) -> Iterator[tuple[int, int, str]]:
    book = archive.read("xl/workbook.bin")
    at = [at for kind, at in _xlsb_records(book) if kind == _BUNDLED_SHEET][sheet]
    (letters,) = struct.unpack_from("<8xI", book, at)
    link = book[at + 12 : at + 12 + 2 * letters].decode("utf-16-le")
    data = xlsx.linked_part(archive, "workbook.bin", link)
    row = 0
    for kind, at in _xlsb_records(data):
        if kind == _ROW:
            (row,) = struct.unpack_from("<I", data, at)
        elif kind in (_ERROR_CELL, _ERROR_FORMULA):
            column, code = struct.unpack_from("<I4xB", data, at)
            yield row, column, _ERRORS.get(code, "")
