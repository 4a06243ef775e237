"""The likelihood of rating momentum, from dated changes and from snapshots.

Each grade has a *calm* and an *excited* copy. A downgrade excites an obligor and an upgrade calms it. Excitement also
fades unseen, at the rate κ. While it lasts, each rate is multiplied by a ratio that depends on the kind of move.

Both kernels return the log-likelihood, and fill in what is expected to have happened, given the data. By Fisher's
identity the exact gradient follows: by the logarithm of a rate, it is the jumps less the rate times the years at risk.
"""

import math
from typing import NamedTuple

import numpy as np

from ctmc_fast.kernels.base.jit import Array, inline, kernel, step
from ctmc_fast.kernels.base.lanes import (
    BLOCK,
    fill,
    load_block,
    new_blocks,
    set_exponential,
    set_logarithm,
    set_product,
)
from ctmc_fast.kernels.base.matrices import copy_corner
from ctmc_fast.kernels.estimation.exponential import GENERATOR
from ctmc_fast.kernels.estimation.likelihood import Sample, evaluate, new_workspace

UPGRADE, DOWNGRADE, DEFAULT, OTHER = range(4)  # The kinds of move. Momentum leaves the rates of the last kind alone.
KINDS = 4
CALM, EXCITED = range(2)
NO_ROW = -1
_SERIES_BELOW = 0.01  # Of x in `_fading`, where the closed forms would cancel.
_LARGEST_LOG, _LEAST_WEIGHT = 700.0, 1e-300  # What the lanes' exponential and logarithm can take.
_RESCALE_BEYOND = 1e100  # A running product is turned into a logarithm before it can overflow or underflow.


class Statistics(NamedTuple):
    """Expected totals. The first axis of each is `CALM` or `EXCITED`, as the obligor was at the time."""

    jumps: Array  # (2, h, h); on the diagonal of the excited half, the times that excitement faded
    years: Array  # (2, h)


class Stays(NamedTuple):
    """Stays that began with a downgrade, in order of their cell: the grade, and the state that they end in.

    A stay that was cut short ends in its own grade.
    """

    starts: Array  # (h * h + 1,): those of the cell (i, j) begin at starts[i * h + j]
    years: Array


class Reviews(NamedTuple):
    """Gaps between snapshots, by obligor and time. Equal gaps with the same two ratings share a cell."""

    cell: Array
    follows: Array  # Whether a gap begins where the one before it ended. If not, the obligor begins calm.
    rows: Array  # (cells, 2, 2): the sample's row for each copy at the start and at the end, or `NO_ROW`


@inline
def _fading(x: float, decay: float) -> tuple[float, float]:
    """For x ≥ 0 and a decay of ``exp(-x)``: the integrals of ``exp(-xs)`` and ``s exp(-xs)`` over s from 0 to 1."""
    if x < _SERIES_BELOW:
        moment = 1 / 2 - x * (1 / 3 - x * (1 / 8 - x * (1 / 30 - x * (1 / 144 - x * (1 / 840)))))
        return decay + x * moment, moment
    inverse = 1.0 / x
    mass = (1.0 - decay) * inverse
    return mass, (mass - decay) * inverse


@step
def _weigh_stays(
    years: Array, ratio: float, excess: float, relaxation: float, room: Array
) -> tuple[float, float, float]:
    """For one cell: the sum of the log weights, the stays expected to end excited, and the years spent excited.

    With δ the `excess`, a stay of t years either was excited throughout, with weight ``ratio exp(-δt)``, or faded at
    some time s, with weight ``κ exp(-δs)``. If δ is negative, the weights are divided by ``exp(-δt)``, so that nothing
    overflows.
    """
    decays, totals = room[:BLOCK], room[BLOCK:]
    value, ended_excited, excited_years = 0.0, 0.0, 0.0
    for start in range(0, len(years), BLOCK):
        count = min(BLOCK, len(years) - start)
        load_block(decays, years, start, len(years))
        set_product(decays, decays, -abs(excess))
        set_exponential(decays, decays, _LARGEST_LOG)
        fill(totals, 1.0)
        for lane in range(count):
            t, decay = years[start + lane], decays[lane]
            mass, moment = _fading(abs(excess) * t, decay)
            if excess < 0.0:
                decay, moment = 1.0, mass - moment
            lasted = ratio * decay
            totals[lane] = max(lasted + relaxation * t * mass, _LEAST_WEIGHT)
            inverse = 1.0 / totals[lane]
            ended_excited += lasted * inverse
            excited_years += t * (lasted + relaxation * t * moment) * inverse
        set_logarithm(totals, totals)
        for lane in range(count):
            value += totals[lane]
    return value, ended_excited, excited_years


