"""The exponential and its derivative in twice the usual precision, for a matrix whose norm is large.

Each squaring doubles the rounding error, so a stiff matrix would lose as many digits as its norm has. Here a number is
the sum of a *high* and a *low* double (Dekker, 1971). A *jet* has shape ``(1 or 2, 2, size, size)``: a matrix and
perhaps its derivative, each as its high and its low parts.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.jit import Array, allocator, inline, step

_DEGREE = 12
_SPARE_SQUARINGS = 6  # They leave a norm of 1/64, at which the series is cut below 1e-33.
_EXACT_WEIGHTS = [Fraction(1, math.factorial(k)) for k in range(_DEGREE + 1)]
_WEIGHTS = np.array([(float(weight), float(weight - Fraction(float(weight)))) for weight in _EXACT_WEIGHTS])


@intrinsic
def _fused(typing: Any, x: Any, y: Any, z: Any) -> Any:
    """``x × y + z``, rounded once."""
    return types.float64(types.float64, types.float64, types.float64), lambda _, builder, __, xyz: builder.fma(*xyz)


@inline
def _exact_sum(x: float, y: float) -> tuple[float, float]:
    total = x + y
    from_y = total - x
    return total, (x - (total - from_y)) + (y - from_y)


@inline
def _exact_product(x: float, y: float) -> tuple[float, float]:
    product = _fused(x, y, 0.0)  # A plain product could be fused into a later sum.
    return product, _fused(x, y, -product)


@step
def _multiply_add(out: Array, left: Array, right: Array) -> None:
    size = out.shape[1]
    for i in range(size):
        highs, lows = out[0, i], out[1, i]
        for k in range(size):
            high, low = left[0, i, k], left[1, i, k]
            if high == 0.0:
                continue
            for j in range(size):
                product, lost = _exact_product(high, right[0, k, j])
                highs[j], left_over = _exact_sum(highs[j], product)
                lows[j] += left_over + lost + high * right[1, k, j] + low * right[0, k, j]
        for j in range(size):
            highs[j], lows[j] = _exact_sum(highs[j], lows[j])


@step
def _set_jet(out: Array, high: float, low: float, left: Array, right: Array) -> None:
    """To a multiple of the identity, plus the product of two other jets."""
    entries = out.reshape(-1)
    for k in range(len(entries)):
        entries[k] = 0.0
    for i in range(out.shape[2]):
        out[0, 0, i, i], out[0, 1, i, i] = high, low
    _multiply_add(out[0], left[0], right[0])
    if len(out) > 1:
        _multiply_add(out[1], left[1], right[0])
        _multiply_add(out[1], left[0], right[1])


@allocator
def precise_exponential(inputs: Array, size: int, t: float, norm: float) -> Array:
    """Return a jet of ``exp(inputs[0] t)``, with its derivative in the direction ``inputs[1]`` if there is one.

    Adding twice the size to the `norm` keeps the entries that are many moves away accurate too.
    """
    squarings = math.frexp(norm * abs(t) + 2 * size)[1] + _SPARE_SQUARINGS
    substep = math.ldexp(t, -squarings)
    scaled = np.empty((len(inputs), 2, size, size))
    for n in range(len(inputs)):
        for i in range(size):
            for j in range(size):
                scaled[n, 0, i, j], scaled[n, 1, i, j] = _exact_product(inputs[n, i, j], substep)
    current, previous = np.zeros(scaled.shape), np.zeros(scaled.shape)
    for power in range(_DEGREE, -1, -1):
        current, previous = previous, current
        _set_jet(current, _WEIGHTS[power, 0], _WEIGHTS[power, 1], scaled, previous)
    for _ in range(squarings):
        current, previous = previous, current
        _set_jet(current, 0.0, 0.0, previous, previous)
    return current
