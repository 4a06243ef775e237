"""Provisions for loans whose own curves the kernel works out as it goes."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..base.execution import is_remote
from ..base.hints import Executor, Label
from ..base.notes import Note
from ..base.parallel import progress
from ..kernels.base.jit import Array
from ..kernels.base.lanes import BLOCK
from ..kernels.portfolio.loan_curves import Dynamics
from ..kernels.portfolio.loan_losses import FIRST_BALANCE, Projection
from ..kernels.portfolio.provisions import LOSSES, PDS
from ..loans.curves import LoanCurves, check_speed
from ..loans.lgd_curve import LgdCurve
from ..loans.loan_terms import with_balances
from ..loans.losses import FIGURES, fill_losses, periods_to
from ..loans.regression_curves import REVERSION
from ..portfolio.binding import Part
from ..portfolio.lgds import moves_with
from ..portfolio.rows import RowTable
from .pieces import Piece, Provision, provide
from .plans import ProvisionSettings, Section, added
from .staging import Staging

_FIGURES_A_RUN = 4
_MOST_SAMPLED = 1024  # Loans, for a rough figure.
_MUCH = 0.1  # Of a scenario's provision.


class ByLoan(NamedTuple):
    """There are dynamics for each of a piece's curves, and a run for each of their scenarios."""

    settings: ProvisionSettings
    last: float  # The longest maturity.
    balance_states: list[int]
    dynamics: tuple[Dynamics, ...] = ()
    lgd_curves: tuple[LgdCurve | None, ...] = ()  # By run: any that moves.

    @property
    def weights(self) -> Array:
        return self.settings.weights

    def under(self, models: Sequence[LoanCurves]) -> "ByLoan":
        by_run = zip(self.settings.lgd_curves, (model for model in models for _ in model.scenarios), strict=True)
        return self._replace(
            dynamics=tuple(model.dynamics(self.last) for model in models),
            lgd_curves=tuple(curve if curve and moves_with(curve, model) else None for curve, model in by_run),
        )

    def _at_stake(self, piece: Piece) -> Array:
        """``(runs, loans)``: what multiplies the kernel's losses, which hold any LGD that moves."""
        at_stake = piece.at_stake(len(self.weights))
        if not any(self.lgd_curves):
            return at_stake
        return np.where([[curve is None] for curve in self.lgd_curves], at_stake, piece.performing())

    def _run(self, piece: Piece, amounts: Array | None) -> tuple[Array, Array]:
        """The figures for one unit at stake; and with `amounts`, as the kernel's `Projection` has them, its sums."""
        period = self.settings.period
        terms = piece.terms(period, self.settings.accrue)
        times = np.arange(periods_to(self.last, period) + 1) * period
        states = [] if amounts is None else self.balance_states
        sums = np.zeros((0 if amounts is None else len(times), FIRST_BALANCE + len(states), BLOCK))
        out = np.empty((len(self.weights), *FIGURES, len(piece.row)))
        runs = slice(0)
        for dynamics, curves in zip(self.dynamics, piece.curves, strict=True):
            runs = slice(runs.stop, runs.stop + len(curves.scenarios))
            projection = Projection(np.empty((0, 0, 0)) if amounts is None else amounts[:, runs].copy(), sums)
            fill_losses(
                curves,
                piece.row,
                out[runs],
                dynamics=dynamics,
                terms=terms,
                times=times,
                lgd_curves=self.lgd_curves[runs],
                projection=projection,
                projected_states=states,
            )
        for figure in (PDS, LOSSES):
            check_speed(out[:, figure], piece.loans.start)
        np.clip(out[:, PDS], 0.0, 1.0, out=out[:, PDS])
        return out, sums.sum(axis=-1)

    def figures(self, piece: Piece) -> tuple[Array, tuple[Array, ...]]:
        out, _ = self._run(piece, None)
        out[:, LOSSES] *= self._at_stake(piece)[:, None]
        return out, ()

    def project(self, piece: Piece) -> tuple[Array, ...]:
        """The kernel's table."""
        weights = self.weights[:, None]
        amounts = np.array([weights * piece.performing(), weights * self._at_stake(piece)])
        return (self._run(piece, amounts)[1],)


def _curves_in(tables: list[RowTable]) -> list[LoanCurves]:
    return [table.loans[0] for table in tables if table.loans is not None]


class LoanSection(Section):
    source: ByLoan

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

    def doubts(self, is_lifetime: Array) -> list[Note]:
        """Try a sample of the loans under forecasts that go back to their usual levels."""
        found = [curves.reverted() for curves in self.curves]
        if not any(found):
            return []
        some = np.linspace(0, len(self.row) - 1, min(len(self.row), _MOST_SAMPLED)).astype(np.int64)
        piece = self.book.at(some)._replace(
            loans=slice(0, len(some)), row=self.row[some], is_lifetime=is_lifetime[:, some]
        )
        reverted = [curves if one is None else one[0] for curves, one in zip(self.curves, found, strict=True)]
        held, usual = (
            provide(
                self.source.under(models), None, piece._replace(curves=tuple(one.at(some) for one in models))
            ).totals
            for models in (self.curves, reverted)
        )
        changes = np.divide(usual - held, np.abs(held), out=np.zeros(len(held)), where=held != 0)
        if abs(largest := changes[np.argmax(np.abs(changes))]) < _MUCH:
            return []
        lasting = "; ".join(dict.fromkeys(words for one in found if one is not None for words in one[1]))
        text = (
            f"After the forecasts end, their last values hold for good: {lasting}. If they went back within "
            f"{REVERSION:g} years, the provision on performing loans would be about {abs(largest):.0%} "
            f"{'higher' if largest > 0 else 'lower'} in the scenario that it changes most. See `Forecasts.reverting`."
        )
        return [Note(text, code="last_value_held")]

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
