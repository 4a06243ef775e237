"""Paths of the factors, spread far more evenly than chance would spread them.

A *stretch* is a part of the horizon whose loss is independent of the rest: one period, or all of them if several
liquidity horizons or a stress tie them together. Its paths are made from *coordinates*, which are independent standard
normals along its *axes*. The first axis is the direction of loss, and its coordinate is drawn wider and farther out,
with weights to make up for that, as for any axis that is longer than 1.
A *replicate* is one scrambling of Sobol's points. With just one axis it is an evenly
spaced grid, and the replicates' grids interleave.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.integration.paths import PeriodDrivers
from ...kernels.portfolio.factors import Timeline
from ..sampling.standard_errors import balanced

SCRAMBLINGS, GRIDS = 16, 4  # The number of replicates.
_MOST_SOBOL_AXES = 64  # Later ones matter too little to gain from it.
_FARTHEST, _AIM_POINTS = 9.0, 721  # Standard deviations, and the points at which an aim is tabulated.
_MEAN_OF_AIM, _WIDENING_OF_AIM = 0.5, 0.23  # For each standard deviation at which the highest level lies.
_WIDE_SHARE, _SHORT_OF_LEVEL, _AROUND_LEVEL = 0.5, 0.95, 0.7
_FAR_SHARE, _FARTHER, _AROUND_FARTHER = 0.25, 1.1, 0.9
_BITS = 32
_CACHE_LINE = 8  # Numbers.
_SCRAMBLING_ROUNDS = 2


class Stretch(NamedTuple):
    periods: tuple[int, ...]  # Their numbers in the schedule.
    repeats: int  # How many stretches like it make up the horizon.
    reading: Array  # (periods, steps): what turns a standard normal for each step of time into one for each period
    ends: Array  # (steps,): and into its part in the whole horizon's


class Aim(NamedTuple):
    """The mixture of normals that the first coordinate is drawn from."""

    shares: tuple[float, ...]
    means: tuple[float, ...]
    deviations: tuple[float, ...]

    def draw(self, uniforms: Array) -> tuple[Array, Array]:
        """By its quantiles, with their true density over its own."""
        from scipy import special

        edges = np.linspace(-_FARTHEST, _FARTHEST, _AIM_POINTS)
        below = special.ndtr((edges[:, None] - self.means) / self.deviations) @ self.shares
        below = (below - below[0]) / (below[-1] - below[0])
        cell = np.searchsorted(below, uniforms) - 1
        density = (below[cell + 1] - below[cell]) / (edges[1] - edges[0])
        values = edges[cell] + (uniforms - below[cell]) / density
        return values, np.exp(-0.5 * values**2) / math.sqrt(2 * math.pi) / density


def aim_at(levels: list[float]) -> Aim:
    """Half the paths lie near the levels. The others spread widely, for other levels and other ways to lose."""
    from scipy import special

    depths = np.maximum(special.ndtri(levels), 0.0).tolist()
    return Aim(
        shares=(_WIDE_SHARE, *((1 - _WIDE_SHARE) / len(depths) for _ in depths)),
        means=(_MEAN_OF_AIM * depths[-1], *(_SHORT_OF_LEVEL * depth for depth in depths)),
        deviations=(1 + _WIDENING_OF_AIM * depths[-1], *(_AROUND_LEVEL for _ in depths)),
    )


def aim_beyond(level: float) -> Aim:
    """For the parts of ES. Those of the best grades come from paths well beyond the level."""
    around = aim_at([level])
    return Aim(
        shares=(*((1 - _FAR_SHARE) * share for share in around.shares), _FAR_SHARE),
        means=(*around.means, around.means[-1] + _FARTHER),
        deviations=(*around.deviations, _AROUND_FARTHER),
    )


class PathSet(NamedTuple):
    """The replicates stand one after another, and then the first again, for the wider stencil."""

    normals: Array  # (steps, drivers, paths), less their means under a stress
    weights: Array  # Those of each replicate add up to 1.
    replicates: int
    is_pilot: bool = False

    @property
    def first_wide(self) -> int:
        return self.replicates * self.each

    @property
    def each(self) -> int:
        return len(self.weights) // (self.replicates + 1)


def on_cache_line(*shape: int, value: Array | float | None = None) -> Array:
    """An array that starts on one. Off one, vector arithmetic takes twice as long."""
    room = np.empty(math.prod(shape) + _CACHE_LINE)
    start = -room.ctypes.data // room.itemsize % _CACHE_LINE
    array = room[start : start + len(room) - _CACHE_LINE].reshape(shape)
    if value is not None:
        array[...] = value
    return array


def whole_horizon(timeline: Timeline) -> Stretch:
    shares = np.diff(timeline.grid)
    steps = np.arange(len(shares))
    within = (timeline.periods[:, :1] <= steps) & (steps < timeline.periods[:, 1:2])
    reading = np.sqrt(within * shares / (within @ shares)[:, None])
    return Stretch(tuple(range(len(reading))), repeats=1, reading=reading, ends=np.sqrt(shares))


def one_period(timeline: Timeline, period: int, repeats: int) -> Stretch:
    first, last = timeline.grid[timeline.periods[period, :2]]
    return Stretch((period,), repeats, reading=np.ones((1, 1)), ends=np.array([math.sqrt(last - first)]))


def drivers_of(stretch: Stretch, normals: Array, factors: int, first_wide: int) -> tuple[PeriodDrivers, ...]:
    """For each of its periods."""
    by_period = normals if len(stretch.periods) == 1 else np.einsum("ps,sdn->pdn", stretch.reading, normals)
    return tuple(
        PeriodDrivers(
            on_cache_line(factors, one.shape[1], value=one[:factors]), np.array(one[factors:].ravel()), first_wide
        )
        for one in by_period
    )


def _reversed_bits(numbers: Array) -> Array:
    numbers = numbers.byteswap()
    for shift, mask in ((4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        numbers = (numbers >> shift) & mask | (numbers & mask) << shift
    return numbers


@functools.lru_cache(maxsize=16)
def _sobol_bits(axes: int, count: int) -> Array:
    """``(axes, count)``, with the leading bit lowest."""
    from scipy.stats import qmc

    points = qmc.Sobol(axes, scramble=False).random(count)
    return _reversed_bits(np.ascontiguousarray(points.T * 2.0**_BITS).astype(np.uint32))


def _scrambled_normals(axes: int, replicates: int, each: int, random: np.random.Generator) -> Array:
    """``(axes, replicates, each)``. Each bit is flipped by a random function of those that lead it, after Owen.

    Sums and products do that to all bits at once, since they carry only upwards (Laine and Karras, 2011).
    """
    from scipy import special

    even = min(axes, _MOST_SOBOL_AXES)
    bits = _sobol_bits(even, each)[:, None, :]
    for added, mixer, factor in random.integers(0, 2**_BITS, (_SCRAMBLING_ROUNDS, 3, even, replicates, 1), np.uint32):
        bits = bits + added
        bits ^= bits * (mixer << 1)
        bits *= factor | 1
    normals = special.ndtri((_reversed_bits(bits) + 0.5) / 2.0**_BITS)
    return np.concatenate([normals, random.standard_normal((axes - even, replicates, each))])


def draw_paths(axes: Array, *, aim: Aim, replicates: int, each: int, reach: float, seed: list[int]) -> PathSet:
    """`axes` is ``(steps, drivers, axes)``. A grid runs over ±`reach`."""
    from scipy import special

    if axes.shape[2] == 1:
        coordinates = np.linspace(-reach, reach, replicates * each).reshape(1, each, replicates).transpose(0, 2, 1)
        weights = np.exp(-0.5 * coordinates[0] ** 2)
    else:
        coordinates = _scrambled_normals(axes.shape[2], replicates, each, np.random.default_rng(seed))
        coordinates[0], ratios = aim.draw(special.ndtr(coordinates[0]))
        for length, normals in zip(np.sqrt(np.square(axes).sum(axis=(0, 1))), coordinates, strict=True):
            ratios *= 1.0 if math.isclose(length, 1.0) else length * np.exp(0.5 * (1 - length**2) * normals**2)
        weights = np.array([balanced(one) for one in ratios])
    order = [*range(replicates), 0]
    weights = weights[order] / weights[order].sum(axis=1, keepdims=True)
    normals = axes.reshape(-1, axes.shape[2]) @ coordinates[:, order].reshape(len(coordinates), -1)
    return PathSet(normals.reshape(*axes.shape[:2], -1), weights.ravel(), replicates)
