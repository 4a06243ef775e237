"""The fit that `fit_em` returns, and its uncertainty."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple, Self

from ...base import checks
from ...base.errors import listing, warn
from ...base.hints import ArrayLike, Seed
from ...base.interval import Interval, labelled
from ...base.notes import Note
from ...base.stored import Flags, Inline, expect, expect_shape
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...models.chain import MarkovChain, with_generator
from ..base.fit import need_sample_size
from ..uncertainty import curvature, periods, profile
from ..uncertainty.intervals import RateCovariance, WaldFit
from . import bootstrap, diagnostics


class Optimum(NamedTuple):
    """What an `EMFit` keeps of its search."""

    allowed: Flags  # The rates that were estimated.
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
    _optimum: Inline[Optimum]

    def _headline(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        return f"{super()._headline()}, {outcome} after {self.iterations} iterations"

    @functools.cached_property
    def _hessian(self) -> Array:
        return curvature.hessian(self.data._observations.sample, self.chain._rates.generator, self.free_rates)

    def hessian(self) -> Array:
        """Return the exact second derivatives of the log-likelihood with respect to the rates, at the estimate.

        Returns
        -------
        numpy.ndarray
            A square matrix with a row and a column for each of the `free_rates`, in that order.
        """
        return self._hessian.copy()

    @functools.cached_property
    def _curvature(self) -> RateCovariance:
        return curvature.invert(
            self.data._observations,
            self.chain._rates.generator,
            pairs=self.free_rates,
            second_derivatives=self._hessian,
            runaway=self._optimum.runaway,
        )

    def _covariance(self) -> RateCovariance:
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
            self.data._observations,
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
        sample = self.data._observations.sample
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
        return self.data._observations.pooled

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

    def _checked(self) -> Self:
        expect(self.data.states == self.chain.states, "the fit and its data have different states")
        expect_shape(self.generator.shape, self._optimum.allowed)
        estimated = self._optimum.allowed | (self.generator > 0)
        expect(not (estimated & ~self.data._observations.allowed).any(), "a rate has no data")
        checks.span(-self.generator.min(), self.data.horizons)
        return self
