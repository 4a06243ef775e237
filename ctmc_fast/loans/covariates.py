"""Find a regression's covariates in a table of loans, in forecasts and among clocks, and check them."""

import difflib
import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base import checks, labels
from ..base.coded import Coded, aligned, is_null
from ..base.errors import InputError, caution, counted, listing
from ..base.notes import NO_EFFECT, Note
from ..data.forecasts import Forecasts, need_forecasts
from ..kernels.base.jit import Array
from .predictor import Predictor
from .regression_curves import RegressionCurves, series_named

_LARGEST = 1e100
_JUST_OUTSIDE = 0.01  # Of a covariate's range.
_FASTEST_CLOCK = 1e6  # A year.
_ALIKE = 0.7  # The share of two names' letters that match.
_FEWEST_TO_BE_ALIKE = 10  # Loans, whose one value of a covariate is then no accident.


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


def fitted_clocks(predictor: Predictor, forecasts: Forecasts | None) -> dict[str, float]:
    """The covariates that grew steadily in the records and follow no forecast, with their growth in a year."""
    return {name: speed for name, speed in predictor.clocks.items() if not series_named(forecasts, name)}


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
    return {name: speed for name, speed in speeds.items() if speed}


def _out_of_range(curves: RegressionCurves) -> Note | None:
    predictor = curves.predictor
    found = []
    for name in predictor.covariates:
        if name in predictor.levels:
            continue
        values = (
            curves.values[name]
            if name in curves.values
            else np.concatenate([one.values for one in curves.series[name]])
        )
        low, high = predictor.range_of(name)
        outside = predictor.are_far_outside(name, values)
        if name in curves.series and name in predictor.knots:  # Any more stress would change nothing.
            outside = np.maximum(low - values, values - high) > _JUST_OUTSIDE * (high - low)
        if not outside.any():
            continue
        worst = np.argmax(np.maximum(low - values, values - high))
        whose = f"for {counted(outside.sum(), 'loan')}, such as {values[worst]:g} for loan {worst}"
        whose = whose if name in curves.values else f"in the forecasts, which reach {values[worst]:g}"
        found.append(f"{name!r} {whose}, against {low:g} to {high:g} in the records")
        if name in predictor.knots:
            found[-1] += ", beyond which its spline stays flat"
    for name, speed in curves.clocks.items():
        if name not in predictor.knots:
            low, high = predictor.range_of(name)
            years = (np.median((high if speed > 0 else low) - curves.values[name]) / speed).clip(0.0)
            found.append(
                f"{name!r} leaves the records' range after {years:.3g} years for half the loans, and with no spline "
                "its effect goes on growing"
            )
    if not found:
        return None
    return Note(f"Some PDs rest on values that the fit has not seen: {'; '.join(found)}.", code="out_of_range")


def _are_alike(covariate: str, series: str) -> bool:
    """Whether one name is a part of the other, or a slip of the pen."""
    first, second = (re.findall(r"[^\W_]+", name.casefold()) for name in (covariate, series))
    if set(first) <= set(second) or set(second) <= set(first):
        return True
    return difflib.SequenceMatcher(a="".join(first), b="".join(second)).ratio() >= _ALIKE


def _lacking_series(curves: RegressionCurves, spare: list[str]) -> list[str]:
    """The quantities that stay put, although one of these `spare` series may have been meant for them.

    Such a covariate went by the date in the records, or is the same for all loans today, or has much the same name.
    """
    predictor = curves.predictor
    held = [name for name in curves.values if name not in curves.clocks and name not in predictor.levels]
    return [
        name
        for name in held
        if name in predictor.common
        or (curves.count >= _FEWEST_TO_BE_ALIKE and not np.ptp(curves.values[name]))
        or any(_are_alike(name, series) for series in spare)
    ]


def _note_sources(curves: RegressionCurves, columns: list[str], notes: list[Note]) -> None:
    forecasts = curves.forecasts
    if forecasts is not None and not curves.series:
        raise InputError(
            f"The forecasts have {listing(map(repr, forecasts.series))}, and the fit has no such covariate: it has "
            f"{listing(map(repr, curves.predictor.covariates), labels.MOST_LISTED)}. "
            "Give the series its name in the fit."
        )
    if twice := [name for name in curves.series if labels.find(name, columns) is not None]:
        text = f"The forecasts give {listing(map(repr, twice))}, so the table's column was not used."
        notes.append(Note(text, code="column_not_used"))
    used = [series_named(forecasts, name) for name in curves.series]
    spare = [] if forecasts is None else [name for name in forecasts.series if name not in used]
    if spare and (lacking := _lacking_series(curves, spare)):
        text = (
            f"The forecasts have no series {listing(map(repr, lacking))}, so today's value holds for good in every "
            f"scenario, and the fit has no covariate {listing(map(repr, spare))}. Give each series its name in the "
            "fit, or leave out those that it does not have."
        )
        caution(notes, Note(text, code="forecast_misnamed"))
    elif spare:
        notes.append(
            Note(f"The fit has no covariate {listing(map(repr, spare))}, so that forecast has no effect.", NO_EFFECT)
        )
    if held := [name for name in curves.predictor.common if name in curves.values and name not in curves.clocks]:
        text = f"There is no forecast of {listing(map(repr, held))}, so today's value holds for good. See `forecasts=`."
        notes.append(Note(text, code="no_forecast"))
    if len(curves.predictor.starts):
        notes.append(Note("The rates are those of the fit's latest period.", code="latest_period"))


def curves_for(predictor: Predictor, table: Any, forecasts: Forecasts | None, clocks: Any) -> RegressionCurves:
    if forecasts is not None:
        need_forecasts(forecasts)
    columns, count = columns_of(table)
    names = list(columns)
    own = {}
    for name in predictor.covariates:
        if series_named(forecasts, name) and name in predictor.levels:
            raise InputError(f"The covariate {name!r} holds labels, so it cannot follow a forecast.")
        if series_named(forecasts, name):
            continue
        if (place := labels.find(name, names)) is None and name not in columns:
            series = "no forecasts" if forecasts is None else f"forecasts of {listing(forecasts.series)}"
            raise InputError(
                f"The fit needs {name!r}, as a column of the loans or a series of `forecasts=`. There are the columns "
                f"{listing(names, labels.MOST_LISTED)}, and {series}."
            )
        own[name] = columns[name if place is None else names[place]]
    values = values_of(predictor, aligned(own), count)
    notes = [] if forecasts is None else list(forecasts.notes)
    if isinstance(clocks, str) and clocks == "fitted":
        clocks = fitted_clocks(predictor, forecasts)
    speeds = _clocks(predictor, clocks, list(values), notes)
    curves = RegressionCurves(predictor, count=count, values=values, forecasts=forecasts, clocks=speeds)
    _note_sources(curves, names, notes)
    if doubt := _out_of_range(curves):
        caution(notes, doubt)
    curves.notes = tuple(notes)
    return curves
