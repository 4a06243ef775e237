"""The options that `simulate_losses` and `risk_charges` share, and notes on those that change nothing.

A *target* is a figure that a run must make precise, such as value at risk at 99.9%.
"""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from ...base.checks import NotGiven
from ...base.hints import ArrayLike, ByLabel, Executor, Frame, Label
from ...base.notes import NO_EFFECT, Note
from ...portfolio.positions import Portfolio
from ...portfolio.segments import BySegment

# By rating, or by rating and tenor; or, with a chain for each segment, by segment first.
_OwnYields: TypeAlias = ByLabel | Frame | Mapping[str, Mapping[float, float]]
Yields: TypeAlias = _OwnYields | Mapping[str, _OwnYields] | BySegment[_OwnYields]
Stress: TypeAlias = Mapping[str, ArrayLike] | Mapping[int, ArrayLike] | Mapping[Label, ArrayLike] | Frame  # By factor.


USUAL_CORRELATION: str = NotGiven("basel")


class Target(NamedTuple):
    measure: str  # "var" or "es"
    level: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Those of `simulate_losses`. The model's are as the user gave them, and are checked when the book is prepared."""

    # The model.
    mode: str
    horizon: float
    liquidity_horizon: ArrayLike | str | None
    step: float | None = None  # It has been checked, and is less than the horizon.
    rollover: bool
    given: Stress | None
    yields: Yields | None
    correlation: str | float
    factor_correlation: ArrayLike | None
    copula: str
    degrees_of_freedom: float | None
    pd_floor: float | None
    lgd_correlation: float

    # The sampling. With no precision there are exactly that many scenarios, and otherwise at most.
    engine: str
    scenarios: int
    precision: float | None
    targets: tuple[Target, ...]
    importance_sampling: bool
    workers: int | None
    executor: Executor | None


def no_effect(option: str, reason: str) -> Note:
    return Note(f"`{option}=` has no effect, since {reason}.", code=NO_EFFECT)


def overruled_by_portfolio(options: Options, portfolio: Portfolio) -> list[Note]:
    """Notes on the options that the portfolio's own columns leave with nothing to do."""
    notes = []
    if portfolio.loadings is not None and not isinstance(options.correlation, NotGiven):
        notes.append(no_effect("correlation", "the portfolio's loadings set the correlations"))
    if portfolio.values is not None and options.yields is not None:
        notes.append(no_effect("yields", "the portfolio's values set the loss in every rating"))
    if portfolio.values is not None and portfolio.market_value is not None:
        notes.append(no_effect("market_value", "the portfolio's values set the loss in every rating"))
    if options.factor_correlation is not None and np.size(options.factor_correlation) == 1:  # type: ignore[arg-type]
        notes.append(no_effect("factor_correlation", "there is only one factor"))
    if options.rollover and portfolio.maturity is None and not portfolio._schedule_faults:
        notes.append(no_effect("rollover", "the portfolio has no maturities"))
    return notes
