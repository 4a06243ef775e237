"""Expected credit loss where each loan has its own curve, added up block by block so that no curve is kept.

The formula is that of `provisions`. The marks are the ends of the periods, from time 0, and default is the first state
that is recorded. A loan's short last period takes the place of the whole one that holds it.

An LGD may follow a covariate, by straight lines. A default in a period has the LGD of that period's start.
"""

import math
from typing import NamedTuple

from ctmc_fast.kernels.base.jit import Array, allocator, kernel, step
from ctmc_fast.kernels.base.lanes import (
    BLOCK,
    add_triple_product,
    add_weighted_rise,
    fill,
    new_blocks,
    set_broken_line,
    set_clipped_sum,
    set_product,
    set_two_products,
)
from ctmc_fast.kernels.portfolio.balances import (
    LIFETIME,
    TWELVE_MONTH,
    Terms,
    balance_after,
    first_repayment,
    owed_in_short_period,
    whole_periods,
)
from ctmc_fast.kernels.portfolio.loan_curves import (
    BALANCE,
    Borrowers,
    Dynamics,
    Marks,
    Room,
    make_payments,
    new_room,
    run_block,
    start_schedule,
)
from ctmc_fast.kernels.portfolio.provisions import LOSSES, PDS

DEFAULTS, LOSS, DISCOUNTED_LOSS, FIRST_BALANCE = range(4)  # The columns of a projection.
EXPOSURE, AT_STAKE = range(2)  # The second is LGD × exposure.


class Projection(NamedTuple):
    """Both are empty unless one is wanted."""

    amounts: Array  # (2, scenarios, loans): times the scenario's weight
    sums: Array  # (marks, columns, BLOCK), with a balance for each recorded state but default


class MovingLgds(NamedTuple):
    """By scenario, or empty if no LGD moves. The covariate is ``own × scale``, plus a shift that moves the knots."""

    own: Array  # (scenarios, loans)
    is_indexed: Array  # Whether that is also multiplied by the scheduled balance.
    scales: Array  # (scenarios, periods)
    at_first_knot: Array
    pieces: Array  # (scenarios, periods, pieces, 3): each one's start, width and slope


class _Schedule(NamedTuple):
    """The last axis is a block's loans. The first five are by period, for one unit owed today."""

    balances: Array  # At its start.
    owed: Array  # In a default.
    weights: Array  # The same, discounted.
    scheduled: Array  # The balance that an indexed covariate follows.
    lgds: Array  # In one scenario; 1 if they do not move.
    lgds_move: bool
    whole: Array
    has_short: Array
    first_repayment: Array
    growth: Array
    a_period: Array  # Its discount factor.
    with_interest: Array
    running: Array  # (3,)


@allocator
def _new_schedule(periods: int, lgds_move: bool) -> _Schedule:
    lgds = new_blocks(periods).reshape(periods, BLOCK)
    for k in range(periods):
        fill(lgds[k], 1.0)
    return _Schedule(
        balances=new_blocks(periods).reshape(periods, BLOCK),
        owed=new_blocks(periods).reshape(periods, BLOCK),
        weights=new_blocks(periods).reshape(periods, BLOCK),
        lgds=lgds,
        lgds_move=lgds_move,
        scheduled=new_blocks(periods).reshape(periods, BLOCK),
        whole=new_blocks(1),
        has_short=new_blocks(1),
        first_repayment=new_blocks(1),
        growth=new_blocks(1),
        a_period=new_blocks(1),
        with_interest=new_blocks(1),
        running=new_blocks(3).reshape(3, BLOCK),
    )


@step
def _fill_schedule(terms: Terms, loans: Array, period: float, schedule: _Schedule) -> int:
    """Return the number of periods in which any of the loans is alive."""
    periods = 0
    for lane, n in enumerate(loans):
        whole, has_short = whole_periods(terms.maturity[n], period)
        schedule.whole[lane], schedule.has_short[lane] = whole, has_short
        schedule.first_repayment[lane] = first_repayment(terms.repaid[n], terms.maturity[n] / period, terms.growth[n])
        schedule.growth[lane] = terms.growth[n]
        schedule.a_period[lane] = math.exp(-terms.discount[n] * period)
        schedule.with_interest[lane] = 1.0 + terms.accrual[n] * period
        periods = max(periods, whole + has_short)

    paid, discount, is_alive = schedule.running[0], schedule.running[1], schedule.running[2]
    fill(paid, 0.0)
    fill(discount, 1.0)
    for k in range(periods):
        set_clipped_sum(is_alive, schedule.whole, -k, 1.0)
        fill(schedule.balances[k], is_alive)
        set_product(is_alive, is_alive, -1.0)
        add_triple_product(schedule.balances[k], is_alive, paid, schedule.first_repayment)
        set_product(schedule.owed[k], schedule.balances[k], schedule.with_interest)
        set_product(discount, discount, schedule.a_period)
        set_product(schedule.weights[k], schedule.owed[k], discount)
        set_two_products(paid, paid, schedule.growth, 1.0, 1.0)

    for lane, n in enumerate(loans):
        if schedule.has_short[lane]:
            k, first, end = int(schedule.whole[lane]), schedule.first_repayment[lane], terms.maturity[n]
            schedule.balances[k, lane] = balance_after(float(k), terms.growth[n], first)
            schedule.owed[k, lane] = owed_in_short_period(terms, n, first, k, period, end)
            schedule.weights[k, lane] = schedule.owed[k, lane] * math.exp(-terms.discount[n] * end)
    return periods


