"""Rating records: who had which rating, and when."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..base import checks, labels
from ..base.coded import aligned, factorize
from ..base.errors import InputError, listing
from ..base.hints import ArrayLike, Column, Frame, Label, Moment, States
from ..base.notes import Note
from ..base.storable import Storable
from ..base.stored import Inline, StateLabels, assembled, count_states, expect
from ..base.text import with_notes
from ..kernels.base.jit import Array
from . import cleaning, survivors
from .cleaned_records import CleanedRecords, Window, cohort_counts, successive_pairs
from .clock import Clock
from .cohorts import cohort_dates
from .covariates import as_covariate, named_columns
from .default_rates import DefaultRates, default_rates_of
from .observations import Observations, Rows, rows_of
from .transitions import Transitions, transitions_of

if TYPE_CHECKING:
    import pandas as pd


class Histories(Storable):
    """Rating records: which obligor had which rating, and when.

    The records may come in any order. They are sorted and cleaned by the rules below, and `notes` says what was
    changed. To read them from a file or a DataFrame, use `read_histories`.

    Parameters
    ----------
    obligor
        The name or number of the obligor in each record.
    time
        The time of each record, as a date or as a number of years. Between dates, a year is 365.25 days.
    rating
        The rating in each record. Labels such as SD and Charged Off count as default, and a missing rating such as
        NA counts as no record. Outlooks are dropped from agency ratings, unless `states` lists them.
    states
        The labels of the states, from best to worst. By default, agency scales and numbers are put in their usual
        order, and other labels are ordered by the risk that the records show.
    default
        The label of the default state, or False if there is none. By default it is found as for `Transitions`.
    withdrawn
        One or more ratings that mean leaving the sample, besides the usual names such as NR and WR. A withdrawal
        ends the obligor's time at risk, and a later rating starts it again. A repayment, such as Prepaid, is a state
        of its own unless it is named here or `states` leaves it out.
    same_day
        Which record counts when an obligor has several at one time: the `"worst"`, the `"best"`, or the `"first"` or
        `"last"` row. The worst is a default, then a withdrawal, and then the lowest grade.
    cures
        What to do with a rating that follows a default. With `"new"` it starts a new history, with `"keep"` it is a
        move out of default, and with `"drop"` it is dropped along with all the obligor's later records.
    panel
        True if each obligor has a record in every period while it is in the sample, so that its time at risk ends at
        its last record. With False, an obligor's last rating goes on holding. `read_histories` works this out from
        the records.
    covariates
        Explanatory variables for `fit_regression`, as a DataFrame or a mapping of columns. Each column has a number
        or a label for each record.

    Attributes
    ----------
    states : tuple
        The labels of the states, from best to worst.
    notes : tuple of Note
        Each rule that was applied, with the number of rows that it touched.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> histories = cf.Histories(
    ...     obligor=["Alder", "Alder", "Alder", "Birch", "Birch", "Birch"],
    ...     time=[0, 1, 2, 0, 0.25, 0.75],
    ...     rating=["A", "A", "B", "A", "B", "D"],
    ... )
    >>> print(histories.to_frame())
      obligor  time rating
    0   Alder  0.00      A
    1   Alder  1.00      A
    2   Alder  2.00      B
    3   Birch  0.00      A
    4   Birch  0.25      B
    5   Birch  0.75      D

    Count the moves between successive records, and then those between the ends of years, which miss Birch's time in B:

    >>> print(histories.snapshots().to_frame())
         A    B    D
    A  1.0  2.0  0.0
    B  0.0  0.0  1.0
    D  0.0  0.0  0.0
    >>> print(histories.cohorts(every=1).to_frame())
         A    B    D
    A  1.0  1.0  1.0
    B  0.0  0.0  0.0
    D  0.0  0.0  0.0

    The five-year default rates of a larger sample:

    >>> rates = cf.read_histories("examples/momentum.csv").default_curves(5)
    >>> print(rates.to_frame().loc[["BBB", "BB", "B"]].round(3))
                 value    low   high
    grade years
    BBB   5.0    0.054  0.039  0.074
    BB    5.0    0.094  0.072  0.120
    B     5.0    0.166  0.135  0.201
    """

    states: StateLabels
    notes: tuple[Note, ...]
    _cleaned: Inline[CleanedRecords]
    _csv_has_index = False

    def __init__(
        self,
        obligor: Column,
        time: Column,
        rating: Column,
        *,
        states: States | None = None,
        default: Label | None = None,
        withdrawn: Label | States | None = None,
        same_day: str = "worst",
        cures: str = "new",
        panel: bool = False,
        covariates: Mapping[str, Column] | Frame | None = None,
    ) -> None:
        others = named_columns(covariates)
        titled = {f"covariates[{name!r}]": column for name, column in others.items()}
        obligor, time, rating, *columns = aligned(
            {"obligor": obligor, "time": time, "rating": rating} | titled
        ).values()
        same_day = checks.choice(same_day, "same_day", cleaning.SAME_DAY)
        cures = checks.choice(cures, "cures", cleaning.CURES)
        who, names = factorize(obligor, "obligor")
        if not len(who):
            raise InputError("There are no rating records.")
        notes: list[Note] = []
        ratings = cleaning.code_ratings(rating, states=states, default=default, withdrawn=withdrawn, notes=notes)
        state, self.states = ratings.state, ratings.states
        clock = Clock.of(time)
        ticks = clock.ticks(time, "time")
        if not who.shape == ticks.shape == state.shape:
            raise InputError(
                f"obligor, time and rating have {who.size}, {ticks.size} and {state.size} entries; they must match."
            )
        rows_given = len(ticks)
        others = {name: as_covariate(column, name, rows_given) for name, column in zip(others, columns, strict=True)}
        lost_changes = {}
        if others or not ratings.given.all():
            rows = np.lexsort((ticks, who)) if others else np.arange(rows_given)
            if not ratings.given.all():
                in_order = {name: column[rows] for name, column in others.items()}
                lost_changes = cleaning.lost_changes(who[rows], ratings.given[rows], in_order)
            rows = rows[ratings.given[rows]]
            who, ticks, state = who[rows], ticks[rows], state[rows]
            others = {name: column[rows] for name, column in others.items()}
        who, ticks, state = cleaning.sort_records(who, ticks, state)
        cleaned = CleanedRecords(
            names=names,
            obligor=who,
            ticks=ticks,
            state=state,
            clock=clock,
            h=len(self.states),
            default=None,
            cures=cures,
            span=Window(float(ticks.min()), float(ticks.max())),
            rows_given=rows_given,
            is_panel=bool(panel),
            order_is_guess=not ratings.are_in_order,
            covariates=others,
            lost_changes=lost_changes,
        )
        if not ratings.are_in_order:
            self.states = cleaning.order_by_risk(cleaned, self.states, notes)
        cleaned.default = labels.default_index(self.states, lambda i: cleaning.is_never_left(cleaned, i), default)
        notes += labels.note_guessed_default(self.states, cleaned.default, default)
        cleaning.settle_same_day(cleaned, same_day, notes)
        cleaning.settle_cures(cleaned, self.states, notes)
        cleaned.repaid = cleaning.find_repaid(cleaned, self.states)
        cleaning.note_withdrawals(cleaned, notes)
        self._cleaned = cleaned
        self.notes = tuple(notes)

    @property
    def default(self) -> Label | None:
        """The label of the default state, or None if there is none."""
        return None if self._cleaned.default is None else self.states[self._cleaned.default]

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names of the covariates."""
        return tuple(self._cleaned.covariates)

    def __len__(self) -> int:
        """The number of records that are left after cleaning."""
        return len(self._cleaned.state)

    def to_frame(self) -> pd.DataFrame:
        """Return the cleaned records as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each record, in order of obligor and time. The columns are `obligor`, `time` and `rating`, and
            then any covariates. A withdrawal has the rating NR.
        """
        import pandas as pd

        cleaned = self._cleaned
        ratings = np.array([*self.states, "NR"], dtype=object)[cleaned.state]
        columns = {
            "obligor": cleaned.names[cleaned.obligor],
            "time": cleaned.clock.show(cleaned.ticks),
            "rating": ratings,
        }
        return pd.DataFrame(columns | {name: one for name, one in cleaned.covariates.items() if name not in columns})

    def snapshots(self, *, exact_default: bool = False, end: Moment | None = None) -> Transitions:
        """Count each pair of an obligor's successive records as one observation, with any moves between them unseen.

        This suits ratings that were reviewed from time to time. If a record was made *because* the rating changed,
        use `fit_duration` or `cohorts` instead.

        Parameters
        ----------
        exact_default
            True if defaults and withdrawals carry their true date. A withdrawal then shows that the obligor had not
            defaulted by that time. With False, a gap that ends in a withdrawal is dropped. That overstates the
            probability of default (PD), unless an obligor in default is as likely as any other to leave unseen.
        end
            The time up to which defaults were recorded, as a date or in years like the records. It needs
            `exact_default=True`. Each obligor that is still rated is taken to have survived until then, and later
            records are dropped. Without `end`, defaults after a last review are counted but the survivors' time is
            not, which overstates PDs and gives a warning.

        Returns
        -------
        Transitions
            The observations, with one period for each distinct length of gap between records.
        """
        return reviews_of(self, exact_default=exact_default, end=end)[0]

    def cohorts(self, every: float = 1.0, *, start: Moment | None = None, end: Moment | None = None) -> Transitions:
        """Count the moves from the start to the end of each period, which is the cohort method.

        A rating holds until the obligor's next record. An obligor that is withdrawn during a period is dropped from
        that period, unless it was in default by then. Its time without default is lost, which overstates the
        probability of default (PD): if 20% of loans are repaid a year, a PD of 5% comes out near 5.6%. `fit_duration`
        and `snapshots(exact_default=True)` do count that time.

        Parameters
        ----------
        every
            The length of a period, in years.
        start
            When the first period starts, as a date or in years like the records. By default it is the time of the
            first record.
        end
            The time by which the last period must end, since only whole periods are counted. By default it is the
            time of the last record.

        Returns
        -------
        Transitions
            A matrix of counts for each period, labelled by the time at which the period starts.
        """
        every = checks.positive(every, "every")
        cleaned = self._cleaned
        grid = cohort_dates(cleaned, every, start, end)
        checks.fits_in_memory(8.0 * len(grid) * cleaned.h**2, f"{len(grid):,} matrices", "Choose a larger `every=`.")
        counts, dropped = cohort_counts(cleaned.with_departures(), grid)
        notes: list[Note] = []
        survivors.note_dropped(cleaned, dropped, "obligor-period", notes)
        return _transitions(
            self, rows_of(counts), np.full(len(counts), every), notes, [cleaned.show(tick) for tick in grid[:-1]]
        )

    def default_curves(
        self,
        t: ArrayLike,
        *,
        level: float = 0.95,
        every: float = 1.0,
        start: Moment | None = None,
        end: Moment | None = None,
    ) -> DefaultRates:
        """Measure each grade's cumulative default rate with no model, as rating agencies publish them.

        A cohort is all the obligors that are rated, and not in default, on one date. Each cohort is followed until
        `end`, and all are pooled by the Aalen-Johansen estimator. A withdrawal censors an obligor, and a repayment
        competes with default.

        Parameters
        ----------
        t
            The horizon in years, or a list of horizons.
        level
            The confidence level of the intervals. They allow for an obligor being in several cohorts, but not for
            the credit cycle.
        every
            The time between one cohort and the next, in years.
        start
            When the first cohort forms, as a date or in years like the records. By default it is the time of the
            first record.
        end
            The time up to which the cohorts are followed. By default it is the time of the last record.

        Returns
        -------
        DefaultRates
            The rates and their bounds, with a row for each horizon and a column for each state.
        """
        cleaned = self._cleaned
        labels.need_default(self.states, cleaned.default)
        times = np.atleast_1d(checks.times(t)).copy()
        if times.ndim > 1 or not times.size:
            raise InputError(f"t has shape {times.shape}; give one time in years, or a list of them.")
        first, last = cleaned.window(start, end)
        dates = cleaned.clock.grid(first, last, checks.positive(every, "every"))
        return default_rates_of(
            cleaned,
            self.states,
            dates=dates[dates < last],
            end=last,
            t=times,
            level=checks.level(level),
            notes=self.notes,
        )

    def __repr__(self) -> str:
        cleaned = self._cleaned
        first, last = map(cleaned.show, cleaned.span)
        size = f"{cleaned.rows_given:,} rows of {len(cleaned.names):,} obligors"
        return with_notes(f"Histories: {size}, {first} to {last}; states {listing(self.states, 30)}", self.notes)

    def _checked(self) -> Histories:
        expect(count_states(self.states, self._cleaned.default) == self._cleaned.h, "the states are miscounted")
        return histories_of(self._cleaned, self.states, self.notes)


