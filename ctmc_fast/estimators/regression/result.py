"""What a regression returns."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from ...base import checks, labels
from ...base.errors import InputError, caution, counted, listing, warn
from ...base.hints import Column, Frame, Label, LoanTable
from ...base.interval import Interval, labelled
from ...base.notes import Note
from ...base.storable import Storable
from ...base.stored import Floats, expect, expect_shape
from ...base.text import table, with_notes
from ...data.forecasts import Forecasts
from ...kernels.base.jit import Array
from ...loans.chains import LoanChains
from ...loans.covariates import curves_for
from ...loans.predictor import Predictor, need_covariance
from ...models.chain import MarkovChain, with_generator
from ...models.piecewise import PiecewiseChain, Steps, piecewise_of
from ...models.rates import close_rows
from ..base.fit import name_moves
from ..uncertainty.intervals import normal_quantile

if TYPE_CHECKING:
    import pandas as pd

# Powers of ten. Where a covariate's spread has another, a report gives its effect per that.
_PLAIN_UNITS = range(-2, 2)
_LASTING_DOUBTS = ("poor_fit", "not_converged", "few_dates", "grades_without_data")  # These notes go with the chains.
_FROM_THE_START = (
    "This chain starts where the records do, and goes through each period's rates in turn. "
    "For a forecast at the latest rates, call chain_for with period=-1."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HazardRatios(Interval):
    """The hazard ratios of one effect, with their confidence bounds, from `RegressionFit.hazard_ratios`.

    It is an `Interval` that also holds the estimate. Each array has a row for the state that a move leaves, and a
    column for the state that it reaches. For a fit with a `step`, the figures are odds ratios.

    Attributes
    ----------
    value : ndarray
        The factor by which one unit more of the covariate multiplies the rate of each move. It is 1 where there is no
        such effect.
    low : ndarray
        The lower bound of each ratio.
    high : ndarray
        The upper bound of each ratio.
    level : float
        The confidence level, such as 0.95.
    method : str
        How the bounds were found, which is `"wald"`.
    notes : tuple of Note
        It is empty. Any doubt about an effect is in the notes of the fit.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_regression(cf.read_histories("examples/panel.csv"), "ltv")
    >>> ratios = fit.hazard_ratios(level=0.9)["ltv"]
    >>> print(ratios.to_frame().loc["Current"].round(2))
             value   low  high
    to
    Current   1.00  1.00  1.00
    Late      1.03  1.02  1.03
    Default   1.00  1.00  1.00
    """

    value: Floats = dataclasses.field(kw_only=True)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(Storable):
    """The effects of covariates on each move between states, as `fit_regression` returns them.

    An effect acts on the logarithm of a move's rate. For a fit with a `step`, it acts on the logarithm of the move's
    odds against staying.

    Attributes
    ----------
    effects : dict
        Maps each effect's name to a matrix of log hazard ratios, or log odds ratios, for one unit of the covariate. It
        has a row for the state that a move leaves, and a column for the state that it reaches. An entry is 0 where
        there is no such effect, and NaN where it is unknown. The effect of a label has a name like `sector=Retail`,
        that of a spline at one of its knots `age at 24`, and that of a later period `from 5`.
    standard_errors : dict
        The standard errors of the effects, laid out in the same way.
    log_likelihood : float
        The log-likelihood at the estimate.
    likelihood_ratio : float
        Twice the gain in log-likelihood over the fit with no effects at all.
    degrees_of_freedom : int
        The number of coefficients that the effects add to that fit.
    converged : bool
        Whether a maximum was found.
    notes : tuple of Note
        What was assumed, and any warning that was given.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_regression(cf.read_histories("examples/panel.csv"), "ltv")
    >>> print(fit.to_frame().round(2))
                       hazard_ratio   low  high
    effect
    ltv: Current→Late          1.03  1.02  1.04
    ltv: Late→Current          0.99  0.97  1.00
    ltv: Late→Default          1.03  1.01  1.04
    >>> print(fit.hazard_ratios()["ltv"].value.round(2))
    [[1.   1.03 1.  ]
     [0.99 1.   1.03]
     [1.   1.   1.  ]]

    The default probabilities of one loan with a loan-to-value ratio of 90, and then of two loans at one year:

    >>> print(fit.chain_for({"ltv": 90}).default_table([1, 5]).round(2))
    years     1.0   5.0
    grade
    Current  0.23  0.86
    Late     0.57  0.93
    >>> print(fit.chains_for({"ltv": [60, 90]}).default_probability(1, "Current").round(3))
    [0.059 0.23 ]
    """

    effects: dict[str, Floats]
    standard_errors: dict[str, Floats]
    log_likelihood: float
    likelihood_ratio: float
    degrees_of_freedom: int
    converged: bool
    notes: tuple[Note, ...]
    _predictor: Predictor

    @functools.cached_property
    def baseline(self) -> MarkovChain | PiecewiseChain:
        """The chain of a typical obligor in the first period.

        Each numeric covariate is at its mean, each spline at its middle knot, and each label or flag at its commonest
        value. With a `step` it is a `PiecewiseChain`.
        """
        return baseline_of(self._predictor)

    @property
    def states(self) -> tuple[Label, ...]:
        """The labels of the states, in the order of the matrices' rows and columns."""
        return self.baseline.states

    @property
    def step(self) -> float | None:
        """The years that one step of the logit covers, or None for a fit in continuous time."""
        return self._predictor.step

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the logarithms of the baseline rates (or odds) and of the effects.

        It is a DataFrame with a row and a column for each of them on each move.
        """
        import pandas as pd

        moves = [name_moves(self.states, [pair]) for pair in self._predictor.moves]
        names = [f"{name}: {move}" for name in ("baseline", *self.effects) for move in moves]
        return pd.DataFrame(need_covariance(self._predictor), names, names, copy=True)

    @property
    def p_value(self) -> float:
        """The p-value of the likelihood-ratio test that there is no effect at all."""
        from scipy import special

        return float(special.chdtrc(self.degrees_of_freedom, self.likelihood_ratio)) if self.degrees_of_freedom else 1.0

    def hazard_ratios(self, level: float = 0.95) -> dict[str, HazardRatios]:
        """Give the factor by which one unit more of each covariate multiplies each move's rate, with Wald bounds.

        For a fit with a `step`, the factors multiply the odds of each move, and so are odds ratios.

        Parameters
        ----------
        level
            The confidence level of the bounds.

        Returns
        -------
        dict
            Maps each effect's name, as in `effects`, to its `HazardRatios`.
        """
        z = normal_quantile(level)
        ratios = {}
        for name, effect in self.effects.items():
            reach = z * self.standard_errors[name]
            with np.errstate(over="ignore"):
                low, value, high = np.exp([effect - reach, effect, effect + reach])
            ratios[name] = labelled(HazardRatios(low, high, level, "wald", value=value), self.states)
        return ratios

    def chain_for(
        self, values: Mapping[str, float | str] | None = None, *, period: int | None = None
    ) -> MarkovChain | PiecewiseChain:
        """Give the chain of an obligor whose covariates stay at certain values.

        Parameters
        ----------
        values
            A mapping from every covariate of the fit to its value, which is a number or a label. Leave it out only if
            the fit has no covariates.
        period
            For a fit with `changes`, the period whose rates to use throughout: 0 for the first, and -1 for the latest,
            as a forecast needs. By default the chain starts at the first record, and goes through the periods in turn.

        Returns
        -------
        MarkovChain or PiecewiseChain
            The chain. It is piecewise if the fit has a `step`, or if it goes through several periods.
        """
        predictor = self._predictor
        given = _checked_values(predictor, {} if values is None else values)
        count = 1 + len(predictor.starts)
        if period is not None and checks.whole(period, "period", least=-count) >= count:
            raise InputError(f"period is {period}, but the fit has {counted(count, 'period')}, counted from 0.")
        effects = sum(predictor.effect(name, np.array([value]))[:, 0] for name, value in given.items())
        logs = predictor.period_logs() + effects
        if logs.max() > np.log(checks.MAX_COUNT) + max(predictor.period_logs().max(), 0.0):
            raise InputError("These values lie so far outside the records' that the rates have no meaning.")
        in_force = np.ones(count, dtype=bool) if period is None else np.arange(count) == period % count
        _warn_of_doubt(self, given, in_force[1:])
        return _chain_of(predictor, logs[in_force])

    def chains_for(
        self,
        table: Frame | Mapping[str, Column] | LoanTable,
        *,
        forecasts: Forecasts | None = None,
        clocks: Mapping[str, float] | Literal["fitted"] | None = None,
        indexed: Mapping[str, str] | None = None,
    ) -> LoanChains:
        """Give a chain for each loan of a table, with covariates that may change over time.

        A covariate follows the forecasts, grows with a clock, is indexed, or stays at today's value. For a fit with
        `changes`, the chains have the rates of the latest period.

        Parameters
        ----------
        table
            Each loan's covariates today, as a DataFrame, a mapping of columns or a `Portfolio`.
        forecasts
            Economic scenarios. A covariate that is one of their series follows that series, and keeps its last value
            after the forecast ends. By default there is one scenario, and every covariate comes from `table`.
        clocks
            A mapping from a covariate to its growth in a year, as in `{"age": 12}` for an age in months. With
            `"fitted"`, each covariate that grew steadily in the records goes on at that speed, unless it follows a
            forecast. By default no covariate grows.
        indexed
            A mapping from a ratio such as the loan-to-value to the series of `forecasts` that its denominator follows,
            as in `{"ltv": "house prices"}`. The ratio then moves with the loan's scheduled balance, and inversely with
            that series, which must be a level. Its effect is held within the range that the fit saw.

        Returns
        -------
        LoanChains
            A chain for each loan in each scenario, which `expected_credit_loss` takes.
        """
        predictor = self._predictor
        curves = curves_for(predictor, table, forecasts=forecasts, clocks=clocks, indexed=indexed)
        notes = [note for note in self.notes if note.code in _LASTING_DOUBTS] + list(curves.notes)
        used = [
            name not in curves.held or predictor.is_used(k, curves.values[name])
            for k, (name, _, _) in enumerate(predictor.terms)
        ]
        is_latest = np.arange(len(predictor.starts)) == len(predictor.starts) - 1
        for note in unsettled_effects(self, [*used, *is_latest], "some loans'"):
            caution(notes, note)
        curves.notes = tuple(notes)
        return LoanChains(curves)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the hazard ratios, for one unit more of each covariate.

        Returns
        -------
        DataFrame
            A row for each effect on each move. The columns are `hazard_ratio` (or `odds_ratio`, for a fit with a
            `step`), and the `low` and `high` ends of its 95% interval.
        """
        import pandas as pd

        rows = [
            [f"{name}: {name_moves(self.states, [(i, j)])}", one.value[i, j], one.low[i, j], one.high[i, j]]
            for name, one in self.hazard_ratios().items()
            for i, j in np.argwhere(self.standard_errors[name] > 0)
        ]
        return pd.DataFrame(rows, columns=["effect", *ratio_columns(self)]).set_index("effect")

    def __repr__(self) -> str:
        kind = "Regression fit" if self.step is None else f"Logit fit with steps of {self.step:.4g} years"
        head = (
            f"{kind}: log-likelihood {self.log_likelihood:.6f}; against no effect, "
            f"{self.likelihood_ratio:.2f} on {self.degrees_of_freedom} degrees of freedom (p = {self.p_value:.2g})"
        )
        return with_notes(f"{head}\n{table(['', *ratio_columns(self)], ratio_rows(self), '.5g')}", self.notes)

    def _checked(self) -> Self:
        predictor = self._predictor
        expect(self.effects.keys() == self.standard_errors.keys(), "effects and errors do not match")
        expect(len(self.effects) == len(predictor.slopes), "effects and terms do not match")
        expect_shape(predictor.base.generator.shape, *self.effects.values(), *self.standard_errors.values())
        return self


