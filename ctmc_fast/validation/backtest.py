"""Set a model's PDs against the defaults that happened."""

from __future__ import annotations

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError, caution, counted, listing
from ..base.hints import Label, Moment
from ..base.notes import Note, has_code
from ..data.histories import Histories
from ..data.transitions import Transitions, TransitionsLike, as_transitions
from ..estimators.base.fit import name_moves, need_sample_size
from ..estimators.cycle.result import CycleFit
from ..estimators.regression.result import RegressionFit
from ..kernels.base.jit import Array
from ..models.cycle import CreditCycle
from ..portfolio.positions import Portfolio
from ..portfolio.segments import Model
from . import statistics
from .cohorts import SHARES, CohortMembers, cohorts_of
from .outlooks import outlook_of
from .predictions import BYTES_A_CELL, Observed, Prediction
from .result import Backtest, PooledCounts, Tests, findings_of

_DROPPED = ("withdrawals_dropped", "withdrawals_bias")


def _from_transitions(data: Transitions, horizon: float | None) -> Observed:
    need_sample_size(data, "A backtest")
    observations = data._observations
    if observations.rows.exact.any():
        raise InputError(
            "These moves have exact default dates, and so no common periods. Pass the Histories themselves."
        )
    if horizon is not None and not np.allclose(data.horizons, horizon):
        raise InputError(f"`horizon=` is {horizon:g}, but the matrices cover {data.horizons[0]:g} years. Leave it out.")
    default, counts = labels.need_default(data.states, observations.default), data.counts
    exits = labels.exits_among(data.states, default, observations.pooled)
    counts[:, [default, *exits]] = 0.0
    return Observed(data.states, default, data.periods, data.horizons, counts, exits)


def _note_untested(observed: Observed, expected: Array, notes: list[Note]) -> None:
    is_safe = (observed.obligors.sum(axis=0) > 0) & (expected.sum(axis=0) + observed.defaults.sum(axis=0) == 0)
    if safe := [observed.states[i] for i in np.flatnonzero(is_safe)]:
        text = (
            f"The model lets nobody default from {listing(safe)} within one period, so those PDs were not tested, and "
            "the AUC flatters it. Test longer periods if you can."
        )
        notes.append(Note(text, code="grades_not_tested"))


def _cohorts(histories: Histories, horizon: float, first: Moment | None, *, only_one: bool) -> CohortMembers:
    cleaned = histories._cleaned
    start, end = cleaned.window(first, None)
    periods = (end - start) / (horizon * cleaned.clock.year)
    try:
        checks.fits_in_memory(BYTES_A_CELL * periods * cleaned.h * max(cleaned.h, len(SHARES)), "The counts", "")
        dates = cleaned.clock.grid(start, end, horizon)
        if len(dates) > 1:
            return cohorts_of(cleaned, histories.states, dates[:2] if only_one else dates)
    except InputError:  # Each of those refuses too many periods, under the name that `Histories.cohorts` has for it.
        raise InputError(
            f"`horizon={horizon:g}` cuts the records into {periods:,.0f} periods, which are too many to hold. "
            "Choose longer ones."
        ) from None
    since = "" if first is None else f" from {cleaned.show(start)}"
    raise InputError(f"The records span less than one period of {horizon:g} years{since}; choose a shorter `horizon=`.")


def _from_cohorts(states: tuple[Label, ...], members: CohortMembers, horizon: float, notes: list[Note]) -> Observed:
    cleaned = members.cleaned
    default, h, periods = labels.need_default(states, cleaned.default), cleaned.h, len(members.dates) - 1
    cells = ((members.cohort * h + members.grade) * h + members.reached)[~members.is_withdrawn]
    counts = np.bincount(cells, minlength=periods * h * h).reshape(periods, h, h).astype(float)
    names = labels.numbered([cleaned.show(date) for date in members.dates[:-1]])
    observed = Observed(states, default, tuple(names), np.full(periods, horizon), counts, members.exits, members)
    if not members.is_withdrawn.any():
        return observed
    leaving = "a withdrawal or a missing period" if cleaned.has_outcomes else "a withdrawal"
    text = (
        f"Counted up to {leaving}: {counted(members.is_withdrawn.sum(), 'obligor-period')}. The AUC, the Brier "
        "score and the log-likelihood leave those out."
    )
    notes.append(Note(text, code="withdrawals_censored"))
    return observed._replace(withdrawn=members.withdrawn_by_share(h))


def _tests(observed: Observed, prediction: Prediction) -> Tests:
    obligors, defaults, moments, weights = observed.obligors, observed.defaults, prediction.moments, prediction.weights
    members, deciles = observed.members, None
    if members is not None and prediction.whole_pds is not None and prediction.by_member is not None:
        deciles = statistics.by_decile(prediction.whole_pds, members.reached == observed.default, prediction.by_member)
    return Tests(
        cells=statistics.tested(obligors, defaults, moments, weights),
        by_period=statistics.tested(obligors.sum(axis=1), defaults.sum(axis=1), moments.summed(axis=2), weights),
        by_grade=statistics.pooled_over_periods(obligors, defaults, moments, weights),
        by_decile=deciles,
    )


