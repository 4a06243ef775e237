"""The paper's three capital charges, and the doubt that an estimated generator leaves about them."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..base import checks
from ..base.errors import InputError, warn, warn_once
from ..base.figure import Figure
from ..base.hints import ArrayLike, Executor, Seed
from ..base.interval import Interval, over_sampled_chains
from ..base.notes import Note
from ..base.parallel import map_on_threads, progress, worker_count
from ..base.storable import Storable
from ..base.stored import Floats
from ..base.text import table, with_notes
from ..kernels.base.jit import Array
from ..portfolio.binding import Bound, bind
from ..portfolio.positions import Portfolio
from ..portfolio.segments import Model
from ..portfolio.warnings import unused_liquidity_horizons
from . import engines
from .losses import Losses, losses_of
from .model.options import USUAL_CORRELATION, Options, Stress, Target, Yields, no_effect
from .model.stress import has_several_values
from .model.valuation import missing_for_migration
from .packing.book import own_loadings, prepare
from .simulation import NAME_THE_COLUMN, USUAL_CAP, check_size, missed_precision, unused_floor

if TYPE_CHECKING:
    import pandas as pd

VAR_LEVEL, ES_LEVEL = 0.999, 0.975
TITLES = {"irc": "IRC", "irc_es": "IRC-ES", "idr": "IDR"}
CHARGES = {
    "migration": {"irc": Target("var", VAR_LEVEL), "irc_es": Target("es", ES_LEVEL)},
    "default": {"idr": Target("var", VAR_LEVEL)},
}
_USUAL_SCENARIOS = 500_000
_HORIZON, _QUARTER = 1.0, 0.25  # Years.
_ROUNDING = 1e-9  # The relative gap up to which two charges are the same.
_NOISE = 2  # The standard errors within which a gap may be chance.


@dataclasses.dataclass(frozen=True, eq=False)
class RiskCharges(Storable):
    """The one-year capital charges that `risk_charges` returns, in the unit of the exposures.

    Attributes
    ----------
    irc : Figure or None
        The incremental risk charge (IRC): the value at risk (VaR) at 99.9% of the loss from migration and default, at a
        constant level of risk. If it is None, `notes` says why.
    irc_es : Figure or None
        The expected shortfall (ES) of the same loss at 97.5%. It is None whenever `irc` is.
    idr : Figure
        Incremental default risk (IDR): the VaR at 99.9% of the loss from default alone, with constant positions.
    migration_losses : Losses or None
        The simulation behind `irc` and `irc_es`, which gives other levels and contributions.
    default_losses : Losses
        The simulation behind `idr`.
    samples : dict
        Maps `"irc"`, `"irc_es"` and `"idr"`, where they were computed, to an array with that charge under each of the
        sampled chains. It is empty if there were no sampled chains.
    notes : tuple of Note
        The notes of both simulations, any precision that was missed, and the reason if IRC is below IDR.

    Examples
    --------
    IDR at a default rate of 1% a year, and its range when three rates stand in for a fit's sampled chains:

    >>> import ctmc_fast as cf
    >>> bonds = cf.Portfolio([10] * 20, rating="BB")
    >>> chains = [cf.MarkovChain([[-rate, rate], [0, 0]], states=["BB", "D"]) for rate in (0.003, 0.01, 0.03)]
    >>> charges = cf.risk_charges(bonds, chains[1], sampled_chains=chains, scenarios=20_000, rng=1)
    >>> print(charges.to_frame()[["value", "low", "high"]].round())
            value   low  high
    charge
    IDR      40.0  30.0  59.0
    >>> print(charges.interval("idr", level=0.5).to_frame().round())
        low  high
    0  35.0  50.0
    """

    irc: Figure | None
    irc_es: Figure | None
    idr: Figure
    migration_losses: Losses | None
    default_losses: Losses
    samples: dict[str, Floats]
    notes: tuple[Note, ...]

    def interval(self, charge: str, level: float = 0.95) -> Interval:
        """Give the central range of a charge over the sampled chains, which measures estimation risk.

        The charges must have been simulated with `sampled_chains`.

        Parameters
        ----------
        charge
            `"irc"`, `"irc_es"` or `"idr"`.
        level
            The share of the sampled chains that the range covers.

        Returns
        -------
        Interval
            Its `low` and `high` are single numbers, in the unit of the exposures.
        """
        if not self.samples:
            raise InputError(
                "An interval needs sampled chains: "
                "pass sampled_chains=fit_mcmc(data).sample_chains(200) to risk_charges."
            )
        return over_sampled_chains(self.samples[checks.choice(charge, "charge", self.samples)], level)

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the charges.

        Returns
        -------
        DataFrame
            A row for each charge, with its `value` and `standard_error`. If there were sampled chains, `low` and `high`
            give its 95% interval.
        """
        import pandas as pd

        columns, rows = charge_rows(self)
        return pd.DataFrame(rows, columns=columns).set_index("charge")

    def __repr__(self) -> str:
        columns, rows = charge_rows(self)
        return with_notes(table(columns, rows, ",.2f"), self.notes)


