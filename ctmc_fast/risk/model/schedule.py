"""The periods after which positions are reset, for each liquidity horizon.

At a *reset* a position is replaced by one with its first rating, which keeps a constant level of risk. Its *liquidity
horizon* is the time between two resets, and each such stretch is a *period*. With a horizon of 1 and a liquidity
horizon of 0.4, the periods last 0.4, 0.4 and 0.2. Positions with the same liquidity horizon share a *tier*. The *grid*
holds the ends of all tiers' periods, as shares of the horizon; the factors are drawn at its *points*. Where ratings are
carried, the periods are *steps*, in one tier, and nothing is reset.
"""

from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.errors import InputError, listing
from ...base.hints import ArrayLike
from ...kernels.base.jit import Array
from ...portfolio.positions import Portfolio, column_of

MAX_PERIODS, _MOST_STEPS = 20_000, 2000
_SHORTEST_STEP = 1e-30  # Years.
_SLACK = 1e-6  # The share of a period that is put down to rounding.
_GRID_DECIMALS = 12
_MOST_WINDOWS = 64
_MOST_INCREMENTS = 1024  # Windows times drivers.


class Schedule(NamedTuple):
    """The periods come tier after tier."""

    tier: Array  # (positions,)
    first_period: Array  # (tiers + 1,)
    starts: Array  # (periods,), in years
    lengths: Array  # (periods,), in years
    points: Array  # (periods, 2): the places of each one's start and end in the grid
    grid: Array

    @property
    def tiers(self) -> int:
        return len(self.first_period) - 1

    @property
    def liquidity_horizons(self) -> Array:
        """By tier."""
        return self.lengths[self.first_period[:-1]]

    def periods_of(self, tier: int) -> slice:
        return slice(self.first_period[tier], self.first_period[tier + 1])

    def windows(self, exposure: Array, drivers: int) -> Array:
        """The points that part the windows of importance sampling: the periods of the largest tier that is reset."""
        counts = np.diff(self.first_period)
        usable = (counts > 1) & (counts <= min(_MOST_WINDOWS, _MOST_INCREMENTS // drivers))
        if not usable.any():
            return np.array([0, len(self.grid) - 1])
        held = np.bincount(self.tier, np.abs(exposure), len(counts))
        tier = int(np.argmax(np.where(usable, held, -1.0)))
        ends = self.points[self.periods_of(tier), 1]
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
    starts, lengths, shares = [], [], []
    for count, step in zip(counts.astype(int).tolist(), steps.tolist(), strict=True):
        last = horizon - (count - 1) * step
        starts.append(np.arange(count) * step)
        lengths.append(np.append(np.full(count - 1, step), last if last < step * (1 - _SLACK) else step))
        edges = np.append(np.round(starts[-1] / horizon, _GRID_DECIMALS), 1.0)
        shares.append(np.column_stack([edges[:-1], edges[1:]]))
    grid = np.unique(np.concatenate(shares))
    return Schedule(
        tier=tier,
        first_period=np.concatenate([[0], np.cumsum(counts)]).astype(np.int64),
        starts=np.concatenate(starts),
        lengths=np.concatenate(lengths),
        points=np.searchsorted(grid, np.concatenate(shares)),
        grid=grid,
    )


def checked_step(step: float | None, horizon: float, liquidity_horizon: object) -> float | None:
    """None unless there are several steps."""
    if step is None:
        return None
    if liquidity_horizon is not None:
        raise InputError("`step=` carries ratings forward, and `liquidity_horizon=` resets them. Pass only one.")
    rule = f"a positive number of years, up to the horizon of {horizon:g}"
    step = checks.number(step, "step", 0.0, horizon * (1 + _SLACK), rule)
    if horizon / step > _MOST_STEPS:
        raise InputError(f"`step={step:g}` makes {horizon / step:,.0f} steps, past the limit of {_MOST_STEPS:,}.")
    return step if horizon / step > 1 + _SLACK else None


def count_of_steps(horizon: float, step: float | None) -> int:
    return 1 if step is None else int(np.ceil(horizon / step - _SLACK))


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
        same = np.isclose(wanted[:, None], schedule.liquidity_horizons, rtol=_SLACK, atol=0)
        if not same.any(axis=1).all():
            present = listing(f"{step:g}" for step in schedule.liquidity_horizons)
            raise InputError(
                f"A trade is reset every {wanted[np.argmin(same.any(axis=1))]:g} years, but the scenarios have periods "
                f"only for the portfolio's liquidity horizons: {present}. Use one of those, or simulate both together."
            )
        tier[new] = same.argmax(axis=1)
    return schedule._replace(tier=tier)
