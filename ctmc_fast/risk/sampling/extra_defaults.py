"""How much more often each of the largest obligors should default under importance sampling.

The best chance is about the one that it has in the tail. Part of that comes from the factors, which are shifted anyway.
The *extra* chance is the rest: its default also carries scenarios into the tail that would have fallen short. Both come
from a pilot, and only steer the sampling.
"""

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import HAZARD_BEFORE, INSIDE, ODDS, OUTSIDE, SCALE_GRID_END
from ...kernels.portfolio.losses import END_PERIOD, FIRST_INCREMENT, FIRST_PERIOD, LOSS, SIZE, WEIGHT
from ...kernels.portfolio.movers import DEFAULT
from ..model.copula import Copula
from ..packing.book import Prepared

_WORTHWHILE = 0.3  # Of the chance that the factors give it. A smaller extra chance would only cost time.
_CHANCES_A_PATH = 32  # Of the pilot: at most so many are worked out, by passing over some paths.
_INSIDE_SHARE = 0.8  # Of one extra default: moved into the picked window. The rest is spread over all.
_TINY = 1e-300


def _increments_as_felt(pilot: Array, windows: int) -> Array:
    """``(paths, windows, drivers)``: moved to where a stress has made the drivers end."""
    columns = pilot[FIRST_INCREMENT:].T.reshape(pilot.shape[1], windows + 1, -1)
    increments, ends = columns[:, :-1], columns[:, -1:]
    return increments + ends / np.sqrt(windows) - increments.mean(axis=1, keepdims=True)


def _default_losses(prepared: Prepared, count: int) -> Array:
    """Roughly, the mean loss in default of each of the first so many obligors."""
    holdings = prepared.holdings
    positions = prepared.obligor_order.positions[: holdings.starts[count]]
    drawn = np.zeros(len(positions))
    if len(holdings.random_lgd.exposure):
        drawn += holdings.random_lgd.exposure[: len(positions)] * prepared.portfolio.lgd[positions]
    if len(holdings.maturities.amount):
        drawn += holdings.maturities.amount[: len(positions)]
    drawn_by_obligor = np.add.reduceat(drawn * prepared.at_risk[positions], holdings.starts[:count])
    return holdings.by_obligor[:count, DEFAULT] + drawn_by_obligor


class LargeObligors:
    """Each is taken to have the same chance of default in every window of importance sampling."""

    def __init__(self, prepared: Prepared) -> None:
        book, options = prepared.book, prepared.options
        groups = book.groups[: book.large_groups]
        self._timeline = book.timeline
        self._windows = len(book.timeline.windows) - 1
        self._periods = np.repeat(groups[:, END_PERIOD] - groups[:, FIRST_PERIOD], groups[:, SIZE])
        count = len(self._periods)
        self._losses = _default_losses(prepared, count)
        self._inverse_deviation = book.obligors.inverse_deviation[:count]
        self._loadings = prepared.loadings.on_factors(prepared.obligor_order.positions[book.holdings.starts[:count]])
        pds = np.minimum(prepared.expected[book.obligors.risk_class[:count], DEFAULT] / self._windows, 1.0)
        self._cuts = Copula.of(options.copula, options.degrees_of_freedom).default_cuts(pds)

    def _defaults(self, pilot: Array, chosen: Array) -> Array:
        """``(paths, chosen obligors)``: how often each is expected to default, given the path."""
        from scipy import special

        increments = _increments_as_felt(pilot, self._windows)
        log_scale, scales = self._timeline.log_scale, np.ones(1)
        if len(log_scale):
            normals = np.linspace(-SCALE_GRID_END, SCALE_GRID_END, len(log_scale))
            scales = np.exp(np.interp(increments[..., -1:], normals, log_scale))
        indices = np.tensordot(increments[..., : self._loadings.shape[1]], self._loadings[chosen], axes=(2, 1))
        return special.ndtr((self._cuts[chosen] * scales - indices) * self._inverse_deviation[chosen]).sum(axis=1)

    def _extra_chances(self, pilot: Array, edges: list[float], longs: Array) -> list[Array]:
        """For each edge: the mean of the best for the chance of the tail, and the best for the losses beyond it."""
        losses = self._losses[longs]
        in_reach = np.flatnonzero(pilot[LOSS] + losses.max() >= min(edges))
        stride = len(in_reach) * len(longs) * self._windows // (_CHANCES_A_PATH * pilot.shape[1]) + 1
        some = pilot[:, in_reach[::stride]]
        defaults = stride * some[WEIGHT, :, None] * self._defaults(some, longs)
        usual_loss = np.average(pilot[LOSS], weights=pilot[WEIGHT])
        chances = []
        for edge in edges:
            excess = some[LOSS, :, None] - edge
            extra = np.zeros(len(longs))
            for payoff in (lambda gap: 1.0 * (gap >= 0), lambda gap: np.maximum(gap, 0.0)):
                by_factors = np.sum(defaults * payoff(excess), axis=0)
                added = np.sum(defaults * payoff(excess + losses), axis=0) - by_factors
                whole = max(np.sum(pilot[WEIGHT] * payoff(pilot[LOSS] - edge)), added.max(), _TINY)
                extra += (added > _WORTHWHILE * by_factors) * added / whole / 2
            extra /= 1 + extra  # In some of those scenarios it has defaulted already.
            in_tail = pilot[LOSS] >= edge
            needed = np.average(pilot[LOSS, in_tail], weights=pilot[WEIGHT, in_tail]) - usual_loss
            extra_loss = max(np.sum(extra * losses), _TINY)
            chances.append(extra * (np.clip(needed, 0.0, extra_loss) / extra_loss))
        return chances

    def hazards(self, pilot: Array, edges: list[float]) -> Array:
        """``(edges, obligors)``: those of the extra defaults over the horizon, for the losses from each edge up."""
        extra = np.zeros((len(edges), len(self._losses)))
        longs = np.flatnonzero(self._losses > 0)
        if len(longs):
            extra[:, longs] = self._extra_chances(pilot, edges, longs)
        return -np.log1p(-extra)

    @property
    def largest_loss(self) -> float:
        return float(self._losses.max(initial=0.0))

    def packed(self, hazards: Array) -> Array:
        """As a mixture holds them, from each kind's hazards. Few extra defaults come mostly in the picked window."""
        windows = self._windows
        lean = _INSIDE_SHARE / np.maximum(hazards.sum(axis=1, keepdims=True), 1.0) * (self._periods >= windows)
        even = hazards / self._periods
        packed = np.zeros((len(hazards), 2, 2, len(self._losses) + 1))
        packed[:, INSIDE, HAZARD_BEFORE, 1:] = np.cumsum(even * (1 + lean * (windows - 1)), axis=1)
        packed[:, OUTSIDE, HAZARD_BEFORE, 1:] = np.cumsum(even * (1 - lean) * (windows > 1), axis=1)
        packed[:, :, ODDS, :-1] = np.expm1(np.diff(packed[:, :, HAZARD_BEFORE]))
        return packed
