"""Tabulate the conditional loss, which is a book's mean loss given a path of the factors.

It serves only to rank paths, so being rough costs time and never biases a figure. A *cluster* is a set of obligors
whose loadings point in nearly one direction, and an obligor's *strength* is its loading along that direction. Within a
cluster, obligors are binned by grade and by strength. The largest obligors are left out, and simulated with the path.
"""

from typing import NamedTuple

import numpy as np

from ...base.parallel import row_chunks
from ...kernels.base.jit import Array
from ...kernels.portfolio.conditional_loss import INDEX_END, INDEX_POINTS, MeanLossTables
from ...kernels.portfolio.factors import CUT_TABLE, SCALE_GRID_END
from ...kernels.portfolio.losses import FIRST, Book
from ...kernels.portfolio.movers import DEFAULT
from ..packing.book import Prepared
from ..packing.cost import path_seconds

_MOST_CLUSTERS = 128
_OBLIGORS_A_CLUSTER = 32  # At least, where directions must be clustered.
_CLUSTER_SAMPLE = 4096
_CLUSTER_ROUNDS = 4
_SAME_CLUSTER = 1 - 1e-4  # A cosine.
_STRENGTH_BINS = 6
_GRADE_BINS = 48
_SCALES = 21
_SCALE_NORMALS = (-5.5, 3.5)  # The t copula's scale is tabulated between these quantiles.
_WORTH_STRATIFYING = 2  # A scenario must cost this many times its path.
_MOST_CHANCES = 100_000_000  # To work out for the tables.
_TINY = 1e-300


class ConditionalLoss(NamedTuple):
    conditional_loss: MeanLossTables
    basis: Array  # The book's indices, and the clusters' if those differ.
    seconds: float  # For one path.

    def of_one_among(self, periods: int) -> "ConditionalLoss":
        """For the first of so many equal parts of the horizon."""
        of_period = self.conditional_loss.table_of_period
        tables = self.conditional_loss._replace(table_of_period=of_period[: len(of_period) // periods])
        return ConditionalLoss(tables, self.basis, self.seconds / periods)

    def applied_to(self, book: Book) -> Book:
        return book._replace(conditional_loss=self.conditional_loss, timeline=book.timeline._replace(basis=self.basis))


class _Clusters(NamedTuple):
    of_obligor: Array
    strength: Array  # By obligor: its loading on its cluster's index.
    total: int
    first_index: int
    basis: Array


def _centres(loadings: Array, sizes: Array, most: int) -> Array:
    """Unit vectors, by spherical k-means from the directions farthest apart."""
    units = loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), _TINY)
    nearness = np.where(units.any(axis=1), -1.0, 1.0)
    picks = [int(np.argmin(nearness))]
    while len(picks) < most:
        nearness = np.maximum(nearness, units @ units[picks[-1]])
        if nearness.min() > _SAME_CLUSTER:
            break
        picks.append(int(np.argmin(nearness)))
    centres = units[picks]
    for _ in range(_CLUSTER_ROUNDS):
        totals = _TINY * centres
        np.add.at(totals, np.argmax(units @ centres.T, axis=1), loadings * sizes[:, None])
        lengths = np.linalg.norm(totals, axis=1, keepdims=True)
        centres = np.divide(totals, lengths, out=centres, where=lengths > 0)
    return centres


def _has_few_directions(prepared: Prepared) -> bool:
    loadings = prepared.loadings
    return loadings.values.shape[1] == 1 and loadings.basis.shape[1] <= 2 * _MOST_CLUSTERS


