"""One path of the systematic factors, and its density under importance sampling.

A path's first uniform picks its kind of shift, and what is left of that uniform says how far the path goes in the
direction of the shift, along which the loss grows most. In *batches*, path n belongs to batch ``n % BATCHES``. Batches
are independent, and within each those uniforms are evenly spread, which takes out most of the noise of the factors.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel
from ctmc_fast.kernels.base.normals import NORMALS_A_BLOCK, fill_normals, normal_quantile
from ctmc_fast.kernels.base.random import even_uniform_at, subkey, uniform_at
from ctmc_fast.kernels.base.vectors import F64, LANES, Accumulator, Vector, loop, unpack_arrays, unpack_tuple

SCALE_GRID_END = 16.0
FIRST_POINT, LAST_POINT, CUT_TABLE = range(3)  # A period's columns.
OUTSIDE, INSIDE = range(2)  # A kind's shifts.
HAZARD_BEFORE, ODDS = range(2)  # A kind's extra defaults.
BATCHES = 32
_BLOCK = 4 * LANES


class Mixture(NamedTuple):
    """Importance sampling. A path is of one kind, or unshifted. It is shifted one way inside one of the windows of
    time, which is picked at random, and another way in each of the others."""

    shifts: Array  # (kinds, 2, drivers): of the drivers' standardised increments over a window
    shares: Array  # (kinds,). What they leave of 1 is unshifted, and no weight exceeds its reciprocal.
    extra: Array = np.empty((0, 2, 2, 1))  # (kinds, 2, 2, large obligors + 1), as in `extra_defaults`; or empty
    in_batches: bool = False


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
    # Or else (paths, 1 or steps of the grid, fixed): each path's own, over the horizon or over each step. Its rows
    # repeat, so one serves all paths. NaN leaves a step of that one path free.
    given: Array


class Path(NamedTuple):
    """The drivers of one scenario."""

    normals: Array  # One for each step and driver, and some to spare.
    drift: Array  # The same: what the shift adds to them.
    values: Array  # (points, drivers)
    increments: Array  # (windows + 1, drivers): standardised, and as they were drawn; last, where the drivers end


@allocator
def new_path(timeline: Timeline) -> Path:
    points = len(timeline.grid)
    windows = len(timeline.windows) - 1
    drivers = timeline.mixture.shifts.shape[2]
    return Path(
        normals=np.empty(((points - 1) * drivers + NORMALS_A_BLOCK - 1) // NORMALS_A_BLOCK * NORMALS_A_BLOCK),
        drift=np.empty((points - 1) * drivers),
        values=np.zeros((points, drivers)),
        increments=np.empty((windows + 1, drivers)),
    )


@inline
def cubic_weights(x: float) -> tuple[float, float, float, float]:
    """Those of the values at -1, 0, 1 and 2 in the cubic through them, at x."""
    outer, inner = x * (x - 1.0) / 6.0, (x + 1.0) * (x - 2.0) / 2.0
    return -outer * (x - 2.0), inner * (x - 1.0), -inner * x, outer * (x + 1.0)


@inline
def _copula_scale(log_scale: Array, z: float) -> float:
    """Cubic interpolation through the four nearest points."""
    place = (z + SCALE_GRID_END) / (2.0 * SCALE_GRID_END) * (len(log_scale) - 1)
    place = min(max(place, 1.0), len(log_scale) - 3.0)
    k = int(place)
    total = 0.0
    for neighbour, weight in enumerate(cubic_weights(place - k)):
        total += weight * log_scale[k - 1 + neighbour]
    return math.exp(total)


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
def _fill_drift(timeline: Timeline, kind: int, picked: int, drift: Array) -> None:
    grid, edges = timeline.grid, timeline.windows
    for w in range(len(edges) - 1):
        shift = timeline.mixture.shifts[kind, int(w == picked)]
        for point in range(edges[w], edges[w + 1]):
            share = math.sqrt((grid[point + 1] - grid[point]) / (grid[edges[w + 1]] - grid[edges[w]]))
            for d in range(len(shift)):
                drift[point * len(shift) + d] = share * shift[d]


@inline
def _shift_normals(timeline: Timeline, left: float, path: Path) -> int:
    """From the path's first uniform. Return its choice."""
    shares, windows = timeline.mixture.shares, len(timeline.windows) - 1
    kind, unshifted = 0, 1.0
    while kind < len(shares) and left > shares[kind]:
        left -= shares[kind]
        unshifted -= shares[kind]
        kind += 1
    left *= windows / (shares[kind] if kind < len(shares) else unshifted)
    picked = min(int(left), windows - 1)
    _fill_drift(timeline, min(kind, len(shares) - 1), picked, path.drift)

    square = along = 0.0
    for k in range(len(path.drift)):
        square += path.drift[k] * path.drift[k]
        along += path.drift[k] * path.normals[k]
    drifts = 1.0 if kind < len(shares) else 0.0
    if square > 0.0:
        drifts += (normal_quantile(left - picked) * math.sqrt(square) - along) / square
    for k in range(len(path.drift)):
        path.normals[k] += drifts * path.drift[k]
    return kind * windows + picked


@inline
def _add_up_steps(timeline: Timeline, path: Path) -> None:
    grid, edges, values = timeline.grid, timeline.windows, path.values
    drivers = values.shape[1]
    for point in range(len(grid) - 1):
        spread = math.sqrt(grid[point + 1] - grid[point])
        for d in range(drivers):
            values[point + 1, d] = values[point, d] + spread * path.normals[point * drivers + d]
    for w in range(len(edges) - 1):
        first, last = edges[w], edges[w + 1]
        standardise = 1.0 / math.sqrt(grid[last] - grid[first])
        for d in range(drivers):
            path.increments[w, d] = (values[last, d] - values[first, d]) * standardise


