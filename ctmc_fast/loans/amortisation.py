"""How loans' balances run down: from their terms to the schedules that the kernels' `balances` describes.

An *instalment* is a level payment of interest and principal. A *balloon* is the principal that is left at maturity.
"""

from typing import NamedTuple, Self

import numpy as np

from ..base import checks
from ..base.errors import counted
from ..base.notes import Note
from ..base.stored import Floats, expect, expect_one_length
from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import ANNUITY, BULLET, SLACK, Terms, fill_balances

PAYMENT_PERIOD = 1 / 12  # Years, unless a provision is told otherwise.
SHORTEST_PERIOD, LONGEST_PERIOD = 1e-3, 100.0
_SAME_BALANCE = 0.02  # Of today's. Rounding an instalment moves the last balance by less.
_MATERIAL = 0.01  # Of the book's exposure.
_TINY_BALLOON, _LARGE_BALLOON = 1e-3, 0.2  # Of today's balance.
_FAR_TOO_SOON = 0.6  # Of a loan's remaining life.


class Balances(NamedTuple):
    """By loan, for a payment every `period`."""

    growth: Floats
    first_repayment: Floats
    period: float

    def at(self, loans: slice | Array) -> "Balances":
        return Balances(self.growth[loans], self.first_repayment[loans], self.period)

    def _checked(self) -> Self:
        expect_one_length(self.growth, self.first_repayment)
        checks.within(self.growth, "the growth of a debt", 0.0, 1e3, "positive")
        checks.finite(self.first_repayment, "a first repayment")
        expect(self.period >= SHORTEST_PERIOD, "the payments are too frequent")
        return self


class Amortisation(NamedTuple):
    """By loan."""

    maturity: Array  # The loan's own, or the date of its last instalment if that is sooner.
    rate: Array | None
    repayment: Array  # The shape of the schedule, as a place in `REPAYMENTS`.
    repaid: Array  # The share of today's balance that the schedule repays; flags if each is all or nothing.

    def at(self, loans: slice | Array) -> "Amortisation":
        rate = None if self.rate is None else self.rate[loans]
        return Amortisation(self.maturity[loans], rate, self.repayment[loans], self.repaid[loans])

    def growth(self, period: float) -> Array:
        interest = 0.0 if self.rate is None else self.rate * period
        return 1 + interest * (self.repayment == ANNUITY)

    def balances(self, period: float, payments: Array | float = 0.0) -> tuple[Array, Array]:
        """The first repayment, and the balance after so many `payments`, which may be negative to look back."""
        out = np.empty((2, len(self.maturity)))
        made = np.array(np.broadcast_to(payments, self.maturity.shape), dtype=float)
        fill_balances(self.repaid.astype(float), self.maturity / period, self.growth(period), made, out)
        return out[0], out[1]

    def for_kernel(self, period: float) -> Balances:
        return Balances(self.growth(period), self.balances(period)[0], period)

    def terms(self, period: float, *, discount: Array, accrual: Array) -> Terms:
        return Terms(self.maturity, discount, self.growth(period), self.repaid.astype(float), accrual)

    def until(self, horizon: float, period: float) -> "Amortisation":
        """The same balances, for loans that end by the horizon with a balloon of whatever is left."""
        left = self.balances(period, horizon / period)[1]
        repaid = np.where(self.maturity > horizon, 1 - left, self.repaid)
        return self._replace(maturity=np.minimum(self.maturity, horizon), repaid=repaid)


class LoanTerms(NamedTuple):
    """By loan, as a portfolio has them. A balloon or an instalment of 0 or NaN is none."""

    exposure: Array
    maturity: Array
    rate: Array | None
    repayment: Array
    balloon: Array | None = None
    instalment: Array | None = None

    def _share_of_exposure(self, amounts: Array | None) -> Array:
        shares = np.zeros(len(self.exposure))
        if amounts is not None:
            np.divide(amounts, np.abs(self.exposure), out=shares, where=(amounts > 0) & (self.exposure != 0))
        return shares

    def amortisation(self, period: float) -> Amortisation:
        """With a payment every `period`. A bullet that has a smaller balloon is an annuity down to it."""
        plain = Amortisation(self.maturity, self.rate, self.repayment, repaid=self.repayment != BULLET)
        if self.balloon is None and self.instalment is None:
            return plain
        balloon, instalment = self._share_of_exposure(self.balloon), self._share_of_exposure(self.instalment)
        is_level = (instalment > 0) | ((self.repayment == BULLET) & (balloon > 0) & (balloon != 1))
        with_balloons = plain._replace(
            repayment=np.where(is_level, ANNUITY, self.repayment),
            repaid=np.where(balloon > 0, 1 - balloon, plain.repaid),
        )
        return _by_instalments(with_balloons, instalment, period) if instalment.any() else with_balloons

    def doubts(self, period: float) -> list[Note]:
        """Where the balloons and instalments do not fit the other terms."""
        if self.balloon is None and self.instalment is None:
            return []
        found, sizes = self.amortisation(period), np.abs(self.exposure)
        balloon = self._share_of_exposure(self.balloon)
        every = "month" if period == PAYMENT_PERIOD else f"{12 * period:.3g} months"
        last_balance = 1 - found.repaid
        faults = {
            "are so small that they may be flags or shares": (balloon > 0) & (balloon < _TINY_BALLOON),
            "make the balance grow": found.repaid < -_SAME_BALANCE,
            "repay the loan long before its maturity": found.maturity < _FAR_TOO_SOON * self.maturity,
            "leave another balloon than the one given": (balloon > 0)
            & (np.abs(last_balance - balloon) > _SAME_BALANCE),
        }
        if period != PAYMENT_PERIOD and self.instalment is not None:
            fit_monthly = np.abs(1 - self.amortisation(PAYMENT_PERIOD).repaid - balloon) <= _SAME_BALANCE
            faults["look like monthly payments"] = fit_monthly & (last_balance - balloon > _LARGE_BALLOON)
        return [
            Note(
                f"The instalments or balloons {fault} for {counted(is_faulty.sum(), 'loan')}, such as loan "
                f"{np.argmax(is_faulty)}. Each must be an amount in the unit of the exposure, and an instalment was "
                f"taken as the interest and principal that are paid every {every}.",
                code="doubtful_schedule",
            )
            for fault, is_faulty in faults.items()
            if sizes[is_faulty].sum() > _MATERIAL * sizes.sum()
        ]


def _by_instalments(loans: Amortisation, instalment: Array, period: float) -> Amortisation:
    """`instalment` is a share of the exposure. A loan that it repays early ends with the period in which it does."""
    interest = loans.growth(period) - 1
    first = instalment - interest
    with np.errstate(divide="ignore", invalid="ignore"):
        payments = np.where(interest == 0, 1 / first, np.log1p(interest / first) / np.log1p(interest))
    ends_early = (instalment > 0) & (first > 0) & (payments * period < loans.maturity)
    last_payment = np.maximum(np.ceil(payments - SLACK), 1.0) * period
    loans = loans._replace(maturity=np.where(ends_early, np.minimum(last_payment, loans.maturity), loans.maturity))
    first_if_whole, _ = loans._replace(repaid=np.ones(len(first))).balances(period)
    with np.errstate(divide="ignore", invalid="ignore"):
        return loans._replace(repaid=np.where(instalment > 0, first / first_if_whole, loans.repaid))
