"""The report on a fit."""

import functools
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from .. import plot
from ..base.errors import InputError
from ..base.notes import Note
from ..base.text import headline, probability, six_decimals
from ..estimators.base.fit import Fit
from ..estimators.calibration import CalibratedChain
from ..estimators.duration import DurationFit
from ..estimators.em.result import EMFit
from ..estimators.mcmc.result import MCMCFit
from ..estimators.smoothing.fit import SmoothFit
from ..kernels.base.jit import Array
from ..models.chain import MarkovChain
from ..models.checked import checked_chain
from ..models.piecewise import OwnChain
from ..models.protocol import Chain
from ..plot.defaults import has_room_for_bands
from . import values
from .flags import INTERVALS
from .given import Given
from .report import Panel, Report, Table

_USUAL_HORIZONS = "10d,3m,1,5,30"
_ENDS = {"low": "lower", "high": "upper"}
_FIT_FACTS = ("method", "log_likelihood", "converged", "iterations", "restarts_agree", "acceptance_rate")
_SMOOTH_FACTS = ("strength", "likelihood_cost", "p_value", "rejected")


def horizons_of(given: Given, usual: str) -> dict[str, float]:
    groups = given.horizons or [values.horizons(usual)]
    return {name: years for group in groups for name, years in group}


def by_state(title: str, chain: Chain, matrix: Array) -> Table:
    return Table.of(title, rows=chain.states, columns=chain.states, values=matrix, digits=six_decimals)


def by_grade(title: str, chain: Chain, columns: Iterable[str], chances: ArrayLike) -> Table:
    """Default probabilities ``(columns, h)``, with a row for each state but default."""
    grades = [i for i, state in enumerate(chain.states) if state != chain.default]
    names = [chain.states[i] for i in grades]
    return Table.of(title, rows=names, columns=columns, values=np.transpose(chances)[grades], digits=probability)


def _add_intervals(fit: Fit | OwnChain, horizons: dict[str, float], given: Given, report: Report) -> None:
    if not isinstance(fit, EMFit | MCMCFit | DurationFit):
        raise InputError(
            "--intervals needs a fit by EM, MCMC or the duration estimator, with no --calibrate. "
            "So do --level and --interval-method, which turn it on."
        )
    chain = fit.chain
    level = given.confidence()
    report.facts["level"] = level
    report.tables["standard_errors"] = by_state("Standard errors of the generator", chain, fit.standard_errors())

    rates = fit.confidence_interval(level)
    report.notes += rates.notes
    for end, word in _ENDS.items():
        title = f"Generator: {word} end of the {100 * level:g}% interval ({rates.method})"
        report.tables[f"generator_{end}"] = by_state(title, chain, getattr(rates, end))

    if chain.default is not None:
        flags = given.take("interval_method", prefix="interval_")
        if isinstance(fit, EMFit):
            flags |= given.take("workers")
        bounds = fit.default_interval(list(horizons.values()), level, **flags)
        report.notes += bounds.notes
        for end, word in _ENDS.items():
            title = f"Default probability: {word} end of the {100 * level:g}% interval ({bounds.method})"
            report.tables[f"default_probability_{end}"] = by_grade(title, chain, horizons, getattr(bounds, end))


def _add_diagnosis(fit: Fit | OwnChain, given: Given, report: Report) -> None:
    if not isinstance(fit, EMFit):
        raise InputError("--diagnose needs a fit by EM (--method em), with no --calibrate.")
    diagnosis = fit.diagnose(rng=given.seed, workers=given.workers)
    report.facts["diagnosis"] = diagnosis
    report.findings = diagnosis.findings


def _pd_panels(fit: Fit | OwnChain, chain: OwnChain, given: Given) -> list[Panel]:
    """Too many grades for bands get their intervals in a panel of their own."""
    flags = given.take("level", "workers")
    if has_room_for_bands(checked_chain(chain)):
        return [functools.partial(plot.default_curves, fit, **flags)]
    curves = functools.partial(plot.default_curves, fit, level=None)
    return [curves, functools.partial(plot.default_by_grade, fit, **flags)]


def describe(fit: Fit | OwnChain, given: Given, report: Report) -> Report:
    chain = fit.chain if isinstance(fit, Fit) else fit
    horizons = horizons_of(given, _USUAL_HORIZONS)
    report.result = fit
    report.facts |= {"states": chain.states, "default": chain.default, "horizons": horizons}
    if isinstance(fit, Fit):
        report.headline.append(headline(fit))
        report.facts |= {name: getattr(fit, name) for name in _FIT_FACTS if hasattr(fit, name)}
    if isinstance(fit, SmoothFit):
        report.facts |= {name: getattr(fit, name) for name in _SMOOTH_FACTS}
    if isinstance(chain, MarkovChain):
        report.tables["generator"] = by_state("Generator, per year", chain, chain.generator)
        report.panels = [functools.partial(plot.generator, chain)]
    else:
        report.headline.append(headline(chain))
        length = float(chain.lengths[0])
        report.tables["first_step"] = by_state(
            f"Transition matrix over the first step, of {length:.3g}y", chain, chain.transition_matrix(length)
        )
        if chain.default is None and given.plot:
            raise InputError("--plot has nothing to draw, since this model has no generator and no default state.")
    if isinstance(chain, CalibratedChain):
        ends = [f"{t:g}y" for t in np.cumsum(chain.lengths)]
        grades = [state for state in chain.states if state != chain.default]
        title = "Calibrated PD minus the observed cumulative default rate"
        report.tables["misses"] = Table.of(title, grades, ends, chain.misses.T, "+.4f")

    asks_for_pds = given.horizons and not given.matrices
    if chain.default is not None or asks_for_pds:
        chances = chain.default_probability(list(horizons.values()))
        report.tables["default_probability"] = by_grade("Default probability", chain, horizons, chances)
        report.panels += _pd_panels(fit, chain, given)
    else:
        report.notes.append(
            Note(
                "There is no default state, so there are no PDs. If a state means default, name it with `default=`.",
                code="no_default_state",
            )
        )
    if given.matrices:
        for name, t in horizons.items():
            matrix = chain.transition_matrix(t)
            report.tables[f"transition_matrix_{name}"] = by_state(f"Transition matrix, {name}", chain, matrix)
    if given.take(INTERVALS, "interval_method"):
        _add_intervals(fit, horizons, given, report)
    if given.diagnose:
        _add_diagnosis(fit, given, report)
    return report
