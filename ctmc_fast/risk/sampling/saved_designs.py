"""Designs that no run makes, but that saved results hold. Their names and fields are part of the files' format.

A `Convolved` result has scenarios of one period, and the distribution of the sum of several independent copies of it.
That lies on a *lattice* of evenly spaced losses. A loss between two *points* of the lattice is shared between them,
which keeps its mean. If all losses are multiples of one amount, the lattice is exact.
"""

import dataclasses
import functools
import math

import numpy as np

from ...base.stored import Floats, expect
from ...kernels.base.jit import Array
from ...kernels.portfolio.factors import BATCHES
from ..model.schedule import MAX_PERIODS
from .standard_errors import InBatches, SamplingDesign, expect_sample

_MOST_POINTS = 1 << 21
_FINE_POINTS = 1 << 19  # About so many bound a probability.
_ON_A_POINT = 1e-6  # Steps.


@dataclasses.dataclass(frozen=True, eq=False)
class InPairs(SamplingDesign):
    """Two scenarios from each stratum, as files of format 2 hold them.

    A pair's scenarios have weights w, and their paths had weights c before any was picked. With y centred, the pair
    adds ``w² (y₁ - y₂)²`` to the variance for its stratum, and ``w (c₁ + c₂) y₁ y₂`` for the paths.
    """

    path_weights: Floats

    def error(self, values: Array, weights: Array) -> float:
        first, second = (values - np.mean(weights * values)).reshape(-1, 2).T
        within = np.square(weights[::2] * (first - second))
        between = weights[::2] * (self.path_weights[::2] + self.path_weights[1::2]) * first * second
        return math.sqrt(within.sum() + max(between.sum(), 0.0)) / len(values)

    def expect_fit_for(self, losses: Array) -> None:
        expect_sample(losses, self.path_weights)
        expect(len(losses) % 2 == 0, "scenarios from strata come in pairs")


@dataclasses.dataclass(frozen=True, eq=False)
class Convolved(InBatches):
    """A lattice, as files of format 3 hold it. Its errors are those of the scenarios of one period behind it."""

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
    def _transform(self) -> Array:
        """That of one period's distribution."""
        below, above, share = self._neighbours
        chances = self.period_weights / len(self.period_weights)
        lattice = np.bincount(below, chances * (1 - share), self.size) + np.bincount(above, chances * share, self.size)
        return np.fft.rfft(lattice)

    @functools.cached_property
    def _of_the_others(self) -> Array:
        return np.conj(self._transform ** (self.periods - 1))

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

    def _by_scenario(self, values: Array) -> Array:
        """The mean value given one period's loss, counted once for each period in which that loss could come."""
        points = (np.rint(self.losses / self.step) % self.size).astype(np.int64)
        given = np.fft.irfft(np.fft.rfft(np.bincount(points, values, self.size)) * self._of_the_others, self.size)
        below, above, share = self._neighbours
        return self.periods * (given[below] * (1 - share) + given[above] * share)

    def sketch(self, values: Array, weights: Array) -> Array:
        return super().sketch(self._by_scenario(values), self.period_weights)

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
        has_points = np.array_equal(losses, self.losses) and len(losses) <= self.size <= _MOST_POINTS
        expect(has_points, "a lattice has a point for each loss")
        largest = max(np.abs(losses).max(), np.abs(self.period_losses).max())
        expect(largest * np.finfo(float).eps < self.step < np.inf, "a lattice's step fits its losses")
