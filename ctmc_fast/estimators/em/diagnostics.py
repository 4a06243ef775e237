"""What a validator would ask about an EM fit, answered in figures and in words."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...base.errors import counted, listing
from ...base.hints import Label, Seed
from ...base.notes import Note
from ...base.storable import Storable
from ...base.stored import Floats
from ...base.text import printable
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...models.chain import MarkovChain
from ...models.rates import exponentials
from ..base.fit import name_moves
from ..base.logarithm import NoLogarithm, real_logarithm
from ..uncertainty.curvature import FLAT
from ..uncertainty.intervals import RateCovariance
from ..uncertainty.misfit import deviance_from_shares, largest_misfit
from ..uncertainty.pd_order import inversions, name_inversions, one_year_pds
from ..uncertainty.periods import compare_periods, describe_widest_swing
from ..uncertainty.poor_cells import POOR_MISFIT
from . import bootstrap

if TYPE_CHECKING:
    from .result import EMFit, Optimum

_POOR_P_VALUE = 0.05
_EXACT_MISFIT = 1e-8
_LOGARITHM_ROUNDING = 1e-10
_DISTINCT = 1e-6  # The least gap between eigenvalues, as a part of the largest.
_CONVEX = -1e3 * FLAT  # An eigenvalue of the scaled information below this is not just rounding.
_DEVIANCE_TIE = 1e-9  # As a part of the log-likelihood.

Moves = tuple[tuple[Label, Label], ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnosis(Storable):
    """The checks that `EMFit.diagnose` makes of a maximum-likelihood fit and its data.

    Print it to read the `findings`. An attribute is None where the data leave its question open.

    Attributes
    ----------
    embeddable : bool or None
        Whether some generator gives the observed transition matrix exactly.
    identifiable : bool or None
        Whether only one generator gives the fitted transition matrix.
    is_maximum : bool
        Whether the fit converged to a strict local maximum of the likelihood.
    eigenvalues : numpy.ndarray
        The eigenvalues of the Hessian of the log-likelihood. They are all negative at a strict maximum.
    zero_rates : tuple
        The allowed moves whose rates are estimated at zero. Each move is a pair of labels, from and to.
    runaway_rates : tuple
        The moves whose rates run off to infinity.
    unidentified_rates : tuple
        The moves whose rates the data do not determine.
    grades_without_data : tuple
        The labels of the grades that have no data.
    pd_inversions : tuple
        The pairs of neighbouring grades in which the better grade has the higher one-year probability of default.
    deviance : float or None
        Twice the amount by which the fit's log-likelihood falls short of that of the observed shares themselves.
        Periods of the same length are pooled for this.
    p_value : float or None
        The share of bootstrap samples whose deviance is at least as large. A small value means a poor fit.
    findings : tuple of str
        A sentence for each check.
    period_deviance : float or None
        Twice the log-likelihood that is lost by pooling periods of the same length.
    period_degrees_of_freedom : int or None
        The degrees of freedom of that deviance.
    period_p_value : float or None
        The share of random shuffles of obligors between periods that lose at least as much. A small value means that
        the periods differ. The shuffles are the same on every call, and give no p-value below 0.0005.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> diagnosis = cf.fit_em(cf.read_transitions("examples/sp-2000.csv")).diagnose(rng=1)
    >>> print(f"Embeddable: {diagnosis.embeddable}; deviance: {diagnosis.deviance:.2f}")
    Embeddable: False; deviance: 1.75
    >>> diagnosis.pd_inversions
    (('BBB', 'BB'),)
    >>> print(diagnosis.findings[1])
    The generator is identifiable: every grade keeps more than half its obligors over a period.
    """

    embeddable: bool | None
    identifiable: bool | None
    is_maximum: bool
    eigenvalues: Floats
    zero_rates: Moves
    runaway_rates: Moves
    unidentified_rates: Moves
    grades_without_data: tuple[Label, ...]
    pd_inversions: Moves
    deviance: float | None
    p_value: float | None
    findings: tuple[Note, ...]
    period_deviance: float | None = None
    period_degrees_of_freedom: int | None = None
    period_p_value: float | None = None

    def __repr__(self) -> str:
        return printable("\n".join(f"- {finding}" for finding in self.findings))


class _Goodness(NamedTuple):
    finding: str
    deviance: float | None = None
    p_value: float | None = None


class _Periods(NamedTuple):
    finding: str | None = None
    pooling_in_doubt: bool = False
    deviance: float | None = None
    degrees_of_freedom: int | None = None
    p_value: float | None = None


def _embeddable(data: Transitions, exact_fit: bool) -> tuple[bool | None, str]:
    observations = data._observations
    if not observations.is_one_matrix:
        return None, "The data are not one matrix, so whether it is embeddable does not arise."
    try:
        logarithm = real_logarithm(observations.shares)
    except NoLogarithm as error:
        verdict = "embeddable" if exact_fit else "not embeddable"
        return exact_fit, f"The matrix is {verdict}. {error.cause}"
    negative = np.argwhere((logarithm < -_LOGARITHM_ROUNDING) & ~np.eye(len(logarithm), dtype=bool))
    if exact_fit or not len(negative):
        return True, "The matrix is embeddable: a generator gives it exactly."
    names = name_moves(data.states, negative)
    return False, f"The matrix is not embeddable, as is usual: its logarithm is negative at {names}."


def _identifiable(fit: EMFit, singular: bool) -> tuple[bool | None, str]:
    """The sufficient conditions of Cuthbert (1973) and Culver (1966), as the paper gives them."""
    if singular:
        return False, "The generator is not identifiable: others fit the data as well."
    shortest_gap = fit.data._observations.sample.gaps[0]
    staying = exponentials(fit.chain._rates.generator, shortest_gap).diagonal()
    if staying.min() > 0.5:
        return True, "The generator is identifiable: every grade keeps more than half its obligors over a period."
    eigenvalues = np.linalg.eigvals(fit.generator)
    spacing = np.diff(np.sort(eigenvalues.real)).min()
    if not eigenvalues.imag.any() and spacing > _DISTINCT * np.abs(eigenvalues).max():
        return True, "The generator is identifiable: the fitted matrix has distinct positive eigenvalues."
    return None, "The generator is identifiable locally, but a distant one might give the same matrix. Try `restarts=`."


def _maximum(fit: EMFit, curvature: RateCovariance, eigenvalues: Array) -> tuple[bool, str]:
    if curvature.eigenvalues.min(initial=1.0) < _CONVEX:
        largest = eigenvalues.max()
        return (
            False,
            f"The fit is not a maximum: the Hessian has a positive eigenvalue, {largest:.3g}. Try `restarts=`.",
        )
    if not fit.converged:
        return False, "The fit is not a true maximum: it did not converge."
    if curvature.loose.size:
        return False, "The fit is not a strict maximum: the Hessian is singular."
    extent = f", from {eigenvalues.min():.3g} to {eigenvalues.max():.3g}" if len(eigenvalues) else ""
    return True, f"The fit is a true local maximum: the Hessian's eigenvalues are all negative{extent}."


def _rates_that(condition: str, pairs: Array, states: tuple[Label, ...]) -> tuple[Moves, str]:
    if not len(pairs):
        return (), f"No rates {condition}."
    moves = tuple((states[i], states[j]) for i, j in pairs)
    return moves, f"These rates {condition}: {name_moves(states, pairs)}."


def _without_data(chain: MarkovChain) -> tuple[tuple[Label, ...], str]:
    grades = tuple(chain.states[i] for i in chain._rates.unobserved)
    if not grades:
        return (), "Every grade has data."
    return grades, f"There are no data for {listing(grades, most=30)}."


def _inversions(chain: MarkovChain) -> tuple[Moves, str]:
    if chain.default is None:
        return (), "There is no default state, so there are no PDs."
    pairs = inversions(one_year_pds(chain))
    if not pairs:
        return (), "One-year PDs rise with each worse grade."
    return pairs, f"One-year PDs fail to rise with worse grades: {name_inversions(pairs)}."


def _periods(data: Transitions) -> _Periods:
    comparison = compare_periods(data)
    if comparison is None:
        return _Periods()
    swing = describe_widest_swing(data, comparison)
    if not data.has_sample_size:
        return _Periods(f"Testing the periods against each other needs `obligors=`; {swing}.", pooling_in_doubt=True)
    deviance = comparison.deviance
    freedom = comparison.degrees_of_freedom
    p_value = comparison.p_value
    figures = (
        f"the deviance between them is {deviance:,.1f} on {counted(freedom, 'degree')} of freedom, "
        f"and the permutation p-value is {p_value:.3g}"
    )
    differ = p_value < _POOR_P_VALUE
    if differ:
        finding = f"The periods differ by more than chance, so no one chain describes them all: {figures}; {swing}."
    else:
        finding = f"The periods differ by no more than chance: {figures}."
    return _Periods(finding, pooling_in_doubt=differ, deviance=deviance, degrees_of_freedom=freedom, p_value=p_value)


def _goodness(
    fit: EMFit,
    allowed: Array,
    *,
    misfit: float | None,
    pooling_in_doubt: bool,
    resamples: int,
    rng: Seed,
    workers: int | None,
) -> _Goodness:
    data = fit.data
    deviance = deviance_from_shares(data, fit.log_likelihood)
    if misfit is None or deviance is None:
        return _Goodness(
            "Irregular observations have no observed shares to test the fit against; count them with `cohorts()`."
        )
    figures = f"the deviance from the observed shares is {deviance:.4g}, and the largest miss is {misfit:.2g}"
    if not (data.has_sample_size and resamples):
        good = "close to the periods' average" if pooling_in_doubt else "close"
        verdict = "poor" if misfit > POOR_MISFIT else good
        finding = f"The fit is {verdict}: {figures}."
        if not data.has_sample_size:
            finding += " A p-value needs `obligors=`."
        return _Goodness(finding, deviance)

    sample = data._observations.sample
    refits = bootstrap.refit(sample, fit.chain, allowed, n=resamples, rng=rng, workers=workers, quiet=True)
    as_bad = np.sum(refits.deviances >= deviance - _DEVIANCE_TIE * abs(fit.log_likelihood))
    p_value = float(1 + as_bad) / (resamples + 1)
    good = "true only to the periods' average" if pooling_in_doubt else "consistent with the data"
    verdict = "poor" if p_value < _POOR_P_VALUE else good
    return _Goodness(f"The fit is {verdict}: {figures}; the bootstrap p-value is {p_value:.3g}.", deviance, p_value)


def diagnose(
    fit: EMFit, optimum: Optimum, curvature: RateCovariance, *, resamples: int, rng: Seed, workers: int | None
) -> Diagnosis:
    states = fit.chain.states
    generator = fit.chain._rates.generator
    misfit = largest_misfit(fit.data, generator)
    eigenvalues = np.linalg.eigvalsh(fit.hessian())
    exact_fit = fit.converged and misfit is not None and misfit < _EXACT_MISFIT

    embeddable, on_embedding = _embeddable(fit.data, exact_fit)
    identifiable, on_identity = _identifiable(fit, singular=bool(curvature.loose.size))
    is_maximum, on_maximum = _maximum(fit, curvature, eigenvalues)
    zero, on_zero = _rates_that("are at zero", np.argwhere(optimum.allowed & (generator == 0)), states)
    runaway, on_runaway = _rates_that("run off to infinity", np.argwhere(generator >= optimum.runaway), states)
    unidentified, on_unidentified = _rates_that("are unidentified", fit.free_rates[curvature.blamed], states)
    without_data, on_data = _without_data(fit.chain)
    inverted, on_inversions = _inversions(fit.chain)
    periods = _periods(fit.data)
    goodness = _goodness(
        fit,
        optimum.allowed,
        misfit=misfit,
        pooling_in_doubt=periods.pooling_in_doubt,
        resamples=resamples,
        rng=rng,
        workers=workers,
    )

    findings = [on_embedding, on_identity, on_maximum, on_zero, on_runaway, on_unidentified, on_data]
    if fit.restarts_agree is not None:
        verdict = "agree" if fit.restarts_agree else "disagree"
        findings.append(f"The {len(fit.restart_log_likelihoods)} random restarts {verdict}.")
    findings += [on_inversions, goodness.finding]
    if periods.finding:
        findings.append(periods.finding)
    return Diagnosis(
        embeddable=embeddable,
        identifiable=identifiable,
        is_maximum=is_maximum,
        eigenvalues=eigenvalues,
        zero_rates=zero,
        runaway_rates=runaway,
        unidentified_rates=unidentified,
        grades_without_data=without_data,
        pd_inversions=inverted,
        deviance=goodness.deviance,
        p_value=goodness.p_value,
        findings=tuple(Note(finding, code="finding") for finding in findings),
        period_deviance=periods.deviance,
        period_degrees_of_freedom=periods.degrees_of_freedom,
        period_p_value=periods.p_value,
    )
