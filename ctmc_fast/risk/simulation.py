"""Correlated migration and default, integrated or by Monte Carlo."""

from __future__ import annotations

import dataclasses

import numpy as np

from ..base import checks
from ..base.errors import InputError, listing, warn, warn_once
from ..base.figure import Figure
from ..base.hints import ArrayLike, Executor, Seed
from ..base.notes import Note
from ..portfolio.binding import bind
from ..portfolio.positions import Portfolio, need_portfolio
from ..portfolio.segments import Model
from ..portfolio.warnings import unused_liquidity_horizons
from . import engines
from .losses import Losses, losses_of
from .model.options import USUAL_CORRELATION, Options, Stress, Target, Yields, no_effect
from .model.schedule import checked_step, count_of_steps
from .model.stress import scenarios_given
from .packing.book import Prepared, checked_horizon, prepare
from .sampling.distribution import MEASURES, relative_error, title_of

NAME_THE_COLUMN = "To reset positions by it, pass `liquidity_horizon='liquidity_horizon'`."
USUAL_CAP = 5_000_000
_USUAL_SCENARIOS = 100_000
_BYTES_A_SCENARIO = 96.0  # With the room that the measures need.
_USUAL_LEVELS = (0.975, 0.999)


def check_size(portfolio: Portfolio, scenarios: int, precision: float | None) -> tuple[int, float | None]:
    need_portfolio(portfolio, "portfolio")
    count = checks.whole(scenarios, "scenarios")
    checks.fits_in_memory(_BYTES_A_SCENARIO * count, f"{count:,} scenarios", "Take fewer, with importance sampling.")
    return count, checks.precision(precision)


def number_of_scenarios(
    given: Stress | None,
    scenarios: int | None,
    *,
    steps: int,
    engine: str,
    precision: float | None,
    importance_sampling: bool | None,
) -> int | None:
    """The user's, or that of the scenarios whose factors were given."""
    wanted = None if scenarios is None else checks.whole(scenarios, "scenarios")
    if (count := scenarios_given(given, steps=steps, scenarios=wanted)) is None:
        return scenarios
    others = {
        "`precision=`": precision,
        "`importance_sampling=`": importance_sampling,
        "`engine='integrate'`": engine == "integrate",
    }
    if at_odds := [name for name, value in others.items() if value]:
        raise InputError(f"With factors that are given for each scenario, just those are run. Leave out {at_odds[0]}.")
    return count


def _targets(levels: ArrayLike) -> tuple[Target, ...]:
    given = np.atleast_1d(checks.floats(levels, "levels"))
    if given.ndim != 1 or not given.size:
        raise InputError(f"levels has shape {given.shape}; list one or more, such as (0.975, 0.999).")
    checked = sorted({checks.level(level, "each of levels") for level in given.tolist()})
    return tuple(Target(measure, level) for level in checked for measure in MEASURES)


def missed_precision(
    figures: dict[str, Figure], runs: list[Losses], cap: int, precision: float | None
) -> tuple[Note, ...]:
    """A note, if any of the named figures is less precise than was wanted."""
    errors = {name: relative_error(figure) for name, figure in figures.items()}
    missed = [
        f"{name} ({100 * error:.2g}%)" if error < 1 else name
        for name, error in errors.items()
        if precision is not None and error > precision
    ]
    if precision is None or not missed:
        return ()
    miss = f"the standard error is above {100 * precision:.3g}% for {listing(missed)}."
    if any(run.engine == "simulate" or 2 * run._distribution.scenarios > cap for run in runs):
        text = f"At the cap of {cap:,} scenarios, {miss} Raise `scenarios=` for closer figures."
    else:
        text = (
            f"At the limits of the integration, {miss} The figure may be close to 0 or to a gap in the losses. "
            "If one name dwarfs the others, try `engine='simulate'`."
        )
    return (Note(text, code="precision_missed"),)


def unused_floor(*books: Prepared) -> list[Note]:
    if not books[0].options.pd_floor or any(book.floor_binds for book in books):
        return []
    return [no_effect("pd_floor", "every position's PD is above it")]


def unused_resets(prepared: Prepared) -> list[Note]:
    if prepared.options.liquidity_horizon is None or prepared.resets:
        return []
    return [no_effect("liquidity_horizon", "no position is reset before the horizon")]


