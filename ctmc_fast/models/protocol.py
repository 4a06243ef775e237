"""What the library asks of a chain."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

from ..hints import ArrayLike, Label


@runtime_checkable
class Chain(Protocol):
    """Any model of rating migration. The simulation, provisions and the plots take whatever has these three members.

    A class of your own need not inherit from this one.

    Attributes
    ----------
    states : sequence of labels
        The ratings that can be observed, from best to worst.
    default : label or None
        The state that means default. Nobody may leave it.

    Examples
    --------
    The hazard of default here is 2% a year at first, and rises by one point a year.

    >>> import math, ctmc_fast as cf
    >>> class Ageing:
    ...     states, default = ("Performing", "D"), "D"
    ...     def transition_matrix(self, t, *, start=0.0):
    ...         survival = math.exp(-0.02 * t - 0.005 * ((start + t) ** 2 - start**2))
    ...         return [[survival, 1 - survival], [0, 1]]
    >>> loan = cf.Portfolio([1000], rating="Performing", maturity=5, rate=0, stage=2)
    >>> print(f"{cf.expected_credit_loss(loan, Ageing()).total:.2f}")
    201.48
    """

    @property
    def states(self) -> Sequence[Label]: ...

    @property
    def default(self) -> Label | None: ...

    def transition_matrix(self, t: float, *, start: float = 0.0) -> ArrayLike:
        """The chance of being in each state (columns) at ``start + t``, for an obligor in each (rows) at `start`.

        Both are in years, and `start` counts from today.
        """
        ...
