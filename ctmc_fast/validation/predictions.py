"""What a model predicts for the obligors of some data, beside what they did.

Defaults are independent given the cycle's factor. So a prediction is their mean and variance by period and grade, at
each of some *nodes* of that factor. A model with no cycle has one node.
"""

from typing import NamedTuple

import numpy as np

from ..base import labels
from ..base.errors import InputError, in_context, listing
from ..base.hints import Label
from ..base.notes import Note
from ..base.parallel import row_chunks
from ..data.cleaned_records import CleanedRecords
from ..data.forecasts import Forecasts
from ..estimators.regression.columns import column_named, values_in
from ..estimators.regression.dates import usual_gap
from ..kernels.base.jit import Array
from ..loans.covariates import values_of
from ..loans.curves import rows_at
from ..loans.predictor import Predictor
from ..loans.regression_curves import RegressionCurves
from ..models.checked import CheckedChain
from ..models.cycle import CreditCycle
from .cohorts import SHARES, Cohorts, interpolated, pds_while_watched

FACTORS = np.linspace(-6.0, 6.0, 601)
_LEAST_LEAVING = 1e-9  # Any smaller chance is spread over a period as evenly as this one.


class Observed(NamedTuple):
    """`counts` are ``(periods, h, h)``: of those who were followed throughout, with none from default or an exit."""

    states: tuple[Label, ...]
    default: int
    periods: tuple[Label, ...]
    horizons: Array
    counts: Array
    exits: list[int]
    withdrawn: Array | None = None  # As `Cohorts.withdrawn_by_share` gives them, if there are any.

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


def _exits_in(states: tuple[Label, ...], default: int, observed: Observed) -> list[int]:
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


def _from_matrices(
    matrices: Array, cut_short: Array | None, *, weights: Array, default: int, places: Array, observed: Observed
) -> Prediction:
    """`matrices` are ``(nodes, 1 or periods, h, h)``. They and `cut_short` go by the model's states."""
    from scipy import special

    rows = matrices[:, :, places]
    pds, chances = rows[..., default], rows[..., places]
    if not observed.has_migration:  # Counts of defaults alone do not say where the survivors went.
        chances = np.eye(len(places)) * (1 - pds[..., None])
    chances[..., observed.default] = pds
    logs = np.log(np.maximum(chances, np.finfo(float).tiny))
    by_node = np.einsum("ntij,tij->nt", np.broadcast_to(logs, (len(weights), *observed.counts.shape)), observed.counts)
    ruled_out = ((observed.counts > 0) & (chances.max(axis=0) == 0)).any(axis=0)
    log_likelihood = -np.inf if ruled_out.any() else special.logsumexp(by_node, b=weights[:, None], axis=0).sum()
    moments = _moments(pds, None if cut_short is None else cut_short[..., places], observed)
    mean_pds = np.broadcast_to(np.tensordot(weights, pds, 1), observed.followed.shape)
    scores = Scores(mean_pds.ravel(), observed.followed.ravel(), observed.defaults.ravel())
    return Prediction(weights, moments, scores, float(log_likelihood), ruled_out)


def of_chain(chain: CheckedChain, observed: Observed, notes: list[Note]) -> Prediction:
    default = labels.need_default(chain.states, chain.default)
    if chain.only_length is not None and not np.allclose(observed.horizons, chain.only_length):
        raise InputError(
            f"The matrix covers {chain.only_length:g} years, and the data {observed.horizons[0]:g}. "
            "Estimate a chain from it with `fit_em`."
        )
    if not chain.is_steady and chain.only_length is None and len(observed.periods) > 1:
        notes.append(Note("Every period was set against the chain's chances from its own time 0.", "from_time_zero"))
    lengths, place = np.unique(observed.horizons, return_inverse=True)
    matrices = np.concatenate(
        [chain.matrices(lengths[part]) for part in row_chunks(len(lengths), len(chain.states) ** 2)]
    )
    places = places_in(chain.states, chain.unobserved, observed, notes)
    cut_short = None
    if observed.withdrawn is not None:
        on_the_way = chain.matrices(SHARES * lengths[0])[:, None]
        exited = on_the_way[..., _exits_in(chain.states, default, observed)].sum(axis=-1)
        cut_short = pds_while_watched(on_the_way[..., default], exited)
    return _from_matrices(
        matrices[None, place], cut_short, weights=np.ones(1), default=default, places=places, observed=observed
    )


