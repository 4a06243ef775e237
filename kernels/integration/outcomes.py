"""All that can happen to one obligor in one period: each outcome's loss, and its chance at a block of nodes.

The cuts part the credit index into *intervals*. Those of default are parted further by the dates of maturities and
payments, and with a random LGD each of them has an outcome for every *latent*, a value of the LGD's normal variable.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.lanes import (
    BLOCK,
    add_product,
    fill,
    new_blocks,
    set_exponential,
    set_product,
    set_ratio,
    set_two_products,
)
from ctmc_fast.kernels.integration.blocks import set_mixture, set_next_chance
from ctmc_fast.kernels.portfolio.factors import cubic_weights
from ctmc_fast.kernels.portfolio.losses import Holdings, drawn_loss, has_drawn_losses, tables_in
from ctmc_fast.kernels.portfolio.maturities import date_default, is_dated, no_date
from ctmc_fast.kernels.portfolio.movers import DEFAULT
from ctmc_fast.kernels.portfolio.recovery import latent_weights

LEAST, MOST, INTERVALS = range(3)  # The columns of an obligor's extremes.
_SAME_CUT = 1e-9
_LEAST_LOG_WEIGHT = 200.0
_SHIFT, _BELOW, _TOTAL, _SCRATCH_BLOCKS = range(4)


class KernelSheet(NamedTuple):
    """A book in one period. An obligor's *shift*, ``w·F / σ``, is its centre plus its slope times a standard normal."""

    period: int
    cuts: Array  # (classes, outcomes + 1)
    risk_class: Array
    inverse_deviation: Array
    centres: Array
    slopes: Array
    holdings: Holdings
    added: Holdings  # More positions on the same obligors. If there are none, its `starts` are empty.
    most_intervals: int  # Of one obligor.
    latent_reach: float
    latent_densities: Array  # By obligor: the fewest latents to a standard deviation; 0 if no LGD is random.
    latent_slopes: Array  # By obligor: the most that its loss changes with a latent of 1.
    lgd_correlation: float
    unit: float  # The largest loss, in which series are counted.


class Nodes(NamedTuple):
    """Where tables hold their values: at each scale, for each value of the standard normal."""

    normals: Array  # Evenly spaced about 0, in whole blocks.
    scales: Array  # Of the t copula, at evenly spaced normals of the same reach; or just 1.
    top_frequency: float  # Latents lie so close that no wave of this frequency turns far between two of them.
    most_latents: int


class KnownChances(NamedTuple):
    """Those of each class's outcomes at evenly spaced slopes, for a book whose chances depend on nothing else."""

    table: Array  # (blocks of nodes, classes, slopes, outcomes, BLOCK); empty if there is none
    first_slope: float
    slope_step: float


class OutcomeRoom(NamedTuple):
    """Scratch for one obligor."""

    counts: Array  # Of its intervals of default, all its intervals, its latents and its outcomes.
    cuts: Array  # (intervals,): where each ends.
    columns: Array  # (intervals,): each one's column in the holdings' tables.
    latents: Array
    losses: Array  # (outcomes,): of the obligor,
    own_losses: Array  # and of one position.
    chances: Array  # (outcomes, BLOCK)
    latent_chances: Array  # (latents, BLOCK)
    blocks: Array


_DEFAULTS, _INTERVALS, _LATENTS, OUTCOMES = range(4)


@allocator
def new_outcomes(sheet: KernelSheet, most_latents: int) -> OutcomeRoom:
    most = sheet.most_intervals * most_latents
    return OutcomeRoom(
        counts=np.empty(4, np.int64),
        cuts=np.empty(sheet.most_intervals),
        columns=np.empty(sheet.most_intervals, np.int64),
        latents=np.empty(most_latents),
        losses=np.empty(most),
        own_losses=np.empty(most),
        chances=new_blocks(most).reshape((most, BLOCK)),
        latent_chances=new_blocks(most_latents).reshape((most_latents, BLOCK)),
        blocks=new_blocks(_SCRATCH_BLOCKS).reshape((_SCRATCH_BLOCKS, BLOCK)),
    )


