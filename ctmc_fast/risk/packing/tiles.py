"""The obligors' cuts and loadings as the kernel takes them.

A *tile* holds 32 obligors side by side, one in each *lane* of the processor's vectors. An obligor's own risk has the
standard deviation σ. Its *slopes* are its loadings over σ, and its *bounds* are the two cuts around no move, over σ.
"""

import dataclasses
import functools

import numpy as np

from ...base.parallel import row_chunks
from ...kernels.base.jit import Array
from ...kernels.portfolio.losses import ALIKE, FIRST, FIRST_TILE, SIZE
from ...kernels.portfolio.movers import CUT_LANES, DEFAULT_ONLY_CUTS, DRAW_BITS, TILE, Obligors
from ..model.loadings import Loadings
from .obligor_order import ObligorOrder, tiles_for

_EMPTY = -1  # A lane with no obligor.


@functools.cache
def _normal_quantiles() -> Array:
    from scipy import special

    return special.ndtri(np.linspace(0.0, 1.0, 2**DRAW_BITS + 1)).astype(np.float32)


def _members(groups: Array) -> Array:
    """``(tiles, TILE)``: the obligor in each lane."""
    sizes = np.where(groups[:, ALIKE], 1, groups[:, SIZE])
    members = np.full(tiles_for(sizes).sum() * TILE, _EMPTY)
    for first, size, tile in zip(
        groups[:, FIRST].tolist(), sizes.tolist(), groups[:, FIRST_TILE].tolist(), strict=True
    ):
        members[tile * TILE : tile * TILE + size] = np.arange(first, first + size)
    return members.reshape(-1, TILE)


def _bounds(members: Array, *, risk_class: Array, inverse_deviation: Array, stay: Array, cuts: Array) -> Array:
    """A lane with no obligor can never pass."""
    classes = np.arange(len(stay))
    bounds = np.empty((len(cuts), len(members), 2, TILE), np.float32)
    for side, by_class in enumerate((cuts[:, classes, stay], -cuts[:, classes, stay + 1])):
        bounds[:, :, side] = np.where(
            members == _EMPTY, -np.inf, (by_class[:, risk_class] * inverse_deviation)[:, members]
        )
    return bounds


def _rows(
    members: Array, loadings: Loadings, *, examples: Array, inverse_deviation: Array
) -> tuple[Array, Array, Array]:
    """For each index that a tile loads on: the tile, the index, and the slopes."""
    tile, lane = np.nonzero(members != _EMPTY)
    obligors = members[tile, lane]
    positions = examples[obligors]
    values = loadings.values[positions]
    held, column = np.nonzero(values)
    indices = loadings.basis.shape[1]
    cells = tile[held] * indices + loadings.first_index[positions[held]] + column
    used = np.bincount(cells, minlength=1) > 0
    row_of_cell = np.cumsum(used) - 1
    slopes = np.zeros((used.sum(), TILE), np.float32)
    slopes[row_of_cell[cells], lane[held]] = values[held, column] * inverse_deviation[obligors[held]]
    return *np.divmod(np.flatnonzero(used), indices), slopes


def _quick_cuts(cuts: Array) -> Array:
    cut_tables, classes, count = cuts.shape
    if count == DEFAULT_ONLY_CUTS:
        return np.empty((cut_tables, 0, CUT_LANES), np.float32)
    quick = np.full((cut_tables, classes, -(-(count - 1) // CUT_LANES) * CUT_LANES), np.inf, np.float32)
    quick[..., : count - 1] = cuts[..., 1:]
    return quick


@dataclasses.dataclass(frozen=True, eq=False)
class Thresholds:
    """What both engines know of the obligors, in the kernel's order. The fields are as in `Obligors`."""

    order: ObligorOrder
    loadings: Loadings
    risk_class: Array
    stay: Array
    cuts: Array

    @functools.cached_property
    def inverse_deviation(self) -> Array:
        return 1 / self._own_risk()

    def _own_risk(self) -> Array:
        return np.sqrt(1 - self.loadings.variance[self.order.examples])

    @functools.cached_property
    def tiled(self) -> Obligors:
        """Only a simulation needs these."""
        loadings, inverse_deviation, examples = self.loadings, self.inverse_deviation, self.order.examples
        members = _members(self.order.groups)
        tiles, indices, slopes = [], [], []
        for part in row_chunks(len(members), max(TILE * loadings.values.shape[1], loadings.basis.shape[1])):
            tile, index, rows = _rows(members[part], loadings, examples=examples, inverse_deviation=inverse_deviation)
            tiles.append(part.start + tile)
            indices.append(index)
            slopes.append(rows)
        return Obligors(
            risk_class=self.risk_class,
            inverse_deviation=inverse_deviation,
            own_risk=self._own_risk().astype(np.float32),
            stay=self.stay,
            cuts=self.cuts,
            quick_cuts=_quick_cuts(self.cuts),
            bounds=_bounds(
                members, risk_class=self.risk_class, inverse_deviation=inverse_deviation, stay=self.stay, cuts=self.cuts
            ),
            first_row=np.searchsorted(np.concatenate(tiles), np.arange(len(members) + 1)),
            index_of_row=np.concatenate(indices),
            slopes=np.concatenate(slopes),
            quantiles=_normal_quantiles(),
        )
