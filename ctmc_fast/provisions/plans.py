"""A provision's *plan*: its source and its pieces, and what it makes of their results."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..base import labels
from ..base.errors import caution
from ..base.execution import Runner, is_remote
from ..base.hints import Executor, Label
from ..base.notes import Note
from ..base.parallel import progress, slices
from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import SLACK
from ..kernels.portfolio.loan_losses import DEFAULTS, DISCOUNTED_LOSS, FIRST_BALANCE, LOSS
from ..kernels.portfolio.provisions import Curves
from ..loans.chains import loan_curves_of
from ..loans.curves import LoanCurves
from ..loans.default_curves import DefaultCurves
from ..portfolio import warnings
from ..portfolio.grade_rows import GradeRows
from ..portfolio.loan_rows import loan_states
from ..portfolio.matching import pooled_rows
from ..portfolio.positions import Portfolio, exposure_at_default, labelling_of
from ..portfolio.rows import PdRows
from ..portfolio.segments import CheckedModel
from .curves import curves_of, grid_for, mean_curves, periods_to, total_of
from .pieces import Piece, Provision, Source, project, provide
from .sources import ByLoan, Pooled
from .staging import Stages, Staging

FLOWS = ("defaults", "loss", "discounted_loss")  # In the kernel's order.
_POOLED_PIECE = 1 << 15  # Loans.
_FIGURES_A_RUN = 4
_SMOOTH = "Estimate with `fit_smooth`. For a cycle around that fit, use `CreditCycle(fit_smooth(data), correlation)`."


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    portfolio: Portfolio
    maturity: Array
    lgd: tuple[Array, ...]  # For all scenarios, or for each.
    period: float
    accrue: bool
    stages_differ: bool  # By scenario.
    workers: int | None


def _has_balance(state: Label) -> bool:
    return not labels.is_repayment(state)


def added(total: tuple[Array, ...], more: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(np.add, total, more))


class Plan(abc.ABC):
    """Set `floors` before any work is asked for."""

    in_default: Array
    floors: Stages

    @property
    @abc.abstractmethod
    def places(self) -> Sequence[slice | Array]:
        """The positions of each piece."""

    @abc.abstractmethod
    def provisions(self, staging: Staging | None, executor: Executor | None) -> Iterator[Provision]:
        """For each of the `places`."""

    @abc.abstractmethod
    def totals(self, provisions: list[Provision], executor: Executor | None) -> Array:
        """``(1 + samples, scenarios)``: of the loans not yet lost, under the model and then under each sampled one.

        The `provisions` need only their `is_lifetime`, `totals` and `sums`.
        """

    @abc.abstractmethod
    def by_period(self) -> dict[str, Array]:
        """The columns of `CreditLoss.by_period`."""


class _OneSource(Plan):
    settings: Settings
    source: Source
    row: Array  # As in `Piece`.
    parts: list[slice]
    curves: tuple[LoanCurves, ...] = ()

    @property
    def places(self) -> list[slice]:
        return self.parts

    def pieces(self) -> list[Piece]:
        settings, book = self.settings, self.settings.portfolio
        exposure, repayment = exposure_at_default(book), labelling_of(book).repayment
        is_lost, is_lifetime = self.in_default | (self.floors.stage == 3), self.floors.stage > 1
        return [
            Piece(
                loans=part,
                exposure=exposure[part],
                lgd=tuple(lgd[part] for lgd in settings.lgd),
                maturity=settings.maturity[part],
                rate=None if book.rate is None else book.rate[part],
                discount_rate=None if book.discount_rate is None else book.discount_rate[part],
                repayment=repayment[part],
                original_pd=None if book.original_pd is None else book.original_pd[part],
                row=self.row[part],
                floors=Stages(self.floors.stage[part], self.floors.reason[part]),
                is_lost=is_lost[part],
                is_lifetime=is_lifetime[None, part],
                curves=tuple(one.at(part) for one in self.curves),
            )
            for part in self.parts
        ]

    def run(
        self, work: Callable[..., Any], shared: tuple[Any, ...], pieces: list[Piece], executor: Executor | None
    ) -> Iterator[Any]:
        """``work(*shared, piece)`` for each piece, in order."""
        results = Runner(shared, self.settings.workers, executor).map(work, pieces)
        with progress(len(self.row), "loans") as advance:
            for result, piece in zip(results, pieces, strict=True):
                advance(len(piece.row))
                yield result

    def provisions(self, staging: Staging | None, executor: Executor | None) -> Iterator[Provision]:
        return self.run(provide, (self.source, staging), self.pieces(), executor)

    @abc.abstractmethod
    def _table(self, sums: tuple[Array, ...]) -> tuple[list[Label], Array]:
        """The states that have balances, and the table as the loans' kernel lays it out."""

    def by_period(self) -> dict[str, Array]:
        found = self.run(project, (self.source,), self.pieces(), executor=None)
        (lost_exposure, lost), *sums = functools.reduce(added, found)
        states, table = self._table(tuple(sums))
        table[0, [DEFAULTS, LOSS, DISCOUNTED_LOSS]] = lost_exposure, lost, lost
        period = self.settings.period
        table = table[: 1 + int(np.ceil(self.settings.maturity.max() / period - SLACK))]
        names = [f"{state} (balance)" if state in ("years", *FLOWS) else str(state) for state in states]
        balances = dict(zip(names, table[:, FIRST_BALANCE:].T, strict=True))
        return {"years": np.arange(len(table)) * period} | balances | dict(zip(FLOWS, table.T, strict=False))


