"""Understand a block of cells as matrices: which column labels the rows, and which cells are the numbers."""

import collections
import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ....base import labels
from ....base.errors import InputError, listing
from ....base.hints import Label
from ....base.layout_lines import FILL_IN
from ....base.notes import Note
from ....data.columns import is_obligor_count, is_total
from ....kernels.base.jit import Array
from ...cells import numerals
from ...cells.headers import key
from ...cells.lengths import length_in
from ...cells.sheet import BrokenCell, filled_on
from ...cells.summary import field_from
from ...cells.titles import HORIZON_COLUMN, horizons_read
from . import declared_blocks
from .blocks import NOT_AVAILABLE, Block, Row, as_label, counts_up, matches
from .spellings import same_spelling, without_to

_PERIOD_COLUMN = "period|cohort|vintage|year|quarter|month|date"
_LEADING_COLUMNS = 6  # Where row labels usually stand.
_MOST_MATCHED = 600  # Distinct cells of a column that are compared with the header.
_HUGE = 1e300  # Finite, and so is a row of them.
_PERCENT_ROUNDING = 0.1
_SHARE_ROUNDING = 1e-9


class IsGenerator(InputError):
    """A table holds rates, not observations."""


class Matrices(NamedTuple):
    """Numbers as written, ``(periods, rows, columns)``, with NaN for a blank. Labels are None where there are none."""

    values: Array
    rows: list[Label] | None
    columns: list[Label] | None
    has_percent_signs: bool
    horizons: Array | None = None
    first_blank: str = ""
    periods: Sequence[object] = ()  # Their labels, if there are several.
    period_column: str = ""
    kind: str | None = None  # Of its numbers, if that is certain.
    fields: Sequence[str] = ()  # For the note on what was read,
    unused: Sequence[object] = ()  # with the columns that were not.


def _header(block: Block, width: int) -> list[Any]:
    """The header's cells. R and aligned text leave out the corner cell, which shifts the others left."""
    if block.header is None:
        return [""] * width
    cells = without_to(block.header.cells)
    if len(cells) == width - 1:
        row_labels = [as_label(row.at(0)) for row in block.rows]
        if labels.find(as_label(cells[0]), row_labels) is not None:
            return ["", *cells]
    cells = cells + [""] * (width - len(cells))
    above = next((row for row in block.titles if row.number == block.header.number - 1), None)
    if above is None or len(above.filled) < 2:
        return cells
    return [above.at(j) if cell == "" else cell for j, cell in enumerate(cells)]  # A cell merged over two rows.


def _is_word(cell: object) -> bool:
    return not (numerals.is_number(cell) or str(cell).lower() in NOT_AVAILABLE or labels.is_error(cell))


def _label_column(block: Block, header: list[Any]) -> int | None:
    """The column that repeats most of the header's labels; else the last one of words before the numbers."""
    best: int | None = None
    most_matches = 0
    last_wordy: int | None = None
    for j in range(len(header)):
        cells = block.column(j)
        is_leading = j < min(len(header) - 2, _LEADING_COLUMNS)
        is_wordy = 2 * sum(map(_is_word, cells)) > len(cells)
        if not (is_leading or is_wordy):
            continue
        before = header[:j] if is_wordy else []
        names = [as_label(cell) for cell in before + header[j + 1 :] if cell != ""]
        distinct = list({as_label(cell) for cell in cells})
        found = matches(distinct[:_MOST_MATCHED], names)
        leads_with_words = is_leading and is_wordy
        mostly_matches = not numerals.is_number(header[j]) and 2 * found > len(distinct)
        between = [] if best is None else [as_label(cell) for cell in header[best + 1 : j]]
        is_nearer = is_wordy and found == most_matches > 0 and not set(between) & set(distinct)
        is_nearer = is_nearer and as_label(header[min(j + 1, len(header) - 1)]) in distinct
        if (found > most_matches or is_nearer) and (leads_with_words or mostly_matches):
            best = j
            most_matches = found
        if leads_with_words and last_wordy in (None, j - 1):
            last_wordy = j
    if best is None and last_wordy is None and _numbers_the_rows(block, header):
        return 0
    return last_wordy if best is None else best


