"""The time of a default, for positions that mature or amortise within a period.

An obligor's credit index also dates its default: it has defaulted by t if the index is below the cut of its PD over t.
So a position that matures early loses only below a cut of its own, and a loan loses the balance that is left at that
date. Such positions are *dated*. Given a default, the obligor's uniform is drawn afresh below its chance of default.
"""

from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, inline
from ctmc_fast.kernels.portfolio.balances import balance_after
from ctmc_fast.kernels.portfolio.movers import is_below, normal_cdf

NOT_DATED = -1


class Maturities(NamedTuple):
    """All are empty if no position is dated, and the payments' three if none amortises.

    Where ratings are carried, the dates depend on the rating. The `cuts` then have a row for each outcome that stands
    for a grade. The `payment_cuts` have a table for each step, and a schedule for each class. Every `amount` is 0.
    """

    schedule_of: Array  # (obligors,): its row of `payment_cuts`; `NOT_DATED` if it has no dated position
    table_of_period: Array
    amount: Array  # (positions,): what a dated position with a fixed LGD loses in a default at once; else 0
    cuts: Array  # (tables, positions): at its maturity; infinite if it lasts the period
    payment_cuts: Array  # (tables, schedules, payments), float32: at each payment within the period
    growth: Array  # (positions,): as in `balances`
    first_repayment: Array
    years: Array  # (positions,): to its maturity, if ratings are carried; else empty


class Date(NamedTuple):
    """A default comes before the time of a cut if ``uniform < Φ(cut × scale - shift)``."""

    uniform: float
    scale: float
    shift: float
    table: int  # `NOT_DATED` if the date makes no difference.
    payments: int  # Those made before it.


@inline
def no_date() -> Date:
    return Date(0.0, 0.0, 0.0, NOT_DATED, 0)


@inline
def is_dated(maturities: Maturities, n: int) -> bool:
    return len(maturities.schedule_of) > 0 and maturities.schedule_of[n] != NOT_DATED


@inline
def date_default(
    maturities: Maturities, n: int, period: int, draw: float, cut: float, scale: float, shift: float
) -> Date:
    """From a uniform `draw`, and the `cut` of obligor n's default within the whole period."""
    uniform = draw * normal_cdf(cut * scale - shift)
    table = maturities.table_of_period[period]
    low, high = 0, maturities.payment_cuts.shape[2]
    while low < high:
        middle = (low + high) // 2
        if is_below(uniform, maturities.payment_cuts[table, maturities.schedule_of[n], middle] * scale - shift):
            high = middle
        else:
            low = middle + 1
    return Date(uniform, scale, shift, table, low)


@inline
def share_at_risk(maturities: Maturities, position: int, date: Date) -> float:
    """The part of a position that is still there at the date."""
    cut = maturities.cuts[date.table, position]
    if cut < np.inf and not is_below(date.uniform, cut * date.scale - date.shift):
        return 0.0
    if date.payments == 0:
        return 1.0
    return balance_after(float(date.payments), maturities.growth[position], maturities.first_repayment[position])
