"""Each loan's own chances of being in each state, pushed through time one row at a time.

Time is cut into *steps*, within which the covariates stay put. A move's *size* in a step is its odds or its rate. That
is a product of the loan's own part, the date's part in each scenario, and the part of each *clock*, such as age, that
has a spline. A *block* of loans lies side by side in vector lanes. If its loans share their clocks, that last part
comes from a table, and no step takes an exponential.

An *indexed* covariate is today's value, times the loan's scheduled balance, times the date's *deflator*. Its effect
does not split in that way, so it costs an exponential for each move, step and scenario.

Chances are recorded at *marks*, which are times that all loans share, and at each loan's own two *ends*.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, kernel, step
from ctmc_fast.kernels.base.lanes import (
    BLOCK,
    add_product,
    add_triple_product,
    fill,
    new_blocks,
    set_clipped_line,
    set_clipped_sum,
    set_exponential,
    set_larger,
    set_linked_sum,
    set_logarithm,
    set_product,
    set_ratio,
    set_scaled_power,
    set_share,
    set_two_products,
)
from ctmc_fast.kernels.estimation.regression import terms_for
from ctmc_fast.kernels.estimation.splines import DEGREE, Cubics, add_cubics

LOGIT, GENERATOR, HAZARD = range(3)  # The last has two states, and its one move's rate is given for each step.
ENDS = 2
GROWTH, FIRST_REPAYMENT, PAID, BALANCE = range(4)  # As in `balances`, where the third is A(k).
LARGEST_LOG = 200.0  # Of each of a size's three parts.
MOST_JUMPS = 30_000.0  # That a generator may make in a step. A loan with more gets chances of NaN.
SAME_TIME = 1e-10  # Years.
_JUMPS_A_SERIES = 30.0
_SERIES_TAIL = 1e-13  # The size of the last term that is kept.
_NO_END, _AT_ITS_END, _WITHIN = range(3)
_LEAST_SIZE = 1e-300
_MOST_PAID = 1e100  # A(k) stays finite, however long after its maturity a loan is followed.
_LARGEST_EXPONENT = 700.0


class Network(NamedTuple):
    """The possible moves, numbered in order of origin. None is out of default."""

    origins: Array  # The states that have moves.
    first_move: Array  # (states + 1,): out of each state
    inflows: Array  # (moves, 2): each one's origin and number, in order of destination
    first_inflow: Array  # (states + 1,)


def network_of(moves: Array, h: int) -> Network:
    origin, destination = np.array(moves, dtype=np.int64).T
    order = np.argsort(destination, kind="stable")
    return Network(
        origins=np.unique(origin),
        first_move=np.searchsorted(origin, np.arange(h + 1)),
        inflows=np.column_stack([origin[order], order]),
        first_inflow=np.searchsorted(destination[order], np.arange(h + 1)),
    )


class Indexing(NamedTuple):
    deflators: Array  # (steps, scenarios, indexed covariates)
    payments: Array  # By step: how many fall due after the last one's start, up to its own
    cubics: Cubics  # Their effects, as logarithms. Those at their first knots belong to the loan's own part.
    # If they are just one straight line, its exponential for each move is a polynomial, squared a few times. That
    # takes half as long. The argument runs from -1 to 1 along the line.
    polynomials: Array  # (moves, terms), with the highest first; empty if there are none
    first_term: Array  # (moves,): any before it are 0
    squarings: Array


def no_indexing(steps: int) -> Indexing:
    """For one scenario and one move."""
    none = np.empty(0, np.int64)
    return Indexing(np.empty((steps, 1, 0)), none, no_cubics(1), np.empty((0, 0)), none, none)


def no_cubics(outputs: int) -> Cubics:
    return Cubics(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty((0, DEGREE, outputs)))


class Dynamics(NamedTuple):
    """What all loans share."""

    kind: int
    edges: Array  # (steps + 1,): from 0 to past every mark and end
    network: Network
    stays: Array  # By state: in a logit, the odds of staying, which are 1 or 0
    default: int
    factors: Array  # (steps, scenarios, moves): the date's part
    cubics: Cubics  # The clocks' part, as a logarithm,
    at_first_knots: Array  # which is this, by move, at their first knots.
    speeds: Array  # By clock: its growth a year
    indexing: Indexing


class Borrowers(NamedTuple):
    order: Array  # In which they are taken.
    state: Array
    logs: Array  # (moves, loans): the loan's own part; for `HAZARD`, (steps, loans): the rates themselves
    clocks: Array  # (clocks, loans): today
    indexed: Array  # (indexed covariates, loans): today
    schedules: Array  # (2, loans): the `GROWTH` and the `FIRST_REPAYMENT`, if any covariate is indexed
    share_clocks: bool  # Whether the order has long runs with the same clocks. A block then ends with its run.
    ends: Array  # (ENDS, loans): the second is the later, and nothing is worked out far past it.


class Marks(NamedTuple):
    times: Array  # Rising.
    first: Array  # (steps + 1,): the first mark in each step, which includes its end
    states: Array  # Those whose chances are recorded.


class Room(NamedTuple):
    """The last axis is a block's loans, except in the last five. The first three are results."""

    loan: Array
    at_marks: Array  # (scenarios, marks, recorded states)
    at_ends: Array  # (scenarios, ENDS): the chance of default
    end_step: Array  # (ENDS,)
    end_elapsed: Array  # (ENDS,): the years since that step began
    own: Array  # (moves,): as a logarithm, if indexed covariates take exponentials
    sizes: Array  # (moves,): all but the factors
    jumps: Array  # (moves,)
    rows: Array  # (scenarios, states)
    partial: Array  # (states,): a row within a step
    by_state: Array  # (3, states)
    scratch: Array  # (DEGREE,)
    elapsed: Array
    clocks: Array  # (2, clocks): today, and at a step
    seasoning: Array  # (moves,): the clocks' part in a step, unless they are shared
    indexed: Array  # (2, indexed covariates): today, and at a step
    schedule: Array  # From `GROWTH` to `BALANCE`.
    factors: Array  # (moves,)
    aged: Array  # (moves, steps): the clocks' part,
    aged_from: Array  # for these clocks today,
    aged_steps: Array  # and so many steps.
    due: Array  # (ENDS, steps): whether loans' ends fall at a step's end, or within it