def _numbers_the_rows(block: Block, header: list[Any]) -> bool:
    """Whether the first column, whose name is no state's, holds the numbers in the other names, or counts the rows."""
    cells = [as_label(cell) for cell in block.column(0)]
    name = as_label(header[0])
    if not isinstance(name, str) or not name or labels.rank(name) is not None or len(cells) < 2:
        return False
    if not all(isinstance(cell, int) for cell in cells):
        return False
    numbers = {as_label(number) for title in header[1:] for number in re.findall(r"\d+", str(title))[:1]}
    return counts_up(cells) or (set(cells) <= numbers and len(set(cells)) > 1 and not re.search(r"\d", name))


def _value_columns(block: Block, header: list[Any], label: int | None, notes: list[Note]) -> list[int]:
    """Columns left of the labels are skipped, unless they count obligors or states stand among them."""
    rows = [] if label is None else list({as_label(cell) for cell in block.column(label)})

    def is_state(name: object) -> bool:
        name = as_label(name)
        return labels.is_default(name) or labels.is_exit(name) or labels.find(name, rows) is not None

    start = 0 if label is None or any(map(is_state, header[:label])) else label
    chosen = []
    remarks = []
    for j, name in enumerate(header):
        if j == label or (label is not None and j < label and _names_time(name)):
            continue
        cells = block.column(j)
        if is_total(as_label(name)) and set(cells) == {labels.NO_STORED_VALUE}:
            continue
        if j < start:
            if (is_obligor_count(str(name)) or key(name).endswith("count")) and not counts_up(cells):
                chosen.append(j)
        elif cells and all(map(_is_word, cells)) and not is_state(name):
            remarks.append(j + 1)
        elif name != "" or (block.header is None and any(map(numerals.is_number, cells))):
            chosen.append(j)
        elif any(map(numerals.is_number, cells)) and (chosen or not counts_up(cells)):
            row = next(row for row in block.rows if numerals.is_number(row.at(j)))
            raise InputError(
                f"At {block.sheet.place(row.number)}, {row.at(j)!r} stands in a column with no label. "
                "Label it, or look for a separator inside a cell, such as a decimal comma."
            )
    if remarks:
        notes.append(Note(f"The remarks in column {listing(remarks)} were skipped.", code="column_skipped"))
    return chosen


def _labelled_rows(block: Block, label: int, columns: list[int], notes: list[Note]) -> list[Row]:
    """Leave out the standard deviations that agencies print, in brackets or as negatives, below each row."""
    unlabelled = [row for row in block.rows if row.at(label) == ""]
    for row in unlabelled:
        if any(numerals.number_or_zero(row.at(j)) > 0 for j in columns):
            raise InputError(
                f"{block.sheet.place(row.number).capitalize()} has numbers but no label. Label it or delete it."
            )
    if unlabelled:
        places = listing((block.sheet.place(row.number) for row in unlabelled), most=3)
        notes.append(
            Note(
                f"{len(unlabelled)} unlabelled rows with no positive number, such as standard deviations, were "
                f"skipped: {places}.",
                code="rows_skipped",
            )
        )
    return [row for row in block.rows if row.at(label) != ""]


