"""Expected credit loss under IFRS 9."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import checks
from ..coded import Coded
from ..errors import DataWarning, InputError, caution, counted
from ..hints import Column, Label
from ..interval import Interval, over_sampled_chains
from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import ANNUITY
from ..kernels.portfolio.provisions import LIFETIME, TWELVE_MONTH, Curves, Loans, expected_losses
from ..notes import Note, code_of
from ..parallel import map_on_threads, slices, worker_count
from ..portfolio import warnings
from ..portfolio.grade_rows import GradeRows
from ..portfolio.grouping import grouping_of
from ..portfolio.loan_terms import UNUSABLE, UNUSABLE_SCHEDULE
from ..portfolio.matching import rows_of
from ..portfolio.positions import Portfolio, labelling_of, need_portfolio
from ..portfolio.rows import PdRows, Rows
from ..portfolio.segments import Model
from ..storable import Storable
from ..text import table, with_notes
from .curves import Grid, curves_of, grid_for, total_of
from .scenarios import EconomicScenarios, scenarios_of

if TYPE_CHECKING:
    import pandas as pd

STAGES = (1, 2, 3)
_SMOOTH = "Estimate with `fit_smooth`; a cycle can be put around that fit too."
_CHUNK = 1 << 15  # Loans.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 1e-3, 100.0  # Years.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CreditLoss(Storable):
    """A provision. Figures are weighted over the scenarios.

    Attributes
    ----------
    ecl, twelve_month, lifetime, stage : (positions,)
        `ecl` is the 12-month loss in stage 1 and the lifetime loss in stage 2. In stage 3 all are LGD × exposure.
    by_scenario, weights : dict
        The total under each scenario alone, and its weight.
    samples : array
        The total under each of the sampled chains.
    portfolio : Portfolio
    notes : tuple of Note
    """

    ecl: Array
    twelve_month: Array
    lifetime: Array
    stage: Array
    by_scenario: dict[str, float]
    weights: dict[str, float]
    samples: Array
    portfolio: Portfolio
    notes: tuple[Note, ...]

    @property
    def total(self) -> float:
        return float(self.ecl.sum())

    def by(self, column: str | Column) -> dict[Label, float]:
        """Totals by ``"stage"``, ``"obligor"``, ``"rating"``, any other column, or a label for each position."""
        names, (totals,) = totals_by(self, column, self.ecl)
        return dict(zip(names, totals.tolist(), strict=True))

    def interval(self, level: float = 0.95) -> Interval:
        """Estimation risk: the central range of the total over the sampled chains."""
        if not len(self.samples):
            raise InputError("An interval needs sampled chains: pass `sampled_chains=` to expected_credit_loss.")
        return over_sampled_chains(self.samples, level)

    def to_frame(self) -> pd.DataFrame:
        """One row a position."""
        import pandas as pd

        columns = {"obligor": self.portfolio.obligor, "exposure": self.portfolio.exposure}
        columns |= {name: getattr(self, name) for name in ("stage", "twelve_month", "lifetime", "ecl")}
        frame = pd.DataFrame({name: column for name, column in columns.items() if column is not None})
        return frame.rename_axis("position")

    def __repr__(self) -> str:
        names, columns = totals_by(self, "stage", self.portfolio.exposure, self.ecl)
        rows = zip(names, *columns.tolist(), strict=True)
        head = f"Expected credit loss: {self.total:,.2f} on {counted(len(self.ecl), 'position')}"
        return with_notes(f"{head}\n{table(['stage', 'exposure', 'ECL'], rows, ',.2f')}", self.notes)


def totals_by(result: CreditLoss, column: str | Column, *amounts: Array) -> tuple[list[Label], Array]:
    if isinstance(column, str) and column == "stage":
        present = np.bincount(result.stage, minlength=STAGES[-1] + 1) > 0
        grouping = Coded((np.cumsum(present) - 1)[result.stage], np.flatnonzero(present))
    else:
        grouping = grouping_of(result.portfolio, column)
    return np.asarray(grouping.names).tolist(), np.array([np.bincount(grouping.codes, one) for one in amounts])


def _tables(portfolio: Portfolio, rows: Rows, scenarios: EconomicScenarios, notes: list[Note]) -> list[GradeRows]:
    """The table of rows under each scenario; none if the positions go by their own PDs."""
    if not isinstance(rows, GradeRows):
        if len(scenarios.chains) > 1 or scenarios.samples:
            raise InputError("Scenarios and sampled chains act through ratings, and the portfolio has only PDs.")
        return []
    tables = [rows.under(chain) for chain in scenarios.chains]
    pds = scenarios.weights @ [table.one_year_pd() for table in tables]
    if too_low := warnings.missing_pds(portfolio, pds, rows.of_position, rows.names, remedy=_SMOOTH):
        caution(notes, too_low, DataWarning)
    return tables


def _stages(portfolio: Portfolio, in_default: Array, notes: list[Note]) -> Array:
    if portfolio.stage is None:
        notes.append(
            Note(
                f"There is no stage, so {counted(in_default.sum(), 'position')} in default went to stage 3 and the "
                "rest to stage 1. That understates the provision if any has worsened significantly since it was made.",
                code="stage_assumed",
            )
        )
        return np.where(in_default, 3, 1)
    if early := np.count_nonzero(in_default & (portfolio.stage < 3)):
        caution(
            notes,
            Note(
                f"In default, but not in stage 3: {counted(early, 'position')}. Each loses LGD × exposure.",
                code="default_not_in_stage_3",
            ),
            DataWarning,
        )
    return portfolio.stage


def _check_terms(portfolio: Portfolio, notes: list[Note]) -> Array:
    """The maturities."""
    if unusable := [note for note in portfolio.notes if code_of(note) in (UNUSABLE, UNUSABLE_SCHEDULE)]:
        raise InputError(unusable[0])
    if portfolio.maturity is None:
        raise InputError("Expected credit loss needs each position's years left. Give the portfolio `maturity=`.")
    if portfolio.rate is None and (labelling_of(portfolio).repayment == ANNUITY).any():
        raise InputError("An annuity's balances depend on its interest. Give the portfolio `rate=`.")
    if portfolio.rate is None and portfolio.discount_rate is None:
        notes.append(
            Note(
                "There is no rate, so losses were not discounted. IFRS 9 discounts at the effective interest rate.",
                code="not_discounted",
            )
        )
    if portfolio.values is not None:
        caution(
            notes,
            Note(
                "Expected credit loss takes LGD × exposure as the loss in default, and not the values.",
                code="values_not_used",
            ),
            DataWarning,
        )
    if unused := warnings.unused_liquidity_horizons(portfolio, "A provision holds each position to its maturity."):
        caution(notes, unused, DataWarning)
    if shorts := np.count_nonzero(portfolio.exposure < 0):
        caution(
            notes,
            Note(
                f"A negative exposure lowers the provision, as in {counted(shorts, 'position')}.",
                code="negative_exposure",
            ),
            DataWarning,
        )
    return portfolio.maturity


def _loans(portfolio: Portfolio, rows: Rows, stage: Array, is_lost: Array, period: float) -> Loans:
    n = len(portfolio)
    repayment = labelling_of(portfolio).repayment
    interest = np.zeros(n) if portfolio.rate is None else portfolio.rate * period
    checks.within(interest, "rate × period", -0.5, np.inf, "above -0.5")
    effective = portfolio.discount_rate
    return Loans(
        amount=np.where(is_lost, 0.0, portfolio.exposure * portfolio.lgd),
        grade=np.zeros(n, np.int64) if isinstance(rows, PdRows) else rows.of_position,
        maturity=np.array(portfolio.maturity),
        discount=np.log1p(interest) / period if effective is None else np.log1p(effective),
        growth=1 + interest * (repayment == ANNUITY),
        repayment=np.array(repayment),
        horizon=np.where(stage == 1, TWELVE_MONTH, LIFETIME),
        hazard=rows.hazards() if isinstance(rows, PdRows) else np.empty(0),
    )


def _run(loans: Loans, grid: Grid, curves: Curves, workers: int | None) -> tuple[Array, Curves]:
    """Each loan's two losses, and what the total multiplies each PD by."""
    losses = np.empty((len(loans.amount), 2))

    def run(part: slice) -> Curves:
        multipliers = grid.zeros(len(curves.steps))
        expected_losses(
            Loans(*(column[part] for column in loans)), grid.period, grid.knots, curves, multipliers, losses[part]
        )
        return multipliers

    parts = slices(len(losses), _CHUNK)
    totals = grid.zeros(len(curves.steps))
    for found in map_on_threads(run, parts, min(worker_count(workers), len(parts))):
        for total, more in zip(totals, found, strict=True):
            total += more
    return losses, totals


