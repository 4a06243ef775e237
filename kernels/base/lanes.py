"""Arithmetic on blocks of `BLOCK` doubles, in vector registers. LLVM leaves such short loops scalar.

Each operand is a number, or an array whose first `BLOCK` entries are used. `out` may be one of them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.jit import Array, allocator, inline
from ctmc_fast.kernels.base.vectors import F64, I64, Accumulator, Vector, loop, unpack_arrays

BLOCK = 32
GRADES_A_BLOCK = 24  # For the two operations that go across grades, of which a scale seldom has more.
ROUNDER = 1.5 * 2.0**52  # Adding it rounds a double to a whole number, which its last bits then hold.
_LOG_2_HIGH, _LOG_2_LOW = 0.693145751953125, 1.4286068203094173e-06  # The first has few bits, so multiples are exact.
_EXPONENTIAL_DEGREE = 13
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023
_ROOT_OF_A_HALF = 0x3FE6A09E667F3BCD  # Its bits.
_CACHE_LINE = 64  # Bytes.
_LOGARITHM_TERMS = 11


def _operand(context: Any, builder: Any, kind: Any, value: Any, lanes: int = BLOCK) -> Vector:
    if not isinstance(kind, types.Array):
        return Vector.splat(builder, context.cast(builder, value, kind, types.float64), lanes)
    (array,) = unpack_arrays(context, builder, [kind], [value])
    return Vector.load(builder, array.data, I64(0), lanes)


def _lanewise(formula: Callable[..., Vector], *kinds: Any, lanes: int = BLOCK) -> tuple[Any, Any]:
    """Store in the first argument a formula of all of them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (out,) = unpack_arrays(context, builder, signature.args[:1], values[:1])
        operands = (_operand(context, builder, *pair, lanes) for pair in zip(signature.args, values, strict=True))
        formula(*operands).store(out.data, I64(0))

    return types.void(*kinds), generate


def _exponential(x: Vector, limit: Vector) -> Vector:
    """Emit ``2^k exp(x - k log 2)``, with the second factor by its series."""
    x = x.minimum(limit).maximum(limit * -1.0)
    rounded = x * (1 / math.log(2)) + ROUNDER
    k = rounded - ROUNDER
    rest = x - k * _LOG_2_HIGH - k * _LOG_2_LOW
    series = rest * (1 / math.factorial(_EXPONENTIAL_DEGREE))
    for power in range(_EXPONENTIAL_DEGREE - 1, 0, -1):
        series = (series + 1 / math.factorial(power)) * rest
    two_to_k = (rounded.convert("bitcast", I64) + _EXPONENT_BIAS) * 2**_FRACTION_BITS
    return (series + 1.0) * two_to_k.convert("bitcast", F64)


def _logarithm(x: Vector) -> Vector:
    """Emit ``k log 2 + 2 artanh((m - 1) / (m + 1))``, where x is ``2^k m`` and m is within a factor of √2 of 1."""
    shifted = x.convert("bitcast", I64) + ((_EXPONENT_BIAS << _FRACTION_BITS) - _ROOT_OF_A_HALF)
    k = (shifted >> _FRACTION_BITS).convert("sitofp", F64) - _EXPONENT_BIAS
    m = ((shifted & (2**_FRACTION_BITS - 1)) + _ROOT_OF_A_HALF).convert("bitcast", F64)
    ratio = (m - 1.0) / (m + 1.0)
    square = ratio * ratio
    series = square * (2 / (2 * _LOGARITHM_TERMS - 1))
    for term in range(_LOGARITHM_TERMS - 2, 0, -1):
        series = (series + 2 / (2 * term + 1)) * square
    return (series + 2.0) * ratio + k * math.log(2)


@intrinsic
def fill(typing: Any, out: Any, x: Any) -> Any:
    return _lanewise(lambda _, x: x, out, x)


@intrinsic
def set_product(typing: Any, out: Any, x: Any, y: Any) -> Any:
    return _lanewise(lambda _, x, y: x * y, out, x, y)


@intrinsic
def add_product(typing: Any, out: Any, x: Any, y: Any) -> Any:
    return _lanewise(lambda before, x, y: before + x * y, out, x, y)