def _totals(tests: Tests, prediction: Prediction) -> PooledCounts:
    by_period = tests.by_period.counts
    return PooledCounts(
        by_period=by_period,
        band=statistics.band(by_period.obligors, prediction.moments.summed(axis=2), prediction.weights),
        by_grade=tests.by_grade.counts,
        by_decile=None if tests.by_decile is None else tests.by_decile.counts,
    )


def _warn_of_dropping(observed: Observed, expected: Array, findings: list[Note], notes: list[Note]) -> None:
    """Counts from which the withdrawn obligors were dropped have too many defaults for any true model."""
    if findings and any(has_code(notes, code) for code in _DROPPED) and observed.defaults.sum() > expected.sum():
        text = (
            "These counts leave out the obligors that were withdrawn, which raises their default rates and may be "
            "the cause of the findings. Pass the Histories themselves, or read matrices with `withdrawals='censor'`."
        )
        caution(notes, Note(text, code="findings_biased"))


def backtest(
    model: Model | CreditCycle | CycleFit | RegressionFit | None,
    data: TransitionsLike | Histories,
    *,
    horizon: float | None = None,
    portfolio: Portfolio | None = None,
    start: Moment | None = None,
) -> Backtest:
    """Test a model's probabilities of default (PDs) against the defaults that happened, by period and grade.

    For an honest test, the model should not have been fitted to the same data.

    Parameters
    ----------
    model
        A chain, a fit or a transition matrix, under which defaults are independent; a `CreditCycle` or a `CycleFit`,
        under which they rise and fall together; or a `RegressionFit`, which gives each obligor its own PD. With a
        `portfolio`, it is anything that `simulate_losses` takes, or None for the portfolio's own PDs.
    data
        What happened: `Transitions` with counts, or `Histories`. A regression needs histories that have its covariates.
    horizon
        For histories, the length of each period in years. By default it is one year, or a cycle's own period. A cohort
        is formed at the first record, and again after each period. An obligor that is withdrawn during a period
        counts up to its withdrawal. `Transitions` have their own periods, so leave this out for them.
    portfolio
        A book as it stood at `start`, with the obligors named as in the histories. Its obligors are followed for one
        period, each with the PD that the model gives its positions. By default all obligors are tested in all periods.
    start
        For histories, the date of the first cohort, which is the date of any `portfolio`. If the records have no dates,
        it is in years. By default it is that of the first record.

    Returns
    -------
    Backtest
        The expected and observed defaults with their p-values, the model's scores, and what failed in words.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> model = cf.Transitions([[0.99, 0.01]], states=["BB", "D"])
    >>> result = cf.backtest(model, cf.Transitions([[975, 25]], states=["BB", "D"]))
    >>> print(*result.findings)
    Over all periods, the PDs are too low for BB (25 for 10.0 expected).
    """
    horizon = None if horizon is None else checks.positive(horizon, "horizon")
    if not isinstance(data, Histories):
        if portfolio is not None or start is not None:
            raise InputError("`portfolio=` and `start=` follow obligors by name and date, so they need Histories.")
        data = as_transitions(data)
    notes = list(data.notes)
    outlook = outlook_of(model, portfolio, notes)
    if isinstance(data, Histories):
        horizon = horizon or outlook.usual_horizon
        members = _cohorts(data, horizon, start, only_one=portfolio is not None)
        observed = _from_cohorts(data.states, outlook.followed(members, horizon, notes), horizon, notes)
    else:
        observed = _from_transitions(data, horizon)
    if not observed.counts.any():
        raise InputError("No obligor was followed through a whole period, so there is nothing to test.")

    prediction = outlook.predict(observed, notes)
    tests = _tests(observed, prediction)
    cells = tests.cells.counts
    _note_untested(observed, cells.expected, notes)
    scores = statistics.ranked(prediction.scores)
    findings = findings_of(tests, observed.periods, observed.states, has_cycle=outlook.has_cycle)
    _warn_of_dropping(observed, cells.expected, findings, notes)
    if prediction.ruled_out.any():
        moves = name_moves(observed.states, np.argwhere(prediction.ruled_out))
        findings.append(Note(f"The model rules out {moves}, which happened.", code="moves_ruled_out"))
    return Backtest(
        periods=observed.periods,
        states=observed.states,
        **{name: checks.frozen(figures) for name, figures in cells._asdict().items()},
        auc=statistics.auc_of(scores),
        brier=statistics.brier_of(scores),
        log_likelihood=prediction.log_likelihood,
        findings=tuple(findings),
        notes=tuple(dict.fromkeys(notes)),
        _totals=_totals(tests, prediction),
    )
