"""The members of a backtest's cohorts, and the PDs of those that were withdrawn.

Dropping a withdrawn obligor keeps the defaults that came early and loses the survivors beside them. So it is kept, and
its PD loses the chance of a default that nobody would have seen: that of one after its withdrawal, given that it lasted
so long. Under the model, the defaults that are seen then have the mean that is expected of them.

A withdrawal is known only to lie between two successive dates of the records. That is a day if events carry their own
dates, but a whole year in yearly snapshots. So such a PD has two *ends*, for the earlier and the later date.
"""

from typing import NamedTuple

import numpy as np

from ..base import labels
from ..base.hints import Label
from ..data.cleaned_records import WITHDRAWN, CleanedRecords
from ..data.cohorts import members_of
from ..kernels.base.jit import Array

SHARES = np.linspace(0.0, 1.0, 13)  # Of a period. A PD for a part of one is interpolated between these.


class CohortMembers(NamedTuple):
    """By member, of all cohorts but the last."""

    cleaned: CleanedRecords
    dates: Array  # By cohort.
    cohort: Array
    record: Array  # The one that holds on its cohort's date.
    grade: Array
    reached: Array  # Its state on the next cohort's date, or `WITHDRAWN`.
    watched: Array  # (ends, withdrawn members): the share of the period before its withdrawal
    exits: list[int]  # The states, such as Prepaid, from which nobody can default.

    @property
    def is_withdrawn(self) -> Array:
        return self.reached == WITHDRAWN

    def only(self, kept: Array) -> "CohortMembers":
        """With the members that are marked."""
        return self._replace(
            cohort=self.cohort[kept],
            record=self.record[kept],
            grade=self.grade[kept],
            reached=self.reached[kept],
            watched=self.watched[:, kept[self.is_withdrawn]],
        )

    def withdrawn_by_share(self, h: int) -> Array:
        """``(ends, periods, h, shares)``: how many were withdrawn. Each is split between the two nearest `SHARES`."""
        counts = np.zeros((len(self.watched), len(self.dates) - 1, h, len(SHARES)))
        cell = np.arange(len(self.watched))[:, None], self.cohort[self.is_withdrawn], self.grade[self.is_withdrawn]
        below, part = _between_shares(self.watched)
        np.add.at(counts, (*cell, below), 1 - part)
        np.add.at(counts, (*cell, below + 1), part)
        return counts


def _between_shares(watched: Array) -> tuple[Array, Array]:
    """The place of the one of the `SHARES` below, and the part of the way to the next."""
    steps = watched * (len(SHARES) - 1)
    below = np.minimum(steps.astype(np.int64), len(SHARES) - 2)
    return below, steps - below


def interpolated(by_share: Array, watched: Array) -> Array:
    """``(ends, members)``, from figures ``(shares, members)``."""
    below, part = _between_shares(watched)
    member = np.arange(watched.shape[1])
    return (1 - part) * by_share[below, member] + part * by_share[below + 1, member]


def pds_while_watched(defaulted: Array, exited: Array) -> Array:
    """For a withdrawal at each of the `SHARES` (the first axis), from the chances by then of default and of exit."""
    lasting = 1 - defaulted - exited
    unseen = np.divide(defaulted[-1] - defaulted, lasting, out=np.zeros(lasting.shape), where=lasting > 0)
    return (defaulted[-1] - unseen).clip(0.0, 1.0)


def _last_ratings(cleaned: CleanedRecords, records: Array) -> Array:
    """After each of these records, the last state before a withdrawal or the end of the obligor's records."""
    is_last = ~cleaned.followed() | (np.roll(cleaned.state, -1) == WITHDRAWN)
    lasts = np.flatnonzero(is_last)
    return cleaned.state[lasts[np.searchsorted(lasts, records)]]


def _dates_around(cleaned: CleanedRecords, times: Array) -> Array:
    """``(ends, times)``: the last date of any record before each time, and the first that is not before it."""
    dates = np.concatenate([[-np.inf], np.unique(cleaned.ticks), [np.inf]])
    after = np.searchsorted(dates, times)
    return dates[[after - 1, after]]


def cohorts_of(cleaned: CleanedRecords, states: tuple[Label, ...], dates: Array) -> CohortMembers:
    members = members_of(cleaned, dates)
    exits = labels.exits_among(states, cleaned.default, cleaned.moves())
    places, reached = members.after_one_period(cleaned)
    is_graded = ~np.isin(cleaned.state[members.record[places]], exits)
    places, reached = places[is_graded], reached[is_graded]
    cohort, record = members.cohort[places], members.record[places]

    gone = np.flatnonzero(reached == WITHDRAWN)
    last = _last_ratings(cleaned, record[gone])
    reached[gone] = np.where(np.isin(last, exits), last, WITHDRAWN)  # The records of a repaid loan may just stop.
    gone = np.flatnonzero(reached == WITHDRAWN)
    start, end = dates[cohort[gone]], dates[cohort[gone] + 1]
    watched = (_dates_around(cleaned, members.exit_time[places[gone]]) - start) / (end - start)
    return CohortMembers(cleaned, dates, cohort, record, cleaned.state[record], reached, watched.clip(0.0, 1.0), exits)