@intrinsic
def set_two_products(typing: Any, out: Any, a: Any, x: Any, b: Any, y: Any) -> Any:
    return _lanewise(lambda _, a, x, b, y: a * x + b * y, out, a, x, b, y)


@intrinsic
def set_ratio(typing: Any, out: Any, x: Any, y: Any) -> Any:
    return _lanewise(lambda _, x, y: x / y, out, x, y)


@intrinsic
def set_larger(typing: Any, out: Any, x: Any, y: Any) -> Any:
    return _lanewise(lambda _, x, y: x.maximum(y), out, x, y)


@intrinsic
def set_exponential(typing: Any, out: Any, x: Any, limit: Any) -> Any:
    """Of `x` kept within ±`limit`, which is at most 700."""
    return _lanewise(lambda _, x, limit: _exponential(x, limit), out, x, limit)


@intrinsic
def set_logarithm(typing: Any, out: Any, x: Any) -> Any:
    """Of an `x` that is finite and at least 1e-300."""
    return _lanewise(lambda _, x: _logarithm(x), out, x)


@intrinsic
def set_clipped_sum(typing: Any, out: Any, x: Any, y: Any, most: Any) -> Any:
    """``x + y``, kept between 0 and `most`."""
    return _lanewise(lambda _, x, y, most: (x + y).maximum(0.0).minimum(most), out, x, y, most)


@intrinsic
def add_triple_product(typing: Any, out: Any, x: Any, y: Any, z: Any) -> Any:
    return _lanewise(lambda before, x, y, z: before + x * y * z, out, x, y, z)


@intrinsic
def set_clipped_line(typing: Any, out: Any, x: Any, y: Any, scale: Any, shift: Any, low: Any, high: Any) -> Any:
    """``x × y × scale + shift``, kept between `low` and `high`."""

    def formula(_: Vector, x: Vector, y: Vector, scale: Vector, shift: Vector, low: Vector, high: Vector) -> Vector:
        return (x * y * scale + shift).maximum(low).minimum(high)

    return _lanewise(formula, out, x, y, scale, shift, low, high)


@intrinsic
def set_log_growth(typing: Any, out: Any, low: Any, high: Any, share: Any, spread: Any) -> Any:
    """Of a rate that is `spread` above that `share` of the way from `low` to `high`."""

    def formula(_: Vector, low: Vector, high: Vector, share: Vector, spread: Vector) -> Vector:
        return _logarithm((high - low) * share + low + (spread + 1.0))

    return _lanewise(formula, out, low, high, share, spread, lanes=GRADES_A_BLOCK)


@intrinsic
def add_discounted(typing: Any, out: Any, amount: Any, years: Any, log_growth: Any, limit: Any) -> Any:
    """The logarithm of the discount is kept within ±`limit`."""

    def formula(before: Vector, amount: Vector, years: Vector, log_growth: Vector, limit: Vector) -> Vector:
        return before + amount * _exponential(log_growth * (years * -1.0), limit)

    return _lanewise(formula, out, amount, years, log_growth, limit, lanes=GRADES_A_BLOCK)


@intrinsic
def add_weighted_rise(typing: Any, out: Any, x: Any, y: Any, start: Any, end: Any) -> Any:
    """Its weight is ``x × y``."""
    return _lanewise(lambda before, x, y, start, end: before + x * y * (end - start), out, x, y, start, end)


@intrinsic
def dot(typing: Any, x: Any, y: Any) -> Any:
    """Of two whole arrays of one length, which is a multiple of `BLOCK`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x, y = unpack_arrays(context, builder, signature.args, values)
        total = Accumulator(Vector.constant(builder, F64, [0.0] * BLOCK))
        with loop(builder, x.nitems, BLOCK) as at:
            total.add(Vector.load(builder, x.data, at, BLOCK) * Vector.load(builder, y.data, at, BLOCK))
        return total.get().reduce(Vector.__add__)

    return types.float64(x, y), generate


@intrinsic
def set_share(typing: Any, out: Any, x: Any, base: Any, blocks: Any, factors: Any) -> Any:
    """``x / (base + Σ blocks[k] × factors[k])``. The sum stays in registers, as stores are the dearest step."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        x, base = (_operand(context, builder, signature.args[k], values[k]) for k in (1, 2))
        out, blocks, factors = unpack_arrays(
            context, builder, [signature.args[k] for k in (0, 3, 4)], [values[k] for k in (0, 3, 4)]
        )
        total = Accumulator(base)
        with loop(builder, factors.nitems) as k:
            total.add(
                Vector.load(builder, blocks.data, builder.mul(k, I64(BLOCK)), BLOCK) * factors.data.load(builder, k)
            )
        (x / total.get()).store(out.data, I64(0))

    return types.void(out, x, base, blocks, factors), generate


