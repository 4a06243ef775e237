"""Provisions for loans that share the rows of a table, or have constant hazards."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from ..base.hints import Executor, Label
from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import LIFETIME, TWELVE_MONTH, Terms
from ..kernels.portfolio.loan_losses import FIRST_BALANCE
from ..kernels.portfolio.provisions import Curves, Loans, expected_losses
from ..loans.default_curves import DefaultCurves
from ..loans.losses import FIGURES
from ..portfolio.binding import Part, bind
from ..portfolio.rows import RowsWanted
from .by_loan import LoanSection
from .curves import Grid, curves_of, grid_for, mean_curves, total_of
from .pieces import Piece, Provision
from .plans import ProvisionSettings, Section, added


class Pooled(NamedTuple):
    """Its sums are the kernel's multipliers, by run, which give the total under any other curves."""

    grid: Grid
    accrue: bool
    curves: tuple[Curves, ...]  # By run.
    weights: Array
    has_hazards: bool

    def _run(
        self, piece: Piece, run: int, terms: Terms, amount: Array, is_lifetime: Array, out: Array
    ) -> tuple[Curves, Array]:
        """Fill `out`. Return the multipliers, and the losses in short last periods."""
        loans = Loans(
            terms=terms,
            amount=np.array(amount),
            grade=np.zeros(len(amount), np.int64) if self.has_hazards else piece.row,
            horizon=np.where(is_lifetime, LIFETIME, TWELVE_MONTH),
            hazard=piece.row if self.has_hazards else np.empty(0),
        )
        multipliers = self.grid.zeros(len(self.curves[run].steps))
        short = np.zeros(multipliers.steps.shape[1])
        expected_losses(loans, self.grid.period, self.grid.knots, self.curves[run], multipliers, short, out)
        return multipliers, short

    def figures(self, piece: Piece) -> tuple[Array, tuple[Array, ...]]:
        terms, at_stake = piece.terms(self.grid.period, self.accrue), piece.at_stake(len(self.curves))
        is_lifetime = np.broadcast_to(piece.is_lifetime, at_stake.shape)
        out = np.empty((len(self.curves), *FIGURES, len(piece.row)))
        by_run = [self._run(piece, run, terms, at_stake[run], is_lifetime[run], out[run])[0] for run in range(len(out))]
        return out, tuple(map(np.array, zip(*by_run, strict=True)))

    def project(self, piece: Piece) -> tuple[Array, ...]:
        """The flows ``(periods, 3)``, and the balances ``(rows, periods)`` that are due if nobody defaults."""
        discounted = piece.terms(self.grid.period, self.accrue)
        zeros, always = np.zeros(len(piece.row)), np.ones(len(piece.row), dtype=bool)
        plain = discounted._replace(discount=zeros)
        exposure, at_stake = piece.performing(), piece.at_stake(len(self.curves))
        unused = np.empty((*FIGURES, len(piece.row)))
        flows = np.zeros((self.curves[0].steps.shape[1], FIRST_BALANCE))
        for run, curves in enumerate(self.curves):
            for column, measure in enumerate([(plain, exposure), (plain, at_stake[run]), (discounted, at_stake[run])]):
                multipliers, short = self._run(piece, run, *measure, always, unused)
                flows[:, column] += self.weights[run] * (np.sum(multipliers.steps * curves.steps, axis=0) + short)
        multipliers, _ = self._run(piece, 0, plain._replace(accrual=zeros), exposure, always, unused)
        return flows, multipliers.steps - multipliers.levels  # The levels hold the short periods' balances, negated.


class RowSection(Section):
    """For any table: its rows' PDs are tabulated by period."""

    def __init__(self, part: Part, book: Piece, settings: ProvisionSettings) -> None:
        super().__init__(part, book, settings)
        self._tables, self._draws = part.tables, part.draws
        all_tables = [table for tables in (part.tables, *part.draws) for table in tables]
        self._grid = grid_for(all_tables, settings.period, book.maturity)
        self._curves = [curves_of(table, self._grid) for table in part.tables]
        if len(self._curves) > 1 and (len(book.lgd) > 1 or settings.stages_differ):
            self.source = self.scenarios_apart()
        else:
            mean = mean_curves(self._curves, settings.weights)
            self.source = self.scenarios_apart()._replace(curves=(mean,), weights=np.ones(1))
        self.row = part.tables[0].of_position
        assert all(table.of_position is self.row or np.array_equal(table.of_position, self.row) for table in all_tables)

    def scenarios_apart(self) -> Pooled:
        return Pooled(self._grid, self.settings.accrue, tuple(self._curves), self.settings.weights, has_hazards=False)

    def totals(self, provisions: list[Provision], executor: Executor | None) -> Array:
        sums = functools.reduce(added, (one.sums for one in provisions))
        multipliers = [Curves(*run) for run in zip(*sums, strict=True)]
        multipliers *= len(self._curves) // len(multipliers)
        drawn = ([curves_of(table, self._grid) for table in draw] for draw in self._draws)
        return np.array([list(map(total_of, each, multipliers)) for each in itertools.chain([self._curves], drawn)])

    def by_period(self) -> tuple[Array, dict[Label, Array]]:
        flows, due = self.projection()
        times = np.arange(self._grid.periods + 1) * self._grid.period
        balances: dict[Label, Array] = {}
        for weight, table in zip(self.settings.weights, self._tables, strict=True):
            for state, balance in table.by_state(due[:, : len(times)], times).items():
                balances[state] = balances.get(state, 0.0) + weight * balance
        return np.pad(flows[: len(times) - 1], ((1, 0), (0, 0))), balances


class HazardSection(Section):
    """For constant hazards, which go into the kernel's discounts, so that its curves rise by 1 in each period."""

    def __init__(self, part: Part, book: Piece, settings: ProvisionSettings) -> None:
        super().__init__(part, book, settings)
        hazards = part.tables[0].hazards
        assert hazards is not None
        self._portfolio, self.row = part.portfolio, hazards
        grid = grid_for([], settings.period, book.maturity)
        curves = grid.zeros(1)
        curves.steps[:] = 1.0
        self.source = Pooled(grid, settings.accrue, (curves,), np.ones(1), has_hazards=True)

    def by_period(self) -> tuple[Array, dict[Label, Array]]:
        """Only the loans' kernel adds up balances that each have their own hazard."""
        (part,) = bind(DefaultCurves(1.0, -np.expm1(-self.row)), self._portfolio).parts(RowsWanted([], ""))
        return LoanSection(part, self.book, self.settings).by_period()
