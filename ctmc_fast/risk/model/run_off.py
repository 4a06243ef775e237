"""How positions run off within a period: they mature, or they amortise.

At each reset a position is replaced by one like it, maturity included. So in every period it is at risk for the shorter
of that period and its maturity, and a loan starts again from its present balance. Loans pay monthly, as provisions
assume by default, and a default loses the balance at the start of its month.
"""

from typing import NamedTuple

import numpy as np

from ...base.errors import HeldNotes, counted
from ...base.notes import Note, code_of, introduced
from ...kernels.base.jit import Array
from ...kernels.portfolio.balances import ANNUITY, SLACK
from ...loans.amortisation import PAYMENT_PERIOD, Amortisation
from ...loans.loan_terms import UNUSABLE_SCHEDULE
from ...portfolio.positions import Portfolio, loan_terms_of
from .schedule import Schedule


class RunOff(NamedTuple):
    """By position."""

    maturity: Array
    matures: Array  # Whether it ends before its tier's period does.
    amortises: Array  # Whether any of it is repaid before then.
    growth: Array  # As in the kernel's `balances`.
    first_repayment: Array
    left: Array  # The share that is still there at the end of a period,
    left_if_short: Array  # and of its tier's last one.

    @property
    def is_dated(self) -> Array:
        """Whether the date of a default changes its loss."""
        return self.matures | self.amortises


def share_left(loans: Amortisation, lengths: Array) -> Array:
    """Of each position, after its one of the `lengths`."""
    _, left = loans.balances(PAYMENT_PERIOD, np.floor(lengths / PAYMENT_PERIOD + SLACK))
    return np.where(loans.maturity > lengths * (1 + SLACK), left, 0.0)


def run_off_of(portfolio: Portfolio, schedule: Schedule, in_default: Array) -> RunOff | None:
    """None if every position lasts whole. One that is `in_default` has nothing left to repay."""
    if (terms := loan_terms_of(portfolio)) is None:
        return None
    loans = terms.amortisation(PAYMENT_PERIOD)
    maturity = np.where(in_default, np.inf, loans.maturity)
    loans = loans._replace(maturity=maturity)
    lengths = schedule.liquidity_horizons[schedule.tier]
    repays = (loans.repaid != 0) & ~in_default
    if not (repays | (maturity <= lengths * (1 + SLACK))).any():
        return None
    (growth, first_repayment, _), left = loans.for_kernel(PAYMENT_PERIOD), share_left(loans, lengths)
    last_lengths = schedule.lengths[schedule.first_period[1:] - 1][schedule.tier]
    return RunOff(
        maturity=maturity,
        matures=maturity < lengths * (1 - SLACK),
        amortises=repays & (np.minimum(maturity, lengths) > PAYMENT_PERIOD * (1 + SLACK)),
        growth=growth,
        first_repayment=first_repayment,
        left=left,
        left_if_short=left if (last_lengths == lengths).all() else share_left(loans, last_lengths),
    )


def review_run_off(portfolio: Portfolio, run_off: RunOff | None, held_notes: HeldNotes) -> None:
    held_notes.notes[:] = [note for note in held_notes.notes if code_of(note) != UNUSABLE_SCHEDULE]  # Said anew here.
    for fault in portfolio._schedule_faults:
        opening = "Positions may be at risk for too much, since a part of their terms was left out. "
        if portfolio.maturity is None:
            opening = "Positions may be at risk for too long, as with `rollover=True`. "
        held_notes.caution(Note(introduced(opening, fault), code=UNUSABLE_SCHEDULE))
    if run_off is None or (terms := loan_terms_of(portfolio)) is None:
        return
    for doubt in terms.doubts(PAYMENT_PERIOD):
        held_notes.caution(doubt)
    if run_off.is_dated.any():
        text = (
            "A default counts only before a position's maturity, and loses the balance that is left then. "
            "Pass `rollover=True` to renew what matures or is repaid."
        )
        held_notes.note(Note(text, code="maturities_used"))
    if due := np.count_nonzero(run_off.maturity == 0):
        text = f"With no time left, {counted(due, 'position')} can lose nothing. Give each its likely life."
        held_notes.caution(Note(text, code="no_time_left"))
    if portfolio.rate is None and (terms.amortisation(PAYMENT_PERIOD).repayment == ANNUITY).any():
        text = (
            "There is no rate, so annuities were repaid in equal parts, which is too fast. Give the portfolio `rate=`."
        )
        held_notes.caution(Note(text, code="no_rate"))
