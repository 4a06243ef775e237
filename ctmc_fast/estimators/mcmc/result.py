"""The posterior that `fit_mcmc` returns."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

from ...base import checks
from ...base.hints import ArrayLike, Seed
from ...base.interval import Interval, labelled
from ...base.notes import code_of
from ...base.stored import Flags, Floats, expect, expect_shape
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...models.chain import MarkovChain, default_probabilities, with_generator
from ...models.rates import exponentials
from ..base.fit import Fit, likelihood_of
from ..uncertainty.periods import warn_of_dependence
from .contradictions import SUMMARY_CONTRADICTED

_BYTES_A_CHAIN = 400.0  # Of a `MarkovChain`, besides its generator.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MCMCFit(Fit):
    """The posterior distribution of a generator, sampled by Markov chain Monte Carlo (MCMC) in `fit_mcmc`.

    It has all the attributes of a `Fit`, and those below. Its `chain` has each rate's posterior `summary`.

    Attributes
    ----------
    data : Transitions
        The data that were fitted.
    sampler : str
        The sampler that was used: `"uniformization"`, `"rejection"` or `"metropolis"`.
    summary : str
        Whether the estimate is the posterior `"mean"`, `"mode"` or `"log-mode"`.
    draws : numpy.ndarray
        The generators that were drawn after the burn-in, with the shape (chains, draws, states, states).
    r_hat : numpy.ndarray
        The split R-hat of each rate, which is near 1 if the MCMC chains agree. It has a row and a column for each
        state, and is NaN where no rate was sampled, as on the diagonal.
    effective_sample_size : numpy.ndarray
        The number of independent draws that the draws of each rate are worth, laid out like `r_hat`.
    prior_dominated : numpy.ndarray
        A matrix of booleans, True where the prior sets the rate more than the data do. There the prior counts for
        more jumps, or for more years at risk, than the data imply.
    acceptance_rate : float or None
        The share of proposed paths that the Metropolis sampler accepted, not counting a path with no jumps that was
        proposed in place of another such path. It is None for the other samplers.
    converged : bool
        Whether every rate has an R-hat of at most 1.05, and an effective sample size of at least 100 for each chain.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_mcmc(cf.Transitions([[900, 80, 20], [100, 800, 100]], states=["A", "B", "D"]), rng=1)
    >>> print(f"The rate from B to D is {fit.generator[1, 2]:.2f} ± {fit.standard_errors()[1, 2]:.2f}")
    The rate from B to D is 0.11 ± 0.01

    A 90% interval for that rate, and 95% intervals for one-year probabilities of moving from A and of default:

    >>> print(fit.confidence_interval(0.9).to_frame().loc["B"].loc[["D"]].round(2))
         low  high
    to
    D   0.09  0.13
    >>> print(fit.transition_interval(1).to_frame().loc["A"].round(2))
         low  high
    to
    A   0.88  0.92
    B   0.06  0.10
    D   0.01  0.03
    >>> print(fit.default_interval(1).to_frame().round(2))
            low  high
    grade
    A      0.01  0.03
    B      0.08  0.12
    D      1.00  1.00

    The posterior mean of any other figure, here the years of the next five that A spends in A:

    >>> years = [chain.expected_times(5)[0, 0] for chain in fit.sample_chains(200, rng=1)]
    >>> print(f"{sum(years) / len(years):.1f}")
    4.0
    """

    data: Transitions
    sampler: str
    summary: str
    draws: Floats
    r_hat: Floats
    effective_sample_size: Floats
    prior_dominated: Flags
    acceptance_rate: float | None
    converged: bool

    def _headline(self) -> str:
        accepted = "" if self.acceptance_rate is None else f", {self.acceptance_rate:.1%} accepted"
        chains, draws = self.draws.shape[:2]
        size = f"{chains} chains of {draws:,} draws"
        return f"{super()._headline()}, posterior {self.summary} from {size} by {self.sampler}{accepted}"

    @property
    def _pooled(self) -> Array:
        return np.array(self.draws).reshape(-1, *self.generator.shape)

    def _credible(
        self, figures: Callable[[float], Array], t: ArrayLike, level: float, shape: tuple[int, ...]
    ) -> Interval:
        tail = 0.5 - 0.5 * checks.level(level)
        horizons = checks.times(t)
        bounds = np.empty((2, *horizons.shape, *shape))
        for index, horizon in np.ndenumerate(horizons):
            bounds[:, *index] = np.quantile(figures(horizon), [tail, 1 - tail], axis=0)
        by_origin = np.moveaxis(bounds, -len(shape), 0)
        by_origin[list(self.chain._rates.unobserved)] = np.nan
        low, high = bounds
        interval = Interval(low=low, high=high, level=level, method="credible", notes=warn_of_dependence(self.data))
        return labelled(interval, self.chain.states, t)

    def standard_errors(self) -> Array:
        """Compute the posterior standard deviation of each entry of the generator.

        Returns
        -------
        numpy.ndarray
            The standard deviations in rates a year, with a row and a column for each state. A grade that had no data
            has a row of NaN.
        """
        warn_of_dependence(self.data)
        deviations = self.draws.std(axis=(0, 1))
        deviations[list(self.chain._rates.unobserved)] = np.nan
        return deviations

    def confidence_interval(self, level: float = 0.95) -> Interval:
        """Compute an equal-tailed credible interval for each entry of the generator.

        Parameters
        ----------
        level
            The posterior probability inside each interval, between 0 and 1.

        Returns
        -------
        Interval
            Bounds in rates a year, with a row and a column for each state.
        """
        return self._credible(lambda _: self._pooled, t=0.0, level=level, shape=self.generator.shape)

    def transition_interval(self, t: ArrayLike = 1.0, level: float = 0.95) -> Interval:
        """Compute an equal-tailed credible interval for each entry of the transition matrix.

        Parameters
        ----------
        t
            The horizon in years, or an array of horizons.
        level
            The posterior probability inside each interval, between 0 and 1.

        Returns
        -------
        Interval
            Bounds with a row and a column for each state. For several horizons, the axes of `t` come first.
        """
        return self._credible(lambda horizon: exponentials(self._pooled, horizon), t, level, shape=self.generator.shape)

    def default_interval(self, t: ArrayLike = 1.0, level: float = 0.95, *, method: str = "credible") -> Interval:
        """Compute an equal-tailed credible interval for each grade's cumulative probability of default (PD).

        Parameters
        ----------
        t
            The horizon in years, or an array of horizons.
        level
            The posterior probability inside each interval, between 0 and 1.
        method
            Only `"credible"` is available for this estimator.

        Returns
        -------
        Interval
            Bounds on the PD of each state. For several horizons, the axes of `t` come first.
        """
        checks.choice(method, "For a posterior, method", ("credible",))
        return self._credible(
            lambda horizon: default_probabilities(self.chain, self._pooled, horizon),
            t,
            level,
            shape=(len(self.generator),),
        )

    def sample_chains(self, n: int, *, rng: Seed = None) -> list[MarkovChain]:
        """Pick generators at random from the posterior `draws`, and return each as a rating chain.

        Parameters
        ----------
        n
            The number of chains. A draw is picked more than once only if `n` is more than the number of draws.
        rng
            A seed or a NumPy random generator. By default each call picks different draws.

        Returns
        -------
        list of MarkovChain
            The `n` chains.
        """
        n = checks.whole(n, "n")
        pooled = self._pooled
        checks.fits_in_memory(n * (pooled[0].nbytes + _BYTES_A_CHAIN), f"{n:,} chains", "Ask for fewer.")
        warn_of_dependence(self.data)
        picks = checks.random_generator(rng).choice(len(pooled), n, replace=n > len(pooled))
        return [with_generator(self.chain, generator) for generator in pooled[picks]]

    def _checked(self) -> Self:
        shape = self.generator.shape
        expect(self.draws.shape[2:] == shape and self.draws.size, "the draws have the wrong shape")
        expect_shape(shape, self.r_hat, self.effective_sample_size, self.prior_dominated)
        return dataclasses.replace(self, draws=checks.frozen(checks.generators(self.draws)[0]))


def at_its_mean(posterior: MCMCFit) -> MCMCFit:
    """The same draws, with the estimate that `summary="mean"` would have given."""
    if posterior.summary == "mean":
        return posterior
    generator = posterior.draws.mean(axis=(0, 1))
    return dataclasses.replace(
        posterior,
        chain=with_generator(posterior.chain, generator),
        log_likelihood=likelihood_of(posterior.data, generator),
        summary="mean",
        notes=tuple(note for note in posterior.notes if code_of(note) != SUMMARY_CONTRADICTED),
    )
