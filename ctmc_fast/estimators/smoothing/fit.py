"""A generator whose grades lend each other data, and whose PDs rise with the grade at every horizon."""

from __future__ import annotations

import dataclasses
from typing import Self

import numpy as np

from ...base import checks
from ...base.errors import InputError, caution, listing
from ...base.notes import Note
from ...base.stored import expect
from ...data import order
from ...data.observations import Observations
from ...data.solver import USUAL_SETTINGS, solve
from ...data.transitions import Transitions, TransitionsLike, as_transitions
from ...kernels.base.jit import Array
from ...models.chain import MarkovChain, chain_of
from ...models.rates import Rates
from ..base.fit import Fit, likelihood_of
from ..uncertainty.misfit import caution_misfit
from .centre import caution_prior_alone, fit_centre
from .monotone import Maximum, monotone_maximum
from .scale import Scale, scale_of

ASSUMED_OBLIGORS = 1000  # Behind each row of shares.
_REJECTED_BELOW = 0.01
_MANY_JUMPS = 20
_FEW_DEFAULTS, _LARGE_SHARE = 2.0, 0.1  # A gap between expected and observed defaults gets a note beyond both.
_MAX_STRENGTH = 1e9
_FILLING_STRENGTH = 1.0  # The least for a grade with no data, whose rates would otherwise be arbitrary.
_POOR_FIT_REMEDY = "If `fit_em` misses it too, no chain may fit these data; if not, the smoothing is the cause."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SmoothFit(Fit):
    """A smooth generator whose probabilities of default rise from each grade to the next, from `fit_smooth`.

    It has all the attributes of a `Fit`, and those below. It gives no confidence intervals.

    Attributes
    ----------
    data : Transitions
        The data that were fitted.
    strength : float
        The weight of the smooth model in each rate, as a number of jumps: the one given, or the one that the data
        chose.
    likelihood_cost : float
        How far the log-likelihood is below the maximum that `fit_em` reaches. For shares with no sample size, it is
        measured at the assumed 1,000 obligors a row.
    p_value : float or None
        The probability of so large a cost if the smooth fit were true, by a test that errs towards accepting the
        fit. It is None for shares with no sample size.
    converged : bool
        Whether the search reached a maximum.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_smooth(cf.read_transitions("examples/sp-2000.csv"))
    >>> print(f"Strength {fit.strength:.1f}, cost {fit.likelihood_cost:.0f}, rejected: {fit.rejected}")
    Strength 5.9, cost 14, rejected: False
    """

    data: Transitions
    strength: float
    likelihood_cost: float
    p_value: float | None
    converged: bool

    @property
    def rejected(self) -> bool | None:
        """Whether the data reject the smooth fit at the 1% level. It is None if there is no `p_value`."""
        return None if self.p_value is None else self.p_value < _REJECTED_BELOW

    def _headline(self) -> str:
        cost = f"strength {self.strength:.3g}, at a cost of {self.likelihood_cost:,.2f} against EM"
        if self.p_value is not None:
            cost += f", which the data {'reject' if self.rejected else 'accept'} (p = {self.p_value:.2g})"
        return f"{super()._headline()}, {cost}"

    def _checked(self) -> Self:
        expect(self.data.states == self.chain.states, "the fit and its data have different states")
        return self


def _at_sample_size(data: Transitions, notes: list[Note]) -> Observations:
    observations = data._observations
    if data.has_sample_size:
        return observations
    notes.append(
        Note(
            f"The shares have no sample size, so {ASSUMED_OBLIGORS:,} obligors a row were assumed. "
            "With more, they would be smoothed less: pass `obligors=`.",
            code="sample_size_assumed",
        )
    )
    rows = observations.rows
    return dataclasses.replace(observations, rows=rows._replace(weight=ASSUMED_OBLIGORS * rows.weight))


def _fit(observations: Observations, scale: Scale, strength: float | None) -> tuple[Maximum, float]:
    every_move = np.ones(observations.pooled.shape, dtype=bool)
    centre = fit_centre(observations, scale, strength=strength or None, allowed=every_move)
    strength = centre.strength if strength is None else strength
    shapes = np.full(centre.rates.shape, strength)
    shapes[list(observations.unobserved)] = max(strength, _FILLING_STRENGTH)
    costs = shapes / np.where(centre.rates > 0, centre.rates, np.inf)
    maximum = monotone_maximum(observations, scale, shapes=shapes, costs=costs)
    if maximum.log_likelihood == -np.inf:
        raise InputError("The smooth model cannot be fitted: the counts or horizons span too wide a range.")
    return maximum, strength


def _deviance_moments(expected: Array) -> tuple[float, float]:
    """The mean and variance of the deviance of independent Poisson counts from these means."""
    from scipy import special

    few = expected[(expected > 0) & (expected < _MANY_JUMPS), None]
    counts = np.arange(4 * _MANY_JUMPS)
    chances = np.exp(special.xlogy(counts, few) - few - special.gammaln(counts + 1))
    deviances = 2 * special.kl_div(counts, few)
    means = np.sum(chances * deviances, axis=1)
    variances = np.sum(chances * deviances**2, axis=1) - means**2
    many = np.count_nonzero(expected >= _MANY_JUMPS)  # Each is χ² with one degree of freedom.
    return float(means.sum() + many), float(variances.sum() + 2 * many)


def _test_against_em(observations: Observations, maximum: Maximum) -> tuple[float, float]:
    """The log-likelihood lost, and its p-value.

    Were the fit the truth and every jump seen, twice the loss would be the deviance of Poisson counts, which is about
    gamma. The fit has seen the data, so it loses less than the truth would.
    """
    from scipy import special

    free = solve(observations.sample, observations.allowed, USUAL_SETTINGS)
    cost = max(free.objective - maximum.log_likelihood, 0.0)
    expected = maximum.generator * observations.exposure[:, None]
    mean, variance = _deviance_moments(expected[observations.allowed])
    if not variance > 0:
        return cost, 1.0
    return cost, float(special.gammaincc(mean**2 / variance, 2 * cost * mean / variance))


