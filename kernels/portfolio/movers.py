"""Which obligors of a group change rating in one period, given the factors.

An obligor ends in outcome o, counted from default upwards, when ``cuts[o] s <= w·F + σ ε < cuts[o + 1] s``. Here F are
the indices, ε is its own normal, and s is 1 or the t copula's scale. Both methods below are exact.

- Obligors that are all alike share one chance of moving, so the gaps between movers are geometric.
- Obligors that differ are screened `TILE` at a time, in single precision, against a bound on that chance. For the
  few that pass, the leading bits of the uniform bracket ε, which is set against all cuts at once. Where the bracket
  holds a cut, the rest of the bits decide, in double precision.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.jit import Array, allocator, inline, step
from ctmc_fast.kernels.base.matrices import padded
from ctmc_fast.kernels.base.random import subkey, uniform_at, vector_bits, vector_exponentials
from ctmc_fast.kernels.base.vectors import (
    F32,
    I16,
    I32,
    I64,
    LANES,
    Accumulator,
    OpenArray,
    Vector,
    loop,
    unpack_arrays,
    unpack_tuple,
)

DEFAULT = 0  # The lowest outcome.
DRAW_BITS = 16  # The leading bits of a uniform, which are all that screening draws.
_DRAW_MASK = 2**DRAW_BITS - 1
_DRAW_SPACING = 2.0**-DRAW_BITS
_FRACTION_BITS, _EXPONENT_BIAS = 23, 127  # Of a single-precision float.

TILE = 4 * LANES  # Obligors, with `DRAW_BITS` random bits each.
MAX_GROUP = 8192  # A group's losses stay in cache while a batch of scenarios passes over it.
CUT_LANES = 2 * LANES  # Of single precision.

CUT_BELOW, CUT_ABOVE = range(2)  # The rows of a tile's bounds.
DEFAULT_ONLY_CUTS = 3  # Around the two outcomes of default and survival.
_NEGLIGIBLE_CHANCE = 1e-300
_MARGIN = np.float32(2e-4)  # Around a bracket of the credit index, for all the rounding of single precision.
_SET_BITS = np.array([sorted(range(8), key=lambda bit: not byte >> bit & 1) for byte in range(256)], np.uint16)

_GRID_STEPS = 128  # To a standard deviation.
_GRID_END = 9  # Standard deviations.
_GRID_POINTS = range(-_GRID_END * _GRID_STEPS, _GRID_END * _GRID_STEPS + 1)
_GRID_CDF = np.array([0.0, *(0.5 * math.erfc(-k / _GRID_STEPS / math.sqrt(2)) for k in _GRID_POINTS), 1.0])


class Obligors(NamedTuple):
    """The obligors' cuts and loadings. Each period names the table of cuts that holds in it.

    Obligors lie in tiles, which have a row of slopes only for the indices that some of their obligors load on. A group
    that is all alike has one tile, with its first obligor alone.
    """

    risk_class: Array  # (obligors,)
    inverse_deviation: Array  # (obligors,): 1 / σ
    own_risk: Array  # (obligors,): σ, float32
    stay: Array  # (classes,): the outcome that is no move
    cuts: Array  # (cut tables, classes, outcomes + 1), from minus to plus infinity
    quick_cuts: Array  # All but the first, in float32, padded to `CUT_LANES` with infinity; empty for default alone
    bounds: Array  # (cut tables, tiles, 2, TILE), float32: the cut below staying, and minus the cut above it, over σ
    first_row: Array  # (tiles + 1,)
    index_of_row: Array
    slopes: Array  # (rows, TILE), float32: w / σ
    quantiles: Array  # (2 ** DRAW_BITS + 1,), float32: the standard normal's, from minus to plus infinity


class Moves(NamedTuple):
    """The movers found, counted from the group's first obligor, and their outcomes; and scratch."""

    obligor: Array
    outcome: Array
    cumulative: Array
    draws: Array
    shifts: Array
    passed: Array
    unsettled: Array


