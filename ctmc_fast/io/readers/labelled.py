"""Read the small tables that go with a portfolio or a fit: yields, loadings, correlations and allowed moves."""

import re

import pandas as pd

from ...base import labels
from ...base.errors import InputError
from ...base.hints import Label, Source
from ...base.notes import Note
from ..cells.headers import Header, Role, headers, key
from ..cells.lengths import length_in
from ..cells.numerals import is_number
from ..cells.records import Records
from ..cells.sheet import Sheet, column_of
from ..cells.summary import field_from, what_was_read
from ..formats import files
from ..formats.sheets import open_sheets
from ..layouts.layout import FileLayout
from .transitions.spellings import same_spelling

_LABEL = r"rating|grade|state|sector|industry|factor|^from"
_CORNER = "|rating|grade|from|name"
_SHAPE = "It must have a header, then rows that each hold a label and its numbers."


def _is_figure(cell: str) -> bool:
    """Whether a cell stands where a number should."""
    return is_number(cell) or labels.is_error(cell) or (bool(cell) and labels.is_missing(cell))


def _has_one_grade(row: Header) -> bool:
    """Such a row holds data, even if its figure is damaged."""
    return (
        sum(labels.rank(cell) is not None and not labels.is_default(cell) for cell in row.names) == 1
        and len(row.names) == 2
    )


def _labels_the_rows(row: Header, below: list[Header]) -> bool:
    """Whether a row of numbers is a header, because the rows below start with them."""
    row_labels = {next(filter(None, other.names)) for other in below}
    titles = [name for name in row.names[1:] if name]
    return len(titles) > 1 and row_labels <= set(row.names)


def _heads_years(row: Header) -> bool:
    """Whether a row is a header, because it starts as one does and its numbers rise as years do."""
    numbers = [cell for cell in row.names if _is_figure(cell)]
    are_years = all(cell.isdecimal() for cell in numbers) and sorted(set(numbers), key=int) == numbers
    return are_years and re.fullmatch(_CORNER, key(row.names[0])) is not None


def _header_and_rows(sheet: Sheet) -> tuple[Header, list[list[str]]] | None:
    """The last row of words that has figures below it."""
    rows = list(headers(sheet, roles={}, given={}))
    has_figures = [any(map(_is_figure, row.names)) or (k > 0 and _has_one_grade(row)) for k, row in enumerate(rows)]
    for k, row in enumerate(rows[:-1]):
        is_first_of_figures = has_figures[k] and not any(has_figures[:k]) and any(has_figures[k + 1 :])
        is_numbered = has_figures[k] and len(rows) > k + 2 and _labels_the_rows(row, rows[k + 1 :])
        is_numbered = is_numbered or (is_first_of_figures and _heads_years(row))
        is_alone = len(rows) > k + 3 and not has_figures[k + 2] and has_figures[k + 3]  # A parameter above the table.
        if is_numbered or (not has_figures[k] and has_figures[k + 1] and not is_alone):
            figured = zip(rows[k + 1 :], has_figures[k + 1 :], strict=True)
            return row, [below.names for below, has in figured if has]
    return None


def _columns(header: Header, rows: list[list[str]]) -> tuple[int | None, list[int], list[int]]:
    """That of the labels, those of numbers, and those of remarks."""
    width = max(len(header.names), *map(len, rows))
    names = header.names + [""] * (width - len(header.names))
    cells = {j: column_of(rows, j) for j in range(width)}
    filled = [j for j in cells if cells[j]]
    wordy = [j for j in filled if not any(map(_is_figure, cells[j]))]
    is_row_of_grades = len(rows) == 1 and not wordy and all(labels.rank(names[j]) is not None for j in filled)
    if is_row_of_grades:
        return None, filled, []

    def merit(j: int) -> tuple[bool, ...]:
        is_whole = len(set(cells[j])) == len(rows) and all(
            cell.isdecimal() or not _is_figure(cell) for cell in cells[j]
        )
        are_known = all(labels.rank(cell) is not None or cell in names for cell in cells[j])
        return is_whole, are_known, bool(re.search(_LABEL, key(names[j]))), j in wordy, j == filled[0]

    label = max(filled, key=merit)
    counts_rows = [j for j in filled if not names[j] and j < label]
    numbers = [j for j in cells if j != label and j not in wordy + counts_rows and (cells[j] or names[j] and j > label)]
    return label, numbers, [j for j in wordy if j != label]


def read_labelled(source: Source, notes: list[Note]) -> pd.DataFrame:
    """A header, then rows that each hold a label and its numbers, in any order of the columns."""
    with files.naming(source):
        tables = map(_header_and_rows, open_sheets(source, FileLayout(), files.MAX_MATRIX_BYTES, notes))
        found = next(filter(None, tables), None)
        if found is None:
            raise InputError(_SHAPE)
        header, rows = found
        label, numbers, remarks = _columns(header, rows)
        if not numbers:
            raise InputError(_SHAPE)
        columns = {str(j): [j] for j in numbers} | ({} if label is None else {"label": [label]})
        roles = {name: Role((), numeric=name != "label") for name in columns}
        records = Records(header._replace(columns=columns), roles, notes)
        titles = labels.numbered([records.names[j] for j in numbers])
        names = ["value"] if label is None else records.grades(label).spelt_out().tolist()
        if len(names) == len(titles) > 1:
            titles = _matched(names, titles)
        table = records.table(dict(zip(labels.state_labels(titles), numbers, strict=True)))
        fields = [] if label is None else [field_from("labels", records.names[label] or f"column {label + 1}")]
        fields += [field_from("numbers", records.names[j], records.units.get(j)) for j in numbers[:1]]
        if len(numbers) > 1:
            fields[-1] += f" to {records.names[numbers[-1]]!r}"
        notes.append(what_was_read(fields, unused=[records.names[j] for j in remarks]))
        return table.set_axis(labels.state_labels(names))


def _matched(names: list[Label], titles: list[Label]) -> list[Label]:
    """A square table's columns in its rows' spelling, if they are the same labels."""
    _, respelt = same_spelling(names, titles)
    return respelt if set(respelt) == set(names) else titles


def read_yields(source: Source, notes: list[Note]) -> pd.Series | pd.DataFrame:
    """By rating, from a column or a row; or curves, with the tenors along the header or down the first column."""
    table = read_labelled(source, notes)
    grades_run_across = all(labels.rank(title) is not None for title in table.columns if not labels.is_default(title))
    curves = table.T if grades_run_across else table
    tenors = [length_in(title, "years") for title in curves.columns]
    if min(table.shape) > 1 and None not in tenors:
        text = f"These are curves of zero rates, at tenors of {min(tenors):g} to {max(tenors):g} years."  # type: ignore[type-var]
        notes.append(Note(text, code="column_read"))
        return curves.set_axis(tenors, axis=1)
    if len(table) == 1 < table.shape[1]:
        return table.iloc[0]
    named = [name for name in table if re.search("yield|ytm|rendite", key(name))]
    if len(named) == 1 < table.shape[1]:
        notes.append(Note(f"The column {named[0]!r} was read as the yields.", code="column_read"))
        return table[named[0]]
    if table.shape[1] != 1:
        raise InputError(
            f"{files.name_of(source)} has {table.shape[1]} columns of numbers; call one of them 'yield', or head each "
            f"with its tenor, such as 5y."
        )
    return table.iloc[:, 0]
