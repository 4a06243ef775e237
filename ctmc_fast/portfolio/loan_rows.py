"""The rows of a book whose loans each have their own curve: one for each loan."""

import functools

import numpy as np

from ..base.coded import first_places
from ..base.errors import InputError
from ..base.notes import Note
from ..kernels.base.jit import Array
from ..loans.chains import states_of
from ..loans.curves import LoanCurves, pds_at_ends
from .positions import Portfolio, labelling_of
from .rows import SURVIVAL, Rows, rated_in_default, rescale


def loan_states(portfolio: Portfolio, curves: LoanCurves, notes: list[Note]) -> Array:
    """Each position's state today."""
    if curves.count != len(portfolio):
        raise InputError(
            f"There are curves for {curves.count:,} loans, but the portfolio has {len(portfolio):,} positions. "
            "They must be the same loans, in the same order."
        )
    notes.extend(curves.notes)
    ratings = labelling_of(portfolio).rating
    if curves.goes_by_rating:
        if ratings is None:
            raise InputError("Each loan's chain starts from its present state. Give the portfolio `rating=`.")
        _check_order(portfolio, curves)
        return states_of(curves, ratings, notes)
    in_default = rated_in_default(portfolio)
    return curves.default * (in_default if portfolio.pd is None else in_default | (portfolio.pd == 1)).astype(np.int16)


def _check_order(portfolio: Portfolio, curves: LoanCurves) -> None:
    """A column that the book shares with the chains' table, with the same numbers in another order, betrays a sort."""
    columns = labelling_of(portfolio).named
    for name, theirs in getattr(curves, "values", {}).items():
        if name not in columns or theirs.dtype.kind != "f":
            continue
        try:
            ours = np.asarray(columns[name].values, dtype=float)
        except (TypeError, ValueError):
            continue
        if not np.array_equal(ours, theirs) and np.array_equal(np.sort(ours), np.sort(theirs)):
            raise InputError(
                f"The portfolio and the chains have the same values of {name!r}, but in different orders, from loan "
                f"{np.argmax(ours != theirs)} on. Call chains_for on the portfolio itself."
            )


class LoanRows(Rows):
    """An obligor's loans share a row if they have the same curve."""

    is_steady = False

    def __init__(
        self, portfolio: Portfolio, curves: LoanCurves, notes: list[Note], *, floor: float, workers: int | None
    ) -> None:
        self._curves, self._floor, self._workers = curves, floor, workers
        self._state = loan_states(portfolio, curves, notes)
        self._rated_as_default = self.in_default() if curves.goes_by_rating else rated_in_default(portfolio)
        self._row = np.arange(len(portfolio))
        obligors = labelling_of(portfolio).obligor
        if obligors is not None and len(obligors.names) < len(portfolio):
            first = first_places(obligors.codes, len(obligors.names))[obligors.codes]
            is_same = np.all([column == column[first] for column in (self._state, *curves.inputs())], axis=0)
            self._row = np.where(is_same, first, self._row)

    @property
    def of_position(self) -> Array:
        return self._row

    @property
    def stay(self) -> Array:
        return np.full(len(self._row), SURVIVAL)

    def in_default(self) -> Array:
        return self._state == self._curves.default

    def rated_as_default(self) -> Array:
        return self._rated_as_default

    @functools.cached_property
    def _one_year_pd(self) -> Array:
        return self.pds_at(np.arange(len(self._row)), np.ones(len(self._row)))

    def one_year_pd(self) -> Array:
        return self._one_year_pd

    def chances(self, rows: Array, length: float, start: float = 0.0) -> Array:
        pd = self.pds_at(rows, np.full(len(rows), length), start)
        return np.stack([pd, 1 - pd], axis=1)

    def pds_at(self, rows: Array, lengths: Array, start: float = 0.0) -> Array:
        if start:
            raise InputError(
                "A loan's own curve runs from today, and does not describe the loan that would replace it at a reset. "
                "Leave out `liquidity_horizon=`."
            )
        pds = pds_at_ends(self._curves.at(rows), self._state[rows], lengths, workers=self._workers)
        floored = np.maximum(pds, rescale(self._floor, lengths))
        self.floor_binds |= bool((floored > pds).any())
        return floored
