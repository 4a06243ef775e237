"""The rows of a book whose loans each have their own curve: one for each loan."""

import functools

import numpy as np

from ..base.coded import first_places
from ..base.errors import InputError, caution, counted
from ..base.notes import Note
from ..kernels.base.jit import Array
from ..loans.amortisation import Balances
from ..loans.chains import states_of
from ..loans.curves import LoanCurves, accrued_on_book, pds_at_ends
from .positions import Portfolio, loan_terms_of
from .rows import OwnModel, RowsWanted, RowTable, rated_in_default

_SAME_VALUE = 1e-6  # Relative.


def _loan_states(portfolio: Portfolio, curves: LoanCurves, wanted: RowsWanted) -> Array:
    """Each position's state today."""
    notes = wanted.notes
    if curves.count != len(portfolio):
        raise InputError(
            f"There are curves for {curves.count:,} loans, but the portfolio has {len(portfolio):,} positions. "
            "They must be the same loans, in the same order."
        )
    notes.extend(note for note in curves.notes if note.code != "balances_held" or portfolio.maturity is None)
    ratings = portfolio._labelling.rating
    if curves.goes_by_rating:
        if ratings is None:
            raise InputError("Each loan's chain starts from its present state. Give the portfolio `rating=`.")
        if wanted.columns_are_current:
            _check_same_loans(portfolio, curves, notes)
        return states_of(curves, ratings, notes)
    in_default = rated_in_default(portfolio)
    return curves.default * (in_default if portfolio.pd is None else in_default | (portfolio.pd == 1)).astype(np.int16)


def _check_same_loans(portfolio: Portfolio, curves: LoanCurves, notes: list[Note]) -> None:
    """By the columns that the book shares with the chains' table. The same numbers in another order betray a sort."""
    columns = portfolio._labelling.named
    for name, theirs in getattr(curves, "values", {}).items():
        if name not in columns or theirs.dtype.kind != "f":
            continue
        try:
            ours = np.asarray(columns[name].values, dtype=float)
        except (TypeError, ValueError):
            continue
        if np.array_equal(ours, theirs):
            continue
        loan = np.argmax(ours != theirs)
        if np.array_equal(np.sort(ours), np.sort(theirs)):
            raise InputError(
                f"The portfolio and the chains have the same values of {name!r}, but in different orders, from loan "
                f"{loan} on. Call chains_for on the portfolio itself."
            )
        if not np.allclose(ours, theirs, rtol=_SAME_VALUE, atol=0):
            text = (
                f"For loan {loan}, {name!r} is {ours[loan]:g} in the portfolio but {theirs[loan]:g} in the chains, "
                f"whose values were used. Unless you mean that, call chains_for on the portfolio itself."
            )
            caution(notes, Note(text, code="covariates_differ"))


def _balances(portfolio: Portfolio, period: float | None) -> Balances | None:
    terms = loan_terms_of(portfolio)
    return None if terms is None or period is None else terms.amortisation(period).for_kernel(period)


def _check_same_schedules(portfolio: Portfolio, ours: Balances | None, theirs: Balances, notes: list[Note]) -> None:
    """The portfolio's balances against those of the chains' table. They compare only over the same period."""
    if ours is None or ours.period != theirs.period:
        ours = _balances(portfolio, theirs.period)
    if ours is None:
        return
    differs = ~np.isclose(ours.first_repayment, theirs.first_repayment, rtol=_SAME_VALUE, atol=0)
    if differs.any():
        text = (
            f"The portfolio repays {counted(differs.sum(), 'loan')} otherwise than the table from which the chains "
            f"were made, such as loan {np.argmax(differs)}. The indexed covariates follow the portfolio's balances, "
            "so check its maturities, rates and repayments."
        )
        caution(notes, Note(text, code="covariates_differ"))


