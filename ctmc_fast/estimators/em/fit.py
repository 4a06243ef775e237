"""Maximum likelihood by the EM algorithm (Bladt and Sørensen, 2005; Smith and dos Reis, 2018)."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ...base import checks
from ...base.errors import InputError, caution, listing, warn
from ...base.hints import ArrayLike, Seed
from ...base.interval import Interval, labelled
from ...base.notes import Note
from ...data.solver import Solution, check_settings, solve
from ...data.transitions import Transitions, TransitionsLike, as_transitions, observations_of
from ...kernels.base.jit import Array
from ...kernels.estimation.ascent import CONVERGED, OUT_OF_ITERATIONS
from ...kernels.estimation.em import IMPOSSIBLE, MAX_ITERATIONS, RAN_OFF, TOLERANCE, Settings
from ...kernels.estimation.likelihood import Sample
from ...models.chain import Fitted, MarkovChain, align_frame, rates_of, with_generator
from ..base.fit import allowed_moves, chain_for, name_moves, need_sample_size, note_missing_grades
from ..uncertainty import curvature, misfit, periods, profile
from ..uncertainty.intervals import Covariance, WaldFit
from . import bootstrap, diagnostics

_MANY_MOVES = 1.5  # The largest exit rate times the shortest gap.
_TIE = 1e-10  # A restart must beat the first fit's log-likelihood by this part of its size.

# Two generators differ if an entry is further apart than the greater of these parts of the largest exit rate.
_LEAST_DIFFERENCE = 1e-4
_TOLERANCES_APART = 100

_NO_CHAIN_FITS = (
    "Perhaps no chain in continuous time gives these shares, as when loans can fall only one bucket a period. "
    "Its PDs may be far off; over whole periods, check them against powers of the observed matrix: "
    "`estimate(data, 'powers')`."
)
_TOO_MUCH_FORBIDDEN = "Its PDs may be far off. Check whether `allowed=` forbids a move that the data need."


class Optimum(NamedTuple):
    """What an `EMFit` keeps of its search."""

    allowed: Array  # The rates that were estimated.
    runaway: float  # Rates of this size or more run off to infinity.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class EMFit(WaldFit):
    """A maximum-likelihood generator from `fit_em`, with methods that measure its uncertainty.

    It has all the attributes of a `Fit`, and those below. Its standard errors, intervals and bootstrap need data with
    a sample size, and take obligors to move independently at rates that never change.

    Attributes
    ----------
    data : Transitions
        The data that were fitted.
    converged : bool
        Whether the conditions for a maximum hold, at finite rates. If not, `notes` says why.
    iterations : int
        The number of iterations that the returned fit took.
    restart_log_likelihoods : tuple of float
        The log-likelihood that each random restart reached.
    restarts_agree : bool or None
        Whether every start led to the same generator. It is None if there were no restarts.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> import numpy as np
    >>> fit = cf.fit_em(cf.Transitions([[900, 80, 20], [100, 800, 100]], states=["A", "B", "D"]))

    The standard errors of the rates, which come from the Hessian:

    >>> print(fit.standard_errors()[:2].round(4))
    [[0.0111 0.0107 0.0048]
     [0.0119 0.0163 0.0112]]
    >>> print(np.sqrt(np.linalg.inv(-fit.hessian()).diagonal()).round(4))
    [0.0107 0.0048 0.0119 0.0112]

    Intervals for the rates from A, for its five-year transition probabilities, and for five-year default probabilities:

    >>> print(fit.confidence_interval().to_frame().loc["A"].round(3))
          low   high
    to
    A  -0.133 -0.089
    B   0.074  0.115
    D   0.007  0.026
    >>> print(fit.transition_interval(5).to_frame().loc["A"].round(3))
          low   high
    to
    A   0.589  0.697
    B   0.176  0.254
    D   0.106  0.178
    >>> print(fit.default_interval(5).to_frame().round(3))
             low   high
    grade
    A      0.109  0.182
    B      0.305  0.411
    D      1.000  1.000

    The bootstrap gives the uncertainty of any other figure, here the years of the next ten that A spends in A:

    >>> years = [chain.expected_times(10)[0, 0] for chain in fit.sample_chains(200, rng=1)]
    >>> print(f"{np.mean(years):.1f} years, with a standard error of {np.std(years):.1f}")
    6.7 years, with a standard error of 0.2

    The first finding of the diagnosis:

    >>> print(fit.diagnose(rng=1).findings[0])
    The matrix is embeddable: a generator gives it exactly.
    """

    data: Transitions
    converged: bool
    iterations: int
    restart_log_likelihoods: tuple[float, ...]
    restarts_agree: bool | None
    _optimum: Optimum

    def _headline(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        return f"{super()._headline()}, {outcome} after {self.iterations} iterations"

    @functools.cached_property
    def _hessian(self) -> Array:
        return curvature.hessian(observations_of(self.data).sample, rates_of(self.chain).generator, self.free_rates)

    def hessian(self) -> Array:
        """Return the exact second derivatives of the log-likelihood with respect to the rates, at the estimate.

        Returns
        -------
        numpy.ndarray
            A square matrix with a row and a column for each of the `free_rates`, in that order.
        """
        return self._hessian.copy()

    @functools.cached_property
    def _curvature(self) -> Covariance:
        return curvature.invert(
            observations_of(self.data),
            rates_of(self.chain).generator,
            pairs=self.free_rates,
            second_derivatives=self._hessian,
            runaway=self._optimum.runaway,
        )

    def _covariance(self) -> Covariance:
        need_sample_size(self.data, "An interval or a standard error")
        if not self.converged:
            warn(
                Note(
                    "The fit did not converge, so its errors describe the point where it stopped.", code="not_converged"
                )
            )
        return self._curvature

    def _warn_of_assumptions(self) -> tuple[Note, ...]:
        return periods.warn_of_dependence(self.data)

    def _estimated(self) -> Array:
        return self._optimum.allowed

    def default_interval(
        self, t: ArrayLike = 1.0, level: float = 0.95, *, method: str = "profile", workers: int | None = None
    ) -> Interval:
        """Compute a confidence interval for each grade's cumulative probability of default (PD).

        Parameters
        ----------
        t
            The horizon in years, or an array of horizons.
        level
            The confidence level, between 0 and 1.
        method
            `"profile"` gives the profile-likelihood interval: the least and the greatest PD among generators whose
            log-likelihood is close enough to the maximum. The allowance is half the chi-square quantile at `level`
            with one degree of freedom. `"delta"`, the delta method, is faster, but its interval is far too narrow for
            a grade with few defaults or none.
        workers
            The number of threads that search for profile bounds. By default all cores are used. The result is exactly
            the same with any number.

        Returns
        -------
        Interval
            Bounds on the PD of each state. For several horizons, the axes of `t` come first.
        """
        if checks.choice(method, "method", ("profile", "delta")) == "delta":
            return self._delta_default_interval(t, level)
        need_sample_size(self.data, "An interval")
        bounds = profile.default_interval(
            observations_of(self.data),
            self.chain,
            allowed=self._optimum.allowed,
            maximum=self.log_likelihood,
            t=t,
            level=checks.level(level),
            workers=workers,
        )
        notes = self._warn_of_assumptions()
        return labelled(dataclasses.replace(bounds, notes=(*notes, *bounds.notes)), self.chain.states, t)

    def sample_chains(self, n: int, *, rng: Seed = None, workers: int | None = None) -> list[MarkovChain]:
        """Draw chains by a parametric bootstrap, to show the uncertainty of any figure that is computed from a chain.

        Each chain is fitted to a new sample from the fitted chain, with the same starting states and lengths of period
        as the data. This understates the uncertainty about a grade from which no default was seen, and gives a warning
        if there is one. It cannot be used on data with exact default times.

        Parameters
        ----------
        n
            The number of chains.
        rng
            A seed or a NumPy random generator. By default each call gives different draws.
        workers
            The number of threads. By default all cores are used.

        Returns
        -------
        list of MarkovChain
            The `n` refitted chains.
        """
        need_sample_size(self.data, "The bootstrap")
        n = checks.whole(n, "n")
        sample = observations_of(self.data).sample
        refits = bootstrap.refit(sample, self.chain, self._optimum.allowed, n=n, rng=rng, workers=workers)
        self._warn_of_assumptions()
        if safe := self._never_defaulted():
            warn(
                Note(
                    f"No default was observed from {listing(safe)}, "
                    "so the bootstrap understates the doubt about their PDs. "
                    "Use default_interval, or the sample_chains of `fit_mcmc`.",
                    code="no_defaults_seen",
                )
            )
        return [with_generator(self.chain, generator) for generator in refits.generators]

    def _moves_seen(self) -> Array:
        return observations_of(self.data).pooled

    def diagnose(self, *, resamples: int = 200, rng: Seed = None, workers: int | None = None) -> diagnostics.Diagnosis:
        """Check the data and the fit, as a model validator would.

        Parameters
        ----------
        resamples
            The number of bootstrap fits behind the p-value of the goodness of fit. With 0 there is no such p-value.
        rng
            A seed or a NumPy random generator for the bootstrap. By default each call gives different draws.
        workers
            The number of threads, by default one for each core. The result does not depend on it.

        Returns
        -------
        Diagnosis
            The result of each check. Print it to read the findings.
        """
        resamples = checks.whole(resamples, "resamples", least=0)
        return diagnostics.diagnose(self, self._optimum, self._curvature, resamples=resamples, rng=rng, workers=workers)


def optimum_of(fit: EMFit) -> Optimum:
    return fit._optimum


def _check_start(start: ArrayLike | MarkovChain | Fitted | None, data: Transitions) -> Array | None:
    if start is None:
        return None
    chain = getattr(start, "chain", start)
    if isinstance(chain, MarkovChain):
        reordered = set(chain.states) == set(data.states) and chain.states != data.states
        start = chain.to_frame() if reordered else chain.generator
    matrix = checks.floats(start, "start")
    h = len(data.states)
    if matrix.shape != (h, h):
        raise InputError(f"start has shape {matrix.shape}; it must be a generator of shape ({h}, {h}).")
    if checks.is_frame(start):
        matrix, _ = align_frame(start, matrix, data.states, "start")
    generator, _ = checks.generators(matrix, data.states)
    return generator


def _restart(
    sample: Sample, allowed: Array, settings: Settings, *, first: Solution, count: int, rng: Seed
) -> list[Solution]:
    """Fit from exponentially distributed rates, as in the paper, with about the first fit's mean exit rate."""
    exits = -first.generator.diagonal()[allowed.any(axis=1)]
    mean_exit = exits.mean() if exits.any() else np.inf
    typical_exit = min(mean_exit, 1 / sample.gaps.mean())
    typical_rate = typical_exit / max(allowed.sum(axis=1).max(), 1)
    random = checks.random_generator(rng)
    starts = (random.exponential(typical_rate, allowed.shape) for _ in range(count))
    return [solve(sample, allowed, settings, start) for start in starts]


