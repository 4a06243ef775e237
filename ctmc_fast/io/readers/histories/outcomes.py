"""Columns of rating records that were not read, but hold moves or defaults that the ratings lack."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ....base import labels
from ....base.errors import caution, counted
from ....base.hints import Label
from ....base.layout_lines import layout_lines
from ....base.notes import Note
from ....data.cleaned_records import WITHDRAWN, CleanedRecords
from ....kernels.base.jit import Array
from ...cells.headers import key
from ...cells.names import DEFAULT_FLAG, YES

_STATUS = "rating|grade|state|status|outcome|event|reason"
_EARLIER = "prev|prior|from|start|begin|old|lag|orig"
_SAMPLED = 2_000  # Moves.
_FORETOLD = 0.8  # The share of the moves that a column of end states must give in advance.
_MATERIAL = 0.05  # Of the moves, or of the defaults, that were read.
_NO_STATE = -2


def _states_in(cells: Array, states: Sequence[Label]) -> Array:
    """Each cell's place among the states. A label that the ratings never show comes after them."""
    places = {labels.fold(state): i for i, state in enumerate(states)}
    codes, names = pd.factorize(cells)
    found = [places.get(labels.fold(name), _NO_STATE if labels.is_exit(name) else len(states)) for name in names]
    return np.array([*found, _NO_STATE])[codes]


def _unread_ends(cleaned: CleanedRecords, column: Array, states: Sequence[Label], moves: Array, ends: Array) -> Array:
    """If a column gives each row's end state, those that histories move to in their last rows."""
    sample = moves[:_SAMPLED]
    foretold = _states_in(column[sample], states) == cleaned.state[sample + 1]
    if not len(sample) or foretold.mean() < _FORETOLD:
        return np.empty(0, np.int64)
    found = _states_in(column[ends], states)
    is_alive = cleaned.at_risk()[ends] | (
        found == len(states)
    )  # Default may have been a guess, for want of this column.
    return found[is_alive & (found != _NO_STATE) & (found != cleaned.state[ends])]


def _unread_defaults(cleaned: CleanedRecords, name: str, states: Sequence[Label], ends: Array) -> int:
    """The number of histories that end alive, but whose last row a flag or a status marks as a default."""
    is_flag = re.search(DEFAULT_FLAG, key(name)) is not None
    if is_flag and not labels.defaults_among(states):  # Then `check_unread` warns of it.
        return 0
    if not is_flag and (not re.search(_STATUS, key(name)) or re.search(_EARLIER, key(name))):
        return 0
    codes, cells = pd.factorize(cleaned.covariates[name][ends])
    grades = [state for i, state in enumerate(states) if i != cleaned.default]
    marks = labels.defaults_among([*states, *(cell for cell in cells if isinstance(cell, str))])
    is_mark = [(cell in marks and cell not in grades) or (is_flag and labels.fold(cell) in YES) for cell in cells]
    return int(np.count_nonzero(np.array([*is_mark, False])[codes]))


def check_outcomes(cleaned: CleanedRecords, states: Sequence[Label], notes: list[Note]) -> None:
    if not cleaned.covariates:
        return
    following = np.roll(cleaned.state, -1)
    goes_on = cleaned.followed() & (following != WITHDRAWN)
    moves = np.flatnonzero(goes_on & (following != cleaned.state) & cleaned.at_risk())
    ends = np.flatnonzero(~goes_on & (cleaned.state != WITHDRAWN))
    alive = ends[cleaned.at_risk()[ends] & (cleaned.state[ends] != cleaned.default)]
    defaults = np.count_nonzero(following[moves] == cleaned.default)
    for name, column in cleaned.covariates.items():
        unread = _unread_ends(cleaned, column, states, moves, ends)
        lost_defaults = _unread_defaults(cleaned, name, states, alive) or np.count_nonzero(unread == cleaned.default)
        if lost_defaults > _MATERIAL * defaults:
            lost = counted(lost_defaults, "default")
        elif len(unread) > _MATERIAL * len(moves) or (unread == len(states)).any():
            lost = counted(len(unread), "move")
        else:
            continue
        text = (
            f"The column {name!r} was not read, and it shows {lost} that the ratings lack. If it says how each row "
            "ended, read it as the rating."
        ) + layout_lines("histories", outcomes=True, columns={"rating": name})
        caution(notes, Note(text, code="column_not_used"))
