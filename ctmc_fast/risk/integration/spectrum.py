"""Risk measures from a loss's transform, with errors that cover both the paths of the factors and the arithmetic.

Besides the transform itself there are *variants* of it, each of which is off by one source of error. So the squares of
the gaps between a figure and its variants add up to its variance. There is one for each *replicate*, an independent
set of paths; one for a wider stencil, which shows the error of reading tables; and one with a worse damping.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ...base import checks
from ...base.errors import warn
from ...base.figure import Figure
from ...base.notes import Note
from ...base.stored import Floats, expect, expect_shape
from ...kernels.base.jit import Array
from .frequencies import Frequencies

VALUE, REPLICATES, WIDER_STENCIL, WORSE_DAMPING = 0, slice(1, -2), -2, -1  # The places of the variants.
_OTHER_VARIANTS = 3
_PLAUSIBLE = np.arange(1.0, 5.0)  # The numbers of errors by which the chance beyond VaR could be off.
_NEARBY = 1.5  # Resolutions, within which a lump or the series' ringing shows.
_ROUNDING = 1e-6  # Of a chance, which is how closely the kernels know the normal distribution.
_LEAST_CHANCE = 1e-15
_GUARD = 0.02  # Of the span, at each end: as much chance may lie beyond it as lies within this.
_UNRELIABLE = 0.2  # The relative error in the chance of a tail that gets a warning.
_SMOOTH, _ONE_LUMP = 0.03, 0.2  # The ringing near a loss, as a share of the chance there.
_WORSE_BEYOND_SPAN = 50  # At most, times a part of ES in a smooth book.
_ON_A_STEP = 1e-9


def variants_of(replicates: int) -> Array:
    """The mix of the replicates that makes each variant. The last column is the first replicate on a wider stencil."""
    pooled = np.append(np.full(replicates, 1 / replicates), 0.0)
    own = np.eye(replicates + 1)
    jackknife = pooled + (own[:-1] - pooled) / math.sqrt(replicates * (replicates - 1))
    return np.vstack([pooled, jackknife, pooled + own[-1] - own[0], pooled])


class Errors(NamedTuple):
    """A standard error, by what would make it smaller."""

    paths: Array | float
    nodes: Array | float
    frequencies: Array | float
    span: Array | float = 0.0

    @classmethod
    def of(cls, variants: Array) -> "Errors":
        """From figures whose last axis runs over the variants."""
        gaps = variants - variants[..., :1]
        return cls(np.linalg.norm(gaps[..., REPLICATES], axis=-1), abs(gaps[..., -2]), abs(gaps[..., -1]))

    @property
    def total(self) -> Array:
        return np.sqrt(sum(np.square(error) for error in self))

    def and_also(self, others: "Errors") -> "Errors":
        return Errors(*map(np.hypot, self, others))

    def times(self, factor: Array | float) -> "Errors":
        return Errors(*(error * factor for error in self))


class Measured(NamedTuple):
    value: float
    errors: Errors

    @property
    def figure(self) -> Figure:
        return Figure(float(self.value), float(self.errors.total))

    @property
    def relative_errors(self) -> Errors:
        return self.errors.times(1 / max(abs(self.value), np.finfo(float).tiny ** 0.25))


class TailEdge(NamedTuple):
    """Where a tail begins."""

    loss: float
    at: Array  # By cell: whether it counts as that loss,
    above: Array  # and how much of it lies beyond those.
    errors: Errors  # Of the chance beyond it.


@dataclasses.dataclass(frozen=True, eq=False)
class Spectrum:
    frequencies: Frequencies
    real: Floats  # (variants, frequencies)
    imaginary: Floats
    outside: float  # The chance that the span was chosen to leave out.
    exact_mean: Figure
    scenarios: int  # How many paths of the factors were drawn.

    def described(self) -> str:
        return f"{self.scenarios:,} paths of the factors"

    @functools.cached_property
    def transforms(self) -> Array:
        return self.real + 1j * self.imaginary

    def coefficients(self, values: Array) -> Array:
        """``(variants, frequencies)``, as `Frequencies.coefficients` gives them."""
        grid = self.frequencies
        usual, worse = grid.coefficients(values, np.array([grid.damping, grid.worse_damping]))
        return np.vstack([np.broadcast_to(usual, (len(self.real) - 1, len(usual))), worse])

    def means(self, values: Array) -> Array:
        """By variant: that of some values by cell."""
        return np.einsum("vk,vk->v", self.coefficients(values), self.transforms).real

    @functools.cached_property
    def _chances(self) -> Array:
        return self.frequencies.chances(self.transforms[VALUE], self.frequencies.damping)

    @functools.cached_property
    def _beyond(self) -> Array:
        """The chance from each cell up, and then 0. Sorting makes it fall steadily, and moves no quantile far."""
        reaching = np.append(np.cumsum(self._chances[::-1])[::-1], 0.0)
        return -np.sort(-reaching.clip(0.0, 1.0), kind="stable")

    @property
    def _cells_nearby(self) -> int:
        return math.ceil(_NEARBY * self.frequencies.resolution / self.frequencies.span * len(self._chances))

    @functools.cached_property
    def _ringing(self) -> Array:
        """By cell: the most that the damping may have moved the chance beyond any loss nearby."""
        from scipy import ndimage

        grid = self.frequencies
        worse = grid.chances(self.transforms[VALUE], grid.worse_damping)
        return ndimage.maximum_filter1d(np.abs(np.cumsum(worse - self._chances)), 2 * self._cells_nearby + 1)

    @functools.cached_property
    def wrapped(self) -> float:
        """The chance that may have wrapped round, from beyond either end of the span."""
        grid = self.frequencies
        chances = grid.chances(self.transforms[VALUE], grid.normal_damping)
        guard = math.ceil(_GUARD * len(chances))
        chances[np.abs(grid.cells.unclipped) == 0] = 0.0
        ends = [(chances[:guard], grid.least < grid.low), (chances[-guard:], grid.most >= grid.high)]
        return sum(self.outside + abs(float(near.sum())) for near, is_open in ends if is_open) + _LEAST_CHANCE

    def _quantiles(self, tails: Array) -> Array:
        cells, beyond = self.frequencies.cells, self._beyond
        tails = np.clip(tails * (1 + _ON_A_STEP), _LEAST_CHANCE, beyond[0] - _LEAST_CHANCE)
        cell = np.searchsorted(-beyond, -tails) - 1
        within = (beyond[cell] - tails) / (beyond[cell] - beyond[cell + 1])
        return cells.left[cell] + within * (cells.right[cell] - cells.left[cell])

    def quantile(self, level: float) -> float:
        return float(self._quantiles(np.array(1 - level)))

    def _cell_at(self, loss: float) -> int:
        return min(int(np.searchsorted(self.frequencies.cells.right, loss)), len(self._chances) - 1)

    def _share_above(self, loss: float) -> Array:
        """Of each cell."""
        left, right, _ = self.frequencies.cells
        return np.divide(right - loss, right - left, out=1.0 * (left > loss), where=right > left).clip(0.0, 1.0)

    def _nearby(self, loss: float, cells: int) -> slice:
        cell = self._cell_at(loss)
        return slice(max(cell - cells, 0), cell + cells + 1)

    def edge(self, level: float) -> TailEdge:
        """The cells at VaR are as few as have a real chance, since ringing may leave none to a single one."""
        loss, cells = self.quantile(level), self.frequencies.cells
        at = (cells.left <= loss) & (loss <= cells.right)
        for reach in 2 ** np.arange(math.ceil(math.log2(len(at))) + 1):
            share_of_nearby = min(at.sum() / (2 * self._cells_nearby + 1), 1.0)
            if self._chances[at].sum() > self._ringing[self._cell_at(loss)] * share_of_nearby:
                break
            at[self._nearby(loss, int(reach))] = True
        paths, nodes, *_ = Errors.of(self.means(self._share_above(loss) + 0.5 * at * (cells.left == cells.right)))
        nodes = math.hypot(nodes, _ROUNDING * (1 - level))
        return TailEdge(loss, at, (cells.left > loss) & ~at, Errors(paths, nodes, 0.0, span=self.wrapped))

    def lumpiness(self, loss: float) -> float:
        """From 0 where the distribution is smooth, to 1 where a few blurred lumps make up the losses near this one."""
        chance = np.abs(self._chances[self._nearby(loss, self._cells_nearby)]).sum()
        ringing = self._ringing[self._cell_at(loss)] / max(chance, _LEAST_CHANCE)
        return min(ringing / _ONE_LUMP, 1.0) if ringing > _SMOOTH else 0.0

    def chance_near(self, loss: float) -> float:
        return abs(float(self._chances[self._nearby(loss, self._cells_nearby)].sum()))

    def error_of_wrapping(self, level: float, parts: Array | float, sizes: Array | float) -> Array:
        """In parts of ES. Where a few names could take the loss beyond the span, they may lose their whole `sizes`."""
        is_lumpy = self.frequencies.is_exact or self.lumpiness(self.quantile(level))
        beyond_span = np.minimum(sizes, np.inf if is_lumpy else _WORSE_BEYOND_SPAN * np.abs(parts))
        return self.wrapped / (1 - level) * beyond_span

    def moves_of_var(self, level: float, error: float) -> Array:
        """How far it would move if the chance beyond it were off by one to four times this error."""
        tail = 1 - level
        either_way = self._quantiles(tail + error * np.array([-_PLAUSIBLE, _PLAUSIBLE]))
        return np.abs(either_way - self._quantiles(np.array(tail))).max(axis=0)

    def blur_of_var(self, level: float) -> float:
        """The error that the damping and the cells leave. Where losses have a step, the true VaR is on one."""
        grid, loss = self.frequencies, self.quantile(level)
        if grid.is_exact or loss == 0 == grid.least:
            return 0.0
        blur = min(self.moves_of_var(level, self._ringing[self._cell_at(loss)])[0], grid.resolution)
        return math.hypot(blur, self._error_within_cell(loss), grid.step / 2 if loss else 0.0)

    def _error_within_cell(self, loss: float) -> float:
        """A quantile takes the density to be flat within a cell. So its error grows with the density's slope."""
        cells, cell = self.frequencies.cells, self._cell_at(loss)
        slope = np.ptp(self._chances[self._nearby(loss, 1)]) / 2 / max(abs(self._chances[cell]), _LEAST_CHANCE)
        return float(cells.right[cell] - cells.left[cell]) * min(slope, 1.0) / 8

    def _var(self, level: float) -> Measured:
        """The error is large enough to cross a gap in the losses in as many errors as the gap is away."""
        edge = self.edge(level)
        of_chance = float(edge.errors.total)
        errors = edge.errors.times((self.moves_of_var(level, of_chance) / _PLAUSIBLE).max() / of_chance)
        return Measured(edge.loss, errors._replace(frequencies=self.blur_of_var(level)))

    def es_by_variant(self, level: float) -> Array:
        var = self.quantile(level)
        return var + self.means(np.maximum(self.frequencies.cells.middle - var, 0.0)) / (1 - level)

    def blur_of_es(self, level: float) -> float:
        """Ringing may happen to cancel at VaR itself. A cell's losses are all taken to be at its middle."""
        grid, cell = self.frequencies, self._cell_at(self.quantile(level))
        of_cells = self._chances[cell] * (grid.cells.right[cell] - grid.cells.left[cell]) / 8
        return math.hypot(self._ringing[cell] * grid.resolution / 4, of_cells) / (1 - level)

    def _es(self, level: float) -> Measured:
        grid, tail = self.frequencies, 1 - level
        by_variant, var = self.es_by_variant(level), self.quantile(level)
        if var >= grid.most:
            return self.measured("var", level)
        wrapped = self.wrapped * (min(grid.high + grid.span, grid.most) - var) / (2 * tail)
        others = Errors(0.0, _ROUNDING * (by_variant[VALUE] - var), self.blur_of_es(level), span=wrapped)
        return Measured(np.clip(by_variant[VALUE], var, grid.most), Errors.of(by_variant).and_also(others))

    @functools.cached_property
    def _measured(self) -> dict[tuple[str, float], Measured]:
        return {}

    def measured(self, measure: str, level: float) -> Measured:
        if (measure, level) not in self._measured:
            self._measured[measure, level] = (self._var if measure == "var" else self._es)(level)
        return self._measured[measure, level]

    def figure(self, measure: str, level: float) -> Figure:
        return self.measured(measure, level).figure

    def value_at_risk(self, level: float) -> Figure:
        return self.figure("var", level)

    def expected_shortfall(self, level: float) -> Figure:
        return self.figure("es", level)

    def _warn_if_unreliable(self, chance: float, error: float, what: str) -> None:
        """A run's paths thin out where its span may, and the few that lie beyond say too little of their own error."""
        if error > _UNRELIABLE * min(chance, 1 - chance) or chance < self.outside:
            text = (
                f"This run does not reach far enough into the tail, or is too coarse, for {what}, so the figure and "
                "its standard error are unreliable. Aim a run at it with `levels=`."
            )
            warn(Note(text, code="few_in_tail"))

    def checked_level(self, level: float, measure: str) -> float:
        level = checks.level(level)
        self._warn_if_unreliable(1 - level, float(self.edge(level).errors.total), f"the {100 * level:.12g}% level")
        return level

    def mean(self) -> Figure:
        return self.exact_mean

    def standard_deviation(self) -> Figure:
        grid = self.frequencies
        if grid.least == grid.most:
            return Figure(0.0, 0.0)
        gaps = grid.cells.unclipped - self.exact_mean.value
        deviations = np.sqrt(np.maximum(self.means(gaps**2) - self.means(gaps) ** 2, 0.0))
        wrapped = math.sqrt(deviations[VALUE] ** 2 + self.wrapped * grid.span**2) - deviations[VALUE]
        return Measured(deviations[VALUE], Errors.of(deviations)._replace(span=wrapped)).figure

    def economic_capital(self, level: float) -> Figure:
        var, mean = self.value_at_risk(level), self.exact_mean
        return Figure(var.value - mean.value, math.hypot(var.standard_error, mean.standard_error))

    def _bends(self, values: Array, weights: Array) -> float:
        """The weighted sum of some values' second differences, over the cells that have a width."""
        has_width = self.frequencies.cells.right > self.frequencies.cells.left
        return float(np.sum(np.abs(np.diff(values[has_width], 2)) * weights[has_width][1:-1]))

    def _mean_of_cells(self, values: Array, spread: float) -> Measured:
        """Where the values jump, a lump nearby may have been blurred across. Their `spread` reaches beyond the span."""
        by_variant = self.means(values)
        within_cells = np.abs(np.gradient(np.where(self.frequencies.cells.unclipped == 0, 0.0, self._chances))) / 8
        at_jumps = self._bends(values, self._ringing + within_cells)
        others = Errors(0.0, _ROUNDING * abs(by_variant[VALUE]), at_jumps, span=self.wrapped * spread)
        return Measured(by_variant[VALUE], Errors.of(by_variant).and_also(others))

    def mean_of(self, function: Callable[[Array], Array]) -> Figure:
        """The function is read at the middle of each cell, so a jump in it may be misplaced by half of one."""
        grid = self.frequencies
        middles = grid.cells.middle
        least, most = np.clip([middles[0] - grid.span / 2, middles[-1] + grid.span / 2], grid.least, grid.most)
        values = function(np.concatenate([[least], middles, [most]]))
        mean, errors = self._mean_of_cells(values[1:-1], spread=np.ptp(values))
        misplaced = self._bends(values[1:-1], np.abs(self._chances)) / 4
        return Measured(mean, errors.and_also(Errors(0.0, 0.0, misplaced))).figure

    def tail_probability(self, loss: float) -> Figure:
        grid = self.frequencies
        if not grid.least <= loss < grid.most:
            return Figure(float(loss < grid.least), 0.0)
        is_off_step = grid.step and (loss or grid.is_exact or grid.least)
        between_steps = (math.floor(loss / grid.step + _ON_A_STEP) + 0.5) * grid.step if is_off_step else loss
        found = self._mean_of_cells(self._share_above(between_steps), spread=1.0).figure
        chance = min(max(found.value, 0.0), 1.0)
        self._warn_if_unreliable(chance, found.standard_error, f"the chance of losing more than {loss:,.6g}")
        return Figure(chance, found.standard_error)

    def as_scenarios(self) -> tuple[Array, Array]:
        """Losses, and weights that average 1. A slight tilt, which fades in the tails, gives them the exact mean."""
        losses, cell = np.unique(self.frequencies.cells.middle, return_inverse=True)
        chances = np.bincount(cell, -np.diff(self._beyond))
        losses, chances = losses[chances > _LEAST_CHANCE], chances[chances > _LEAST_CHANCE]
        chances = chances / chances.sum()
        gaps = losses - np.sum(chances * losses)
        if deviation := math.sqrt(np.sum(chances * gaps**2)):
            tilt = gaps / (1 + np.abs(gaps / deviation) ** 3)
            tilt -= np.sum(chances * tilt)
            strength = (self.exact_mean.value - np.sum(chances * losses)) / np.sum(chances * tilt * gaps)
            chances = chances * np.maximum(1 + strength * tilt, 0.0)
        return losses, chances / chances.mean()

    def _checked(self) -> Self:
        expect(len(self.real) > _OTHER_VARIANTS, "a transform has too few variants")
        expect_shape((len(self.real), self.frequencies.count), self.real, self.imaginary)
        checks.within(np.array([self.real, self.imaginary]), "a transform", -2.0, 2.0, "at most 1")
        expect(abs(self.real[VALUE, 1] - 1) < 1e-3 and 0 <= self.outside < 1, "the chances do not add up to 1")
        return self
