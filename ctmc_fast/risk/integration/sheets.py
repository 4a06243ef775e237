"""A prepared book in one kind of period, as the kernels of integration take it.

Obligors whose loadings point one way share a *direction*, and so a table. An obligor's *size* is its largest loss or
gain. It is *large* at some frequency if a wave of that frequency turns too far over its size for a series to follow.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.parallel import for_each, row_chunks, slices
from ...kernels.base.jit import Array
from ...kernels.base.lanes import BLOCK
from ...kernels.integration.outcomes import INTERVALS, LEAST, MOST, KernelSheet, KnownChances, Nodes, fill_extremes
from ...kernels.integration.tables import WHOLE_OBLIGOR, Bundles
from ...kernels.portfolio.factors import CUT_TABLE
from ...kernels.portfolio.losses import END_PERIOD, FIRST_PERIOD, SIZE, Holdings
from ...kernels.portfolio.recovery import LATENT_END, LATENT_POINTS
from ..model.loadings import Directions
from ..packing.book import Prepared

MOST_LGD_CORRELATION = 0.998  # Beyond it, the latents would have to lie too close.
_WIDEST_TURN = 3.0  # Radians over a small obligor's size, at the top frequency. The damping leaves about half.
_LATENT_REACH, _MORE_IF_CORRELATED = 5.5, 1.5
_WIDEST_LATENT_STEP, _LGD_A_STEP = 0.75, 0.25
_STEP_A_DEVIATION = 0.9  # Of the latent, given the factors.
_FIXED = 1e-12  # A variance that a stress has left to rounding.
_OBLIGORS_A_CALL = 20_000
_SLOPE_STEP = 0.02  # In a table of chances, which it leaves right to a relative 1e-5 where they matter.
_OBLIGORS_AN_ENTRY = 50
_NONE_KNOWN = KnownChances(np.empty((0, 0, 0, 0, BLOCK)), 0.0, 1.0)


class PeriodKind(NamedTuple):
    """Periods of one kind have the same chances and losses."""

    tier: int
    cut_table: int
    is_short: bool
    share: float  # Of the horizon, if a stress makes that matter; else 0.


def kind_of(prepared: Prepared, period: int) -> PeriodKind:
    timeline, is_short = prepared.timeline, prepared.holdings.is_short
    first, last = timeline.grid[timeline.periods[period, :CUT_TABLE]]
    return PeriodKind(
        tier=int(np.searchsorted(prepared.schedule.first_period, period, side="right")) - 1,
        cut_table=int(timeline.periods[period, CUT_TABLE]),
        is_short=bool(len(is_short) and is_short[period]),
        share=round(last - first, 10) if len(timeline.fixed_values) else 0.0,
    )


def _by_obligor(holdings: Holdings, by_position: Array, combine: np.ufunc) -> Array:
    """0 for one that has no position."""
    held = np.flatnonzero(np.diff(holdings.starts))
    out = np.zeros(len(holdings.starts) - 1)
    if len(held):
        out[held] = combine.reduceat(by_position, holdings.starts[held])
    return out


def _latent_slopes(holdings: Holdings) -> tuple[Array, Array]:
    """By obligor: the most that any of its LGDs, and its loss, change with a latent of 1."""
    lgd = holdings.random_lgd
    by_row = np.abs(np.diff(lgd.quantiles)).max(axis=1) * (LATENT_POINTS - 1) / (2 * LATENT_END)
    slopes = (by_row[lgd.rows] * lgd.shares).sum(axis=1) * (lgd.exposure != 0)
    return _by_obligor(holdings, slopes, np.maximum), _by_obligor(holdings, slopes * np.abs(lgd.exposure), np.add)


def _latent_densities(holdings: list[Holdings], correlation: float) -> tuple[Array, Array]:
    """By obligor: its fewest latents to a standard deviation, and the most that its loss changes with a latent of 1."""
    densities, loss_slopes = np.zeros((2, len(holdings[0].starts) - 1))
    widest = min(_WIDEST_LATENT_STEP, _STEP_A_DEVIATION * math.sqrt(1 - min(correlation, MOST_LGD_CORRELATION)))
    for of_lgds, of_losses in (_latent_slopes(one) for one in holdings if len(one.random_lgd.exposure)):
        random = of_lgds > 0
        densities[random] = np.maximum(densities[random], np.maximum(1 / widest, of_lgds[random] / _LGD_A_STEP))
        loss_slopes += of_losses
    return densities, loss_slopes


def _most_dates(holdings: Holdings) -> int:
    maturities = holdings.maturities
    return maturities.payment_cuts.shape[2] + int(np.diff(holdings.starts).max()) if len(maturities.amount) else 0


def _kernel_sheet(
    prepared: Prepared, period: int, holdings: list[Holdings], centres: Array, slopes: Array
) -> KernelSheet:
    obligors, correlation = prepared.thresholds, holdings[0].random_lgd.correlation
    densities, loss_slopes = _latent_densities(holdings, correlation)
    none_added = holdings[0]._replace(
        starts=np.empty(0, np.int64), maturities=holdings[0].maturities._replace(schedule_of=np.empty(0, np.int64))
    )
    return KernelSheet(
        period=period,
        cuts=obligors.cuts[prepared.timeline.periods[period, CUT_TABLE]],
        risk_class=obligors.risk_class,
        inverse_deviation=obligors.inverse_deviation,
        centres=centres,
        slopes=slopes,
        holdings=holdings[0],
        added=holdings[1] if len(holdings) > 1 else none_added,
        most_intervals=obligors.cuts.shape[2] + sum(map(_most_dates, holdings)),
        latent_reach=_LATENT_REACH + _MORE_IF_CORRELATED * math.sqrt(correlation),
        latent_densities=densities,
        latent_slopes=loss_slopes,
        lgd_correlation=min(correlation, MOST_LGD_CORRELATION),
        unit=1.0,
    )


def positions_among(starts: Array, obligors: Array) -> Array:
    counts = starts[obligors + 1] - starts[obligors]
    return np.repeat(starts[obligors] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


class Run(NamedTuple):
    """Some obligors, which are few enough for one task, and their tables."""

    obligors: Array
    table_of: Array
    directions: Array  # (tables,)


class PeriodSheet:
    """The obligors of one tier, with these `holdings`, in a `period` and in all others of its kind."""

    def __init__(self, prepared: Prepared, period: int, directions: Directions, holdings: list[Holdings]) -> None:
        timeline, kind = prepared.timeline, kind_of(prepared, period)
        along_fixed = directions.vectors @ timeline.fixed_directions[:, : directions.vectors.shape[1]].T
        means = math.sqrt(kind.share) * along_fixed @ timeline.fixed_values
        variances = np.square(directions.vectors).sum(axis=1) - kind.share * np.square(along_fixed).sum(axis=1)
        deviations = np.sqrt(np.where(variances > _FIXED, variances, 0.0))
        self.vectors = directions.vectors / np.where(deviations > 0, deviations, np.inf)[:, None]
        self.direction_of = directions.of_position
        slopes = directions.strengths * prepared.thresholds.inverse_deviation
        centres = slopes * means[self.direction_of] if means.any() else np.zeros(len(slopes))
        slopes *= deviations[self.direction_of]
        sheet = _kernel_sheet(prepared, period, holdings, centres, slopes)
        groups = prepared.obligor_order.groups
        is_own = (groups[:, FIRST_PERIOD] <= period) & (period < groups[:, END_PERIOD])
        self.obligors = np.flatnonzero(np.repeat(is_own, groups[:, SIZE]))
        self.sheet = sheet
        self._is_stressed = len(timeline.fixed_values) > 0
        self._is_random = bool(sheet.latent_densities.any())
        extremes, most_latents = np.empty((len(self.obligors), 3)), self.most_latents(0.0)
        for_each(
            lambda part: fill_extremes(sheet, most_latents, self.obligors[part], extremes[part]),
            slices(len(extremes), max(_OBLIGORS_A_CALL // most_latents, 1)),
            prepared.options.workers,
        )
        self.least, self.most, self._intervals = extremes[:, LEAST], extremes[:, MOST], extremes[:, INTERVALS]
        self.sizes = np.maximum(-self.least, self.most)
        self.sheet = sheet._replace(unit=float(self.sizes.max(initial=0.0)) or 1.0)
        self.steepest = float(np.abs(sheet.slopes[self.obligors[self.sizes > 0]]).max(initial=0.0))

    def _latents(self, obligors: Array, top_frequency: float) -> Array:
        sheet = self.sheet
        steps_a_unit = np.maximum(
            sheet.latent_densities[obligors], np.pi * top_frequency * sheet.latent_slopes[obligors]
        )
        return np.where(steps_a_unit > 0, 2 * sheet.latent_reach * steps_a_unit + 2, 1.0)

    def most_latents(self, top_frequency: float) -> int:
        return int(self._latents(self.obligors, top_frequency).max(initial=1.0)) if self._is_random else 1

    def outcomes(self, chosen: Array, top_frequency: float = 0.0) -> Array:
        """About how many each of the `chosen` among its obligors has."""
        if not self._is_random:
            return self._intervals[chosen]
        defaults = np.maximum(self._intervals[chosen] - (self.sheet.cuts.shape[1] - 2), 1.0)
        return self._intervals[chosen] + defaults * (self._latents(self.obligors[chosen], top_frequency) - 1)

    def largest_small(self, top_frequency: float) -> float:
        return _WIDEST_TURN / (2 * np.pi * top_frequency) if top_frequency else math.inf

    def _by_direction(self, obligors: Array) -> Array:
        """And then by class. Keys of a small type sort far faster."""
        classes = len(self.sheet.cuts)
        keys = self.direction_of[obligors] * classes + self.sheet.risk_class[obligors]
        return obligors[np.argsort(keys.astype(np.min_scalar_type(len(self.vectors) * classes)), kind="stable")]

    def runs(self, chosen: Array, *, most_obligors: int, most_tables: int) -> Iterator[Run]:
        """Of the `chosen` among its obligors."""
        obligors = self._by_direction(self.obligors[chosen])
        directions = self.direction_of[obligors]
        is_first = np.diff(directions, prepend=-1) != 0
        table_of = np.cumsum(is_first) - 1
        edges = np.union1d(np.flatnonzero(is_first)[::most_tables], np.arange(0, len(obligors), most_obligors))
        present = directions[is_first]
        for start, end in zip(edges, [*edges[1:], len(obligors)], strict=False):
            own = table_of[start:end]
            yield Run(obligors[start:end], own - own[0], present[own[0] : own[-1] + 1])

    def bundles(self, chosen: Array, size: int) -> tuple[Bundles, Array]:
        """Of at most `size` of the `chosen` among its obligors each, and their directions."""
        obligors = self._by_direction(self.obligors[chosen])
        directions = self.direction_of[obligors]
        places = np.arange(len(obligors))
        starts = np.flatnonzero((places - np.searchsorted(directions, directions)) % size == 0)
        whole = np.full(len(obligors), WHOLE_OBLIGOR)
        return Bundles(obligors, np.append(starts, len(obligors)), whole), self.vectors[directions[starts]]

    def positions_of(self, obligors: Array) -> Array:
        """Their places in the kernel's order."""
        return positions_among(self.sheet.holdings.starts, obligors)

    def known_chances(self, obligors: int, nodes: Nodes) -> KnownChances:
        """They are worth a table if so many `obligors` far outnumber its entries."""
        from scipy import special

        if obligors < _OBLIGORS_AN_ENTRY * len(self.sheet.cuts):
            return _NONE_KNOWN
        sheet, slopes = self.sheet, self.sheet.slopes[self.obligors]
        count = int(np.ptp(slopes) / _SLOPE_STEP) + 4
        classes, outcomes = len(sheet.cuts), sheet.cuts.shape[1] - 1
        is_plain = sheet.most_intervals == outcomes + 1 and not (self._is_random or self._is_stressed)
        if not is_plain or len(nodes.scales) > 1 or obligors < _OBLIGORS_AN_ENTRY * classes * count:
            return _NONE_KNOWN
        grid = (slopes.min() + _SLOPE_STEP * (np.arange(count) - 1.0))[:, None, None]
        normals = nodes.normals.reshape(-1, 1, 1, 1, BLOCK)
        chances = np.diff(special.ndtr(sheet.cuts[:, None, :, None] * np.hypot(1, grid) - grid * normals), axis=3)
        possible_first = np.argsort(sheet.cuts[:, 1:] <= sheet.cuts[:, :-1], axis=1, kind="stable")
        table = np.take_along_axis(chances, possible_first[None, :, None, :, None], axis=3)
        return KnownChances(np.ascontiguousarray(table), float(grid.flat[0]), _SLOPE_STEP)

    def with_latents(self, nodes: Nodes) -> Nodes:
        return nodes._replace(most_latents=self.most_latents(nodes.top_frequency))


