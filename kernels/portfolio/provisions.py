"""Expected credit loss, loan by loan: ``Σ (PD(t_k) - PD(t_k-1)) × amount × balance at t_k-1 × discount to t_k``.

The sum is linear in the PDs. So beside each loan's loss under one set of curves, the kernel adds up what each PD is
multiplied by, which gives the total under any other.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.jit import Array, inline, kernel, step
from ctmc_fast.kernels.base.vectors import F64, I64, LANES, Accumulator, Vector, loop, unpack_arrays
from ctmc_fast.kernels.portfolio.balances import (
    LIFETIME,
    TWELVE_MONTH,
    Terms,
    first_repayment,
    owed_in_short_period,
    whole_periods,
)

LOSSES, PDS = range(2)  # The figures of each loan.
COEFFICIENTS = 12  # Of a Chebyshev series.
_DISCOUNTS, _PAID = range(2)  # The rows of scratch.


class Loans(NamedTuple):
    """By position."""

    terms: Terms
    amount: Array  # LGD × exposure
    grade: Array
    horizon: Array  # Which of its two losses counts in the totals.
    hazard: Array  # Empty if the grades give the PDs.


class Curves(NamedTuple):
    """By grade: PDs, or what they are multiplied by. Between the `knots`, a PD is a Chebyshev series in time."""

    steps: Array  # (grades, periods), padded to `LANES`: the rise over each whole period
    levels: Array  # (grades, periods + 1): at the start of each
    series: Array  # (grades, knots - 1, COEFFICIENTS)


@intrinsic
def _sum_periods(typing: Any, steps: Any, totals: Any, lanes: Any, count: Any, ratios: Any) -> Any:
    """Sum the `steps` times their weights, and add the weights to the `totals` if they are to be kept."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        steps, totals, lanes = unpack_arrays(context, builder, signature.args[:3], values[:3])
        discount, growth, paid, per_paid, kept = (builder.extract_value(values[4], k) for k in range(5))
        discounts = Accumulator(Vector.load(builder, lanes.data, I64(_DISCOUNTS * LANES)))
        payments = Accumulator(Vector.load(builder, lanes.data, I64(_PAID * LANES)))
        zero = Vector.constant(builder, F64, [0.0] * LANES)
        places = Vector.constant(builder, F64, [float(lane) for lane in range(LANES)])
        total = Accumulator(zero)
        with loop(builder, values[3], LANES) as at:
            left = builder.sitofp(builder.sub(values[3], at), F64)
            weights = (discounts.get() * (zero + 1.0 - payments.get() * per_paid)).where(places < left, 0.0)
            total.add(weights * Vector.load(builder, steps.data, at))
            (Vector.load(builder, totals.data, at) + weights * kept).store(totals.data, at)
            discounts.set(discounts.get() * discount)
            payments.set(payments.get() * growth + paid)
        return total.get().reduce(Vector.__add__)

    return types.float64(steps, totals, lanes, types.int64, ratios), generate


@inline
def _pd_at(series: Array, totals: Array, knots: Array, t: float, weight: float) -> float:
    """Also add `weight` times each polynomial to the `totals`."""
    low, high = 0, len(knots) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= t else (low, middle)
    x = 2.0 * (t - knots[low]) / (knots[high] - knots[low]) - 1.0
    before, polynomial = x, 1.0
    pd = 0.0
    for j in range(COEFFICIENTS):
        pd += series[low, j] * polynomial
        totals[low, j] += weight * polynomial
        before, polynomial = polynomial, 2.0 * x * polynomial - before
    return pd


@step
def _run(
    loans: Loans, period: float, knots: Array, curves: Curves, totals: Curves, lanes: Array, short: Array, out: Array
) -> None:
    terms = loans.terms
    for n in range(len(loans.amount)):
        grade, growth = loans.grade[n], terms.growth[n]
        hazard = loans.hazard[n] if len(loans.hazard) else 0.0
        a_period = math.exp(-terms.discount[n] * period)
        first = loans.amount[n] * a_period * (1.0 + terms.accrual[n] * period)
        if len(loans.hazard):  # PDs that fall by a constant ratio go into the discounts, and the steps are 1.
            first *= -math.expm1(-hazard * period)
            a_period *= math.exp(-hazard * period)
        discount, grown, paid = 1.0, 1.0, 0.0
        for lane in range(LANES):
            lanes[_DISCOUNTS, lane], lanes[_PAID, lane] = first * discount, paid
            discount, grown, paid = discount * a_period, grown * growth, paid + grown
        per_paid = first_repayment(terms.repaid[n], terms.maturity[n] / period, growth)

        for horizon in (TWELVE_MONTH, LIFETIME):
            end = terms.maturity[n] if horizon == LIFETIME else min(terms.maturity[n], 1.0)
            kept = 1.0 if loans.horizon[n] == horizon else 0.0
            whole, has_short = whole_periods(end, period)
            ratios = (discount, grown, paid, per_paid, kept)
            loss = _sum_periods(curves.steps[grade], totals.steps[grade], lanes, whole, ratios)
            pd = -math.expm1(-hazard * end) if len(loans.hazard) else curves.levels[grade, whole]
            if has_short:
                owed = owed_in_short_period(terms, n, per_paid, whole, period, end)
                weight = loans.amount[n] * owed * math.exp(-terms.discount[n] * end)
                if len(loans.hazard):
                    start = whole * period
                    rise = math.exp(-hazard * start) * -math.expm1(-hazard * (end - start))
                else:
                    rise = max(_pd_at(curves.series[grade], totals.series[grade], knots, end, kept * weight) - pd, 0.0)
                    pd += rise
                    totals.levels[grade, whole] -= kept * weight
                loss += weight * rise
                short[whole] += kept * weight * rise
            out[LOSSES, horizon, n], out[PDS, horizon, n] = loss, min(pd, 1.0)


@kernel
def expected_losses(
    loans: Loans, period: float, knots: Array, curves: Curves, totals: Curves, short: Array, out: Array
) -> None:
    """Fill `out` ``(figures, horizons, loans)``, and add to the `totals`. The curves must reach the last maturity.

    The losses in short last periods are also added to `short`, by period.
    """
    _run(loans, period, knots, curves, totals, np.empty((2, LANES)), short, out)