def _most_clusters(prepared: Prepared) -> int:
    if _has_few_directions(prepared):
        return prepared.loadings.basis.shape[1]
    return int(np.clip(len(prepared.book.obligors.risk_class) // _OBLIGORS_A_CLUSTER, 1, _MOST_CLUSTERS))


def _clusters(prepared: Prepared, positions: Array, sizes: Array) -> _Clusters:
    loadings = prepared.loadings
    basis = loadings.basis
    most = _most_clusters(prepared)
    if _has_few_directions(prepared):
        return _Clusters(loadings.first_index[positions], loadings.values[positions, 0], most, 0, basis)
    sample = slice(None, None, len(positions) // _CLUSTER_SAMPLE + 1)
    centres = _centres(loadings.on_factors(positions[sample]), sizes[sample], most)
    of_obligor = np.empty(len(positions), np.int64)
    strength = np.empty(len(positions))
    for part in row_chunks(len(positions), max(centres.shape)):
        projections = loadings.on_factors(positions[part]) @ centres.T
        of_obligor[part] = projections.argmax(axis=1)
        strength[part] = projections.max(axis=1)
    own = basis if len(basis) else np.eye(loadings.factors)
    return _Clusters(of_obligor, strength, len(centres), basis.shape[1], np.hstack([own, centres.T]).copy())


def _bins(values: Array, sizes: Array, count: int) -> tuple[Array, Array]:
    """Each value's bin, among those of equal width that are not empty, and each bin's mean."""
    width = max(np.ptp(values), _TINY)
    places = np.minimum((values - values.min()) / width * count, count - 1).astype(np.int64)
    bins = (np.cumsum(np.bincount(places) > 0) - 1)[places]
    return bins, np.bincount(bins, values * sizes) / np.bincount(bins, sizes)


def _grade_bins(cuts: Array, grade: Array, sizes: Array) -> tuple[Array, Array]:
    """Each obligor's bin, and a grade that stands for each. Many grades go by their chance of default."""
    from scipy import special

    held = np.bincount(grade) > 0
    grades = np.flatnonzero(held)
    if len(grades) <= _GRADE_BINS:
        return (np.cumsum(held) - 1)[grade], grades
    risk = np.arcsinh(np.clip(cuts[:, DEFAULT + 1], special.ndtri(_TINY), -special.ndtri(_TINY)))
    bins, means = _bins(risk[grade], sizes, _GRADE_BINS)
    ranked = grades[np.argsort(risk[grades], kind="stable")]
    return bins, ranked[np.searchsorted(risk[ranked], means).clip(0, len(ranked) - 1)]


def _scales(book: Book) -> Array:
    log_scale = book.timeline.log_scale
    if not len(log_scale):
        return np.ones(1)
    low, high = np.interp(_SCALE_NORMALS, np.linspace(-SCALE_GRID_END, SCALE_GRID_END, len(log_scale)), log_scale)
    return np.linspace(np.exp(low), np.exp(high), _SCALES)


def _random_default_losses(prepared: Prepared) -> Array:
    """``(obligors, 2)``: the mean of the losses that are drawn in default, and its rough slope against the index."""
    holdings = prepared.book.holdings
    lgd, amount = holdings.random_lgd, holdings.maturities.amount
    portfolio, positions = prepared.portfolio, prepared.obligor_order.positions
    if not len(lgd.exposure) and not len(amount):
        return np.zeros((len(holdings.by_obligor), 2))
    drawn = np.zeros((len(positions), 2))
    if portfolio.lgd_std is not None and len(lgd.exposure):
        by_unit = np.column_stack([portfolio.lgd[positions], -np.sqrt(lgd.correlation) * portfolio.lgd_std[positions]])
        drawn += lgd.exposure[:, None] * by_unit
    if len(amount):
        drawn[:, 0] += amount
    return np.add.reduceat(drawn * prepared.at_risk[positions, None], holdings.starts[:-1])


def default_losses(prepared: Prepared, obligors: Array | slice) -> Array:
    """Their mean losses in default."""
    return prepared.book.holdings.by_obligor[obligors, DEFAULT] + _random_default_losses(prepared)[obligors, 0]


def _tier_tables(prepared: Prepared, obligors: Array, sizes: Array, clusters: _Clusters, scales: Array) -> Array:
    """``(cut tables, scales, clusters, points)``. The `sizes` and `clusters` are those of these `obligors`."""
    from scipy import sparse, special

    packed, table = prepared.book.obligors, prepared.book.holdings.by_obligor
    grade_bin, grades = _grade_bins(packed.cuts[0], packed.risk_class[obligors], sizes)
    strength_bin, strengths = _bins(clusters.strength, sizes, _STRENGTH_BINS)
    shape = (clusters.total, len(grades), len(strengths))
    cell = np.ravel_multi_index((clusters.of_obligor, grade_bin, strength_bin), shape)
    column_starts = np.append(0, np.cumsum(np.bincount(obligors, minlength=len(table))))
    gather = sparse.csc_array((np.ones(len(cell)), cell, column_starts), shape=(np.prod(shape), len(table)))
    losses = (gather @ table).reshape(*shape, -1)
    random_means, random_slopes = (gather @ _random_default_losses(prepared)).T.reshape(2, clusters.total, -1)
    losses[..., DEFAULT] += random_means.reshape(shape)
    steps = -np.diff(losses, append=0.0).reshape(clusters.total, -1)  # What falling below each cut adds.

    index = np.linspace(-INDEX_END, INDEX_END, INDEX_POINTS)
    loading = strengths[:, None, None]
    tables = np.empty((len(packed.cuts), len(scales), clusters.total, INDEX_POINTS))
    for cut_table, k in np.ndindex(tables.shape[:2]):
        cuts = packed.cuts[cut_table, grades, None, 1 : 1 + table.shape[1], None]
        below = special.ndtr((cuts * scales[k] - loading * index) / np.sqrt(1 - loading**2))
        tables[cut_table, k] = steps @ below.reshape(-1, INDEX_POINTS)
        tables[cut_table, k] += random_slopes @ below[:, :, DEFAULT].reshape(-1, INDEX_POINTS) * index
    return tables


def conditional_loss_of(prepared: Prepared) -> ConditionalLoss | None:
    """None where a path would cost nearly as much as a whole scenario, or the tables too much."""
    book, schedule = prepared.book, prepared.schedule
    scales = _scales(book)
    cut_tables, tiers = len(book.obligors.cuts), schedule.tiers
    grades = min(len(book.obligors.stay), _GRADE_BINS * tiers)
    chances = cut_tables * len(scales) * grades * _STRENGTH_BINS * book.holdings.by_obligor.shape[1] * INDEX_POINTS
    seconds = path_seconds(book, prepared.cost, _most_clusters(prepared))
    all_are_large = book.large_groups == len(book.groups)
    if all_are_large or prepared.cost.total < _WORTH_STRATIFYING * seconds or chances > _MOST_CHANCES:
        return None

    obligors = np.arange(book.groups[book.large_groups, FIRST], len(book.obligors.risk_class))
    positions = prepared.obligor_order.examples[obligors]
    sizes = np.abs(default_losses(prepared, obligors))
    sizes = np.maximum(sizes / max(sizes.max(), _TINY), np.finfo(float).eps)
    clusters = _clusters(prepared, positions, sizes)
    tables = np.zeros((tiers, cut_tables, len(scales), clusters.total, INDEX_POINTS))
    tier_of = schedule.tier[positions]
    for tier in np.flatnonzero(np.bincount(tier_of)):
        held = tier_of == tier
        own = clusters._replace(of_obligor=clusters.of_obligor[held], strength=clusters.strength[held])
        tables[tier] = _tier_tables(prepared, obligors[held], sizes[held], own, scales)

    tier_of_period = np.repeat(np.arange(tiers), np.diff(schedule.first_period))
    conditional_loss = MeanLossTables(
        first_index=clusters.first_index,
        table_of_period=tier_of_period * cut_tables + book.timeline.periods[:, CUT_TABLE],
        tables=tables.reshape(-1, *tables.shape[2:]),
        scales=scales,
    )
    return ConditionalLoss(conditional_loss, clusters.basis, path_seconds(book, prepared.cost, clusters.total))
