"""The credit cycle as one factor that shifts every row of a transition matrix (Belkin, Suchower and Forest, 1998)."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from ..base import checks, labels
from ..base.errors import DataWarning, InputError, caution, listing
from ..base.hints import ArrayLike, Label
from ..base.notes import NO_EFFECT, Note
from ..base.parallel import row_chunks
from ..base.storable import Storable
from ..base.stored import (
    Floats,
    ReadOnlyFloats,
    StateLabels,
    assembled,
    count_states,
    expect,
    expect_one_length,
    expect_shape,
)
from ..base.text import matrix_table, with_notes
from ..data import order
from ..data.forecasts import Forecasts, SeriesPath, need_forecasts, path_of
from ..kernels.base.jit import Array
from .checked import with_pds
from .piecewise import SAME_LENGTH, PiecewiseChain, StepLike, Steps, expect_transition_matrices, piecewise_of, step_of
from .thresholds import cuts_of, normal_chances

if TYPE_CHECKING:
    import pandas as pd

FACTOR = "z"  # The series of a forecast that the cycle follows.
MOST_CORRELATION = 0.999
_MOST_PERSISTENCE = 0.995
_FARTHEST_FACTOR = 40.0
_UNHEARD_OF = 6.0  # Standard deviations.
_FADED = 1e-7  # A forecast's pull on the factor, below which the long run has come.
_NODES = 32  # For averages over the factor.
_BALANCING_STEPS, _BALANCED = 50, 1e-13
_TINY_SHARE = 0.02  # Of a driver's largest size in its history.
_FAR_OUTSIDE = 1.0  # Of a driver's range in the data.


class Link(NamedTuple):
    """From economic series, the *drivers*, to the mean of z. Arrays are by driver."""

    names: tuple[str, ...]
    centres: Floats
    effects: Floats  # On z, of one unit more.
    explained: float  # The share of z's variance.
    ranges: Floats  # (drivers, 2): the least and the greatest value in the data

    def _checked(self) -> Self:
        expect_one_length(np.array(self.names), self.centres, self.effects)
        expect_shape((len(self.names), 2), self.ranges)
        checks.finite(np.array([self.centres, self.effects, *self.ranges.T]), "the drivers")
        expect(0 <= self.explained <= 1 + 1e-9, "the share explained is out of range")
        return self


@functools.cache
def _normal_nodes() -> tuple[Array, Array]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return nodes, weights / weights.sum()


def _correlation(value: float, name: str) -> float:
    rule = f"an asset correlation from 0 to {MOST_CORRELATION}, such as 0.05"
    return max(checks.number(value, name, checks.JUST_BELOW_ZERO, MOST_CORRELATION, rule), 0.0)


def from_default_up(states: Sequence[Label], default: int | None, moves: Array) -> Array:
    """The states from the worst outcome to the best. An exit such as Prepaid counts as the best."""
    exits = labels.exits_among(states, default, moves)
    grades = [i for i in range(len(states) - 1, -1, -1) if i != default and i not in exits]
    return np.array([*([] if default is None else [default]), *grades, *exits])


class CreditCycle(Storable):
    """A one-factor model of the credit cycle, which shifts a long-run transition matrix in good and bad periods.

    Each period has a standard normal factor z, which is positive in good times. The asset correlation ρ says how far
    z moves the period's matrix. Take a row of the long-run matrix, add up its probabilities from default upwards,
    and let c be the normal quantiles of those sums. At the factor z, the sums become `Φ((c - √ρ z) / √(1 - ρ))`,
    where Φ is the normal distribution function. The average of these matrices over z is the long-run matrix, but the
    matrix at z = 0 is not.

    To estimate the model from a history of matrices, use `fit_cycle`.

    Parameters
    ----------
    matrix
        The long-run transition matrix. With `Transitions`, their horizon is the length of a period. With a
        `MarkovChain`, a fit that has one, or a plain matrix of probabilities, a period is one year.
    correlation
        The asset correlation ρ, from 0 to below 0.999.
    migration_correlation
        A separate correlation for moves between grades, since defaults usually swing more than migration does. If it
        is given, `correlation` sets only the probability of default (PD), and the survivors are shared among the
        grades as this correlation would share them. By default it equals `correlation`.

    Attributes
    ----------
    long_run : numpy.ndarray
        The long-run transition matrix over one period, with a row and a column for each state.
    correlation : float
        The asset correlation for defaults.
    migration_correlation : float
        The asset correlation for moves between grades.
    horizon : float
        The length of a period, in years.
    states : tuple
        The labels of the states, from best to worst.
    notes : tuple of Note
        Cautions about the model, such as a doubt about the order of the states.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> data = cf.Transitions([[0.90, 0.08, 0.02], [0.10, 0.80, 0.10]], states=["A", "B", "D"])
    >>> cycle = cf.CreditCycle(data, correlation=0.1)
    >>> print(cycle.to_frame())
         A     B     D
    A  0.9  0.08  0.02
    B  0.1  0.80  0.10
    D  0.0  0.00  1.00

    The matrix of a bad year, and the PDs if two bad years lie ahead:

    >>> print(cycle.matrix(z=-2).round(3))
    [[0.753 0.18  0.067]
     [0.022 0.731 0.247]
     [0.    0.    1.   ]]
    >>> print(cycle.chain([-2, -1]).default_table([1, 2, 5]).round(3))
    years    1.0    2.0    5.0
    grade
    A      0.067  0.120  0.228
    B      0.247  0.361  0.511

    The one-year PD of grade A in each scenario of a forecast:

    >>> forecasts = cf.Forecasts({"scenario": ["base", "slump"], "time": [0, 0], "z": [0, -2]})
    >>> for name, chain in cycle.chains(forecasts).items():
    ...     print(name, f"{chain.default_probability(1)[0]:.2%}")
    base 1.52%
    slump 6.70%
    """

    long_run: ReadOnlyFloats
    correlation: float
    migration_correlation: float
    horizon: float
    states: StateLabels
    notes: tuple[Note, ...]
    _default: int | None
    _unobserved: tuple[int, ...]
    _link: Link | None
    _order_is_guess: bool

    def __init__(self, matrix: StepLike, correlation: float, *, migration_correlation: float | None = None) -> None:
        step = step_of(matrix, "matrix")
        correlation = _correlation(correlation, "correlation")
        if migration_correlation is not None:
            migration_correlation = _correlation(migration_correlation, "migration_correlation")
        long_run = step.matrix
        if step.is_generator:
            steps = Steps(step.matrix[None], np.ones(1, dtype=bool), np.ones(1), step.default, ())
            long_run = steps.with_default_absorbing().at(1.0)
        notes: list[Note] = []
        order.warn_of_doubt("The cycle", step.states, is_guess=step.order_is_guess, notes=notes)
        made = cycle_of(
            long_run,
            correlation,
            migration_correlation=migration_correlation,
            link=None,
            horizon=step.length or 1.0,
            states=step.states,
            default=step.default,
            unobserved=step.unobserved,
            order_is_guess=step.order_is_guess,
            notes=notes,
        )
        vars(self).update(vars(made))

    @property
    def default(self) -> Label | None:
        """The label of the default state, or None if there is none."""
        return None if self._default is None else self.states[self._default]

    def _shifted(self, matrix: Array, correlation: float, mean: Array, variance: Array | float = 0.0) -> Array:
        """Its average over normal factors, under one correlation."""
        from scipy import special

        rising = from_default_up(self.states, self._default, self.long_run)
        cuts = cuts_of(matrix[:, rising], special.ndtri)
        spread = np.sqrt(1 - correlation * (1 - np.asarray(variance)))
        shifted = (cuts - math.sqrt(correlation) * mean[..., None, None]) / spread[..., None, None]
        return normal_chances(shifted)[..., np.argsort(rising)]

    def _with_own_pds(self, matrices: Array, mean: Array, variance: Array | float = 0.0) -> Array:
        assert self._default is not None
        pds = pds_given(self, mean, variance)
        return with_pds(matrices, pds, default=self._default, grades=list(range(len(self.states))))

    def _under_both(self, centre: Array, mean: Array, variance: Array) -> Array:
        """With two correlations, for a list of normal factors. `centre` is the matrix that migration shifts."""
        nodes, weights = _normal_nodes() if variance.any() else (np.zeros(1), np.ones(1))
        z = mean[:, None] + np.sqrt(variance)[:, None] * nodes
        given = self._with_own_pds(self._shifted(centre, self.migration_correlation, z), z)
        return self._with_own_pds(np.einsum("k,nkij->nij", weights, given), mean, variance)

    @functools.cached_property
    def _centre(self) -> Array:
        """The matrix that makes the average over the cycle the long-run one. It differs from that very little."""
        centre = self.long_run
        for _ in range(_BALANCING_STEPS):
            (average,) = self._under_both(centre, np.zeros(1), np.ones(1))
            if np.abs(average - self.long_run).max() < _BALANCED:
                break
            centre = centre * np.divide(self.long_run, average, out=np.ones(average.shape), where=average > 0)
            centre = self._with_own_pds(centre, np.zeros(()), 1.0)
        return centre

    def _averaged(self, mean: Array, variance: Array | float) -> Array:
        """The matrices, over normal factors."""
        if self._default is None or self.migration_correlation == self.correlation:
            return self._shifted(self.long_run, self.migration_correlation, mean, variance)
        means, variances = mean.ravel(), np.broadcast_to(variance, mean.shape).ravel()
        matrices = np.empty((mean.size, *self.long_run.shape))
        for part in row_chunks(mean.size, self.long_run.size * (_NODES if variances.any() else 1)):
            matrices[part] = self._under_both(self._centre, means[part], variances[part])
        return matrices.reshape(*mean.shape, *self.long_run.shape)

    def matrix(self, z: ArrayLike = 0.0) -> Array:
        """Compute the transition matrix of one period, given its factor.

        Parameters
        ----------
        z
            The factor, in standard deviations and positive in good times; or an array of factors.

        Returns
        -------
        numpy.ndarray
            The probability of moving from each state (rows) to each state (columns). For several factors, the axes
            of `z` come first.
        """
        return self._averaged(_factors(z, "z"), 0.0)

    def chain(self, path: ArrayLike, *, persistence: float = 0.0) -> PiecewiseChain:
        """Build the chain that follows a forecast of the factor z, and then returns to the long run.

        Parameters
        ----------
        path
            The value of z in each coming period, in standard deviations and positive in good times. An empty list
            gives the long-run chain.
        persistence
            The correlation between the factors of successive periods after the forecast, between -0.995 and 0.995.
            There z follows a first-order autoregression from its last value, and each period's matrix is averaged
            over the values that z may take. With 0, the long-run matrix applies as soon as the forecast ends.

        Returns
        -------
        PiecewiseChain
            A chain with one transition matrix for each period. Its last step is the long-run matrix, which repeats.
        """
        persistence = _persistence(persistence)
        forecast = np.atleast_1d(_factors(path, "path"))
        if forecast.ndim != 1:
            raise InputError(f"path has shape {forecast.shape}; it must have one factor a period.")
        notes = list(self.notes)
        if persistence and not len(forecast):
            notes.append(Note("`persistence=` has no effect, since the path is empty.", code=NO_EFFECT))
        return self._along(forecast, np.zeros(len(forecast)), persistence, notes)

    def chains(self, forecasts: Forecasts, *, persistence: float = 0.0) -> dict[str, PiecewiseChain]:
        """Build a chain for each scenario of some forecasts.

        The forecasts need not have the same periods as the cycle, since each of the cycle's periods takes the mean of
        the factor z over its own time. So a yearly forecast holds for twelve monthly matrices, and four quarterly
        forecasts are averaged for a yearly matrix.

        Parameters
        ----------
        forecasts
            The scenarios, with a series named `z`. A cycle that was fitted with economic drivers follows the series
            of those drivers instead, if all are there, and averages over the part of z that they do not explain.
        persistence
            How slowly z returns to the long run after the forecast, as for `chain`.

        Returns
        -------
        dict
            A `PiecewiseChain` for each scenario by its name, in the form that `expected_credit_loss` takes.
        """
        need_forecasts(forecasts)
        persistence = _persistence(persistence)
        notes = [*self.notes, *forecasts.notes]
        paths, variance = _factor_paths(forecasts, self._link, notes)
        if self.horizon != 1 and forecasts._unit_is_assumed:
            text = (
                f"The forecasts' periods are only numbered, and the cycle's last {self.horizon:.3g} years. "
                "Say which are meant with `time_unit=` when the forecasts are read."
            )
            caution(notes, Note(text, code="doubtful_time_unit"))
        notes.append(_how_matched(list(paths.values()), self.horizon))
        return {name: self._along_path(path, variance, persistence, list(notes)) for name, path in paths.items()}

    def _along_path(self, path: SeriesPath, variance: float, persistence: float, notes: list[Note]) -> PiecewiseChain:
        """Where the forecast ends within a period, the rest of that period has the z that would follow it."""
        periods = max((self.horizon if path.end is None else path.end) / self.horizon, 0.0)
        count = math.ceil(periods - SAME_LENGTH)
        checks.fits_in_memory(64.0 * count * self.long_run.size, "These steps", "Take fewer.")
        if not count:
            raise InputError("The forecast ends before now.")
        means = path.means(np.minimum(np.arange(count + 1), periods) * self.horizon)
        variances = np.full(count, variance)
        if (rest := count - periods) > SAME_LENGTH:
            means[-1] += rest * (persistence * path.values[-1] - means[-1])
            variances[-1] += rest * (1 - persistence**2) * (1 - variance)
        return self._along(_factors(means, "z"), variances, persistence, notes)

    def _along(self, means: Array, variances: Array, persistence: float, notes: list[Note]) -> PiecewiseChain:
        if (farthest := np.abs(means).max(initial=0.0)) > _UNHEARD_OF:
            text = f"The path reaches {farthest:g}, but z counts standard deviations of the cycle."
            caution(notes, Note(text, code="out_of_range"), category=DataWarning)
        fading = math.ceil(math.log(_FADED) / math.log(abs(persistence))) if persistence and len(means) else 0
        checks.fits_in_memory(64.0 * (len(means) + fading) * self.long_run.size, "These steps", "Take fewer.")
        pull = persistence ** np.arange(1.0, fading + 1)
        means = np.concatenate([means, pull * means[-1:].sum()])
        variances = np.concatenate([variances, 1 - pull**2 * (1 - variances[-1:].sum())])
        matrices = np.concatenate([self._averaged(means, variances), self.long_run[None]])
        count = len(matrices)
        steps = Steps(
            matrices,
            np.zeros(count, dtype=bool),
            np.full(count, self.horizon),
            self._default,
            self._unobserved,
            self._order_is_guess,
        )
        return piecewise_of(steps, self.states, notes)

    def to_frame(self) -> pd.DataFrame:
        """Return the long-run transition matrix as a labelled table.

        Returns
        -------
        pandas.DataFrame
            The probability of moving from each state (rows) to each state (columns) over one period.
        """
        import pandas as pd

        return pd.DataFrame(self.long_run.copy(), index=list(self.states), columns=list(self.states))

    def __repr__(self) -> str:
        head = f"CreditCycle: {correlations_of(self)}, around this matrix over {self.horizon:g}y"
        return with_notes(f"{head}\n{matrix_table(self.states, self.long_run)}", self.notes)

    def _checked(self) -> Self:
        h = count_states(self.states, self._default, self._unobserved)
        expect_shape((h, h), self.long_run)
        expect_transition_matrices(self.long_run)
        checks.positive(self.horizon, "horizon")
        _correlation(self.correlation, "correlation")
        _correlation(self.migration_correlation, "migration_correlation")
        return self


def pds_given(cycle: CreditCycle, mean: Array, variance: Array | float = 0.0) -> Array:
    """Each state's chance of default in one period, over normal factors."""
    from scipy import special

    spread = np.sqrt(1 - cycle.correlation * (1 - np.asarray(variance)))
    cuts = special.ndtri(cycle.long_run[:, cycle._default].clip(0.0, 1.0))
    return special.ndtr((cuts - math.sqrt(cycle.correlation) * mean[..., None]) / spread[..., None])


