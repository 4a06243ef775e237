"""A chain for each segment of a book."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from ..base import labels
from ..base.errors import InputError, listing
from ..base.hints import Label
from ..loans.chains import OwnCurves, loan_curves_of
from ..loans.curves import LoanCurves
from ..models.checked import ChainLike, CheckedChain, checked_chain, is_bare

_Value = TypeVar("_Value", covariant=True)


class BySegment(Generic[_Value]):
    """A chain for each segment of a portfolio, such as one for firms and another for sovereigns.

    Pass it in place of a chain to `simulate_losses`, `risk_charges` or `expected_credit_loss`. Each position then
    follows the chain of its own segment. The chains may differ in their rating scales and in their kinds. For weighted
    economic scenarios in `expected_credit_loss`, pass a dict with a `BySegment` for each scenario.

    Parameters
    ----------
    column
        The name of the portfolio's column that gives each position's segment, such as `"sector"`.
    chains
        A mapping from each value of that column to a chain, a fit or a transition matrix.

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


Model: TypeAlias = ChainLike | BySegment[ChainLike]


class BookChains(NamedTuple):
    """A book's checked chains, by segment. One chain for the whole book has no `column`, and the segment ``""``."""

    column: str | None
    by_segment: dict[Label, CheckedChain]
    has_bare_matrix: bool

    @property
    def layout(self) -> object:
        """What two sets of chains must share for the book to have the same rows under both."""
        return self.column, frozenset((name, one.states, one.default) for name, one in self.by_segment.items())


def book_chains(model: Model | BookChains, name: str = "chain", *, bare_length: float = 1.0) -> BookChains:
    if isinstance(model, BookChains):
        return model
    if not isinstance(model, BySegment):
        return BookChains(None, {"": checked_chain(model, name, bare_length=bare_length)}, is_bare(model))
    checked = {}
    for segment, chain in model.chains.items():
        if isinstance(chain, Mapping | BySegment):
            raise InputError(
                f"The segment {segment!r} has several chains. For scenarios, pass a dict with a BySegment for each."
            )
        checked[segment] = checked_chain(chain, f"The chain of {segment!r}", bare_length=bare_length)
    return BookChains(model.column, checked, any(map(is_bare, model.chains.values())))


def checked_model(model: Model | OwnCurves | BookChains | LoanCurves, *, bare_length: float) -> BookChains | LoanCurves:
    if isinstance(model, OwnCurves):
        return loan_curves_of(model)
    return model if isinstance(model, LoanCurves) else book_chains(model, bare_length=bare_length)
