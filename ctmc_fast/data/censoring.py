"""Withdrawals as a competing exit.

Dropping withdrawn obligors inflates long default rates, since a default is seen before the withdrawal that would have
come later. To *censor* them instead, a chain is fitted with withdrawal as one more state, and its rates to that state
are taken away. Each withdrawn obligor is then given the ends that it would have reached under the chain that is left.
"""

import numpy as np

from ..base.errors import caution
from ..base.hints import Label
from ..base.notes import Note
from ..kernels.base.jit import Array
from .observations import Observations, rows_of
from .solver import USUAL_SETTINGS, solve

_TIME_SEEN = 0.5  # Of the period, by an obligor that was withdrawn. It counts for that much of an observation.
_LARGE_CHANGE = 0.1  # Of a PD.
_FEW_WITHDRAWN = 0.15  # With a smaller share in every row, censoring changes no PD by that much.


def _fates(moves: Array, exits: Array) -> Array:
    """``(h, h)``: where those who were withdrawn from each grade would have ended the period."""
    from scipy import linalg

    h = len(moves)
    with_exit = np.zeros((h + 1, h + 1))
    with_exit[:h] = np.column_stack([moves, exits])
    observations = Observations(rows_of(with_exit[None]), np.ones(1), h + 1, default=None)
    is_left = (with_exit * ~np.eye(h + 1, dtype=bool)).any(axis=1, keepdims=True)
    generator = solve(observations.sample, observations.allowed & is_left, USUAL_SETTINGS).generator
    unseen = linalg.expm(generator[:h, :h] + np.diag(generator[:h, h])) - linalg.expm(generator[:h, :h])
    unseen = np.maximum(unseen, 0.0)
    return unseen / np.maximum(unseen.sum(axis=1, keepdims=True), np.finfo(float).tiny)


def censored(moves: Array, exits: Array, *, has_size: bool) -> Array:
    """The `moves` ``(periods, h, h)``, completed with the `exits`. A row that all left stays empty."""
    kept = moves.sum(axis=2)
    exits = np.where(kept > 0, exits, 0.0)
    completed = moves.copy()
    for k in np.flatnonzero(exits.any(axis=1)):
        completed[k] += exits[k, :, None] * _fates(moves[k], exits[k])
    sizes = kept + _TIME_SEEN * exits if has_size else 1.0 * (kept > 0)
    return completed * (sizes / np.where(kept > 0, completed.sum(axis=2), 1.0))[..., None]


def warn_of_dropping(
    moves: Array, exits: Array, horizons: Array, *, states: tuple[Label, ...], defaults: list[int], notes: list[Note]
) -> None:
    """The periods of the longest horizon are pooled."""
    if not exits.any() or not defaults:
        return
    longest = horizons == horizons.max()
    pooled, left = moves[longest].sum(axis=0), exits[longest].sum(axis=0)
    defaulted = pooled[:, defaults].sum(axis=1)
    if not defaulted.any() or (left <= _FEW_WITHDRAWN * (left + pooled.sum(axis=1))).all():
        return
    grades = np.flatnonzero(defaulted)
    dropped = defaulted[grades] / pooled[grades].sum(axis=1)
    completed = censored(pooled[None], left[None], has_size=False)[0][grades][:, defaults].sum(axis=1)
    is_changed = np.abs(dropped - completed) > _LARGE_CHANGE * np.minimum(dropped, completed)
    if is_changed.any():
        k = np.argmax(is_changed * np.abs(dropped - completed))
        text = (
            f"Dropping the withdrawn obligors puts the {horizons.max():g}-year default rate of {states[grades[k]]} at "
            f"{100 * dropped[k]:.3g}%. Counting their time before withdrawal gives {100 * completed[k]:.3g}%. Pass "
            "`withdrawals='censor'` for that, or `withdrawals='drop'` to keep these figures."
        )
        caution(notes, Note(text, code="withdrawals_bias"))
