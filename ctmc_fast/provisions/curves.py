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
from ..kernels.base.jit import Array
from ..kernels.base.vectors import LANES
from ..kernels.portfolio.provisions import COEFFICIENTS, Curves
from ..models.piecewise import Chain, Steps, steps_of

_GROWTH = 0.25  # Fast moves die away, so a stretch may be this share of the time since its step began.
_SAME_KNOT = 12  # Decimals.
_LEAST_STAY = 1e-16
_MOST_STRETCHES = 1e6


class Grid(NamedTuple):
    period: float
    periods: int
    knots: Array  # Between two, every curve is smooth enough for `COEFFICIENTS` terms to match it to about 1e-12.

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


def grid_for(chains: Iterable[Chain], period: float, last: float) -> Grid:
    last = max(last, period)
    fastest: dict[tuple[float, float], float] = {}
    for chain in chains:
        for start, end, rate in _spans(steps_of(chain), last):
            fastest[start, end] = max(rate, fastest.get((start, end), 1 / last))
    knots = [0.0, last]
    for (start, end), rate in fastest.items():
        t = start
        while t < min(end, last):
            knots.append(t)
            t += max(1 / rate, _GROWTH * (t - start), 10.0**-_SAME_KNOT)
    return Grid(period, int(last / period) + 1, np.unique(np.round(knots, _SAME_KNOT)))


@functools.cache
def _chebyshev() -> tuple[Array, Array]:
    """Nodes within a stretch of length 1, and the matrix from the values there to the series."""
    nodes = np.polynomial.chebyshev.chebpts1(COEFFICIENTS)
    return (nodes + 1) / 2, np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, COEFFICIENTS - 1))


def curves_of(chain: Chain, grid: Grid) -> Curves:
    """A grade that had no data, which no position holds, gets zeros."""
    nodes, to_series = _chebyshev()
    between = grid.knots[:-1, None] + np.diff(grid.knots)[:, None] * nodes
    times = np.concatenate([np.arange(grid.periods + 1) * grid.period, between.ravel()])
    pds = np.nan_to_num(chain.default_probability(times)).T
    curves = grid.zeros(len(pds))
    levels = pds[:, : grid.periods + 1]
    curves.levels[:, : grid.periods + 1] = levels
    curves.steps[:, : grid.periods] = np.maximum(np.diff(levels), 0.0)
    curves.series[:] = pds[:, grid.periods + 1 :].reshape(curves.series.shape) @ to_series.T
    return curves


def total_of(curves: Curves, multipliers: Curves) -> float:
    return float(sum(np.sum(pds * weights) for pds, weights in zip(curves, multipliers, strict=True)))
