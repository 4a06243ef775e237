"""The rate of downgrades against the time since the last one: as observed, and as the fit expects."""

from typing import NamedTuple

import numpy as np

from ...base.parallel import row_chunks
from ...data.spells import CUT_SHORT, Spells
from ...kernels.base.jit import Array
from ...kernels.estimation.momentum import CALM, DOWNGRADE, EXCITED
from ...models.momentum import Momentum
from .likelihood import SnapshotLikelihood, after_downgrade
from .result import Basis

_EDGES = np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 10])  # Years.
_SLICES = 25  # Of each band of time, within which an expected rate is taken as constant.
_GAP_DECIMALS = 2  # Of the logarithm of a gap. Gaps that agree so far share their matrices.


class Downgrades(NamedTuple):
    """By band of the time since the last downgrade, among obligors who have not moved since."""

    since: Array  # The mean of that time.
    years: Array  # At risk.
    observed: Array
    expected: Array
    expected_if_markov: Array


def _by_band(since: Array, weights: Array) -> Array:
    return np.histogram(since, _EDGES, weights=weights)[0]


def _fell(spells: Spells, kinds: Array) -> Array:
    return (spells.destination != CUT_SHORT) & (kinds[spells.origin, spells.destination] == DOWNGRADE)


def _from_stays(basis: Basis) -> Downgrades:
    kinds = basis.momentum.kinds
    stays = basis.spells.where(after_downgrade(basis.spells, kinds))
    cuts = np.append(np.linspace(_EDGES[:-1], _EDGES[1:], _SLICES, endpoint=False).T, _EDGES[-1])
    middles = (cuts[1:] + cuts[:-1]) / 2
    years_up_to = [np.bincount(stays.origin, np.minimum(stays.years, cut), len(kinds)) for cut in cuts]
    years = np.diff(years_up_to, axis=0)  # (slices, h)

    def expected(model: Momentum) -> Array:
        rates = np.sum(model.by_copy, axis=2, where=kinds == DOWNGRADE)
        mixed = rates[CALM] + model.still_excited(middles) * (rates[EXCITED] - rates[CALM])
        return _by_band(middles, np.sum(years * mixed, axis=1))

    return Downgrades(
        since=_by_band(middles, middles * years.sum(axis=1)),
        years=_by_band(middles, years.sum(axis=1)),
        observed=_by_band(stays.years, 1.0 * _fell(stays, kinds)),
        expected=expected(basis.momentum),
        expected_if_markov=expected(basis.markov),
    )


def _from_snapshots(basis: Basis) -> Downgrades:
    """Time counts from the snapshot that showed the downgrade, to the middle of each later gap."""
    gaps, kinds = basis.spells, basis.momentum.kinds
    places = np.arange(len(gaps.years))
    is_new = ~gaps.follows | (gaps.origin != np.roll(gaps.origin, 1))
    first = np.maximum.accumulate(np.where(is_new, places, 0))  # The first gap in the same rating.
    starts = np.cumsum(gaps.years) - gaps.years
    counts = after_downgrade(gaps, kinds)[first] & (gaps.destination != CUT_SHORT)
    since = (starts - starts[first] + gaps.years / 2)[counts]
    years, origin = gaps.years[counts], gaps.origin[counts]
    log_lengths, length = np.unique(np.log(years).round(_GAP_DECIMALS), return_inverse=True)
    excited = SnapshotLikelihood(gaps, kinds, basis.default).excited_at_starts(basis.momentum)[counts]

    def expected(model: Momentum) -> Array:
        chances = np.empty((len(log_lengths), 2, len(kinds)))
        for part in row_chunks(len(log_lengths), 4 * kinds.size):
            chances[part] = np.sum(model.matrices(np.exp(log_lengths[part])), axis=-1, where=kinds == DOWNGRADE)
        return _by_band(
            since, (1 - excited) * chances[length, CALM, origin] + excited * chances[length, EXCITED, origin]
        )

    return Downgrades(
        since=_by_band(since, since * years),
        years=_by_band(since, years),
        observed=_by_band(since, 1.0 * _fell(gaps, kinds)[counts]),
        expected=expected(basis.momentum),
        expected_if_markov=expected(basis.markov),
    )


def downgrades_of(basis: Basis) -> Downgrades:
    """For the bands that have any time at risk."""
    totals = _from_snapshots(basis) if basis.spells.snapshots else _from_stays(basis)
    found = Downgrades(*(column[totals.years > 0] for column in totals))
    return found._replace(since=found.since / found.years)
