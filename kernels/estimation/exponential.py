"""The exponential of a generator and its Van Loan integral, without subtraction.

With λ the largest exit rate, ``A = (Q + λI) t / 2^s`` has no negative entry, and ``exp(Qt)`` is
``exp(-λt / 2^s) Σ A^k / k!`` squared s times. Only non-negative numbers are added, so tiny entries keep their relative
accuracy. `exponentiate` leaves its intermediate matrices on a tape, from which `differentiate` gets the integral.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.matrices import (
    combine,
    copy_corner,
    multiply,
    multiply_add,
    new_stack,
    padded,
    set_identity,
)

TRUNCATION = 1e-15
USUAL_FLOOR = 1e-4  # A first guess at the smallest probability that observations will need.
MAX_SPAN = 1e15  # The largest exit rate times the horizon.
_MAX_SQUARINGS = 60
_SAFE_SQUARINGS = 7  # Each doubles the rounding error in the row sums, so with more the rows are normalised.
MAX_BLOCKS = 5  # The series is summed in blocks of four terms (Paterson and Stockmeyer).
RECIPROCAL_FACTORIAL = np.array([1 / math.factorial(k) for k in range(4 * MAX_BLOCKS + 1)])

# Places on the tape. The caller fills GENERATOR and DIRECTION.
POWER = 0  # A^0 to A^4
_TANGENT = 4  # from 5: the derivatives of A^1 to A^4
SCRATCH = 9  # two
GENERATOR = 11
DIRECTION = 12
_STAGE = 13  # Horner's partial sums, then the squares


class Plan(NamedTuple):
    """How an exponential was taken, and its place on the tape."""

    blocks: int
    squarings: int
    substep: float
    damping: float
    result: int


@allocator
def new_tape(size: int) -> Array:
    tape = new_stack(_STAGE + MAX_BLOCKS + _MAX_SQUARINGS, padded(size), padded(size))
    set_identity(tape[POWER])
    combine(tape[GENERATOR], (), ())
    combine(tape[DIRECTION], (), ())
    return tape


@inline
def largest_exit_rate(generator: Array, size: int) -> float:
    rate = 0.0
    for i in range(size):
        rate = max(rate, -generator[i, i])
    return rate


@step
def choose_effort(span: float, reach: int, floor: float) -> tuple[int, int]:
    """The blocks and squarings that give every entry above `floor` its full relative accuracy.

    Cutting n factors at degree m leaves an absolute error below ``n (λt/n)^m / m!``, and a relative one below
    ``n ((λt + reach)/n)^m / m!``, where no state is more than `reach` moves away. Either bound will do.
    """
    share = 1.0
    for squarings in range(_MAX_SQUARINGS):
        near = (span * share) ** 4
        far = ((span + reach) * share) ** 4
        absolute, relative = near, far
        for blocks in range(2, MAX_BLOCKS + 1):
            absolute *= near
            relative *= far
            budget = TRUNCATION * share / RECIPROCAL_FACTORIAL[4 * blocks]
            if absolute < budget * floor or relative < budget:
                return blocks, squarings
        share *= 0.5
    return MAX_BLOCKS, _MAX_SQUARINGS


@inline
def _block_weights(blocks: int, stage: int, damping: float) -> tuple[float, float, float, float, float]:
    """The weights of A^0 to A^4 at one of Horner's stages. Only the first stage takes A^4."""
    k = 4 * (blocks - 1 - stage)
    return (
        damping * RECIPROCAL_FACTORIAL[k],
        damping * RECIPROCAL_FACTORIAL[k + 1],
        damping * RECIPROCAL_FACTORIAL[k + 2],
        damping * RECIPROCAL_FACTORIAL[k + 3],
        damping * RECIPROCAL_FACTORIAL[k + 4] if stage == 0 else 0.0,
    )


@step
def normalise_rows(matrix: Array, size: int) -> None:
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += matrix[i, j]
        for j in range(size):
            matrix[i, j] /= total