def _choose_best(first: Solution, others: list[Solution], tolerance: float, notes: list[Note]) -> tuple[Solution, bool]:
    """The best solution, and whether all are the same generator."""
    solutions = [first, *others]
    head_start = _TIE * abs(first.objective)
    scores = [first.objective + head_start, *(solution.objective for solution in others)]
    best = solutions[scores.index(max(scores))]

    fastest_exit = -best.generator.min()
    apart = max(_LEAST_DIFFERENCE, _TOLERANCES_APART * tolerance) * fastest_exit
    differ = sum(bool(np.abs(solution.generator - best.generator).max() > apart) for solution in solutions)
    if differ:
        worst = min(solution.objective for solution in solutions)
        caution(
            notes,
            Note(
                f"{differ} of {len(solutions)} starts led to another generator, "
                f"up to {best.objective - worst:.3g} lower in log-likelihood. The best is returned.",
                code="several_maxima",
            ),
        )
    return best, differ == 0


def _why_not_converged(solution: Solution, data: Transitions, settings: Settings) -> str:
    fast = name_moves(data.states, np.argwhere(solution.generator >= solution.runaway))
    if solution.outcome == RAN_OFF:
        reason = f"the rates {fast} run off to infinity, so the likelihood has no maximum and their sizes mean nothing."
        if miss := misfit.describe_misfit(data, solution.generator):
            reason += f" The fit is poor: {miss}"
        return reason
    if solution.outcome == OUT_OF_ITERATIONS:
        remedy = "Raise it." if settings.accelerate else "Raise it, or use `accelerate=True`."
        reason = f"it reached `max_iterations={settings.max_iterations}`. {remedy}"
    else:
        reason = (
            f"rounding error stopped it short of `tolerance={settings.tolerance:g}`. Loosen that, or see `diagnose()`."
        )
    if fast:
        reason += f" The rates {fast} seem to run off to infinity."
    return reason


