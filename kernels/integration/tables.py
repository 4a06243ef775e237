"""Tables of obligors' characteristic functions, with a row for each node.

A small obligor has a *series*: the logarithm of its chance of losing nothing, and then the coefficients of t to t⁷ in
``log E exp(t × loss / unit)``, which are its cumulants over factorials. The series of independent obligors add up. A
large obligor has its mean *waves* in one *band* of frequencies, and those of independent obligors multiply. The
frequency `NO_LOSS` stands for a wave that is 1 if nothing is lost, and otherwise 0.
"""

from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.lanes import (
    BLOCK,
    dot,
    fill,
    new_blocks,
    set_product,
)
from ctmc_fast.kernels.integration.blocks import WAVES, multiply_waves, set_waves, sum_over_outcomes
from ctmc_fast.kernels.integration.outcomes import (
    OUTCOMES,
    KernelSheet,
    KnownChances,
    Nodes,
    OutcomeRoom,
    fill_chances,
    list_outcomes,
    list_own_losses,
    look_up_chances,
    new_outcomes,
)
from ctmc_fast.kernels.integration.series import NOTHING, TERMS, add_logarithm, divide_series, set_powers

NO_LOSS = -1.0
WHOLE_OBLIGOR = -1


class SeriesRoom(NamedTuple):
    powers: Array  # (outcomes, TERMS)
    own_powers: Array
    moments: Array  # (TERMS, BLOCK)
    quotient: Array


@allocator
def _new_series_room(outcomes: int) -> SeriesRoom:
    return SeriesRoom(
        powers=np.empty((outcomes, TERMS)),
        own_powers=np.empty((outcomes, TERMS)),
        moments=new_blocks(TERMS).reshape((TERMS, BLOCK)),
        quotient=new_blocks(TERMS).reshape((TERMS, BLOCK)),
    )


@inline
def _fill_powers(losses: Array, count: int, unit: float, powers: Array) -> None:
    per_unit = 1 / unit
    for outcome in range(np.uint64(count)):
        set_powers(powers[outcome], losses[outcome] * per_unit)


