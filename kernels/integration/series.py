"""Arithmetic on an obligor's series, a few nodes at a time, so that all its terms stay in registers.

Row 0 of the *moments* is the chance of losing nothing, and row j the mean of the loss's j-th power over j factorial.
"""

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from ctmc_fast.kernels.base.lanes import BLOCK
from ctmc_fast.kernels.base.vectors import F64, I64, OpenArray, Vector, loop, unpack_arrays
from ctmc_fast.kernels.integration.blocks import PIECE

TERMS = 8
NOTHING = 1e-14  # Of the unit: a loss that is only the rounding of a hedge.
_LEAST_CHANCE = 1e-100
_NODES = PIECE // 2


@intrinsic
def set_powers(typing: Any, out: Any, loss: Any) -> Any:
    """Whether the loss is nothing, and then its powers over factorials."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        (out,) = unpack_arrays(context, builder, signature.args[:1], values[:1])

        def lanes(*numbers: float) -> Vector:
            return Vector.constant(builder, F64, [float(number) for number in numbers])

        loss = square = Vector.splat(builder, values[1], TERMS)
        powers = lanes(*(1 / math.factorial(j) for j in range(TERMS)))
        for bit in range(TERMS.bit_length() - 1):
            powers = (powers * square).where(lanes(*(j >> bit & 1 for j in range(TERMS))) > 0.0, powers)
            square = square * square
        limits = lanes(NOTHING**2, *[math.inf] * (TERMS - 1))
        powers.where(loss * loss < limits, 0.0).store(out.data, I64(0))

    return types.void(out, types.float64), generate


def _rows(builder: Any, array: OpenArray, at: Any) -> list[Vector]:
    return [Vector.load(builder, array.data, builder.add(at, I64(j * BLOCK)), _NODES) for j in range(TERMS)]


def _store(builder: Any, rows: list[Vector], array: OpenArray, at: Any) -> None:
    for j, row in enumerate(rows):
        row.store(array.data, builder.add(at, I64(j * BLOCK)))


def _quotient(series: list[Vector], moments: list[Vector]) -> list[Vector]:
    """Of a series in t, by ``1 + Σ moments[j] t^j``."""
    quotient: list[Vector] = []
    for j, term in enumerate(series):
        for i in range(j, 0, -1):
            term = term - moments[i] * quotient[j - i]
        quotient.append(term)
    return quotient


@intrinsic
def add_logarithm(typing: Any, out: Any, moments: Any) -> Any:
    """Multiply row 0 of `out` by the chance of no loss, and add the series of the logarithm to its other rows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out, moments = unpack_arrays(context, builder, signature.args, values)
        with loop(builder, I64(BLOCK), _NODES) as at:
            own, before = _rows(builder, moments, at), _rows(builder, out, at)
            derivative = _quotient([own[j] * j for j in range(1, TERMS)], own)
            after = [before[j] + derivative[j - 1] * (1 / j) for j in range(1, TERMS)]
            _store(builder, [(before[0] * own[0]).maximum(_LEAST_CHANCE), *after], out, at)

    return types.void(out, moments), generate


@intrinsic
def divide_series(typing: Any, series: Any, moments: Any) -> Any:
    """Divide row 0 of `series` by the chance of no loss, and its other rows, as one series, by the moments'."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        series, moments = unpack_arrays(context, builder, signature.args, values)
        with loop(builder, I64(BLOCK), _NODES) as at:
            own, divisor = _rows(builder, series, at), _rows(builder, moments, at)
            _store(builder, [own[0] / divisor[0].maximum(_LEAST_CHANCE), *_quotient(own[1:], divisor)], series, at)

    return types.void(series, moments), generate
