"""The frequencies at which a loss's characteristic function is worked out, and the way back from them.

A *transform* holds the chance of losing nothing, and then the mean of ``exp(2πi k × loss / span)`` for k from 0. It
settles the distribution within one *span*, from `low`; a loss outside that wraps round. It is inverted on evenly
spaced *cells*, with one more of no width for the loss of exactly 0. A series that stops short would ring, so its end is
*damped*, which blurs the distribution. If all losses are multiples of one *step*, a long enough series is *exact*.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import numpy as np

from ...base.stored import expect
from ...kernels.base.jit import Array
from ...kernels.base.lanes import BLOCK
from ...kernels.integration.tables import NO_LOSS

MOST_FREQUENCIES = 1 << 15
_FEWEST_CELLS, _CELLS_A_FREQUENCY = 8192, 4
_DAMPING, _SHARPNESS = 20.0, 6  # The series is damped by exp(-20 (k / K)⁶).
_NARROWER = 0.7  # Of the frequencies: those that a second damping keeps, to show the error of the first.
_ERROR_A_GAP = 2.5  # Next to a lump, the error is about so many times the gap between the two dampings.
_NORMAL_DAMPING = 25.0
_JUST_ABOVE = 1e-12  # Of the span.


class LossCells(NamedTuple):
    """In rising order. None reaches beyond what the book could lose."""

    left: Array
    right: Array
    unclipped: Array  # Their middles, where a blurred distribution keeps its moments.

    @property
    def middle(self) -> Array:
        return (self.left + self.right) / 2


@dataclasses.dataclass(frozen=True)
class Frequencies:
    low: float
    span: float
    count: int  # The length of a transform, in whole blocks.
    step: float  # 0 if the losses have none.
    least: float  # That the book could lose,
    most: float  # and the most.

    @classmethod
    def covering(cls, low: float, high: float, count: int, *, step: float, least: float, most: float) -> Self:
        """Exact if `count` allows it, over every possible loss or else from `low` to `high`."""
        if step:
            for start, end in ((least, most), (max(low, least), min(high, most))):
                first, last = math.floor(start / step), math.ceil(end / step)
                needed = BLOCK * math.ceil(((last - first) / 2 + 2) / BLOCK)
                if needed <= count:
                    return cls(first * step, (2 * needed - 3) * step, needed, step, least, most)
        cell = (high - low) / _FEWEST_CELLS
        return cls(math.floor(low / cell) * cell, high - low, count, step, least, most)  # So 0 is a cell's edge.

    @property
    def is_exact(self) -> bool:
        return self.span == (2 * self.count - 3) * self.step

    @property
    def high(self) -> float:
        return self.low + self.span

    @property
    def values(self) -> Array:
        """In turns for each unit of loss."""
        return np.append(NO_LOSS, np.arange(self.count - 1) / self.span)

    @property
    def top(self) -> float:
        return (self.count - 2) / self.span

    @property
    def resolution(self) -> float:
        """About how far the damping spreads a loss."""
        return 0.0 if self.is_exact else self.span / self.count

    @property
    def _size(self) -> int:
        if self.is_exact:
            return 2 * self.count - 3
        return _FEWEST_CELLS * math.ceil(_CELLS_A_FREQUENCY * self.count / _FEWEST_CELLS)

    @functools.cached_property
    def _middles(self) -> Array:
        if self.is_exact:
            return (round(self.low / self.step) + np.arange(self._size)) * self.step
        return self.low + (np.arange(self._size) + 0.5) * (self.span / self._size)

    @functools.cached_property
    def _zero(self) -> int:
        """The place of the cell for no loss. If the book cannot gain, all else lies above it, however it is blurred."""
        return 0 if self.least >= 0 else int(np.searchsorted(self._middles, 0.0))

    @functools.cached_property
    def cells(self) -> LossCells:
        half = 0.0 if self.is_exact else self.span / self._size / 2
        floor = self.least or (0.0 if self.is_exact else min(_JUST_ABOVE * self.span, self.most))
        left, right = (np.clip(self._middles + side, floor, self.most) for side in (-half, half))
        nothing = min(max(0.0, self.least), self.most)
        left, right = (np.insert(edges, self._zero, nothing) for edges in (left, right))
        return LossCells(left, right, unclipped=np.insert(self._middles, self._zero, 0.0))

    @functools.cached_property
    def _shares(self) -> Array:
        """Each frequency, as a share of the highest."""
        return np.arange(self.count - 1) / (self.count - 2)

    @functools.cached_property
    def damping(self) -> Array:
        return np.ones(self.count - 1) if self.is_exact else np.exp(-_DAMPING * self._shares**_SHARPNESS)

    @functools.cached_property
    def worse_damping(self) -> Array:
        """It moves a figure by about as much as the `damping` may have."""
        narrower = 1.0 if self.is_exact else np.exp(-_DAMPING * (self._shares / _NARROWER) ** _SHARPNESS)
        return self.damping + _ERROR_A_GAP * (narrower - self.damping)

    @property
    def normal_damping(self) -> Array:
        """It adds a small normal noise to the loss. That blurs more, but never rings, so the far tails stay clear."""
        return self.damping if self.is_exact else np.exp(-_NORMAL_DAMPING * self._shares**2)

    @functools.cached_property
    def _to_cells(self) -> Array:
        """What moves each wave to the first cell, and averages it over a cell."""
        k = np.arange(self.count - 1)
        averaging = 1.0 if self.is_exact else np.sinc(k / self._size)
        return np.exp(-2j * np.pi * k * (self._middles[0] / self.span % 1.0)) * averaging

    def chances(self, transform: Array, damping: Array) -> Array:
        """By cell. Where the series rings, some are negative."""
        nothing = transform[0].real
        rest = (transform[1:] - nothing) * damping * self._to_cells
        return np.insert(np.fft.irfft(rest.conj(), self._size), self._zero, nothing)

    def coefficients(self, values: Array, dampings: Array) -> Array:
        """By damping. The real part of their product with a transform is the mean of these `values` by cell."""
        terms = np.fft.rfft(np.delete(values, self._zero))[: self.count - 1] * self._to_cells * (2 / self._size)
        terms[0] /= 2
        terms = terms * dampings
        return np.concatenate([values[self._zero] - terms.real.sum(axis=-1, keepdims=True), terms], axis=-1)

    def _checked(self) -> Self:
        is_finite = np.isfinite([self.low, self.span, self.step, self.least, self.most]).all()
        expect(
            is_finite and self.span > 0 <= self.step and self.least <= self.most, "the range of losses is impossible"
        )
        expect(BLOCK <= self.count <= MOST_FREQUENCIES, "the number of frequencies is out of range")
        return self
