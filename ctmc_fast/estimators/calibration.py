"""A chain whose PDs follow observed cumulative default rates."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ..base import checks, labels
from ..base.errors import InputError, caution, listing
from ..base.hints import ArrayLike, Label
from ..base.notes import Note
from ..base.stored import ReadOnlyFloats, assembled, expect_shape
from ..data import order
from ..data.default_rates import DefaultRates
from ..kernels.base.jit import Array
from ..models.chain import Fitted, MarkovChain, need_default
from ..models.piecewise import PiecewiseChain, Steps
from ..models.protocol import chain_in
from .scaling import WIDEST_LOG_SCALE, ScaledChain, best_scales, bytes_needed

_MOST_DRIFT = 0.2  # Of the one-year PD of a grade that has no target.
_REFITS = 2
_POOR_MISS = 0.05


class CalibratedChain(PiecewiseChain):
    """A `PiecewiseChain` that follows observed cumulative default rates, from `calibrate`.

    It has one generator for the time up to each observed horizon, and the last generator goes on for ever.

    Attributes
    ----------
    misses : numpy.ndarray
        The chain's cumulative probability of default less the observed rate, with a row for each horizon and a
        column for each state other than default. It is NaN where no rate was fitted.
    states : tuple
        The labels of the states, from best to worst.
    notes : tuple of Note
        How closely the rates were matched, and any cautions.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> chain = cf.MarkovChain([[-0.11, 0.10, 0.01], [0.05, -0.15, 0.10], [0, 0, 0]], states=["A", "B", "D"])
    >>> calibrated = cf.calibrate(chain, [1, 5], {"A": [0.01, 0.10], "B": [0.12, 0.35]})
    >>> print((100 * calibrated.misses).round(2))  # In percentage points
    [[ 0.01 -0.01]
     [-0.01  0.01]]
    """

    misses: ReadOnlyFloats

    def _checked(self) -> Self:
        expect_shape((len(self.lengths), len(self.states) - 1), self.misses)
        return super()._checked()


def _by_name(table: Any, states: tuple[Label, ...], default: int, notes: list[Note]) -> Array:
    """The columns of a frame of any library, or of a mapping, in the order of the states."""
    names = list(table) if isinstance(table, Mapping) else getattr(table, "column_names", None) or list(table.columns)
    if not isinstance(table, Mapping) and labels.are_places(names, states, default):
        return checks.floats(table, "default_rates")
    places = {name: labels.match_grade(name, states, notes=[]) for name in names}
    known = {name: place for name, place in places.items() if place is not None}
    if not known or len(set(known.values())) < len(known):
        raise InputError(f"The columns of default_rates must be different grades among {listing(states, 30)}.")
    if strangers := [name for name in names if name not in known]:
        text = f"The chain has no grade {listing(strangers)}, so those default rates were not used."
        caution(notes, Note(text, code="column_not_used"))
    columns = np.array([checks.floats(table[name], "default_rates") for name in known])
    by_state = np.full((columns.shape[-1], len(states)), np.nan)
    by_state[:, list(known.values())] = columns.T
    return by_state


def _observed(default_rates: Any, times: int, states: tuple[Label, ...], default: int, notes: list[Note]) -> Array:
    grades = [i for i in range(len(states)) if i != default]
    is_labelled = isinstance(default_rates, Mapping) or hasattr(default_rates, "columns")
    rates = (
        _by_name(default_rates, states, default, notes)
        if is_labelled
        else checks.floats(default_rates, "default_rates")
    )
    if rates.shape == (times, len(states)):
        rates = rates[:, grades]
    if rates.shape != (times, len(grades)):
        raise InputError(
            f"default_rates has shape {rates.shape}; it must have a row for each of the {times} times, and a column "
            f"for each of {listing((states[i] for i in grades), 30)}."
        )
    checks.within(np.nan_to_num(rates, posinf=np.inf), "default_rates", 0.0, 1.0, "a share from 0 to 1, not a percent")
    if np.isnan(rates).all():
        raise InputError("default_rates has no observed rate.")
    return rates


def _held_back(model: ScaledChain, scales: Array, untargeted: Array) -> Array:
    """A grade with no target defaults partly through its neighbours. Its first year's rates offset a large drift."""
    from scipy import optimize

    before = model.one_year_pds(np.zeros(scales.shape))
    in_first_year = np.cumsum(model.lengths) - model.lengths < 1
    scales = scales.copy()

    def excess(offset: float, grade: int, bound: float) -> float:
        scales[in_first_year, :, grade] = offset
        return float(model.one_year_pds(scales)[grade] / before[grade] - bound)

    for grade in untargeted[before[untargeted] > 0][::-1].tolist():
        ratio = excess(0.0, grade, 0.0)
        if abs(ratio - 1) > _MOST_DRIFT:
            side = math.copysign(1.0, ratio - 1)
            bound, farthest = 1 + side * _MOST_DRIFT, -side * WIDEST_LOG_SCALE
            if side * excess(farthest, grade, bound) < 0:
                excess(optimize.brentq(excess, 0.0, farthest, (grade, bound)), grade, bound)
    return scales


def _log_scales(model: ScaledChain, observed: Array, untargeted: Array) -> Array:
    scales = np.zeros((len(observed), 2, observed.shape[1]))
    for _ in range(_REFITS):
        fitted = best_scales(model, observed, scales)
        scales = _held_back(model, fitted, untargeted)
        if np.array_equal(scales, fitted):
            break
    return scales