@allocator
def new_room(dynamics: Dynamics, marks: Marks) -> Room:
    steps, scenarios, moves = dynamics.factors.shape
    h, clocks = len(dynamics.stays), len(dynamics.speeds)
    indexed = dynamics.indexing.deflators.shape[2]
    at_marks = new_blocks(scenarios * len(marks.times) * len(marks.states))
    for start in range(0, len(at_marks), BLOCK):
        fill(at_marks[start:], 0.0)
    return Room(
        loan=np.empty(BLOCK, np.int64),
        at_marks=at_marks.reshape(scenarios, len(marks.times), len(marks.states), BLOCK),
        at_ends=new_blocks(scenarios * ENDS).reshape(scenarios, ENDS, BLOCK),
        end_step=np.empty((ENDS, BLOCK), np.int64),
        end_elapsed=new_blocks(ENDS).reshape(ENDS, BLOCK),
        own=new_blocks(moves).reshape(moves, BLOCK),
        sizes=new_blocks(moves).reshape(moves, BLOCK),
        jumps=new_blocks(moves).reshape(moves, BLOCK),
        rows=new_blocks(scenarios * h).reshape(scenarios, h, BLOCK),
        partial=new_blocks(h).reshape(h, BLOCK),
        by_state=new_blocks(3 * h).reshape(3, h, BLOCK),
        scratch=new_blocks(DEGREE).reshape(DEGREE, BLOCK),
        elapsed=new_blocks(1),
        clocks=new_blocks(2 * clocks).reshape(2, clocks, BLOCK),
        seasoning=new_blocks(moves).reshape(moves, BLOCK),
        indexed=new_blocks(2 * indexed).reshape(2, indexed, BLOCK),
        schedule=new_blocks(BALANCE + 1).reshape(BALANCE + 1, BLOCK),
        factors=np.empty(moves),
        aged=np.empty((moves, steps + BLOCK)),
        aged_from=np.zeros(clocks),
        aged_steps=np.zeros(1, np.int64),
        due=np.empty((ENDS, steps), np.int64),
    )


