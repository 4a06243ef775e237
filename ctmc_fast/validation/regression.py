"""The backtest of a regression: each member has its covariates on its cohort's date.

Clocks advance, and shared series follow what happened.
"""

import numpy as np

from ..base.errors import InputError, in_context, listing
from ..base.notes import Note
from ..data.cleaned_records import CleanedRecords
from ..data.forecasts import Forecasts
from ..estimators.regression.columns import column_named, values_in
from ..estimators.regression.dates import usual_gap
from ..kernels.base.jit import Array
from ..loans.covariates import values_of
from ..loans.curves import rows_at
from ..loans.predictor import Predictor
from ..loans.regression_curves import RegressionCurves
from .cohorts import SHARES, pds_while_watched
from .predictions import Observed, Outlook, Prediction, exits_in, of_members, places_in


def _paths_by_cohort(
    predictor: Predictor, cleaned: CleanedRecords, dates: Array, series: list[str]
) -> list[Forecasts | None]:
    """The shared covariates as they turned out: their mean over each date's records that begin a step."""
    if not series:
        return [None] * (len(dates) - 1)
    gap = predictor.step or usual_gap(cleaned) / cleaned.clock.year
    ticks = gap * cleaned.clock.year
    date = np.round((cleaned.ticks - cleaned.span.start) / ticks).astype(np.int64)
    firsts = np.round((dates - cleaned.span.start) / ticks).astype(np.int64)
    columns = {}
    for name in series:
        values = cleaned.covariates[column_named(cleaned, name)].astype(float)
        known = np.isfinite(values) & cleaned.followed()
        counts = np.bincount(date[known], minlength=firsts[-1] + 1)
        latest = np.maximum.accumulate(np.where(counts > 0, np.arange(len(counts)), np.argmax(counts > 0)))
        columns[name] = np.bincount(date[known], values[known], len(counts))[latest] / np.maximum(counts[latest], 1)
    spans = [np.arange(first, max(last, first + 1)) for first, last in zip(firsts[:-1], firsts[1:], strict=True)]
    return [
        Forecasts({"time": (span - span[0]) * gap} | {name: one[span] for name, one in columns.items()})
        for span in spans
    ]


class RegressionOutlook(Outlook):
    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor._replace(has_outcomes=False)  # The records already hold each step's own values.

    def predict(self, observed: Observed, notes: list[Note]) -> Prediction:
        if (members := observed.members) is None:
            raise InputError("A regression's PDs depend on each obligor's covariates, so its backtest needs Histories.")
        predictor, cleaned = self._predictor, members.cleaned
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
        if names := listing(map(repr, series)):
            text = f"The PDs use {names} as it turned out, so they test the model, and not a forecast."
            notes.append(Note(text, code="actual_series"))

        if moved := listing(repr(name) for name in own if name in predictor.drifts and name not in predictor.clocks):
            text = (
                f"The PDs hold {moved} at each cohort's date. To test them as `indexed=` covariates, pass a "
                f"`portfolio=`, and the economy that followed as `forecasts=` to its chains."
            )
            notes.append(Note(text, code="covariate_frozen"))

        pds, chances = np.empty((2, len(record)))
        is_withdrawn = members.is_withdrawn
        cut_short = np.empty((len(SHARES), np.count_nonzero(is_withdrawn)))
        for k, paths in enumerate(_paths_by_cohort(predictor, cleaned, members.dates, series)):
            if not len(some := np.flatnonzero(cohort == k)):
                continue
            theirs = {name: column[some] for name, column in values.items()}
            curves = RegressionCurves(
                predictor, count=len(some), values=theirs, forecasts=paths, clocks=predictor.clocks
            )
            state_of = places_in(curves.states, curves.unobserved, observed, notes)
            state = state_of[grade[some]]
            (rows,) = rows_at(curves, state, observed.horizons[:1])
            pds[some], chances[some] = rows[curves.default], rows[state_of[reached[some]], np.arange(len(some))]
            if len(gone := np.flatnonzero(is_withdrawn[some])):
                by_share = rows_at(curves.at(gone), state[gone], SHARES * observed.horizons[0])
                exited = by_share[:, exits_in(curves.states, curves.default, observed)].sum(axis=1)
                cut_short[:, cohort[is_withdrawn] == k] = pds_while_watched(by_share[:, curves.default], exited)
        return of_members(observed, pds=pds, chances=chances, cut_short=cut_short)
