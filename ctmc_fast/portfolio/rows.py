"""The table of a book's rows, which a bound model gives.

A *row* is whatever has one set of chances: a grade of a segment's chain, a PD that positions were given, or one loan.
The table says which row each position is on, and gives each row's chances over any stretch of time. The simulation,
provisions and backtests all read it, and none of them reads a model.

An *outcome* is where a row can end a stretch of time. Outcomes are counted from default, which is 0, up to the best
grade. Where only default counts there are two: default and survival. A segment with fewer grades than another has no
chance of the highest outcomes. A *scale* is one segment's chain, with the place of its states among the rows.
"""

import abc
import functools
from typing import NamedTuple

import numpy as np

from ..base import labels
from ..base.hints import Label
from ..base.notes import Note
from ..data.forecasts import ONLY_SCENARIO
from ..kernels.base.jit import Array
from ..loans.amortisation import PAYMENT_PERIOD
from ..loans.curves import LoanCurves
from ..models.checked import CheckedChain
from ..models.piecewise import Steps
from .positions import Portfolio

SURVIVAL = 1  # The outcome, where only default counts.


def rescale(pd: Array | float, ratio: Array | float) -> Array:
    """A default probability over `ratio` times as long, at a constant hazard."""
    with np.errstate(divide="ignore"):
        return -np.expm1(np.log1p(-np.minimum(pd, 1.0)) * ratio)


def rated_in_default(portfolio: Portfolio) -> Array:
    """By position, where no chain says which state that is."""
    ratings = portfolio._labelling.rating
    if ratings is None:
        return np.zeros(len(portfolio), dtype=bool)
    names = [labels.tidy(name) for name in ratings.names]
    defaults = labels.defaults_among(names)
    return np.array([name in defaults for name in names])[ratings.codes]


class RowsWanted(NamedTuple):
    """What an engine asks of a table."""

    notes: list[Note]  # To add to.
    example: str  # A call that passes a chain, for the error if one is needed.
    migrating: bool = False
    floor: float = 0.0  # On one-year PDs.
    workers: int | None = None
    carried: bool = False  # Whether grades must have all their outcomes, although only default may count.
    columns_are_current: bool = True  # Whether the book's other columns are of the date at which the model starts.
    payment_period: float | None = PAYMENT_PERIOD  # For covariates that follow the balance; None if it stays whole.


class GradeScale(NamedTuple):
    segment: Label  # Empty if one chain serves the whole book.
    chain: CheckedChain
    first_row: int

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + len(self.chain.states))

    @property
    def survivors(self) -> Array:
        """The states of the outcomes above default, from the worst up."""
        return np.array([i for i in reversed(range(len(self.chain.states))) if i != self.chain.default])

    def holds(self, rows: Array) -> Array:
        return (rows >= self.rows.start) & (rows < self.rows.stop)

    def name_of(self, state: Label) -> Label:
        return state if self.segment == "" else f"{state} ({self.segment})"


