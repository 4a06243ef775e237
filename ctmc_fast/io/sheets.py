"""Open any source as sheets: delimited text, a workbook, Parquet or a DataFrame."""

import dataclasses
import io
import re
import zipfile
import zlib
from typing import Any

import pandas as pd

from .. import checks, labels
from ..errors import InputError, listing, missing_extra
from . import files
from .cells import Sheet
from .delimited import TextSheet

MAX_CELLS = 100_000_000  # Of a workbook's sheet or a Parquet file.
_OTHER_FORMATS = {
    b"BZh": "compressed with bzip2; decompress it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; decompress it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it, or use gzip",
    b"%PDF": "a PDF; copy the table into a CSV file or a workbook",
    b"{": "JSON; load() opens results that were saved with .save()",
    b"<": "HTML or XML; save the table as CSV or as a workbook",
}


@dataclasses.dataclass(frozen=True)
class Spelling:
    """What the user said about how the file is written."""

    sheet: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            checks.choice(self.decimal, "decimal", (".", ","))
        plain = isinstance(self.separator, str) and len(self.separator) == 1 and self.separator.isascii()
        if self.separator is not None and not (plain and self.separator not in '"\r\n\0'):
            raise InputError(f"separator is {self.separator!r}; it must be one character, such as ';'.")


def _frame_sheet(frame: pd.DataFrame) -> Sheet:
    """An index counts as a column unless it only numbers the rows; so do the column labels as a header."""
    header = [label[-1] if isinstance(label, tuple) else label for label in frame.columns]
    if (
        frame.index.names != [None]
        or not pd.api.types.is_integer_dtype(frame.index.dtype)
        or set(frame.index[:1]) <= set(header)
    ):
        header = [name or "" for name in frame.index.names] + header
        frame = pd.concat([frame.index.to_frame(index=False), frame.reset_index(drop=True)], axis=1)
    return Sheet("", frame, [["" if re.fullmatch(r"Unnamed: \d+", str(label)) else label for label in header]])


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"It spans {count:,} cells, past the limit of {MAX_CELLS:,}. Delete stray cells, or split it.")


def _check_archive(data: bytes, limit: int) -> None:
    """A workbook is unpacked whole, and each sheet is held as a full rectangle."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        files.check_size(sum(item.file_size for item in archive.infolist()), limit, " once decompressed")
        if not any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist()):
            raise InputError("It is a zip archive, not a workbook; unpack it first.")
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                xml = archive.read(name)
                last_row = max(map(int, re.findall(rb'<(?:\w+:)?row [^>]*?\br="(\d{1,12})"', xml)), default=0)
                filled = set(re.findall(rb' r="([A-Z]{2,3})\d+"[^>/]*>', xml)) or {b"Z"}
                _check_cells(
                    last_row * max(sum((letter - 64) * 26**k for k, letter in enumerate(name[::-1])) for name in filled)
                )
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, UnicodeError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"The workbook is damaged: {error}.") from None


def _workbook(data: bytes, wanted: str | None, limit: int) -> list[Sheet]:
    import python_calamine as calamine

    if data.startswith(b"PK"):
        _check_archive(data, limit)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if wanted is not None:
            names = [names[labels.locate(wanted, list(names), "sheet")]]
        grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except calamine.CalamineError as error:
        raise InputError(f"The workbook cannot be opened: {error}.") from None
    return [
        Sheet(name, pd.DataFrame([[None if cell == "" else cell for cell in row] for row in grid], dtype=object), [])
        for name, grid in grids.items()
    ]


def _parquet(data: bytes, limit: int) -> pd.DataFrame:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise missing_extra("Reading Parquet", "pyarrow", "parquet") from None
    try:
        file = parquet.ParquetFile(pyarrow.BufferReader(data))
        about = file.metadata
        _check_cells(about.num_rows * about.num_columns)
        files.check_size(
            sum(about.row_group(k).total_byte_size for k in range(about.num_row_groups)), limit, " once decompressed"
        )
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError, KeyError, UnicodeError) as error:
        raise InputError(f"The Parquet data are damaged: {error}") from None


def open_sheets(source: Any, spelling: Spelling, limit: int, notes: list[str]) -> list[Sheet]:
    """The format is told from the contents, whatever the file is called."""
    if isinstance(source, pd.DataFrame):
        return [_frame_sheet(source)]
    data = files.read_bytes(source, limit)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(data, spelling.sheet, limit)
    if spelling.sheet is not None:
        raise InputError(f"sheet is {spelling.sheet!r}, but this is no workbook.")
    if data.startswith(b"PAR1"):
        return [_frame_sheet(_parquet(data, limit))]
    if formats := [what for magic, what in _OTHER_FORMATS.items() if data.startswith(magic)]:
        raise InputError(f"It is {listing(formats)}.")
    data = files.as_utf8(data, spelling.encoding, notes)
    if not data or data.isspace():
        raise InputError("It is empty.")
    return [TextSheet(data, spelling.separator)]
