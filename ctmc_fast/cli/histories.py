"""The command that estimates a generator from rating records."""

import functools

from .. import plot
from ..base.notes import Note
from ..base.text import headline, probability
from ..data.histories import Histories
from ..data.transitions import Transitions
from ..estimators.by_name import is_powers, method_name
from ..estimators.regression.fit import fit_regression
from ..estimators.regression.result import baseline_of, ratio_columns, ratio_name, ratio_rows
from ..models.chain import MarkovChain
from . import estimation, inputs, momentum
from .describe import by_grade, by_state, describe, horizons_of
from .flags import COHORTS, DURATION, INTERVALS, REGRESSION, SNAPSHOTS, WINDOW
from .given import Given
from .report import Report, Table

_OBSERVED_HORIZONS = "1,2,3,5,10"
_REGRESSION_FACTS = ("states", "log_likelihood", "converged", "likelihood_ratio", "degrees_of_freedom", "p_value")


def _count_moves(records: Histories, given: Given) -> Transitions:
    if given.take(SNAPSHOTS):
        return records.snapshots(**given.take("exact_default", "end"))
    return records.cohorts(*given.take(COHORTS).values(), **given.take(WINDOW))


def _regress(records: Histories, given: Given, report: Report) -> Report:
    keywords = given.take(REGRESSION, "exact_default", "end", "workers")
    if given.allowed is not None:
        keywords["allowed"] = inputs.read_table(given.allowed, report)
    if not given.exact_times:
        given.take("snapshots")  # That is how it sees the records anyway.
    given.take(INTERVALS)  # Its report always has them.
    given.refuse_unused()
    fit = fit_regression(records, keywords.pop("covariates", ()), **keywords)
    level = given.confidence()
    title = f"{ratio_name(fit).capitalize()}s, with {100 * level:g}% intervals"
    report.headline.append(headline(fit))
    report.tables["hazard_ratios"] = Table(title, ["effect", *ratio_columns(fit)], ratio_rows(fit, level), ".5g")
    chain = baseline_of(fit._predictor, period=-1)
    where = "with each covariate at its mean or commonest label" + (", in the latest period" if given.changes else "")
    if isinstance(chain, MarkovChain):
        report.tables["generator"] = by_state(f"Generator per year, {where}", chain, chain.generator)
    else:
        matrix = chain.transition_matrix(chain.lengths[0])
        report.tables["step_matrix"] = by_state(f"Transition matrix over one step, {where}", chain, matrix)
    if chain.default is not None:
        horizons = horizons_of(given, "1")
        chances = chain.default_probability(list(horizons.values()))
        title = f"Default probability, {where}"
        report.tables["default_probability"] = by_grade(title, chain, horizons, chances)
    else:
        text = "No state is default, so this fit can give no PDs or provisions. If one is, name it with --default."
        report.notes.append(Note(text, code="no_default_state"))
    report.facts |= {name: getattr(fit, name) for name in _REGRESSION_FACTS} | {"level": level}
    report.panels = [functools.partial(plot.hazard_ratios, fit, level=level)]
    report.panels += [functools.partial(plot.smooth_effects, fit, name, level=level) for name in fit._predictor.knots]
    report.notes += fit.notes
    report.result = fit
    return report


def _add_observed_rates(records: Histories, given: Given, report: Report) -> None:
    horizons, level = horizons_of(given, _OBSERVED_HORIZONS), given.confidence()
    rates = records.default_curves(list(horizons.values()), level=level, **given.peek(WINDOW))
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


def histories(given: Given) -> Report:
    """Estimate a generator and default probabilities from records.

    Reads rating records, each with an obligor, a time and a rating, and estimates the generator: the yearly rates of
    moving between ratings. Reports the generator and each grade's probability of default (PD) at several horizons. With
    --covariates it estimates how other columns change the rates, and with --momentum how a recent downgrade does.
    """
    records = inputs.read_records(given.records, given)
    report = Report(headline=[headline(records)])
    if given.observed:
        _add_observed_rates(records, given, report)
    if given.momentum:
        return momentum.estimate_momentum(records, given, report)
    if given.has("covariates", "changes", "step"):
        return _regress(records, given, report)
    method = given.method or ("em" if given.has(COHORTS, SNAPSHOTS) else "duration")
    if is_powers(method) or method_name(method) != "duration":
        return describe(estimation.one_chain(_count_moves(records, given), given, report), given, report)
    fit = estimation.fit_by(method, records, given, report, **given.take(WINDOW, DURATION))
    return describe(estimation.calibrated(fit, given, report), given, report)
