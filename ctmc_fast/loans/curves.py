"""What the engines ask of a model that gives each loan its own curve, and the PDs that follow from it."""

import abc
import copy
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ..base.errors import InputError
from ..base.hints import Label
from ..base.notes import Note
from ..base.parallel import map_on_threads, progress, slices, worker_count
from ..base.stored import Derived
from ..kernels.base.jit import Array
from ..kernels.portfolio.loan_curves import MOST_JUMPS, SAME_TIME, Borrowers, Dynamics, Marks, state_chances
from ..kernels.portfolio.time_on_book import defaults_and_years
from .amortisation import PAYMENT_PERIOD, Balances
from .loan_terms import with_balances

_MOST_IN_A_PIECE, _FEWEST_IN_A_PIECE = 1 << 16, 1 << 8  # Loans.
_NUMBERS_A_PIECE = 1 << 22
_SECONDS_A_PIECE = 0.5
_FEWEST_IN_A_RUN = 16  # Loans with the same clocks, on average, for blocks to share them.
_TICKS = 2**16 - 1  # Of the longest end, by which loans are sorted.


class Motion(NamedTuple):
    """A covariate at some times: ``own × scale + shift``, and times the scheduled balance if it is indexed."""

    own: Array  # By loan.
    is_indexed: bool
    scales: Array  # (scenarios, times)
    shifts: Array


class LoanCurves(abc.ABC):
    """For `count` loans, in one or more scenarios."""

    count: int
    states: Derived[tuple[Label, ...]]
    default: Derived[int]
    unobserved: Derived[tuple[int, ...]] = ()
    goes_by_rating: Derived[bool]  # If not, the states are performing and in default.
    scenarios: tuple[str, ...]
    weights: Derived[dict[str, float] | None]
    notes: tuple[Note, ...] = ()
    indexed: dict[str, str] = {}  # The covariates that move with the balance, each with the name of its index.
    balances: Balances | None = None  # For those. Without them, no loan is repaid.

    @property
    def as_of(self) -> str | None:
        """The date from which its time counts, if that is known."""
        return None

    @abc.abstractmethod
    def dynamics(self, last: float) -> Dynamics:
        """Up to the time `last`."""

    @abc.abstractmethod
    def at(self, loans: slice | Array) -> Self:
        """For some of the loans."""

    def sharing(self, other: "LoanCurves") -> Self:
        """The same curves, on the other's arrays where those are equal, so that a pickle holds each only once."""
        return self

    def amortising(self, balances: Balances | None) -> Self:
        """The same curves, but that any indexed covariate follows these balances."""
        changed = copy.copy(self)
        changed.balances = balances if self.indexed else None
        return changed

    def motion_of(self, covariate: str, times: Array) -> Motion | None:
        """None if the curves do not know that covariate."""
        return None

    def reverted(self) -> tuple[Self, list[str]] | None:
        """If some forecasts end far from the usual level: the curves if they went back to it, and words for each."""
        return None

    def indexed_parts(self) -> tuple[Array, Array]:
        """The `indexed` and `schedules` of the kernel's `Borrowers`."""
        return np.empty((0, self.count)), np.empty((0, self.count))

    @abc.abstractmethod
    def inputs(self) -> list[Array]:
        """Columns by loan, which settle the curves with the rating."""

    @abc.abstractmethod
    def own_parts(self) -> tuple[Array, Array]:
        """The `logs` and `clocks` of the kernel's `Borrowers`."""

    @abc.abstractmethod
    def seconds_a_step(self) -> float:
        """Roughly, for one loan in one scenario."""

    def pieces(self, dynamics: Dynamics, numbers: int = 0) -> list[slice]:
        """Of the loans, each of bounded time and memory. They depend on the work alone, so the bits do too."""
        steps, scenarios, moves = dynamics.factors.shape
        by_memory = _NUMBERS_A_PIECE // (len(self.inputs()) + moves + scenarios * numbers)
        by_time = int(_SECONDS_A_PIECE / (self.seconds_a_step() * steps * scenarios))
        return slices(self.count, max(min(by_memory, by_time, _MOST_IN_A_PIECE), _FEWEST_IN_A_PIECE))

    def borrowers(self, state: Array, ends: Array) -> Borrowers:
        """Sorted so that the loans of a block end together, and share their clocks if many do."""
        logs, clocks = self.own_parts()
        order = np.argsort((ends[-1] * (_TICKS / (ends[-1].max() or 1.0))).astype(np.uint16), kind="stable")
        unshared = Borrowers(order, np.array(state, np.int64), logs, clocks, *self.indexed_parts(), False, ends)
        run = np.zeros(self.count, np.int64)
        for clock in clocks:
            distinct = np.unique(clock)
            run = run * len(distinct) + np.searchsorted(distinct, clock)
            if run.max() * _FEWEST_IN_A_RUN >= self.count:
                return unshared
        order = order[np.argsort(run.astype(np.uint16)[order], kind="stable")]
        return unshared._replace(order=order, share_clocks=True)