@intrinsic
def set_linked_sum(
    typing: Any, out: Any, a: Any, x: Any, b: Any, y: Any, links: Any, left: Any, right: Any, factors: Any
) -> Any:
    """``a x + b y + Σ left[i] × right[j] × factors[j]``, over the rows ``(i, j)`` of `links`; in registers too."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        a, x, b, y = (_operand(context, builder, signature.args[k], values[k]) for k in range(1, 5))
        (out,) = unpack_arrays(context, builder, signature.args[:1], values[:1])
        links, left, right, factors = unpack_arrays(context, builder, signature.args[5:], values[5:])
        total = Accumulator(a * x + b * y)
        with loop(builder, links.nitems, 2) as at:
            i, j = (links.data.load(builder, builder.add(at, I64(k))) for k in range(2))
            first = Vector.load(builder, left.data, builder.mul(i, I64(BLOCK)), BLOCK)
            second = Vector.load(builder, right.data, builder.mul(j, I64(BLOCK)), BLOCK)
            total.add(first * (second * factors.data.load(builder, j)))
        total.get().store(out.data, I64(0))

    return types.void(out, a, x, b, y, links, left, right, factors), generate


@intrinsic
def set_scaled_power(typing: Any, out: Any, scale: Any, x: Any, coefficients: Any, squarings: Any) -> Any:
    """`scale` times a polynomial in `x` that is squared so many times. The highest coefficient comes first."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        scale, x = (_operand(context, builder, signature.args[k], values[k]) for k in (1, 2))
        out, coefficients = unpack_arrays(context, builder, signature.args[::3], values[::3])
        total = Accumulator(Vector.splat(builder, coefficients.data.load(builder, I64(0)), BLOCK))
        with loop(builder, builder.sub(coefficients.nitems, I64(1))) as k:
            total.set(total.get() * x + coefficients.data.load(builder, builder.add(k, I64(1))))
        with loop(builder, values[4]):
            total.set(total.get() * total.get())
        (total.get() * scale).store(out.data, I64(0))

    return types.void(out, scale, x, coefficients, types.int64), generate


@intrinsic
def set_broken_line(typing: Any, out: Any, x: Any, y: Any, scale: Any, first: Any, pieces: Any) -> Any:
    """Straight lines in ``x × y × scale``, from the level `first`. A row of `pieces` is a start, width and slope."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        x, y, scale, first = (_operand(context, builder, signature.args[k], values[k]) for k in range(1, 5))
        out, pieces = unpack_arrays(context, builder, signature.args[::5], values[::5])
        argument, total = x * y * scale, Accumulator(first)
        with loop(builder, pieces.nitems, 3) as at:
            start, width, slope = (pieces.data.load(builder, builder.add(at, I64(k))) for k in range(3))
            total.add((argument - start).maximum(0.0).minimum(width) * slope)
        total.get().store(out.data, I64(0))

    return types.void(out, x, y, scale, first, pieces), generate


@inline
def load_block(out: Array, source: Array, start: int, stop: int) -> None:
    """Copy a block from `start`, with zeros in place of whatever lies at or past `stop`."""
    if start + BLOCK <= stop:
        fill(out, source[start:])
        return
    fill(out, 0.0)
    for lane in range(stop - start):
        out[lane] = source[start + lane]


@allocator
def new_blocks(count: int) -> Array:
    """Room for so many blocks, end to end, which starts on a cache line. Off one, arithmetic takes twice as long."""
    room = np.empty(count * BLOCK + _CACHE_LINE // 8)
    start = (-np.int64(room.ctypes.data) % _CACHE_LINE) // 8
    return room[start : start + count * BLOCK]