@inline
def _gap_to(target: float, direction: Array, drivers: Array) -> float:
    for d in range(len(drivers)):
        target -= direction[d] * drivers[d]
    return target


@inline
def _move_along(direction: Array, distance: float, drivers: Array) -> None:
    for d in range(len(drivers)):
        drivers[d] += distance * direction[d]


@inline
def _fix_factors(timeline: Timeline, number: int, path: Path) -> None:
    """A value over the horizon makes a Brownian bridge. The weight is still that of the path as it was drawn."""
    values, directions, given, grid = path.values, timeline.fixed_directions, timeline.given, timeline.grid
    row = number % len(given) if len(given) else 0
    for k in range(len(directions)):
        if given.shape[1] > 1:
            target = gap = 0.0
            for point in range(1, len(values)):
                value = given[row, point - 1, k]
                if math.isnan(value):  # The step stays as it was drawn, so the gap stays as it is.
                    target = gap - _gap_to(0.0, directions[k], values[point])
                else:
                    target += value * math.sqrt(grid[point] - grid[point - 1])
                gap = _gap_to(target, directions[k], values[point])
                _move_along(directions[k], gap, values[point])
            continue
        gap = _gap_to(given[row, 0, k] if len(given) else timeline.fixed_values[k], directions[k], values[-1])
        for point in range(1, len(values)):
            _move_along(directions[k], grid[point] * gap, values[point])
    for d in range(values.shape[1]):
        path.increments[-1, d] = values[-1, d]


@intrinsic
def _combine_block(typing: Any, out: Any, factors: Any, basis: Any, first: Any) -> Any:
    """Store `_BLOCK` indices, from the `first`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, factors, basis = unpack_arrays(context, builder, signature.args[:3], values[:3])
        rows, columns = unpack_tuple(builder, basis.shape, 2)
        total = Accumulator(Vector.constant(builder, F64, [0.0] * _BLOCK))
        with loop(builder, rows) as row:
            weights = Vector.load(builder, basis.data, builder.add(builder.mul(row, columns), values[3]), _BLOCK)
            total.add(weights * factors.data.load(builder, row))
        total.get().store(out.data, values[3])

    return types.void(out, factors, basis, types.int64), generate


@inline
def _read_period(timeline: Timeline, path: Path, period: int, out: Array) -> None:
    start, end = timeline.periods[period, FIRST_POINT], timeline.periods[period, LAST_POINT]
    standardise = 1.0 / math.sqrt(timeline.grid[end] - timeline.grid[start])
    drivers, basis = path.normals, timeline.basis  # The normals are no longer needed.
    indices = basis.shape[1]
    for d in range(path.values.shape[1]):
        drivers[d] = (path.values[end, d] - path.values[start, d]) * standardise
    if len(basis) and indices >= _BLOCK:
        for first in range(0, indices, _BLOCK):
            _combine_block(out, drivers, basis, min(first, indices - _BLOCK))
    else:
        for i in range(indices):
            out[i] = 0.0 if len(basis) else drivers[i]
        for f in range(len(basis)):
            for i in range(indices):
                out[i] += drivers[f] * basis[f, i]
    out[indices] = 1.0
    if len(timeline.log_scale):
        out[indices] = _copula_scale(timeline.log_scale, drivers[path.values.shape[1] - 1])


@inline
def _fill_densities(mixture: Mixture, path: Path, out: Array) -> None:
    for kind in range(len(mixture.shares)):
        _log_ratios(mixture.shifts[kind], path.increments[:-1], out[kind])
        for w in range(out.shape[1]):
            out[kind, w] = math.exp(out[kind, w])


@inline
def window_of(timeline: Timeline, period: int) -> int:
    """The one that holds all of the period, or -1."""
    for w in range(len(timeline.windows) - 1):
        if timeline.periods[period, LAST_POINT] <= timeline.windows[w + 1]:
            return w if timeline.periods[period, FIRST_POINT] >= timeline.windows[w] else -1
    return -1


@inline
def weight_of(mixture: Mixture, densities: Array) -> float:
    """From the density of each kind and window, over the true one."""
    density = 1.0
    for kind in range(len(mixture.shares)):
        for w in range(densities.shape[1]):
            density += mixture.shares[kind] / densities.shape[1] * (densities[kind, w] - 1.0)
    return 1.0 / density


@inline
def draw_factors(timeline: Timeline, seed: np.uint64, number: int, path: Path, out: Array, densities: Array) -> int:
    """Fill `path`, each period's row of `out` with its indices and then its scale, and the `densities`.

    Return the path's *choice*: its kind times the number of windows, plus its picked window. The kind of an unshifted
    path is one past the last.
    """
    key = subkey(seed, number)
    fill_normals(key, path.normals)
    choice = 0
    if len(timeline.mixture.shares):
        even = even_uniform_at(subkey(seed, -1 - number % BATCHES), number // BATCHES)
        choice = _shift_normals(timeline, even if timeline.mixture.in_batches else uniform_at(key, 0), path)
    _add_up_steps(timeline, path)
    _fix_factors(timeline, number, path)
    for period in range(len(out)):
        _read_period(timeline, path, period, out[period])
    _fill_densities(timeline.mixture, path, densities)
    return choice
