"""The copula as the kernel takes it, with obligors side by side in vector lanes."""

import functools

import numpy as np

from ...kernels.base.jit import Array
from ...kernels.portfolio.losses import ALIKE, FIRST, FIRST_TILE, SIZE
from ...kernels.portfolio.movers import CUT_LANES, DEFAULT_ONLY_CUTS, DRAW_BITS, TILE, Model
from ...parallel import row_chunks
from ..model.loadings import Loadings
from .obligor_order import Roster, tiles_for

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


def _bounds(members: Array, *, grade: Array, sharpness: Array, stay: Array, cuts: Array) -> Array:
    """A lane with no obligor can never pass."""
    grades = np.arange(len(stay))
    bounds = np.empty((len(cuts), len(members), 2, TILE), np.float32)
    for side, by_grade in enumerate((cuts[:, grades, stay], -cuts[:, grades, stay + 1])):
        bounds[:, :, side] = np.where(members == _EMPTY, -np.inf, (by_grade[:, grade] * sharpness)[:, members])
    return bounds


def _rows(members: Array, loadings: Loadings, *, examples: Array, sharpness: Array) -> tuple[Array, Array, Array]:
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
    slopes[row_of_cell[cells], lane[held]] = values[held, column] * sharpness[obligors[held]]
    return *np.divmod(np.flatnonzero(used), indices), slopes


def _quick_cuts(cuts: Array) -> Array:
    legs, grades, count = cuts.shape
    if count == DEFAULT_ONLY_CUTS:
        return np.empty((legs, 0, CUT_LANES), np.float32)
    quick = np.full((legs, grades, -(-(count - 1) // CUT_LANES) * CUT_LANES), np.inf, np.float32)
    quick[..., : count - 1] = cuts[..., 1:]
    return quick


def model_of(roster: Roster, loadings: Loadings, *, grade: Array, stay: Array, cuts: Array) -> Model:
    """`grade` is by obligor, in the roster's order."""
    examples = roster.examples
    own_risk = np.sqrt(1 - loadings.variance[examples])
    sharpness = 1 / own_risk
    members = _members(roster.groups)
    tiles, indices, slopes = [], [], []
    for part in row_chunks(len(members), max(TILE * loadings.values.shape[1], loadings.basis.shape[1])):
        tile, index, rows = _rows(members[part], loadings, examples=examples, sharpness=sharpness)
        tiles.append(part.start + tile)
        indices.append(index)
        slopes.append(rows)
    return Model(
        grade=grade,
        sharpness=sharpness,
        own_risk=own_risk.astype(np.float32),
        stay=stay,
        cuts=cuts,
        quick_cuts=_quick_cuts(cuts),
        bounds=_bounds(members, grade=grade, sharpness=sharpness, stay=stay, cuts=cuts),
        first_row=np.searchsorted(np.concatenate(tiles), np.arange(len(members) + 1)),
        index_of_row=np.concatenate(indices),
        slopes=np.concatenate(slopes),
        quantiles=_normal_quantiles(),
    )
