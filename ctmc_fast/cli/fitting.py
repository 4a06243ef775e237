"""The commands that estimate a generator from a matrix: fit and compare."""

import argparse
from typing import Any

import numpy as np

from ..base.errors import InputError, message_of, warn
from ..base.notes import Note, introduced
from ..base.text import headline, six_decimals
from ..data.transitions import Transitions
from ..estimators.base.fit import Fit
from ..estimators.by_name import method_name
from ..estimators.em.diagnostics import largest_misfit
from ..estimators.mcmc.fit import PRIOR_DOMINATES
from ..estimators.momentum.result import MomentumFit
from ..models.chain import rates_of
from ..models.momentum import MomentumChain
from . import inputs, momentum, options
from .describe import TABLES, add_horizons, add_results, by_grade, by_state, describe, horizons_of
from .estimator_flags import METHODS, add_estimator
from .report import Report, Table

_COMPARED_HORIZONS = "1"


def fit(arguments: argparse.Namespace) -> Report:
    """Estimate a generator and default probabilities from a matrix.

    Reads a rating transition matrix and estimates its generator: the yearly rates of moving between ratings in a
    continuous-time Markov chain. Reports the generator and each grade's probability of default (PD) at several
    horizons. The default estimator is expectation-maximisation (EM), which finds the maximum likelihood.
    """
    report = Report()
    found = inputs.fit_matrix(arguments, report)
    if isinstance(found, MomentumFit | MomentumChain):
        return momentum.describe_momentum(found, arguments, report)
    return describe(found, arguments, report)


def _methods_to_compare(data: Transitions, arguments: argparse.Namespace) -> list[str]:
    if arguments.methods:
        return [method_name(name) for names in arguments.methods for name in names]
    methods = ["em", "da", "wa", "qog"]
    if data.has_sample_size:
        methods += ["bs05", "bs09", "mode"]
    return methods


def _fit_each(methods: list[str], data: Transitions, arguments: argparse.Namespace, report: Report) -> dict[str, Fit]:
    """A method that fails is left out with a warning, unless all do."""
    fits = {}
    failures = {}
    for method in methods:
        try:
            fits[method.upper()] = inputs.fit_by(method, data, arguments, report)
        except InputError as error:
            failures[method.upper()] = error
    if not fits:
        raise next(iter(failures.values()))
    for name, failure in failures.items():
        warn(Note(introduced(f"{name} was left out. ", message_of(failure)), code="method_left_out"))
    return fits


def _table_of_fits(fits: dict[str, Fit], data: Transitions) -> Table:
    rows = []
    for name, one in fits.items():
        converged = "yes" if getattr(one, "converged", True) else "no"
        miss = largest_misfit(data, rates_of(one.chain).generator)
        if miss is None:
            miss = np.nan
        rows.append([name, one.log_likelihood, miss, converged])
    return Table("Fits", ["", "log_likelihood", "largest_miss", "converged"], rows, six_decimals).captioned(
        "largest_miss: the largest gap between an observed share of moves and its fitted probability."
    )


def compare(arguments: argparse.Namespace) -> Report:
    """Run several estimators side by side on one matrix.

    Reads a rating transition matrix and estimates its generator, the yearly rates of moving between ratings, in several
    ways. Reports how well each estimate fits, and each grade's probability of default (PD) under it. By default it runs
    expectation-maximisation (EM), diagonal adjustment (DA), weighted adjustment (WA), quasi-optimisation of the
    generator (QOG) and three kinds of Markov chain Monte Carlo (MCMC).
    """
    data = inputs.read_matrix(arguments, (Transitions,))
    report = Report(headline=[headline(data)], notes=list(data.notes))
    methods = _methods_to_compare(data, arguments)
    inputs.refuse_other_flags(methods, arguments)
    fits = _fit_each(methods, data, arguments, report)
    if not (arguments.methods or data.has_sample_size):
        report.notes.append(
            Note(
                "MCMC was left out, since shares have no sample size. Pass `obligors=` to add it.",
                code="method_left_out",
            )
        )
    for name, one in fits.items():
        report.notes += [introduced(f"{name}: ", note) for note in one.notes if note.code == PRIOR_DOMINATES]

    report.tables["fits"] = _table_of_fits(fits, data)
    chains = [one.chain for one in fits.values()]
    if data.default is not None or arguments.horizons:
        for name, t in horizons_of(arguments, _COMPARED_HORIZONS).items():
            chances = [chain.default_probability(t) for chain in chains]
            title = f"Default probability, {name}"
            report.tables[f"default_probability_{name}"] = by_grade(title, chains[0], fits, chances)
    if arguments.generators:
        for name, one in fits.items():
            title = f"Generator by {name}, per year"
            report.tables[f"generator_{name.lower()}"] = by_state(title, one.chain, one.generator)
    return report


def add_commands(commands: Any) -> None:
    examples = """
  ctmc-fast fit matrix.csv
  ctmc-fast fit matrix.csv --horizons 3m 1 10 --intervals --diagnose
  ctmc-fast fit notches.csv --method smooth --plot fit.png
  ctmc-fast fit shares.xlsx --obligors 250 --method mcmc --seed 1 --save fit.json
  ctmc-fast fit matrix.csv --csv --only generator"""
    parser = options.add_command(commands, "fit", fit, examples, files="MATRIX", tables=f"{TABLES} {momentum.TABLES}")
    parser.add_argument(
        "matrix",
        metavar="MATRIX",
        help="a file with a transition matrix of counts, shares or percentages, a labelled generator or a fit "
        "from --save; or - for standard input",
    )
    add_results(parser, "1,5,10 for a saved momentum model")
    add_estimator(parser, "em")
    options.add_matrix(parser)

    examples = """
  ctmc-fast compare matrix.csv --seed 1
  ctmc-fast compare matrix.csv --methods em qog wa --horizons 3m 1 --generators"""
    parser = options.add_command(
        commands,
        "compare",
        compare,
        examples,
        files="MATRIX",
        tables="fits default_probability_<horizon> generator_<method>",
    )
    parser.add_argument(
        "matrix",
        metavar="MATRIX",
        help="a file with a transition matrix of counts, shares or percentages; or - for standard input",
    )
    group = parser.add_argument_group("results")
    group.add_argument(
        "--methods",
        type=options.words,
        nargs="+",
        metavar="NAME",
        help=f"the estimators to run, from: {METHODS} (default: em da wa qog, and also bs05 bs09 mode if "
        "the matrix has counts or --obligors is given)",
    )
    add_horizons(group, _COMPARED_HORIZONS)
    group.add_argument("--generators", action="store_true", help="also give each estimator's generator")
    options.add_output(parser)
    add_estimator(parser, method=None)
    options.add_matrix(parser)
