"""Observed moves between states."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from .. import checks, labels
from ..errors import InputError, counted, listing
from ..hints import ArrayLike, ByLabel, Label, States
from ..kernels.base.jit import Array
from ..notes import Note
from ..storable import Storable
from ..text import matrix_table, with_notes
from . import censoring, layout, weighing
from .observations import Observations, rows_of

if TYPE_CHECKING:
    import pandas as pd


def check_horizons(horizon: ArrayLike, periods: int) -> Array:
    horizons = checks.floats(horizon, "horizon")
    checks.within(horizons, "horizon", 1e-30, 1e30, "a positive number of years")
    return checks.spread(horizons, (periods,), "horizon", f"one number, or one for each of the {periods} matrices")


class Transitions(Storable):
    """Counts or shares of moves between states, over one or more periods.

    Parameters
    ----------
    matrix
        ``(h, h)``; ``(h - 1, h)`` without the default row; a stack of either; or labelled DataFrames.
    horizon
        The length of the period in years, or one for each matrix.
    kind
        ``"counts"``, ``"shares"``, ``"percent"``, or ``"balances"`` for amounts of money, which give only shares. By
        default, shares if the rows sum to 1 and counts otherwise.
    obligors
        For shares, the obligors behind each row: a number, one a state, or ``(periods, h)``. Without it each row weighs
        1, and there are no intervals.
    states
        Labels, from best to worst.
    default
        The default state, or False for none. By default the state labelled D, Default, Charged Off or the like, if it
        comes last or absorbs; else the last state, if it absorbs. Several such labels are one state, unless `states`
        lists them.
    withdrawals
        What to do with columns such as NR: ``"drop"`` them (the default), which inflates default rates over long
        horizons; ``"censor"`` them, which fits withdrawal as a competing exit and takes it away; count them as
        ``"stay"`` or ``"default"``; or ``"keep"`` them as states. By default, a repayment with an absorbing row of its
        own is kept.

    Attributes
    ----------
    states, notes : tuple
        The labels, and every repair made.
    periods : tuple
        A label for each period, such as its year; by default its number from 0.
    has_sample_size : bool
        False for shares with no obligor counts.
    """

    states: tuple[Label, ...]
    notes: tuple[Note, ...]
    has_sample_size: bool
    _observations: Observations
    _periods: tuple[Label, ...]

    def __init__(
        self,
        matrix: ArrayLike,
        *,
        horizon: ArrayLike = 1.0,
        kind: str | None = None,
        obligors: ByLabel | None = None,
        states: States | None = None,
        default: Label | None = None,
        withdrawals: str | None = None,
    ) -> None:
        withdrawals = None if withdrawals is None else checks.choice(withdrawals, "withdrawals", weighing.WITHDRAWALS)
        frames: Any = matrix if isinstance(matrix, list | tuple) and matrix else [matrix]
        if checks.is_frame(frames[0]):
            table = layout.from_frames(frames, states, withdrawals)
        else:
            table = layout.from_array(matrix, states, withdrawals)
        data = weigh_layout(
            table, horizon=horizon, kind=kind, obligors=obligors, default=default, withdrawals=withdrawals
        )
        vars(self).update(vars(data))

    @property
    def default(self) -> Label | None:
        """The label of the default state, if there is one."""
        index = self._observations.default
        return None if index is None else self.states[index]

    @property
    def horizons(self) -> Array:
        """The length of each period, ``(k,)``."""
        return checks.frozen(self._observations.horizons)

    @property
    def periods(self) -> tuple[Label, ...]:
        return self._periods or tuple(range(len(self.horizons)))

    @property
    def counts(self) -> Array:
        """The weight of each move in each period, ``(k, h, h)``, built anew on each request. Survival is no move."""
        rows = self._observations.rows
        k, h = len(self.horizons), len(self.states)
        checks.fits_in_memory(
            8.0 * k * h * h, f"A matrix for each of {k:,} gaps", "Use to_frame() for the pooled counts."
        )
        cells = (rows.period * h + rows.origin) * h + rows.destination
        return np.bincount(cells, rows.moved, k * h * h).reshape(k, h, h)

    def to_frame(self) -> pd.DataFrame:
        """The counts of all periods added up, labelled."""
        import pandas as pd

        return pd.DataFrame(self._observations.pooled.copy(), index=list(self.states), columns=list(self.states))

    def __repr__(self) -> str:
        pooled = self._observations.pooled
        low, high = self.horizons.min(), self.horizons.max()
        length = f"{low:g}" if low == high else f"{low:.3g} to {high:.3g}"
        unit = "year" if length == "1" else "years"
        size = f"{pooled.sum():,.0f} observations" if self.has_sample_size else "shares"
        rows = self._observations.rows
        if rows.survived.any():
            size += f", and {rows.weight[rows.survived].sum():,.0f} of survival,"
        head = f"Transitions: {size} over {counted(len(self.horizons), 'period')} of {length} {unit}"
        return with_notes(f"{head}\n{matrix_table(self.states, pooled, '.6g')}", self.notes)


TransitionsLike: TypeAlias = Transitions | ArrayLike


def observations_of(data: Transitions) -> Observations:
    return data._observations


def period_labels(data: Transitions) -> tuple[Label, ...]:
    """Those that it was given, if any."""
    return data._periods


def transitions_of(
    observations: Observations,
    states: Sequence[Label],
    *,
    has_sample_size: bool = True,
    notes: Sequence[Note] = (),
    periods: Sequence[object] = (),
) -> Transitions:
    """Label observations that are already checked."""
    if not len(observations.rows.weight):
        raise InputError("There are no observations: every count is zero, or every obligor left the sample.")
    data = Transitions.__new__(Transitions)
    data._observations = observations
    data.states = tuple(states)
    data.has_sample_size = has_sample_size
    data.notes = tuple(notes)
    has_labels = len(periods) == len(observations.horizons)
    data._periods = tuple(labels.numbered([labels.tidy(label) for label in periods])) if has_labels else ()
    return data


def _several_defaults(table: layout.Layout, absorbs: Callable[[int], bool], default: Label | None) -> list[int]:
    """The states to merge into default, first the one whose label stays; or none."""
    states = table.states
    found = [states.index(label) for label in labels.defaults_among(states)]
    if table.states_were_given or default is False or len(found) < 2:
        return []
    if not labels.on_agency_scale([label for i, label in enumerate(states) if i not in found]):
        found = [i for i in found if labels.fold(states[i]) != "d" or absorbs(i)]  # Else it is the grade after C.
    found.sort(key=lambda i: not labels.is_default(states[i]))
    if len(found) < 2:
        return []
    is_plain = labels.is_default(states[found[0]])
    return found if default is None or (is_plain and labels.find(default, states) == found[0]) else []


def _merge(
    weights: Array, states: tuple[Label, ...], merged: list[int], *, has_size: bool
) -> tuple[Array, tuple[Label, ...]]:
    kept = [i for i in range(len(states)) if i not in merged[1:]]
    gather = np.eye(len(states))[:, kept]
    gather[merged, kept.index(merged[0])] = 1.0
    weights = gather.T @ weights @ gather
    if not has_size:
        weights /= np.maximum(weights.sum(axis=2, keepdims=True), 1.0)
    return weights, tuple(states[i] for i in kept)


def weigh_layout(
    table: layout.Layout,
    *,
    horizon: ArrayLike,
    kind: str | None,
    obligors: ByLabel | None,
    default: Label | None,
    withdrawals: str | None,
) -> Transitions:
    """Finish a laid-out matrix, under the options of `Transitions`."""

    def absorbs(i: int) -> bool:
        return not (table.moves[:, i, :i].any() or table.moves[:, i, i + 1 :].any())

    kind = weighing.guess_kind(table) if kind is None else checks.choice(kind, "kind", weighing.KINDS)
    merged = _several_defaults(table, absorbs, default)
    index = merged[0] if merged else labels.default_index(table.states, absorbs, default)
    weights, exits, has_size = weighing.weigh(table, kind, obligors, withdrawals, index)
    states, horizons = table.states, check_horizons(horizon, len(weights))
    if withdrawals == "censor":
        weights = censoring.censored(weights, exits, has_size=has_size)
    elif withdrawals is None:
        defaults = merged or ([] if index is None else [index])
        censoring.warn_of_dropping(weights, exits, horizons, states=states, defaults=defaults, notes=table.notes)
    if merged:
        table.notes.append(
            Note(
                f"{listing(states[i] for i in sorted(merged))} all mean default, and were made one state. "
                "To keep them apart, list them in `states=`.",
                code="defaults_merged",
            )
        )
        weights, states = _merge(weights, states, merged, has_size=has_size)
        index = states.index(table.states[merged[0]])
    observations = Observations(rows_of(weights), horizons, len(states), index)
    return transitions_of(observations, states, has_sample_size=has_size, notes=table.notes, periods=table.periods)


def as_transitions(data: TransitionsLike) -> Transitions:
    if isinstance(data, Transitions):
        return data
    if hasattr(data, "snapshots"):
        raise InputError("data holds rating histories; pass its .snapshots() or .cohorts(), or use fit_duration.")
    return Transitions(data)