def _report(misses: Array, times: Array, grades: list[Label]) -> list[Note]:
    k, i = np.unravel_index(np.nanargmax(np.abs(misses)), misses.shape)
    text = (
        f"The PDs miss the observed rates by {100 * np.sqrt(np.nanmean(misses**2)):.2f} points (root mean square), "
        f"and most for {grades[i]} at {times[k]:g} years, by {100 * misses[k, i]:+.2f}."
    )
    notes: list[Note] = []
    if abs(misses[k, i]) > _POOR_MISS:
        text += " Scaling the chain's rates cannot follow them; check that they rise with time and grade."
        caution(notes, Note(text, code="poor_fit"))
    else:
        notes.append(Note(text, code="calibration_misses"))
    scope = (
        "Only the PDs were fitted, mostly by the default rates, so that migration changes little. "
        f"The rates of year {times[-1]:g} go on after it."
    )
    return [*notes, Note(scope, code="only_pds_fitted")]


def calibrate(
    chain: MarkovChain | Fitted, t: ArrayLike | DefaultRates, default_rates: ArrayLike | DefaultRates | None = None
) -> CalibratedChain:
    """Adjust a chain so that its probabilities of default (PDs) follow observed cumulative default rates.

    The chain gets its own generator between each two horizons. In each, every grade's rate of default is scaled, and
    so are its rates of downgrade, though under a much stiffer penalty. The scales are fitted by least squares, with a
    penalty that keeps them from jumping between one step and the next. A grade with no observed rate keeps its
    one-year PD to within a fifth of what it was.

    Parameters
    ----------
    chain
        The `MarkovChain` to start from, or a fit that has one. It must have a default state.
    t
        The horizons of the observed rates in years, in rising order. Alternatively, pass the result of
        `read_default_rates` or `Histories.default_curves` here, and leave out `default_rates`.
    default_rates
        The observed cumulative default rates, as shares from 0 to 1, with NaN where a rate was not observed. Give an
        array with a row for each horizon and a column for each grade, or a DataFrame or a mapping with a column for
        each grade by its label. Withdrawals should have been censored, since dropping them inflates the rates at
        long horizons.

    Returns
    -------
    CalibratedChain
        The adjusted chain, with the amount by which it misses each rate.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> chain = cf.MarkovChain([[-0.11, 0.10, 0.01], [0.05, -0.15, 0.10], [0, 0, 0]], states=["A", "B", "D"])
    >>> print(chain.default_table([1, 5]).round(2))
    years   1.0   5.0
    grade
    A      0.01  0.12
    B      0.09  0.36
    >>> calibrated = cf.calibrate(chain, [1, 5], {"A": [0.01, 0.10], "B": [0.12, 0.35]})
    >>> print(calibrated.default_table([1, 5]).round(2))
    years   1.0   5.0
    grade
    A      0.01  0.10
    B      0.12  0.35
    """
    if isinstance(t, DefaultRates):
        t, default_rates = t.t, t
    if isinstance(default_rates, DefaultRates):
        if not np.array_equal(checks.times(t), default_rates.t):  # type: ignore[arg-type]
            raise InputError("The default rates have times of their own, so pass them alone.")
        default_rates = dict(zip(default_rates.states, default_rates.value.T, strict=True))  # type: ignore[assignment]
    base = chain_in(chain)
    if not isinstance(base, MarkovChain):
        raise InputError(
            f"calibrate takes a MarkovChain or a fit, not {type(chain).__name__}. Estimate one with `fit_em`."
        )
    if default_rates is None:
        if not checks.is_frame(t):
            raise InputError(
                "Pass the times and the default rates, or a DataFrame of the rates with years as its index."
            )
        t, default_rates = t.index, t  # type: ignore[union-attr,assignment]
    notes = list(getattr(default_rates, "attrs", {}).get("notes", ()))
    times = np.atleast_1d(checks.times(t))
    if times.ndim != 1 or not len(times) or np.diff(times, prepend=0.0).min() < 1e-9:
        raise InputError("t must be a list of times above 0, each later than the last.")
    lengths = np.diff(times, prepend=0.0)
    default, rates = need_default(base), base._rates
    h = len(base.states)
    grades = [i for i in range(h) if i != default]
    observed = _observed(default_rates, len(times), base.states, default, notes)
    model = ScaledChain(base, lengths)
    by_state = np.insert(observed, default, np.nan, axis=1)
    by_state[:, [i for i in grades if i in rates.unobserved or i not in model.grades]] = np.nan
    targeted = int(np.count_nonzero(~np.isnan(by_state).all(axis=0)))
    if not targeted:
        raise InputError("default_rates has no rate of a grade that the chain had data for.")
    checks.fits_in_memory(bytes_needed(len(times), targeted, h), "This calibration", "Give fewer times or grades.")
    order.warn_of_doubt("Calibration", base.states, is_guess=rates.order_is_guess, notes=notes)

    has_no_target = np.isnan(by_state[:, model.grades]).all(axis=0)
    untargeted = np.setdiff1d(model.grades[has_no_target], rates.unobserved).astype(int)
    log_scales = _log_scales(model, by_state, untargeted)
    misses = (model.products(log_scales)[1:, :, default] - by_state)[:, grades]
    steps = Steps(
        model.generators(log_scales),
        np.ones(len(times), dtype=bool),
        lengths,
        default,
        rates.unobserved,
        rates.order_is_guess,
    )
    notes += _report(misses, times, [base.states[i] for i in grades])
    if len(untargeted):
        names = listing((base.states[i] for i in untargeted), labels.MOST_LISTED)
        text = f"There are no default rates for {names}, whose PDs change only through the grades that they move to."
        notes.append(Note(text, code="grades_without_targets"))
    return assembled(
        CalibratedChain, states=base.states, notes=tuple(notes), misses=checks.frozen(misses), _steps=steps
    )
