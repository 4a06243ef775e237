"""Find the span that holds nearly every loss, by *pilots*: passes with few paths and few frequencies."""

import math
from collections.abc import Callable

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.base.lanes import BLOCK
from .budget import fewest_each, seconds_of, seconds_to_start
from .frequencies import MOST_FREQUENCIES, Frequencies
from .integrator import Accuracy, Integrator
from .paths import Aim
from .sheets import step_of
from .spectrum import VALUE

FEWEST_FREQUENCIES = 3 * BLOCK
_PILOT = Aim(shares=(1.0,), means=(0.0,), deviations=(2.5,))
_PILOT_PATHS, _PILOT_FREQUENCIES, _MOST_PILOTS = 2 * BLOCK, 2 * BLOCK, 12
_MARGIN = 0.12  # Of a range, at each end. It is about what a pilot's damping adds.
_PILOT_MARGIN = 0.07  # A pilot takes this much more, or what wrapped round from one end would hold the other open.
_TIGHT = 0.7  # A span is tight enough if a pilot leaves this much of it.
_NARROWEST = 1e-7  # Of the largest loss.
_CHEAP, _CHEAP_SHARE = 0.004, 0.025  # Seconds, or a share of the set-up, within which a run takes more frequencies.


def with_margins(least: float, most: float) -> tuple[float, float]:
    width = max(most - least, _NARROWEST * max(abs(least), abs(most))) or 1.0
    return least - _MARGIN * width, most + _MARGIN * width


def narrowed(
    integrator: Integrator,
    grid: Frequencies,
    transforms_of: Callable[[Accuracy, Aim], Array],
    budget: float = math.inf,
) -> tuple[float, float]:
    """A range that holds nearly every loss, from a `grid` that does. Each pilot sees its ends more sharply.

    `transforms_of` gives those of one or more losses, all of which must be held.
    """
    low, high = grid.low, grid.high
    for _ in range(_MOST_PILOTS):
        width = high - low
        ends = low - _PILOT_MARGIN * width, high + _PILOT_MARGIN * width
        pilot = Frequencies.covering(*ends, _PILOT_FREQUENCIES, step=0.0, least=-math.inf, most=math.inf)
        accuracy = Accuracy(pilot, fineness=1, each=_PILOT_PATHS)
        if seconds_of(integrator, accuracy) > budget or pilot.span < 2 * _NARROWEST * max(abs(low), abs(high)):
            break
        transforms = transforms_of(accuracy, _PILOT)[:, VALUE]
        chances = np.abs([pilot.chances(one, pilot.normal_damping) for one in transforms]).max(axis=0)
        held = np.minimum(np.cumsum(chances), np.cumsum(chances[::-1])[::-1]) > integrator.outside
        losses = pilot.cells.unclipped[held]
        low, high = max(low, losses.min()), min(high, losses.max())
        least_room = _MARGIN * (high - low) / 2  # For a lump at 0, which the damping does not spread.
        low, high = (min(low, -least_room), max(high, least_room)) if (losses == 0).any() else (low, high)
        if not _NARROWEST * width < high - low < _TIGHT * width:
            break
    return (low, high) if high > low else with_margins(low, high)


def first_frequencies(integrator: Integrator, budget: float) -> Frequencies:
    """More than the fewest, if they cost next to nothing."""
    least, most = (float(integrator.book.by_obligor(end).sum()) for end in (lambda s: s.least, lambda s: s.most))
    limits = {"step": step_of(integrator.book.holdings), "least": least, "most": most}
    widest = Frequencies.covering(*with_margins(least, most), BLOCK, **limits | {"step": 0.0})
    low, high = narrowed(integrator, widest, integrator.transforms, budget)
    found = Frequencies.covering(low, high, FEWEST_FREQUENCIES, **limits)
    cheap = max(_CHEAP, _CHEAP_SHARE * seconds_to_start(integrator))
    while not found.is_exact and found.count < MOST_FREQUENCIES:
        more = Frequencies.covering(low, high, 2 * found.count, **limits)
        if seconds_of(integrator, Accuracy(more, 1, fewest_each(integrator))) > cheap:
            break
        found = more
    return found


def regridded(grid: Frequencies, low: float, high: float, count: float) -> Frequencies:
    blocks = min(math.ceil(count / BLOCK), MOST_FREQUENCIES // BLOCK)
    return Frequencies.covering(low, high, blocks * BLOCK, step=grid.step, least=grid.least, most=grid.most)