def _decimal(block: Block, rows: list[Row], columns: list[int], notes: list[Note]) -> str:
    """Where all marks are like that of 1,234: decimals if the rows then hold percents, and otherwise thousands."""
    places = {row.at(j): row.number for row in reversed(rows) for j in columns}
    try:
        return numerals.decimal_mark(places, lambda cell: block.sheet.place(places[cell])) or "."
    except numerals.AmbiguousMark as doubt:
        numbers = np.array([[numerals.to_number(row.at(j), doubt.mark) or 0.0 for j in columns] for row in rows])
        numbers = np.clip(numbers, -_HUGE, _HUGE)  # An infinite cell is refused later, with its place.
        sums = numbers.sum(axis=1)
        if np.all((np.abs(sums - 100) < _PERCENT_ROUNDING) | (np.abs(sums - 1) < _SHARE_ROUNDING) | (sums == 0)):
            return doubt.mark
        mostly_fractions = (numbers % 1 > 0).mean() > 0.5
        if mostly_fractions or (doubt.mark == "." and block.sheet.separator != ";"):
            raise
        notes.append(
            Note(
                f"{doubt.mark!r} was read as a thousands separator. "
                f"If it is the decimal mark, pass `decimal={doubt.mark!r}`.",
                code="decimal_mark",
            )
        )
        return "," if doubt.mark == "." else "."


def _numbers(
    block: Block, rows: list[Row], columns: list[int], *, header: list[Any], decimal: str, notes: list[Note]
) -> tuple[Array, str]:
    """The cells, and the place of the first blank. A row with no number at all has no data."""
    values = np.zeros((len(rows), len(columns)))
    first_blank = ""
    for i, row in enumerate(rows):
        if all(str(row.at(j)).lower() in NOT_AVAILABLE for j in columns):
            notes.append(
                Note(
                    f"{block.sheet.place(row.number).capitalize()} has no numbers, and was read as having no data.",
                    code="grades_without_data",
                )
            )
            continue
        for k, j in enumerate(columns):
            value = numerals.to_number(row.at(j), decimal)
            values[i, k] = np.nan if value is None else value
            if value is None or not 0 <= value < np.inf:
                column = header[j] if header[j] != "" else j + 1
                place = f"{block.sheet.place(row.number)}, column {column}"
                if labels.is_error(row.at(j)):
                    raise BrokenCell.at(place, row.at(j))
                if value is not None and value < 0 and i == k == 0:
                    raise IsGenerator(
                        f"At {place}, {row.at(j)!r} is negative. If this is a generator, pass it to MarkovChain."
                    )
                if row.at(j) not in ("", "."):  # SAS writes a point for a blank.
                    raise InputError(
                        f"At {place}, {row.at(j)!r} is not a count or a share: it must be a number, and not negative."
                    )
                first_blank = first_blank or place
    return values, first_blank


def _is_horizon(name: object) -> bool:
    return re.fullmatch(HORIZON_COLUMN, key(name)) is not None


def _names_time(name: object) -> bool:
    return re.fullmatch(_PERIOD_COLUMN, key(name)) is not None or _is_horizon(name)


def _with_periods_first(block: Block, header: list[Any]) -> tuple[Block, list[Any]]:
    """The columns that name the period or the horizon, wherever they stand, are moved to the left."""
    leading = [j for j, name in enumerate(header) if _names_time(name)]
    if leading == list(range(len(leading))):
        return block, header
    order = leading + [j for j in range(len(header)) if j not in leading]
    rows = [Row(row.number, [row.at(j) for j in order]) for row in block.rows]
    return dataclasses.replace(block, rows=rows), [header[j] for j in order]


def _without_totals(block: Block, label: int, notes: list[Note]) -> Block:
    """Rows of a stack of periods that add up a period, or all of them."""
    names = block.column(label)
    if len(set(names)) == len(names):
        return block
    totals = [row for row in block.rows if is_total(row.at(label) or next(iter(row.filled)))]
    if totals:
        places = listing((block.sheet.place(row.number) for row in totals), most=3)
        notes.append(Note(f"Rows of totals were skipped: {places}.", code="rows_skipped"))
    skipped = {row.number for row in totals}
    return dataclasses.replace(block, rows=[row for row in block.rows if row.number not in skipped])


def _one_spelling_each(names: list[Label]) -> list[Label]:
    """The commonest, for labels that come again in each period."""
    if len(set(names)) == len(names):
        return names
    spellings = {labels.fold(name): name for name, _ in reversed(collections.Counter(names).most_common())}
    return [spellings[labels.fold(name)] for name in names]


