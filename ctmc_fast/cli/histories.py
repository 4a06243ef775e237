"""The command that estimates a generator from rating records."""

import argparse
import functools
from typing import Any

from .. import plot
from ..data.histories import Histories
from ..data.transitions import Transitions
from ..estimators.by_name import method_name
from ..estimators.regression.fit import fit_regression
from ..estimators.regression.result import baseline_of, predictor_of, ratio_columns, ratio_name, ratio_rows
from ..models.chain import MarkovChain
from ..text import headline, probability
from . import inputs, momentum, options
from .describe import TABLES, add_results, by_grade, by_state, describe, horizons_of
from .options import given
from .report import Report, Table

_USUAL_PERIOD = 1.0
_OBSERVED_HORIZONS = "1,2,3,5,10"
_REGRESSION_FACTS = ("states", "log_likelihood", "converged", "likelihood_ratio", "degrees_of_freedom", "p_value")


def _count_moves(records: Histories, arguments: argparse.Namespace) -> Transitions:
    if arguments.snapshots or arguments.exact_default:
        inputs.refuse(given(arguments, "start", "cohorts"), "Snapshots take every pair of successive records")
        return records.snapshots(exact_default=bool(arguments.exact_default), end=arguments.end)
    every = _USUAL_PERIOD if arguments.cohorts is None else arguments.cohorts
    return records.cohorts(every, **given(arguments, "start", "end"))


def _regress(records: Histories, arguments: argparse.Namespace, report: Report) -> Report:
    unused = given(arguments, "method", "calibrate", "cohorts", "start", "until_last_record", "interval_method")
    unused |= {name: True for name in ("matrices", "diagnose") if getattr(arguments, name)}
    unused |= {name: value for name, value in inputs.estimator_flags(arguments).items() if name != "allowed"}
    inputs.refuse(unused, "The estimator is the regression")
    flags = given(arguments, "changes", "shared", "categorical", "exact_default", "end", "workers")
    flags |= given(arguments, "step", "splines", "exact_times")
    if arguments.exact_times:
        inputs.refuse(given(arguments, "snapshots"), "Records are changes at exact times")
    if arguments.allowed is not None:
        flags["allowed"] = inputs.read_table(arguments.allowed, report)
    fit = fit_regression(records, arguments.covariates or (), **flags)
    level = options.level_of(arguments)
    title = f"{ratio_name(fit).capitalize()}s, with {100 * level:g}% intervals"
    report.headline.append(headline(fit))
    report.tables["hazard_ratios"] = Table(title, ["effect", *ratio_columns(fit)], ratio_rows(fit, level), ".5g")
    chain = baseline_of(predictor_of(fit), period=-1)
    where = "at mean quantities and the commonest labels" + (", in the latest period" if arguments.changes else "")
    if isinstance(chain, MarkovChain):
        report.tables["generator"] = by_state(f"Generator per year, {where}", chain, chain.generator)
    else:
        matrix = chain.transition_matrix(chain.lengths[0])
        report.tables["step_matrix"] = by_state(f"Transition matrix over one step, {where}", chain, matrix)
    if chain.default is not None:
        horizons = horizons_of(arguments, "1")
        chances = chain.default_probability(list(horizons.values()))
        report.tables["default_probability"] = by_grade("Default probability, under it", chain, horizons, chances)
    report.facts |= {name: getattr(fit, name) for name in _REGRESSION_FACTS} | {"level": level}
    report.panels = [functools.partial(plot.hazard_ratios, fit, level=level)]
    report.panels += [
        functools.partial(plot.smooth_effects, fit, name, level=level) for name in predictor_of(fit).knots
    ]
    report.notes += fit.notes
    report.result = fit
    return report


def _add_observed_rates(records: Histories, arguments: argparse.Namespace, report: Report) -> None:
    horizons, level = horizons_of(arguments, _OBSERVED_HORIZONS), options.level_of(arguments)
    rates = records.default_curves(list(horizons.values()), level=level, **given(arguments, "start", "end"))
    grades = [i for i, state in enumerate(records.states) if state != records.default]
    names = [records.states[i] for i in grades]
    titles = {"value": "Observed cumulative default rate"}
    titles |= {end: f"Its {side} {100 * level:g}% bound" for end, side in (("low", "lower"), ("high", "upper"))}
    for field, title in titles.items():
        name = "observed_default_rate" + ("" if field == "value" else f"_{field}")
        report.tables[name] = Table.of(title, names, horizons, getattr(rates, field).T[grades], probability)
    report.notes += rates.notes


