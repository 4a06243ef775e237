"""The command that estimates the credit cycle."""

import contextlib
import functools
from typing import Any

import numpy as np

from .. import plot
from ..base import labels
from ..base.errors import InputError, listing
from ..base.text import headline, probability, six_decimals
from ..data.forecasts import Forecasts
from ..data.transitions import Transitions
from ..estimators.cycle.fit import fit_cycle
from ..estimators.cycle.result import CycleFit
from . import inputs
from .flags import RECORDS, WINDOW
from .given import Given
from .report import Report, Table

_SHOWN_FACTORS = {"z = +2 for a period": 2.0, "z = 0": 0.0, "z = -2": -2.0}


def _read_periods(given: Given) -> Transitions | CycleFit:
    if given.cohorts is not None:
        return inputs.read_records(given.matrix, given).cohorts(given.cohorts, **given.take(WINDOW))
    given.refuse_unused(RECORDS, WINDOW)
    return inputs.read_matrix(given.matrix, given, CycleFit, Transitions)


def _rows_by_period(path: str, data: Transitions, report: Report) -> Any:
    """The table, unless it lacks a row for a period that is on the calendar."""
    from ..io.readers.forecasts.read import start_of

    if start_of(data) is None:
        return inputs.read_table(path, report)
    own = Report()
    with contextlib.suppress(InputError):
        table = inputs.read_table(path, own)
        if set(map(str, data.periods)) <= set(map(str, table.index)):
            report.notes += own.notes
            return table
    return None


def _read_drivers(given: Given, data: Transitions, report: Report) -> Any:
    """A row for each period; or else series at any frequency, which are averaged over the periods."""
    from ..io.readers.forecasts.read import read_forecasts

    def unwanted(series: list[str]) -> list[str]:
        wanted = [labels.find(name, series) for name in given.driver_columns or series]
        if None in wanted:
            raise InputError(f"--driver-columns must be series of {given.drivers}: {listing(series, 30)}.")
        return [name for k, name in enumerate(series) if k not in wanted]

    layout = None if given.has("forecasts") else inputs.layout_for("forecasts", given)  # Else it is for those.
    if layout is None and (table := _rows_by_period(given.drivers, data, report)) is not None:
        table = table.rename(columns=str)
        return table.drop(columns=unwanted(list(table)))
    history = read_forecasts(given.drivers, layout=layout, as_of=data)
    report.notes += inputs.about_file(given.drivers, history.notes, given)
    return Forecasts(history.to_frame().drop(columns=unwanted(list(history.series))))


def as_fit(found: Transitions | CycleFit, given: Given, report: Report) -> CycleFit:
    if given.drivers is None:
        fit = found if isinstance(found, CycleFit) else fit_cycle(found)
    else:
        data = found.data if isinstance(found, CycleFit) else found
        fit = fit_cycle(data, drivers=_read_drivers(given, data, report))
    report.headline += [headline(fit.data), headline(fit)]
    report.notes += fit.notes
    return fit


def cycle(given: Given) -> Report:
    """Estimate the credit cycle from several periods of data.

    Reads transition counts, or default counts alone, for several periods, and fits a one-factor model of the credit
    cycle. The factor, z, is standard normal, and negative in bad times. Reports the asset correlation, each period's z,
    the long-run transition matrix and each grade's long-run probability of default (PD).
    """
    report = Report()
    level = given.confidence()
    fit = as_fit(_read_periods(given), given, report)
    states = fit.data.states
    columns = ["value", "low", "high"]
    bounds = fit.correlation_interval(level)
    values = np.array([[fit.correlation, bounds.low, bounds.high]])
    within = f"with {100 * level:g}% profile intervals"
    report.tables["correlation"] = Table.of(
        f"Correlation of defaults, {within}", ["correlation"], columns, values, ".4f"
    ).captioned("This is the asset correlation of the one-factor model, not the correlation between default events.")
    if fit.explained is not None:
        title = f"Effect on the factor z of one more unit of each driver, with {100 * level:g}% intervals"
        report.tables["drivers"] = Table.of_frame(title, fit.driver_table(level=level), ".4g")
    report.facts |= {name: getattr(fit, name) for name in ("migration_correlation", "explained", "held_out_gain")}
    report.panels = [functools.partial(plot.factors, fit)]
    if fit.data.default is not None:
        bounds = fit.default_interval(level=level)
        grades = [i for i, state in enumerate(states) if state != fit.data.default]
        values = np.column_stack([fit.long_run_pd, bounds.low, bounds.high])[grades]
        title = f"Long-run PD over {fit.cycle.horizon:g}y, {within}"
        report.tables["long_run_pd"] = Table.of(title, [states[i] for i in grades], columns, values, probability)
        chains = {name: fit.cycle.chain([z]) for name, z in _SHOWN_FACTORS.items()}
        report.panels.append(functools.partial(plot.scenario_curves, chains))
    title = "Factor by period, negative in bad times"
    report.tables["factors"] = Table.of(title, fit.data.periods, ["factor"], fit.factors[:, None], ".2f")
    report.tables["long_run_matrix"] = Table.of("Long-run matrix", states, states, fit.cycle.long_run, six_decimals)
    report.facts |= {"states": states, "default": fit.data.default, "level": level}
    report.facts |= {"log_likelihood": fit.log_likelihood, "converged": fit.converged}
    report.result = fit
    return report
