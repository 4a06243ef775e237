"""Rating momentum, as a Markov chain on a calm and an excited copy of each grade.

A downgrade excites an obligor, an upgrade calms it, and excitement fades unseen at the rate of *relaxation*. An excited
obligor's rates of upgrade, downgrade and default are the calm ones times three *ratios*. Only the grade is observed, so
a transition matrix adds up the two copies.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .. import checks
from ..hints import ArrayLike, Label
from ..kernels.base.jit import Array
from ..kernels.estimation.momentum import CALM, DEFAULT, DOWNGRADE, EXCITED, OTHER, UPGRADE
from ..notes import Note
from ..storable import Storable
from ..text import probability, table, with_notes
from .default_table import table_of_pds
from .rates import close_rows, exponentials

if TYPE_CHECKING:
    import pandas as pd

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

    rates: Array  # (h, h): of a calm obligor, with zeros on the diagonal
    kinds: Array  # (h, h)
    ratios: Array  # For each kind of move; 1 for `OTHER`.
    relaxation: float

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


class MomentumChain(Storable):
    """The `Chain` of obligors with a given momentum today. `MomentumFit` makes these.

    It is not Markov in the grades: the matrix for two years is not the square of that for one.

    Attributes
    ----------
    states : tuple
    default : label or None
    excited : ndarray
        By state, the chance that an obligor is excited today.
    notes : tuple of Note
    """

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
        """The chance of each grade at `t`: ``(h, h)`` for one horizon, with a leading axis for several.

        It is the same from every `start`. So a position that is reset gets back today's momentum with today's grade.
        """
        checks.start(start)
        matrices = self._momentum.matrices(t)
        share = self.excited[:, None]
        return np.minimum((1 - share) * matrices[..., CALM, :, :] + share * matrices[..., EXCITED, :, :], 1.0)

    def default_probability(self, t: ArrayLike = 1.0) -> Array:
        """The chance of default by `t` from each state: ``(h,)``, with a leading axis for several times."""
        from .checked import checked_chain  # It needs this class.

        return checked_chain(self).default_probability(t)

    def default_table(self, t: ArrayLike = 1.0) -> pd.DataFrame:
        """`default_probability` with labels: a row for each grade, and a column for each time."""
        return table_of_pds(self, t)

    def to_frame(self) -> pd.DataFrame:
        """The one-year transition matrix, with the states as labels."""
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


def momentum_of(chain: MomentumChain) -> Momentum:
    return chain._momentum
