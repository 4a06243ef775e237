"""Each position's part of ES or VaR, and the factors' means in the tail, from the paths of an integration.

The mean of a position's loss times a wave of the book's is the same product over obligors as the book's transform, with
the position's own obligor replaced. A large position's is worked out path by path. A small one's is a series, so one
pass back over the paths gathers what each node and term counts for, and each position is then one short sum.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.coded import Coded
from ...base.figure import Figure
from ...base.hints import Label
from ...base.parallel import row_chunks
from ...kernels.base.jit import Array
from ...kernels.base.lanes import BLOCK
from ...kernels.integration.paths import NO_COLUMN
from ...kernels.integration.series import TERMS
from ..model.options import Target
from ..model.stress import factor_names
from ..packing.book import Prepared
from ..sampling.attribution import LossRanges, loss_ranges
from . import cost, tasks
from .integrator import Accuracy, Integrator, replicates_of
from .paths import PathSet, drivers_of, on_cache_line
from .run import Integration
from .spectrum import REPLICATES, VALUE, WIDER_STENCIL, WORSE_DAMPING, Errors, Spectrum, variants_of

_POOLED, _OWN, _DAMPED, _USUAL_STENCIL = range(4)  # The kinds of value that a path has.
_EFFORT = 5  # Of a large position's part, against its waves.
_RESOLVED = 2.0  # Resolutions. A smaller position may have tipped the loss over VaR unseen.
_ROUNDING = 1e-9
_TINY = 1e-300


class Gathered(NamedTuple):
    """For one stretch: what its paths count for in the mean of a loss times some function of the book's."""

    paths: PathSet
    values: Array  # These two are as `spread_to_nodes` takes them. Later columns are gaps from the first.
    columns: Array
    large_positions: Array  # Their places in the kernel's order,
    large: Array  # their parts, by variant,
    at_var: Array  # and their mean losses at VaR.


def _coefficients(spectrum: Spectrum, measure: str, level: float) -> Array:
    """By variant: those of the tail, or of the losses at its edge, over their chance. Each has its own edge.

    One more row has those of the edge.
    """
    edge, tail = spectrum.edge(level), 1 - level
    at, above = 1.0 * edge.at, 1.0 * edge.above
    of_edge = spectrum.coefficients(at) / spectrum.means(at)[:, None]
    of_tail = (spectrum.coefficients(above) + (tail - spectrum.means(above))[:, None] * of_edge) / tail
    return np.vstack([of_edge if measure == "var" else of_tail, of_edge[VALUE]])


def _by_replicate(coefficients: Array) -> tuple[Array, Array]:
    """``(kinds, replicates + 1, frequencies)``, and the column that each adds to.

    A variant's own coefficients are tried only on its own replicate, which is close enough for an error.
    """
    replicates = len(coefficients[REPLICATES])
    usual, weight = coefficients[VALUE], 1 / math.sqrt(replicates * (replicates - 1))
    by_replicate = np.zeros((4, replicates + 1, len(usual)), complex)
    columns = np.full((4, replicates + 1), NO_COLUMN)
    by_replicate[_POOLED, :-1], columns[_POOLED, :-1] = usual / replicates, VALUE
    by_replicate[_OWN, :-1], columns[_OWN, :-1] = (
        coefficients[REPLICATES] - (1 - weight) * usual,
        range(1, replicates + 1),
    )
    by_replicate[_OWN, -1], columns[_OWN, -1] = coefficients[WIDER_STENCIL], replicates + 1
    by_replicate[_USUAL_STENCIL, 0], columns[_USUAL_STENCIL, 0] = -usual, replicates + 1
    by_replicate[_DAMPED, :-1] = (coefficients[WORSE_DAMPING] - usual) / replicates
    columns[_DAMPED, :-1] = replicates + 2
    return by_replicate, columns


def _as_variants(columns: Array) -> Array:
    """From sums by column, in place."""
    replicates = columns[..., REPLICATES].shape[-1]
    columns[..., REPLICATES] -= columns[..., :1] / math.sqrt(replicates * (replicates - 1))
    columns[..., 1:] += columns[..., :1]
    return columns


