"""Delimited text as a sheet."""

import copy
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base import machine
from ...base.errors import InputError, caution
from ...base.notes import Note
from ..cells.numerals import is_number
from ..cells.sheet import HEAD, Sheet, clean, filled
from ..layouts.layout import FileLayout

ARROW_BYTES = 2**20  # Below this size, importing Arrow's reader costs more than it saves.
_SEPARATORS = (",", ";", "\t", "|", " ")
_HEAD_BYTES = 2**16
_FEW_LABELS = 0.2  # To a row.
_EVEN_SHARE = 0.7
_SCORED_COLUMNS = 50
_WORD_SCORE = 0.5  # A number scores 1.
_BROKEN_PENALTY = 0.5
# Spaces part the cells only if at most one in so many is broken, and at least one in so many is a number.
_CELLS_A_BROKEN_ONE = 20
_CELLS_A_NUMBER = 4
# Before 3.1, pandas's quick parser counts leading zeros among the 17 digits that it keeps.
_DROPS_DIGITS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_LEADING_ZEROS = b"0" * 7


def _has_open_quote(data: bytes) -> bool:
    """Whether any line ends inside quotes."""
    characters = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(characters == ord('"'))
    return bool((np.searchsorted(quotes, np.flatnonzero(characters == ord("\n"))) % 2).any())


def _could_be_split_numbers(rows: list[list[str]]) -> bool:
    """Whether each row's cell too many could come from a decimal comma, or from one between thousands."""
    has_points = any(re.fullmatch(r"\d*\.\d+", cell) for row in rows for cell in row)
    split = r"(^|,)-?\d{1,3},\d{3}(\.\d+)?(,|$)" if has_points else r"(^|,)-?\d+,\d+%?(,|$)"
    return all(re.search(split, ",".join(row)) for row in rows)


def _holds_several_numbers(cell: str) -> bool:
    parts = cell.split()[-2:]
    return not is_number(cell) and len(parts) > 1 and all(is_number(part) and part[-1] != "," for part in parts)


def _ends_in_stray_semicolons(data: bytes) -> bool:
    """A spreadsheet that expected semicolons, and found commas, saves each line as one cell and some empty ones."""
    lines = [line for line in data[:_HEAD_BYTES].split(b"\n")[:HEAD] if line]
    if not all(line.endswith(b";") for line in lines[:-1]) or len(lines) < 2 or b"," not in lines[0]:
        return False
    return re.search(rb";[^;\n]", data) is None