@inline
def _copy(out: Array, source: Array) -> None:
    for i in range(len(out)):
        fill(out[i], source[i])


@inline
def _add_up_by_origin(network: Network, sizes: Array, factors: Array, totals: Array) -> None:
    for i in network.origins:
        for r in range(network.first_move[i], network.first_move[i + 1]):
            add_product(totals[i], sizes[r], factors[r])


@inline
def _into(network: Network, state: int) -> slice:
    """Its place among the inflows."""
    return slice(network.first_inflow[state], network.first_inflow[state + 1])


@inline
def _whole_logit(dynamics: Dynamics, sizes: Array, factors: Array, portions: Array, row: Array) -> None:
    network = dynamics.network
    for i in network.origins:
        first, stop = network.first_move[i], network.first_move[i + 1]
        set_share(portions[i], row[i], dynamics.stays[i], sizes[first:stop], factors[first:stop])
    for i in range(len(row)):
        kept = portions[i] if network.first_move[i] < network.first_move[i + 1] else row[i]
        inflows = network.inflows[_into(network, i)]
        set_linked_sum(row[i], kept, dynamics.stays[i], -0.0, 1.0, inflows, portions, sizes, factors)


@inline
def _leave_at_hazard(hazard: Array, out: Array) -> None:
    """``1 - exp(-hazard)``."""
    set_product(out, hazard, -1.0)
    set_exponential(out, out, _LARGEST_EXPONENT)
    set_two_products(out, 1.0, 1.0, out, -1.0)


@inline
def _part_of_logit(dynamics: Dynamics, length: float, room: Room, row: Array) -> None:
    """Each loan makes its one move at a constant hazard; or at a uniform time, if it cannot stay."""
    portions, left = room.by_state[0], room.scratch[0]
    for i in dynamics.network.origins:
        fill(portions[i], _LEAST_SIZE)
    _add_up_by_origin(dynamics.network, room.sizes, room.factors, portions)
    for i in dynamics.network.origins:
        set_product(left, room.elapsed, 1.0 / length)
        if dynamics.stays[i]:
            set_two_products(room.scratch[1], portions[i], 1.0, 1.0, 1.0)
            set_logarithm(room.scratch[1], room.scratch[1])
            set_product(left, left, room.scratch[1])
            _leave_at_hazard(left, left)
        set_product(left, left, row[i])
        add_product(row[i], left, -1.0)
        set_ratio(portions[i], left, portions[i])
    for i in range(len(row)):
        inflows = dynamics.network.inflows[_into(dynamics.network, i)]
        set_linked_sum(row[i], row[i], 1.0, -0.0, 1.0, inflows, portions, room.sizes, room.factors)


@inline
def _uniformise(dynamics: Dynamics, room: Room, row: Array) -> tuple[int, int]:
    """Fill ``(Q + λ) t`` but for the factors, and ``exp(-λ t)``. Return the number of series, and of their terms."""
    stays, events, years = room.by_state[0], room.scratch[0], room.scratch[1]
    for i in range(len(stays)):
        fill(stays[i], 0.0)
    _add_up_by_origin(dynamics.network, room.sizes, room.factors, stays)
    fill(events, 0.0)
    for i in dynamics.network.origins:
        set_larger(events, events, stays[i])
    fill(years, room.elapsed)
    most = 0.0
    for lane in range(BLOCK):
        if events[lane] * years[lane] <= MOST_JUMPS:
            most = max(most, events[lane] * years[lane])
        else:
            years[lane], row[dynamics.default, lane] = 0.0, math.nan
    series = int(most / _JUMPS_A_SERIES) + 1
    set_product(years, years, 1.0 / series)
    set_product(events, events, years)
    for i in range(len(stays)):
        set_product(stays[i], stays[i], years)
        set_two_products(stays[i], events, 1.0, stays[i], -1.0)
    for r in range(len(room.factors)):
        set_product(room.jumps[r], room.sizes[r], years)
    set_product(events, events, -1.0)
    set_exponential(events, events, _LARGEST_EXPONENT)
    return series, terms_for(most / series, _SERIES_TAIL)