def of_cycle(cycle: CreditCycle, chain: CheckedChain, observed: Observed, notes: list[Note]) -> Prediction:
    """`chain` is its long-run one. Within a period, defaults and exits come at a constant hazard."""
    default = labels.need_default(chain.states, chain.default)
    if not np.allclose(observed.horizons, cycle.horizon):
        raise InputError(f"The cycle's periods last {cycle.horizon:g} years, and the data's must too.")
    weights = np.exp(-0.5 * FACTORS**2)
    places = places_in(chain.states, chain.unobserved, observed, notes)
    matrices = cycle.matrix(FACTORS)
    cut_short = None
    if observed.withdrawn is not None:
        pds, exiting = matrices[..., default], matrices[..., _exits_in(chain.states, default, observed)].sum(axis=-1)
        leaving = (pds + exiting).clip(_LEAST_LEAVING, 1.0)
        done = (1 - (1 - leaving) ** SHARES[:, None, None]) / leaving
        cut_short = pds_while_watched(done * pds, done * exiting)
    return _from_matrices(
        matrices[:, None], cut_short, weights=weights / weights.sum(), default=default, places=places, observed=observed
    )


def _paths_by_cohort(
    predictor: Predictor, cleaned: CleanedRecords, dates: Array, series: list[str]
) -> list[Forecasts | None]:
    """The shared covariates as they turned out: their mean over each date's records."""
    if not series:
        return [None] * (len(dates) - 1)
    gap = predictor.step or usual_gap(cleaned) / cleaned.clock.year
    ticks = gap * cleaned.clock.year
    date = np.round((cleaned.ticks - cleaned.span.start) / ticks).astype(np.int64)
    firsts = np.round((dates - cleaned.span.start) / ticks).astype(np.int64)
    columns = {}
    for name in series:
        values = cleaned.covariates[column_named(cleaned, name)].astype(float)
        known = np.isfinite(values)
        counts = np.bincount(date[known], minlength=firsts[-1] + 1)
        latest = np.maximum.accumulate(np.where(counts > 0, np.arange(len(counts)), np.argmax(counts > 0)))
        columns[name] = np.bincount(date[known], values[known], len(counts))[latest] / np.maximum(counts[latest], 1)
    spans = [np.arange(first, max(last, first + 1)) for first, last in zip(firsts[:-1], firsts[1:], strict=True)]
    return [
        Forecasts({"time": (span - span[0]) * gap} | {name: one[span] for name, one in columns.items()})
        for span in spans
    ]


def _own_pds_cut_short(curves: RegressionCurves, state: Array, observed: Observed) -> Array:
    """``(shares, loans)``."""
    rows = rows_at(curves, state, SHARES * observed.horizons[0])
    return pds_while_watched(
        rows[:, curves.default], rows[:, _exits_in(curves.states, curves.default, observed)].sum(axis=1)
    )


def of_regression(
    predictor: Predictor, cleaned: CleanedRecords, members: Cohorts, observed: Observed, notes: list[Note]
) -> Prediction:
    """Each member has its covariates on its cohort's date. Clocks advance, and shared series follow what happened."""
    cohort, record, grade, reached = members.cohort, members.record, members.grade, members.reached
    series = [name for name in predictor.common if name not in predictor.clocks and name not in predictor.levels]
    own = {
        name: values_in(cleaned, name, record, as_labels=name in predictor.levels)
        for name in predictor.covariates
        if name not in series
    }
    try:
        values = values_of(predictor, own, len(record))
    except InputError as error:
        raise in_context("Among the cohorts' members: ", error) from None
    for name, speed in predictor.clocks.items():
        values[name] += speed * (members.dates[cohort] - cleaned.ticks[record]) / cleaned.clock.year
    if series:
        text = f"The PDs use {listing(map(repr, series))} as it turned out, so they test the model, and not a forecast."
        notes.append(Note(text, code="actual_series"))

    pds, chances = np.empty((2, len(record)))
    is_withdrawn = members.is_withdrawn
    cut_short = np.empty((len(SHARES), np.count_nonzero(is_withdrawn)))
    for k, paths in enumerate(_paths_by_cohort(predictor, cleaned, members.dates, series)):
        if not len(some := np.flatnonzero(cohort == k)):
            continue
        theirs = {name: column[some] for name, column in values.items()}
        curves = RegressionCurves(predictor, count=len(some), values=theirs, forecasts=paths, clocks=predictor.clocks)
        state_of = places_in(curves.states, curves.unobserved, observed, notes)
        state = state_of[grade[some]]
        (rows,) = rows_at(curves, state, observed.horizons[:1])
        pds[some], chances[some] = rows[curves.default], rows[state_of[reached[some]], np.arange(len(some))]
        if len(gone := np.flatnonzero(is_withdrawn[some])):
            cut_short[:, cohort[is_withdrawn] == k] = _own_pds_cut_short(curves.at(gone), state[gone], observed)
    return of_members(members, observed, pds=pds, chances=chances, cut_short=cut_short)


def of_members(members: Cohorts, observed: Observed, *, pds: Array, chances: Array, cut_short: Array) -> Prediction:
    """From each one's PD and its chance of what it did, and the PDs ``(shares, withdrawn members)``."""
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
