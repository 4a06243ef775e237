"""A book whose ratings are carried from step to step, as the kernel `carried` takes it."""

import numpy as np

from ...base import checks
from ...base.notes import Note
from ...kernels.base.jit import Array
from ...kernels.portfolio.balances import SLACK
from ...kernels.portfolio.carried import Carrying
from ...kernels.portfolio.losses import Holdings
from ...kernels.portfolio.maturities import Maturities
from ...kernels.portfolio.movers import DEFAULT
from ...kernels.portfolio.recovery import RandomLgd
from ...loans.amortisation import PAYMENT_PERIOD, Amortisation
from ...portfolio.positions import Portfolio, loan_terms_of
from ...portfolio.rows import RowTable
from ..model.copula import Copula
from ..model.recovery import without_random_lgds
from ..model.run_off import share_left
from ..model.schedule import Schedule
from ..model.valuation import Valuation
from .classes import Classes
from .holdings import NO_MATURITIES, assemble_holdings
from .obligor_order import ObligorOrder

_SAME_PD, _LEAST_GAP = 0.02, 1e-6  # Relative, and absolute.


def carrying_of(rows: RowTable, schedule: Schedule, classes: Classes) -> Carrying:
    """A row that is no grade has nowhere to go."""
    next_class = np.repeat(np.arange(len(classes.row))[:, None], rows.outcomes, axis=1)
    if rows.names:
        next_class[: len(rows.names)] = rows.ends
    edges = np.append(schedule.starts, schedule.starts[-1] + schedule.lengths[-1])
    return Carrying(next_class, edges, np.floor(schedule.starts / PAYMENT_PERIOD + SLACK).astype(np.int64))


def over_all_steps(rows: RowTable, classes: Classes, carrying: Carrying) -> tuple[Array, Array]:
    """``(classes, outcomes)``: the chances at the horizon; and ``(rows, outcomes)``: which can happen in any step."""
    grades, tables = len(rows.names), classes.chances[classes.table_of_period]
    chances = np.zeros(classes.expected.shape)
    chances[:, DEFAULT] = 1 - np.prod(1 - tables[..., DEFAULT], axis=0)
    chances[:, DEFAULT + 1] = 1 - chances[:, DEFAULT]
    reached = np.zeros((rows.count, rows.outcomes), dtype=bool)
    if not grades:
        return chances, reached
    place, ends, each = np.eye(grades), carrying.next_class[:grades], np.arange(grades)[:, None]
    is_outcome = (ends != each) | (np.arange(rows.outcomes) == classes.stay[:grades, None])  # And not just padding.
    for table in tables:
        matrix = np.zeros((grades, grades))
        np.add.at(matrix, (each, ends), table[:grades])
        place = place @ matrix
        chances[:grades] = place[each, ends] * is_outcome
        reached[:grades] |= chances[:grades] > 0
    return chances, reached & np.isin(np.arange(rows.count), rows.of_position)[:, None]


def more_than_ratings(rows: RowTable, at_horizon: Array, horizon: float) -> Note | None:
    """A chain with momentum has more in its state than a rating, so its PDs are not those of its steps."""
    held = np.unique(rows.of_position[(rows.of_position < len(rows.names)) & ~rows.in_default])
    if rows.floor or all(chain.steps is not None for chain in rows.chains) or not len(held):
        return None
    own, carried = rows.pds_at(held, horizon), at_horizon[held, DEFAULT]
    gaps = np.abs(carried - own) - _SAME_PD * own
    if gaps.max() <= _LEAST_GAP:
        return None
    k = np.argmax(gaps)
    return Note(
        f"Only ratings are carried from step to step, but this chain's future depends on more, as it does with "
        f"momentum. So the PD of {rows.names[held[k]]} is {carried[k]:.3g} over the horizon, and not the chain's "
        f"{own[k]:.3g}.",
        code="more_than_ratings",
    )