class PooledPlan(_OneSource):
    """For ratings and chains, or for one-year PDs."""

    def __init__(
        self,
        settings: Settings,
        models: list[CheckedModel],
        samples: list[list[CheckedModel]],
        weights: Array,
        notes: list[Note],
    ) -> None:
        self.settings, self._weights = settings, weights
        book = settings.portfolio
        rows = pooled_rows(book, models, notes, example="expected_credit_loss(book, chain)")
        self.in_default = rows.in_default()
        self.parts = slices(len(book), _POOLED_PIECE)
        self._tables: list[GradeRows] = []  # By scenario.
        if isinstance(rows, GradeRows):
            self._tables = [rows.under(model) for model in models]
            pds = weights @ [table.one_year_pd() for table in self._tables]
            if too_low := warnings.missing_pds(book, pds, rows.of_position, rows.names, remedy=_SMOOTH):
                caution(notes, too_low)
        self.row = rows.hazards() if isinstance(rows, PdRows) else rows.of_position

        self._sampled = [[self._tables[0].under(one) for one in sample] for sample in samples]
        all_tables = [*self._tables, *(one for sample in self._sampled for one in sample)]
        self._grid = grid_for(all_tables, settings.period, settings.maturity)
        self._curves = [curves_of(one, self._grid) for one in self._tables]
        if len(self._curves) > 1 and (len(settings.lgd) > 1 or settings.stages_differ):
            runs = tuple(self._curves)
        else:
            runs, weights = (mean_curves(self._curves, weights, self._grid),), np.ones(1)
        self.source = Pooled(self._grid, settings.accrue, runs, weights, has_hazards=not self._tables)

    def totals(self, provisions: list[Provision], executor: Executor | None) -> Array:
        if not self._tables:
            return np.sum([one.totals for one in provisions], axis=0)[None]
        sums = functools.reduce(added, (one.sums for one in provisions))
        multipliers = [Curves(*run) for run in zip(*sums, strict=True)]
        multipliers *= len(self._curves) // len(multipliers)

        def under(curves: list[Curves]) -> list[float]:
            return list(map(total_of, curves, multipliers))

        sampled = (under([curves_of(one, self._grid) for one in sample]) for sample in self._sampled)
        return np.array([under(self._curves), *sampled])

    def _table(self, sums: tuple[Array, ...]) -> tuple[list[Label], Array]:
        flows, due = sums
        count = self._grid.periods + 1
        times = np.arange(count) * self._grid.period
        names, balances = [], []
        for k, scale in enumerate(self._tables[0].scales):
            by_scenario = (
                weight * np.einsum("it,tij->tj", due[scale.rows, :count], table.scales[k].chain.matrices(times))
                for weight, table in zip(self._weights, self._tables, strict=True)
            )
            kept = [i for i, state in enumerate(scale.chain.states) if i != scale.chain.default and _has_balance(state)]
            names += [scale.name_of(scale.chain.states[i]) for i in kept]
            balances.append(functools.reduce(np.add, by_scenario)[:, kept])
        return names, np.hstack([np.pad(flows[: count - 1], ((1, 0), (0, 0))), *balances])

    def by_period(self) -> dict[str, Array]:
        if self._tables:
            return super().by_period()
        curves = loan_curves_of(DefaultCurves(1.0, -np.expm1(-self.row)))
        plan = LoanPlan(self.settings, [curves], [], self._weights, notes=[])
        plan.floors = self.floors
        return plan.by_period()


