"""Find a regression's covariates in a table of loans, in forecasts and among clocks, and check them."""

import contextlib
import copy
import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..base import checks, labels
from ..base.coded import Coded, aligned, is_null
from ..base.errors import InputError, caution, listing
from ..base.notes import Note
from ..data.forecasts import Forecasts, need_forecasts, series_named
from ..kernels.base.jit import Array
from .amortisation import PAYMENT_PERIOD, LoanTerms
from .loan_terms import MATURITIES, RATES, REPAYMENT_RULE, codes_of, repayment_of
from .predictor import Predictor
from .regression_curves import RegressionCurves, check_index
from .review import review_curves

_LARGEST = 1e100
_FASTEST_CLOCK = 1e6  # A year.
_TERM_RANGES = {"maturity": MATURITIES, "rate": RATES}


@functools.singledispatch
def columns_of(table: Any) -> tuple[dict[str, Any], int]:
    """By name, and the number of loans. `Portfolio` registers its own."""
    names = list(table) if isinstance(table, Mapping) else getattr(table, "columns", None)
    if names is None:
        raise InputError(f"table is a {type(table).__name__}; pass a DataFrame, a mapping of columns or a Portfolio.")
    columns = {str(name): table[name] for name in names}
    if isinstance(table, Mapping):
        lengths = {len(column) for column in columns.values() if np.ndim(column)} or {1}
    else:
        lengths = {len(table)}
    if len(lengths) > 1 or not min(lengths):
        raise InputError(f"The table's columns have {listing(sorted(lengths))} entries; each needs one for every loan.")
    return columns, lengths.pop()


@functools.singledispatch
def terms_of(table: Any) -> LoanTerms | None:
    """If its maturities and schedules are named as in a portfolio. `Portfolio` registers its own."""
    columns, count = columns_of(table)
    if "maturity" not in columns or not columns.keys() & {"repayment", "balloon", "instalment"}:
        return None
    if "exposure" not in columns and columns.keys() & {"balloon", "instalment"}:
        raise InputError("A balloon or an instalment is an amount, so the table needs a column 'exposure' too.")
    given = aligned(
        {"exposure": 1.0, "repayment": "bullet"} | {k: columns[k] for k in LoanTerms._fields if k in columns}
    )
    repayment = codes_of(given.pop("repayment"), "repayment", count, repayment_of, REPAYMENT_RULE)
    numbers = {
        name: quantities(column, name, count, may_be_missing=name in ("balloon", "instalment"))
        for name, column in given.items()
    }
    for name, (low, high, rule) in _TERM_RANGES.items():
        checks.within(numbers.get(name, np.empty(0)), name, low, high, rule, functools.partial(loan_and_column, name))
    return LoanTerms(rate=numbers.pop("rate", None), repayment=repayment, **numbers)


def loan_and_column(name: str, loan: int) -> str:
    return f"For loan {loan}, {name!r}"


def _first_fault(column: Any) -> tuple[int, object]:
    for loan, cell in enumerate(np.atleast_1d(np.asarray(column, dtype=object)).tolist()):
        try:
            if not abs(float(cell)) < _LARGEST:
                return loan, cell
        except (TypeError, ValueError, OverflowError):
            return loan, cell
    return 0, np.ravel(column)[0]


def quantities(column: Any, name: str, count: int, *, may_be_missing: bool = False) -> Array:
    try:
        values = checks.spread(checks.floats(column, name), (count,), name, "one number for each loan")
        checks.finite(values[~np.isnan(values)] if may_be_missing else values, name)
    except InputError:
        loan, cell = _first_fault(column)
        fault = "is missing" if is_null(cell) or cell == "" else f"is {cell!r}, which is not a finite number"
        raise InputError(
            f"For loan {loan}, {name!r} {fault}. Correct it; for a loan in default, any number will do."
        ) from None
    return values


def _places(predictor: Predictor, column: Any, name: str, count: int) -> Array:
    try:
        coded = Coded.of(column if np.ndim(column) else str(labels.tidy(column)), name, count)
    except InputError:
        blanks = [is_null(cell) for cell in np.asarray(column, dtype=object).tolist()]
        if not any(blanks):
            raise
        raise InputError(f"For loan {np.argmax(blanks)}, {name!r} is missing. Fill it in.") from None
    places = [predictor.place_of(name, label) for label in coded.names]
    if None in places:
        k = places.index(None)
        raise InputError(
            f"For loan {np.argmax(coded.codes == k)}, {name!r} is {labels.tidy(coded.names[k])!r}, but the records "
            f"had only {listing(predictor.levels[name], labels.MOST_LISTED)}."
        )
    return np.array(places)[coded.codes]


def values_of(predictor: Predictor, columns: dict[str, Any], count: int) -> dict[str, Array]:
    """With labels as their places among the levels."""
    return {
        name: _places(predictor, column, name, count) if name in predictor.levels else quantities(column, name, count)
        for name, column in columns.items()
    }


def fitted_clocks(predictor: Predictor, forecasts: Forecasts | None, *, but: Collection[str] = ()) -> dict[str, float]:
    """The covariates that grew steadily in the records and follow no forecast, with their growth in a year."""
    free = [
        name for name in predictor.clocks if not series_named(forecasts, name) and labels.find(name, list(but)) is None
    ]
    return {name: predictor.clocks[name] for name in free}