@inline
def _by_generator(dynamics: Dynamics, room: Room, row: Array) -> None:
    """By Horner's rule, from the last term of the series down."""
    series, terms = _uniformise(dynamics, room, row)
    stays = room.by_state[0]
    for _ in range(series):
        weight = 1.0 / math.gamma(terms)
        for i in range(len(row)):
            set_product(room.by_state[1 + terms % 2, i], row[i], weight)
        for k in range(terms - 1, 0, -1):
            before, total = room.by_state[2 - k % 2], room.by_state[1 + k % 2]
            weight *= k
            for i in range(len(row)):
                inflows = dynamics.network.inflows[_into(dynamics.network, i)]
                set_linked_sum(total[i], before[i], stays[i], row[i], weight, inflows, before, room.jumps, room.factors)
        for i in range(len(row)):
            set_product(row[i], room.by_state[2, i], room.scratch[0])


@step
def _advance(dynamics: Dynamics, length: float, room: Room, row: Array) -> None:
    """From the start of a step of that `length`, by each loan's elapsed time."""
    if dynamics.kind == LOGIT:
        _part_of_logit(dynamics, length, room, row)
    elif dynamics.kind == GENERATOR:
        _by_generator(dynamics, room, row)
    else:
        left = room.scratch[0]
        set_product(left, room.sizes[0], room.elapsed)
        _leave_at_hazard(left, left)
        add_product(row[1], row[0], left)
        add_triple_product(row[0], row[0], left, -1.0)


@step
def _clocks_part(dynamics: Dynamics, room: Room) -> None:
    """Fill `seasoning` with it, each loan's elapsed time from today."""
    for c in range(len(dynamics.speeds)):
        set_two_products(room.clocks[1, c], room.clocks[0, c], 1.0, room.elapsed, dynamics.speeds[c])
    for r in range(len(room.seasoning)):
        fill(room.seasoning[r], dynamics.at_first_knots[r])
    add_cubics(dynamics.cubics, room.clocks[1], room.scratch, room.seasoning)
    for r in range(len(room.seasoning)):
        set_exponential(room.seasoning[r], room.seasoning[r], LARGEST_LOG)


@inline
def start_schedule(schedule: Array) -> None:
    fill(schedule[PAID], 0.0)
    fill(schedule[BALANCE], 1.0)


@inline
def make_payments(count: int, schedule: Array) -> None:
    for _ in range(count):
        set_clipped_line(schedule[PAID], schedule[PAID], schedule[GROWTH], 1.0, 1.0, 0.0, _MOST_PAID)
    set_clipped_line(schedule[BALANCE], schedule[PAID], schedule[FIRST_REPAYMENT], -1.0, 1.0, 0.0, _MOST_PAID)


@inline
def _sizes_by_polynomials(indexing: Indexing, deflator: float, steady: Array, room: Room) -> None:
    scale, place = 2 / indexing.cubics.width[0], room.scratch[0]
    shift = -1 - scale * indexing.cubics.start[0]
    set_clipped_line(place, room.indexed[0, 0], room.schedule[BALANCE], scale * deflator, shift, -1.0, 1.0)
    for r in range(len(room.sizes)):
        polynomial = indexing.polynomials[r, indexing.first_term[r] :]
        set_scaled_power(room.sizes[r], steady[r], place, polynomial, indexing.squarings[r])


@step
def _sizes_by_exponentials(indexing: Indexing, j: int, s: int, share_clocks: bool, room: Room) -> None:
    """For step j in scenario s."""
    for c in range(room.indexed.shape[1]):
        set_product(room.indexed[1, c], room.schedule[BALANCE], indexing.deflators[j, s, c])
        set_product(room.indexed[1, c], room.indexed[1, c], room.indexed[0, c])
    _copy(room.sizes, room.own)
    add_cubics(indexing.cubics, room.indexed[1], room.scratch, room.sizes)
    for r in range(len(room.sizes)):
        set_exponential(room.sizes[r], room.sizes[r], LARGEST_LOG)
        if not share_clocks:
            set_product(room.sizes[r], room.sizes[r], room.seasoning[r])


