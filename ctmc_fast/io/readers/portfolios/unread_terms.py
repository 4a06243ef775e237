"""Leave unread the payments that may mean something else, and warn of unread terms that would change a figure."""

import contextlib
from collections.abc import Collection, Iterator

import numpy as np

from ....base import labels
from ....base.errors import InputError, caution, counted
from ....base.notes import Note
from ....kernels.base.jit import Array
from ....kernels.portfolio.balances import ANNUITY, BULLET, LINEAR
from ....portfolio.positions import Portfolio
from ...cells.records import Records
from .book_checks import is_filled, marked

_BALLOON = "^(?!.*(date|dt|term|months?|years?)$).*(balloon|residualvalue|^final(re)?payment|lumpsum)"
_INSTALMENT = (
    "^(monthly|quarterly|annual|regular|scheduled|periodic|current|contractual)*"
    "(instal+ments?|(re)?payment|pmt|emi|annuity|pi)(amount|amt|due|permonth|monthly)?$"
)
_WORSENED = (
    "^(?!.*(date|dt)$).*(forbear|forborne|restructur|watchlist|sicr|significantincrease|unlikel(y|iness)topay)"
    "|^(is)?(utp|npl|npe|nonperforming|modified|modification)(flag|ind|indicator|yn)?$"
)
_PAYMENTS_A_YEAR = (12, 4, 2, 1)
_SAME_PAYMENT = 0.05  # Relative. Fees and the days in a month move a payment by less.
_MATERIAL = 0.01  # Of the book's exposure.
_SHORTEST = 1e-3  # Years.


class NoteOnStages(Note):
    """It concerns only a provision, so a report on a simulation leaves it out."""


def _amounts(records: Records, pattern: str, portfolio: Portfolio) -> Iterator[tuple[int, Array]]:
    """Each such column of numbers, as shares of the exposures, with NaN for a blank."""
    sizes = np.where(portfolio.exposure == 0, np.nan, np.abs(portfolio.exposure))
    for j in records.unread(pattern):
        with contextlib.suppress(InputError):
            yield j, np.abs(records.numbers(j, blank=np.nan)[0]) / sizes


def _schedules(portfolio: Portfolio) -> Array:
    return np.broadcast_to(portfolio._labelling.repayment, len(portfolio))


def _other_balloons(records: Records, portfolio: Portfolio) -> Iterator[tuple[int, Array]]:
    """A bullet's balloon is its whole balance, and other loans have none. A flag marks one of unknown size."""
    is_bullet = _schedules(portfolio) == BULLET
    amounts = dict(_amounts(records, _BALLOON, portfolio))
    for j in records.unread(_BALLOON):
        has_one = marked(records, j, is_filled)
        is_whole = np.abs(amounts[j] - 1) <= _MATERIAL if j in amounts else True
        yield j, has_one & ~(is_bullet & is_whole)


def _follows_schedule(portfolio: Portfolio, maturity: Array, given: Array, frequency: int) -> Array:
    """Whether each loan's own schedule gives this share of its exposure so often a year, with or without interest."""
    schedule = _schedules(portfolio)
    count = np.maximum(maturity, _SHORTEST) * frequency
    interest = np.zeros(len(count)) if portfolio.rate is None else portfolio.rate / frequency
    with np.errstate(all="ignore"):
        level = np.where(interest == 0, 1 / count, interest / (1 - (1 + interest) ** -count))
    principal = (schedule == LINEAR) / count
    expected = np.where(schedule == ANNUITY, level, [principal, principal + interest])
    return (np.abs(given - expected) <= _SAME_PAYMENT * given).any(axis=0)


def _other_instalments(records: Records, portfolio: Portfolio, maturity: Array) -> Iterator[tuple[int, Array]]:
    """Those that the loan's schedule does not give at any usual frequency."""
    for j, given in _amounts(records, _INSTALMENT, portfolio):
        follows = [_follows_schedule(portfolio, maturity, given, frequency) for frequency in _PAYMENTS_A_YEAR]
        yield j, (given > 0) & ~np.any(follows, axis=0)


def settle_payments(records: Records, portfolio: Portfolio, *, chosen: Collection[str]) -> None:
    """For columns that were found by their names alone.

    Balloons that are all tiny are flags or percents. An instalment that only restates its loan's schedule, as a
    quarterly one or that of a linear loan does, must not be taken for a level payment in each month.
    """
    if portfolio.maturity is None:
        return
    sizes = np.where(portfolio.exposure == 0, np.nan, np.abs(portfolio.exposure))
    if "balloon" in records.columns and "balloon" not in chosen and portfolio.balloon is not None:
        if not (portfolio.balloon / sizes > _MATERIAL).any():
            portfolio.balloon = None
            del records.columns["balloon"]
    if "instalment" in records.columns and "instalment" not in chosen and portfolio.instalment is not None:
        given = portfolio.instalment / sizes
        monthly, *rarer = (_follows_schedule(portfolio, portfolio.maturity, given, one) for one in _PAYMENTS_A_YEAR)
        restates = np.where(monthly, _schedules(portfolio) != ANNUITY, np.any(rarer, axis=0))
        if restates.any():
            portfolio.instalment = None
            del records.columns["instalment"]


def _worsened_in_stage_1(records: Records, portfolio: Portfolio) -> Iterator[tuple[int, Array]]:
    is_early = True if portfolio.stage is None else portfolio.stage == 1
    for j in records.unread(_WORSENED):
        yield j, is_early & marked(records, j, _is_raised)


def _is_raised(cell: labels.Label) -> bool:
    return is_filled(cell) and not labels.fold(cell).startswith(("not", "performing"))


def check_unread_terms(records: Records, portfolio: Portfolio) -> None:
    """A book with no maturities has no schedules, and no provision."""
    if portfolio.maturity is None:
        return
    sizes = np.abs(portfolio.exposure)
    schedules = [*_other_balloons(records, portfolio), *_other_instalments(records, portfolio, portfolio.maturity)]
    for j, differs in schedules:
        if sizes[differs].sum() > _MATERIAL * sizes.sum():
            text = (
                f"{records.names[j]!r} was not used, and would change the balances of "
                f"{counted(differs.sum(), 'loan')}. Name a column of amounts with `balloon=`, or one of level payments "
                "with `instalment=`."
            )
            records.warn_of_unused(text)
    for j, is_marked in _worsened_in_stage_1(records, portfolio):
        if is_marked.any():
            text = (
                f"{records.names[j]!r} was not used, and marks {counted(is_marked.sum(), 'loan')} that may belong in a "
                "later stage. For a provision, give each its stage in a column, and name that with `stage=`."
            )
            caution(records.notes, NoteOnStages(text, code="column_not_used"))
