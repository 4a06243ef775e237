"""Bladt and Sørensen's 2009 sampler: each path is replaced by one from a neutral chain, if a Metropolis test agrees.

Only paths that move are kept. Each sweep reads them from one half of the store and writes them to the other, so a sweep
that runs out of room can be made again in a larger store.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, inline, kernel, step
from ctmc_fast.kernels.base.random import binomial, exponential
from ctmc_fast.kernels.estimation.likelihood import Sample
from ctmc_fast.kernels.sampling.bridges import (
    Bridge,
    draw_any,
    draw_arrival,
    draw_moving,
    draw_survivor,
    new_bridge,
    reset,
    tally,
    weigh,
    weigh_freely,
)
from ctmc_fast.kernels.sampling.gibbs import (
    FINISHED,
    NO_PATH,
    NO_ROOM,
    TOO_FAST,
    GammaPrior,
    Record,
    Walk,
    clear,
    draw_rates,
)

HALF, PROPOSED, ACCEPTED = range(3)  # The store's counters.


class Store(NamedTuple):
    """The current paths, end to end. A path's first time is always 0, so that place holds its number of jumps."""

    states: Array  # (2, room)
    times: Array  # (2, room)
    held: Array  # (2, observations): how many paths of each observation move
    counters: Array


@step
def _fill_log_ratios(generator: Array, neutral: Array, out: Array) -> None:
    """The log of a path's importance weight is linear in its jumps and holding times, with these coefficients."""
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = math.log(generator[i, j] / neutral[i, j]) if neutral[i, j] > 0.0 else 0.0
        out[i, i] = generator[i, i] - neutral[i, i]


@inline
def _log_weight(states: Array, times: Array, jumps: int, gap: float, ratios: Array) -> float:
    total = 0.0
    entered = 0.0
    for k in range(jumps):
        total += ratios[states[k], states[k + 1]] + ratios[states[k], states[k]] * (times[k + 1] - entered)
        entered = times[k + 1]
    return total + ratios[states[jumps], states[jumps]] * (gap - entered)


@inline
def _keep(states: Array, times: Array, jumps: int, gap: float, store: Store, place: int, statistics: Array) -> int:
    """Tally a moving path and write it to the new half. Return the next free place, or -1 if there is no room."""
    half = 1 - store.counters[HALF]
    if place + jumps >= store.states.shape[1]:
        return -1
    for k in range(jumps + 1):
        store.states[half, place + k], store.times[half, place + k] = states[k], times[k] * (k > 0)
    tally(store.states[half, place:], store.times[half, place:], jumps, gap, statistics)
    store.times[half, place] = jumps
    return place + jumps + 1


@step
def _update_paths(sample: Sample, bridge: Bridge, ratios: Array, store: Store, walk: Walk) -> int:
    """Make one proposal for each obligor. One who must move but holds no path yet takes the proposal."""
    stream, statistics = walk.stream, walk.statistics
    half = store.counters[HALF]
    read, write = 0, 0
    proposed, accepted = 0, 0
    clear(statistics)
    for group in range(len(sample.gaps)):
        gap = sample.gaps[group]
        for row in range(sample.starts[group], sample.starts[group + 1]):
            start, end = sample.origin[row], sample.destination[row]
            count = int(sample.weight[row])
            held = store.held[half, row]
            survived = sample.survived[row]
            ends = weigh_freely(bridge, start, end, gap) if survived else weigh(bridge, start, end, gap)
            if not ends.still + ends.moving > 0.0:
                return NO_PATH
            challenged = binomial(stream, count - held, ends.moving / (ends.still + ends.moving))
            kept = 0
            for n in range(held + challenged):
                states, times = store.states[half, read:], store.times[half, read:]
                if n < held:
                    jumps = int(times[0])
                    current = _log_weight(states, times, jumps, gap, ratios)
                    read += jumps + 1
                else:
                    jumps = 0
                    current = ratios[start, start] * gap if start == end or survived else -np.inf
                if survived:
                    new_jumps = draw_survivor(bridge, ends, n >= held, stream)
                elif sample.exact[row]:
                    new_jumps = draw_arrival(bridge, start, end, gap, stream)
                elif n < held:
                    new_jumps = draw_any(bridge, ends, stream)
                else:
                    new_jumps = draw_moving(bridge, ends, 1, stream)
                if new_jumps < 0:
                    return NO_PATH
                if jumps == 0 and new_jumps == 0:  # A survivor's later try stayed put, so nothing new is on offer.
                    continue
                proposed += 1
                loss = current - _log_weight(bridge.states, bridge.times, new_jumps, gap, ratios)
                if not loss > 0.0 or exponential(stream) > loss:
                    states, times = bridge.states, bridge.times
                    jumps = new_jumps
                    accepted += 1
                if jumps > 0:
                    write = _keep(states, times, jumps, gap, store, write, statistics)
                    kept += 1
                    if write < 0:
                        return NO_ROOM
            statistics[start, start] += (count - kept) * gap
            store.held[1 - half, row] = kept
    store.counters[HALF] = 1 - half
    store.counters[PROPOSED] += proposed
    store.counters[ACCEPTED] += accepted
    return FINISHED


@kernel
def metropolis_sweeps(
    sample: Sample, prior: GammaPrior, walk: Walk, neutral: Array, store: Store, out: Record
) -> tuple[int, int]:
    """Fill `out`. Return the outcome and the sweeps made.

    From an empty store, with the walk's own generator as `neutral`, a sweep draws the paths exactly.
    """
    bridge = new_bridge(neutral)
    ratios = np.empty(neutral.shape)
    if not reset(bridge, sample.gaps[-1]):
        return TOO_FAST, 0
    for sweep in range(len(out.generators)):
        _fill_log_ratios(walk.generator, neutral, ratios)
        counter = walk.stream[0]
        outcome = _update_paths(sample, bridge, ratios, store, walk)
        if outcome != FINISHED:
            walk.stream[0] = counter
            return outcome, sweep
        draw_rates(prior, walk, out, sweep)
    return FINISHED, len(out.generators)