@step
def _move_lgds(moving: MovingLgds, periods: int, s: int, room: Room, schedule: _Schedule) -> None:
    """The loans' curves have a schedule of their own, which goes on past a maturity that was cut to a horizon."""
    if s == 0:
        start_schedule(room.schedule)
        for k in range(periods):
            fill(schedule.scheduled[k], room.schedule[BALANCE])
            make_payments(1, room.schedule)
    own = schedule.running[0]
    for lane, n in enumerate(room.loan):
        own[lane] = moving.own[s, n]
    for k in range(periods):
        balance = schedule.scheduled[k if moving.is_indexed[s] else 0]
        set_broken_line(
            schedule.lgds[k], own, balance, moving.scales[s, k], moving.at_first_knot[s], moving.pieces[s, k]
        )


@step
def _add_losses(
    terms: Terms, period: float, periods: int, size: int, s: int, room: Room, schedule: _Schedule, out: Array
) -> None:
    pds, ends = room.at_marks[s], room.at_ends[s]
    for lane in range(BLOCK):
        if schedule.has_short[lane]:
            pds[int(schedule.whole[lane]) + 1, 0, lane] = ends[LIFETIME, lane]
    in_a_year, year_has_short = whole_periods(1.0, period)
    lifetime, first_year = schedule.running[0], schedule.running[1]
    fill(lifetime, 0.0)
    fill(first_year, 0.0)
    for k in range(periods):
        lgd = schedule.lgds[k if schedule.lgds_move else 0]
        add_weighted_rise(lifetime, schedule.weights[k], lgd, pds[k, 0], pds[k + 1, 0])
        if k + 1 == in_a_year:
            fill(first_year, lifetime)
    for lane in range(size):
        n = room.loan[lane]
        if terms.maturity[n] <= 1.0:
            first_year[lane] = lifetime[lane]
        elif year_has_short:
            owed = owed_in_short_period(terms, n, schedule.first_repayment[lane], in_a_year, period, 1.0)
            rise = ends[TWELVE_MONTH, lane] - pds[in_a_year, 0, lane]
            first_year[lane] += owed * schedule.lgds[in_a_year, lane] * math.exp(-terms.discount[n]) * rise
        out[LOSSES, TWELVE_MONTH, n], out[LOSSES, LIFETIME, n] = first_year[lane], lifetime[lane]
        out[PDS, TWELVE_MONTH, n], out[PDS, LIFETIME, n] = ends[TWELVE_MONTH, lane], ends[LIFETIME, lane]


@step
def _project(periods: int, size: int, s: int, room: Room, schedule: _Schedule, projection: Projection) -> None:
    exposure, at_stake, rise = schedule.running[0], schedule.running[1], schedule.running[2]
    fill(exposure, 0.0)
    fill(at_stake, 0.0)
    for lane in range(size):
        exposure[lane] = projection.amounts[EXPOSURE, s, room.loan[lane]]
        at_stake[lane] = projection.amounts[AT_STAKE, s, room.loan[lane]]
    chances, sums = room.at_marks[s], projection.sums
    for k in range(periods):
        set_two_products(rise, chances[k + 1, 0], 1.0, chances[k, 0], -1.0)
        add_triple_product(sums[k + 1, DEFAULTS], exposure, schedule.owed[k], rise)
        set_product(rise, rise, schedule.lgds[k])
        add_triple_product(sums[k + 1, LOSS], at_stake, schedule.owed[k], rise)
        add_triple_product(sums[k + 1, DISCOUNTED_LOSS], at_stake, schedule.weights[k], rise)
        for state in range(1, chances.shape[1]):
            add_triple_product(sums[k, FIRST_BALANCE + state - 1], exposure, schedule.balances[k], chances[k, state])


@kernel
def own_losses(
    dynamics: Dynamics,
    borrowers: Borrowers,
    marks: Marks,
    terms: Terms,
    period: float,
    moving: MovingLgds,
    projection: Projection,
    out: Array,
) -> None:
    """Fill `out` ``(scenarios, figures, horizons, loans)``, with losses for one unit of exposure, times any fixed LGD.

    The ends must be the two horizons, and the marks must reach past the last maturity.
    """
    room = new_room(dynamics, marks)
    schedule = _new_schedule(len(marks.times), len(moving.own) > 0)
    start = 0
    while start < len(borrowers.order):
        size = run_block(dynamics, borrowers, marks, start, room)
        periods = _fill_schedule(terms, room.loan, period, schedule)
        for s in range(len(out)):
            if schedule.lgds_move:
                _move_lgds(moving, periods, s, room, schedule)
            _add_losses(terms, period, periods, size, s, room, schedule, out[s])
            if len(projection.sums):
                _project(periods, size, s, room, schedule, projection)
        start += size