def _chain_of(predictor: Predictor, logs: Array) -> MarkovChain | PiecewiseChain:
    """From each move's log size in one period, or in all of them."""
    sizes = close_rows(predictor.as_matrices(np.exp(logs)))
    if predictor.step is None and len(sizes) == 1:
        return with_generator(predictor.base, sizes[0])
    starts = predictor.starts[: len(sizes) - 1]
    if predictor.step is None:
        matrices, lengths = sizes, np.append(np.diff(starts, prepend=0.0), 1.0)
    else:
        repeats = np.append(np.diff(np.round(starts / predictor.step), prepend=0.0), 1).astype(np.int64)
        matrices = np.repeat(predictor.step_matrices(sizes), repeats, axis=0)
        lengths = np.full(len(matrices), predictor.step)
    rates = predictor.base._rates
    steps = Steps(
        matrices,
        np.full(len(lengths), predictor.step is None),
        lengths,
        rates.default,
        rates.unobserved,
        rates.order_is_guess,
    )
    notes = [Note(_FROM_THE_START, code="starts_with_the_records")] if len(sizes) > 1 else []
    return piecewise_of(steps, predictor.base.states, notes)


def baseline_of(predictor: Predictor, period: int = 0) -> MarkovChain | PiecewiseChain:
    if predictor.step is None and not (period and len(predictor.starts)):
        return predictor.base
    return _chain_of(predictor, predictor.period_logs()[[period]])