def _horizons(rows: list[Row], header: list[Any], label: int, notes: list[Note]) -> list[Any] | None:
    """Each row's horizon, if a column left of the labels gives them."""
    for j in range(label):
        cells = filled_on(row.at(j) for row in rows)
        named = _is_horizon(header[j])
        years = [length_in(cell, str(header[j])) if named or not numerals.is_number(cell) else None for cell in cells]
        if all(years):
            notes.append(horizons_read(header[j] or j + 1, dict.fromkeys(years)))
            return years
        if named:
            raise InputError(f"The column {header[j]!r} must give each row's horizon, as in 5, 5Y or 6 months.")
    return None


def _periods(rows: list[Row], names: list[Label], label: int) -> tuple[int, list[Any]] | None:
    """A column left of the labels that tells repeated rows apart, and its cell for each row."""
    for j in range(label):
        cells = filled_on(row.at(j) for row in rows)
        if len(set(zip(cells, names, strict=True))) == len(rows) and 2 * len(set(cells)) <= len(rows):
            return j, cells
    return None


def _check_labels(block: Block, header: list[Any], label: int) -> None:
    """A spreadsheet's error must not become the name of a state or a period."""
    if block.header is None:
        return
    places = [(block.header, j) for j in range(label + 1, len(header))]
    places += [(row, j) for row in block.rows for j in range(label + 1) if j == label or _names_time(header[j])]
    for row, j in places:
        cell = header[j] if row is block.header else row.at(j)
        if labels.is_error(cell):
            column = j + 1 if row is block.header else header[j] or j + 1
            raise BrokenCell.at(f"{block.sheet.place(row.number)}, column {column}", cell)


def _check_one_table(block: Block, label: int, columns: list[int]) -> None:
    if any(block.column(j) == block.column(label) for j in range(label + 1, max(columns, default=0))):
        raise InputError("Several tables stand side by side. Put them one below another, or on sheets of their own.")


def _check_shape(block: Block, rows: list[Row], columns: list[int], label: int | None) -> None:
    if not rows or len(columns) < 2:
        raise InputError(
            f"The table at {block.sheet.place(block.rows[0].number)} has too few numbers to be a matrix. "
            "If it lists moves, name its columns with `origin=`, `destination=` and `count=`. If it gives default "
            "rates, or a flag for each loan, name those of these columns that it has."
            + block.sheet.layout.lines(
                columns=dict.fromkeys(("grade", "period", "default_rate", "default_flag"), FILL_IN)
            )
        )
    if label is None and len(rows) > len(columns):
        raise InputError(
            f"The table at {block.sheet.place(rows[0].number)} has {len(rows):,} rows of up to {len(columns)} numbers "
            "and no row labels, so it is not one matrix. If it stacks several, label their rows and columns or pass "
            "each to Transitions as an array. If it lists moves, name its columns with `origin=`, `destination=` and "
            "`count=`."
        )


def _check_rows_match(block: Block, rows: list[Label], titles: list[Label]) -> None:
    layout = block.sheet.layout
    if not matches(set(rows), titles) and not layout.meanings and layout.option("states") is None:
        raise InputError(
            f"The row {rows[0]!r} matches none of the columns ({listing(titles, labels.MOST_LISTED)}). Rows and "
            "columns must use the same labels. If the table counts defaults by grade, name its columns."
            + layout.lines(columns=dict.fromkeys(("grade", "obligors", "defaults"), FILL_IN))
        )


