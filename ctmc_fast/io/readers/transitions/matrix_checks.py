"""Check moves that were read, before they are handed on: do the states behave as their roles say?"""

from collections.abc import Sequence

import numpy as np

from ....base import labels
from ....base.errors import InputError, caution, listing
from ....base.hints import Label
from ....base.notes import Note
from ....kernels.base.jit import Array
from ...layouts.layout import FileLayout

_FEWEST_DEFAULTS = 5  # With fewer, the best grade may have the most by chance.
_CLEARLY_MORE = 2


def _is_unknown(label: Label) -> bool:
    """Whether a label is a word that is no grade, default or exit."""
    is_known = labels.rank(label) is not None or labels.means_default(label) or labels.is_exit(label)
    return isinstance(label, str) and not is_known


def _ways_in_and_out(moves: Array) -> tuple[Array, Array]:
    """For each state, the number of others that it is reached from, and whether anybody leaves it."""
    others = moves * (1 - np.eye(len(moves))) > 0
    return others.sum(axis=0), others.sum(axis=1) > 0


def _dead_ends(states: Sequence[Label], moves: Array) -> list[int]:
    """The states that are reached but never left. A numbered one must be reached from most others: it may be thin."""
    sources, left = _ways_in_and_out(moves)
    from_most = sources > max(left.sum() / 2, 1)
    could_be = [
        (_is_unknown(label) and sources[i]) or (isinstance(label, int) and from_most[i])
        for i, label in enumerate(states)
    ]
    return [i for i in range(len(states)) if could_be[i] and not left[i]]


def _is_reached_most_by_best(moves: Array, default: int, *, are_counts: bool) -> bool:
    grades = [i for i in range(len(moves)) if i != default and moves[i].sum() > moves[i, i]]
    if len(grades) < 2 or (are_counts and moves[grades[0], default] < _FEWEST_DEFAULTS):
        return False
    shares = moves[grades, default] / moves[grades].sum(axis=1)
    return bool(shares.argmax() == 0 and shares[0] > _CLEARLY_MORE * shares[-1])


def _doubt_last_state(states: Sequence[Label], default: int, moves: Array, notes: list[Note]) -> None:
    """Warn if a state that was taken as default for its place alone has a rival, or is a word that nobody reaches."""
    rivals = labels.words_for_default(states)
    sources, left = _ways_in_and_out(moves)
    ends = [state for i, state in enumerate(states) if sources[i] and not left[i] and i != default]
    if rivals:
        doubt = f"{rivals[0]!r} has the name, though some leave it"
    elif left.sum() == 1 and ends and isinstance(ends[0], int):
        doubt = f"nobody leaves {ends[0]!r} either"
    elif _is_unknown(states[default]) and not sources[default]:
        doubt = "nobody reaches it either"
    else:
        return
    caution(
        notes,
        Note(
            f"{states[default]!r} was taken as default, but may not be: {doubt}. Name the state with `default=`.",
            code="doubtful_default",
        ),
    )


def check_default(
    states: Sequence[Label], default: int | None, moves: Array, *, is_given: bool, are_counts: bool, notes: list[Note]
) -> None:
    """Ask where default is known only by its place, and that is in doubt. `moves` are pooled."""
    is_named = default is not None and (is_given or labels.means_default(states[default]))
    ends = _dead_ends(states, moves)
    if not (is_named or is_given) and (len(ends) > 1 or (default is None and ends)):
        raise InputError(
            f"Nobody leaves {listing(repr(states[i]) for i in ends)}, and no name tells which state is default. "
            "Name it with `default=`, and any that means withdrawn with `withdrawn=`."
        )
    if default is not None and not is_named:
        _doubt_last_state(states, default, moves, notes)
    if default is None or not _is_reached_most_by_best(moves, default, are_counts=are_counts):
        return
    best = next(state for i, state in enumerate(states) if i != default)
    if not is_named:
        raise InputError(
            f"Nobody leaves {states[default]!r}, but the best grade, {best!r}, reaches it most, so it may not be "
            "default. Name the default state with `default=`, or pass `default=False` if there is none."
        )
    if not labels.on_agency_scale(states):
        caution(
            notes,
            Note(
                f"The first grade, {best!r}, defaults most. Unless it is the best, pass `states=` from best to worst.",
                code="doubtful_order",
            ),
        )


def check_rowless(states: Sequence[Label], default: int | None, moves: Array, notes: list[Note]) -> None:
    """Warn of a column that has no row and no known meaning."""
    rowless = [i for i, label in enumerate(states) if i != default and _is_unknown(label) and not moves[i].any()]
    reached = [states[i] for i in rowless if moves[:, i].any()]
    if reached:
        caution(
            notes,
            Note(
                f"No obligor starts from {listing(map(repr, reached))}, and the name has no known meaning, so it was "
                "read as a state that nobody leaves. If it holds withdrawals, name it with `withdrawn=`.",
                code="unknown_state",
            ),
        )


def record_states(layout: FileLayout, states: Sequence[Label], default: int | None) -> None:
    """A strict layout lists the states, so that a new label is an error. Its `labels` may do that instead."""
    layout.record("states", list(states), is_guess=not layout.meanings or layout.meanings.has_others)
    if default is not None and not labels.means_default(states[default]):
        layout.record("default", states[default])
