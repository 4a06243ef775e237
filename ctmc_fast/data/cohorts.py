"""The members of cohorts, each followed to its end.

A *cohort* is all the obligors that are rated, and not in default, on one date. So an obligor is a *member* of each
cohort that forms during its life. Its *exit* is its first default, repayment or withdrawal after that date.
"""

from typing import NamedTuple

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.hints import Moment
from ..kernels.base.jit import Array
from .cleaned_records import WITHDRAWN, CleanedRecords

_BYTES_A_MEMBER = 80.0


class Members(NamedTuple):
    """In order of obligor and cohort. Times are in ticks."""

    dates: Array  # By cohort.
    cohort: Array
    record: Array  # The one that holds on its cohort's date.
    exit_time: Array  # Infinite if it has none.
    exit_state: Array  # `WITHDRAWN` also where a panel's records stop, or there is no exit.

    def after_one_period(self, cleaned: CleanedRecords) -> tuple[Array, Array]:
        """The places of the members of all cohorts but the last, and their states on the next cohort's date."""
        places = np.flatnonzero(self.cohort < len(self.dates) - 1)
        following = np.minimum(places + 1, len(self.cohort) - 1)
        has_left = self.exit_time[places] <= self.dates[self.cohort[places] + 1]
        return places, np.where(has_left, self.exit_state[places], cleaned.state[self.record[following]])


def cohort_dates(cleaned: CleanedRecords, every: float, start: Moment | None, end: Moment | None) -> Array:
    """At least two, `every` years apart."""
    dates = cleaned.clock.grid(*cleaned.window(start, end), every)
    if len(dates) < 2:
        raise InputError(f"The window is shorter than one period of {every:g} years; choose a smaller `every=`.")
    return dates


def members_of(cleaned: CleanedRecords, dates: Array) -> Members:
    """In a panel, an obligor whose records stop is withdrawn half a usual gap after its last."""
    state, ticks, followed = cleaned.state, cleaned.ticks, cleaned.followed()
    gaps = cleaned.gaps() if cleaned.is_panel else np.empty(0)
    held_for = np.median(gaps) / 2 if len(gaps) else np.inf
    is_live = cleaned.at_risk() & (state != cleaned.default)
    since = np.searchsorted(dates, ticks)
    until = np.roll(since, -1)
    until[~followed] = np.searchsorted(dates, ticks[~followed] + held_for)
    held = np.flatnonzero(is_live & (until > since))
    counts = until[held] - since[held]
    checks.fits_in_memory(_BYTES_A_MEMBER * counts.sum(), "These cohorts", "Choose a larger `every=`.")

    closing = np.flatnonzero(~is_live | ~followed)
    closed_by = closing[np.searchsorted(closing, held)]
    return Members(
        dates=dates,
        cohort=np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts - since[held], counts),
        record=np.repeat(held, counts),
        exit_time=np.repeat(ticks[closed_by] + np.where(is_live[closed_by], held_for, 0.0), counts),
        exit_state=np.repeat(np.where(is_live[closed_by], WITHDRAWN, state[closed_by]), counts),
    )
