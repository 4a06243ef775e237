"""Correlated migration and default, by Monte Carlo."""

import dataclasses

import numpy as np

from .. import checks
from ..errors import DataWarning, InputError, PrecisionWarning, listing, warn, warn_once
from ..figure import Figure
from ..hints import ArrayLike, Executor, Seed
from ..kernels.base.jit import Array
from ..loans.chains import OwnCurves
from ..notes import Note
from ..portfolio.positions import Portfolio, need_portfolio
from ..portfolio.segments import Model
from ..portfolio.warnings import unused_liquidity_horizons
from .losses import Losses
from .model.options import USUAL_CORRELATION, Options, Stress, Target, Yields, no_effect
from .packing.book import Prepared, prepare
from .replay import Replay
from .sampling import sampler
from .sampling.conditional_loss import ConditionalLoss
from .sampling.distribution import MEASURES, relative_error, title_of
from .sampling.sampler import Sample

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


def _targets(levels: ArrayLike) -> tuple[Target, ...]:
    given = np.atleast_1d(checks.floats(levels, "levels"))
    if given.ndim != 1 or not given.size:
        raise InputError(f"levels has shape {given.shape}; list one or more, such as (0.975, 0.999).")
    checked = sorted({checks.level(level, "each of levels") for level in given.tolist()})
    return tuple(Target(measure, level) for level in checked for measure in MEASURES)


