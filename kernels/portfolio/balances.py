"""The balance of a loan that amortises, as a share of what is owed now.

After k of n payments it is ``1 - A(k) / A(n)``, with ``A(k) = 1 + g + … + g^(k-1)``: an annuity whose debt grows by g a
period, or a linear schedule if g is 1. Nothing of a bullet is repaid before its end, so its ``1 / A(n)`` counts as 0.
"""

import math

from ctmc_fast.kernels.base.jit import Array, inline, kernel

BULLET, LINEAR, ANNUITY = range(3)
SLACK = 1e-9  # Of a period: with less left over, there is no short last one.


@inline
def _paid_after(payments: float, growth: float) -> float:
    return payments if growth == 1.0 else math.expm1(payments * math.log(growth)) / (growth - 1.0)


@inline
def first_repayment(repayment: int, periods: float, growth: float) -> float:
    """``1 / A(n)``."""
    return 0.0 if repayment == BULLET else 1.0 / _paid_after(max(periods, SLACK), growth)


@inline
def balance_after(payments: float, growth: float, first: float) -> float:
    return max(1.0 - first * _paid_after(payments, growth), 0.0) if first else 1.0


@kernel
def fill_balances(repayment: Array, periods: Array, growth: Array, payments: Array, out: Array) -> None:
    """The rows of `out` take each loan's first repayment, and its balance after so many `payments`."""
    for n in range(len(repayment)):
        out[0, n] = first_repayment(repayment[n], periods[n], growth[n])
        out[1, n] = balance_after(payments[n], growth[n], out[0, n])
