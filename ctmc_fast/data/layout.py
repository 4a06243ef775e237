"""Which rows and columns of a published matrix are states, exits, obligor counts or totals."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError, listing
from ..base.hints import ArrayLike, Label, States
from ..base.labels import MOST_LISTED
from ..base.notes import Note
from ..kernels.base.jit import Array
from . import columns as roles_of
from . import order
from .columns import is_total


@dataclasses.dataclass
class Layout:
    """Periods of square matrices, with what stood beside them: each (periods, states)."""

    states: tuple[Label, ...]
    moves: Array
    exits: Array
    exit_names: list[Label] = dataclasses.field(default_factory=list)
    obligors: Array | None = None
    totals: Array | None = None
    notes: list[Note] = dataclasses.field(default_factory=list)
    states_were_given: bool = True
    periods: Sequence[object] = ()  # Their labels, if they have any.

    @property
    def row_sums(self) -> Array:
        return self.moves.sum(axis=2) + self.exits


def _check_cells(values: Array, rows: Sequence[Label], columns: Sequence[Label]) -> None:
    def place(k: int, i: int, j: int) -> str:
        period = f" of period {k}" if len(values) > 1 else ""
        return f"The cell {rows[i]}→{columns[j]}{period}"

    checks.within(
        values, "counts and shares", low=0.0, high=checks.MAX_COUNT, rule="finite and not negative", place=place
    )


def from_array(matrix: ArrayLike, states: States | None, withdrawals: str | None) -> Layout:
    """Lay out ``(h, h)``, ``(h - 1, h)`` or a stack of either. Labelled exit columns may stand beside them."""
    values = checks.floats(matrix, "matrix")
    if values.ndim not in (2, 3) or not values.size:
        raise InputError(f"matrix has shape {values.shape}; it must be (h, h), (h - 1, h), or a stack of either.")
    stack = values.reshape(-1, *values.shape[-2:])
    periods, height, width = stack.shape
    checks.state_count(width)
    columns = labels.state_labels(states, width)
    grades = [label for label in columns if states is None or not labels.is_exit(label)]
    if len(grades) < width and (height < width or withdrawals not in (None, "keep")):
        rows = columns if height == width else grades[:height]
        if height == width or len(grades) - height in (0, 1):
            repaid = [] if withdrawals else labels.repayments_among(columns)
            kept = [label for label in columns if label in grades or label in repaid or withdrawals == "keep"]
            return from_labelled(stack, rows, columns, kept, withdrawals=withdrawals or "drop")
    if width - height not in (0, 1):
        raise InputError(
            f"matrix has shape {values.shape}; it must be (h, h), or (h - 1, h) without the default row. "
            "If a column holds withdrawals, label it 'NR' in `states=`."
        )
    _check_cells(stack, columns, columns)
    moves = np.zeros((periods, width, width))
    moves[:, :height] = stack
    return Layout(columns, moves, np.zeros((periods, width)))


def _match_rows(rows: Sequence[Label], states: Sequence[Label], notes: list[Note]) -> list[int]:
    """The state of each row."""
    found: list[int] = []
    for row in rows:
        state = labels.match_grade(row, states, notes)
        if state is None:
            raise InputError(
                f"The row {row!r} matches none of the columns ({listing(states, MOST_LISTED)}). "
                "Rows and columns must use the same labels."
            )
        if state in found:
            raise InputError(f"There are two rows for {states[state]!r}; keep one, or give each period its own matrix.")
        found.append(state)
    return found


def _order_states(
    found: list[Label], wanted: tuple[Label, ...] | None, notes: list[Note]
) -> tuple[tuple[Label, ...], Array]:
    """The states from best to worst, and the place among them of each one found."""
    exits = [label for label in found if labels.is_repayment(label)]
    ordered = wanted or (*order.mend_order([label for label in found if label not in exits]), *exits)
    checks.state_count(len(ordered))
    if wanted is None and list(ordered) != found:
        notes.append(
            Note(
                f"The states were sorted from best to worst: {listing(ordered, MOST_LISTED)}. "
                "Pass `states=` to change that.",
                code="states_sorted",
            )
        )
    targets = [labels.find(column, ordered) for column in found]
    if None in targets or len(set(targets)) < len(targets):
        raise InputError(
            f"The columns ({listing(found, MOST_LISTED)}) must each be one of the states given "
            f"({listing(ordered, MOST_LISTED)})."
        )
    return ordered, np.array(targets, dtype=int)


def _state_rows(
    rows: Sequence[Label], states: Sequence[Label], others: Sequence[Label], notes: list[Note]
) -> list[int]:
    """The rows that are neither exits nor totals. `others` has the labels of such columns."""
    kept, skipped = [], []
    for i, row in enumerate(rows):
        if labels.find(row, states) is None and (labels.is_exit(row) or is_total(row) or row in others):
            skipped.append(row)
        else:
            kept.append(i)
    if skipped:
        notes.append(Note(f"These rows are not states, and were skipped: {listing(skipped)}.", code="rows_skipped"))
    return kept


def reordered(table: Layout, states: Sequence[Label]) -> Layout:
    places = [table.states.index(state) for state in states]

    def by_state(column: Array | None) -> Array | None:
        return None if column is None else column[:, places]

    return dataclasses.replace(
        table,
        states=tuple(states),
        moves=table.moves[:, places][:, :, places],
        exits=table.exits[:, places],
        obligors=by_state(table.obligors),
        totals=by_state(table.totals),
    )


def _undo_alphabet(table: Layout) -> Layout:
    """A pivot table sorts its labels by the alphabet. Where the risks say otherwise, they decide."""
    kept = [i for i, state in enumerate(table.states) if not labels.is_exit(state)]
    states = [table.states[i] for i in kept]
    moves = table.moves.sum(axis=0)[np.ix_(kept, kept)]
    notes: list[Note] = []
    ordered = order.by_scale(states, notes)
    if ordered is None:
        risks = order.risk_of(states, moves)
        if (np.diff(risks[np.isfinite(risks)]) >= 0).all():
            return table
        ordered = order.by_risk(states, moves, notes)
    defaults = labels.defaults_among(states)
    if [state for state in ordered if state not in defaults] == [state for state in states if state not in defaults]:
        return table
    table.notes += notes
    return reordered(table, [*ordered, *(state for state in table.states if state not in ordered)])


def from_labelled(
    values: Array,
    rows: Sequence[Label],
    columns: Sequence[Label],
    states: States | None = None,
    *,
    withdrawals: str | None = None,
    withdrawn: Sequence[Label] = (),
) -> Layout:
    """Lay out a stack whose rows and columns are matched by label. What `states` names is always a state."""
    notes: list[Note] = []
    columns = labels.state_labels(columns)
    wanted = None if states is None else labels.state_labels(states)
    roles = roles_of.assign(
        values, rows, columns, wanted=wanted, withdrawals=withdrawals, withdrawn=withdrawn, notes=notes
    )
    names = {role: [columns[j] for j in found] for role, found in roles.items()}
    ordered, targets = _order_states(names["state"], wanted, notes)

    kept = _state_rows(rows, ordered, names["total"] + names["exit"], notes)
    rows = [rows[i] for i in kept]
    values = values[:, kept]
    _check_cells(values, rows, columns)

    placed = np.zeros((len(values), len(ordered), len(columns)))
    placed[:, _match_rows(rows, ordered, notes)] = values
    moves = np.zeros((len(values), len(ordered), len(ordered)))
    moves[:, :, targets] = placed[:, :, roles["state"]]

    def column_of(role: str) -> Array | None:
        return placed[:, :, roles[role][0]] if roles[role] else None

    table = Layout(
        states=ordered,
        moves=moves,
        exits=placed[:, :, roles["exit"]].sum(axis=2),
        exit_names=names["exit"],
        obligors=column_of("obligors"),
        totals=column_of("total"),
        notes=notes,
        states_were_given=wanted is not None,
    )
    return _undo_alphabet(table) if wanted is None and order.is_alphabetical(names["state"]) else table


def from_frames(frames: Sequence[Any], states: States | None, withdrawals: str | None) -> Layout:
    """Lay out DataFrames, one a period, that have the same labels in any order."""
    first = frames[0]
    for k, frame in enumerate(frames[1:], 1):
        if not (
            checks.is_frame(frame) and frame.shape == first.shape and frame.index.is_unique and frame.columns.is_unique
        ):
            raise InputError(f"Period {k} does not have the rows and columns of period 0.")
    stack = [first, *(frame.reindex(index=first.index, columns=first.columns) for frame in frames[1:])]
    name = "The DataFrame (whose row labels belong in its index; read_transitions takes untidy ones)"
    values = np.array([checks.floats(frame, name) for frame in stack])
    rows = [labels.tidy(label) for label in first.index]
    columns = [labels.tidy(label) for label in first.columns]
    if rows == list(range(len(rows))):
        if columns == list(range(len(columns))):
            return from_array(values, states, withdrawals)
        if labels.find(0, columns) is None:
            return from_array(values, columns, withdrawals)
    return from_labelled(values, rows, columns, states=states, withdrawals=withdrawals)
