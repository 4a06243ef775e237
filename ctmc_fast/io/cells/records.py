"""The table of records below a header: the rows that hold data, and its columns as labels or numbers."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...base import labels
from ...base.coded import Coded
from ...base.errors import InputError, caution, counted, listing
from ...base.hints import ArrayLike, Label
from ...base.notes import Note
from ...data.cleaning import grades_in
from ...data.columns import is_total
from ...kernels.base.jit import Array
from ..layouts.layout import SHARE_UNITS, name_for, one_column, place_of
from ..layouts.patterns import is_skipped, pattern_for
from . import numerals
from .headers import Header, Role, key, matching, passed_over
from .lengths import UNITS, unit_in
from .numerals import BASIS_POINTS, EXACT_INTEGERS, PERCENT
from .selection import are_wanted, in_zone, no_row_is_wanted, rows_left_out
from .sheet import HEAD, BrokenCell, are_clean, clean, distinct_cells, filled
from .window import rows_among

_SOURCE = re.compile(r"(sources?|notes?|quelle|exported|generated|printed) ?(:|on\b|by\b|at\b)", re.IGNORECASE)
_REMARK = re.compile(r"[*#©†‡`]|\(\w\)|(sources?|notes?|data|exported|generated|printed|confidential)\b", re.IGNORECASE)
_LAST_ROWS = 30  # Searched for a footer.
_MOST_REMARKS = 10_000  # Rows with gaps that are looked at one by one.
FILL_IT_IN = "Fill it in, or delete the row."
_NO_NAMES = ["NaN", *(spell(word) for word in labels.MISSING for spell in (str, str.upper, str.title))]


def _role_columns(header: Header, roles: Mapping[str, Role], notes: list[Note]) -> dict[str, int]:
    """The one column of each role that has any. A surer name wins, with a note; between equals, the user chooses."""
    for name, found in header.columns.items():
        role = roles[name]
        if len(found) > 1:
            remedy = f"choose with `{name}=`" if role.has_option else "choose one"
            raise InputError(
                f"The columns {listing(repr(header.names[j]) for j in found)} could each be {name}; {remedy}."
                + header.sheet.layout.lines(columns={name: name_for(found[0], header.names)})
            )
        others = [header.names[j] for j in matching(header.names, role) if j not in header.taken]
        if found and others and role.has_option and name not in header.given:
            notes.append(passed_over(name, header.names[found[0]], others))
    return {name: found[0] for name, found in header.columns.items() if found}


def _note_rows_above(header: Header, notes: list[Note]) -> None:
    if rows := sum(bool(filled(row)) for row in header.above()):
        verb = "were" if rows > 1 else "was"
        notes.append(
            Note(
                f"{counted(rows, 'row')} above the header, at {header.sheet.place(header.row)}, {verb} skipped.",
                code="rows_skipped",
            )
        )


def _check_names(header: Header, notes: list[Note]) -> None:
    """A column whose name is lost may be one that counts, such as a period of a forecast."""
    for j, name in enumerate(header.names):
        if labels.is_error(name):
            error = BrokenCell.at(f"{header.sheet.place(header.row)}, column {j + 1}", name)
            if name == labels.NO_STORED_VALUE:
                raise error
            caution(notes, Note(f"A column has lost its name. {error}", code="column_not_used"))


class Records:
    """The table below a header. Columns are asked for by number; `columns` has each role's."""

    def __init__(
        self, header: Header, roles: Mapping[str, Role], notes: list[Note], numeric: Sequence[int] = ()
    ) -> None:
        self.sheet, self.layout, self.notes = header.sheet, header.sheet.layout, notes
        header.declare()
        self.columns = _role_columns(header, roles, notes)
        self.units: dict[int, str] = {}  # Of the columns that were read in one.
        self.as_written: dict[int, tuple[Array, float]] = {}  # The numbers and the unit behind some `shares`.
        _check_names(header, notes)
        self._decimal = self.sheet.decimal
        self._numeric = [*numeric, *(j for name, j in self.columns.items() if roles[name].numeric)]
        head = list(itertools.islice(self.sheet.rows(), header.row + HEAD))
        _note_rows_above(header, notes)
        width = max(map(len, [header.names, *head[max(header.row, 0) :]]))
        self.names = header.names + [""] * (width - len(header.names))
        self.layout.record_table(self.names, self.columns)
        below = head[header.row + 1 :]
        if self._decimal is None:
            self._decimal = self._guess_decimal(below)
        first_row = dict(enumerate(below[0])) if below else {}
        kinds = [self._kind(first_row.get(j, 0)) if j in self._numeric else "text" for j in range(width)]
        self._body = self.sheet.below(header.row, kinds, self._decimal or ".")
        if self.layout.zone is not None:
            self._body = self._body.apply(in_zone, args=(self.layout,))
        self._drop_other_rows()
        self._keep_wanted_rows()
        self._check_unnamed_columns()
        for column in self.layout.units:  # One that is not there is an error, unless it is a role that comes later.
            if column not in self.layout.kind.roles:
                one_column(column, self.names, "units")

    def _kind(self, first_cell: object) -> str:
        """The sheet parses plain dates itself, which is far faster; and numbers, once the decimal mark is known."""
        if re.fullmatch(r"\d{4}-\d\d-\d\d", str(first_cell)):
            return "day"
        return "number" if self._decimal and numerals.is_number(first_cell) else "text"

    def _found_decimal(self, mark: str | None) -> str | None:
        if mark is not None:
            self.layout.record("decimal", mark, is_guess=mark != ".")
        return mark

    def _guess_decimal(self, rows: list[list[Any]]) -> str | None:
        cells = {row[j] for row in rows for j in self._numeric if j < len(row)}
        possible = {numerals.marks_of(cell) for cell in cells if isinstance(cell, str)}
        proven = [marks for marks in possible if len(marks) == 1]
        if len(proven) == 1:
            return self._found_decimal(proven[0])
        if self.sheet.separator == "," and not any("," in str(cell) for cell in cells):
            return "."
        return None

    def _is_other(self, row: int, at_end: bool) -> bool:
        """Whether a row is a remark, a total or the header again."""
        cells = [clean(cell) for cell in self._body.loc[row]]
        found = filled(cells)
        if not found or [str(labels.tidy(cell)) for cell in cells] == self.names:
            return True
        if not isinstance(found[0], str) or numerals.is_number(found[0]):
            return False
        if any(map(labels.is_error, found)):
            return is_total(found[0]) and all(map(labels.is_error, found[1:]))
        if self.columns and all(
            cells[j] != "" and (j not in self._numeric or numerals.is_number(cells[j])) for j in self.columns.values()
        ):
            return at_end and labels.fold(found[0]) in ("total", "grandtotal")
        has_figures = any(re.match(r"[-+(]?\d", str(cells[j])) for j in self._numeric)
        if _SOURCE.match(found[0]) or is_total(found[0]):
            return True
        if not has_figures and _REMARK.match(found[0]):
            return True
        return at_end and len(found) == 1 and " " in found[0]

    def _leading_others(self, rows: pd.Index, at_end: bool) -> set[int]:
        """Those of `rows` that come before the first that holds data."""
        return set(itertools.takewhile(lambda row: self._is_other(row, at_end), rows))

    def _drop_other_rows(self) -> None:
        body = self._body
        used = list(self.columns.values()) or [0]
        gappy = np.logical_or.reduce([body[j].isna().to_numpy() for j in used])
        if gappy.any():
            empty = np.zeros(len(body), dtype=bool)
            empty[gappy] = body[gappy].isna().to_numpy().all(axis=1)
            self._body = body = body[~empty]
            gappy = gappy[~empty]
        if not any(body[j].dtype.kind in "iufM" for j in used):  # Else no row can be the header again.
            gappy = gappy | body[used[0]].isin([self.names[used[0]]]).to_numpy(bool)
        footer = self._leading_others(body.index[: -_LAST_ROWS - 1 : -1], at_end=True)
        remarks = self._leading_others(body.index[gappy][:_MOST_REMARKS], at_end=False)
        other = sorted(footer | remarks)
        if other:
            self.skip(body.index.get_indexer(other))
        if self._body.empty:
            raise InputError("There are no rows below the header.")

    def _keep_wanted_rows(self) -> None:
        before = len(self)
        for column, wanted in self.layout.where.items():
            j = one_column(column, self.names, "where", self.columns)
            self.check_cells(j)
            codes, cells = self.distinct(j, required=False)
            is_wanted = are_wanted(cells.tolist(), wanted, self.layout, self._decimal or ".")
            if not is_wanted.any():
                raise no_row_is_wanted(self.names[j], wanted, cells.tolist())
            self.keep(is_wanted[codes])
        if self.layout.where:
            self.notes.append(rows_left_out(before - len(self)))

    def skip(self, records: ArrayLike, note: str | None = None) -> None:
        """Without a `note` that gives some rule, they are clutter, which a strict layout must list."""
        rows = self._body.index[records]
        if not len(rows):
            return
        patterns = [pattern_for(map(clean, self._body.loc[row])) for row in rows] if note is None else []
        self._body = self._body.drop(rows)
        for pattern in dict.fromkeys(patterns):
            if not (rows_among(self._body, [pattern]) or is_skipped(self.names, [pattern])):  # It must fit no other.
                self.layout.record_skipped(pattern)
        opening = note or "Remarks, totals or repeated headers were skipped at"
        self.notes.append(Note(f"{opening} {listing(map(self.sheet.place, rows))}.", code="rows_skipped"))

    def keep(self, records: Array) -> None:
        self._body = self._body[records]

    def _check_unnamed_columns(self) -> None:
        last_named = max(j for j, name in enumerate(self.names) if name)
        for j in range(last_named + 1, self._body.shape[1]):
            for row, cell in self._body[j].dropna().items():
                if clean(cell) not in ("", labels.NO_STORED_VALUE):
                    raise InputError(
                        f"{self.sheet.place(row).capitalize()} has {cell!r} beyond the last named column. "
                        "Name that column, or look for a separator inside a cell, such as a decimal comma."
                    )

    def __len__(self) -> int:
        return len(self._body)

    def name_of(self, role: str) -> str:
        """Its column's, or nothing."""
        return self.names[self.columns[role]] if role in self.columns else ""

    def declared_unit(self, j: int, kinds: Collection[str]) -> str | None:
        """The layout's for this column, if it is of one of these kinds. Any other is refused in the end."""
        for column, unit in self.layout.units.items():
            is_own = self.columns.get(column) == j and not place_of(column, self.names)
            is_named = column not in self.layout.kind.roles or bool(place_of(column, self.names))
            if unit in kinds and (is_own or (is_named and one_column(column, self.names, "units") == j)):
                self.layout.unused_units.discard(column)
                return unit
        return None

    def record_unit(self, j: int, unit: str, *, usual: str | None = None) -> None:
        """It is a guess, unless it is the `usual` one or the column's name states it."""
        is_guess = unit != (unit_in(self.names[j]) or usual)
        self.layout.record(("units", name_for(j, self.names)), unit, is_guess=is_guess)

    def time_unit(self, j: int) -> str | None:
        """The one that the layout or the column's name states."""
        return self.declared_unit(j, UNITS) or unit_in(self.names[j])

    def length_unit(self, j: int) -> str:
        """That of a column of lengths of time, which is years unless something says otherwise."""
        if (unit := self.declared_unit(j, UNITS)) is None:
            unit = unit_in(self.names[j]) or "years"
            self.record_unit(j, unit, usual="years")
        return unit

    def in_own_unit(self, j: int) -> Array | None:
        """As shares or years, if the layout gives the column a unit. A blank is NaN."""
        if self.declared_unit(j, SHARE_UNITS):
            return self.shares(j, blank=np.nan)
        unit = self.declared_unit(j, UNITS)
        return None if unit is None else self.numbers(j, blank=np.nan)[0] / UNITS[unit]

    def place(self, record: int, j: int) -> str:
        return f"{self.sheet.place(self._body.index[record])}, column {self.names[j]!r}"

    def complain(self, record: int | np.integer, j: int, remedy: str) -> InputError:
        cell = clean(self._body[j].iloc[int(record)])
        if labels.is_error(cell):
            address = self.sheet.address(self._body.index[int(record)], j)
            return BrokenCell.at((f"cell {address}, in " if address else "") + self.place(int(record), j), cell)
        fault = "the cell is empty" if cell == "" else f"{cell!r} cannot be used"
        return InputError(f"At {self.place(int(record), j)}, {fault}. {remedy}")

    def refuse(self, is_bad: Array, j: int, remedy: str) -> None:
        """Complain of the first bad record, if there is one."""
        if is_bad.any():
            raise self.complain(np.argmax(is_bad), j, remedy)

    def warn_of_unused(self, text: str) -> None:
        """Of a column that would change the figures."""
        caution(self.notes, Note(text, code="column_not_used"))

    def _refuse_errors(self, j: int, codes: Array, cells: Array) -> None:
        if self._body[j].dtype.kind not in "OU":
            return
        if errors := [k for k, cell in enumerate(cells) if labels.is_error(cell)]:
            raise self.complain(np.argmax(codes == errors[0]), j, remedy="")

    def check_cells(self, j: int) -> None:
        """Refuse a spreadsheet's errors, in a column that may have blanks."""
        if self._body[j].dtype.kind in "OU":
            self._refuse_errors(j, *self.distinct(j, required=False))

    def distinct(self, j: int, required: bool = True) -> Coded:
        """Each record's code, and the distinct cells, in order of first appearance.

        A `required` column can have no blanks and no errors.
        """
        try:
            codes, cells = distinct_cells(self._body[j])
        except TypeError:
            raise InputError(f"The column {self.names[j]!r} holds lists; each cell must be one value.") from None
        if are_clean(cells):
            return Coded(codes, cells.values)  # Arrow's text stays so: a million Python strings would be slow to make.
        again, cells = pd.factorize(np.array([_whole(clean(cell)) for cell in cells.tolist()], dtype=object))
        if required:
            self._refuse_errors(j, again[codes], cells)
            if (blank := cells == "").any():
                self.refuse(blank[again][codes], j, FILL_IT_IN)
        return Coded(again[codes], cells)

    def each(self, j: int, read: Callable[[Any], object], dtype: type = bool, *, required: bool = False) -> Array:
        """What `read` makes of each record's cell. It is called once for each distinct one."""
        codes, cells = self.distinct(j, required)
        return np.array([read(cell) for cell in cells], dtype=dtype)[codes]

    def obligors(self, j: int) -> Coded:
        """Names, none of which stands for several."""
        codes, cells = self.distinct(j)
        is_shared = np.bincount(codes) > 1
        if self._body[j].dtype.kind in "iu" or not is_shared.any():
            return Coded(codes, cells)
        names = pd.Index(cells, dtype=cells.dtype)
        first = names[:HEAD].tolist()
        is_suspect = names.isin(_NO_NAMES)
        from_floats = isinstance(clean(self._body[j].iloc[0]), float)
        if any(_is_rounded(name, from_floats) for name in first) or (from_floats and names.dtype == object):
            is_suspect |= np.array([_is_rounded(name, from_floats) for name in names.tolist()])
        are_countries = len(first) > 2 and all(re.fullmatch("[A-Z]{2}", str(name)) for name in first)  # Namibia is NA.
        if (is_suspect & is_shared).any() and not are_countries:
            remedy = "It is a blank or a rounded number, so different obligors would merge. Give each its own name."
            self.refuse((is_suspect & is_shared)[codes], j, remedy)
        return Coded(codes, cells)

    def order(self, j: int) -> list[Label] | None:
        """The grades of a column that is an ordered Categorical."""
        dtype = self._body[j].dtype
        return grades_in(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None

    def grades(self, j: int, required: bool = True) -> Coded:
        """Ratings, under the names that the layout gives them, and with those that are numbers as numbers."""
        codes, cells = self.distinct(j, required and not self.layout.meanings.has_blank)
        self._refuse_errors(j, codes, cells)
        written = labels.numbered([labels.tidy(cell) for cell in cells])
        if meanings := self.layout.meanings:
            written = [meanings.name_of(cell, self._decimal or ".") for cell in written]
        again, names = pd.factorize(np.array(written, dtype=object))
        return Coded(again[codes], names)

    def matching(self, pattern: re.Pattern[str]) -> Array:
        """The records with such text in any cell."""
        found = np.zeros(len(self), dtype=bool)
        for j in range(self._body.shape[1]):
            found |= self.each(j, lambda cell: isinstance(cell, str) and bool(pattern.search(cell)))
        return np.flatnonzero(found)

    def has_blanks(self, j: int) -> bool:
        column = self._body[j]
        if column.dtype.kind in "iuf":
            return bool(column.hasnans)
        return any(map(labels.is_missing, self.distinct(j, required=False)[1]))

    def dashes(self, j: int) -> int:
        if self._body[j].dtype.kind in "iuf":
            return 0
        return int(self.each(j, lambda cell: cell != "" and not re.search(r"\d", str(cell))).sum())

    def row(self, record: int) -> list[Any]:
        return [clean(cell) for cell in self._body.iloc[record]]

    def first_cells(self, j: int) -> list[Any]:
        return [clean(cell) for cell in self._body[j].iloc[:HEAD]]

    def dates(self, j: int) -> Array | None:
        """A column that the sheet holds as dates, with none missing, in local time."""
        column = self._body[j]
        if column.dtype.name.startswith("datetime64") and not column.hasnans:
            return (column if column.dt.tz is None else column.dt.tz_localize(None)).to_numpy()
        return None

    def unread(self, pattern: str, *, but: Collection[int] = ()) -> list[int]:
        """The columns with no role whose names hold the pattern."""
        used = {*self.columns.values(), *but}
        return [j for j, name in enumerate(self.names) if j not in used and re.search(pattern, key(name))]

    def covariate(self, j: int) -> Array:
        """Numbers if all its cells are numbers or missing, and otherwise labels. Here a dash is missing, not zero.

        So is a spreadsheet's error, which stops only a model that uses the column.
        """
        column = self._body[j]
        if (declared := self.in_own_unit(j)) is not None:
            return declared
        if column.dtype.kind in "biuf":
            return column.to_numpy(float, na_value=np.nan)
        is_declared = isinstance(column.dtype, pd.CategoricalDtype) and not self.sheet.separator
        if not is_declared and all(numerals.is_number(cell) or _is_gap(cell) for cell in self.first_cells(j)):
            with contextlib.suppress(InputError):
                values, signed = self._parse_numbers(j, blank=np.nan)
                gaps = set(column[np.isnan(values)].dropna())
                is_mixed = signed.any() and (np.abs(values[~signed]) > 0).any()  # As 45% and 0.45.
                if not is_mixed and all(_is_gap(clean(cell)) for cell in gaps):
                    dashes = [cell for cell in set(column[values == 0]) if not re.search(r"\d", str(cell))]
                    return np.where(column.isin(dashes), np.nan, values) if dashes else values
        try:
            return self.each(j, lambda cell: "" if labels.is_error(cell) else str(cell), object)
        except InputError:  # It holds lists.
            return np.array([str(cell) for cell in column], dtype=object)

    def as_it_stands(self, j: int) -> Array:
        """A column that may never be used, so it is not worth cleaning."""
        return self._body[j].to_numpy()

    @functools.cached_property
    def decimal(self) -> str:
        if self._decimal is not None:
            return self._decimal
        cells = {
            cell: j
            for j in self._numeric
            if self._body[j].dtype.kind not in "iuf"
            for cell in self.distinct(j, required=False)[1]
        }
        try:
            mark = numerals.decimal_mark(cells, lambda cell: f"the column {self.names[cells[cell]]!r}")
            return self._found_decimal(mark) or "."
        except numerals.AmbiguousMark:
            if self.sheet.separator != ",":
                raise
            return "."  # Where commas part the cells, the decimal mark is a point.

    def _parse_numbers(self, j: int, blank: float | None) -> tuple[Array, Array]:
        """As `numbers`, for a column of text, with NaN where a cell is no number."""
        if j not in self._numeric and self._decimal == "." and self._body[j].dtype.kind == "O":
            with contextlib.suppress(ValueError, TypeError):  # Plain numbers in a column that was left as text.
                plain = self._body[j].astype(float).to_numpy()
                if np.isfinite(plain).all():
                    return plain, np.zeros(len(plain), dtype=bool)
        codes, cells = self.distinct(j, required=False)
        currencies = numerals.currencies(cells)
        if len(currencies) > 1:
            raise InputError(f"The column {self.names[j]!r} mixes {listing(currencies)}; convert it to one currency.")
        decimal = self.decimal
        if j not in self._numeric and self._decimal is None:  # The other columns may have had no decimals to go by.
            mark = numerals.decimal_mark(cells, lambda _: f"the column {self.names[j]!r}")
            decimal = self._found_decimal(mark) or decimal
        parsed = [blank if cell == "" else numerals.to_number(cell, decimal) for cell in cells]
        signed = [numerals.has_percent_sign(cell) for cell in cells]
        return np.array(parsed, dtype=float)[codes], np.array(signed)[codes]

    def numbers(self, j: int, blank: float | None = None) -> tuple[Array, Array]:
        """The numbers as written, and whether each has a percent sign. A blank is an error unless it has a meaning."""
        column = self._body[j]
        if column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan)
            percent = np.zeros(len(column), dtype=bool)
            if blank is not None:
                values = np.where(np.isnan(values), blank, values)
        else:
            values, percent = self._parse_numbers(j, blank)
        good = np.isfinite(values)
        if blank is not None and np.isnan(blank) and not good.all():
            good |= self.each(j, labels.is_missing)
        if not good.all():
            self.check_cells(j)
            raise self.complain(np.argmin(good), j, f"It must be a number, with {self.decimal!r} as the decimal mark.")
        return values, percent

    def shares(self, j: int, in_percent: bool = False, blank: float | None = None) -> Array:
        """Numbers, with percents and basis points made shares, whether the cell, the header or the user says so."""
        values, signed = self.numbers(j, blank)
        declared = self.declared_unit(j, SHARE_UNITS)
        unit = _unit_of(declared or self.names[j], in_percent)
        in_percent |= declared is not None
        if unit == 1 and self.sheet.separator and signed.any():
            unsigned = ~signed & (np.abs(values) > 0)
            self.refuse(unsigned, j, "Others in its column have a percent sign; write all one way.")
        formatted = self.sheet.percent_rows(j) if unit == PERCENT else []
        read_as = f"The column {self.names[j]!r} was read as {'basis points' if unit == BASIS_POINTS else 'percents'}."
        if formatted is None and not (in_percent or signed.any()) and np.abs(values).max() <= 1:
            doubt = "None is above 1: if they are shares that were only shown as percents, rename it."
            caution(self.notes, Note(f"{read_as} {doubt}", code="doubtful_percents"))
        if unit == 1 and not signed.any():
            return values
        self.units[j] = "basis points" if unit == BASIS_POINTS else "percents"
        units = np.where(signed, PERCENT, unit)
        if formatted:
            units[self._body.index.isin(formatted) & ~signed] = 1.0  # These are shares already.
        telling = units[np.abs(values) > 0]
        if not in_percent and len(telling) and telling.min() == telling.max():
            self.as_written[j] = values, float(telling[0])
        return values / units

    def table(self, columns: Mapping[Label, int]) -> pd.DataFrame:
        return pd.DataFrame({label: self.shares(j) for label, j in columns.items()})


def _unit_of(name: str, in_percent: bool) -> float:
    """What a share of 1 is written as, in the column of this name."""
    if re.search(r"(?<![a-z])bps?\b", name.lower()):
        return BASIS_POINTS
    if in_percent or re.search(r"%|pct|percent", name.lower()):
        return PERCENT
    return 1.0


def _is_gap(cell: object) -> bool:
    return labels.is_missing(cell) or labels.is_error(cell)


def _is_rounded(name: object, from_floats: bool) -> bool:
    if isinstance(name, str):
        return re.fullmatch(r"\d[.,]\d+E\+\d\d", name) is not None
    return from_floats and isinstance(name, int | float) and abs(name) >= EXACT_INTEGERS


def _whole(cell: object) -> object:
    """Workbooks hold the label 7 as 7.0."""
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell
