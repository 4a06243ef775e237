"""Importance sampling of the largest obligors' own defaults.

Each kind of path gives each large obligor an *extra* chance r of defaulting in a period, whatever the factors. If its
true chance given the factors is p, it then defaults with the chance ``p + r (1 - p)``. The sampled density over the
true one is ``1 - r`` for a survivor, and ``(1 - r) (1 + odds / p)`` for a default, where the odds are ``r / (1 - r)``.
So p is needed only for those that default, and the kernel finds the other movers as it always does.

A mixture holds the odds, and the running total of the hazards ``-log(1 - r)``, twice: for periods inside the path's
picked window, where the factors are worst, and for those outside it.
"""

import math

import numpy as np

from ctmc_fast.kernels.base.jit import Array, inline
from ctmc_fast.kernels.base.random import uniform_at
from ctmc_fast.kernels.portfolio.factors import HAZARD_BEFORE, INSIDE, ODDS, OUTSIDE
from ctmc_fast.kernels.portfolio.movers import DEFAULT, Moves, Obligors, normal_cdf

_LEAST_CHANCE, _LARGEST_RATIO = 1e-100, 1e100  # They keep a weight that is as good as 0 from being undefined.


@inline
def add_extra_defaults(hazard_before: Array, size: int, key: np.uint64, moves: Moves, count: int) -> int:
    """Add them to a group's `count` of movers, and return the new count. `hazard_before` starts with that group."""
    place = 0
    while place < size:
        hazard = hazard_before[place] - math.log(uniform_at(key, place))
        if not hazard < hazard_before[size]:
            break
        past = size
        while past - place > 1:
            middle = (place + past) // 2
            if hazard_before[middle] <= hazard:
                place = middle
            else:
                past = middle
        m = 0
        while m < count and moves.obligor[m] != place:
            m += 1
        moves.obligor[m] = place
        moves.outcome[m] = DEFAULT
        count = max(count, m + 1)
        place += 1
    return count


@inline
def _multiply(densities: Array, window: int, inside: float, outside: float) -> None:
    for w in range(len(densities)):
        densities[w] = min(densities[w] * (inside if w == window else outside), _LARGEST_RATIO)


@inline
def _survival(hazard_before: Array, first: int, size: int) -> float:
    hazard = hazard_before[first + size] - hazard_before[first]
    return math.exp(-hazard) if hazard > 0.0 else 1.0


@inline
def weigh_defaults(
    extra: Array,
    obligors: Obligors,
    first: int,
    size: int,
    cut_table: int,
    window: int,
    scale: float,
    moves: Moves,
    count: int,
    densities: Array,
) -> None:
    """Multiply the density of each kind and window by that of a screened group's movers. `scale` is the copula's."""
    for kind in range(len(extra)):
        inside = _survival(extra[kind, INSIDE, HAZARD_BEFORE], first, size)
        _multiply(densities[kind], window, inside, _survival(extra[kind, OUTSIDE, HAZARD_BEFORE], first, size))
    for m in range(count):
        if moves.outcome[m] != DEFAULT:
            continue
        place = moves.obligor[m]
        n = first + place
        any_odds = 0.0
        for kind in range(len(extra)):
            any_odds += extra[kind, INSIDE, ODDS, n] + extra[kind, OUTSIDE, ODDS, n]
        if any_odds > 0.0:
            cut = obligors.cuts[cut_table, obligors.risk_class[n], DEFAULT + 1]
            chance = max(normal_cdf(cut * scale * obligors.inverse_deviation[n] - moves.shifts[place]), _LEAST_CHANCE)
            for kind in range(len(extra)):
                inside, outside = extra[kind, INSIDE, ODDS, n] / chance, extra[kind, OUTSIDE, ODDS, n] / chance
                _multiply(densities[kind], window, 1.0 + inside, 1.0 + outside)