def _checked_values(predictor: Predictor, given: Any) -> dict[str, float]:
    """A user's value of each covariate. A label becomes its place among the levels."""
    names = predictor.covariates
    if not hasattr(given, "keys") or set(map(str, given.keys())) != set(names):
        raise InputError(f"values must map just these covariates to a value each: {listing(map(repr, names), 30)}.")
    values: dict[str, float] = {}
    for key in given.keys():
        name, value = str(key), given[key]
        if name not in predictor.levels:
            values[name] = checks.number(
                int(value) if isinstance(value, bool) else value, name, -1e100, 1e100, "finite"
            )
        elif (place := predictor.place_of(name, value)) is not None:
            values[name] = place
        else:
            known = listing(predictor.levels[name], 30)
            raise InputError(f"The covariate {name!r} is {str(labels.tidy(value))!r}, but the records had {known}.")
    return values


def _warn_of_doubt(fit: RegressionFit, given: dict[str, float], later_periods_used: Array) -> None:
    predictor = fit._predictor
    for name, value in given.items():
        if name not in predictor.levels and predictor.are_far_outside(name, np.array(value)):
            low, high = predictor.range_of(name)
            text = f"The covariate {name!r} is {value:g}, but in the records it runs from {low:g} to {high:g}."
            warn(Note(text, code="out_of_range"))
    used = [predictor.is_used(k, np.array(given[term.covariate])) for k, term in enumerate(predictor.terms)]
    for note in unsettled_effects(fit, [*used, *later_periods_used], "this chain's"):
        warn(note)


