"""Set a model's PDs against the defaults that happened."""

import numpy as np

from .. import checks, labels
from ..data import survivors
from ..data.cleaned_records import WITHDRAWN, CleanedRecords
from ..data.cohorts import Members, members_of
from ..data.histories import Histories, cleaned_records_of
from ..data.transitions import Transitions, TransitionsLike, as_transitions, observations_of
from ..errors import InputError, listing
from ..estimators.base.fit import name_moves, need_sample_size
from ..estimators.cycle.result import CycleFit
from ..estimators.regression.result import RegressionFit, predictor_of
from ..kernels.base.jit import Array
from ..models.checked import ChainLike, checked_chain
from ..models.cycle import CreditCycle, link_of
from ..notes import Note
from . import predictions, statistics
from .predictions import Observed, Prediction
from .result import Backtest, Totals, findings_of

_USUAL_HORIZON = 1.0
_BYTES_A_CELL = 64.0


def _from_transitions(data: Transitions, horizon: float | None) -> Observed:
    need_sample_size(data, "A backtest")
    observations = observations_of(data)
    if observations.rows.exact.any():
        raise InputError(
            "These moves have exact default dates, and so no common periods. Pass the Histories themselves."
        )
    if horizon is not None and not np.allclose(data.horizons, horizon):
        raise InputError(f"`horizon=` is {horizon:g}, but the matrices cover {data.horizons[0]:g} years. Leave it out.")
    default, counts = labels.need_default(data.states, observations.default), data.counts
    counts[:, [i for i, state in enumerate(data.states) if i == default or labels.is_exit(state)]] = 0.0
    return Observed(data.states, default, data.periods, data.horizons, counts)


def _note_untested(observed: Observed, expected: Array, notes: list[Note]) -> None:
    is_safe = (observed.obligors.sum(axis=0) > 0) & (expected.sum(axis=0) + observed.defaults.sum(axis=0) == 0)
    if safe := [observed.states[i] for i in np.flatnonzero(is_safe) if not labels.is_exit(observed.states[i])]:
        text = (
            f"The model lets nobody default from {listing(safe)} within one period, so those PDs were not tested, and "
            "the AUC flatters it. Test longer periods if you can."
        )
        notes.append(Note(text, code="grades_not_tested"))


def _cohorts(cleaned: CleanedRecords, horizon: float) -> Members:
    dates = cleaned.clock.grid(*cleaned.window(None, None), horizon)
    if len(dates) < 2:
        raise InputError(f"The records span less than one period of {horizon:g} years; choose a shorter `horizon=`.")
    return members_of(cleaned, dates)


def _from_cohorts(histories: Histories, members: Members, horizon: float, notes: list[Note]) -> Observed:
    cleaned = cleaned_records_of(histories)
    default, h, periods = labels.need_default(histories.states, cleaned.default), cleaned.h, len(members.dates) - 1
    checks.fits_in_memory(_BYTES_A_CELL * periods * h * h, f"{periods:,} periods", "Choose a longer `horizon=`.")
    places, reached = members.after_one_period(cleaned)
    is_seen = reached != WITHDRAWN
    survivors.note_dropped(cleaned, int(np.count_nonzero(~is_seen)), "obligor-period", notes)
    cells = (members.cohort[places] * h + cleaned.state[members.record[places]]) * h + reached
    counts = np.bincount(cells[is_seen], minlength=periods * h * h).reshape(periods, h, h).astype(float)
    names = labels.numbered([cleaned.show(date) for date in members.dates[:-1]])
    return Observed(histories.states, default, tuple(names), np.full(periods, horizon), counts)


def _totals(observed: Observed, prediction: Prediction, deciles: statistics.Counts | None) -> Totals:
    moments: tuple[Array, Array, Array] = (
        prediction.means.sum(axis=2),
        prediction.variances.sum(axis=2),
        prediction.weights,
    )
    obligors, defaults = observed.obligors, observed.defaults
    return Totals(
        by_period=statistics.tested(obligors.sum(axis=1), defaults.sum(axis=1), *moments),
        band=statistics.band(obligors.sum(axis=1), *moments),
        by_grade=statistics.pooled_over_periods(
            obligors, defaults, prediction.means, prediction.variances, prediction.weights
        ),
        by_decile=deciles,
    )


def backtest(
    model: ChainLike | CreditCycle | CycleFit | RegressionFit,
    data: TransitionsLike | Histories,
    *,
    horizon: float | None = None,
) -> Backtest:
    """Test a model's probabilities of default (PDs) against the defaults that happened, by period and grade.

    For an honest test, the model should not have been fitted to the same data.

    Parameters
    ----------
    model
        A chain, a fit or a transition matrix, under which defaults are independent; a `CreditCycle` or a `CycleFit`,
        under which they rise and fall together; or a `RegressionFit`, which gives each obligor its own PD.
    data
        What happened: `Transitions` with counts, or `Histories`. A regression needs histories that have its covariates.
    horizon
        For histories, the length of each period in years. By default it is one year, or a cycle's own period. A cohort
        is formed at the first record, and again after each period. An obligor that is withdrawn during a period is
        dropped from it. `Transitions` have their own periods, so leave this out for them.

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
    cycle = model.cycle if isinstance(model, CycleFit) else model if isinstance(model, CreditCycle) else None
    members = None
    if isinstance(data, Histories):
        notes = list(data.notes)
        horizon = horizon or (_USUAL_HORIZON if cycle is None else cycle.horizon)
        members = _cohorts(cleaned_records_of(data), horizon)
        observed = _from_cohorts(data, members, horizon, notes)
    else:
        data = as_transitions(data)
        notes, observed = list(data.notes), _from_transitions(data, horizon)
    if not observed.counts.any():
        raise InputError("No obligor was followed through a whole period, so there is nothing to test.")

    if isinstance(model, RegressionFit):
        if members is None or not isinstance(data, Histories):
            raise InputError("A regression's PDs depend on each obligor's covariates, so its backtest needs Histories.")
        prediction = predictions.of_regression(predictor_of(model), cleaned_records_of(data), members, observed, notes)
    elif cycle is not None:
        checks.fits_in_memory(
            _BYTES_A_CELL * len(predictions.FACTORS) * observed.obligors.size, "This test", "Take fewer periods."
        )
        prediction = predictions.of_cycle(cycle, checked_chain(cycle.chain([])), observed, notes)
        if link_of(cycle) is not None:
            notes.append(
                Note("The cycle was tested over all economies, so its drivers were not used.", "drivers_not_used")
            )
    else:
        prediction = predictions.of_chain(checked_chain(model, "model"), observed, notes)  # type: ignore[arg-type]

    cells = statistics.tested(
        observed.obligors, observed.defaults, prediction.means, prediction.variances, prediction.weights
    )
    _note_untested(observed, cells.expected, notes)
    scores = statistics.ranked(prediction.scores)
    totals = _totals(observed, prediction, statistics.by_decile(scores) if isinstance(model, RegressionFit) else None)
    findings = findings_of(cells, totals, observed.periods, observed.states, has_cycle=cycle is not None)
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
        _totals=totals,
    )
