"""One path of the systematic factors, and its weight under importance sampling."""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel
from ctmc_fast.kernels.base.random import fill_normals, uniform

SCALE_GRID_END = 16.0
FIRST_POINT, LAST_POINT, CUT_TABLE = range(3)  # A period's columns.
OUTSIDE, INSIDE = range(2)  # A kind's shifts.


class Mixture(NamedTuple):
    """Importance sampling. A path is of one kind, or unshifted. It is shifted one way inside one of the windows of
    time, which is picked at random, and another way in each of the others."""

    shifts: Array  # (kinds, 2, drivers): of the drivers' standardised increments over a window
    shares: Array  # (kinds,). What they leave of 1 is unshifted, and no weight exceeds its reciprocal.


class Timeline(NamedTuple):
    """Independent Brownian drivers over a horizon of length 1, read off over each period.

    The drivers are the factors and, for a t copula, one more whose normal sets the scale through its quantiles.
    Obligors load on indices, which are combinations of the factors.
    """

    grid: Array  # (points,), from 0 to 1
    periods: Array  # (periods, 3): first point, last point, cut table
    windows: Array  # (windows + 1,): the points that part them
    log_scale: Array  # at evenly spaced normals within ±SCALE_GRID_END; empty for a Gaussian copula
    basis: Array  # (factors, indices); with no rows, the indices are the factors
    mixture: Mixture
    fixed_directions: Array  # (fixed, drivers), orthonormal: a stress fixes where the drivers end along these
    fixed_values: Array


class Path(NamedTuple):
    """The drivers of one scenario."""

    stream: Array
    normals: Array
    values: Array  # (points, drivers)
    increments: Array  # (windows + 1, drivers): standardised, and as they were drawn; last, where the drivers end
    exponents: Array  # (windows,): scratch


@allocator
def new_path(timeline: Timeline) -> Path:
    points = len(timeline.grid)
    windows = len(timeline.windows) - 1
    drivers = timeline.mixture.shifts.shape[2]
    return Path(
        stream=np.empty(1, np.uint64),
        normals=np.empty((points - 1) * drivers),
        values=np.zeros((points, drivers)),
        increments=np.empty((windows + 1, drivers)),
        exponents=np.empty(windows),
    )


@inline
def _copula_scale(log_scale: Array, z: float) -> float:
    """Cubic interpolation through the four nearest points."""
    place = (z + SCALE_GRID_END) / (2.0 * SCALE_GRID_END) * (len(log_scale) - 1)
    place = min(max(place, 1.0), len(log_scale) - 3.0)
    k = int(place)
    x = place - k
    outer = x * (x - 1.0) / 6.0 * ((x + 1.0) * log_scale[k + 2] - (x - 2.0) * log_scale[k - 1])
    inner = (x + 1.0) * (x - 2.0) / 2.0 * ((x - 1.0) * log_scale[k] - x * log_scale[k + 1])
    return math.exp(outer + inner)


@inline
def _log_ratios(shifts: Array, increments: Array, out: Array) -> None:
    """The log density of one kind over the unshifted one's, with each window in turn as the one picked."""
    elsewhere = 0.0
    for w in range(len(increments)):
        outside = 0.0
        inside = 0.0
        for d in range(increments.shape[1]):
            outside += shifts[OUTSIDE, d] * (increments[w, d] - 0.5 * shifts[OUTSIDE, d])
            inside += shifts[INSIDE, d] * (increments[w, d] - 0.5 * shifts[INSIDE, d])
        out[w] = inside - outside
        elsewhere += outside
    for w in range(len(increments)):
        out[w] += elsewhere


@kernel
def fill_log_ratios(shifts: Array, increments: Array, out: Array) -> None:
    """``(paths, kinds, windows)``, from increments ``(paths, windows, drivers)``."""
    for p in range(len(increments)):
        for kind in range(len(shifts)):
            _log_ratios(shifts[kind], increments[p], out[p, kind])


@inline
def _draw_values(timeline: Timeline, path: Path) -> None:
    grid, edges, mixture = timeline.grid, timeline.windows, timeline.mixture
    values = path.values
    drivers = values.shape[1]
    windows = len(edges) - 1
    left = uniform(path.stream)
    kind = 0
    while kind < len(mixture.shares) and left > mixture.shares[kind]:
        left -= mixture.shares[kind]
        kind += 1
    shifted = kind < len(mixture.shares)
    picked = min(int(left / mixture.shares[kind] * windows), windows - 1) if shifted else 0
    fill_normals(path.stream, path.normals)
    for w in range(windows):
        first, last = edges[w], edges[w + 1]
        standardise = 1.0 / math.sqrt(grid[last] - grid[first])
        for point in range(first, last):
            length = grid[point + 1] - grid[point]
            spread = math.sqrt(length)
            for d in range(drivers):
                drift = mixture.shifts[kind, int(w == picked), d] * standardise if shifted else 0.0
                values[point + 1, d] = values[point, d] + spread * path.normals[point * drivers + d] + drift * length
        for d in range(drivers):
            path.increments[w, d] = (values[last, d] - values[first, d]) * standardise


@inline
def _fix_ends(timeline: Timeline, path: Path) -> None:
    """Make a Brownian bridge along each fixed direction. The weight is still that of the path as it was drawn."""
    values, directions = path.values, timeline.fixed_directions
    for k in range(len(directions)):
        gap = timeline.fixed_values[k]
        for d in range(values.shape[1]):
            gap -= directions[k, d] * values[-1, d]
        for point in range(1, len(values)):
            for d in range(values.shape[1]):
                values[point, d] += timeline.grid[point] * gap * directions[k, d]
    for d in range(values.shape[1]):
        path.increments[-1, d] = values[-1, d]


@inline
def _read_period(timeline: Timeline, path: Path, period: int, out: Array) -> None:
    start, end = timeline.periods[period, FIRST_POINT], timeline.periods[period, LAST_POINT]
    standardise = 1.0 / math.sqrt(timeline.grid[end] - timeline.grid[start])
    values, basis = path.values, timeline.basis
    indices = basis.shape[1]
    for i in range(indices):
        out[i] = 0.0 if len(basis) else (values[end, i] - values[start, i]) * standardise
    for f in range(len(basis)):
        factor = (values[end, f] - values[start, f]) * standardise
        for i in range(indices):
            out[i] += factor * basis[f, i]
    out[indices] = 1.0
    if len(timeline.log_scale):
        out[indices] = _copula_scale(timeline.log_scale, (values[end, -1] - values[start, -1]) * standardise)


@inline
def _weight(mixture: Mixture, path: Path) -> float:
    density = 1.0
    for kind in range(len(mixture.shares)):
        _log_ratios(mixture.shifts[kind], path.increments[:-1], path.exponents)
        ratios = 0.0
        for exponent in path.exponents:
            ratios += math.exp(exponent)
        density += mixture.shares[kind] * (ratios / len(path.exponents) - 1.0)
    return 1.0 / density


@inline
def draw_factors(timeline: Timeline, key: np.uint64, path: Path, out: Array) -> float:
    """Fill `path`, and each period's row of `out` with its indices and then its scale. Return the weight."""
    path.stream[0] = key
    _draw_values(timeline, path)
    _fix_ends(timeline, path)
    for period in range(len(out)):
        _read_period(timeline, path, period, out[period])
    return _weight(timeline.mixture, path)
