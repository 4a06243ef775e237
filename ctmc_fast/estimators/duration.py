"""The exact-time estimator: jumps over time at risk."""

import dataclasses

import numpy as np

from .. import checks
from ..data.cleaned_records import WITHDRAWN, CleanedRecords, Window, durations
from ..data.cohorts import members_of
from ..data.histories import Histories, cleaned_records_of
from ..data.order import was_guessed
from ..errors import FitWarning, InputError, caution
from ..hints import ArrayLike, Moment
from ..interval import Interval
from ..kernels.base.jit import Array
from ..labels import without_data
from ..models.chain import MarkovChain, chain_of, rates_of
from ..models.rates import Rates, close_rows
from ..notes import Note
from .base.fit import note_missing_grades
from .momentum.review import note_strong_momentum
from .uncertainty.default_counts import contradicted_pds
from .uncertainty.intervals import Covariance, WaldFit

_LARGE_RATIO = 1.5  # Between a one-year PD and the share that defaulted.
_MOST_YEARS = 200


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DurationFit(WaldFit):
    """A fit to fully observed histories, with its `jumps` ``(h, h)`` and years of `holding_times` ``(h,)``."""

    jumps: Array
    holding_times: Array

    def _covariance(self) -> Covariance:
        rows, columns = self.free_rates.T
        errors = np.sqrt(self.jumps[rows, columns]) / self.holding_times[rows]
        return Covariance(
            root=np.diag(errors),
            loose=np.empty((len(rows), 0)),
            blamed=np.zeros(len(rows), dtype=bool),
            eigenvalues=np.ones(len(rows)),
        )

    def _estimated(self) -> Array:
        estimated = (self.holding_times > 0)[:, None] & ~np.eye(len(self.jumps), dtype=bool)
        default = rates_of(self.chain).default
        if default is not None and not self.jumps[default].any():
            estimated[default] = False
        return estimated

    def _moves_seen(self) -> Array:
        return self.jumps

    def default_interval(self, t: ArrayLike = 1.0, level: float = 0.95, *, method: str = "delta") -> Interval:
        """A delta-method interval for each grade's PD at `t`. It is far too narrow for a grade with no default."""
        checks.choice(method, "For the duration estimator, method", ("delta",))
        return self._delta_default_interval(t, level)


def _check_one_year_pds(cleaned: CleanedRecords, window: Window, chain: MarkovChain, notes: list[Note]) -> None:
    """Against yearly cohorts of the same records. One that is withdrawn counts for the time that it was seen."""
    if cleaned.default is None or not 1 <= (window.end - window.start) / cleaned.clock.year <= _MOST_YEARS:
        return
    dates = cleaned.clock.grid(*window, 1.0)
    members = members_of(cleaned, dates)
    places, reached = members.after_one_period(cleaned)
    grade = cleaned.state[members.record[places]]
    seen = (members.exit_time[places] - dates[members.cohort[places]]) / cleaned.clock.year
    obligors = np.bincount(grade, np.where(reached == WITHDRAWN, seen, 1.0), cleaned.h)
    defaults = np.bincount(grade[reached == cleaned.default], minlength=cleaned.h)
    if found := contradicted_pds(chain.states, obligors, defaults, chain.default_probability(1.0), ratio=_LARGE_RATIO):
        text = (
            f"The records contradict the fit's one-year PDs: it gives {found}. Obligors that were just downgraded "
            "often fall further, which a Markov chain misses. For one-year PDs, fit yearly `cohorts()` instead."
        )
        caution(notes, Note(text, code="pds_contradicted"), FitWarning)


def fit_duration(
    histories: Histories, *, start: Moment | None = None, end: Moment | None = None, until_last_record: bool = False
) -> DurationFit:
    """The maximum-likelihood generator when every change of rating is recorded at its time: ``q_ij = K_ij / S_i``.

    `start` and `end` bound the observation window; by default they are the first and last record of all. An obligor
    is at risk from its first record, and its last rating holds to the end of the window.

    With `until_last_record`, an obligor's time at risk instead stops at its own last record, as under
    ``exacttimes=TRUE`` in R's msm. That suits records in which each obligor's last says when it was last seen. If only
    changes are recorded, it drops the quiet time after the last one, and so overstates the rates. A panel
    is always counted that way.
    """
    if not isinstance(histories, Histories):
        raise InputError(f"fit_duration takes Histories, not {type(histories).__name__}. For a matrix, use `fit_em`.")
    cleaned = cleaned_records_of(histories)
    if until_last_record and not cleaned.followed().any():
        raise InputError("No obligor has a second record, so `until_last_record=True` leaves no time at risk.")
    window = cleaned.window(start, end)
    jumps, holding_times = durations(cleaned, window, until_last_record=until_last_record or cleaned.is_panel)
    if not holding_times.any():
        raise InputError("No obligor is at risk within the window; check `start=` and `end=`.")
    rates = jumps / np.where(holding_times > 0, holding_times, 1.0)[:, None]
    unwatched = (i for i, time in enumerate(holding_times) if time == 0 and i != cleaned.default)
    unobserved = without_data(unwatched, histories.states)
    inside = Rates(close_rows(rates), cleaned.default, unobserved, order_is_guess=was_guessed(histories.notes))
    chain = chain_of(inside, histories.states)
    notes = list(histories.notes)
    as_counted = dataclasses.replace(cleaned, is_panel=until_last_record or cleaned.is_panel)
    _check_one_year_pds(as_counted, window, chain, notes)
    notes += note_strong_momentum(as_counted, window, histories.states)
    seen = jumps > 0
    return DurationFit(
        method="Duration",
        chain=chain,
        log_likelihood=float(jumps[seen] @ (np.log(rates[seen]) - 1)),
        notes=note_missing_grades(notes, chain),
        jumps=checks.frozen(jumps),
        holding_times=checks.frozen(holding_times),
    )
