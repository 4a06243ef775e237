"""The balance of a loan that amortises, as a share of what is owed now.

After k of n payments it is ``1 - r A(k) / A(n)``, with ``A(k) = 1 + g + … + g^(k-1)``: an annuity whose debt grows by g
a period, or a linear schedule if g is 1. Here r is the share that those payments *repay*. It is 0 for a bullet, and
below 1 for any other loan that ends in a balloon.
"""

import math
from typing import NamedTuple

from ctmc_fast.kernels.base.jit import Array, inline, kernel

BULLET, LINEAR, ANNUITY = range(3)
SLACK = 1e-9  # Of a period: with less left over, there is no short last one.
TWELVE_MONTH, LIFETIME = range(2)  # The horizons of a provision.


class Terms(NamedTuple):
    """By loan."""

    maturity: Array
    discount: Array  # A continuous rate a year.
    growth: Array  # g; 1 unless it is an annuity
    repaid: Array  # r
    accrual: Array  # The yearly rate of the interest that a default adds to the balance; 0 if it adds none.


@inline
def _paid_after(payments: float, growth: float) -> float:
    return payments if growth == 1.0 else math.expm1(payments * math.log(growth)) / (growth - 1.0)


@inline
def first_repayment(repaid: float, periods: float, growth: float) -> float:
    """``r / A(n)``."""
    return 0.0 if repaid == 0.0 else repaid / _paid_after(max(periods, SLACK), growth)


@inline
def balance_after(payments: float, growth: float, first: float) -> float:
    return max(1.0 - first * _paid_after(payments, growth), 0.0) if first else 1.0


@inline
def whole_periods(end: float, period: float) -> tuple[int, bool]:
    """How many there are before `end`, and whether a short one follows."""
    whole = int(end / period + SLACK)
    return whole, end - whole * period > SLACK * period


@inline
def owed_in_short_period(terms: Terms, n: int, first: float, whole: int, period: float, end: float) -> float:
    """Loan n's exposure to a default between its last `whole` period and `end`."""
    return balance_after(float(whole), terms.growth[n], first) * (1.0 + terms.accrual[n] * (end - whole * period))


@kernel
def fill_balances(repaid: Array, periods: Array, growth: Array, payments: Array, out: Array) -> None:
    """The rows of `out` take each loan's first repayment, and its balance after so many `payments`."""
    for n in range(len(repaid)):
        out[0, n] = first_repayment(repaid[n], periods[n], growth[n])
        out[1, n] = balance_after(payments[n], growth[n], out[0, n])
