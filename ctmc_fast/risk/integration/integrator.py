"""Work out a book's transform, as closely as a plan says.

Given the factors, obligors are independent, so the characteristic function of the loss is a product over them. It is
averaged over paths for each stretch, and the stretches multiply. Small obligors' series are tabulated once and kept.
Large obligors' waves are tabulated afresh for each band, and dropped.
"""

import collections
import copy
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ...base.execution import Runner
from ...base.figure import Figure
from ...base.hints import Executor
from ...base.parallel import for_each, progress, slices
from ...kernels.base.jit import Array
from ...kernels.base.lanes import BLOCK
from ...kernels.integration.outcomes import Nodes
from ...kernels.integration.paths import MULTIPLY, add_series
from ...kernels.integration.series import TERMS
from ...kernels.portfolio.factors import SCALE_GRID_END
from ...kernels.portfolio.losses import Holdings
from ..model.loadings import directions_of
from ..packing.book import Prepared
from . import cost, tasks
from .frequencies import Frequencies
from .paths import (
    GRIDS,
    SCRAMBLINGS,
    Aim,
    PathSet,
    Stretch,
    draw_paths,
    drivers_of,
    on_cache_line,
    one_period,
    whole_horizon,
)
from .sheets import PeriodKind, PeriodSheet, Run, kind_of
from .spectrum import Spectrum, variants_of

BUNDLE = 8  # Large obligors to a table. The product of many more would vary too fast between nodes.
_BEYOND_TAIL = 0.7  # Standard deviations by which the nodes reach past the chance that may be left out.
_WIDEST_SPACING = 0.45  # Of the nodes, for an obligor whose slope is at most `_GENTLE`.
_GENTLE = 0.9
_SCALE_SPACING = 0.6
_MOST_BLOCKS = 32  # Of nodes for the factors, before any refinement.
_FEW_OBLIGORS = 2000
_TOP = 128  # The largest obligors, whose series are made again whenever another number of them counts as large.
_MOST_TABLE_NUMBERS = 1 << 20  # In one task.
_MOST_PATHS_A_TASK = 4096


class Accuracy(NamedTuple):
    """The plan of one pass."""

    frequencies: Frequencies
    fineness: int  # How many times the usual number of nodes.
    each: int  # Paths in a replicate.


class SheetBook:
    """A book, or trades beside one, with a sheet for each kind of period."""

    def __init__(self, prepared: Prepared, holdings: list[Holdings]) -> None:
        self.prepared, self.holdings = prepared, holdings
        directions = directions_of(prepared.loadings, prepared.obligor_order.examples)
        self.kinds = [kind_of(prepared, period) for period in range(len(prepared.timeline.periods))]
        firsts = {kind: period for period, kind in reversed(list(enumerate(self.kinds)))}
        self.sheets = {kind: PeriodSheet(prepared, period, directions, holdings) for kind, period in firsts.items()}

    def in_stretch(self, stretch: Stretch) -> list[tuple[PeriodSheet, tuple[int, ...]]]:
        """Its sheets there, each with the places of its periods."""
        places: dict[PeriodKind, list[int]] = collections.defaultdict(list)
        for place, period in enumerate(stretch.periods):
            places[self.kinds[period]].append(place)
        return [(self.sheets[kind], tuple(own)) for kind, own in places.items() if len(self.sheets[kind].obligors)]

    def by_obligor(self, of_sheet: Callable[[PeriodSheet], Array]) -> Array:
        """Something that adds up over the periods."""
        total = np.zeros(len(self.prepared.thresholds.risk_class))
        for kind, count in collections.Counter(self.kinds).items():
            total[self.sheets[kind].obligors] += count * of_sheet(self.sheets[kind])
        return total


class SeriesTables(NamedTuple):
    directions: Array
    tables: Array  # (directions, nodes, TERMS)
    on_pilots: dict[bytes, Array]  # Their sum on the last pilot's paths, which the next one shares, by a key of those.


def _merged(parts: list[SeriesTables], nodes: Nodes) -> SeriesTables:
    directions = np.unique(np.concatenate([np.empty(0, np.int64), *(part.directions for part in parts)]))
    tables = on_cache_line(len(directions), tasks.node_count(nodes), TERMS, value=0.0)
    for part in parts:
        places = np.searchsorted(directions, part.directions)
        is_run = len(places) and places[-1] - places[0] == len(places) - 1
        tables[slice(places[0], places[-1] + 1) if is_run else places] += part.tables
    return SeriesTables(directions, tables, on_pilots={})