def charge_rows(charges: RiskCharges, level: float = 0.95) -> tuple[list[str], list[list[Any]]]:
    columns = ["charge", "value", "standard_error"]
    if charges.samples:
        columns += ["low", "high"]
    rows = []
    for name, title in TITLES.items():
        figure = getattr(charges, name)
        if figure is None:
            continue
        row = [title, figure.value, figure.standard_error]
        if charges.samples:
            bounds = charges.interval(name, level)
            row += [bounds.low, bounds.high]
        rows.append(row)
    return columns, rows


class _ChargeRun(NamedTuple):
    options: Options
    losses: Losses
    finished: engines.Finished


def _missing_for_irc(model: Bound, yields: Yields | None) -> list[str]:
    portfolio = model.portfolio
    missing = []
    if portfolio._labelling.rating is None:
        missing.append("a rating for each position")
    if not model.migrates_over_any_time:
        missing.append("a `MarkovChain`, from which to get the migration over a liquidity horizon")
    if for_migration := missing_for_migration(portfolio, yields, [name for one in model.models for name in one.chains]):
        missing.append(for_migration)
    return missing


def _unused_without_irc(yields: Yields | None, liquidity_horizon: ArrayLike | str | None) -> list[Note]:
    is_usual = liquidity_horizon is None or (isinstance(liquidity_horizon, float) and liquidity_horizon == _QUARTER)
    given = {"yields": yields is not None, "liquidity_horizon": not is_usual}
    return [no_effect(option, "there is no IRC") for option, is_given in given.items() if is_given]


def _why_irc_is_lower(irc: Figure, idr: Figure, *, resets: bool) -> tuple[Note, ...]:
    """A note, if it is. A reader expects more of the charge that counts migration too."""
    gap = idr.value - irc.value
    if gap <= _ROUNDING * abs(idr.value):
        return ()
    reason = "resets its positions and counts gains from migration" if resets else "counts gains from migration"
    note = f"IRC is below IDR, which can happen because IRC {reason}."
    if gap < _NOISE * math.hypot(irc.standard_error, idr.standard_error):
        note += " The gap is within the simulation's noise."
    return (Note(note, code="irc_below_idr"),)


def _resample(model: Bound, runs: dict[str, _ChargeRun]) -> dict[str, Array]:
    """Each charge under each chain, on the random numbers of the `runs`, which have given all the warnings."""
    samples: dict[str, list[float]] = {}
    with progress(len(model.draws), "chains") as advance:
        for draw in model.draws:
            for mode, first in runs.items():
                book = prepare(model.under(draw), first.options, review=False)
                distribution = engines.again(first.finished, book, first.options.executor).distribution
                for name, target in CHARGES[mode].items():
                    samples.setdefault(name, []).append(distribution.figure(*target).value)
                del book  # Free a whole prepared book before the next is made.
            advance(1)
    return {name: np.array(values) for name, values in samples.items()}


