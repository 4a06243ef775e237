"""The maximum of the likelihood, under gamma penalties, over stochastically monotone generators.

A node's potential is a tail sum of one row's rates, from some column outwards. Each rate is then the difference of two
nodes, and so is each margin by which a worse grade's tail exceeds its neighbour's. All these edges x must be positive.
A primal-dual interior-point method climbs ``log-likelihood + Σ (shape + τ) log x - cost x`` while the barrier τ falls.
Its Newton matrix takes the likelihood's curvature from complete data, as EM does; limited-memory BFGS corrects that.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, kernel, step
from ctmc_fast.kernels.base.matrices import combine, new_stack, padded, weighted_dot
from ctmc_fast.kernels.estimation.ascent import BACKTRACK, ROUNDING, SUFFICIENT_GAIN, first_loop, second_loop
from ctmc_fast.kernels.estimation.likelihood import Sample, Workspace, new_workspace
from ctmc_fast.kernels.estimation.network import Constraints, Factors, factorise, new_factors, respond
from ctmc_fast.kernels.estimation.rates import evaluate_rates

_MAX_ITERATIONS = 5000
_MEMORY = 12
_FIRST_BARRIER = 0.01  # As a share of the weight for each edge.
_LAST_BARRIER = 1e-12  # As a share of the whole weight.
_BARRIER_CUT = 0.1
_CENTRED = 0.3  # The barrier is cut once a step promises less than this many times it, for each edge.
_TO_BOUNDARY = 0.99  # The share of the way to zero that an edge or a dual may go in one step.
_DUAL_RANGE = 1e8  # How far a dual may stray from its place on the central path, as a ratio.
_MAX_LEAP = 4.0  # Of a rate in one step, relative to its size.
_MAX_BACKTRACKS = 30


class MonotoneProblem(NamedTuple):
    """Edge v is the rate ``pairs[v]``, from node v to a later one. The other edges are margins."""

    sample: Sample
    h: int
    pairs: Array
    network: Constraints
    shape: Array  # By edge, as is the cost.
    cost: Array
    usual: Array  # By rate: a size below which its curvature is taken to stop growing.
    mean_gap: float
    weight: float  # Of the sample and the penalties together.


class _EdgeRoom(NamedTuple):
    """Vectors by edge, padded with zeros."""

    edges: Array
    trial: Array
    duals: Array
    score: Array
    trial_score: Array
    holding: Array
    slope: Array
    stiffness: Array
    direction: Array
    ones: Array
    moves: Array
    score_turns: Array
    turns: Array
    history: Array
    potentials: Array


@allocator
def _new_room(edges: int) -> _EdgeRoom:
    vectors = new_stack(4, _MEMORY, padded(edges))
    combine(vectors, (), ())
    for e in range(edges):
        vectors[0, 9, e] = 1.0
    return _EdgeRoom(
        edges=vectors[0, 0],
        trial=vectors[0, 1],
        duals=vectors[0, 2],
        score=vectors[0, 3],
        trial_score=vectors[0, 4],
        holding=vectors[0, 5],
        slope=vectors[0, 6],
        stiffness=vectors[0, 7],
        direction=vectors[0, 8],
        ones=vectors[0, 9],
        moves=vectors[1],
        score_turns=vectors[2],
        turns=vectors[3],
        history=np.empty((2, _MEMORY)),
        potentials=np.empty(edges + 1),
    )


@step
def _cost(problem: MonotoneProblem, e: int, barrier: float) -> float:
    """The barrier comes with a cost of its own, or it would push a rate that the data leave free to infinity."""
    return problem.cost[e] + barrier * problem.mean_gap


@step
def _linearise(problem: MonotoneProblem, room: _EdgeRoom, stored: int, barrier: float) -> None:
    """Fill in the objective's slope, the Newton matrix's stiffnesses, and how the slope turned along past moves."""
    for e in range(len(problem.shape)):
        room.slope[e] = room.score[e] + (problem.shape[e] + barrier) / room.edges[e] - _cost(problem, e, barrier)
        room.stiffness[e] = room.duals[e] / room.edges[e]
    for k in range(min(stored, _MEMORY)):
        for e in range(len(problem.shape)):
            room.turns[k, e] = room.score_turns[k, e] + room.stiffness[e] * room.moves[k, e]
    for v in range(len(problem.pairs)):
        jumps_a_unit = max(room.score[v] + room.holding[v], 0.0)
        room.stiffness[v] += jumps_a_unit / max(room.edges[v], problem.usual[v])


@step
def _follow_rates(problem: MonotoneProblem, edges: Array, potentials: Array) -> None:
    """Work the margins out from the rates, from which rounding would otherwise let them drift."""
    upper, lower = problem.network.upper, problem.network.lower
    rates = len(problem.pairs)
    potentials[rates] = 0.0
    for v in range(rates - 1, -1, -1):
        potentials[v] = edges[v] + potentials[lower[v]]
    for e in range(rates, len(upper)):
        edges[e] = potentials[upper[e]] - potentials[lower[e]]


@step
def _choose_direction(problem: MonotoneProblem, room: _EdgeRoom, factors: Factors, stored: int) -> float:
    """The two-loop recursion around the Newton matrix. Return the gain that a whole step promises."""
    direction, ones = room.direction, room.ones
    combine(direction, (1.0,), (room.slope,))
    first_loop(direction, room.moves, room.turns, ones, room.history, stored, _MEMORY)
    respond(problem.network, factors, direction)
    second_loop(direction, room.moves, room.turns, ones, room.history, stored, _MEMORY)
    return weighted_dot(room.slope, direction, ones)


@step
def _longest_step(problem: MonotoneProblem, room: _EdgeRoom) -> float:
    length = 1.0
    for e in range(len(problem.shape)):
        if room.direction[e] < 0.0:
            length = min(length, -_TO_BOUNDARY * room.edges[e] / room.direction[e])
        elif e < len(problem.pairs) and room.direction[e] > 0.0:
            length = min(length, _MAX_LEAP * max(room.edges[e], problem.usual[e]) / room.direction[e])
    return length


@step
def _line_search(
    problem: MonotoneProblem, room: _EdgeRoom, space: Workspace, value: float, promised: float, barrier: float
) -> float:
    """Shorten the step until it gains. Return the log-likelihood at `room.trial`, or minus infinity."""
    rounding = ROUNDING * (abs(value) + problem.weight)
    length = _longest_step(problem, room)
    for _ in range(_MAX_BACKTRACKS):
        combine(room.trial, (1.0, length), (room.edges, room.direction))
        _follow_rates(problem, room.trial, room.potentials)
        reached = evaluate_rates(
            problem.sample, space, problem.h, problem.pairs, room.trial, room.trial_score, room.holding
        )
        gain = reached - value
        for e in range(len(problem.shape)):
            move = room.trial[e] - room.edges[e]
            gain += (problem.shape[e] + barrier) * math.log1p(move / room.edges[e]) - _cost(problem, e, barrier) * move
        # A margin that rounding took to zero or below makes the gain minus infinity or NaN.
        if gain >= SUFFICIENT_GAIN * length * promised - rounding:
            return reached
        length *= BACKTRACK
    return -np.inf


@step
def _move_duals(problem: MonotoneProblem, room: _EdgeRoom, barrier: float) -> None:
    """A Newton step on ``dual × edge = shape + barrier``, which keeps the duals positive."""
    changes = room.stiffness  # It is filled in again before its next use.
    length = 1.0
    for e in range(len(problem.shape)):
        changes[e] = (problem.shape[e] + barrier - room.duals[e] * room.direction[e]) / room.edges[e] - room.duals[e]
        if changes[e] < 0.0:
            length = min(length, -_TO_BOUNDARY * room.duals[e] / changes[e])
    for e in range(len(problem.shape)):
        central = (problem.shape[e] + barrier) / room.trial[e]
        dual = room.duals[e] + length * changes[e]
        room.duals[e] = min(max(dual, central / _DUAL_RANGE), central * _DUAL_RANGE)


@step
def _accept_trial(room: _EdgeRoom, stored: int) -> None:
    combine(room.moves[stored % _MEMORY], (1.0, -1.0), (room.trial, room.edges))
    combine(room.score_turns[stored % _MEMORY], (1.0, -1.0), (room.score, room.trial_score))
    combine(room.edges, (1.0,), (room.trial,))
    combine(room.score, (1.0,), (room.trial_score,))


@kernel
def fit_monotone(problem: MonotoneProblem, edges: Array, stop: Array) -> tuple[float, bool]:
    """Climb from positive `edges`, and leave the maximum there. Return its log-likelihood, and whether it converged.

    The log-likelihood is minus infinity if the start's is. Another thread may end the climb by setting ``stop[0]``.
    """
    count = len(edges)
    room = _new_room(count)
    factors = new_factors(problem.network)
    space = new_workspace(problem.h, len(problem.sample.gaps), len(problem.sample.weight))
    last_barrier = _LAST_BARRIER * problem.weight
    barrier = _FIRST_BARRIER * problem.weight / count
    for e in range(count):
        room.edges[e] = edges[e]
        room.duals[e] = (problem.shape[e] + barrier) / edges[e]
    value = evaluate_rates(problem.sample, space, problem.h, problem.pairs, room.edges, room.score, room.holding)

    stored = 0
    converged = False
    for _ in range(_MAX_ITERATIONS):
        if stop[0] or value == -np.inf:
            break
        _linearise(problem, room, stored, barrier)
        factorise(problem.network, room.stiffness, factors, stop)
        promised = _choose_direction(problem, room, factors, stored)
        reached = _line_search(problem, room, space, value, promised, barrier) if promised > 0.0 else -np.inf
        if reached > -np.inf:
            _move_duals(problem, room, barrier)
            _accept_trial(room, stored)
            stored += 1
            value = reached
        elif stored > 0:
            stored = 0
            continue
        elif not promised <= barrier:
            break
        if barrier <= last_barrier and promised <= barrier:
            converged = True
            break
        if promised <= _CENTRED * barrier * count:
            barrier = max(_BARRIER_CUT * barrier, last_barrier)
    for e in range(count):
        edges[e] = room.edges[e]
    return value, converged
