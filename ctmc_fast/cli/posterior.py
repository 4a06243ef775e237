"""The posterior behind ``risk --estimation-risk``."""

import argparse
import dataclasses

import numpy as np

from ..base.errors import InputError, listing
from ..base.notes import NO_EFFECT, Note, code_of
from ..base.text import headline
from ..data.transitions import Transitions
from ..estimators.base.fit import Fit, likelihood_of
from ..estimators.by_name import METHODS, method_name
from ..estimators.em.result import EMFit, optimum_of
from ..estimators.mcmc.contradictions import SUMMARY_CONTRADICTED
from ..estimators.mcmc.fit import fit_mcmc
from ..estimators.mcmc.result import MCMCFit
from ..kernels.base.jit import Array
from ..models.chain import rates_of, with_generator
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
    if not isinstance(found, Fit) or not hasattr(found, "data"):
        raise InputError("--estimation-risk needs the data behind the fit: give counts, or a fit that keeps them.")
    inputs.refuse(given(arguments, "method"), f"{arguments.matrix} holds a model that is already estimated")
    inputs.refuse_other_flags(["mcmc"], arguments)
    return found


def _moves_of(fit: Fit) -> dict[str, Array]:
    """The option that keeps a posterior to the moves that the fit allowed."""
    if not isinstance(fit, EMFit):
        return {}
    allowed = np.array(optimum_of(fit).allowed)
    allowed[list(rates_of(fit.chain).unobserved)] = True  # A row with no move would declare the grade free of risk.
    return {"allowed": allowed}


def _at_its_mean(posterior: MCMCFit) -> MCMCFit:
    if posterior.summary == "mean":
        return posterior
    generator = posterior.draws.mean(axis=(0, 1))
    chain = with_generator(posterior.chain, generator)
    likelihood = likelihood_of(posterior.data, generator)
    notes = tuple(note for note in posterior.notes if code_of(note) != SUMMARY_CONTRADICTED)
    return dataclasses.replace(posterior, chain=chain, log_likelihood=likelihood, summary="mean", notes=notes)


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
    elif isinstance(evidence, Transitions):
        posterior = inputs.fit_by(method, evidence, arguments, report)
    else:
        assert hasattr(evidence, "data")
        posterior = inputs.fit_by(method, evidence.data, arguments, report, **_moves_of(evidence))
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
    posterior = _at_its_mean(posterior)
    report.headline.append(headline(posterior))
    report.notes += posterior.notes
    return posterior
