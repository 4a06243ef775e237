"""The posterior behind ``risk --estimation-risk``."""

import argparse

from ..base.errors import InputError, listing
from ..base.notes import NO_EFFECT, Note
from ..base.text import headline
from ..data.transitions import Transitions
from ..estimators.base.fit import Fit
from ..estimators.by_name import METHODS, method_name
from ..estimators.mcmc.fit import fit_mcmc
from ..estimators.mcmc.result import MCMCFit, at_its_mean
from . import inputs
from .options import given
from .report import Report


def read_evidence(arguments: argparse.Namespace, report: Report) -> Transitions | Fit:
    """The counts, or the saved fit, that the posterior of --estimation-risk is to come from."""
    if arguments.matrix is None:
        raise InputError("There is no MATRIX, so --estimation-risk would have no effect.")
    inputs.refuse(given(arguments, "calibrate"), "--estimation-risk takes its figures from the posterior")
    found = inputs.read_matrix(arguments)
    if isinstance(found, Transitions):
        inputs.refuse_other_flags([arguments.method or "em", "mcmc"], arguments)
        report.headline.append(headline(found))
        return found
    if not isinstance(found, Fit):
        raise InputError("--estimation-risk needs the data behind the fit: give counts, or a fit that keeps them.")
    inputs.refuse(given(arguments, "method"), f"{arguments.matrix} holds a model that is already estimated")
    inputs.refuse_other_flags(["mcmc"], arguments)
    return found


def posterior_of(evidence: Transitions | Fit, arguments: argparse.Namespace, report: Report) -> MCMCFit:
    """The one source of the charges and their intervals. Not the bootstrap, which is blind to defaults never seen."""
    flags = inputs.estimator_flags(arguments)
    idle = [f"`{name}=`" for name in flags if name not in inputs.takes("mcmc")]
    method = method_name(arguments.method or "mcmc")
    if METHODS[method].function is not fit_mcmc or "summary" in METHODS[method].presets:
        idle.insert(0, f"--method {method}")
        method = "mcmc"

    if isinstance(evidence, MCMCFit):
        idle = [f"`{name}=`" for name in flags]
        posterior: Fit = evidence
    else:
        posterior = inputs.fit_by(method, evidence, arguments, report)
    if isinstance(evidence, Fit) and evidence is not posterior:
        report.notes.append(
            Note(
                f"--estimation-risk refitted the data of the saved {evidence.method} fit by MCMC. The figures "
                "come from that posterior, not from the saved rates.",
                code="posterior_used",
            )
        )
    assert isinstance(posterior, MCMCFit)
    if idle:
        which = "saved posterior" if posterior is evidence else "posterior"
        report.notes.append(
            Note(
                f"--estimation-risk takes every figure from the {which}, so {listing(idle)} had no effect.",
                code=NO_EFFECT,
            )
        )
    posterior = at_its_mean(posterior)
    report.headline.append(headline(posterior))
    report.notes += posterior.notes
    return posterior