class LoanPlan(_OneSource):
    """For loans with their own curves. The scenarios of the `models` follow one another, as do each sample's."""

    def __init__(
        self,
        settings: Settings,
        models: list[LoanCurves],
        samples: list[list[LoanCurves]],
        weights: Array,
        notes: list[Note],
    ) -> None:
        self.settings, self.curves, self._samples = settings, tuple(models), samples
        for model in models:
            self.row = loan_states(settings.portfolio, model, notes)
        first = models[0]
        self.in_default = self.row == first.default
        self._balance_states = [i for i, state in enumerate(first.states) if i != first.default and _has_balance(state)]
        last = float(settings.maturity.max())
        self.source = source = ByLoan(
            period=settings.period,
            periods=periods_to(last, settings.period),
            last=last,
            accrue=settings.accrue,
            weights=weights,
            balance_states=self._balance_states,
        ).under(models)
        numbers = _FIGURES_A_RUN * len(models)
        self.parts = max((one.pieces(own, numbers) for one, own in zip(models, source.dynamics, strict=True)), key=len)

    def _draws_for(self, piece: Piece, samples: list[list[LoanCurves]]) -> Piece:
        draws = (tuple(one.at(piece.loans).sharing(piece.curves[0]) for one in sample) for sample in samples)
        return piece._replace(draws=tuple(draws))

    def provisions(self, staging: Staging | None, executor: Executor | None) -> Iterator[Provision]:
        """A piece that has to be sent takes all its draws along, so that the book is sent once."""
        if not (self._samples and is_remote(executor)):
            return super().provisions(staging, executor)
        pieces = [self._draws_for(piece, self._samples) for piece in self.pieces()]
        return self.run(_provide_with_draws, (self.source, staging), pieces, executor)

    def totals(self, provisions: list[Provision], executor: Executor | None) -> Array:
        """On threads each task is one draw, so that Ctrl-C need not wait for the others."""
        own = np.sum([one.totals for one in provisions], axis=0)
        if not self._samples:
            return own[None]
        if is_remote(executor):
            return np.vstack([own, *functools.reduce(added, (one.sums for one in provisions))])
        staged = [
            piece._replace(is_lifetime=provision.is_lifetime)
            for piece, provision in zip(self.pieces(), provisions, strict=True)
        ]
        totals = [own]
        with progress(len(self._samples), "draws") as advance:
            for sample in self._samples:
                pieces = [self._draws_for(piece, [sample]) for piece in staged]
                totals += functools.reduce(added, self.run(_sampled_totals, (self.source,), pieces, executor))
                advance(1)
        return np.array(totals)

    def _table(self, sums: tuple[Array, ...]) -> tuple[list[Label], Array]:
        return [self.curves[0].states[i] for i in self._balance_states], sums[0]


def _sampled_totals(source: ByLoan, piece: Piece) -> tuple[Array, ...]:
    """Under each of a staged piece's draws."""
    return tuple(provide(source.under(draw), None, piece._replace(curves=draw)).totals for draw in piece.draws)


def _provide_with_draws(source: ByLoan, staging: Staging | None, piece: Piece) -> Provision:
    """Its sums are the totals under the draws."""
    found = provide(source, staging, piece)
    return found._replace(sums=_sampled_totals(source, piece._replace(is_lifetime=found.is_lifetime)))
