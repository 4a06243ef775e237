"""A chain for each segment of a book."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from ..base import labels
from ..base.errors import InputError, listing
from ..base.hints import Label
from ..data.forecasts import ONLY_SCENARIO
from ..loans.chains import OwnCurves, loan_curves_of
from ..models.checked import ChainLike, CheckedChain, checked_chain
from .loan_rows import LoanModel
from .rows import OwnModel

_Value = TypeVar("_Value", covariant=True)


class BySegment(Generic[_Value]):
    """A chain for each segment of a portfolio, such as one for firms and another for sovereigns.

    Pass it in place of a chain to `simulate_losses`, `risk_charges`, `expected_credit_loss` or `backtest`. Each
    position then follows the chain of its own segment. The chains may differ in their rating scales and in their kinds.
    For weighted economic scenarios in `expected_credit_loss`, pass a dict with a `BySegment` for each scenario.

    Parameters
    ----------
    column
        The name of the portfolio's column that gives each position's segment, such as `"sector"`.
    chains
        A mapping from each value of that column to a chain, a fit or a transition matrix, or to `LoanChains` or
        `DefaultCurves`. Those have a curve for each loan of the segment, or of the whole portfolio, in its order.

    Examples
    --------
    >>> import ctmc_fast as cf
    >>> firms = cf.Transitions([[0.98, 0.02]], states=["BB", "D"])
    >>> sovereigns = cf.Transitions([[0.995, 0.005]], states=["Ba2", "D"])
    >>> chains = cf.BySegment("sector", {"firm": firms, "sovereign": sovereigns})
    >>> book = cf.Portfolio([100, 100], rating=["BB", "Ba2"], sector=["firm", "sovereign"], maturity=1)
    >>> for sector, provision in cf.expected_credit_loss(book, chains).by("sector").items():
    ...     print(f"{sector}: {provision:.2f}")
    firm: 2.00
    sovereign: 0.50
    """

    column: str
    chains: dict[Label, _Value]

    def __init__(
        self, column: str, chains: Mapping[str, _Value] | Mapping[int, _Value] | Mapping[Label, _Value]
    ) -> None:
        if not isinstance(column, str):
            raise InputError("column must be the name of a column of the portfolio; give the values in its `columns=`.")
        if not isinstance(chains, Mapping) or not chains:
            raise InputError(f"chains must map each value of {column!r} to its chain, as in {{'corporate': fit}}.")
        self.column = column
        self.chains = dict(zip(labels.state_labels(list(chains)), chains.values(), strict=True))

    def __repr__(self) -> str:
        kinds = (f"{name} ({type(chain).__name__})" for name, chain in self.chains.items())
        return f"BySegment of {self.column!r}: {listing(kinds, labels.MOST_LISTED)}"


Model: TypeAlias = ChainLike | OwnCurves | BySegment[ChainLike | OwnCurves]


class CheckedModel(NamedTuple):
    """Each segment has a chain or a model of its own. A whole book has no `column`, and is the segment ``""``."""

    column: str | None
    chains: dict[Label, CheckedChain]
    own: dict[Label, OwnModel]

    @property
    def scenarios(self) -> tuple[str, ...]:
        return next((one.scenarios for one in self.own.values()), (ONLY_SCENARIO,))

    @property
    def layout(self) -> object:
        """What two models must share for the book to have the same rows under both."""
        chains = frozenset((name, one.states, one.default) for name, one in self.chains.items())
        own = frozenset((name, type(one), one.layout) for name, one in self.own.items())
        return self.column, chains, own


def needs_book(model: object) -> bool:
    """Whether its PDs are those of a book's positions."""
    return model is None or isinstance(model, BySegment | OwnCurves | OwnModel)


def _check_same_scenarios(model: CheckedModel) -> None:
    several = [one.scenarios for one in model.own.values() if len(one.scenarios) > 1]
    if several and (len(set(several)) > 1 or len(several) < len(model.chains) + len(model.own)):
        raise InputError(
            f"Only some segments have the scenarios {listing(map(repr, several[0]))}. Pass a dict with a BySegment for "
            f"each scenario, and choose a segment's curves as in chains[{several[0][0]!r}]."
        )


def checked_model(model: Model, name: str, *, bare_length: float = 1.0) -> CheckedModel:
    """Tell the kinds of model apart, and check each."""
    column, given = (model.column, model.chains) if isinstance(model, BySegment) else (None, {"": model})
    checked = CheckedModel(column, {}, {})
    for segment, one in given.items():
        if column is not None and isinstance(one, Mapping | BySegment):
            raise InputError(
                f"The segment {segment!r} has several chains. For scenarios, pass a dict with a BySegment for each."
            )
        if isinstance(one, OwnCurves):
            checked.own[segment] = LoanModel(loan_curves_of(one))
        elif isinstance(one, OwnModel):
            checked.own[segment] = one
        else:
            title = name if column is None else f"The chain of {segment!r}"
            checked.chains[segment] = checked_chain(one, title, bare_length=bare_length)
    _check_same_scenarios(checked)
    return checked
