"""PD curves as the kernel of expected credit loss takes them.

A *period* is the time between two payments. A row's *levels* are its cumulative PDs at the ends of the periods, and its
*steps* are their rises. A loan may mature between two ends, so the curve is also held as in `pd_series`.
"""

from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..kernels.base.jit import Array
from ..kernels.base.vectors import LANES
from ..kernels.portfolio.provisions import COEFFICIENTS, Curves
from ..loans.losses import periods_to
from ..portfolio.pd_series import knots_for, series_of
from ..portfolio.rows import RowTable

_MOST_FALL = 1e-7  # By which a cumulative PD may fall, from rounding.


class Grid(NamedTuple):
    period: float
    periods: int
    knots: Array
    needed: Array  # The stretches in which a loan may end.

    def zeros(self, grades: int) -> Curves:
        width = (self.periods // LANES + 1) * LANES
        return Curves(
            np.zeros((grades, width)), np.zeros((grades, width)), np.zeros((grades, len(self.knots) - 1, COEFFICIENTS))
        )


def grid_for(tables: list[RowTable], period: float, maturities: Array) -> Grid:
    """One that serves the book under each of these tables."""
    last = max(float(maturities.max()), period)
    chains = [chain for rows in tables for chain in rows.chains] or tables
    knots, needed = knots_for(chains, np.append(maturities, min(last, 1.0)), last)
    return Grid(period, periods_to(last, period), knots, needed)


def _check_rising(levels: Array, rows: RowTable, period: float) -> None:
    falls = np.maximum.accumulate(levels, axis=1) - levels
    if falls.max() > _MOST_FALL:
        row, k = np.argwhere(falls > _MOST_FALL)[0]
        whose = f"chain's PD of {rows.names[row]}" if rows.names else f"PD of row {row}"
        raise InputError(
            f"The {whose} falls to {levels[row, k]:.6g} at {k * period:.4g} years. "
            "The chance of having defaulted cannot fall with time."
        )


def curves_of(rows: RowTable, grid: Grid) -> Curves:
    levels = rows.default_probability(np.arange(grid.periods + 1) * grid.period).T
    _check_rising(levels, rows, grid.period)
    curves = grid.zeros(len(levels))
    curves.levels[:, : grid.periods + 1] = levels
    curves.steps[:, : grid.periods] = np.maximum(np.diff(levels), 0.0)
    curves.series[:, grid.needed] = series_of(rows.default_probability, grid.knots, grid.needed)
    return curves


def total_of(curves: Curves, multipliers: Curves) -> float:
    return float(sum(np.sum(pds * weights) for pds, weights in zip(curves, multipliers, strict=True)))


def mean_curves(each: list[Curves], weights: Array) -> Curves:
    return Curves(*(np.einsum("s,s...->...", weights, np.array(parts)) for parts in zip(*each, strict=True)))
