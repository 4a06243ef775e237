"""A chain's PD curves as Chebyshev *series*, so that a million maturities need only a few matrices.

A curve is smooth on each *stretch* of time between two *knots*, and has one series there, good to about 1e-12. The
library's own chains tell where their knots are. For any other, a stretch is halved until its series has converged.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..base import checks
from ..kernels.base.jit import Array
from ..kernels.portfolio.provisions import COEFFICIENTS
from ..models.checked import CheckedChain
from ..models.piecewise import Steps
from .rows import RowTable

_GROWTH = 0.25  # Fast moves die away, so a stretch may be this share of the time since its step began.
_SAME_KNOT = 12  # Decimals.
_LEAST_STAY = 1e-16
_MOST_STRETCHES = 1e6
_SMOOTH_ENOUGH = 1e-11  # The size of a series' last two coefficients, up to which a stretch is not halved.
_MOST_HALVINGS = 24
_MOST_ROUGH = 4096  # Stretches at once. With more, the curve is noisy, and halving cannot help.
_MONTH = 1 / 12
_FEW_TIMES = 200  # Up to so many distinct times are worked out one by one.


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


def series_of(curves: Callable[[Array], Array], knots: Array, stretches: Array) -> Array:
    """``(rows, stretches, COEFFICIENTS)``, where `curves` gives ``(times, rows)``."""
    nodes, to_series = _chebyshev()
    times = knots[stretches, None] + np.diff(knots)[stretches, None] * nodes
    pds = np.nan_to_num(curves(times.ravel())).T
    return pds.reshape(len(pds), *times.shape) @ to_series.T


def _stretch_of(knots: Array, times: Array) -> Array:
    return (np.searchsorted(knots, times, side="right") - 1).clip(0, len(knots) - 2)


def _halve_rough_stretches(knots: Array, curves: list[Callable[[Array], Array]], ends: Array) -> Array:
    """Only a stretch that holds one of the `ends` matters."""
    for _ in range(_MOST_HALVINGS):
        stretch = _stretch_of(knots, ends)
        held = np.unique(stretch)
        last_terms = [np.abs(series_of(one, knots, held)[..., -2:]).max(axis=(0, 2)) for one in curves]
        rough = held[np.max(last_terms, axis=0) > _SMOOTH_ENOUGH]
        if not 0 < len(rough) <= _MOST_ROUGH:
            break
        ends = ends[np.isin(stretch, rough)]
        knots = np.union1d(knots, (knots[rough] + knots[rough + 1]) / 2)
    return knots


def knots_for(
    chains: Sequence[CheckedChain | RowTable], ends: Array, last: float, start: float = 0.0
) -> tuple[Array, Array]:
    """Knots from 0 to `last` that serve all the chains from `start` on, and the stretches that may hold the `ends`."""
    knots = _knots_of_steps([chain.steps.since(start) for chain in chains if chain.steps is not None], last)
    unknown: list[Callable[[Array], Array]]
    unknown = [functools.partial(chain.default_probability, start=start) for chain in chains if chain.steps is None]
    if not unknown:
        return knots, np.arange(len(knots) - 1)
    ends = np.unique(ends)
    months = np.arange(0.0, last, max(_MONTH, last / _MOST_ROUGH))
    knots = _halve_rough_stretches(np.unique(np.round(np.append(knots, months), _SAME_KNOT)), unknown, ends)
    return knots, np.unique(_stretch_of(knots, ends))


def pds_at(chain: CheckedChain, states: Array, times: Array, start: float) -> Array:
    """The PD from each of these states over its own one of the `times`."""
    distinct, place = np.unique(times, return_inverse=True)
    if len(distinct) <= _FEW_TIMES:
        return chain.default_probability(distinct, start)[place, states]
    knots, stretches = knots_for([chain], distinct, float(distinct[-1]), start)
    series = series_of(functools.partial(chain.default_probability, start=start), knots, stretches)
    stretch = _stretch_of(knots, times)
    within = 2 * (times - knots[stretch]) / np.diff(knots)[stretch] - 1
    own = series[states, np.searchsorted(stretches, stretch)]
    return np.polynomial.chebyshev.chebval(within, own.T, tensor=False).clip(0.0, 1.0)
