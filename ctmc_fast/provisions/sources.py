"""The two sources of a provision's PDs: curves that are pooled by grade, and each loan's own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.base.jit import Array
from ..kernels.base.lanes import BLOCK
from ..kernels.portfolio.balances import LIFETIME, TWELVE_MONTH, Terms
from ..kernels.portfolio.loan_curves import Dynamics
from ..kernels.portfolio.loan_losses import FIRST_BALANCE, Projection, own_losses
from ..kernels.portfolio.provisions import LOSSES, PDS, Curves, Loans, expected_losses
from ..loans.curves import LoanCurves, check_speed, marks_at
from .curves import Grid
from .pieces import Piece

_FIGURES = (2, 2)  # Losses and PDs, at two horizons.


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
        out = np.empty((len(self.curves), *_FIGURES, len(piece.row)))
        by_run = [self._run(piece, run, terms, at_stake[run], is_lifetime[run], out[run])[0] for run in range(len(out))]
        return out, tuple(map(np.array, zip(*by_run, strict=True)))

    def project(self, piece: Piece) -> tuple[Array, ...]:
        """The flows ``(periods, 3)``, and the balances ``(rows, periods)`` that are due if nobody defaults."""
        discounted = piece.terms(self.grid.period, self.accrue)
        zeros, always = np.zeros(len(piece.row)), np.ones(len(piece.row), dtype=bool)
        plain = discounted._replace(discount=zeros)
        exposure, at_stake = piece.performing(), piece.at_stake(len(self.curves))
        unused = np.empty((*_FIGURES, len(piece.row)))
        flows = np.zeros((self.curves[0].steps.shape[1], FIRST_BALANCE))
        for run, curves in enumerate(self.curves):
            for column, measure in enumerate([(plain, exposure), (plain, at_stake[run]), (discounted, at_stake[run])]):
                multipliers, short = self._run(piece, run, *measure, always, unused)
                flows[:, column] += self.weights[run] * (np.sum(multipliers.steps * curves.steps, axis=0) + short)
        multipliers, _ = self._run(piece, 0, plain._replace(accrual=zeros), exposure, always, unused)
        return flows, multipliers.steps - multipliers.levels  # The levels hold the short periods' balances, negated.


class ByLoan(NamedTuple):
    """There are dynamics for each of a piece's curves, and a run for each of their scenarios."""

    period: float
    periods: int
    last: float  # The longest maturity.
    accrue: bool
    weights: Array
    balance_states: list[int]
    dynamics: tuple[Dynamics, ...] = ()

    def under(self, models: Sequence[LoanCurves]) -> "ByLoan":
        return self._replace(dynamics=tuple(model.dynamics(self.last) for model in models))

    def _run(self, piece: Piece, amounts: Array | None) -> tuple[Array, Array]:
        """The figures for one unit at stake; and with `amounts`, as the kernel's `Projection` has them, its sums."""
        terms = piece.terms(self.period, self.accrue)
        ends = np.array([np.minimum(piece.maturity, 1.0), piece.maturity])
        times = np.arange(self.periods + 1) * self.period
        states = [] if amounts is None else self.balance_states
        sums = np.zeros((0 if amounts is None else len(times), FIRST_BALANCE + len(states), BLOCK))
        out = np.empty((len(self.weights), *_FIGURES, len(piece.row)))
        runs = slice(0)
        for dynamics, curves in zip(self.dynamics, piece.curves, strict=True):
            runs = slice(runs.stop, runs.stop + len(curves.scenarios))
            projection = Projection(np.empty((0, 0, 0)) if amounts is None else amounts[:, runs].copy(), sums)
            marks = marks_at(times, dynamics, [curves.default, *states])
            own_losses(dynamics, curves.borrowers(piece.row, ends), marks, terms, self.period, projection, out[runs])
        for figure in (PDS, LOSSES):
            check_speed(out[:, figure], piece.loans.start)
        np.clip(out[:, PDS], 0.0, 1.0, out=out[:, PDS])
        return out, sums.sum(axis=-1)

    def figures(self, piece: Piece) -> tuple[Array, tuple[Array, ...]]:
        out, _ = self._run(piece, None)
        out[:, LOSSES] *= piece.at_stake(len(out))[:, None]
        return out, ()

    def project(self, piece: Piece) -> tuple[Array, ...]:
        """The kernel's table."""
        weights = self.weights[:, None]
        amounts = np.array([weights * piece.performing(), weights * piece.at_stake(len(weights))])
        return (self._run(piece, amounts)[1],)
