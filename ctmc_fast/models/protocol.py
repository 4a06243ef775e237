"""What the library asks of a chain."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

from ..base.hints import ArrayLike, Label


@runtime_checkable
class Chain(Protocol):
    """The interface of a model of rating migration.

    The loss simulation, provisions and plots take any object that has `states`, `default` and `transition_matrix`.
    A class of your own need not inherit from this one.

    Examples
    --------
    In this model the hazard of default is 2% a year at first, and rises by one percentage point a year.

    >>> import ctmc_fast as cf
    >>> import math
    >>> class Ageing:
    ...     states, default = ("Performing", "D"), "D"
    ...     def transition_matrix(self, t, *, start=0.0):
    ...         survival = math.exp(-0.02 * t - 0.005 * ((start + t) ** 2 - start**2))
    ...         return [[survival, 1 - survival], [0, 1]]
    >>> print(f"{Ageing().transition_matrix(1, start=4)[0][1]:.2%} of survivors default in the fifth year")
    6.29% of survivors default in the fifth year
    >>> loan = cf.Portfolio([1000], rating="Performing", maturity=5, rate=0, stage=2)
    >>> print(f"{cf.expected_credit_loss(loan, Ageing()).total:.2f}")
    201.48
    """

    @property
    def states(self) -> Sequence[Label]:
        """The labels of the ratings that can be observed, from best to worst."""
        ...

    @property
    def default(self) -> Label | None:
        """The label of the default state, or None if there is none. Nobody may leave that state."""
        ...

    def transition_matrix(self, t: float, *, start: float = 0.0) -> ArrayLike:
        """Give the transition matrix over the `t` years that follow `start`.

        Parameters
        ----------
        t
            The length of the period in years, as one number.
        start
            When the period starts, in years from today.

        Returns
        -------
        array_like
            The probability of being in each state (columns) at `start + t`, for an obligor that is in each state
            (rows) at `start`. Each row must sum to 1.
        """
        ...


def chain_in(model: object) -> Any:
    """A fit's chain. Anything else, a chain that wraps another too, stands for itself."""
    inner = model if hasattr(model, "transition_matrix") else getattr(model, "chain", None)
    return inner if hasattr(inner, "transition_matrix") else model


def is_bare(model: object) -> bool:
    """Whether it is a plain table of numbers, which does not say how long it covers."""
    return isinstance(model, list | tuple) or hasattr(model, "__array__")
