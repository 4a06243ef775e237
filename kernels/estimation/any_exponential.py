"""The exponential of any real matrix, and its derivative, by the series of `exponential`.

A *shift* is added to the diagonal, and taken off again as a damping. If no entry off the diagonal is negative, the
shifted matrix B has no negative entry at all, and every entry of the result keeps its relative accuracy. Otherwise the
shift makes the trace 0, and the result is accurate in the norm.

The first four powers of B serve every time. They also show its *growth* γ, which bounds all the later powers: entry
by entry if ``B⁴ ≤ γ B³``, and in the norm if ``‖B³‖ ≤ γ³`` and ``‖B⁴‖ ≤ γ⁴`` (Al-Mohy and Higham, 2009).
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel
from ctmc_fast.kernels.base.matrices import (
    combine,
    copy_corner,
    largest_ratio,
    least_and_norm,
    new_stack,
    padded,
    transpose,
)
from ctmc_fast.kernels.estimation.double_double import precise_exponential
from ctmc_fast.kernels.estimation.exponential import (
    DIRECTION,
    GENERATOR,
    MAX_BLOCKS,
    POWER,
    RECIPROCAL_FACTORIAL,
    SCRATCH,
    Plan,
    choose_effort,
    differentiate,
    new_tape,
    raise_powers,
    sum_and_square,
)

MAX_NORM = 1e18  # Times the time.
_STIFF = 2000.0  # Beyond this norm times the time, rounding could cost over 1e-12, and the precision is doubled.
_STIFF_WITH_SIGNS = 500.0  # The same, where terms can cancel.
_LEAST_NORM = 1e-100
_TRUNCATION = 1e-14

# Cutting the series at degree m leaves a relative error below ``factor × γ^(m + 1 - lag) / (m + 1)!``.
_VALUE_FACTOR, _VALUE_LAG = 6.0, 3
_DERIVATIVE_FACTOR, _DERIVATIVE_LAG = 16 * 5040.0, 7


class Batch(NamedTuple):
    """Its members are in the order of the `times`. With no `directions`, no derivative is taken."""

    matrices: Array
    matrix_of: Array  # By member.
    directions: Array
    direction_of: Array  # By member.
    times: Array
    is_adjoint: bool  # Whether to transpose each direction and derivative, which gives a gradient.


class _Survey(NamedTuple):
    """Of a matrix, times the sign of the time."""

    shift: float
    norm: float  # Of B.
    is_signed: bool  # Whether B has a negative entry.
    growth: float  # Infinite if the powers do not show it.


@inline
def _survey(tape: Array, size: int, sign: float, powers: Array) -> _Survey:
    """Of ``tape[GENERATOR]``. It also fills the `powers` of B, divided by its norm."""
    matrix, identity = tape[GENERATOR], tape[POWER]
    shift, trace = -math.inf, 0.0
    for i in range(size):
        shift = max(shift, -sign * matrix[i, i])
        trace += sign * matrix[i, i]
    combine(powers[0], (sign, shift), (matrix, identity))
    least, norm = least_and_norm(powers[0])
    is_signed = least < 0.0
    if is_signed:
        shift = -trace / size
        combine(powers[0], (sign, shift), (matrix, identity))
        _, norm = least_and_norm(powers[0])
    if norm < _LEAST_NORM:
        norm = _LEAST_NORM
    combine(powers[0], (1.0 / norm,), (powers[0],))
    raise_powers(powers[0], powers[1], powers[2], powers[3])
    if is_signed:
        growth = max(least_and_norm(powers[2])[1] ** (1 / 3), least_and_norm(powers[3])[1] ** (1 / 4))
    else:
        growth = largest_ratio(powers[3], powers[2])
    return _Survey(shift=shift, norm=norm, is_signed=is_signed, growth=growth * norm)


@inline
def _effort_by_growth(growth: float, factor: float, lag: int) -> tuple[int, int]:
    """The blocks and squarings. `growth` is finite, and includes the time."""
    squarings, share = 0, 1.0
    while True:
        scaled = growth * share
        fourth_power = (scaled * scaled) * (scaled * scaled)
        error = factor * scaled * scaled * (fourth_power if lag == _VALUE_LAG else 1.0)
        for blocks in range(2, MAX_BLOCKS + 1):
            if error * RECIPROCAL_FACTORIAL[4 * blocks] < _TRUNCATION * share * (4 * blocks + 1):
                return blocks, squarings
            error *= fourth_power
        squarings, share = squarings + 1, share / 2


@inline
def _exponentiate(tape: Array, size: int, t: float, survey: _Survey, powers: Array, with_derivative: bool) -> Plan:
    reach, span, growth = size * (1 + with_derivative), survey.norm * abs(t), survey.growth * abs(t)
    if not growth <= span + reach:
        blocks, squarings = choose_effort(span, reach, 0.0)
    elif with_derivative:
        blocks, squarings = _effort_by_growth(growth, _DERIVATIVE_FACTOR, _DERIVATIVE_LAG)
    else:
        blocks, squarings = _effort_by_growth(growth, _VALUE_FACTOR, _VALUE_LAG)
    substep = t / (1 << squarings)
    scale = ratio = survey.norm * abs(substep)
    for k in range(4):
        combine(tape[POWER + 1 + k], (scale,), (powers[k],))
        scale *= ratio
    return sum_and_square(tape, blocks, squarings, substep, math.exp(-survey.shift * abs(substep)), 0)


@allocator
def _exponentiate_precisely(tape: Array, size: int, t: float, norm: float, with_derivative: bool) -> None:
    """Leave the exponential at ``tape[POWER + 1]``, and any derivative after it."""
    jet = precise_exponential(tape[GENERATOR : GENERATOR + 1 + with_derivative], size, t, norm)
    for n in range(len(jet)):
        combine(tape[POWER + 1 + n], (), ())
        copy_corner(tape[POWER + 1 + n], jet[n, 0], size)


@inline
def _copy(out: Array, matrix: Array, size: int) -> None:
    if size == padded(size):
        combine(out, (1.0,), (matrix,))
    else:
        copy_corner(out, matrix, size)


@inline
def _is_finite(matrix: Array) -> bool:
    return least_and_norm(matrix)[1] < math.inf


@kernel
def fill_exponentials(batch: Batch, exponentials: Array, derivatives: Array) -> int:
    """Return the first member with a value that is not finite or is too large, or -1. `exponentials` may be empty."""
    size, with_derivative = batch.matrices.shape[1], len(batch.directions) > 0
    tape, powers = new_tape(size), new_stack(4, padded(size), padded(size))
    for i in range(size, padded(size)):
        tape[POWER, i, i] = 0.0  # The shift must not reach the padding.
    survey, surveyed, surveyed_sign = _Survey(0.0, 0.0, False, 0.0), -1, 0.0
    for n in range(len(batch.times)):
        t = batch.times[n]
        sign = -1.0 if t < 0 else 1.0
        if batch.matrix_of[n] != surveyed or sign != surveyed_sign:
            surveyed, surveyed_sign = batch.matrix_of[n], sign
            _copy(tape[GENERATOR], batch.matrices[surveyed], size)
            survey = _survey(tape, size, sign, powers)
        unshifted_norm = survey.norm + abs(survey.shift)
        if not unshifted_norm * abs(t) <= MAX_NORM:
            return n
        if with_derivative:
            _copy(tape[DIRECTION], batch.directions[batch.direction_of[n]], size)
            if batch.is_adjoint:
                transpose(tape[SCRATCH], tape[DIRECTION])
                combine(tape[DIRECTION], (1.0,), (tape[SCRATCH],))

        value, derivative = POWER + 1, POWER + 2
        if survey.norm * abs(t) > (_STIFF_WITH_SIGNS if survey.is_signed else _STIFF):
            _exponentiate_precisely(tape, size, t, unshifted_norm, with_derivative)
        else:
            plan = _exponentiate(tape, size, t, survey, powers, with_derivative)
            value = plan.result
            if with_derivative:
                derivative = differentiate(tape, plan)

        if not _is_finite(tape[value]) or (with_derivative and not _is_finite(tape[derivative])):
            return n
        if len(exponentials):
            _copy(exponentials[n], tape[value], size)
        if with_derivative and batch.is_adjoint:
            transpose(tape[POWER + 3], tape[derivative])
            _copy(derivatives[n], tape[POWER + 3], size)
        elif with_derivative:
            _copy(derivatives[n], tape[derivative], size)
    return -1


@allocator
def one_exponential(matrix: Array, directions: Array, t: float, is_adjoint: bool) -> tuple[Array, Array, bool]:
    """For stacks of one, or of no direction. The last result says whether it failed."""
    first = np.zeros(1, np.int64)
    batch = Batch(matrix, first, directions, first, np.full(1, t), is_adjoint)
    exponential, derivative = np.empty(matrix.shape), np.empty(matrix.shape)
    has_failed = fill_exponentials(batch, exponential, derivative) >= 0
    return exponential[0], derivative[0], has_failed
