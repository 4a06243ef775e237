"""Random numbers keyed on a seed and a place, so that any split of the work gives the same bits.

The generator is SplitMix64 (Steele, Lea and Flood, 2014): draw n of a stream is a hash of ``key + n * STRIDE``. A
`stream` is a one-element uint64 array that holds the running counter.
"""

import math
from typing import Any

import numpy as np

from ctmc_fast.kernels.base.jit import Array, inline, step
from ctmc_fast.kernels.base.vectors import F64, I64, LANES, Vector

STRIDE = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_ONE, _ROOT_HALF, _TWO_TO_52 = 0x3FF0000000000000, 0x3FE6A09E667F3BCD, 0x4330000000000000  # Bits of those doubles.
_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023  # Of a double.
_SPARE_BITS = 64 - _FRACTION_BITS  # Of a draw, which a uniform has no room for.
_UNIFORM_SPACING = 2.0**-_FRACTION_BITS
_SQUEEZE = 0.0331  # Marsaglia and Tsang's bound, which accepts most gammas without a logarithm.
_INVERSION_MEAN = 30.0  # A binomial with a larger mean is split before it is inverted.
_NEGLIGIBLE_MASS = 1e-20  # Ends an inversion that rounding has carried past the whole distribution.


def _mix(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


_scalar_mix = inline(_mix)


def vector_bits(builder: Any, key: Any, block: Any) -> Vector:
    """Emit the random bits of one block of `LANES` draws."""
    first = builder.add(key, builder.mul(block, I64(LANES * int(STRIDE) % 2**64)))
    return _mix(Vector.constant(builder, I64, range(1, LANES + 1)) * STRIDE + first)


def vector_uniforms(builder: Any, key: Any, block: Any) -> Vector:
    """Emit one block of uniforms, which are never 0 or 1."""
    fraction = vector_bits(builder, key, block) >> _SPARE_BITS
    return (fraction | _ONE).convert("bitcast", F64) - (1.0 - 0.5 * _UNIFORM_SPACING)


def vector_exponentials(builder: Any, key: Any, block: Any) -> Vector:
    """Emit one block of standard exponentials: ``-log u``, with ``u = 2^e m`` and ``log m = 2 atanh((m-1)/(m+1))``."""
    uniforms = vector_uniforms(builder, key, block)
    bits = uniforms.convert("bitcast", I64) + (_ONE - _ROOT_HALF)  # Puts m between √½ and √2.
    exponent = ((bits >> _FRACTION_BITS) | _TWO_TO_52).convert("bitcast", F64) - (2.0**_FRACTION_BITS + _EXPONENT_BIAS)
    mantissa = ((bits & (2**_FRACTION_BITS - 1)) + _ROOT_HALF).convert("bitcast", F64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    terms = [square * (-2 / (power + 2)) - 2 / power for power in (1, 5, 9, 13)]
    while len(terms) > 1:  # Estrin's scheme: half the latency of Horner's.
        square = square * square
        terms = [high * square + low for low, high in zip(terms[::2], terms[1::2], strict=True)]
    return terms[0] * ratio - exponent * math.log(2)


@inline
def subkey(key: np.uint64, index: int) -> np.uint64:
    """The key of an independent stream, one for each index."""
    return _scalar_mix(_scalar_mix(key) + np.uint64(index) * _SECOND)


@inline
def _as_uniform(bits: np.uint64) -> float:
    return (np.int64(bits >> np.uint64(_SPARE_BITS)) + 0.5) * _UNIFORM_SPACING


@inline
def uniform_at(key: np.uint64, index: int) -> float:
    """Draw `index` of a stream: uniform, and never 0 or 1."""
    return _as_uniform(_scalar_mix(key + np.uint64(index) * STRIDE))


@inline
def even_uniform_at(key: np.uint64, index: int) -> float:
    """Each is uniform, and any run of them is evenly spread: they go round in steps of the golden ratio."""
    return _as_uniform(key + np.uint64(index) * STRIDE)


@inline
def uniform(stream: Array) -> float:
    stream[0] += STRIDE
    return uniform_at(stream[0], 0)


@inline
def skip(stream: Array, count: int) -> None:
    """Pass over draws that were read with `uniform_at`."""
    stream[0] += np.uint64(count) * STRIDE


@inline
def exponential(stream: Array) -> float:
    return -math.log(uniform(stream))


@step
def normal(stream: Array) -> float:
    """Marsaglia's polar method. Like every rejection loop here, it ends with probability one whatever the input."""
    while True:
        x, y = 2.0 * uniform(stream) - 1.0, 2.0 * uniform(stream) - 1.0
        radius = x * x + y * y
        if radius < 1.0:
            return x * math.sqrt(-2.0 * math.log(radius) / radius)


@step
def _large_gamma(stream: Array, shape: float) -> float:
    """Marsaglia and Tsang's method, for a shape of at least 1."""
    centre = shape - 1.0 / 3.0
    spread = 1.0 / math.sqrt(9.0 * centre)
    while True:
        x = normal(stream)
        cube = (1.0 + spread * x) ** 3
        if not cube <= 0.0:
            u = uniform(stream)
            if u < 1.0 - _SQUEEZE * x**4 or not math.log(u) > 0.5 * x * x + centre * (1.0 - cube + math.log(cube)):
                return centre * cube


@step
def _small_gamma(stream: Array, shape: float) -> float:
    """Ahrens and Dieter's method, for a shape below 1: a power up to 1 and an exponential beyond, thinned."""
    total = 1.0 + shape / math.e
    while True:
        place = total * uniform(stream)
        u = uniform(stream)
        if place > 1.0:
            x = -math.log((total - place) / shape)
            if not u > x ** (shape - 1.0):
                return x
        else:
            x = math.exp(math.log(place) / shape)
            if u < 1.0 - x or not u > math.exp(-x):
                return x


@step
def gamma(stream: Array, shape: float) -> float:
    if shape == 1.0:
        return exponential(stream)
    if shape > 1.0:
        return _large_gamma(stream, shape)
    return _small_gamma(stream, shape)


@step
def beta(stream: Array, a: float, b: float) -> float:
    """A ratio of gammas, for shapes of at least 1."""
    first = _large_gamma(stream, a)
    return first / (first + _large_gamma(stream, b))


@step
def binomial(stream: Array, trials: int, chance: float) -> int:
    """Split the trials at an order statistic, which is beta, until few successes or failures are left; then invert."""
    if trials == 1:
        return int(uniform(stream) < chance)
    known = 0
    sign = 1
    while trials > 0:
        if chance > 0.5:
            known += sign * trials
            sign = -sign
            chance = 1.0 - chance
        if not trials * chance > _INVERSION_MEAN:
            break
        rank = int(trials * chance)
        pivot = beta(stream, float(rank), float(trials + 1 - rank))
        if pivot < chance:
            known += sign * rank
            trials -= rank
            chance = (chance - pivot) / (1.0 - pivot)
        else:
            trials = rank - 1
            chance /= pivot
    if trials == 0 or not chance > 0.0:
        return known
    odds = chance / (1.0 - chance)
    mass = math.exp(trials * math.log1p(-chance))
    left = uniform(stream) - mass
    count = 0
    while left > 0.0 and count < trials and mass > _NEGLIGIBLE_MASS:
        count += 1
        mass *= odds * (trials + 1 - count) / count
        left -= mass
    return known + sign * count


@inline
def next_state(stream: Array, generator: Array, size: int, state: int) -> int:
    """Where a jump from `state` lands."""
    left = -generator[state, state] * uniform(stream)
    chosen = state
    for j in range(size):
        if generator[state, j] > 0.0:
            left -= generator[state, j]
            chosen = j
            if left <= 0.0:
                break
    return chosen