@inline
def _insert(cuts: Array, count: int, cut: float) -> int:
    """Into rising cuts, below the last and only if it is new. Return their count."""
    place = count - 1
    while place > 0 and cuts[place - 1] > cut - _SAME_CUT:
        place -= 1
    if not -np.inf < cut < cuts[place] - _SAME_CUT:
        return count
    for later in range(count, place, -1):
        cuts[later] = cuts[later - 1]
    cuts[place] = cut
    return count + 1


@step
def _with_dates(holdings: Holdings, n: int, period: int, cuts: Array, count: int) -> int:
    maturities = holdings.maturities
    table = maturities.table_of_period[period]
    for payment in range(maturities.payment_cuts.shape[2]):
        count = _insert(cuts, count, np.float64(maturities.payment_cuts[table, maturities.schedule_of[n], payment]))
    for position in range(holdings.starts[n], holdings.starts[n + 1]):
        count = _insert(cuts, count, maturities.cuts[table, position])
    return count


@step
def _add_drawn_losses(
    holdings: Holdings, n: int, period: int, first: int, end: int, room: OutcomeRoom, out: Array
) -> None:
    latents = room.counts[_LATENTS]
    for interval in range(room.counts[_DEFAULTS]):
        date = no_date()
        if is_dated(holdings.maturities, n):  # That of a credit index within the interval.
            above = min(room.cuts[interval], 1 / _SAME_CUT)
            index = (room.cuts[interval - 1] + above) / 2 if interval else above - 1.0
            date = date_default(holdings.maturities, n, period, 0.5, np.inf, 1.0, index)
        for latent in range(latents):
            for position in range(first, end):
                out[interval * latents + latent] += drawn_loss(holdings, position, room.latents[latent], date)


@inline
def add_losses(holdings: Holdings, n: int, period: int, first: int, end: int, room: OutcomeRoom, out: Array) -> None:
    """Those of obligor n's positions from `first` to `end`, by outcome."""
    table = tables_in(holdings, period)[1]
    defaults = room.counts[_DEFAULTS]
    in_default = defaults * room.counts[_LATENTS]
    columns, moves = room.columns[defaults:], out[in_default:]
    for position in range(first, end):
        row = table[position]
        for outcome in range(np.uint64(in_default)):
            out[outcome] += row[DEFAULT]
        for move in range(np.uint64(room.counts[_INTERVALS] - defaults if len(row) > 1 else 0)):
            moves[move] += row[np.uint64(columns[move])]
    if has_drawn_losses(holdings):
        _add_drawn_losses(holdings, n, period, first, end, room, out)


@inline
def list_outcomes(sheet: KernelSheet, n: int, top_frequency: float, room: OutcomeRoom) -> int:
    """Fill in the intervals, the latents and the obligor's losses. Return the number of outcomes."""
    cuts = sheet.cuts[sheet.risk_class[n]]
    defaults = 0
    if cuts[DEFAULT + 1] > -np.inf:
        room.cuts[0] = cuts[DEFAULT + 1]
        defaults = 1
        if is_dated(sheet.holdings.maturities, n):
            defaults = _with_dates(sheet.holdings, n, sheet.period, room.cuts, defaults)
        if is_dated(sheet.added.maturities, n):
            defaults = _with_dates(sheet.added, n, sheet.period, room.cuts, defaults)
    intervals = defaults
    for column in range(DEFAULT + 1, len(cuts) - 1):
        room.cuts[np.uint64(intervals)] = cuts[np.uint64(column + 1)]
        room.columns[np.uint64(intervals)] = column
        intervals += cuts[np.uint64(column + 1)] > cuts[np.uint64(column)]

    latents = 1
    room.latents[0] = 0.0
    if sheet.latent_densities[n] > 0:
        steps_a_unit = max(sheet.latent_densities[n], math.pi * top_frequency * sheet.latent_slopes[n])
        latents = int(min(2 * sheet.latent_reach * steps_a_unit + 2, len(room.latents)))
        for latent in range(latents):
            room.latents[latent] = sheet.latent_reach * (2 * latent / (latents - 1) - 1)

    count = defaults * latents + intervals - defaults
    room.counts[_DEFAULTS], room.counts[_INTERVALS] = defaults, intervals
    room.counts[_LATENTS], room.counts[OUTCOMES] = latents, count
    for outcome in range(np.uint64(count)):
        room.losses[outcome] = 0.0
    starts = sheet.holdings.starts
    add_losses(sheet.holdings, n, sheet.period, starts[n], starts[n + 1], room, room.losses)
    if len(sheet.added.starts):
        add_losses(sheet.added, n, sheet.period, sheet.added.starts[n], sheet.added.starts[n + 1], room, room.losses)
    return count


