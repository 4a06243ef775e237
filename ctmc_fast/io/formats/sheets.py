"""Open any source as sheets: delimited text, a workbook, Parquet or a DataFrame."""

import dataclasses
import os

from ...base import checks
from ...base.errors import InputError, listing
from ...base.hints import Source
from ...base.notes import Note
from ..cells.sheet import Sheet
from . import files, frames
from .delimited import TextSheet
from .workbooks import open_workbook

_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # A zip archive, and an xls file.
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


def open_sheets(source: Source, spelling: Spelling, limit: int, notes: list[Note]) -> list[Sheet]:
    sheets = _sheets_of(source, spelling, limit, notes)
    for sheet in sheets:
        sheet.decimal = spelling.decimal
    return sheets


def _sheets_of(source: Source, spelling: Spelling, limit: int, notes: list[Note]) -> list[Sheet]:
    """The format is told from the contents, whatever the file is called."""
    if (frame := frames.as_pandas(source)) is not None:
        return [frames.frame_sheet(frame)]
    if isinstance(source, str | os.PathLike) and os.path.isdir(os.path.expanduser(source)):
        return [frames.parquet_folder(os.path.expanduser(source), limit)]
    data = files.read_bytes(source, limit)
    if data.startswith(_WORKBOOK_STARTS):
        return open_workbook(data, spelling.sheet, limit, notes)
    if spelling.sheet is not None:
        raise InputError(f"sheet is {spelling.sheet!r}, but this is no workbook.")
    if data.startswith(files.PARQUET_START):
        return [frames.parquet_file(data, limit)]
    if formats := [what for magic, what in _OTHER_FORMATS.items() if data.startswith(magic)]:
        raise InputError(f"It is {listing(formats)}.")
    data = files.as_utf8(data, spelling.encoding, notes)
    if not data or data.isspace():
        raise InputError("It is empty.")
    return [TextSheet(data, spelling.separator, notes)]
