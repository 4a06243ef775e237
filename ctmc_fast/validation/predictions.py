"""What a model predicts for the obligors of some data, beside what they did.

Defaults are independent given the cycle's factor. So a prediction is their mean and variance by period and grade, at
each of some *nodes* of that factor. A model with no cycle has one node.
"""

from typing import NamedTuple

import numpy as np

from .. import labels
from ..data.cleaned_records import WITHDRAWN, CleanedRecords
from ..data.cohorts import Members
from ..data.forecasts import Forecasts
from ..errors import InputError, in_context, listing
from ..estimators.regression.columns import column_named, values_in
from ..estimators.regression.dates import usual_gap
from ..hints import Label
from ..kernels.base.jit import Array
from ..loans.covariates import values_of
from ..loans.curves import rows_at
from ..loans.predictor import Predictor
from ..loans.regression_curves import RegressionCurves
from ..models.checked import CheckedChain
from ..models.cycle import CreditCycle
from ..notes import Note
from ..parallel import row_chunks

FACTORS = np.linspace(-6.0, 6.0, 601)


class Observed(NamedTuple):
    """`counts` are ``(periods, h, h)``, with none from default or another exit."""

    states: tuple[Label, ...]
    default: int
    periods: tuple[Label, ...]
    horizons: Array
    counts: Array

    @property
    def obligors(self) -> Array:
        return self.counts.sum(axis=2)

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


class Prediction(NamedTuple):
    weights: Array  # By node.
    means: Array  # (nodes, periods, h)
    variances: Array
    scores: Scores
    log_likelihood: float
    ruled_out: Array  # (h, h): the moves that happened, though they had no chance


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


def _from_matrices(matrices: Array, weights: Array, default: int, places: Array, observed: Observed) -> Prediction:
    """`matrices` are ``(nodes, 1 or periods, h, h)`` over the model's states."""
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
    means = observed.obligors * pds
    mean_pds = np.broadcast_to(np.tensordot(weights, pds, 1), observed.obligors.shape)
    scores = Scores(mean_pds.ravel(), observed.obligors.ravel(), observed.defaults.ravel())
    return Prediction(weights, means, means * (1 - pds), scores, float(log_likelihood), ruled_out)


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
    return _from_matrices(matrices[None, place], np.ones(1), default, places, observed)


def of_cycle(cycle: CreditCycle, chain: CheckedChain, observed: Observed, notes: list[Note]) -> Prediction:
    """`chain` is its long-run one."""
    default = labels.need_default(chain.states, chain.default)
    if not np.allclose(observed.horizons, cycle.horizon):
        raise InputError(f"The cycle's periods last {cycle.horizon:g} years, and the data's must too.")
    weights = np.exp(-0.5 * FACTORS**2)
    places = places_in(chain.states, chain.unobserved, observed, notes)
    return _from_matrices(cycle.matrix(FACTORS)[:, None], weights / weights.sum(), default, places, observed)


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


def of_regression(
    predictor: Predictor, cleaned: CleanedRecords, members: Members, observed: Observed, notes: list[Note]
) -> Prediction:
    """Each member has its covariates on its cohort's date. Clocks advance, and shared series follow what happened."""
    places, reached = members.after_one_period(cleaned)
    places, reached = places[reached != WITHDRAWN], reached[reached != WITHDRAWN]
    cohort, record = members.cohort[places], members.record[places]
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

    grade, pds, chances = cleaned.state[record], *np.empty((2, len(record)))
    for k, paths in enumerate(_paths_by_cohort(predictor, cleaned, members.dates, series)):
        if not len(some := np.flatnonzero(cohort == k)):
            continue
        theirs = {name: column[some] for name, column in values.items()}
        curves = RegressionCurves(predictor, count=len(some), values=theirs, forecasts=paths, clocks=predictor.clocks)
        state_of = places_in(curves.states, curves.unobserved, observed, notes)
        rows = rows_at(curves, state_of[grade[some]], float(observed.horizons[0]))
        pds[some], chances[some] = rows[curves.default], rows[state_of[reached[some]], np.arange(len(some))]
    cell, shape = cohort * cleaned.h + grade, (1, *observed.obligors.shape)
    means, variances = (np.bincount(cell, one, observed.obligors.size).reshape(shape) for one in (pds, pds * (1 - pds)))
    ruled_out = np.zeros((cleaned.h, cleaned.h), dtype=bool)
    ruled_out[grade[chances == 0], reached[chances == 0]] = True
    log_likelihood = -np.inf if ruled_out.any() else float(np.log(chances).sum())
    scores = Scores(pds, np.ones(len(pds)), 1.0 * (reached == observed.default))
    return Prediction(np.ones(1), means, variances, scores, log_likelihood, ruled_out)
