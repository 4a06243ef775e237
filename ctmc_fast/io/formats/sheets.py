"""Open any source as sheets: delimited text, a workbook, Parquet or a DataFrame."""

import os

from ...base.errors import InputError, listing
from ...base.hints import Source
from ...base.notes import Note
from ..cells.sheet import Sheet
from ..cells.window import SheetWindow
from ..layouts.layout import FileLayout
from ..layouts.patterns import CellBlock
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


def open_sheets(source: Source, layout: FileLayout, limit: int, notes: list[Note]) -> list[Sheet]:
    """Each shows only the cells that the layout takes."""
    sheets = _sheets_of(source, layout, limit, notes)
    layout.sheet_count = len(sheets)
    for sheet in sheets:
        sheet.layout = layout
    is_whole = layout.block == CellBlock() and not layout.option("skip")
    if is_whole:
        return sheets
    windows = [SheetWindow(sheet) for sheet in sheets]
    if any(window.has_more_below for window in windows):
        notes.append(Note(f"The rows below the layout's cells, {layout.block}, were not read.", code="rows_skipped"))
    return list(windows)


def _sheets_of(source: Source, layout: FileLayout, limit: int, notes: list[Note]) -> list[Sheet]:
    """The format is told from the contents, whatever the file is called."""
    if (frame := frames.as_pandas(source)) is not None:
        return [frames.frame_sheet(frame)]
    if isinstance(source, str | os.PathLike) and os.path.isdir(os.path.expanduser(source)):
        return [frames.parquet_folder(os.path.expanduser(source), limit)]
    data = files.read_bytes(source, limit)
    if data.startswith(_WORKBOOK_STARTS):
        return open_workbook(data, layout.option("sheet"), limit, notes)
    if layout.option("sheet") is not None:
        raise InputError(f"sheet is {layout.option('sheet')!r}, but this is no workbook.")
    if data.startswith(files.PARQUET_START):
        return [frames.parquet_file(data, limit)]
    if formats := [what for magic, what in _OTHER_FORMATS.items() if data.startswith(magic)]:
        raise InputError(f"It is {listing(formats)}.")
    data, encoding = files.as_utf8(data, layout.option("encoding"), notes)
    layout.record("encoding", encoding, is_guess=not encoding.startswith("utf"))
    if not data or data.isspace():
        raise InputError("It is empty.")
    sheet = TextSheet(data, layout.option("separator"), notes)
    layout.record("separator", sheet.separator, is_guess=sheet.separator != ",")
    return [sheet]
