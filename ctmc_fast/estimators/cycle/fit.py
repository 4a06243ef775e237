"""Estimate the credit cycle."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

from ...base import checks
from ...base.errors import caution, counted, listing
from ...base.hints import Column, Frame
from ...base.notes import Note
from ...data import order
from ...data.forecasts import Forecasts
from ...data.transitions import Transitions, TransitionsLike, as_transitions
from ...kernels.base.jit import Array
from ...models.cycle import pds_given
from ..uncertainty.pd_order import inversions, name_inversions
from .basis import FEWEST_PERIODS, CycleCounts, check_periods, grades_of, periods_with_data
from .drivers import drivers_of, held_out_score
from .migration import has_migration
from .result import CycleFit

_MOST_NAMED = 4
_A_WHOLE_CYCLE = 10.0  # Years.
_FEWEST_DEFAULTS = 3.0  # A period, for them to show its factor better than they blur it.
_MOST_SAFE = 0.8  # The share of obligors in grades that never default within a period, as in monthly roll rates.
_FEWEST_EXPECTED = 1.0  # Defaults, for some grades to count in the check of their spread.
_MOST_DISPERSION, _FALSE_ALARMS = 1.5, 1e-3
_LITTLE_EXPLAINED = 0.3


def _why_not_from_defaults(data: Transitions, moves: Array) -> str | None:
    """`moves` have the outcomes from default up."""
    if data.default is None:
        return "There is no default state"
    grades = grades_of(data)
    defaults, sizes = moves[:, grades, 0].sum(axis=0), moves[:, grades].sum(axis=(0, 2))
    if defaults.sum() < _FEWEST_DEFAULTS * periods_with_data(data):
        return f"With {counted(round(defaults.sum()), 'default')} in all, there are too few to show the cycle"
    if sizes[defaults == 0].sum() > _MOST_SAFE * sizes.sum():
        return "Most obligors are in states from which nobody defaults within one period"
    return None


def _dispersion(fit: CycleFit, default: int) -> float | None:
    """Pearson's statistic of the defaults given the factors, over its degrees of freedom, if it is beyond chance.

    Neighbouring grades are pooled until they expect enough defaults.
    """
    from scipy import special

    counts = fit.data.counts
    chances = pds_given(fit.cycle, fit.factors)
    sizes = counts.sum(axis=2)
    misses, variances = counts[..., default] - sizes * chances, sizes * chances * (1 - chances)
    squares, freedom = 0.0, 0
    for own_misses, own_variances in zip(misses.tolist(), variances.tolist(), strict=True):
        miss = variance = 0.0
        groups = 0
        for more_miss, more_variance in zip(own_misses, own_variances, strict=True):
            miss, variance = miss + more_miss, variance + more_variance
            if variance >= _FEWEST_EXPECTED:
                squares, groups, miss, variance = squares + miss**2 / variance, groups + 1, 0.0, 0.0
        freedom += max(groups - 1, 0)  # The factor takes up one.
    is_beyond_chance = freedom > FEWEST_PERIODS and special.chdtrc(freedom, squares) < _FALSE_ALARMS
    return squares / freedom if is_beyond_chance else None


def _note_dispersion(fit: CycleFit, notes: list[Note]) -> None:
    default = fit.data._observations.default
    if default is not None and (ratio := _dispersion(fit, default) or 0.0) > _MOST_DISPERSION:
        text = (
            f"Given the factors, default counts still have {ratio:.1f} times the variance of chance. One factor does "
            "not explain them, so a single grade's defaults vary more than the cycle says, and its interval is "
            "too narrow."
        )
        notes.append(Note(text, code="overdispersion"))


def _review_drivers(explained: float, gain: float, names: tuple[str, ...], notes: list[Note]) -> tuple[Note, ...]:
    """Add a note on how much they explain. Return it if it is a doubt, which must go with the cycle's chains too."""
    text = (
        f"The drivers ({listing(names)}) explain {explained:.0%} of the variance of z. On periods left out of the fit, "
        f"they change the log-likelihood by {gain:+.1f}."
    )
    if explained >= _LITTLE_EXPLAINED and gain > 0:
        notes.append(Note(text, code="drivers_explain"))
        return ()
    doubt = (
        "That is little, so scenarios will move the PDs far less than past recessions did. Try other series or lags."
    )
    note = Note(f"{text} {doubt}", code="weak_drivers")
    caution(notes, note)
    return (note,)


def _note_pd_order(fit: CycleFit, notes: list[Note]) -> None:
    """The long-run matrix is not smoothed, so one default from a thin grade can put it above many worse ones."""
    pds = zip(fit.data.states, fit.long_run_pd, strict=True)
    if pairs := inversions({state: pd for state, pd in pds if 0 < pd < 1}):
        text = (
            f"The long-run PDs are out of order: {name_inversions(pairs, _MOST_NAMED)}. A better grade can then get "
            "the larger provision. For PDs that rise with the grade, use `CreditCycle(fit_smooth(data), correlation)`."
        )
        notes.append(Note(text, code="pd_order"))


