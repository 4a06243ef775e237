"""What deals would change, on the paths of an integration.

A *deal* is a group of trades that is added by itself. It multiplies each path's waves by those of its obligors. Where
the book already holds one, the waves of that holding are divided out, and come back with the trades added to them.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ...base.parallel import slices
from ...kernels.base.jit import Array
from ...kernels.integration.outcomes import Nodes
from ...kernels.integration.paths import DIVIDE
from ..packing.book import Prepared
from ..packing.holdings import NO_OBLIGOR, holdings_on
from . import tasks
from .axes import axes_of
from .budget import fewest_each
from .frequencies import Frequencies
from .integrator import BUNDLE, Accuracy, SheetBook
from .paths import Aim, Stretch
from .run import Integration
from .sheets import step_of
from .span import narrowed, regridded, with_margins
from .spectrum import VALUE, Errors, Measured, Spectrum

_SMALL_DEAL = 0.05  # Of the span: a deal that could lose or gain less just widens it by that much.
_MOST_NUMBERS = 1 << 22  # In the transforms of the deals of one pass.


def _var_by_variant(spectrum: Spectrum, level: float) -> Array:
    """From each one's chance beyond VaR, and the slope of the quantiles there."""
    edge = spectrum.edge(level)
    chances = spectrum.means(edge.above + 0.5 * edge.at)
    gaps = chances - chances[VALUE]
    error = float(edge.errors.total)
    return edge.loss + gaps * spectrum.moves_of_var(level, error)[0] / error


def _change(before: Spectrum, after: Spectrum, measure: str, level: float, size: float) -> Measured:
    """In a smooth book the two figures err together. Among lumps they may differ by up to the deal's `size`."""
    both = before, after
    lumpiness = max(one.lumpiness(one.quantile(level)) for one in both)
    if measure == "es":
        changes = after.es_by_variant(level) - before.es_by_variant(level)
        blur = lumpiness * min(math.hypot(*(one.blur_of_es(level) for one in both)), size)
        wrapped = after.error_of_wrapping(level, changes[VALUE], size)
        return Measured(changes[VALUE], Errors.of(changes).and_also(Errors(0.0, 0.0, blur, wrapped)))
    changes = _var_by_variant(after, level) - _var_by_variant(before, level)
    if lumpiness or before.frequencies.is_exact:
        errors = before.measured(measure, level).errors.and_also(after.measured(measure, level).errors)
        return Measured(changes[VALUE], errors)
    return Measured(changes[VALUE], Errors.of(changes).and_also(Errors(0.0, 0.0, before.frequencies.step / 2)))


class Deals:
    """`side` has their trades, `twins` each of its obligors' place in the book, and `deal_of` its deal."""

    def __init__(self, run: Integration, side: Prepared, twins: Array, deal_of: Array) -> None:
        held = holdings_on(run.integrator.prepared.holdings, twins)
        self._with_trades = SheetBook(side, [held, side.holdings])
        self._without = SheetBook(side, [held])
        self.integrator = run.integrator.beside(self._with_trades, self._without)
        self.integrator.axes = [axes_of(self.integrator, stretch) for stretch in self.integrator.stretches]
        self._is_held, self._deal_of, self._mean = twins != NO_OBLIGOR, deal_of, run.distribution.exact_mean
        self.count = int(deal_of.max()) + 1
        alone = SheetBook(side, [side.holdings])
        self._least, self._most = (
            np.bincount(deal_of, alone.by_obligor(end)) for end in (lambda one: one.least, lambda one: one.most)
        )
        each = max(
            run.accuracy.each if self.integrator.replicates == run.integrator.replicates else 0,
            fewest_each(self.integrator),
        )
        self.accuracy = run.accuracy._replace(frequencies=self._widened(run.accuracy.frequencies, side), each=each)

    def _widened(self, grid: Frequencies, side: Prepared) -> Frequencies:
        """To hold the book with each deal too."""
        gain, loss = min(self._least.min(), 0.0), max(self._most.max(), 0.0)
        step = step_of([*self.integrator.book.holdings, side.holdings]) if grid.step or grid.least == grid.most else 0.0
        low, high = grid.low + gain, grid.high + loss
        if grid.is_exact or loss - gain > _SMALL_DEAL * grid.span:
            low, high = with_margins(low, high)
        wide = Frequencies.covering(low, high, grid.count, step=0.0, least=grid.least + gain, most=grid.most + loss)
        if loss - gain > _SMALL_DEAL * grid.span:
            low, high = narrowed(self.integrator, wide, lambda *pilot: np.concatenate(list(self._transforms(*pilot))))
        count = max(grid.count * max((high - low) / grid.span - _SMALL_DEAL, 1.0), 0 if not grid.is_exact else 128)
        return regridded(dataclasses.replace(wide, step=step), low, high, count)

    def _layers(self, deal: int, stretch: Stretch, nodes: Nodes) -> Iterator[tasks.Layer]:
        for book in (self._without, self._with_trades):
            for sheet, periods in book.in_stretch(stretch):
                is_own, is_held = self._deal_of[sheet.obligors] == deal, self._is_held[sheet.obligors]
                if (is_own & is_held).any():
                    operation = {"operation": DIVIDE} if book is self._without else {}
                    yield self.integrator.layer(sheet, is_own & is_held, periods, nodes, size=1, **operation)
                if book is self._with_trades and (is_own & ~is_held).any():
                    yield self.integrator.layer(sheet, is_own & ~is_held, periods, nodes, size=BUNDLE)

    def _transforms(self, accuracy: Accuracy, pilot: Aim | None = None) -> Iterator[Array]:
        """For some deals at a time: ``(1 + deals, variants, frequencies)``, with the book alone first."""
        integrator = self.integrator
        nodes = integrator.nodes(accuracy.fineness, accuracy.frequencies.top)
        most = _MOST_NUMBERS // (accuracy.frequencies.count * (integrator.replicates + 3)) + 1
        for some in slices(self.count, most):
            by_stretch = []
            for k, stretch in enumerate(integrator.stretches):
                deals = tuple(tuple(self._layers(deal, stretch, nodes)) for deal in range(some.start, some.stop))
                bundle = 1 if self._is_held.any() else BUNDLE
                paths = integrator.paths(k, accuracy.each, pilot=pilot)
                by_stretch.append(integrator.stretch_transforms(k, accuracy, paths, bundle=bundle, deals=deals))
            yield integrator.over_horizon(by_stretch)

    def changes(self, accuracy: Accuracy, measure: str, level: float) -> list[Measured]:
        """By deal."""
        found: list[Measured] = []
        for transforms in self._transforms(accuracy):
            before, *afters = (self.integrator.spectrum(accuracy, one, self._mean) for one in transforms)
            for after in afters:
                size = self._most[len(found)] - self._least[len(found)]
                found.append(
                    _change(before, after, measure, level, size)
                    if size
                    else Measured(self._most[len(found)], Errors(0.0, 0.0, 0.0))
                )
        return found
