"""Rating momentum, as a Markov chain on a calm and an excited copy of each grade.

A downgrade excites an obligor, an upgrade calms it, and excitement fades unseen at the rate of *relaxation*. An excited
obligor's rates of upgrade, downgrade and default are the calm ones times three *ratios*. Only the grade is observed, so
a transition matrix adds up the two copies.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, NamedTuple, Self

import numpy as np

from ..base import checks
from ..base.hints import ArrayLike, Label
from ..base.notes import Note
from ..base.storable import Storable
from ..base.stored import Floats, ReadOnlyFloats, StateLabels, count_states, expect, expect_shape, places_in
from ..base.text import probability, table, with_notes
from ..kernels.base.jit import Array
from ..kernels.estimation.momentum import CALM, DEFAULT, DOWNGRADE, EXCITED, OTHER, UPGRADE
from .default_table import table_of_pds
from .rates import close_rows, exponentials

if TYPE_CHECKING:
    import pandas as pd

_KINDS = ("upgrade", "downgrade", "default", "other")  # Of move, in the kernel's order.
_LEAST, _MOST = 1e-300, 1e30  # Of any rate or ratio.
_SHOWN_YEARS = (1.0, 2.0, 5.0, 10.0)


def kinds_of_move(h: int, grades: list[int], default: int | None) -> Array:
    """``(h, h)``, for `grades` from best to worst."""
    kinds = np.full((h, h), OTHER)
    rank = np.arange(len(grades))
    kinds[np.ix_(grades, grades)] = np.select([rank[:, None] > rank, rank[:, None] < rank], [UPGRADE, DOWNGRADE], OTHER)
    if default is not None:
        kinds[grades, default] = DEFAULT
    return kinds


def can_be_excited(kinds: Array) -> Array:
    """By state: every grade but the best."""
    return (kinds == DOWNGRADE).any(axis=0)


class Momentum(NamedTuple):
    """The model's parameters."""

    rates: Floats  # (h, h): of a calm obligor, with zeros on the diagonal
    kinds: Annotated[Array, places_in(_KINDS)]  # (h, h)
    ratios: Floats  # For each kind of move; 1 for `OTHER`.
    relaxation: float
    order_is_guess: bool = False  # That of the grades, which tells an upgrade from a downgrade.

    @property
    def by_copy(self) -> Array:
        """``(2, h, h)``: the calm and the excited rates."""
        return np.array([self.rates, self.rates * self.ratios[self.kinds]])

    @property
    def is_grade(self) -> Array:
        """By state: whether it is left, unlike default and exits such as Prepaid."""
        return self.rates.sum(axis=1) > 0

    def doubled(self) -> Array:
        """The generator on the calm copies and then the excited ones. A copy that nobody can reach has no rates."""
        h = len(self.rates)
        is_downgrade = self.kinds == DOWNGRADE
        has_copy = can_be_excited(self.kinds)
        rates = self.by_copy
        rates[EXCITED, ~has_copy] = 0.0
        doubled = np.concatenate([rates * ~is_downgrade, rates * is_downgrade], axis=2).reshape(2 * h, 2 * h)
        doubled[h:, :h] += np.diag(self.relaxation * has_copy)
        return close_rows(doubled)

    def still_excited(self, years: ArrayLike) -> Array:
        """``(..., h)``: the chance for an obligor who was downgraded into each grade `years` ago, and has not moved."""
        from scipy import special

        exit_rates = self.by_copy.sum(axis=2)
        t = np.asarray(years)[..., None]
        x = (exit_rates[EXCITED] + self.relaxation - exit_rates[CALM]) * t
        odds_of_calm = self.relaxation * t * special.exprel(x)
        return can_be_excited(self.kinds) / (1 + odds_of_calm)

    def matrices(self, t: ArrayLike) -> Array:
        """``(..., 2, h, h)``: from each copy of each grade to each grade."""
        h = len(self.rates)
        doubled = exponentials(self.doubled(), t)
        return (doubled[..., :h] + doubled[..., h:]).reshape(*doubled.shape[:-2], 2, h, h)

    def expect_rates(self, rates: Array) -> None:
        """Stored rates must lead from each grade to every other state."""
        expect_shape(self.rates.shape, rates)
        checks.within(rates, "a rate", 0.0, _MOST, "finite and not negative")
        moves = self.is_grade[:, None] & ~np.eye(len(rates), dtype=bool)
        expect(np.array_equal(rates > 0, moves), "the rates do not match the grades")

    def expect_fit_for(self, states: tuple[Label, ...], default: int | None, excited: Array) -> None:
        """Check stored parameters, with the share of each state that is excited."""
        h = count_states(states, default)
        expect_shape((h, h), self.rates)
        self.expect_rates(self.rates)
        grades = np.flatnonzero(self.is_grade).tolist()
        expect(len(grades) > 1 and default not in grades, "the grades are too few, or default is among them")
        expect(np.array_equal(self.kinds, kinds_of_move(h, grades, default)), "the kinds of move do not match")
        expect(self.ratios.shape == (len(_KINDS),) and self.ratios[OTHER] == 1, "the ratios do not match")
        checks.within(np.append(self.ratios, self.relaxation), "a ratio", _LEAST, _MOST, "positive")
        expect_shape((h,), excited)
        checks.within(excited, "a share", 0.0, 1.0, "between 0 and 1")
        expect(not excited[~can_be_excited(self.kinds)].any(), "a state that no downgrade leads to is excited")


