"""The loss over a horizon whose periods are independent and alike, from scenarios of one period.

Where every position is reset each quarter under one matrix, the year's loss is the sum of four independent copies of a
quarter's. Its distribution is then the *convolution* of the quarter's with itself, in which n quarters give n⁴ years.
It is worked out on a *lattice* of evenly spaced losses, by the fast Fourier transform. A loss between two *points* of
the lattice is shared between them, which keeps its mean. If all losses are multiples of one amount, the lattice is
exact.
"""

import dataclasses
import functools
import math

import numpy as np

from ...base.stored import Floats, expect
from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import BATCHES, CUT_TABLE
from ...kernels.portfolio.losses import END_PERIOD
from ..model.schedule import MAX_PERIODS
from ..packing.book import Prepared
from ..packing.cost import Cost
from .distribution import Distribution
from .standard_errors import InBatches, expect_sample

MOST_POINTS = 1 << 21
_FINE_POINTS = 1 << 19  # About so many bound a probability.
_STEPS_AN_ERROR = 6  # Of the lattice, within the standard error that is wanted.
_STEPS_A_DEVIATION = 100  # At least, so that the spread is right even where the mean dwarfs it.
_BEYOND_LATTICE = 1e-12  # At most: the chance of a sum beyond either end.
_EXPONENTS = np.geomspace(0.02, 8.0, 9)  # Those tried in Chernoff's bound, times the sum's deviation.
_LEAST_CHANCE = 1e-15  # A point with less holds only rounding.
_ON_A_POINT = 1e-6  # Steps.


def periods_alike(prepared: Prepared) -> int:
    """How many periods can be added up by convolution; 1 if they differ, or a stress ties them together."""
    book = prepared.book
    differ = prepared.schedule.tiers > 1 or book.timeline.periods[:, CUT_TABLE].any() or len(book.holdings.is_short)
    unequal = np.ptp(prepared.schedule.lengths) > 0
    return 1 if differ or unequal or len(book.timeline.fixed_values) else len(book.timeline.periods)


