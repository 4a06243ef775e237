"""The Gibbs sampler: paths given the generator, then rates given the paths, which are gamma.

`statistics` holds one sweep's jumps, with the holding times on its diagonal.
"""

import math
from typing import NamedTuple

from ctmc_fast.kernels.base.jit import Array, inline, kernel, step
from ctmc_fast.kernels.base.matrices import copy_corner
from ctmc_fast.kernels.base.random import binomial, gamma, skip, uniform_at
from ctmc_fast.kernels.estimation.likelihood import Sample
from ctmc_fast.kernels.estimation.logarithm import close_rows
from ctmc_fast.kernels.sampling.bridges import (
    Bridge,
    Ends,
    draw_arrival,
    draw_by_rejection,
    draw_moving,
    draw_survivor,
    new_bridge,
    reset,
    tally,
    weigh,
    weigh_detours,
    weigh_freely,
)

FINISHED, TOO_FAST, NO_PATH, NO_ROOM = range(4)
_FLAT = 1e-7  # A jump's time is uniform if the two exit rates, times the gap, differ by less.
_LEAST_PRODUCT = 1e-30  # Times any factor, at least 2⁻⁵³, it is still far from underflow.


class GammaPrior(NamedTuple):
    """Independent gamma priors on the rates in `pairs`. The other rates stay as they are."""

    pairs: Array
    shape: Array
    rate: Array


class Walk(NamedTuple):
    """The state of one Markov chain of generators, between calls. Another thread may abandon it by setting `stop`."""

    generator: Array
    stream: Array
    statistics: Array
    stop: Array


class Record(NamedTuple):
    """Each sweep's generator, and the statistics that it was drawn from. An empty `statistics` is not filled."""

    generators: Array
    statistics: Array


@inline
def clear(statistics: Array) -> None:
    for i in range(len(statistics)):
        for j in range(len(statistics)):
            statistics[i, j] = 0.0


@step
def draw_rates(prior: GammaPrior, walk: Walk, out: Record, sweep: int) -> None:
    generator, statistics = walk.generator, walk.statistics
    for v in range(len(prior.pairs)):
        i, j = prior.pairs[v, 0], prior.pairs[v, 1]
        generator[i, j] = gamma(walk.stream, prior.shape[v] + statistics[i, j]) / (prior.rate[v] + statistics[i, i])
    close_rows(generator, len(generator))
    copy_corner(out.generators[sweep], generator, len(generator))
    if len(out.statistics):
        copy_corner(out.statistics[sweep], statistics, len(generator))


@step
def _sum_cut_exponentials(stream: Array, count: int, rate: float) -> float:
    """The sum of exponentials, each given that it is below 1. Its logarithms are taken of products, many at once."""
    key = stream[0]
    skip(stream, count)
    total = 0.0
    if rate < _FLAT:
        for k in range(count):
            total += uniform_at(key, k + 1)
        return total
    mass = -math.expm1(-rate)
    product = 1.0
    for k in range(count):
        product *= 1.0 - mass * uniform_at(key, k + 1)
        if product < _LEAST_PRODUCT:
            total -= math.log(product)
            product = 1.0
    return min((total - math.log(product)) / rate, count)


@inline
def _add_single_jumps(ends: Ends, count: int, walk: Walk) -> None:
    """Most movers jump once, and need no path: the time in the state with the faster exit is a cut exponential."""
    excess = walk.generator[ends.end, ends.end] - walk.generator[ends.start, ends.start]
    fast, slow = (ends.start, ends.end) if excess > 0.0 else (ends.end, ends.start)
    share = _sum_cut_exponentials(walk.stream, count, abs(excess) * ends.gap)
    walk.statistics[ends.start, ends.end] += count
    walk.statistics[fast, fast] += share * ends.gap
    walk.statistics[slow, slow] += (count - share) * ends.gap


@step
def _add_exact(bridge: Bridge, ends: Ends, count: int, survived: bool, walk: Walk) -> bool:
    """Tally the paths of an exact observation, weighed by `weigh_freely`. False if it has none."""
    movers = binomial(walk.stream, count, ends.moving) if survived else count
    walk.statistics[ends.start, ends.start] += (count - movers) * ends.gap
    for _ in range(movers):
        if walk.stop[0]:
            return True
        if survived:
            jumps = draw_survivor(bridge, ends, True, walk.stream)
        else:
            jumps = draw_arrival(bridge, ends.start, ends.end, ends.gap, walk.stream)
        if jumps < 0:
            return False
        tally(bridge.states, bridge.times, jumps, ends.gap, walk.statistics)
    return True


@step
def _impute_paths(sample: Sample, bridge: Bridge, walk: Walk, rejection: bool) -> bool:
    """Draw every obligor's path into the statistics. False if some observation has no path."""
    stream, statistics = walk.stream, walk.statistics
    clear(statistics)
    for group in range(len(sample.gaps)):
        gap = sample.gaps[group]
        for row in range(sample.starts[group], sample.starts[group + 1]):
            start, end = sample.origin[row], sample.destination[row]
            count = int(sample.weight[row])
            if sample.exact[row]:
                ends = weigh_freely(bridge, start, end, gap)
                if not _add_exact(bridge, ends, count, sample.survived[row], walk):
                    return False
                continue
            ends = weigh(bridge, start, end, gap)
            if not ends.still + ends.moving > 0.0:
                return False
            movers = binomial(stream, count, ends.moving / (ends.still + ends.moving)) if start == end else count
            statistics[start, start] += (count - movers) * gap
            fewest_jumps = 1
            if start != end and not rejection:
                detours = weigh_detours(bridge, ends)
                movers = binomial(stream, count, detours.moving / ends.moving)
                _add_single_jumps(ends, count - movers, walk)
                ends = detours
                fewest_jumps = 2
            for _ in range(movers):
                if walk.stop[0]:
                    return True
                if rejection:
                    jumps = draw_by_rejection(bridge, ends, stream)
                else:
                    jumps = draw_moving(bridge, ends, fewest_jumps, stream)
                tally(bridge.states, bridge.times, jumps, gap, statistics)
    return True


@kernel
def gibbs_sweeps(sample: Sample, prior: GammaPrior, walk: Walk, rejection: bool, out: Record) -> int:
    """Fill `out`, and return the outcome. The weights are whole numbers."""
    bridge = new_bridge(walk.generator)
    for sweep in range(len(out.generators)):
        if not reset(bridge, sample.gaps[-1]):
            return TOO_FAST
        if not _impute_paths(sample, bridge, walk, rejection):
            return NO_PATH
        draw_rates(prior, walk, out, sweep)
    return FINISHED