def _clocks(predictor: Predictor, clocks: Any, own: list[str], notes: list[Note]) -> dict[str, float]:
    """`own` are the covariates that come from the table."""
    if clocks is not None and not isinstance(clocks, Mapping):
        raise InputError("clocks must map a covariate to its growth in a year, as in {'age': 12}, or be 'fitted'.")
    numeric = [name for name in own if name not in predictor.levels]
    speeds = {}
    for name, speed in (clocks or {}).items():
        if (place := labels.find(name, numeric)) is None:
            raise InputError(
                f"`clocks=` names {name!r}, but the loans' own quantities are: {listing(numeric) or 'none'}."
            )
        rule = "its growth in a year, such as 12 for an age in months"
        speeds[numeric[place]] = checks.number(speed, f"The clock {name!r}", -_FASTEST_CLOCK, _FASTEST_CLOCK, rule)
    for name, speed in predictor.clocks.items():
        given = speeds.get(name)
        if name in own and given != speed and given != 0:
            here = "stays put" if given is None else f"changes by {given:g}"
            text = (
                f"In the records {name!r} changed by {speed:g} a year, but here it {here}. Pass that speed in "
                "`clocks=`, or 0 to hold it still."
            )
            caution(notes, Note(text, code="clock_differs"))
    return speeds


def _indexed(
    predictor: Predictor, indexed: Any, forecasts: Forecasts | None, columns: list[str], clocks: Any
) -> dict[str, str]:
    """By the name of the fit's covariate; or of the table's column, which an LGD may follow."""
    if indexed is not None and not (isinstance(indexed, Mapping) and all(type(one) is str for one in indexed.values())):
        raise InputError("indexed must map a covariate to a series of the forecasts, as in {'ltv': 'house prices'}.")
    known, found = [*predictor.covariates, *columns], {}
    for given, index in (indexed or {}).items():
        if (place := labels.find(given, predictor.covariates)) is None:
            place = labels.find(given, columns)
            place = None if place is None else place + len(predictor.covariates)
        if place is None:
            raise InputError(f"`indexed=` names {given!r}, but the fit has {listing(map(repr, predictor.covariates))}.")
        name = known[place]
        is_clock = isinstance(clocks, Mapping) and labels.find(name, list(clocks)) is not None
        if name in predictor.levels or series_named(forecasts, name) or is_clock:
            raise InputError(f"{name!r} cannot be indexed, since it holds labels, is a clock or has its own forecast.")
        check_index(forecasts, index)
        found[name] = series_named(forecasts, index)
    return found


def _in_unit_of_fit(predictor: Predictor, name: str, years: Array, notes: list[Note]) -> Array:
    """A portfolio's own `age` is in years, but the records' clock of that name may not have been."""
    if (speed := predictor.clocks.get(name, 1.0)) != 1:
        text = (
            f"The records' {name!r} grew by {speed:g} a year, so the portfolio's age in years was multiplied by that."
        )
        notes.append(Note(text, code="time_unit"))
    return years * speed


def _with_todays_values(forecasts: Forecasts | None, columns: dict[str, Any]) -> Forecasts | None:
    """If the forecasts lack today's value of a series, a column of the loans that has just one gives it."""
    if forecasts is None or not forecasts._by_period:
        return forecasts
    in_table = {}
    for name, column in columns.items():
        if series := series_named(forecasts, name):
            with contextlib.suppress(InputError):
                if not np.ptp(values := quantities(column, name, np.size(column))):
                    in_table[series] = float(values[0])
    completed = copy.copy(forecasts)
    completed._today = {scenario: in_table | forecasts._today.get(scenario, {}) for scenario in forecasts.scenarios}
    return completed


def curves_for(
    predictor: Predictor, table: Any, *, forecasts: Forecasts | None, clocks: Any, indexed: Any
) -> RegressionCurves:
    if forecasts is not None:
        need_forecasts(forecasts)
    columns, count = columns_of(table)
    names, notes = list(columns), [] if forecasts is None else list(forecasts.notes)
    indices = _indexed(predictor, indexed, forecasts, names, clocks)
    own = {}
    for name in dict.fromkeys([*predictor.covariates, *indices]):
        if series_named(forecasts, name) and name in predictor.levels:
            raise InputError(f"The covariate {name!r} holds labels, so it cannot follow a forecast.")
        if series_named(forecasts, name):
            continue
        if (place := labels.find(name, names)) is None and name not in columns:
            series = "no forecasts" if forecasts is None else f"forecasts of {listing(forecasts.series)}"
            remedy = "" if forecasts is None else " The labels of a layout can rename a series."
            raise InputError(
                f"The fit needs {name!r}, as a column of the loans or a series of `forecasts=`. There are the columns "
                f"{listing(names, labels.MOST_LISTED)}, and {series}.{remedy}"
            )
        own[name] = columns[name if place is None else names[place]]
        if isinstance(own[name], np.ndarray) and own[name] is getattr(table, "age", None):
            own[name] = _in_unit_of_fit(predictor, name, own[name], notes)
    values = values_of(predictor, aligned(own), count)
    for name in indices:
        place_of = functools.partial(loan_and_column, name)
        checks.within(values[name], "an indexed ratio", 0.0, _LARGEST, "at least 0", place_of)
    if isinstance(clocks, str) and clocks == "fitted":
        clocks = fitted_clocks(predictor, forecasts, but=indices)
    speeds = _clocks(predictor, clocks, [name for name in values if name not in indices], notes)
    terms = terms_of(table) if indices else None
    curves = RegressionCurves(
        predictor,
        count=count,
        values=values,
        forecasts=_with_todays_values(forecasts, columns),
        clocks={name: speed for name, speed in speeds.items() if speed},
        indexed=indices,
        balances=None if terms is None else terms.amortisation(PAYMENT_PERIOD).for_kernel(PAYMENT_PERIOD),
    )
    review_curves(curves, given_forecasts=forecasts, columns=names, held_on_purpose=list(speeds), notes=notes)
    curves.notes = tuple(notes)
    return curves