def _stretches(books: Sequence[SheetBook]) -> list[Stretch]:
    prepared = books[0].prepared
    timeline = prepared.timeline
    if prepared.schedule.tiers > 1 or len(timeline.fixed_values):
        return [whole_horizon(timeline)]
    alike = collections.defaultdict(list)
    for period, kinds in enumerate(zip(*(book.kinds for book in books), prepared.schedule.lengths, strict=True)):
        alike[kinds].append(period)
    return [one_period(timeline, periods[0], len(periods)) for periods in alike.values()]


class Integrator:
    """One book, and any trades beside it. `outside` is the chance that may be left out at each end."""

    def __init__(self, prepared: Prepared, *, seed: int, outside: float, aim: Aim) -> None:
        from scipy import special

        self.prepared, self.seed, self.outside, self.aim = prepared, seed, outside, aim
        self.book = SheetBook(prepared, [prepared.holdings])
        self.books = [self.book]
        self.stretches = _stretches(self.books)
        self.axes: list[Array] = []  # By stretch, as `draw_paths` takes them.
        self.workers = prepared.options.workers
        self.reach = _BEYOND_TAIL - float(special.ndtri(outside / len(self.book.kinds)))
        self.unit = max(sheet.sheet.unit for sheet in self.book.sheets.values())
        for sheet in self.book.sheets.values():
            sheet.sheet = sheet.sheet._replace(unit=self.unit)
        self.executor: Executor | None = None
        self._series: dict[tuple[PeriodSheet, int, int], tuple[float, list[SeriesTables]]] = {}

    def on(self, executor: Executor | None, workers: int | None = None) -> Self:
        """A twin that shares its tables. A result keeps one with no executor."""
        twin = copy.copy(self)
        twin.executor, twin.workers = executor, self.workers if workers is None else workers
        vars(twin).pop("_runner", None)
        return twin

    def beside(self, *books: SheetBook) -> Self:
        twin = self.on(self.executor)
        twin.books = [self.book, *books]
        twin.stretches = _stretches(twin.books)
        return twin

    @property
    def sheets(self) -> list[PeriodSheet]:
        return [sheet for book in self.books for sheet in book.sheets.values()]

    @property
    def factors(self) -> int:
        return self.prepared.loadings.factors

    @property
    def replicates(self) -> int:
        return GRIDS if all(axes.shape[2] == 1 for axes in self.axes) else SCRAMBLINGS

    @functools.cached_property
    def _runner(self) -> Runner:
        return Runner((tuple(sheet.sheet for sheet in self.sheets),), self.workers, self.executor)

    def run(self, function: Callable[..., Any], work: Sequence[Any], seconds: float) -> Iterator[Any]:
        """Tasks that take `seconds` in all. Very short work is done here and now."""
        if seconds < cost.WORTH_SHARING:
            yield from (function(*self._runner.parcel.contents, task) for task in work)
            return
        with progress(len(work), "tasks") as advance:
            for result in self._runner.map(function, work):
                yield result
                advance(1)

    def nodes(self, fineness: int, top_frequency: float = 0.0) -> Nodes:
        """A small book on one factor gets a node for each of the fewest paths, and so needs no interpolation."""
        steepest = max(sheet.steepest for sheet in self.sheets)
        usual = 2 * self.reach / _WIDEST_SPACING / BLOCK
        blocks = min(math.ceil(usual * max(steepest / _GENTLE, 1.0)), _MOST_BLOCKS)
        log_scale = self.prepared.timeline.log_scale
        if self.factors == 1 and not len(log_scale) and len(self.prepared.thresholds.risk_class) <= _FEW_OBLIGORS:
            blocks = max(blocks, GRIDS)
        scales = np.ones(1)
        if len(log_scale):
            normals = np.linspace(-self.reach, self.reach, math.ceil(2 * self.reach / _SCALE_SPACING) * fineness)
            scales = np.exp(np.interp(normals, np.linspace(-SCALE_GRID_END, SCALE_GRID_END, len(log_scale)), log_scale))
        return Nodes(np.linspace(-self.reach, self.reach, BLOCK * blocks * fineness), scales, top_frequency, 1)

    @property
    def is_too_steep(self) -> bool:
        """Whether some obligor's chances jump between the closest nodes that there may be."""
        steepest = max(sheet.steepest for sheet in self.sheets)
        return steepest * 2 * self.reach / (_MOST_BLOCKS * BLOCK) > 2 * _WIDEST_SPACING * _GENTLE

    def runs(
        self, sheet: PeriodSheet, chosen: Array, nodes: Nodes, columns: int = 1, a_table: float = 0.0
    ) -> tuple[list[Run], float]:
        """The `chosen` among a sheet's obligors, cut into tasks; and their seconds, with `a_table` for each table."""
        seconds = cost.of_series(sheet, chosen, nodes, columns)
        most_obligors = int(np.count_nonzero(chosen) * cost.A_TASK / max(seconds, cost.A_TASK)) + 1
        most_tables = _MOST_TABLE_NUMBERS // (columns * tasks.node_count(nodes) * TERMS) + 1
        if a_table:
            most_tables = min(most_tables, int(cost.A_TASK / a_table) + 1)
        runs = list(sheet.runs(chosen, most_obligors=most_obligors, most_tables=most_tables))
        return runs, seconds + a_table * sum(len(run.directions) for run in runs)

    def _tabulated(self, sheet: PeriodSheet, chosen: Array, nodes: Nodes) -> list[SeriesTables]:
        runs, seconds = self.runs(sheet, chosen, nodes)
        own_nodes = sheet.with_latents(nodes._replace(top_frequency=0.0))
        known = sheet.known_chances(int(np.count_nonzero(chosen)), nodes)
        work = [tasks.SeriesTask(self.sheets.index(sheet), own_nodes, known, run) for run in runs]
        found = self.run(tasks.series_tables, work, seconds)
        return [SeriesTables(run.directions, tables, on_pilots={}) for tables, run in zip(found, runs, strict=True)]

    def series_tables(self, sheet: PeriodSheet, nodes: Nodes) -> list[SeriesTables]:
        """Those of its small obligors. All but the largest of them are tabulated only once."""

        def tabulated(chosen: Array, *others: SeriesTables) -> list[SeriesTables]:
            parts = [*others, *self._tabulated(sheet, chosen, nodes)]
            return [_merged(parts, nodes)] if len(sheet.vectors) <= 2 * _TOP else parts

        limit, sizes = sheet.largest_small(nodes.top_frequency), sheet.sizes
        key = sheet, len(nodes.normals), len(nodes.scales)
        if key not in self._series or self._series[key][0] > limit:
            floor = min(np.partition(sizes, -_TOP)[-_TOP], limit / 2) if len(sizes) > _TOP else 0.0
            self._series[key] = floor, tabulated((0 < sizes) & (sizes <= floor))
        floor, kept = self._series[key]
        return tabulated((floor < sizes) & (sizes <= limit), *kept)

    def path_series(
        self,
        tables: list[tuple[PeriodSheet, tuple[int, ...], SeriesTables]],
        nodes: Nodes,
        stretch: Stretch,
        normals: Array,
        first_wide: int,
    ) -> Array:
        """``(paths, TERMS)``."""

        def work_out(part: slice) -> None:
            drivers = drivers_of(stretch, normals[..., part], self.factors, first_wide - part.start)
            for sheet, periods, own in tables:
                for period in periods:
                    add_series(own.tables, sheet.vectors[own.directions], nodes, drivers[period], series[part])

        series = on_cache_line(normals.shape[2], TERMS, value=0.0)
        a_path = cost.of_reading_series(sum(len(own.tables) * len(periods) for _, periods, own in tables), nodes)
        for_each(work_out, slices(len(series), BLOCK * max(int(cost.A_TASK / a_path / BLOCK), 1)), self.workers)
        return series

    def _series_on(self, paths: PathSet, stretch: Stretch, nodes: Nodes) -> Array:
        tables = self.tables_in(stretch, nodes)
        if not paths.is_pilot:
            return self.path_series(tables, nodes, stretch, paths.normals, paths.first_wide)
        series = on_cache_line(len(paths.weights), TERMS, value=0.0)
        for sheet, periods, own in tables:
            key = stretch.reading[list(periods)].tobytes() + paths.normals.tobytes()
            if (found := own.on_pilots.get(key)) is None:
                found = self.path_series([(sheet, periods, own)], nodes, stretch, paths.normals, paths.first_wide)
                own.on_pilots.clear()
                own.on_pilots[key] = found
            series += found
        return series

    def tables_in(self, stretch: Stretch, nodes: Nodes) -> list[tuple[PeriodSheet, tuple[int, ...], SeriesTables]]:
        return [
            (sheet, periods, tables)
            for sheet, periods in self.book.in_stretch(stretch)
            for tables in self.series_tables(sheet, nodes)
        ]

    def layer(
        self,
        sheet: PeriodSheet,
        chosen: Array,
        periods: tuple[int, ...],
        nodes: Nodes,
        *,
        size: int,
        operation: int = MULTIPLY,
    ) -> tasks.Layer:
        bundles, vectors = sheet.bundles(chosen, size)
        return tasks.Layer(self.sheets.index(sheet), sheet.with_latents(nodes), bundles, vectors, periods, operation)

    def paths(self, k: int, each: int, *, pilot: Aim | None = None) -> PathSet:
        """Those of stretch k. A `pilot` has an aim of its own, and its paths are thrown away."""
        paths = draw_paths(
            self.axes[k],
            aim=pilot or self.aim,
            replicates=GRIDS if pilot else self.replicates,
            each=each,
            reach=self.reach,
            seed=[self.seed, k, pilot is None],
        )
        return paths._replace(is_pilot=pilot is not None)

    def wave_tasks(
        self, k: int, accuracy: Accuracy, paths: PathSet, *, bundle: int, effort: Callable[[float], float] = float
    ) -> tuple[list[tuple[slice, slice, tasks.WaveTask]], float]:
        """For stretch k, each with its paths and its frequencies; and their seconds. `effort` gives those of a path in
        one band, from those of the book's own waves."""
        stretch, frequencies = self.stretches[k], accuracy.frequencies.values
        nodes = self.nodes(accuracy.fineness, accuracy.frequencies.top)
        count, first_wide = len(paths.weights), paths.first_wide
        series = self._series_on(paths, stretch, nodes)
        sheets = self.book.in_stretch(stretch)
        layers = tuple(
            self.layer(sheet, sheet.sizes > sheet.largest_small(nodes.top_frequency), periods, nodes, size=bundle)
            for sheet, periods in sheets
        )
        a_path = effort(cost.of_reading_waves(sum(len(one.vectors) * len(one.periods) for one in layers), nodes))
        a_band = sum(cost.of_tabulating_waves(sheet, nodes) for sheet, _ in sheets)
        size = int(np.clip(max(cost.A_TASK, a_band) / a_path, BLOCK, _MOST_PATHS_A_TASK))
        group = min(paths.each, 2 ** int(math.log2(size)))
        groups = math.ceil(count / group / math.ceil(count / group / (size // group + 1)))
        a_task = a_band + groups * group * a_path
        work = []
        for part in slices(count, groups * group):
            drivers = drivers_of(stretch, paths.normals[..., part], self.factors, first_wide - part.start)
            own_groups = (part.stop - part.start) // group
            for bands in slices(len(frequencies), BLOCK * max(int(cost.A_TASK / a_task), 1)):
                own = series[part], paths.weights[part], drivers, own_groups, layers
                work.append((part, bands, tasks.WaveTask(frequencies[bands], self.unit, *own)))
        return work, len(frequencies) / BLOCK * (a_band * math.ceil(count / group / groups) + count * a_path)

    def stretch_transforms(
        self,
        k: int,
        accuracy: Accuracy,
        paths: PathSet,
        *,
        bundle: int = BUNDLE,
        deals: tuple[tuple[tasks.Layer, ...], ...] = (),
    ) -> Array:
        """``(1 + deals, variants, frequencies)``, for one repeat of stretch k."""
        nodes = self.nodes(accuracy.fineness)
        of_deals = sum(len(layer.vectors) * len(layer.periods) + 1 for layer in itertools.chain(*deals))
        more = cost.of_reading_waves(of_deals, nodes) if deals else 0.0
        work, seconds = self.wave_tasks(k, accuracy, paths, bundle=bundle, effort=lambda own: own + more)
        sums = np.zeros((1 + len(deals), paths.replicates + 1, accuracy.frequencies.count), complex)
        results = self.run(tasks.summed_waves, [tasks.DealsTask(task, deals) for *_, task in work], seconds)
        for found, (part, bands, task) in zip(results, work, strict=True):
            for group, replicate in enumerate(replicates_of(part, task, paths).tolist()):
                sums[:, replicate, bands] += found[:, group]
        return np.einsum("vr,drk->dvk", variants_of(paths.replicates), sums)

    def transforms(self, accuracy: Accuracy, pilot: Aim | None = None) -> Array:
        """Those of the whole horizon."""
        paths = (self.paths(k, accuracy.each, pilot=pilot) for k in range(len(self.stretches)))
        return self.over_horizon([self.stretch_transforms(k, accuracy, own) for k, own in enumerate(paths)])

    def spectrum(self, accuracy: Accuracy, transforms: Array, mean: Figure) -> Spectrum:
        return Spectrum(
            frequencies=accuracy.frequencies,
            real=np.ascontiguousarray(transforms.real),
            imaginary=np.ascontiguousarray(transforms.imag),
            outside=self.outside,
            exact_mean=mean,
            scenarios=accuracy.each * self.replicates,
        )

    def over_horizon(self, by_stretch: Sequence[Array]) -> Array:
        return math.prod(one**stretch.repeats for one, stretch in zip(by_stretch, self.stretches, strict=True))  # type: ignore[return-value]


def replicates_of(part: slice, task: tasks.WaveTask, paths: PathSet) -> Array:
    """That of each of a task's groups."""
    return np.arange(part.start, part.stop, (part.stop - part.start) // task.groups) // paths.each