@inline
def list_own_losses(sheet: KernelSheet, n: int, position: int, room: OutcomeRoom) -> None:
    """Those of one of the obligor's `holdings`, once its outcomes are listed."""
    for outcome in range(room.counts[OUTCOMES]):
        room.own_losses[outcome] = 0.0
    add_losses(sheet.holdings, n, sheet.period, position, position + 1, room, room.own_losses)


@step
def _fill_latent_chances(systematic: float, own: float, room: OutcomeRoom) -> None:
    """By the trapezoid rule, on the normal density given the shift."""
    total, latents = room.blocks[_TOTAL], room.counts[_LATENTS]
    fill(total, 0.0)
    for latent in range(latents):
        chance = room.latent_chances[latent]
        set_two_products(chance, room.blocks[_SHIFT], systematic / own, room.latents[latent], -1 / own)
        set_product(chance, chance, chance)
        set_product(chance, chance, -0.5)
        set_exponential(chance, chance, _LEAST_LOG_WEIGHT)
        add_product(total, chance, 1.0)
    for latent in range(latents):
        set_ratio(room.latent_chances[latent], room.latent_chances[latent], total)


@inline
def fill_chances(sheet: KernelSheet, n: int, normals: Array, scale: float, room: OutcomeRoom) -> None:
    """At the first block of these `normals`, once the obligor's outcomes are listed."""
    shift, below = room.blocks[_SHIFT], room.blocks[_BELOW]
    set_two_products(shift, normals, sheet.slopes[n], sheet.centres[n], 1.0)
    latents = room.counts[_LATENTS]
    if latents > 1:
        systematic, own = latent_weights(sheet.lgd_correlation, sheet.inverse_deviation[n])
        _fill_latent_chances(systematic, own, room)
    scale *= sheet.inverse_deviation[n]
    fill(below, 0.0)
    outcome = 0
    for interval in range(room.counts[_INTERVALS]):
        chance = room.chances[outcome]
        if room.cuts[interval] < np.inf:
            set_next_chance(chance, below, shift, room.cuts[interval] * scale)
        else:
            set_two_products(chance, 1.0, 1.0, below, -1.0)
        if latents > 1 and interval < room.counts[_DEFAULTS]:
            for latent in range(latents - 1, -1, -1):
                set_product(room.chances[outcome + latent], chance, room.latent_chances[latent])
            outcome += latents - 1
        outcome += 1


@inline
def look_up_chances(known: KnownChances, sheet: KernelSheet, n: int, block: int, room: OutcomeRoom) -> None:
    """As `fill_chances`, but several times sooner: by the cubic through the four nearest slopes."""
    table = known.table[block, sheet.risk_class[n]]
    place = (sheet.slopes[n] - known.first_slope) / known.slope_step
    below = min(max(int(place), 1), len(table) - 3)
    set_mixture(room.chances, table, below - 1, cubic_weights(place - below), room.counts[OUTCOMES])


@step
def _find_extremes(sheet: KernelSheet, obligors: Array, room: OutcomeRoom, out: Array) -> None:
    for k in range(len(obligors)):
        least, most = np.inf, -np.inf
        for outcome in range(list_outcomes(sheet, obligors[k], 0.0, room)):
            least, most = min(least, room.losses[outcome]), max(most, room.losses[outcome])
        out[k, LEAST], out[k, MOST], out[k, INTERVALS] = least, most, room.counts[_INTERVALS]


@kernel
def fill_extremes(sheet: KernelSheet, most_latents: int, obligors: Array, out: Array) -> None:
    """A row for each of the `obligors`: its least and its greatest loss, and how many intervals it has."""
    room = new_outcomes(sheet, most_latents)
    _find_extremes(sheet, obligors, room, out)
