"""Cubic splines that are flat beyond their outer knots.

Such a spline is its value at the first knot, plus a cubic for each *piece* between two knots. Each cubic is taken at
the distance that the argument has come within its piece: 0 before it, and the piece's width after it. So no search for
the right piece is needed, and arguments can lie side by side in vector lanes.
"""

from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, kernel, step
from ctmc_fast.kernels.base.lanes import BLOCK, add_product, fill, load_block, set_clipped_sum, set_product

DEGREE = 3


class Cubics(NamedTuple):
    """By piece. Several splines, or *outputs*, share the pieces."""

    argument: Array  # Which of the arguments it takes.
    start: Array
    width: Array
    coefficients: Array  # (pieces, DEGREE or 1, outputs): of the distance, and of its square and its cube


@step
def add_cubics(cubics: Cubics, arguments: Array, powers: Array, out: Array) -> None:
    """For one block. `powers` is room for `DEGREE` blocks."""
    degree = cubics.coefficients.shape[1]
    for piece in range(len(cubics.start)):
        set_clipped_sum(powers[0], arguments[cubics.argument[piece]], -cubics.start[piece], cubics.width[piece])
        if degree == 1:
            for output in range(len(out)):
                add_product(out[output], powers[0], cubics.coefficients[piece, 0, output])
            continue
        for k in range(1, DEGREE):
            set_product(powers[k], powers[k - 1], powers[0])
        for output in range(len(out)):
            for k in range(DEGREE):
                add_product(out[output], powers[k], cubics.coefficients[piece, k, output])


@step
def _fill_splines(cubics: Cubics, firsts: Array, values: Array, room: Array, out: Array) -> None:
    arguments, powers, sums = room[:1], room[1 : 1 + DEGREE], room[1 + DEGREE :]
    for start in range(0, len(values), BLOCK):
        load_block(arguments[0], values, start, len(values))
        for output in range(len(out)):
            fill(sums[output], firsts[output])
        add_cubics(cubics, arguments, powers, sums)
        for output in range(len(out)):
            if start + BLOCK <= len(values):
                fill(out[output, start:], sums[output])
            else:
                for lane in range(len(values) - start):
                    out[output, start + lane] = sums[output, lane]


@kernel
def fill_splines(cubics: Cubics, firsts: Array, values: Array, out: Array) -> None:
    """Fill `out` ``(outputs, values)`` for splines of one argument, which are `firsts` at their first knot."""
    _fill_splines(cubics, firsts, values, np.empty((1 + DEGREE + len(out), BLOCK)), out)