def histories(arguments: argparse.Namespace) -> Report:
    """Estimate the generator from rating records: obligor, time and rating."""
    records = inputs.read_records(arguments.histories, arguments)
    report = Report(headline=[headline(records)])
    if arguments.observed:
        _add_observed_rates(records, arguments, report)
    if arguments.momentum:
        return momentum.estimate_momentum(records, arguments, report)
    if arguments.covariates or arguments.changes or arguments.step:
        return _regress(records, arguments, report)
    inputs.refuse(given(arguments, "shared", "categorical", "splines", "exact_times"), "There is no --covariates")
    if inputs.is_powers(arguments):
        inputs.refuse(given(arguments, "until_last_record"), "The estimator is powers")
        chain = inputs.take_powers(_count_moves(records, arguments), arguments)
        report.notes += chain.notes
        return describe(chain, arguments, report)
    counting = given(arguments, "cohorts", "snapshots", "exact_default")
    usual_method = "em" if counting else "duration"
    method = arguments.method or usual_method
    inputs.refuse_other_flags([method], arguments)
    if method_name(method) == "duration":
        inputs.refuse(counting, "The estimator is duration")
        at_risk = given(arguments, "start", "end", "until_last_record")
        found = inputs.fit_by(method, records, arguments, report, **at_risk)
    else:
        inputs.refuse(given(arguments, "until_last_record"), f"The estimator is {method}")
        data = _count_moves(records, arguments)
        report.headline.append(headline(data))
        found = inputs.fit_by(method, data, arguments, report)
    report.notes += found.notes
    return describe(inputs.calibrated(found, arguments, report), arguments, report)


def _add_records(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("counting the records (by default, each change happens at its recorded time)")
    group.add_argument(
        "--cohorts",
        type=options.years,
        metavar="T",
        help="count moves over periods of this length; drops leavers, which overstates PDs",
    )
    group.add_argument("--snapshots", action="store_true", default=None, help="ratings were only seen at these times")
    group.add_argument(
        "--exact-default",
        action="store_true",
        default=None,
        help="snapshots, but defaults and withdrawals carry their true date; give --end too",
    )
    group.add_argument("--start", type=options.moment, metavar="TIME", help="of the window, such as 2020-12-31")
    group.add_argument(
        "--end",
        type=options.moment,
        metavar="TIME",
        help="of the window; with --exact-default, the time up to which defaults were recorded",
    )
    group.add_argument(
        "--until-last-record", action="store_true", default=None, help="duration: stop each obligor at its last record"
    )
    group.add_argument(
        "--covariates", type=options.words, metavar="A,B,...", help="snapshots, with these columns' effects"
    )
    group.add_argument(
        "--step", type=options.years, metavar="T", help="fit logits to a panel with this gap, such as 1m"
    )
    group.add_argument(
        "--splines", type=options.named_numbers, metavar="A=N,...", help="smooth effects, with N degrees of freedom"
    )
    group.add_argument(
        "--exact-times",
        action="store_true",
        default=None,
        help="with --covariates: each record is a change at its time",
    )
    group.add_argument("--categorical", type=options.words, metavar="A,B,...", help="those whose numbers are labels")
    group.add_argument("--shared", choices=("direction",), help="one effect for all moves up, and one for all down")
    group.add_argument(
        "--changes", type=options.moment, nargs="+", metavar="TIME", help="at which every rate may change"
    )
    group = parser.add_argument_group("reading the records (found from the file unless given)")
    options.add_records(group)
    options.add_states(group)
    group.add_argument("--withdrawn", type=options.words, metavar="A,B,...", help="more ratings that mean withdrawn")
    options.add_spelling(group)


def add_commands(commands: Any) -> None:
    examples = """
  ctmc-fast histories ratings.csv --intervals
  ctmc-fast histories ratings.csv --cohorts 3m --dayfirst
  ctmc-fast histories ratings.csv --momentum --plot momentum.png
  ctmc-fast histories reviews.csv --snapshots --save fit.json
  ctmc-fast histories panel.csv --covariates ltv,region --plot effects.png
  ctmc-fast histories panel.csv --covariates score,age,unemployment --splines age=5 --step 1m --save fit.json
  ctmc-fast histories reviews.csv --exact-default --end 2024-12-31"""
    parser = options.add_command(
        commands,
        "histories",
        histories,
        examples,
        tables=f"{TABLES} {momentum.TABLES} hazard_ratios step_matrix observed_default_rate*",
    )
    parser.add_argument("histories", metavar="RECORDS", help="a table with one rating record a row, or a column a date")
    add_results(parser)
    parser.add_argument("--observed", action="store_true", help="also cumulative default rates with no model")
    parser.add_argument(
        "--momentum", action="store_true", help="estimate how a recent downgrade changes the rates and the PDs"
    )
    _add_records(parser)
    options.add_estimator(parser, "duration, or em for cohorts and snapshots")
