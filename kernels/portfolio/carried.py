"""Losses where ratings are carried from step to step, with new factors in each.

Each period of the timeline is a *step*. Within a scenario, a group has its own copy of its obligors' classes and of
their bounds for staying put, so `movers` screens them as it does any others. Only an obligor that moves has its copy
changed.

The holdings have a block of columns for each step: the loss in a default within it, and under migration the loss from
being in each grade at its end. Only the last step's grades count in the total.
"""

from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.random import normal, subkey, uniform_at
from ctmc_fast.kernels.portfolio.balances import SLACK, balance_after
from ctmc_fast.kernels.portfolio.factors import CUT_TABLE
from ctmc_fast.kernels.portfolio.ledger import Ledger, post
from ctmc_fast.kernels.portfolio.losses import (
    SIZE,
    BatchRoom,
    Book,
    Scenarios,
    Span,
    batch_size,
    draw_scenario,
    key_of,
    new_room,
    span_of,
)
from ctmc_fast.kernels.portfolio.maturities import Date, Maturities, no_date
from ctmc_fast.kernels.portfolio.movers import (
    CUT_ABOVE,
    CUT_BELOW,
    DEFAULT,
    TILE,
    Obligors,
    find_unalike,
    is_below,
    normal_cdf,
    shift_of,
)
from ctmc_fast.kernels.portfolio.recovery import latent_weights, random_loss

_UNMOVED, _MOVED, _DEFAULTED = range(3)


class Carrying(NamedTuple):
    next_class: Array  # (classes, outcomes)
    edges: Array  # (steps + 1,), in years
    payments_before: Array  # By step: those that amortising loans have made by its start


class _GroupState(NamedTuple):
    """By an obligor's place in its group."""

    classes: Array
    bounds: Array  # As in `Obligors`, for one cut table.
    status: Array
    moved: Array  # A list of the places whose status has changed.


