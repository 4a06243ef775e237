"""What a model predicts for the obligors of some data, beside what they did.

Defaults are independent given the cycle's factor. So a prediction is their mean and variance by period and grade, at
each of some *nodes* of that factor. A model with no cycle has one node.
"""

import abc
from typing import NamedTuple

import numpy as np

from ..base import labels
from ..base.errors import InputError, listing
from ..base.hints import Label
from ..base.notes import Note
from ..kernels.base.jit import Array
from .cohorts import CohortMembers, interpolated

BYTES_A_CELL = 64.0


class Observed(NamedTuple):
    """`counts` are ``(periods, h, h)``: of those who were followed throughout, with none from default or an exit."""

    states: tuple[Label, ...]
    default: int
    periods: tuple[Label, ...]
    horizons: Array
    counts: Array
    exits: list[int]
    members: CohortMembers | None = None  # If the data are histories.
    withdrawn: Array | None = None  # As `CohortMembers.withdrawn_by_share` gives them, if there are any.

    @property
    def followed(self) -> Array:
        return self.counts.sum(axis=2)

    @property
    def obligors(self) -> Array:
        return self.followed if self.withdrawn is None else self.followed + self.withdrawn[0].sum(axis=2).round()

    @property
    def defaults(self) -> Array:
        return self.counts[..., self.default]

    @property
    def has_migration(self) -> bool:
        moves = self.counts.sum(axis=0) * ~np.eye(len(self.states), dtype=bool)
        return bool(np.delete(moves, self.default, axis=1).any())


class Scores(NamedTuple):
    """Groups of obligors that have one PD."""

    pd: Array
    obligors: Array
    defaults: Array


class Moments(NamedTuple):
    """Of the defaults in some groups of obligors. The first axis is that of the nodes."""

    means: Array
    variances: Array
    slack: Array  # How far a mean may be out either way, since the dates of withdrawals are not known exactly.

    def summed(self, axis: int) -> "Moments":
        return Moments(*(figures.sum(axis=axis) for figures in self))

    def grouped(self, group: Array, count: int) -> "Moments":
        """At one node, from those by obligor."""
        return Moments(*(np.bincount(group, figures[0], count)[None] for figures in self))


class Prediction(NamedTuple):
    weights: Array  # By node.
    moments: Moments  # (nodes, periods, h)
    scores: Scores  # Of those who were followed throughout.
    log_likelihood: float
    ruled_out: Array  # (h, h): the moves that happened, though they had no chance
    whole_pds: Array | None = None  # If each member has its own PD: that over the whole period.
    by_member: Moments | None = None


class Outlook(abc.ABC):
    """A model, as a backtest reads it."""

    usual_horizon = 1.0
    has_cycle = False

    def followed(self, members: CohortMembers, horizon: float, notes: list[Note]) -> CohortMembers:
        """Those that it has PDs for."""
        return members

    @abc.abstractmethod
    def predict(self, observed: Observed, notes: list[Note]) -> Prediction: ...


def _between_ends(means: Array, variances: Array) -> Moments:
    """From figures whose first axis is that of the two ends."""
    return Moments(means.mean(axis=0), variances.mean(axis=0), np.ptp(means, axis=0) / 2)


def places_in(states: tuple[Label, ...], unobserved: tuple[int, ...], observed: Observed, notes: list[Note]) -> Array:
    """Each of the data's states among the model's. One that nobody was in need not be there."""
    starts, is_used = observed.obligors.sum(axis=0) > 0, observed.counts.sum(axis=(0, 1)) > 0
    places = [labels.match_grade(state, states, notes) for state in observed.states]
    for i, place in enumerate(places):
        if (place is None and (starts[i] or is_used[i])) or (starts[i] and place in unobserved):
            raise InputError(
                f"The data have the grade {observed.states[i]!r}, for which the model has no PD. Its states are "
                f"{listing(states, labels.MOST_LISTED)}."
            )
    return np.array([place or 0 for place in places])


def exits_in(states: tuple[Label, ...], default: int, observed: Observed) -> list[int]:
    """The data's exits among a model's states, and those of its own that are named so."""
    found = {labels.find(observed.states[i], states) for i in observed.exits}
    return [i for i, state in enumerate(states) if i != default and (i in found or labels.is_exit(state))]


def _moments(pds: Array, cut_short: Array | None, observed: Observed) -> Moments:
    """`cut_short` are the PDs ``(shares, nodes, h)`` of those who were withdrawn."""
    means = observed.followed * pds
    variances = means * (1 - pds)
    withdrawn = observed.withdrawn
    if withdrawn is None or cut_short is None:
        return Moments(means, variances, np.zeros(means.shape))

    def of_withdrawn(figures: Array) -> Array:
        return np.einsum("etis,sni->enti", withdrawn, figures)

    return _between_ends(means + of_withdrawn(cut_short), variances + of_withdrawn(cut_short * (1 - cut_short)))


def of_grades(observed: Observed, *, weights: Array, pds: Array, chances: Array, cut_short: Array | None) -> Prediction:
    """From each grade's PD, and its `chances` ``(nodes, 1 or periods, h, h)`` of each of the data's states."""
    from scipy import special

    if not observed.has_migration:  # Counts of defaults alone do not say where the survivors went.
        chances = np.eye(len(observed.states)) * (1 - pds[..., None])
    chances[..., observed.default] = pds
    logs = np.log(np.maximum(chances, np.finfo(float).tiny))
    by_node = np.einsum("ntij,tij->nt", np.broadcast_to(logs, (len(weights), *observed.counts.shape)), observed.counts)
    ruled_out = ((observed.counts > 0) & (chances.max(axis=0) == 0)).any(axis=0)
    log_likelihood = -np.inf if ruled_out.any() else special.logsumexp(by_node, b=weights[:, None], axis=0).sum()
    moments = _moments(pds, cut_short, observed)
    mean_pds = np.broadcast_to(np.tensordot(weights, pds, 1), observed.followed.shape)
    scores = Scores(mean_pds.ravel(), observed.followed.ravel(), observed.defaults.ravel())
    return Prediction(weights, moments, scores, float(log_likelihood), ruled_out)


def of_members(observed: Observed, *, pds: Array, chances: Array, cut_short: Array) -> Prediction:
    """From each one's PD and its chance of what it did, and the PDs ``(shares, withdrawn members)``."""
    members = observed.members
    assert members is not None
    cohort, grade, reached, is_withdrawn = members.cohort, members.grade, members.reached, members.is_withdrawn
    h = len(observed.states)
    by_end = np.array([pds, pds])
    by_end[:, is_withdrawn] = interpolated(cut_short, members.watched)
    by_member = _between_ends(by_end[:, None], (by_end * (1 - by_end))[:, None])
    by_cell = by_member.grouped(cohort * h + grade, observed.followed.size)
    moments = Moments(*(figures.reshape(1, *observed.followed.shape) for figures in by_cell))

    is_ruled_out = (chances == 0) & ~is_withdrawn
    ruled_out = np.zeros((h, h), dtype=bool)
    ruled_out[grade[is_ruled_out], reached[is_ruled_out]] = True
    log_likelihood = -np.inf if ruled_out.any() else float(np.log(chances[~is_withdrawn]).sum())
    has_defaulted = reached[~is_withdrawn] == observed.default
    scores = Scores(pds[~is_withdrawn], np.ones(len(has_defaulted)), 1.0 * has_defaulted)
    return Prediction(np.ones(1), moments, scores, log_likelihood, ruled_out, whole_pds=pds, by_member=by_member)