def _mean_curves(each: list[Curves], weights: Array, grid: Grid) -> Curves:
    if not each:
        curves = grid.zeros(1)
        curves.steps[:] = 1.0
        return curves
    return Curves(*(np.einsum("s,s...->...", weights, np.array(parts)) for parts in zip(*each, strict=True)))


def expected_credit_loss(
    portfolio: Portfolio,
    chain: Model | Mapping[str, Model] | None = None,
    *,
    weights: Mapping[str, float] | None = None,
    period: float = 1 / 12,
    sampled_chains: Iterable[Model | Mapping[str, Model]] | None = None,
    workers: int | None = None,
) -> CreditLoss:
    """Each position's 12-month and lifetime expected loss, and the provision that its stage calls for.

    A period's loss is its rise in PD × LGD × the balance at its start, discounted from its end.

    Parameters
    ----------
    portfolio : Portfolio
        With `maturity`, and as a rule `rate`, `repayment` and `stage`.
    chain
        A `Chain` or a `BySegment` for the ratings, or a mapping from each scenario's name to one. A transition matrix
        stands for its powers, and a bare one covers a year. With None, each one-year PD is a constant hazard.
    weights
        By scenario; they sum to 1.
    period
        The years between payments.
    sampled_chains
        For `CreditLoss.interval`. With scenarios, each is a mapping like `chain`.
    workers
        Threads. The result does not depend on them.

    Examples
    --------
    >>> loan = Portfolio([1_000_000], pd=0.005, lgd=0.25, maturity=10, rate=0, stage=1)
    >>> round(expected_credit_loss(loan).total, 2)
    1250.0
    """
    need_portfolio(portfolio, "portfolio")
    period = checks.number(period, "period", _SHORTEST_PERIOD, _LONGEST_PERIOD, "a number of years, such as 1/12")
    scenarios = scenarios_of(chain, weights, sampled_chains)
    notes = list(portfolio.notes)
    maturity = _check_terms(portfolio, notes)
    rows = rows_of(portfolio, scenarios.chains, notes, example="expected_credit_loss(book, chain)")
    tables = _tables(portfolio, rows, scenarios, notes)
    in_default = rows.in_default()
    stage = _stages(portfolio, in_default, notes)
    is_lost = in_default | (stage == 3)
    if due := np.count_nonzero((maturity == 0) & ~is_lost):
        notes.append(
            Note(
                f"With no time left, {counted(due, 'position')} can lose nothing. Give an overdraft its likely life.",
                code="no_time_left",
            )
        )

    sampled = [[tables[0].under(one) for one in sample] for sample in scenarios.samples]
    grid = grid_for([*tables, *(one for sample in sampled for one in sample)], period, maturity)
    each = [curves_of(one, grid) for one in tables]
    loans = _loans(portfolio, rows, stage, is_lost, period)
    losses, multipliers = _run(loans, grid, _mean_curves(each, scenarios.weights, grid), workers)
    certain = np.where(is_lost, portfolio.exposure * portfolio.lgd, 0.0)
    twelve_month, lifetime = losses[:, TWELVE_MONTH] + certain, losses[:, LIFETIME] + certain
    ecl = np.where(stage == 1, twelve_month, lifetime)

    def total_under(curves: Curves) -> float:
        return float(certain.sum()) + total_of(curves, multipliers)

    totals: Any = list(map(total_under, each)) if len(each) > 1 else [float(ecl.sum())]
    samples = [scenarios.weights @ [total_under(curves_of(one, grid)) for one in sample] for sample in sampled]
    return CreditLoss(
        ecl=checks.frozen(ecl),
        twelve_month=checks.frozen(twelve_month),
        lifetime=checks.frozen(lifetime),
        stage=checks.frozen(stage),
        by_scenario=dict(zip(scenarios.names, totals, strict=True)),
        weights=dict(zip(scenarios.names, scenarios.weights.tolist(), strict=True)),
        samples=np.array(samples),
        portfolio=portfolio,
        notes=tuple(dict.fromkeys(notes)),
    )