def marks_at(times: Array, dynamics: Dynamics, states: list[int]) -> Marks:
    first = np.searchsorted(times, dynamics.edges + SAME_TIME, side="right")
    first[0] = 0
    return Marks(np.array(times, dtype=float), first, np.array(states, dtype=np.int64))


def check_speed(figures: Array, first: int) -> None:
    """The last axis is that of the loans from `first` on."""
    if np.isnan(figures.sum()):
        loan = first + np.argmax(np.isnan(figures).reshape(-1, figures.shape[-1]).any(axis=0))
        raise InputError(
            f"The rates of loan {loan} make over {MOST_JUMPS:,.0f} moves in a month, which has no meaning. Check its "
            "covariates, the forecasts, and any clock that grows far beyond the records without a spline."
        )


def _chances(
    curves: LoanCurves,
    state: Array,
    times: Array,
    states: list[int],
    ends: Array,
    weights: Array,
    *,
    workers: int | None = None,
) -> Array:
    """A row for each of the `states` at each of the rising `times`, and then the PD at each loan's later end."""
    dynamics = curves.dynamics(float(ends.max()))
    marks = marks_at(times, dynamics, states)
    out = np.empty((len(times) * len(states) + 1, curves.count))

    def run(piece: slice) -> None:
        borrowers = curves.at(piece).borrowers(state[piece], np.array([ends[piece]] * 2))
        found = np.empty((len(weights), len(out), piece.stop - piece.start))
        state_chances(dynamics, borrowers, marks, found)
        check_speed(found, piece.start)
        out[:, piece] = np.einsum("s,stn->tn", weights, found).clip(0.0, 1.0)

    _by_piece(run, curves, curves.pieces(dynamics, len(out)), workers)
    return out


def _by_piece(run: Callable[[slice], None], curves: LoanCurves, pieces: list[slice], workers: int | None) -> None:
    with progress(curves.count, "loans") as advance:
        for piece, _ in zip(pieces, map_on_threads(run, pieces, min(worker_count(workers), len(pieces))), strict=True):
            advance(piece.stop - piece.start)


def accrued_on_book(curves: LoanCurves, state: Array, times: Array, *, workers: int | None) -> Array:
    """As `RowTable.accrued`."""
    places = times / PAYMENT_PERIOD
    ends = (places[-1].astype(np.int64) + 1) * PAYMENT_PERIOD
    dynamics = curves.dynamics(float(ends.max()))
    outstanding = with_balances(curves.states, curves.default)
    gone = [i for i in range(len(curves.states)) if i != curves.default and i not in outstanding]
    marks = marks_at(np.arange(int(places.max()) + 2) * PAYMENT_PERIOD, dynamics, [curves.default, *gone])
    out = np.empty((2, len(curves.scenarios), *times.shape))

    def run(piece: slice) -> None:
        borrowers = curves.at(piece).borrowers(state[piece], np.array([ends[piece]] * 2))
        found = np.empty(out[..., piece].shape)
        defaults_and_years(dynamics, borrowers, marks, places[:, piece].copy(), found)
        check_speed(found, piece.start)
        out[..., piece] = found

    _by_piece(run, curves, curves.pieces(dynamics, 2 * len(times)), workers)
    return out


def chances_at_times(curves: LoanCurves, state: Array, t: Array, states: list[int], weights: Array) -> Array:
    """With the axes of `t`, and then those of the `states` and the loans; weighted over the scenarios."""
    times, place = np.unique(t, return_inverse=True)
    ends = np.full(curves.count, times.max(initial=0.0))
    rows = _chances(curves, state, times, states, ends, weights)[:-1].reshape(len(times), len(states), curves.count)
    return rows[place.ravel()].reshape(*t.shape, len(states), curves.count)


def pds_at_ends(curves: LoanCurves, state: Array, ends: Array, *, workers: int | None) -> Array:
    """Each loan's at its own time, in the only scenario."""
    if not curves.count:
        return np.empty(0)
    return _chances(curves, state, np.empty(0), [curves.default], ends, np.ones(1), workers=workers)[0]


def rows_at(curves: LoanCurves, state: Array, times: Array) -> Array:
    """``(times, states, loans)``: the chances at some rising times, in the only scenario."""
    return chances_at_times(curves, state, times, list(range(len(curves.states))), np.ones(1))
