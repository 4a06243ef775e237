"""Any source as sheets of cells: delimited text, a workbook, Parquet or a DataFrame.

A cell is stripped text, which is empty for a blank; a number; or a date.
"""

import csv
import dataclasses
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .. import checks, labels
from ..errors import InputError, listing, missing_extra
from . import files
from .numerals import is_number

MAX_CELLS = 100_000_000  # Of a workbook's sheet or a Parquet file.
HEAD = 200  # Rows in which a separator and a header are looked for.
_SEPARATORS = (",", ";", "\t", "|", " ")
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


def clean(cell: Any) -> Any:
    if isinstance(cell, str):
        text = cell.strip().strip("\u200b")
        if text[:2] == '="' and text[-1] == '"':  # Two ways of making a spreadsheet keep text as text.
            return text[2:-1]
        return text[1:] if text[:1] == "'" and text[1:2] in ("=", "+", "-", "@") else text
    if np.ndim(cell):
        return str(cell)
    return "" if pd.isna(cell) else cell.item() if isinstance(cell, np.number | np.bool_) else cell


class Sheet:
    """Cells held in a DataFrame, below the rows of `top`."""

    separator: str | None = None

    def __init__(self, name: str, body: pd.DataFrame, top: list[list[Any]]) -> None:
        self.name, self._body, self._top = name, body, top

    def place(self, row: int) -> str:
        if self._top:
            return f"row {row - len(self._top)}" if row >= len(self._top) else "the header"
        return f"row {row + 1} of sheet {self.name!r}"

    def rows(self) -> Iterator[list[Any]]:
        for row in itertools.chain(self._top, self._body.itertuples(index=False, name=None)):
            yield [clean(cell) for cell in row]

    def below(self, header: int, width: int, as_text: Collection[int], decimal: str) -> pd.DataFrame:
        """The rows after `header`, indexed by row and column number. Blanks are missing values."""
        body = self._body.set_axis(range(len(self._top), len(self._top) + len(self._body))).loc[header + 1 :]
        return body.set_axis(range(body.shape[1]), axis=1).infer_objects()


class TextSheet(Sheet):
    def __init__(self, data: bytes, separator: str | None) -> None:
        self.name, self._data = "", data
        declared = re.match(rb'"?sep=([^\n"\x80-\xff])"?[,;\t]*\n', data, re.IGNORECASE)
        if declared:
            self._data = data[declared.end() - 1 :]
        self.separator = separator or (declared[1].decode() if declared else max(_SEPARATORS, key=self._score))

    def _records(self, separator: str) -> Iterator[list[str]]:
        lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(self._data), "utf-8")
        if separator == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            yield from reader
        except csv.Error as error:
            raise InputError(
                f"Line {reader.line_num} cannot be split into cells ({error}); look for a stray quote."
            ) from None

    def _score(self, separator: str) -> float:
        """Count the cells that look whole, against those that still hold a separator."""
        try:
            rows = [row for row in itertools.islice(self._records(separator), HEAD) if len(row) > 1]
        except InputError:
            return -np.inf
        cells = [cell.strip() for row in rows for cell in row[:50]]
        numbers = sum(map(is_number, cells))
        broken = sum(
            bool(re.search(r'[;\t|"]' if separator == "," else r'[,;\t|"]', cell)) and not is_number(cell)
            for cell in cells
        )
        if separator == " " and (broken > len(cells) / 20 or numbers < len(cells) / 4):
            return -np.inf
        return numbers + 0.5 * (len(cells) - numbers - broken) - 0.5 * broken

    def place(self, row: int) -> str:
        return f"line {row + 1}"

    def rows(self) -> Iterator[list[Any]]:
        assert self.separator is not None
        for row in self._records(self.separator):
            yield [clean(cell) for cell in row]

    def below(self, header: int, width: int, as_text: Collection[int], decimal: str) -> pd.DataFrame:
        try:
            body = pd.read_csv(
                io.BytesIO(self._data),
                sep=r"\s+" if self.separator == " " else self.separator,
                header=None,
                names=range(width),
                skiprows=header + 1,
                dtype=dict.fromkeys(as_text, object),
                decimal=decimal,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
            )
        except (ValueError, OverflowError) as error:
            detail = str(error).split("C error: ")[-1].strip()
            raise InputError(
                f"The rows are uneven ({detail}). Look for a stray quote, or a separator inside a cell."
            ) from None
        return body.set_axis(range(header + 1, header + 1 + len(body)))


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