def _transitions(
    histories: Histories, rows: Rows, horizons: Array, notes: Sequence[Note], periods: Sequence[str] = ()
) -> Transitions:
    cleaned = histories._cleaned
    observations = Observations(rows, horizons, cleaned.h, cleaned.default, cleaned.order_is_guess)
    return transitions_of(observations, histories.states, notes=(*histories.notes, *notes), periods=periods)


def reviews_of(
    histories: Histories, *, exact_default: bool, end: Moment | None
) -> tuple[Transitions, CleanedRecords, Array]:
    """Its `snapshots`, the records that those rest on, and the one that each observation starts from."""
    cleaned = histories._cleaned
    notes: list[Note] = []
    if not exact_default:
        if end is not None:
            raise InputError(
                "`end=` is the time up to which defaults were recorded at their true date, "
                "so it needs `exact_default=True`."
            )
        rows, gaps, records = successive_pairs(cleaned)
        survivors.note_dropped(cleaned, cleaned.gaps_to_withdrawals(), "gap", notes)
        return _transitions(histories, rows, gaps, notes), cleaned, records

    if cleaned.default is None:
        raise InputError("`exact_default=True` needs a default state; name it with `default=`.")
    last = None if end is None else cleaned.tick_of(end, "end")
    if last is not None:
        cleaned = survivors.drop_later_records(cleaned, last, notes)
    rows, gaps, records = successive_pairs(cleaned, survivors.find_survivals(cleaned, histories.states, last))
    survivors.note_time_counted(cleaned, rows, gaps, end=last, notes=notes)
    if last is None:
        survivors.warn_of_missing_end(cleaned, histories.states, notes)
    survivors.warn_of_unreviewed_grades(rows, histories.states, notes)
    return _transitions(histories, rows, gaps, notes), cleaned, records