def step_of(holdings: list[Holdings]) -> float:
    """The largest amount of which every loss is a multiple, or 0 if there is none to speak of."""
    if any(len(one.random_lgd.exposure) or len(one.maturities.first_repayment) for one in holdings):
        return 0.0
    step = 0.0
    for one in holdings:
        for table in (one.by_position, one.by_position_if_short, one.maturities.amount[:, None]):
            for part in row_chunks(*table.shape):
                if (step := _common_step(step, np.abs(table[part][table[part] != 0]))) < 0:
                    return 0.0
    return float(f"{step:.14g}")


_MOST_PARTS = 100_000  # Into which one more amount may divide the step.
_MOST_STEPS = 1e7  # In one amount.
_WHOLE = 1e-13  # Of a multiple: how near it must be to a whole number.


def _common_step(step: float, amounts: Array) -> float:
    """It is negative if there is none."""
    from fractions import Fraction

    while len(amounts):
        step = step or float(amounts[0])
        multiples = amounts / step
        if multiples.max() > _MOST_STEPS:
            return -1.0
        amounts, multiples = (
            one[np.abs(multiples - multiples.round()) > _WHOLE * multiples] for one in (amounts, multiples)
        )
        if len(amounts):
            fraction = Fraction(multiples[0]).limit_denominator(_MOST_PARTS)
            if abs(float(fraction) - multiples[0]) > _WHOLE * multiples[0] / 2:
                return -1.0
            step /= fraction.denominator
    return step
