"""Double sampling for stratification (Cochran, Sampling Techniques, chapter 12).

Many paths of the factors are ranked by their conditional loss, which is cheap, and laid end to end, each as long as its
share of their weight. A *place* on that line runs from 0 at the worst to 1. A *stratum* is a stretch of the line. Two
places are drawn in each stratum, and only the paths at those places are simulated name by name.
"""

from typing import NamedTuple

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.portfolio.losses import LOSS, WEIGHT

PLACES = np.unique(np.concatenate([np.geomspace(1e-9, 1.0, 1500), np.linspace(0.0, 1.0, 101)]))
WIDTHS = np.diff(PLACES)
MIDDLES = PLACES[:-1] + 0.5 * WIDTHS  # An allocation gives the share of the scenarios that goes around each.


class Ranking(NamedTuple):
    """Paths from the worst down."""

    paths: Array
    means: Array
    shares: Array
    ends: Array  # The place where each ends.

    def at(self, places: Array) -> Array:
        """The ranks of the paths there."""
        return np.searchsorted(self.ends, places).clip(0, len(self.ends) - 1)


class Picks(NamedTuple):
    """Two for each stratum, one after the other."""

    places: Array
    ranks: Array
    shares: Array  # Of the whole distribution.


def rank(paths: Array, conditional_losses: Array) -> Ranking:
    order = np.argsort(-conditional_losses[LOSS], kind="stable")
    shares = conditional_losses[WEIGHT, order] / conditional_losses[WEIGHT].sum()
    return Ranking(paths=paths[order], means=conditional_losses[LOSS, order], shares=shares, ends=np.cumsum(shares))


def pick(ranking: Ranking, allocation: Array, *, strata: int, random: np.random.Generator) -> Picks:
    totals = np.concatenate([[0.0], np.cumsum(allocation)])
    edges = np.interp(np.linspace(0.0, totals[-1], strata + 1), totals, PLACES)
    widths = np.repeat(np.diff(edges), 2)
    places = np.repeat(edges[:-1], 2) + widths * random.random(2 * strata)
    return Picks(places=places, ranks=ranking.at(places), shares=widths / 2)
