"""Rating records: who had which rating, and when."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .. import checks, labels
from ..coded import aligned, factorize
from ..errors import InputError, listing
from ..hints import ArrayLike, Column, Frame, Label, Moment, States
from ..kernels.base.jit import Array
from ..notes import Note
from ..storable import Storable
from ..text import with_notes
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
    """Rating records: who had which rating, and when. Rows may come in any order.

    Parameters
    ----------
    obligor, time, rating
        One entry a record. Times are dates, or numbers of years. A year is 365.25 days.
    states, default
        As for `Transitions`. Without `states`, agency scales and numbers sort themselves, other labels go by their
        risk, and outlooks are dropped. SD, Charged Off and the like count as default, and NA as no record.
    withdrawn
        Ratings that mean leaving the sample, besides the usual names such as NR and WR. A withdrawal ends the
        obligor's time at risk; a later rating starts it again. A repayment, such as Prepaid, is a state unless it
        is named here, or `states` leaves it out.
    same_day
        Which of an obligor's records at one time counts: ``"worst"`` (default, then withdrawal, then the lowest grade),
        ``"best"``, or the ``"first"`` or ``"last"`` row.
    cures
        A rating after default starts a ``"new"`` history; or is a move out of default (``"keep"``); or is dropped with
        all that follows (``"drop"``).
    panel
        Whether each obligor has a record in every period while it is in the sample, so that its time at risk ends at
        its last. Otherwise a last rating holds on. `read_histories` tells this from the records.
    covariates
        For `fit_regression`: a mapping or a DataFrame of numbers or labels, one a record.

    Attributes
    ----------
    states, notes : tuple
        The labels, and each rule that was applied with the number of rows it touched.
    """

    states: tuple[Label, ...]
    notes: tuple[Note, ...]
    _cleaned: CleanedRecords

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
        """The label of the default state, if there is one."""
        return None if self._cleaned.default is None else self.states[self._cleaned.default]

    @property
    def covariates(self) -> tuple[str, ...]:
        """Their names."""
        return tuple(self._cleaned.covariates)

    def __len__(self) -> int:
        """The number of records that the rules left."""
        return len(self._cleaned.state)

    def to_frame(self) -> pd.DataFrame:
        """The records that the rules left, by obligor and time. A withdrawal is rated NR."""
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
        """Each pair of successive records as one observation, with whatever happened between them unseen.

        This suits ratings that were looked at from time to time. Records made *because* the rating changed belong to
        `fit_duration` or `cohorts`.

        Parameters
        ----------
        exact_default
            Whether defaults and withdrawals carry their true date. A withdrawal then shows that the obligor had not
            defaulted by that time. Otherwise a gap that ends in a withdrawal is dropped, which overstates PDs unless
            an obligor in default is as likely as any other to leave unseen.
        end
            With `exact_default`, the time up to which defaults were recorded. Each obligor still rated is taken to
            have survived until then, and later records are dropped. Without it the defaults after a last review count
            and the survivors' time does not, which overstates PDs, and warns.
        """
        return reviews_of(self, exact_default=exact_default, end=end)[0]

    def cohorts(self, every: float = 1.0, *, start: Moment | None = None, end: Moment | None = None) -> Transitions:
        """Counts for each whole period of `every` years from `start` to `end`, by default the first and last record.

        A rating holds until the obligor's next record. An obligor withdrawn during a period is dropped from it,
        unless it was in default by then. Its time without default is lost, which overstates PDs: with 20% repaid a
        year, a PD of 5% comes out near 5.6%. `fit_duration` and ``snapshots(exact_default=True)`` count that time.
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
        """Each grade's observed cumulative default rate, with no model, as rating agencies publish them.

        A cohort forms `every` so many years from `start`, and is followed until `end`. By default those are the first
        and the last record. A withdrawal censors an obligor, and a repayment competes with default.

        Parameters
        ----------
        t
            The horizons, in years.
        level
            Of the intervals, which allow for an obligor being in several cohorts.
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


def _transitions(
    histories: Histories, rows: Rows, horizons: Array, notes: Sequence[Note], periods: Sequence[str] = ()
) -> Transitions:
    observations = Observations(rows, horizons, histories._cleaned.h, histories._cleaned.default)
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
        survivors.note_dropped(cleaned, int(cleaned.withdrawn_next().sum()), "gap", notes)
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


def cleaned_records_of(histories: Histories) -> CleanedRecords:
    return histories._cleaned


def histories_of(cleaned: CleanedRecords, states: tuple[Label, ...], notes: tuple[Note, ...] = ()) -> Histories:
    """Label records that are already checked."""
    histories = Histories.__new__(Histories)
    cleaned.repaid = cleaning.find_repaid(cleaned, states)
    histories._cleaned = cleaned
    histories.states = states
    histories.notes = notes
    return histories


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
