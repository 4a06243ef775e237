"""The sheets of a workbook."""

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from ...base import labels
from ...base.errors import InputError, caution, listing
from ...base.notes import Note
from ..cells.sheet import Sheet, filled
from . import binary_workbooks, files, ods, xlsx

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, UnicodeError, ValueError)
_UNREADABLE = (*_DAMAGE, LookupError, ElementTree.ParseError, struct.error)


def _errors(workbook: bytes, name: str, number: int) -> Iterator[tuple[int, int, str]]:
    """The row, column and text of each cell of a sheet that should have a value, but that calamine gives as empty."""
    if not workbook.startswith(b"PK"):
        return binary_workbooks.xls_errors(workbook, number)
    archive = zipfile.ZipFile(io.BytesIO(workbook))
    if "content.xml" in archive.namelist():
        return ods.errors(archive, name)
    if "xl/workbook.bin" in archive.namelist():
        return binary_workbooks.xlsb_errors(archive, number)
    return xlsx.errors(archive, name)


class _Worksheet(Sheet):
    def __init__(self, name: str, number: int, grid: list[list[Any]], workbook: bytes, notes: list[Note]) -> None:
        self._workbook = workbook
        cells = [[None if cell == "" else cell for cell in row] for row in grid]
        try:
            for i, j, text in _errors(workbook, name, number):
                files.check_cells((i + 1) * (j + 1))
                cells += [[] for _ in range(i + 1 - len(cells))]
                cells[i] += [None] * (j + 1 - len(cells[i]))
                cells[i][j] = text if labels.is_error(text) else "#ERROR!"
        except InputError:
            raise
        except _UNREADABLE:
            text = f"The sheet {name!r} could not be searched for errors such as #REF!, so any were read as blanks."
            caution(notes, Note(text, code="cells_not_checked"))
        super().__init__(name, pd.DataFrame(cells, dtype=object), top=[])

    def address(self, row: int, column: int) -> str:
        return f"{xlsx.column_letters(column + 1)}{row + 1}"

    def percent_rows(self, column: int) -> list[int] | None:
        try:
            return xlsx.percent_rows(zipfile.ZipFile(io.BytesIO(self._workbook)), self.name, column)
        except _UNREADABLE:
            return None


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
                files.check_cells(last_row * max(xlsx.column_number(letters.decode()) for letters in filled))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"The workbook is damaged: {error}.") from None


def _worksheet(book: Any, name: str) -> Any:
    try:
        return book.get_sheet_by_name(name, load_merged_cells=False)
    except TypeError:  # Earlier releases of calamine lack that option, and later ones warn without it.
        return book.get_sheet_by_name(name)


def _grid(book: Any, name: str) -> list[list[Any]]:
    try:
        return _worksheet(book, name).to_python(skip_empty_area=False)
    except BaseException as error:  # A panic in calamine is no Exception, and its type cannot be imported.
        if not isinstance(error, OverflowError | ValueError) and type(error).__name__ != "PanicException":
            raise
        raise InputError(
            f"The sheet {name!r} has a cell that cannot be read ({error}). "
            "Look for a number that is formatted as a date or a duration."
        ) from None


def _holds_a_table(grid: list[list[Any]]) -> bool:
    return sum(len(filled(row)) > 1 for row in grid) > 1


def open_workbook(data: bytes, wanted: str | None, limit: int, notes: list[Note]) -> list[Sheet]:
    """Hidden sheets are left out, unless one is named or no other holds a table."""
    import python_calamine as calamine

    if data.startswith(b"PK"):
        _check_archive(data, limit)
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        hidden = [one.name for one in book.sheets_metadata if one.visible != calamine.SheetVisibleEnum.Visible]
        if wanted is not None:
            names, hidden = [names[labels.locate(wanted, list(names), "sheet")]], []
        grids = {name: _grid(book, name) for name in names if name not in hidden}
        if hidden and any(map(_holds_a_table, grids.values())):
            notes.append(
                Note(
                    f"Hidden sheets were skipped: {listing(map(repr, hidden))}. Pass `sheet=` to read one.",
                    code="sheet_chosen",
                )
            )
        elif hidden:
            notes.append(Note("No visible sheet holds a table, so the hidden ones were read.", code="sheet_chosen"))
            grids |= {name: _grid(book, name) for name in hidden}
    except calamine.CalamineError as error:
        raise InputError(f"The workbook cannot be opened: {error}.") from None
    return [_Worksheet(name, book.sheet_names.index(name), grid, data, notes) for name, grid in grids.items()]