class MomentumChain(Storable):
    """The `Chain` of obligors that have a given rating momentum today.

    A `MomentumFit` gives these as its `chain`, `calm` and `after_downgrade`. The model is not Markov in the grades,
    so the transition matrix for two years is not the square of that for one.

    Attributes
    ----------
    states : tuple
        The labels of the states, from best to worst.
    default : str, int or None
        The label of the default state, or None if there is none.
    excited : numpy.ndarray
        For each state, the probability that an obligor in it is excited today, which means that an earlier downgrade
        still affects its rates.
    notes : tuple of Note
        Any doubt about the order of the states.

    Examples
    --------
    For obligors that were downgraded six months ago, the one-year transition matrix and the probability of default:

    >>> import ctmc_fast as cf
    >>> chain = cf.fit_momentum(cf.read_histories("examples/momentum.csv")).after_downgrade(0.5)
    >>> print(chain.to_frame().loc[["BB", "B"]].round(2))
        AAA   AA     A   BBB    BB     B     C     D
    BB  0.0  0.0  0.01  0.05  0.71  0.13  0.05  0.04
    B   0.0  0.0  0.00  0.01  0.05  0.70  0.16  0.08
    >>> print(chain.default_table([1, 5]).loc[["BB", "B"]].round(2))
    years   1.0   5.0
    grade
    BB     0.04  0.14
    B      0.08  0.23
    >>> b = chain.states.index("B")
    >>> print(f"In five years: {chain.transition_matrix(5)[b, b]:.0%} in B, {chain.default_probability(5)[b]:.0%} in D")
    In five years: 33% in B, 23% in D
    """

    states: StateLabels
    default: Label | None
    excited: ReadOnlyFloats
    notes: tuple[Note, ...]
    _momentum: Momentum

    def __init__(
        self,
        momentum: Momentum,
        excited: Array,
        *,
        states: tuple[Label, ...],
        default: Label | None,
        notes: tuple[Note, ...] = (),
    ) -> None:
        self._momentum = momentum
        self.excited = checks.frozen(excited)
        self.states = states
        self.default = default
        self.notes = notes

    def transition_matrix(self, t: ArrayLike = 1.0, *, start: float = 0.0) -> Array:
        """Compute the transition matrix over `t` years.

        Parameters
        ----------
        t
            The horizon in years, or an array of horizons.
        start
            When the period starts, in years from today. Every start gives the same matrix. So a position that is
            reset at its liquidity horizon gets back today's momentum along with today's grade.

        Returns
        -------
        numpy.ndarray
            The probability of moving from each state (rows) to each state (columns). For several horizons, the axes
            of `t` come first.
        """
        checks.start(start)
        matrices = self._momentum.matrices(t)
        share = self.excited[:, None]
        return np.minimum((1 - share) * matrices[..., CALM, :, :] + share * matrices[..., EXCITED, :, :], 1.0)

    def default_probability(self, t: ArrayLike = 1.0) -> Array:
        """Compute the cumulative probability of default (PD) from each state.

        Parameters
        ----------
        t
            The horizon in years, or an array of horizons.

        Returns
        -------
        numpy.ndarray
            One PD for each state, which is 1 for default itself. For several horizons, the axes of `t` come first.
        """
        from .checked import checked_chain  # It needs this class.

        return checked_chain(self).default_probability(t)

    def default_table(self, t: ArrayLike = 1.0) -> pd.DataFrame:
        """Tabulate each grade's cumulative probability of default, as `default_probability` computes it.

        Parameters
        ----------
        t
            The horizon in years, or a list of horizons.

        Returns
        -------
        pandas.DataFrame
            A row for each state other than default, and a column for each horizon.
        """
        return table_of_pds(self, t)

    def to_frame(self) -> pd.DataFrame:
        """Return the one-year transition matrix as a labelled table.

        Returns
        -------
        pandas.DataFrame
            The probability of moving from each state (rows) to each state (columns).
        """
        import pandas as pd

        return pd.DataFrame(self.transition_matrix(1.0), list(self.states), list(self.states))

    def __repr__(self) -> str:
        head = f"MomentumChain: {len(self.states)} states"
        if self.default is None:
            return with_notes(f"{head}, no default state", self.notes)
        figures = np.vstack([self.excited, self.default_probability(_SHOWN_YEARS)]).T.tolist()
        rows = [[state, *row] for state, row in zip(self.states, figures, strict=True) if state != self.default]
        columns = ["", "excited", *(f"PD {years:g}y" for years in _SHOWN_YEARS)]
        return with_notes(f"{head}, default {self.default}\n{table(columns, rows, probability)}", self.notes)

    def _checked(self) -> Self:
        default = None if self.default is None else self.states.index(self.default)
        self._momentum.expect_fit_for(self.states, default, self.excited)
        return self
