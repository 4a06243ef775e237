"""The periods after which positions are reset, for each liquidity horizon."""

from typing import NamedTuple

import numpy as np

from ... import checks
from ...errors import InputError, listing
from ...hints import ArrayLike
from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import LAST_POINT
from ...portfolio.positions import Portfolio, column_of

MAX_PERIODS = 20_000
_SHORTEST_STEP = 1e-30  # Years.
_SLACK = 1e-6  # The share of a period that is put down to rounding.
_GRID_DECIMALS = 12
_MOST_WINDOWS = 64
_MOST_INCREMENTS = 1024  # Windows times drivers.


class Schedule(NamedTuple):
    """Positions with the same liquidity horizon share a tier. A last period that is cut short is leg 1."""

    tier: Array  # (positions,)
    lengths: Array  # (cut tables, tiers), in years
    first_period: Array  # (tiers + 1,)
    grid: Array
    periods: Array

    def windows(self, exposure: Array, drivers: int) -> Array:
        """The points that part the windows of importance sampling: the periods of the largest tier that is reset."""
        counts = np.diff(self.first_period)
        usable = (counts > 1) & (counts <= min(_MOST_WINDOWS, _MOST_INCREMENTS // drivers))
        if not usable.any():
            return np.array([0, len(self.grid) - 1])
        held = np.bincount(self.tier, np.abs(exposure), len(counts))
        tier = np.argmax(np.where(usable, held, -1.0))
        ends = self.periods[self.first_period[tier] : self.first_period[tier + 1], LAST_POINT]
        return np.concatenate([[0], ends])


def _tiers(
    portfolio: Portfolio, horizon: float, liquidity_horizon: ArrayLike | str | None, held: Array
) -> tuple[Array, Array]:
    """The distinct lengths of a period, and each position's index into them."""
    name = "liquidity_horizon"
    n = len(portfolio)
    rule = f"one number, or one for each of the {n:,} positions"
    if isinstance(liquidity_horizon, str):
        liquidity_horizon = column_of(portfolio, liquidity_horizon, name)
    given = checks.floats(horizon if liquidity_horizon is None else liquidity_horizon, name)
    checks.within(given, name, _SHORTEST_STEP, np.inf, "a positive number of years")
    if held.any():
        given = np.where(held, horizon, checks.spread(given, (n,), name, rule))
    steps, tier = np.unique(np.minimum(given, horizon), return_inverse=True)
    tier = checks.spread(tier.reshape(given.shape), (n,), name, rule)
    return steps, tier


def _periods(points: list[Array], grid: Array, cut_short: Array) -> Array:
    """Each period's first point, last point and leg, tier after tier."""
    periods = []
    for ends, short in zip(points, cut_short, strict=True):
        places = np.searchsorted(grid, ends)
        cut_table = (ends[1:] == 1.0) & short
        periods.append(np.column_stack([places[:-1], places[1:], cut_table]))
    return np.ascontiguousarray(np.concatenate(periods), dtype=np.int64)


def schedule_of(
    portfolio: Portfolio, horizon: float, liquidity_horizon: ArrayLike | str | None, *, held: Array
) -> Schedule:
    """The positions marked as `held` are never reset, whatever their liquidity horizon."""
    steps, tier = _tiers(portfolio, horizon, liquidity_horizon, held)
    counts = np.ceil(horizon / steps - _SLACK)
    if counts.sum() > MAX_PERIODS:
        raise InputError(
            f"The liquidity horizons make {counts.sum():,.0f} periods, past the limit of {MAX_PERIODS:,}; "
            "use fewer or longer ones."
        )
    last = horizon - (counts - 1) * steps
    cut_short = last < steps * (1 - _SLACK)
    lengths = [steps]
    if cut_short.any():
        lengths.append(np.where(cut_short, last, steps))
    points = []
    for count, step in zip(counts, steps, strict=True):
        starts = np.round(np.arange(count) * step / horizon, _GRID_DECIMALS)
        points.append(np.append(starts, 1.0))
    grid = np.unique(np.concatenate(points))
    return Schedule(
        tier=tier,
        lengths=np.array(lengths),
        first_period=np.concatenate([[0], np.cumsum(counts)]).astype(np.int64),
        grid=grid,
        periods=_periods(points, grid, cut_short),
    )


def schedule_beside(
    schedule: Schedule, trades: Portfolio, horizon: float, liquidity_horizon: ArrayLike | str | None, *, like: Array
) -> Schedule:
    """Trades in the tiers of a book's `schedule`: each in that of the position it is `like`, if not negative."""
    tier = schedule.tier[like]
    new = like < 0
    if new.any():
        held = np.zeros(len(trades), dtype=bool) if trades.pd is None else trades.pd == 1
        steps, own_tier = _tiers(trades, horizon, liquidity_horizon, held)
        wanted = steps[own_tier[new]]
        same = np.isclose(wanted[:, None], schedule.lengths[0], rtol=_SLACK, atol=0)
        if not same.any(axis=1).all():
            present = listing(f"{step:g}" for step in schedule.lengths[0])
            raise InputError(
                f"A trade is reset every {wanted[np.argmin(same.any(axis=1))]:g} years, but the scenarios have periods "
                f"only for the portfolio's liquidity horizons: {present}. Use one of those, or simulate both together."
            )
        tier[new] = same.argmax(axis=1)
    return schedule._replace(tier=tier)