def fit_em(
    data: TransitionsLike,
    *,
    start: ArrayLike | MarkovChain | Fitted | None = None,
    allowed: ArrayLike | None = None,
    restarts: int = 0,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    accelerate: bool = True,
    rng: Seed = None,
) -> EMFit:
    """Estimate the maximum-likelihood generator, by the expectation-maximisation (EM) algorithm.

    The data need show only where each obligor was at the two ends of a period, and periods may differ in length.
    A move that was never seen usually gets a rate of zero. For many grades or few defaults, see `fit_smooth`.

    Parameters
    ----------
    data
        `Transitions`, or a matrix of one year's counts or shares.
    start
        The generator to start from, or a chain or a fit that has one. By default it is the estimate of `fit_qog`.
        Where that is not defined, it is the number of each move divided by the time at risk.
    allowed
        A matrix with a row and a column for each state, which is False where a direct move is forbidden. Such a rate
        is fixed at zero, and the diagonal is ignored. By default every move is allowed.
    restarts
        How many more fits to make from random starts, in case the likelihood has several maxima. The best fit of
        all is returned.
    tolerance
        The fit has converged when the next EM step, projected so that no rate turns negative, would change no rate
        by more than this fraction of its size.
    max_iterations
        The limit on the number of iterations. A fit that has not converged by then gives a `ConvergenceWarning`.
    accelerate
        Whether to speed up the search. False gives the plain EM steps of Smith and dos Reis (2018).
    rng
        A seed or a NumPy random generator for the restarts. By default each call draws different starts.

    Returns
    -------
    EMFit
        The estimated chain, with methods for its confidence intervals and diagnostics.

    Examples
    --------
    Five-year probabilities of default in percent, with 95% intervals, from S&P's counts for 2000:

    >>> import ctmc_fast as cf
    >>> fit = cf.fit_em(cf.read_transitions("examples/sp-2000.csv"))
    >>> print((100 * fit.default_table(5)).round(1))
           value   low  high
    grade
    AAA      0.1   0.0   3.3
    AA       0.3   0.1   1.2
    A        1.7   0.9   3.0
    BBB      2.4   1.4   3.9
    BB       5.8   4.4   7.9
    B       25.6  20.8  30.8
    C       52.6  38.6  66.4
    """
    data = as_transitions(data)
    settings = check_settings(tolerance, max_iterations, accelerate)
    moves, absorbing = allowed_moves(data, allowed)
    sample = observations_of(data).sample
    best = solve(sample, moves, settings, _check_start(start, data))
    if best.outcome == IMPOSSIBLE:
        raise InputError(
            "No start gives the data a likelihood above zero: the counts or horizons span too wide a range."
        )

    notes = list(data.notes)
    restarts = checks.whole(restarts, "restarts", least=0)
    restart_log_likelihoods: tuple[float, ...] = ()
    restarts_agree = None
    if restarts:
        others = _restart(sample, moves, settings, first=best, count=restarts, rng=rng)
        restart_log_likelihoods = tuple(solution.objective for solution in others)
        best, restarts_agree = _choose_best(best, others, settings.tolerance, notes)

    converged = best.outcome == CONVERGED
    if not converged:
        caution(notes, Note(f"EM did not converge: {_why_not_converged(best, data, settings)}", code="not_converged"))
    elif not restarts and -best.generator.min() * sample.gaps[0] > _MANY_MOVES:
        notes.append(
            Note(
                "Obligors move often within a period, so there may be a higher maximum. Try `restarts=10`.",
                code="several_maxima",
            )
        )
    if best.outcome not in (RAN_OFF, OUT_OF_ITERATIONS):  # Those have warned, with the cause.
        remedy = _NO_CHAIN_FITS if allowed is None else _TOO_MUCH_FORBIDDEN
        misfit.caution_misfit(data, best.generator, notes, method="EM", log_likelihood=best.objective, remedy=remedy)
    chain = chain_for(data, best.generator, absorbing)
    return EMFit(
        method="EM",
        chain=chain,
        log_likelihood=best.objective,
        notes=note_missing_grades(notes, chain),
        data=data,
        converged=converged,
        iterations=best.iterations,
        restart_log_likelihoods=restart_log_likelihoods,
        restarts_agree=restarts_agree,
        _optimum=Optimum(moves, best.runaway),
    )
