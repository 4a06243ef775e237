"""The result of a simulation."""

import dataclasses
import functools
from typing import overload

import numpy as np

from .. import checks
from ..errors import InputError
from ..figure import Figure
from ..hints import ArrayLike, Column, Executor, Label
from ..kernels.base.jit import Array
from ..notes import Note
from ..portfolio.positions import Portfolio, need_portfolio
from ..storable import Storable
from ..text import with_notes
from .contributions import Contributions, contributions
from .incremental import incremental, incremental_by
from .replay import Drawn, Replay
from .sampling.distribution import MEASURES, Distribution
from .sampling.standard_errors import INDEPENDENT, Design
from .second_sample import drawn_for
from .tail_factors import tail_factors


@dataclasses.dataclass(frozen=True, eq=False)
class Losses(Storable):
    """Simulated portfolio losses. A loss is positive, with the expected loss left in.

    Attributes
    ----------
    losses, weights : (scenarios,)
        A weighted sample of the loss over the whole horizon. Use all of it, with its weights, since a slice may be
        biased. The weights are 1 with neither importance sampling nor a precision, and otherwise average about 1. If
        the run simulated one period and added up copies of it, the losses are evenly spaced, and each weight is in
        proportion to the chance of that loss.
    notes : tuple of Note
    """

    losses: Array
    weights: Array
    notes: tuple[Note, ...]
    _replay: Replay | None = None
    _design: Design = INDEPENDENT

    @functools.cached_property
    def _distribution(self) -> Distribution:
        return Distribution(self.losses, self.weights, self._design)

    def expected_loss(self) -> Figure:
        return self._distribution.mean()

    def standard_deviation(self) -> Figure:
        return self._distribution.standard_deviation()

    def value_at_risk(self, level: float = 0.999) -> Figure:
        """The lower quantile: the least loss that is exceeded with a chance of at most ``1 - level``."""
        return self._distribution.value_at_risk(self._distribution.checked_level(level))

    def expected_shortfall(self, level: float = 0.975) -> Figure:
        """``VaR + E[(L - VaR)⁺] / (1 - level)``, which stays right when losses have ties."""
        return self._distribution.expected_shortfall(self._distribution.checked_level(level))

    def economic_capital(self, level: float = 0.999) -> Figure:
        """Value at risk less the expected loss, which provisions and margins are meant to cover."""
        return self._distribution.economic_capital(self._distribution.checked_level(level))

    def tail_probability(self, loss: float) -> Figure:
        """The chance of losing more than `loss`."""
        return self._distribution.tail_probability(checks.number(loss, "loss", -np.inf, np.inf, "an amount of money"))

    def tail_factors(self, level: float = 0.999) -> dict[Label, Figure]:
        """Each factor's mean in the scenarios beyond that level, in standard deviations over the horizon.

        This is a reverse stress test. Its values can be passed to a simulation as `given`. Factors with no names are
        numbered from 0.
        """
        replay = self._need_replay("tell its factors. Simulate the portfolio again")
        level = self._distribution.checked_level(level)
        return tail_factors(*drawn_for(Drawn(replay, self._distribution), level), level)

    def contributions(
        self,
        level: float = 0.975,
        *,
        by: str | Column = "position",
        measure: str = "es",
        precision: float | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
    ) -> Contributions:
        """Split the expected shortfall, or with ``measure="var"`` the value at risk, by replaying the tail.

        `by` is ``"position"``, ``"obligor"``, ``"rating"``, the name of another column of the portfolio, or a label
        for each position. Labels come in order of first appearance.

        `precision` is the relative standard error to reach in each of the largest parts that make up nine tenths of
        the total. If that takes more scenarios, the parts add up to their total, which is closer than this run's.
        """
        replay = self._need_replay("be split. Save the contributions themselves")
        return contributions(
            Drawn(replay if workers is None else replay._replace(workers=workers), self._distribution),
            self._distribution.checked_level(level),
            by=by,
            measure=checks.choice(measure, "measure", MEASURES),
            precision=checks.precision(precision),
            executor=executor,
        )

    @overload
    def incremental(
        self,
        trades: Portfolio,
        level: float = 0.975,
        *,
        measure: str = "es",
        liquidity_horizon: ArrayLike | str | None = None,
        by: None = None,
        precision: float | None = None,
    ) -> Figure: ...

    @overload
    def incremental(
        self,
        trades: Portfolio,
        level: float = 0.975,
        *,
        measure: str = "es",
        liquidity_horizon: ArrayLike | str | None = None,
        by: str | Column,
        precision: float | None = None,
    ) -> dict[Label, Figure]: ...

    def incremental(
        self,
        trades: Portfolio,
        level: float = 0.975,
        *,
        measure: str = "es",
        liquidity_horizon: ArrayLike | str | None = None,
        by: str | Column | None = None,
        precision: float | None = None,
    ) -> Figure | dict[Label, Figure]:
        """The change in ES, or with ``measure="var"`` in VaR, that adding all the `trades` would make.

        A trade whose obligor is in the portfolio moves with it, so a sale is a negative exposure to that obligor. Any
        other is on a new name, with the run's `liquidity_horizon` unless one is given here.

        With `by`, which is as for `contributions`, each group of trades is added by itself, and the result maps each
        label to its change. More scenarios are drawn as needed to reach the relative standard error `precision`.
        """
        first = Drawn(self._need_replay("price trades. Simulate the portfolio again"), self._distribution)
        need_portfolio(trades, "trades")
        work_out = incremental if by is None else functools.partial(incremental_by, by=by)
        return work_out(
            first,
            trades,
            self._distribution.checked_level(level),
            measure=checks.choice(measure, "measure", MEASURES),
            liquidity_horizon=liquidity_horizon,
            precision=checks.precision(precision),
        )

    def _need_replay(self, purpose: str) -> Replay:
        if self._replay is None:
            raise InputError(f"Saved losses do not hold the book, so they cannot {purpose}.")
        return self._replay

    def __repr__(self) -> str:
        head = f"Losses: {self._distribution.described()}; expected loss {self.expected_loss()}"
        return with_notes(head, self.notes)


def distribution_of(result: Losses) -> Distribution:
    return result._distribution
