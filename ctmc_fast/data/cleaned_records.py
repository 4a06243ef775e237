"""Checked rating records, and the three ways to count them."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.hints import Moment
from ..base.stored import Derived, Entries, Floats, Integers, Labels, expect, expect_indices, expect_one_length
from ..kernels.base.jit import Array
from .clock import Clock
from .covariates import as_covariate
from .observations import Rows

WITHDRAWN = -1  # The state of a record that ends an obligor's time at risk.
_AT_ONCE = 2e-7  # Years, or a few seconds. A reader stops the time at risk within this of a record.
_GAPS_SAMPLED = 10_000
_DECIMALS_SHOWN = 8  # Of a time in years. A grid of cohorts has some slack beyond them.
_DATE_LENGTH = len("2020-12-31")


class Window(NamedTuple):
    """In ticks."""

    start: float
    end: float


class Survivals(NamedTuple):
    """Spells after a rating, of which it is known only that they held no default. Times are in ticks."""

    record: Array
    length: Array
    end: float | None  # Up to which defaults were recorded, if that is known.


@dataclasses.dataclass(eq=False)
class CleanedRecords:
    """What a `Histories` holds: records by obligor and time, over `h` numbered states."""

    names: Labels
    obligor: Integers
    ticks: Floats
    state: Integers
    clock: Clock
    h: int
    default: int | None
    cures: str
    span: Window
    rows_given: int
    is_panel: bool = False  # Whether an obligor whose records stop has left the sample.
    order_is_guess: bool = False
    has_outcomes: bool = False  # Whether covariates are those of the period that follows a record, and not of its date.
    covariates: dict[str, Entries] = dataclasses.field(default_factory=dict)
    # By covariate: the new values on rows that had no rating, and the times at which an obligor had several values.
    lost_changes: dict[str, int] = dataclasses.field(default_factory=dict)
    conflicts: dict[str, int] = dataclasses.field(default_factory=dict)
    repaid: Derived[tuple[int, ...]] = ()  # The states, such as Prepaid, that mean repayment and that nobody leaves.

    def keep(self, rows: Array) -> None:
        self.obligor = self.obligor[rows]
        self.ticks = self.ticks[rows]
        self.state = self.state[rows]
        self.covariates = {name: column[rows] for name, column in self.covariates.items()}

    def at_risk(self) -> Array:
        """Whether the time after each record is watched for a move."""
        watched = self.state != WITHDRAWN
        for state in self.repaid:
            watched &= self.state != state
        return watched if self.cures == "keep" or self.default is None else watched & (self.state != self.default)

    def followed(self) -> Array:
        """Whether each record has a later one of the same obligor."""
        return np.append(np.diff(self.obligor) == 0, False)

    def withdrawn_next(self) -> Array:
        """Whether the time after each record is watched, and ends in a withdrawal."""
        return self.at_risk() & self.followed() & (np.roll(self.state, -1) == WITHDRAWN)

    def stops_at_once(self) -> Array:
        """Whether the time at risk stops right after each record, as it does before a missing period."""
        return self.withdrawn_next() & (np.append(np.diff(self.ticks), 0.0) < _AT_ONCE * self.clock.year)

    def gaps_to_withdrawals(self) -> int:
        """The number of stretches of time at risk that end in a withdrawal."""
        if not (self.state == WITHDRAWN).any():
            return 0
        return int(np.count_nonzero(self.withdrawn_next() & ~self.stops_at_once()))

    def show(self, tick: float) -> str:
        """A time, for a message."""
        if self.clock.dated:
            return str(self.clock.show(tick))[:_DATE_LENGTH]
        return f"{round(tick, _DECIMALS_SHOWN) + 0.0:g}"

    def up_to(self, end: float) -> "CleanedRecords":
        """A copy without the records after `end`."""
        kept = self.ticks <= end
        if not kept.any():
            raise InputError(f"end is {self.show(end)}, but the first record is at {self.show(self.span.start)}.")
        cleaned = dataclasses.replace(self)
        cleaned.keep(kept)
        return cleaned

    def gaps(self) -> Array:
        """The ticks between an obligor's successive records: all, or an even sample of very many."""
        first = np.flatnonzero(self.obligor[1:] == self.obligor[:-1])
        first = first[:: len(first) // _GAPS_SAMPLED + 1]
        return self.ticks[first + 1] - self.ticks[first]

    def with_departures(self) -> "CleanedRecords":
        """A panel's copy, with a withdrawal half a usual gap after each last record."""
        last = np.flatnonzero(self.at_risk() & ~self.followed())
        gaps = self.gaps()
        if not (self.is_panel and len(gaps)):
            return self
        return dataclasses.replace(
            self,
            obligor=np.insert(self.obligor, last + 1, self.obligor[last]),
            ticks=np.insert(self.ticks, last + 1, self.ticks[last] + np.median(gaps) / 2),
            state=np.insert(self.state, last + 1, WITHDRAWN),
            covariates={},
        )

    def moves(self) -> Array:
        """``(h, h)``: how often each rating follows each other."""
        before, after = self.state[:-1], self.state[1:]
        size = self.h - WITHDRAWN  # A withdrawal has the first row and column, which other pairs are put in too.
        cells = (before - WITHDRAWN) * size + (after - WITHDRAWN)
        cells *= self.obligor[1:] == self.obligor[:-1]
        return np.bincount(cells, minlength=size**2).reshape(size, size)[1:, 1:]

    def tick_of(self, moment: Moment, name: str) -> float:
        return checks.number(self.clock.ticks(moment, name), name, -np.inf, np.inf, "one time")

    def window(self, start: Moment | None, end: Moment | None) -> Window:
        """By default from the first record to the last."""
        first = self.span.start if start is None else self.tick_of(start, "start")
        last = self.span.end if end is None else self.tick_of(end, "end")
        if not first < last:
            raise InputError(
                f"The window runs from {self.clock.show(first)} to {self.clock.show(last)}; "
                "it must end after it starts." + ("" if self.clock.dated else " Both are in years.")
            )
        return Window(first, last)

    def _checked(self) -> Self:
        expect_one_length(self.state, self.obligor, self.ticks)
        expect_indices(self.state, self.h, "a rating", lowest=WITHDRAWN)
        expect_indices(self.obligor, len(self.names), "an obligor")
        checks.within(np.append(self.ticks, self.span), "time", -1e12, 1e12, "finite")
        step = np.diff(self.obligor)
        expect(((step > 0) | (step == 0) & (np.diff(self.ticks) > 0)).all(), "the records are out of order")
        self.covariates = {name: as_covariate(one, name, len(self.state)) for name, one in self.covariates.items()}
        return self


def successive_pairs(cleaned: CleanedRecords, survivals: Survivals | None = None) -> tuple[Rows, Array, Array]:
    """An observation for each rating that another follows, the distinct gaps in years, and each one's first record.

    With `survivals`, defaults carry their true date, and each survival is an observation too.
    """
    exact_default = survivals is not None
    first = np.flatnonzero(cleaned.at_risk() & cleaned.followed() & (np.roll(cleaned.state, -1) != WITHDRAWN))
    if not len(first):
        by_then = "" if survivals is None or survivals.end is None else f" by {cleaned.show(survivals.end)}"
        raise InputError(f"No obligor has two successive ratings{by_then}, so there is no move to observe.")
    origin, destination = cleaned.state[first], cleaned.state[first + 1]
    if exact_default and ((origin == cleaned.default) & (destination != origin)).any():
        raise InputError(
            "`exact_default=True` cannot go with `cures='keep'`: a gap could then hide a default and its cure, "
            "although every default is recorded. Use `cures='new'`, or fit_duration."
        )
    lengths = cleaned.ticks[first + 1] - cleaned.ticks[first]
    if survivals is not None:
        origin = np.append(origin, cleaned.state[survivals.record])
        destination = np.append(destination, np.full(len(survivals.record), cleaned.default))
        lengths = np.append(lengths, survivals.length)
    gaps, period = np.unique(lengths / cleaned.clock.year, return_inverse=True)
    exact = (destination == cleaned.default) & (origin != destination) & exact_default
    survived = np.zeros(len(origin), dtype=bool)
    survived[len(first) :] = True
    rows = Rows(period, origin, destination, weight=np.ones(len(origin)), exact=exact, survived=survived)
    return rows, gaps, first if survivals is None else np.append(first, survivals.record)


def cohort_counts(cleaned: CleanedRecords, grid: Array) -> tuple[Array, int]:
    """The counts between each two points of the grid, and the obligor-periods that ended in a withdrawal."""
    state, h = cleaned.state, cleaned.h
    watched = cleaned.at_risk()
    followed = cleaned.followed()
    since = np.searchsorted(grid, cleaned.ticks)  # The first grid point at which each record holds.
    until = np.where(followed, np.roll(since, -1), len(grid))

    # A record that holds at a grid point leads to the last one before the next point, or to the end of its spell.
    last_default = (state == cleaned.default) & (np.roll(state, -1) == WITHDRAWN)
    closes = np.flatnonzero((until > since) | ~watched | ~followed | last_default)
    opening = np.flatnonzero(watched & (until > since) & (until < len(grid)))
    reached = state[closes[np.searchsorted(closes, opening, side="right")]]
    rated = reached != WITHDRAWN
    counts = np.zeros((len(grid), h, h))
    np.add.at(counts, (until[opening][rated] - 1, state[opening][rated], reached[rated]), 1.0)

    holds = np.flatnonzero(watched & (until > since))
    stays = np.zeros((len(grid), h))
    np.add.at(stays, (since[holds], state[holds]), 1.0)
    np.add.at(stays, (until[holds] - 1, state[holds]), -1.0)
    counts[:, np.arange(h), np.arange(h)] += stays.cumsum(axis=0)
    return counts[:-1], int(np.sum(~rated))


def durations(cleaned: CleanedRecords, window: Window, *, until_last_record: bool) -> tuple[Array, Array]:
    """The jumps and the years at risk within a window.

    An obligor's last rating holds to the window's end or, if `until_last_record`, for no time at all.
    """
    start, end = window
    state, h = cleaned.state, cleaned.h
    watched = cleaned.at_risk()
    if until_last_record:
        watched = watched & cleaned.followed()
    after = np.roll(state, -1)
    until = np.where(cleaned.followed(), np.roll(cleaned.ticks, -1), np.inf)
    held = np.clip(until, start, end) - np.clip(cleaned.ticks, start, end)
    jumped = watched & (after != WITHDRAWN) & (after != state) & (start < until) & (until <= end)
    jumps = np.bincount(state[jumped] * h + after[jumped], minlength=h * h).reshape(h, h)
    return jumps.astype(float), np.bincount(state[watched], held[watched], h) / cleaned.clock.year
