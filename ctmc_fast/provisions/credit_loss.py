"""Expected credit loss under IFRS 9."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from ..base import checks
from ..base.hints import ArrayLike, Executor
from ..base.notes import NO_EFFECT, Note
from ..kernels.portfolio.balances import LIFETIME, TWELVE_MONTH
from ..portfolio.binding import Part, bind
from ..portfolio.positions import Portfolio, exposure_at_default, need_portfolio
from ..portfolio.rows import RowsWanted
from ..portfolio.segments import Model
from .by_loan import LoanSection
from .by_row import HazardSection, RowSection
from .pieces import Piece
from .plans import ProvisionPlan, ProvisionSettings, Section
from .result import CreditLoss
from .review import check_samples, checked_amortisation, note_no_time_left, warn_of_missing_pds
from .scenarios import lgds_of
from .staging import Staging, floors_of

Scenarios: TypeAlias = Model | Mapping[str, Model]
_SHORTEST_PERIOD, _LONGEST_PERIOD = 1e-3, 100.0  # Years.
_NOTHING = np.empty(0)


def _section_of(part: Part, book: Piece, settings: ProvisionSettings) -> Section:
    """The fastest that the part's table allows."""
    table = part.tables[0]
    kind = LoanSection if table.loans is not None else HazardSection if table.hazards is not None else RowSection
    return kind(part, book if part.positions is None else book.at(part.positions), settings)


def expected_credit_loss(
    portfolio: Portfolio,
    chain: Scenarios | None = None,
    *,
    weights: Mapping[str, float] | None = None,
    staging: Staging | None = None,
    lgd: Mapping[str, ArrayLike | str] | None = None,
    accrue: bool = False,
    period: float = 1 / 12,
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
        A mapping from a scenario's name to its LGDs, or to the name of the portfolio's column that has them. Scenarios
        that are left out take the portfolio's `lgd`.
    accrue
        Whether a default also loses the interest of the period in which it happens.
    period
        The years between payments, by default a month.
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
    period = checks.number(period, "period", _SHORTEST_PERIOD, _LONGEST_PERIOD, "a number of years, such as 1/12")
    model = bind(chain, portfolio, weighted=True, weights=weights, sampled_chains=sampled_chains)
    notes = list(portfolio.notes)
    amortisation = checked_amortisation(portfolio, notes, period=period, accrue=checks.flag(accrue, "accrue"))
    lgds = lgds_of(portfolio, lgd, model.scenarios)
    stages_differ = isinstance(staging, Staging) and staging.by_scenario
    if stages_differ and len(model.scenarios) == 1:
        notes.append(Note("Staging by scenario has no effect, since there is only one.", code=NO_EFFECT))
    parts = model.parts(RowsWanted(notes, example="expected_credit_loss(book, chain)"))
    n = len(portfolio)
    in_default = np.empty(n, dtype=bool)
    for part in parts:
        in_default[part.place_of(slice(None))] = part.tables[0].in_default
        warn_of_missing_pds(part, model.weights, notes)
    floors = floors_of(portfolio, staging, in_default, notes)
    book = Piece(
        exposure=exposure_at_default(portfolio),
        lgd=lgds,
        amortisation=amortisation,
        discount_rate=portfolio.discount_rate,
        original_pd=portfolio.original_pd,
        floors=floors,
        is_lost=in_default | (floors.stage == 3),
        is_lifetime=floors.stage[None] > 1,
    )
    note_no_time_left(portfolio, book.is_lost, notes)
    settings = ProvisionSettings(model.weights, period, accrue=accrue, stages_differ=stages_differ, workers=workers)
    sections = [_section_of(part, book, settings) for part in parts]

    ecl, losses, pds = np.empty(n), np.empty((2, n)), np.empty((2, n))
    stage, reasons = np.empty(n, np.int64), np.empty(n, np.int8)
    not_lost, lost = [], []
    for part, section in zip(parts, sections, strict=True):
        provisions = []
        for found, cut in zip(section.provisions(staging, executor), section.cuts, strict=True):
            own = part.place_of(cut)
            ecl[own], losses[:, own], pds[:, own] = found.ecl, found.losses, found.pds
            stage[own], reasons[own] = found.stages
            provisions.append(found._replace(ecl=_NOTHING, losses=_NOTHING, pds=_NOTHING))  # Those would pile up.
        not_lost.append(section.totals(provisions, executor))
        lost += [one.lost for one in provisions]
    by_scenario, *samples = np.sum(not_lost, axis=0) + np.sum(lost, axis=0)
    totals = by_scenario.tolist() if len(by_scenario) > 1 else [float(ecl.sum())]
    sampled = np.array([model.weights @ sample for sample in samples])
    check_samples(sampled, float(ecl.sum()), notes)
    return CreditLoss(
        ecl=checks.frozen(ecl),
        twelve_month=checks.frozen(losses[TWELVE_MONTH]),
        lifetime=checks.frozen(losses[LIFETIME]),
        twelve_month_pd=checks.frozen(pds[TWELVE_MONTH]),
        lifetime_pd=checks.frozen(pds[LIFETIME]),
        stage=checks.frozen(stage),
        by_scenario=dict(zip(model.scenarios, totals, strict=True)),
        weights=dict(zip(model.scenarios, model.weights.tolist(), strict=True)),
        samples=sampled,
        portfolio=portfolio,
        notes=tuple(dict.fromkeys(notes)),
        _stage_reason=reasons,
        _by_period=ProvisionPlan(sections, period),
    )