def first_period_of(prepared: Prepared) -> Prepared:
    """The same book, with its first period as the whole horizon. Its periods must be alike."""
    book, periods = prepared.book, len(prepared.book.timeline.periods)
    groups = book.groups.copy()
    groups[:, END_PERIOD] = 1
    timeline = book.timeline._replace(grid=np.array([0.0, 1.0]), periods=np.array([[0, 1, 0]]), windows=np.arange(2))
    return prepared._replace(
        book=book._replace(groups=groups, timeline=timeline),
        expected=prepared.expected / periods,
        cost=Cost(prepared.cost.groups / periods, prepared.cost.factors / periods),
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Convolved(InBatches):
    """The design of a lattice. Its errors are those of the scenarios of one period from which it was made."""

    period_losses: Floats
    period_weights: Floats
    periods: int
    step: float
    size: int  # The number of points. The transform is cyclic, so point k holds every loss of ``k + j size`` steps.
    losses: Floats  # Those of the points that were kept.

    @functools.cached_property
    def _neighbours(self) -> tuple[Array, Array, Array]:
        """For each scenario: the point below it, the one above, and the share that goes to that."""
        steps = self.period_losses / self.step
        below = np.floor(steps + _ON_A_POINT)
        share = np.where(steps - below > _ON_A_POINT, steps - below, 0.0)
        return (below % self.size).astype(np.int64), ((below + 1) % self.size).astype(np.int64), share

    @property
    def scenarios(self) -> int:
        return len(self.period_losses)

    @property
    def resolution(self) -> float:
        return self.step if self._neighbours[2].any() else 0.0

    @functools.cached_property
    def transform(self) -> Array:
        """That of one period's distribution."""
        below, above, share = self._neighbours
        chances = self.period_weights / len(self.period_weights)
        lattice = np.bincount(below, chances * (1 - share), self.size) + np.bincount(above, chances * share, self.size)
        return np.fft.rfft(lattice)

    @functools.cached_property
    def _of_the_others(self) -> Array:
        return np.conj(self.transform ** (self.periods - 1))

    @functools.cached_property
    def _rounded(self) -> tuple[Array, Array]:
        """A finer lattice's points, and the chance of reaching each with all losses rounded down, and rounded up."""
        finer = max(_FINE_POINTS // self.size, 1)
        step, size = self.step / finer, self.size * finer
        first = math.floor((self.losses[0] + self.losses[-1]) / step / 2) - size // 2
        reaching = np.zeros((2, size + 1))
        for row, to_point in zip(reaching, (np.floor, np.ceil), strict=True):
            points = (to_point(self.period_losses / step) % size).astype(np.int64)
            period = np.bincount(points, self.period_weights / len(self.period_weights), size)
            chances = np.roll(np.fft.irfft(np.fft.rfft(period) ** self.periods, size), -first % size)
            row[:-1] = np.cumsum(chances[::-1])[::-1]
        return (first + np.arange(size)) * step, reaching.clip(0.0, 1.0)

    def bounds_on_chance(self, loss: float) -> tuple[float, float] | None:
        """Sharing each loss between two points would blur an atom, such as that of no loss at all."""
        if not self.resolution:
            return None
        points, reaching = self._rounded
        least, most = reaching[:, np.searchsorted(points, loss, side="right")]
        return float(least), float(most)

    def by_scenario(self, values: Array) -> Array:
        """The mean value given one period's loss, counted once for each period in which that loss could come."""
        points = (np.rint(self.losses / self.step) % self.size).astype(np.int64)
        given = np.fft.irfft(np.fft.rfft(np.bincount(points, values, self.size)) * self._of_the_others, self.size)
        below, above, share = self._neighbours
        return self.periods * (given[below] * (1 - share) + given[above] * share)

    def sketch(self, values: Array, weights: Array) -> Array:
        return super().sketch(self.by_scenario(values), self.period_weights)

    def error(self, values: Array, weights: Array) -> float:
        return float(np.linalg.norm(self.sketch(values, weights)))

    def count(self, losses: int, chosen: Array, weights: Array) -> int:
        """As many as would give that chance as closely, if they were independent."""
        chance, error = float(np.mean(weights * chosen)), self.error(1.0 * chosen, weights)
        most = len(self.period_losses) if chance > 0 else 0
        return most if error**2 * most <= chance**2 else int((chance / error) ** 2)

    def expect_fit_for(self, losses: Array) -> None:
        expect_sample(self.period_losses, self.period_weights)
        expect(1 < self.periods <= MAX_PERIODS and self.scenarios >= BATCHES, "a lattice adds up several periods")
        has_points = np.array_equal(losses, self.losses) and len(losses) <= self.size <= MOST_POINTS
        expect(has_points, "a lattice has a point for each loss")
        largest = max(np.abs(losses).max(), np.abs(self.period_losses).max())
        expect(largest * np.finfo(float).eps < self.step < np.inf, "a lattice's step fits its losses")


def _farthest(gaps: Array, chances: Array, periods: int, deviation: float) -> float:
    """Chernoff's bound on the sum of these gaps from the mean."""
    exponents, most = _EXPONENTS / deviation, gaps.max()
    logs = [math.log(np.sum(chances * np.exp(exponent * (gaps - most)))) for exponent in exponents]
    return periods * most + min(float(np.min((periods * np.array(logs) - math.log(_BEYOND_LATTICE)) / exponents)), 0.0)


def _step(losses: Array, wanted: float, least: float) -> float:
    """The amount of which all losses are multiples, if the lattice has room for it; or else the `wanted` step."""
    gaps = np.diff(np.unique(np.append(losses, 0.0)))
    gaps = gaps[gaps > _ON_A_POINT * wanted]
    if len(gaps) and gaps.min() >= max(least, wanted / _STEPS_AN_ERROR):
        steps = losses / gaps.min()
        if np.abs(steps - np.rint(steps)).max() < _ON_A_POINT:
            largest = np.argmax(np.abs(steps))
            return float(losses[largest] / np.rint(steps[largest]))
    return max(wanted, least)


def convolved(losses: Array, weights: Array, periods: int, *, precision: float, most_points: int) -> Distribution:
    """The distribution of the sum, from `balanced` scenarios of one period in batches."""
    from scipy import fft

    possible = weights > 0
    chances = weights[possible] / len(weights)
    mean = float(np.sum(chances * losses[possible]))
    gaps = losses[possible] - mean
    deviation = math.sqrt(periods * np.sum(chances * gaps**2))
    if deviation <= _LEAST_CHANCE * abs(mean):
        return Distribution(periods * losses, weights, InBatches())
    low = periods * mean - _farthest(-gaps, chances, periods, deviation)
    high = periods * mean + _farthest(gaps, chances, periods, deviation)

    tail_loss = periods * abs(mean) + 2 * deviation
    least = 2 * (high - low) / min(most_points, MOST_POINTS)  # Half is left for the margins.
    step = _step(losses, min(precision * tail_loss / _STEPS_AN_ERROR, deviation / _STEPS_A_DEVIATION), least)
    margin = min(periods, math.ceil(math.sqrt(-periods * math.log(_BEYOND_LATTICE) / 2))) + 1  # For the sharing.
    first = math.floor(low / step) - margin
    size = fft.next_fast_len(math.ceil(high / step) + margin - first, real=True)
    design = Convolved(losses, weights, periods, step, size, losses=np.empty(0))
    lattice = np.roll(np.fft.irfft(design.transform**periods, size), -first % size)
    kept = np.flatnonzero(lattice > _LEAST_CHANCE * periods)
    design = dataclasses.replace(design, losses=(first + kept) * step)
    return Distribution(design.losses, lattice[kept] / lattice[kept].mean(), design)
