"""The *holdings*: what each obligor and position loses in each outcome, as the kernel takes them.

A loss in default is *drawn* if the LGD is random or the date of the default matters; the tables hold all others. A
*dated* position has a cut at its maturity, and one that amortises also reads its class's cuts at each payment.
"""

import math

import numpy as np

from ...base import checks
from ...base.parallel import row_chunks
from ...kernels.base.jit import Array
from ...kernels.portfolio.balances import SLACK
from ...kernels.portfolio.losses import Holdings
from ...kernels.portfolio.maturities import NOT_DATED, Maturities
from ...kernels.portfolio.movers import DEFAULT
from ...kernels.portfolio.recovery import RandomLgd
from ...loans.amortisation import PAYMENT_PERIOD
from ...portfolio.rows import RowTable
from ..model.copula import Copula
from ..model.run_off import RunOff
from ..model.schedule import Schedule
from .classes import Classes
from .obligor_order import ObligorOrder

NO_OBLIGOR = -1
NO_MATURITIES = Maturities(
    schedule_of=np.empty(0, np.int64),
    table_of_period=np.empty(0, np.int64),
    amount=np.empty(0),
    cuts=np.empty((0, 0)),
    payment_cuts=np.empty((0, 0, 0), np.float32),
    growth=np.empty(0),
    first_repayment=np.empty(0),
    years=np.empty(0),
)


def _by_obligor(by_position: Array, starts: Array) -> Array:
    held = np.flatnonzero(np.diff(starts))
    if len(held) == len(by_position) == len(starts) - 1:
        return by_position
    by_obligor = np.zeros((len(starts) - 1, by_position.shape[1]))
    if len(by_position):
        by_obligor[held] = np.add.reduceat(by_position, starts[held])
    return by_obligor


def assemble_holdings(
    by_position: Array, if_short: Array, is_short: Array, starts: Array, random_lgd: RandomLgd, maturities: Maturities
) -> Holdings:
    return Holdings(
        by_obligor=_by_obligor(by_position, starts),
        by_position=by_position,
        starts=starts,
        random_lgd=random_lgd,
        maturities=maturities,
        is_short=is_short,
        by_obligor_if_short=_by_obligor(if_short, starts) if len(is_short) else if_short,
        by_position_if_short=if_short,
    )


def _table_periods(schedule: Schedule, classes: Classes) -> list[tuple[int, int, float, float]]:
    """Each table of each tier, with the start and the length of a period in which it holds."""
    found = []
    for tier in range(schedule.tiers):
        periods = schedule.periods_of(tier)
        for table, first in zip(*np.unique(classes.table_of_period[periods], return_index=True), strict=True):
            found.append((tier, int(table), schedule.starts[periods][first], schedule.lengths[periods][first]))
    return found


def _payment_cuts(rows: RowTable, members: Array, start: float, length: float, copula: Copula, out: Array) -> None:
    """A payment at or after the period's end keeps an infinite cut, since every default comes before it."""
    times = PAYMENT_PERIOD * np.arange(1, min(math.ceil(length / PAYMENT_PERIOD - SLACK), out.shape[1] + 1))
    for part in row_chunks(len(members), max(len(times), 1)):
        own = members[part]
        pds = rows.pds_at(np.repeat(own, len(times)), np.tile(times, len(own)), start)
        out[part, : len(times)] = copula.default_cuts(pds).reshape(len(own), len(times))


def _maturities(
    run_off: RunOff,
    amount: Array,
    *,
    rows: RowTable,
    schedule: Schedule,
    classes: Classes,
    order: ObligorOrder,
    copula: Copula,
) -> Maturities:
    """`amount` is by position in the kernel's order."""
    positions = order.positions
    class_of = classes.of_position[positions]
    maturity, amortises = run_off.maturity[positions], run_off.amortises[positions]
    amortising = np.unique(class_of[amortises])
    longest = min(maturity[amortises].max(initial=0.0), schedule.lengths.max())
    shape = (len(classes.chances), len(amortising), max(math.ceil(longest / PAYMENT_PERIOD - SLACK) - 1, 0))
    size = 4.0 * math.prod(shape) + 8.0 * len(classes.chances) * len(positions)
    checks.fits_in_memory(size, "The dates of these positions' payments", "Round their PDs, or pass `rollover=True`.")
    cuts = np.full((len(classes.chances), len(positions)), np.inf)
    payment_cuts = np.full(shape, np.inf, np.float32)
    for tier, table, start, length in _table_periods(schedule, classes):
        early = np.flatnonzero((classes.tier[class_of] == tier) & (maturity < length * (1 - SLACK)))
        cuts[table, early] = copula.default_cuts(rows.pds_at(classes.row[class_of[early]], maturity[early], start))
        own = slice(*np.searchsorted(classes.tier[amortising], [tier, tier + 1]))
        _payment_cuts(rows, classes.row[amortising[own]], start, length, copula, out=payment_cuts[table, own])

    # An obligor with no loan that amortises may read any schedule, since its balances do not depend on the payments.
    schedule_of = np.searchsorted(amortising, class_of[order.starts[:-1]]).clip(0, max(len(amortising) - 1, 0))
    is_dated = np.logical_or.reduceat(run_off.is_dated[positions], order.starts[:-1])
    with_balances = positions if len(amortising) else positions[:0]
    return Maturities(
        schedule_of=np.where(is_dated, schedule_of, NOT_DATED),
        table_of_period=classes.table_of_period,
        amount=amount,
        cuts=cuts,
        payment_cuts=payment_cuts,
        growth=run_off.growth[with_balances],
        first_repayment=(run_off.first_repayment * run_off.amortises)[with_balances],
        years=np.empty(0),
    )


