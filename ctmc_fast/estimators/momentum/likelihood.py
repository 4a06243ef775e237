"""Spells laid out for the kernels of the momentum model."""

import numpy as np

from ...data.spells import CUT_SHORT, Spells
from ...kernels.base.jit import Array
from ...kernels.estimation.likelihood import Sample
from ...kernels.estimation.momentum import (
    CALM,
    DOWNGRADE,
    EXCITED,
    NO_ROW,
    Reviews,
    Statistics,
    Stays,
    review_statistics,
    stay_statistics,
)
from ...models.momentum import Momentum, can_be_excited


def after_downgrade(spells: Spells, kinds: Array) -> Array:
    """Whether each spell follows one that ended in a worse grade than it began in."""
    return spells.follows & (kinds[np.roll(spells.origin, 1), spells.origin] == DOWNGRADE)


class DatedLikelihood:
    """A stay that did not begin with a downgrade is calm throughout, so only the totals of those are kept."""

    def __init__(self, spells: Spells, kinds: Array) -> None:
        h = len(kinds)
        destination = np.where(spells.destination == CUT_SHORT, spells.origin, spells.destination)
        excited = after_downgrade(spells, kinds)
        cell = spells.origin * h + destination
        counts = np.bincount(excited * h * h + cell, minlength=2 * h * h).reshape(2, h, h)
        places = np.flatnonzero(excited)
        by_cell = np.argsort(cell[places].astype(np.min_scalar_type(h * h)), kind="stable")  # Small keys sort by radix.
        self.stays = Stays(starts=np.append(0, np.cumsum(counts[EXCITED])), years=spells.years[places[by_cell]])
        counts = counts * ~np.eye(h, dtype=bool)
        self.calm_jumps = counts[CALM]
        self.calm_years = np.bincount(spells.origin, spells.years * ~excited, h)
        self.seen = np.nonzero(counts.sum(axis=0))
        self.seen_counts = counts.sum(axis=0)[self.seen]

    def __call__(self, momentum: Momentum) -> tuple[float, Statistics]:
        h = len(momentum.rates)
        found = Statistics(jumps=np.zeros((2, h, h)), years=np.zeros((2, h)))
        found.jumps[CALM] = self.calm_jumps
        found.years[CALM] = self.calm_years
        exit_rates = momentum.by_copy.sum(axis=2)
        value = stay_statistics(self.stays, momentum.ratios[momentum.kinds], exit_rates, momentum.relaxation, found)
        value += self.seen_counts @ np.log(momentum.rates[self.seen]) - exit_rates[CALM] @ self.calm_years
        return float(value), found


class SnapshotLikelihood:
    """Each distinct observation becomes up to four, from either copy of its first grade to either of its second."""

    def __init__(self, spells: Spells, kinds: Array, default: int | None) -> None:
        h = len(kinds)
        gaps, gap = np.unique(spells.years, return_inverse=True)
        ends = h - CUT_SHORT
        keys, cell = np.unique((gap * h + spells.origin) * ends + spells.destination - CUT_SHORT, return_inverse=True)
        gap, origin, destination = np.unravel_index(keys, (len(gaps), h, ends))
        survived = destination == 0
        destination = np.where(survived, default or 0, destination + CUT_SHORT)

        has_copy = np.column_stack([np.ones(h, dtype=bool), can_be_excited(kinds)])
        exists = has_copy[origin][:, :, None] & has_copy[destination][:, None, :]
        of_cell, first_copy, second_copy = np.nonzero(exists)
        rows = np.full(exists.shape, NO_ROW)
        rows[exists] = np.arange(len(of_cell))
        self.reviews = Reviews(cell=cell, follows=spells.follows, rows=rows)
        self.sample = Sample(
            gaps=gaps,
            starts=np.searchsorted(gap[of_cell], np.arange(len(gaps) + 1)),
            origin=origin[of_cell] + h * first_copy,
            destination=destination[of_cell] + h * second_copy,
            weight=np.ones(len(of_cell)),
            exact=(destination[of_cell] == default) & spells.exact_default,
            survived=survived[of_cell],
        )
        self._filtered = np.empty((len(cell), 2))

    def __call__(self, momentum: Momentum) -> tuple[float, Statistics]:
        h = len(momentum.rates)
        found = Statistics(jumps=np.zeros((2, h, h)), years=np.zeros((2, h)))
        return review_statistics(momentum.doubled(), self.sample, self.reviews, self._filtered, found), found

    def excited_at_starts(self, momentum: Momentum) -> Array:
        """For each gap, the chance that the obligor begins it excited, given its ratings up to then."""
        self(momentum)
        return self._filtered[:, EXCITED] / self._filtered.sum(axis=1)


Likelihood = DatedLikelihood | SnapshotLikelihood


def likelihood_of(spells: Spells, kinds: Array, default: int | None) -> Likelihood:
    """Call it with the parameters, for the log-likelihood and the expected totals."""
    return SnapshotLikelihood(spells, kinds, default) if spells.snapshots else DatedLikelihood(spells, kinds)
