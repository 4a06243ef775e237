"""Double sampling for stratification (Cochran, Sampling Techniques, chapter 12).

Many paths of the factors are ranked by their conditional loss, which is cheap, and laid end to end, each as long as the
chance that it stands for. A *place* on that line runs from 0 at the worst to 1. A *stratum* is a stretch of the line.
One place is drawn in each stratum, and only the paths at those places are simulated name by name. An *allocation* says
how narrow the strata are: it gives the share of them that goes around each of the `MIDDLES`.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import BATCHES

PLACES = np.unique(np.concatenate([[0.0], np.geomspace(1e-8, 1.0, 500), np.linspace(0.0, 1.0, 51)]))
WIDTHS = np.diff(PLACES)
MIDDLES = PLACES[:-1] + 0.5 * WIDTHS
FEWEST_SCENARIOS = 12 * BATCHES


class Ranking(NamedTuple):
    order: Array  # Of the paths, from the worst down.
    ends: Array  # Where each of those ends. The last is near 1, since the weights average about 1.

    def on_line(self, places: Array) -> Array:
        """Stretched to the line's length, in a way that leaves the tail where it is."""
        return np.minimum(places * self.ends[-1] ** places, self.ends[-1])

    def at(self, points: Array) -> Array:
        """The paths at these points of the line."""
        return self.order[np.searchsorted(self.ends, points).clip(0, len(self.ends) - 1)]


class Picks(NamedTuple):
    paths: Array  # Counted from the first that was ranked.
    boosts: Array  # A scenario's weight is its path's times this, since it stands for others too.


def rank(conditional_losses: Array, weights: Array) -> Ranking:
    order = np.argsort(-conditional_losses, kind="stable")
    return Ranking(order, ends=np.cumsum(weights[order]) / len(weights))


def edges_of(allocation: Array, strata: int) -> Array:
    totals = np.concatenate([[0.0], np.cumsum(allocation)])
    return np.interp(np.linspace(0.0, totals[-1], strata + 1), totals, PLACES)


def pick(ranking: Ranking, allocation: Array, strata: int, random: np.random.Generator) -> tuple[Array, Array]:
    """A path of each stratum, and the chance that it stands for. Neighbours mirror each other, so slopes cancel."""
    edges = ranking.on_line(edges_of(allocation, strata))
    offsets = np.repeat(random.random((strata + 1) // 2), 2)[:strata]
    offsets[1::2] = 1 - offsets[1::2]
    return ranking.at(edges[:-1] + np.diff(edges) * offsets), np.diff(edges)


def pick_in_batches(
    conditional_losses: Array, weights: Array, allocation: Array, count: int, random: np.random.Generator
) -> Picks:
    """`count` scenarios. Each batch ranks its own paths, and has strata of its own."""
    paths, boosts = np.empty(count, np.int64), np.empty(count)
    for batch in range(min(BATCHES, count)):
        own = slice(batch, None, BATCHES)
        strata = len(paths[own])
        chosen, chances = pick(rank(conditional_losses[own], weights[own]), allocation, strata, random)
        paths[own] = batch + BATCHES * chosen
        boosts[own] = strata * chances / weights[own][chosen]
    return Picks(paths, boosts)
