"""Positions' values from their cash flows, for one unit of principal, on a curve of zero rates for each grade.

A bullet pays its coupons at even intervals, counted back from its maturity. A loan that amortises pays at the end of
each `period` from today. A position is valued at an *age*, or at its maturity if that is sooner. A bullet's value
includes any payment on that date. A loan's is for one unit of the balance that is left after it.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.lanes import (
    BLOCK,
    GRADES_A_BLOCK,
    add_discounted,
    fill,
    new_blocks,
    set_log_growth,
    set_ratio,
    set_two_products,
)
from ctmc_fast.kernels.portfolio.balances import SLACK, balance_after, whole_periods

LEAST_GROWTH = 0.01  # Of 1 plus a rate, with its spread.
_LARGEST_DISCOUNT = 200.0  # As a logarithm.
_MOST_STEPS, _SAME_PRICE = 100, 1e-13


class Bonds(NamedTuple):
    """By position."""

    maturity: Array
    coupon: Array  # A year.
    payments_a_year: Array  # Of a bullet.
    growth: Array  # As in `balances`.
    first_repayment: Array  # 0 for a bullet.
    period: float


class ZeroCurves(NamedTuple):
    tenors: Array  # Rising, from before 0 to past every maturity.
    rates: Array  # (tenors, grades), padded to a multiple of `GRADES_A_BLOCK`


class _Flows(NamedTuple):
    times: Array  # From the date of the valuation.
    amounts: Array
    pieces: Array  # The tenor before each,
    shares: Array  # and how far it lies towards the next.
    rates: Array  # On one grade's curve.
    log_growth: Array  # (flows, BLOCK), on some grades' curves
    scratch: Array  # (4, BLOCK)


@allocator
def _new_flows(bonds: Bonds) -> _Flows:
    most = 0.0
    for n in range(len(bonds.maturity)):
        most = max(most, bonds.maturity[n] * max(bonds.payments_a_year[n], 1 / bonds.period))
    blocks = int(most + 2) // BLOCK + 2
    return _Flows(
        times=new_blocks(blocks),
        amounts=new_blocks(blocks),
        pieces=np.empty(blocks * BLOCK, np.int64),
        shares=new_blocks(blocks),
        rates=new_blocks(blocks),
        log_growth=new_blocks(blocks * BLOCK).reshape(-1, BLOCK),
        scratch=new_blocks(4).reshape(4, BLOCK),
    )


@inline
def _list_coupons(bonds: Bonds, n: int, age: float, flows: _Flows) -> int:
    """A coupon that is due today has been paid."""
    left, frequency = max(bonds.maturity[n] - age, 0.0), bonds.payments_a_year[n]
    count = 1 + int(left * frequency + (SLACK if age > 0 else -SLACK))
    for k in range(count):
        flows.times[k] = max(left - (count - 1 - k) / frequency, 0.0)
        flows.amounts[k] = bonds.coupon[n] / frequency
    flows.amounts[count - 1] += 1.0
    return count


@inline
def _list_repayments(bonds: Bonds, n: int, age: float, flows: _Flows) -> int:
    period, growth, first = bonds.period, bonds.growth[n], bonds.first_repayment[n]
    made, _ = whole_periods(age, period)
    whole, _ = whole_periods(bonds.maturity[n], period)
    owed = balance_after(float(made), growth, first)
    if bonds.maturity[n] <= age or not owed > 0:
        flows.times[0], flows.amounts[0] = 0.0, 1.0
        return 1
    balance, repayment = 1.0, first * growth**made / owed
    for k in range(whole - made):
        flows.times[k] = (made + k + 1) * period - age
        flows.amounts[k] = bonds.coupon[n] * period * balance + min(repayment, balance)
        balance, repayment = max(balance - repayment, 0.0), repayment * growth
    flows.times[whole - made] = bonds.maturity[n] - age
    flows.amounts[whole - made] = balance * (1.0 + bonds.coupon[n] * max(bonds.maturity[n] - whole * period, 0.0))
    return whole - made + 1


@step
def _list_flows(bonds: Bonds, n: int, age: float, tenors: Array, flows: _Flows) -> int:
    """In order of time. Return their count."""
    is_bullet = bonds.first_repayment[n] == 0.0
    count = _list_coupons(bonds, n, age, flows) if is_bullet else _list_repayments(bonds, n, age, flows)
    piece = 0
    for k in range(count):
        while piece < len(tenors) - 2 and tenors[piece + 1] < flows.times[k]:
            piece += 1
        flows.pieces[k] = piece
        flows.shares[k] = (flows.times[k] - tenors[piece]) / (tenors[piece + 1] - tenors[piece])
    return count


@step
def _spread_for(price: float, count: int, least: float, flows: _Flows) -> float:
    """By Newton's method on the logarithm of the value, which is convex. NaN if none above `least` gives that price."""
    values, slopes, each, growth = flows.scratch[0], flows.scratch[1], flows.scratch[2], flows.scratch[3]
    spread = 0.0
    for _ in range(_MOST_STEPS):
        fill(values, 0.0)
        fill(slopes, 0.0)
        for k in range(0, count, GRADES_A_BLOCK):
            fill(each, 0.0)
            set_log_growth(growth, flows.rates[k:], 0.0, 0.0, spread)
            add_discounted(each, flows.amounts[k:], flows.times[k:], growth, _LARGEST_DISCOUNT)
            set_two_products(values, values, 1.0, each, 1.0)
            set_two_products(growth, flows.rates[k:], 1.0, 1.0 + spread, 1.0)
            set_ratio(each, each, growth)
            set_two_products(slopes, slopes, 1.0, each, flows.times[k:])
        value = slope = 0.0
        for lane in range(min(count, GRADES_A_BLOCK)):
            value, slope = value + values[lane], slope + slopes[lane]
        if slope == 0.0 or abs(value - price) <= _SAME_PRICE * price:
            return spread
        spread = max(spread + math.log(value / price) * value / slope, (spread + least) / 2)
    return math.nan