@inline
def _tabulate_clocks(dynamics: Dynamics, steps: int, room: Room) -> None:
    """For a block that shares them. Here the lanes hold successive steps."""
    for c in range(len(room.aged_from)):
        if room.aged_from[c] != room.clocks[0, c, 0]:
            room.aged_from[c], room.aged_steps[0] = room.clocks[0, c, 0], 0
    for first in range(room.aged_steps[0], steps, BLOCK):
        for lane in range(BLOCK):
            room.elapsed[lane] = dynamics.edges[min(first + lane, len(dynamics.edges) - 1)]
        _clocks_part(dynamics, room)
        for r in range(len(room.seasoning)):
            fill(room.aged[r, first:], room.seasoning[r])
        room.aged_steps[0] = first + BLOCK


@inline
def _block_size(borrowers: Borrowers, start: int) -> int:
    order = borrowers.order
    size = min(BLOCK, len(order) - start)
    for lane in range(1, size if borrowers.share_clocks else 0):
        for c in range(len(borrowers.clocks)):
            if borrowers.clocks[c, order[start + lane]] != borrowers.clocks[c, order[start]]:
                return lane
    return size


@inline
def _step_holding(edges: Array, t: float) -> int:
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] < t - SAME_TIME else (low, middle)
    return low


@step
def _load(dynamics: Dynamics, borrowers: Borrowers, start: int, size: int, room: Room) -> int:
    """Spare lanes repeat the last loan. Return the number of steps that the block needs."""
    edges, steps = dynamics.edges, 0
    for j in range(room.due.shape[1]):
        room.due[0, j] = room.due[1, j] = _NO_END
    for i in range(room.rows.shape[1]):
        fill(room.rows[0, i], 0.0)
    for lane in range(BLOCK):
        n = borrowers.order[start + min(lane, size - 1)]
        room.loan[lane] = n
        room.rows[0, borrowers.state[n], lane] = 1.0
        for r in range(len(room.own)):
            room.own[r, lane] = borrowers.logs[r, n]
        for c in range(len(borrowers.clocks)):
            room.clocks[0, c, lane] = borrowers.clocks[c, n]
        for c in range(len(borrowers.indexed)):
            room.indexed[0, c, lane] = borrowers.indexed[c, n]
        for k in range(len(borrowers.schedules)):
            room.schedule[k, lane] = borrowers.schedules[k, n]
        for e in range(ENDS):
            t = borrowers.ends[e, n]
            j = _step_holding(edges, t)
            room.end_step[e, lane], room.end_elapsed[e, lane] = j, t - edges[j]
            room.due[e, j] = max(room.due[e, j], _WITHIN if t < edges[j + 1] - SAME_TIME else _AT_ITS_END)
            steps = max(steps, j + 1)
    start_schedule(room.schedule)
    if not len(borrowers.indexed) or len(dynamics.indexing.polynomials):
        for r in range(len(room.own)):
            set_exponential(room.own[r], room.own[r], LARGEST_LOG)
        _copy(room.sizes, room.own)
    for s in range(1, len(room.rows)):
        _copy(room.rows[s], room.rows[0])
    return steps


@inline
def _record_ends(j: int, e: int, pds: Array, room: Room, out: Array) -> None:
    for lane in range(BLOCK):
        if room.end_step[e, lane] == j:
            out[lane] = pds[lane]


