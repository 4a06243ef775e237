"""A chain whose PDs follow observed cumulative default rates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .. import checks, labels
from ..errors import DataWarning, FitWarning, InputError, caution, listing
from ..hints import ArrayLike, Label
from ..kernels.base.jit import Array
from ..models.chain import Fitted, MarkovChain, need_default, rates_of
from ..models.piecewise import PiecewiseChain, Steps, fill
from ..models.rates import absorbed, exponentials
from ..notes import Note

# What a change of 1 in a log scale, from one step to the next, counts for beside a miss in asin √PD.
_ROUGHNESS = 0.004
_PULL = 0.001  # And a log scale of 1 itself.
_WIDEST_LOG_SCALE = 4.0
_SOFTENING = 1e-6  # Added to PDs under the root, whose slope is infinite at 0.
_NUDGE = 1e-6
_MOST_SCALES = 2000
_POOR_MISS = 0.05


class CalibratedChain(PiecewiseChain):
    """The result of `calibrate`.

    Attributes
    ----------
    misses : (len(t), grades)
        The chain's PDs less the observed rates; NaN where there was none.
    """

    misses: Array


def _by_name(table: Any, states: tuple[Label, ...], notes: list[Note]) -> Array:
    """The columns of a frame of any library, or of a mapping, in the order of the states."""
    names = list(table) if isinstance(table, Mapping) else getattr(table, "column_names", None) or list(table.columns)
    if names == list(range(len(names))):
        return checks.floats(table, "default_rates")
    places = {name: labels.match_grade(name, states, notes=[]) for name in names}
    known = {name: place for name, place in places.items() if place is not None}
    if not known or len(set(known.values())) < len(known):
        raise InputError(f"The columns of default_rates must be different grades among {listing(states, 30)}.")
    if strangers := [name for name in names if name not in known]:
        text = f"The chain has no grade {listing(strangers)}, so those default rates were not used."
        caution(notes, Note(text, code="column_not_used"), DataWarning)
    columns = np.array([checks.floats(table[name], "default_rates") for name in known])
    by_state = np.full((columns.shape[-1], len(states)), np.nan)
    by_state[:, list(known.values())] = columns.T
    return by_state


def _observed(default_rates: Any, times: int, states: tuple[Label, ...], grades: list[int], notes: list[Note]) -> Array:
    is_labelled = isinstance(default_rates, Mapping) or hasattr(default_rates, "columns")
    rates = _by_name(default_rates, states, notes) if is_labelled else checks.floats(default_rates, "default_rates")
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


def _angle(pd: Array) -> Array:
    """The scale on which a rate's sampling noise is the same for every grade."""
    return np.arcsin(np.sqrt((np.clip(pd, 0.0, 1.0) + _SOFTENING) / (1 + 2 * _SOFTENING)))


def _penalty(steps: int, grades: int) -> Array:
    rough = np.kron(np.diff(np.eye(steps), axis=0), np.eye(grades))
    return np.vstack([_ROUGHNESS * rough, _PULL * np.eye(steps * grades)])


def _best_scales(pds_of: Callable[[Array], Array], observed: Array) -> Array:
    """`pds_of` takes a stack of log scales."""
    from scipy import optimize

    seen = ~np.isnan(observed)
    penalty = _penalty(*observed.shape)

    def misses(stack: Array) -> Array:
        return _angle(pds_of(stack.reshape(-1, *observed.shape))[:, seen]) - _angle(observed[seen])

    def residuals(x: Array) -> Array:
        return np.concatenate([misses(x)[0], penalty @ x])

    def jacobian(x: Array) -> Array:
        return np.vstack([(misses(x + _NUDGE * np.eye(len(x))) - misses(x)).T / _NUDGE, penalty])

    bounds = (-_WIDEST_LOG_SCALE, _WIDEST_LOG_SCALE)
    best = optimize.least_squares(residuals, np.zeros(observed.size), jacobian, bounds, ftol=1e-6)
    return best.x.reshape(observed.shape)


def _report(misses: Array, times: Array, grades: list[Label]) -> list[Note]:
    k, i = np.unravel_index(np.nanargmax(np.abs(misses)), misses.shape)
    text = (
        f"The PDs miss the observed rates by {100 * np.sqrt(np.nanmean(misses**2)):.2f} points (root mean square), "
        f"and most for {grades[i]} at {times[k]:g} years, by {100 * misses[k, i]:+.2f}."
    )
    notes: list[Note] = []
    if abs(misses[k, i]) > _POOR_MISS:
        text += " Scaling the chain's rows cannot follow them; check that they rise with time and grade."
        caution(notes, Note(text, code="poor_fit"), FitWarning)
    else:
        notes.append(Note(text, code="calibration_misses"))
    scope = f"Only the PDs were fitted, not the migration. The rates of year {times[-1]:g} go on after it."
    return [*notes, Note(scope, code="only_pds_fitted")]


def calibrate(chain: MarkovChain | Fitted, t: ArrayLike, default_rates: ArrayLike | None = None) -> CalibratedChain:
    """Scale each row of the generator between each two times, so that PDs follow observed cumulative default rates.

    The fit is by least squares, with a penalty on scales that jump from one step to the next, since an exact one is
    ill-conditioned for the best grades.

    Parameters
    ----------
    t
        Rising times, in years. Or, with no `default_rates`, the table that `read_default_rates` gives.
    default_rates
        ``(len(t), grades)``, or a DataFrame whose columns are grades. NaN means not observed. Remove withdrawals first.
    """
    base = getattr(chain, "chain", chain)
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
    default, rates = need_default(base), rates_of(base)
    h = len(base.states)
    grades = [i for i in range(h) if i != default]
    observed = _observed(default_rates, len(times), base.states, grades, notes)
    observed = np.where(np.isin(grades, rates.unobserved), np.nan, observed)
    if observed.size > _MOST_SCALES or np.isnan(observed).all():
        raise InputError(f"calibrate takes from 1 to {_MOST_SCALES:,} rates, of grades that the chain had data for.")
    checks.fits_in_memory(32.0 * observed.size * h * h, "This calibration", "Give fewer times.")

    def generators(log_scales: Array) -> Array:
        return np.exp(np.insert(log_scales, default, 0.0, axis=-1))[..., None] * rates.generator

    def pds_of(stack: Array) -> Array:
        products, pds = np.eye(h), []
        for k, length in enumerate(lengths):
            products = products @ exponentials(absorbed(generators(stack[:, k]), default), length)
            pds.append(products[:, grades, default])
        return np.stack(pds, axis=1)

    log_scales = _best_scales(pds_of, observed)
    misses = pds_of(log_scales[None])[0] - observed
    steps = Steps(generators(log_scales), np.ones(len(times), dtype=bool), lengths, default, rates.unobserved)
    notes += _report(misses, times, [base.states[i] for i in grades])
    return calibrated_of(steps, base.states, notes, misses)


def calibrated_of(steps: Steps, states: tuple[Label, ...], notes: list[Note], misses: Array) -> CalibratedChain:
    chain = CalibratedChain.__new__(CalibratedChain)
    fill(chain, steps, states, notes)
    chain.misses = checks.frozen(misses)
    return chain
