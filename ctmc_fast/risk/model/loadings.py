"""Loadings on indices, which are chosen so that each obligor loads on few.

A *loading* is the weight of a systematic factor in an obligor's credit index. An *index* here is a combination of the
factors, and the *basis* turns independent factors into indices. Where the loadings point in few directions, as they do
by sector, each direction is an index. Otherwise the indices are the factors as the user gave them, correlated, on which
loadings are mostly sparse.
"""

from typing import NamedTuple

import numpy as np

from ...base.coded import factorize, first_places
from ...base.parallel import row_chunks
from ...kernels.base.jit import Array

_MOST_DIRECTIONS = 512
_POSITIONS_A_DIRECTION = 16  # With fewer, finding the indices would cost more than it saves.
_DIRECTION_ROUNDING = 2.0**-30
_SAME_DIRECTION = 1e-8  # Less than the rounding of the kernel's slopes.
_TRIAL_ROWS = 4096


class Loadings(NamedTuple):
    """By position. Column j of `values` is on index ``first_index + j``."""

    values: Array
    first_index: Array
    basis: Array  # As in `Timeline`.
    variance: Array  # wᵀΣw.

    @property
    def factors(self) -> int:
        return len(self.basis) or self.basis.shape[1]

    def on_factors(self, positions: Array) -> Array:
        """The loadings on independent factors."""
        values = self.values[positions]
        if values.shape[1] == 1 and len(self.basis):
            return values * self.basis.T[self.first_index[positions]]
        return values @ self.basis.T if len(self.basis) else values


def _number(keys: Array) -> tuple[Array, Array]:
    """Number equal keys in order of first appearance, and give the first place of each."""
    codes, distinct = factorize(keys, "loadings")
    return codes, first_places(codes, len(distinct))


def _project(table: Array) -> Array:
    """One number for each row, which other rows are most unlikely to share."""
    probe = np.random.default_rng(0).uniform(1.0, 2.0, table.shape[1])
    return np.einsum("ij,j->i", table, probe)


def _directions(table: Array, most: int) -> tuple[Array, Array, Array] | None:
    """Each row's length and direction, and those as unit vectors; None if there are more than `most`."""
    lengths = np.sqrt(np.einsum("ij,ij->i", table, table))
    divisors = np.where(lengths > 0, lengths, 1.0)
    codes, firsts = _number(np.round(_project(table) / divisors / _DIRECTION_ROUNDING))
    if len(firsts) > most:
        return None
    units = table[firsts] / divisors[firsts, None]
    for part in row_chunks(*table.shape):
        if np.abs(units[codes[part]] * lengths[part, None] - table[part]).max() > _SAME_DIRECTION:
            return None
    return lengths, codes, units


def on_one_factor(values: Array) -> Loadings:
    return Loadings(values[:, None], np.zeros(len(values), np.int64), basis=np.empty((0, 1)), variance=values**2)


def on_indices(table: Array, root: Array | None) -> Loadings:
    """From a portfolio's loadings, and the root of the factors' correlation if they have one."""
    n, k = table.shape
    if k == 1:
        return on_one_factor(table[:, 0])
    most = min(_MOST_DIRECTIONS, n // _POSITIONS_A_DIRECTION)
    if _directions(table[:_TRIAL_ROWS], most) and (found := _directions(table, most)):
        lengths, codes, units = found
        combinations = units if root is None else units @ root
        deviations = np.linalg.norm(combinations, axis=1)
        strengths = lengths * deviations[codes]
        basis = combinations.T / np.where(deviations > 0, deviations, 1.0)
        return Loadings(strengths[:, None], codes, basis=np.ascontiguousarray(basis), variance=strengths**2)

    variance = np.empty(n)
    for part in row_chunks(n, k):
        independent = table[part] if root is None else table[part] @ root
        variance[part] = np.einsum("ij,ij->i", independent, independent)
    basis = np.empty((0, k)) if root is None else np.ascontiguousarray(root.T)
    return Loadings(table, np.zeros(n, np.int64), basis=basis, variance=variance)


class Directions(NamedTuple):
    """Each of some positions loads on the independent factors by its strength times one of the `vectors`."""

    vectors: Array  # (directions, factors), of length 1 or 0
    of_position: Array
    strengths: Array


def directions_of(loadings: Loadings, positions: Array) -> Directions:
    """However many they are."""
    if loadings.values.shape[1] == 1:
        vectors = np.ascontiguousarray(loadings.basis.T) if len(loadings.basis) else np.ones((1, 1))
        return Directions(vectors, loadings.first_index[positions], loadings.values[positions, 0])
    table = loadings.on_factors(positions)
    if found := _directions(table, len(table)):
        lengths, codes, units = found
        return Directions(units, codes, lengths)
    lengths = np.linalg.norm(table, axis=1)
    return Directions(table / np.where(lengths > 0, lengths, 1.0)[:, None], np.arange(len(table)), lengths)


def patterns(loadings: Loadings) -> Array:
    """A key by position that brings together those on the same indices."""
    values = loadings.values
    if values.shape[1] == 1:
        return loadings.first_index
    return np.concatenate([_project(values[part] != 0) for part in row_chunks(*values.shape)])


def common_profiles(loadings: Loadings, kind: Array, positions: Array | slice, fewest: int) -> Array:
    """Number the sets of at least `fewest` of the `positions` that share their loadings and `kind`. Others get -1."""
    values = loadings.values[positions]
    traits = np.column_stack([_project(values), loadings.first_index[positions], kind[positions]])
    keys = _project(traits)
    ascending = np.sort(keys)
    common = np.unique(ascending[fewest - 1 :][ascending[fewest - 1 :] == ascending[: max(len(keys) - fewest + 1, 0)]])
    profile = np.full(len(keys), -1)
    if not len(common):
        return profile
    members = np.flatnonzero(np.isin(keys, common))
    codes, firsts = _number(keys[members])
    for part in row_chunks(len(members), values.shape[1]):  # One whose key only clashes is left out.
        own, example = members[part], members[firsts[codes[part]]]
        same = (values[own] == values[example]).all(axis=1) & (traits[own] == traits[example]).all(axis=1)
        profile[own[same]] = codes[part][same]
    return profile