class TextSheet(Sheet):
    separator: str

    def __init__(self, data: bytes, separator: str | None, notes: list[Note]) -> None:
        self.name, self.layout = "", FileLayout()
        self._data = data
        declared = re.match(rb'"?sep=([^\n"\x80-\xff])"?[,;\t]*\n', data, re.IGNORECASE)
        if declared:
            self._data = data[declared.end() - 1 :]
            separator = separator or declared[1].decode()
        if separator in (None, ",") and _ends_in_stray_semicolons(self._data):
            self._data = re.sub(rb";+(?=\n|$)", b"", self._data)
        self.separator = separator or max(self._candidates(), key=self._score)
        self._check_quotes(notes)
        self._lacks_corner = self._has_row_names()
        if self._lacks_corner:
            notes.append(
                Note(
                    "Each row has one cell more than the header, so the first was taken as R's name for the row.",
                    code="row_names",
                )
            )

    def _candidates(self) -> list[str]:
        """Spaces part no cells if tabs do, or if a quoted cell opens right after another separator."""
        has_quoted_cell = re.search(rb'[,;|]"[^"\s]', self._data[:_HEAD_BYTES]) is not None
        return [one for one in _SEPARATORS if one != " " or not (has_quoted_cell or self._has_tab_columns())]

    def _has_tab_columns(self) -> bool:
        """Whether tabs part even rows, so that spaces belong to the cells, rather than lining them up."""
        lines = self._data[:_HEAD_BYTES].decode(errors="ignore").split("\n")[:HEAD]
        rows = [line.split("\t") for line in lines if "\t" in line]
        rows = [row for row in rows if len(filled(row)) > 1]
        widths = [len(row) for row in rows]
        if len(rows) < 2 or max(map(widths.count, set(widths))) < _EVEN_SHARE * len(rows):
            return False
        has_header = sum(bool(cell) and not is_number(cell) for cell in rows[0]) > 1 or "\t" in lines[0]
        has_header = has_header or all(map(str.isdecimal, rows[0][1:]))  # Such as horizons.
        return has_header and not any(_holds_several_numbers(cell) for row in rows[1:] for cell in row)

    def _check_quotes(self, notes: list[Note]) -> None:
        """A quote left open swallows the rows up to the next one, with all their separators."""
        if b'"' not in self._data or not _has_open_quote(self._data):
            return
        lines = self._data.decode().split("\n")
        start = 0
        for row in self._records(self.separator):
            breaks = sum(cell.count("\n") for cell in row)
            swallowed = sum(cell.count(self.separator) for cell in row if "\n" in cell)
            if breaks and self.separator != " " and swallowed >= breaks * max(len(row) - 1, 1):
                fault = f"A quote on line {start + 1} runs on to line {start + breaks + 1}, over what look like rows"
                try:
                    list(
                        csv.reader(
                            ["\n".join(lines[start : start + breaks + 1])], delimiter=self.separator, strict=True
                        )
                    )
                except csv.Error:
                    raise InputError(f"{fault}. Close it, or delete it.") from None
                caution(
                    notes,
                    Note(
                        f"{fault}, and all that was read as one cell. If it is a stray quote, delete it.",
                        code="open_quote",
                    ),
                )
            start += breaks + 1

    def _has_row_names(self) -> bool:
        """R's write.table starts each row with its name, and gives that column no header."""
        header, *rows = [row for row in itertools.islice(self._records(self.separator), HEAD) if row] or [[]]
        if len(header) < 2 or not rows or any(len(row) != len(header) + 1 for row in rows) or not all(header):
            return False
        names = [row[0] for row in rows]
        if len(set(names)) < len(names) or not any(row[-1] for row in rows) or self._data.startswith(b"\n"):
            return False
        is_quoted = self._data.startswith(b'"') and b'\n"' in self._data
        if is_quoted and all(name.isdecimal() for name in names):
            return True
        counts_up = len(rows) > 1 and names == [str(k) for k in range(1, len(rows) + 1)]
        is_split = self.separator == "," and _could_be_split_numbers(rows)
        return (is_quoted or (counts_up and not any(map(is_number, header)))) and not is_split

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
        cells = [cell.strip() for row in rows for cell in row[:_SCORED_COLUMNS]]
        numbers = sum(map(is_number, cells))
        stray = r'[;\t|"]' if separator == "," else r'[,;\t|"]'
        broken = sum(bool(re.search(stray, cell)) and not is_number(cell) for cell in cells)
        if separator == " " and (broken > len(cells) / _CELLS_A_BROKEN_ONE or numbers < len(cells) / _CELLS_A_NUMBER):
            return -np.inf
        words = len(cells) - numbers - broken
        return numbers + _WORD_SCORE * words - _BROKEN_PENALTY * broken

    def place(self, row: int) -> str:
        return f"line {row + 1}"

    def percent_rows(self, column: int) -> list[int]:
        return []

    def rows(self) -> Iterator[list[Any]]:
        corner = [""] * self._lacks_corner
        for row in self._records(self.separator):
            yield corner + [clean(cell) for cell in row]
            corner = []

    def up_to(self, bottom: int) -> Sheet:
        records = self._records(self.separator)
        lines = sum(1 + sum(cell.count("\n") for cell in row) for row in itertools.islice(records, bottom))
        shorter = copy.copy(self)
        vars(shorter).update(_data=b"\n".join(self._data.split(b"\n", lines)[:lines]))
        return shorter

    def below(self, header: int, kinds: Sequence[str], decimal: str) -> pd.DataFrame:
        body = self._by_arrow(header, kinds, decimal) if len(self._data) > ARROW_BYTES else None
        if body is None:
            body = self._by_pandas(header, kinds, decimal)
        return body.set_axis(range(header + 1, header + 1 + len(body))).set_axis(range(len(kinds)), axis=1)

    def _by_arrow(self, header: int, kinds: Sequence[str], decimal: str) -> pd.DataFrame | None:
        """Several times faster than pandas on text columns, but only for even rows of plain cells; else None."""
        try:
            import pyarrow
            from pyarrow import csv as arrow_csv
        except ImportError:
            return None
        data = self._data
        above = itertools.islice(self.rows(), header + 1)
        padded = b" " in data and (self.separator == " " or f"{self.separator} ".encode() in data or b"\n " in data)
        quoted = b'"' in data
        if padded or (quoted and any("\n" in cell for row in above for cell in row)):
            return None
        use_threads = 1 < pyarrow.cpu_count() <= machine.cores()  # Arrow sizes its pool without regard to a CPU quota.
        types = {"text": pyarrow.large_string(), "number": pyarrow.float64(), "day": pyarrow.timestamp("us")}
        columns = {str(j): types[kind] for j, kind in enumerate(kinds)}
        try:
            table = arrow_csv.read_csv(
                pyarrow.BufferReader(data),
                arrow_csv.ReadOptions(skip_rows=header + 1, column_names=list(columns), use_threads=use_threads),
                arrow_csv.ParseOptions(delimiter=self.separator, newlines_in_values=quoted, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    column_types=columns,
                    null_values=[""],
                    strings_can_be_null=True,
                    decimal_point=decimal,
                    check_utf8=False,
                ),
            )
        except pyarrow.ArrowException:
            return None
        return table.to_pandas(use_threads=use_threads)

    def _text_types(self, header: int, kinds: Sequence[str]) -> dict[int, Any]:
        """In a large file, dates and columns of few labels are far quicker as categories."""
        types: dict[int, Any] = {j: object for j, kind in enumerate(kinds) if kind != "number"}
        if len(self._data) > ARROW_BYTES:
            rows = list(itertools.islice(self.rows(), header + 1, header + HEAD))
            for j in types:
                has_few = len({row[j] for row in rows if j < len(row)}) <= len(rows) * _FEW_LABELS
                types[j] = "category" if has_few or kinds[j] == "day" else object
        return types

    def _by_pandas(self, header: int, kinds: Sequence[str], decimal: str) -> pd.DataFrame:
        separator = r"\s+" if self.separator == " " else self.separator
        is_padded = _DROPS_DIGITS and _LEADING_ZEROS in self._data
        exactly: dict[str, Any] = {"float_precision": "round_trip"} if is_padded else {}
        try:
            return pd.read_csv(
                io.BytesIO(self._data),
                sep=separator,
                header=None,
                names=range(len(kinds)),
                skiprows=header + 1,
                dtype=self._text_types(header, kinds),
                decimal=decimal,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                **exactly,
            )
        except (ValueError, OverflowError) as error:
            detail = str(error).split("C error: ")[-1].strip()
            raise InputError(
                f"The rows are uneven ({detail}). Look for a stray quote, or a separator inside a cell."
            ) from None
