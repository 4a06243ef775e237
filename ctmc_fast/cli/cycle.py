"""The command that estimates the credit cycle."""

import argparse
import functools

import numpy as np

from .. import plot
from ..data.transitions import Transitions
from ..estimators.cycle.fit import CycleFit, fit_cycle
from ..text import headline, probability, six_decimals
from . import inputs, options
from .options import given
from .report import Report, Table

_SHOWN_FACTORS = {"z = +2 for a period": 2.0, "z = 0": 0.0, "z = -2": -2.0}


def _read_periods(arguments: argparse.Namespace) -> Transitions | CycleFit:
    if arguments.cohorts is None:
        inputs.refuse(given(arguments, *options.RECORDS, "start", "end"), "There is no --cohorts")
        return inputs.read_matrix(arguments, (CycleFit, Transitions))
    shared = ("states", "default", "withdrawn", *options.SPELLING)
    unused = {name: value for name, value in inputs.matrix_flags(arguments).items() if name not in shared}
    inputs.refuse(unused, "--cohorts takes rating records")
    records = inputs.read_records(arguments.matrix, arguments)
    return records.cohorts(arguments.cohorts, **given(arguments, "start", "end"))


def as_fit(found: Transitions | CycleFit, report: Report) -> CycleFit:
    fit = found if isinstance(found, CycleFit) else fit_cycle(found)
    report.headline += [headline(fit.data), headline(fit)]
    report.notes += fit.notes
    return fit


def cycle(arguments: argparse.Namespace) -> Report:
    """Estimate the credit cycle from several periods: its correlation, its factors and long-run PDs."""
    report = Report()
    level = options.level_of(arguments)
    fit = as_fit(_read_periods(arguments), report)
    states = fit.data.states
    columns = ["value", "low", "high"]
    bounds = fit.correlation_interval(level)
    values = np.array([[fit.correlation, bounds.low, bounds.high]])
    within = f"with {100 * level:g}% profile intervals"
    report.tables["correlation"] = Table.of(f"Correlation, {within}", ["correlation"], columns, values, ".4f")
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


def add_commands(commands: options.Commands) -> None:
    examples = """
  ctmc-fast cycle yearly.csv --plot cycle.png --save cycle.json
  ctmc-fast cycle ratings.csv --cohorts 1"""
    parser = options.add_command(
        commands, "cycle", cycle, examples, tables="correlation long_run_pd factors long_run_matrix"
    )
    parser.add_argument("matrix", metavar="MATRIX", help="counts for each period, or defaults by period and grade")
    group = parser.add_argument_group("results")
    group.add_argument("--cohorts", type=options.years, metavar="T", help="MATRIX holds rating records: count them so")
    group.add_argument("--level", type=options.share, metavar="P", help="of the intervals (0.95)")
    options.add_output(parser, saved="the fit", plotted="the factors, and PDs in good and bad times")
    options.add_matrix(parser)
    group = parser.add_argument_group("reading rating records, with --cohorts")
    options.add_records(group)
    for end in ("start", "end"):
        group.add_argument(f"--{end}", type=options.moment, metavar="TIME", help="of the window, such as 2020-12-31")