def correlations_of(cycle: CreditCycle) -> str:
    text = f"correlation {cycle.correlation:.4g}"
    if cycle.migration_correlation == cycle.correlation:
        return text
    return f"{text} for defaults and {cycle.migration_correlation:.4g} for migration"


def _driven_path(forecasts: Forecasts, scenario: str, link: Link, series: list[str], notes: list[Note]) -> SeriesPath:
    paths = [path_of(forecasts, scenario, name) for name in series]
    times = np.unique(np.concatenate([path.times for path in paths]))
    values = np.column_stack([path.values[np.searchsorted(path.times, times, side="right") - 1] for path in paths])
    low, high = link.ranges.T
    if len(far := np.argwhere(np.maximum(low - values, values - high) > _FAR_OUTSIDE * (high - low))):
        k, j = far[0]
        text = (
            f"In {scenario!r}, {link.names[j]!r} reaches {values[k, j]:g}, but in the fit it ran from {low[j]:g} to "
            f"{high[j]:g}. Check that both have the same unit, and that one is not a level and the other a change."
        )
        caution(notes, Note(text, code="out_of_range"))
    ends = [path.end for path in paths if path.end is not None]
    return SeriesPath(times, (values - link.centres) @ link.effects, max(ends, default=None))


def _check_for_shares(forecasts: Forecasts, link: Link, series: list[str], notes: list[Note]) -> None:
    """Shares in place of percents lie within the history's range, but make all the scenarios alike."""
    for name, history in zip(series, link.ranges, strict=True):
        largest = max(np.abs(path_of(forecasts, scenario, name).values).max() for scenario in forecasts.scenarios)
        if 0 < largest < _TINY_SHARE * np.abs(history).max():
            text = (
                f"The forecasts of {name!r} are all within {largest:g} of zero, but in the fit it ran from "
                f"{history[0]:g} to {history[1]:g}. Check that they are not shares where the history has percents."
            )
            caution(notes, Note(text, code="out_of_range"))