class RowTable(abc.ABC):
    """A subclass must give the first four attributes and `unfloored_pds`. The rest follows from those."""

    count: int  # Of the rows.
    of_position: Array  # Each position's row.
    in_default: Array  # By position: whether it is in default already.
    floor: float
    floor_binds = False  # Whether the floor has raised any chance that was read.
    is_steady = False  # Whether the chances over a stretch of time are known to depend on its length alone.
    steps: Steps | None = None  # Any that tell where the PDs bend, as a chain's do.

    # The rows that are grades come first.
    scales: tuple[GradeScale, ...] = ()
    names: tuple[Label, ...] = ()
    outcomes = 2
    ends: Array  # (grades, outcomes): the row in which each outcome leaves a position
    is_default: Array  # By grade.

    # With either of these, provisions need not tabulate each row's PDs.
    hazards: Array | None = None  # By position, if they are constant; 0 for one that is in default.
    loans: tuple[LoanCurves, Array] | None = None  # Each position's curve, and its state today.

    @abc.abstractmethod
    def unfloored_pds(self, rows: Array, lengths: Array, start: float) -> Array:
        """The chance of default from each of these rows at `start`, within its own one of the `lengths`."""

    @property
    def chains(self) -> list[CheckedChain]:
        return [scale.chain for scale in self.scales]

    @property
    def stay(self) -> Array:
        """By row: the outcome that is no move."""
        return np.full(self.count, SURVIVAL)

    @property
    def is_booked(self) -> Array:
        """By position: whether its rating says that it is in default, not only a PD of 1. It then loses no more."""
        return self.in_default

    def floored(self, pds: Array, lengths: Array | float) -> Array:
        if not self.floor:
            return pds
        floored = np.maximum(pds, rescale(self.floor, lengths))
        self.floor_binds |= bool((floored > pds).any())
        return floored

    def pds_at(self, rows: Array, lengths: Array | float, start: float = 0.0) -> Array:
        return self.floored(self.unfloored_pds(rows, np.broadcast_to(lengths, rows.shape), start), lengths)

    def one_year_pd(self, longest_step: float = 0.0) -> Array:
        """By row, for a run with steps of up to that length."""
        return self.pds_at(np.arange(self.count), 1.0)

    def chances(self, rows: Array, length: float, start: float = 0.0) -> Array:
        """``(rows, outcomes)``: for a position that is on each of these rows at `start`, `length` years later."""
        pd = self.pds_at(rows, length, start)
        return np.stack([pd, 1 - pd], axis=1)

    def later_pds(self, rows: Array, lengths: Array | float, start: float) -> Array:
        """As `pds_at`, for an obligor that has lasted from today until `start`, and not for one that replaces it."""
        return self.pds_at(rows, lengths, start)

    def later_chances(self, rows: Array, length: float, start: float) -> Array:
        """As `chances`, in the same sense."""
        return self.chances(rows, length, start)

    def default_probability(self, t: Array, start: float = 0.0) -> Array:
        """``(times, rows)``, with no floor."""
        pds = self.unfloored_pds(np.tile(np.arange(self.count), len(t)), np.repeat(t, self.count), start)
        return pds.reshape(len(t), self.count)

    def on_book(self, t: Array) -> Array:
        """``(times, rows)``: the chance of having neither defaulted nor been repaid early."""
        return 1 - self.default_probability(t)

    def accrued(self, times: Array) -> Array:
        """``(2, scenarios, times, positions)``: the expected defaults, and years on the book, up to each time.

        The `times` ``(times, positions)`` rise. Both figures are tabulated by month, and accrue steadily in between.
        """
        places = times / PAYMENT_PERIOD
        months = np.arange(int(places.max()) + 2) * PAYMENT_PERIOD
        on_book = self.on_book(months)
        years = np.cumsum(np.vstack([0 * on_book[0], on_book[:-1] + on_book[1:]]), axis=0) * PAYMENT_PERIOD / 2
        table, month = np.array([self.default_probability(months), years]), places.astype(np.int64)
        before, after = table[:, month, self.of_position], table[:, month + 1, self.of_position]
        return (before + (places - month) * (after - before))[:, None]

    def by_state(self, amounts: Array, times: Array) -> dict[Label, Array]:
        """How much of the `amounts` ``(rows, times)`` is expected to be in each state that has a balance, by time."""
        return {"performing": np.einsum("it,ti->t", amounts, 1 - self.default_probability(times))}


class OwnModel(abc.ABC):
    """A kind of model that gives positions their own chances of default, where a chain gives them their grade's.

    Its scenarios and draws must put each position on the same row.
    """

    scenarios: tuple[str, ...] = (ONLY_SCENARIO,)  # It may have several only if its table has `loans`.
    weights: dict[str, float] | None = None
    first_state: Label | None = None  # The best, if it goes by the positions' ratings.
    layout: object = None  # What its scenarios and draws must have in common.

    @abc.abstractmethod
    def rows(self, portfolio: Portfolio, wanted: RowsWanted) -> RowTable:
        """The table of those positions."""

    def redrawn(self, portfolio: Portfolio, wanted: RowsWanted, like: RowTable) -> RowTable:
        """The same for a draw, which may take the positions' places from the table of the model itself."""
        return self.rows(portfolio, wanted._replace(notes=[]))

    def among(self, positions: Array, count: int) -> "OwnModel":
        """For a segment of a book of `count` positions."""
        return self


class PdRows(RowTable):
    """A row for each distinct one-year PD of the portfolio. Each has a constant hazard."""

    is_steady = True
    floor = 0.0  # The rows have been raised to it.

    def __init__(self, pd: Array, floor: float, *, is_booked: Array) -> None:
        self._is_booked = is_booked
        self._by_position = np.maximum(pd, floor)
        self.in_default = self._by_position == 1
        self.floor_binds = bool(pd.min() < floor)

    @functools.cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return np.unique(self._by_position, return_inverse=True)

    @functools.cached_property
    def count(self) -> int:  # type: ignore[override]
        return len(self._distinct[0])

    @functools.cached_property
    def of_position(self) -> Array:  # type: ignore[override]
        return self._distinct[1]

    @functools.cached_property
    def hazards(self) -> Array:  # type: ignore[override]
        return -np.log1p(-np.where(self.in_default, 0.0, self._by_position))

    @property
    def is_booked(self) -> Array:
        return self._is_booked

    def one_year_pd(self, longest_step: float = 0.0) -> Array:
        return self._distinct[0]

    def unfloored_pds(self, rows: Array, lengths: Array, start: float) -> Array:
        return rescale(self._distinct[0][rows], lengths)

    def accrued(self, times: Array) -> Array:
        pds = -np.expm1(-self.hazards * times)
        years = np.divide(pds, self.hazards, out=times.copy(), where=self.hazards > 0)
        return np.array([pds, years])[:, None]
