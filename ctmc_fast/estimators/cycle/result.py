"""What `fit_cycle` returns: the cycle, and the doubt about it."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Self, TypeVar, cast

import numpy as np

from ...base import checks
from ...base.errors import InputError, warn
from ...base.hints import ArrayLike, Seed
from ...base.interval import Interval, labelled
from ...base.notes import Note
from ...base.storable import Storable
from ...base.stored import Floats, expect, expect_shape
from ...base.text import probability, table, with_notes
from ...data.forecasts import Forecasts
from ...data.transitions import Transitions
from ...kernels.base.jit import Array
from ...models.cycle import CreditCycle, correlations_of
from ...models.default_table import horizons_of, table_with_bounds
from ...models.piecewise import PiecewiseChain
from ..base.search import covariance, profile
from .basis import CycleCounts, Estimate, check_periods, grades_of, periods_with_data
from .drivers import Drivers, checked_drivers, effect_errors
from .likelihood import STEEPEST, CycleLikelihood, correlation_of

if TYPE_CHECKING:
    import pandas as pd

_FARTHEST_CUT = 9.0
_STRIDES = (1e-3, 0.5)  # The least and the most that a search for a bound starts with.
_BOUND_TOLERANCE = 1e-4  # A bound errs by about the square of this.
_TRACE = 1e-4  # Of one obligor: what an outcome that never happened starts its profile with.
_METHOD = "profile"
_Method = TypeVar("_Method", bound=Callable[..., Interval])


def _asks_for_keyword(method: _Method) -> _Method:
    """A level given by its place still counts as the level, with a warning."""

    @functools.wraps(method)
    def checked(self: CycleFit, *placed: float, **named: float) -> Interval:
        if len(placed) == 1:
            level = checks.level(placed[0], "A cycle's default_interval takes no time, so its argument, the level,")
            text = (
                f"{level:g} was taken as the interval's level, not as a time: a cycle's interval is for one period. "
                f"Write default_interval(level={level:g})."
            )
            warn(Note(text, code="level_by_place"))
        return method(self, *placed, **named)

    return cast(_Method, checked)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CycleFit(Storable):
    """An estimated credit cycle, as `fit_cycle` returns it.

    Attributes
    ----------
    cycle : CreditCycle
        The fitted model, which gives the transition matrix at any value of the systematic factor z.
    factors : ndarray
        Each period's mean z, given what happened in it. It is in standard deviations, and is negative in bad times.
    log_likelihood : float
        The log-likelihood of the counts that gave the factors. Those are the counts of default and survival, unless a
        note says that migration was used.
    held_out_gain : float or None
        How much the drivers raise the log-likelihood of periods that were left out of the fit. It is positive if they
        help to predict, and None if there are no drivers.
    converged : bool
        Whether a maximum was found.
    data : Transitions
        The counts that were fitted.
    notes : tuple of Note
        What was assumed, and any warning that was given.

    Examples
    --------
    >>> import pandas as pd
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_cycle(cf.read_transitions("examples/yearly.csv"), drivers=pd.read_csv("examples/growth.csv"))
    >>> print(fit.to_frame().head(3).round(1))
            factor
    period
    2006      -0.7
    2007       0.0
    2008       1.4
    >>> print(fit.driver_table().round(2))
            value  standard_error   low  high
    driver
    growth   0.45            0.06  0.32  0.58

    How well the correlation and the long-run default probabilities are known:

    >>> print(fit.correlation_interval().to_frame().round(2))
        low  high
    0  0.02  0.07
    >>> print(fit.default_table().loc[["BB", "B", "C"]].round(3))
           value    low   high
    grade
    BB     0.007  0.005  0.010
    B      0.054  0.044  0.066
    C      0.173  0.150  0.200
    >>> print(fit.default_interval(level=0.9).to_frame().loc[["B"]].round(3))
             low   high
    grade
    B      0.046  0.064
    >>> print([f"{cycle.correlation:.2f}" for cycle in fit.sample_cycles(3, rng=1)])
    ['0.03', '0.04', '0.05']

    Grade B's one-year default probability under two forecasts of growth:

    >>> forecasts = cf.Forecasts({"scenario": ["base", "slump"], "time": [0, 0], "growth": [2.0, -1.0]})
    >>> for name, chain in fit.chains(forecasts).items():
    ...     print(f"{name}: {chain.default_probability(1)[chain.states.index('B')]:.1%}")
    base: 4.9%
    slump: 8.2%
    """

    cycle: CreditCycle
    factors: Floats
    log_likelihood: float
    converged: bool
    data: Transitions
    notes: tuple[Note, ...]
    _: dataclasses.KW_ONLY
    held_out_gain: float | None = None
    _from_defaults: bool = False
    _drivers: Drivers | None = None

    @property
    def correlation(self) -> float:
        """The asset correlation that governs defaults."""
        return self.cycle.correlation

    @property
    def migration_correlation(self) -> float:
        """The asset correlation that governs migration between grades."""
        return self.cycle.migration_correlation

    @property
    def explained(self) -> float | None:
        """The share of the variance of the factor z that the drivers explain, or None if there are no drivers."""
        link = self.cycle._link
        return None if link is None else link.explained

    @property
    def long_run_pd(self) -> Array:
        """Each state's probability of default within one period, averaged over the cycle."""
        return self.cycle.chain([]).default_probability(self.cycle.horizon)

    @functools.cached_property
    def _basis(self) -> CycleCounts:
        return CycleCounts(self.data, from_defaults=self._from_defaults)

    @functools.cached_property
    def _without_drivers(self) -> Estimate:
        """The long run's intervals rest on this, so that they allow for the luck of which economies were seen."""
        return self._basis.estimate(None)

    @functools.cached_property
    def _estimate(self) -> Estimate:
        return self._without_drivers if self._drivers is None else self._basis.estimate(self._drivers)

    def _beside_estimate(self, unseen: tuple[int, int]) -> Estimate:
        """Where one grade may also have an outcome that it never had."""
        known, point, _ = self._without_drivers
        possible, chances = known.possible.copy(), known.chances_of(point.parameters)
        possible[unseen] = True
        chances[unseen] = _TRACE / max(self._basis.counts[:, unseen[0]].sum(), 1.0)
        chances /= np.maximum(chances.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        model = CycleLikelihood(self._basis.counts, possible)
        start = model.at(model.parameters_of(chances, point.parameters[-1]))
        if start is None:
            raise InputError("Some counts are too small beside the others to be told from zero. Round them.")
        return Estimate(model, start, converged=False)

    def _z(self, level: float) -> float:
        """The root of the deviance at a bound: that which is exact for the mean of so many normal periods."""
        from scipy import special

        periods = periods_with_data(self.data)
        student = special.stdtrit(periods - 1, 0.5 + 0.5 * checks.level(level))
        return math.sqrt(periods * math.log1p(student**2 / (periods - 1)))

    def _ends(self, start: Estimate, fixed: int, limits: tuple[float, ...], level: float) -> list[float]:
        model, point, _ = start
        end_towards = functools.partial(
            profile,
            lambda near, value: model.held_at(near, fixed, value),
            point,
            fixed,
            peak=self._without_drivers.point.value,
            z=self._z(level),
            stride=float(np.clip(2.5 * math.sqrt(covariance(-point.hessian)[fixed, fixed]), *_STRIDES)),
            tolerance=_BOUND_TOLERANCE,
        )
        return [end_towards(limit=limit) for limit in limits]

    def correlation_interval(self, level: float = 0.95) -> Interval:
        """Give a confidence interval for the asset correlation of defaults, by profile likelihood.

        Parameters
        ----------
        level
            The confidence level.

        Returns
        -------
        Interval
            Its `low` and `high` are single numbers.
        """
        model, point, _ = self._without_drivers
        steepest = math.copysign(STEEPEST, point.parameters[-1])  # A slope of either sign gives the same likelihood.
        ends = self._ends(self._without_drivers, model.size - 1, (0.0, steepest), level)
        low, _, high = sorted([*map(correlation_of, ends), self.correlation])
        return Interval(np.float64(low), np.float64(high), level, _METHOD)  # type: ignore[arg-type]

    @_asks_for_keyword
    def default_interval(self, level: float = 0.95) -> Interval:
        """Give confidence intervals for the long-run default probabilities, by profile likelihood.

        They cover one period, as `long_run_pd` does, and allow for the luck of which periods were seen.

        Parameters
        ----------
        level
            The confidence level. Pass it by name, since other fits take a time in this place. Passing it by position
            gives a `DataWarning`.

        Returns
        -------
        Interval
            Its `low` and `high` have one entry for each state.
        """
        from scipy import special

        estimates = self.long_run_pd
        low, high = estimates.copy(), estimates.copy()
        for i in grades_of(self.data):
            if np.isnan(estimates[i]):
                continue
            if estimates[i] == 0:
                start = self._beside_estimate(unseen=(i, 0))
                (high[i],) = special.ndtr(self._ends(start, start.model.lowest_cut(i), (_FARTHEST_CUT,), level))
            elif estimates[i] == 1:
                start = self._beside_estimate(unseen=(i, 1))
                (low[i],) = special.ndtr(self._ends(start, start.model.lowest_cut(i), (-_FARTHEST_CUT,), level))
            else:
                start = self._without_drivers
                ends = self._ends(start, start.model.lowest_cut(i), (-_FARTHEST_CUT, _FARTHEST_CUT), level)
                low[i], _, high[i] = sorted([*special.ndtr(ends), estimates[i]])
        return labelled(Interval(low, high, level, _METHOD), self.data.states)

    def default_table(self, t: ArrayLike | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each grade's long-run cumulative default probability, with its confidence interval.

        Parameters
        ----------
        t
            The time in years, or several times. By default it is one period.
        level
            The confidence level.

        Returns
        -------
        DataFrame
            A row for each grade, with the columns `value`, `low` and `high`, which stand under each time if there are
            several. The bounds are those of `default_interval`, which covers one period, so they are NaN at any other
            time.
        """
        horizons = horizons_of(self.cycle.horizon if t is None else t)
        one_period = self.default_interval(level=level)
        is_period = np.isclose(horizons, self.cycle.horizon)[..., None]
        low, high = (np.where(is_period, end, np.nan) for end in (one_period.low, one_period.high))
        return table_with_bounds(self.cycle.chain([]), horizons, Interval(low, high, level, _METHOD))

    def driver_table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the effect on the factor z of one unit more of each driver.

        The cycle must have been fitted with `drivers`.

        Parameters
        ----------
        level
            The confidence level.

        Returns
        -------
        DataFrame
            A row for each driver, with the effect as `value`, its `standard_error`, and its bounds `low` and `high`. A
            positive effect means that a higher value of the driver goes with better times.
        """
        import pandas as pd
        from scipy import special

        link = self.cycle._link
        if link is None or self._drivers is None:
            raise InputError("This cycle was fitted without `drivers=`.")
        errors = effect_errors(self._drivers, self._estimate.point)
        reach = errors * special.stdtrit(len(self.factors) - len(errors) - 1, 0.5 + 0.5 * checks.level(level))
        columns = {
            "value": link.effects,
            "standard_error": errors,
            "low": link.effects - reach,
            "high": link.effects + reach,
        }
        return pd.DataFrame(columns, pd.Index(link.names, name="driver"))

    def chains(self, forecasts: Forecasts, *, persistence: float = 0.0) -> dict[str, PiecewiseChain]:
        """Give a chain for each economic scenario. This is short for `fit.cycle.chains`; see `CreditCycle.chains`.

        Parameters
        ----------
        forecasts
            The scenarios, with a series for each driver. For a cycle with no drivers they need the series `z`, which is
            the factor itself.
        persistence
            The autocorrelation of z from one period to the next, after the forecast ends. At the default of 0, the
            chain returns to the long run at once.

        Returns
        -------
        dict
            Maps each scenario's name to its `PiecewiseChain`, as `expected_credit_loss` takes them.
        """
        return self.cycle.chains(forecasts, persistence=persistence)

    def sample_cycles(self, n: int, *, rng: Seed = None) -> list[CreditCycle]:
        """Draw cycles that the data leave plausible, to measure estimation risk.

        The draws come from a Student's t approximation to the likelihood. A move that was never seen stays impossible.
        Where migration has a correlation of its own, that is fitted again for each draw, with random weights on the
        periods.

        Parameters
        ----------
        n
            The number of draws.
        rng
            A seed or a NumPy random generator. By default each call gives different draws.

        Returns
        -------
        list of CreditCycle
            One for each draw. Their chains can be passed as `sampled_chains` to `expected_credit_loss`.
        """
        model, point, _ = self._estimate
        random = checks.random_generator(rng)
        n = checks.whole(n, "n")
        checks.fits_in_memory(16.0 * n * self.cycle.long_run.size, f"{n:,} cycles", "Take fewer.")
        periods = periods_with_data(self.data)
        normals = random.standard_normal((n, model.size)) @ np.linalg.cholesky(covariance(-point.hessian)).T
        freedom = max(periods - 1 - model.drivers.shape[1], 1)
        draws = point.parameters + normals * np.sqrt(periods / random.chisquare(freedom, (n, 1)))
        weights = random.exponential(size=(n, len(self.factors)))
        return [self._basis.cycle_at(self._estimate, draws[k], self._drivers, weights[k]) for k in range(n)]

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the factors.

        Returns
        -------
        DataFrame
            A row for each period, with its mean z in the column `factor`.
        """
        import pandas as pd

        return pd.DataFrame({"factor": self.factors}, pd.Index(self.data.periods, name="period"))

    def __repr__(self) -> str:
        text = f"Cycle fit: {correlations_of(self.cycle)}, log-likelihood {self.log_likelihood:.6f}"
        if self.data.default is not None:
            rows = [
                row
                for row in zip(self.data.states, self.long_run_pd.tolist(), strict=True)
                if row[0] != self.data.default
            ]
            text += "\n" + table(["", "long-run PD"], rows, probability)
        if self._drivers is not None:
            effects = self.driver_table()[["value", "low", "high"]].itertuples(name=None)
            text += "\n\n" + table(["effect on z", "value", "low", "high"], effects, ".4g")
        return with_notes(text, self.notes)

    def _checked(self) -> Self:
        data, link, drivers = self.data, self.cycle._link, self._drivers
        expect(data.default is not None or not self._from_defaults, "there is no default state")
        expect((data.states, data.default) == (self.cycle.states, self.cycle.default), "the states differ")
        expect_shape(data.horizons.shape, self.factors)
        checks.finite(np.append(self.factors, self.log_likelihood), "the fit")
        check_periods(data)
        if drivers is not None:
            expect(link is not None and link.names == drivers.names, "the drivers are not the cycle's")
            expect_shape((len(self.factors), len(drivers.names)), drivers.values)
            checks.finite(drivers.values, "the drivers")
            checked_drivers(drivers)
        return self