@allocator
def _new_state(book: Book) -> _GroupState:
    most = 1
    for group in book.groups:
        most = max(most, group[SIZE])
    return _GroupState(
        classes=np.empty(most, np.int64),
        bounds=np.empty((1, most // TILE + 1, 2, TILE), np.float32),
        status=np.zeros(most, np.int8),
        moved=np.empty(most + 1, np.int64),
    )


@inline
def _as_they_stand(obligors: Obligors, span: Span, cut_table: int, state: _GroupState) -> Obligors:
    """The group as a book of its own, with one cut table."""
    return Obligors(
        risk_class=state.classes,
        inverse_deviation=obligors.inverse_deviation[span.first :],
        own_risk=obligors.own_risk[span.first :],
        stay=obligors.stay,
        cuts=obligors.cuts[cut_table : cut_table + 1],
        quick_cuts=obligors.quick_cuts[cut_table : cut_table + 1],
        bounds=state.bounds,
        first_row=obligors.first_row[span.first_tile :],
        index_of_row=obligors.index_of_row,
        slopes=obligors.slopes,
        quantiles=obligors.quantiles,
    )


@inline
def _set_bounds(own: Obligors, place: np.uint64, has_defaulted: bool) -> None:
    """One in default can never pass the screen again."""
    risk_class, scale = np.uint64(own.risk_class[place]), own.inverse_deviation[place]
    stay = np.uint64(own.stay[risk_class])
    tile, lane = place // np.uint64(TILE), place % np.uint64(TILE)
    below, above = own.cuts[0, risk_class, stay], own.cuts[0, risk_class, stay + np.uint64(1)]
    own.bounds[0, tile, CUT_BELOW, lane] = -np.inf if has_defaulted else below * scale
    own.bounds[0, tile, CUT_ABOVE, lane] = -np.inf if has_defaulted else -above * scale


@inline
def _load_bounds(first_bounds: Array, own: Obligors, span: Span, state: _GroupState, moved: int) -> None:
    for tile in range(np.uint64((span.size + TILE - 1) // TILE)):
        for side in range(2):
            for lane in range(TILE):
                state.bounds[0, tile, side, lane] = first_bounds[tile, side, lane]
    for m in range(moved):
        _set_bounds(own, np.uint64(state.moved[m]), state.status[state.moved[m]] == _DEFAULTED)


@inline
def _date_within(maturities: Maturities, schedule: int, k: int, uniform: float, scale: float, shift: float) -> Date:
    payments = 0
    while payments < maturities.payment_cuts.shape[2]:
        if is_below(uniform, maturities.payment_cuts[k, schedule, payments] * scale - shift):
            break
        payments += 1
    return Date(uniform, scale, shift, k, payments)


@inline
def _share_at_risk(maturities: Maturities, carrying: Carrying, position: int, grade: int, date: Date) -> float:
    years, start, end = maturities.years[position], carrying.edges[date.table], carrying.edges[date.table + 1]
    if years <= start + SLACK:
        return 0.0
    if years < end - SLACK and not is_below(date.uniform, maturities.cuts[grade, position] * date.scale - date.shift):
        return 0.0
    if not len(maturities.growth):
        return 1.0
    payments = float(carrying.payments_before[date.table] + date.payments)
    return balance_after(payments, maturities.growth[position], maturities.first_repayment[position])


@step
def _post_default(
    book: Book,
    carrying: Carrying,
    own: Obligors,
    n: int,
    place: int,
    k: int,
    factors: Array,
    key: np.uint64,
    stream: Array,
    scenario: int,
    ledger: Ledger,
) -> None:
    """Of obligor n, which has that place in its group, in step k."""
    holdings, risk_class = book.holdings, own.risk_class[place]
    lgd, maturities = holdings.random_lgd, holdings.maturities
    is_random, is_dated = len(lgd.exposure) > 0, len(maturities.years) > 0
    latent, date, own_key = 0.0, no_date(), subkey(key, n + 1)
    shift = shift_of(own, 0, place, factors) if is_random or is_dated else 0.0
    if is_random:
        systematic, of_own = latent_weights(lgd.correlation, own.inverse_deviation[place])
        stream[0] = own_key
        latent = of_own * normal(stream) + systematic * shift
    if is_dated:
        scale = factors[-1] * own.inverse_deviation[place]
        uniform = uniform_at(own_key, -1) * normal_cdf(own.cuts[0, risk_class, DEFAULT + 1] * scale - shift)
        schedule = maturities.schedule_of[n] + risk_class - book.obligors.risk_class[n]
        date = _date_within(maturities, schedule, k, uniform, scale, shift)
    column = k * (holdings.by_position.shape[1] // len(carrying.payments_before))
    for position in range(holdings.starts[n], holdings.starts[n + 1]):
        loss = holdings.by_position[position, column] + (random_loss(lgd, position, latent) if is_random else 0.0)
        if is_dated:
            loss *= _share_at_risk(maturities, carrying, position, own.stay[risk_class], date)
        post(ledger, scenario, position, k, loss)


@step
def _post_grades(
    book: Book, span: Span, k: int, steps: int, state: _GroupState, moved: int, scenario: int, ledger: Ledger
) -> None:
    """The losses from the grades at the end of step k. The next step, if any, takes them back."""
    holdings = book.holdings
    first_column = k * (holdings.by_position.shape[1] // steps)
    for m in range(moved):
        place = state.moved[m]
        if state.status[place] == _DEFAULTED:
            continue
        column, n = first_column + book.obligors.stay[state.classes[place]], span.first + place
        for position in range(holdings.starts[n], holdings.starts[n + 1]):
            post(ledger, scenario, position, k, holdings.by_position[position, column])
            if k + 1 < steps:
                post(ledger, scenario, position, k + 1, -holdings.by_position[position, column])


@step
def _carry(
    book: Book, carrying: Carrying, g: int, s: int, scenario: int, room: BatchRoom, state: _GroupState, ledger: Ledger
) -> None:
    """One group through all the steps of one scenario, which has place s in its batch."""
    obligors, span, moves = book.obligors, span_of(book.groups[g]), room.moves
    steps, moved, loaded = len(carrying.payments_before), 0, -1
    is_migrating = book.holdings.by_position.shape[1] > steps
    for k in range(steps):
        cut_table = book.timeline.periods[k, CUT_TABLE]
        own = _as_they_stand(obligors, span, cut_table, state)
        if cut_table != loaded:
            _load_bounds(obligors.bounds[cut_table, span.first_tile :], own, span, state, moved)
            loaded = cut_table
        key, factors = key_of(book, room, g, k, s), room.factors[s, k]
        for m in range(np.uint64(find_unalike(own, 0, span.size, 0, 0, factors, key, moves))):
            place, outcome = np.uint64(moves.obligor[m]), moves.outcome[m]
            state.moved[np.uint64(moved)] = place
            moved += state.status[place] == _UNMOVED
            if outcome == DEFAULT:
                n = span.first + moves.obligor[m]
                _post_default(book, carrying, own, n, n - span.first, k, factors, key, room.stream, scenario, ledger)
            state.status[place] = _DEFAULTED if outcome == DEFAULT else _MOVED
            state.classes[place] = carrying.next_class[np.uint64(state.classes[place]), outcome]
            _set_bounds(own, place, outcome == DEFAULT)
        if is_migrating and (ledger.by_period or k == steps - 1):
            _post_grades(book, span, k, steps, state, moved, scenario, ledger)
    for m in range(moved):
        place = np.uint64(state.moved[m])
        state.classes[place], state.status[place] = obligors.risk_class[span.first + state.moved[m]], _UNMOVED


@kernel
def post_carried_losses(book: Book, carrying: Carrying, scenarios: Scenarios, groups: Array, ledger: Ledger) -> None:
    """Add those of some groups to the ledger. No group is alike or large, and all have every step."""
    batch = batch_size(book.timeline)
    room, state = new_room(book, batch), _new_state(book)
    for start in range(0, len(scenarios.paths), batch):
        size = min(batch, len(scenarios.paths) - start)
        for s in range(size):
            draw_scenario(book.timeline, scenarios, start + s, room, s)
        for g in groups:
            span = span_of(book.groups[g])
            for place in range(span.size):
                state.classes[place] = book.obligors.risk_class[span.first + place]
            for s in range(size):
                _carry(book, carrying, g, s, start + s, room, state, ledger)
