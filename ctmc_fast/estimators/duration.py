"""The exact-time estimator: jumps over time at risk."""

from __future__ import annotations

import dataclasses
from typing import Self

import numpy as np

from ..base import checks
from ..base.errors import InputError, caution
from ..base.hints import ArrayLike, Moment
from ..base.interval import Interval
from ..base.labels import without_data
from ..base.notes import Note
from ..base.stored import Floats, expect_shape
from ..data.cleaned_records import WITHDRAWN, CleanedRecords, Window, durations
from ..data.cohorts import members_of
from ..data.histories import Histories
from ..kernels.base.jit import Array
from ..models.chain import MarkovChain, chain_of
from ..models.rates import Rates, close_rows
from .base.fit import note_missing_grades
from .momentum.review import note_strong_momentum
from .uncertainty.default_counts import contradicted_pds
from .uncertainty.intervals import RateCovariance, WaldFit

_LARGE_RATIO = 1.5  # Between a one-year PD and the share that defaulted.
_MOST_YEARS = 200


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DurationFit(WaldFit):
    """A generator estimated from the exact times of rating changes, by `fit_duration`.

    It has all the attributes of a `Fit`, and these two.

    Attributes
    ----------
    jumps : numpy.ndarray
        The number of moves seen from each state (rows) to each state (columns).
    holding_times : numpy.ndarray
        The years at risk in each state, added up over the obligors.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_duration(cf.read_histories("examples/momentum.csv"))
    >>> b, d = fit.chain.states.index("B"), fit.chain.states.index("D")
    >>> print(f"{fit.jumps[b, d]:.0f} defaults from B in {fit.holding_times[b]:.0f} years")
    58 defaults from B in 2069 years
    >>> print(f"A rate of {fit.generator[b, d]:.4f}, with a standard error of {fit.standard_errors()[b, d]:.4f}")
    A rate of 0.0280, with a standard error of 0.0037

    Intervals for the rates from B, for its one-year transition probabilities, and for five-year default probabilities:

    >>> print(fit.confidence_interval().to_frame().loc["B"].loc[["C", "D"]].round(3))
          low   high
    to
    C   0.119  0.151
    D   0.021  0.035
    >>> print(fit.transition_interval(1).to_frame().loc["B"].loc[["C", "D"]].round(3))
          low   high
    to
    C   0.097  0.120
    D   0.023  0.036
    >>> print(fit.default_interval(5).to_frame().loc[["BB", "B"]].round(3))
             low   high
    grade
    BB     0.063  0.091
    B      0.130  0.174
    """

    jumps: Floats
    holding_times: Floats

    def _covariance(self) -> RateCovariance:
        rows, columns = self.free_rates.T
        errors = np.sqrt(self.jumps[rows, columns]) / self.holding_times[rows]
        return RateCovariance(
            root=np.diag(errors),
            loose=np.empty((len(rows), 0)),
            blamed=np.zeros(len(rows), dtype=bool),
            eigenvalues=np.ones(len(rows)),
        )

    def _estimated(self) -> Array:
        estimated = (self.holding_times > 0)[:, None] & ~np.eye(len(self.jumps), dtype=bool)
        default = self.chain._rates.default
        if default is not None and not self.jumps[default].any():
            estimated[default] = False
        return estimated

    def _moves_seen(self) -> Array:
        return self.jumps

    def default_interval(self, t: ArrayLike = 1.0, level: float = 0.95, *, method: str = "delta") -> Interval:
        """Compute a confidence interval for each grade's probability of default (PD), by the delta method.

        The interval is far too narrow for a grade from which no default was seen.

        Parameters
        ----------
        t
            The horizon in years, or an array of horizons.
        level
            The confidence level, between 0 and 1.
        method
            Only `"delta"` is available for this estimator.

        Returns
        -------
        Interval
            Bounds on the PD of each state. For several horizons, the axes of `t` come first.
        """
        if method != "delta":
            raise InputError(f"The duration estimator has only intervals by the method 'delta', not {method!r}.")
        return self._delta_default_interval(t, level)

    def _checked(self) -> Self:
        expect_shape(self.generator.shape, self.jumps)
        expect_shape(self.generator.shape[:1], self.holding_times)
        return self