def _factor_paths(forecasts: Forecasts, link: Link | None, notes: list[Note]) -> tuple[dict[str, SeriesPath], float]:
    """Each scenario's mean of z, and the variance that is left around it."""
    places = [] if link is None else [labels.find(name, forecasts.series) for name in link.names]
    if link is not None and None not in places:
        series = [forecasts.series[place] for place in places if place is not None]
        _check_for_shares(forecasts, link, series, notes)
        paths = {name: _driven_path(forecasts, name, link, series, notes) for name in forecasts.scenarios}
        return paths, 1 - link.explained
    place, have = labels.find(FACTOR, forecasts.series), listing(map(repr, forecasts.series))
    if place is None and link is not None:
        raise InputError(f"The cycle's drivers are {listing(map(repr, link.names))}, but the forecasts have {have}.")
    if place is None:
        raise InputError(
            f"The forecasts have the series {have}, but none is z, the cycle's factor in standard deviations. If one "
            "is z by another name, pass `z=` when they are read. For economic series, fit the cycle with their "
            "history as `drivers=`."
        )
    return {name: path_of(forecasts, name, forecasts.series[place]) for name in forecasts.scenarios}, 0.0


def _persistence(persistence: float) -> float:
    rule = f"a correlation of successive factors, within ±{_MOST_PERSISTENCE}"
    return checks.number(persistence, "persistence", -_MOST_PERSISTENCE, _MOST_PERSISTENCE, rule)


