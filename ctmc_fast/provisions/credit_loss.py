"""Expected credit loss under IFRS 9."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from .. import checks
from ..hints import ArrayLike, Executor
from ..kernels.portfolio.balances import LIFETIME, TWELVE_MONTH
from ..loans.chains import OwnCurves
from ..notes import NO_EFFECT, Note
from ..portfolio.positions import Portfolio, need_portfolio
from ..portfolio.segments import Model
from .pieces import provide
from .plans import LoanPlan, Plan, PooledPlan, Settings
from .result import CreditLoss
from .review import check_samples, checked_maturities, note_no_time_left
from .scenarios import lgds_of, scenarios_of
from .staging import Staging, floors_of

Scenarios: TypeAlias = Model | OwnCurves | Mapping[str, Model] | Mapping[str, OwnCurves]
_SHORTEST_PERIOD, _LONGEST_PERIOD = 1e-3, 100.0  # Years.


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
    """Each position's 12-month and lifetime expected loss, and the provision that its stage calls for.

    A period's loss is its rise in PD × LGD × the balance at its start, discounted from its end.

    Parameters
    ----------
    portfolio : Portfolio
        With `maturity`, and as a rule `rate` and `repayment`.
    chain
        A `Chain` or a `BySegment` for the ratings; `LoanChains` or `DefaultCurves` for a curve of each loan's own; or a
        mapping from each scenario's name to one of those. A transition matrix stands for its powers, and a bare one
        covers a year. With None, each one-year PD is a constant hazard.
    weights
        By scenario; they sum to 1. `LoanChains` bring those of their forecasts.
    staging : Staging
        The rules for each loan's stage. Without them, the portfolio's own `stage` holds.
    lgd
        Maps a scenario to its LGDs, or to the name of the portfolio's column that has them. Other scenarios take the
        portfolio's `lgd`.
    accrue
        Whether a default also loses the interest of the period in which it happens.
    period
        The years between payments.
    sampled_chains
        For `CreditLoss.interval`. Each is laid out like `chain`. Loans keep their stages in all of them.
    workers, executor
        Threads; or a `concurrent.futures` executor or Dask client. The result does not depend on either.

    Examples
    --------
    >>> loan = Portfolio([1_000_000], pd=0.005, lgd=0.25, maturity=10, rate=0, stage=1)
    >>> round(expected_credit_loss(loan).total, 2)
    1250.0
    """
    need_portfolio(portfolio, "portfolio")
    period = checks.number(period, "period", _SHORTEST_PERIOD, _LONGEST_PERIOD, "a number of years, such as 1/12")
    scenarios = scenarios_of(chain, weights, sampled_chains)
    notes = list(portfolio.notes)
    settings = Settings(
        portfolio=portfolio,
        maturity=checked_maturities(portfolio, notes, period=period, accrue=checks.flag(accrue, "accrue")),
        lgd=lgds_of(portfolio, lgd, scenarios.names),
        period=period,
        accrue=accrue,
        stages_differ=isinstance(staging, Staging) and staging.by_scenario,
        workers=workers,
    )
    if settings.stages_differ and len(scenarios.names) == 1:
        notes.append(Note("Staging by scenario has no effect, since there is only one.", code=NO_EFFECT))
    plan: Plan
    if scenarios.curves:
        plan = LoanPlan(settings, scenarios.curves, scenarios.sampled_curves, scenarios.weights, notes)
    else:
        plan = PooledPlan(settings, scenarios, notes)
    plan.floors = floors_of(portfolio, staging, plan.in_default, notes)
    note_no_time_left(portfolio, plan.in_default | (plan.floors.stage == 3), notes)

    n = len(portfolio)
    ecl, losses, pds = np.empty(n), np.empty((2, n)), np.empty((2, n))
    stage, reasons = np.empty(n, np.int64), np.empty(n, np.int8)
    provisions = []
    for found, part in zip(plan.run(provide, (plan.source, staging), plan.pieces(), executor), plan.parts, strict=True):
        ecl[part], losses[:, part], pds[:, part] = found.ecl, found.losses, found.pds
        stage[part], reasons[part] = found.stages
        provisions.append(found._replace(ecl=None, losses=None, pds=None))  # Those would pile up.
    by_scenario, *samples = plan.totals(provisions, executor) + np.sum([one.lost for one in provisions], axis=0)
    totals = by_scenario.tolist() if len(by_scenario) > 1 else [float(ecl.sum())]
    sampled = np.array([scenarios.weights @ sample for sample in samples])
    check_samples(sampled, float(ecl.sum()), notes)
    return CreditLoss(
        ecl=checks.frozen(ecl),
        twelve_month=checks.frozen(losses[TWELVE_MONTH]),
        lifetime=checks.frozen(losses[LIFETIME]),
        twelve_month_pd=checks.frozen(pds[TWELVE_MONTH]),
        lifetime_pd=checks.frozen(pds[LIFETIME]),
        stage=checks.frozen(stage),
        by_scenario=dict(zip(scenarios.names, totals, strict=True)),
        weights=dict(zip(scenarios.names, scenarios.weights.tolist(), strict=True)),
        samples=sampled,
        portfolio=portfolio,
        notes=tuple(dict.fromkeys(notes)),
        _reasons=reasons,
        _projection=plan,
    )
