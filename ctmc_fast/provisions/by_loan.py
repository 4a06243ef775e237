"""Provisions for loans whose own curves the kernel works out as it goes."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..base.execution import is_remote
from ..base.hints import Executor, Label
from ..base.parallel import progress
from ..kernels.base.jit import Array
from ..kernels.base.lanes import BLOCK
from ..kernels.portfolio.loan_curves import Dynamics
from ..kernels.portfolio.loan_losses import FIRST_BALANCE, Projection, own_losses
from ..kernels.portfolio.provisions import LOSSES, PDS
from ..loans.curves import LoanCurves, check_speed, marks_at
from ..loans.loan_terms import with_balances
from ..portfolio.binding import Part
from ..portfolio.rows import RowTable
from .curves import periods_to
from .pieces import FIGURES, Piece, Provision, provide
from .plans import ProvisionSettings, Section, added
from .staging import Staging

_FIGURES_A_RUN = 4


class ByLoan(NamedTuple):
    """There are dynamics for each of a piece's curves, and a run for each of their scenarios."""

    settings: ProvisionSettings
    last: float  # The longest maturity.
    balance_states: list[int]
    dynamics: tuple[Dynamics, ...] = ()

    @property
    def weights(self) -> Array:
        return self.settings.weights

    def under(self, models: Sequence[LoanCurves]) -> "ByLoan":
        return self._replace(dynamics=tuple(model.dynamics(self.last) for model in models))

    def _run(self, piece: Piece, amounts: Array | None) -> tuple[Array, Array]:
        """The figures for one unit at stake; and with `amounts`, as the kernel's `Projection` has them, its sums."""
        period = self.settings.period
        terms = piece.terms(period, self.settings.accrue)
        ends = np.array([np.minimum(piece.maturity, 1.0), piece.maturity])
        times = np.arange(periods_to(self.last, period) + 1) * period
        states = [] if amounts is None else self.balance_states
        sums = np.zeros((0 if amounts is None else len(times), FIRST_BALANCE + len(states), BLOCK))
        out = np.empty((len(self.weights), *FIGURES, len(piece.row)))
        runs = slice(0)
        for dynamics, curves in zip(self.dynamics, piece.curves, strict=True):
            runs = slice(runs.stop, runs.stop + len(curves.scenarios))
            projection = Projection(np.empty((0, 0, 0)) if amounts is None else amounts[:, runs].copy(), sums)
            marks = marks_at(times, dynamics, [curves.default, *states])
            own_losses(dynamics, curves.borrowers(piece.row, ends), marks, terms, period, projection, out[runs])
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


def _curves_in(tables: list[RowTable]) -> list[LoanCurves]:
    return [table.loans[0] for table in tables if table.loans is not None]


class LoanSection(Section):
    def __init__(self, part: Part, book: Piece, settings: ProvisionSettings) -> None:
        super().__init__(part, book, settings)
        assert part.tables[0].loans is not None
        first, self.row = part.tables[0].loans
        self.curves, self._draws = _curves_in(part.tables), list(map(_curves_in, part.draws))
        outstanding = with_balances(first.states, first.default)
        self._states = [first.states[i] for i in outstanding]
        self.source = source = ByLoan(settings, float(book.maturity.max()), outstanding).under(self.curves)
        numbers = _FIGURES_A_RUN * len(self.curves)
        each = [one.pieces(dynamics, numbers) for one, dynamics in zip(self.curves, source.dynamics, strict=True)]
        self.cuts = max(each, key=len)

    def provisions(self, staging: Staging | None, executor: Executor | None) -> Iterator[Provision]:
        """A piece that has to be sent takes all its draws along, so that the book is sent once."""
        if not (self._draws and is_remote(executor)):
            return super().provisions(staging, executor)
        pieces = [_with_draws(piece, self._draws) for piece in self.pieces()]
        return self.run(_provide_with_draws, (self.source, staging), pieces, executor)

    def totals(self, provisions: list[Provision], executor: Executor | None) -> Array:
        """On threads each task is one draw, so that Ctrl-C need not wait for the others."""
        totals = [super().totals(provisions, executor)]
        if not self._draws or is_remote(executor):
            return np.vstack([*totals, *functools.reduce(added, (one.sums for one in provisions))])
        staged = [
            piece._replace(is_lifetime=one.is_lifetime) for piece, one in zip(self.pieces(), provisions, strict=True)
        ]
        with progress(len(self._draws), "draws") as advance:
            for draw in self._draws:
                pieces = [_with_draws(piece, [draw]) for piece in staged]
                totals += functools.reduce(added, self.run(_sampled_totals, (self.source,), pieces, executor))
                advance(1)
        return np.vstack(totals)

    def by_period(self) -> tuple[Array, dict[Label, Array]]:
        (table,) = self.projection()
        return table[:, :FIRST_BALANCE], dict(zip(self._states, table[:, FIRST_BALANCE:].T, strict=True))


def _with_draws(piece: Piece, draws: list[list[LoanCurves]]) -> Piece:
    own = (tuple(one.at(piece.loans).sharing(piece.curves[0]) for one in draw) for draw in draws)
    return piece._replace(draws=tuple(own))


def _sampled_totals(source: ByLoan, piece: Piece) -> tuple[Array, ...]:
    """Under each of a staged piece's draws."""
    return tuple(provide(source.under(draw), None, piece._replace(curves=draw)).totals for draw in piece.draws)


def _provide_with_draws(source: ByLoan, staging: Staging | None, piece: Piece) -> Provision:
    """Its sums are the totals under the draws."""
    found = provide(source, staging, piece)
    return found._replace(sums=_sampled_totals(source, piece._replace(is_lifetime=found.is_lifetime)))