@inline
def raise_powers(first: Array, second: Array, third: Array, fourth: Array) -> None:
    multiply(second, first, first)
    multiply(third, second, first)
    multiply(fourth, second, second)


@inline
def sum_and_square(tape: Array, blocks: int, squarings: int, substep: float, damping: float, states: int) -> Plan:
    """From the powers on the tape. The first rows, one for each of the `states`, are known to sum to 1."""
    powers = tape[POWER], tape[POWER + 1], tape[POWER + 2], tape[POWER + 3], tape[POWER + 4]
    for stage in range(blocks):
        combine(tape[_STAGE + stage], _block_weights(blocks, stage, damping), powers)
        if stage > 0:
            multiply_add(tape[_STAGE + stage], powers[4], tape[_STAGE + stage - 1])
    for place in range(_STAGE + blocks, _STAGE + blocks + squarings):
        multiply(tape[place], tape[place - 1], tape[place - 1])
        if squarings > _SAFE_SQUARINGS:
            normalise_rows(tape[place], states)
    result = _STAGE + blocks + squarings - 1
    return Plan(blocks=blocks, squarings=squarings, substep=substep, damping=damping, result=result)


@step
def exponentiate(tape: Array, size: int, t: float, reach: int, floor: float) -> Plan:
    """Put ``exp(tape[GENERATOR] t)`` at ``tape[plan.result]``. Entries below `floor` may lose relative accuracy."""
    rate = largest_exit_rate(tape[GENERATOR], size)
    blocks, squarings = choose_effort(rate * t, reach, floor)
    substep = t / (1 << squarings)
    first = tape[POWER + 1]
    combine(first, (1.0, rate), (tape[GENERATOR], tape[POWER]))  # Exact for the fastest state, so never negative.
    combine(first, (substep,), (first,))
    raise_powers(first, tape[POWER + 2], tape[POWER + 3], tape[POWER + 4])
    return sum_and_square(tape, blocks, squarings, substep, math.exp(-rate * substep), size)


@step
def differentiate(tape: Array, plan: Plan) -> int:
    """Find ``∫ exp(Qs) B exp(Q(t-s)) ds`` for ``B = tape[DIRECTION]``, and return its place on the tape."""
    tangents = tape[_TANGENT + 1], tape[_TANGENT + 2], tape[_TANGENT + 3], tape[_TANGENT + 4]
    combine(tangents[0], (plan.substep,), (tape[DIRECTION],))
    for power in range(2, 5):
        low = power // 2
        multiply(tape[_TANGENT + power], tape[_TANGENT + low], tape[POWER + power - low])
        multiply_add(tape[_TANGENT + power], tape[POWER + low], tape[_TANGENT + power - low])
    current, previous = SCRATCH, SCRATCH + 1
    for stage in range(plan.blocks):
        current, previous = previous, current
        combine(tape[current], _block_weights(plan.blocks, stage, plan.damping)[1:], tangents)
        if stage > 0:
            multiply_add(tape[current], tangents[3], tape[_STAGE + stage - 1])
            multiply_add(tape[current], tape[POWER + 4], tape[previous])
    for place in range(_STAGE + plan.blocks - 1, plan.result):
        current, previous = previous, current
        multiply(tape[current], tape[place], tape[previous])
        multiply_add(tape[current], tape[previous], tape[place])
    return current


@kernel
def transition_matrices(generators: Array, horizons: Array, out: Array) -> None:
    """``out[n] = exp(generators[n] horizons[n])``. One generator may serve every horizon."""
    size = generators.shape[1]
    tape = new_tape(size)
    for n in range(len(horizons)):
        copy_corner(tape[GENERATOR], generators[n if len(generators) > 1 else 0], size)
        plan = exponentiate(tape, size, horizons[n], size, 0.0)
        copy_corner(out[n], tape[plan.result], size)
        normalise_rows(out[n], size)
