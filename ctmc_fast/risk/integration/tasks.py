"""The short pieces of an integration, which may run in another process. All take the kernels' sheets first.

A *band* is a block of frequencies. A *layer* is some bundles of large obligors, whose waves multiply or divide those
of each path in some of a stretch's periods. A *group* is a run of paths from one replicate, whose waves are added up.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...base.parallel import row_chunks, slices
from ...kernels.base.jit import Array
from ...kernels.base.lanes import BLOCK
from ...kernels.integration.blocks import WAVES
from ...kernels.integration.outcomes import KernelSheet, KnownChances, Nodes
from ...kernels.integration.paths import (
    PeriodDrivers,
    apply_waves,
    fill_path_waves,
    spread_to_nodes,
    sum_replaced_waves,
)
from ...kernels.integration.tables import (
    NO_LOSS,
    TERMS,
    WHOLE_OBLIGOR,
    Bundles,
    fill_mean_waves,
    fill_series,
    weigh_positions,
)
from .paths import on_cache_line
from .sheets import Run, positions_among

_TABLE_NUMBERS = 1 << 17  # Of waves, made at a time.


def node_count(nodes: Nodes) -> int:
    return len(nodes.normals) * len(nodes.scales)


class SeriesTask(NamedTuple):
    sheet: int
    nodes: Nodes
    known: KnownChances
    run: Run


def series_tables(sheets: tuple[KernelSheet, ...], task: SeriesTask) -> Array:
    """``(tables, nodes, TERMS)``."""
    of_nobody = (np.arange(TERMS) == 0)[:, None]
    tables = on_cache_line(len(task.run.directions), node_count(task.nodes) // BLOCK, TERMS, BLOCK, value=of_nobody)
    fill_series(sheets[task.sheet], task.nodes, task.known, task.run.obligors, task.run.table_of, tables)
    tables[:, :, 0] = np.log(tables[:, :, 0])
    by_node = tables.reshape(len(tables), -1, BLOCK, TERMS)  # The same memory, which is rearranged a little at a time.
    for part in row_chunks(len(tables), tables[0].size):
        by_node[part] = tables[part].transpose(0, 1, 3, 2)
    return by_node.reshape(len(tables), -1, TERMS)


class WeighingTask(NamedTuple):
    sheet: int
    nodes: Nodes
    run: Run
    vectors: Array
    drivers: tuple[PeriodDrivers, ...]
    values: Array  # These three are as `spread_to_nodes` takes them.
    columns: Array
    column_count: int


def weighed_positions(sheets: tuple[KernelSheet, ...], task: WeighingTask) -> Array:
    """``(positions, columns)``: their own series, under the paths' values."""
    sheet, run = sheets[task.sheet], task.run
    weights = on_cache_line(len(run.directions), task.column_count, node_count(task.nodes), TERMS, value=0.0)
    for drivers in task.drivers:
        spread_to_nodes(task.values, task.columns, task.vectors, task.nodes, drivers, weights)
    out = np.zeros((np.diff(sheet.holdings.starts)[run.obligors].sum(), task.column_count))
    weigh_positions(sheet, task.nodes, run.obligors, run.table_of, weights.reshape(*weights.shape[:2], -1), out)
    return out * sheet.unit


class Layer(NamedTuple):
    sheet: int
    nodes: Nodes
    bundles: Bundles
    vectors: Array
    periods: tuple[int, ...]  # Their places in the stretch.
    operation: int


class WaveTask(NamedTuple):
    """Some paths, in some bands."""

    frequencies: Array
    unit: float  # That of the series.
    series: Array
    weights: Array
    drivers: tuple[PeriodDrivers, ...]
    groups: int
    layers: tuple[Layer, ...]


def tilts(frequencies: Array, unit: float) -> Array:
    """``(TERMS, frequencies)``: the powers of t, from the 0th; and 0 for `NO_LOSS`."""
    is_wave = frequencies != NO_LOSS
    return (2j * np.pi * unit * frequencies * is_wave) ** np.arange(TERMS)[:, None] * is_wave


def _as_complex(waves: Array) -> Array:
    return waves[..., :BLOCK] + 1j * waves[..., BLOCK:]