def unknown_moves(names: Iterable[str], errors: Iterable[Array]) -> dict[str, Array]:
    """By name, which may repeat: the moves that have an infinite error."""
    is_unknown: dict[str, Array] = {}
    for name, error in zip(names, errors, strict=True):
        is_unknown[name] = is_unknown.get(name, False) | np.isinf(error)
    return {name: np.argwhere(mask) for name, mask in is_unknown.items() if mask.any()}


def unsettled_effects(fit: RegressionFit, is_used: Iterable[bool], whose: str) -> list[Note]:
    terms = fit._predictor.terms
    names = [*(term.subject for term in terms), *list(fit.effects)[len(terms) :]]
    errors = [np.where(used, error, 0.0) for used, error in zip(is_used, fit.standard_errors.values(), strict=True)]
    return [
        Note(
            f"The data do not settle the effect of {name!r} on {name_moves(fit.states, unknown)}, so {whose} "
            "PDs may be far off.",
            code="not_identified",
        )
        for name, unknown in unknown_moves(names, errors).items()
    ]


def ratio_name(fit: RegressionFit) -> str:
    return "hazard ratio" if fit.step is None else "odds ratio"


def ratio_columns(fit: RegressionFit) -> tuple[str, ...]:
    return ratio_name(fit).replace(" ", "_"), "low", "high"


def _units(predictor: Predictor) -> list[float]:
    """For each effect, the step of its covariate that a reader can follow: a balance's is not one cent."""
    spreads = np.where([term.knot is None for term in predictor.terms], np.ptp(predictor.ranges, axis=1) / 4, 1.0)
    powers = [math.floor(math.log10(spread or 1.0)) for spread in spreads]
    return [1.0 if power in _PLAIN_UNITS else 10.0**power for power in powers] + [1.0] * len(predictor.starts)


def ratio_rows(fit: RegressionFit, level: float = 0.95) -> list[list[Any]]:
    """For a report. Moves that share an effect share a row."""
    z = normal_quantile(level)
    rows = []
    for (name, effects), unit in zip(fit.effects.items(), _units(fit._predictor), strict=True):
        errors = fit.standard_errors[name]
        moves: dict[tuple[float, float], list[Array]] = {}
        for pair in np.argwhere(errors > 0):
            moves.setdefault((effects[*pair], errors[*pair]), []).append(pair)
        title = name if unit == 1 else f"{name}, per {unit:,.15g}"
        for (effect, error), pairs in moves.items():
            with np.errstate(over="ignore"):
                ratios = np.exp(unit * np.array([effect, effect - z * error, effect + z * error]))
            rows.append([f"{title}: {name_moves(fit.states, pairs, most=2)}", *ratios.tolist()])
    return rows
