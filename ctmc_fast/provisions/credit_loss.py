"""Expected credit loss under IFRS 9."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from ..base import checks
from ..base.digest import digest_of
from ..base.errors import InputError, caution
from ..base.hints import ArrayLike, Executor, Moment
from ..base.notes import NO_EFFECT, Note
from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import LIFETIME, TWELVE_MONTH
from ..loans.amortisation import LONGEST_PERIOD, SHORTEST_PERIOD
from ..loans.lgd_curve import LgdCurve
from ..portfolio.binding import Part, bind
from ..portfolio.positions import Portfolio, exposure_at_default, need_portfolio
from ..portfolio.rows import RowsWanted
from ..portfolio.segments import Model
from . import record
from .by_loan import LoanSection
from .by_row import HazardSection, RowSection
from .origination import compared_pds, original_parts, warn_if_clocks_disagree
from .pieces import Piece
from .plans import ProvisionPlan, ProvisionSettings, Section
from .result import CreditLoss, Deferred
from .review import check_samples, checked_amortisation, note_no_time_left, warn_of_missing_pds
from .scenarios import given_lgds, todays_lgds
from .staging import Stages, Staging, YearlyPds, floors_of, horizon_of, staged, warn_if_measures_differ, yearly_pd

Scenarios: TypeAlias = Model | Mapping[str, Model]
_NOTHING = np.empty(0)


def _section_of(part: Part, book: Piece, settings: ProvisionSettings) -> Section:
    """The fastest that the part's table allows."""
    table = part.tables[0]
    kind = LoanSection if table.loans is not None else HazardSection if table.hazards is not None else RowSection
    return kind(part, book if part.positions is None else book.at(part.positions), settings)


class _Provided(NamedTuple):
    """The whole book's figures, which are laid out as in `Provision`."""

    ecl: Array
    losses: Array
    pds: Array
    stages: Stages
    is_lifetime: Array
    totals: Array  # (1 + draws, scenarios)


def _provide(sections: list[Section], book: Piece, staging: Staging | None, executor: Executor | None) -> _Provided:
    n, settings = len(book.exposure), sections[0].settings
    ecl, losses, pds = np.empty(n), np.empty((2, n)), np.empty((2, n))
    stage, reasons = np.empty(n, np.int64), np.empty(n, np.int8)
    is_lifetime = np.empty((len(settings.weights) if settings.stages_differ else 1, n), dtype=bool)
    not_lost, lost = [], []
    for section in sections:
        provisions = []
        for found, cut in zip(section.provisions(staging, executor), section.cuts, strict=True):
            own = cut if isinstance(section.place, slice) else section.place[cut]
            ecl[own], losses[:, own], pds[:, own] = found.ecl, found.losses, found.pds
            (stage[own], reasons[own]), is_lifetime[:, own] = found.stages, found.is_lifetime
            # Those would pile up.
            provisions.append(found._replace(ecl=_NOTHING, by_run=_NOTHING, losses=_NOTHING, pds=_NOTHING))
        not_lost.append(section.totals(provisions, executor))
        lost += [one.lost for one in provisions]
    totals = np.sum(not_lost, axis=0) + np.sum(lost, axis=0)
    return _Provided(ecl, losses, pds, Stages(stage, reasons), is_lifetime, totals)


def _in_default(parts: list[Part], count: int) -> Array:
    in_default = np.empty(count, dtype=bool)
    for part in parts:
        in_default[part.place_of(slice(None))] = part.tables[0].in_default
    return in_default


