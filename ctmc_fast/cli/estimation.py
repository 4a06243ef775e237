"""From data and the estimator's flags to a fit."""

import inspect
from typing import Any

from ..base.errors import InputError, listing
from ..base.notes import NO_EFFECT, Note
from ..base.text import headline
from ..data.transitions import Transitions
from ..estimators.base.fit import Fit, notes_to_show
from ..estimators.by_name import METHODS, estimate, is_powers, method_name
from ..estimators.calibration import calibrate
from ..estimators.mcmc.fit import fit_mcmc
from ..estimators.mcmc.result import MCMCFit, at_its_mean
from ..estimators.momentum.result import MomentumFit
from ..io.formats import files
from ..models.chain import MarkovChain
from ..models.momentum import MomentumChain
from ..models.piecewise import PiecewiseChain
from . import inputs
from .flags import ALLOWED, DEFAULT_RATES, EM, MCMC, SMOOTH, spelt
from .given import Given
from .report import Report

FOR_ONE_CHAIN = (Fit, MarkovChain, PiecewiseChain, MomentumFit, MomentumChain, Transitions)


def _options_of(method: str) -> set[str]:
    return set(inspect.signature(METHODS[method_name(method)].function).parameters)


def _tuning(method: str, given: Given) -> dict[str, Any]:
    """Those of the estimators' flags that this one takes."""
    return given.take(*(name for name in given.peek(ALLOWED, EM, SMOOTH, MCMC) if name in _options_of(method)))


def fit_by(method: str, data: Any, given: Given, report: Report, **more: object) -> Fit:
    keywords = _tuning(method, given)
    if "allowed" in keywords:
        keywords["allowed"] = inputs.read_table(given.allowed, report)
    running = {"rng": given.seed, "workers": given.workers}
    keywords |= {name: value for name, value in running.items() if name in _options_of(method)}
    return estimate(data, method, **keywords, **more)


def calibrated(model: Any, given: Given, report: Report) -> Any:
    from ..io.readers.default_rates import read_default_rates

    report.notes += notes_to_show(model)
    if given.calibrate is None:
        return model
    with inputs.with_flags(given, "calibrate_"):
        layout = inputs.layout_for("default_rates", given)
        rates = read_default_rates(given.calibrate, layout=layout, **given.take(DEFAULT_RATES, prefix="calibrate_"))
    rates.attrs["notes"] = inputs.about_file(given.calibrate, rates.attrs["notes"], given, "calibrate_")
    with files.naming(given.calibrate):
        chain = calibrate(model, rates)
    report.notes += chain.notes
    return chain


def one_chain(found: Any, given: Given, report: Report) -> Any:
    """A fit of a matrix, or a model as it was saved; and then perhaps calibrated."""
    if not isinstance(found, Transitions):
        return calibrated(found, given, report)
    report.headline.append(headline(found))
    if not is_powers(given.method):
        return calibrated(fit_by(given.method or "em", found, given, report), given, report)
    chain = estimate(found, "powers")
    report.notes += chain.notes
    return chain


def posterior_of(evidence: object, given: Given, report: Report) -> MCMCFit:
    """The one source of figures and of their intervals. Not the bootstrap, which is blind to defaults never seen."""
    posterior: Fit
    idle = []
    if isinstance(evidence, MCMCFit):
        posterior, idle = evidence, list(map(spelt, _tuning("mcmc", given)))
    elif isinstance(evidence, Fit):
        posterior = fit_by("mcmc", evidence, given, report)
        text = (
            f"--estimation-risk refitted the data of the saved {evidence.method} fit by MCMC. The figures come from "
            "that posterior, not from the saved rates."
        )
        report.notes.append(Note(text, code="posterior_used"))
    elif isinstance(evidence, Transitions):
        report.headline.append(headline(evidence))
        method = method_name(given.method or "em")
        gives_mean = METHODS[method].function is fit_mcmc and "summary" not in METHODS[method].presets
        posterior = fit_by(method if gives_mean else "mcmc", evidence, given, report)
        idle = [f"--method {method}"] if given.method and not gives_mean else []
        idle += [spelt(name) for name in _tuning(method, given) if name not in _options_of("mcmc")]
    else:
        raise InputError("--estimation-risk needs the data behind the fit: give counts, or a fit that keeps them.")
    if idle:
        which = "saved posterior" if posterior is evidence else "posterior"
        text = f"--estimation-risk takes every figure from the {which}, so {listing(idle)} had no effect."
        report.notes.append(Note(text, code=NO_EFFECT))
    assert isinstance(posterior, MCMCFit)
    posterior = at_its_mean(posterior)
    report.headline.append(headline(posterior))
    report.notes += notes_to_show(posterior)
    return posterior