@allocator
def new_moves(obligors: Obligors) -> Moves:
    places = MAX_GROUP + 2 * TILE
    return Moves(
        obligor=np.empty(places, np.uint32),
        outcome=np.zeros(places, np.uint32),
        cumulative=np.full(padded(obligors.cuts.shape[2] - 2), np.inf),
        draws=np.empty(places, np.uint16),
        shifts=np.empty(places, np.float32),
        unsettled=np.empty(places, np.uint32),
        passed=np.empty(places // TILE, np.int64),
    )


@inline
def normal_cdf(z: float) -> float:
    return 0.5 * math.erfc(-z * math.sqrt(0.5))


@inline
def is_below(u: float, z: float) -> bool:
    """``u < Φ(z)``. A table nearly always settles it."""
    cell = int(min(max((z + _GRID_END) * _GRID_STEPS + 1.0, 0.0), len(_GRID_CDF) - 2.0))
    low, high = _GRID_CDF[cell], _GRID_CDF[cell + 1]
    if (u - low) * (u - high) <= 0.0:
        return u < normal_cdf(z)
    return u < low


@inline
def shift_of(obligors: Obligors, first_tile: int, place: int, factors: Array) -> float:
    """``w·F / σ``."""
    tile = first_tile + place // TILE
    total = 0.0
    for row in range(obligors.first_row[tile], obligors.first_row[tile + 1]):
        total += obligors.slopes[row, place % TILE] * factors[obligors.index_of_row[row]]
    return total


@intrinsic
def _draw_gaps(typing: Any, out: Any, key: Any, block: Any, mean_gap: Any) -> Any:
    """Store a block of geometric gaps."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (out,) = unpack_arrays(context, builder, signature.args[:1], values[:1])
        key, block, mean_gap = values[1:]
        lengths = vector_exponentials(builder, key, block) * mean_gap
        gaps = lengths.minimum(MAX_GROUP).convert("fptosi", I32) + 1
        gaps.store(out.data, builder.mul(block, I64(LANES)))

    return types.void(out, types.uint64, types.int64, types.float64), generate


@inline
def _draw_places(out: Array, key: np.uint64, chance: float, size: int) -> int:
    """Pick each of `size` places with the same chance, and return how many were picked."""
    expected = size * chance
    if uniform_at(key, 1) < 1.0 - expected:  # The first gap's own uniform: it is sure to pass the end.
        return 0
    mean_gap = -1.0 / math.log1p(-chance) if chance < 1.0 else 0.0
    # Going on to a count known early costs less than a branch that waits for each block's logarithms.
    planned = min(int(expected + math.sqrt(expected)), size) // LANES + 1
    done = 0
    last = -1
    count = 0
    while last < size:
        for block in range(done, planned):
            _draw_gaps(out, key, block, mean_gap)
        for block in range(done, planned):
            for lane in range(LANES):
                k = np.uint64(block * LANES + lane)
                last += out[k]
                out[k] = last
                count += last < size
        done = planned
        planned += 1
    return count


@inline
def find_alike(
    obligors: Obligors, first: int, size: int, tile: int, cut_table: int, factors: Array, key: np.uint64, moves: Moves
) -> int:
    """The movers among obligors that are all alike. Where default is the only move, outcomes are not written."""
    risk_class = obligors.risk_class[first]
    cuts = obligors.cuts[cut_table, risk_class]
    stay = obligors.stay[risk_class]
    scale = factors[-1] * obligors.inverse_deviation[first]
    shift = shift_of(obligors, tile, 0, factors)
    down = normal_cdf(cuts[stay] * scale - shift)
    up = normal_cdf(shift - cuts[stay + 1] * scale) if cuts[stay + 1] < np.inf else 0.0
    if not down + up > _NEGLIGIBLE_CHANCE:
        return 0
    count = _draw_places(moves.obligor, key, down + up, size)
    if count > 0 and len(cuts) > DEFAULT_ONLY_CUTS:
        cumulative = moves.cumulative
        for c in range(1, len(cuts) - 1):
            cumulative[c - 1] = normal_cdf(cuts[c] * scale - shift) if c != stay else down
        for m in range(count):
            u = uniform_at(key, -m) * (down + up)
            moves.outcome[m] = _count_below(cumulative, u + (u >= down) * (1.0 - down - up))
    return count


@intrinsic
def _count_below(typing: Any, values: Any, limit: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (values,) = unpack_arrays(context, builder, signature.args[:1], arguments[:1])
        lanes = CUT_LANES if signature.args[1] == types.float32 else LANES
        count = Accumulator(Vector.constant(builder, I64, [0]))
        with loop(builder, values.nitems, lanes) as at:
            below = Vector.load(builder, values.data, at, lanes) < arguments[1]
            count.set(count.get() + builder.ctpop(below.as_bits()))
        return count.get().lane(0)

    return types.int64(values, values.dtype), generate


def _could_be_below(draws: Vector, z: Vector) -> Vector:
    """Emit a test that passes whenever a uniform that starts with these 16 bits may lie below Φ(z).

    ``log Φ(z) <= -log 2 + √(2/π) z - min(z, 0)² / π``, and a float's bits, read as an integer, understate its log.
    """
    unit = 2**_FRACTION_BITS / math.log(2)
    log_draw = draws.convert("uitofp", F32).convert("bitcast", I32).convert("sitofp", F32)
    margin = 0.02  # For the rounding of z.
    log_half = (_EXPONENT_BIAS + DRAW_BITS - 1 + margin) * 2**_FRACTION_BITS
    slope = z.minimum(0.0) * (-unit / math.pi) + unit * math.sqrt(2 / math.pi)
    return log_draw < slope * z + log_half


def _weigh_rows(
    builder: Any, first_row: OpenArray, index_of_row: OpenArray, slopes: OpenArray, factors: OpenArray, tile: Any
) -> Vector:
    """Emit a tile's shifts."""
    top, end = (first_row.data.load(builder, builder.add(tile, I64(k))) for k in range(2))
    shift = Accumulator(Vector.constant(builder, F32, [0.0] * TILE))
    with loop(builder, builder.sub(end, top)) as below_top:
        row = builder.add(top, below_top)
        factor = builder.fptrunc(factors.data.load(builder, index_of_row.data.load(builder, row)), F32)
        shift.add(Vector.load(builder, slopes.data, builder.mul(row, I64(TILE)), TILE) * factor)
    return shift.get()


def _screen(bounds: OpenArray, tile: Any, shift: Vector, draws: Vector, scale: Any, upgrades: Any) -> Any:
    """Emit a bit for each obligor of a tile that may have moved."""
    builder = shift.builder

    def bound(side: int) -> Vector:
        return Vector.load(builder, bounds.data, builder.add(builder.mul(tile, I64(2 * TILE)), I64(side * TILE)), TILE)

    passed = Accumulator(_could_be_below(draws, bound(CUT_BELOW) * scale - shift))
    with builder.if_then(upgrades):
        passed.set(passed.get() | _could_be_below(draws ^ _DRAW_MASK, bound(CUT_ABOVE) * scale + shift))
    return passed.get().as_bits()


@intrinsic
def _screen_tiles(typing: Any, arrays: Any, first_tile: Any, tiles: Any, scale: Any, key: Any, upgrades: Any) -> Any:
    """Store the tiles' shifts, the leading bits of their uniforms, and a word of bits for those that may have moved."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        members = unpack_tuple(builder, values[0], len(signature.args[0]))
        opened = unpack_arrays(context, builder, signature.args[0], members)
        first_row, index_of_row, slopes, factors, bounds, shifts, draws, passed = opened
        first_tile, tiles, scale, key, upgrades = values[1:]
        with loop(builder, tiles) as block:
            tile, offset = builder.add(first_tile, block), builder.mul(block, I64(TILE))
            shift = _weigh_rows(builder, first_row, index_of_row, slopes, factors, tile)
            shift.store(shifts.data, offset)
            bits = vector_bits(builder, key, block).split(I16)
            bits.store(draws.data, offset)
            passed.data.store(builder, block, _screen(bounds, tile, shift, bits, scale, upgrades))

    return types.void(arrays, types.int64, types.int64, types.float32, types.uint64, types.boolean), generate


@intrinsic
def _list_bits(typing: Any, out: Any, set_bits: Any, count: Any, bits: Any, offset: Any) -> Any:
    """Append the places of a tile's set bits, a byte at a time and with no branch. Return the new count."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        out, set_bits = unpack_arrays(context, builder, signature.args[:2], values[:2])
        count, bits, offset = values[2:]
        first = Vector.splat(builder, builder.trunc(offset, I32))
        for start in range(0, TILE, LANES):
            byte = builder.and_(builder.lshr(bits, I64(start)), I64(2**LANES - 1))
            places = Vector.load(builder, set_bits.data, builder.mul(byte, I64(LANES))).convert("zext", I32)
            (places + first + start).store(out.data, count)
            count = builder.add(count, builder.ctpop(byte))
        return count

    return types.int64(out, set_bits, types.int64, types.int64, types.int64), generate


@inline
def _outcome(cuts: Array, stay: int, scale: float, shift: float, u: float) -> int:
    outcome = stay
    while outcome > 0 and is_below(u, cuts[outcome] * scale - shift):
        outcome -= 1
    while stay <= outcome < len(cuts) - 2 and is_below(1.0 - u, shift - cuts[outcome + 1] * scale):
        outcome += 1
    return outcome


@inline
def _find_candidates(
    obligors: Obligors, size: int, first_tile: int, cut_table: int, factors: Array, key: np.uint64, moves: Moves
) -> int:
    migrating = obligors.cuts.shape[2] > DEFAULT_ONLY_CUTS
    tiles = (size + TILE - 1) // TILE
    rows = (obligors.first_row, obligors.index_of_row, obligors.slopes, factors)
    arrays = (*rows, obligors.bounds[cut_table], moves.shifts, moves.draws, moves.passed)
    _screen_tiles(arrays, first_tile, tiles, np.float32(factors[-1]), key, migrating)
    count = 0
    for block in range(tiles):
        count = _list_bits(moves.obligor, _SET_BITS, count, moves.passed[block], block * TILE)
    return count


@step
def _exact_outcome(
    obligors: Obligors,
    first: int,
    first_tile: int,
    cut_table: int,
    factors: Array,
    key: np.uint64,
    place: int,
    draws: Array,
) -> int:
    u = (draws[place] + uniform_at(subkey(key, 0), place)) * _DRAW_SPACING
    risk_class = obligors.risk_class[first + place]
    scale, shift = (
        factors[-1] * obligors.inverse_deviation[first + place],
        shift_of(obligors, first_tile, place, factors),
    )
    return _outcome(obligors.cuts[cut_table, risk_class], obligors.stay[risk_class], scale, shift, u)


@inline
def _bracket(
    quantiles: Array, draw: int, shift: np.float32, own_risk: np.float32, unscale: np.float32
) -> tuple[float, float]:
    """Bounds on the credit index over the copula's scale, from the leading bits of its uniform."""
    low = ((shift + quantiles[np.uint64(draw)]) * own_risk - _MARGIN) * unscale
    high = ((shift + quantiles[np.uint64(draw) + np.uint64(1)]) * own_risk + _MARGIN) * unscale
    return low, high


@step
def _settle_outcomes(
    cuts: Array, quantiles: Array, own_risk: Array, classes: Array, unscale: np.float32, moves: Moves, count: int
) -> int:
    """Write the candidates' outcomes, and list those whose bracket holds a cut. Return how many those are."""
    unsettled = 0
    for m in range(np.uint64(count)):
        place = moves.obligor[m]
        low, high = _bracket(quantiles, moves.draws[place], moves.shifts[place], own_risk[place], unscale)
        own_cuts = cuts[np.uint64(classes[place])]
        outcome = _count_below(own_cuts, low)
        moves.outcome[m] = outcome
        if not high < own_cuts[np.uint64(outcome)]:
            moves.unsettled[unsettled] = m
            unsettled += 1
    return unsettled


@inline
def find_unalike(
    obligors: Obligors,
    first: int,
    size: int,
    first_tile: int,
    cut_table: int,
    factors: Array,
    key: np.uint64,
    moves: Moves,
) -> int:
    """The movers among obligors that differ. Under migration the list also holds some that stay."""
    candidates = _find_candidates(obligors, size, first_tile, cut_table, factors, key, moves)
    own_risk, classes = obligors.own_risk[first:], obligors.risk_class[first:]
    unscale = np.float32(1.0 / factors[-1])
    if obligors.cuts.shape[2] > DEFAULT_ONLY_CUTS:
        cuts = obligors.quick_cuts[cut_table]
        for k in range(_settle_outcomes(cuts, obligors.quantiles, own_risk, classes, unscale, moves, candidates)):
            m = moves.unsettled[k]
            moves.outcome[m] = _exact_outcome(
                obligors, first, first_tile, cut_table, factors, key, moves.obligor[m], moves.draws
            )
        return candidates
    count = 0
    for m in range(candidates):
        place = moves.obligor[m]
        low, high = _bracket(obligors.quantiles, moves.draws[place], moves.shifts[place], own_risk[place], unscale)
        cut = obligors.cuts[cut_table, np.uint64(classes[place]), DEFAULT + 1]
        outcome = int(low > cut)
        if not ((outcome == 1) | (high < cut)):
            outcome = _exact_outcome(obligors, first, first_tile, cut_table, factors, key, place, moves.draws)
        moves.obligor[np.uint64(count)] = place
        count += 1 - outcome
    return count