def expected_credit_loss(
    portfolio: Portfolio,
    chain: Scenarios | None = None,
    *,
    weights: Mapping[str, float] | None = None,
    staging: Staging | None = None,
    lgd: LgdCurve | Mapping[str, ArrayLike | str | LgdCurve] | None = None,
    accrue: bool = False,
    period: float = 1 / 12,
    as_of: Moment | None = None,
    sampled_chains: Iterable[Scenarios] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> CreditLoss:
    """Work out each position's expected credit loss (ECL) under IFRS 9, and the provision for its stage.

    The provision is the 12-month loss in stage 1 and the lifetime loss in stage 2. In stage 3 it is the loss given
    default (LGD) times the exposure at default.

    A loan's life is divided into payment periods. The loss in a period is the rise in the cumulative probability of
    default (PD), times the LGD, times the balance at the start of the period. It is discounted from the end of the
    period.

    Parameters
    ----------
    portfolio
        The loans. They need a `maturity`, and will usually have a `rate` and a `repayment`.
    chain
        The source of the PDs. For rated loans, give a `Chain`, a fit or a `BySegment`. A transition matrix is applied
        again and again, and one given as a plain array covers a year. For a curve of each loan's own, give `LoanChains`
        or `DefaultCurves`. For several economic scenarios, give a mapping from each scenario's name to one of these. By
        default each loan's one-year PD is extended at a constant hazard rate.
    weights
        A mapping from each scenario's name to its probability. The weights must sum to 1. They are not needed for a
        single scenario, and `LoanChains` bring the weights of their forecasts.
    staging
        The rules that put each loan in a stage. By default the portfolio's own `stage` holds. If it has none, loans in
        default go to stage 3 and the rest to stage 1, and a note says so.
    lgd
        An `LgdCurve`, in place of the portfolio's `lgd`. Or give a mapping from a scenario's name to its LGDs, to the
        name of the portfolio's column that has them, or to a curve. Scenarios that are left out take the portfolio's.
    accrue
        Whether a default also loses the interest of the period in which it happens, as IFRS 9's cash shortfall does.
        Without it, each loss is lower by a share of about `rate × period`.
    period
        The years between payments, by default a month.
    as_of
        The date of the report, which the result records. By default it is the one at which the portfolio or the
        forecasts were read, if any.
    sampled_chains
        Two or more models that the data leave plausible, for `CreditLoss.interval`. Each is laid out like `chain`, with
        the same scenarios. Loans keep their stages under all of them. By default there is no such interval.
    workers
        The number of threads, by default one for each core that this process may use. The result does not depend on it.
    executor
        A `concurrent.futures` executor or a Dask client to run the work on. By default it runs in this process. The
        result does not depend on it.

    Returns
    -------
    CreditLoss
        Each position's stage, PDs, 12-month loss, lifetime loss and provision, weighted over the scenarios.

    Examples
    --------
    The same loan in stages 1 and 2:

    >>> import ctmc_fast as cf
    >>> loans = cf.Portfolio([100_000] * 2, pd=0.005, lgd=0.25, maturity=10, rate=0.05, stage=[1, 2])
    >>> print(cf.expected_credit_loss(loans).to_frame()[["stage", "twelve_month", "lifetime", "ecl"]].round())
              stage  twelve_month  lifetime    ecl
    position
    0             1         122.0     962.0  122.0
    1             2         122.0     962.0  962.0

    A rated book under three forecasts of the credit cycle:

    >>> fit = cf.fit_cycle(cf.read_transitions("examples/yearly.csv"))
    >>> book = cf.read_portfolio("examples/loan-book.csv", as_of="2025-12-31")
    >>> forecasts = cf.read_forecasts("examples/forecasts.csv", as_of="2025-12-31")
    >>> result = cf.expected_credit_loss(book, fit.chains(forecasts), weights=forecasts.weights)
    >>> for scenario, total in result.by_scenario.items():
    ...     print(f"{scenario}: {round(total, -3):,.0f}")
    upside: 443,000
    base: 519,000
    downside: 692,000
    """
    need_portfolio(portfolio, "portfolio")
    period = checks.number(period, "period", SHORTEST_PERIOD, LONGEST_PERIOD, "a number of years, such as 1/12")
    if not isinstance(staging, Staging | None):
        raise InputError(f"staging is {staging!r}; pass a Staging, as in Staging(3.0, low_risk=0.003).")
    model = bind(chain, portfolio, weighted=True, weights=weights, sampled_chains=sampled_chains)
    notes = list(portfolio.notes)
    loans = checked_amortisation(portfolio, notes, period=period, accrue=checks.flag(accrue, "accrue"))
    lgds = given_lgds(portfolio, lgd, model.scenarios)
    if all(one is not portfolio.lgd for one in lgds):
        notes[:] = [note for note in notes if note.code != "lgd_assumed"]
    stages_differ = staging is not None and staging.by_scenario
    if stages_differ and len(model.scenarios) == 1:
        notes.append(Note("Staging by scenario has no effect, since there is only one.", code=NO_EFFECT))
    wanted = RowsWanted(notes, example="expected_credit_loss(book, chain)", workers=workers, payment_period=period)
    parts = model.parts(wanted)
    date = record.date_of(as_of, portfolio, parts, notes)
    for part in parts:
        warn_of_missing_pds(part, model.weights, notes)
    longest = float(loans.maturity.max())
    inputs = [
        portfolio,
        record.inputs_of_model(parts, longest),
        model.scenarios,
        model.weights,
        lgds,
        accrue,
        period,
        date,
    ]
    inputs.append(record.inputs_of_staging(staging))

    by_measure, tested = [], None
    if staging is not None and staging.origination is not None:
        original = original_parts(staging.origination, portfolio, loans, wanted)
        assert portfolio.age is not None
        warn_if_clocks_disagree(parts, original[0], portfolio.age, notes)
        by_measure = compared_pds((parts, model.weights), original, age=portfolio.age, maturity=loans.maturity)
        tested = by_measure[horizon_of(staging)]
        inputs += [record.inputs_of_model(original[0], longest), original[1]]
    in_default = _in_default(parts, len(portfolio))
    original_pd = portfolio.original_pd if tested is None else tested.original
    floors = floors_of(portfolio, staging, original_pd=original_pd, in_default=in_default, notes=notes)
    book = Piece(
        exposure=exposure_at_default(portfolio),
        lgd=todays_lgds(lgds, parts, notes),
        amortisation=loans,
        discount_rate=portfolio.discount_rate,
        original_pd=portfolio.original_pd,
        floors=floors,
        is_lost=in_default | (floors.stage == 3),
        is_lifetime=floors.stage[None] > 1,
    )
    if staging is not None and tested is not None:
        stages, is_lifetime = staged(staging, floors, tested)
        book = book._replace(floors=stages, is_lifetime=is_lifetime)
    note_no_time_left(portfolio, book.is_lost, notes)

    settings = ProvisionSettings(
        weights=model.weights,
        period=period,
        accrue=accrue,
        stages_differ=stages_differ,
        lgd_curves=tuple(one if isinstance(one, LgdCurve) else None for one in lgds),
        workers=workers,
    )
    sections = [_section_of(part, book, settings) for part in parts]
    found = _provide(sections, book, staging if tested is None else None, executor)
    if staging is not None and isinstance(staging.measure, checks.NotGiven) and original_pd is not None:
        yearly = (yearly_pd(pds, loans.maturity, horizon) for horizon, pds in enumerate(found.pds))
        by_measure = by_measure or [YearlyPds(pds[None], pds, original_pd) for pds in yearly]
        warn_if_measures_differ(staging, floors, by_measure, notes)
    for doubt in (one for section in sections for one in section.doubts(found.is_lifetime[:, section.place])):
        caution(notes, doubt)

    by_scenario, *samples = found.totals
    totals = by_scenario.tolist() if len(by_scenario) > 1 else [float(found.ecl.sum())]
    sampled = np.array([model.weights @ sample for sample in samples])
    check_samples(sampled, float(found.ecl.sum()), notes)
    plan = ProvisionPlan(sections, period, found.is_lifetime)
    return CreditLoss(
        ecl=checks.frozen(found.ecl),
        twelve_month=checks.frozen(found.losses[TWELVE_MONTH]),
        lifetime=checks.frozen(found.losses[LIFETIME]),
        twelve_month_pd=checks.frozen(found.pds[TWELVE_MONTH]),
        lifetime_pd=checks.frozen(found.pds[LIFETIME]),
        stage=checks.frozen(found.stages.stage),
        by_scenario=dict(zip(model.scenarios, totals, strict=True)),
        weights=dict(zip(model.scenarios, model.weights.tolist(), strict=True)),
        samples=sampled,
        portfolio=portfolio,
        notes=tuple(dict.fromkeys(notes)),
        as_of=date,
        release=record.release(),
        _stage_reason=found.stages.reason,
        _staging_pds=None if tested is None else np.array([tested.weighted, tested.original]),
        _by_period=Deferred(plan.by_period),
        _ecl_by_scenario=Deferred(plan.by_scenario) if len(totals) > 1 else None,
        _digest=Deferred(functools.partial(digest_of, inputs)),
    )
