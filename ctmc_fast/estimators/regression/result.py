"""What a regression returns."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ... import checks
from ...errors import FitWarning, InputError, counted, warn
from ...hints import Label
from ...interval import Interval, labelled
from ...kernels.base.jit import Array
from ...models.chain import MarkovChain, rates_of, with_generator
from ...models.piecewise import PiecewiseChain, Steps, piecewise_of
from ...models.rates import close_rows
from ...notes import Note
from ...storable import Storable
from ...text import table, with_notes
from ..base.fit import name_moves
from ..uncertainty.intervals import normal_quantile
from .design import Term, values_of

if TYPE_CHECKING:
    import pandas as pd

COLUMNS = ("hazard_ratio", "low", "high")
_FAR_OUTSIDE = 0.25  # Of a covariate's range.
# Powers of ten. Where a covariate's spread has another, a report gives its effect per that.
_PLAIN_UNITS = range(-2, 2)
_FROM_THE_START = (
    "This chain starts where the records do, and goes through each period's rates in turn. "
    "For a forecast at the latest rates, call chain_for with period=-1."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HazardRatios(Interval):
    """An interval, with the estimate as `value`."""

    value: Array = dataclasses.field(kw_only=True)


class Predictor(NamedTuple):
    """What gives a chain for any covariates."""

    terms: tuple[Term, ...]
    levels: dict[str, tuple[str, ...]]
    centres: Array  # By term.
    ranges: Array  # (terms, 2): the least and the greatest value in the records
    slopes: Array  # (terms + later periods, h, h): the effects, with 0 for those that were left out
    starts: Array  # The years from the first record to each later period.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RegressionFit(Storable):
    """Log-linear effects of covariates on the rates.

    Attributes
    ----------
    effects, standard_errors : dict of (h, h)
        Log hazard ratios, in each covariate's own unit; 0 where there is no such effect, and NaN where it is unknown.
        A label's effect is called ``sector=Retail``, and a later period's ``from 5``.
    baseline : MarkovChain
        In the first period, at each quantity's mean, and each label's or flag's commonest value.
    log_likelihood, likelihood_ratio : float
        The second is twice the gain over the fit with no effect at all.
    degrees_of_freedom : int
    converged : bool
    notes : tuple of Note
    """

    effects: dict[str, Array]
    standard_errors: dict[str, Array]
    baseline: MarkovChain
    log_likelihood: float
    likelihood_ratio: float
    degrees_of_freedom: int
    converged: bool
    notes: tuple[Note, ...]
    _predictor: Predictor

    @property
    def states(self) -> tuple[Label, ...]:
        return self.baseline.states

    @property
    def p_value(self) -> float:
        """Of the likelihood-ratio test that there is no effect."""
        from scipy import special

        return float(special.chdtrc(self.degrees_of_freedom, self.likelihood_ratio)) if self.degrees_of_freedom else 1.0

    def hazard_ratios(self, level: float = 0.95) -> dict[str, HazardRatios]:
        """For each effect: the factor on each rate for one unit more of the covariate, with Wald bounds."""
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
        """The chain of an obligor whose covariates stay at these values.

        With changes it is piecewise, and starts at the first record. A `period` gives the
        rates of that one alone: 0 for the first, and -1 for the latest, as a forecast needs.
        """
        predictor = self._predictor
        given = values_of(predictor.terms, predictor.levels, {} if values is None else values)
        distances, starts = given - predictor.centres, predictor.starts
        count = 1 + len(starts)
        if period is not None and checks.whole(period, "period", least=-count) >= count:
            raise InputError(f"period is {period}, but the fit has {counted(count, 'period')}, counted from 0.")
        generators = generators_at(self, distances)
        in_force = np.ones(count, dtype=bool) if period is None else np.arange(count) == period % count
        _warn_of_doubt(self, given, is_used=np.append(distances != 0, in_force[1:]))
        if in_force.sum() == 1:
            return with_generator(self.baseline, generators[in_force][0])
        rates = rates_of(self.baseline)
        lengths = np.append(np.diff(starts, prepend=0.0), 1.0)
        steps = Steps(generators, np.ones(len(lengths), dtype=bool), lengths, rates.default, rates.unobserved)
        return piecewise_of(steps, self.states, [Note(_FROM_THE_START, code="starts_with_the_records")])

    def to_frame(self) -> pd.DataFrame:
        """A row for each effect on each move, with its 95% interval."""
        import pandas as pd

        rows = [
            [f"{name}: {name_moves(self.states, [(i, j)])}", one.value[i, j], one.low[i, j], one.high[i, j]]
            for name, one in self.hazard_ratios().items()
            for i, j in np.argwhere(self.standard_errors[name] > 0)
        ]
        return pd.DataFrame(rows, columns=["effect", *COLUMNS]).set_index("effect")

    def __repr__(self) -> str:
        head = (
            f"Regression fit: log-likelihood {self.log_likelihood:.6f}; against no effect, "
            f"{self.likelihood_ratio:.2f} on {self.degrees_of_freedom} degrees of freedom (p = {self.p_value:.2g})"
        )
        return with_notes(f"{head}\n{table(['', *COLUMNS], ratio_rows(self), '.5g')}", self.notes)


def generators_at(fit: RegressionFit, distances: Array | float) -> Array:
    """One for each period, with the terms that far from their centres."""
    predictor = predictor_of(fit)
    by_term, later = np.split(predictor.slopes, [len(predictor.terms)])
    logs = np.tensordot(np.broadcast_to(distances, len(by_term)), by_term, 1) + np.pad(later, ((1, 0), (0, 0), (0, 0)))
    if logs.max() > np.log(checks.MAX_COUNT):
        raise InputError("These values lie so far outside the records' that the rates have no meaning.")
    return close_rows(np.maximum(fit.baseline.generator, 0.0) * np.exp(logs))


def _warn_of_doubt(fit: RegressionFit, given: Array, *, is_used: Array) -> None:
    predictor = predictor_of(fit)
    for term, value, (low, high) in zip(predictor.terms, given, predictor.ranges, strict=True):
        if max(low - value, value - high) > _FAR_OUTSIDE * (high - low):
            warn(
                Note(
                    f"The covariate {term.name!r} is {value:g}, but in the records it runs from {low:g} to {high:g}.",
                    code="out_of_range",
                ),
                FitWarning,
            )
    for (name, errors), used in zip(fit.standard_errors.items(), is_used, strict=True):
        if used and len(unknown := np.argwhere(np.isinf(errors))):
            moves = name_moves(fit.states, unknown)
            warn(
                Note(
                    f"The data do not settle the effect of {name!r} on {moves}, so this chain's PDs may be far off.",
                    code="not_identified",
                ),
                FitWarning,
            )


def _units(predictor: Predictor) -> list[float]:
    """For each effect, the step of its covariate that a reader can follow: a balance's is not one cent."""
    spreads = np.ptp(predictor.ranges, axis=1) / 4
    powers = [math.floor(math.log10(spread or 1.0)) for spread in spreads]
    return [1.0 if power in _PLAIN_UNITS else 10.0**power for power in powers] + [1.0] * len(predictor.starts)


def ratio_rows(fit: RegressionFit, level: float = 0.95) -> list[list[Any]]:
    """For a report. Moves that share an effect share a row."""
    z = normal_quantile(level)
    rows = []
    for (name, effects), unit in zip(fit.effects.items(), _units(predictor_of(fit)), strict=True):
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


def predictor_of(fit: RegressionFit) -> Predictor:
    return fit._predictor
