"""The command that estimates the credit cycle."""

import argparse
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
from . import inputs, options
from .options import given
from .report import Report, Table

_SHOWN_FACTORS = {"z = +2 for a period": 2.0, "z = 0": 0.0, "z = -2": -2.0}


def _read_periods(arguments: argparse.Namespace) -> Transitions | CycleFit:
    if arguments.cohorts is None:
        inputs.refuse(given(arguments, *options.RECORDS, "start", "end"), "There is no --cohorts")
        return inputs.read_matrix(arguments, (CycleFit, Transitions))
    records = inputs.read_records_for_matrix(arguments)
    return records.cohorts(arguments.cohorts, **given(arguments, "start", "end"))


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


def _read_drivers(arguments: argparse.Namespace, data: Transitions, report: Report) -> Any:
    """A row for each period; or else series at any frequency, which are averaged over the periods."""
    from ..io.readers.forecasts.read import read_forecasts

    def unwanted(series: list[str]) -> list[str]:
        wanted = [labels.find(name, series) for name in arguments.driver_columns or series]
        if None in wanted:
            raise InputError(f"--driver-columns must be series of {arguments.drivers}: {listing(series, 30)}.")
        return [name for k, name in enumerate(series) if k not in wanted]

    if (table := _rows_by_period(arguments.drivers, data, report)) is not None:
        table = table.rename(columns=str)
        return table.drop(columns=unwanted(list(table)))
    history = read_forecasts(arguments.drivers, as_of=data)
    report.notes += inputs.about_file(arguments.drivers, history.notes, arguments)
    return Forecasts(history.to_frame().drop(columns=unwanted(list(history.series))))


def as_fit(found: Transitions | CycleFit, arguments: argparse.Namespace, report: Report) -> CycleFit:
    if arguments.drivers is None:
        inputs.refuse(given(arguments, "driver_columns"), "There is no --drivers")
        fit = found if isinstance(found, CycleFit) else fit_cycle(found)
    else:
        data = found.data if isinstance(found, CycleFit) else found
        fit = fit_cycle(data, drivers=_read_drivers(arguments, data, report))
    report.headline += [headline(fit.data), headline(fit)]
    report.notes += fit.notes
    return fit


def cycle(arguments: argparse.Namespace) -> Report:
    """Estimate the credit cycle from several periods of data.

    Reads transition counts, or default counts alone, for several periods, and fits a one-factor model of the credit
    cycle. The factor, z, is standard normal, and negative in bad times. Reports the asset correlation, each period's z,
    the long-run transition matrix and each grade's long-run probability of default (PD).
    """
    report = Report()
    level = options.level_of(arguments)
    fit = as_fit(_read_periods(arguments), arguments, report)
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


def add_drivers(group: options.Group) -> None:
    group.add_argument(
        "--drivers",
        metavar="FILE",
        help="a table with the history of economic series, such as unemployment, on which the cycle's factor z "
        "depends linearly",
    )
    group.add_argument(
        "--driver-columns",
        type=options.words,
        metavar="A,B,...",
        help="the series in the --drivers file to use (default: all)",
    )


def add_commands(commands: options.Commands) -> None:
    examples = """
  ctmc-fast cycle yearly.csv --plot cycle.png --save cycle.json
  ctmc-fast cycle yearly.csv --drivers economy.csv --driver-columns unemployment
  ctmc-fast cycle ratings.csv --cohorts 1"""
    parser = options.add_command(
        commands,
        "cycle",
        cycle,
        examples,
        files="MATRIX",
        tables="correlation drivers long_run_pd factors long_run_matrix",
    )
    parser.add_argument(
        "matrix",
        metavar="MATRIX",
        help="a file of transition counts for each period, or of obligors and defaults by period and grade; or a "
        "cycle from --save",
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--cohorts",
        type=options.years,
        metavar="T",
        help="read MATRIX as rating records, and count moves over periods of this length, in years or with a "
        "unit, as in 3m",
    )
    group.add_argument(
        "--level", type=options.share, metavar="P", help="the confidence level of the intervals (default: 0.95)"
    )
    add_drivers(group)
    options.add_output(
        parser,
        saved="the fit, for later commands,",
        plotted="each period's factor, and PDs in good and bad times,",
        as_csv="each period's factor",
    )
    options.add_matrix(parser)
    group = parser.add_argument_group("reading rating records, with --cohorts", options.FOUND_IN_THE_FILE)
    options.add_records(group)
    for end, record in (("start", "first"), ("end", "last")):
        group.add_argument(
            f"--{end}",
            type=options.moment,
            metavar="TIME",
            help=f"the {end} of the observation window, as a date such as 2020-12-31 or a number of years (default: "
            f"the {record} record)",
        )