@step
def _record_within(dynamics: Dynamics, marks: Marks, j: int, s: int, whole: int, room: Room) -> None:
    """The marks before `whole`, and the ends, that lie inside step j."""
    length = dynamics.edges[j + 1] - dynamics.edges[j]
    for mark in range(marks.first[j], whole):
        fill(room.elapsed, marks.times[mark] - dynamics.edges[j])
        _copy(room.partial, room.rows[s])
        _advance(dynamics, length, room, room.partial)
        for k in range(len(marks.states)):
            fill(room.at_marks[s, mark, k], room.partial[marks.states[k]])
    for e in range(ENDS):
        if room.due[e, j] == _WITHIN:
            set_clipped_sum(room.elapsed, room.end_elapsed[e], 0.0, length)
            _copy(room.partial, room.rows[s])
            _advance(dynamics, length, room, room.partial)
            _record_ends(j, e, room.partial[dynamics.default], room, room.at_ends[s, e])


@step
def run_block(dynamics: Dynamics, borrowers: Borrowers, marks: Marks, start: int, room: Room) -> int:
    """Fill the results for the loans from that place in the order, and return how many they are."""
    size = _block_size(borrowers, start)
    steps = _load(dynamics, borrowers, start, size, room)
    indexing = dynamics.indexing
    by_polynomials = len(indexing.polynomials) > 0
    by_exponentials = len(borrowers.indexed) > 0 and not by_polynomials
    steady = room.own if borrowers.share_clocks else room.seasoning  # The sizes, but for the polynomials.
    if borrowers.share_clocks:
        _tabulate_clocks(dynamics, steps, room)
    for j in range(steps):
        length = dynamics.edges[j + 1] - dynamics.edges[j]
        if dynamics.kind == HAZARD:
            for lane in range(BLOCK):
                room.sizes[0, lane] = borrowers.logs[j, room.loan[lane]]
        elif not borrowers.share_clocks:
            fill(room.elapsed, dynamics.edges[j])
            _clocks_part(dynamics, room)
            for r in range(0 if by_exponentials else len(room.sizes)):
                set_product(steady[r] if by_polynomials else room.sizes[r], room.own[r], room.seasoning[r])
        if by_polynomials or by_exponentials:
            make_payments(indexing.payments[j], room.schedule)
        whole = marks.first[j + 1]
        while whole > marks.first[j] and marks.times[whole - 1] >= dynamics.edges[j + 1] - SAME_TIME:
            whole -= 1
        for s in range(len(room.rows)):
            row = room.rows[s]
            if by_polynomials:
                _sizes_by_polynomials(indexing, indexing.deflators[j, s, 0], steady, room)
            elif by_exponentials:
                _sizes_by_exponentials(indexing, j, s, borrowers.share_clocks, room)
            for r in range(len(room.factors)):
                room.factors[r] = dynamics.factors[j, s, r] * (room.aged[r, j] if borrowers.share_clocks else 1.0)
            if whole > marks.first[j] or max(room.due[0, j], room.due[1, j]) == _WITHIN:
                _record_within(dynamics, marks, j, s, whole, room)
            if dynamics.kind == LOGIT:
                _whole_logit(dynamics, room.sizes, room.factors, room.by_state[0], row)
            else:
                fill(room.elapsed, length)
                _advance(dynamics, length, room, row)
            for mark in range(whole, marks.first[j + 1]):
                for k in range(len(marks.states)):
                    fill(room.at_marks[s, mark, k], row[marks.states[k]])
            for e in range(ENDS):
                if room.due[e, j] == _AT_ITS_END:
                    _record_ends(j, e, row[dynamics.default], room, room.at_ends[s, e])
    return size


@kernel
def state_chances(dynamics: Dynamics, borrowers: Borrowers, marks: Marks, out: Array) -> None:
    """Fill `out` ``(scenarios, figures, loans)``: each recorded state at each mark, and then default at the end."""
    room = new_room(dynamics, marks)
    start = 0
    while start < len(borrowers.order):
        size = run_block(dynamics, borrowers, marks, start, room)
        for s in range(out.shape[0]):
            for figure in range(out.shape[1]):
                mark, k = divmod(figure, len(marks.states))
                found = room.at_marks[s, mark, k] if mark < len(marks.times) else room.at_ends[s, ENDS - 1]
                for lane in range(size):
                    out[s, figure, room.loan[lane]] = found[lane]
        start += size
