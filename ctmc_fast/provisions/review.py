"""What a reader of a provision should be told about the book."""

import re

import numpy as np

from ..base import checks, labels
from ..base.coded import is_null
from ..base.errors import InputError, caution, counted, listing
from ..base.layout_lines import FILL_IN, layout_lines
from ..base.notes import Note
from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import ANNUITY
from ..loans.amortisation import Amortisation
from ..portfolio import warnings
from ..portfolio.binding import Part
from ..portfolio.positions import Portfolio, loan_terms_of

_PURCHASED_IMPAIRED = re.compile("^(is)?poci|purchased.*impaired|^creditimpaired")
_NO = ("0", "false", "f", "no", "n")
_MOST_NAMED = 5
_MANY_SAMPLES, _ROUNDING = 20, 1e-9
_SMOOTH = "Estimate with `fit_smooth`. For a cycle around that fit, use `CreditCycle(fit_smooth(data), correlation)`."


def _is_marked(column: Array) -> Array:
    if column.dtype.kind in "biuf":
        return np.nan_to_num(column) != 0
    cells = column.tolist()
    marks = {cell for cell in set(cells) if not (is_null(cell) or labels.is_missing(cell) or labels.fold(cell) in _NO)}
    return np.array([cell in marks for cell in cells], dtype=bool)


def marks_of_purchased_impaired(portfolio: Portfolio) -> dict[str, Array]:
    """By the name of each column that can mark a loan as purchased or originated credit-impaired."""
    marked = {
        name: _is_marked(one)
        for name, one in portfolio._labelling.columns.items()
        if _PURCHASED_IMPAIRED.search(re.sub(r"[\W_]", "", name.lower()))
    }
    return marked if portfolio.original_pd is None else marked | {"original_pd": portfolio.original_pd == 1}


def _warn_of_purchased_impaired(portfolio: Portfolio, notes: list[Note]) -> None:
    for name, marks in marks_of_purchased_impaired(portfolio).items():
        if len(places := np.flatnonzero(marks)):
            obligors = portfolio._labelling.obligor
            loans = places if obligors is None else np.asarray(obligors.names)[obligors.codes[places]]
            text = (
                f"By {name!r}, {counted(len(places), 'loan')} came on the book already credit-impaired: "
                f"{listing(loans, _MOST_NAMED)}. The allowance for such a loan is only the change in its lifetime loss "
                "since then, which is not known here. Each got the whole loss of its stage, so adjust them."
            )
            caution(notes, Note(text, code="purchased_credit_impaired"))


def checked_amortisation(portfolio: Portfolio, notes: list[Note], *, period: float, accrue: bool) -> Amortisation:
    if faults := portfolio._schedule_faults + portfolio._term_faults:
        raise InputError(faults[0])
    if (terms := loan_terms_of(portfolio)) is None:
        raise InputError(
            "Expected credit loss needs each position's maturity. Add that column, or give the years left as "
            "`maturity=`. A column that has another name, or no unit in it, can be declared."
            + layout_lines("portfolio", columns={"maturity": FILL_IN}, units={"maturity": "months"})
        )
    if portfolio.rate is None and accrue:
        raise InputError("`accrue=True` adds interest, so give the portfolio `rate=`.")
    if portfolio.rate is not None and portfolio.rate.min() * period < -0.5:
        checks.within(portfolio.rate * period, "rate × period", -0.5, np.inf, "above -0.5")
    amortisation = terms.amortisation(period)
    if portfolio.rate is None and (amortisation.repayment == ANNUITY).any():
        raise InputError("An annuity's balances depend on its interest. Give the portfolio `rate=`.")
    for doubt in terms.doubts(period):
        caution(notes, doubt)
    if portfolio.rate is None and portfolio.discount_rate is None:
        notes.append(
            Note(
                "There is no rate, so losses were not discounted. IFRS 9 discounts at the effective interest rate.",
                code="not_discounted",
            )
        )
    if portfolio.values is not None:
        caution(
            notes,
            Note(
                "Expected credit loss takes LGD × exposure as the loss in default, and not the values.",
                code="values_not_used",
            ),
        )
    if unused := warnings.unused_liquidity_horizons(portfolio, "A provision holds each position to its maturity."):
        caution(notes, unused)
    if shorts := np.count_nonzero(portfolio.exposure < 0):
        caution(
            notes,
            Note(
                f"A negative exposure lowers the provision, as in {counted(shorts, 'position')}.",
                code="negative_exposure",
            ),
        )
    _warn_of_purchased_impaired(portfolio, notes)
    return amortisation


def warn_of_missing_pds(part: Part, weights: Array, notes: list[Note]) -> None:
    rows = part.tables[0]
    if rows.names:
        pds = weights @ [table.one_year_pd() for table in part.tables]
        if too_low := warnings.missing_pds(part.portfolio, rows, pds, remedy=_SMOOTH):
            caution(notes, too_low)


def note_no_time_left(portfolio: Portfolio, is_lost: Array, notes: list[Note]) -> None:
    is_due = (portfolio.maturity == 0) & ~is_lost
    if due := np.count_nonzero(is_due):
        text = f"With no time left, {counted(due, 'position')} can lose nothing. Give an overdraft its likely life."
        notes.append(Note(text, code="no_time_left"))
    if (
        due
        and portfolio.days_past_due is not None
        and len(late := np.flatnonzero(is_due & (portfolio.days_past_due > 0)))
    ):
        text = (
            f"Past due, but with no time left and so no provision: {counted(len(late), 'loan')}, such as loan "
            f"{late[0]}. Give each stage 3, or the date when payment is expected."
        )
        caution(notes, Note(text, code="late_with_no_time_left"))


def check_samples(totals: Array, total: float, notes: list[Note]) -> None:
    if (
        len(totals) >= _MANY_SAMPLES
        and not totals.min() * (1 - _ROUNDING) <= total <= totals.max() * (1 + _ROUNDING)
        and total > 0
    ):
        text = (
            f"The provision is {total:,.6g}, but the sampled chains all give from {totals.min():,.6g} to "
            f"{totals.max():,.6g}. Check that they were drawn from the same fit, with the same forecasts."
        )
        caution(notes, Note(text, code="samples_disagree"))