class LoanRows(RowTable):
    """An obligor's loans share a row if they have the same curve."""

    loans: tuple[LoanCurves, Array]

    def __init__(self, portfolio: Portfolio, curves: LoanCurves, state: Array, wanted: RowsWanted) -> None:
        self._portfolio, self._workers = portfolio, wanted.workers
        self.loans, self.count, self.floor = (curves, state), len(portfolio), wanted.floor

    @functools.cached_property
    def of_position(self) -> Array:  # type: ignore[override]
        curves, state = self.loans
        obligors = self._portfolio._labelling.obligor
        if obligors is None or len(obligors.names) == self.count:
            return np.arange(self.count)
        first = first_places(obligors.codes, len(obligors.names))[obligors.codes]
        is_same = np.all([column == column[first] for column in (state, *curves.inputs())], axis=0)
        return np.where(is_same, first, np.arange(self.count))

    @functools.cached_property
    def in_default(self) -> Array:  # type: ignore[override]
        curves, state = self.loans
        return state == curves.default

    @functools.cached_property
    def is_booked(self) -> Array:
        return self.in_default if self.loans[0].goes_by_rating else rated_in_default(self._portfolio)

    @functools.cached_property
    def _one_year_pd(self) -> Array:
        return super().one_year_pd()

    def one_year_pd(self, longest_step: float = 0.0) -> Array:
        return self._one_year_pd

    def unfloored_pds(self, rows: Array, lengths: Array, start: float) -> Array:
        if start:
            raise InputError(
                "A loan's own curve runs from today, and does not describe the loan that would replace it at a reset. "
                "Leave out `liquidity_horizon=`."
            )
        curves, state = self.loans
        return pds_at_ends(curves.at(rows), state[rows], lengths, workers=self._workers)

    def later_pds(self, rows: Array, lengths: Array | float, start: float) -> Array:
        starts = np.full(len(rows), start)
        before, after = (self.unfloored_pds(rows, times, 0.0) for times in (starts, starts + lengths))
        pds = np.divide(after - before, 1 - before, out=np.ones(len(rows)), where=before < 1)
        return self.floored(pds.clip(0.0, 1.0), lengths)

    def later_chances(self, rows: Array, length: float, start: float) -> Array:
        pd = self.later_pds(rows, length, start)
        return np.stack([pd, 1 - pd], axis=1)

    def accrued(self, times: Array) -> Array:
        return accrued_on_book(*self.loans, times, workers=self._workers)


class LoanModel(OwnModel):
    def __init__(self, curves: LoanCurves) -> None:
        self._curves, self.scenarios, self.weights = curves, curves.scenarios, curves.weights
        self.first_state = curves.states[0] if curves.goes_by_rating else None
        self.layout = curves.states, curves.default, curves.count

    def rows(self, portfolio: Portfolio, wanted: RowsWanted) -> RowTable:
        """The portfolio's balances take the place of those in the curves' own table."""
        curves, state = self._curves, _loan_states(portfolio, self._curves, wanted)
        if curves.indexed and (wanted.payment_period is None or portfolio.maturity is not None):
            balances = _balances(portfolio, wanted.payment_period)
            if wanted.columns_are_current and curves.balances is not None:
                _check_same_schedules(portfolio, balances, curves.balances, wanted.notes)
            curves = curves.amortising(balances)
        return LoanRows(portfolio, curves, state, wanted)

    def redrawn(self, portfolio: Portfolio, wanted: RowsWanted, like: RowTable) -> RowTable:
        assert like.loans is not None
        first, state = like.loans
        if self._curves.indexed and not first.indexed:
            return self.rows(portfolio, wanted._replace(notes=[]))
        return LoanRows(portfolio, self._curves.amortising(first.balances), state, wanted)

    def among(self, positions: Array, count: int) -> OwnModel:
        """A segment's curves are those of its own loans, or those of the whole book."""
        return LoanModel(self._curves.at(positions)) if self._curves.count == count else self