def pooled_moves(histories: Histories, counts: Array, years: float, notes: Sequence[Note]) -> Transitions:
    """Some `counts` ``(h, h)`` of its records, with its labels and notes."""
    return _transitions(histories, rows_of(counts[None]), np.array([years]), notes)


def histories_of(cleaned: CleanedRecords, states: tuple[Label, ...], notes: tuple[Note, ...] = ()) -> Histories:
    """Label records that are already checked."""
    cleaned.repaid = cleaning.find_repaid(cleaned, states)
    return assembled(Histories, states=states, notes=notes, _cleaned=cleaned)


def simulated_histories(
    obligor: Array, time: Array, state: Array, states: tuple[Label, ...], default: int | None
) -> Histories:
    """From records in order, with obligors numbered from 0 and times in years from 0."""
    distinct = np.append((np.diff(obligor) != 0) | (np.diff(time) > 0), True)  # Two times may round to one.
    cleaned = CleanedRecords(
        names=np.arange(obligor[-1] + 1),
        obligor=obligor[distinct],
        ticks=time[distinct],
        state=state[distinct],
        clock=Clock(dated=False),
        h=len(states),
        default=default,
        cures="keep",
        span=Window(0.0, float(time.max())),
        rows_given=int(distinct.sum()),
    )
    return histories_of(cleaned, states)