@kernel
def fill_spreads(bonds: Bonds, curves: ZeroCurves, grade: Array, prices: Array, out: Array) -> None:
    """Those over each one's own grade's curve that give its price today; 0 where the price is NaN."""
    flows, least = _new_flows(bonds), LEAST_GROWTH - 1.0 - curves.rates.min()
    for n in range(len(out)):
        out[n] = 0.0
        if math.isnan(prices[n]):
            continue
        count = _list_flows(bonds, n, 0.0, curves.tenors, flows)
        for k in range(count):
            low, high = curves.rates[flows.pieces[k], grade[n]], curves.rates[flows.pieces[k] + 1, grade[n]]
            flows.rates[k] = low + flows.shares[k] * (high - low)
        for spare in (flows.times, flows.amounts, flows.rates):
            fill(spare[count:], 0.0)
        out[n] = _spread_for(prices[n], count, least, flows)


@step
def _fill_values(bonds: Bonds, curves: ZeroCurves, ages: Array, spreads: Array, flows: _Flows, out: Array) -> None:
    values = flows.scratch[0]
    for n in range(len(out)):
        count = _list_flows(bonds, n, ages[n], curves.tenors, flows)
        for first in range(0, out.shape[1], GRADES_A_BLOCK):
            fill(values, 0.0)
            for k in range(count):
                low, high = curves.rates[flows.pieces[k], first:], curves.rates[flows.pieces[k] + 1, first:]
                set_log_growth(flows.log_growth[k], low, high, flows.shares[k], spreads[n])
            for k in range(count):  # In a loop of its own, since one long chain of steps would leave the core waiting.
                add_discounted(values, flows.amounts[k], flows.times[k], flows.log_growth[k], _LARGEST_DISCOUNT)
            for grade in range(first, min(first + GRADES_A_BLOCK, out.shape[1])):
                out[n, grade] = values[grade - first]


@kernel
def fill_values(bonds: Bonds, curves: ZeroCurves, ages: Array, spreads: Array, out: Array) -> None:
    """``(positions, grades)``."""
    _fill_values(bonds, curves, ages, spreads, _new_flows(bonds), out)
