"""Rating records as spells in each obligor's order, for models in which the past matters."""

from typing import NamedTuple, Self

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.hints import Moment
from ..base.notes import Note
from ..base.stored import Flags, Floats, Integers, expect, expect_one_length
from ..kernels.base.jit import Array
from . import survivors
from .cleaned_records import WITHDRAWN, CleanedRecords, Window
from .histories import Histories, histories_of, reviews_of
from .observations import Observations, Rows, rows_of

CUT_SHORT = -1  # The destination of a spell whose end was not seen.
_INSTANT = 1e-20  # Years: so short a time that no obligor moves twice in it.


class Spells(NamedTuple):
    """Stretches of time that an obligor was watched for, by obligor and time. None begins in default.

    From dated changes, a spell is a stay in one grade, up to the move that ends it. From `snapshots` it is the gap
    between two records, and may hide moves. A snapshot's spell that is `CUT_SHORT` shows only that there was no
    default; there are such spells only with `exact_default`.
    """

    origin: Integers
    destination: Integers
    years: Floats
    follows: Flags  # Whether it begins where the spell before it ended.
    snapshots: bool
    exact_default: bool = False

    def where(self, kept: Array) -> "Spells":
        follows = self.follows & np.roll(kept, 1)
        return self._replace(
            origin=self.origin[kept], destination=self.destination[kept], years=self.years[kept], follows=follows[kept]
        )

    def observations(self, h: int, default: int | None) -> Observations:
        """The same data with their order forgotten, which is all that a Markov chain needs."""
        is_seen = self.destination != CUT_SHORT
        if self.snapshots:
            gaps, period = np.unique(self.years, return_inverse=True)
            destination = np.where(is_seen, self.destination, default or 0)
            exact = (destination == default) & self.exact_default
            rows = Rows(period, self.origin, destination, np.ones(len(period)), exact=exact, survived=~is_seen)
            return Observations(rows, gaps, h, default)

        # Dated changes are what snapshots would show if they were an instant apart.
        counts = np.bincount(self.origin[is_seen] * h + self.destination[is_seen], minlength=h * h).astype(float)
        counts[:: h + 1] = np.bincount(self.origin, self.years, h) / _INSTANT
        return Observations(rows_of(counts.reshape(1, h, h)), np.array([_INSTANT]), h, default)

    def _checked(self) -> Self:
        expect_one_length(self.years, self.origin, self.destination, self.follows)
        checks.within(self.years, "years", 1e-300, 1e30, "positive")
        continues = np.append(False, self.origin[1:] == self.destination[:-1])
        expect(continues[self.follows].all(), "a spell does not begin where the last one ended")
        expect(self.exact_default or not (self.snapshots and CUT_SHORT in self.destination), "a snapshot is missing")
        return self


def stays_of(cleaned: CleanedRecords, window: Window) -> Spells:
    """From the records within a window. A record that repeats the rating before it does not end a stay."""
    inside = (window.start <= cleaned.ticks) & (cleaned.ticks <= window.end)
    obligor, ticks, state = cleaned.obligor[inside], cleaned.ticks[inside], cleaned.state[inside]
    is_first = np.diff(obligor, prepend=-1) != 0
    begins = np.flatnonzero(is_first | (state != np.roll(state, 1)))

    is_followed = ~np.roll(is_first[begins], -1)
    last_record = np.append(begins[1:], len(ticks)) - 1
    last_seen = ticks[last_record[: len(begins)]] if cleaned.is_panel else window.end
    until = np.where(is_followed, np.roll(ticks[begins], -1), last_seen)
    origin = state[begins]
    after = np.roll(origin, -1)
    stays = Spells(
        origin=origin,
        destination=np.where(is_followed & (after != WITHDRAWN), after, CUT_SHORT),
        years=(until - ticks[begins]) / cleaned.clock.year,
        follows=~is_first[begins],
        snapshots=False,
    )
    return stays.where((origin != WITHDRAWN) & (origin != cleaned.default) & (stays.years > 0))


def _gaps_of(histories: Histories, *, exact_default: bool, end: Moment | None) -> tuple[Spells, tuple[Note, ...]]:
    if end is not None and not exact_default:
        cleaned = histories._cleaned
        notes = list(histories.notes)
        cleaned = survivors.drop_later_records(cleaned, cleaned.tick_of(end, "end"), notes)
        histories, end = histories_of(cleaned, histories.states, tuple(notes)), None
    data, _, records = reviews_of(histories, exact_default=exact_default, end=end)
    observations = data._observations
    order = np.argsort(records, kind="stable")
    rows = observations.rows
    gaps = Spells(
        origin=rows.origin[order],
        destination=np.where(rows.survived, CUT_SHORT, rows.destination)[order],
        years=observations.horizons[rows.period[order]],
        follows=(np.diff(records[order], prepend=-2) == 1) & ~np.roll(rows.survived[order], 1),
        snapshots=True,
        exact_default=exact_default,
    )
    return gaps.where(gaps.origin != observations.default), data.notes


def spells_of(
    histories: Histories, *, snapshots: bool, exact_default: bool, end: Moment | None
) -> tuple[Spells, tuple[Note, ...]]:
    """With the notes on the records, and on how they were counted."""
    if snapshots:
        spells, notes = _gaps_of(histories, exact_default=exact_default, end=end)
    else:
        cleaned = histories._cleaned
        spells, notes = stays_of(cleaned, cleaned.window(None, end)), histories.notes
    if not len(spells.years):
        raise InputError("No obligor is watched for any time before its default or `end=`, so there is nothing to fit.")
    return spells, notes