def _check_one_year_pds(cleaned: CleanedRecords, window: Window, chain: MarkovChain, notes: list[Note]) -> None:
    """Against yearly cohorts of the same records. One that is withdrawn counts for the time that it was seen."""
    if cleaned.default is None or not 1 <= (window.end - window.start) / cleaned.clock.year <= _MOST_YEARS:
        return
    dates = cleaned.clock.grid(*window, 1.0)
    members = members_of(cleaned, dates)
    places, reached = members.after_one_period(cleaned)
    grade = cleaned.state[members.record[places]]
    seen = (members.exit_time[places] - dates[members.cohort[places]]) / cleaned.clock.year
    obligors = np.bincount(grade, np.where(reached == WITHDRAWN, seen, 1.0), cleaned.h)
    defaults = np.bincount(grade[reached == cleaned.default], minlength=cleaned.h)
    if found := contradicted_pds(chain.states, obligors, defaults, chain.default_probability(1.0), ratio=_LARGE_RATIO):
        text = (
            f"The records contradict the fit's one-year PDs: it gives {found}. Obligors that were just downgraded "
            "often fall further, which a Markov chain misses. For one-year PDs, fit yearly `cohorts()` instead."
        )
        caution(notes, Note(text, code="pds_contradicted"))


def fit_duration(
    histories: Histories, *, start: Moment | None = None, end: Moment | None = None, until_last_record: bool = False
) -> DurationFit:
    """Estimate the maximum-likelihood generator from records that give every change of rating at its true time.

    This is the duration method: the rate from one state to another is the number of such moves, divided by the years
    at risk in the first state. An obligor is at risk from its first record, and its last rating holds to the end of
    the observation window.

    Parameters
    ----------
    histories
        The rating records.
    start
        The start of the observation window, as a date or in years like the records. By default it is the time of
        the first record of all.
    end
        The end of the window. By default it is the time of the last record of all.
    until_last_record
        If True, an obligor's time at risk stops at its own last record, as with `exacttimes=TRUE` in the R package
        msm. That suits data in which each obligor's last record says when it was last seen. If only changes are
        recorded, it drops the quiet time after the last change, and so overstates the rates. Histories that are a
        panel are always counted in this way.

    Returns
    -------
    DurationFit
        The estimated chain, with the moves and years at risk behind it, and methods for its confidence intervals.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_duration(cf.read_histories("examples/momentum.csv"), start="2015-01-01")
    >>> print(fit.default_table(1).loc[["BBB", "BB", "B"]].round(4))
            value     low    high
    grade
    BBB    0.0052  0.0022  0.0083
    BB     0.0101  0.0059  0.0144
    B      0.0332  0.0244  0.0419
    """
    if not isinstance(histories, Histories):
        raise InputError(f"fit_duration takes Histories, not {type(histories).__name__}. For a matrix, use `fit_em`.")
    cleaned = histories._cleaned
    if until_last_record and not cleaned.followed().any():
        raise InputError("No obligor has a second record, so `until_last_record=True` leaves no time at risk.")
    window = cleaned.window(start, end)
    jumps, holding_times = durations(cleaned, window, until_last_record=until_last_record or cleaned.is_panel)
    if not holding_times.any():
        raise InputError("No obligor is at risk within the window; check `start=` and `end=`.")
    rates = jumps / np.where(holding_times > 0, holding_times, 1.0)[:, None]
    unwatched = (i for i, time in enumerate(holding_times) if time == 0 and i != cleaned.default)
    unobserved = without_data(unwatched, histories.states)
    inside = Rates(close_rows(rates), cleaned.default, unobserved, order_is_guess=cleaned.order_is_guess)
    chain = chain_of(inside, histories.states)
    notes = list(histories.notes)
    as_counted = dataclasses.replace(cleaned, is_panel=until_last_record or cleaned.is_panel)
    _check_one_year_pds(as_counted, window, chain, notes)
    notes += note_strong_momentum(as_counted, window, histories.states)
    seen = jumps > 0
    return DurationFit(
        method="Duration",
        chain=chain,
        log_likelihood=float(jumps[seen] @ (np.log(rates[seen]) - 1)),
        notes=note_missing_grades(notes, chain),
        jumps=checks.frozen(jumps),
        holding_times=checks.frozen(holding_times),
    )