def _first_of_twins(rows: list[Label], titles: list[Label], notes: list[Note]) -> list[int]:
    """Where each state has a second column, such as Aaa_cnt beside Aaa, the plain ones are the matrix."""
    width = len(set(titles))
    if width < len(titles) and titles == titles[:width] * (len(titles) // width):
        notes.append(Note("The columns come twice, and the first set was read.", code="column_skipped"))
        return list(range(width))
    states = [str(title) for title in titles if title in rows]
    if len(states) < 2:
        return list(range(len(titles)))
    splits = [str(title).partition(states[0]) for title in titles if title not in rows and states[0] in str(title)]
    affixes = [(before, after) for before, _, after in splits if all(before + one + after in titles for one in states)]
    twins = {before + str(title) + after for before, after in affixes for title in titles}
    kept = [k for k, title in enumerate(titles) if title not in twins]
    if len(kept) < len(titles):
        skipped = listing((title for title in titles if title in twins), 3)
        notes.append(
            Note(f"A second set of columns for the same states was skipped: {skipped}.", code="column_skipped")
        )
    return kept


def _split_periods(table: Matrices, names: list[Label], cells: list[Any], years: list[Any] | None) -> Matrices:
    """A matrix for each period, given each row's label, period and horizon."""
    states = list(dict.fromkeys(names))
    periods = list(dict.fromkeys(cells))
    period_of_rows = [periods.index(cell) for cell in cells]
    state_of_rows = [states.index(name) for name in names]
    stack = np.zeros((len(periods), len(states), table.values.shape[2]))
    stack[period_of_rows, state_of_rows] = table.values[0]
    horizons = np.array([years[cells.index(period)] for period in periods]) if years else None
    return table._replace(values=stack, rows=states, horizons=horizons, periods=periods)


def matrices_of(block: Block, notes: list[Note]) -> Matrices:
    header = _header(block, max(len(row.cells) for row in block.rows))
    block, header = _with_periods_first(*declared_blocks.as_declared(block, header, notes))
    label = header.index(declared_blocks.GRADE) if "grade" in block.sheet.layout.named else _label_column(block, header)
    _check_labels(block, header, label or 0)
    columns = _value_columns(block, header, label, notes)
    rows = block.rows
    if label is not None:
        _check_one_table(block, label, columns)
        rows = _labelled_rows(_without_totals(block, label, notes), label, columns, notes)
    _check_shape(block, rows, columns, label)

    decimal = block.sheet.decimal or _decimal(block, rows, columns, notes)
    block.sheet.layout.record("decimal", decimal, is_guess=decimal != ".")
    values, first_blank = _numbers(block, rows, columns, header=header, decimal=decimal, notes=notes)
    names = None if label is None else _one_spelling_each([as_label(row.at(label)) for row in rows])
    titles = None if block.header is None else [as_label(header[j]) for j in columns]
    if names is not None and titles is not None:
        names, titles = same_spelling(names, titles)
        _check_rows_match(block, names, titles)
        kept = _first_of_twins(names, titles, notes)
        values, titles, columns = values[:, kept], [titles[k] for k in kept], [columns[k] for k in kept]
    years = _horizons(rows, header, label or 0, notes)
    horizons = np.unique(years) if years else None
    table = Matrices(
        values=values[None],
        rows=names,
        columns=titles,
        has_percent_signs=any(numerals.has_percent_sign(row.at(j)) for row in rows for j in columns),
        horizons=horizons,
        first_blank=first_blank,
        fields=[] if label is None or header[label] == "" else [field_from("starting states", str(header[label]))],
        unused=[
            name
            for j, name in enumerate(header)
            if name != "" and j not in (label, *columns) and not (years and _is_horizon(name))
        ],
    )

    stacked = _periods(rows, names, label) if names and label and len(set(names)) < len(names) else None
    if names is not None and stacked is not None:
        j, cells = stacked
        table = _split_periods(table, names, cells, years)._replace(
            period_column=str(header[j]),
            fields=[*table.fields, field_from("period", str(header[j]) or f"column {j + 1}")],
            unused=[name for name in table.unused if name != header[j]],
        )
    if not block.sheet.layout.meanings:
        return table
    values, starts, ends = declared_blocks.with_meanings(table.values, table.rows, table.columns, block.sheet.layout)
    return table._replace(values=values, rows=starts, columns=ends)
