"""Set each loan's risk against what the model at its origination expected for the same stretch of its life.

Both are measured in defaults for each year on the book. That needs no division by the chance of having lasted until
today, and it does not move when only prepayment does.
"""

import copy

import numpy as np

from ..base import checks, labels
from ..base.coded import Coded
from ..base.errors import InputError, caution, in_context
from ..base.notes import Note, introduced
from ..kernels.base.jit import Array
from ..kernels.portfolio.time_on_book import DEFAULTS, YEARS
from ..loans.amortisation import Amortisation
from ..loans.regression_curves import RegressionCurves
from ..portfolio.binding import Bound, Part, bind
from ..portfolio.positions import Portfolio
from ..portfolio.rows import RowsWanted
from ..portfolio.segments import Model
from .staging import YearlyPds

_SAME_AGE, _MATERIAL = 0.5, 0.05  # Years; and a share of the loans.
_LEAST_YEARS = 1e-9  # On the book, for a rate of default to mean anything.


def _accrued(parts: list[Part], start: Array, maturity: Array) -> Array:
    """``(2, scenarios, horizons, loans)``: the defaults and the years on the book, from `start` over each horizon."""
    times = start + np.array([np.zeros(len(start)), np.minimum(maturity, 1.0), maturity])
    found = None
    for part in parts:
        own = part.place_of(slice(None))
        since_zero = np.concatenate([table.accrued(times[:, own]) for table in part.tables], axis=1)
        found = np.empty((*since_zero.shape[:2], 2, len(start))) if found is None else found
        found[..., own] = since_zero[:, :, 1:] - since_zero[:, :, :1]
    assert found is not None
    return found


def _yearly_pds(accrued: Array) -> Array:
    defaults, years = accrued[DEFAULTS], accrued[YEARS]
    hazards = np.divide(defaults, years, out=np.full(years.shape, np.nan), where=years > _LEAST_YEARS)
    return -np.expm1(-np.maximum(hazards, 0.0))


def _first_state(model: Bound, notes: list[Note]) -> Coded | None:
    """For a portfolio with no original ratings. Loans are made with no arrears, but they are made in any grade."""
    own = [one for checked in model.models for one in checked.own.values()]
    firsts = {one.first_state for one in own} - {None}
    if any(checked.chains for checked in model.models) or len(firsts) > 1 or any(map(_is_grade, firsts)):
        raise InputError("`origination=` starts each loan from its rating then. Give the portfolio `original_rating=`.")
    if not firsts or (first := firsts.pop()) is None:
        return None
    text = f"There is no `original_rating=`, so each loan was taken to have been made in the state {first!r}."
    notes.append(Note(text, code="original_rating_assumed"))
    return Coded.of(first, "original_rating", len(model.portfolio))


def _is_grade(state: object) -> bool:
    return isinstance(state, str) and labels.rank(state) is not None


def _as_made(portfolio: Portfolio, age: Array, loans: Amortisation, period: float) -> Portfolio:
    """The same loans, with the balances and maturities that their schedules had at origination."""
    assert portfolio.maturity is not None
    book = copy.copy(portfolio)
    book.maturity = checks.frozen(portfolio.maturity + age)
    if portfolio.balloon is not None or portfolio.instalment is not None:
        book.exposure = checks.frozen(portfolio.exposure * loans.balances(period, -age / period)[1])
    book.pd = None
    return book


def original_parts(
    origination: Model, portfolio: Portfolio, loans: Amortisation, wanted: RowsWanted
) -> tuple[list[Part], Array]:
    """And the weights of its scenarios."""
    if portfolio.age is None:
        raise InputError(
            "`origination=` needs each loan's `age=`, in years. In a file, the column's name or the layout must give "
            "its unit, as in 'age (months)'."
        )
    if portfolio.original_pd is not None:
        wanted.notes.append(Note("`origination=` takes the place of the original PDs.", code="column_not_used"))
    assert wanted.payment_period is not None
    book = _as_made(portfolio, np.nan_to_num(portfolio.age), loans, wanted.payment_period)
    model, notes = bind(origination, book, name="origination", weighted=True), list[Note]()
    ratings = portfolio._labelling.original_rating or _first_state(model, wanted.notes)
    book._labelling = book._labelling._replace(rating=ratings)
    try:
        parts = model.parts(wanted._replace(notes=notes, columns_are_current=False))
    except InputError as error:
        raise in_context("At origination: ", error) from None
    new = [note for note in notes if note not in wanted.notes and note.code != "no_forecast"]
    wanted.notes.extend(introduced("At origination: ", note) for note in new)
    return parts, model.weights


def _clocks_in(parts: list[Part], count: int) -> dict[str, Array]:
    """Each clock's value at the start, in years; NaN for the loans that do not have it."""
    found: dict[str, Array] = {}
    for part in parts:
        loans = part.tables[0].loans
        if loans is not None and isinstance(curves := loans[0], RegressionCurves):
            for name, speed in curves.clocks.items():
                found.setdefault(name, np.full(count, np.nan))[part.place_of(slice(None))] = curves.values[name] / speed
    return found


def warn_if_clocks_disagree(today: list[Part], original: list[Part], age: Array, notes: list[Note]) -> None:
    """A clock that both models have must have moved on by the loan's age."""
    now, then = _clocks_in(today, len(age)), _clocks_in(original, len(age))
    for name in sorted(now.keys() & then.keys()):
        passed = now[name] - then[name]
        if (is_off := np.abs(passed - age) > _SAME_AGE).mean() > _MATERIAL:
            loan = np.argmax(is_off)
            text = (
                f"Loan {loan} is {age[loan]:.3g} years old, but its clock {name!r} has moved on by {passed[loan]:.3g} "
                "years since origination. The chains of `origination=` must start from each loan's first day, and "
                "`age=` must be in years."
            )
            caution(notes, Note(text, code="clock_differs"))


def compared_pds(
    today: tuple[list[Part], Array], original: tuple[list[Part], Array], *, age: Array, maturity: Array
) -> list[YearlyPds]:
    """For each measure. Each model comes as its parts and its weights. A loan of unknown age has no original PD."""
    now = _accrued(today[0], np.zeros(len(age)), maturity)
    weighted = _yearly_pds(np.einsum("s,ks...->k...", today[1], now))
    then = _accrued(original[0], np.nan_to_num(age), maturity)
    expected = np.where(np.isnan(age), np.nan, _yearly_pds(np.einsum("s,ks...->k...", original[1], then)))
    return [YearlyPds(_yearly_pds(now[:, :, k]), weighted[k], expected[k]) for k in range(len(weighted))]
