"""What a reader of a regression's curves should be told about the sources of their covariates."""

import difflib
import re

import numpy as np

from ..base import labels
from ..base.errors import InputError, caution, counted, listing
from ..base.notes import NO_EFFECT, Note
from ..data.forecasts import Forecasts, path_of, series_named, todays_value
from .regression_curves import RegressionCurves

_JUST_OUTSIDE = 0.01  # Of a covariate's range.
_ALIKE = 0.7  # The share of two names' letters that match.
_FEWEST_TO_BE_ALIKE = 10  # Loans, whose one value of a covariate is then no accident.
_ANOTHER_UNIT = 20  # A factor by which no book falls short of the records' mean.
_MATTERS = 1.1  # A factor on the rate of a move towards default.
_LEAP = 1.8  # A factor by which no index of prices moves in one period.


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
        if (
            name in curves.values
            and name not in curves.clocks
            and (curves.count >= _FEWEST_TO_BE_ALIKE or name in curves.indexed)
        ):
            if low >= 0 and 0 < values.max() < predictor.centre_of(name) / _ANOTHER_UNIT:
                found.append(
                    f"{name!r} is at most {values.max():g}, but about {predictor.centre_of(name):.3g} in the records, "
                    f"so check its unit, and whether `percent=` names it"
                )
                continue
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
    held = [name for name in curves.held if name not in predictor.levels]
    return [
        name
        for name in held
        if name in predictor.common
        or (curves.count >= _FEWEST_TO_BE_ALIKE and not np.ptp(curves.values[name]))
        or any(_are_alike(name, series) for series in spare)
    ]


def _note_sources(curves: RegressionCurves, columns: list[str], notes: list[Note]) -> None:
    forecasts = curves.forecasts
    if forecasts is not None and not curves.series and not curves.indexed:
        raise InputError(
            f"The forecasts have {listing(map(repr, forecasts.series))}, and the fit has no such covariate: it has "
            f"{listing(map(repr, curves.predictor.covariates), labels.MOST_LISTED)}. "
            "Give the series its name in the fit."
        )
    if twice := [name for name in curves.series if labels.find(name, columns) is not None]:
        text = f"The forecasts give {listing(map(repr, twice))}, so the table's column was not used."
        notes.append(Note(text, code="column_not_used"))
    used = [series_named(forecasts, name) for name in (*curves.series, *curves.indexed.values())]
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
    if held := [name for name in curves.predictor.common if name in curves.held]:
        text = f"There is no forecast of {listing(map(repr, held))}, so today's value holds for good. See `forecasts=`."
        notes.append(Note(text, code="no_forecast"))
    if len(curves.predictor.starts):
        notes.append(Note("The rates are those of the fit's latest period.", code="latest_period"))


def _frozen_movers(curves: RegressionCurves, held_on_purpose: list[str]) -> Note | None:
    """Those whose usual change in the records would matter."""
    predictor, found = curves.predictor, []
    origin, destination = predictor.moves.T
    worsens = (origin != curves.default) & (destination == curves.default)
    worsens |= (origin < destination) & (destination < curves.default)
    for name in curves.held:
        if name in predictor.drifts and name not in (*held_on_purpose, *predictor.clocks, *predictor.common):
            drift = predictor.drifts[name]
            below, at, above = predictor.effect(name, curves.values[name].mean() + np.array([-drift, 0.0, drift])).T
            factor = np.exp(np.maximum(np.abs(above - at), np.abs(at - below))[worsens].max(initial=0.0).clip(0, 9))
            if factor > _MATTERS:
                found.append(
                    f"{name!r} by about {drift:.3g}, which makes a move towards default {factor:.2f} times as likely"
                )
    if not found:
        return None
    return Note(
        f"Some covariates stay at today's value, although a loan's own changed in the records: {'; '.join(found)}. "
        "A ratio such as the loan-to-value can follow prices and the balance: see `indexed=`. To hold one still on "
        "purpose, give it a speed of 0 in `clocks=`.",
        code="covariate_frozen",
    )


def _review_dates(curves: RegressionCurves, notes: list[Note]) -> None:
    if (forecasts := curves.forecasts) is None:
        return

    def lacks_today(name: str) -> bool:
        series = series_named(forecasts, name)
        changing = [one for one in curves.scenarios if len(path_of(forecasts, one, series).values) > 1]
        needed = curves.scenarios if series in curves.indexed.values() else changing
        return any(todays_value(forecasts, scenario, series) is None for scenario in needed)

    def differs_today(index: str) -> bool:
        return len({todays_value(forecasts, scenario, index) for scenario in curves.scenarios}) > 1

    remedy = "Add the period that ends on the date of the report, and give that date as `as_of=`."
    unknown = [index for index in dict.fromkeys(curves.indexed.values()) if lacks_today(index) or differs_today(index)]
    if indices := listing(map(repr, unknown)):
        text = (
            f"The forecasts have no one level of {indices} for today, so each scenario counts from its own first "
            f"value, and any change up to that is left out. "
        )
        caution(notes, Note(text + remedy, code="today_assumed"))
    if not curves.predictor.has_outcomes and (series := listing(map(repr, filter(lacks_today, curves.series)))):
        text = f"The first step needs today's value of {series}, and took that of the forecasts' first period. "
        notes.append(Note(text + remedy, code="today_assumed"))


def _review_indexed(curves: RegressionCurves, notes: list[Note]) -> None:
    if not curves.indexed:
        return
    for name, index in curves.indexed.items():
        assert curves.forecasts is not None
        levels = [path_of(curves.forecasts, scenario, index).values for scenario in curves.scenarios]
        if max(np.abs(np.diff(np.log(one))).max(initial=0.0) for one in levels) > np.log(_LEAP):
            text = (
                f"The index {index!r} leaps from one period to the next. It must be a level, and not a rate of growth."
            )
            caution(notes, Note(text, code="doubtful_index"))
        if name not in curves.predictor.covariates:
            notes.append(Note(f"The fit has no covariate {name!r}, so indexing it changes no PD.", code=NO_EFFECT))
    if curves.balances is None:
        text = (
            "The table has no maturities and schedules, so these chains' own probabilities keep each balance whole. "
            "With a portfolio, they follow its balances."
        )
        notes.append(Note(text, code="balances_held"))


def review_curves(
    curves: RegressionCurves,
    *,
    given_forecasts: Forecasts | None,
    columns: list[str],
    held_on_purpose: list[str],
    notes: list[Note],
) -> None:
    """`columns` are the table's. Those that gave the curves today's values are not among the `given_forecasts`."""
    if curves.forecasts is not None and given_forecasts is not None:
        first = curves.scenarios[0]
        completed = curves.forecasts._today.get(first, {}).keys() - given_forecasts._today.get(first, {}).keys()
        columns = [name for name in columns if series_named(given_forecasts, name) not in completed]
    _note_sources(curves, columns, notes)
    _review_dates(curves, notes)
    _review_indexed(curves, notes)
    for doubt in (_out_of_range(curves), _frozen_movers(curves, held_on_purpose)):
        if doubt is not None:
            caution(notes, doubt)
