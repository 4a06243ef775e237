"""A provision's *plan*: a *section* for each part of the bound model, with its source and its pieces."""

import abc
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.execution import Runner
from ..base.hints import Executor, Label
from ..base.notes import Note
from ..base.parallel import progress, slices
from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import SLACK
from ..loans.curves import LoanCurves
from ..loans.lgd_curve import LgdCurve
from ..portfolio.binding import Part
from .pieces import Piece, Provision, Source, provide
from .staging import Staging

FLOWS = ("defaults", "loss", "discounted_loss")  # In the kernel's order.
_LOANS_A_PIECE = 1 << 15


class ProvisionSettings(NamedTuple):
    weights: Array  # By scenario.
    period: float
    accrue: bool
    stages_differ: bool  # By scenario.
    lgd_curves: tuple[LgdCurve | None, ...]  # By scenario.
    workers: int | None


def added(total: tuple[Array, ...], more: tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(map(np.add, total, more))


class Section(abc.ABC):
    """A subclass sets these attributes."""

    source: Source
    row: Array  # As in `Piece`.
    curves: Sequence[LoanCurves] = ()

    def __init__(self, part: Part, book: Piece, settings: ProvisionSettings) -> None:
        """`book` has just the part's loans."""
        self.place = part.place_of(slice(None))  # Of its loans in the whole book.
        self.segment, self.book, self.settings = part.segment, book, settings
        self.cuts = slices(len(book.maturity), _LOANS_A_PIECE)  # The loans of each piece.

    def pieces(self) -> list[Piece]:
        return [
            self.book.at(cut)._replace(loans=cut, row=self.row[cut], curves=tuple(one.at(cut) for one in self.curves))
            for cut in self.cuts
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
        """For each piece."""
        return self.run(provide, (self.source, staging), self.pieces(), executor)

    def totals(self, provisions: list[Provision], executor: Executor | None) -> Array:
        """``(1 + draws, scenarios)``: of the loans not yet lost, under the model and then under each draw.

        The `provisions` need only their `is_lifetime`, `totals` and `sums`.
        """
        return np.sum([one.totals for one in provisions], axis=0)[None]

    def doubts(self, is_lifetime: Array) -> list[Note]:
        """Any about the model that take a provision to see. `is_lifetime` is as in `Piece`."""
        return []

    def scenarios_apart(self) -> Source:
        """With a run for each scenario."""
        return self.source

    def by_scenario(self, is_lifetime: Array) -> Array:
        """``(scenarios, loans)``: the provisions, worked out afresh."""
        pieces = [piece._replace(is_lifetime=is_lifetime[:, piece.loans]) for piece in self.pieces()]
        found = np.hstack([one.by_run for one in self.run(provide, (self.scenarios_apart(), None), pieces, None)])
        return np.where(self.book.is_lost, self.book.exposure * np.array(self.book.lgd), found)

    @abc.abstractmethod
    def by_period(self) -> tuple[Array, dict[Label, Array]]:
        """Of the loans not yet lost: the flows ``(times, FLOWS)``, and the balances in each state."""

    def projection(self) -> tuple[Array, ...]:
        """The source's sums over all the pieces."""
        by_piece = self.run(type(self.source).project, (self.source,), self.pieces(), executor=None)
        return functools.reduce(added, by_piece)


class ProvisionPlan(NamedTuple):
    sections: list[Section]
    period: float
    is_lifetime: Array  # As in `Piece`, for the whole book.

    def by_scenario(self) -> Array:
        """``(scenarios, loans)``."""
        found = np.empty((len(self.sections[0].settings.weights), self.is_lifetime.shape[1]))
        for section in self.sections:
            found[:, section.place] = section.by_scenario(self.is_lifetime[:, section.place])
        return found

    def by_period(self) -> dict[str, Array]:
        """The columns of `CreditLoss.by_period`."""
        counts = [1 + int(np.ceil(one.book.maturity.max() / self.period - SLACK)) for one in self.sections]
        columns = {"years": np.arange(max(counts)) * self.period}
        all_flows = np.zeros((len(FLOWS), max(counts)))
        for section, count in zip(self.sections, counts, strict=True):
            flows, balances = section.by_period()
            flows[0] = section.book.lost(section.settings.weights)
            all_flows[:, :count] += flows[:count].T
            for state, balance in balances.items():
                name = f"{state} (balance)" if state in ("years", *FLOWS) else str(state)
                name += "" if section.segment == "" else f" ({section.segment})"
                columns[name] = np.pad(balance[:count], (0, max(counts) - count))
        return columns | dict(zip(FLOWS, all_flows, strict=True))
