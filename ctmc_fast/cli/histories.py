"""The command that estimates a generator from rating records."""

import argparse
import functools
from typing import Any

from .. import plot
from ..base.notes import Note
from ..base.text import headline, probability
from ..data.histories import Histories
from ..data.transitions import Transitions
from ..estimators.by_name import method_name
from ..estimators.regression.fit import fit_regression
from ..estimators.regression.result import baseline_of, predictor_of, ratio_columns, ratio_name, ratio_rows
from ..models.chain import MarkovChain
from . import inputs, momentum, options
from .describe import TABLES, add_results, by_grade, by_state, describe, horizons_of
from .estimator_flags import add_estimator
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
    inputs.refuse(unused, "The model is a regression on covariates")
    flags = given(arguments, "changes", "shared", "categorical", "exact_default", "end", "workers")
    flags |= given(arguments, "step", "splines", "exact_times")
    if arguments.exact_times:
        inputs.refuse(given(arguments, "snapshots"), "--exact-times treats each record as a change at its time")
    if arguments.allowed is not None:
        flags["allowed"] = inputs.read_table(arguments.allowed, report)
    fit = fit_regression(records, arguments.covariates or (), **flags)
    level = options.level_of(arguments)
    title = f"{ratio_name(fit).capitalize()}s, with {100 * level:g}% intervals"
    report.headline.append(headline(fit))
    report.tables["hazard_ratios"] = Table(title, ["effect", *ratio_columns(fit)], ratio_rows(fit, level), ".5g")
    chain = baseline_of(predictor_of(fit), period=-1)
    where = "with each covariate at its mean or commonest label" + (
        ", in the latest period" if arguments.changes else ""
    )
    if isinstance(chain, MarkovChain):
        report.tables["generator"] = by_state(f"Generator per year, {where}", chain, chain.generator)
    else:
        matrix = chain.transition_matrix(chain.lengths[0])
        report.tables["step_matrix"] = by_state(f"Transition matrix over one step, {where}", chain, matrix)
    if chain.default is not None:
        horizons = horizons_of(arguments, "1")
        chances = chain.default_probability(list(horizons.values()))
        title = f"Default probability, {where}"
        report.tables["default_probability"] = by_grade(title, chain, horizons, chances)
    else:
        text = "No state is default, so this fit can give no PDs or provisions. If one is, name it with --default."
        report.notes.append(Note(text, code="no_default_state"))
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
    titles |= {
        end: f"Observed cumulative default rate: {side} end of the {100 * level:g}% interval"
        for end, side in (("low", "lower"), ("high", "upper"))
    }
    for field, title in titles.items():
        name = "observed_default_rate" + ("" if field == "value" else f"_{field}")
        report.tables[name] = Table.of(title, names, horizons, getattr(rates, field).T[grades], probability)
    report.notes += rates.notes


def histories(arguments: argparse.Namespace) -> Report:
    """Estimate a generator and default probabilities from records.

    Reads rating records, each with an obligor, a time and a rating, and estimates the generator: the yearly rates of
    moving between ratings. Reports the generator and each grade's probability of default (PD) at several horizons. With
    --covariates it estimates how other columns change the rates, and with --momentum how a recent downgrade does.
    """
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
    group = parser.add_argument_group(
        "counting the moves", "By default, each change of rating happens at exactly its recorded time."
    )
    group.add_argument(
        "--cohorts",
        type=options.years,
        metavar="T",
        help="count moves between the start and end of periods of this length, in years or with a unit, as in "
        "3m; an obligor withdrawn during a period is dropped from it, which overstates PDs",
    )
    group.add_argument(
        "--snapshots",
        action="store_true",
        default=None,
        help="treat each record as a review: the rating was seen at that time, and may have changed unseen "
        "between reviews",
    )
    group.add_argument(
        "--exact-default",
        action="store_true",
        default=None,
        help="like --snapshots, but defaults and withdrawals carry their true dates; give --end too, or PDs are "
        "overstated",
    )
    group.add_argument(
        "--start",
        type=options.moment,
        metavar="TIME",
        help="the start of the observation window, as a date such as 2020-12-31 or a number of years (default: "
        "the first record)",
    )
    group.add_argument(
        "--end",
        type=options.moment,
        metavar="TIME",
        help="the end of the observation window (default: the last record); with --exact-default, the time up to "
        "which defaults were recorded, which has no default",
    )
    group.add_argument(
        "--until-last-record",
        action="store_true",
        default=None,
        help="for the duration estimator, end each obligor's time at risk at its own last record, instead of at "
        "the end of the window",
    )
    group = parser.add_argument_group("regression on covariates")
    group.add_argument(
        "--covariates",
        type=options.words,
        metavar="A,B,...",
        help="estimate how these columns change the rate of each move, as hazard ratios; records are treated as "
        "snapshots unless --exact-times is given",
    )
    group.add_argument(
        "--step",
        type=options.years,
        metavar="T",
        help="for a panel with this time between records, such as 1m, fit a multinomial logit to the moves over "
        "one step, which gives odds ratios",
    )
    group.add_argument(
        "--splines",
        type=options.named_numbers,
        metavar="A=N,...",
        help="give covariate A a smooth, non-linear effect: a cubic spline with N degrees of freedom, as in age=5",
    )
    group.add_argument(
        "--exact-times",
        action="store_true",
        default=None,
        help="treat each record as a change of rating at exactly its time, instead of as a snapshot",
    )
    group.add_argument(
        "--categorical",
        type=options.words,
        metavar="A,B,...",
        help="the covariates whose numbers are labels, such as sector codes",
    )
    group.add_argument(
        "--shared",
        choices=("direction",),
        help="give each covariate one effect on all moves up, one on all moves down and one on exits (default: "
        "an effect on each move)",
    )
    group.add_argument(
        "--changes",
        type=options.moment,
        nargs="+",
        metavar="TIME",
        help="the times, as dates or numbers of years, at which every rate may change to a new level",
    )
    group = parser.add_argument_group("reading the records", options.FOUND_IN_THE_FILE)
    options.add_records(group)
    options.add_states(group)
    group.add_argument(
        "--withdrawn",
        type=options.words,
        metavar="A,B,...",
        help="the ratings that mean withdrawn, besides usual names such as NR and WR",
    )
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
        files="RECORDS",
        tables=f"{TABLES} {momentum.TABLES} hazard_ratios step_matrix "
        "observed_default_rate observed_default_rate_low observed_default_rate_high",
    )
    parser.add_argument(
        "histories",
        metavar="RECORDS",
        help="a file with one rating record in each row, or with a row for each obligor and a column for each "
        "date; or - for standard input",
    )
    group = add_results(parser, f"1,5,10 with --momentum; 1 for a regression; {_OBSERVED_HORIZONS} for --observed")
    group.add_argument(
        "--observed",
        action="store_true",
        help="also give the cumulative default rates seen in yearly cohorts, with intervals and with no model",
    )
    group.add_argument(
        "--momentum",
        action="store_true",
        help="estimate rating momentum: how a recent downgrade changes the rates and the PDs, and for how long",
    )
    _add_records(parser)
    add_estimator(parser, "duration, or em with --cohorts, --snapshots or --exact-default", from_records=True)