def _note_scale(data: Transitions, scale: Scale, notes: list[Note]) -> None:
    observations = data._observations
    order.warn_of_doubt("The smooth fit", data.states, is_guess=data._observations.order_is_guess, notes=notes)
    filled = [data.states[i] for i in observations.unobserved if i in scale.grades]
    lacks_defaults = bool(scale.default) and not observations.pooled[np.ix_(scale.grades, scale.default)].any()
    caution_prior_alone(notes, filled=filled, lacks_defaults=lacks_defaults)
    if scale.exits:
        exits = listing(data.states[i] for i in scale.exits)
        notes.append(
            Note(
                f"To keep the PDs in order, no grade leaves to {exits} faster than a better grade does.",
                code="exits_in_order",
            )
        )


def _note_moved_defaults(data: Transitions, chain: MarkovChain, notes: list[Note]) -> None:
    """The test of the whole fit is slow to notice this, and the same grades are moved year after year."""
    observations = data._observations
    if observations.default is None or not (data.has_sample_size and observations.is_one_matrix):
        return
    expected = observations.starts * chain.default_probability(data.horizons[0])
    observed = observations.pooled[:, observations.default]
    gaps = np.abs(expected - observed)
    gaps[observations.default] = 0.0
    moved = [i for i in np.argsort(-gaps, kind="stable") if gaps[i] > max(_FEW_DEFAULTS, _LARGE_SHARE * observed[i])]
    if moved:
        grades = (f"{expected[i]:,.1f} of {data.states[i]}, which had {observed[i]:,.0f}" for i in moved)
        text = (
            f"Smoothing moves defaults between grades: the fit expects {listing(grades, 3)}. If a grade is moved the "
            "same way each year, that is a bias; `backtest` over several years shows it."
        )
        notes.append(Note(text, code="defaults_moved"))


def _check_strength(strength: float | None) -> float | None:
    if strength is None:
        return None
    rule = "a number of jumps from 0 to a billion, such as 3"
    strength = checks.number(strength, "strength", low=-np.inf, high=np.inf, rule=rule)
    checks.within(np.array(strength), "strength", 0.0, _MAX_STRENGTH, rule)
    return strength


def fit_smooth(data: TransitionsLike, *, strength: float | None = None) -> SmoothFit:
    """Estimate a generator from thin data, with probabilities of default (PDs) that are positive and in order.

    This suits many grades with few defaults. Each rate has a Gamma(a, a/m) prior, where m comes from a log-linear
    model of all the rates and a is the `strength`. The generator is also kept stochastically monotone, so that a
    worse grade never has a lower PD, at any horizon. A grade with no data has its rates filled in from the others.

    Parameters
    ----------
    data
        `Transitions`, or a matrix of one year's counts or shares. The states must run from best to worst. Shares
        with no number of obligors are taken to have 1,000 in each row.
    strength
        The weight of the log-linear model in each rate, as a number of jumps. By default the data choose it. With 0
        the result is the monotone generator of greatest likelihood, whose PDs may be all but zero.

    Returns
    -------
    SmoothFit
        The estimated chain, with a test of whether the data accept the smoothing.

    Examples
    --------
    Only one obligor defaulted here, from grade B, yet the PDs are positive and in order:

    >>> import ctmc_fast as cf
    >>> data = cf.Transitions([[40, 2, 0, 0], [1, 30, 2, 1], [0, 3, 20, 0]], states=["A", "B", "C", "D"])
    >>> print(cf.fit_smooth(data).chain.default_table([1, 5]).round(4))
    years     1.0     5.0
    grade
    A      0.0003  0.0054
    B      0.0060  0.0379
    C      0.0299  0.1200
    """
    data = as_transitions(data)
    strength = _check_strength(strength)
    notes = list(data.notes)
    observations = _at_sample_size(data, notes)
    scale = scale_of(observations, data.states)
    if not scale.grades:
        raise InputError("There is no grade to smooth: every state is default or an exit.")
    _note_scale(data, scale, notes)
    maximum, strength = _fit(observations, scale, strength)
    if not maximum.converged:
        caution(
            notes,
            Note(
                "The smooth fit found no maximum, as when rates run off to infinity. Leave `strength=` to the data.",
                code="not_converged",
            ),
        )

    cost, p_value = _test_against_em(observations, maximum)
    if data.has_sample_size and p_value < _REJECTED_BELOW:
        caution(
            notes,
            Note(
                f"The data reject the smooth fit: it loses {cost:,.1f} in log-likelihood (p = {p_value:.2g}). "
                "Check that the states run from best to worst, and compare it with `fit_em`.",
                code="poor_fit",
            ),
        )
    generator = maximum.generator
    log_likelihood = likelihood_of(data, generator)
    caution_misfit(data, generator, notes, method="smooth", log_likelihood=log_likelihood, remedy=_POOR_FIT_REMEDY)
    rates = Rates(generator, observations.default, order_is_guess=data._observations.order_is_guess)
    chain = chain_of(rates, data.states)  # Every grade has rates, even one with no data.
    _note_moved_defaults(data, chain, notes)
    return SmoothFit(
        method="Smooth",
        chain=chain,
        log_likelihood=log_likelihood,
        notes=tuple(notes),
        data=data,
        strength=strength,
        likelihood_cost=cost,
        p_value=p_value if data.has_sample_size else None,
        converged=maximum.converged,
    )