def _how_matched(paths: list[SeriesPath], period: float) -> Note:
    end = max(period if path.end is None else path.end for path in paths)
    edges = np.concatenate([[*path.times, path.end or period] for path in paths]) / period
    if np.abs(edges - edges.round()).max() > SAME_LENGTH * edges.max():
        how = "Each takes the mean of z over its time."
    else:
        how = "Each takes the z that holds in it."
    text = f"The forecast covers the next {end:.3g} years, or {end / period:.4g} of the cycle's periods. {how}"
    return Note(f"{text} After that, z fades to the long run.".replace("next 1 years", "next year"), "forecast_matched")


def _factors(z: ArrayLike, name: str) -> Array:
    factors = checks.floats(z, name)
    checks.within(factors, name, -_FARTHEST_FACTOR, _FARTHEST_FACTOR, "a number of standard deviations, such as -1.5")
    return factors


def cycle_of(
    long_run: Array,
    correlation: float,
    *,
    migration_correlation: float | None,
    link: Link | None,
    horizon: float,
    states: tuple[Label, ...],
    default: int | None,
    unobserved: tuple[int, ...],
    order_is_guess: bool,
    notes: Iterable[Note],
) -> CreditCycle:
    """From parts that are already checked."""
    return assembled(
        CreditCycle,
        long_run=checks.frozen(long_run),
        correlation=correlation,
        migration_correlation=correlation if migration_correlation is None else migration_correlation,
        horizon=horizon,
        states=states,
        notes=tuple(notes),
        _default=default,
        _unobserved=unobserved,
        _link=link,
        _order_is_guess=order_is_guess,
    )
