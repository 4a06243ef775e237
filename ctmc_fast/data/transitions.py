"""Observed moves between states."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from ..base import checks, labels
from ..base.csv_output import csv_text
from ..base.errors import InputError, counted, listing
from ..base.hints import ArrayLike, ByLabel, Label, States
from ..base.notes import Note, has_code
from ..base.storable import Storable
from ..base.stored import Inline, StateLabels, assembled, count_states, expect
from ..base.text import matrix_table, with_notes
from ..kernels.base.jit import Array
from . import censoring, layout, weighing
from .observations import LONGEST_HORIZON, SHORTEST_HORIZON, Observations, rows_of
from .order import ORDER_GUESSED

if TYPE_CHECKING:
    import pandas as pd

_MOST_HORIZONS_IN_A_TABLE = 100


def check_horizons(horizon: ArrayLike, periods: int) -> Array:
    horizons = checks.floats(horizon, "horizon")
    checks.within(horizons, "horizon", SHORTEST_HORIZON, LONGEST_HORIZON, "a positive number of years")
    return checks.spread(horizons, (periods,), "horizon", f"one number, or one for each of the {periods} matrices")


class Transitions(Storable):
    """Observed moves between states, as counts or shares, over one or more periods.

    To read them from a file, use `read_transitions`.

    Parameters
    ----------
    matrix
        The moves, with a row for each state at the start of the period and a column for each state at its end. The
        last row, that of default, may be left out. Give an array or a labelled DataFrame for one period, and a stack
        or a list of them for several.
    horizon
        The length of the period in years, or one length for each matrix.
    kind
        What the numbers are: `"counts"`, `"shares"`, `"percent"`, or `"balances"` for amounts of money, from which
        only the shares are taken. By default they are shares if the rows sum to 1, and counts otherwise.
    obligors
        The number of obligors behind each row, for any kind but counts. Give one number for all rows, one for each
        state (in order, or by label), or an array with a row for each period and a column for each state. If
        neither this nor a column of the table gives them, each row has a weight of 1 and a fit has no intervals.
    states
        The labels of the states, from best to worst. By default they are a DataFrame's own labels, or else the
        numbers from 0.
    default
        The label of the default state, or False if there is none. By default it is the state labelled D, Default,
        Charged Off or the like, provided that this comes last or is absorbing (nobody leaves it). Failing that, it
        is the last state if that is absorbing. Several labels that mean default are merged into one state, unless
        `states` lists them.
    withdrawals
        What to do with columns of withdrawn ratings, such as NR:

        - `"drop"` leaves those obligors out, which inflates default rates over long horizons.
        - `"censor"` fits withdrawal as a competing exit, and then takes that exit away.
        - `"stay"` counts them as keeping their rating, and `"default"` counts them as defaulting.
        - `"keep"` makes each such column a state.

        By default they are dropped, except that a repayment with an absorbing row of its own is kept as a state.

    Attributes
    ----------
    states : tuple
        The labels of the states, from best to worst.
    notes : tuple of Note
        Every repair that was made to the data.
    has_sample_size : bool
        Whether the number of obligors is known. It is False for shares that came without it.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> shares = [[0.90, 0.08, 0.02], [0.10, 0.80, 0.10]]
    >>> data = cf.Transitions(shares, obligors=[400, 150], states=["A", "B", "D"])
    >>> print(data.to_frame())
           A      B     D
    A  360.0   32.0   8.0
    B   15.0  120.0  15.0
    D    0.0    0.0   0.0

    Counts over two periods, of one year and of three:

    >>> counts = [[[90, 9, 1], [5, 40, 5]], [[70, 20, 10], [12, 25, 13]]]
    >>> cf.Transitions(counts, horizon=[1, 3], states=["A", "B", "D"])
    Transitions: 300 observations over 2 periods of 1 to 3 years
         A   B   D
    A  160  29  11
    B   17  65  18
    D    0   0   0
    """

    states: StateLabels
    notes: tuple[Note, ...]
    has_sample_size: bool
    _observations: Inline[Observations]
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
        """The label of the default state, or None if there is none."""
        index = self._observations.default
        return None if index is None else self.states[index]

    @property
    def horizons(self) -> Array:
        """The length of each period in years, as a read-only array."""
        return checks.frozen(self._observations.horizons)

    @property
    def periods(self) -> tuple[Label, ...]:
        """A label for each period, such as its year. Periods that have no labels are numbered from 0."""
        return self._periods or tuple(range(len(self.horizons)))

    @property
    def counts(self) -> Array:
        """The number of each move in each period, as an array of shape (periods, states, states).

        With no sample size, the entries are shares. An observation which shows only that an obligor survived is not
        a move, and is left out. The array is built anew each time it is asked for.
        """
        rows = self._observations.rows
        k, h = len(self.horizons), len(self.states)
        checks.fits_in_memory(
            8.0 * k * h * h, f"A matrix for each of {k:,} gaps", "Use to_frame() for the pooled counts."
        )
        cells = (rows.period * h + rows.origin) * h + rows.destination
        return np.bincount(cells, rows.moved, k * h * h).reshape(k, h, h)

    def to_frame(self) -> pd.DataFrame:
        """Return the `counts` of all periods, added up, as a labelled table.

        Shares with no sample size are added up too, and not averaged.

        Returns
        -------
        pandas.DataFrame
            A row for each state at the start of a period, and a column for each state at its end.
        """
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

    def _as_csv(self) -> str:
        """A matrix for each period, with its length, unless there is just one of a year."""
        if len(np.unique(self.horizons)) > _MOST_HORIZONS_IN_A_TABLE or self._observations.rows.exact.any():
            raise InputError(
                "These observations have too many gaps, or exact times, for one table; save them as .json."
            )
        if self.horizons.tolist() == [1]:
            return super()._as_csv()
        leading: dict[str, Any] = {"period": self.periods} if len(self.periods) > 1 else {}
        leading["horizon"] = self.horizons.tolist()
        rows = []
        for *front, matrix in zip(*leading.values(), self.counts, strict=True):
            rows += [[*front, state, *row] for state, row in zip(self.states, matrix, strict=True)]
        return csv_text([*leading, "from", *self.states], rows)

    def _checked(self) -> Self:
        observations = self._observations
        expect(count_states(self.states, observations.default) == observations.h, "the states are miscounted")
        expect(len(self._periods) in (0, len(self.horizons)), "the periods and their labels do not match")
        return self


TransitionsLike: TypeAlias = Transitions | ArrayLike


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
    has_labels = len(periods) == len(observations.horizons)
    return assembled(
        Transitions,
        states=tuple(states),
        notes=tuple(notes),
        has_sample_size=has_sample_size,
        _observations=observations,
        _periods=tuple(labels.numbered([labels.tidy(label) for label in periods])) if has_labels else (),
    )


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
    observations = Observations(rows_of(weights), horizons, len(states), index, has_code(table.notes, ORDER_GUESSED))
    return transitions_of(observations, states, has_sample_size=has_size, notes=table.notes, periods=table.periods)


def as_transitions(data: TransitionsLike) -> Transitions:
    if isinstance(data, Transitions):
        return data
    if hasattr(data, "snapshots"):
        raise InputError("data holds rating histories; pass its .snapshots() or .cohorts(), or use fit_duration.")
    return Transitions(data)