def missed_precision(figures: dict[str, Figure], cap: int, precision: float | None) -> tuple[Note, ...]:
    """A note, if any of the named figures is less precise than was wanted."""
    errors = {name: relative_error(figure) for name, figure in figures.items()}
    missed = [
        f"{name} ({100 * error:.2g}%)" if error < 1 else name
        for name, error in errors.items()
        if precision is not None and error > precision
    ]
    if precision is None or not missed:
        return ()
    text = (
        f"At the cap of {cap:,} scenarios, the standard error is above {100 * precision:.3g}% for {listing(missed)}. "
        "Raise `scenarios=` for closer figures."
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
    if options.yields is not None and options.mode.lower() == "default":
        notes.append(no_effect("yields", "only defaults are counted without `mode='migration'`"))
    if levels is not _USUAL_LEVELS and options.precision is None and not options.importance_sampling:
        notes.append(no_effect("levels", "there is neither a precision nor importance sampling to aim at them"))
    return notes


def run(
    prepared: Prepared, conditional_loss: ConditionalLoss | None, options: Options, seeds: Array
) -> tuple[Losses, Sample]:
    sample = sampler.sample(prepared, conditional_loss, options, seeds)
    found = sample.distribution
    losses = Losses(
        losses=checks.frozen(found.losses),
        weights=checks.frozen(found.weights),
        notes=tuple(dict.fromkeys(prepared.held_notes.notes)),
        _replay=Replay(prepared, sample.draws, options.workers, conditional_loss, sample.periods, second_samples={}),
        _design=found.design,
    )
    return losses, sample


def simulate_losses(
    portfolio: Portfolio,
    chain: Model | OwnCurves | None = None,
    *,
    mode: str = "default",
    horizon: float = 1.0,
    liquidity_horizon: ArrayLike | str | None = None,
    yields: Yields | None = None,
    correlation: str | float = USUAL_CORRELATION,
    factor_correlation: ArrayLike | None = None,
    copula: str = "gaussian",
    degrees_of_freedom: float | None = None,
    pd_floor: float | None = None,
    lgd_correlation: float = 0.0,
    rollover: bool = False,
    given: Stress | None = None,
    importance_sampling: bool | None = None,
    scenarios: int | None = None,
    precision: float | None = None,
    levels: ArrayLike = _USUAL_LEVELS,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Losses:
    """Simulate a portfolio's loss in the factor model ``z = w·F + √(1 - wᵀΣw) ε`` of CreditMetrics.

    Parameters
    ----------
    portfolio : Portfolio
    chain
        A `Chain` for the portfolio's ratings, or a `BySegment` of several; a transition matrix that covers the horizon
        in one step; or None to use the portfolio's PDs. Unless the horizon is a year, give a matrix as
        ``Transitions(matrix, horizon=)``. In the default mode, also `DefaultCurves`, or one scenario of `LoanChains`.
    mode
        ``"default"``, or ``"migration"`` to count changes of rating too.
    horizon
        In years.
    liquidity_horizon
        Positions are reset to their first rating this often: a constant level of risk. One number, one a position, or
        the name of a column of the portfolio. By default positions are held to the horizon; one with a PD of 1
        always is.
    yields
        Maps rating to yield. A move loses ``exposure (1 - exp(-Δyield × duration))``, unless the portfolio has values.
        With a `BySegment`, it may instead map each segment to its own yields.
    correlation
        ``"basel"``, an asset correlation, or the paper's ``"basel-as-loading"``. The portfolio's loadings override it.
    factor_correlation
        Σ, for a portfolio with loadings. By default the factors are independent.
    copula, degrees_of_freedom
        ``"gaussian"``, or ``"t"`` with its degrees of freedom.
    pd_floor
        The least one-year PD, such as FRTB's 0.0003. It scales to other periods by a constant hazard.
    lgd_correlation
        For a random LGD: the share of the variance of its latent normal that comes from the obligor's systematic index.
    rollover
        By default a position loses only if its obligor defaults before its `maturity`, and a loan loses the balance
        that its `repayment` leaves by then. True renews whatever matures or is repaid.
    given
        A stress. It maps factors, by name or by number from 0, to their values over the horizon in standard deviations;
        -2.33 is the worst year in a hundred. The other factors follow from their correlation with those.
    importance_sampling
        Shift the factors towards large losses, and weigh the scenarios. By default, only with a `precision`.
    scenarios
        How many: 100,000 by default. With a `precision` it is a cap, by default of 5,000,000.
    precision
        The relative standard error to reach, such as 0.0025, in VaR and ES at each of the `levels`. A large book's
        paths of the factors are then stratified, and only a stratified sample of them is simulated name by name.
    levels
        Those that the precision and importance sampling aim at.
    rng
    workers, executor
        Threads, by default the cores this process may use; or a `concurrent.futures` executor or Dask client. The
        result does not depend on either.

    Examples
    --------
    >>> losses = simulate_losses(Portfolio([100, 50], pd=[0.01, 0.2]), rng=1)
    >>> losses.value_at_risk(0.95).value
    50.0
    """
    if scenarios is None:
        scenarios = _USUAL_SCENARIOS if precision is None else USUAL_CAP
    count, precision = check_size(portfolio, scenarios, precision)
    seeds = checks.random_keys(rng, sampler.SEEDS)
    options = Options(
        mode=mode,
        horizon=horizon,
        liquidity_horizon=liquidity_horizon,
        yields=yields,
        correlation=correlation,
        factor_correlation=factor_correlation,
        copula=copula,
        degrees_of_freedom=degrees_of_freedom,
        pd_floor=pd_floor,
        lgd_correlation=lgd_correlation,
        rollover=rollover,
        given=given,
        scenarios=count,
        precision=precision,
        targets=_targets(levels),
        importance_sampling=precision is not None if importance_sampling is None else importance_sampling,
        workers=workers,
        executor=executor,
    )
    prepared = prepare(portfolio, chain, options)
    prepared.held_notes.notes.extend(_unused_options(prepared, levels))
    if liquidity_horizon is None:
        prepared.held_notes.caution(unused_liquidity_horizons(portfolio, NAME_THE_COLUMN), DataWarning)
    warn_once(prepared.held_notes)
    losses, sample = run(prepared, sampler.tables_to_stratify(prepared), options, seeds)
    if precision is None:
        return losses
    figures = {title_of(*target): sample.distribution.figure(*target) for target in options.targets}
    missed = missed_precision(figures, count, precision)
    for note in missed:
        warn(note, PrecisionWarning)
    return dataclasses.replace(losses, notes=losses.notes + missed)
