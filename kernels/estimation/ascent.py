"""Climb the likelihood over non-negative rates: by EM steps, or by a projected quasi-Newton method built on them.

An EM step is a gradient step that scales each score by ``q_ij / E[S_i]``. That scale vanishes with the rate, which is
why EM crawls near zero and can never leave it. The accelerated method puts a floor under the scale, corrects it with
limited-memory BFGS, and projects onto the bounds. A step is taken only if the likelihood does not fall.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, allocator, inline, step
from ctmc_fast.kernels.base.matrices import combine, new_stack, padded, weighted_dot
from ctmc_fast.kernels.estimation.exponential import DIRECTION, GENERATOR, differentiate, exponentiate
from ctmc_fast.kernels.estimation.likelihood import Sample, Workspace
from ctmc_fast.kernels.estimation.rates import evaluate_rates

CONVERGED, OUT_OF_ITERATIONS, STALLED = 0, 1, 2
_MEMORY = 24
_MAX_BACKTRACKS = 40
ROUNDING = 4e-14  # Of the log-likelihood, relative to its size plus the sample's.
_TINY = 1e-300  # The least that is safe to divide by.
_MAX_LEAP = 2.0  # Of a rate in one step, relative to its size.
SUFFICIENT_GAIN = 1e-4  # The share of the promised gain that a step must make (Armijo's rule).
BACKTRACK = 0.4  # The share of a failed step that is tried next.
_VANISHING = 1e-60  # Of a rate, relative to its usual size.
_STRETCH_GROWTH, _MAX_STRETCH = 4.0, 1e8  # Of the first guess, while steps show no curvature.
_PULL_FLOOR = 1e-2  # Of a pull's target odds: a first guess at the smallest chance that it will need.

# Rows of a point. BEND is the curvature that a `Pull` adds along each rate, which can dwarf the likelihood's.
_POINT_ROWS = 4
RATES, SCORE, HOLDING, BEND = range(_POINT_ROWS)
_RHO, _ALPHA = range(2)  # Rows of a search's history: the coefficients of the two-loop recursion.


class Pull(NamedTuple):
    """A penalty ``stiffness (logit PD - target)² / 2`` on one grade's PD. Its maximisers lie on the PD's profile."""

    grade: int
    default: int
    horizon: float
    target: float
    stiffness: float


NO_PULL = Pull(grade=0, default=0, horizon=0.0, target=0.0, stiffness=0.0)


class Problem(NamedTuple):
    """What to climb. Rate v is the move ``pairs[v]``; `usual[v]` is a size that the data suggest for it."""

    sample: Sample
    space: Workspace
    h: int
    pairs: Array
    usual: Array
    typical_exit: float
    ceiling: float
    total_weight: float
    pull: Pull


class Search(NamedTuple):
    """Room for `climb`, which starts from ``point[RATES]`` and leaves the best point there."""

    point: Array
    trial: Array
    direction: Array
    scale: Array
    free: Array
    moves: Array
    turns: Array
    history: Array


@allocator
def new_search(rates: int) -> Search:
    width = padded(rates)
    points = new_stack(3, _POINT_ROWS, width)
    combine(points, (), ())
    pairs = new_stack(2, _MEMORY, width)
    return Search(
        point=points[0],
        trial=points[1],
        direction=points[2, 0],
        scale=points[2, 1],
        free=points[2, 2],
        moves=pairs[0],
        turns=pairs[1],
        history=new_stack(1, 2, _MEMORY)[0],
    )


@step
def _apply_pull(problem: Problem, point: Array) -> float:
    """Add the penalty's slope to a point's scores, fill in its curvature, and return its value."""
    tape = problem.space.tape
    h = problem.h
    pull = problem.pull
    combine(tape[GENERATOR, pull.default], (), ())
    floor = _PULL_FLOOR * math.exp(-abs(pull.target))
    for _ in range(2):  # A cut series understates every entry, so the second floor is safe.
        plan = exponentiate(tape, h, pull.horizon, 2 * h, floor)
        ends = tape[plan.result, pull.grade]
        survival = 0.0
        for j in range(h):
            survival += ends[j] * (j != pull.default)
        smaller = min(ends[pull.default], survival)
        if smaller >= floor:
            break
        floor = smaller
    excess = math.log(ends[pull.default] / survival) - pull.target
    combine(tape[DIRECTION], (), ())
    for j in range(h):
        tape[DIRECTION, j, pull.grade] = 1.0 / ends[j] if j == pull.default else -1.0 / survival
    change = tape[differentiate(tape, plan)]
    for v in range(len(problem.pairs)):
        i, j = problem.pairs[v, 0], problem.pairs[v, 1]
        slope = change[j, i] - change[i, i] if i != pull.default else 0.0  # Of the logit.
        point[SCORE, v] -= pull.stiffness * excess * slope
        point[BEND, v] = pull.stiffness * slope * slope
    return -0.5 * pull.stiffness * excess * excess


@step
def assess(problem: Problem, point: Array) -> float:
    """The objective at a point's rates. Fills in its scores, and the holding time of each rate's origin."""
    value = evaluate_rates(
        problem.sample, problem.space, problem.h, problem.pairs, point[RATES], point[SCORE], point[HOLDING]
    )
    if problem.pull.stiffness > 0.0 and value > -np.inf:
        value += _apply_pull(problem, point)
    return value if value > -np.inf else -np.inf


@step
def _survey(problem: Problem, search: Search) -> tuple[float, float]:
    """Scale the scores, mark the rates that no bound holds, and measure the distance from optimality.

    That distance is the largest projected step, relative to the rate's size: a pure number, whatever the unit of time
    or the scale of the counts. It is returned for all rates, and for the positive ones alone.
    """
    point = search.point
    worst, worst_positive = 0.0, 0.0
    for v in range(len(problem.pairs)):
        rate = point[RATES, v]
        size = max(rate, problem.usual[v])
        holding = max(point[HOLDING, v], _TINY)
        search.scale[v] = size / (holding + size * point[BEND, v])
        target = rate + search.scale[v] * point[SCORE, v]
        search.free[v] = 0.0 < target < problem.ceiling
        move = min(max(target, 0.0), problem.ceiling) - rate
        distance = move * move / (search.scale[v] * holding * max(size, problem.typical_exit))
        worst = max(worst, distance)
        worst_positive = max(worst_positive, distance if rate > 0.0 else 0.0)
    return math.sqrt(worst), math.sqrt(worst_positive)


@inline
def first_loop(
    direction: Array, moves: Array, turns: Array, free: Array, history: Array, stored: int, memory: int
) -> None:
    """Of limited-memory BFGS: take out of a gradient what the last `moves`, and the `turns` of the score, explain.

    The caller then multiplies the `direction` by a first guess at the covariance, and runs the `second_loop`.
    """
    for age in range(stored - 1, max(stored - memory, 0) - 1, -1):
        k = age % memory
        curvature = weighted_dot(moves[k], turns[k], free)
        history[_RHO, k] = 1.0 / curvature if curvature > _TINY else 0.0
        history[_ALPHA, k] = history[_RHO, k] * weighted_dot(moves[k], direction, free)
        combine(direction, (1.0, -history[_ALPHA, k]), (direction, turns[k]))


@inline
def second_loop(
    direction: Array, moves: Array, turns: Array, free: Array, history: Array, stored: int, memory: int
) -> None:
    for age in range(max(stored - memory, 0), stored):
        k = age % memory
        correction = history[_ALPHA, k] - history[_RHO, k] * weighted_dot(turns[k], direction, free)
        combine(direction, (1.0, correction), (direction, moves[k]))


@step
def _choose_direction(problem: Problem, search: Search, stored: int, stretch: float) -> None:
    """The two-loop recursion over the free rates. The others head straight for their bound."""
    direction, free = search.direction, search.free
    combine(direction, (1.0,), (search.point[SCORE],))
    first_loop(direction, search.moves, search.turns, free, search.history, stored, _MEMORY)
    for v in range(len(direction)):
        direction[v] *= stretch * search.scale[v]
    second_loop(direction, search.moves, search.turns, free, search.history, stored, _MEMORY)
    for v in range(len(problem.pairs)):
        if free[v] == 0.0:
            direction[v] = search.scale[v] * search.point[SCORE, v]


@step
def _line_search(problem: Problem, search: Search, value: float) -> float:
    """Shorten the projected step until it gains. Return the trial point's value, or minus infinity."""
    point, trial = search.point, search.trial
    rates = len(problem.pairs)
    rounding = ROUNDING * (abs(value) + problem.total_weight)
    length = 1.0
    for v in range(rates):  # No rate leaps to many times its size, where the likelihood may be flat.
        limit = _MAX_LEAP * max(point[RATES, v], problem.usual[v])
        if length * search.direction[v] > limit:
            length = limit / search.direction[v]
    for _ in range(_MAX_BACKTRACKS):
        promised = 0.0
        for v in range(rates):
            trial[RATES, v] = min(max(point[RATES, v] + length * search.direction[v], 0.0), problem.ceiling)
            promised += point[SCORE, v] * (trial[RATES, v] - point[RATES, v])
        if promised > 0.0:
            reached = assess(problem, trial)
            gain = reached - value
            if abs(gain) <= rounding:  # The values cannot tell, but the trapezoid rule on the scores can.
                gain = 0.5 * promised
                for v in range(rates):
                    gain += 0.5 * trial[SCORE, v] * (trial[RATES, v] - point[RATES, v])
            if gain >= SUFFICIENT_GAIN * promised:
                return reached
        length *= BACKTRACK
    return -np.inf


