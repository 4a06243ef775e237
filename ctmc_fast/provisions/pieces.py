"""The provision on one *piece* of a book: as many loans as take bounded time and memory.

A *source* gives their PDs and losses in one or more *runs*. A run is a scenario, or the weighted mean of them all if
the book is pooled by grade and nothing else differs between them.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import LIFETIME, TWELVE_MONTH, Terms
from ..kernels.portfolio.provisions import LOSSES, PDS
from ..loans.amortisation import Amortisation
from ..loans.curves import LoanCurves
from .staging import Stages, Staging, YearlyPds, horizon_of, staged, yearly_pd


class Piece(NamedTuple):
    """Arrays are by loan. A whole book is held in the same way, without the last four fields."""

    exposure: Array  # At default.
    lgd: tuple[Array, ...]  # In a default today: for all runs, or for each.
    amortisation: Amortisation
    discount_rate: Array | None
    original_pd: Array | None
    floors: Stages
    is_lost: Array  # Whether it loses LGD × exposure for certain.
    is_lifetime: Array  # (1 or runs, loans): whether its provision is its lifetime loss
    loans: slice = slice(None)
    row: Array = np.empty(0)  # Its row, its state, or its hazard if it has only a PD.
    curves: tuple[LoanCurves, ...] = ()  # If loans have their own.
    draws: tuple[tuple[LoanCurves, ...], ...] = ()  # The sampled models that travel with it, each laid out as `curves`.

    @property
    def maturity(self) -> Array:
        return self.amortisation.maturity

    def at(self, loans: slice | Array) -> "Piece":
        """Some of a book's loans."""
        return Piece(
            exposure=self.exposure[loans],
            lgd=tuple(lgd[loans] for lgd in self.lgd),
            amortisation=self.amortisation.at(loans),
            discount_rate=None if self.discount_rate is None else self.discount_rate[loans],
            original_pd=None if self.original_pd is None else self.original_pd[loans],
            floors=Stages(self.floors.stage[loans], self.floors.reason[loans]),
            is_lost=self.is_lost[loans],
            is_lifetime=self.is_lifetime[:, loans],
        )

    def terms(self, period: float, accrue: bool) -> Terms:
        loans = self.amortisation
        rate = np.zeros(len(self.maturity)) if loans.rate is None else loans.rate
        discount = np.log1p(rate * period) / period if self.discount_rate is None else np.log1p(self.discount_rate)
        return loans.terms(period, discount=discount, accrual=rate if accrue else np.zeros(len(rate)))

    def performing(self) -> Array:
        """The exposure that is not yet lost."""
        return np.where(self.is_lost, 0.0, self.exposure)

    def at_stake(self, runs: int) -> Array:
        """``(runs, loans)``: LGD times that."""
        return np.broadcast_to(self.performing() * np.array(self.lgd), (runs, len(self.exposure)))

    def lost(self, weights: Array) -> tuple[float, float, float]:
        """The flows of the loans that are already lost, which nothing discounts."""
        exposure = self.exposure[self.is_lost]
        loss = float(_weighted(weights, np.array([np.sum(exposure * lgd[self.is_lost]) for lgd in self.lgd])))
        return float(exposure.sum()), loss, loss


class Source(Protocol):
    @property
    def weights(self) -> Array:
        """By run."""

    def figures(self, piece: Piece) -> tuple[Array, tuple[Array, ...]]:
        """``(runs, figures, horizons, loans)``; and any sums over the loans, which may depend on their stages."""

    def project(self, piece: Piece) -> tuple[Array, ...]:
        """The sums that a table by period is made from."""


class Provision(NamedTuple):
    """Losses and PDs are weighted over the runs."""

    ecl: Array
    by_run: Array  # (runs, loans): the provision of each loan that is not yet lost
    losses: Array  # (horizons, loans)
    pds: Array  # (horizons, loans)
    stages: Stages
    is_lifetime: Array
    totals: Array  # By run: that of the loans not yet lost.
    lost: Array  # By each of the piece's LGDs: that of the others.
    sums: tuple[Array, ...]


def _weighted(weights: Array, by_run: Array) -> Array:
    return by_run[0] if len(by_run) == 1 else np.einsum("s,s...->...", weights, by_run)


def _staged(staging: Staging, piece: Piece, weights: Array, pds: Array) -> tuple[Stages, Array]:
    """From the PDs ``(runs, horizons, loans)``. With the loans' stages goes their new `is_lifetime`."""
    assert piece.original_pd is not None
    horizon = horizon_of(staging)
    weighted = yearly_pd(_weighted(weights, pds[:, horizon]), piece.maturity, horizon)
    by_run = yearly_pd(pds[:, horizon], piece.maturity, horizon) if staging.by_scenario else weighted[None]
    return staged(staging, piece.floors, YearlyPds(by_run, weighted, piece.original_pd))


def provide(source: Source, staging: Staging | None, piece: Piece) -> Provision:
    weights, stages = source.weights, piece.floors
    figures, sums = source.figures(piece)
    if staging is not None and piece.original_pd is not None:
        stages, is_lifetime = _staged(staging, piece, weights, figures[:, PDS])
        piece = piece._replace(is_lifetime=is_lifetime)
        if sums:
            figures, sums = source.figures(piece)
    by_run = np.where(piece.is_lifetime, figures[:, LOSSES, LIFETIME], figures[:, LOSSES, TWELVE_MONTH])
    totals = by_run.sum(axis=1)
    ecl, mean = _weighted(weights, by_run), _weighted(weights, figures)
    lost = np.flatnonzero(piece.is_lost)
    certain = np.array([piece.exposure[lost] * lgd[lost] for lgd in piece.lgd])
    ecl[lost] = mean[LOSSES][:, lost] = _weighted(weights, certain)
    mean[PDS][:, lost] = 1.0
    return Provision(
        ecl=ecl,
        by_run=by_run,
        losses=mean[LOSSES],
        pds=mean[PDS],
        stages=stages,
        is_lifetime=piece.is_lifetime,
        totals=totals,
        lost=certain.sum(axis=1),
        sums=sums,
    )
