"""Cumulative default rates with no model, by the estimator of Aalen and Johansen.

Each cohort's members are followed from their grade on its date. A withdrawal censors a member, and a repayment
competes with default. The variance adds up each member's influence on the estimate within its obligor before squaring,
as the same obligor is in many cohorts.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from ..base.hints import Label
from ..base.interval import Interval, labelled
from ..base.notes import Note
from ..base.stored import Floats, StateLabels, expect_shape
from ..base.text import probability, table, with_notes
from ..kernels.base.jit import Array
from .cleaned_records import WITHDRAWN, CleanedRecords
from .cohorts import members_of

_DECIMALS = 7  # Of a year. Times that agree to so many are tied.
_TIE = 10.0**-_DECIMALS
_DAYS_A_MONTH, _DAYS_OF_FEBRUARY = 30, 28
_METHOD = "Aalen-Johansen"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DefaultRates(Interval):
    """Observed cumulative default rates for each grade, with confidence intervals.

    `Histories.default_curves` returns these, and `calibrate` takes them as its targets.

    Attributes
    ----------
    value : numpy.ndarray
        The share of obligors that had defaulted, with a row for each time in `t` and a column for each state. It is
        NaN where no obligor of that grade was followed for so long, and 1 for the default state.
    low : numpy.ndarray
        The lower bounds, in the same shape. They are Clopper-Pearson bounds at the effective number of obligors.
    high : numpy.ndarray
        The upper bounds, in the same shape.
    level : float
        The confidence level of the bounds.
    method : str
        The estimator of the rates, `"Aalen-Johansen"`.
    t : numpy.ndarray
        The horizons, in years.
    states : tuple
        The labels of the columns, from best to worst.
    notes : tuple of Note
        How the records were cleaned, and which cohorts were pooled.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> rates = cf.read_histories("examples/momentum.csv").default_curves([1, 5])
    >>> print(rates.to_frame().loc[["BB", "B"]].round(3))
                 value    low   high
    grade years
    BB    1.0    0.015  0.011  0.021
          5.0    0.094  0.072  0.120
    B     1.0    0.032  0.025  0.041
          5.0    0.166  0.135  0.201
    """

    _: dataclasses.KW_ONLY
    value: Floats
    t: Floats
    states: StateLabels

    def __repr__(self) -> str:
        rows = [[state, *row] for state, row in zip(self.states, self.value.T.tolist(), strict=True)]
        shown = table(["", *(f"{years:.4g}y" for years in self.t)], rows, probability)
        return with_notes(f"Observed cumulative default rates\n{shown}", self.notes)

    def _checked(self) -> Self:
        expect_shape((len(self.t), len(self.states)), self.value)
        return super()._checked()


class _Followed(NamedTuple):
    """By member."""

    years: Array
    defaults: Array
    leaves: Array  # By default or repayment.
    obligor: Array


def _years(cleaned: CleanedRecords, ticks: Array) -> Array:
    """Dates count in months of 30 days, so that the same day of two months, or their ends, are whole months apart."""
    if not cleaned.clock.dated:
        return ticks
    distinct, place = np.unique(np.floor(ticks), return_inverse=True)
    dates = cleaned.clock.show(distinct).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    day = (dates - months).astype(np.int64) + 1
    is_february = months.astype(np.int64) % 12 == 1
    is_end = day >= np.where(is_february, _DAYS_OF_FEBRUARY, _DAYS_A_MONTH)
    return (months.astype(np.int64) + np.where(is_end, 1.0, day / _DAYS_A_MONTH))[place] / 12


def _of_grade(members: _Followed, t: Array) -> tuple[Array, Array]:
    """The rates at the times `t`, and the number of independent obligors that would give each its variance."""
    times, place = np.unique(members.years, return_inverse=True)
    at_risk = np.cumsum(np.bincount(place)[::-1])[::-1]
    defaults, leavers = np.bincount(place, members.defaults), np.bincount(place, members.leaves)
    surviving = np.cumprod(1 - leavers / at_risk)
    per_default = np.append(1.0, surviving[:-1]) / at_risk  # What one default at each time adds to the rate.
    rates = np.cumsum(per_default * defaults)
    per_leaver = 1 / np.maximum(at_risk - leavers, 1.0)  # The share that one who leaves takes from all later defaults.
    due_to_default = np.cumsum(per_default * defaults / at_risk)
    due_to_leave = np.cumsum(per_leaver * leavers / at_risk)
    due_times_rate = np.cumsum(per_leaver * leavers / at_risk * rates)
    obligor = np.unique(members.obligor, return_inverse=True)[1]
    longest = np.zeros(obligor.max() + 1)
    np.maximum.at(longest, obligor, members.years)

    values, sizes = np.full((2, len(t)), np.nan)
    for k, years in enumerate(t.tolist()):
        if years > times[-1] + _TIE and surviving[-1] > 0:
            continue
        last = int(np.searchsorted(times, years + _TIE, side="right")) - 1
        values[k] = rate = min(rates[last], 1.0) if last >= 0 else 0.0
        sizes[k] = np.count_nonzero(longest >= years - _TIE) if rate == 0 else len(longest)
        if 0 < rate < 1 - 1e-12:
            own, has_ended = np.minimum(place, last), place <= last
            influences = has_ended * (
                members.defaults * per_default[own] - members.leaves * (rate - rates[own]) * per_leaver[own]
            )
            influences += rate * due_to_leave[own] - due_times_rate[own] - due_to_default[own]
            variance = np.square(np.bincount(obligor, influences)).sum()
            sizes[k] = min(rate * (1 - rate) / max(variance, np.finfo(float).tiny), len(place))
    return values, np.maximum(sizes, 1.0)


def _bounds(rates: Array, sizes: Array, level: float) -> tuple[Array, Array]:
    """Clopper and Pearson's, at the effective sample size (Korn and Graubard, 1998)."""
    from scipy import special

    tail, defaults = (1 - level) / 2, rates * sizes
    low = np.where(rates == 0, 0.0, special.betaincinv(defaults, sizes - defaults + 1, tail))
    return low, np.where(rates == 1, 1.0, special.betaincinv(defaults + 1, sizes - defaults, 1 - tail))