def _review(fit: CycleFit, notes: list[Note]) -> None:
    data = fit.data
    if not fit.converged:
        caution(
            notes,
            Note(
                "The fit found no maximum, as when whole periods have all defaults or none. Check the data.",
                code="not_converged",
            ),
        )
    order.warn_of_doubt("The cycle", data.states, is_guess=data._observations.order_is_guess, notes=notes)
    if fit.correlation == 0:
        notes.append(
            Note(
                "The periods differ no more than by chance, so the correlation is 0 and scenarios change nothing. "
                "Its interval says how large it could still be.",
                code="no_cycle",
            )
        )
    if (years := periods_with_data(data) * fit.cycle.horizon) < _A_WHOLE_CYCLE:
        notes.append(
            Note(
                f"The data span {years:.3g} years, which may not hold a whole cycle, so the long run may differ.",
                code="short_sample",
            )
        )
    if data.default is not None:
        if safe := [data.states[i] for i in grades_of(data) if fit.long_run_pd[i] == 0]:
            notes.append(
                Note(
                    f"No default was seen from {listing(safe, 30)}, so their one-period PD is 0 in every scenario.",
                    code="no_defaults_seen",
                )
            )
        _note_pd_order(fit, notes)
    _note_dispersion(fit, notes)


def fit_cycle(data: TransitionsLike, *, drivers: Frame | Mapping[str, Column] | Forecasts | None = None) -> CycleFit:
    """Estimate a one-factor credit cycle: the long-run matrix, the correlations and each period's factor.

    The factor z is standard normal, and is negative in bad times. The factors of different periods are taken to be
    independent.

    The factors and the asset correlation of defaults are estimated from the default counts, by maximum likelihood.
    Migration then gets a correlation of its own with those factors. Where defaults are too few, all the moves together
    give one correlation, and a note says so.

    Parameters
    ----------
    data
        Counts for at least four periods of the same length: yearly matrices, cohorts of histories, or default counts
        alone.
    drivers
        Economic series, such as the growth of gross domestic product, on which z depends linearly. Give a DataFrame or
        a mapping with a column for each series. Its rows are matched to the periods by its index or by a column such as
        `year`, and otherwise by their order. Or give `Forecasts` with one scenario, whose time 0 is the start of the
        first period, as `read_forecasts(path, as_of=data)` makes it. These are averaged over each period. By default
        there are no drivers.

    Returns
    -------
    CycleFit
        The cycle and its factors, with methods for intervals and for chains under economic scenarios.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> fit = cf.fit_cycle(cf.read_transitions("examples/yearly.csv"))
    >>> print(f"Correlation of defaults {fit.correlation:.3f}, and of migration {fit.migration_correlation:.3f}")
    Correlation of defaults 0.036, and of migration 0.036

    The three worst years:

    >>> print(fit.to_frame().nsmallest(3, "factor").round(1))
            factor
    period
    2022      -1.6
    2014      -1.5
    2020      -1.1
    """
    data = as_transitions(data)
    check_periods(data)
    notes = list(data.notes)
    series = None if drivers is None else drivers_of(drivers, data, notes)
    basis = CycleCounts(data, from_defaults=False)
    if (reason := _why_not_from_defaults(data, basis.moves)) is None and has_migration(basis.moves):
        basis = CycleCounts(data, from_defaults=True)
    elif has_migration(basis.moves) and data.default is not None:
        text = (
            f"{reason}, so the factors and one correlation come mostly from migration. Defaults usually swing more "
            "than that, so scenarios may move the PDs too little. The correlation's interval does not allow for it."
        )
        notes.append(Note(text, code="factors_from_migration"))
    estimate = basis.estimate(series)
    cycle = basis.cycle_at(estimate, estimate.point.parameters, series)

    gain = None
    if series is not None and (link := cycle._link) is not None:
        plain = basis.estimate(None)
        scores = (held_out_score(basis.counts, one.model.drivers, one.point.parameters) for one in (estimate, plain))
        gain = next(scores) - next(scores)
        cycle.notes += _review_drivers(link.explained, gain, link.names, notes)
    fit = CycleFit(
        cycle=cycle,
        factors=checks.frozen(estimate.point.factors + 0.0),
        log_likelihood=basis.log_likelihood(estimate),
        converged=estimate.converged,
        data=data,
        notes=(),
        held_out_gain=gain,
        _from_defaults=basis.from_defaults,
        _drivers=series,
    )
    _review(fit, notes)
    return dataclasses.replace(fit, notes=tuple(notes))