def _cuts_at_maturities(years: Array, row: Array, rows: RowTable, carrying: Carrying, copula: Copula) -> Array:
    """``(outcomes, positions)``: in the step in which each matures, from the grade that each outcome stands for."""
    cuts = np.full((rows.outcomes, len(years)), np.inf)
    last_step = np.searchsorted(carrying.edges + SLACK, years) - 1
    for k in np.unique(last_step[(last_step >= 0) & (years < carrying.edges[-1] - SLACK)]).tolist():
        due, start = np.flatnonzero(last_step == k), carrying.edges[k]
        is_grade = row[due] < len(rows.names)
        for outcome in range(DEFAULT + 1, rows.outcomes):
            some, later = (due, row[due]) if outcome == DEFAULT + 1 else (due[is_grade], row[due[is_grade]])
            if rows.names:
                later = np.where(later < len(rows.names), rows.ends[later % len(rows.names), outcome], later)
            cuts[outcome, some] = copula.default_cuts(rows.later_pds(later, years[some] - start, start))
    return cuts


def _cuts_at_payments(rows: RowTable, classes: Classes, carrying: Carrying, copula: Copula) -> Array:
    """``(steps, classes, payments)``. One at or after a step's end is infinite, since every default comes before it."""
    counts = np.ceil(carrying.edges[1:] / PAYMENT_PERIOD - SLACK).astype(np.int64) - 1 - carrying.payments_before
    shape = len(counts), len(classes.row), max(counts.max(), 0)
    remedy = "Round their PDs, or pass `rollover=True`."
    checks.fits_in_memory(4.0 * np.prod(shape), "The dates of these positions' payments", remedy)
    cuts = np.full(shape, np.inf, np.float32)
    for k, start in enumerate(carrying.edges[:-1].tolist()):
        for payment in range(counts[k]):
            since = (carrying.payments_before[k] + payment + 1) * PAYMENT_PERIOD - start
            cuts[k, :, payment] = copula.default_cuts(rows.later_pds(classes.row, since, start))
    return cuts


def _maturities(
    loans: Amortisation, *, rows: RowTable, classes: Classes, carrying: Carrying, order: ObligorOrder, copula: Copula
) -> Maturities:
    """The `loans` are in the kernel's order."""
    amortises = bool(loans.repaid.any())
    if not amortises and (loans.maturity >= carrying.edges[-1] - SLACK).all():
        return NO_MATURITIES
    found = NO_MATURITIES._replace(
        schedule_of=classes.of_position[order.examples],
        amount=np.zeros(len(loans.maturity)),
        cuts=_cuts_at_maturities(loans.maturity, rows.of_position[order.positions], rows, carrying, copula),
        years=loans.maturity,
    )
    if not amortises:
        return found
    growth, first_repayment, _ = loans.for_kernel(PAYMENT_PERIOD)
    payment_cuts = _cuts_at_payments(rows, classes, carrying, copula)
    return found._replace(payment_cuts=payment_cuts, growth=growth, first_repayment=first_repayment)


def carried_holdings(
    portfolio: Portfolio,
    valuation: Valuation,
    random_lgd: RandomLgd,
    *,
    rollover: bool,
    rows: RowTable,
    classes: Classes,
    carrying: Carrying,
    order: ObligorOrder,
    copula: Copula,
) -> Holdings:
    ends, terms = carrying.edges[1:], None if rollover else loan_terms_of(portfolio)
    size = 24.0 * len(portfolio) * len(ends) * valuation.outcomes
    checks.fits_in_memory(size, f"The losses in each of {len(ends):,} steps", "Take longer steps, or split the book.")
    loans, maturities = None, NO_MATURITIES
    if terms is not None:
        loans = terms.amortisation(PAYMENT_PERIOD)
        loans = loans._replace(maturity=np.where(rows.in_default, np.inf, loans.maturity)).at(order.positions)
        maturities = _maturities(loans, rows=rows, classes=classes, carrying=carrying, order=order, copula=copula)
    tables = np.empty((len(portfolio), len(ends), valuation.outcomes))
    for k, end in enumerate(ends.tolist()):
        table = valuation.table(ages=np.full(len(portfolio), 0.0 if rollover else end))
        tables[:, k] = without_random_lgds(table, random_lgd, portfolio.lgd[order.positions])
        if loans is not None and valuation.outcomes > 1:
            tables[:, k, 1:] *= share_left(loans, np.array(end))[:, None]
    by_position = tables.reshape(len(portfolio), -1)
    return assemble_holdings(
        by_position, by_position[:0], np.empty(0, dtype=bool), order.starts, random_lgd, maturities
    )