def risk_charges(
    portfolio: Portfolio,
    chain: Model | None = None,
    *,
    yields: Yields | None = None,
    correlation: str | float = USUAL_CORRELATION,
    liquidity_horizon: ArrayLike | str | None = _QUARTER,
    factor_correlation: ArrayLike | None = None,
    copula: str = "gaussian",
    degrees_of_freedom: float | None = None,
    pd_floor: float | None = None,
    lgd_correlation: float = 0.0,
    rollover: bool = False,
    given: Stress | None = None,
    sampled_chains: Iterable[Model] | None = None,
    engine: str = "auto",
    importance_sampling: bool = True,
    scenarios: int | None = None,
    precision: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> RiskCharges:
    """Simulate the trading book's one-year capital charges for credit risk: IRC, IRC-ES and IDR.

    The charges are defined as in Smith and dos Reis (2018). The incremental risk charge (IRC) is the value at risk
    (VaR) at 99.9% of the loss from migration and default, at a constant level of risk. IRC-ES is the expected shortfall
    (ES) of the same loss at 97.5%. Incremental default risk (IDR) is the VaR at 99.9% of the loss from default alone,
    with positions held for the whole year.

    IRC and IRC-ES need ratings, a chain (a one-year matrix is not enough), and a way to value migration: either
    `yields` or the portfolio's `values`. Without those the result has IDR alone, and a
    note says what is missing.

    Parameters
    ----------
    portfolio
        The positions.
    chain
        The model for the portfolio's ratings, as in `simulate_losses`. By default the portfolio's own one-year
        probabilities of default are used, which gives IDR alone.
    yields
        A mapping from each rating to its yield, such as 0.03 for 3%, or a table of curves, as in `simulate_losses`.
    liquidity_horizon
        The years after which a position is reset to its first rating in IRC and IRC-ES, by default a quarter. Give one
        number, one for each position, or the name of a column of the portfolio. None holds positions all year.
    correlation, factor_correlation, copula, degrees_of_freedom, pd_floor, lgd_correlation, rollover, given
        The options of the model, as in `simulate_losses`. They apply to all three charges.
    sampled_chains
        Two or more models that the data leave plausible, such as `fit_mcmc(data).sample_chains(200)`. The simulations
        are repeated under each, on the same random numbers, for `RiskCharges.interval`. By default there is no such
        interval.
    engine
        `"integrate"`, `"simulate"` or `"auto"`, as in `simulate_losses`. By default the charges are integrated, unless
        `scenarios` is given alone.
    importance_sampling
        Whether a simulation shifts the factors towards large losses, and weights the scenarios to make up for it. False
        always simulates.
    scenarios
        The number of scenarios in each simulation. With a `precision` it is the most to draw, by default 5,000,000.
    precision
        The relative standard error to reach in each charge, such as 0.001 for 0.1%. A miss gives a `PrecisionWarning`.
        With neither this nor `scenarios`, the aim is 0.25% within 500,000 scenarios, and a miss gives only a note.
    rng, workers, executor
        The seed, the number of threads and the executor, as in `simulate_losses`.

    Returns
    -------
    RiskCharges
        The charges, each with its standard error, and the simulations behind them.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> chain = cf.fit_em(cf.read_transitions("examples/sp-2000.csv")).chain
    >>> bonds = cf.read_portfolio("examples/mixed.csv")
    >>> yields = {"AAA": 0.0265, "AA": 0.0269, "A": 0.0278, "BBB": 0.0293, "BB": 0.0318, "B": 0.0545, "C": 0.1239}
    >>> charges = cf.risk_charges(bonds, chain, yields=yields, rng=1)
    >>> print(charges.to_frame()[["value"]].round(-1))
             value
    charge
    IRC     1800.0
    IRC-ES   960.0
    IDR     1950.0
    """
    if has_several_values(given):
        raise InputError(
            "For the charges, `given=` takes one number for each factor. For scenarios, see `simulate_losses`."
        )
    engine, insist = engines.checked_engine(engine, importance_sampling), precision is not None
    if precision is None and (scenarios is None or engine == "integrate"):
        precision = engines.USUAL_PRECISION
    if scenarios is None:
        scenarios = USUAL_CAP if insist else _USUAL_SCENARIOS
    count, precision = check_size(portfolio, scenarios, precision)
    random = checks.random_generator(rng)
    model = bind(chain, portfolio, sampled_chains=sampled_chains, bare_length=_HORIZON)
    missing = _missing_for_irc(model, yields)
    seeds = {mode: checks.random_keys(random, engines.SEEDS) for mode in ("default", "migration")}
    held = Options(
        mode="default",
        horizon=_HORIZON,
        liquidity_horizon=None,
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
        targets=tuple(CHARGES["default"].values()),
        importance_sampling=importance_sampling,
        workers=workers,
        executor=executor,
    )
    if missing:
        wanted = [held]
    else:
        targets = tuple(CHARGES["migration"].values())
        rolled = dataclasses.replace(held, mode="migration", liquidity_horizon=liquidity_horizon, targets=targets)
        wanted = [rolled, held]
    threads = min(worker_count(workers), len(wanted))
    prepare_in_mode = functools.partial(prepare, model, loadings=own_loadings(portfolio, held))
    ready = list(map_on_threads(prepare_in_mode, wanted, threads))
    books = {book.options.mode: book for book in ready}
    if liquidity_horizon is _QUARTER and not missing:
        books["migration"].held_notes.caution(unused_liquidity_horizons(portfolio, NAME_THE_COLUMN))
    warn_once(*(book.held_notes for book in books.values()))

    runs = {}
    figures: dict[str, Figure] = {}
    for options, book in zip(wanted, ready, strict=True):
        mode = options.mode
        finished = engines.run(book, options, seeds[mode])
        runs[mode] = _ChargeRun(options, losses_of(finished), finished)
        distribution = finished.distribution
        for name, (measure, level) in CHARGES[mode].items():
            figures[name] = distribution.figure(measure, distribution.checked_level(level, measure))

    default_losses = runs["default"].losses
    migration_losses = None if missing else runs["migration"].losses
    notes = tuple(dict.fromkeys(note for done in runs.values() for note in done.losses.notes))
    titled = {TITLES[name]: figure for name, figure in figures.items()}
    missed = missed_precision(titled, [done.losses for done in runs.values()], count, precision)
    if missed and insist:
        warn(missed[0])
    notes += (*missed, *unused_floor(*books.values()))
    if missing:
        notes += (
            Note(f"IRC and IRC-ES need {'; '.join(missing)}.", code="no_irc"),
            *_unused_without_irc(None if books["default"].has_cash_flows else yields, liquidity_horizon),
        )
    else:
        notes += _why_irc_is_lower(figures["irc"], figures["idr"], resets=books["migration"].resets)
    return RiskCharges(
        irc=figures.get("irc"),
        irc_es=figures.get("irc_es"),
        idr=figures["idr"],
        migration_losses=migration_losses,
        default_losses=default_losses,
        samples=_resample(model, runs),
        notes=notes,
    )
