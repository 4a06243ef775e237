"""What a reader of a simulation should be told about the book and the options, before any scenario is drawn."""

import numpy as np

from ...base.errors import HeldNotes, counted
from ...base.notes import NO_EFFECT, Note
from ...data import order
from ...kernels.base.jit import Array
from ...portfolio import warnings
from ...portfolio.positions import Portfolio
from ...portfolio.rows import RowTable
from ..model import recovery
from ..model.options import Options, overruled_by_portfolio
from ..model.schedule import Schedule
from .classes import Classes

_BASEL_FLOOR = 0.245  # Years: three months, or 90 days.
_A_YEAR = 1.01
_FLOOR_REMEDY = "Set a floor such as `pd_floor=0.0003`, or estimate with `fit_smooth`."


def review_rows(portfolio: Portfolio, rows: RowTable, held_notes: HeldNotes) -> None:
    """These hold for trades as much as for a book."""
    held_notes.caution(warnings.values_in_another_unit(portfolio))
    held_notes.caution(warnings.doubtful_market_values(portfolio))
    held_notes.caution(warnings.booked_defaults(rows.is_booked))
    held_notes.caution(warnings.certain_defaults(rows.in_default & ~rows.is_booked))
    for chain in rows.chains if rows.outcomes > 2 else ():
        doubt = order.doubt_of("Correlated migration", chain.states, is_guess=chain.order_is_guess)
        held_notes.caution(doubt)


def review_options(portfolio: Portfolio, options: Options, held_notes: HeldNotes) -> None:
    held_notes.notes.extend(overruled_by_portfolio(options, portfolio))
    if options.factor_correlation is None and (independent := warnings.independent_factors(portfolio)):
        if warnings.needs_factor_correlation(portfolio):
            held_notes.caution(independent)
        else:
            held_notes.note(independent)
    if options.lgd_correlation and not recovery.is_random(portfolio).any():
        text = "No position has a random LGD, so `lgd_correlation=` has no effect. Give them an lgd_std."
        held_notes.caution(Note(text, code=NO_EFFECT))


def _resets_within_matrices(rows: RowTable, schedule: Schedule) -> Note | None:
    known = [chain.steps for chain in rows.chains if chain.steps is not None]
    if not any(steps.is_within_matrix(start) for steps in known for start in np.unique(schedule.starts).tolist()):
        return None
    return Note(
        "Positions are reset within the periods of the chain's transition matrices. Each matrix was spread over its "
        "period at a constant hazard, so a default that took several downgrades counts as a sudden one. For good "
        "grades that gives more defaults between resets than a generator would.",
        code="resets_within_matrices",
    )


def _short_liquidity_horizons(schedule: Schedule) -> Note | None:
    is_short = (schedule.liquidity_horizons < _BASEL_FLOOR) & (np.diff(schedule.first_period) > 1)
    if not is_short.any():
        return None
    return Note(
        f"The liquidity horizon is below three months for {counted(is_short[schedule.tier].sum(), 'position')}. "
        "Basel's incremental risk charge sets that as its floor.",
        code="short_liquidity_horizon",
    )


def _one_draw_for_years(schedule: Schedule) -> Note | None:
    if (longest := schedule.lengths.max()) <= _A_YEAR:
        return None
    return Note(
        f"The factors are drawn once for {longest:g} years, so those years are all good or all bad together. To draw "
        f"them afresh each year and carry the ratings forward, pass `step=1`, which gives a thinner tail.",
        code="one_draw_for_years",
    )


def review_periods(
    portfolio: Portfolio, rows: RowTable, schedule: Schedule, *, classes: Classes, held_notes: HeldNotes
) -> None:
    """For a run whose ratings are not carried."""
    held_notes.note(_one_draw_for_years(schedule))
    held_notes.note(_short_liquidity_horizons(schedule))
    held_notes.caution(warnings.repeated_defaults(portfolio, classes.defaults, classes.of_position))
    held_notes.note(_resets_within_matrices(rows, schedule))


def review_losses(
    portfolio: Portfolio,
    rows: RowTable,
    *,
    longest_period: float,
    classes: Classes,
    positions: Array,
    table: Array,
    held_notes: HeldNotes,
) -> None:
    """`table` is the loss in each outcome of the `positions`."""
    if not rows.chains:
        return
    pds = rows.one_year_pd(longest_period)
    held_notes.caution(warnings.missing_pds(portfolio, rows, pds, remedy=_FLOOR_REMEDY))
    costly = warnings.costly_downgrades(
        portfolio, rows, table, positions=positions, downgrades=classes.downgrades, class_of=classes.of_position
    )
    held_notes.caution(costly)
