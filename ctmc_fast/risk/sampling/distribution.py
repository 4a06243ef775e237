"""Risk measures of weighted scenarios, with standard errors.

*Value at risk* (VaR) at a level of 99% is the least loss that is exceeded with a chance of at most 1%. *Expected
shortfall* (ES) is the mean of the worst 1% of losses, which are the *tail*. A scenario's *weight* undoes the way in
which it was sampled. An *atom* is a loss that many scenarios share exactly, as in a small book.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.errors import warn
from ...base.figure import Figure
from ...base.notes import Note
from ...kernels.base.jit import Array
from . import saved_designs  # noqa: F401  (`load` finds a design among the classes that have been imported.)
from .standard_errors import INDEPENDENT, InBatches, Independent, SamplingDesign, SketchLayout, layout_of

MEASURES = {"es": "ES", "var": "VaR"}
_FEWEST_BEYOND = {"var": 5, "es": 25}  # Scenarios. With 10 to 20, only nine in ten of ES's 95% intervals hold.
_UNSEEN = 2  # Scenarios. An event that was due several times may well not have come once.
_RELATIVE_SLACK, _SLACK_A_SCENARIO = 1e-12, 1e-15  # For the rounding in a running total of weights.
_LEAST_VARIANCE = 1e-300
_REACH = 6  # Standard deviations, past which a normal's tail is left out.
_SHORT_REACH, _KEPT_BY_IT = 2, 0.9594  # Or it is cut off here, and keeps this much of its deviation.
_PLAUSIBLE = 4  # Standard deviations by which the weight beyond VaR could be off.
_NEARBY_RANKS = np.arange(-15, 16, 5)  # The variance at any one loss is noisy, so it is averaged over these.
_MANY_BEYOND = 5000  # Scenarios, among which those few make no difference.
_SLOPE_RANKS = 25  # And the quantile's slope is taken over at least this many scenarios on each side.
_SMOOTH_RANKS, _LARGEST_GAP = 120, 0.1  # Or this many, if none of them tie, and no gap has such a share of all.
_TIE = 1e-11  # Of the largest loss: sums in another order differ by less.
_WIDEST_BAND = 0.5  # Of the tail, on each side of VaR.
_BAND_POWER = -1 / 5  # Of the scenarios beyond: the rate that balances a band's bias against its noise.
_NARROWING, _MOST_NARROWINGS = 0.7, 10
_BEYOND_CHANCE = 15  # Times the median gap between losses: one in 2**15 is so wide by chance.
_FEWEST_IN_ATOM = 30


def title_of(measure: str, level: float) -> str:
    return f"{MEASURES[measure]} {100 * level:g}%"


def relative_error(figure: Figure) -> float:
    if figure.standard_error == 0:
        return 0.0
    if figure.value == 0 or math.isnan(figure.standard_error):
        return math.inf
    return figure.standard_error / abs(figure.value)


def _is_smooth(descending: Array) -> bool:
    gaps = -np.diff(descending)
    return len(gaps) > 0 and gaps.min() > 0 and gaps.max() < _LARGEST_GAP * gaps.sum()


class Edge(NamedTuple):
    """Where a tail begins."""

    loss: float
    tie: float  # How much of a scenario with just that loss is in it.


class Distribution:
    """Losses, with weights whose expectation is 1.

    Tail figures take the weights as they are, which is where importance sampling gains. Moments divide by their sum.
    """

    def __init__(self, losses: Array, weights: Array, design: SamplingDesign = INDEPENDENT) -> None:
        self.losses = losses
        self.weights = weights
        self.design = design
        self._spreads: dict[float, tuple[float, float]] = {}
        self._figures: dict[tuple[str, float], Figure] = {}

    @property
    def scenarios(self) -> int:
        """How many were simulated."""
        return self.design.scenarios or len(self.losses)

    def described(self) -> str:
        return f"{self.scenarios:,} scenarios" + ("" if self.design.scenarios is None else " of one period")

    @functools.cached_property
    def layout(self) -> SketchLayout:
        return layout_of(self.losses, self.weights)

    @functools.cached_property
    def rounding(self) -> float:
        return _TIE * float(np.abs(self.losses).max())

    def error_of_mean(self, values: Array) -> float:
        return self.design.error(values, self.weights)

    def sketch(self, values: Array) -> Array:
        return self.design.sketch(values, self.weights)

    @functools.cached_property
    def _descending(self) -> tuple[Array, Array]:
        """The losses from the worst down, and the running total of their weights."""
        if self.weights.min() == self.weights.max() == 1.0:
            return np.sort(self.losses)[::-1], np.arange(1.0, len(self.losses) + 1)
        order = np.argsort(self.losses)[::-1]
        return self.losses[order], np.cumsum(self.weights[order])

    def _tail_weight(self, level: float) -> float:
        """The weight allowed beyond the quantile. Towards the body it follows their total, whose noise cancels."""
        _, totals = self._descending
        n = len(self.losses)
        tail = 1 - level
        return n * tail + tail**2 * (totals[-1] - n)

    def _rank(self, weight: float) -> int:
        _, totals = self._descending
        padded = weight * (1 + _RELATIVE_SLACK) + _SLACK_A_SCENARIO * len(totals)
        rank = int(np.searchsorted(totals, padded, side="right"))
        return min(rank, len(totals) - 1)

    def _sums_down_to(self, rank: int, target: float) -> tuple[float, float]:
        """The sums of the weights and of their squares, from the worst loss to one scenario past the `target` weight.

        Scenarios tied with the one at `rank` count in proportion: their order after a sort differs from CPU to CPU.
        """
        losses, totals = self._descending
        start = np.count_nonzero(losses > losses[rank])
        stop = np.count_nonzero(losses >= losses[rank])
        worse, tied = np.split(np.diff(totals[:stop], prepend=0.0), [start])
        wanted = target - worse.sum() + tied.mean()
        share = wanted / tied.sum() if 0 < wanted < tied.sum() else 1.0
        total = worse.sum() + share * tied.sum()
        squares = np.square(worse).sum() + share * np.square(tied).sum()
        return float(total), float(squares)

    def _spread_beyond(self, rank: int, target: float, level: float) -> float:
        """The standard deviation of the weight beyond the quantile, less the part that `_tail_weight` follows."""
        _, totals = self._descending
        lean = (1 - level) ** 2
        beyond, squares = self._sums_down_to(rank, target)
        squares = (1 - 2 * lean) * squares + lean**2 * np.square(self.weights).sum()
        variance = squares - (beyond - lean * totals[-1]) ** 2 / len(self.losses)
        return math.sqrt(max(variance, _LEAST_VARIANCE))

    def _spread_by_design(self, rank: int, target: float) -> tuple[float, float]:
        """The same deviation, and how many times as wide a range of weight the quantile's slope should come from."""
        losses, totals = self._descending
        n = len(losses)
        is_fine = self.design.scenarios is not None or rank > _MANY_BEYOND
        nearby = losses[np.clip(rank + (np.zeros(1, int) if is_fine else _NEARBY_RANKS), 0, n - 1)]
        with_ties = self.edge(target / n).tie > 0.5  # Of an atom's two ends, the nearer one matters.
        tails = [self.beyond(Edge(loss, tie=float(with_ties))) for loss in nearby]
        variance = float(np.mean([self.error_of_mean(tail) ** 2 for tail in tails]))
        spread = n * math.sqrt(max(variance, _LEAST_VARIANCE))
        ranks = min(_SMOOTH_RANKS, rank // _REACH, n - 1 - rank)
        if not (isinstance(self.design, InBatches) and _is_smooth(losses[rank - ranks : rank + ranks + 1])):
            ranks = min(ranks, _SLOPE_RANKS)
        widest = (
            min(totals[rank], totals[-1] - totals[rank]) / (2 * _REACH)
            if isinstance(self.design, InBatches)
            else np.inf
        )
        return spread, max(min(0.5 * (totals[rank + ranks] - totals[rank - ranks]), widest) / spread, 1.0)

    def _spread(self, level: float) -> tuple[float, float]:
        if level not in self._spreads:
            target = self._tail_weight(level)
            rank = self._rank(target)
            self._spreads[level] = (
                (self._spread_beyond(rank, target, level), 1.0)
                if isinstance(self.design, Independent)
                else self._spread_by_design(rank, target)
            )
        return self._spreads[level]

    def error_of_level(self, level: float) -> float:
        """The standard error of the chance of losing more than VaR."""
        return self._spread(level)[0] / len(self.losses)

    def gaps_near_var(self, level: float) -> tuple[Array, Array]:
        """Those between losses that VaR could be across, and by how many errors the level would then be off.

        Within one error, all are about equally likely, and count as one error off. There are none if VaR is certain.
        """
        losses, totals = self._descending
        target, (spread, _) = self._tail_weight(level), self._spread(level)
        first, last = (self._rank(target + side * _PLAUSIBLE * spread) for side in (-1, 1))
        gaps = -np.diff(losses[first : last + 1])
        distances = np.maximum(np.abs(totals[first:last] - target) / spread, 1.0)
        return gaps[gaps > self.rounding], distances[gaps > self.rounding]

    def quantile(self, level: float) -> float:
        losses, _ = self._descending
        return float(losses[self._rank(self._tail_weight(level))])

    def count_beyond(self, level: float) -> int:
        losses, _ = self._descending
        rank = self._rank(self._tail_weight(level))
        return self.design.count(rank, self.losses >= losses[rank], self.weights)

    def share_unseen(self, level: float) -> float:
        """The share of the tail to allow for events that no scenario shows, if few show any loss above VaR."""
        worse = self.losses > self.quantile(level) + self.rounding
        is_few = self.design.count(int(worse.sum()), worse, self.weights) < _FEWEST_BEYOND["es"]
        return _UNSEEN / (self.count_beyond(level) + 1) if is_few else 0.0

    def checked_level(self, level: float, measure: str) -> float:
        level = checks.level(level)
        beyond = self.count_beyond(level)
        if beyond < _FEWEST_BEYOND[measure]:
            warn(
                Note(
                    f"Only {beyond} of {self.scenarios:,} scenarios lie beyond the {100 * level:g}% level, so the "
                    "figure and its standard error are unreliable. Take more scenarios, or use importance sampling.",
                    code="few_in_tail",
                )
            )
        return level

    def _mean_of(self, values: Array) -> Figure:
        shares = self.weights / self.weights.mean()
        value = float(np.mean(shares * values))
        return Figure(value, self.error_of_mean(values - value) / self.weights.mean())

    def mean(self) -> Figure:
        return self._mean_of(self.losses)

    def mean_of(self, function: Callable[[Array], Array]) -> Figure:
        values = function(self.losses)
        differs = values != values[np.argmax(self.losses == self.quantile(0.5))]
        count = self.design.count(int(differs.sum()), differs, self.weights)
        if count < _FEWEST_BEYOND["es"]:
            text = (
                f"In only {count} of {self.scenarios:,} scenarios does the function differ from its value at the "
                "median loss, so its mean and that standard error are unreliable. Take more scenarios, or use "
                "importance sampling."
            )
            warn(Note(text, code="few_in_tail"))
        return self._mean_of(values)

    def standard_deviation(self) -> Figure:
        variance = self._mean_of(np.square(self.losses - self.mean().value))
        value = math.sqrt(variance.value)
        error = variance.standard_error / (2 * value) if value else 0.0
        return Figure(value, error)

    def value_at_risk(self, level: float) -> Figure:
        """The error is the spread of the quantile as the weight beyond it varies normally (after Maritz and Jarrett).

        It needs no density, so ties do not upset it. But a wide gap between losses is crossed seldom and by much, which
        a spread understates. So the error is also large enough to cross a gap in about as many errors as
        the gap is away. A run to a precision therefore goes on while such a gap is near.
        """
        from scipy import special

        losses, totals = self._descending
        target = self._tail_weight(level)
        rank = self._rank(target)
        spread, widening = self._spread(level)
        spread *= widening
        reach, kept = (_SHORT_REACH, _KEPT_BY_IT) if isinstance(self.design, InBatches) else (_REACH, 1.0)
        first = self._rank(target - reach * spread)
        last = self._rank(target + reach * spread)
        cumulative = special.ndtr((totals[first:last] - target) / spread)
        chances = np.diff(cumulative, prepend=0.0, append=1.0)
        near = losses[first : last + 1] - losses[rank]
        centre = np.sum(chances * near)
        variance = np.sum(chances * np.square(near - centre))
        gaps, distances = self.gaps_near_var(level)
        error = math.sqrt(variance) / widening / kept if len(gaps) else 0.0
        across_gaps = np.max(gaps / distances, initial=0.0) - error
        resolution = 0.0 if losses[rank] == 0 and self._is_surely_zero(level) else self.design.resolution
        return Figure(float(losses[rank]), math.hypot(max(error, across_gaps), resolution))

    def _is_surely_zero(self, level: float) -> bool:
        """Whether VaR is, although the losses are on a lattice. No number of scenarios would take its step to 0."""
        above, from_zero = (self.design.bounds_on_chance(side * self.rounding) for side in (1, -1))
        return above is not None and from_zero is not None and above[1] <= 1 - level < from_zero[0]

    def expected_shortfall(self, level: float) -> Figure:
        """An event that was never seen is taken to add as much as the widest gap between the losses that were."""
        var = self.quantile(level)
        unseen = self.share_unseen(level)
        widest_gap = -np.diff(self._descending[0]).min(initial=0.0) if unseen else 0.0
        excess = np.maximum(self.losses - var, 0.0) / (1 - level)
        error = math.hypot(self.error_of_mean(excess), self.design.resolution, unseen * widest_gap)
        return Figure(var + float(np.mean(self.weights * excess)), error)

    def tail_probability(self, loss: float) -> Figure:
        """Towards the body it follows the total of the weights, as quantiles do."""
        beyond = self.losses > loss + self.rounding
        if (
            count := min(self.design.count(int(side.sum()), side, self.weights) for side in (beyond, ~beyond))
        ) < _FEWEST_BEYOND["var"]:
            text = (
                f"Only {count} of {self.scenarios:,} scenarios lie on the rarer side of {loss:,.6g}, so its "
                "probability and that standard error are unreliable. Take more scenarios, or use importance sampling."
            )
            warn(Note(text, code="few_in_tail"))
        total, above = float(self.weights.mean()), float(np.mean(self.weights * beyond))
        lean = (above / total) ** 2
        chance, error = min(max(above - lean * (total - 1), 0.0), 1.0), self.error_of_mean(beyond - lean)
        least, most = self.design.bounds_on_chance(loss + self.rounding) or (chance, chance)
        return Figure((least + most) / 2, math.hypot(error, (most - least) / 2))

    def economic_capital(self, level: float) -> Figure:
        """The errors of VaR and of the mean are correlated as the weight beyond VaR is with the losses."""
        var, mean = self.value_at_risk(level), self.mean()
        beyond = self.beyond(self.edge(1 - level)) - (1 - level) ** 2  # As in `_tail_weight`.
        gaps = self.losses - mean.value
        errors = self.error_of_mean(beyond), self.error_of_mean(gaps)
        if min(errors) == 0:
            return Figure(var.value - mean.value, math.hypot(var.standard_error, mean.standard_error))
        scales = var.standard_error / errors[0], mean.standard_error / errors[1]
        return Figure(var.value - mean.value, self.error_of_mean(scales[0] * beyond - scales[1] * gaps))

    def figure(self, measure: str, level: float) -> Figure:
        if (measure, level) not in self._figures:
            work_out = self.value_at_risk if measure == "var" else self.expected_shortfall
            self._figures[measure, level] = work_out(level)
        return self._figures[measure, level]

    def edge(self, tail: float) -> Edge:
        """That of the worst losses whose chance is `tail`."""
        losses, _ = self._descending
        weight = tail * len(losses)
        loss = float(losses[self._rank(weight)])
        above = self.weights[self.losses > loss + self.rounding].sum()
        tied = self.weights[np.abs(self.losses - loss) <= self.rounding].sum()
        return Edge(loss, tie=float(np.clip((weight - above) / tied, 0.0, 1.0)))

    def beyond(self, edge: Edge) -> Array:
        """How much of each scenario is in the tail."""
        gaps = self.losses - edge.loss
        return np.where(gaps > self.rounding, 1.0, edge.tie * (gaps >= -self.rounding))

    def band(self, level: float) -> tuple[float, float]:
        """A wider and a narrower tail, between which losses count as near VaR."""
        tail = 1 - level
        half = min(_WIDEST_BAND, (self.count_beyond(level) + 1) ** _BAND_POWER) * min(tail, level)
        return tail + half, tail - half

    def unbroken_band(self, level: float) -> tuple[float, float]:
        """The band, narrowed if need be to leave out a wide gap between losses, across which other names default."""
        losses, _ = self._descending
        tail, n = 1 - level, len(losses)
        half = self.band(level)[0] - tail
        narrowest = min(_SHORT_REACH * self.error_of_level(level), half)
        for _ in range(_MOST_NARROWINGS):
            gaps = -np.diff(losses[self._rank(n * (tail - half)) : self._rank(n * (tail + half)) + 1])
            if not len(gaps) or gaps.max() <= max(_LARGEST_GAP * gaps.sum(), _BEYOND_CHANCE * np.median(gaps)):
                break
            half = max(_NARROWING * half, narrowest)
        return tail + half, tail - half

    def between(self, wide: float, narrow: float) -> Array:
        """How much of each scenario is in the band between two tails."""
        return self.beyond(self.edge(wide)) - self.beyond(self.edge(narrow))

    def atom_at(self, loss: float) -> tuple[Edge, Edge] | None:
        """The edges just below and just above that loss, if many scenarios have it."""
        if np.count_nonzero(np.abs(self.losses - loss) <= self.rounding) < _FEWEST_IN_ATOM:
            return None
        return Edge(loss, tie=1.0), Edge(loss, tie=0.0)