def _tables(sheets: tuple[KernelSheet, ...], layer: Layer, band: Array) -> Iterator[tuple[Array, Array]]:
    """A few at a time, with their directions. No pair of them is parted."""
    nodes, bundles = node_count(layer.nodes), layer.bundles
    for part in slices(len(layer.vectors), 2 * max(_TABLE_NUMBERS // (2 * nodes * WAVES), 1)):
        tables = on_cache_line(part.stop - part.start, nodes, WAVES)
        some = bundles._replace(starts=bundles.starts[part.start : part.stop + 1])
        fill_mean_waves(sheets[layer.sheet], layer.nodes, some, band, tables)
        yield tables, layer.vectors[part]


def _through(
    sheets: tuple[KernelSheet, ...], layers: tuple[Layer, ...], task: WaveTask, band: Array, waves: Array, out: Array
) -> Array:
    """The waves after these layers: in `out`, unless those are empty."""
    for layer in layers:
        for tables, vectors in _tables(sheets, layer, band):
            for period in layer.periods:
                apply_waves(tables, vectors, layer.nodes, task.drivers[period], layer.operation, waves, out)
                waves = out
    return waves


def _bands(sheets: tuple[KernelSheet, ...], task: WaveTask) -> Iterator[tuple[slice, Array]]:
    """Each band's places among the task's frequencies, and the whole book's waves on each path."""
    terms = tilts(task.frequencies, task.unit)
    terms[0] = task.frequencies == NO_LOSS
    waves = on_cache_line(len(task.series), WAVES)
    for band in slices(len(task.frequencies), BLOCK):
        powers = np.concatenate([terms.real[:, band], terms.imag[:, band] / (2 * np.pi)], axis=1)
        fill_path_waves(task.series, powers, task.weights, waves)
        yield band, _through(sheets, task.layers, task, task.frequencies[band], waves, waves)


def _by_group(waves: Array, groups: int) -> Array:
    return _as_complex(waves.reshape(groups, -1, WAVES).sum(axis=1))


class DealsTask(NamedTuple):
    waves: WaveTask
    deals: tuple[tuple[Layer, ...], ...]


def summed_waves(sheets: tuple[KernelSheet, ...], task: DealsTask) -> Array:
    """``(1 + deals, groups, frequencies)``: those of the book, and of the book with each deal."""
    own = task.waves
    out = np.empty((1 + len(task.deals), own.groups, len(own.frequencies)), complex)
    scratch = on_cache_line(len(own.series), WAVES)
    for band, waves in _bands(sheets, own):
        for k, layers in enumerate(((), *task.deals)):
            out[k, :, band] = _by_group(
                _through(sheets, layers, own, own.frequencies[band], waves, scratch), own.groups
            )
    return out


class PartsTask(NamedTuple):
    waves: WaveTask
    by_group: Array  # (kinds, groups, frequencies): coefficients for each path's values,
    by_variant: Array  # (variants, groups, frequencies): and for the large positions' parts; or empty, for none.


def _large_parts(sheets: tuple[KernelSheet, ...], task: PartsTask, band: slice, waves: Array) -> Iterator[Array]:
    """By position of the layers, which have one obligor to a bundle. Its own waves take the place of its obligor's."""
    own = task.waves
    for layer in own.layers:
        starts = sheets[layer.sheet].holdings.starts
        positions = positions_among(starts, layer.bundles.obligors)
        bundle_of = np.repeat(np.arange(len(layer.vectors)), np.diff(starts)[layer.bundles.obligors])
        pairs = Bundles(
            obligors=np.repeat(layer.bundles.obligors[bundle_of], 2),
            starts=np.arange(2 * len(positions) + 1),
            positions=np.column_stack([np.full(len(positions), WHOLE_OBLIGOR), positions]).ravel(),
        )
        paired = layer._replace(bundles=pairs, vectors=np.repeat(layer.vectors[bundle_of], 2, axis=0))
        for tables, vectors in _tables(sheets, paired, own.frequencies[band]):
            sums = on_cache_line(len(tables) // 2, own.groups, WAVES, value=0.0)
            by_pair, directions = tables.reshape(len(sums), 2, -1, WAVES), vectors[::2].copy()
            for period in layer.periods:
                sum_replaced_waves(by_pair, directions, layer.nodes, own.drivers[period], waves, sums)
            yield _as_complex(sums)


def parts_of_waves(sheets: tuple[KernelSheet, ...], task: PartsTask) -> tuple[Array, Array]:
    """``(kinds, paths, TERMS)``, what a small position's own series counts for; and ``(large positions, variants)``."""
    own = task.waves
    terms = np.roll(tilts(own.frequencies, own.unit), 1, axis=0)
    terms[0] = own.frequencies == NO_LOSS
    values, large = 0.0, np.zeros((1, len(task.by_variant)))
    for band, waves in _bands(sheets, own):
        products = np.einsum("kgf,jf->gfkj", task.by_group[..., band], terms[:, band])
        real = np.concatenate([products.real, -products.imag], axis=1).reshape(own.groups, WAVES, -1)
        values = values + waves.reshape(own.groups, -1, WAVES) @ real
        if len(task.by_variant) and (sums := list(_large_parts(sheets, task, band, waves))):
            large = large + np.einsum("ngf,vgf->nv", np.concatenate(sums), task.by_variant[..., band]).real
    return np.reshape(values, (len(own.series), -1, TERMS)).transpose(1, 0, 2), large