def _gathered(
    integrator: Integrator, k: int, accuracy: Accuracy, paths: PathSet, coefficients: Array, *, with_large: bool
) -> Gathered:
    """Each large obligor has a table of its own here, so that it can be divided out exactly."""
    by_replicate, columns = _by_replicate(coefficients[:-1])
    mixes = variants_of(paths.replicates)
    by_variant = np.vstack([mixes, mixes[VALUE]])[:, :, None] * coefficients[:, None]
    work, seconds = integrator.wave_tasks(k, accuracy, paths, bundle=1, effort=lambda own: _EFFORT * own)
    pieces = []
    for part, bands, task in work:
        replicates = replicates_of(part, task, paths)
        of_large = by_variant[: None if with_large else 0, replicates, bands]
        pieces.append(tasks.PartsTask(task, by_replicate[:, replicates, bands], of_large))
    values, large = on_cache_line(len(columns), len(paths.weights), TERMS, value=0.0), np.zeros((1, len(by_variant)))
    for (own_values, own_large), (part, *_) in zip(
        integrator.run(tasks.parts_of_waves, pieces, seconds), work, strict=True
    ):
        values[:, part] += own_values
        large = large + own_large if with_large else large
    layers = work[0][2].layers
    positions = np.concatenate([integrator.sheets[one.sheet].positions_of(one.bundles.obligors) for one in layers])
    large = np.broadcast_to(large, (len(positions), len(by_variant)))
    return Gathered(
        paths, values, np.repeat(columns, paths.each // BLOCK, axis=1), positions, large[:, :-1], large[:, -1]
    )


def _passes(
    run: Integration, accuracy: Accuracy, measure: str, level: float, *, with_large: bool
) -> tuple[Spectrum, Iterator[Gathered]]:
    integrator, stretches = run.integrator, run.integrator.stretches
    paths = [integrator.paths(k, accuracy.each) for k in range(len(stretches))]
    transforms = [integrator.stretch_transforms(k, accuracy, own)[0] for k, own in enumerate(paths)]
    spectrum = integrator.spectrum(accuracy, integrator.over_horizon(transforms), run.distribution.exact_mean)
    coefficients = _coefficients(spectrum, measure, level)

    def gathered(k: int) -> Gathered:
        powers = (
            one ** (stretch.repeats - (j == k))
            for j, (one, stretch) in enumerate(zip(transforms, stretches, strict=True))
        )
        others = stretches[k].repeats * np.prod(list(powers), axis=0)
        others = np.vstack([others, others[VALUE]])
        return _gathered(integrator, k, accuracy, paths[k], coefficients * others, with_large=with_large)

    return spectrum, map(gathered, range(len(stretches)))


def _small_parts(integrator: Integrator, k: int, accuracy: Accuracy, found: Gathered) -> Iterator[tuple[Array, Array]]:
    """Some positions' places in the kernel's order, and their parts by variant."""
    stretch, paths = integrator.stretches[k], found.paths
    nodes, columns = integrator.nodes(accuracy.fineness), paths.replicates + 3
    drivers = drivers_of(stretch, paths.normals, integrator.factors, paths.first_wide)
    for sheet, periods in integrator.book.in_stretch(stretch):
        is_small = sheet.sizes <= sheet.largest_small(accuracy.frequencies.top)
        a_table = cost.of_spreading(len(paths.weights) * len(periods), nodes)
        runs, seconds = integrator.runs(sheet, is_small, nodes, columns, a_table)
        work = [
            tasks.WeighingTask(
                sheet=integrator.sheets.index(sheet),
                nodes=sheet.with_latents(nodes),
                run=run,
                vectors=sheet.vectors[run.directions],
                drivers=tuple(drivers[period] for period in periods),
                values=found.values,
                columns=found.columns,
                column_count=columns,
            )
            for run in runs
        ]
        for sums, run in zip(integrator.run(tasks.weighed_positions, work, seconds), runs, strict=True):
            yield sheet.positions_of(run.obligors), _as_variants(sums)


def _errors_at_edge(
    spectrum: Spectrum, measure: str, level: float, parts: Array, at_var: Array, ranges: LossRanges
) -> Errors:
    """By position: those that no variant shows.

    Lumps that are blurred together come from different names. That shows in a mean loss `at_var` that is no whole
    number of defaults, if all losses are such. VaR could also be on the next lump, or a loss could have wrapped round.
    """
    edge, sizes = spectrum.edge(level), ranges.of_one_period
    defaults = np.abs(at_var) / np.maximum(sizes, _TINY) % 1
    lumpiness = spectrum.lumpiness(edge.loss)
    blurred = lumpiness * sizes * np.sqrt(defaults * (1 - defaults))
    blurred = np.where(sizes > _RESOLVED * spectrum.frequencies.resolution, blurred, lumpiness * np.abs(parts))
    wrapped = spectrum.error_of_wrapping(level, parts, ranges.most - ranges.least)
    if measure == "es":
        return Errors(0.0, 0.0, blurred * min(spectrum.chance_near(edge.loss) / (1 - level), 1.0) / 2, wrapped)
    moves = spectrum.moves_of_var(level, float(edge.errors.total))
    is_across = (moves > spectrum.frequencies.resolution) & bool(lumpiness or spectrum.frequencies.is_exact)
    return Errors(sizes / (1 + np.argmax(is_across)) if is_across.any() else 0.0, 0.0, blurred)


def _by_position(
    integrator: Integrator, accuracy: Accuracy, passes: Iterator[Gathered], grouping: Coded
) -> tuple[Array, Array, Array]:
    """Each position's part, and its mean loss at VaR if it is large; and variances, by source and label."""
    from scipy import sparse

    order = integrator.prepared.obligor_order.positions
    values, at_var = np.zeros((2, len(order)))
    gaps = np.zeros((len(grouping.names), integrator.replicates + 3), np.float32)  # In units, to stay in its range.
    for k, found in enumerate(passes):
        at_var[order[found.large_positions]] += found.at_var
        large = found.large_positions, found.large
        for places, variants in itertools.chain([large], _small_parts(integrator, k, accuracy, found)):
            values[order[places]] += variants[:, VALUE]
            present, label = np.unique(grouping.codes[order[places]], return_inverse=True)
            adding = sparse.csr_array((np.ones(len(label)), (label, np.arange(len(label)))), (len(present), len(label)))
            gaps[present] += adding @ (variants - variants[:, :1]) / integrator.unit
    variances = np.zeros((len(Errors._fields), len(gaps)))
    for part in row_chunks(*gaps.shape):
        variances[:, part] = np.square(np.broadcast_arrays(*Errors.of(integrator.unit * gaps[part].astype(float))))
    return values, at_var, variances


def _within_range(
    prepared: Prepared, spectrum: Spectrum, target: Target, values: Array, at_var: Array
) -> Iterator[tuple[slice, Array, Errors]]:
    """Some positions, their parts within what they could lose, and the errors that no variant shows."""
    ranges, holdings = loss_ranges(prepared), prepared.holdings
    are_whole_defaults = holdings.by_position.shape[1] == 1 and not len(holdings.random_lgd.exposure)
    for part in row_chunks(len(values), 1):
        own = LossRanges(*(one[part] for one in ranges))
        possible = np.clip(values[part], own.least, own.most)
        yield part, possible, _errors_at_edge(spectrum, *target, possible, at_var[part] * are_whole_defaults, own)


def parts_of(
    run: Integration, accuracy: Accuracy, level: float, *, measure: str, grouping: Coded, keeps_total: bool
) -> tuple[Array, Errors]:
    """By label. The parts miss their total by a little, which is shared out in proportion to their errors."""
    spectrum, passes = _passes(run, accuracy, measure, level, with_large=True)
    values, at_var, variances = _by_position(run.integrator, accuracy, passes, grouping)
    parts = np.zeros(len(grouping.names))
    for some, possible, at_edge in _within_range(
        run.integrator.prepared, spectrum, Target(measure, level), values, at_var
    ):
        np.add.at(parts, grouping.codes[some], possible)
        for variance, error in zip(variances, at_edge, strict=True):
            np.add.at(variance, grouping.codes[some], np.square(error))

    total = (run.distribution if keeps_total else spectrum).measured(measure, level)
    is_same_paths = accuracy.each == run.accuracy.each
    is_own_total = measure == "es" and (is_same_paths or not keeps_total)  # Its noise is then in the parts'.
    shares = np.abs(parts) / max(np.abs(parts).sum(), abs(total.value), _TINY)
    for variance, error in zip(
        variances, total.errors._replace(paths=0.0) if is_own_total else total.errors, strict=True
    ):
        variance += np.square(error * shares)
    errors = Errors(*np.sqrt(variances, out=variances))
    claims = errors.total + _ROUNDING * np.abs(parts)
    corrections = (total.value - parts.sum()) * claims / max(claims.sum(), _TINY)
    return parts + corrections, errors._replace(frequencies=np.hypot(errors.frequencies, corrections * is_same_paths))


def tail_factors(run: Integration, level: float) -> dict[Label, Figure]:
    integrator, prepared = run.integrator, run.integrator.prepared
    timeline, names = prepared.timeline, factor_names(prepared.portfolio)
    by_column = np.zeros((integrator.factors, integrator.replicates + 3))
    for stretch, found in zip(
        integrator.stretches, _passes(run, run.accuracy, "es", level, with_large=False)[1], strict=True
    ):
        ends = np.einsum("s,sdn->dn", stretch.ends, found.paths.normals[:, : integrator.factors])
        for values, columns in zip(found.values, np.repeat(found.columns, BLOCK, axis=1), strict=True):
            chances = (values[:, 0] + values[:, 1]) * (columns != NO_COLUMN)  # Of the tail with no loss, and with some.
            np.add.at(by_column.T, columns, (ends * chances).T)
    drivers = _as_variants(by_column) + (timeline.fixed_values @ timeline.fixed_directions)[: len(names), None]
    factors = drivers if prepared.root is None else prepared.root @ drivers
    errors = Errors.of(factors).total
    return {name: Figure(float(factors[k, VALUE]), float(errors[k])) for k, name in enumerate(names)}