@kernel
def stay_statistics(stays: Stays, ratios: Array, exit_rates: Array, relaxation: float, found: Statistics) -> float:
    """Add the stays to `found`. Return their log-likelihood, without the logarithm of each move's calm rate.

    `ratios` is ``(h, h)``, with 1 on the diagonal, and `exit_rates` is ``(2, h)``.
    """
    h = len(ratios)
    room = new_blocks(2)
    value = 0.0
    for i in range(h):
        excess = exit_rates[EXCITED, i] + relaxation - exit_rates[CALM, i]
        for j in range(h):
            years = stays.years[stays.starts[i * h + j] : stays.starts[i * h + j + 1]]
            log_weights, ended_excited, excited_years = _weigh_stays(years, ratios[i, j], excess, relaxation, room)
            all_years = 0.0
            for t in years:
                all_years += t
            value += log_weights - (exit_rates[CALM, i] + min(excess, 0.0)) * all_years
            faded = max(len(years) - ended_excited, 0.0)
            found.years[EXCITED, i] += excited_years
            found.years[CALM, i] += all_years - excited_years
            found.jumps[EXCITED, i, i] += faded
            if i != j:
                found.jumps[EXCITED, i, j] += ended_excited
                found.jumps[CALM, i, j] += faded
    return value


@step
def _forward(reviews: Reviews, chances: Array, filtered: Array) -> float:
    """Return the log-likelihood, and fill in the chance of each copy at the start of each gap, given the past.

    Each is divided by the chance of the rating that ends the gap, which keeps the backward pass in scale.
    """
    value = 0.0
    product = 1.0
    calm, excited = 1.0, 0.0
    for n in range(len(reviews.cell)):
        if not reviews.follows[n]:
            calm, excited = 1.0, 0.0
        cell = reviews.cell[n]
        to_calm = calm * chances[cell, CALM, CALM] + excited * chances[cell, EXCITED, CALM]
        to_excited = calm * chances[cell, CALM, EXCITED] + excited * chances[cell, EXCITED, EXCITED]
        total = to_calm + to_excited
        inverse = 1.0 / total
        filtered[n, CALM], filtered[n, EXCITED] = calm * inverse, excited * inverse
        calm, excited = to_calm * inverse, to_excited * inverse
        product *= total
        if not 1 / _RESCALE_BEYOND < product < _RESCALE_BEYOND:
            value += math.log(product)
            product = 1.0
    return value + math.log(product)


@step
def _backward(reviews: Reviews, chances: Array, filtered: Array, counts: Array) -> None:
    """Add up the expected number of gaps from each copy to each, by cell."""
    future_calm, future_excited = 1.0, 1.0
    for n in range(len(reviews.cell) - 1, -1, -1):
        cell = reviews.cell[n]
        calm_calm = chances[cell, CALM, CALM] * future_calm
        calm_excited = chances[cell, CALM, EXCITED] * future_excited
        excited_calm = chances[cell, EXCITED, CALM] * future_calm
        excited_excited = chances[cell, EXCITED, EXCITED] * future_excited
        counts[cell, CALM, CALM] += filtered[n, CALM] * calm_calm
        counts[cell, CALM, EXCITED] += filtered[n, CALM] * calm_excited
        counts[cell, EXCITED, CALM] += filtered[n, EXCITED] * excited_calm
        counts[cell, EXCITED, EXCITED] += filtered[n, EXCITED] * excited_excited
        inverse = filtered[n, CALM] + filtered[n, EXCITED]
        future_calm = (calm_calm + calm_excited) * inverse if reviews.follows[n] else 1.0
        future_excited = (excited_calm + excited_excited) * inverse if reviews.follows[n] else 1.0


@kernel
def review_statistics(doubled: Array, sample: Sample, reviews: Reviews, filtered: Array, found: Statistics) -> float:
    """Fill `found`, and return the log-likelihood of the generator on calm and then excited copies.

    The sample's weights are overwritten by the expected number of gaps in each row. Row n of `filtered` is left in
    proportion to the chance of each copy at the start of gap n, given the ratings up to then.
    """
    size = len(doubled)
    h = size // 2
    space = new_workspace(size, len(sample.gaps), len(sample.weight))
    copy_corner(space.tape[GENERATOR], doubled, size)
    sample.weight[:] = 1.0
    if evaluate(sample, space, size, size) == -np.inf:
        return -np.inf

    rows = reviews.rows.reshape(-1)
    chances = np.zeros(len(rows))
    counts = np.zeros(len(rows))
    for k in range(len(rows)):
        if rows[k] != NO_ROW:
            chances[k] = space.chances[rows[k]]
    value = _forward(reviews, chances.reshape(-1, 2, 2), filtered)
    _backward(reviews, chances.reshape(-1, 2, 2), filtered, counts.reshape(-1, 2, 2))
    for k in range(len(rows)):
        if rows[k] != NO_ROW:
            sample.weight[rows[k]] = counts[k]
            value -= counts[k] * math.log(chances[k])
    # `evaluate` may scale a gap's chances by a constant. Its value allows for that, and what was taken off did not.
    value += evaluate(sample, space, size, size)

    found.jumps[:] = 0.0
    for a in range(size):
        found.years[a // h, a % h] = space.gradient[a, a]
        for b in range(size):
            if a != b:
                found.jumps[a // h, a % h, b % h] += doubled[a, b] * space.gradient[b, a]
    return value if value > -np.inf else -np.inf
