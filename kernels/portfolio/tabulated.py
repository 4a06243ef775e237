"""Positions' mean losses over weighted scenarios, from tables, for obligors that each load on one index.

Both functions interpolate with the cubic through the four nearest points of an even grid. A *place* on a grid counts
in its steps, and must lie at least one step inside its first point and two inside its last.
"""

import numpy as np

from ctmc_fast.kernels.base.jit import Array, inline, kernel
from ctmc_fast.kernels.base.lanes import add_product
from ctmc_fast.kernels.portfolio.factors import BATCHES, cubic_weights
from ctmc_fast.kernels.portfolio.losses import Book, Scenarios, draw_scenario, new_room

NEIGHBOURS = 4


@inline
def _first_neighbour(place: float) -> int:
    return int(place) - 1


@kernel
def fill_indices(book: Book, scenarios: Scenarios, out: Array) -> None:
    """``(scenarios, periods, indices)``."""
    room = new_room(book, 1)
    for k in range(len(out)):
        draw_scenario(book.timeline, scenarios, k, room, 0)
        for period in range(out.shape[1]):
            for i in range(out.shape[2]):
                out[k, period, i] = room.factors[0, period, i]


@kernel
def spread_on_grid(places: Array, weights: Array, out: Array) -> None:
    """Add each row of `weights` to the rows of `out` around its place, as an interpolation would read them."""
    for k in range(len(places)):
        first, shares = _first_neighbour(places[k]), cubic_weights(places[k] - np.floor(places[k]))
        for neighbour in range(NEIGHBOURS):
            for column in range(out.shape[1]):
                out[first + neighbour, column] += shares[neighbour] * weights[k, column]


@kernel
def look_up(table: Array, losses: Array, risk_class: Array, places: Array, out: Array) -> None:
    """Add up each position's `losses`, by the outcomes' weights in a `table` ``(classes, slopes, outcomes, columns)``.

    The first `BATCHES` columns are worked on at once.
    """
    for n in range(len(losses)):
        first, shares = _first_neighbour(places[n]), cubic_weights(places[n] - np.floor(places[n]))
        for neighbour in range(NEIGHBOURS):
            for outcome in range(losses.shape[1]):
                row = table[risk_class[n], first + neighbour, outcome]
                loss = shares[neighbour] * losses[n, outcome]
                add_product(out[n], row, loss)
                for column in range(BATCHES, len(row)):
                    out[n, column] += row[column] * loss
