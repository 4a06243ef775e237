"""The stages of IFRS 9, and each loan's reason for being in its own.

A loan's *floor* is the stage that it has before its PDs are looked at: from the portfolio, default and days past due.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from ..base import checks
from ..base.errors import InputError, caution, counted
from ..base.notes import Note
from ..kernels.base.jit import Array
from ..kernels.portfolio.balances import TWELVE_MONTH
from ..portfolio.positions import Portfolio
from ..portfolio.rows import rescale
from ..portfolio.segments import Model

STAGES = (1, 2, 3)
REASONS = (
    "assumed",
    "given",
    "no significant increase",
    "PD increase",
    "PD increase in some scenarios",
    "days past due",
    "in default",
    "PD not tested",
)
ASSUMED, GIVEN, NO_INCREASE, PD_INCREASE, IN_SOME_SCENARIOS, PAST_DUE, IN_DEFAULT, NOT_TESTED = range(len(REASONS))
_BUCKET_DAYS = 30
_ROUNDING = 1 + 1e-9  # A PD that only rounding puts over a limit is not over it.
MEASURES = ("twelve_month", "lifetime")  # In the order of the kernels' horizons.
USUAL_MEASURE: str = checks.NotGiven("lifetime")


@dataclasses.dataclass(frozen=True)
class Staging:
    """The rules by which `expected_credit_loss` puts each loan in a stage of IFRS 9.

    The rules compare a loan's yearly probability of default (PD) with its *original PD*, which is what was expected for
    the same stretch of its life when it was made. The loan is in stage 2 if its PD is above all three limits that
    `ratio`, `increase` and `low_risk` set, or if it is more than `stage_2_days` past due. It is in stage 3 if it is in
    default, or more than `stage_3_days` past due. A loan is never put in an earlier stage than the portfolio gives it.

    The original PDs come from `origination`, or else from the portfolio's `original_pd`. For the `"lifetime"` measure,
    that column must be `1 - (1 - p) ** (1 / maturity)`, where p is the chance, as seen at origination, of a default
    between today and maturity for a loan that is still on the book today. It is not the PD over the loan's whole life.
    For the `"twelve_month"` measure it is a one-year PD. With neither source, only the `days_past_due` count.

    Parameters
    ----------
    ratio
        The yearly PD must be more than this many times the original one. It is at least 1.
    increase
        The yearly PD must exceed the original one by more than this, such as 0.005 for half a percentage point. By
        default any rise is enough.
    low_risk
        The yearly PD must be above this level, up to which a loan counts as having low credit risk. By default no loan
        is exempt.
    stage_2_days
        A loan with more days past due than this is at least in stage 2.
    stage_3_days
        A loan with more days past due than this is in stage 3.
    by_scenario
        Whether each economic scenario stages the loans by its own PDs. By default the weighted PDs give each loan one
        stage for all scenarios.
    measure
        `"lifetime"` averages the yearly PD over the loan's remaining life, and `"twelve_month"` over the next year. If
        you choose neither, you get a warning where the other would stage the loans differently.
    origination
        The model as it stood when the loans were made, with each loan's time counted from then. It is anything that
        `expected_credit_loss` takes, such as a chain, or `LoanChains` for the loans' original covariates. The portfolio
        needs each loan's `age` and `original_rating`. Both PDs are then defaults for each year on the book, so that a
        change in prepayment does not pass for a change in risk.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> book = cf.Portfolio([100] * 3, pd=[0.01, 0.05, 0.01], original_pd=0.01, days_past_due=[0, 0, 45], maturity=5)
    >>> print(cf.expected_credit_loss(book, staging=cf.Staging(ratio=3)).to_frame()[["stage", "stage_reason"]])
              stage             stage_reason
    position
    0             1  no significant increase
    1             2              PD increase
    2             2            days past due
    """

    ratio: float = 3.0
    _: dataclasses.KW_ONLY
    increase: float = 0.0
    low_risk: float = 0.0
    stage_2_days: float = 30
    stage_3_days: float = 90
    by_scenario: bool = False
    measure: str = USUAL_MEASURE
    origination: Model | None = None

    def __post_init__(self) -> None:
        checks.number(self.ratio, "ratio", 1 - 1e-12, 1e100, "at least 1, such as 3 for a PD that has trebled")
        for name in ("increase", "low_risk"):
            checks.number(getattr(self, name), name, checks.JUST_BELOW_ZERO, 1.0, "a share below 1, such as 0.005")
        for name in ("stage_2_days", "stage_3_days"):
            checks.number(getattr(self, name), name, checks.JUST_BELOW_ZERO, 1e100, "a number of days")
        if self.stage_2_days > self.stage_3_days:
            raise InputError(
                f"stage_2_days is {self.stage_2_days:g}, which is over stage_3_days, {self.stage_3_days:g}."
            )
        checks.flag(self.by_scenario, "by_scenario")
        checks.choice(self.measure, "measure", MEASURES)


class Stages(NamedTuple):
    stage: Array
    reason: Array  # Places in `REASONS`.


class YearlyPds(NamedTuple):
    """Those that the rules compare, under one measure. NaN is never a rise."""

    by_run: Array  # (runs, loans)
    weighted: Array
    original: Array


def horizon_of(staging: Staging) -> int:
    return MEASURES.index(staging.measure.lower())


def yearly_pd(pd: Array, maturity: Array, horizon: int) -> Array:
    """From the cumulative PD at one of the horizons. A loan with no time left has none."""
    years = np.minimum(maturity, 1.0) if horizon == TWELVE_MONTH else maturity
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(maturity > 0, rescale(pd, 1 / years), np.nan)


def _have_risen(staging: Staging, pd: Array, original_pd: Array) -> Array:
    limit = np.maximum(np.maximum(staging.ratio * original_pd, original_pd + staging.increase), staging.low_risk)
    return pd > _ROUNDING * limit


def staged(staging: Staging, floors: Stages, pds: YearlyPds) -> tuple[Stages, Array]:
    """The stages, and ``(1 or runs, loans)`` whether each provision is the lifetime loss."""
    stage, reason = floors
    has_risen = _have_risen(staging, pds.weighted, pds.original)
    by_run = _have_risen(staging, pds.by_run, pds.original) if staging.by_scenario else has_risen[None]
    reason = np.where(has_risen & ((stage == 1) | (stage == 2) & (reason == GIVEN)), np.int8(PD_INCREASE), reason)
    reason[(stage == 1) & by_run.any(axis=0) & ~by_run.all(axis=0)] = IN_SOME_SCENARIOS
    return Stages(np.maximum(stage, np.int8(1) + has_risen), reason), (stage > 1) | by_run


def warn_if_measures_differ(staging: Staging, floors: Stages, by_measure: list[YearlyPds], notes: list[Note]) -> None:
    short, long = (_have_risen(staging, pds.weighted, pds.original) & (floors.stage == 1) for pds in by_measure)
    if (short != long).any():
        text = (
            f"The rise in the lifetime PD puts {counted(long.sum(), 'loan')} in stage 2. That of the 12-month PD would "
            f"take {np.count_nonzero(long & ~short):,} of them out, and add {np.count_nonzero(short & ~long):,}. "
            f"Choose `measure='lifetime'` or `measure='twelve_month'`."
        )
        if staging.origination is None:
            text += (
                " A one-year `original_pd=` needs the second; the first needs the one expected for the life that is "
                "left."
            )
        caution(notes, Note(text, code="staging_measure_assumed"))


def _by_days(staging: Staging, days_past_due: Array) -> Array:
    return np.int8(1) + (days_past_due > staging.stage_2_days) + (days_past_due > staging.stage_3_days)


def _check_for_buckets(staging: Staging, days_past_due: Array, notes: list[Note]) -> None:
    """A bucket is often written as its lowest day, and its loans are then not *more* than that many days late."""
    at_limit = np.isin(days_past_due, [days for days in (staging.stage_2_days, staging.stage_3_days) if days > 0])
    if at_limit.any() and not np.any(days_past_due % _BUCKET_DAYS):
        text = (
            f"The days past due look like buckets, with {counted(np.count_nonzero(at_limit), 'loan')} exactly at a "
            "limit, and so not beyond it. If 30 stands for 30 to 59 days, pass `stage_2_days=29` and `stage_3_days=89`."
        )
        notes.append(Note(text, code="days_at_limit"))


def _without_rules(portfolio: Portfolio, in_default: Array, notes: list[Note]) -> Stages:
    if portfolio.stage is None:
        text = (
            f"There is no stage, so {counted(np.count_nonzero(in_default), 'position')} in default went to stage 3 and "
            "the rest to stage 1. That understates the provision if any has worsened significantly since it was made. "
            "See `staging=`."
        )
        notes.append(Note(text, code="stage_assumed"))
        stages = Stages(1 + 2 * in_default.astype(np.int8), np.where(in_default, np.int8(IN_DEFAULT), np.int8(ASSUMED)))
    else:
        stages = Stages(portfolio.stage.astype(np.int8), np.full(len(portfolio), GIVEN, np.int8))
    if early := np.count_nonzero(in_default & (stages.stage < 3)):
        text = f"In default, but not in stage 3: {counted(early, 'position')}. Each loses LGD × exposure."
        caution(notes, Note(text, code="default_not_in_stage_3"))
    days = portfolio.days_past_due
    if days is not None and (late := np.count_nonzero(_by_days(Staging(), days) > stages.stage)):
        text = (
            f"'days_past_due' was not used, and would put {counted(late, 'position')} in a later stage. A loan over "
            "30 days late is in stage 2, and one over 90 in stage 3. Pass `staging=Staging()` for that."
        )
        caution(notes, Note(text, code="column_not_used"))
    return stages


def floors_of(
    portfolio: Portfolio, staging: Staging | None, *, original_pd: Array | None, in_default: Array, notes: list[Note]
) -> Stages:
    if staging is None:
        return _without_rules(portfolio, in_default, notes)
    if original_pd is None and portfolio.days_past_due is None:
        raise InputError("Staging needs `origination=` or each loan's `original_pd=`, its `days_past_due=`, or both.")
    if original_pd is None:
        text = (
            "There is no `origination=` or `original_pd=`, so only arrears move a loan to stage 2. IFRS 9 also asks "
            "for the rise in its PD, so the provision is likely too low."
        )
        caution(notes, Note(text, code="no_original_pd"))
    elif len(unknown := np.flatnonzero(np.isnan(original_pd) & ~in_default & (portfolio.maturity != 0))):
        text = (
            f"With no original PD, only arrears move these to stage 2: {counted(len(unknown), 'loan')}, such as loan "
            f"{unknown[0]}."
        )
        caution(notes, Note(text, code="no_original_pd"))
    if portfolio.days_past_due is None:
        notes.append(Note("There is no `days_past_due=`, so stages go by the PDs alone.", code="no_days_past_due"))
    else:
        _check_for_buckets(staging, portfolio.days_past_due, notes)
    stage, reason = np.ones(len(portfolio), np.int8), np.full(len(portfolio), NOT_TESTED, np.int8)
    if original_pd is not None:
        reason[~np.isnan(original_pd)] = NO_INCREASE
    late = None if portfolio.days_past_due is None else _by_days(staging, portfolio.days_past_due)
    for why, least in ((GIVEN, portfolio.stage), (PAST_DUE, late), (IN_DEFAULT, 3 * in_default.astype(np.int8))):
        if least is not None:
            holds = (least > 1) & (least >= stage)
            stage[holds], reason[holds] = least[holds], why
    return Stages(stage, reason)