def default_rates_of(
    cleaned: CleanedRecords,
    states: tuple[Label, ...],
    *,
    dates: Array,
    end: float,
    t: Array,
    level: float,
    notes: tuple[Note, ...],
) -> DefaultRates:
    members = members_of(cleaned, dates)
    leaves = (members.exit_state != WITHDRAWN) & (members.exit_time <= end)
    years = _years(cleaned, np.minimum(members.exit_time, end)) - _years(cleaned, dates)[members.cohort]
    followed = _Followed(
        years=years.round(_DECIMALS),
        defaults=leaves & (members.exit_state == cleaned.default),
        leaves=leaves,
        obligor=cleaned.obligor[members.record],
    )
    grade = cleaned.state[members.record]
    value, sizes = np.full((2, len(t), len(states)), np.nan)
    for i in np.unique(grade):
        value[:, i], sizes[:, i] = _of_grade(_Followed(*(column[grade == i] for column in followed)), t)
    low, high = _bounds(value, sizes, level)
    for figures in (value, low, high):
        figures[:, cleaned.default], figures[:, list(cleaned.repaid)] = 1.0, 0.0
    text = (
        f"The rates pool {len(dates):,} cohorts, from {cleaned.show(dates[0])} on. Their intervals allow for an "
        "obligor being in several, but not for the credit cycle: other years would give other rates."
    )
    found = DefaultRates(
        low, high, level, _METHOD, (*notes, Note(text, "cohorts_pooled")), value=value, t=t, states=states
    )
    return labelled(found, states, t)