@step
def _add_obligors(
    sheet: KernelSheet,
    nodes: Nodes,
    known: KnownChances,
    obligors: Array,
    table_of: Array,
    outcomes: OutcomeRoom,
    room: SeriesRoom,
    out: Array,
) -> None:
    blocks = len(nodes.normals) // BLOCK
    for k in range(len(obligors)):
        count = list_outcomes(sheet, obligors[k], 0.0, outcomes)
        _fill_powers(outcomes.losses, count, sheet.unit, room.powers)
        for block in range(out.shape[1]):
            if len(known.table):
                look_up_chances(known, sheet, obligors[k], block, outcomes)
            else:
                normals = nodes.normals[block % blocks * BLOCK :]
                fill_chances(sheet, obligors[k], normals, nodes.scales[block // blocks], outcomes)
            sum_over_outcomes(room.moments, room.powers, outcomes.chances, count)
            add_logarithm(out[table_of[k], block], room.moments)


@kernel
def fill_series(
    sheet: KernelSheet, nodes: Nodes, known: KnownChances, obligors: Array, table_of: Array, out: Array
) -> None:
    """Add each obligor's series to its table in `out`, which is ``(tables, blocks of nodes, TERMS, BLOCK)``.

    Its first term is multiplied by the chance of losing nothing, whose logarithm is left to the caller.
    """
    outcomes = new_outcomes(sheet, nodes.most_latents)
    room = _new_series_room(len(outcomes.losses))
    _add_obligors(sheet, nodes, known, obligors, table_of, outcomes, room, out)


@step
def _fill_own_series(outcomes: OutcomeRoom, unit: float, room: SeriesRoom, out: Array) -> None:
    """A position's mean loss given that its obligor loses nothing, and then the series of its mean loss under a tilt of
    ``exp(t × the obligor's loss / unit)``. `out` has them node by node."""
    count = outcomes.counts[OUTCOMES]
    for outcome in range(count):
        own = outcomes.own_losses[outcome] / unit
        room.own_powers[outcome, 0] = own * room.powers[outcome, 0]
        room.own_powers[outcome, 1] = own
        for j in range(2, TERMS):
            room.own_powers[outcome, j] = own * room.powers[outcome, j - 1]
    sum_over_outcomes(room.quotient, room.own_powers, outcomes.chances, count)
    divide_series(room.quotient, room.moments)
    for node in range(BLOCK):
        for j in range(TERMS):
            out[node * TERMS + j] = room.quotient[j, node]


@step
def _weigh_obligors(
    sheet: KernelSheet,
    nodes: Nodes,
    obligors: Array,
    table_of: Array,
    weights: Array,
    outcomes: OutcomeRoom,
    room: SeriesRoom,
    own_series: Array,
    out: Array,
) -> None:
    blocks = len(nodes.normals) // BLOCK
    first_row = 0
    for k in range(len(obligors)):
        n = obligors[k]
        first, end = sheet.holdings.starts[n], sheet.holdings.starts[n + 1]
        count = list_outcomes(sheet, n, 0.0, outcomes)
        _fill_powers(outcomes.losses, count, sheet.unit, room.powers)
        for block in range(blocks * len(nodes.scales)):
            fill_chances(sheet, n, nodes.normals[block % blocks * BLOCK :], nodes.scales[block // blocks], outcomes)
            sum_over_outcomes(room.moments, room.powers, outcomes.chances, count)
            for position in range(first, end):
                list_own_losses(sheet, n, position, outcomes)
                _fill_own_series(outcomes, sheet.unit, room, own_series)
                for column in range(weights.shape[1]):
                    own_weights = weights[table_of[k], column, block * len(own_series) :]
                    out[first_row + position - first, column] += dot(own_series, own_weights)
        first_row += end - first


@kernel
def weigh_positions(
    sheet: KernelSheet, nodes: Nodes, obligors: Array, table_of: Array, weights: Array, out: Array
) -> None:
    """Add up the own series of the obligors' positions under `weights`, ``(tables, columns, nodes × TERMS)``.

    `out` is ``(positions, columns)``, with the positions in the order of the `obligors`. It is in the sheet's unit.
    """
    outcomes = new_outcomes(sheet, nodes.most_latents)
    room = _new_series_room(len(outcomes.losses))
    own_series = new_blocks(TERMS)
    _weigh_obligors(sheet, nodes, obligors, table_of, weights, outcomes, room, own_series, out)


class Bundles(NamedTuple):
    """Large obligors that share a table. Table k has ``obligors[starts[k]:starts[k + 1]]``."""

    obligors: Array
    starts: Array
    positions: Array  # By obligor: the one whose loss multiplies its waves; or `WHOLE_OBLIGOR`, for none.


@step
def _fill_waves(losses: Array, factors: Array, count: int, frequencies: Array, unit: float, out: Array) -> None:
    for outcome in range(count):
        row = out[outcome]
        fill(row, 1.0)
        set_product(row[BLOCK:], frequencies, losses[outcome])
        if frequencies[0] == NO_LOSS:
            row[0], row[BLOCK] = abs(losses[outcome]) < NOTHING * unit, 0.0
        set_waves(row, row, factors[outcome])


@step
def _multiply_obligors(
    sheet: KernelSheet,
    nodes: Nodes,
    bundles: Bundles,
    frequencies: Array,
    outcomes: OutcomeRoom,
    waves: Array,
    means: Array,
    out: Array,
) -> None:
    blocks = len(nodes.normals) // BLOCK
    for table in range(len(out)):
        for k in range(bundles.starts[table], bundles.starts[table + 1]):
            n, is_first = bundles.obligors[k], k == bundles.starts[table]
            count = list_outcomes(sheet, n, nodes.top_frequency, outcomes)
            for outcome in range(count):
                outcomes.own_losses[outcome] = 1.0
            if bundles.positions[k] != WHOLE_OBLIGOR:
                list_own_losses(sheet, n, bundles.positions[k], outcomes)
            _fill_waves(outcomes.losses, outcomes.own_losses, count, frequencies, sheet.unit, waves)
            for block in range(blocks * len(nodes.scales)):
                fill_chances(sheet, n, nodes.normals[block % blocks * BLOCK :], nodes.scales[block // blocks], outcomes)
                rows = out[table, block * BLOCK :]
                sum_over_outcomes(rows if is_first else means, outcomes.chances, waves, count)
                for node in range(0 if is_first else BLOCK):
                    multiply_waves(rows[node], rows[node], means[node])


@kernel
def fill_mean_waves(sheet: KernelSheet, nodes: Nodes, bundles: Bundles, frequencies: Array, out: Array) -> None:
    """`out` is ``(tables, nodes, WAVES)``. Only the first of the `BLOCK` frequencies may be `NO_LOSS`."""
    outcomes = new_outcomes(sheet, nodes.most_latents)
    waves = new_blocks(2 * len(outcomes.losses)).reshape((len(outcomes.losses), WAVES))
    means = new_blocks(2 * BLOCK).reshape((BLOCK, WAVES))
    _multiply_obligors(sheet, nodes, bundles, frequencies, outcomes, waves, means, out)
