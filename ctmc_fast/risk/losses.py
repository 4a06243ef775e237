"""The result of either engine."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Self, overload

import numpy as np

from ..base import checks
from ..base.errors import InputError
from ..base.figure import Figure
from ..base.hints import ArrayLike, Column, Executor, Label
from ..base.notes import Note
from ..base.storable import Storable
from ..base.stored import AnySubclass, Derived, Floats
from ..base.text import with_notes
from ..kernels.base.jit import Array
from ..portfolio.positions import Portfolio, need_portfolio
from . import engines
from .contributions import SPLIT_MEASURES, Contributions, contributions
from .incremental import incremental
from .integration import parts as integrated
from .integration.spectrum import Spectrum
from .packing.resizing import resized
from .sampling.distribution import MEASURES, Distribution
from .sampling.replay import Drawn, Replay
from .sampling.standard_errors import INDEPENDENT, SamplingDesign, expect_sample
from .scenarios import scenario_factors, scenario_losses
from .tail_factors import tail_factors

_LARGEST_SCALE = 1e12


@dataclasses.dataclass(frozen=True, eq=False)
class Losses(Storable):
    """The distribution of a portfolio's loss, as `simulate_losses` returns them.

    A loss is positive and a gain is negative, in the unit of the exposures. The expected loss is not subtracted. The
    methods give the value at risk (VaR), the expected shortfall (ES) and other measures, each with its standard error.
    A level with too few scenarios beyond it gives a `PrecisionWarning`.

    A saved result does not hold the portfolio. So after `load`, `contributions`, `incremental`, `resized`,
    `tail_factors` and the scenarios' details are not available.

    Attributes
    ----------
    losses : ndarray
        The loss over the whole horizon in each scenario. Use all the scenarios, with their weights. A slice of them may
        be biased. An integrated run has no scenarios, so these are then evenly spaced losses, and a loss of 0.
    weights : ndarray
        The weight of each loss. The weights are all 1 if there was neither importance sampling nor a precision, and
        otherwise they average about 1. In an integrated run, each is in proportion to the probability of its loss.
    notes : tuple of Note
        What was assumed, and any warning that was given.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> book = cf.read_portfolio("examples/loans.csv")
    >>> losses = cf.simulate_losses(book, importance_sampling=True, rng=1)
    >>> measures = {
    ...     "Expected loss": losses.expected_loss(),
    ...     "Standard deviation": losses.standard_deviation(),
    ...     "VaR at 99.9%": losses.value_at_risk(0.999),
    ...     "ES at 97.5%": losses.expected_shortfall(0.975),
    ...     "Economic capital": losses.economic_capital(0.999),
    ... }
    >>> for name, figure in measures.items():
    ...     print(f"{name:20}{round(figure, -2):6,.0f}")
    Expected loss          300
    Standard deviation     600
    VaR at 99.9%         4,200
    ES at 97.5%          2,600
    Economic capital     3,900
    >>> print(f"{losses.tail_probability(1000):.0%}")
    12%

    Where the risk comes from, and what a new loan would add to ES:

    >>> print(losses.contributions(by="sector").to_frame()[["value"]].round(-2))
               value
    Industry   400.0
    Retail    1500.0
    Energy     700.0
    >>> print(f"The factor averages {losses.tail_factors()[0]:.1f} beyond VaR.")
    The factor averages -2.8 beyond VaR.
    >>> print(f"{losses.incremental(cf.Portfolio([100], pd=0.02, lgd=0.5)):.0f}")
    4
    """

    losses: Floats
    weights: Floats
    notes: tuple[Note, ...]
    _is_stressed: bool = dataclasses.field(default=False, kw_only=True)
    _finished: Derived[engines.Finished | None] = None
    _design: AnySubclass[SamplingDesign] = INDEPENDENT
    _spectrum: Spectrum | None = dataclasses.field(default=None, kw_only=True)

    @functools.cached_property
    def _distribution(self) -> Distribution | Spectrum:
        if self._finished is not None:
            return self._finished.distribution
        return self._spectrum or Distribution(self.losses, self.weights, self._design)

    @property
    def engine(self) -> str:
        """The engine that gave these losses: `"integrate"` or `"simulate"`."""
        return "simulate" if self._spectrum is None else "integrate"

    def expected_loss(self) -> Figure:
        """Give the mean loss over the horizon.

        Returns
        -------
        Figure
            The expected loss, with its standard error.
        """
        return self._distribution.mean()

    def standard_deviation(self) -> Figure:
        """Give the standard deviation of the loss, which is also called the unexpected loss.

        Returns
        -------
        Figure
            The standard deviation, with its standard error.
        """
        return self._distribution.standard_deviation()

    def value_at_risk(self, level: float = 0.999) -> Figure:
        """Give the value at risk (VaR): the least loss that is exceeded with a probability of at most `1 - level`.

        Parameters
        ----------
        level
            The confidence level, such as 0.999 for 99.9%.

        Returns
        -------
        Figure
            The lower quantile of the loss at that level, with its standard error.
        """
        return self._distribution.value_at_risk(self._distribution.checked_level(level, "var"))

    def expected_shortfall(self, level: float = 0.975) -> Figure:
        """Give the expected shortfall (ES): the mean loss in the worst `1 - level` of outcomes.

        It is computed from the value at risk (VaR) as `VaR + E[max(loss - VaR, 0)] / (1 - level)`, which stays right
        when many scenarios have the same loss.

        Parameters
        ----------
        level
            The confidence level, such as 0.975 for 97.5%.

        Returns
        -------
        Figure
            The expected shortfall, with its standard error.
        """
        return self._distribution.expected_shortfall(self._distribution.checked_level(level, "es"))

    def economic_capital(self, level: float = 0.999) -> Figure:
        """Give the value at risk less the expected loss, since provisions and margins are meant to cover the latter.

        Parameters
        ----------
        level
            The confidence level of the value at risk, such as 0.999 for 99.9%.

        Returns
        -------
        Figure
            The economic capital, with its standard error.
        """
        return self._distribution.economic_capital(self._distribution.checked_level(level, "var"))

    def tail_probability(self, loss: float) -> Figure:
        """Give the probability of losing more than a certain amount.

        Parameters
        ----------
        loss
            The amount, in the unit of the exposures.

        Returns
        -------
        Figure
            The probability, from 0 to 1, with its standard error.
        """
        return self._distribution.tail_probability(checks.number(loss, "loss", -np.inf, np.inf, "an amount of money"))

    def mean_of(self, function: Callable[[Array], ArrayLike]) -> Figure:
        """Give the mean of any function of the loss, such as the loss of a tranche.

        Parameters
        ----------
        function
            It takes an array of losses, and returns a number for each.

        Returns
        -------
        Figure
            The mean, with its standard error.

        Examples
        --------
        >>> import numpy as np
        >>> import ctmc_fast as cf
        >>> pool = cf.Portfolio([1] * 100, pd=0.02)
        >>> losses = cf.simulate_losses(pool, correlation=0.2, precision=0.0025, rng=1)
        >>> mezzanine = losses.mean_of(lambda loss: np.clip(loss - 3, 0, 4) / 4)
        >>> print(f"The tranche from 3 to 7 loses {mezzanine:.1%} on average.")
        The tranche from 3 to 7 loses 12.1% on average.
        """
        if not callable(function):
            raise InputError(f"function is a {type(function).__name__}; pass one that takes an array of losses.")

        def checked(losses: Array) -> Array:
            values = checks.floats(function(losses.copy()), "What function returned")
            if values.shape != losses.shape:
                raise InputError(
                    f"function returned shape {values.shape} for {len(losses):,} losses; it must give one each."
                )
            checks.finite(values, "function", lambda k: f"Its value at a loss of {losses[k]:g}")
            return values

        return self._distribution.mean_of(checked)

    def resized(self, scale: ArrayLike) -> Losses:
        """Give the same run with each position multiplied by a number.

        It uses the same paths of the factors, so its figures change smoothly with the scale, as an optimiser needs.

        Parameters
        ----------
        scale
            One number for all positions, or one for each in the portfolio's order. 0 leaves a position out, and a
            negative number turns it round.

        Returns
        -------
        Losses
            Those of the resized portfolio.

        Examples
        --------
        >>> import ctmc_fast as cf
        >>> book = cf.read_portfolio("examples/loans.csv")
        >>> losses = cf.simulate_losses(book, precision=0.0025, rng=1)
        >>> halved = losses.resized([0.5 if sector == "Retail" else 1 for sector in book.sector])
        >>> before, after = (round(run.expected_shortfall(), -2) for run in (losses, halved))
        >>> print(f"ES falls from {before:,.0f} to {after:,.0f}.")
        ES falls from 2,600 to 1,900.
        """
        finished = self._need_book("be resized. Simulate the portfolio again")
        prepared = engines.prepared_in(finished)
        n = len(prepared.portfolio)
        rule = f"one number, or one for each of the {n:,} positions"
        scales = checks.spread(checks.floats(scale, "scale"), (n,), "scale", rule)
        checks.within(scales, "scale", -_LARGEST_SCALE, _LARGEST_SCALE, "finite")
        return losses_of(engines.again(finished, resized(prepared, scales)))

    def scenario_losses(self, *, by: str | Column | None = None, scenarios: ArrayLike | slice | None = None) -> Array:
        """Give each scenario's loss by position, by group or by period, as an optimiser or a waterfall needs it.

        The scenarios of a simulated run are run again. Each row adds up to that scenario's entry of `losses`, and
        counts with its entry of `weights`.

        Parameters
        ----------
        by
            How to group the positions, as in `contributions`, with the groups in order of first appearance. `"period"`
            gives the steps, or the times between resets, with each loss at the end of its period. By default there is a
            column for each position.
        scenarios
            The scenarios to give: True or False for each, a list of their numbers, or a slice. By default all.

        Returns
        -------
        ndarray
            A row for each scenario, and a column for each position, group or period.

        Examples
        --------
        >>> import ctmc_fast as cf
        >>> book = cf.Portfolio([100, 50, 20], pd=[0.005, 0.03, 0.2])
        >>> run = cf.simulate_losses(book, rng=1)
        >>> print(run.scenario_losses(scenarios=run.losses == 150)[:2])
        [[100.  50.   0.]
         [100.  50.   0.]]
        """
        return scenario_losses(self._need_scenarios(), by, scenarios)

    def scenario_factors(self, *, scenarios: ArrayLike | slice | None = None) -> Array:
        """Give the systematic factors in each scenario of a simulated run, in standard deviations.

        Under importance sampling they lean towards bad times, so use them with the `weights`.

        Parameters
        ----------
        scenarios
            The scenarios to give, as in `scenario_losses`. By default all.

        Returns
        -------
        ndarray
            A row for each scenario and a column for each factor, over the horizon. A run with several steps has an axis
            for those between the two.

        Examples
        --------
        >>> import ctmc_fast as cf
        >>> run = cf.simulate_losses(cf.Portfolio([1] * 1000, pd=0.02), rng=1)
        >>> factor = run.scenario_factors(scenarios=run.losses > 80)
        >>> print(f"In the bad years, the factor's mean is {factor.mean():.0f}")
        In the bad years, the factor's mean is -2
        """
        return scenario_factors(self._need_scenarios(), scenarios)

    def tail_factors(self, level: float = 0.999) -> dict[Label, Figure]:
        """Give each systematic factor's mean in the worst scenarios, as a reverse stress test.

        The values can be passed to another simulation as `given`.

        Parameters
        ----------
        level
            The confidence level. The scenarios beyond the value at risk at this level are averaged.

        Returns
        -------
        dict
            Maps each factor's name to a `Figure`: its mean over the horizon, in standard deviations. Factors with no
            names are numbered from 0.
        """
        finished = self._need_book("tell its factors. Simulate the portfolio again")
        level = self._distribution.checked_level(level, "es")
        return (
            tail_factors(*finished, level) if isinstance(finished, Drawn) else integrated.tail_factors(finished, level)
        )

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
        """Split the expected shortfall (ES), or another measure of risk, among positions or groups of them.

        A contribution is also the rate at which the measure changes as its positions grow in proportion.

        Parameters
        ----------
        level
            The confidence level. The default is 0.975 for any measure, so pass 0.999 to split the usual VaR.
        by
            How to group the positions: `"position"`, `"obligor"`, `"rating"`, the name of another column of the
            portfolio, or a label for each position.
        measure
            `"es"`; `"var"`, the value at risk (VaR); `"expected_loss"`; or `"capital"`, which is VaR less the expected
            loss. The parts of the expected loss are exact, so in a simulation their sum lacks the noise of the run's.
            With `step`, or with factors that were given by scenario, they are means over the scenarios.
        precision
            The relative standard error to reach in each of the largest contributions, those that together make up nine
            tenths of the total. If that takes more scenarios, the contributions may add up to the total of those
            scenarios, which is more precise than this run's. By default no precision is aimed at, and a
            `PrecisionWarning` says if the largest contributions are rough.
        workers
            The number of threads, by default as in the simulation. The result does not depend on it.
        executor
            A `concurrent.futures` executor or a Dask client to run the work on. By default it runs in this process. The
            result does not depend on it.

        Returns
        -------
        Contributions
            A contribution for each label, in order of first appearance.
        """
        return contributions(
            self._need_book("be split. Save the contributions themselves"),
            checks.level(level),
            by=by,
            measure=checks.choice(measure, "measure", SPLIT_MEASURES),
            precision=checks.precision(precision),
            workers=workers,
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
        """Give the change in expected shortfall (ES) or value at risk (VaR) that some trades would make.

        Parameters
        ----------
        trades
            The positions to add. A trade whose obligor is in the portfolio migrates and defaults with that obligor, so
            a sale is a negative exposure to it. Any other trade is on a new obligor.
        level
            The confidence level. The default is 0.975 for either measure, so pass 0.999 for the usual VaR.
        measure
            `"es"` or `"var"`.
        liquidity_horizon
            For trades on new obligors, the years between resets: one number, one for each trade, or the name of a
            column of the trades. Each must be one of the liquidity horizons that the simulation used. By default it is
            the simulation's own.
        by
            How to group the trades, as in `contributions`. Each group is then added to the portfolio by itself. By
            default all the trades are added together.
        precision
            The relative standard error to reach in the change, such as 0.01 for 1%. More scenarios are drawn as needed.
            By default no precision is aimed at.

        Returns
        -------
        Figure or dict
            The change, which is positive if the risk rises. With `by`, a mapping from each label to its change.
        """
        finished = self._need_book("price trades. Simulate the portfolio again")
        need_portfolio(trades, "trades")
        measure = checks.choice(measure, "measure", MEASURES)
        return incremental(
            finished,
            trades,
            self._distribution.checked_level(level, measure),
            by=by,
            measure=measure,
            liquidity_horizon=liquidity_horizon,
            precision=checks.precision(precision),
        )

    def _need_book(self, purpose: str) -> engines.Finished:
        if self._finished is None:
            raise InputError(f"Saved losses do not hold the book, so they cannot {purpose}.")
        return self._finished

    def _need_scenarios(self) -> Replay:
        finished = self._need_book("be run again. Simulate the portfolio again")
        if not isinstance(finished, Drawn):
            raise InputError("This run was integrated, so it has no scenarios. Run it with `engine='simulate'`.")
        return finished.replay

    def __repr__(self) -> str:
        head = f"Losses: {self._distribution.described()}; expected loss {self.expected_loss()}"
        return with_notes(head, self.notes)

    def _checked(self) -> Self:
        expect_sample(self.losses, self.weights)
        self._design.expect_fit_for(self.losses)
        return self


def losses_of(finished: engines.Finished) -> Losses:
    prepared, found = engines.prepared_in(finished), finished.distribution
    losses, weights = found.as_scenarios() if isinstance(found, Spectrum) else (found.losses, found.weights)
    return Losses(
        losses=checks.frozen(losses),
        weights=checks.frozen(weights),
        notes=tuple(dict.fromkeys(prepared.held_notes.notes)),
        _is_stressed=len(prepared.timeline.fixed_values) > 0 and len(prepared.timeline.given) <= 1,
        _finished=finished,
        _design=INDEPENDENT if isinstance(found, Spectrum) else found.design,
        _spectrum=found if isinstance(found, Spectrum) else None,
    )