def holdings_of(
    table: Array,
    random_lgd: RandomLgd,
    run_off: RunOff | None,
    *,
    rows: RowTable,
    schedule: Schedule,
    classes: Classes,
    order: ObligorOrder,
    copula: Copula,
) -> Holdings:
    """From the `table` of the losses of positions that last whole, but for their random LGDs. This uses it up."""
    maturities = NO_MATURITIES
    is_short, if_short = np.empty(0, dtype=bool), np.empty((0, table.shape[1]))
    if run_off is not None and run_off.is_dated.any():
        # All of a dated obligor's positions are drawn, so that a hedge still nets to exactly 0.
        is_dated = np.logical_or.reduceat(run_off.is_dated[order.positions], order.starts[:-1])
        is_drawn = np.repeat(is_dated, np.diff(order.starts))
        amount = np.where(is_drawn, table[:, DEFAULT], 0.0)
        table[is_drawn, DEFAULT] = 0.0
        maturities = _maturities(
            run_off, amount, rows=rows, schedule=schedule, classes=classes, order=order, copula=copula
        )
    if run_off is not None and table.shape[1] > 1:
        if (run_off.left_if_short != run_off.left).any():
            is_short = schedule.lengths < np.repeat(schedule.liquidity_horizons, np.diff(schedule.first_period))
            if_short = table.copy()
            if_short[:, 1:] *= run_off.left_if_short[order.positions, None]
        table[:, 1:] *= run_off.left[order.positions, None]
    return assemble_holdings(table, if_short, is_short, order.starts, random_lgd, maturities)


def holdings_on(holdings: Holdings, obligors: Array) -> Holdings:
    """The positions on some of the obligors, in this order; none where there is `NO_OBLIGOR`."""
    counts = np.where(obligors == NO_OBLIGOR, 0, np.diff(holdings.starts)[obligors])
    starts = np.concatenate([[0], np.cumsum(counts)])
    positions = np.repeat(holdings.starts[obligors] - starts[:-1], counts) + np.arange(starts[-1])

    def kept(by_position: Array) -> Array:
        return by_position[positions] if len(by_position) else by_position

    lgd, maturities = holdings.random_lgd, holdings.maturities
    lgd = lgd._replace(exposure=kept(lgd.exposure), rows=kept(lgd.rows), shares=kept(lgd.shares))
    if len(maturities.amount):
        maturities = maturities._replace(
            schedule_of=np.where(obligors == NO_OBLIGOR, NOT_DATED, maturities.schedule_of[obligors]),
            amount=kept(maturities.amount),
            cuts=np.ascontiguousarray(maturities.cuts[:, positions]),
            growth=kept(maturities.growth),
            first_repayment=kept(maturities.first_repayment),
            years=kept(maturities.years),
        )
    if_short = kept(holdings.by_position_if_short)
    return assemble_holdings(kept(holdings.by_position), if_short, holdings.is_short, starts, lgd, maturities)


def scaled_holdings(holdings: Holdings, scale: Array) -> Holdings:
    """Each position loses its `scale` times as much. That is in the kernel's order."""

    def scaled(by_position: Array) -> Array:
        if not len(by_position):
            return by_position
        return by_position * (scale if by_position.ndim == 1 else scale[:, None])

    return assemble_holdings(
        by_position=scaled(holdings.by_position),
        if_short=scaled(holdings.by_position_if_short),
        is_short=holdings.is_short,
        starts=holdings.starts,
        random_lgd=holdings.random_lgd._replace(exposure=scaled(holdings.random_lgd.exposure)),
        maturities=holdings.maturities._replace(amount=scaled(holdings.maturities.amount)),
    )


def with_fixed_losses(holdings: Holdings, by_obligor: Array) -> Holdings:
    """A position on each obligor, which loses just what this table says."""
    no_lgd = holdings.random_lgd._replace(exposure=np.empty(0))
    starts = np.arange(len(by_obligor) + 1)
    return assemble_holdings(by_obligor, by_obligor[:0], np.empty(0, dtype=bool), starts, no_lgd, NO_MATURITIES)


def shares_at_risk(run_off: RunOff | None, schedule: Schedule) -> Array | float:
    """By position: roughly how much of it a default finds. This only steers the sampling."""
    if run_off is None:
        return 1.0
    lasting = np.minimum(run_off.maturity / schedule.liquidity_horizons[schedule.tier], 1.0)
    return lasting * np.where(run_off.amortises, (1 + run_off.left) / 2, 1.0)