def _unused_options(prepared: Prepared, levels: ArrayLike) -> list[Note]:
    options = prepared.options
    notes = [*unused_floor(prepared), *unused_resets(prepared)]
    if options.yields is not None and options.mode.lower() == "default" and not prepared.has_cash_flows:
        notes.append(no_effect("yields", "only defaults are counted without `mode='migration'`"))
    if levels is not _USUAL_LEVELS and options.precision is None and not options.importance_sampling:
        notes.append(no_effect("levels", "there is neither a precision nor importance sampling to aim at them"))
    return notes


def simulate_losses(
    portfolio: Portfolio,
    chain: Model | None = None,
    *,
    mode: str = "default",
    horizon: float = 1.0,
    liquidity_horizon: ArrayLike | str | None = None,
    step: float | None = None,
    yields: Yields | None = None,
    correlation: str | float = USUAL_CORRELATION,
    factor_correlation: ArrayLike | None = None,
    copula: str = "gaussian",
    degrees_of_freedom: float | None = None,
    pd_floor: float | None = None,
    lgd_correlation: float = 0.0,
    rollover: bool = False,
    given: Stress | None = None,
    engine: str = "auto",
    importance_sampling: bool | None = None,
    scenarios: int | None = None,
    precision: float | None = None,
    levels: ArrayLike = _USUAL_LEVELS,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Losses:
    """Simulate the distribution of a portfolio's credit loss, in the factor model of CreditMetrics.

    Each obligor has a credit index `z = w·F + √(1 - wᵀΣw) ε`. Here F holds the systematic factors, Σ is their
    correlation matrix, w holds the obligor's loadings on them, and ε is its own noise. A low index means a downgrade or
    a default. The result gives the value at risk (VaR), the expected shortfall (ES) and other measures.

    Parameters
    ----------
    portfolio
        The positions.
    chain
        The model for the portfolio's ratings: a `Chain`, a fit, a `BySegment` with one for each segment, or a
        transition matrix that covers the horizon in whole steps. Unless it covers a year, give a matrix as
        `Transitions(matrix, horizon=...)`. When only defaults are counted, it may also be `DefaultCurves`, or one
        scenario of `LoanChains`. By default the portfolio's own one-year probabilities of default (PDs) are used.
    mode
        `"default"` counts losses from default alone. `"migration"` also counts gains and losses from changes of rating,
        and needs either `yields` or the portfolio's `values`.
    horizon
        The time over which losses are counted, in years.
    liquidity_horizon
        The years after which a position is reset to its first rating, again and again, which keeps a constant level of
        risk. Give one number, one for each position, or the name of a column of the portfolio. By default positions are
        held to the horizon. A position with a PD of 1 is never reset.
    step
        The years after which new factors are drawn, and each obligor goes on from the rating that it has reached. Such
        a run is simulated, and cannot have a `liquidity_horizon`. By default one draw covers the whole horizon, so all
        its years are good or bad together.
    yields
        A mapping from each rating to its yield, such as 0.03 for 3%. A change of rating then loses
        `exposure × (1 - exp(-Δyield × duration))`. Or give a DataFrame of zero rates, compounded yearly, with a row for
        each grade and a column for each tenor in years. Positions are then valued from their cash flows, by their
        `rate` and `maturity`. A position that is held is valued as it will be at the horizon, with less time left. With
        a `BySegment`, this may map each segment to its own yields. The portfolio's `values` override it.
    correlation
        The asset correlation, on a single factor. `"basel"` takes it from each obligor's PD by the Basel formula, and a
        number applies to every obligor. `"basel-as-loading"` uses the Basel figure as the loading itself, rather than
        as its square, as Smith and dos Reis do. The portfolio's loadings, if it has any, override this.
    factor_correlation
        The correlation matrix Σ of the factors, for a portfolio with loadings. By default the factors are independent.
    copula
        `"gaussian"`, or `"t"` for Student's t copula, under which many obligors default together more often.
    degrees_of_freedom
        Those of the t copula, which needs them. Fewer give a heavier tail.
    pd_floor
        The lowest one-year PD that any position may have, such as the 0.0003 of the Fundamental Review of the Trading
        Book (FRTB). It is scaled to other periods at a constant hazard rate. By default there is no floor.
    lgd_correlation
        Ties a random loss given default (LGD) to the factors, so that it is higher in bad times. Each LGD is driven by
        a latent normal variable, and this is the share of its variance, from 0 to 1, that comes from the systematic
        part of the obligor's index. At the default of 0, LGDs are independent of the factors.
    rollover
        Whether to renew whatever matures or is repaid within the horizon. By default a position loses only if its
        obligor defaults before its `maturity`, and a loan loses the balance that its `repayment` leaves by then.
    given
        A stress, on which every figure is then conditional. It maps factors, by name or by number from 0, to their
        values over the horizon in standard deviations: -2.33 is the worst year in a hundred. The other factors follow
        from their correlation with those. With `step`, a list with a value for each step is a path of stress, in which
        None leaves a step random. For scenarios of your own, give each factor a value for each scenario, or a row for
        each with a value for each step. Those set the number of scenarios. By default there is no stress.
    engine
        `"integrate"` draws only the factors, and integrates each obligor's own luck out. It always runs to a
        `precision`, by default 0.25%. `"simulate"` draws every obligor in every scenario. `"auto"` integrates a run to
        a precision, unless simulating would be sooner or is needed, and simulates a fixed number of `scenarios`.
    importance_sampling
        Whether a simulation shifts the factors towards large losses, and weights the scenarios to make up for it. This
        makes figures in the tail more precise. By default it does so only for a `precision`. False always simulates.
    scenarios
        The number of scenarios, by default 100,000. With a `precision` it is the most scenarios, or paths of the
        factors, to draw: by default 5,000,000.
    precision
        The relative standard error to reach in VaR and ES at each of the `levels`, such as 0.0025 for 0.25%. A miss
        gives a `PrecisionWarning`. By default the number of scenarios is fixed.
    levels
        The confidence levels that `precision` and importance sampling aim at. The result still gives any other level.
    rng
        A seed or a NumPy random generator. By default each call gives different draws.
    workers
        The number of threads, by default one for each core that this process may use. The result does not depend on it.
    executor
        A `concurrent.futures` executor or a Dask client to run the work on. By default it runs in this process. The
        result does not depend on it.

    Returns
    -------
    Losses
        The distribution of the loss, with methods for VaR, ES, contributions and the effect of trades.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> book = cf.Portfolio([100, 50, 20], pd=[0.005, 0.03, 0.2], lgd=0.6)
    >>> losses = cf.simulate_losses(book, rng=1)
    >>> print(f"Expected loss {losses.expected_loss():.1f}, VaR at 99% {losses.value_at_risk(0.99):.0f}")
    Expected loss 3.6, VaR at 99% 42

    The same book in the worst year in a hundred:

    >>> stressed = cf.simulate_losses(book, given={0: -2.33}, rng=1)
    >>> print(f"Expected loss {stressed.expected_loss():.0f}, VaR at 99% {stressed.value_at_risk(0.99):.0f}")
    Expected loss 13, VaR at 99% 72
    """
    engine = engines.checked_engine(engine, importance_sampling)
    horizon = checked_horizon(horizon)
    step = checked_step(step, horizon, liquidity_horizon)
    scenarios = number_of_scenarios(
        given,
        scenarios,
        steps=count_of_steps(horizon, step),
        engine=engine,
        precision=precision,
        importance_sampling=importance_sampling,
    )
    if precision is None and engine == "integrate":
        precision = engines.USUAL_PRECISION
    if scenarios is None:
        scenarios = _USUAL_SCENARIOS if precision is None else USUAL_CAP
    count, precision = check_size(portfolio, scenarios, precision)
    seeds = checks.random_keys(rng, engines.SEEDS)
    options = Options(
        mode=mode,
        horizon=horizon,
        liquidity_horizon=liquidity_horizon,
        step=step,
        yields=yields,
        correlation=correlation,
        factor_correlation=factor_correlation,
        copula=copula,
        degrees_of_freedom=degrees_of_freedom,
        pd_floor=pd_floor,
        lgd_correlation=lgd_correlation,
        rollover=rollover,
        given=given,
        engine=engine,
        scenarios=count,
        precision=precision,
        targets=_targets(levels),
        importance_sampling=precision is not None if importance_sampling is None else importance_sampling,
        workers=workers,
        executor=executor,
    )
    prepared = prepare(bind(chain, portfolio, bare_length=step or horizon), options)
    prepared.held_notes.notes.extend(_unused_options(prepared, levels))
    if liquidity_horizon is None:
        prepared.held_notes.caution(unused_liquidity_horizons(portfolio, NAME_THE_COLUMN))
    warn_once(prepared.held_notes)
    losses = losses_of(engines.run(prepared, options, seeds))
    if precision is None:
        return losses
    figures = {title_of(*target): losses._distribution.figure(*target) for target in options.targets}
    missed = missed_precision(figures, [losses], count, precision)
    for note in missed:
        warn(note)
    return dataclasses.replace(losses, notes=losses.notes + missed)
