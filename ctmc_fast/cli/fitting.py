"""The commands that estimate a generator from a matrix: fit and compare."""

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
from ..models.momentum import MomentumChain
from . import estimation, inputs, momentum
from .describe import by_grade, by_state, describe, horizons_of
from .given import Given
from .report import Report, Table

_COMPARED_HORIZONS = "1"


def fit(given: Given) -> Report:
    """Estimate a generator and default probabilities from a matrix.

    Reads a rating transition matrix and estimates its generator: the yearly rates of moving between ratings in a
    continuous-time Markov chain. Reports the generator and each grade's probability of default (PD) at several
    horizons. The default estimator is expectation-maximisation (EM), which finds the maximum likelihood.
    """
    report = Report()
    found = estimation.one_chain(inputs.read_matrix(given.matrix, given, *estimation.FOR_ONE_CHAIN), given, report)
    if isinstance(found, MomentumFit | MomentumChain):
        return momentum.describe_momentum(found, given, report)
    return describe(found, given, report)


def _methods_to_compare(data: Transitions, given: Given) -> list[str]:
    if given.methods:
        return [method_name(name) for names in given.methods for name in names]
    methods = ["em", "da", "wa", "qog"]
    if data.has_sample_size:
        methods += ["bs05", "bs09", "mode"]
    return methods


def _fit_each(methods: list[str], data: Transitions, given: Given, report: Report) -> dict[str, Fit]:
    """A method that fails is left out with a warning, unless all do."""
    fits = {}
    failures = {}
    for method in methods:
        try:
            fits[method.upper()] = estimation.fit_by(method, data, given, report)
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
        miss = largest_misfit(data, one.chain._rates.generator)
        if miss is None:
            miss = np.nan
        rows.append([name, one.log_likelihood, miss, converged])
    return Table("Fits", ["", "log_likelihood", "largest_miss", "converged"], rows, six_decimals).captioned(
        "largest_miss: the largest gap between an observed share of moves and its fitted probability."
    )


def compare(given: Given) -> Report:
    """Run several estimators side by side on one matrix.

    Reads a rating transition matrix and estimates its generator, the yearly rates of moving between ratings, in several
    ways. Reports how well each estimate fits, and each grade's probability of default (PD) under it. By default it runs
    expectation-maximisation (EM), diagonal adjustment (DA), weighted adjustment (WA), quasi-optimisation of the
    generator (QOG) and three kinds of Markov chain Monte Carlo (MCMC).
    """
    data = inputs.read_matrix(given.matrix, given, Transitions)
    report = Report(headline=[headline(data)], notes=list(data.notes))
    methods = _methods_to_compare(data, given)
    fits = _fit_each(methods, data, given, report)
    if not (given.methods or data.has_sample_size):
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
    if data.default is not None or given.horizons:
        for name, t in horizons_of(given, _COMPARED_HORIZONS).items():
            chances = [chain.default_probability(t) for chain in chains]
            title = f"Default probability, {name}"
            report.tables[f"default_probability_{name}"] = by_grade(title, chains[0], fits, chances)
    if given.generators:
        for name, one in fits.items():
            title = f"Generator by {name}, per year"
            report.tables[f"generator_{name.lower()}"] = by_state(title, one.chain, one.generator)
    return report
