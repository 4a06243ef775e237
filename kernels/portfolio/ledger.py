"""Scenarios' losses, split by position or by period, and their factors. The random numbers are those of `losses`."""

from typing import NamedTuple

from ctmc_fast.kernels.base.jit import Array, inline, kernel, step
from ctmc_fast.kernels.portfolio.factors import CUT_TABLE, LAST_POINT, window_of
from ctmc_fast.kernels.portfolio.losses import (
    END_PERIOD,
    FIRST_PERIOD,
    BatchRoom,
    Book,
    Scenarios,
    draw_default,
    draw_scenario,
    drawn_loss,
    find_movers,
    has_drawn_losses,
    key_of,
    new_room,
    span_of,
    tables_in,
    with_extra_defaults,
)
from ctmc_fast.kernels.portfolio.maturities import no_date
from ctmc_fast.kernels.portfolio.movers import DEFAULT


class Ledger(NamedTuple):
    """Where losses are added up. With neither `columns` nor `by_period`, all go into the first column."""

    amounts: Array  # (rows, columns)
    rows: Array  # By scenario.
    weights: Array  # By scenario.
    columns: Array  # By position, from the first
    first_position: int
    by_period: bool  # Whether there is a column for each step of the grid, with the periods that end there.


@inline
def post(ledger: Ledger, scenario: int, position: int, grid_step: int, loss: float) -> None:
    column = ledger.columns[position - ledger.first_position] if len(ledger.columns) else grid_step * ledger.by_period
    ledger.amounts[ledger.rows[scenario], column] += ledger.weights[scenario] * loss


@step
def _post_group(book: Book, g: int, period: int, scenario: int, room: BatchRoom, ledger: Ledger) -> None:
    holdings, group, moves, timeline = book.holdings, book.groups[g], room.moves, book.timeline
    span, key, factors = span_of(group), key_of(book, room, g, period, 0), room.factors[0, period]
    count = find_movers(book.obligors, span, timeline.periods[period, CUT_TABLE], factors, key, moves)
    if g < book.large_groups:
        count = with_extra_defaults(book, span, window_of(timeline, period), room.choices[0], key, moves, count)
    table, grid_step = tables_in(holdings, period)[1], timeline.periods[period, LAST_POINT] - 1
    for m in range(count):
        n, outcome = span.first + moves.obligor[m], moves.outcome[m]
        is_drawn = outcome == DEFAULT and has_drawn_losses(holdings)
        latent, date = 0.0, no_date()
        if is_drawn:
            latent, date = draw_default(book, group, moves.obligor[m], period, factors, key, room.stream)
        for position in range(holdings.starts[n], holdings.starts[n + 1]):
            drawn = drawn_loss(holdings, position, latent, date) if is_drawn else 0.0
            post(ledger, scenario, position, grid_step, table[position, outcome] + drawn)


@kernel
def post_losses(book: Book, scenarios: Scenarios, groups: Array, ledger: Ledger) -> None:
    """Add those of some groups to the ledger."""
    room = new_room(book, 1)
    for scenario in range(len(scenarios.paths)):
        draw_scenario(book.timeline, scenarios, scenario, room, 0)
        for g in groups:
            for period in range(book.groups[g, FIRST_PERIOD], book.groups[g, END_PERIOD]):
                _post_group(book, g, period, scenario, room, ledger)


@kernel
def fill_drivers(book: Book, scenarios: Scenarios, out: Array) -> None:
    """``(scenarios, points, drivers)``: where the drivers are at so many of the grid's last points."""
    room = new_room(book, 1)
    for scenario in range(len(out)):
        draw_scenario(book.timeline, scenarios, scenario, room, 0)
        for point in range(out.shape[1]):
            for d in range(out.shape[2]):
                out[scenario, point, d] = room.path.values[point - out.shape[1], d]
