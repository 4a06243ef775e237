"""PD curves as the kernel of expected credit loss takes them.

A *period* is the time between two payments. A row's *levels* are its cumulative PDs at the ends of the periods, and its
*steps* are their rises. A loan may mature between two ends, so the curve is also held as a Chebyshev *series* on each
*stretch* of time between two *knots*, within which it is smooth.
"""

import functools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .. import checks
from ..errors import InputError
from ..kernels.base.jit import Array
from ..kernels.base.vectors import LANES
from ..kernels.portfolio.provisions import COEFFICIENTS, Curves
from ..models.piecewise import Steps
from ..portfolio.rows import GradeRows

_GROWTH = 0.25  # Fast moves die away, so a stretch may be this share of the time since its step began.
_SAME_KNOT = 12  # Decimals.
_LEAST_STAY = 1e-16
_MOST_STRETCHES = 1e6
_SMOOTH_ENOUGH = 1e-11  # The size of a series' last two coefficients, up to which a stretch is not halved.
_MOST_HALVINGS = 24
_MOST_ROUGH = 4096  # Stretches at once. With more, the curve is noisy, and halving cannot help.
_MOST_FALL = 1e-7  # By which a cumulative PD may fall, from rounding.


class Grid(NamedTuple):
    period: float
    periods: int
    knots: Array  # Between two, every curve is smooth enough for `COEFFICIENTS` terms to match it to about 1e-12.
    needed: Array  # The stretches in which a loan may end.

    def zeros(self, grades: int) -> Curves:
        width = (self.periods // LANES + 1) * LANES
        return Curves(
            np.zeros((grades, width)), np.zeros((grades, width)), np.zeros((grades, len(self.knots) - 1, COEFFICIENTS))
        )


def _spans(steps: Steps, last: float) -> Iterator[tuple[float, float, float]]:
    """The start, end and fastest rate of each step up to `last`, repeats included."""
    for k, start in enumerate(steps.starts[steps.starts < last].tolist()):
        length, diagonal = steps.lengths[k], np.diagonal(steps.matrices[k])
        end = last if k == len(steps.lengths) - 1 else start + length
        if steps.are_generators[k]:
            yield start, end, -diagonal.min()
            continue
        rate = -math.log(max(diagonal[diagonal > 0].min(initial=1.0), _LEAST_STAY)) / length
        repeats = math.ceil((end - start) / length - _LEAST_STAY**0.5)
        checks.within(np.array(repeats), "the number of the chain's steps", 0, _MOST_STRETCHES, "at most a million")
        yield from ((start + j * length, start + (j + 1) * length, rate) for j in range(repeats))


def _knots_of_steps(all_steps: Iterable[Steps], last: float) -> Array:
    fastest: dict[tuple[float, float], float] = {}
    for steps in all_steps:
        for start, end, rate in _spans(steps, last):
            fastest[start, end] = max(rate, fastest.get((start, end), 1 / last))
    knots = [0.0, last]
    for (start, end), rate in fastest.items():
        t = start
        while t < min(end, last):
            knots.append(t)
            t += max(1 / rate, _GROWTH * (t - start), 10.0**-_SAME_KNOT)
    return np.unique(np.round(knots, _SAME_KNOT))


@functools.cache
def _chebyshev() -> tuple[Array, Array]:
    """Nodes within a stretch of length 1, and the matrix from the values there to the series."""
    nodes = np.polynomial.chebyshev.chebpts1(COEFFICIENTS)
    return (nodes + 1) / 2, np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, COEFFICIENTS - 1))


def _series(rows: GradeRows, knots: Array, stretches: Array) -> Array:
    """``(rows, stretches, COEFFICIENTS)``."""
    nodes, to_series = _chebyshev()
    times = knots[stretches, None] + np.diff(knots)[stretches, None] * nodes
    pds = rows.default_probability(times.ravel()).T
    return pds.reshape(len(pds), *times.shape) @ to_series.T


def _stretches_with(knots: Array, ends: Array) -> Array:
    return np.unique((np.searchsorted(knots, ends, side="right") - 1).clip(0, len(knots) - 2))


def _halve_rough_stretches(knots: Array, tables: list[GradeRows], ends: Array) -> Array:
    """For chains whose steps are unknown. Only a stretch that holds one of the `ends` matters."""
    for _ in range(_MOST_HALVINGS):
        stretches = _stretches_with(knots, ends)
        last_terms = [np.abs(_series(rows, knots, stretches)[..., -2:]).max(axis=(0, 2)) for rows in tables]
        rough = stretches[np.max(last_terms, axis=0) > _SMOOTH_ENOUGH]
        if not 0 < len(rough) <= _MOST_ROUGH:
            break
        ends = ends[np.isin(np.searchsorted(knots, ends) - 1, rough)]
        knots = np.union1d(knots, (knots[rough] + knots[rough + 1]) / 2)
    return knots


def grid_for(tables: list[GradeRows], period: float, maturities: Array) -> Grid:
    """One that serves the book under each of these tables."""
    last = max(float(maturities.max()), period)
    periods = int(last / period) + 1
    knots = _knots_of_steps([rows.chain.steps for rows in tables if rows.chain.steps is not None], last)
    unknown = [rows for rows in tables if rows.chain.steps is None]
    if not unknown:
        return Grid(period, periods, knots, needed=np.arange(len(knots) - 1))
    ends = np.unique(np.append(maturities, min(last, 1.0)))
    knots = np.unique(np.round(np.append(knots, np.arange(periods) * period), _SAME_KNOT))
    knots = _halve_rough_stretches(knots, unknown, ends)
    return Grid(period, periods, knots, needed=_stretches_with(knots, ends))


def _check_rising(levels: Array, rows: GradeRows, period: float) -> None:
    falls = np.maximum.accumulate(levels, axis=1) - levels
    if falls.max() > _MOST_FALL:
        row, k = np.argwhere(falls > _MOST_FALL)[0]
        raise InputError(
            f"The chain's PD of {rows.states[row]} falls to {levels[row, k]:.6g} at {k * period:.4g} years. "
            "The chance of having defaulted cannot fall with time."
        )


def curves_of(rows: GradeRows, grid: Grid) -> Curves:
    levels = rows.default_probability(np.arange(grid.periods + 1) * grid.period).T
    _check_rising(levels, rows, grid.period)
    curves = grid.zeros(len(levels))
    curves.levels[:, : grid.periods + 1] = levels
    curves.steps[:, : grid.periods] = np.maximum(np.diff(levels), 0.0)
    curves.series[:, grid.needed] = _series(rows, grid.knots, grid.needed)
    return curves


def total_of(curves: Curves, multipliers: Curves) -> float:
    return float(sum(np.sum(pds * weights) for pds, weights in zip(curves, multipliers, strict=True)))
