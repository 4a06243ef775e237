"""A portfolio and a model, checked and laid out as the kernels of both engines take them.

The result is a *prepared* book. It has the obligors in the kernel's order with their thresholds and loadings, their
*holdings*, which are what each outcome loses, and the *timeline* of the periods.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ...base import checks
from ...base.errors import HeldNotes
from ...kernels.base.jit import Array
from ...kernels.portfolio.carried import Carrying
from ...kernels.portfolio.factors import Mixture, Timeline
from ...kernels.portfolio.losses import Book, Holdings
from ...loans.amortisation import PAYMENT_PERIOD
from ...portfolio import warnings
from ...portfolio.binding import Bound
from ...portfolio.lgds import with_mean_lgds
from ...portfolio.positions import Portfolio, exposure_at_default
from ...portfolio.rows import RowsWanted
from ..model import recovery
from ..model.copula import Copula, check_variance, factor_root, loadings_by_row
from ..model.loadings import Loadings, on_indices, on_one_factor
from ..model.options import Options
from ..model.run_off import review_run_off, run_off_of
from ..model.schedule import Schedule, schedule_of
from ..model.stress import Fixed, fixed_drivers
from ..model.valuation import Valuation, with_implied_lgds
from . import steps
from .classes import Classes, classes_of
from .cost import Cost, cost_of
from .holdings import holdings_of, shares_at_risk
from .obligor_order import ObligorOrder, order_obligors
from .review import review_losses, review_options, review_periods, review_rows
from .tiles import Thresholds

_SHORTEST_HORIZON, _LONGEST_HORIZON = 1e-9, 1e6  # Years.
_BYTES_A_POSITION = 250.0
_BYTES_A_COLUMN = 16  # More for each position, for each outcome and each factor.


class Prepared(NamedTuple):
    thresholds: Thresholds
    holdings: Holdings
    timeline: Timeline
    carrying: Carrying | None  # If ratings are carried from step to step.
    portfolio: Portfolio
    model: Bound
    options: Options  # Without the executor, which a result must not keep alive.
    schedule: Schedule
    loadings: Loadings
    obligor_order: ObligorOrder
    expected: Array  # As in `Classes`; or the chances at the horizon, if ratings are carried.
    at_risk: Array  # As `shares_at_risk` gives them.
    root: Array | None  # Of the factors' correlation.
    has_cash_flows: bool  # Whether any position was valued from them.
    floor_binds: bool
    cost: Cost
    held_notes: HeldNotes

    @property
    def book(self) -> Book:
        """As the kernels of a simulation take it."""
        order = self.obligor_order
        return Book(
            groups=order.groups,
            large_groups=order.large_groups,
            obligors=self.thresholds.tiled,
            holdings=self.holdings,
            timeline=self.timeline,
        )

    @property
    def resets(self) -> bool:
        """Whether any position is reset before the horizon."""
        return len(self.timeline.grid) > 2 and self.carrying is None


def _check_memory(portfolio: Portfolio, outcomes: int, factors: int) -> None:
    bytes_each = _BYTES_A_POSITION + _BYTES_A_COLUMN * (outcomes + factors)
    checks.fits_in_memory(len(portfolio) * bytes_each, f"{len(portfolio):,} positions", "Split the book.")


def own_loadings(portfolio: Portfolio, options: Options) -> Loadings | None:
    """If the portfolio has some. They are the same under any model and in either mode."""
    root = factor_root(options.factor_correlation, portfolio)
    return None if portfolio.loadings is None else on_indices(portfolio.loadings, root)


def _timeline(
    portfolio: Portfolio, schedule: Schedule, classes: Classes, copula: Copula, loadings: Loadings, fixed: Fixed
) -> Timeline:
    drivers = fixed.directions.shape[1]
    return Timeline(
        grid=schedule.grid,
        periods=np.column_stack([schedule.points, classes.table_of_period]),
        windows=schedule.windows(exposure_at_default(portfolio), drivers),
        log_scale=copula.log_scale(),
        basis=loadings.basis,
        mixture=Mixture(shifts=np.empty((0, 2, drivers)), shares=np.empty(0)),
        fixed_directions=fixed.directions,
        fixed_values=fixed.values,
        given=fixed.given,
    )


def checked_horizon(horizon: float) -> float:
    return checks.number(horizon, "horizon", _SHORTEST_HORIZON, _LONGEST_HORIZON, "a positive number of years")


def _checked_floor(pd_floor: float | None) -> float:
    rule = "a share below 1, such as 0.0003"
    return 0.0 if pd_floor is None else checks.number(pd_floor, "pd_floor", checks.JUST_BELOW_ZERO, 1.0, rule)


def prepare(
    model: Bound,
    options: Options,
    *,
    review: bool = True,
    schedule: Schedule | None = None,
    loadings: Loadings | None = None,
) -> Prepared:
    """The caller gives the warnings that are held. Without a `review`, they leave out what could mislead a reader.

    A `schedule` stands in for the one that the options would give. `loadings` are any that `own_loadings` has given.
    """
    portfolio = model.portfolio
    held_notes = HeldNotes(list(portfolio.notes))
    migrating = checks.choice(options.mode, "mode", ("default", "migration")) == "migration"
    horizon, carried = checked_horizon(options.horizon), options.step is not None
    copula = Copula.of(options.copula, options.degrees_of_freedom)
    root = factor_root(options.factor_correlation, portfolio)
    lgd_correlation = recovery.check_correlation(options.lgd_correlation)
    wanted = RowsWanted(
        notes=held_notes.notes,
        example="simulate_losses(portfolio, fit.chain)",
        migrating=migrating,
        carried=carried,
        floor=_checked_floor(options.pd_floor),
        workers=options.workers,
        payment_period=None if checks.flag(options.rollover, "rollover") else PAYMENT_PERIOD,
    )
    rows = model.rows(wanted)
    portfolio = with_mean_lgds(model, horizon, wanted)
    review_rows(portfolio, rows, held_notes)
    if any(chain.length_is_assumed for chain in rows.chains):
        held_notes.caution(warnings.assumed_horizon(options.step or horizon))
    portfolio = with_implied_lgds(portfolio, rows)
    factors = 1 if portfolio.loadings is None else portfolio.loadings.shape[1]
    _check_memory(portfolio, rows.outcomes, factors)

    if schedule is None:
        never_reset = rows.in_default & (rows.of_position >= len(rows.names)) & (not carried)
        schedule = schedule_of(portfolio, horizon, options.step or options.liquidity_horizon, held=never_reset)
    loadings = loadings or own_loadings(portfolio, options)
    if loadings is None:
        loadings = on_one_factor(loadings_by_row(options.correlation, rows, schedule.lengths.max())[rows.of_position])
    check_variance(loadings.variance)
    drivers = loadings.factors if copula.degrees is None else loadings.factors + 1
    fixed = fixed_drivers(
        options.given,
        portfolio,
        root,
        drivers=drivers,
        steps=len(schedule.lengths) if carried else 1,
        scenarios=options.scenarios,
        held_notes=held_notes,
    )
    held_through = schedule_of(portfolio, horizon, None, held=np.zeros(1, dtype=bool)) if carried else schedule
    run_off = None if options.rollover else run_off_of(portfolio, held_through, rows.in_default)
    at_risk = np.broadcast_to(shares_at_risk(run_off, held_through), len(portfolio))
    order = order_obligors(
        portfolio,
        rows.of_position,
        loadings,
        schedule,
        at_risk=at_risk,
        large_first=options.importance_sampling and not carried,
        all_screened=carried,
    )
    classes = classes_of(rows, schedule, carried=carried)
    carrying = steps.carrying_of(rows, schedule, classes) if carried else None
    if carrying is None:
        expected, reached = classes.expected, classes.reached(rows.count)
    else:
        expected, reached = steps.over_all_steps(rows, classes, carrying)
        held_notes.caution(steps.more_than_ratings(rows, expected, horizon))
    valuation = Valuation(
        portfolio,
        rows,
        options.yields,
        migrating=migrating,
        reached=reached,
        positions=order.positions,
        workers=options.workers,
    )
    is_held = (np.diff(held_through.first_period) == 1)[held_through.tier] & (not options.rollover)
    table = valuation.table(ages=horizon * is_held)
    if review:
        review_options(portfolio, options, held_notes)
        if not options.rollover:
            review_run_off(portfolio, run_off, held_notes)
        if not carried:
            review_periods(portfolio, rows, schedule, classes=classes, held_notes=held_notes)
        review_losses(
            portfolio,
            rows,
            longest_period=schedule.lengths.max(),
            classes=classes._replace(expected=expected),
            positions=order.positions,
            table=table,
            held_notes=held_notes,
        )
    random_lgd = recovery.random_lgd(portfolio, order.positions, lgd_correlation, is_booked=rows.is_booked)
    packing: dict[str, Any] = {"rows": rows, "classes": classes, "order": order, "copula": copula}
    if carrying is None:
        table = recovery.without_random_lgds(table, random_lgd, portfolio.lgd[order.positions])
        holdings = holdings_of(table, random_lgd, run_off, schedule=schedule, **packing)
    else:
        holdings = steps.carried_holdings(
            portfolio, valuation, random_lgd, rollover=options.rollover, carrying=carrying, **packing
        )

    thresholds = Thresholds(
        order,
        loadings,
        risk_class=classes.of_position[order.examples],
        stay=classes.stay,
        cuts=np.array([copula.cuts(chances) for chances in classes.chances]),
    )
    timeline = _timeline(portfolio, schedule, classes, copula, loadings, fixed)
    return Prepared(
        thresholds=thresholds,
        holdings=holdings,
        timeline=timeline,
        carrying=carrying,
        portfolio=portfolio,
        model=model,
        options=dataclasses.replace(options, executor=None),
        schedule=schedule,
        loadings=loadings,
        obligor_order=order,
        expected=expected,
        at_risk=at_risk,
        root=root,
        has_cash_flows=bool(valuation.cash_flows),
        floor_binds=rows.floor_binds,
        cost=cost_of(thresholds, holdings, timeline, classes.moving),
        held_notes=held_notes,
    )