@inline
def _em_step(problem: Problem, search: Search) -> float:
    point = search.point
    for v in range(len(problem.pairs)):
        growth = max(1.0 + point[SCORE, v] / point[HOLDING, v], 0.0) if point[HOLDING, v] > 0.0 else 1.0
        rate = min(point[RATES, v] * growth, problem.ceiling)
        vanishing = growth < 1.0 and rate < _VANISHING * problem.usual[v]  # Flushed before it turns denormal.
        search.trial[RATES, v] = 0.0 if vanishing else rate
    return assess(problem, search.trial)


@inline
def _remember(search: Search, stored: int, stretch: float) -> tuple[int, float]:
    """Keep the step just made and the turn of the score, if they show curvature; rescale the first guess by them."""
    move, turn = search.moves[stored % _MEMORY], search.turns[stored % _MEMORY]
    combine(move, (1.0, -1.0), (search.trial[RATES], search.point[RATES]))
    combine(turn, (1.0, -1.0), (search.point[SCORE], search.trial[SCORE]))
    for v in range(len(move)):
        search.scale[v] *= search.free[v]
    curvature = weighted_dot(move, turn, search.free)
    change = weighted_dot(turn, turn, search.scale)
    if curvature > 0.0 and change > 0.0:
        return stored + 1, curvature / change
    return 0, min(_STRETCH_GROWTH * stretch, _MAX_STRETCH)


@step
def climb(
    problem: Problem, search: Search, value: float, tolerance: float, limit: int, em_steps: int, stop: Array
) -> tuple[float, int, int]:
    """Climb from an assessed point, by EM for the first `em_steps`. Return the value, the iterations and the outcome.

    Another thread may end the climb by setting ``stop[0]``.
    """
    stored = 0
    stretch = 1.0
    for iteration in range(limit + 1):
        distance, distance_of_positive = _survey(problem, search)
        if distance <= tolerance:
            return value, iteration, CONVERGED
        if iteration == limit or stop[0]:
            return value, iteration, OUT_OF_ITERATIONS
        if iteration < em_steps and distance_of_positive > tolerance:
            reached = _em_step(problem, search)
        else:  # Under plain EM, this releases the rates wrongly held at zero.
            for _ in range(2):
                _choose_direction(problem, search, stored, stretch)
                reached = _line_search(problem, search, value)
                if reached > -np.inf:
                    break
                stored = 0
                stretch = 1.0
        if reached == -np.inf:
            return value, iteration, STALLED
        if iteration >= em_steps:
            stored, stretch = _remember(search, stored, stretch)
        combine(search.point, (1.0,), (search.trial,))
        value = reached
    return value, 0, STALLED
