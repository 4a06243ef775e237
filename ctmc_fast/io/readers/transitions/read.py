"""Read a transition matrix."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import Literal

import numpy as np

from ....base import checks, labels
from ....base.errors import InputError, caution, listing
from ....base.hints import ArrayLike, ByLabel, Label, LayoutSource, Source, States
from ....base.notes import Note
from ....data import layout as matrix_layout
from ....data import weighing
from ....data.transitions import Transitions, weigh_layout
from ....kernels.base.jit import Array
from ...cells.numerals import PERCENT
from ...cells.summary import what_was_read
from ...formats import files
from ...formats.sheets import open_sheets
from ...layouts.layout import FileKind, FileLayout, layout_of, options_of
from . import defaults, long, matrix_checks, wide
from .blocks import is_margin
from .search import assume_a_year, check_period_labels, find_matrices, stated_horizon, without_total_period

_UNITS = (1.0, PERCENT)  # What rows of shares and of percents sum to.

# Sums of rows that suggest shares or percents, although they miss the unit.
_MOST_FOR_SHARES = 1.5  # Of the median row.
_LEAST_FOR_PERCENTS, _MOST_FOR_PERCENTS = 50, 105  # Of the median row.
_MOST_FOR_ANY_ROW = 150
_LEAST_TO_DOUBT_COUNTS = 75  # Of every row.
_FEWEST_ROWS_TO_DOUBT = 4

# Relative misses of the unit that, together, show a matrix to be transposed.
_COLUMNS_WITHIN, _ROWS_BEYOND = 2e-3, 0.02


def _columns_from_rows(rows: Sequence[Label], height: int, width: int, states: States | None) -> list[Label] | None:
    """Labels for columns that have none; None leaves them to `states`."""
    if width == height or (width == height + 1 and not labels.defaults_among(rows)):
        return [*rows, "Default" if "D" in rows else "D"][:width]
    if states is None:
        raise InputError(
            f"The columns have no labels, and there are {width} of them for {height} rows. "
            "Add a header, or pass `states=`."
        )
    return None


def _rows_from_columns(columns: Sequence[Label], height: int) -> list[Label]:
    """Labels for rows that have none. The last column, and those of withdrawals, need not have a row."""
    with_exits = [name for name in columns if not is_margin(name)]
    without_exits = [name for name in with_exits if not labels.is_exit(name)]
    for rows in (without_exits, with_exits):
        if height in (len(rows), len(rows) - 1):
            return rows[:height]
    raise InputError(
        f"The {height} rows have no labels, and do not match the columns: {listing(columns, 30)}. Label the rows."
    )


def _only_numbers(columns: Sequence[Label], states: States) -> bool:
    """Whether the file only numbers the states that `states` names."""
    numbered = all(isinstance(name, int) for name in columns)
    return numbered and labels.find(columns[0], labels.state_labels(states)) is None


def _lay_out(
    found: wide.Matrices, *, transpose: bool, states: States | None, withdrawals: str | None, withdrawn: Sequence[Label]
) -> matrix_layout.Layout:
    values = np.nan_to_num(found.values)
    rows, columns = found.rows, found.columns
    if transpose:
        values = values.swapaxes(1, 2)
        rows, columns = columns, rows
    height, width = values.shape[1:]
    if columns is None and rows is not None:
        columns = _columns_from_rows(rows, height, width, states)
    if columns is None:
        return matrix_layout.from_array(values, states, withdrawals)
    if rows is None:
        rows = _rows_from_columns(columns, height)
    if states is not None and _only_numbers(columns, states):
        return matrix_layout.from_array(values, states, withdrawals)
    return matrix_layout.from_labelled(
        values, rows, columns, states=states, withdrawals=withdrawals, withdrawn=withdrawn
    )


def _check_blanks(table: matrix_layout.Layout, first_blank: str, source: Source) -> None:
    """Empty cells pass for zeros only in a file whose rows still add up."""
    if checks.is_frame(source) or not any(weighing.sums_to(table, unit) for unit in _UNITS):
        raise InputError(f"At {first_blank}, the cell is empty or NaN. Fill it in, or pass `blanks_are_zero=True`.")


def _near_percents(sums: Array) -> bool:
    return _LEAST_FOR_PERCENTS < np.median(sums) <= _MOST_FOR_PERCENTS and sums.max() <= _MOST_FOR_ANY_ROW


def _could_be_whole_percents(sums: Array) -> bool:
    return (
        len(sums) >= _FEWEST_ROWS_TO_DOUBT and sums.min() > _LEAST_TO_DOUBT_COUNTS and sums.max() <= _MOST_FOR_PERCENTS
    )


def _guess_kind(table: matrix_layout.Layout, *, has_percent_signs: bool, has_obligors: bool) -> str:
    """Unlike an array, a file may hold percents without saying so."""
    sums = table.row_sums[table.row_sums > 0]
    whole = not ((table.moves % 1).any() or (table.exits % 1).any())
    if has_percent_signs:
        return "percent"
    if weighing.sums_to(table, 1.0) or (not whole and np.median(sums) <= _MOST_FOR_SHARES):
        return "shares"
    stated = table.obligors if table.obligors is not None else table.totals
    if stated is not None and whole and (stated == table.row_sums).all() and not (sums == PERCENT).all():
        return "counts"
    unlike_counts = not whole or has_obligors
    if weighing.sums_to(table, PERCENT) or (unlike_counts and _near_percents(sums)):
        note = "The rows were read as percents."
        if not has_obligors:
            note += " If they are counts, pass `kind='counts'`."
        table.notes.append(Note(note, code="read_as_percents"))
        return "percent"
    if not whole or _could_be_whole_percents(sums):
        caution(
            table.notes,
            Note(
                "The rows were read as counts. If they are not, pass `kind='shares'` or `kind='percent'`.",
                code="read_as_counts",
            ),
        )
    return "counts"


def _worst_miss(sums: Array, unit: float) -> float:
    """How far, as a share, the sums that are not zero stray from `unit`."""
    return np.abs(sums[sums > 0] / unit - 1).max()


def _check_direction(table: matrix_layout.Layout) -> None:
    """Refuse a matrix whose columns, not its rows, are the starting states."""
    flipped = matrix_layout.Layout(table.states, table.moves.swapaxes(1, 2), np.zeros(table.exits.shape))
    sums = flipped.row_sums
    for unit in _UNITS:
        columns_add_up = sums.any() and _worst_miss(sums, unit) < _COLUMNS_WITHIN
        if columns_add_up and _worst_miss(table.row_sums, unit) > _ROWS_BEYOND:
            raise InputError(
                f"The columns sum to {unit:g}, but the rows do not. "
                "If each column is a starting state, pass `transpose=True`."
            )
    if labels.is_default(table.states[-1]) and table.moves[:, -1, :-1].any() and not table.moves[:, :-1, -1].any():
        raise InputError(
            "Obligors leave default, but none enters it. "
            "Pass `transpose=True` if each column is a starting state, or else `transpose=False`."
        )


def _review(data: Transitions, *, default: Label | None, states: States | None, withdrawals: str | None) -> None:
    observations = data._observations
    index, moves = observations.default, observations.pooled
    notes = labels.note_guessed_default(data.states, index, given=default)
    matrix_checks.check_default(
        data.states, index, moves, is_given=default is not None, are_counts=data.has_sample_size, notes=notes
    )
    if states is None and withdrawals != "keep":
        matrix_checks.check_rowless(data.states, index, moves, notes)
    data.notes += tuple(notes)


def _checked_choice(layout: FileLayout, name: str, choices: Collection[str]) -> str | None:
    return None if layout.option(name) is None else checks.choice(layout.option(name), name, choices)


def _transitions_in(source: Source, layout: FileLayout, notes: list[Note]) -> tuple[Transitions, Note]:
    """And the note on what was read."""
    states, default, horizon, obligors = map(layout.option, ("states", "default", "horizon", "obligors"))
    states = tuple(states) if isinstance(states, Iterator) else states
    withdrawals = _checked_choice(layout, "withdrawals", weighing.WITHDRAWALS)
    kind, transpose = _checked_choice(layout, "kind", weighing.KINDS), layout.option("transpose")
    located = find_matrices(open_sheets(source, layout, files.MAX_MATRIX_BYTES, notes), notes)
    located = located._replace(matrices=without_total_period(located.matrices, notes))
    found = located.matrices
    check_period_labels(found, notes)
    exits = labels.listed(layout.option("withdrawn"))
    laid_out = _lay_out(found, transpose=bool(transpose), states=states, withdrawals=withdrawals, withdrawn=exits)
    laid_out.periods = found.periods
    if not laid_out.row_sums.any():
        raise InputError("Every cell is zero.")
    if found.first_blank:
        if not layout.option("blanks_are_zero"):
            _check_blanks(laid_out, found.first_blank, source)
        text = f"Empty cells were read as zero; the first is at {found.first_blank}."
        notes.append(Note(text, code="blanks_as_zero"))
    if transpose is None and located.is_wide:
        _check_direction(laid_out)

    if horizon is None:
        horizon = stated_horizon(located, notes)
        if found.horizons is None:
            layout.record("horizon", horizon or 1.0, is_guess=horizon not in (None, 1.0))
    laid_out.notes = [*dict.fromkeys(notes), *laid_out.notes]
    if found.kind == "shares" or not kind:
        kind = found.kind
    if not kind:
        has_obligors = obligors is not None or laid_out.obligors is not None
        kind = _guess_kind(laid_out, has_percent_signs=found.has_percent_signs, has_obligors=has_obligors)
        layout.record("kind", kind, is_guess=not found.has_percent_signs)
    data = weigh_layout(
        laid_out,
        horizon=1.0 if horizon is None else horizon,
        kind=kind,
        obligors=obligors,
        default=default,
        withdrawals=withdrawals,
    )
    _review(data, default=default, states=states, withdrawals=withdrawals)
    is_labelled = found.rows is not None or found.columns is not None
    if is_labelled and len(data.states) >= len(laid_out.states):  # To list several defaults would keep them apart.
        is_read = data.default in laid_out.states
        matrix_checks.record_states(layout, laid_out.states, laid_out.states.index(data.default) if is_read else None)
    if horizon is None:
        assume_a_year(found, states=data.states, file_name=files.name_of(source), notes=notes)
    fields = [*found.fields, f"{'percents' if kind == 'percent' else kind} of {len(data.states)} states"]
    return data, what_was_read(fields, unused=found.unused)


def read_transitions(
    source: Source,
    *,
    layout: LayoutSource | None = None,
    horizon: ArrayLike | None = None,
    kind: str | None = None,
    obligors: ByLabel | None = None,
    states: States | None = None,
    default: Label | None = None,
    withdrawals: str | None = None,
    withdrawn: Label | States | None = None,
    table: int | Literal["all"] | None = None,
    transpose: bool | None = None,
    blanks_are_zero: bool = False,
    origin: str | None = None,
    destination: str | None = None,
    count: str | Literal[False] | None = None,
    period: str | Literal[False] | None = None,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Transitions:
    """Read one or more transition matrices of counts, shares or percents.

    The table may be wide, as a matrix, or long, with a row for each pair of states. It may also hold only the defaults
    of each grade. The result's `notes` list what was read, and every repair that was made.

    Parameters
    ----------
    source
        A path, an open file or a DataFrame. A file may be delimited text (gzipped or not), a workbook or Parquet.
    layout
        What the file's cells mean, as a dict or the path of a TOML file. It can hold any option below, and also say
        which cells and rows to take, each column's role and unit, and what each label means. Whatever it leaves out is
        detected, unless it is strict. An option that is passed here overrides it. See `detect_layout`.
    horizon
        The years that each matrix covers: one number, or one for each matrix. By default it is what a title, a footer
        or a horizon column states, and otherwise one year.
    kind
        What the numbers are: `"counts"`, `"shares"`, `"percent"`, or `"balances"` for amounts of money. By default
        counts, shares and percents are told apart by the sums of the rows and by any percent signs.
    obligors
        For shares or percents, the number of obligors behind each row, as in `Transitions`. By default it comes from
        the file, if that has such a column.
    states
        The labels of the states, from best to worst. By default they come from the file.
    default
        The label of the default state, or False for none. By default it is found as in `Transitions`.
    withdrawals
        What to do with withdrawn ratings: `"drop"`, `"censor"`, `"stay"`, `"default"` or `"keep"`, as in `Transitions`.
        By default they are dropped.
    withdrawn
        The labels of columns that mean leaving the sample, besides the usual ones such as NR.
    table
        Which of several tables in the file to read, counted from 1. `"all"` reads each as a period.
    transpose
        True if each column, rather than each row, is a starting state. By default rows are, and a matrix that looks
        transposed is refused. False skips that check.
    blanks_are_zero
        Whether to read empty cells as zero. Otherwise they are accepted only in a file whose rows still sum to 1 or
        100.
    origin, destination
        The names of a long table's columns for the starting state and the end state, if they are not the usual ones.
    count
        The name of a long table's column of counts, if it is not a usual one. False makes each row one move.
    period
        The name of a long table's column of periods, if it is not a usual one. False pools the periods.
    sheet
        The name of the workbook's sheet to read. By default the sheets are searched for the table.
    separator, decimal, encoding
        How the file is written: the character between cells, such as `";"`; the decimal mark, `"."` or `","`; and the
        text encoding, such as `"cp1252"`. By default each is detected from the file.

    Returns
    -------
    Transitions
        The matrices, with one for each period, ready for an estimator such as `fit_em`.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> data = cf.read_transitions("examples/sp-2000.csv")
    >>> print(data.to_frame().loc[["BBB", "BB"]])
         AAA   AA     A     BBB     BB     B    C    D
    BBB  1.0  6.0  65.0  1514.0   66.0   9.0  3.0  6.0
    BB   0.0  4.0   1.0    40.0  886.0  75.0  9.0  3.0
    >>> print(*data.notes, sep="\\n")
    The file states no horizon, so a year was assumed. Pass horizon= to change that.
    Read counts of 8 states.
    """
    declared = layout_of(TRANSITIONS, locals())
    with declared.reading(source) as notes:
        data, summary = _transitions_in(source, declared, notes)
    data.notes = (*data.notes, *(note for note in notes if note not in data.notes), summary)
    return data


TRANSITIONS = FileKind(
    "transitions",
    options_of(read_transitions),
    roles=tuple(dict.fromkeys([*long.ROLES, *defaults.ROLES])),
    naming_options=("origin", "destination", "count", "period"),
)
